"""The fitted polynomial in one variable, and its turning points.

The formula shows most powers, as in ``x + x**2``. Others are known only from the data: the columns
of ``poly(x, 2)``, or a square that is stored as a variable of its own. `polynomial_columns` finds
those, by regressing each column on powers of the variable.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial

from xpanel._utils import tuning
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
from xpanel.panel.panel import Categories
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import remembered, sample_summary
from xpanel.results.wald import function_table

# The highest power that is looked for in the data, and in how many units.
_HIGHEST_DEGREE = 4
_MOST_UNITS = 200
# What a polynomial may leave of a column, as a share of its standard deviation: if it is exact, if
# it was rounded, and if the user says that it is the square, however coarsely it was rounded.
_EXACT, _ROUNDED, _ROUNDED_IF_NAMED = 1e-11, 1e-5, 1e-2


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
    """How the fit depends on `variable`. `square` names a term that is its square, if rounded."""
    record.require_dates("A curve")
    code = _code_of_variable(record, variable)
    square_place = None if square is None else _place_of(record, square)
    typed = Term(tuple(read_factors(tree_of(code))))
    powers = _powers_in_formula(record, typed)

    weights = np.zeros((len(record.params), len(record.terms), max([*powers, _HIGHEST_DEGREE])))
    for degree, term in powers.items():
        if term.label in record.terms:
            place = record.terms.index(term.label)
            weights[:, place, degree - 1] = term.scale / typed.scale**degree
    others = [term for term in record.spec.plain_terms if term not in powers.values()]
    for column in polynomial_columns(record, code, others, square_place):
        weights[:, column.place, :_HIGHEST_DEGREE] = column.coefficients
        others = [term for term in others if term != column.term]

    if square_place is not None and not weights[:, square_place, 1].any():
        raise FormulaError(f"{square} is not the square of {variable} in the fit's data.")
    _require_no_other_way_in(record, code, others)
    if not weights.any():
        raise FormulaError(f"{variable!r} is not a numeric regressor of the model.")
    return Curve(code, weights[..., : _degree_of(weights)])


def turning_points(record: Record, curve: Curve, level: float) -> xr.Dataset:
    """The real zeros of the curve's derivative, in increasing order, with delta-method errors."""
    degrees, name = curve.degrees, curve.variable
    if len(degrees) < 2:
        raise FormulaError(
            f"The model is linear in {bare(name)}. Add {name}**2 for a turning point; or, if the "
            "square is a variable of its own, name it with square=."
        )
    coefficients = (record.params[:, None] @ curve.weights)[:, 0]  # (slice, degree)
    points = np.full((len(coefficients), len(degrees) - 1), np.nan)
    for row, derivative in zip(points, degrees * coefficients, strict=True):
        if np.isfinite(derivative).all():
            zeros = np.roots(derivative[::-1])
            real = np.sort(zeros[zeros.imag == 0].real)
            row[: len(real)] = real
    if not record.layout.batch:
        points = points[:, ~np.isnan(points[0])]

    # Differentiating p'(x) = 0 gives dx / dc_j = -j x^(j-1) / p''(x) for the coefficient of x^j.
    x = points[..., None]
    second_derivatives = degrees * (degrees - 1) * x ** np.maximum(degrees - 2, 0)
    curvature = np.vecdot(second_derivatives, coefficients[:, None])
    by_power = -ratio(degrees * x ** (degrees - 1), curvature[..., None], np.nan)
    coords = {"point": range(1, points.shape[1] + 1)}
    table = function_table(record, points, by_power @ curve.weights.mT, level, "point", **coords)

    low, high, _ = sample_summary(record, name).T[..., None]
    kinds = np.select([curvature < 0, curvature > 0], ["maximum", "minimum"], "")
    return table.drop_vars(["tstat", "pvalue"]).assign(
        kind=record.label(kinds, "point", **coords),
        in_sample=record.label((low <= points) & (points <= high), "point", **coords),
    )


def _code_of_variable(record: Record, variable: str) -> str:
    """The expression for the user's `variable`, if some regressor is made from it."""
    if not isinstance(variable, str) or not variable.strip():
        raise FormulaError("Name the variable as it is typed in the formula, such as 'log(gdp)'.")
    spec = record.spec
    series = [power.argument or power for term in spec.plain_terms for power in term.powers]
    codes = [*(each.variable for each in polynomials(spec)), *(each.code for each in series)]
    known = {bare(code): code for code in codes}
    code = known.get(variable) or parse_expression(variable)
    wanted = {power.identity for factor in read_factors(tree_of(code)) for power in factor.powers}
    if not wanted <= {each.identity for each in series}:
        raise FormulaError(
            f"{variable!r} is not a regressor of the model. {suggest(variable, known)}"
        )
    return code


def _place_of(record: Record, label: str) -> int:
    """The place of a coefficient, by any spelling of its term."""
    identities = [column_identity(code) for code in record.codes]
    if isinstance(label, str):
        for spelling in (label, quote(label)):
            if column_identity(spelling) in identities:
                return identities.index(column_identity(spelling))
    raise FormulaError(f"There is no term {label!r}. {suggest(label, record.terms)}")


