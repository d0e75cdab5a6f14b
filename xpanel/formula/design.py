"""A spec evaluated on a panel: what an estimator is given."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError, read_context
from xpanel._utils.lazy import refuse_lazy
from xpanel._utils.messages import count, in_python, listing, option_name
from xpanel.formula.breaks import require_regimes, with_breaks
from xpanel.formula.coding import Column, code_terms
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import SHIFTS, Value, observed
from xpanel.formula.lexer import refuse_shadowed_aliases
from xpanel.formula.meaning import Meaning
from xpanel.formula.spec import Breaks, EffectSpec, ModelSpec, Spatial, Term
from xpanel.panel.layout import Layout
from xpanel.panel.long import LongTable
from xpanel.panel.memory import FLOAT_BYTES, require_memory, within_memory
from xpanel.panel.panel import Categories, Panel, grouping_keys
from xpanel.transforms import series
from xpanel.transforms.blocks import gather_units, map_units, persist_mask
from xpanel.transforms.effects import Effect, as_categories, grouped_effect


@dataclass(frozen=True)
class NamedEffect:
    """An effect of the formula, with the variables whose labels name its levels."""

    spec: EffectSpec
    keys: dict[str, Categories]
    effect: Effect

    def level_labels(self) -> tuple[Array, pd.MultiIndex]:
        """The levels that occur, and their labels."""
        effect, codes = self.effect, [key.codes for key in self.keys.values()]
        if (
            effect.cells is not None
            and effect.cells.shape[1] == 1
            and all(1 in code.shape[1:] for code in codes)
        ):
            # One unit of each group shows all of that group's levels.
            known = ~np.isnan(
                sum(code[0, :, 0] for code in codes if code.shape[2] == 1) + 0 * effect.groups
            )
            units = np.flatnonzero(known)[np.unique(effect.groups[known], return_index=True)[1]]
            codes = [code if code.shape[1] == 1 else code[:, units] for code in codes]
            levels = effect.groups[None, units, None] * effect.n_cells + effect.cells
        else:
            levels = effect.levels
        levels, *codes = np.broadcast_arrays(levels, *codes)
        known = ~np.isnan(sum(codes))
        used, first = np.unique(levels[known], return_index=True)
        return used, pd.MultiIndex(
            levels=[key.levels for key in self.keys.values()],
            codes=[code[known][first].astype(np.intp) for code in codes],
            names=list(self.keys),
            verify_integrity=False,
        )


@dataclass(frozen=True)
class Design:
    """The variables of a model, and the sample: `mask`, with axes ``(batch, unit, time)``.

    `units` marks, for each slice, the units that are to be estimated. An estimator narrows the
    sample with `restricted`; categoricals are then coded on what is left. The powers of
    a variable in `centres` are taken about that point. `meaning` says what each term is.
    `given_weights` are the user's: positive, and ``(batch, unit)`` unless they change over time.
    """

    spec: ModelSpec
    evaluator: Evaluator
    response: Array
    values: dict[str, Value]
    effects: tuple[NamedEffect, ...]
    mask: Array
    units: Array
    meaning: Meaning
    centres: dict[str, Array] = field(default_factory=dict)
    given_weights: Array = None

    @property
    def layout(self) -> Layout:
        return self.evaluator.panel.layout

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.evaluator.panel.shape

    @cached_property
    def periods(self) -> Array:
        """The number of observations of each unit."""
        return gather_units(lambda mask: np.count_nonzero(mask, axis=2), self.mask)

    @cached_property
    def row_weights(self) -> Array:
        """`given_weights` with a mean of one in the sample, or None."""
        weights = self.given_weights
        if weights is None:
            return None
        mean = self.unit_totals(weights).sum(axis=1) / self.periods.sum(axis=1)
        return weights / (mean[:, None] if weights.ndim == 2 else mean[:, None, None])

    def unit_totals(self, weights: Array) -> Array:
        """Each unit's sum over its observations, of weights that are by unit or by cell."""
        if weights.ndim == 2:
            return weights * self.periods
        return gather_units(np.vecdot, weights, self.mask)

    def restricted(self, keep: Array) -> Design:
        return replace(self, mask=persist_mask(self.mask & keep))

    def without(self, units: Array) -> Design:
        mask = self.mask & ~units[..., None]
        meaning = Meaning(self.spec, self.evaluator, mask)
        return replace(self, mask=mask, units=self.units & ~units, meaning=meaning)

    def without_terms(self, terms: Collection[Term | Spatial]) -> Design:
        kept = tuple(term for term in self.spec.terms if term not in terms)
        endogenous = tuple(term for term in self.spec.endogenous if term in kept)
        spec = replace(self.spec, terms=kept, endogenous=endogenous)
        return replace(self, spec=spec, meaning=self.meaning.with_spec(spec))

    def level(self, base: str) -> Array:
        """The series whose powers are among the regressors."""
        level = series.over_time(self.evaluator.numbers(base), self.layout)
        return level - self.centres[base] if base in self.centres else level

    def response_less(self, params: Array) -> Array:
        """What the regressors leave of the response, with slopes ``(batch, unit or 1, term)``."""
        return series.less_columns(self.response, params, [c.values for c in self.regressors])

    def require_balanced(self, subject: str, consecutive: bool = False) -> Array:
        """Insist that all units have the same periods, and return them: ``(batch, time)``."""
        periods = series.period_counts(self.mask) > 0
        if consecutive:
            periods = (periods.cumsum(axis=1) > 0) & (periods[:, ::-1].cumsum(axis=1) > 0)[:, ::-1]
        if ((self.periods != periods.sum(axis=1, keepdims=True)) & self.units).any():
            holes = periods[:, None] & self.units[..., None] & ~self.mask
            how = in_python(" with xp.balance(panel)")
            raise PanelError(
                f"{subject} needs every unit in every period, but these are missing or lack a "
                f"lag: {self.layout.name_cells(holes)}. Keep the complete units{how}, "
                "after selecting a span without gaps."
            )
        return periods

    def weights(self, term: Spatial) -> sparse.csr_array:
        return self.evaluator.weights(term.weights, term.dim)

    def reduced_form(self, direct: Array, slopes: Mapping[str, float]) -> Array:
        """Solve for the response, which feeds back through its spatial lags."""
        from scipy.sparse.linalg import splu

        feedback = sum(slopes[term.label] * self.weights(term) for term in self.spec.spatial)
        missing = np.isnan(direct)
        if (holes := missing & ~missing.all(axis=1, keepdims=True)).any():
            raise PanelError(
                "A spatial prediction needs every unit's regressors and effects, but some are "
                f"missing for {self.layout.name_cells(holes)}."
            )
        solve = splu(sparse.csc_array(sparse.eye_array(self.shape[1]) - feedback)).solve
        return np.stack([solve(each) for each in direct])

    @cached_property
    def _coded(self) -> tuple[dict[Term, list[Column]], dict[str, Any]]:
        levels = dict(self.evaluator.state.get("levels", {}))
        absorbed = self.spec.absorbs_constant
        return code_terms(self.spec.plain_terms, self.values, self.mask, levels, absorbed), levels

    @cached_property
    def _coded_instruments(self) -> tuple[list[Column], dict[str, Any]]:
        """The columns of the formula's instruments, and the levels of all categoricals."""
        spec, levels = self.spec, dict(self._coded[1])
        if not spec.instruments:
            return [], levels
        exogenous = [term for term in spec.plain_terms if term not in spec.endogenous]
        # From the evaluator, since centring a polynomial changes `values`.
        codes = [factor.code for term in (*exogenous, *spec.instruments) for factor in term.factors]
        values = {code: self.evaluator.value(code) for code in codes}
        coded = code_terms(
            spec.instruments, values, self.mask, levels, spec.absorbs_constant, beside=exogenous
        )
        return [column for columns in coded.values() for column in columns], levels

    @property
    def state(self) -> dict[str, Any]:
        """What replays this design on new data."""
        return {**self.evaluator.state, "levels": self._coded_instruments[1], "fitted": True}

    @property
    def plain_columns(self) -> list[Column]:
        """The regressors other than the response's spatial lags. They need no response."""
        return [column for columns in self._coded[0].values() for column in columns]

    @property
    def exogenous(self) -> list[Column]:
        """The regressors that are their own instruments."""
        return [each for each in self.plain_columns if each.term not in self.spec.endogenous]

    @property
    def endogenous(self) -> list[int]:
        """The places, among `regressors`, of the columns that `instruments` stand in for."""
        terms = (*self.spec.spatial, *self.spec.endogenous)
        return [place for place, column in enumerate(self.regressors) if column.term in terms]

    @cached_property
    def regressors(self) -> list[Column]:
        """Every column with a coefficient, in formula order."""
        columns = []
        for term in self.spec.terms:
            if isinstance(term, Spatial):
                lagged = self._lagged(self.response, term, self.spec.response.label)
                columns.append(Column(term.label, term.label, lagged, term))
            else:
                columns += self._coded[0][term]
        return columns

    @cached_property
    def instruments(self) -> list[Column]:
        """The excluded instruments: the formula's own, then those that ``spatial(W)`` makes."""
        given = self._coded_instruments[0]
        if not self.spec.spatial:
            return given
        labels = {column.code for column in given}
        lagged = self._spatial_instruments([*self.exogenous, *given])
        return given + [column for column in lagged if column.code not in labels]

    def _spatial_instruments(self, exogenous: list[Column]) -> list[Column]:
        """Spatial lags of the columns that vary between units, formed from the raw data."""
        varying = [column for column in exogenous if series.varies_between_units(column.values)]
        columns = []
        for term in self.spec.spatial:
            for column, powers in _instrumenting(term, varying):
                values, label = column.values, column.code
                for power in range(1, max(powers) + 1):
                    values = self._lagged(values, term, label)
                    label = f"slag({label}, {term.label.removeprefix('spatial(')}"
                    if power in powers:
                        columns.append(Column(label, label, values, term))
        return columns

    def _lagged(self, values: Array, term: Spatial, name: str) -> Array:
        weights = self.weights(term)
        lagged = series.spatial_lag(values, weights)
        if (holes := self.mask & np.isnan(lagged)).any():
            subject = f"For {term.label}, the spatial lag of {name}"
            raise series.missing_neighbors(values, holes, weights, self.layout, subject)
        return lagged


