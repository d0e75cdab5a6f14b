"""The half-panel jackknife test of Granger causality.

Under the null the causes' coefficients are zero in every unit, so they can be pooled, while each
unit keeps its own dynamics. The covariance, which is ours, clusters the jackknifed scores by unit.

References
----------
Juodis, Karavias and Sarafidis (2021), Empirical Economics 60, 93-112.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import option
from xpanel.covariance.base import (
    outer_sum,
)
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.linalg import lengths, solve, times
from xpanel.transforms.projection import Projection


class Jackknife(NamedTuple):
    """`classical` and `heteroskedastic` are the Wald statistics of Stata's ``xtgrangert``."""

    wald: Array
    params: Array
    classical: Array
    heteroskedastic: Array


def half_panel_wald(series: list[Array], lags: int, trend: str) -> Jackknife:
    """For balanced series, the response first. `params` has each cause's lags in turn."""
    _, N, T = series[0].shape
    q = lags * (len(series) - 1)
    if T // 2 - 2 * lags - unit.TRENDS.index(trend) < 1 or q >= N:
        raise PanelError(
            f"{N} units of {T} periods are too few for this test with {lags} lags: it fits each "
            f"half of the periods. Lower lags, or use {option(test='dh')}."
        )
    spans = (slice(None), slice(T // 2), slice(T // 2, None))
    fits = [_pooled([each[..., span] for each in series], lags, trend) for span in spans]
    (b, s, bread, rss), (b_1, s_1, *_), (b_2, s_2, *_) = fits
    b, v = 2 * b - (b_1 + b_2) / 2, 2 * s - (s_1 + s_2) / 2
    df = N * (T - 1 - lags) - q
    covs = outer_sum(v) * N / (N - 1), bread * rss[:, None, None] / df, outer_sum(s) * N * T / df
    wald, *of_stata = (np.vecdot(b, solve(cov, b)) for cov in covs)
    return Jackknife(wald, b, *of_stata)


def _pooled(series: list[Array], lags: int, trend: str) -> tuple[Array, ...]:
    """The coefficients, each unit's score, the inverse Gram matrix and the sum of squares."""
    (y, *own), *causes = (
        [each[..., lags - lag : each.shape[2] - lag] for lag in range(lags + 1)]
        for each in (unit.about_its_mean(each, trend) for each in series)
    )
    columns = [*(column for cause in causes for column in cause[1:]), y]
    effect = unit_specific(y.shape[1], [*unit.deterministics(trend, y.shape[2]), *own])
    data = Projection(np.ones(y.shape, bool), [effect]).residuals(columns)
    sizes = np.stack([lengths(lengths(each.mT)[..., None])[:, 0] for each in columns], axis=1)
    fit = regress(pooled_rows(data), 1e-9 * sizes, len(columns) - 1)
    if not fit.identified.all():
        raise PanelError(
            "In one half of the periods a cause is constant, or collinear with the other lags. "
            f"Drop it, or use {option(test='dh')}."
        )
    e = np.vecdot(data, fit.residual_map[:, None].mT)
    return fit.params, times(data[..., :-1].mT, e) @ fit.bread, fit.bread, (e**2).sum(axis=(1, 2))
