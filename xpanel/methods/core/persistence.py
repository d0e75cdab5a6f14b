"""How persistent a series is, pooled over units."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import ONE, Array, ratio
from xpanel.formula.design import Design
from xpanel.formula.drifts import absorbed_paths
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import autocorrelation, masked

# Only a root this far below that of random walks, beyond sampling error, counts as stationary.
_CLEARLY_BELOW = 0.15


def looks_stationary(design: Design, level: Array) -> Array:
    """For each slice, whether what the effects and trends leave of `level` is far from a walk."""
    mask = design.mask & (level == level)
    effects = [unit_specific(design.shape[1], [ONE]), *absorbed_paths(design)]
    projection = Projection(mask, effects)
    root = autocorrelation(masked(projection.residuals([level])[..., 0], mask))
    n_units = np.count_nonzero(design.periods, axis=1) if level.shape[1] > 1 else 1
    length = ratio(design.periods.sum(axis=1), np.count_nonzero(design.periods, axis=1))
    most = highest_root(root, projection.unit_rank.max(axis=1), n_units, length)
    return most < 1 - _CLEARLY_BELOW


def highest_root(root: Array, own_terms: Array | int, n_units: Array | int, length: Array) -> Array:
    """The most that a pooled `root` of residuals can be, given its bias and its sampling error."""
    # A constant lowers the root of walks by 3 / T, and each further term of a unit by 4.5 / T.
    bias = np.maximum(4.5 * own_terms - 1.5, 0) / (length + 1)
    return root + bias + 13 / (length * np.sqrt(n_units))
