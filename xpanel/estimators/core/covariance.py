"""The covariance that the user chose, for any pooled regression."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from xpanel._utils.arrays import Array, diagonal
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance import sandwich
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.covariance.robust import ALL_THE_LEVERAGE, leverages, robust_covariance
from xpanel.covariance.sandwich import Covariance
from xpanel.estimators.base import Options
from xpanel.estimators.core.clusters import cluster_covariance
from xpanel.estimators.core.controls import contrasts, control_covariances, without_controls
from xpanel.estimators.core.regression import Regression
from xpanel.formula.design import Design
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import ByUnit, gather_units, map_units, sum_units
from xpanel.transforms.effects import by_period
from xpanel.transforms.series import unit_ranges

# Prewhitened quadratic spectral, which has the smallest worst-case size error for DOLS.
DOLS_HAC = LongRun("quadratic_spectral", "andrews", "spc")


def unit_long_run_variances(
    residuals: Array, mask: Array, options: Options, report: Report
) -> Array:
    """Each unit's long-run variance of `residuals`, ``(batch, unit)``."""
    hac = options.hac(DOLS_HAC)
    estimate = partial(_long_run_variances, hac=hac)
    variances, bandwidths, periods = gather_units(estimate, residuals, mask)
    report_hac(hac, bandwidths, periods, report)
    return variances


def _long_run_variances(residuals: Array, mask: Array, hac: LongRun) -> tuple[Array, Array, Array]:
    long_run = long_run_covariance(residuals[..., None], mask, hac)
    return long_run.omega[..., 0, 0], long_run.bandwidth, mask.sum(axis=2)


