"""A formula as the tests see it: a response, powers of I(1) series, and deterministic terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing
from xpanel._utils.notes import Report
from xpanel.diagnostics.core.common_shocks import nuisance, without_constant_units
from xpanel.diagnostics.core.unit_regression import TRENDS
from xpanel.estimators.core.integrated import require_integrated
from xpanel.estimators.core.regression import pooled_rows, rank_floors
from xpanel.estimators.core.sample import rounding_errors
from xpanel.formula.design import Design
from xpanel.formula.nuisance import are_linear_trends, is_period_dummies
from xpanel.formula.orders import Order
from xpanel.formula.spec import ModelSpec, Term, bare
from xpanel.transforms.effects import by_period, shared_by_all, unit_specific
from xpanel.transforms.linalg import lengths, orthonormalize
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, less_columns, masked, over_time, unit_ranges


@dataclass(frozen=True)
class Shape:
    """The deterministic terms and each I(1) regressor's highest power.

    A test's series are the response, and then each regressor's powers in turn.
    """

    trend: str
    degrees: tuple[int, ...]

    def bases(self, series: list[Array]) -> list[Array]:
        return [series[place] for place in np.cumsum((1, *self.degrees[:-1]))]

    def with_powers(self, response: Array, bases: list[Array]) -> list[Array]:
        series = [response]
        for base, degree in zip(bases, self.degrees, strict=True):
            series.append(base)
            for _ in range(degree - 1):
                series.append(series[-1] * base)
        return series


def deterministic_terms(design: Design, subject: str) -> tuple[str, bool]:
    """The trend that the effects give each unit, and whether they include time effects."""
    trend, timed = "c" if design.spec.has_constant else "n", False
    for named in design.effects:
        effect, slopes = named.effect, named.spec.slopes
        if effect.is_by_period and effect.n_groups == 1 and not effect.is_unit_specific:
            timed = True
        elif effect.cells is None and named.spec.intercept and are_linear_trends(slopes, design):
            # A unit's own constant and trend include those of any group that it belongs to.
            trend = TRENDS[max(TRENDS.index(trend), 1 + bool(slopes))]
        else:
            raise FormulaError(
                f"{subject} takes the effects entity, entity[time] and time, but not "
                f"{named.spec.column_labels[-1]}."
            )
    return trend, timed


def refuse_endogenous(spec: ModelSpec, subject: str) -> None:
    """The tests rest on least squares, and would ignore any instruments."""
    if spec.instruments:
        raise FormulaError(
            f"{subject} takes no instruments. Write {spec.endogenous[0].label} as an ordinary term."
        )
    if spec.spatial:
        raise FormulaError(f"{subject} has no spatial lag. Remove {spec.spatial[0].label}.")


def require_identified(design: Design, columns: dict[str, Array], trend: str, timed: bool) -> None:
    """Refuse regressors, and a response after them, of which only rounding error is left."""
    labels, values = list(columns), list(columns.values())
    rows = pooled_rows(nuisance(design.mask, trend, timed).residuals(values))
    noise = lengths(rounding_errors(design, *unit_ranges(values, design.mask)))
    lost = diagonal(orthonormalize(rows, rank_floors(rows, noise))[1]) == 0
    for index, place in np.argwhere(lost)[:1]:
        if lengths(rows)[index, place] <= noise[index, place]:
            raise PanelError(f"{labels[place]} is absorbed by the effects. Drop it, or them.")
        raise PanelError(
            f"{labels[place]} is an exact combination of {listing(labels[:place])} and the "
            "effects. Drop one of them."
        )


def long_run_series(
    design: Design, trend: str | None, report: Report, pools_slopes: bool
) -> tuple[Shape, list[Array], bool]:
    """The response and the bases on their complete cells; and whether there are time effects.

    Each unit's regression has the powers of the bases, a constant and perhaps a trend. Terms that
    it lacks, such as breaks, are taken off the response.
    """
    subject, meaning = "A cointegration test", design.meaning
    refuse_endogenous(design.spec, subject)
    own_trend, timed = deterministic_terms(design, subject)
    bases = require_integrated(design, "There is nothing to test.")
    terms = [term for term in design.spec.plain_terms if term.factors]
    timed |= any(is_period_dummies(term, design) for term in terms)
    if any(map(meaning.is_trend, terms)):
        own_trend = "ct"
    shape = Shape(trend or own_trend, tuple(meaning.highest_power(name) for name in bases))

    ignored, cleared = [f"{name}(...)" for name in sorted(design.spec.directives)], []
    for term in terms:
        own = meaning.of(term)
        if not own.degrees and (own.order is Order.STATIONARY or meaning.is_constant(term)):
            ignored.append(term.label)
        elif not _is_spanned(term, design, own_slopes=not (pools_slopes or timed)):
            cleared.append(term)
    report.note(
        "ignored", f"Not part of a test of cointegration: {listing(ignored)}.", bool(ignored)
    )

    levels = [masked(design.level(name), design.mask) for name in bases]
    if shape.trend != "n":  # beside a constant, powers about the middle span the same
        levels = [
            _centred(level, design.mask) if degree > 1 else level
            for level, degree in zip(levels, shape.degrees, strict=True)
        ]
    response, *powers = shape.with_powers(masked(design.response, design.mask), levels)
    labels = [
        bare(name) if degree == 1 else f"{name}**{degree}"
        for name, most in zip(bases, shape.degrees, strict=True)
        for degree in range(1, most + 1)
    ]
    columns = dict(zip([*labels, design.spec.response.label], [*powers, response], strict=True))
    require_identified(design, columns, shape.trend, timed)
    response = without_constant_units(response)
    if cleared:
        response = response - _fitted_in_differences(design, cleared, powers, timed)
        names = listing(term.label for term in cleared)
        report.fact("Taken off the response", f"{names}, by a pooled regression in differences")
    return shape, [response, *levels], timed


def _is_spanned(term: Term, design: Design, own_slopes: bool) -> bool:
    """Whether a test's own terms include this one, as a unit's own slopes include x:C(g)."""
    meaning = design.meaning
    if meaning.is_linear_trend(term) or is_period_dummies(term, design):
        return True
    other = meaning.of(term).other
    by_group = own_slopes and all(meaning.series(power.code).is_constant for power in other)
    return meaning.is_polynomial(term) and (by_group or not other)


def _centred(level: Array, mask: Array) -> Array:
    low, high = unit_ranges([level], mask)
    return level - np.nanmean(low + high, axis=1, keepdims=True) / 2


def _fitted_in_differences(
    design: Design, terms: list[Term], powers: list[Array], timed: bool
) -> Array:
    """The part of the response that `terms` explain.

    Without cointegration a regression in levels would be spurious, and would bias the test.
    """
    _, n_units, n_periods = design.shape
    columns = [column for column in design.plain_columns if column.term in terms]
    steps = [difference(over_time(column.values, design.layout)) for column in columns]
    of_powers = [difference(power) for power in powers]
    change = difference(masked(design.response, design.mask))
    effects = [unit_specific(n_units, [ONE])]
    if timed:
        effects.append(by_period(n_units, n_periods))

    def slopes(values: Array, regressors: list[Array]) -> Array:
        terms = [shared_by_all(n_units, regressors), *effects]
        return Projection(change == change, terms, n_reported=1).coefficients(values)[0]

    gamma = slopes(change, [*of_powers, *steps])[..., len(powers) :]
    fitted = -less_columns(0 * ONE, gamma, [column.values for column in columns])
    # Slopes by group add up to a common slope, which belongs to the test and stays.
    integrated = np.array([bool(design.meaning.of(column.term).degrees) for column in columns])
    if integrated.any():
        common = slopes(-less_columns(0 * ONE, gamma * integrated, steps), of_powers)
        fitted = less_columns(fitted, common, powers)
    return fitted
