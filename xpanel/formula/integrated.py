"""Which regressors are I(1), and the leads and lags of their differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import FormulaError, MixedSlicesError, PanelError, count
from xpanel.formula.design import Design
from xpanel.formula.expression import is_call, spell, tree_of, variables
from xpanel.formula.factors import SHIFTS
from xpanel.formula.spec import LeadsLags, bare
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
    that are constant or exactly linear over time in every unit.
    """
    time = design.layout.roles.time
    clock = {time} | ({"time"} - set(design.evaluator.panel.names))
    found: dict[str, Integrated] = {}
    for factor in design.spec.regressor_factors:
        base = factor.base
        if base is None or base in found or isinstance(design.values[factor.code], Categories):
            continue
        if set(variables(tree_of(base))) <= clock:
            continue
        level = series.over_time(design.evaluator.numbers(base), design.layout)
        change = map_units(series.difference, level)
        low, high = (each[..., 0] for each in series.unit_ranges([change], design.mask))
        flat = high - low <= 1e-9 * np.fmax(np.abs(low), np.abs(high))
        known = ~np.isnan(low)
        stationary = (flat | ~known).all(axis=1) & known.any(axis=1)
        if np.isin(np.stack([low, high])[:, known], (-1, 0, 1)).all():
            stationary |= gather_units(_is_indicator, level).all(axis=1)
        if stationary.any() and not stationary.all():
            raise MixedSlicesError(f"whether {base} is stationary")
        if not stationary.any():
            _refuse_lagged_response(base, design.spec.response.code)
            found[base] = Integrated(level, change, flat & (design.periods > 2))
    return found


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

    def available(mask: Array, columns: list[Array]) -> Array:
        for column in columns:
            mask = mask & (column == column)
        return mask

    trimmed = design.restricted(map_units(available, design.mask, columns))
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


def _refuse_lagged_response(base: str, response: str) -> None:
    def unshifted(code: str) -> str:
        tree = tree_of(code)
        while is_call(tree, *SHIFTS) and getattr(tree, "args", None):
            tree = tree.args[0]  # type: ignore[attr-defined]
        return spell(tree)

    if unshifted(base) == unshifted(response):
        raise FormulaError(
            f"{base} is a lag or lead of the response, which cannot be an I(1) regressor of its "
            "own long-run relation. For a dynamic model use csa(lags=...) or method='ols'."
        )