@dataclass(frozen=True, kw_only=True)
class WithColumns(Design):
    """A regression that an estimator derives from a design, with the same effects and sample."""

    columns: list[Column]

    @classmethod
    def of(cls, design: Design, response: Array, columns: list[Column]) -> WithColumns:
        parts = {each.name: getattr(design, each.name) for each in fields(Design)}
        return cls(**parts | {"response": response}, columns=columns)

    @cached_property
    def regressors(self) -> list[Column]:
        return self.columns


def _instrumenting(term: Spatial, columns: list[Column]) -> list[tuple[Column, Collection[int]]]:
    """The regressors whose spatial lags instrument `term`, each with its powers of W."""
    if not term.instruments:
        return [(column, range(1, term.order + 1)) for column in columns]
    powers: dict[int, set[int]] = {}
    for factor, power in term.instruments:
        wanted = Term((factor,)).identity
        places = [
            place
            for place, column in enumerate(columns)
            if isinstance(column.term, Term) and column.term.identity == wanted
        ]
        if not places:
            choices = listing(dict.fromkeys(column.term.label for column in columns))
            raise FormulaError(
                f"The instrument {factor.label} is no regressor that varies between units and is "
                f"exogenous. Choose from {choices}."
            )
        for place in places:
            powers.setdefault(place, set()).add(power)
    return [(columns[place], each) for place, each in powers.items()]


