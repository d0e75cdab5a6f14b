"""What every mean group does about outlying units: a warning, or an outlier-robust mean.

The robust mean is Stata's robust regression on a constant, which xtmg uses for its option
``robust``: Huber's weights, and from there Tukey's biweight.

References
----------
Hamilton (1991), Stata Technical Bulletin 2, 21-26.
Street, Carroll and Ruppert (1988), The American Statistician 42, 152-154.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Estimate, Options

_MAX_ITERATIONS = 1_000
_MAD_OF_NORMAL = 0.6745
_BIWEIGHT_CUTOFF = 4.685  # in standard deviations

ROBUST_MEAN = NoteKind(
    "robust_mean",
    "note",
    "The covariance of robust means is diagonal and takes units as independent, so joint tests and "
    "functions of the coefficients ignore their correlation.",
    brief="",
)
DOMINANT_UNIT = NoteKind(
    "dominant_unit",
    "warning",
    "{units}, with {value:.4g}, gives {share:.0%} of the variance of the mean coefficient of "
    "{term}. The units' median is {median:.4g}.",
    "Compare with {average='robust'}.",
    "{units} dominates the mean coefficient of {term}.",
)
OUTLYING_UNIT = replace(DOMINANT_UNIT, code="outlying_unit", severity="note")


def with_chosen_average(estimate: Estimate, options: Options, report: Report) -> Estimate:
    """A mean group as ``average=`` asks for it. Any other estimate is returned as it is."""
    if options.pooling != "mean_group" or estimate.unit_params is None:
        return estimate
    if options.average != "robust":
        _check_for_a_dominant_unit(estimate, report)
        return estimate
    report.setting("standard_errors", "of an outlier-robust mean, one coefficient at a time")
    report.add(ROBUST_MEAN)
    params, cov = _robust_means(estimate.unit_params)
    auxiliary = estimate.auxiliary
    if auxiliary is not None:
        assert auxiliary.by_unit is not None
        means, joint = _robust_means(np.concatenate([estimate.unit_params, auxiliary.by_unit], -1))
        auxiliary = replace(auxiliary, params=means[:, params.shape[1] :], cov=joint)
    return replace(
        estimate,
        params=params,
        cov=cov,
        shares=None,
        rival_cov_sqrts=None,
        auxiliary=auxiliary,
        unit_changes=None,
        classical_cov=None,
    )


def robust_mean(values: Array) -> tuple[float, float]:
    """The robust mean and its standard error. If most values are equal, the plain ones."""
    n, deviations = len(values), values - values.mean()
    if n < 3 or not _median_absolute_deviation(values):
        return values.mean(), np.sqrt(deviations @ deviations / max(n * (n - 1), 1))
    cooks_distance = deviations**2 / (deviations @ deviations) * n / (n - 1)
    values = values[cooks_distance <= 1]
    n, mad = len(values), _median_absolute_deviation(values)
    if not mad:
        return robust_mean(values)

    def huber(e: Array) -> Array:
        return 2 * mad / np.maximum(np.abs(e), 2 * mad)

    def u(e: Array) -> Array:
        """The squared residual as a share of the biweight's cutoff, at most one."""
        return np.minimum(1, (_MAD_OF_NORMAL * e / (_BIWEIGHT_CUTOFF * mad)) ** 2)

    def biweight(e: Array) -> Array:
        return (1 - u(e)) ** 2

    weights = _reweighted(values, np.ones(n), huber, tolerance=0.05)
    weights = _reweighted(values, weights, biweight, tolerance=0.01)
    mean = np.average(values, weights=weights)

    # The standard error of Street, Carroll and Ruppert, from the mean slope of the psi function.
    e = values - mean
    slope = np.mean((1 - u(e)) * (1 - 5 * u(e)))
    correction = 1 + (1 - slope) / (slope * np.count_nonzero(weights))
    return mean, correction * np.std(weights * e, ddof=1) / (slope * np.sqrt(n))


def _median_absolute_deviation(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def _reweighted(
    values: Array, weights: Array, weight_of: Callable[[Array], Array], tolerance: float
) -> Array:
    """Iterate between the weighted mean and the weights, until none moves by `tolerance`."""
    for _ in range(_MAX_ITERATIONS):
        previous = weights
        weights = weight_of(values - np.average(values, weights=weights))
        if not weights.any():  # a start so far out that nothing is near it
            weights = weight_of(values - np.median(values))
        if np.abs(weights - previous).max() < tolerance:
            break
    return weights


def _robust_means(by_unit: Array) -> tuple[Array, Array]:
    """Of each coefficient in ``(batch, unit, k)``, and their diagonal covariance."""
    n_slices, _, k = by_unit.shape
    means, errors = np.empty((2, n_slices, k))
    for index, term in np.ndindex(n_slices, k):
        values = by_unit[index, :, term]
        means[index, term], errors[index, term] = robust_mean(values[~np.isnan(values)])
    return means, errors[..., None] ** 2 * np.eye(k)


def _check_for_a_dominant_unit(estimate: Estimate, report: Report) -> None:
    """Find the unit with the largest share in the variance of some mean coefficient."""
    design, by_unit = estimate.design, np.asarray(estimate.unit_params)
    N = design.units.sum(axis=1)
    squares = np.nan_to_num(by_unit - estimate.params[:, None]) ** 2
    shares = ratio(squares, squares.sum(axis=1, keepdims=True))
    largest = shares.max(axis=(1, 2))
    unit, term = np.unravel_index(shares.reshape(len(N), -1).argmax(axis=1), shares.shape[1:])

    # Among few units one often has half of it by chance. With normal slopes a unit's share, times
    # N / (N - 1), has a beta distribution; this is Bonferroni's bound for the largest.
    rest = np.clip(1 - largest * ratio(N, N - 1), 0, 1)
    chance = N * special.betainc(np.maximum(N - 2, 1) / 2, 0.5, rest)
    dominates = (largest > tuning.DOMINANT_SHARE) & (N > 3)
    # On real panels that is common, so it is only a note unless it is extreme or the means are of
    # ratios, as long-run coefficients are.
    is_extreme = (largest > tuning.OVERWHELMING_SHARE) & (chance < tuning.RARE_CHANCE)
    is_grave = dominates & (is_extreme | (estimate.auxiliary is not None))

    values = {
        "units": lambda index: design.layout.name_units(np.arange(design.shape[1]) == unit[index]),
        "term": lambda index: design.regressors[term[index]].label,
        "value": by_unit[np.arange(len(N)), unit, term],
        "share": largest,
        "median": lambda index: np.nanmedian(by_unit[index, :, term[index]]),
    }
    report.add(DOMINANT_UNIT, is_grave, **values)
    report.add(OUTLYING_UNIT, dominates & (chance < tuning.UNUSUAL_CHANCE) & ~is_grave, **values)
