"""A formula as the tests see it: a response, powers of I(1) series, and deterministic terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array, diagonal
from xpanel.diagnostics.core.common_shocks import nuisance, without_constant_units
from xpanel.diagnostics.core.unit_regression import TRENDS
from xpanel.errors import FormulaError, PanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.spec import ModelSpec
from xpanel.methods.core.centring import full_polynomials
from xpanel.methods.core.contract import Report
from xpanel.methods.core.dynamic import require_integrated
from xpanel.methods.core.regression import pooled_rows, rank_floors
from xpanel.methods.core.sample import rounding_errors
from xpanel.transforms.linalg import lengths, orthonormalize
from xpanel.transforms.series import masked, unit_ranges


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
    spec, clock = design.spec, design.evaluator.clock
    trend, timed = "c" if spec.has_constant else "n", False
    for named in design.effects:
        effect, slopes = named.effect, named.spec.slopes
        if effect.is_by_period and effect.n_groups == 1 and not effect.is_unit_specific:
            timed = True
        elif effect.cells is None and named.spec.intercept and set(slopes) <= clock:
            # A unit's own constant and trend include those of any group that it belongs to.
            trend = TRENDS[max(TRENDS.index(trend), 1 + bool(slopes))]
        else:
            raise FormulaError(
                f"{subject} takes the effects entity, entity[time] and time, but not "
                f"{named.spec.column_labels[-1]}."
            )
    return trend, timed


def refuse_spatial(spec: ModelSpec, subject: str) -> None:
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
    design: Design, trend: str | None, report: Report
) -> tuple[Shape, list[Array], bool]:
    """The response and the bases on their complete cells; and whether there are time effects."""
    subject = "A cointegration test"
    refuse_spatial(design.spec, subject)
    own_trend, timed = deterministic_terms(design, subject)
    bases, polynomials = (
        require_integrated(design, "There is nothing to test."),
        full_polynomials(design),
    )
    used = [term for name in bases for term in polynomials.get(name, [])]
    others = [term for term in design.spec.plain_terms if term not in used and term.factors]
    for term in others:
        names = {name for factor in term.factors for name in variables(tree_of(factor.code))}
        moving = any(set(variables(tree_of(base))) <= names for base in bases)
        if moving or names & design.evaluator.clock:
            raise FormulaError(
                f"{subject} takes the powers 1 to p of each I(1) regressor, and trends as "
                f"entity[time]; it cannot take {term.label}."
            )
    ignored = [term.label for term in others] + [
        f"{name}(...)" for name in sorted(design.spec.directives)
    ]
    report.note(
        "ignored", f"Not part of a test of cointegration: {listing(ignored)}.", bool(ignored)
    )

    levels = [design.response, *(design.level(name) for name in bases)]
    shape = Shape(trend or own_trend, tuple(len(polynomials[name]) for name in bases))
    response, *levels = (masked(each, design.mask) for each in levels)
    columns = {c.label: c.values for c in design.regressors if c.term in used}
    require_identified(design, columns | {design.spec.response.label: response}, shape.trend, timed)
    return shape, [without_constant_units(response), *levels], timed
