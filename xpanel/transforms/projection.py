r"""The one joint projection that removes every nuisance term, exactly.

By the Frisch-Waugh-Lovell theorem it can be taken in four stages, each cleared of the earlier:

1. Columns specific to a unit, by the unit's own residual maker :math:`M_i`.
2. The largest set of period effects, by solving :math:`(\sum_i M_i)\theta = \sum_i M_i v_i`
   within each of its groups.
3. Other effects of groups, by their own sparse normal equations (`shared_effects`).
4. Columns with one coefficient for the whole panel (`common_columns`).

Each stage is work on blocks of units and a sum of small matrices.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from xpanel import lazy
from xpanel.arrays import ONE, Array, diagonal
from xpanel.errors import PanelError
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import gather_units, group_sums, map_units, stack_columns, sum_units
from xpanel.transforms.common_columns import CommonColumns
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import inverse_root, quick_orthonormalize, remove_span, solve_triangle
from xpanel.transforms.packed import Packed, pack
from xpanel.transforms.series import less_columns, period_counts
from xpanel.transforms.shared_effects import SharedEffects

MAX_UNIT_COLUMNS = 2_000
MAX_PERIOD_ENTRIES = 100_000_000
# Where no unit has more than this share of the periods, only those that it has are held.
PACKED_SHARE = 0.25
# An eigensystem holds this many copies of its matrix at once, LAPACK's workspace included.
_EIGEN_COPIES = 7

Deferred = tuple[Callable[..., Array], list[Any]]


class Projection:
    """The least-squares projection off `effects`, on the cells in `mask`.

    `weights`, with axes ``(batch, unit)``, make it weighted least squares.

    Attributes
    ----------
    unit_rank : ``(batch, unit)``
        How many independent columns each unit has of its own.
    period_rank, rank : ``(batch,)``
        How many independent columns the second stage removes, and all four.
    """

    def __init__(
        self, mask: Array, effects: Sequence[Effect], weights: Array | None = None
    ) -> None:
        self.mask, self.effects = mask, list(effects)
        self.weights = np.ones((1, mask.shape[1])) if weights is None else weights
        self._own = [effect for effect in effects if effect.is_unit_specific]
        rest = [effect for effect in effects if not effect.is_unit_specific]
        by_period = [effect for effect in rest if effect.is_by_period]
        self._periods = max(by_period, key=lambda effect: effect.n_groups, default=None)
        self._common_effects = [effect for effect in rest if effect.is_common]
        rest = [effect for effect in rest if effect is not self._periods and not effect.is_common]

        # In a balanced panel, what all units or all slices share is worked out once.
        self._pattern = _without_repeats(mask)
        self._basis, self._triangle = _unit_basis(self._pattern, self._own)
        rank = gather_units(lambda r: np.count_nonzero(diagonal(r), axis=-1), self._triangle)
        self.unit_rank = np.broadcast_to(rank, mask.shape[:2])
        self.period_rank = np.zeros(len(self.unit_rank), int)
        period_stage = None
        if self._periods is not None:
            self._period_root, rank = self._factor_periods(self._periods)
            self.period_rank += rank.sum(axis=1)
            period_stage = (self._periods.groups, self._period_root)
        self.rank = self.unit_rank.sum(axis=1) + self.period_rank
        self._shared: SharedEffects | None = None
        self._common: CommonColumns | None = None
        if rest:
            weights = np.broadcast_to(self.weights, mask.shape[:2])
            self._shared = SharedEffects(rest, mask, weights, self._basis, period_stage)
            self.rank = self.rank + self._shared.rank
        if columns := [column for effect in self._common_effects for column in effect.columns]:
            self._common = CommonColumns(columns, self.residuals(columns), mask, self.weights)
            self.rank = self.rank + self._common.rank

    def residuals(self, columns: Sequence[Array]) -> Array:
        """What the effects leave of `columns`: ``(batch, unit, time, column)``, 0 off the mask."""
        return self.through_linked_effects(self._within_units(columns))

    def through_linked_effects(self, values: Array) -> Array:
        """`values`, ``(batch, unit, time, column)``, after all stages but the first.

        Given the weights by which a unit's own regression turns the response into its slopes, this
        gives the weights of those slopes in the joint regression.
        """
        return self._without_common(self._without_groups(values)[0])[0]

    def deferred(self, columns: Sequence[Array]) -> Deferred:
        """`residuals` as a function of a block of units, and its arguments for all units.

        Many columns, such as lags that share their memory, are then never all held at once.
        """
        if self._shared is not None or self._common is not None:
            return np.asarray, [self.residuals(columns)]
        first = np.broadcast_to(columns[0], self.mask.shape)
        arguments = [self._basis, self._pattern, [first, *columns[1:]]]
        if self._periods is None:
            return _within_units, arguments
        theta = self._period_effects(*arguments, residuals=_within_units).mT

        def within(basis: Array, mask: Array, columns: list[Array], groups: Array) -> Array:
            effects = theta if theta.shape[1] == 1 else theta[:, groups[0]]
            demeaned = stack_columns(mask, columns).mT - effects * mask[..., None, :]
            return remove_span(basis, demeaned.mT)

        return within, [*arguments, self._periods.groups[None]]

    def coefficients(self, values: Array, count: int) -> list[Array]:
        """The first `count` effects' coefficients for `values`: ``(batch, level, column)``.

        Where effects overlap this is one of many solutions; only their sums are identified.
        """
        by_effect: dict[int, Array] = {}
        wanted = [id(effect) for effect in self.effects[:count]]
        if self._common is not None:
            residuals = self._without_groups(self._within_units([values]))[0]
            slopes = self._without_common(residuals)[1].mT
            for effect in self._common_effects:
                by_effect[id(effect)], slopes = np.split(slopes, [len(effect.columns)], axis=-1)
                values = less_columns(values, by_effect[id(effect)], list(effect.columns))
        if self._shared is not None:
            solution = self._without_groups(self._within_units([values]))[1]
            values = values - self._shared.fitted(solution)[..., 0]
            solved = self._shared.by_effect(solution[..., 0])
            by_effect |= dict(zip(map(id, self._shared.effects), solved, strict=True))
        if self._periods is not None:
            theta = self._period_effects(self._within_units([values]))[..., 0]
            values = map_units(
                lambda values, groups: (
                    values - (theta[:, groups[0]] if theta.shape[1] > 1 else theta)
                ),
                values,
                self._periods.groups[None],
            )
            by_effect[id(self._periods)] = theta.reshape(len(theta), -1, 1)
        reported = [effect for effect in self._own if id(effect) in wanted]
        needed = sum(effect.n_cells * len(effect.columns) for effect in reported)

        def solve(basis: Array, triangle: Array, mask: Array, values: Array) -> Array:
            overlap = basis.mT @ stack_columns(mask, [values])
            return solve_triangle(triangle, overlap)[..., :needed, 0].copy()

        values = np.broadcast_to(values, self.mask.shape)
        own = gather_units(solve, self._basis, self._triangle, self._pattern, values)
        for effect in reported:
            part, own = np.split(own, [effect.n_cells * len(effect.columns)], axis=-1)
            by_group = part[:, np.argsort(effect.groups)]
            by_effect[id(effect)] = by_group.reshape(len(part), -1, len(effect.columns))
        return [by_effect[key] for key in wanted]

    def unit_lag_sums(self) -> Array:
        """Over all units, the sum of each diagonal of the projection on a unit's own columns."""
        n_periods = self.mask.shape[2]

        def power(basis: Array, mask: Array) -> Array:
            spectrum = np.abs(np.fft.rfft(basis.mT, 2 * n_periods)) ** 2
            return spectrum.sum(axis=(1, 2)) * (mask.shape[1] / basis.shape[1])

        sums = np.fft.irfft(sum_units(power, self._basis, self.mask))[:, :n_periods]
        return np.broadcast_to(sums, (len(self.mask), n_periods))

    def _without_common(self, residuals: Array) -> tuple[Array, Array]:
        solution = np.zeros(())
        for _ in range(2):
            if self._common is not None:
                step = self._common.solve(residuals)
                residuals, solution = self._common.remove(residuals, step), solution + step
        return residuals, solution

    def _without_groups(self, residuals: Array) -> tuple[Array, Array]:
        residuals = self._within_periods(residuals)
        solution = np.zeros(())
        # Normal equations lose digits; a second round on the residuals wins them back.
        for _ in range(2):
            if self._shared is not None:
                step = self._shared.solve(residuals)
                fitted = map_units(remove_span, self._basis, self._shared.fitted(step))
                residuals = residuals - self._within_periods(fitted)
                solution = solution + step
        return residuals, solution

    def _within_units(self, columns: Sequence[Array]) -> Array:
        first = np.broadcast_to(columns[0], self.mask.shape)
        return map_units(_within_units, self._basis, self._pattern, [first, *columns[1:]])

    def _within_periods(self, residuals: Array) -> Array:
        if self._periods is None:
            return residuals
        theta = self._period_effects(residuals)

        def within(residuals: Array, basis: Array, mask: Array, groups: Array) -> Array:
            effects = theta.mT if theta.shape[1] == 1 else theta.mT[:, groups[0]]
            return (residuals.mT - remove_span(basis, (effects * mask[..., None, :]).mT).mT).mT

        return map_units(within, residuals, self._basis, self._pattern, self._periods.groups[None])

    def _period_effects(
        self, *arguments: Any, residuals: Callable[..., Array] = np.asarray
    ) -> Array:
        assert self._periods is not None
        n_groups = self._periods.n_groups

        def sums(weights: Array, groups: Array, *arguments: Any) -> Array:
            within = residuals(*arguments)
            if n_groups == 1:
                rows = within.mT.reshape(*within.shape[:2], -1)
                return (weights[:, None] @ rows).reshape(within[:, :1].mT.shape).mT
            return group_sums(within.mT * weights[..., None, None], groups[0], n_groups).mT

        right = sum_units(sums, self.weights, self._periods.groups[None], *arguments)
        return np.asarray(self._period_root @ (self._period_root.mT @ right))

    def _factor_periods(self, effect: Effect) -> tuple[Array, Array]:
        n_groups, n_periods = effect.n_groups, self.mask.shape[2]
        if n_groups * n_periods**2 > MAX_PERIOD_ENTRIES:
            raise PanelError(
                f"Effects for {n_periods:,} periods in {n_groups:,} group(s) are too many: groups "
                f"x periods squared may be at most {MAX_PERIOD_ENTRIES:,}. Use fewer groups or "
                "a longer time step."
            )
        require_memory(
            _EIGEN_COPIES * FLOAT_BYTES * len(self._pattern) * n_groups * n_periods**2,
            f"Solving for the effects of {n_periods:,} periods in {n_groups:,} group(s)",
            "Use fewer groups or a longer time step, or a trend in place of the time effects.",
        )
        is_sparse = isinstance(self._basis, Packed) and len(self.mask) == n_groups == 1

        def sums(basis: Array, mask: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
            totals = group_sums(weights, groups[0], n_groups)
            counts = group_sums(mask * weights[..., None], groups[0], n_groups)
            if basis.shape[1] == 1 and not is_sparse:
                return counts, totals[..., None, None] * (basis @ basis.mT)
            scaled = (
                basis.mT if (weights == 1).all() else basis.mT * np.sqrt(weights)[..., None, None]
            )
            if is_sparse:  # A block touches few of the pairs of periods.
                rows = sparse.csr_array(scaled.reshape(-1, n_periods))
                return counts, rows.T @ rows
            spans = np.zeros((len(scaled), n_groups, n_periods, n_periods))
            for group in np.unique(groups):
                members = scaled if n_groups == 1 else scaled[:, groups[0] == group]
                rows = members.reshape(len(members), -1, n_periods)
                spans[:, group] = rows.mT @ rows
            return counts, spans

        counts, spans = sum_units(
            sums, self._basis, self._pattern, self.weights, effect.groups[None]
        )
        return inverse_root(counts[..., None] * np.eye(n_periods) - spans, 1e-11, counts)


def _within_units(basis: Array, mask: Array, columns: list[Array]) -> Array:
    return remove_span(basis, stack_columns(mask, columns))


def _unit_basis(mask: Array, effects: Sequence[Effect]) -> tuple[Array, Array]:
    """An orthonormal basis of each unit's own columns, and the triangle that maps it to them."""
    n_cells = [effect.n_cells for effect in effects]
    size = sum(n * len(effect.columns) for n, effect in zip(n_cells, effects, strict=True))
    if size > MAX_UNIT_COLUMNS:
        raise PanelError(
            f"The model gives each unit {size:,} coefficients of its own; the limit is "
            f"{MAX_UNIT_COLUMNS:,}."
        )

    def factor(mask: Array, parts: list[tuple[Array | None, list[Array]]]) -> tuple[Array, Array]:
        own = [
            column if cells is None else np.where(cells == cell, column, 0.0)
            for n, (cells, columns) in zip(n_cells, parts, strict=True)
            for cell in range(n)
            for column in columns
        ]
        return quick_orthonormalize(stack_columns(mask, own or [0 * ONE]))  # never an empty axis

    parts = [(effect.cells, list(effect.columns)) for effect in effects]
    if not any(map(lazy.is_lazy, lazy.leaves([mask, parts]))) and mask.shape[1] > 1:
        longest = int(np.count_nonzero(mask, axis=2).max())
        if longest <= PACKED_SHARE * mask.shape[2]:

            def factor_and_pack(mask: Array, parts: Any) -> tuple[Array, ...]:
                basis, triangle = factor(mask, parts)
                return *pack(basis, mask, longest), triangle

            values, periods, triangle = map_units(factor_and_pack, mask, parts)
            return Packed(values, periods, mask.shape[2]), triangle
    return map_units(factor, mask, parts)


def _without_repeats(mask: Array) -> Array:
    """The mask with size one along the units, and then the batch, if it is the same along them."""
    counts = period_counts(mask)[:, None]
    if ((counts > 0) & (counts < mask.shape[1])).any():
        return mask
    return counts[:1] > 0 if (counts == counts[:1]).all() else counts > 0