def _powers_in_formula(record: Record, variable: Term) -> dict[int, Term]:
    """The terms that the formula itself shows to be powers of `variable`, by their degree."""
    if any(power.degree != 1 or power.argument for power in variable.powers):
        return {}
    series = {power.identity for power in variable.powers}
    for polynomial in polynomials(record.spec):
        if polynomial.series == series:
            return polynomial.terms
    return {}


def _require_no_other_way_in(record: Record, code: str, others: list[Term]) -> None:
    """The variable must be able to move while the `others` and the effects stay as they are.

    So ``x / z`` has a curve beside the term ``z``, but not beside both ``x`` and ``z``.
    """
    own_names = set(variables(tree_of(code)))
    time_names = set(record.layout.roles.time_names)
    slopes = [(slope, slope) for effect in record.spec.effects for slope in effect.slopes]
    series = [(term.label, (p.argument or p).code) for term in others for p in term.powers]
    held: set[str] = set()
    for label, other in (*slopes, *series):
        names = set(variables(tree_of(other), skip=("slag",)))
        if names & time_names:  # spell the period as the variable does
            names = (names - time_names) | (own_names & time_names or time_names)
        if names <= own_names:
            held |= names
        if names and (held == own_names or is_part_of(code, other)):
            raise FormulaError(
                f"{bare(code)} also enters through {label}, so its curve is not a plain "
                "polynomial. Use result.delta for a function of the coefficients."
            )


class PolynomialColumn(NamedTuple):
    """The column at `place`, of `term`, is a polynomial in some variable.

    `coefficients` are those of its powers from 1 up: ``(slice, degree)``.
    """

    term: Term
    place: int
    coefficients: Array

    @property
    def degree(self) -> int:
        return _degree_of(self.coefficients)


def _degree_of(coefficients: Array) -> int:
    """The highest power that any of them uses, if the last axis is that of the powers from 1."""
    return int(np.nonzero(coefficients)[-1].max()) + 1


def polynomial_columns(
    record: Record, variable: str, terms: Collection[Term], named: int | None = None
) -> list[PolynomialColumn]:
    """Those columns of `terms` that the data show to be polynomials in `variable`.

    `named` is the place of one that the user says is, and which may be rounded more coarsely.
    """
    found: dict[int, PolynomialColumn] = {}
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        one = record.one_slice(int(index))
        for term, place, coefficients in _polynomials_in_slice(one, variable, terms, named):
            if place not in found:
                zeros = np.zeros((len(record.params), _HIGHEST_DEGREE))
                found[place] = PolynomialColumn(term, place, zeros)
            found[place].coefficients[index, : len(coefficients)] = coefficients
        if not found:  # then the other slices are not worth a look
            break
    return list(found.values())


def _polynomials_in_slice(
    record: Record, variable: str, terms: Collection[Term], named: int | None
) -> Iterator[tuple[Term, int, Array]]:
    """The term, place and coefficients of each column that is a polynomial in `variable`."""
    state = dict(record.slices[0].state or {})
    evaluator = Evaluator(stored_panel(record), remembered(record, None), state)
    units = np.flatnonzero(record.unit_nobs[0])[:_MOST_UNITS]
    mask = ~np.isnan(np.asarray(record.resids[:, units]))

    def in_sample(column: Array) -> Array:
        column = np.asarray(column if column.shape[1] == 1 else column[:, units])
        return np.broadcast_to(column, mask.shape)[mask]

    def columns(code: str, label: str) -> dict[str, Array]:
        """The numeric columns of an expression, by their labels."""
        try:
            value = evaluator.value(code)
        except XPanelError:  # it needs the user's own function, or is a product with a category
            return {}
        if isinstance(value, Categories):
            return {}
        if isinstance(value, Basis):
            return {f"{label}[{name}]": in_sample(each) for name, each in value.columns.items()}
        return {label: in_sample(value)}

    x = columns(variable, "x").get("x")
    if x is None:
        return
    for term in terms:
        if not term.factors:
            continue
        code = product_code([factor.code for factor in term.factors])
        for label, values in columns(code, term.label).items():
            if label not in record.terms:
                continue
            place = record.terms.index(label)
            tolerance = _ROUNDED_IF_NAMED if place == named else _ROUNDED
            coefficients = _as_polynomial(values, x, tolerance)
            if coefficients is not None:
                yield term, place, coefficients


def _as_polynomial(values: Array, x: Array, tolerance: float) -> Array | None:
    """The coefficients of x, x**2, ... that give `values` up to a constant, if there are any."""
    # On so few points, anything is a polynomial.
    if len(np.unique(x)) <= 2 * _HIGHEST_DEGREE or np.ptp(values) == 0:
        return None

    def fit(degree: int) -> tuple[Polynomial, float]:
        polynomial = Polynomial.fit(x, values, degree)
        return polynomial, float(np.std(polynomial(x) - values) / np.std(values))

    _, least_error = fit(_HIGHEST_DEGREE + 1)
    if not least_error < tolerance:
        return None
    # A power is exact at its own degree, where a smooth function gains from each further one.
    for degree in range(1, _HIGHEST_DEGREE + 1):
        polynomial, error = fit(degree)
        if error < _EXACT or error < min(tolerance, tuning.EXCESS_ERROR_OF_A_POWER * least_error):
            return polynomial.convert().coef[1:]
    return None
