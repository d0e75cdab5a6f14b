"""Which regressors are I(1), and the leads and lags of their differences."""

from __future__ import annotations

import ast
import copy
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import FormulaError, MixedSlicesError, PanelError, count
from xpanel.formula.design import Design
from xpanel.formula.expression import bind, is_call, spell, tree_of, variables
from xpanel.formula.factors import SHIFTS
from xpanel.formula.spec import LeadsLags, ModelSpec, Term, bare
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Categories
from xpanel.transforms import series
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.effects import Effect, shared_by_all, unit_specific


class Integrated(NamedTuple):
    """An I(1) series. `flat` marks the units in which it never changes, or only by a fixed step."""

    level: Array
    change: Array
    flat: Array


def integrated_regressors(design: Design) -> dict[str, Integrated]:
    """The base of each regressor that is neither declared stationary nor evidently so.

    Evidently stationary are categoricals, 0/1 indicators, functions of time alone, and variables
    whose values show them to be such. A function of other bases, such as ``I(x * z)`` beside x and
    z, is no base of its own.
    """
    bases = dict.fromkeys(
        factor.base
        for factor in design.spec.regressor_factors
        if factor.base is not None
        and not isinstance(design.values[factor.code], Categories)
        and not set(variables(tree_of(factor.base))) <= design.evaluator.clock
    )
    found: dict[str, Integrated] = {}
    for base in bases:
        level = series.over_time(design.evaluator.numbers(base), design.layout)
        change = series.difference(level)
        low, high = (each[..., 0] for each in series.unit_ranges([change], design.mask))
        flat = high - low <= 1e-9 * np.fmax(np.abs(low), np.abs(high))
        known = ~np.isnan(low)
        stationary = (flat | ~known).all(axis=1) & known.any(axis=1)
        if np.isin(np.stack([low, high])[:, known], (-1, 0, 1)).all():
            stationary |= gather_units(_is_indicator, level).all(axis=1)
        stationary |= _is_trend(level, design)
        if not shared_choice(stationary, f"whether {base} is stationary"):
            _refuse_lagged_response(base, design.spec.response.code)
            found[base] = Integrated(level, change, flat & (design.periods > 2))
    return {
        base: each
        for base, each in found.items()
        if not _is_function_of(tree_of(base), bases.keys() - {base}, design.evaluator.clock)
        or not any(is_part_of(other, base) for other in found if other != base)
    }


def is_part_of(part: str, whole: str) -> bool:
    nodes = [node for node in ast.walk(tree_of(whole)) if isinstance(node, ast.expr)]
    # A variable may be called C or exp, like a function.
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    return any(spell(node) == part for node in nodes if node not in functions)


def _is_function_of(node: ast.expr, bases: Collection[str], clock: Collection[str]) -> bool:
    """Whether, period by period, an expression depends on nothing but `bases` and time."""
    if spell(node) in bases or set(variables(node)) <= set(clock):
        return True
    if isinstance(node, ast.Name) or is_call(node, *SHIFTS, "slag"):
        return False
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return all(_is_function_of(p, bases, clock) for p in parts if isinstance(p, ast.expr))


def _is_trend(level: Array, design: Design) -> Array:
    """Whether each slice is a stored trend: at most quadratic in time, with at most one break."""

    def bends(level: Array) -> Array:
        third = np.abs(np.diff(level, n=3, axis=2))
        bent = third > 1e-11 * np.fmax.reduce(np.abs(level), axis=2, keepdims=True)
        return np.stack([bent.sum(axis=2), (third == third).sum(axis=2)], axis=-1)

    def smooth(level: Array) -> Array:
        bent, known = np.moveaxis(gather_units(bends, level), -1, 0)
        return (bent <= 3).all(axis=1) & (known >= 8).any(axis=1)

    # One long unit nearly always settles it.
    longest = int(design.periods.sum(axis=0).argmax()) % level.shape[1]
    hopeless = gather_units(bends, level[:, longest : longest + 1])[..., 0] > 3
    return np.zeros(1, bool) if hopeless.all() else smooth(level)


