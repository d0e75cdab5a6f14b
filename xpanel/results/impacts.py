r"""The coefficients through which each regressor of a spatial model acts.

Average direct, indirect and total impacts in a spatial model (LeSage and Pace 2009).

With :math:`S = (I - \sum_k \rho_k W_k)^{-1}`, a regressor's matrix of impacts is
:math:`S (\beta I + \sum_m \theta_m W_m)`, where :math:`\theta` are the coefficients of its spatial
lags. The direct impact is the mean of the diagonal and the total is the mean row sum. In the long
run the response's own lags feed back too, and all lags of a regressor act together.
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
from xpanel._utils.notes import warn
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
from xpanel.results.curves import MadePower, made_powers
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.wald import function_table


@dataclass(frozen=True, eq=False)
class Channel:
    """The coefficient at `place` is that of `scale` times a power of `variable`, at a `lag`, after
    the spatial lags by `weights`. `name` is the regressor without those spatial lags."""

    name: str
    place: int
    variable: str
    degree: int = 1
    scale: Array = 1.0  # or one for each slice
    lag: int = 0
    weights: tuple[WeightsKey, ...] = ()

    @property
    def regressor(self) -> tuple[str, int, int]:
        return self.variable, self.lag, self.degree

    @property
    def lagged_variable(self) -> str:
        return f"lag({self.variable}, {self.lag})" if self.lag else self.variable


def channels(record: Record) -> list[Channel]:
    """Refuses a model in which a regressor and its spatial lags cannot be joined."""
    terms = {term.label: term for term in record.spec.plain_terms}
    for term in terms.values():
        _require_linear_in_spatial_lags(term)
    skipped = {term.label for term in record.spec.spatial} | {"Intercept"}
    # The columns of a categorical or a basis have labels of their own, and act alone.
    listed = [
        _channel(terms[label], place) if label in terms else Channel(label, place, label)
        for place, label in enumerate(record.terms)
        if label not in skipped
    ]
    listed = _with_made_powers(record, listed)
    _require_partners(listed, terms)
    return listed


def response_channel(record: Record) -> Channel:
    return _channel(Term((record.spec.response,)), -1)


def _with_made_powers(record: Record, listed: list[Channel]) -> list[Channel]:
    """A stored square or a column of poly() acts through each of the powers that it holds."""
    terms = [
        t for t in record.spec.plain_terms if not any(calls(f.code, "slag") for f in t.factors)
    ]
    made: list[tuple[int, Channel, MadePower]] = []
    for base in _candidates(terms, listed):
        own = {each.place for each in listed if each.regressor[:2] == base.regressor[:2]}
        for power in made_powers(record, base.lagged_variable, terms):
            if power.place not in own:
                made.append((int(np.flatnonzero(power.weights.any(axis=0)).max()) + 1, base, power))
    # Over a narrow range x is also close to a polynomial in its square, but of a higher degree.
    for most, base, power in sorted(made, key=lambda each: each[0]):
        replaced = [each for each in listed if each.place == power.place]
        is_new = base.place < 0 or base in listed
        if len(replaced) == 1 and np.ndim(replaced[0].scale) == 0 and is_new:
            at, name = listed.index(replaced[0]), record.terms[power.place]
            listed[at : at + 1] = [
                replace(
                    base,
                    name=name if degree == most > 1 else "",
                    place=power.place,
                    degree=degree,
                    scale=power.weights[:, degree - 1],
                )
                for degree in range(1, most + 1)
            ]
    return listed


def _candidates(terms: list[Term], listed: list[Channel]) -> list[Channel]:
    """The variables of which another column might be a power."""
    labels = {term.label for term in terms}
    linear = [
        each for each in listed if each.degree == 1 and each.name in labels and not each.weights
    ]
    arguments = (p.argument for term in terms for p in term.powers if p.argument)
    return linear + [_channel(Term(tuple(read_factors(tree_of(p.code)))), -1) for p in arguments]


def _require_linear_in_spatial_lags(term: Term) -> None:
    if not any(calls(factor.code, "slag") for factor in term.factors):
        return
    first = term.powers[0]
    if len(term.powers) > 1 or first.degree != 1 or calls(shifted(first.code).series, "slag"):
        raise XPanelError(
            f"{term.label} is not linear in its spatial lag, so its impacts vary with the data. "
            "Make slag the outer function, as in slag(log(x), W)."
        )


def _channel(term: Term, place: int) -> Channel:
    code, name, scale = product_code([factor.code for factor in term.factors]), term.label, 1.0
    if calls(code, "slag"):
        code, name, scale = term.powers[0].code, bare(without_spatial_lags(code)), term.scale
    series, lag, weights = shifted(code)
    inner = Term(tuple(read_factors(tree_of(series))))
    powers = sorted(inner.powers, key=lambda power: power.identity)
    degree = powers[0].degree
    if degree % 1 or any(power.degree != degree for power in powers):
        powers, degree = [replace(p, identity=f"{p.identity}**{p.degree}") for p in powers], 1
    variable = product_code([power.identity for power in powers])
    return Channel(name, place, variable, int(degree), scale * inner.scale, lag, weights)


def _require_partners(listed: list[Channel], terms: dict[str, Term]) -> None:
    """Refuse ``log(x)`` beside ``slag(x, W)``: each would seem to be all of x's impact."""
    plain = {(each.variable, each.lag) for each in listed if not each.weights}
    lagged = {(each.variable, each.lag) for each in listed if each.weights}
    by_label = {each.name: each for each in listed if not each.weights}
    alone = {}
    for label, term in terms.items():
        own = by_label.get(label)
        joined = own is not None and (own.variable, own.lag) in lagged
        if (
            len(term.factors) == 1
            and not joined
            and not calls(code := term.factors[0].code, "slag")
        ):
            alone[_sources(code, shifted(code).lag)] = label
    for each in listed:
        unpaired = each.weights and (each.variable, each.lag) not in plain
        if unpaired and (other := alone.get(_sources(each.variable, each.lag))):
            raise XPanelError(
                f"The impacts of {other} and the spatial lag of {each.name} cannot be added up. "
                "Write the same numeric expression inside and outside slag."
            )


