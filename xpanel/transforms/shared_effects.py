"""The third stage of the projection: effects that link units, such as group trends.

A second set of period effects, as ``j^t`` is beside ``i^t``, by conjugate gradients.

Each step costs one pass over the data, where the direct solution costs the cube of the number of
levels. The rank is exact all the same. Some combinations of the levels are known to be absorbed by
the earlier stages. If the iteration recovers a random vector that is clear of those, there are no
others. If it does not, as in a badly connected panel, the direct solution takes over.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import refuse_lazy
from xpanel._utils.replications import stream
from xpanel.transforms.blocks import group_sums, map_units, stack_columns, sum_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import scaled_eigen
from xpanel.transforms.unit_columns import scaled

MAX_COEFFICIENTS = 10_000
MAX_CROSS_ENTRIES = 200_000_000
# Columns have unit length, so a pivot is the squared share of a column that is left.
_PIVOT_TOLERANCE = 1e-11


class SharedEffects:
    """The normal equations of `effects`, once the earlier stages are removed from their columns.

    `basis` spans each unit's own columns. `periods` holds the groups of the period effects and the
    root of the inverse of their normal equations. Within each level the columns are made
    orthonormal first, so that a trend in years or a slope in dollars does not blur the rank.

    `weights` are the units'. `scale` is the square root of each cell's weight, if cells have their
    own; `solve` is then given residuals times those weights.
    """

    # Normal equations lose digits; a second round on the residuals wins them back.
    rounds = 2

    def __init__(
        self,
        effects: Sequence[Effect],
        mask: Array,
        weights: Array,
        basis: Array,
        periods: tuple[Array, Array] | None,
        scale: Array = None,
    ) -> None:
        self._scale = scale
        self.effects, self._mask, self._weights = list(effects), mask, weights
        self._levels, self._parts = [], []
        for effect in effects:
            if effect.cells is not None:
                refuse_lazy(mask, "A second set of effects that change over time")
            levels = effect.levels
            used, codes = np.unique(levels, return_inverse=True)
            self._levels.append(used)
            self._parts.append([codes.reshape(levels.shape), list(effect.columns)])
        sizes = [len(used) * len(e.columns) for used, e in zip(self._levels, effects, strict=True)]
        self._starts, self.size = np.cumsum([0, *sizes]), sum(sizes)
        crossed = 0 if periods is None else self.size * periods[1][0, ..., 0].size
        if self.size > MAX_COEFFICIENTS or crossed > MAX_CROSS_ENTRIES:
            raise PanelError(
                f"Besides those of units and the largest set of period effects, the effects have "
                f"{self.size:,} coefficients. The limit is {MAX_COEFFICIENTS:,}, and "
                f"{MAX_CROSS_ENTRIES:,} for their number times that of the period effects. "
                "Only a well connected pair of period effects can go beyond that. Use coarser "
                "groups, or drop the units with very few periods."
            )
        self._mixes = [self._whitening(place) for place in range(len(effects))]
        self._factors = [self._factor(index, basis, periods) for index in range(len(mask))]
        self.rank = np.array([len(kept) for _, kept in self._factors])

    def solve(self, residuals: Array) -> Array:
        """Coefficients, ``(batch, coefficient, column)``, for residuals of the earlier stages."""

        def sums(residuals: Array, mask: Array, weights: Array, parts: Any) -> Array:
            weighted = (residuals * weights[..., None, None]).reshape(len(mask), mask[0].size, -1)
            return np.stack([self._rows(b, mask, parts).T @ v for b, v in enumerate(weighted)])

        right = sum_units(sums, residuals, self._mask, self._weights, self._parts)
        solution = np.zeros_like(right)
        for index, (factor, kept) in enumerate(self._factors):
            if len(kept):
                solution[index, kept] = linalg.cho_solve(
                    (factor, False), right[index, kept], check_finite=False
                )
        return solution

    def fitted(self, solution: Array) -> Array:
        def fit(mask: Array, parts: Any) -> Array:
            fits = [self._rows(b, mask, parts) @ values for b, values in enumerate(solution)]
            return np.stack(fits).reshape(*mask.shape, -1)

        return map_units(fit, self._mask, self._parts)

    def by_effect(self, solution: Array) -> list[Array]:
        """A solution as coefficients of each effect: ``(batch, level, its column, column)``."""
        coefficients = []
        parts = np.split(solution, self._starts[1:-1], axis=1)
        for effect, used, mix, part in zip(
            self.effects, self._levels, self._mixes, parts, strict=True
        ):
            solved = mix @ part.reshape(*mix.shape[:-1], -1)
            values = np.zeros((len(part), effect.n_groups * effect.n_cells, *solved.shape[2:]))
            values[:, used] = solved
            coefficients.append(values)
        return coefficients

    def _whitening(self, place: int) -> Array:
        n_levels = len(self._levels[place])

        def grams(mask: Array, weights: Array, scale: Array, codes: Array, columns: list) -> Array:
            values = scaled(stack_columns(mask, columns), scale) * np.sqrt(weights)[..., None, None]
            by_unit = codes.shape[2] == 1
            outer = values.mT @ values if by_unit else values[..., None] * values[..., None, :]
            rows = np.broadcast_to(codes[0], (mask.shape[1], codes.shape[2])).ravel()
            return group_sums(outer.reshape(len(mask), -1, *outer.shape[-2:]), rows, n_levels)

        gram = sum_units(grams, self._mask, self._weights, self._scale, *self._parts[place])
        scale, values, vectors = scaled_eigen(gram)
        # The floor keeps a direction that is only rounding error short, so it is dropped later.
        return np.asarray(
            scale[..., :, None] * vectors / np.sqrt(np.maximum(values, 1e-14))[..., None, :]
        )

    def _rows(self, index: int, mask: Array, parts: Any) -> sparse.csr_array:
        """One slice's rows for a block of units: a few entries each, addressed by level."""
        mask = mask[index]
        entries, places = [], []
        for start, mix, (codes, columns) in zip(self._starts, self._mixes, parts, strict=False):
            values = stack_columns(mask, [column[index % len(column)] for column in columns])
            mixes = mix[index][codes[0]]
            if codes.shape[2] == 1:
                entries.append(values @ mixes[:, 0])
            else:
                entries.append((values[..., None, :] @ mixes)[..., 0, :])
            first = start + np.broadcast_to(codes[0], mask.shape) * len(columns)
            places.append(first[..., None] + np.arange(len(columns)))
        return _with_entries(np.concatenate(entries, -1), np.concatenate(places, -1), self.size)

    def _factor(
        self, index: int, basis: Array, periods: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        groups, root = periods or (np.zeros(1, np.intp), np.zeros((len(self._mask), 0, 0, 0)))
        root = root[index % len(root)]

        def sums(
            basis: Array, mask: Array, weights: Array, by_cell: Array, groups: Array, parts: Any
        ) -> Any:
            n_units, n_periods = mask.shape[1:]
            scale = np.repeat(np.sqrt(weights[index]), n_periods)
            if by_cell is not None:
                scale = scale * by_cell[index].ravel()
            rows = sparse.diags_array(scale) @ self._rows(index, mask, parts)
            own = np.broadcast_to(
                basis[index % len(basis)].mT, (n_units, basis.shape[-1], n_periods)
            )
            cells = np.arange(n_units * n_periods).reshape(n_units, 1, n_periods)
            spans = _with_entries(own, cells, cells.size)
            overlap = spans @ rows
            gram = rows.T @ rows - overlap.T @ overlap
            if periods is None:
                return gram, np.zeros((0, self.size))
            levels = groups[0][:, None] * n_periods + np.arange(n_periods)
            dates = _with_entries(scale[:, None], levels.reshape(-1, 1), root[..., 0].size)
            return gram, dates.T @ rows - (spans @ dates).T @ overlap

        gram, cross = sum_units(
            sums, basis, self._mask, self._weights, self._scale, groups[None], self._parts
        )
        # Transposed views let LAPACK work in place on matrices that may be large.
        upper = gram.T
        if periods is not None:
            cross = cross.reshape(*root.shape[:2], -1)
            for group, part in enumerate(root):
                cross[group] = part.T @ cross[group]
            cross = cross.reshape(-1, self.size).T
            upper = linalg.blas.dsyrk(-1.0, cross, 1.0, upper, overwrite_c=True)
        del cross
        tolerance = _PIVOT_TOLERANCE * max(1, self.size / 200)  # rounding grows with the size
        if diagonal(upper).max() <= tolerance:  # LAPACK does not test its first pivot
            return np.zeros((0, 0)), np.zeros(0, np.intp)
        factor, order, rank, _ = linalg.lapack.dpstrf(upper, tolerance, overwrite_a=True)
        return np.asfortranarray(factor[:rank, :rank]), order[:rank] - 1


def _with_entries(entries: Array, places: Array, n_columns: int) -> sparse.csr_array:
    """A sparse matrix whose rows hold the last axis of `entries` at the columns in `places`."""
    width = entries.shape[-1]
    starts = np.arange(0, entries.size + 1, width)
    columns = np.broadcast_to(places, entries.shape).ravel()
    return sparse.csr_array((entries.ravel(), columns, starts), (len(starts) - 1, n_columns))


# With fewer levels the direct solution is as quick.
FEWEST_LEVELS = 300
MAX_STEPS = 200
_TOLERANCE = 1e-12
# An absorbed direction leaves an error that is standard normal, so it slips through this rarely.
_PROBE_ERROR = 1e-6

# Takes ``(batch, unit, time, column)`` to what is left of it; or the same over groups.
Remover = Callable[[Array], Array]


class CrossedPeriods:
    """Stands in for `SharedEffects`. Solutions are ``(batch, group, time, column)``.

    `earlier` removes the earlier stages. `absorbed` gives, for a mask of the levels that occur,
    what removes the combinations that those stages are known to absorb, and their number.
    """

    def __init__(
        self,
        effect: Effect,
        mask: Array,
        weights: Array,
        earlier: Remover,
        absorbed: Callable[[Array], tuple[Remover, Array]],
        direct: Callable[[], SharedEffects],
    ) -> None:
        self.effects, self._weights = [effect], weights[..., None, None]
        self._earlier, self._make_direct = earlier, direct
        self._counts = self._sums(1.0 * mask[..., None])
        occurs = self._counts[..., 0] > 0
        self._clear, n_absorbed = absorbed(occurs)
        self._iterates = self._is_well_connected()
        self.rank = occurs.sum(axis=(1, 2)) - n_absorbed if self._iterates else self._direct.rank
        self.rounds = 1 if self._iterates else SharedEffects.rounds

    def _is_well_connected(self) -> bool:
        probe = self._clear(stream(0).standard_normal(self._counts.shape))
        tolerance = _PROBE_ERROR / (20 * np.sqrt(probe.size))
        found = self._iterate(self._normal_equations(probe), tolerance)
        return found is not None and bool(
            np.sum((self._clear(found) - probe) ** 2) < _PROBE_ERROR**2
        )

    def solve(self, residuals: Array) -> Array:
        """Clear of the absorbed combinations, so that it is the same by either way."""
        solution = self._iterate(self._sums(residuals), _TOLERANCE) if self._iterates else None
        if solution is None:
            levels = self._direct.by_effect(self._direct.solve(residuals))[0]
            solution = levels.reshape(*self._counts.shape[:3], -1)
        return self._clear(solution)

    def fitted(self, solution: Array) -> Array:
        return map_units(lambda groups: solution.mT[:, groups[0]].mT, self.effects[0].groups[None])

    def by_effect(self, solution: Array) -> list[Array]:
        return [solution.reshape(len(solution), -1, 1, solution.shape[-1])]

    @cached_property
    def _direct(self) -> SharedEffects:
        return self._make_direct()

    def _sums(self, values: Array) -> Array:
        effect = self.effects[0]
        weighted = values if (self._weights == 1).all() else values * self._weights
        return group_sums(weighted.mT, effect.groups, effect.n_groups).mT

    def _normal_equations(self, solution: Array) -> Array:
        return self._sums(self._earlier(self.fitted(solution)))

    def _iterate(self, right: Array, tolerance: float) -> Array | None:
        def dots(a: Array, b: Array) -> Array:
            return np.sum(a * b, axis=(1, 2), keepdims=True)

        # Rounding error in the absorbed directions could never be worked off.
        gap, solution, direction = self._clear(right), np.zeros(right.shape), np.zeros(right.shape)
        before = target = None
        for _ in range(MAX_STEPS):
            scaled = ratio(gap, self._counts)
            size = dots(gap, scaled)
            target = tolerance**2 * size if target is None else target
            if not (moving := size > target).any():
                return solution
            direction = scaled + (0 if before is None else ratio(size, before)) * direction
            change = self._normal_equations(direction)
            step = ratio(size, dots(direction, change)) * moving
            solution, gap, before = (
                solution + step * direction,
                self._clear(gap - step * change),
                size,
            )
        return None
