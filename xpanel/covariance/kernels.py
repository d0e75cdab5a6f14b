"""Kernels for long-run covariances, and the rules that choose their bandwidth from the data.

The rules take series ``(..., time, column)`` that are zero outside the sample.

References
----------
Andrews (1991), Econometrica 59, 817-858.
Newey and West (1994), Review of Economic Studies 61, 631-653.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import Array, column_dots, ratio


@dataclass(frozen=True)
class Kernel:
    """The optimal bandwidth is ``constant * (alpha * n) ** (1 / (2 * order + 1))``.

    `weights` gives, for each bandwidth, those of lags 1, 2, ... up to a limit or until they are
    zero. `pilot_rate` is the exponent of the pilot lag in Newey and West (1994).
    """

    title: str
    weights: Callable[[Array, int], Array]
    order: int
    constant: float
    pilot_rate: float | None


def _within_bandwidth(weight: Callable[[Array], Array]) -> Callable[[Array, int], Array]:
    """The `Kernel.weights` of a kernel that is zero beyond the bandwidth."""

    def weights(bandwidth: Array, n_lags: int) -> Array:
        lags = np.arange(1, min(n_lags, int(bandwidth.max())) + 1)
        x = ratio(lags, bandwidth[..., None], 2.0)
        return np.where(x <= 1, weight(x), 0.0)

    return weights


_bartlett = _within_bandwidth(lambda x: 1 - x)
_parzen = _within_bandwidth(lambda x: np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3))
_truncated = _within_bandwidth(np.ones_like)


def _quadratic_spectral(bandwidth: Array, n_lags: int) -> Array:
    """``3 (sin z / z - cos z) / z**2`` at ``z = 6 pi lag / (5 bandwidth)``."""
    step = 6 * np.pi / 5 / np.maximum(bandwidth, 1e-100)
    # Turning by equal steps is several times faster than a sine and cosine for each lag.
    turns = _powers(np.exp(1j * step), n_lags)
    over_z = np.multiply.outer(1 / np.arange(1, n_lags + 1), 1 / step)
    weights = 3 * (turns.imag * over_z - turns.real) * over_z**2
    if step.min() < 0.02:  # the closed form cancels badly near zero, where the series is exact
        near = np.maximum(over_z, 1.0) ** -2
        weights = np.where(over_z > 50, 1 - near * (1 / 10 - near / 280), weights)
    return np.moveaxis(weights, 0, -1).copy()


def _powers(base: Array, count: int) -> Array:
    """Powers 1 to `count` along a new first axis, by doubling."""
    powers = np.empty((count, *base.shape), base.dtype)
    powers[:1], done = base, 1
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], powers[done - 1], out=powers[done : done + more])
        done += more
    return powers


KERNELS = {
    "bartlett": Kernel("Bartlett", _bartlett, 1, 1.1447, 2 / 9),
    "parzen": Kernel("Parzen", _parzen, 2, 2.6614, 4 / 25),
    "quadratic_spectral": Kernel("quadratic spectral", _quadratic_spectral, 2, 1.3221, 2 / 25),
    "truncated": Kernel("truncated", _truncated, 2, 0.6611, None),
}


def andrews(series: Array, mask: Array, kernel: Kernel, max_ar1: float, intercept: bool) -> Array:
    r"""Andrews (1991), from an AR(1) for each column, fitted on adjacent periods.

    With coefficients :math:`\rho` and innovation variances :math:`\sigma^2`, the `Kernel`'s alpha
    is the mean over columns, weighted by :math:`\sigma^4 / (1 - \rho)^4`, of
    :math:`4 \rho^2 / (1 - \rho^2)^2` for order 1 and :math:`4 \rho^2 / (1 - \rho)^4` for order 2.
    """
    now, before = series[..., 1:, :], series[..., :-1, :]
    paired = (mask[..., 1:] & mask[..., :-1])[..., None]
    if not paired.all():
        now, before = now * paired, before * paired
    if intercept:
        share = ratio(paired, paired.sum(axis=-2, keepdims=True))
        now, before = (each - share * each.sum(axis=-2, keepdims=True) for each in (now, before))
    cross, past = column_dots(now, before), column_dots(before, before)
    ar1 = np.clip(ratio(cross, past), -max_ar1, max_ar1)
    noise = column_dots(now, now) - 2 * ar1 * cross + ar1**2 * past
    # His equation (6.4), with the variances relative to the largest.
    size = (ratio(noise, noise.max(axis=-1, keepdims=True), 1.0) / (1 - ar1) ** 2) ** 2
    curvature = (1 - ar1) ** 2 * ((1 + ar1) if kernel.order == 1 else (1 - ar1)) ** 2
    alpha = (4 * ar1**2 / curvature * size).sum(axis=-1) / size.sum(axis=-1)
    return _optimal(alpha, mask.sum(axis=-1), kernel)


def newey_west(series: Array, n: Array, kernel: Kernel, prewhitened: bool) -> Array:
    """Newey and West (1994), from the autocovariances of the sum of the columns."""
    assert kernel.pilot_rate is not None
    total = series.sum(axis=-1)
    pilot = np.floor((3 if prewhitened else 4) * (n / 100) ** kernel.pilot_rate)
    level, moment = np.vecdot(total, total), np.zeros(total.shape[:-1])
    for lag in range(1, min(int(pilot.max()) + 1, total.shape[-1])):
        twice = 2 * np.vecdot(total[..., lag:], total[..., :-lag]) * (lag <= pilot)
        level, moment = level + twice, moment + lag**kernel.order * twice
    return _optimal(ratio(moment, level) ** 2, n, kernel)


def _optimal(alpha: Array, n: Array, kernel: Kernel) -> Array:
    return np.asarray(kernel.constant * (alpha * n) ** (1 / (2 * kernel.order + 1)))
