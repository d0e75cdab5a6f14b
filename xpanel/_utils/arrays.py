"""The array convention of the numeric kernels.

Values on a panel have axes ``(batch, unit, time)``, with size 1 along an axis over which they do
not vary. Several columns add a last axis. Time is a complete calendar grid, so a gap is a run of
missing cells and a shift along the axis is a true lag.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Full-size arrays may also be Dask's, which behave alike; `lazy.is_lazy` tells them apart.
# Docstrings give the axes.
Array = NDArray[Any]

# Spelt so that no dim of the user's can be mistaken for one of them.
BATCH, UNIT, TIME = AXES = ("<batch>", "<unit>", "<time>")

# The intercept column. Code recognises it by identity, as in ``column is ONE``.
ONE = np.ones((1, 1, 1))
ONE.flags.writeable = False


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Elementwise division, with `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return np.where(zero, otherwise, numerator / np.where(zero, 1, denominator))


def column_dots(a: Array, b: Array) -> Array:
    """The inner product of each pair of columns of two ``(..., row, column)`` arrays."""
    return np.asarray(np.vecdot(a.mT, b.mT))


def diagonal(matrices: Array) -> Array:
    """The diagonal of each matrix on the last two axes, as a read-only view."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)