def report_hac(hac: LongRun, bandwidths: Array, periods: Array, report: Report) -> None:
    """Record the kernel and, if it was chosen unit by unit, the range of the bandwidth."""
    used = periods > 0
    if not isinstance(hac.bandwidth, str):
        report.warn(
            "wide bandwidth",
            f"A bandwidth of {hac.bandwidth:g} exceeds the number of periods, which makes the "
            "standard errors far too small. Use a small fraction of that number.",
            hac.bandwidth > periods.max(axis=1),
        )
    ordered = np.sort(np.where(used, bandwidths, np.inf), axis=1)
    last = used.sum(axis=1, keepdims=True) - 1
    places = np.hstack([0 * last, last // 2, (last + 1) // 2, last])
    low, below, above, high = np.take_along_axis(ordered, places, axis=1).T
    median = (below + above) / 2
    report.statistic("bandwidth", median)
    text: str | Iterable[str] = hac.describe()
    if isinstance(hac.bandwidth, str):
        text = [
            f"{text}; bandwidth {m:.3g}"
            + (f" at the median, from {a:.3g} to {b:.3g}" if a < b else "")
            for a, m, b in zip(low, median, high, strict=True)
        ]
    report.fact("Long-run variance", text)


def influence_sandwich(data: Array, influence_map: Array, variances: Array) -> Array:
    return sum_units(_meat, data, influence_map[:, None], variances)


def _long_run_sandwich(
    data: Array, influence_map: Array, residuals: Array, mask: Array, hac: LongRun, report: Report
) -> Array:
    """`influence_sandwich` with `unit_long_run_variances`, in one pass over the data."""

    def sums(data: Array, residuals: Array, mask: Array) -> tuple[Array, ...]:
        variances, *rest = _long_run_variances(residuals, mask, hac)
        return _meat(data, influence_map[:, None], variances), *map(ByUnit, rest)

    cov, bandwidths, periods = sum_units(sums, data, residuals, mask)
    report_hac(hac, bandwidths.values, periods.values, report)
    return cov


def _meat(data: Array, influence_map: Array, variances: Array) -> Array:
    influence = influence_map.mT @ data.mT
    grams = np.vecdot(influence[..., None, :], influence[..., None, :, :])
    return sandwich.scaled_sandwich(grams, variances)


def pooled_covariance(
    design: Design,
    data: Array,
    fit: Regression,
    residuals: Array,
    df_resid: Array,
    options: Options,
    report: Report,
    variances: Array | None = None,
    corrections: Array | None = None,
    hac: LongRun | None = None,
) -> Covariance:
    """The covariance of an estimate whose influence is ``data @ fit.influence_map``.

    `variances` are the units' long-run variances, if the estimator has its own, made by `hac`.
    `corrections` are further terms of each observation's score, beside influence times residual.
    """
    nobs, influence_map = design.periods.sum(axis=1), fit.influence_map
    factor = nobs / df_resid if options.corrects_small_sample else np.ones(len(nobs))
    scores = (data, influence_map[:, None], residuals, corrections)
    if options.cov == "robust":
        influence = map_units(_influence, data, influence_map[:, None])
        return robust(design, influence, residuals, report, corrections)
    if options.cov == "cluster":
        return cluster_covariance(design, lambda e: e.level_sums(_scores, *scores), options, report)
    if options.cov == "driscoll_kraay":
        cov = _driscoll_kraay(design, scores, options, report)
        require_positive(cov)
        return Covariance(cov)

    if options.cov == "hetero":
        title = "heteroskedasticity-robust"
        cov = sum_units(lambda *block: sandwich.clustered(_scores(*block)).sum(axis=1), *scores)
    elif options.cov == "iid":
        title = "classical (iid)"
        variances = sum_of_squares(residuals).sum(axis=1, keepdims=True) / nobs[:, None]
        cov = influence_sandwich(data, influence_map, variances)
    else:
        title = "long-run sandwich, with each unit's own long-run variance"
        if options.cov == "standard":
            title = "standard, with the mean of the units' long-run variances"
            if variances is None:
                variances = unit_long_run_variances(residuals, design.mask, options, report)
            variances = np.mean(variances, axis=1, keepdims=True, where=design.units)
        controls, hac = contrasts(design), hac or options.hac(DOLS_HAC)
        trending = without_controls(fit, controls)
        if variances is None:
            cov = _long_run_sandwich(data, trending, residuals, design.mask, hac, report)
        else:
            cov = influence_sandwich(data, trending, variances)
        if controls.size:
            title += ", and a kernel sum of scores for I(0) regressors"
            cov += control_covariances(data, fit, controls, residuals, design.mask, hac).sum(axis=1)
    require_positive(cov)
    report.fact("Standard errors", [title + sandwich.scaled_by(each, "n / df") for each in factor])
    return Covariance(cov * factor[:, None, None])


def robust(
    design: Design,
    influence: Array,
    residuals: Array,
    report: Report,
    corrections: Array | None = None,
    deviations: Array | None = None,
    changes: Array | None = None,
) -> Covariance:
    """`robust_covariance`, with what the user should know about it.

    An estimator that is no linear regression passes its own `changes` without each unit.
    """
    n_units, k = design.units.sum(axis=1), influence.shape[-1]
    instead = option(cov="sandwich")
    if design.spec.ardl:  # which has no such covariance
        instead = f"ardl(..., common=True) with {option(cov='driscoll_kraay')}"
    if (n_units < 3).any():
        raise PanelError(
            f"{option(cov='robust')} compares units with each other, and needs at least three. Use "
            f"{instead}."
        )
    within = "jackknife over units" if deviations is None else "dispersion of the units' slopes"
    if changes is not None:
        used = design.units[..., None]
        deviations = (changes - np.mean(changes, axis=1, where=used, keepdims=True)) * used
        deviations = deviations * ((n_units - 1) / n_units)[:, None, None]
    cov = robust_covariance(influence, residuals, design.mask, corrections, deviations)
    report.fact("Standard errors", f"robust: {within}, plus the covariance of their shocks")
    decisive = _decisive_units(design, leverages(cov.shares))
    report.warn(
        "decisive unit",
        lambda b: (
            f"A coefficient rests on {design.layout.name_units(decisive[b])} alone, so no "
            "comparison of units can measure its error, and its standard error is too small. "
            f"For that coefficient use {instead}."
        ),
        decisive.any(axis=1),
    )
    report.warn(
        "too few clusters",
        "There are no more units than coefficients, so the covariance is singular and unreliable. "
        f"Use {instead}, or put categoricals after the bar.",
        n_units <= k,
    )
    return cov


def _decisive_units(design: Design, leverage: Array) -> Array:
    """The units without which some coefficient could not be estimated, or hardly."""
    decisive = leverage >= ALL_THE_LEVERAGE
    if (leverage > 0.5).any():
        # Time effects spread a little of a one-unit policy dummy over all the other units.
        low, high = unit_ranges([column.values for column in design.regressors], design.mask)
        changes = low < high
        decisive |= (changes & (changes.sum(axis=1, keepdims=True) == 1)).any(axis=2)
    return decisive


def sum_of_squares(residuals: Array) -> Array:
    return gather_units(lambda residuals: np.vecdot(residuals, residuals), residuals)


def require_positive(cov: Array) -> None:
    variances = diagonal(cov)
    if (variances < 0).any():
        raise PanelError(
            "The estimated variance is negative, which the truncated kernel allows. Use another "
            "kernel or a smaller bandwidth."
        )


def require_variation(cov: Array, bread: Array, variance: Array) -> None:
    """Refuse variances that are only rounding error beside the classical ones."""
    require_positive(cov)
    if (diagonal(cov) < 1e-12 * diagonal(bread) * variance[:, None]).any():
        raise PanelError(
            "The estimated variance is zero by construction, as with two units and time effects, "
            "or a truncated kernel as wide as the sample. Choose another cov, kernel or bandwidth."
        )


def _influence(data: Array, influence_map: Array) -> Array:
    return (influence_map.mT @ data.mT).mT


def _scores(
    data: Array, influence_map: Array, residuals: Array, corrections: Array | None
) -> Array:
    scores = _influence(data, influence_map) * residuals[..., None]
    return scores if corrections is None else scores + corrections


def _driscoll_kraay(design: Design, scores: tuple, options: Options, report: Report) -> Array:
    periods = by_period(*design.shape[1:])
    observed = periods.level_counts(design.mask) > 0
    lengths = observed.sum(axis=1)
    if (lengths < 3).any():
        raise PanelError(
            f"Driscoll-Kraay errors need at least three periods. Use {option(cov='cluster')}."
        )
    lags = shared_choice(np.floor(4 * (lengths / 100) ** (2 / 9)), "their default bandwidth")
    hac = options.hac(LongRun("bartlett", lags + 1))
    cov, bandwidth = sandwich.driscoll_kraay(periods.level_sums(_scores, *scores), observed, hac)
    report.fact("Standard errors", "Driscoll-Kraay; no small-sample factor")
    report_hac(hac, bandwidth[:, None], lengths[:, None], report)
    return cov


CLUSTER_FIRST = ("cluster", "robust", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
SANDWICH_FIRST = ("sandwich", "robust", "standard", "iid", "hetero", "cluster", "driscoll_kraay")
ROBUST_FIRST = ("robust", "cluster", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
SHORT_RUN = CLUSTER_FIRST[:5]
MEAN_GROUP = ("nonparametric", "robust", "sandwich")
