"""A second set of period effects, as ``j^t`` is beside ``i^t``, by conjugate gradients.

Each step costs one pass over the data, where the direct solution costs the cube of the number of
levels. The rank is exact all the same. Some combinations of the levels are known to be absorbed by
the earlier stages. If the iteration recovers a random vector that is clear of those, there are no
others. If it does not, as in a badly connected panel, the direct solution takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.repeats import stream
from xpanel.transforms.blocks import group_sums, map_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.shared_effects import SharedEffects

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
