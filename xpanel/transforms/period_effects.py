r"""Stage 2 of the `projection`: an effect for each period, within each group of units.

Ordinary time effects have one group. Let :math:`D_i` be the diagonal matrix that marks the periods
of unit :math:`i`, and :math:`M_i = D_i - Q_i Q_i'` its residual maker from stage 1. The :math:`T`
effects of a group solve

.. math:: \Big(\sum_i w_i M_i\Big) \theta = \sum_i w_i M_i v_i,

with sums over the units of that group, whose weights are :math:`w_i`. This is one :math:`T \times
T` system however many units there are. In a balanced panel with unit intercepts, :math:`\theta` is
the period means less the grand mean. With weights for cells, :math:`S_i M_i S_i` takes the place of
:math:`M_i`, where the diagonal :math:`S_i` holds their square roots.

The matrix is a diagonal less :math:`\sum_i w_i Q_i Q_i'`. In a long panel of few units that sum has
a low rank, and `_LowRankRoot` solves the system without forming it, in time linear in :math:`T`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import is_lazy
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import ByUnit, group_sums, stack_columns, sum_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import inverse_sqrt, remove_span, triangle_rank
from xpanel.transforms.unit_columns import Packed, UnitColumns, scaled

MAX_PERIOD_ENTRIES = 100_000_000
# An eigensystem holds this many copies of its matrix at once, LAPACK's workspace included.
_EIGEN_COPIES = 7
# The dummies are scaled to unit length, so this is the squared share of one that must be left.
_RANK_TOLERANCE = 1e-11
# With fewer periods, or a rank above this share of them, the full matrix is as quick.
FEWEST_PERIODS_FOR_LOW_RANK = 200
_MOST_RANK_PER_PERIOD = 0.5


class PeriodEffects:
    r"""The normal equations of period effects, formed and inverted in one pass over the data.

    Effects, :math:`\theta`, have axes ``(batch, group, time, column)``.

    Parameters
    ----------
    effect : Effect
        One intercept for each group and period.
    units : UnitColumns
        Stage 1.
    weights : ``(batch, unit)``
    columns : list of ``(batch, unit, time)``
        Variables whose effects are wanted from the same pass. It may be empty.
    n_slices : int
        The size of the batch.

    Attributes
    ----------
    groups : ``(1, unit)``
    inverse_factor : _DenseRoot or _LowRankRoot
        :math:`F` such that :math:`F F'` is a generalised inverse of :math:`\sum_i w_i M_i`.
    rank : ``(batch,)``
        The number of period effects that stage 1 does not absorb.
    unit_rank : ``(batch, unit)``
        The rank of each unit's own columns.
    initial_effects
        Those of `columns`, if there are any.
    """

    def __init__(
        self,
        effect: Effect,
        units: UnitColumns,
        weights: Array,
        columns: list[Array],
        n_slices: int,
    ) -> None:
        self.effect = effect
        self.groups = effect.groups[None]
        self._units = units
        self._weights = weights
        n_groups, n_periods = effect.n_groups, units.mask.shape[2]
        is_low_rank = _has_low_rank(units, effect)
        if not is_low_rank:
            _require_room(len(units.mask), n_groups, n_periods)
        is_sparse = isinstance(units.basis, Packed) and n_slices == n_groups == 1

        def sums(
            triangle: Array,
            basis: Array,
            mask: Array,
            columns: list[Array],
            scale: Array | None,
            weights: Array,
            groups: Array,
        ) -> tuple[ByUnit, Array, Array | sparse.sparray | float, Array | float]:
            rank = np.broadcast_to(triangle_rank(triangle), (len(triangle), groups.shape[1]))
            cell_weights = mask if scale is None else mask * scale**2
            counts = group_sums(cell_weights * weights[..., None], groups[0], n_groups)
            hats: Array | sparse.sparray | float = 0.0
            if not is_low_rank:
                basis_rows = scaled(basis, scale)
                hats = _hat_matrix_sums(basis_rows, weights, groups[0], n_groups, is_sparse)
            right: Array | float = 0.0
            if columns:
                right = self._right_side(basis, mask, columns, scale, weights, groups)
            return ByUnit(rank), counts, hats, right

        unit_rank, counts, hats, right = sum_units(sums, units.triangle, *self._arguments(columns))
        self.inverse_factor: _DenseRoot | _LowRankRoot
        if is_low_rank:
            rows = _rows_by_group(units, weights, effect)
            self.inverse_factor, group_ranks = _LowRankRoot.of(counts, rows)
        else:
            gram = counts[..., None] * np.eye(n_periods) - hats
            factor, group_ranks = inverse_sqrt(gram, _RANK_TOLERANCE, counts)
            self.inverse_factor = _DenseRoot(factor)
        self.rank = group_ranks.sum(axis=1)
        self.unit_rank = unit_rank.values
        self.initial_effects = self._times_inverse(right) if columns else None

    def solve(self, columns: list[Array]) -> Array:
        """The period effects of `columns`."""
        return self._times_inverse(sum_units(self._right_side, *self._arguments(columns)))

    def solve_from_residuals(self, values: Array) -> Array:
        """The period effects, given :math:`M_i v_i` as ``(batch, unit, time, column)``."""
        return self._times_inverse(sum_units(self._group_sums, values, self._weights, self.groups))

    def _times_inverse(self, right: Array) -> Array:
        return self.inverse_factor.times(self.inverse_factor.transposed_times(right))

    def _arguments(self, columns: list[Array]) -> tuple[object, ...]:
        """Those of `_right_side`, for all units."""
        units = self._units
        return units.basis, units.mask, columns, units.scale, self._weights, self.groups

    def _right_side(
        self,
        basis: Array,
        mask: Array,
        columns: list[Array],
        scale: Array | None,
        weights: Array,
        groups: Array,
    ) -> Array:
        r""":math:`\sum_i w_i M_i v_i` in each group, over a block of units."""
        residuals = remove_span(basis, scaled(stack_columns(mask, columns), scale))
        return self._group_sums(scaled(residuals, scale), weights, groups)

    def _group_sums(self, values: Array, weights: Array, groups: Array) -> Array:
        """Weighted sums of ``(batch, unit, time, column)`` over the units of each group."""
        if self.effect.n_groups == 1:  # one matrix product, which makes no weighted copy
            rows = values.mT.reshape(*values.shape[:2], -1)
            return (weights[:, None] @ rows).reshape(values[:, :1].mT.shape).mT
        weighted = values.mT if (weights == 1).all() else values.mT * weights[..., None, None]
        return group_sums(weighted, groups[0], self.effect.n_groups).mT


class _DenseRoot(NamedTuple):
    """:math:`F` written out: ``(batch, group, time, time)``.

    It multiplies arrays with axes ``(batch, group, time, column)``.
    """

    matrix: Array

    def times(self, values: Array) -> Array:
        return np.asarray(self.matrix @ values)

    def transposed_times(self, values: Array) -> Array:
        return np.asarray(self.matrix.mT @ values)

    def part(self, index: int, group: int) -> _DenseRoot:
        """That of one slice and group, which multiplies ``(time, column)``."""
        return _DenseRoot(self.matrix[index % len(self.matrix), group])


class _LowRankRoot(NamedTuple):
    r""":math:`F` for a matrix :math:`D - R' R`, where :math:`D` is diagonal and R has few rows.

    Let :math:`R D^{-1/2}` have the singular values :math:`s` and right singular vectors :math:`V`.
    The scaled matrix then has the eigenvalues :math:`1 - s^2` along :math:`V`, and 1 elsewhere, so

    .. math:: F = D^{-1/2} (I + V \operatorname{diag}(g - 1) V'), \qquad g = (1 - s^2)^{-1/2},

    with :math:`g = 0` where the eigenvalue is zero. It has the methods of `_DenseRoot`, and gives
    the same :math:`F F'`.

    Attributes
    ----------
    scale : ``(batch, group, time, 1)``
        The diagonal of :math:`D^{-1/2}`; zero in a period without observations.
    vectors : ``(batch, group, time, row)``
    gains : ``(batch, group, row, 1)``
        :math:`g - 1`.
    """

    scale: Array
    vectors: Array
    gains: Array

    @classmethod
    def of(cls, counts: Array, rows: Array) -> tuple[_LowRankRoot, Array]:
        """From the diagonal of D and from R. Also returns the matrix's rank in each group."""
        scale = ratio(1.0, np.sqrt(counts))[..., None]
        vectors, singular_values, _ = np.linalg.svd(scale * rows.mT, full_matrices=False)
        eigenvalues = 1 - singular_values**2
        kept = eigenvalues > _RANK_TOLERANCE
        gains = ratio(1.0, np.sqrt(np.where(kept, eigenvalues, 0.0))) - 1
        rank = np.count_nonzero(counts, axis=-1) - np.count_nonzero(~kept, axis=-1)
        return cls(scale, vectors, gains[..., None]), rank

    def times(self, values: Array) -> Array:
        return self.scale * self._stretched(values)

    def transposed_times(self, values: Array) -> Array:
        return self._stretched(self.scale * values)

    def part(self, index: int, group: int) -> _LowRankRoot:
        return _LowRankRoot(*(each[index % len(each), group] for each in self))

    def _stretched(self, values: Array) -> Array:
        return np.asarray(values + self.vectors @ (self.gains * (self.vectors.mT @ values)))


def _has_low_rank(units: UnitColumns, effect: Effect) -> bool:
    """Whether the bases of a group's units have far fewer columns in all than there are periods."""
    _, n_bases, n_periods, n_columns = units.basis.shape
    if n_periods < FEWEST_PERIODS_FOR_LOW_RANK or is_lazy(units.basis) or is_lazy(units.scale):
        return False
    n_members = 1 if n_bases == 1 else np.bincount(effect.groups).max()
    return bool(n_members * n_columns <= _MOST_RANK_PER_PERIOD * n_periods)


def _rows_by_group(units: UnitColumns, weights: Array, effect: Effect) -> Array:
    r"""R such that :math:`R' R = \sum_i w_i Q_i Q_i'` in each group: ``(batch, group, row, time)``.

    A group with fewer units than the largest has rows of zeros.
    """
    basis = scaled(units.basis[:, :], units.scale).mT  # (batch, unit, column, time)
    groups, n_groups = effect.groups, effect.n_groups
    if basis.shape[1] == 1:  # all units share one basis
        return np.sqrt(group_sums(weights, groups, n_groups))[..., None, None] * basis
    weighted = basis * np.sqrt(weights)[..., None, None]
    rows = np.zeros((len(weighted), n_groups, np.bincount(groups).max(), *weighted.shape[2:]))
    for group in np.unique(groups):
        members = weighted[:, groups == group]
        rows[:, group, : members.shape[1]] = members
    return rows.reshape(len(rows), n_groups, -1, rows.shape[-1])


def _hat_matrix_sums(
    basis: Array, weights: Array, groups: Array, n_groups: int, is_sparse: bool
) -> Array | sparse.sparray:
    r""":math:`\sum_i w_i Q_i Q_i'` in each group: ``(batch, group, time, time)``.

    If `is_sparse`, there is one slice and one group, and the result is that one matrix.
    """
    n_periods = basis.shape[2]
    if basis.shape[1] == 1 and not is_sparse:  # all units share one basis
        return group_sums(weights, groups, n_groups)[..., None, None] * (basis @ basis.mT)
    weighted = basis.mT if (weights == 1).all() else basis.mT * np.sqrt(weights)[..., None, None]
    # With the columns of all units' bases as the rows of one matrix, the sum is a single product.
    if is_sparse:  # A block touches few of the pairs of periods.
        rows = sparse.csr_array(weighted.reshape(-1, n_periods))
        return rows.T @ rows
    sums = np.zeros((len(weighted), n_groups, n_periods, n_periods))
    for group in np.unique(groups):
        members = weighted if n_groups == 1 else weighted[:, groups == group]
        rows = members.reshape(len(members), -1, n_periods)
        sums[:, group] = rows.mT @ rows
    return sums


def _require_room(n_slices: int, n_groups: int, n_periods: int) -> None:
    """Refuse normal equations that are too large to invert."""
    if n_groups * n_periods**2 > MAX_PERIOD_ENTRIES:
        raise PanelError(
            f"Effects for {n_periods:,} periods in {n_groups:,} group(s) are too many: groups "
            f"x periods squared may be at most {MAX_PERIOD_ENTRIES:,}. Use fewer groups or "
            "a longer time step."
        )
    require_memory(
        _EIGEN_COPIES * FLOAT_BYTES * n_slices * n_groups * n_periods**2,
        f"Solving for the effects of {n_periods:,} periods in {n_groups:,} group(s)",
        "Use fewer groups or a longer time step, or a trend in place of the time effects.",
    )
