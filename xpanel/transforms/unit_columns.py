"""Columns that are zero in most periods, held as the periods that each unit has.

The first stage of the projection: the columns on which each unit has its own coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xpanel._utils import lazy
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError
from xpanel.transforms.blocks import map_units, stack_columns
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import (
    quick_orthonormalize,
    regress_on_first,
    remove_span,
    solve_triangle,
)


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


MAX_UNIT_COLUMNS = 2_000
# Where no unit has more than this share of the periods, only those that it has are held.
PACKED_SHARE = 0.25
_MANY_COLUMNS = 4


class UnitColumns:
    """`are_many` says that the units' bases would cost more than a regression without them.

    `scale` is the square root of each cell's weight. The basis is that of the scaled columns.
    """

    def __init__(self, mask: Array, effects: Sequence[Effect], scale: Array = None) -> None:
        self.scale = scale
        self.mask, self._n_cells = mask, [effect.n_cells for effect in effects]
        self._parts = [(effect.cells, list(effect.columns)) for effect in effects]
        self._size = sum(n * len(e.columns) for n, e in zip(self._n_cells, effects, strict=True))
        if self._size > MAX_UNIT_COLUMNS:
            raise PanelError(
                f"The model gives each unit {self._size:,} coefficients of its own; the limit is "
                f"{MAX_UNIT_COLUMNS:,}."
            )
        leaves = lazy.leaves([mask, self._parts, scale])
        self._is_lazy = any(map(lazy.is_lazy, leaves))
        self.are_many = self._size >= _MANY_COLUMNS and any(each.shape[1] > 1 for each in leaves)

    @property
    def basis(self) -> Array:
        """Orthonormal, for each unit or for all: ``(batch, unit, time, column)``."""
        return self._factors[0]

    @property
    def triangle(self) -> Array:
        """What maps the basis to the columns."""
        return self._factors[1]

    def regress(
        self, columns: list[Array], n_solved: int, theta: Array = None, groups: Array = None
    ) -> tuple[Array, ...]:
        """Of `columns` less the period effects `theta` of the units' `groups`: the residuals and
        the first `n_solved` coefficients. Where no basis is at hand, also the units' ranks."""

        def by_basis(
            basis: Array, triangle: Array, mask: Array, columns: list, groups: Array, scale: Array
        ) -> Any:
            values = scaled(less_periods(mask, columns, theta, groups), scale)
            overlap = values.mT @ basis
            solved = solve_triangle(triangle, overlap.mT) if n_solved else overlap.mT
            residuals = unscaled(remove_span(basis, values, overlap), scale)
            return residuals, solved[..., :n_solved, :].copy()

        def directly(parts: Any, mask: Array, columns: list, groups: Array, scale: Array) -> Any:
            both = less_periods(mask, [*self._written_out(parts), *columns], theta, groups)
            residuals, solved, rank = regress_on_first(scaled(both, scale), self._size)
            return unscaled(residuals, scale), solved[..., :n_solved, :].copy(), rank

        if self.are_many and (self._is_lazy or "_factors" not in vars(self)):
            return map_units(directly, self._parts, self.mask, columns, groups, self.scale)
        return map_units(by_basis, *self._factors, self.mask, columns, groups, self.scale)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        def factor(mask: Array, parts: Any, scale: Array) -> tuple[Array, Array]:
            own = self._written_out(parts) or [0 * ONE]  # never an empty axis
            return quick_orthonormalize(scaled(stack_columns(mask, own), scale))

        mask = self.mask
        arguments = mask, self._parts, self.scale
        if not self._is_lazy and mask.shape[1] > 1:
            longest = int(np.count_nonzero(mask, axis=2).max())
            if longest <= PACKED_SHARE * mask.shape[2]:

                def factor_and_pack(mask: Array, parts: Any, scale: Array) -> tuple[Array, ...]:
                    basis, triangle = factor(mask, parts, scale)
                    return *pack(basis, mask, longest), triangle

                values, periods, triangle = map_units(factor_and_pack, *arguments)
                return Packed(values, periods, mask.shape[2]), triangle
        return map_units(factor, *arguments)

    def _written_out(self, parts: Any) -> list[Array]:
        return [
            column if cells is None else np.where(cells == cell, column, 0.0)
            for n, (cells, columns) in zip(self._n_cells, parts, strict=True)
            for cell in range(n)
            for column in columns
        ]


def scaled(values: Array, scale: Array) -> Array:
    """``(batch, unit, time, column)`` times each cell's `scale`, if there is one."""
    if scale is None:
        return values
    return (values.mT * scale[..., None, :]).mT


def unscaled(values: Array, scale: Array) -> Array:
    return values if scale is None else scaled(values, 1 / scale)


def less_periods(mask: Array, columns: list[Array], theta: Array, groups: Array) -> Array:
    """`stack_columns`, less the period effects `theta` that the last of them have, if any."""
    values = stack_columns(mask, columns)
    if theta is not None:
        effects = theta.mT if theta.shape[1] == 1 else theta.mT[:, groups[0]]
        last = values.mT[..., -theta.shape[-1] :, :]
        last -= effects if mask.all() else effects * mask[..., None, :]
    return values
