r"""v and S of the fully modified estimators: the I(1) variables' differences, and derivatives.

In ``y ~ x + x**2 + x:z`` there are k = 3 regressors, made of m = 2 I(1) variables, x and z, which
the code calls bases. v has the differences of the bases, and S the regressors' derivatives with
respect to them. `fmols.py` shows how both are used.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import Listing, listing, message, suggest
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Option
from xpanel.estimators.core.integrated import (
    drifts,
    require_integrated,
    unit_drifts,
    warn_unless_integrated,
)
from xpanel.estimators.core.mean_group import PeriodDemeaned
from xpanel.estimators.core.sample import require_units
from xpanel.formula.design import Design
from xpanel.formula.meaning import TermMeaning
from xpanel.formula.nuisance import absorbed_changes, has_group_trends
from xpanel.formula.orders import Series
from xpanel.formula.spec import bare
from xpanel.transforms.blocks import gather_units, map_units, stack_columns
from xpanel.transforms.components import mean_correlation
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_counts, varies_between_units

DRIFTING_REGRESSOR = NoteKind(
    "drifting_regressor",
    "warning",
    "{variable} drifts. This method assumes no drift, so its standard errors and any bias "
    "correction are invalid.",
    "{remedy}",
    "{variable} drifts, which this method assumes it does not.",
)
ABSORBED_DRIFT = NoteKind(
    "absorbed_drift",
    "warning",
    "The changes in {variable} keep a drift or a common part that the model absorbs, so the bias "
    "correction is too weak.",
    "Leave out {demean_differences=False}.",
    "A drift or common trend in {variable} makes the bias correction too weak.",
)


def _check_start(start: Any) -> Any:
    """`start`, if it has only finite numbers. Its names are checked once the model is known."""
    levels = start.values() if isinstance(start, Mapping) else [start]
    try:
        is_finite = all(math.isfinite(float(level)) for level in levels)
    except (TypeError, ValueError):
        is_finite = False
    if not is_finite:
        raise XPanelError("start must be a number, or a dict with one for each I(1) regressor.")
    return start


Start = Annotated[
    float | Mapping[str, float] | None,
    Option(
        float,
        "The known level of the I(1) regressors just before the first period, which then stays in "
        "the sample. A dict gives one for each.",
        parse=_check_start,
    ),
]
DemeanDifferences = Annotated[
    bool | None,
    Option(
        bool,
        "By default the regressors' differences are cleared of the drifts that the model absorbs. "
        "True also clears each unit's own drift, and False, as in the paper, none.",
    ),
]


class Derivatives(NamedTuple):
    """The k by m matrix D of each observation's derivatives, by its entries that are not zero.

    Each such entry belongs to a pair of a regressor and a base, as ``2 x`` does to ``(x**2, x)``.

    Attributes
    ----------
    values : list of ``(batch, unit, time)``
        The derivative of each pair.
    of_regressor, of_variable : ``(pair, k)``, ``(pair, m)``
        One at the pair's regressor, or at its base, and zero elsewhere.
    """

    values: list[Array]
    of_regressor: Array
    of_variable: Array


@dataclass(frozen=True)
class Differences:
    """The differences of the m I(1) variables, and the sample in which they are known.

    Attributes
    ----------
    design
        The model, less the periods that only supply a starting level: a unit's first, and the first
        after each gap.
    bases
        The I(1) variables, by their code in the formula.
    raw : list of ``(batch, unit, time)``
        The difference of each.
    v : list of ``(batch, unit, time)``
        The same less any drifts that the model absorbs.
    demeaned
        Whether the long-run covariances also take v about each unit's mean.
    """

    design: Design
    bases: dict[str, Series]
    raw: list[Array]
    v: list[Array]
    demeaned: bool

    @cached_property
    def derivatives(self) -> Derivatives:
        """Those of the regressors as the formula gives them, before any effect is removed."""
        design, names = self.design, list(self.bases)
        # A column such as x:C(g)[a] is numbers times a dummy. With 1 for each number, the dummy is
        # all that is left.
        ones = {code: ONE for code, value in design.values.items() if hasattr(value, "ndim")}
        dummies = replace(design, values=design.values | ones).plain_columns
        values, regressors, bases = [], [], []
        for place, dummy in enumerate(dummies):
            meaning = design.meaning.of(dummy.term)
            for base in meaning.degrees:
                values.append(dummy.values * _derivative(meaning, base, design))
                regressors.append(place)
                bases.append(names.index(base))
        return Derivatives(values, np.eye(len(dummies))[regressors], np.eye(len(names))[bases])

    @cached_property
    def S(self) -> Array:
        r""":math:`S_i = \sum_t D_{it}`, the derivatives summed: ``(batch, unit, k, m)``.

        The entry of :math:`x^a` is :math:`a \sum_t x_{it}^{a-1}`, so a linear model has
        :math:`S_i = T_i I`. The rows of I(0) and deterministic regressors are zero.
        """

        def over_time(mask: Array, values: list[Array]) -> Array:
            return stack_columns(mask, values).sum(axis=2)

        derivatives = self.derivatives
        sums = gather_units(over_time, self.design.mask, derivatives.values)
        return derivatives.of_regressor.T @ (sums[..., None] * derivatives.of_variable)

    def require_stochastic(self) -> None:
        """Drop the units in which a base has no random changes, so that Omega_vv is singular."""
        for name, base in self.bases.items():
            require_units(self.design, ~base.flat, f"{name} constant or exactly linear over time")

    def require_unit_varying(self, subject: str) -> None:
        """Refuse a base that all units share. `subject` names what cannot take it."""
        for name, base in self.bases.items():
            if not varies_between_units(base.level):
                raise FormulaError(
                    message(
                        "{subject} assumes that each unit has its own regressors, but {name} is "
                        "common to all. Use {cov='driscoll_kraay'} with FM-OLS, or "
                        "{method='dgls'}.",
                        subject=subject,
                        name=bare(name),
                    )
                )

    def warn_of_drift(self, report: Report, remedy: str) -> None:
        """For a method whose theory has no drift: warn of each base that has one."""
        design = self.design
        meanings = [design.meaning.of(term) for term in design.spec.terms]
        is_linear = all(degree == 1 for each in meanings for degree in each.degrees.values())
        changes = self.v if is_linear else self.raw  # No effect absorbs the drift inside a power.
        for name, change in zip(self.bases, changes, strict=True):
            where = _has_drift(design, change)
            report.add(DRIFTING_REGRESSOR, where, variable=bare(name), remedy=remedy)


def differences(
    design: Design,
    report: Report,
    start: Start = None,
    demean: DemeanDifferences = None,
    by_unit: bool = False,
) -> Differences:
    """Find the model's I(1) variables, check them and difference them.

    `by_unit` says that each unit will have its own slopes.
    """
    bases = require_integrated(design, message("Use {method='ols'}."))
    _require_whole_powers(design)
    raw = _raw_differences(design, bases, start)
    for change in raw:
        design = design.restricted(~np.isnan(change))
    require_units(design, design.periods > 0, "no two consecutive periods")
    warn_unless_integrated(design, bases, report, "Its estimate and test are then wrong.")
    known_start = start is not None
    first = (
        "starting from a known level" if known_start else "a first period only supplies the start"
    )
    report.setting(
        "i(1)_regressors",
        "{names}; {first}",
        names=Listing([bare(name) for name in bases]),
        first=first,
        known_start=known_start,
    )

    # The paper has no drift. One that the model absorbs is not in X, but left in v it would inflate
    # Omega_vv and so weaken the correction.
    absorbed = absorbed_changes(design, own_slopes=by_unit)
    v = raw
    if absorbed and demean is False:
        _warn_of_absorbed_drift(design, dict(zip(bases, raw, strict=True)), report)
    elif absorbed:
        residuals = Projection(design.mask, absorbed, design.row_weights).residuals(raw)
        v = [residuals[..., place] for place in range(len(raw))]
    if demean is None:
        demean = by_unit or has_group_trends(design)
    _report_treatment(report, net_of_drifts=v is not raw, demeaned=demean)
    return Differences(design, bases, raw, v, demean)


def _report_treatment(report: Report, net_of_drifts: bool, demeaned: bool) -> None:
    removed = []
    if net_of_drifts:
        removed.append("the period means or drifts that the effects absorb")
    if demeaned:
        removed.append("unit means")
    treatment = "net of " + " and ".join(removed) if removed else "as they are, not demeaned"
    report.setting(
        "differences",
        "{treatment}",
        treatment=treatment,
        net_of_drifts=net_of_drifts,
        demeaned=demeaned,
    )


def _require_whole_powers(design: Design) -> None:
    for term in design.spec.plain_terms:
        degrees = design.meaning.of(term).degrees.values()
        if any(degree is None or degree % 1 for degree in degrees):
            raise FormulaError(
                message(
                    "Fully modified estimators are defined for whole powers of I(1) variables and "
                    "their products, which {term} is not. Use {method='sdols'}, or add "
                    "leads_lags(2) to the formula for DOLS.",
                    term=term.label,
                )
            )


def _derivative(meaning: TermMeaning, base: str, design: Design) -> Array:
    """That of a term's numbers with respect to one base: ``c x^a z`` to ``a c x^(a-1) z``."""
    degrees = {name: int(degree or 0) for name, degree in meaning.degrees.items()}
    multiple = meaning.scale * degrees[base]
    degrees[base] -= 1
    factors = [design.level(name) ** degree for name, degree in degrees.items() if degree]
    for power in meaning.other:
        value = design.evaluator.value(power.code)
        if hasattr(value, "ndim"):  # Categories and splines are in the column's dummy.
            factors.append(value**power.degree)  # type: ignore[operator]
    return math.prod(factors, start=multiple * ONE)


