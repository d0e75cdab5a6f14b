"""The classical, White, long-run and Driscoll-Kraay covariances.

The influences w, residuals e and scores s are those of `covariance/base.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import (
    KERNEL_OPTIONS,
    Covariance,
    CovarianceEstimator,
    CovarianceOptions,
    Scores,
    SmallSampleFactor,
    block_scores,
    outer_sum,
    require_positive,
)
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.covariance.stationary import contrasts, control_covariances, without_controls
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import ByUnit, gather_units, sum_units
from xpanel.transforms.effects import by_period

# Prewhitened quadratic spectral, which has the smallest worst-case size error for DOLS.
DOLS_HAC = LongRun("quadratic_spectral", "andrews", "spc")

DEGREES_OF_FREEDOM = SmallSampleFactor("n / df", lambda n, k, df, G: n / df)

WIDE_BANDWIDTH = NoteKind(
    "wide_bandwidth",
    "warning",
    "A bandwidth of {bandwidth:g} exceeds the number of periods, which makes the standard errors "
    "far too small.",
    "Use a small fraction of that number.",
    "The bandwidth exceeds the number of periods: the standard errors are too small.",
)


class _Sandwich(CovarianceEstimator):
    """A covariance that is a matrix times the small-sample factor, and is tested as normal."""

    def _scaled(
        self, matrix: Array, title: str, scores: Scores, options: CovarianceOptions, report: Report
    ) -> Covariance:
        require_positive(matrix)
        factor = self.factor_for(scores, options, scores.nobs)
        report.setting(
            "standard_errors",
            "{title}; {correction}",
            title=title,
            correction=lambda index: self.describe_factor(factor[index]),
            factor=factor,
        )
        return Covariance(matrix * factor[:, None, None])


class Classical(_Sandwich):
    r""":math:`V = \hat\sigma^2 \sum_{it} w_{it} w_{it}'`, for errors that are iid."""

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        variance = sum_of_squares(scores.residuals).sum(axis=1) / scores.nobs
        matrix = _scaled_grams(scores.data, scores.fit.influence_map, variance[:, None])
        return self._scaled(matrix, "classical (iid)", scores, options, report)


class White(_Sandwich):
    r""":math:`V = \sum_{it} s_{it} s_{it}'`, for independent errors of any variance.

    References
    ----------
    White (1980), Econometrica 48, 817-838.
    """

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        def block_sum(*factors: Array) -> Array:
            return outer_sum(block_scores(*factors)).sum(axis=1)

        matrix = sum_units(block_sum, *scores.factors)
        return self._scaled(matrix, "heteroskedasticity-robust", scores, options, report)


@dataclass(frozen=True, kw_only=True, eq=False)
class LongRunSandwich(_Sandwich):
    r""":math:`V = \sum_i \omega_i \sum_t w_{it} w_{it}'`, for independent units.

    :math:`\omega_i` is a kernel estimate of unit i's long-run error variance or, with
    `common_variance`, the mean of these. That holds for regressors that move slowly, as I(1) ones
    do; what comes through I(0) regressors is added as in `covariance/stationary.py`.

    References
    ----------
    Mark and Sul (2003), Oxford Bulletin of Economics and Statistics 65, 655-680.
    """

    common_variance: bool = False

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        design, variances = scores.design, scores.long_run_variances
        title = "long-run sandwich, with each unit's own long-run variance"
        if self.common_variance:
            title = "standard, with the mean of the units' long-run variances"
            if variances is None:
                variances = unit_long_run_variances(scores.residuals, design.mask, options, report)
            variances = np.mean(variances, axis=1, keepdims=True, where=design.units)

        hac, controls = scores.hac or options.hac(DOLS_HAC), contrasts(design)
        trending = without_controls(scores.fit, controls)
        if variances is None:
            matrix = _with_own_variances(scores, trending, hac, report)
        else:
            matrix = _scaled_grams(scores.data, trending, variances)
        if controls.size:
            title += ", and a kernel sum of scores for I(0) regressors"
            matrix += control_covariances(
                scores.data, scores.fit, controls, scores.residuals, design.mask, hac
            ).sum(axis=1)
        return self._scaled(matrix, title, scores, options, report)


class DriscollKraay(CovarianceEstimator):
    r"""The long-run covariance of :math:`\sum_i s_{it}` over t, for any dependence between units.

    By default it has Bartlett weights on :math:`\lfloor 4 (T / 100)^{2/9} \rfloor` lags.

    References
    ----------
    Driscoll and Kraay (1998), Review of Economics and Statistics 80, 549-560.
    """

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        periods = by_period(*scores.design.shape[1:])
        observed = periods.level_counts(scores.design.mask) > 0
        T = observed.sum(axis=1)
        if (T < 3).any():
            raise PanelError(
                message("Driscoll-Kraay errors need at least three periods. Use {cov='cluster'}.")
            )
        lags = shared_choice(np.floor(4 * (T / 100) ** (2 / 9)), "their default bandwidth")
        hac = options.hac(LongRun("bartlett", lags + 1))
        period_sums = periods.level_sums(block_scores, *scores.factors)
        long_run = long_run_covariance(period_sums, observed, hac)
        matrix = long_run.omega * T[:, None, None]
        require_positive(matrix)
        report.setting("standard_errors", "Driscoll-Kraay; no small-sample factor")
        report_hac(hac, long_run.bandwidth[:, None], T[:, None], report)
        return Covariance(matrix)


IID = Classical(name="iid", short_title="iid", options=("small_sample",), factor=DEGREES_OF_FREEDOM)
HETERO = White(
    name="hetero",
    short_title="heteroskedastic",
    options=("small_sample",),
    factor=DEGREES_OF_FREEDOM,
)
SANDWICH = LongRunSandwich(
    name="sandwich",
    short_title="sandwich",
    options=("small_sample", *KERNEL_OPTIONS),
    factor=DEGREES_OF_FREEDOM,
    long_run=True,
)
STANDARD = LongRunSandwich(
    name="standard",
    short_title="standard",
    options=("small_sample", *KERNEL_OPTIONS),
    factor=DEGREES_OF_FREEDOM,
    long_run=True,
    common_variance=True,
)
DRISCOLL_KRAAY = DriscollKraay(
    name="driscoll_kraay", short_title="Driscoll-Kraay", options=KERNEL_OPTIONS
)


def sum_of_squares(residuals: Array) -> Array:
    """Each unit's, ``(batch, unit)``."""
    return gather_units(lambda block: np.vecdot(block, block), residuals)