def short_run_terms(
    design: Design, changes: list[Array], order: LeadsLags
) -> tuple[Design, Effect]:
    """The leads and lags of `changes` as an effect, and the design trimmed to where they exist."""
    _, n_units, n_periods = design.shape
    if order.lags + order.leads + 1 >= n_periods:
        raise PanelError(
            f"{count(order.lags, 'lag')}, {count(order.leads, 'lead')} and the difference leave "
            f"none of the panel's {n_periods} periods. Use fewer leads and lags."
        )
    if order.system:
        changes = _of_every_unit(design, changes, order)
    window = range(-order.leads, order.lags + 1)
    columns = [column for change in changes for column in series.shifts(change, window)]
    trimmed = design.restricted(map_units(series.all_observed, design.mask, columns))
    return trimmed, (shared_by_all if order.common else unit_specific)(n_units, columns)


def describe_short_run(bases: list[str], order: LeadsLags) -> str:
    sharing = "common to all units" if order.common else "specific to each unit"
    return (
        f"{count(order.lags, 'lag')}, {count(order.leads, 'lead')} and the current value of the "
        f"difference of {', '.join(map(bare, bases))}{' of every unit' * order.system}; "
        f"coefficients {sharing}"
    )


def _of_every_unit(design: Design, changes: list[Array], order: LeadsLags) -> list[Array]:
    if (design.units != design.units[:1]).any():
        raise MixedSlicesError("their units")
    units = np.flatnonzero(design.units[0])
    n_series = sum(1 if change.shape[1] == 1 else len(units) for change in changes)
    needed = (order.lags + order.leads + 1) * n_series + 1
    left = int(design.periods.max()) - order.lags - order.leads - 1
    if needed >= left:
        raise PanelError(
            f"system=True gives each unit up to {needed:,} coefficients, but only {left} periods "
            "are left to fit them. Use each unit's own leads and lags: leave out system=True."
        )
    design.require_balanced("system=True")
    return [
        change[:, unit : unit + 1]
        for change in map(np.asarray, changes)
        for unit in (units if change.shape[1] > 1 else [0])
    ]


def _is_indicator(level: Array) -> Array:
    return np.asarray(((level == 0) | (level == 1) | np.isnan(level)).all(axis=2))


def terms_of_the_response(spec: ModelSpec) -> list[Term]:
    """The terms that hold the response's series at another time, as lag(y) and diff(y) do."""
    response = _unshifted(spec.response.code)

    def is_dynamic(code: str) -> bool:
        shifted = _unshifted(code) != code or response != spec.response.code
        return shifted and is_part_of(response, _unshifted(code))

    return [t for t in spec.plain_terms if any(is_dynamic(factor.code) for factor in t.factors)]


def without_dynamics(design: Design) -> Design:
    """The design less its `terms_of_the_response`."""
    dynamic = terms_of_the_response(design.spec)
    static = tuple(term for term in design.spec.terms if term not in dynamic)
    return replace(design, spec=replace(design.spec, terms=static))


def terms_with(spec: ModelSpec, code: str) -> list[Term]:
    """The terms of which an expression is a part."""
    return [t for t in spec.plain_terms if any(is_part_of(code, f.code) for f in t.factors)]


def is_shift_of(code: str, other: str) -> bool:
    """Whether two expressions are lags, leads or differences of one series."""
    tree = tree_of(code)
    code = spell(bind(tree, "x")["x"]) if is_call(tree, "stationary") else code
    return _unshifted(code) == _unshifted(other)


def source_of(code: str) -> str:
    """The series of which an expression is a lag, lead, difference or spatial lag."""
    tree = tree_of(code)
    while isinstance(tree, ast.Call) and is_call(tree, *SHIFTS, "slag", "stationary") and tree.args:
        tree = tree.args[0]
    return spell(tree)


class _WithoutShifts(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if is_call(node, *SHIFTS) and node.args:
            return self.visit(node.args[0])  # type: ignore[no-any-return]
        return self.generic_visit(node)


def _unshifted(code: str) -> str:
    return spell(_WithoutShifts().visit(copy.deepcopy(tree_of(code))))


def _refuse_lagged_response(base: str, response: str) -> None:
    if _unshifted(base) == _unshifted(response):
        raise FormulaError(
            f"{base} is a lag or lead of the response, which cannot be an I(1) regressor of its "
            "own long-run relation. For a dynamic model use csa(lags=...) or method='ols'."
        )
