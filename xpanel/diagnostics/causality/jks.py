r"""Juodis, Karavias and Sarafidis's half-panel jackknife test of Granger causality.

**Regression.** That of `granger`, with one set of coefficients b on the causes' lags for all units.
Each unit keeps its own deterministic terms and dynamics.

**Null.** b is zero. That then holds in every unit, which is what allows the pooling.

**Statistic.** The Wald statistic of :math:`2 b - (b_1 + b_2) / 2`, where :math:`b_1` and
:math:`b_2` are estimated on each half of the periods. In the limit it is chi-squared. Its
covariance is ours: the same combination of each unit's scores, clustered by unit.

References
----------
Juodis, Karavias and Sarafidis (2021), Empirical Economics 60, 93-112.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel.covariance.base import outer_sum
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.linalg import solve, times
from xpanel.transforms.projection import Projection


class HalfPanelWald(NamedTuple):
    """The Wald statistic, and the jackknifed `params`, which have each cause's lags in turn.

    `classical` and `heteroskedastic` are the Wald statistics of Stata's ``xtgrangert``.
    """

    wald: Array
    params: Array
    classical: Array
    heteroskedastic: Array


class _PooledFit(NamedTuple):
    """`scores` are each unit's ``(X'X)^-1 X_i'e_i``, and `bread` is ``(X'X)^-1``."""

    params: Array
    scores: Array
    bread: Array
    ssr: Array


def half_panel_wald(series: list[Array], lags: int, trend: str) -> HalfPanelWald:
    """The test of balanced `series`: the response, and then the causes."""
    _, n_units, length = series[0].shape
    half, q = length // 2, lags * (len(series) - 1)
    # Each half loses `lags` rows, and each unit has that many coefficients besides its trend.
    if half - 2 * lags - unit.TRENDS.index(trend) < 1 or q >= n_units:
        raise PanelError(
            f"{n_units} units of {length} periods are too few for this test with {lags} lags: it "
            "fits each half of the periods. Lower lags, or use test='dh'."
        )
    whole = _fit_pooled(series, lags, trend)
    first = _fit_pooled([each[..., :half] for each in series], lags, trend)
    second = _fit_pooled([each[..., half:] for each in series], lags, trend)
    params = 2 * whole.params - (first.params + second.params) / 2
    scores = 2 * whole.scores - (first.scores + second.scores) / 2

    def wald(cov: Array) -> Array:
        return np.vecdot(params, solve(cov, params))

    df_of_stata = n_units * (length - 1 - lags) - q
    return HalfPanelWald(
        wald=wald(outer_sum(scores) * n_units / (n_units - 1)),
        params=params,
        classical=wald(whole.bread * whole.ssr[:, None, None] / df_of_stata),
        heteroskedastic=wald(outer_sum(whole.scores) * n_units * length / df_of_stata),
    )


def _fit_pooled(series: list[Array], lags: int, trend: str) -> _PooledFit:
    """The pooled regression on the causes' lags, net of each unit's own terms and lags."""

    def lags_from_zero(values: Array) -> list[Array]:
        values = unit.demeaned(values, trend)
        return [values[..., lags - lag : values.shape[2] - lag] for lag in range(lags + 1)]

    y, *own_lags = lags_from_zero(series[0])
    columns = [*(column for cause in series[1:] for column in lags_from_zero(cause)[1:]), y]
    own = unit_specific(y.shape[1], [*unit.deterministics(trend, y.shape[2]), *own_lags])
    data = Projection(np.ones(y.shape, bool), [own]).residuals(columns)
    fit = regress(pooled_rows(data), 1e-9 * unit.pooled_lengths(columns), len(columns) - 1)
    if not fit.identified.all():
        raise PanelError(
            "In one half of the periods a cause is constant, or collinear with the other lags. "
            "Drop it, or use test='dh'."
        )
    errors = np.vecdot(data, fit.residual_map[:, None].mT)
    scores = times(data[..., :-1].mT, errors) @ fit.bread
    return _PooledFit(fit.params, scores, fit.bread, (errors**2).sum(axis=(1, 2)))