@within_memory("Evaluating the formula")
def build_design(
    spec: ModelSpec,
    panel: Panel,
    context: Mapping[str, Any],
    state: Mapping[str, Any] | None = None,
    with_response: bool = True,
) -> Design:
    """Evaluate `spec`. `state` is what an earlier design learnt from its data."""
    context = read_context(context)
    refuse_shadowed_aliases(spec.text, context)
    if spec.breaks:
        return design_with_breaks(spec, spec.breaks, panel, context, state)
    if not with_response:
        spec = replace(spec, instruments=())  # A prediction needs none.
    if isinstance(panel.source, LongTable):
        n_full = sum(map(panel.is_full, spec.names))
        require_memory(
            FLOAT_BYTES * n_full * panel.shape[1] * panel.shape[2],
            f"Laying out {count(n_full, 'variable')} on {panel.layout.describe_grid()}",
        )
    evaluator = Evaluator(panel, context, dict(state or {}))
    response = evaluator.numbers(spec.response.code) if with_response else ONE
    values = {factor.code: evaluator.value(factor.code) for factor in spec.regressor_factors}
    effects = tuple(_named_effect(effect, evaluator) for effect in spec.effects)
    for term in spec.spatial:
        evaluator.weights(term.weights, term.dim)

    needed: dict[str, Value] = {spec.response.code if with_response else "1": response, **values}
    if spec.csa and with_response:
        needed |= {code: evaluator.numbers(code) for code in spec.csa.extra}
    for term in spec.instruments:
        needed |= {factor.code: evaluator.value(factor.code) for factor in term.factors}
    codes = list(needed)
    for named in effects:
        needed |= {f"the group {name}": key for name, key in named.keys.items()}
        slopes = named.effect.columns[named.spec.intercept :]
        needed |= dict(zip(named.spec.slopes, slopes, strict=True))
    seen = [observed(value) for value in needed.values()]
    # A lag, or a variable that lacks a dim, has values in cells that the data do not have.
    direct = (variables(tree_of(code), skip=(*SHIFTS, "slag")) for code in codes)
    full = [
        each for each, names in zip(seen, direct, strict=False) if any(map(panel.is_full, names))
    ]
    if not full:
        full = [panel.present]
        seen += full

    def combine(seen: Sequence[Array]) -> Array:
        mask = np.ones((panel.shape[0], max(each.shape[1] for each in seen), panel.shape[2]), bool)
        for each in seen:
            mask &= each
        return mask

    mask = persist_mask(map_units(combine, seen))
    units = gather_units(lambda mask: mask.any(axis=2), mask)
    for each in full:
        if not units.all():
            units = units | gather_units(lambda seen: seen.any(axis=2), each)
    design = Design(
        spec, evaluator, response, values, effects, mask, units, Meaning(spec, evaluator, mask)
    )
    if not design.periods.any(axis=1).all():
        empty = [code for code, each in zip(needed, seen, strict=False) if not each.any()]
        raise PanelError(
            (f"{listing(empty)} is missing everywhere" if empty else "No observation is complete")
            + f". The panel has {panel.shape[2]:,} periods with a time step of "
            f"{panel.layout.calendar.describe()}; check the lags, and {option_name('freq')} if "
            "that step is wrong."
        )
    return design


