"""The estimates of theta that need no iteration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel.covariance.robust import unit_changes
from xpanel.estimators.ardl.units import UnitSums
from xpanel.estimators.core.regression import Regression, regress
from xpanel.transforms.linalg import lengths, solve, solve_triangle


class Ratio(NamedTuple):
    """Least squares of d on (X, l), read as theta = -b / phi.

    `jacobian` has the derivatives of theta, and last of phi, by (b, phi).
    """

    fit: Regression
    theta: Array
    phi: Array
    jacobian: Array

    @classmethod
    def of(cls, fit: Regression, k: int) -> Ratio:
        """From any regression whose first k + 1 coefficients are (b, phi)."""
        b, phi = fit.params[..., :k], fit.params[..., k]
        scale, size = -ratio(1.0, phi)[..., None], fit.params.shape[-1]
        jacobian = np.tile(np.eye(size), (*phi.shape, 1, 1))
        jacobian[..., :k, k] = scale * b
        jacobian[..., :k, :] *= scale[..., None]
        return cls(fit, scale * b, phi, jacobian)

    def unit_changes(self, products: Array) -> Array:
        """A pooled theta less that without each unit, from the units' cross-products."""
        influence, k = self.fit.influence_map[:, None], self.theta.shape[-1]
        moments = influence.mT @ products
        scores = (moments @ self.fit.residual_map[:, None])[..., 0]
        without = self.fit.params[:, None] - unit_changes(moments @ influence, scores)
        return self.theta[:, None] + ratio(without[..., :k], without[..., k : k + 1])


def own_ratios(sums: UnitSums) -> Ratio:
    return Ratio.of(regress(sums.rows, sums.floors[..., -sums.k - 2 :], sums.k + 1), sums.k)


def pooled_ratio(sums: UnitSums) -> Ratio:
    rows = sums.rows.reshape(len(sums.rows), -1, sums.k + 2)
    return Ratio.of(regress(rows, lengths(sums.floors[..., -sums.k - 2 :]), sums.k + 1), sums.k)


class Bewley(NamedTuple):
    """2SLS of y on x and each unit's differences, with its own regressors as instruments.

    `instruments` are weights of (X, l, d): X net of the fitted d. `d_fitted` are those of that fit,
    divided by its sum of squares.
    """

    A: Array
    c: Array
    instruments: Array
    d_fitted: Array

    @classmethod
    def of(cls, sums: UnitSums) -> Bewley:
        rows, k = sums.rows, sums.k
        d_fitted = np.zeros((*rows.shape[:-1], 1))
        d_fitted[..., :-1, :] = solve_triangle(rows[..., :-1, :-1], rows[..., :-1, -1:])
        d_hat = rows @ d_fitted
        by_f = ratio(1.0, d_hat.mT @ d_hat)
        instruments = np.eye(k + 2, k) - d_fitted * by_f * (d_hat.mT @ rows[..., :k])
        X_net = rows @ instruments
        c = (X_net.mT @ rows[..., k : k + 1])[..., 0]
        return cls(X_net.mT @ X_net, c, instruments, (d_fitted * by_f)[..., 0])

    @property
    def theta(self) -> Array:
        return solve(self.A.sum(axis=1), self.c.sum(axis=1))

    def scores(self, theta: Array) -> Array:
        return self.c - np.vecdot(self.A, theta[:, None, None])


def has_own_long_run(sums: UnitSums) -> Array:
    """For each unit and regressor. Period means lend a unit variation that is not its own."""
    varies = sums.equation.varies[..., sums.equation.places]
    return varies & (diagonal(sums.rows)[..., : sums.k] > 0)
