"""Bandwidths chosen from the data, for series ``(..., time, column)`` that are zero off `mask`."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import Array, column_dots, ratio
from xpanel.inference.kernels import Kernel


def andrews(series: Array, mask: Array, kernel: Kernel, max_root: float, intercept: bool) -> Array:
    """Andrews (1991), from an AR(1) for each column, fitted on adjacent periods."""
    now, before = series[..., 1:, :], series[..., :-1, :]
    paired = (mask[..., 1:] & mask[..., :-1])[..., None]
    if not paired.all():
        now, before = now * paired, before * paired
    if intercept:
        share = ratio(paired, paired.sum(axis=-2, keepdims=True))
        now, before = (each - share * each.sum(axis=-2, keepdims=True) for each in (now, before))
    cross, past = column_dots(now, before), column_dots(before, before)
    root = np.clip(ratio(cross, past), -max_root, max_root)
    noise = column_dots(now, now) - 2 * root * cross + root**2 * past
    size = (ratio(noise, noise.max(axis=-1, keepdims=True), 1.0) / (1 - root) ** 2) ** 2
    curvature = (1 - root) ** 2 * ((1 + root) if kernel.order == 1 else (1 - root)) ** 2
    alpha = (4 * root**2 / curvature * size).sum(axis=-1) / size.sum(axis=-1)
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
