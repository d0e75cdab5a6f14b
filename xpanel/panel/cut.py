"""The one place where a sample is cut, for ``subset=``, ``split=`` and `xp.rolling`.

A `Panel` passes every variable through its `Cut`, whether that comes from the data, from the
context or from a result's stored copy. So a fit sees what it would see in data cut by hand.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import MixedSlicesError


@dataclass(frozen=True)
class Cut:
    """The observations that some slices see: `rows`, a mask over ``(batch, unit, time)``."""

    rows: Array

    @cached_property
    def periods(self) -> Array:
        """The periods in which each slice has any row: ``(batch, 1, time)``."""
        return np.asarray(self.rows.any(axis=1, keepdims=True))

    @cached_property
    def span(self) -> Array:
        """The periods from each slice's first row to its last: ``(batch, 1, time)``."""
        has_begun = self.periods.cumsum(axis=2) > 0
        goes_on = self.periods[..., ::-1].cumsum(axis=2)[..., ::-1] > 0
        return np.asarray(has_begun & goes_on)

    @property
    def extent(self) -> Array:
        """The cells of data cut by hand: the units that have a row, over the `span`."""
        return np.asarray(self.rows.any(axis=2, keepdims=True) & self.span)

    def variable(self, values: Array) -> Array:
        """`values`, missing outside the rows. What all units or all periods share stays shared."""
        shared = tuple(axis for axis in (1, 2) if values.shape[axis] == 1)
        return np.where(self.rows.any(axis=shared, keepdims=True), values, np.nan)

    def within_span(self, values: Array) -> Array:
        """`values`, missing before the first row and after the last.

        Time itself and a unit's constants are known in every period, but have no lag from there.
        """
        return np.where(self.span, values, np.nan)

    def groups(self, codes: Array) -> Array:
        """The codes of a variable that groups or clusters, which the slices must share.

        Outside the sample they matter only if a unit changes its group there. Then they are cut,
        one slice at a time.
        """
        lowest, highest = np.fmin.reduce(codes, axis=2), np.fmax.reduce(codes, axis=2)
        if codes.shape[1] == 1 or not (lowest < highest).any():
            return codes
        if (self.rows != self.rows[:1]).any():
            raise MixedSlicesError("the units of their groups")
        return np.where(self.rows[:1], codes, np.nan)


def in_slices(values: Array, slices: Array, n_slices: int) -> Array:
    """Some `slices` of an array that lacks the last batch dims, or has them all, or has none."""
    if len(values) == 1:
        return values
    return values[np.asarray(slices) // (n_slices // len(values))]


def in_windows(windows: Array, n_periods: int) -> Array:
    """Which periods lie in each of `windows`, given by its first and last: ``(batch, 1, time)``."""
    time = np.arange(n_periods)
    return ((windows[:, :1] <= time) & (time <= windows[:, 1:]))[:, None]
