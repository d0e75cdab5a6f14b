r"""Stage 1 of the `projection`: the columns on which each unit has coefficients of its own.

Let :math:`Z_i = Q_i R_i` be the QR decomposition of unit :math:`i`'s columns, with zero rows in the
periods that it lacks. :math:`Q_i` is called the `basis` and :math:`R_i` the `triangle`. Then

.. math:: M_i v_i = v_i - Q_i Q_i' v_i, \qquad a_i = R_i^{-1} Q_i' v_i

are the residuals and the coefficients. With an intercept alone, this subtracts the unit's mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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

MAX_UNIT_COLUMNS = 2_000
# Where no unit has more than this share of the periods, only those that it has are held.
PACKED_SHARE = 0.25
# From this many columns on, a regression is quicker without a basis.
_MANY_COLUMNS = 4

# Each effect's `cells` and `columns`: plain arrays, which `map_units` can cut into blocks.
_EffectArrays = list[tuple[Array | None, list[Array]]]


class UnitColumns:
    """The regressions of each unit on its own columns.

    Parameters
    ----------
    mask : ``(batch, unit, time)``
        It may have size one along the batch and the units, if it is the same along them.
    effects : sequence of Effect
        All specific to a unit.
    scale : ``(batch, unit, time)``, optional
        The square root of each cell's weight. The basis is that of the scaled columns.

    Attributes
    ----------
    is_basis_costly : bool
        Whether forming the units' bases would cost more than a regression without them: there are
        many columns, and they are not the same for all units.
    """

    def __init__(self, mask: Array, effects: Sequence[Effect], scale: Array | None = None) -> None:
        self.mask = mask
        self.scale = scale
        self._n_cells = [effect.n_cells for effect in effects]
        self._effects: _EffectArrays = [(effect.cells, list(effect.columns)) for effect in effects]
        self._n_columns = sum(effect.n_per_group for effect in effects)
        if self._n_columns > MAX_UNIT_COLUMNS:
            raise PanelError(
                f"The model gives each unit {self._n_columns:,} coefficients of its own; the limit "
                f"is {MAX_UNIT_COLUMNS:,}."
            )
        arrays = lazy.leaves([mask, self._effects, scale])
        self._is_lazy = any(map(lazy.is_lazy, arrays))
        differ_by_unit = any(each.shape[1] > 1 for each in arrays)
        self.is_basis_costly = self._n_columns >= _MANY_COLUMNS and differ_by_unit

    @property
    def basis(self) -> Array | Packed:
        """:math:`Q_i`, for each unit or one for all: ``(batch, unit, time, column)``."""
        return self._qr[0]

    @property
    def triangle(self) -> Array:
        """:math:`R_i`: ``(batch, unit, column, column)``."""
        return self._qr[1]

    def regress(
        self,
        columns: list[Array],
        n_coefficients: int,
        theta: Array | None = None,
        groups: Array | None = None,
    ) -> tuple[Array, ...]:
        """Regress `columns`, less the period effects `theta` of the units' `groups`, unit by unit.

        Returns
        -------
        residuals : ``(batch, unit, time, column)``
        coefficients : ``(batch, unit, n_coefficients, column)``
            Those of the first of a unit's own columns.
        rank : ``(batch, unit)``
            Only if no basis was used; otherwise it is that of `triangle`.
        """

        def with_basis(
            basis: Array,
            triangle: Array,
            mask: Array,
            columns: list[Array],
            groups: Array,
            scale: Array | None,
        ) -> tuple[Array, Array]:
            values = scaled(less_period_effects(mask, columns, theta, groups), scale)
            overlap = values.mT @ basis
            coefficients = solve_triangle(triangle, overlap.mT) if n_coefficients else overlap.mT
            residuals = unscaled(remove_span(basis, values, overlap), scale)
            return residuals, coefficients[..., :n_coefficients, :].copy()

        def without_basis(
            effects: _EffectArrays,
            mask: Array,
            columns: list[Array],
            groups: Array,
            scale: Array | None,
        ) -> tuple[Array, Array, Array]:
            both = less_period_effects(mask, [*self._expand(effects), *columns], theta, groups)
            residuals, coefficients, rank = regress_on_first(scaled(both, scale), self._n_columns)
            return unscaled(residuals, scale), coefficients[..., :n_coefficients, :].copy(), rank

        # A lazy basis is never at hand: it would be worked out again at each use.
        is_basis_at_hand = "_qr" in vars(self) and not self._is_lazy
        if self.is_basis_costly and not is_basis_at_hand:
            return map_units(without_basis, self._effects, self.mask, columns, groups, self.scale)
        return map_units(with_basis, *self._qr, self.mask, columns, groups, self.scale)

    @cached_property
    def _qr(self) -> tuple[Array | Packed, Array]:
        def qr(mask: Array, effects: _EffectArrays, scale: Array | None) -> tuple[Array, Array]:
            own = self._expand(effects) or [0 * ONE]  # never an empty axis
            return quick_orthonormalize(scaled(stack_columns(mask, own), scale))

        arguments = self.mask, self._effects, self.scale
        _, n_units, n_periods = self.mask.shape
        if self._is_lazy or n_units == 1:
            return map_units(qr, *arguments)
        longest = int(np.count_nonzero(self.mask, axis=2).max())
        if longest > PACKED_SHARE * n_periods:
            return map_units(qr, *arguments)

        def packed_qr(
            mask: Array, effects: _EffectArrays, scale: Array | None
        ) -> tuple[Array, Array, Array]:
            basis, triangle = qr(mask, effects, scale)
            observed_first = np.argsort(~mask, axis=2, kind="stable")
            periods = observed_first[..., :longest, None]
            return np.take_along_axis(basis, periods, axis=2), periods, triangle

        values, periods, triangle = map_units(packed_qr, *arguments)
        return Packed(values, periods, n_periods), triangle

    def _expand(self, effects: _EffectArrays) -> list[Array]:
        """The columns of :math:`Z_i`: each effect's, times the dummy of each of its cells."""
        expanded = []
        for n_cells, (cells, columns) in zip(self._n_cells, effects, strict=True):
            if cells is None:
                expanded += columns
                continue
            for cell in range(n_cells):
                expanded += [np.where(cells == cell, column, 0.0) for column in columns]
        return expanded


