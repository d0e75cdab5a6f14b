"""v and S of the fully modified estimators: differences of I(1) variables, and derivatives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import listing, option, suggest
from xpanel._utils.notes import Report
from xpanel.estimators.base import Option
from xpanel.estimators.core.integrated import (
    drifts,
    require_integrated,
    reverts,
    unit_drifts,
    warn_if_stationary,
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

Start = Annotated[
    float | Mapping[str, float] | None,
    Option(
        float,
        "The known level of the I(1) regressors just before the first period, which then stays in "
        "the sample. A dict gives one for each.",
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


@dataclass(frozen=True)
class Differences:
    """`design` has the periods whose differences are known, and `raw` has those of each base.

    `v` is the same less what the model absorbs. `demeaned` says that long-run covariances take it
    about each unit's mean.
    """

    design: Design
    bases: dict[str, Series]
    raw: list[Array]
    v: list[Array]
    demeaned: bool

    @cached_property
    def derivatives(self) -> tuple[list[Array], Array, Array]:
        """The derivatives that are not zero; and 0/1 matrices of their regressors and bases."""
        design, names = self.design, list(self.bases)
        # With 1 for each number, coding leaves each column's dummies.
        ones = {code: ONE for code, value in design.values.items() if hasattr(value, "ndim")}
        dummies = replace(design, values=design.values | ones).plain_columns
        pairs, derivatives = [], []
        for place, column in enumerate(dummies):
            meaning = design.meaning.of(column.term)
            for base in meaning.degrees:
                pairs.append((place, names.index(base)))
                derivatives.append(column.values * _derivative(meaning, base, design))
        regressors, bases = np.transpose(pairs)
        return derivatives, np.eye(len(dummies))[regressors], np.eye(len(names))[bases]

    @cached_property
    def S(self) -> Array:
        """The derivatives summed over each unit's periods: ``(batch, unit, regressor, base)``."""
        derivatives, of_regressor, of_base = self.derivatives
        sums = gather_units(
            lambda mask, columns: stack_columns(mask, columns).sum(axis=2),
            self.design.mask,
            derivatives,
        )
        return of_regressor.T @ (sums[..., None] * of_base)

    def require_stochastic(self) -> None:
        for name, base in self.bases.items():
            require_units(self.design, ~base.flat, f"{name} constant or exactly linear over time")

    def require_unit_varying(self, subject: str) -> None:
        for name, base in self.bases.items():
            if not varies_between_units(base.level):
                raise FormulaError(
                    f"{subject} assumes that each unit has its own regressors, but {bare(name)} is "
                    f"common to all. Use {option(cov='driscoll_kraay')} with FM-OLS, or "
                    f"{option(method='dgls')}."
                )

    def warn_of_drift(self, report: Report, remedy: str) -> None:
        design = self.design
        curved = any(set(design.meaning.of(t).degrees.values()) - {1} for t in design.spec.terms)
        # No effect absorbs the drift inside a power.
        for name, change in zip(self.bases, self.raw if curved else self.v, strict=True):
            report.warn(
                f"drift {name}",
                f"{bare(name)} drifts: its differences do not average zero. This method assumes no "
                f"drift, so its standard errors and any bias correction are invalid. {remedy}",
                drifts(unit_drifts(change, design.mask)[1], design.units, change),
            )


