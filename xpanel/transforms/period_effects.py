r"""The second stage of the projection: an effect for each period, within each group of units.

With a unit's residual maker :math:`M_i`, they solve :math:`(\sum_i M_i)\theta = \sum_i M_i v_i`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import ByUnit, group_sums, stack_columns, sum_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import inverse_root, remove_span, triangle_rank
from xpanel.transforms.unit_columns import Packed, UnitColumns, scaled

MAX_PERIOD_ENTRIES = 100_000_000
# An eigensystem holds this many copies of its matrix at once, LAPACK's workspace included.
_EIGEN_COPIES = 7


class PeriodEffects:
    """One pass over the data gives the attributes. Effects are ``(batch, group, time, column)``.

    Attributes
    ----------
    root : of the inverse of the normal equations
    rank, unit_rank : of these effects, and of each unit's own columns
    first : the effects of `columns`, if there are any
    """

    def __init__(
        self,
        effect: Effect,
        units: UnitColumns,
        weights: Array,
        columns: list[Array],
        n_slices: int,
    ) -> None:
        self.effect, self.groups = effect, effect.groups[None]
        self._units, self._weights = units, weights
        n_groups, n_periods = effect.n_groups, units.mask.shape[2]
        if n_groups * n_periods**2 > MAX_PERIOD_ENTRIES:
            raise PanelError(
                f"Effects for {n_periods:,} periods in {n_groups:,} group(s) are too many: groups "
                f"x periods squared may be at most {MAX_PERIOD_ENTRIES:,}. Use fewer groups or "
                "a longer time step."
            )
        require_memory(
            _EIGEN_COPIES * FLOAT_BYTES * len(units.mask) * n_groups * n_periods**2,
            f"Solving for the effects of {n_periods:,} periods in {n_groups:,} group(s)",
            "Use fewer groups or a longer time step, or a trend in place of the time effects.",
        )
        is_sparse = isinstance(units.basis, Packed) and n_slices == n_groups == 1

        def sums(triangle: Array, basis: Array, mask: Array, columns: list, *rest: Array) -> Any:
            scale, weights, groups = rest
            rank = np.broadcast_to(triangle_rank(triangle), (len(triangle), groups.shape[1]))
            sizes = mask if scale is None else mask * scale**2
            counts = group_sums(sizes * weights[..., None], groups[0], n_groups)
            spans = _spans(scaled(basis, scale), weights, groups[0], n_groups, is_sparse)
            right = self._within_sums(basis, mask, columns, *rest) if columns else 0.0
            return ByUnit(rank), counts, spans, right

        rank, counts, spans, right = sum_units(sums, units.triangle, *self._arguments(columns))
        gram = counts[..., None] * np.eye(n_periods) - spans
        self.root, ranks = inverse_root(gram, 1e-11, counts)
        self.rank, self.unit_rank = ranks.sum(axis=1), rank.values
        self.first: Array = self._solve(right) if columns else None

    def of(self, columns: list[Array]) -> Array:
        return self._solve(sum_units(self._within_sums, *self._arguments(columns)))

    def of_residuals(self, values: Array) -> Array:
        """For values that are taken to be past the first stage."""
        return self._solve(sum_units(self._sums, values, self._weights, self.groups))

    def _arguments(self, columns: list[Array]) -> tuple[Any, ...]:
        units = self._units
        return units.basis, units.mask, columns, units.scale, self._weights, self.groups

    def _solve(self, sums: Array) -> Array:
        return np.asarray(self.root @ (self.root.mT @ sums))

    def _within_sums(
        self, basis: Array, mask: Array, columns: list[Array], scale: Array, *rest: Array
    ) -> Array:
        residuals = remove_span(basis, scaled(stack_columns(mask, columns), scale))
        return self._sums(scaled(residuals, scale), *rest)

    def _sums(self, values: Array, weights: Array, groups: Array) -> Array:
        if self.effect.n_groups == 1:
            rows = values.mT.reshape(*values.shape[:2], -1)
            return (weights[:, None] @ rows).reshape(values[:, :1].mT.shape).mT
        weighted = values.mT if (weights == 1).all() else values.mT * weights[..., None, None]
        return group_sums(weighted, groups[0], self.effect.n_groups).mT


def _spans(basis: Array, weights: Array, groups: Array, n_groups: int, is_sparse: bool) -> Any:
    """In each group, the weighted sum of the projections on the units' own columns."""
    n_periods = basis.shape[2]
    if basis.shape[1] == 1 and not is_sparse:
        return group_sums(weights, groups, n_groups)[..., None, None] * (basis @ basis.mT)
    weighted = basis.mT if (weights == 1).all() else basis.mT * np.sqrt(weights)[..., None, None]
    if is_sparse:  # A block touches few of the pairs of periods.
        rows = sparse.csr_array(weighted.reshape(-1, n_periods))
        return rows.T @ rows
    spans = np.zeros((len(weighted), n_groups, n_periods, n_periods))
    for group in np.unique(groups):
        members = weighted if n_groups == 1 else weighted[:, groups == group]
        rows = members.reshape(len(members), -1, n_periods)
        spans[:, group] = rows.mT @ rows
    return spans