def unit_long_run_variances(
    residuals: Array, mask: Array, options: CovarianceOptions, report: Report
) -> Array:
    """Each unit's long-run variance of `residuals`, ``(batch, unit)``."""
    hac = options.hac(DOLS_HAC)

    def of_block(residuals: Array, mask: Array) -> tuple[Array, Array, Array]:
        return _long_run_variances(residuals, mask, hac)

    variances, bandwidths, periods = gather_units(of_block, residuals, mask)
    report_hac(hac, bandwidths, periods, report)
    return variances


def report_hac(hac: LongRun, bandwidths: Array, periods: Array, report: Report) -> None:
    """Record the kernel, and the units' `bandwidths` if a rule chose them: ``(batch, unit)``."""
    low, median, high = _spread(bandwidths, periods > 0)
    report.statistic("bandwidth", median)
    is_chosen = isinstance(hac.bandwidth, str)
    if not is_chosen:
        report.add(WIDE_BANDWIDTH, hac.bandwidth > periods.max(axis=1), bandwidth=hac.bandwidth)

    def chosen(index: int) -> str:
        text = f"; bandwidth {median[index]:.3g}"
        if low[index] < high[index]:
            text += f" at the median, from {low[index]:.3g} to {high[index]:.3g}"
        return text

    report.setting(
        "long_run_variance",
        "{rule}{chosen}",
        rule=hac.describe(),
        chosen=chosen if is_chosen else "",
        kernel=hac.kernel,
        bandwidth=hac.bandwidth,
        prewhiten=hac.prewhiten,
    )


def _spread(values: Array, used: Array) -> tuple[Array, Array, Array]:
    """The least, the median and the greatest over the `used` units, from one sort."""
    ordered = np.sort(np.where(used, values, np.inf), axis=1)
    last = used.sum(axis=1, keepdims=True) - 1
    places = np.hstack([np.zeros_like(last), last // 2, (last + 1) // 2, last])
    low, below, above, high = np.take_along_axis(ordered, places, axis=1).T
    return low, (below + above) / 2, high


def _long_run_variances(residuals: Array, mask: Array, hac: LongRun) -> tuple[Array, Array, Array]:
    """For a block of units: the long-run variances, their bandwidths and the units' lengths."""
    long_run = long_run_covariance(residuals[..., None], mask, hac)
    return long_run.omega[..., 0, 0], long_run.bandwidth, mask.sum(axis=2)


def _scaled_grams(data: Array, influence_map: Array, variances: Array) -> Array:
    """The sum over units of ``variances[i]`` times the Gram matrix of the unit's influences."""
    return sum_units(_block_scaled_grams, data, influence_map[:, None], variances)


def _block_scaled_grams(data: Array, influence_map: Array, variances: Array) -> Array:
    influence = influence_map.mT @ data.mT
    grams = np.vecdot(influence[..., None, :], influence[..., None, :, :])
    return (grams * variances[..., None, None]).sum(axis=1)


def _with_own_variances(
    scores: Scores, influence_map: Array, hac: LongRun, report: Report
) -> Array:
    """`_scaled_grams` with `unit_long_run_variances`, in one pass over the data."""

    def sums(data: Array, residuals: Array, mask: Array) -> tuple[Array, ByUnit, ByUnit]:
        variances, bandwidths, periods = _long_run_variances(residuals, mask, hac)
        matrix = _block_scaled_grams(data, influence_map[:, None], variances)
        return matrix, ByUnit(bandwidths), ByUnit(periods)

    matrix, bandwidths, periods = sum_units(sums, scores.data, scores.residuals, scores.design.mask)
    report_hac(hac, bandwidths.values, periods.values, report)
    return matrix