def _sources(code: str, lag: int) -> tuple[frozenset[str], int, bool]:
    return frozenset(variables(tree_of(code))), lag, calls(code, "diff")


MAX_UNITS = 50_000
_COLUMNS_AT_ONCE = 128

KINDS = ("direct", "indirect", "total")
LONG_RUN_KINDS = tuple(f"long-run {kind}" for kind in KINDS)
_AS_KINDS = np.array([[1, 0], [-1, 1], [0, 1]])  # from the mean diagonal and the mean row sum


class Feedback(NamedTuple):
    """The coefficient at `place` is that of `matrix` times the response."""

    place: int
    matrix: sparse.csr_array


class Impacts(NamedTuple):
    """Estimates over ``term`` and ``impact``, and the regressor behind each ``term``."""

    table: xr.Dataset
    rows: list[Channel]


def impacts(record: Record, level: float) -> Impacts:
    record.require_dates("An impact")
    acting, n = channels(record), record.layout.n_units
    if not record.spec.spatial and not any(channel.weights for channel in acting):
        raise XPanelError("Impacts need spatial(W) or slag(x, W) in the formula.")
    if n > MAX_UNITS:
        raise XPanelError(f"Exact impacts are limited to {MAX_UNITS:,} units; the panel has {n:,}.")
    rows = _rows(record, acting)
    if not rows:
        raise XPanelError("Impacts need a regressor besides the lags of the response.")
    shares = _shares(record, rows, acting)
    same_lag = np.array([[row.lag == channel.lag for channel in acting] for row in rows])
    feedback = [
        Feedback(record.terms.index(term.label), record.weights[term.weights, term.dim])
        for term in record.spec.spatial
    ]
    values, jacobian = _impacts(record, acting, shares * same_lag, feedback)
    kinds: tuple[str, ...] = KINDS

    if own_lags := _own_lags(record, acting):
        feedback += [Feedback(c.place, c.scale * _product(record, c.weights)) for c in own_lags]
        long_values, long_jacobian = _impacts(record, acting, shares, feedback)
        long_values[:, ~_has_long_run(rows)] = np.nan
        long_values[~_is_stable(record, feedback)] = np.nan
        long_jacobian[np.isnan(long_values)] = np.nan
        values = np.concatenate([values, long_values], axis=2)
        jacobian = np.concatenate([jacobian, long_jacobian], axis=2)
        kinds += LONG_RUN_KINDS
    names = [row.name for row in rows]
    table = function_table(
        record, values, jacobian, level, "term", "impact", term=names, impact=list(kinds)
    )
    return Impacts(table, rows)


def _rows(record: Record, acting: list[Channel]) -> list[Channel]:
    """One channel for each regressor, which gives the row its name and its unit of measure.

    The response's own lags have none, since nothing can change them from outside.
    """
    dynamic = {term.label for term in terms_of_the_response(record.spec)}
    rows: dict[tuple[str, int, int], Channel] = {}
    for channel in (each for each in acting if record.terms[each.place] not in dynamic):
        if channel.name and (channel.regressor not in rows or not channel.weights):
            rows[channel.regressor] = channel
    for variable, lag, _ in list(rows):  # a square without its linear term has a slope too
        linear = Channel("", -1, variable, lag=lag)
        rows.setdefault(linear.regressor, replace(linear, name=bare(linear.lagged_variable)))
    return list(rows.values())


