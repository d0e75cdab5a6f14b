"""Whether I(1) series drift."""

from __future__ import annotations

import numpy as np
from scipy import special

from xpanel.arrays import Array, ratio
from xpanel.inference.long_run import LongRun, long_run_covariance
from xpanel.transforms.blocks import gather_units, stack_columns
from xpanel.transforms.components import centred_by_unit

_HAC = LongRun("bartlett", "andrews", round_up=True, max_root=1 - 1e-9)


def unit_drifts(change: Array, mask: Array) -> tuple[Array, Array]:
    """Each unit's mean difference, and its t ratio."""

    def estimate(change: Array, mask: Array) -> tuple[Array, Array]:
        values, n = stack_columns(mask, [change]), mask.sum(axis=2)
        omega = long_run_covariance(centred_by_unit(values, mask), mask, _HAC).omega[..., 0, 0]
        total = values.sum(axis=(2, 3))
        return ratio(total, n), ratio(total, np.sqrt(np.abs(omega) * n))

    return gather_units(estimate, change, mask)


def drifts(t_ratios: Array, units: Array, change: Array) -> Array:
    """Whether the units' mean differences are not zero, all together or each on its own."""
    n = units.sum(axis=1)
    # Kernels understate the variance in short series, hence the generous limits.
    together = np.abs(t_ratios.sum(axis=1)) > 4.5 * np.sqrt(n if change.shape[1] > 1 else n * n)
    return together | drifts_differ(t_ratios, units)


def drifts_differ(t_ratios: Array, units: Array) -> Array:
    return (t_ratios**2).sum(axis=1) > 2 * special.chdtri(units.sum(axis=1), 1e-3)