def _raw_differences(design: Design, bases: Mapping[str, Series], start: Start) -> list[Array]:
    """The difference of each base, and NaN where it is not known."""
    if start is None:
        return [base.change for base in bases.values()]
    levels = _starting_levels(start, [bare(code) for code in bases])
    if isinstance(design, PeriodDemeaned):  # A level that all units share is zero about its mean.
        levels = [0.0] * len(levels)
    return [_from_start(base, level) for base, level in zip(bases.values(), levels, strict=True)]


def _starting_levels(start: float | Mapping[str, float], names: list[str]) -> list[float]:
    """The level that `start` gives each of the bases with these `names`."""
    if not isinstance(start, Mapping):
        return [float(start)] * len(names)
    for name in start:
        if name not in names:
            raise XPanelError(
                f"start names {name!r}, which is no I(1) regressor. {suggest(name, names)}"
            )
    if any(name not in start for name in names):
        raise XPanelError(
            f"start must be a number, or a dict with one for each of {listing(names)}."
        )
    return [float(start[name]) for name in names]


def _from_start(base: Series, start: float) -> Array:
    """The differences, with that of the first period in which any unit has a value."""
    observed = period_counts(~np.isnan(base.level))[:, None] > 0
    is_first = np.arange(observed.shape[2]) == observed.argmax(axis=2, keepdims=True)

    def of_block(level: Array, change: Array, is_first: Array) -> Array:
        return np.where(is_first, level - start, change)

    return map_units(of_block, base.level, base.change, is_first)


def _has_drift(design: Design, change: Array) -> Array:
    """For each slice, whether the units' mean differences are clearly not zero."""
    _, t_ratios = unit_drifts(change, design.mask)
    return drifts(t_ratios, design.units, change)


def _warn_of_absorbed_drift(design: Design, changes: dict[str, Array], report: Report) -> None:
    """The model removes a drift or common trend from x, but the paper's formulas leave it in v."""
    has_period_effects = any(effect.is_by_period for effect in absorbed_changes(design))
    for name, change in changes.items():
        correlation, t_ratio = mean_correlation(change, design.mask)
        is_common = (correlation > tuning.COMMON_CHANGES_CORRELATION) & (
            t_ratio > tuning.COMMON_CHANGES_T
        )
        where = (has_period_effects & is_common) | _has_drift(design, change)
        report.add(ABSORBED_DRIFT, where, variable=bare(name))
