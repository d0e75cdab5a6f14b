"""Regressors that the data show to be polynomials in a variable: poly(x, 2), or a stored square.

The fitted polynomial in one variable, and its turning points.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import suggest
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import quote, tree_of, variables
from xpanel.formula.functions import Basis
from xpanel.formula.identity import is_part_of
from xpanel.formula.parser import parse_expression
from xpanel.formula.powers import polynomials, product_code, read_factors
from xpanel.formula.restrictions import column_identity
from xpanel.formula.spec import Term, bare
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import remembered, sample_summary
from xpanel.results.wald import function_table

MOST_DEGREES = 4
# What a polynomial may leave of a column. One that the user names may be rounded more coarsely.
_ROUNDING, _ROUNDING_IF_NAMED = 1e-5, 1e-2
_MOST_UNITS = 200


class MadePower(NamedTuple):
    """The column at `place`, of `term`, in powers 1 and up of a variable: ``(slice, degree)``."""

    term: Term
    place: int
    weights: Array


def made_powers(
    record: Record, variable: str, terms: Collection[Term], named: int | None = None
) -> list[MadePower]:
    """Those columns of `terms` that are polynomials in `variable`."""
    made: dict[int, MadePower] = {}
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        for term, place, weights in _in_slice(record.one_slice(int(index)), variable, terms, named):
            blank = MadePower(term, place, np.zeros((len(record.params), MOST_DEGREES)))
            made.setdefault(place, blank).weights[index, : len(weights)] = weights
        if not made:
            break
    return list(made.values())


def _in_slice(
    record: Record, variable: str, terms: Collection[Term], named: int | None
) -> Iterator[tuple[Term, int, Array]]:
    state = dict(record.slices[0].state or {})
    evaluator = Evaluator(stored_panel(record), remembered(record, None), state)
    units = np.flatnonzero(record.unit_nobs[0])[:_MOST_UNITS]
    mask = ~np.isnan(np.asarray(record.resids[:, units]))

    def columns(code: str, label: str) -> dict[str, Array]:
        try:
            value = evaluator.value(code)
        except XPanelError:  # it needs the user's own function, or is a product with a category
            return {}
        parts = {label: value} if hasattr(value, "ndim") else {}
        if isinstance(value, Basis):
            parts = {f"{label}[{field}]": column for field, column in value.columns.items()}
        return {name: sample(column) for name, column in parts.items()}

    def sample(column: Array) -> Array:
        column = np.asarray(column if column.shape[1] == 1 else column[:, units])
        return np.broadcast_to(column, mask.shape)[mask]

    x = columns(variable, "").get("")
    for term in (term for term in terms if term.factors and x is not None):
        code = product_code([factor.code for factor in term.factors])
        for label, values in columns(code, term.label).items():
            place = record.terms.index(label) if label in record.terms else None
            rounding = _ROUNDING_IF_NAMED if place == named else _ROUNDING
            if place is not None and (weights := _as_polynomial(values, x, rounding)) is not None:
                yield term, place, weights


def _as_polynomial(values: Array, x: Array, rounding: float) -> Array | None:
    if len(np.unique(x)) <= 2 * MOST_DEGREES or np.ptp(values) == 0:
        return None

    def fitted(degree: int) -> tuple[Array, float]:
        fit = np.polynomial.Polynomial.fit(x, values, degree)
        return fit, float(np.std(fit(x) - values) / np.std(values))

    least = fitted(MOST_DEGREES + 1)[1]
    # A power is exact at its own degree, where a smooth function is only ever close.
    for degree in range(1, MOST_DEGREES + 1) if least < rounding else ():
        fit, error = fitted(degree)
        if error < 1e-11 or error < min(rounding, 1.5 * least):
            return fit.convert().coef[1:]
    return None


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
