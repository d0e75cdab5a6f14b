"""An outlier-robust mean: Huber's weights, and from there Tukey's biweight.

It is Stata's robust regression on a constant, which xtmg uses for its option ``robust``.

References
----------
Hamilton (1991), Stata Technical Bulletin 2, 21-26.
Street, Carroll and Ruppert (1988), The American Statistician 42, 152-154.

What every mean group does about wild units: a warning, or a robust mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate, Options

_MAX_ROUNDS = 1_000


def robust_mean(values: Array) -> tuple[float, float]:
    """The mean and its standard error. If most values are equal, the plain ones."""
    n, gaps = len(values), values - values.mean()
    if n < 3 or not _spread(values):
        return values.mean(), np.sqrt(gaps @ gaps / max(n * (n - 1), 1))
    cook = gaps**2 / (gaps @ gaps) * n / (n - 1)
    values = values[cook <= 1]
    n, m = len(values), _spread(values)
    if not m:
        return robust_mean(values)

    def u(e: Array) -> Array:
        return np.minimum(1, (0.6745 * e / (4.685 * m)) ** 2)

    weights = _settled(values, np.ones(n), lambda e: 2 * m / np.maximum(np.abs(e), 2 * m), 0.05)
    weights = _settled(values, weights, lambda e: (1 - u(e)) ** 2, 0.01)
    mean = np.average(values, weights=weights)
    a = np.mean((1 - u(values - mean)) * (1 - 5 * u(values - mean)))
    correction = 1 + (1 - a) / (a * np.count_nonzero(weights))
    return mean, correction * np.std(weights * (values - mean), ddof=1) / (a * np.sqrt(n))


def _spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def _settled(
    values: Array, weights: Array, weigh: Callable[[Array], Array], tolerance: float
) -> Array:
    for _ in range(_MAX_ROUNDS):
        residuals = values - np.average(values, weights=weights)
        before, weights = weights, weigh(residuals)
        if not weights.any():  # a start so far out that nothing is near it
            weights = weigh(values - np.median(values))
        if np.abs(weights - before).max() < tolerance:
            break
    return weights


def with_chosen_average(estimate: Estimate, options: Options, report: Report) -> Estimate:
    if options.pooling != "mean_group" or estimate.unit_params is None:
        return estimate
    if options.average != "robust":
        _warn_of_a_dominant_unit(estimate, report)
        return estimate
    report.fact("Standard errors", "of an outlier-robust mean, one coefficient at a time")
    report.note(
        "robust mean",
        "The covariance of robust means is diagonal, so tests of several coefficients, and "
        "functions of them, ignore their correlation. It also takes the units as independent.",
    )
    params, cov = _robust_means(estimate.unit_params)
    auxiliary = estimate.auxiliary
    if auxiliary is not None:
        means, joint = _robust_means(np.concatenate([estimate.unit_params, auxiliary.by_unit], -1))
        auxiliary = replace(auxiliary, params=means[:, params.shape[1] :], cov=joint)
    return replace(
        estimate,
        params=params,
        cov=cov,
        shares=None,
        rival_cov_roots=None,
        auxiliary=auxiliary,
        unit_changes=None,
        classical_cov=None,
    )


def _robust_means(by_unit: Array) -> tuple[Array, Array]:
    fits = np.array([[robust_mean(each[each == each]) for each in own.T] for own in by_unit])
    return fits[..., 0], fits[..., 1:] ** 2 * np.eye(fits.shape[1])


def _warn_of_a_dominant_unit(estimate: Estimate, report: Report) -> None:
    design, by_unit = estimate.design, np.asarray(estimate.unit_params)
    squares = np.nan_to_num(by_unit - estimate.params[:, None]) ** 2
    shares, N = ratio(squares, squares.sum(axis=1, keepdims=True)), design.units.sum(axis=1)
    largest = shares.max(axis=(1, 2))
    # Among few units one often has half of it by chance.
    rest = np.clip(1 - largest * ratio(N, N - 1), 0, 1)
    chance = N * special.betainc(np.maximum(N - 2, 1) / 2, 0.5, rest)
    dominates = (largest > 0.5) & (N > 3)
    # On real panels that is common, so it is only a note unless the means are of ratios.
    is_grave = dominates & (((largest > 0.9) & (chance < 1e-3)) | (estimate.auxiliary is not None))

    def text(index: int) -> str:
        unit, term = np.unravel_index(shares[index].argmax(), shares.shape[1:])
        return (
            f"{design.layout.name_units(np.arange(shares.shape[1]) == unit)}, with "
            f"{by_unit[index, unit, term]:.4g}, gives {largest[index]:.0%} of the variance of the "
            f"mean coefficient of {design.regressors[term].label}. The units' median is "
            f"{np.nanmedian(by_unit[index, :, term]):.4g}. Compare with {option(average='robust')}."
        )

    report.warn("dominant unit", text, is_grave)
    report.note("dominant unit", text, dominates & (chance < 0.01) & ~is_grave)
