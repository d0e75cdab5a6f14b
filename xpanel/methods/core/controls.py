"""I(0) regressors beside I(1) and deterministic ones.

The long-run sandwich holds for weights that move slowly. Those of a stationary control do not, so
the estimate's influence is split: the part of the regression without the controls, and the rest,
whose variance is a kernel sum of its scores.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel.arrays import Array
from xpanel.inference.long_run import LongRun, long_run_covariance
from xpanel.methods.core.regression import Regression
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse


def without_controls(fit: Regression, controls: Array) -> Array:
    """The influence map of the regression without the `controls`, with zeros in their place."""
    if not controls.any():
        return fit.influence_map
    through_controls = fit.influence_map[..., controls] @ _knock_on(fit, controls)
    return np.asarray((fit.influence_map - through_controls) * ~controls)


def control_covariances(
    data: Array, fit: Regression, controls: Array, residuals: Array, mask: Array, hac: LongRun
) -> Array:
    """Each unit's part of the variance that comes through the `controls`."""

    def kernel_sums(data: Array, influence_map: Array, residuals: Array, mask: Array) -> Array:
        scores = (influence_map.mT @ data.mT * residuals[:, :, None]).mT
        omega = long_run_covariance(scores, mask, replace(hac, prewhiten=None)).omega
        return omega * mask.sum(axis=2)[..., None, None]

    influence_map, knock_on = fit.influence_map[..., controls], _knock_on(fit, controls)
    if influence_map.ndim < data.ndim:  # one regression for all units
        influence_map, knock_on = influence_map[:, None], knock_on[:, None]
    return knock_on.mT @ gather_units(kernel_sums, data, influence_map, residuals, mask) @ knock_on


def _knock_on(fit: Regression, controls: Array) -> Array:
    """How an error in each control's coefficient moves all the coefficients."""
    rows = fit.bread[..., controls, :]
    return inverse(rows[..., controls]) @ rows