def differences(
    design: Design,
    report: Report,
    start: Start = None,
    demean: DemeanDifferences = None,
    by_unit: bool = False,
) -> Differences:
    bases = require_integrated(design, f"Use {option(method='ols')}.")
    _require_whole_powers(design)
    starts = _starts(start, bases)
    raw = []
    for name, base in bases.items():
        change = base.change
        if starts:
            change = _from_start(base, 0.0 if isinstance(design, PeriodDemeaned) else starts[name])
        raw.append(change)
        design = design.restricted(change == change)
    require_units(design, design.periods > 0, "no two consecutive periods")
    warn_unless_integrated(design, bases, report)
    for name, base in bases.items():
        if reverts(base):
            warn_if_stationary(design, name, base, "Its estimate and test are then wrong.", report)
    first = "starting from a known level" if starts else "a first period only supplies the start"
    report.fact("I(1) regressors", f"{', '.join(map(bare, bases))}; {first}")

    absorbed = absorbed_changes(design, own_slopes=by_unit)
    v, cleared = raw, []
    if absorbed and demean is False:
        _warn_of_absorbed_drift(design, dict(zip(bases, raw, strict=True)), report)
    elif absorbed:
        residuals = Projection(design.mask, absorbed, design.row_weights).residuals(raw)
        v = [residuals[..., place] for place in range(len(raw))]
        cleared.append("the drifts that the model absorbs")
    if demean is None:
        demean = by_unit or has_group_trends(design)
    if demean:
        cleared.append("unit means")
    treatment = f"net of {' and '.join(cleared)}" if cleared else "as they are, not demeaned"
    report.fact("Differences", treatment)
    return Differences(design, bases, raw, v, demean)


def _require_whole_powers(design: Design) -> None:
    for term in design.spec.plain_terms:
        if any(degree is None or degree % 1 for degree in design.meaning.of(term).degrees.values()):
            raise FormulaError(
                "Fully modified estimators are defined for whole powers of I(1) variables and "
                f"their products, which {term.label} is not. Use {option(method='sdols')}, or add "
                "leads_lags(2) to the formula for DOLS."
            )


def _derivative(meaning: TermMeaning, base: str, design: Design) -> Array:
    """That of a term's numbers with respect to one of its I(1) variables."""
    degrees = {name: int(degree or 0) for name, degree in meaning.degrees.items()}
    multiple = meaning.scale * degrees[base]
    degrees[base] -= 1
    parts = [design.level(name) ** degree for name, degree in degrees.items() if degree]
    for power in meaning.other:
        value = design.evaluator.value(power.code)
        if hasattr(value, "ndim"):  # categories and splines are coded
            parts.append(value**power.degree)  # type: ignore[operator]
    return math.prod(parts, start=multiple * ONE)


def _from_start(base: Series, start: float) -> Array:
    """The differences, with that of the first period in which any unit has a value."""
    seen = period_counts(base.level == base.level)[:, None] > 0
    first = np.arange(seen.shape[2]) == seen.argmax(axis=2, keepdims=True)
    return map_units(
        lambda level, change, first: np.where(first, level - start, change),
        base.level,
        base.change,
        first,
    )


def _starts(start: Start, bases: Mapping[str, Series]) -> dict:
    if start is None:
        return {}
    names = {bare(name): name for name in bases}
    given = dict(start) if isinstance(start, Mapping) else dict.fromkeys(names, start)
    for name in given.keys() - names.keys():
        raise XPanelError(
            f"start names {name!r}, which is no I(1) regressor. {suggest(name, names)}"
        )
    try:
        levels = {code: float(given[name]) for name, code in names.items()}
    except (KeyError, TypeError, ValueError):
        levels = {"": np.nan}
    if not np.isfinite(list(levels.values())).all():
        raise XPanelError(
            f"start must be a number, or a dict with one for each of {listing(names)}."
        )
    return levels


def _warn_of_absorbed_drift(design: Design, changes: dict[str, Array], report: Report) -> None:
    """The model removes a drift or common trend from x, but the paper's formulas leave it in v."""
    timed = any(effect.is_by_period for effect in absorbed_changes(design))
    for name, change in changes.items():
        correlation, t_ratio = mean_correlation(change, design.mask)
        common = timed & (correlation > 0.05) & (t_ratio > 6)
        report.warn(
            f"common trend {name}",
            f"The changes in {bare(name)} have a drift or a common part that the model absorbs. "
            "The bias correction assumes that there is none, and is then too weak. Leave out "
            f"{option(demean_differences=False)}.",
            common | drifts(unit_drifts(change, design.mask)[1], design.units, change),
        )
