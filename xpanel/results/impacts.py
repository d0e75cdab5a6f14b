r"""Average direct, indirect and total impacts in a spatial model (LeSage and Pace 2009).

With :math:`S = (I - \sum_k \rho_k W_k)^{-1}`, a regressor's matrix of impacts is
:math:`S (\beta I + \sum_m \theta_m W_m)`, where :math:`\theta` are the coefficients of its spatial
lags. The direct impact is the mean of the diagonal and the total is the mean row sum. In the long
run the response's own lags feed back too, and all lags of a regressor act together.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xpanel.arrays import Array, ratio
from xpanel.errors import XPanelError, warn
from xpanel.fit.record import Record
from xpanel.fit.refit import sample_summary
from xpanel.formula.dynamics import terms_of_the_response
from xpanel.formula.identity import WeightsKey
from xpanel.formula.spec import bare
from xpanel.methods.spatial import spectral_radii
from xpanel.results.channels import Channel, channels, response_channel
from xpanel.results.derived import function_table
from xpanel.results.tables.estimates import Estimates

MAX_UNITS = 50_000
_COLUMNS_AT_ONCE = 128

KINDS = ("direct", "indirect", "total")
LONG_RUN_KINDS = tuple(f"long-run {kind}" for kind in KINDS)
_AS_KINDS = np.array([[1, 0], [-1, 1], [0, 1]])  # from the mean diagonal and the mean row sum


class Feedback(NamedTuple):
    """The coefficient at `place` is that of `matrix` times the response."""

    place: int
    matrix: sparse.csr_array


def impacts(record: Record, level: float) -> xr.Dataset:
    record.require_dates("An impact")
    acting, n = channels(record), record.layout.n_units
    if not record.spec.spatial and not any(channel.weights for channel in acting):
        raise XPanelError("Impacts need spatial(W) or slag(x, W) in the formula.")
    if n > MAX_UNITS:
        raise XPanelError(f"Exact impacts are limited to {MAX_UNITS:,} units; the panel has {n:,}.")
    rows = impact_rows(record, acting)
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
    legend = "Average impacts."
    if any(row.degree > 1 for row in rows):
        legend += " A variable with powers has its marginal effect at the sample mean."
    return Estimates.of(table, record, legend, "impact")


def impact_rows(record: Record, acting: list[Channel]) -> list[Channel]:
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
