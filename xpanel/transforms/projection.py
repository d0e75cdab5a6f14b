"""The one joint projection that removes every nuisance term, exactly.

By the Frisch-Waugh-Lovell theorem it can be taken in four stages, each cleared of the earlier:

1. Columns specific to a unit, by the unit's own residual maker :math:`M_i` (`unit_columns`).
2. The largest set of period effects, within each of its groups (`period_effects`).
3. Other effects of groups, by their own sparse normal equations (`shared_effects`); or a large
   second set of period effects, by iteration (`crossed_periods`).
4. Columns with one coefficient for the whole panel (`common_columns`).

Each stage is work on blocks of units and a sum of small matrices.

The last stage of the projection: a few columns whose coefficients are common to all units.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils import lazy
from xpanel._utils.arrays import Array, diagonal
from xpanel.transforms import shared_effects as crossed_periods
from xpanel.transforms.blocks import (
    gather_units,
    map_units,
    stack_columns,
    sum_units,
)
from xpanel.transforms.effects import Effect, by_period, unit_specific
from xpanel.transforms.linalg import inverse_root, remove_span, triangle_rank
from xpanel.transforms.period_effects import PeriodEffects
from xpanel.transforms.series import period_counts
from xpanel.transforms.shared_effects import SharedEffects
from xpanel.transforms.unit_columns import UnitColumns, less_periods, scaled, unscaled

Deferred = tuple[Callable[..., Array], list[Any]]


class Decomposition(NamedTuple):
    """Some columns, as `residuals` and as their coefficients on each effect that was asked for.

    The latter are ``(batch, level, the effect's column, column)``, by the effect's place. Where
    effects overlap they are one of many solutions; only their sums are identified.
    """

    residuals: Array
    coefficients: dict[int, Array]


class Projection:
    """The least-squares projection off `effects`, on the cells in `mask`.

    `weights` make it weighted least squares. They have axes ``(batch, unit)``, or else the shape of
    `mask` and no zeros; residuals are not multiplied by them. The coefficients of the first
    `n_reported` effects are kept. If the `columns` that will be projected are given here, data in
    chunks are read once less.

    Attributes
    ----------
    unit_rank : ``(batch, unit)``
        How many independent columns each unit has of its own.
    period_rank, rank : ``(batch,)``
        How many independent columns the second stage removes, and all four.
    """

    def __init__(
        self,
        mask: Array,
        effects: Sequence[Effect],
        weights: Array | None = None,
        n_reported: int = 0,
        columns: Sequence[Array] = (),
    ) -> None:
        self.mask, self.effects, self._n_reported = mask, list(effects), n_reported
        # A unit's weight cancels in its own regression. That of a cell scales every column.
        self._scale: Array = None
        if weights is not None and weights.ndim == 3:
            self._scale = np.sqrt(weights)
            weights = None
        self.weights = np.ones((1, mask.shape[1])) if weights is None else weights
        self._own = [effect for effect in effects if effect.is_unit_specific]
        rest = [effect for effect in effects if not effect.is_unit_specific]
        periodic = [effect for effect in rest if effect.is_by_period]
        reported = enumerate(self.effects[:n_reported])
        self._reported_own = {at: each for at, each in reported if each.is_unit_specific}
        self._n_solved = sum(e.n_cells * len(e.columns) for e in self._reported_own.values())
        largest = max(periodic, key=lambda effect: effect.n_groups, default=None)
        self._common_effects = [effect for effect in rest if effect.is_common]
        rest = [effect for effect in rest if effect is not largest and not effect.is_common]

        # In a balanced panel, what all units or all slices share is worked out once.
        self._pattern = _without_repeats(mask) if self._scale is None else mask
        self._units = UnitColumns(self._pattern, self._own, self._scale)
        self._periods: PeriodEffects | None = None
        self.period_rank = np.zeros(len(mask), int)
        self._announced, self._at_once = columns or None, None
        if largest is not None:
            first = self._on_the_grid(columns) if columns else []
            self._periods = PeriodEffects(largest, self._units, self.weights, first, len(mask))
            self.period_rank += self._periods.rank
            rank = self._periods.unit_rank
        elif columns and self._units.are_many and not lazy.is_lazy(mask):
            *self._at_once, rank = self._units.regress(self._on_the_grid(columns), self._n_solved)
        else:
            rank = gather_units(triangle_rank, self._units.triangle)
        self.unit_rank = np.broadcast_to(rank, mask.shape[:2])
        self.rank = self.unit_rank.sum(axis=1) + self.period_rank
        self._shared = self._third_stage(rest) if rest else None
        if self._shared is not None:
            self.rank = self.rank + self._shared.rank
        self._common: CommonColumns | None = None
        if columns := [column for effect in self._common_effects for column in effect.columns]:
            self._of_common = self.decompose(columns)
            left = self._of_common.residuals
            self._common = CommonColumns(columns, left, mask, self.weights, self._scale)
            self.rank = self.rank + self._common.rank

    def residuals(self, columns: Sequence[Array]) -> Array:
        """What the effects leave of `columns`: ``(batch, unit, time, column)``, 0 off the mask."""
        return self.decompose(columns).residuals

    def decompose(self, columns: Sequence[Array]) -> Decomposition:
        return self._without_common(self._without_shared(self._within(columns)))

    def coefficients(self, values: Array) -> list[Array]:
        """Of the reported effects, for one column: ``(batch, level, the effect's column)``."""
        if not self._n_reported:
            return []
        found = self.decompose([values]).coefficients
        return [np.asarray(found[place][..., 0]) for place in range(self._n_reported)]

    def through_linked_effects(self, values: Array) -> Array:
        """`values`, ``(batch, unit, time, column)``, after all stages but the first.

        Given the weights by which a unit's own regression turns the response into its slopes, this
        gives the weights of those slopes in the joint regression.
        """
        if self._periods is not None:
            theta = self._periods.of_residuals(values)
            zeros = [np.broadcast_to(0.0, self.mask.shape)] * values.shape[-1]
            within, arguments = self._within_given(zeros, theta)
            values = values + map_units(within, *arguments)
        return self._without_common(
            self._without_shared(Decomposition(values, {})), False
        ).residuals

    def deferred(self, columns: Sequence[Array]) -> Deferred:
        """`residuals` as a function of a block of units, and its arguments for all units.

        Many columns, such as lags that share their memory, are then never all held at once.
        """
        if self._shared is not None or self._common is not None:
            return np.asarray, [self.residuals(columns)]
        columns = self._on_the_grid(columns)
        return self._within_given(columns, self._theta(columns))

    def unit_lag_sums(self) -> Array:
        """Over all units, the sum of each diagonal of the projection on a unit's own columns."""
        n_periods = self.mask.shape[2]

        def power(basis: Array, mask: Array) -> Array:
            spectrum = np.abs(np.fft.rfft(basis.mT, 2 * n_periods)) ** 2
            return spectrum.sum(axis=(1, 2)) * (mask.shape[1] / basis.shape[1])

        sums = np.fft.irfft(sum_units(power, self._units.basis, self.mask))[:, :n_periods]
        return np.broadcast_to(sums, (len(self.mask), n_periods))

    def _within(self, columns: Sequence[Array]) -> Decomposition:
        """The first two stages."""
        announced, columns = columns is self._announced, self._on_the_grid(columns)
        theta = self._periods.first if announced and self._periods else self._theta(columns)
        if announced and self._at_once:
            (residuals, solved), self._at_once = self._at_once, None
        else:
            residuals, solved, *_ = self._units.regress(
                columns, self._n_solved, theta, self._groups
            )
        found, start = {}, 0
        for place, effect in self._reported_own.items():
            size = effect.n_cells * len(effect.columns)
            part, start = solved[:, :, start : start + size], start + size
            if (np.diff(effect.groups) < 0).any():
                part = np.asarray(part)[:, np.argsort(effect.groups)]
            found[place] = part.reshape(len(part), -1, len(effect.columns), len(columns))
        if self._periods is not None:
            found |= self._reported(
                [self._periods.effect], [theta.reshape(len(theta), -1, 1, len(columns))]
            )
        return Decomposition(residuals, found)

    def _within_given(self, columns: list[Array], theta: Array) -> Deferred:
        def within(basis: Array, mask: Array, columns: list, groups: Array, scale: Array) -> Array:
            values = scaled(less_periods(mask, columns, theta, groups), scale)
            return unscaled(remove_span(basis, values), scale)

        return within, [self._units.basis, self._pattern, columns, self._groups, self._scale]

    def _weighted(self, values: Array) -> Array:
        """Times the weights of cells. Each stage applies those of units itself."""
        return values if self._scale is None else map_units(scaled, values, self._scale**2)

    def _without_shared(self, parts: Decomposition) -> Decomposition:
        if self._shared is None:
            return parts
        residuals, found = parts
        for _ in range(self._shared.rounds):
            step = self._shared.solve(self._weighted(residuals))
            fitted = self._within(_as_columns(self._shared.fitted(step)))
            residuals = residuals - fitted.residuals
            changes = {place: -each for place, each in fitted.coefficients.items()}
            changes |= self._reported(self._shared.effects, self._shared.by_effect(step))
            found = {place: found.get(place, 0) + each for place, each in changes.items()}
        return Decomposition(residuals, found)

    def _without_common(self, parts: Decomposition, are_residuals: bool = True) -> Decomposition:
        if self._common is None:
            return parts
        residuals, slopes = parts.residuals, np.zeros(())
        for _ in range(self._common.rounds):
            step = self._common.solve(self._weighted(residuals), are_residuals)
            residuals, slopes = self._common.remove(residuals, step), slopes + step
        found = {
            place: each - self._of_common.coefficients[place] @ slopes[:, None]
            for place, each in parts.coefficients.items()
        }
        starts = np.cumsum([len(effect.columns) for effect in self._common_effects])
        found |= self._reported(self._common_effects, np.split(slopes[:, None], starts[:-1], 2))
        return Decomposition(residuals, found)

    def _reported(self, effects: Sequence[Effect], values: Sequence[Array]) -> dict[int, Array]:
        given = dict(zip(map(id, effects), values, strict=True))
        wanted = enumerate(self.effects[: self._n_reported])
        return {place: given[id(effect)] for place, effect in wanted if id(effect) in given}

    def _third_stage(self, effects: list[Effect]) -> SharedEffects | crossed_periods.CrossedPeriods:
        weights = np.broadcast_to(self.weights, self.mask.shape[:2])
        periods = (
            None if self._periods is None else (self._periods.effect.groups, self._periods.root)
        )
        basis, scale = self._units.basis, self._scale
        direct = partial(SharedEffects, effects, self.mask, weights, basis, periods, scale)
        effect, n_periods = effects[0], self.mask.shape[2]
        is_large = effect.n_groups * n_periods >= crossed_periods.FEWEST_LEVELS
        if len(effects) > 1 or not (effect.is_by_period and is_large) or lazy.is_lazy(self.mask):
            return direct()

        def earlier(values: Array) -> Array:
            columns = _as_columns(values)
            within, arguments = self._within_given(columns, self._theta(columns))
            return self._weighted(map_units(within, *arguments))

        def absorbed(occurs: Array) -> tuple[crossed_periods.Remover, Array]:
            """Paths that all groups share, and each group's part in the units' own paths."""
            own = [each for each in self._own if each.cells is None]
            paths = [path for each in own for path in each.columns if path.shape[1] == 1]
            known = [unit_specific(effect.n_groups, paths)] if paths else []
            levels = Projection(occurs, [*known, by_period(effect.n_groups, n_periods)])
            return lambda values: levels.residuals(_as_columns(values)), levels.rank

        sizes = self.mask if scale is None else self.mask * scale**2
        return crossed_periods.CrossedPeriods(effect, sizes, weights, earlier, absorbed, direct)

    @property
    def _groups(self) -> Array:
        return None if self._periods is None else self._periods.groups

    def _on_the_grid(self, columns: Sequence[Array]) -> list[Array]:
        return [np.broadcast_to(columns[0], self.mask.shape), *columns[1:]]

    def _theta(self, columns: list[Array]) -> Array:
        return None if self._periods is None else self._periods.of(columns)


def _as_columns(values: Array) -> list[Array]:
    return [values[..., place] for place in range(values.shape[-1])]


def _without_repeats(mask: Array) -> Array:
    """The mask with size one along the units, and then the batch, if it is the same along them."""
    counts = period_counts(mask)[:, None]
    if ((counts > 0) & (counts < mask.shape[1])).any():
        return mask
    return counts[:1] > 0 if (counts == counts[:1]).all() else counts > 0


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
