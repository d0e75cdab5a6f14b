"""A formula as the tests see it: a response, powers of I(1) series, and deterministic terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import Listing, listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.core.inputs import effects_projection, without_constant_units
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

TERMS_NOT_TESTED = NoteKind(
    "terms_not_tested",
    "note",
    "Not part of a test of cointegration: {terms}.",
)


@dataclass(frozen=True)
class Relation:
    """The form of a cointegrating regression: its deterministic terms, and the `degrees`.

    A base is an I(1) variable, and its degree is its highest power in the formula. A test's
    "levels" are the response and the bases. Its "series" are the response, and then each base's
    powers in turn.
    """

    trend: str
    degrees: tuple[int, ...]

    @property
    def is_polynomial(self) -> bool:
        return max(self.degrees) > 1

    def bases(self, series: list[Array]) -> list[Array]:
        """The first powers among the `series`."""
        return [series[place] for place in np.cumsum((1, *self.degrees[:-1]))]

    def with_powers(self, levels: list[Array]) -> list[Array]:
        """The series that go with these `levels`."""
        series = levels[:1]
        for base, degree in zip(levels[1:], self.degrees, strict=True):
            series.append(base)
            for _ in range(degree - 1):
                series.append(series[-1] * base)
        return series


def deterministic_terms(design: Design, subject: str) -> tuple[str, bool]:
    """The `trend` that the effects give each unit, and whether they include time effects."""
    trend = "c" if design.spec.has_constant else "n"
    time_effects = False
    for named in design.effects:
        effect, slopes = named.effect, named.spec.slopes
        if effect.is_by_period and effect.n_groups == 1 and not effect.is_unit_specific:
            time_effects = True
        elif effect.cells is None and named.spec.intercept and are_linear_trends(slopes, design):
            # A unit's own constant and trend include those of any group that it belongs to.
            trend = max(trend, "ct" if slopes else "c", key=TRENDS.index)
        else:
            raise FormulaError(
                f"{subject} takes the effects entity, entity[time] and time, but not "
                f"{named.spec.column_labels[-1]}."
            )
    return trend, time_effects


def regressors_by_label(design: Design) -> dict[str, Array]:
    """The values of each regressor but the constant."""
    return {each.label: each.values for each in design.regressors if each.term != Term(())}


def periods_given(design: Design) -> Array:
    """Each unit's complete periods; but one for a unit with data and none, so that it is named."""
    return np.maximum(design.periods, design.units)


def refuse_endogenous(spec: ModelSpec, subject: str) -> None:
    """The tests rest on least squares, and would ignore any instruments."""
    if spec.instruments:
        raise FormulaError(
            f"{subject} takes no instruments. Write {spec.endogenous[0].label} as an ordinary term."
        )
    if spec.spatial:
        raise FormulaError(f"{subject} has no spatial lag. Remove {spec.spatial[0].label}.")


def require_identified(
    design: Design, columns: dict[str, Array], trend: str, time_effects: bool
) -> None:
    """Refuse regressors, and a response after them, of which only rounding error is left."""
    labels, values = list(columns), list(columns.values())
    rows = pooled_rows(effects_projection(design.mask, trend, time_effects).residuals(values))
    noise = lengths(rounding_errors(design, *unit_ranges(values, design.mask)))
    dependent = diagonal(orthonormalize(rows, rank_floors(rows, noise))[1]) == 0
    if not dependent.any():
        return
    index, place = np.argwhere(dependent)[0]
    if lengths(rows)[index, place] <= noise[index, place]:
        raise PanelError(f"{labels[place]} is absorbed by the effects. Drop it, or them.")
    raise PanelError(
        f"{labels[place]} is an exact combination of {listing(labels[:place])} and the effects. "
        "Drop one of them."
    )