def _shares(record: Record, rows: list[Channel], acting: list[Channel]) -> Array:
    """What each channel's coefficient adds to each row: ``(slice, row, channel)``.

    A polynomial is expanded about the sample mean, so that its linear row is the marginal effect.
    """
    shares = np.zeros((len(record.params), len(rows), len(acting)))
    for place, channel in enumerate(acting):
        mean = sample_summary(record, channel.lagged_variable)[:, 2] if channel.degree > 1 else 1
        for at, row in enumerate(rows):
            if row.variable == channel.variable and row.degree <= channel.degree:
                binomial = comb(channel.degree, row.degree) * mean ** (channel.degree - row.degree)
                shares[:, at, place] = ratio(binomial * channel.scale, np.asarray(row.scale))
    return shares


def _impacts(
    record: Record, acting: list[Channel], shares: Array, feedback: list[Feedback]
) -> tuple[Array, Array]:
    """``(slice, row, kind)``, and their gradients in the coefficients."""
    paths = list(dict.fromkeys(channel.weights for channel in acting))
    inputs = [sparse.csc_array(_product(record, path)) for path in paths]
    places, matrices = [each.place for each in feedback], [each.matrix for each in feedback]
    values = np.zeros((*shares.shape[:2], 2))
    jacobian = np.zeros((*values.shape, len(record.terms)))
    for index, params in enumerate(record.params):
        means, slopes = _multipliers(params[places], matrices, inputs)
        for channel, share in zip(acting, shares[index].T[..., None], strict=True):
            path, beta = paths.index(channel.weights), params[channel.place]
            values[index] += share * beta * means[path]
            jacobian[index, ..., channel.place] += share * means[path]
            jacobian[index][..., places] += share[..., None] * beta * slopes[path]
    return values @ _AS_KINDS.T, _AS_KINDS @ jacobian


def _product(record: Record, weights: tuple[WeightsKey, ...]) -> sparse.csr_array:
    matrix = sparse.eye_array(record.layout.n_units, format="csr")
    for key in weights:
        matrix = matrix @ record.weights[key]
    return matrix


def _own_lags(record: Record, acting: list[Channel]) -> list[Channel]:
    """The lags of the response, in its own units, if it feeds back in no other way.

    Its lagged differences are zero in the long run.
    """
    response, lags = response_channel(record), []
    dynamic = {term.label for term in terms_of_the_response(record.spec)}
    for channel in (each for each in acting if record.terms[each.place] in dynamic):
        if channel.degree != 1 or response.degree != 1:
            return []
        if channel.variable == response.variable and channel.lag > response.lag:
            lags.append(replace(channel, scale=channel.scale / response.scale))
        elif not channel.variable.startswith(f"diff({response.variable},"):
            return []
    return lags


def _has_long_run(rows: list[Channel]) -> Array:
    """The long run of all a regressor's lags stands in the row of its most recent one."""

    def is_first(row: Channel) -> bool:
        lags = [each.lag for each in rows if each.regressor[::2] == row.regressor[::2]]
        return row.lag == min(lags, key=abs)

    return np.array([is_first(row) for row in rows])


def _is_stable(record: Record, feedback: list[Feedback]) -> Array:
    coefficients = np.nan_to_num(record.params[:, [each.place for each in feedback]])
    stable = spectral_radii(coefficients, [each.matrix for each in feedback]) < 1
    if not stable.all():
        warn(
            "Together, the lags and spatial lags of the response feed back by 1 or more, so the "
            "model has no long run. Its long-run impacts are NaN."
        )
    return stable


def _multipliers(
    rho: Array, feedback: list[sparse.csr_array], inputs: list[sparse.csc_array]
) -> tuple[Array, Array]:
    """The mean diagonal and mean row sum of S A for each input A, and their slopes in each rho."""
    from scipy.sparse.linalg import splu

    n = inputs[0].shape[0]
    sums = np.zeros((len(inputs), 2, 1 + len(rho)))
    system = sparse.eye_array(n) - sum((r * w for r, w in zip(rho, feedback, strict=True)), start=0)
    try:
        solve = splu(sparse.csc_array(system)).solve
    except RuntimeError:  # singular, or a slice that was not estimated
        return sums[..., 0] * np.nan, sums[..., 1:] * np.nan
    for total, matrix in zip(sums, inputs, strict=True):
        for start in range(0, n, _COLUMNS_AT_ONCE):
            block = solve(matrix[:, start : start + _COLUMNS_AT_ONCE].toarray())
            for place, each in enumerate([block, *(solve(w @ block) for w in feedback)]):
                total[:, place] += np.trace(each, -start), each.sum()
    return sums[..., 0] / n, sums[..., 1:] / n
