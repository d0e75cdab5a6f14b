"""A spec evaluated on a panel: what an estimator is given.

Values have axes ``(batch, unit, time)``, with size 1 along an axis over which they do not vary.
They are the raw data: the sample is a mask beside them, and no effect has been removed.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError, read_context
from xpanel._utils.lazy import refuse_lazy
from xpanel._utils.messages import count, in_python, listing, message
from xpanel.formula.breaks import require_regimes, with_breaks
from xpanel.formula.coding import Column, code_terms
from xpanel.formula.evaluate import Evaluator, Fitted
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import SHIFTS, Value, observed
from xpanel.formula.groups import refuse_measurements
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
        """The levels that occur, numbered as in `Effect.levels`, and their labels."""
        effect, codes = self.effect, [key.codes for key in self.keys.values()]
        has_shared_cells = effect.cells is not None and effect.cells.shape[1] == 1
        if has_shared_cells and all(1 in code.shape[1:] for code in codes):
            # One unit of each group shows all of that group's levels, which spares the full grid.
            known = np.ones(len(effect.groups), bool)
            for code in codes:
                if code.shape[2] == 1:
                    known &= ~np.isnan(code[0, :, 0])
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
    """The variables of a model, and its sample.

    Attributes
    ----------
    response : (batch, unit, time)
    values
        Each factor of the regressors, by its code. `regressors` makes columns of them.
    mask : (batch, unit, time)
        The sample. An estimator narrows it with `restricted`; categoricals are then coded on what
        is left.
    units : (batch, unit)
        The units that are to be estimated.
    meaning
        Says which terms are I(1), I(0) or deterministic.
    centres
        For a variable whose powers are taken about some point, that point.
    given_weights : (batch, unit) or (batch, unit, time)
        The user's weights of observations, if any. They are positive.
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
    given_weights: Array | None = None

    @property
    def layout(self) -> Layout:
        return self.evaluator.panel.layout

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.evaluator.panel.shape

    @cached_property
    def periods(self) -> Array:
        """The number of observations of each unit: ``(batch, unit)``."""
        return gather_units(lambda mask: np.count_nonzero(mask, axis=2), self.mask)

    @cached_property
    def row_weights(self) -> Array | None:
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
        """The design on those of its observations where `keep` is true."""
        return replace(self, mask=persist_mask(self.mask & keep))

    def without(self, units: Array) -> Design:
        """The design without some units, which are marked on ``(batch, unit)``."""
        mask = self.mask & ~units[..., None]
        meaning = Meaning(self.spec, self.evaluator, mask)
        return replace(self, mask=mask, units=self.units & ~units, meaning=meaning)

    def without_terms(self, terms: Collection[Term | Spatial]) -> Design:
        """The design with fewer regressors, on the same sample."""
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
        if consecutive:  # all from the first to the last
            has_begun = periods.cumsum(axis=1) > 0
            goes_on = (periods[:, ::-1].cumsum(axis=1) > 0)[:, ::-1]
            periods = has_begun & goes_on
        if ((self.periods != periods.sum(axis=1, keepdims=True)) & self.units).any():
            holes = periods[:, None] & self.units[..., None] & ~self.mask
            raise PanelError(
                message(
                    "{subject} needs every unit in every period, but these are missing or lack a "
                    "lag: {cells}. Keep the complete units{how}, after selecting a span without "
                    "gaps.",
                    subject=subject,
                    cells=self.layout.name_cells(holes),
                    how=in_python(" with xp.balance(panel)"),
                )
            )
        return periods

    def weights(self, term: Spatial) -> sparse.csr_array:
        """The matrix W of a spatial lag, in the order of the units."""
        return self.evaluator.weights(term.weights, term.dim)

    def reduced_form(self, direct: Array, slopes: Mapping[str, float]) -> Array:
        r"""Solve for the response, which feeds back through its spatial lags.

        .. math:: y_t = (I - \sum_k \rho_k W_k)^{-1} d_t

        `direct` is d, the part of the regressors and effects. `slopes` has each rho by its label.
        """
        from scipy.sparse.linalg import splu

        feedback = sum(slopes[term.label] * self.weights(term) for term in self.spec.spatial)
        missing = np.isnan(direct)
        holes = missing & ~missing.all(axis=1, keepdims=True)
        if holes.any():
            raise PanelError(
                "A spatial prediction needs every unit's regressors and effects, but some are "
                f"missing for {self.layout.name_cells(holes)}."
            )
        solve = splu(sparse.csc_array(sparse.eye_array(self.shape[1]) - feedback)).solve
        return np.stack([solve(each) for each in direct])

    @cached_property
    def _coded(self) -> tuple[dict[Term, list[Column]], dict[str, Any]]:
        """The columns of each plain term, and the levels of their categoricals."""
        levels = dict(self.evaluator.state.get("levels", {}))
        spec = self.spec
        coded = code_terms(spec.plain_terms, self.values, self.mask, levels, spec.absorbs_constant)
        return coded, levels

    @cached_property
    def _coded_instruments(self) -> tuple[list[Column], dict[str, Any]]:
        """The columns of the formula's instruments, and the levels of all categoricals."""
        spec, levels = self.spec, dict(self._coded[1])
        if not spec.instruments:
            return [], levels
        exogenous = [term for term in spec.plain_terms if term not in spec.endogenous]
        # From the evaluator, since centring a polynomial changes `values`.
        factors = (*spec.regressor_factors, *spec.instrument_factors)
        values = {factor.code: self.evaluator.value(factor.code) for factor in factors}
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
        """The spatial lag of `values`, which must be known throughout the sample."""
        weights = self.weights(term)
        lagged = series.spatial_lag(values, weights)
        holes = self.mask & np.isnan(lagged)
        if holes.any():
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
        parts["response"] = response
        return cls(**parts, columns=columns)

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
            choices = ", ".join(dict.fromkeys(column.term.label for column in columns))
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
    fitted: Fitted | None = None,
) -> Design:
    """Evaluate `spec` on a panel, and find the observations that are complete.

    `state` is what an earlier design learnt from its data. A design that is not `with_response` is
    for prediction: it needs neither the response, nor instruments, nor the variables of ``csa``.
    `fitted` is then as in `Evaluator`.
    """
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
    evaluator = Evaluator(panel, context, dict(state or {}), fitted)
    response = evaluator.numbers(spec.response.code) if with_response else ONE
    values = {factor.code: evaluator.value(factor.code) for factor in spec.regressor_factors}
    effects = tuple(_named_effect(effect, evaluator) for effect in spec.effects)
    for term in spec.spatial:
        evaluator.weights(term.weights, term.dim)  # so that bad weights are refused at once

    needed: dict[str, Value] = {spec.response.code if with_response else "1": response, **values}
    if spec.csa and with_response:
        needed |= {code: evaluator.numbers(code) for code in spec.csa.extra}
    needed |= {factor.code: evaluator.value(factor.code) for factor in spec.instrument_factors}
    shows_cells = {code for code in needed if _shows_cells(code, panel)}
    for named in effects:
        needed |= {f"the group {name}": key for name, key in named.keys.items()}
        slopes = named.effect.columns[1:] if named.spec.intercept else named.effect.columns
        needed |= dict(zip(named.spec.slopes, slopes, strict=True))
    seen = {name: observed(value) for name, value in needed.items()}

    mask, units = _sample(seen, shows_cells, panel)
    meaning = Meaning(spec, evaluator, mask)
    design = Design(spec, evaluator, response, values, effects, mask, units, meaning)
    if not design.periods.any(axis=1).all():
        raise _no_observations(seen, panel)
    return design


