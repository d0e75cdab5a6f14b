"""An outlier-robust mean: Huber's weights, and from there Tukey's biweight.

It is Stata's robust regression on a constant, which xtmg uses for its option ``robust``.

References
----------
Hamilton (1991), Stata Technical Bulletin 2, 21-26.
Street, Carroll and Ruppert (1988), The American Statistician 42, 152-154.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xpanel.arrays import Array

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
