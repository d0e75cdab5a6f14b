"""What a projection removes: columns whose coefficients are specific to a group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import ONE, Array
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import gather_units, group_sums, sum_units


@dataclass(frozen=True)
class Effect:
    """Nuisance columns that are interacted with the dummies of some levels.

    A level is a pair of a group of units and a cell, and has its own coefficient on each column:

    ==================  ==============  ===============  ===========
    Effect              `groups`        `columns`        `cells`
    ==================  ==============  ===============  ===========
    Unit intercepts     the units       1
    Unit trends         the units       1, t
    Time effects        one             1                the periods
    Region-by-year      the regions     1                the periods
    A common control    one             the control
    ==================  ==============  ===============  ===========

    Attributes
    ----------
    groups : ``(unit,)``
        Numbers each unit's group from 0.
    columns : tuple of ``(batch, unit, time)``
        An intercept is `ONE` itself, and comes first.
    cells : ``(1, unit or 1, time)``, optional
        Splits the groups further, by something that changes over time. It counts from 0.
    """

    groups: Array
    columns: tuple[Array, ...] = (ONE,)
    cells: Array | None = None

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def n_cells(self) -> int:
        return 1 if self.cells is None else int(self.cells.max()) + 1

    @property
    def n_per_group(self) -> int:
        """The number of coefficients that each group has."""
        return self.n_cells * len(self.columns)

    @property
    def is_unit_specific(self) -> bool:
        return self.n_groups == len(self.groups)

    @property
    def is_common(self) -> bool:
        """Whether each column has one coefficient for the whole panel."""
        return self.n_groups == 1 and self.cells is None

    @property
    def has_intercept(self) -> bool:
        return self.columns[0] is ONE

    @property
    def is_by_period(self) -> bool:
        """Whether this is one intercept for each group and period."""
        if self.cells is None or self.cells.shape[1] > 1 or len(self.columns) > 1:
            return False
        return self.has_intercept and np.array_equal(self.cells.ravel(), range(self.cells.size))

    @property
    def levels(self) -> Array:
        """Each observation's level, as one number: ``(1, unit, time or 1)``."""
        groups = self.groups[None, :, None] * self.n_cells
        return groups if self.cells is None else groups + self.cells

    def level_sums(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Sums within each level, ``(batch, level, column)``.

        `function` takes a block of `arguments` and gives ``(batch, unit, time, column)``.
        """
        if self.cells is None:
            by_unit = gather_units(lambda *block: function(*block).sum(axis=2), *arguments)
            return group_sums(by_unit, self.groups, self.n_groups)
        n_groups, n_cells = self.n_groups, self.n_cells

        def sums(groups: Array, cells: Array, *block: Any) -> Array:
            values = function(*block)
            if n_groups == 1 and cells.shape[1] == 1:
                return group_sums(values.sum(axis=1), cells.ravel(), n_cells)
            levels = np.broadcast_to(groups[..., None] * n_cells + cells, (1, *values.shape[1:3]))
            rows = values.reshape(len(values), levels.size, -1)
            return group_sums(rows, levels.ravel(), n_groups * n_cells)

        return sum_units(sums, self.groups[None], self.cells, *arguments)

    def level_counts(self, mask: Array) -> Array:
        """The number of observations in each level: ``(batch, level)``."""
        if self.cells is None:
            periods = gather_units(lambda mask: np.count_nonzero(mask, axis=2), mask)
            return group_sums(periods, self.groups, self.n_groups)
        return self.level_sums(lambda mask: mask[..., None], mask)[..., 0]


def unit_specific(n_units: int, columns: Sequence[Array]) -> Effect:
    """`columns`, with coefficients of its own for each unit."""
    return Effect(np.arange(n_units), tuple(columns))


def shared_by_all(n_units: int, columns: Sequence[Array]) -> Effect:
    """`columns`, with one coefficient each for the whole panel."""
    return Effect(np.zeros(n_units, np.intp), tuple(columns))


def by_period(n_units: int, n_periods: int) -> Effect:
    """Time effects."""
    return Effect(np.zeros(n_units, np.intp), cells=np.arange(n_periods)[None, None])


def as_categories(values: Array | Categories) -> Categories:
    """A variable as categories. Each distinct number is a level."""
    if isinstance(values, Categories):
        return values
    values = np.asarray(values)
    known = ~np.isnan(values)
    levels, known_codes = np.unique(values[known], return_inverse=True)
    codes = np.full(values.shape, np.nan)
    codes[known] = known_codes
    are_integers = (levels % 1 == 0).all() and np.abs(levels).max(initial=0) < 2**53
    return Categories(codes, pd.Index(levels.astype(np.int64) if are_integers else levels))


def grouped_effect(keys: Sequence[Array], columns: Sequence[Array], n_units: int) -> Effect:
    """The effect whose levels are the combinations of `keys`, which are category codes.

    A missing code counts as 0: the caller leaves those cells out of the sample.
    """
    # Keys that are fixed within each unit make the groups; the others make the cells.
    fixed, changing = [], []
    for key in keys:
        lowest, highest = np.fmin.reduce(key, axis=2), np.fmax.reduce(key, axis=2)
        if np.array_equal(lowest, highest, equal_nan=True):
            fixed.append(lowest[..., None])
        else:
            changing.append(key)
    cells = _combinations(changing) if changing else None
    if len(changing) == 1 and changing[0].shape[1] == 1:
        known = changing[0][~np.isnan(changing[0])]
        if len(np.unique(known)) == len(known):  # the periods themselves, with or without gaps
            cells = np.arange(changing[0].size).reshape(1, 1, -1)
    groups = _combinations(fixed)[0, :, 0] + np.zeros(n_units, np.intp)
    return Effect(groups, tuple(columns), cells)


def _combinations(keys: list[Array]) -> Array:
    """Number from 0 the combinations of `keys` that occur. A missing code counts as 0."""
    combined = np.zeros((1, 1, 1), np.intp)
    for key in keys:
        codes = np.where(np.isnan(key), 0, key).astype(np.intp)
        combined = combined * (codes.max() + 1) + codes
        # Renumbering after each key keeps the codes from overflowing.
        combined = np.unique(combined, return_inverse=True)[1].reshape(combined.shape)
    return combined