def _shows_cells(code: str, panel: Panel) -> bool:
    """Whether an expression is known only in cells that the data have.

    A lag is not, nor is a variable that lacks one of the panel's dims.
    """
    return any(map(panel.is_full, variables(tree_of(code), skip=(*SHIFTS, "slag"))))


def _sample(
    seen: Mapping[str, Array], shows_cells: Collection[str], panel: Panel
) -> tuple[Array, Array]:
    """The complete observations, and the units that the data have, complete or not.

    `seen` says where each variable of the model is known. If none of them `shows_cells`, the
    panel must say which cells exist.
    """
    required = list(seen.values())
    existing = [known for code, known in seen.items() if code in shows_cells]
    if not existing:
        existing = [panel.present]
        required.append(panel.present)
    n_slices, _, n_periods = panel.shape

    def all_known(block: Sequence[Array]) -> Array:
        mask = np.ones((n_slices, max(known.shape[1] for known in block), n_periods), bool)
        for known in block:
            mask &= known
        return mask

    mask = persist_mask(map_units(all_known, required))
    units = gather_units(lambda mask: mask.any(axis=2), mask)
    for known in existing:
        if not units.all():
            units = units | gather_units(lambda known: known.any(axis=2), known)
    return mask, units


def _no_observations(seen: Mapping[str, Array], panel: Panel) -> PanelError:
    empty = [name for name, known in seen.items() if not known.any()]
    periods = {name: np.asarray(known.any(axis=(0, 1))) for name, known in seen.items()}
    for first, second in combinations(() if empty else periods, 2):
        if not (periods[first] & periods[second]).any():
            return PanelError(
                f"No observation is complete, because {first} and {second} are never known in the "
                "same period. Check their lags, and that they are dated alike: a month's first day "
                "is not its last" + in_python(", except to xp.join") + "."
            )
    problem = f"{listing(empty)} is missing everywhere" if empty else "No observation is complete"
    return PanelError(
        message(
            "{problem}. The panel has {n_periods:,} periods with a time step of {step}; check the "
            "lags, and {freq=} if that step is wrong.",
            problem=problem,
            n_periods=panel.shape[2],
            step=panel.layout.calendar.describe(),
        )
    )


def design_with_breaks(
    spec: ModelSpec,
    breaks: Breaks,
    panel: Panel,
    context: Mapping[str, Any],
    state: Mapping[str, Any] | None = None,
) -> Design:
    """The design with `breaks` written out as terms and effects."""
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
    trending = [base for base in design.meaning.bases if "diff(" not in base]
    if trending:
        raise FormulaError(
            f"With levels='none' the fit would depend on the origin of {listing(trending)}, which "
            "trends. Let the levels shift too."
        )
    return design


def group_effect(panel: Panel, groups: Sequence[str], columns: Sequence[Array]) -> NamedEffect:
    """The effect that gives each combination of `groups` its own coefficients on `columns`."""
    given = {name: key for group in groups for name, key in grouping_keys(panel, group).items()}
    for name, key in given.items():
        refuse_lazy(key, f"Grouping by {name!r}, which varies over units and time,")
        if panel.varies_by_slice(name):
            raise PanelError(f"The group {name!r} must be the same in every slice of the batch.")
    keys = {name: as_categories(key) for name, key in given.items()}
    effect = grouped_effect([key.codes for key in keys.values()], columns, panel.shape[1])
    return NamedEffect(EffectSpec(tuple(groups)), keys, effect)


def _named_effect(spec: EffectSpec, evaluator: Evaluator) -> NamedEffect:
    slopes = [evaluator.numbers(slope) for slope in spec.slopes]
    columns = [ONE, *slopes] if spec.intercept else slopes
    named = replace(group_effect(evaluator.panel, spec.groups, columns), spec=spec)
    if evaluator.fitted is None:
        refuse_measurements(spec, evaluator.panel)
    return named