def design_with_breaks(
    spec: ModelSpec,
    breaks: Breaks,
    panel: Panel,
    context: Mapping[str, Any],
    state: Mapping[str, Any] | None = None,
) -> Design:
    if breaks.rule and not breaks.dates:
        raise FormulaError(
            f"breaks({breaks.rule!r}) leaves the dates open, and this needs them. Fit one panel "
            "first, and use its formula, in which they are written out."
        )
    design = build_design(with_breaks(spec, panel, breaks), panel, context, state)
    if breaks.dates:
        require_regimes(breaks, panel, series.period_counts(design.mask) > 0)
    if breaks.levels != "none":
        return design
    # A difference has an origin of its own, however persistent it is.
    if trending := [base for base in design.meaning.bases if "diff(" not in base]:
        raise FormulaError(
            f"With levels='none' the fit would depend on the origin of {listing(trending)}, which "
            "trends. Let the levels shift too."
        )
    return design


def group_effect(panel: Panel, groups: Sequence[str], columns: Sequence[Array]) -> NamedEffect:
    variables = {name: key for group in groups for name, key in grouping_keys(panel, group).items()}
    for name, key in variables.items():
        refuse_lazy(key, f"Grouping by {name!r}, which varies over units and time,")
        if panel.varies_by_slice(name):
            raise PanelError(f"The group {name!r} must be the same in every slice of the batch.")
    keys = {name: as_categories(key) for name, key in variables.items()}
    effect = grouped_effect([key.codes for key in keys.values()], columns, panel.shape[1])
    return NamedEffect(EffectSpec(tuple(groups)), keys, effect)


def _named_effect(spec: EffectSpec, evaluator: Evaluator) -> NamedEffect:
    slopes = [evaluator.numbers(slope) for slope in spec.slopes]
    columns = [ONE, *slopes] if spec.intercept else slopes
    return replace(group_effect(evaluator.panel, spec.groups, columns), spec=spec)
