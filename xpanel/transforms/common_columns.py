"""The last stage of the projection: a few columns whose coefficients are common to all units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import Array
from xpanel.transforms.blocks import map_units, stack_columns, sum_units
from xpanel.transforms.linalg import inverse_root

# Columns are scaled to unit length, so this is the squared share of one that must be left.
_TOLERANCE = 1e-11


class CommonColumns:
    """The normal equations of `columns`, given what the earlier stages leave of them."""

    def __init__(
        self, columns: Sequence[Array], residuals: Array, mask: Array, weights: Array
    ) -> None:
        self._columns, self._residuals = list(columns), residuals
        self._mask, self._weights = mask, weights

        def sums(columns: list[Array], residuals: Array, mask: Array, weights: Array) -> tuple:
            raw = stack_columns(mask, columns).mT
            sizes = (np.vecdot(raw, raw) * weights[..., None]).sum(axis=1)
            return _cross_products(residuals, residuals, weights), sizes

        gram, sizes = sum_units(sums, list(columns), residuals, mask, weights)
        self._root, self.rank = inverse_root(gram, _TOLERANCE, sizes)

    def solve(self, values: Array) -> Array:
        """Coefficients, ``(batch, coefficient, column)``, for residuals of the earlier stages."""

        def sums(columns: list[Array], values: Array, mask: Array, weights: Array) -> Array:
            return _cross_products(stack_columns(mask, columns), values, weights)

        right = sum_units(sums, self._columns, values, self._mask, self._weights)
        return self._root @ (self._root.mT @ right)

    def remove(self, values: Array, solution: Array) -> Array:
        def remove(values: Array, columns: Array) -> Array:
            return (values.mT - solution.mT[:, None] @ columns.mT).mT

        return map_units(remove, values, self._residuals)


def _cross_products(a: Array, b: Array, weights: Array) -> Array:
    return (a.mT @ b * weights[..., None, None]).sum(axis=1)
