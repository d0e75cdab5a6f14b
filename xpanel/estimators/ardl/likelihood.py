r"""The likelihood of the pooled mean group, with each unit's speed and variance concentrated out.

It often has several maxima, and stays bounded as theta grows.

References
----------
Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94, 621-634.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.transforms.linalg import scaled_eigen, solve

MAX_STEPS = 200
# In standard errors: a step that counts as none, and the distance between two distinct maxima.
_LAST_STEP, _APART = 1e-8, 1e-3
# A start is abandoned when the sum of squares of X theta is this many times that of l.
_ESCAPE = 1e8


class Point(NamedTuple):
    """Each unit's part at one theta. H is minus the Hessian, and L the curvature given phi."""

    loglik: Array
    variance: Array
    score: Array
    L: Array
    information: Array
    H: Array


class Maxima(NamedTuple):
    """Where each start ended: ``(batch, start, ...)``, with the best first."""

    theta: Array
    loglik: Array
    converged: Array
    distinct: Array


def evaluate(rows: Array, n: Array, theta: Array) -> Point:
    """`rows` are as in `UnitSums`, and `n` the units' numbers of observations."""
    X = rows[..., :-2]
    g, phi, e, s2 = _fitted(rows, n, theta)
    Xe, Xg = np.vecdot(X.mT, e[..., None, :]), np.vecdot(X.mT, g[..., None, :])
    score = -ratio(phi, s2)[..., None] * Xe
    L = ratio(phi**2, s2)[..., None, None] * (X.mT @ X)
    by_phi = ratio(1.0, s2 * np.vecdot(g, g))
    information = L - _outer(Xg, phi**2 * by_phi)
    H = L - _outer(Xe - phi[..., None] * Xg, by_phi) - _outer(score, ratio(2.0, n))
    return Point(gaussian_loglik(n, s2), s2, score, L, information, H)


def loglik(rows: Array, n: Array, theta: Array) -> Array:
    return gaussian_loglik(n, _fitted(rows, n, theta)[-1]).sum(axis=-1)


def gaussian_loglik(n: Array, variance: Array) -> Array:
    return -n / 2 * (np.log(2 * np.pi * np.where(n > 0, variance, 1.0)) + 1)


def maximise(rows: Array, n: Array, starts: Array) -> Maxima:
    """Newton's method from each of ``(batch, start, k)``."""
    n_slices, n_starts, k = starts.shape
    theta, converged = starts.reshape(-1, k).copy(), np.zeros(n_slices * n_starts, bool)
    squares = (rows.mT @ rows).sum(axis=1)
    active = np.arange(len(theta))
    for _ in range(MAX_STEPS):
        slices, now = active // n_starts, theta[active]
        own = rows[slices], n[slices]
        total = Point(*(part.sum(axis=1) for part in evaluate(*own, now)))
        is_concave = scaled_eigen(total.H)[1][:, 0] > 0
        step = solve(np.where(is_concave[:, None, None], total.H, total.information), total.score)
        falls = loglik(*own, now + step) < total.loglik - 1e-11 * own[1].sum(axis=1)
        if falls.any():  # the authors' back-substitution, which cannot fall
            step[falls] = solve(total.L[falls], total.score[falls])
        theta[active] = now = now + step

        is_last = np.vecdot(step, total.score) < _LAST_STEP**2
        is_last |= (np.abs(step) < 1e-13 * np.abs(now)).all(axis=1)
        converged[active] = is_concave & is_last & ~falls
        size = np.vecdot(now, np.vecdot(squares[slices, :k, :k], now[:, None]))
        active = active[~converged[active] & (size < _ESCAPE * squares[slices, k, k])]
        if not len(active):
            break
    return _ranked(rows, n, theta.reshape(starts.shape), converged.reshape(n_slices, n_starts))


def _ranked(rows: Array, n: Array, theta: Array, converged: Array) -> Maxima:
    values = loglik(rows[:, None], n[:, None], theta)
    order = np.arange(len(theta))[:, None], np.lexsort([-values, ~converged])
    theta, values, converged = theta[order], values[order], converged[order]
    distinct = converged.copy()
    if theta.shape[1] > 1:
        information = evaluate(rows, n, theta[:, 0]).information.sum(axis=1)
        gaps = theta[:, :, None] - theta[:, None]
        is_same = np.vecdot(gaps @ information[:, None], gaps) < _APART**2
        distinct &= ~np.tril(is_same, -1).any(axis=2)
    return Maxima(theta, values, converged, distinct)


def _fitted(rows: Array, n: Array, theta: Array) -> tuple[Array, ...]:
    X, lagged, d = rows[..., :-2], rows[..., -2], rows[..., -1]
    g = lagged - np.einsum("...nrk,...k->...nr", X, theta)
    phi = ratio(np.vecdot(g, d), np.vecdot(g, g))
    e = d - phi[..., None] * g
    return g, phi, e, ratio(np.vecdot(e, e), n)


def _outer(vectors: Array, weights: Array) -> Array:
    return (weights[..., None] * vectors)[..., :, None] * vectors[..., None, :]