def read_relation(
    design: Design, trend: str | None, report: Report, pools_slopes: bool
) -> tuple[Relation, list[Array], bool]:
    """The relation that a cointegration test examines, its levels, and if it has time effects.

    Each unit's regression has the powers of the bases, and the formula's deterministic terms unless
    `trend` overrides them. Stationary regressors are left out. Other terms, such as breaks, are
    taken off the response. The levels are missing outside the complete cells.
    """
    subject, meaning = "A cointegration test", design.meaning
    refuse_endogenous(design.spec, subject)
    formula_trend, time_effects = deterministic_terms(design, subject)
    names = list(require_integrated(design, "There is nothing to test."))
    terms = [term for term in design.spec.plain_terms if term.factors]
    time_effects |= any(is_period_dummies(term, design) for term in terms)
    if any(map(meaning.is_trend, terms)):
        formula_trend = "ct"
    relation = Relation(trend or formula_trend, tuple(map(meaning.highest_power, names)))

    ignored = [f"{name}(...)" for name in sorted(design.spec.directives)]
    taken_off = []
    for term in terms:
        own = meaning.of(term)
        if not own.degrees and (own.order is Order.STATIONARY or meaning.is_constant(term)):
            ignored.append(term.label)
        elif not _is_spanned(term, design, own_slopes=not (pools_slopes or time_effects)):
            taken_off.append(term)
    report.add(TERMS_NOT_TESTED, bool(ignored), terms=Listing(ignored))

    bases, labels = [], []
    for name, degree in zip(names, relation.degrees, strict=True):
        base = masked(design.level(name), design.mask)
        # Beside a constant, powers about the middle span the same, and are less collinear.
        if degree > 1 and relation.trend != "n":
            base = _centred(base, design.mask)
        bases.append(base)
        labels += [bare(name), *(f"{name}**{power}" for power in range(2, degree + 1))]
    response, *powers = relation.with_powers([masked(design.response, design.mask), *bases])
    columns = dict(zip([*labels, design.spec.response.label], [*powers, response], strict=True))
    require_identified(design, columns, relation.trend, time_effects)

    response = without_constant_units(response)
    if taken_off:
        response = response - _fitted_in_differences(design, taken_off, powers, time_effects)
        report.setting(
            "taken_off_the_response",
            "{terms}, by a pooled regression in differences",
            terms=Listing([term.label for term in taken_off]),
        )
    return relation, [response, *bases], time_effects


def _is_spanned(term: Term, design: Design, own_slopes: bool) -> bool:
    """Whether a test's own terms include this one, as a unit's own slopes include x:C(g)."""
    meaning = design.meaning
    if meaning.is_linear_trend(term) or is_period_dummies(term, design):
        return True
    other = meaning.of(term).other
    by_group = own_slopes and all(meaning.series(power.code).is_constant for power in other)
    return meaning.is_polynomial(term) and (by_group or not other)


def _centred(level: Array, mask: Array) -> Array:
    """`level` less the mean of the units' midranges."""
    low, high = unit_ranges([level], mask)
    return level - np.nanmean(low + high, axis=1, keepdims=True) / 2


def _fitted_in_differences(
    design: Design, terms: list[Term], powers: list[Array], time_effects: bool
) -> Array:
    """The part of the response that `terms` explain, beside the `powers` of the bases.

    Their coefficients come from a pooled regression in differences. Without cointegration a
    regression in levels would be spurious, and would bias the test.
    """
    _, n_units, n_periods = design.shape
    columns = [column for column in design.plain_columns if column.term in terms]
    term_changes = [difference(over_time(column.values, design.layout)) for column in columns]
    power_changes = [difference(power) for power in powers]
    response_change = difference(masked(design.response, design.mask))
    mask = ~np.isnan(response_change)
    effects = [unit_specific(n_units, [ONE])]
    if time_effects:
        effects.append(by_period(n_units, n_periods))

    def pooled_slopes(values: Array, regressors: list[Array]) -> Array:
        projection = Projection(mask, [shared_by_all(n_units, regressors), *effects], n_reported=1)
        return projection.coefficients(values)[0]

    def combined(slopes: Array, regressors: list[Array]) -> Array:
        return -less_columns(0 * ONE, slopes, regressors)

    slopes = pooled_slopes(response_change, [*power_changes, *term_changes])[..., len(powers) :]
    fitted = combined(slopes, [column.values for column in columns])
    # Slopes by group add up to a common slope, which belongs to the test and stays.
    integrated = np.array([bool(design.meaning.of(column.term).degrees) for column in columns])
    if integrated.any():
        common = pooled_slopes(combined(slopes * integrated, term_changes), power_changes)
        fitted = less_columns(fitted, common, powers)
    return fitted
