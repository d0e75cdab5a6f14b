r"""The likelihood of the pooled mean group, and Newton's method on it.

With the speeds and variances concentrated out, the log-likelihood is

.. math:: \ell(\theta) = -\sum_i \frac{T_i}{2} (1 + \log 2 \pi \sigma_i^2), \qquad
    \phi_i = \frac{g_i' d_i}{g_i' g_i}, \qquad \sigma_i^2 = \frac{e_i' e_i}{T_i}

The notation is in this folder's ``__init__.py``. `rows` are always `UnitEquations.rows`, and `n`
the units' numbers of observations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.estimators.ardl.short_run import gaussian_loglik
from xpanel.transforms.linalg import scaled_eigen, solve, times

MAX_STEPS = 200
# In standard errors: a step that counts as none, and the distance between two distinct maxima.
_LAST_STEP = 1e-8
DISTINCT = 1e-3
# Rounding error in the log-likelihood of one observation.
LOGLIK_ROUNDING = 1e-11
# A start is abandoned when the sum of squares of X theta is this many times that of l.
_DIVERGED = 1e8
# An eigenvalue below this, of a curvature scaled to a unit diagonal, is zero; as in `solve`.
_FLAT = 1e-12
# A limit on memory: the pairs of a unit and a theta whose likelihood is evaluated together.
PAIRS_AT_ONCE = 2**16


class Derivatives(NamedTuple):
    r"""Each unit's part of the likelihood and of its derivatives, at one theta.

    Attributes
    ----------
    score
        :math:`s = -\phi X'e / \sigma^2`.
    curvature_given_phi
        :math:`\phi^2 X'X / \sigma^2`.
    information
        :math:`\phi^2 X' M_g X / \sigma^2`.
    curvature
        Minus the Hessian: `curvature_given_phi` less :math:`a a' / (\sigma^2 g'g) + 2 s s' / T`,
        where :math:`a = X'e - \phi X'g`.
    """

    loglik: Array
    variance: Array
    score: Array
    curvature_given_phi: Array
    information: Array
    curvature: Array


def _concentrated(rows: Array, n: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """Each unit's g, phi, e and variance."""
    X, lagged, d = rows[..., :-2], rows[..., -2], rows[..., -1]
    g = lagged - np.einsum("...nrk,...k->...nr", X, theta)
    phi = ratio(np.vecdot(g, d), np.vecdot(g, g))
    e = d - phi[..., None] * g
    return g, phi, e, ratio(np.vecdot(e, e), n)


def loglik(rows: Array, n: Array, theta: Array) -> Array:
    """The log-likelihood of all units together."""
    return gaussian_loglik(n, _concentrated(rows, n, theta)[-1]).sum(axis=-1)


def derivatives(rows: Array, n: Array, theta: Array) -> Derivatives:
    """Those of each unit. `theta` has the axes of `rows` that come before the unit."""

    def outer(vectors: Array, weights: Array) -> Array:
        return (weights[..., None] * vectors)[..., :, None] * vectors[..., None, :]

    X = rows[..., :-2]
    g, phi, e, s2 = _concentrated(rows, n, theta)
    Xe, Xg = np.vecdot(X.mT, e[..., None, :]), np.vecdot(X.mT, g[..., None, :])
    score = -ratio(phi, s2)[..., None] * Xe
    given_phi = ratio(phi**2, s2)[..., None, None] * (X.mT @ X)
    scale = ratio(1.0, s2 * np.vecdot(g, g))
    information = given_phi - outer(Xg, phi**2 * scale)
    curvature = given_phi - outer(Xe - phi[..., None] * Xg, scale) - outer(score, ratio(2.0, n))
    return Derivatives(gaussian_loglik(n, s2), s2, score, given_phi, information, curvature)


def is_concave(curvature: Array) -> Array:
    """Whether the Hessian, which is minus the `curvature`, is negative definite."""
    if curvature.shape[-1] == 1:
        return curvature[..., 0, 0] > 0
    return scaled_eigen(curvature)[1][..., 0] > _FLAT


def squared_length(vectors: Array, metric: Array) -> Array:
    """v' M v. With a curvature as M, it is in squared standard errors."""
    return np.asarray(np.vecdot(times(metric, vectors), vectors))


def is_bounded(theta: Array, products: Array) -> Array:
    """Whether theta has not run away, given the pooled cross-products of (X, l, d)."""
    return squared_length(theta, products[..., :-2, :-2]) < _DIVERGED * products[..., -2, -2]


def newton(rows: Array, n: Array, starts: Array) -> tuple[Array, Array]:
    """Where Newton's method ends from each of ``(batch, start, k)``, and whether at a maximum.

    Where the likelihood is not concave, the information takes the Hessian's place. If a step lowers
    the likelihood, the authors' back-substitution is taken instead, which cannot.
    """
    n_slices, n_starts, k = starts.shape
    products = (rows.mT @ rows).sum(axis=1)
    # All starts of all slices run along one axis, from which each leaves when it has ended.
    theta, converged = starts.reshape(-1, k).copy(), np.zeros(n_slices * n_starts, bool)
    active = np.arange(len(theta))
    for _ in range(MAX_STEPS):
        slices, now = active // n_starts, theta[active]
        own_rows, own_n = rows[slices], n[slices]
        total = Derivatives(*(part.sum(axis=1) for part in derivatives(own_rows, own_n, now)))
        concave = is_concave(total.curvature)
        curvature = np.where(concave[:, None, None], total.curvature, total.information)
        step = solve(curvature, total.score)
        rounding = LOGLIK_ROUNDING * own_n.sum(axis=1)
        falls = loglik(own_rows, own_n, now + step) < total.loglik - rounding
        if falls.any():
            step[falls] = solve(total.curvature_given_phi[falls], total.score[falls])
        theta[active] = now = now + step

        is_last = np.vecdot(step, total.score) < _LAST_STEP**2
        is_last |= (np.abs(step) < 1e-13 * np.abs(now)).all(axis=1)  # only rounding error
        bounded = is_bounded(now, products[slices])
        converged[active] = concave & is_last & bounded & ~falls
        active = active[~converged[active] & bounded]
        if not len(active):
            break
    return theta.reshape(starts.shape), converged.reshape(n_slices, n_starts)
