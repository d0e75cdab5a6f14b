"""Covariances of an estimate from its influence: the regressors times the inverse of their Gram.

An estimate's error is the sum over observations of influence times residual. Each covariance here
is one way to square that sum, and serves every estimator.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.transforms.linalg import inverse_root


class Covariance(NamedTuple):
    """A covariance, and what its tests' degrees of freedom follow from.

    `shares` is ``(batch, cluster, k, k)``: square roots of each independent cluster's part of the
    information. Without them, tests use the normal and chi-squared laws.
    """

    matrix: Array
    shares: Array | None = None

    def of_first(self, k: int) -> Covariance:
        shares = None if self.shares is None else self.shares[:, :, :k]
        return Covariance(self.matrix[:, :k, :k], shares)


def scaled_sandwich(grams: Array, variances: Array) -> Array:
    """Each unit's Gram matrix of influences, ``(batch, unit, k, k)``, times its error variance.

    With long-run variances this is the long-run sandwich; with one variance, the classical matrix.
    """
    return np.asarray((grams * variances[..., None, None]).sum(axis=1))


def clustered(scores: Array) -> Array:
    """From scores summed within each cluster, ``(batch, cluster, k)``."""
    return np.asarray(scores.mT @ scores)


def driscoll_kraay(scores: Array, periods: Array, hac: LongRun) -> tuple[Array, Array]:
    """From scores summed within each of the observed `periods`; also the bandwidth used."""
    estimate = long_run_covariance(scores, periods, hac)
    return estimate.omega * periods.sum(axis=-1)[..., None, None], estimate.bandwidth


def dispersion(deviations: Array, n_units: Array) -> Array:
    """The covariance of a sum of independent unit terms, from their deviations from the mean.

    This is the mean-group covariance of Pesaran and Smith (1995) when each deviation is
    ``(b_i - mean(b)) / N``. It allows the slopes to differ between units.
    """
    return np.asarray(clustered(deviations) * (n_units / (n_units - 1))[..., None, None])


def scaled_by(factor: float, formula: str) -> str:
    """The words for a small-sample factor."""
    return "; no small-sample factor" if factor == 1 else f"; variance x {formula} = {factor:.4g}"


def larger(first: Array, second: Array) -> Array:
    """The larger of a covariance and any symmetric matrix in every direction.

    It is taken in the basis in which both are diagonal, so units of measure change nothing.
    """
    whiten = inverse_root(first)[0]
    excess, directions = np.linalg.eigh(whiten.mT @ (second - first) @ whiten)
    root = first @ whiten @ directions * np.sqrt(np.maximum(excess, 0))[..., None, :]
    return np.asarray(first + root @ root.mT)


def covering(cov_roots: Array) -> Array:
    """One matrix for rival covariances, given by their roots ``(batch, m, k, k)``.

    Its diagonal is the largest of theirs. It is one of them plus what that takes, so that a test
    made from it alone is never bolder than that one's.
    """
    covs = cov_roots @ cov_roots.mT
    variances = diagonal(covs)
    largest = variances.max(axis=1)
    nearest = ratio(variances, largest[:, None]).sum(axis=-1).argmax(axis=1)
    cov = covs[np.arange(len(covs)), nearest]
    return np.asarray(cov + (largest - diagonal(cov))[..., None] * np.eye(cov.shape[-1]))
