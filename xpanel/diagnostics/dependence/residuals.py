"""Tests of dependence that stay valid once time effects, averages or factors have been removed.

Plain CD is then near ``-sqrt(T / 2)`` whatever the truth. CDw weights the units by random signs,
and CDw+ adds the largest correlations. CD* removes principal components itself, and corrects CD
for that. Both first apply one pooled autoregressive filter, which is our addition, as is the
bootstrap of CD*.

References
----------
Juodis and Reese (2022), Journal of Business and Economic Statistics 40, 1191-1203.
Pesaran and Xie (2021), arXiv 2109.00408.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.replications import stream
from xpanel.diagnostics.core import bootstrap
from xpanel.transforms.components import common_part, without_loadings
from xpanel.transforms.linalg import solve

_ROWS_AT_ONCE = 500
LEAST_PERIODS = 5


def weighted_cd(values: Array, order: Array, lags: int, seed: int) -> Array:
    """CDw+ and CDw of one balanced slice. Signs are dealt to the units in this `order`."""
    z = _scaled(_filtered(values[None], values[None], lags))
    _, N, T = z.shape
    signs = np.empty(N)
    signs[order] = stream(seed, 0).choice([-1.0, 1.0], N)
    cd = _cd(z * signs[:, None])
    screened = np.zeros(len(z))
    for start in range(0, N, _ROWS_AT_ONCE):
        rho = np.abs(np.triu(z[:, start : start + _ROWS_AT_ONCE] @ z[:, start:].mT, 1))
        screened += np.sum(rho, axis=(1, 2), where=rho > 2 * np.sqrt(np.log(N) / T))
    return np.r_[cd + screened, cd]


def cd_star(values: Array, factors: int, lags: int) -> tuple[Array, Array]:
    """CD* of balanced series that still have their factors; and its correction theta."""

    def remainder(values: Array) -> tuple[Array, Array]:
        values = values - values.mean(axis=2, keepdims=True)
        L, F = common_part(values, factors)
        u = values - L @ F.mT
        if (u.std(axis=2) <= 1e-7 * values.std(axis=2)).any():
            raise PanelError("The factors explain some unit exactly. Use fewer.")
        return L, u

    L, u = remainder(_filtered(values, remainder(values)[1], lags))
    s = u.std(axis=2)
    theta = 1 - np.mean((s * without_loadings(1 / s, L)) ** 2, axis=1)
    return ratio(_cd(_scaled(u)) + theta * np.sqrt(u.shape[2] / 2), 1 - theta, np.nan), theta


def cd_star_pvalue(
    values: Array, stat: float, factors: int, lags: int, order: Array, seed: int
) -> float:
    """Of one slice, by random signs on what the factors leave of each unit.

    With few periods or very unequal variances, CD* is off centre, and the draws share that fault.
    """
    values = (values - values.mean(axis=1, keepdims=True))[None]
    L, F = common_part(values, factors)
    common, draws = L @ F.mT, bootstrap.DEFAULT_DRAWS
    signs = np.empty((draws, len(order), 1))
    signs[:, order, 0] = stream(seed, 0).choice([-1.0, 1.0], (draws, len(order)))
    groups = np.array_split(signs, min(draws, 1 + draws * values.size // bootstrap.BLOCK_CELLS))
    law = np.concatenate(
        [cd_star(common + each * (values - common), factors, lags)[0] for each in groups]
    )
    return min(1.0, 2 * (1 + min(np.sum(law >= stat), np.sum(law <= stat))) / (1 + draws))


def _cd(z: Array) -> Array:
    (_, N, T), total = z.shape, z.sum(axis=1)
    return np.sqrt(T / (2 * N * (N - 1))) * (np.vecdot(total, total) - N)


def _scaled(values: Array) -> Array:
    values = values - values.mean(axis=2, keepdims=True)
    return ratio(values, np.linalg.norm(values, axis=2, keepdims=True))


def _filtered(values: Array, like: Array, lags: int) -> Array:
    """`values` through the pooled autoregression of the standardised series in `like`."""
    if values.shape[2] - lags < LEAST_PERIODS:
        raise PanelError(
            f"{values.shape[2]} periods are too few for this test with {lags} lags. Lower lags."
        )
    if not lags:
        return values
    windows = np.lib.stride_tricks.sliding_window_view(_scaled(like), lags + 1, axis=2)
    gram = (windows.mT @ windows).sum(axis=1)
    weights = np.c_[-solve(gram[:, :-1, :-1], gram[:, :-1, -1]), np.ones(len(gram))]
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1, axis=2)
    return np.vecdot(windows, weights[:, None, None])
