"""A formula as the tests see it: a response, powers of I(1) series, and deterministic terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array
from xpanel.diagnostics.core.unit_regression import TRENDS
from xpanel.errors import FormulaError, listing
from xpanel.formula.design import Design
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.spec import ModelSpec, Term
from xpanel.methods.core.centring import full_polynomials
from xpanel.methods.core.contract import Report
from xpanel.methods.core.dynamic import require_integrated
from xpanel.transforms.blocks import map_units
from xpanel.transforms.series import common_path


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
    trend, timed = "c" if spec.absorbs_constant or Term(()) in spec.terms else "n", False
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


def without_period_means(series: list[Array], mask: Array, report: Report) -> list[Array]:
    report.fact("Period means", "subtracted")
    return [each - common_path(each, mask) for each in series]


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

    def masked(values: Array, mask: Array) -> Array:
        return np.where(mask, values, np.nan)

    levels = [design.response, *(design.level(name) for name in bases)]
    shape = Shape(trend or own_trend, tuple(len(polynomials[name]) for name in bases))
    return shape, [map_units(masked, each, design.mask) for each in levels], timed
