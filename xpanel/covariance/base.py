r"""What a covariance estimator is given, and what it returns.

To first order, an estimate's error is a sum over observations of influence times residual:

.. math:: \hat\beta - \beta = \sum_{it} w_{it} e_{it}, \qquad w_{it} = (H'H)^{-1} h_{it}

h is the row of the regressors, net of the effects, or its first-stage fit. :math:`(H'H)^{-1}` is
the bread. Each term :math:`s_{it} = w_{it} e_{it}` is a score. An estimator supplies its `Scores`,
and each value of ``cov=`` is one `CovarianceEstimator`: one way to square their sum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import joined, message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.long_run import LongRun
from xpanel.formula.design import Design
from xpanel.transforms.blocks import map_units
from xpanel.transforms.linalg import inverse_sqrt, square_root

KERNEL_OPTIONS = ("kernel", "bandwidth", "prewhiten")

TOO_FEW_CLUSTERS = NoteKind(
    "too_few_clusters",
    "warning",
    "There are no more {groups} than coefficients, so the covariance is singular and unreliable.",
    "Use {instead}, or put categoricals after the bar.",
    "No more {groups} than coefficients: the standard errors are unreliable.",
)


class Covariance(NamedTuple):
    """A covariance `matrix`, ``(batch, k, k)``, and the reference distribution of its tests.

    Without `shares`, tests use the normal and chi-squared distributions. With them they use t and
    F, with as many degrees of freedom as there are clusters in effect (see `hypothesis.py`).
    `shares` is ``(batch, cluster, k, k)``: a square root of each cluster's part of the information.
    """

    matrix: Array
    shares: Array | None = None

    def of_first(self, k: int) -> Covariance:
        """That of the first `k` coefficients."""
        shares = None if self.shares is None else self.shares[:, :, :k]
        return Covariance(self.matrix[:, :k, :k], shares)


class Influence(Protocol):
    """A solved regression: ``data @ influence_map`` is w, and `bread` is ``(H'H)^-1``."""

    @property
    def params(self) -> Array: ...
    @property
    def influence_map(self) -> Array: ...
    @property
    def bread(self) -> Array: ...


@dataclass(frozen=True)
class Scores:
    """The scores of a pooled regression, as the factors from which they are formed block by block.

    Attributes
    ----------
    data : ``(batch, unit, time, column)``
        The columns net of the effects. They and the `residuals` are zero outside the sample.
    corrections : ``(batch, unit, time, k)``, optional
        Further terms of each score, as the bias correction of FM-OLS has.
    long_run_variances : ``(batch, unit)``, optional
        Those of the errors, if the estimator has made its own; `hac` says how.
    """

    design: Design
    data: Array
    fit: Influence
    residuals: Array
    df_resid: Array
    corrections: Array | None = None
    long_run_variances: Array | None = None
    hac: LongRun | None = None

    @property
    def nobs(self) -> Array:
        return self.design.periods.sum(axis=1)

    @property
    def factors(self) -> tuple[Array, Array, Array, Array | None]:
        """The arguments of `block_scores`, for `map_units` and its kin to cut into blocks."""
        return self.data, self.fit.influence_map[:, None], self.residuals, self.corrections

    def influence(self) -> Array:
        """w, ``(batch, unit, time, k)``."""
        return map_units(block_influence, self.data, self.fit.influence_map[:, None])


def block_influence(data: Array, influence_map: Array) -> Array:
    """``data @ influence_map``, with time as the fastest axis in memory, as it is in `data`."""
    return (influence_map.mT @ data.mT).mT


def block_scores(
    data: Array, influence_map: Array, residuals: Array, corrections: Array | None
) -> Array:
    """The scores of a block of units, ``(batch, unit, time, k)``."""
    scores = block_influence(data, influence_map) * residuals[..., None]
    return scores if corrections is None else scores + corrections


@dataclass(frozen=True)
class UnitEstimates:
    r"""What the covariance of a mean group :math:`\bar b = \sum_i b_i / N` is made from.

    Attributes
    ----------
    deviations : ``(batch, unit, k)``
        :math:`(b_i - \bar b) / N`, and zero for units that are not used.
    covariances : ``(batch, unit, k, k)``
        Each unit's own covariance of :math:`b_i`.
    influence
        Gives each observation's weight in the mean, ``(batch, unit, time, k)``, when it is needed.
    """

    design: Design
    deviations: Array
    covariances: Array
    influence: Callable[[], Array]
    residuals: Array


class SmallSampleFactor(NamedTuple):
    """A factor on a covariance: its `formula` for the summary, and its `value`.

    That is a function of the observations n, the coefficients k, the residual degrees of freedom
    df, which also count the effects, and the clusters G.
    """

    formula: str
    value: Callable[[Array, int, Array, Array], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class CovarianceEstimator:
    """One value of ``cov=``. A subclass defines `of_pooled`, `of_mean_group` or both.

    A plain instance only declares a covariance that one estimator works out for itself.

    Attributes
    ----------
    name, short_title
        The value of ``cov=``, and what a table calls it.
    options
        The options of `xp.fit` that have an effect on it.
    factor
        Its small-sample factor, which ``small_sample=False`` leaves out.
    long_run
        It rests on each unit's long-run variance of the errors.
    compares_units
        It measures the error by how units differ, and so allows for unequal slopes.
    clustered
        It takes units or clusters as independent draws, and is too small if they are few.
    allows_common_shocks
        It compares units, and also allows for shocks that they share.
    in_memory
        It cannot be computed on Dask chunks.
    refits
        It comes from fitting the model again, which `resampling/jackknife.py` does.
    """

    name: str
    short_title: str
    options: tuple[str, ...] = ()
    factor: SmallSampleFactor | None = None
    long_run: bool = False
    compares_units: bool = False
    clustered: bool = False
    allows_common_shocks: bool = False
    in_memory: bool = False
    refits: bool = False

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        """The covariance of one regression over all units."""
        raise NotImplementedError(f"{self.name} has no formula for a pooled regression.")

    def of_mean_group(self, units: UnitEstimates, report: Report) -> Covariance:
        r"""That of a mean of the units' slopes. By default :math:`\sum_i V_i / N^2`."""
        used = units.design.units
        total = np.sum(units.covariances, axis=1, where=used[..., None, None])
        report.setting("standard_errors", "from the units' own covariances, assuming equal slopes")
        return Covariance(total / (used.sum(axis=1) ** 2)[:, None, None])

    def factor_for(self, scores: Scores, options: CovarianceOptions, n_clusters: Array) -> Array:
        """The value of the small-sample factor in each slice; one, if there is none."""
        if self.factor is None or not options.corrects_small_sample:
            return np.ones(len(scores.nobs))
        k = scores.fit.influence_map.shape[-1]
        return self.factor.value(scores.nobs, k, scores.df_resid, n_clusters)

    def describe_factor(self, value: Array) -> str:
        """The small-sample factor in words."""
        if self.factor is None or value == 1:
            return "no small-sample factor"
        return f"variance x {self.factor.formula} = {value:.4g}"


@dataclass(frozen=True, kw_only=True)
class CovarianceOptions:
    """The user's choices that bear on a covariance. None leaves a choice to the estimator.

    `offered` are the covariances that this estimator could use instead, for messages.
    """

    kernel: str | None = None
    bandwidth: float | str | None = None
    prewhiten: bool | str | None = None
    cluster: str | tuple[str, str] | None = None
    small_sample: bool | None = None
    offered: tuple[CovarianceEstimator, ...] = field(default=(), compare=False)

    def hac(self, default: LongRun) -> LongRun:
        """The `default` way to estimate a long-run covariance, with the user's changes."""
        return default.overridden(self.kernel, self.bandwidth, self.prewhiten)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The one or two groupings of ``cov="cluster"``."""
        return self.cluster if isinstance(self.cluster, tuple) else (self.cluster or "entity",)

    @property
    def corrects_small_sample(self) -> bool:
        return self.small_sample is not False


def for_few_units(design: Design, options: CovarianceOptions | None = None) -> str:
    """What to use where units or clusters are too few to be compared."""
    if options is not None:
        over_time = [each.name for each in options.offered if "kernel" in each.options]
        if over_time:
            return joined(" or ", (option(cov=name) for name in over_time[:2]))
    if design.spec.ardl:
        return message("ardl(..., common=True) with {cov='driscoll_kraay'}")
    return option(cov="sandwich")


def outer_sum(scores: Array) -> Array:
    r""":math:`\sum_g s_g s_g'` of scores summed within each cluster, ``(batch, cluster, k)``."""
    return scores.mT @ scores


def dispersion(deviations: Array, n_units: Array) -> Array:
    r""":math:`N / (N - 1) \sum_i d_i d_i'`: the covariance of a sum of independent unit terms.

    The `deviations` d are the terms less their mean, ``(batch, unit, k)``.
    """
    return outer_sum(deviations) * (n_units / (n_units - 1))[..., None, None]


def equal_shares(matrix: Array, n_clusters: Array) -> Array:
    """The `Covariance.shares` that give t tests ``n_clusters - 1`` degrees of freedom."""
    counted = np.arange(n_clusters.max()) < n_clusters[:, None]
    return counted[..., None, None] * square_root(matrix)[:, None]


def larger(first: Array, second: Array) -> Array:
    """The larger of a covariance and any symmetric matrix, in every direction.

    It is taken in the basis in which both are diagonal, so units of measure change nothing.
    """
    whiten = inverse_sqrt(first)[0]
    excess, directions = np.linalg.eigh(whiten.mT @ (second - first) @ whiten)
    excess_sqrt = first @ whiten @ directions * np.sqrt(np.maximum(excess, 0))[..., None, :]
    return first + excess_sqrt @ excess_sqrt.mT


def covering(cov_sqrts: Array) -> Array:
    """One matrix for several covariances, which are given by square roots ``(batch, m, k, k)``.

    Its diagonal is the largest of theirs. It is the nearest of them plus what that takes, so that a
    test made from it alone is never bolder than that one's.
    """
    covs = cov_sqrts @ cov_sqrts.mT
    variances = diagonal(covs)
    largest = variances.max(axis=1)
    nearest = ratio(variances, largest[:, None]).sum(axis=-1).argmax(axis=1)
    cov = covs[np.arange(len(covs)), nearest]
    return cov + (largest - diagonal(cov))[..., None] * np.eye(cov.shape[-1])


def require_positive(cov: Array) -> None:
    """Refuse a negative variance."""
    if (diagonal(cov) < 0).any():
        raise PanelError(
            "The estimated variance is negative, which the truncated kernel allows. Use another "
            "kernel or a smaller bandwidth."
        )


def require_variation(cov: Array, bread: Array, variance: Array) -> None:
    """Refuse variances that are only rounding error beside the classical `variance` x `bread`."""
    require_positive(cov)
    if (diagonal(cov) < 1e-12 * diagonal(bread) * variance[:, None]).any():
        raise PanelError(
            "The estimated variance is zero by construction, as with two units and time effects, "
            "or a truncated kernel as wide as the sample. Choose another cov, kernel or bandwidth."
        )
