r"""Average direct, indirect and total impacts in a spatial model (LeSage and Pace 2009).

With :math:`S = (I - \sum_k \rho_k W_k)^{-1}`, a variable's matrix of impacts is
:math:`S (\beta I + \sum_m \theta_m W_m)`, where :math:`\theta` are the coefficients of its spatial
lags. The direct impact is the mean of the diagonal and the total is the mean row sum. In the long
run the response's own lags feed back too, and all lags of a variable act together.

The first half of this file computes that. The second finds which regressors are the powers, lags
and spatial lags of which variable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import NoteKind, warn
from xpanel.estimators.spatial.spatial_lag import spectral_radii
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.identity import (
    WeightsKey,
    calls,
    shifted,
    terms_of_the_response,
    without_spatial_lags,
)
from xpanel.formula.powers import product_code, read_factors
from xpanel.formula.spec import Term, bare
from xpanel.results.curves import PolynomialColumn, polynomial_columns
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.wald import function_table

NO_LONG_RUN = NoteKind(
    "no_long_run",
    "warning",
    "Together, the lags and spatial lags of the response feed back by 1 or more, so the model has "
    "no long run. Its long-run impacts are NaN.",
    brief="The model is explosive, and has no long run.",
)

KINDS = ("direct", "indirect", "total")
LONG_RUN_KINDS = tuple(f"long-run {kind}" for kind in KINDS)
# Gives the three kinds from the mean diagonal and the mean row sum.
_AS_KINDS = np.array([[1, 0], [-1, 1], [0, 1]])

# The diagonal takes a sparse solve for each unit, which are done a block at a time.
MAX_UNITS = 50_000
_COLUMNS_AT_ONCE = 128
# From this many units on, factors that fill at most this share of the matrix give it more quickly.
FEWEST_UNITS_FOR_PIVOTS = 500
_MOST_FILL = 0.05
# So small that its square vanishes beside any pivot.
_COMPLEX_STEP = 1e-30

_NOT_IN_THE_MODEL = -1


@dataclass(frozen=True, eq=False)
class Regressor:
    """A column of the model, as ``scale * W1 @ W2 @ lag(variable, lag) ** degree``.

    A column that is a polynomial, as those of ``poly(x, 2)`` are, is one of these for each power.

    Attributes
    ----------
    name
        The label without any spatial lags. It is empty for the lower powers in such a polynomial.
    place
        That of its coefficient.
    scale
        One number, or one for each slice.
    weights
        The spatial weights that are applied to it, if any.
    """

    name: str
    place: int
    variable: str
    degree: int = 1
    scale: Array | float = 1.0
    lag: int = 0
    weights: tuple[WeightsKey, ...] = ()

    @property
    def series(self) -> tuple[str, int]:
        """What it shares with its other powers and its spatial lags."""
        return self.variable, self.lag

    @property
    def power(self) -> tuple[str, int, int]:
        """What it shares with its spatial lags."""
        return self.variable, self.lag, self.degree

    @property
    def series_code(self) -> str:
        return f"lag({self.variable}, {self.lag})" if self.lag else self.variable


class Feedback(NamedTuple):
    """The coefficient at `place` is that of `matrix` times the response."""

    place: int
    matrix: sparse.csr_array


class Impacts(NamedTuple):
    """Estimates over ``term`` and ``impact``, and the regressor behind each ``term``."""

    table: xr.Dataset
    rows: list[Regressor]


def impacts(record: Record, level: float) -> Impacts:
    """The average impacts of each variable, with delta-method errors. See `Result.impacts`."""
    record.require_dates("An impact")
    regressors = _read_regressors(record)
    if not record.spec.spatial and not any(each.weights for each in regressors):
        raise XPanelError("Impacts need spatial(W) or slag(x, W) in the formula.")
    n_units = record.layout.n_units
    if n_units > MAX_UNITS:
        raise XPanelError(
            f"Exact impacts are limited to {MAX_UNITS:,} units; the panel has {n_units:,}."
        )
    dynamic = {term.label for term in terms_of_the_response(record.spec)}
    of_response = [each for each in regressors if record.terms[each.place] in dynamic]
    rows = _rows([each for each in regressors if each not in of_response])
    if not rows:
        raise XPanelError("Impacts need a regressor besides the lags of the response.")

    derivatives = _derivatives(record, rows, regressors)
    same_lag = np.array([[row.lag == each.lag for each in regressors] for row in rows])
    feedback = [
        Feedback(record.terms.index(term.label), record.weights[term.weights, term.dim])
        for term in record.spec.spatial
    ]
    values, gradients = _average_impacts(record, regressors, derivatives * same_lag, feedback)
    kinds = list(KINDS)

    lagged_feedback = _lagged_feedback(record, of_response)
    if lagged_feedback:
        feedback += lagged_feedback
        long_values, long_gradients = _average_impacts(record, regressors, derivatives, feedback)
        long_values[:, ~_is_most_recent(rows)] = np.nan
        stable = _is_stable(record, feedback)
        if not stable.all():
            warn(NO_LONG_RUN())
        long_values[~stable] = np.nan
        long_gradients[np.isnan(long_values)] = np.nan
        values = np.concatenate([values, long_values], axis=2)
        gradients = np.concatenate([gradients, long_gradients], axis=2)
        kinds += LONG_RUN_KINDS

    coords = {"term": [row.name for row in rows], "impact": kinds}
    return Impacts(function_table(record, values, gradients, level, *coords, **coords), rows)


def _rows(regressors: list[Regressor]) -> list[Regressor]:
    """One regressor for each power of a series, which gives the row its name and its scale."""
    rows: dict[tuple[str, int, int], Regressor] = {}
    for each in regressors:
        # A spatial lag names the row only if the series itself is not in the model.
        if each.name and (each.power not in rows or not each.weights):
            rows[each.power] = each
    for variable, lag, _ in list(rows):  # a square without its linear term has a slope too
        linear = Regressor("", _NOT_IN_THE_MODEL, variable, lag=lag)
        rows.setdefault(linear.power, replace(linear, name=bare(linear.series_code)))
    return list(rows.values())


def _derivatives(record: Record, rows: list[Regressor], regressors: list[Regressor]) -> Array:
    r"""How much each regressor moves with each row: ``(slice, row, regressor)``.

    A polynomial is expanded about the sample mean m, so that its linear row is the marginal effect:
    :math:`x^p` adds :math:`\binom{p}{q} m^{p-q}` to the row of :math:`x^q`.
    """
    derivatives = np.zeros((len(record.params), len(rows), len(regressors)))
    for column, each in enumerate(regressors):
        mean = sample_summary(record, each.series_code)[:, 2] if each.degree > 1 else 1
        for place, row in enumerate(rows):
            if row.variable == each.variable and row.degree <= each.degree:
                binomial = comb(each.degree, row.degree) * mean ** (each.degree - row.degree)
                derivatives[:, place, column] = ratio(binomial * each.scale, np.asarray(row.scale))
    return derivatives


def _average_impacts(
    record: Record, regressors: list[Regressor], derivatives: Array, feedback: list[Feedback]
) -> tuple[Array, Array]:
    """The impacts, ``(slice, row, kind)``, and their gradients in the coefficients."""
    distinct = list(dict.fromkeys(each.weights for each in regressors))
    inputs = [sparse.csc_array(_product(record, weights)) for weights in distinct]
    rho_places = [each.place for each in feedback]
    matrices = [each.matrix for each in feedback]

    # Until the last line, the third axis is the mean diagonal and the mean row sum.
    values = np.zeros((*derivatives.shape[:2], 2))
    gradients = np.zeros((*values.shape, len(record.terms)))
    for index, params in enumerate(record.params):
        means, by_rho = _mean_multipliers(params[rho_places], matrices, inputs)
        for column, each in enumerate(regressors):
            derivative = derivatives[index, :, column, None]
            which, beta = distinct.index(each.weights), params[each.place]
            values[index] += derivative * beta * means[which]
            gradients[index, ..., each.place] += derivative * means[which]
            gradients[index][..., rho_places] += derivative[..., None] * beta * by_rho[which]
    return values @ _AS_KINDS.T, _AS_KINDS @ gradients


def _mean_multipliers(
    rho: Array, matrices: list[sparse.csr_array], inputs: list[sparse.csc_array]
) -> tuple[Array, Array]:
    r"""The mean diagonal and mean row sum of S A for each input A: ``(input, 2)``.

    Also their derivatives, ``(input, 2, rho)``, from :math:`dS / d\rho_k = S W_k S`.
    """
    from scipy.sparse.linalg import splu  # slow to import, and rarely needed

    n_units = inputs[0].shape[0]
    sums = np.zeros((len(inputs), 2, 1 + len(rho)))
    lags = sum((each * matrix for each, matrix in zip(rho, matrices, strict=True)), start=0)
    try:
        system = sparse.csc_array(sparse.eye_array(n_units) - lags)
        factors = splu(system)
    except RuntimeError:  # singular, or a slice that was not estimated
        return sums[..., 0] * np.nan, sums[..., 1:] * np.nan
    solve = factors.solve
    is_sparse = n_units >= FEWEST_UNITS_FOR_PIVOTS and factors.nnz <= _MOST_FILL * n_units**2
    for total, matrix in zip(sums, inputs, strict=True):
        if is_sparse and matrix.nnz <= _MOST_FILL * n_units**2:
            row_sums = solve(matrix @ np.ones(n_units))
            total[:, 0] = _trace_of_solution(system, matrix), row_sums.sum()
            for place, w in enumerate(matrices, start=1):
                # The inverse of `doubled` has S W S as its upper right block.
                doubled = sparse.block_array([[system, -w], [None, system]])
                below = sparse.kron(np.array([[0, 0], [1, 0]]), matrix, format="csc")
                total[:, place] = _trace_of_solution(doubled, below), solve(w @ row_sums).sum()
            continue
        # S is dense, so only a block of its columns is ever held.
        for start in range(0, n_units, _COLUMNS_AT_ONCE):
            block = solve(matrix[:, start : start + _COLUMNS_AT_ONCE].toarray())
            for place, each in enumerate([block, *(solve(w @ block) for w in matrices)]):
                total[:, place] += np.trace(each, -start), each.sum()
    return sums[..., 0] / n_units, sums[..., 1:] / n_units


def _trace_of_solution(M: sparse.sparray, A: sparse.sparray) -> float:
    r"""The trace of :math:`M^{-1} A`, from one sparse factorisation and exact up to rounding.

    By Jacobi's formula it is the derivative of :math:`\log \det (M + h A)` at zero, and so the sum
    of the logarithmic derivatives of the pivots. An imaginary step gives those without subtraction.
    """
    from scipy.sparse.linalg import splu

    pivots = splu(sparse.csc_array(M + 1j * _COMPLEX_STEP * A)).U.diagonal()
    return float(np.sum(pivots.imag / pivots.real) / _COMPLEX_STEP)


def _product(record: Record, weights: tuple[WeightsKey, ...]) -> sparse.csr_array:
    """The product of these weights matrices; the identity, if there are none."""
    matrix = sparse.eye_array(record.layout.n_units, format="csr")
    for key in weights:
        matrix = matrix @ record.weights[key]
    return matrix


def _lagged_feedback(record: Record, of_response: list[Regressor]) -> list[Feedback]:
    """What the response's own lags add to the feedback in the long run.

    Its lagged differences are zero there. If it enters in any other way, there is no linear long
    run, and the list is empty.
    """
    response = _read_term(Term((record.spec.response,)), _NOT_IN_THE_MODEL)
    difference = f"diff({response.variable},"  # as `identity` spells one of any lag
    feedback = []
    for each in of_response:
        if each.degree != 1 or response.degree != 1:
            return []
        if each.variable == response.variable and each.lag > response.lag:
            matrix = each.scale / response.scale * _product(record, each.weights)
            feedback.append(Feedback(each.place, matrix))
        elif not each.variable.startswith(difference):
            return []
    return feedback


def _is_most_recent(rows: list[Regressor]) -> Array:
    """The long run of all the lags of a variable stands in the row of its most recent one."""
    lags: dict[tuple[str, int], list[int]] = {}
    for row in rows:
        lags.setdefault((row.variable, row.degree), []).append(row.lag)
    return np.array([row.lag == min(lags[row.variable, row.degree], key=abs) for row in rows])


def _is_stable(record: Record, feedback: list[Feedback]) -> Array:
    """For each slice, whether the spectral radius of all the feedback is below one."""
    coefficients = np.nan_to_num(record.params[:, [each.place for each in feedback]])
    return spectral_radii(coefficients, [each.matrix for each in feedback]) < 1


def _read_regressors(record: Record) -> list[Regressor]:
    """All but the intercept and the spatial lags of the response.

    It refuses a model in which a variable and its spatial lags cannot be joined.
    """
    terms = {term.label: term for term in record.spec.plain_terms}
    for term in terms.values():
        _require_linear_in_spatial_lags(term)
    skipped = {term.label for term in record.spec.spatial} | {"Intercept"}
    regressors = []
    for place, label in enumerate(record.terms):
        if label in skipped:
            continue
        if label in terms:
            regressors.append(_read_term(terms[label], place))
        else:  # a column of a categorical or a basis, which is a variable of its own
            regressors.append(Regressor(label, place, label))
    regressors = _with_polynomials_expanded(record, regressors)
    _require_matching_spatial_lags(regressors, terms)
    return regressors


def _read_term(term: Term, place: int) -> Regressor:
    """A term taken apart into its variable, power, lag and spatial lags."""
    code, name, scale = product_code([factor.code for factor in term.factors]), term.label, 1.0
    if calls(code, "slag"):
        name, scale = bare(without_spatial_lags(code)), term.scale
        code = term.powers[0].code
    series, lag, weights = shifted(code)
    inner = _term_of(series)
    powers = sorted(inner.powers, key=lambda power: power.identity)
    degree = powers[0].degree
    if degree % 1 == 0 and all(power.degree == degree for power in powers):
        variable = product_code([power.identity for power in powers])
    else:  # no whole power of one variable, so the product is a variable itself
        variable = product_code([f"{power.identity}**{power.degree}" for power in powers])
        degree = 1
    return Regressor(name, place, variable, int(degree), scale * inner.scale, lag, weights)


def _term_of(code: str) -> Term:
    return Term(tuple(read_factors(tree_of(code))))


def _has_spatial_lag(term: Term) -> bool:
    return any(calls(factor.code, "slag") for factor in term.factors)


def _with_polynomials_expanded(record: Record, regressors: list[Regressor]) -> list[Regressor]:
    """A stored square, or a column of poly(), replaced by each of the powers that it holds."""
    terms = [term for term in record.spec.plain_terms if not _has_spatial_lag(term)]
    found: list[tuple[Regressor, PolynomialColumn]] = []
    for base in _possible_bases(terms, regressors):
        known = {each.place for each in regressors if each.series == base.series}
        columns = polynomial_columns(record, base.series_code, terms)
        found += [(base, column) for column in columns if column.place not in known]

    # Over a narrow range x is also close to a polynomial in its square, but of a higher degree. So
    # the lowest degree wins, and a column that was expanded is no base for another.
    regressors = list(regressors)
    for base, column in sorted(found, key=lambda pair: pair[1].degree):
        old = [each for each in regressors if each.place == column.place]
        is_unexpanded = len(old) == 1 and np.ndim(old[0].scale) == 0
        base_stands = base.place == _NOT_IN_THE_MODEL or base in regressors
        if is_unexpanded and base_stands:
            at = regressors.index(old[0])
            regressors[at : at + 1] = _powers_in(column, base, record.terms[column.place])
    return regressors


def _powers_in(column: PolynomialColumn, base: Regressor, label: str) -> list[Regressor]:
    """One regressor for each power of `base`. The highest has the `label`, unless it is linear."""
    powers = [
        replace(base, name="", place=column.place, degree=degree, scale=scale)
        for degree, scale in enumerate(column.coefficients.T[: column.degree], 1)
    ]
    if column.degree > 1:
        powers[-1] = replace(powers[-1], name=label)
    return powers


def _possible_bases(terms: list[Term], regressors: list[Regressor]) -> list[Regressor]:
    """The variables of which another column might be a power: linear terms, and x in poly(x)."""
    labels = {term.label for term in terms}
    linear = [
        each for each in regressors if each.degree == 1 and each.name in labels and not each.weights
    ]
    arguments = [power.argument for term in terms for power in term.powers if power.argument]
    return linear + [_read_term(_term_of(each.code), _NOT_IN_THE_MODEL) for each in arguments]


def _require_linear_in_spatial_lags(term: Term) -> None:
    if not _has_spatial_lag(term):
        return
    first = term.powers[0]
    if len(term.powers) > 1 or first.degree != 1 or calls(shifted(first.code).series, "slag"):
        raise XPanelError(
            f"{term.label} is not linear in its spatial lag, so its impacts vary with the data. "
            "Make slag the outer function, as in slag(log(x), W)."
        )


def _require_matching_spatial_lags(regressors: list[Regressor], terms: dict[str, Term]) -> None:
    """Refuse ``log(x)`` beside ``slag(x, W)``: each would seem to be all of x's impact."""
    plain = [each for each in regressors if not each.weights]
    spatial = [each for each in regressors if each.weights]
    plain_series = {each.series for each in plain}
    spatial_series = {each.series for each in spatial}
    series_by_name = {each.name: each.series for each in plain}

    without_spatial_lag = {}
    for label, term in terms.items():
        is_matched = series_by_name.get(label) in spatial_series
        if len(term.factors) == 1 and not is_matched and not _has_spatial_lag(term):
            code = term.factors[0].code
            without_spatial_lag[_sources(code, shifted(code).lag)] = label
    for each in spatial:
        other = without_spatial_lag.get(_sources(each.variable, each.lag))
        if other and each.series not in plain_series:
            raise XPanelError(
                f"The impacts of {other} and the spatial lag of {each.name} cannot be added up. "
                "Write the same numeric expression inside and outside slag."
            )


def _sources(code: str, lag: int) -> tuple[frozenset[str], int, bool]:
    """What two expressions share if they are functions of the same observations."""
    return frozenset(variables(tree_of(code))), lag, calls(code, "diff")
