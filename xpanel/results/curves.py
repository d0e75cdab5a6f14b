"""The fitted polynomial in one variable, and its turning points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from xpanel.arrays import Array, ratio
from xpanel.errors import FormulaError, suggest
from xpanel.fit.record import Record
from xpanel.fit.refit import sample_summary
from xpanel.formula.expression import quote, tree_of, variables
from xpanel.formula.factors import read_factors
from xpanel.formula.identity import is_part_of
from xpanel.formula.labels import column_identity
from xpanel.formula.parser import parse_expression
from xpanel.formula.polynomials import polynomials
from xpanel.formula.spec import Term, bare
from xpanel.results.derived import function_table
from xpanel.results.made_powers import MOST_DEGREES, made_powers


class Curve(NamedTuple):
    """`weights` give each regressor in powers 1 to p of `variable`: ``(slice, term, p)``."""

    variable: str
    weights: Array

    @property
    def degrees(self) -> Array:
        return np.arange(1, self.weights.shape[2] + 1)


def curved_variables(record: Record) -> list[str]:
    """The variables that have powers among the terms."""
    return [each.variable for each in polynomials(record.spec) if max(each.terms) > 1]


def curve_in(record: Record, variable: str, square: str | None = None) -> Curve:
    record.require_dates("A curve")
    code, spec = _variable(record, variable), record.spec
    typed = Term(tuple(read_factors(tree_of(code))))
    series = {power.identity for power in typed.powers}
    is_plain = all(power.degree == 1 and not power.argument for power in typed.powers)
    powers = next((p.terms for p in polynomials(spec) if is_plain and p.series == series), {})

    weights = np.zeros((1, len(record.terms), max([*powers, MOST_DEGREES])))
    for degree, term in powers.items():
        if term.label in record.terms:
            weights[0, record.terms.index(term.label), degree - 1] = (
                term.scale / typed.scale**degree
            )
    others = [term for term in spec.plain_terms if term not in powers.values()]
    weights = np.repeat(weights, len(record.params), axis=0)
    for made in made_powers(
        record, code, others, None if square is None else _place(record, square)
    ):
        weights[:, made.place, :MOST_DEGREES] = made.weights
        others = [term for term in others if term != made.term]
    if square is not None and not weights[:, _place(record, square), 1].any():
        raise FormulaError(f"{square} is not the square of {variable} in the fit's data.")
    _require_no_other_way_in(record, code, others)
    if not weights.any():
        raise FormulaError(f"{variable!r} is not a numeric regressor of the model.")
    return Curve(code, weights[..., : np.flatnonzero(weights.any(axis=(0, 1))).max() + 1])


def turning_points(record: Record, curve: Curve, level: float) -> xr.Dataset:
    degrees, name = curve.degrees, curve.variable
    if len(degrees) < 2:
        raise FormulaError(
            f"The model is linear in {bare(name)}. Add {name}**2 for a turning point; or, if the "
            "square is a variable of its own, name it with square=."
        )
    coefficients = (record.params[:, None] @ curve.weights)[:, 0]
    points = np.full((len(coefficients), len(degrees) - 1), np.nan)
    for row, slope in zip(points, degrees * coefficients, strict=True):
        if np.isfinite(slope).all():
            zeros = np.roots(slope[::-1])
            real = np.sort(zeros[zeros.imag == 0].real)
            row[: len(real)] = real
    if not record.layout.batch:
        points = points[:, ~np.isnan(points[0])]

    # Implicit differentiation of p'(x) = 0 gives the gradient of each root.
    at = points[..., None]
    second = degrees * (degrees - 1) * at ** np.maximum(degrees - 2, 0)
    curvature = np.vecdot(second, coefficients[:, None])
    by_power = -ratio(degrees * at ** (degrees - 1), curvature[..., None], np.nan)
    coords = {"point": range(1, points.shape[1] + 1)}
    table = function_table(record, points, by_power @ curve.weights.mT, level, "point", **coords)
    low, high, _ = sample_summary(record, name).T[..., None]
    kinds = np.select([curvature < 0, curvature > 0], ["maximum", "minimum"], "")
    return table.drop_vars(["tstat", "pvalue"]).assign(
        kind=record.label(kinds, "point", **coords),
        in_sample=record.label((low <= points) & (points <= high), "point", **coords),
    )


def _variable(record: Record, variable: str) -> str:
    """The code of a variable from which some regressor is made."""
    if not isinstance(variable, str) or not variable.strip():
        raise FormulaError("Name the variable as it is typed in the formula, such as 'log(gdp)'.")
    spec = record.spec
    series = [p.argument or p for term in spec.plain_terms for p in term.powers]
    codes = [*(each.variable for each in polynomials(spec)), *(each.code for each in series)]
    known = {bare(code): code for code in codes}
    code = known.get(variable) or parse_expression(variable)
    wanted = {power.identity for factor in read_factors(tree_of(code)) for power in factor.powers}
    if not wanted <= {each.identity for each in series}:
        raise FormulaError(
            f"{variable!r} is not a regressor of the model. {suggest(variable, known)}"
        )
    return code


def _place(record: Record, label: str) -> int:
    identities = [column_identity(code) for code in record.codes]
    for spelling in (label, quote(label)) if isinstance(label, str) else ():
        if column_identity(spelling) in identities:
            return identities.index(column_identity(spelling))
    raise FormulaError(f"There is no term {label!r}. {suggest(label, record.terms)}")


def _require_no_other_way_in(record: Record, code: str, others: list[Term]) -> None:
    """The variable must be able to move while the `others` and the effects stay as they are."""
    own, clock = set(variables(tree_of(code))), set(record.layout.roles.time_names)
    slopes = [(slope, slope) for effect in record.spec.effects for slope in effect.slopes]
    series = [(term.label, (p.argument or p).code) for term in others for p in term.powers]
    held: set[str] = set()
    for label, other in (*slopes, *series):
        names = set(variables(tree_of(other), skip=("slag",)))
        if names & clock:
            names = (names - clock) | (own & clock or clock)
        if names <= own:
            held |= names
        if names and (held == own or is_part_of(code, other)):
            raise FormulaError(
                f"{bare(code)} also enters through {label}, so its curve is not a plain "
                "polynomial. Use result.delta for a function of the coefficients."
            )
