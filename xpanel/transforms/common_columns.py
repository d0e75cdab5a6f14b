"""The last stage of the projection: a few columns whose coefficients are common to all units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xpanel.arrays import Array, diagonal
from xpanel.transforms.blocks import map_units, stack_columns, sum_units
from xpanel.transforms.linalg import inverse_root
from xpanel.transforms.unit_columns import scaled

# Columns are scaled to unit length, so this is the squared share of one that must be left.
_TOLERANCE = 1e-11
_HARMLESS_INFLATION = 100


class CommonColumns:
    """The normal equations of `columns`, given what the earlier stages leave of them.

    `weights` and `scale` are as in `SharedEffects`.
    """

    def __init__(
        self, columns: Sequence[Array], residuals: Array, mask: Array, weights: Array, scale: Array
    ) -> None:
        self._columns, self._residuals = list(columns), residuals
        self._mask, self._weights = mask, weights

        def sums(columns: list, residuals: Array, mask: Array, weights: Array, scale: Array) -> Any:
            kept = columns if mask.all() else [np.where(mask, each, 0.0) for each in columns]
            kept = [np.broadcast_to(each, mask.shape) for each in kept]
            if scale is not None:
                kept, residuals = [each * scale for each in kept], scaled(residuals, scale)
            sizes = np.stack([(np.vecdot(each, each) * weights).sum(axis=1) for each in kept], -1)
            return _cross_products(residuals, residuals, weights), sizes

        gram, sizes = sum_units(sums, list(columns), residuals, mask, weights, scale)
        self._root, self.rank = inverse_root(gram, _TOLERANCE, sizes)
        # Normal equations lose digits as the columns' variance inflation grows. A second round
        # on the residuals wins them back.
        inflation = np.vecdot(self._root, self._root) * diagonal(gram)
        self.rounds = 1 if inflation.max() < _HARMLESS_INFLATION else 2

    def solve(self, values: Array, are_residuals: bool = True) -> Array:
        """Coefficients, ``(batch, coefficient, column)``, for `values` after the earlier stages."""
        columns = self._residuals
        if not are_residuals:
            columns = map_units(stack_columns, self._mask, self._columns)
        right = sum_units(_cross_products, columns, values, self._weights)
        return self._root @ (self._root.mT @ right)

    def remove(self, values: Array, solution: Array) -> Array:
        def remove(values: Array, columns: Array) -> Array:
            fit = solution.mT[:, None] @ columns.mT
            return np.subtract(values.mT, fit, out=fit).mT

        return map_units(remove, values, self._residuals)


def _cross_products(a: Array, b: Array, weights: Array) -> Array:
    return (a.mT @ b * weights[..., None, None]).sum(axis=1)
