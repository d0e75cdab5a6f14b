"""Columns that are zero in most periods, held as the periods that each unit has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array


@dataclass(frozen=True)
class Packed:
    """Stands for a ``(batch, unit, time, column)`` array as an argument of `map_units` and its kin.

    They take one block of units at a time, and only that block is written out in full.
    """

    values: Array
    periods: Array
    n_periods: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:2], self.n_periods, self.values.shape[3])

    def __getitem__(self, block: tuple[slice, slice]) -> Array:
        values = self.values[block]
        # Time runs fastest in memory, as in `stack_columns`.
        full = np.zeros((*values.shape[:2], values.shape[3], self.n_periods)).mT
        np.put_along_axis(full, self.periods[block], values, axis=2)
        return full


def pack(columns: Array, mask: Array, width: int) -> tuple[Array, Array]:
    """The `values` and `periods` of a block whose units have at most `width` cells in `mask`."""
    periods = np.argsort(~mask, axis=2, kind="stable")[..., :width, None]
    return np.take_along_axis(columns, periods, axis=2), periods