@dataclass(frozen=True)
class Packed:
    """A ``(batch, unit, time, column)`` array that is zero in most periods, held without those.

    It stands for the full array as an argument of `map_units` and its kin. They take one block of
    units at a time, and only that block is written out in full.

    Attributes
    ----------
    values : ``(batch, unit, row, column)``
    periods : ``(batch, unit, row, 1)``
        The period of each row.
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


def scaled(values: Array, scale: Array | None) -> Array:
    """``(batch, unit, time, column)`` times each cell's `scale`, if there is one."""
    if scale is None:
        return values
    return (values.mT * scale[..., None, :]).mT


def unscaled(values: Array, scale: Array | None) -> Array:
    """The inverse of `scaled`."""
    return values if scale is None else scaled(values, 1 / scale)


def less_period_effects(
    mask: Array, columns: list[Array], theta: Array | None, groups: Array
) -> Array:
    """`stack_columns`, less period effects if there are any.

    `theta` is ``(batch, group, time, column)`` and `groups` is ``(1, unit)``. If `theta` has fewer
    columns than `columns`, they are those of the last.
    """
    values = stack_columns(mask, columns)
    if theta is not None:
        effects = theta.mT if theta.shape[1] == 1 else theta.mT[:, groups[0]]
        last = values.mT[..., -theta.shape[-1] :, :]  # a view, so `values` change in place
        last -= effects if mask.all() else effects * mask[..., None, :]
    return values
