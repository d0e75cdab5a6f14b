"""The user's labels for each position of a ``(batch, unit, time)`` array, and the way back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import AXES, BATCH, TIME, UNIT, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, count, listing, show
from xpanel.panel.calendar import Calendar, step_attrs
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.roles import Roles

MAX_CELLS = 500_000_000


@dataclass(frozen=True)
class Layout:
    """Labels of a panel whose entity dims are flattened to units, and other dims to a batch.

    Attributes
    ----------
    roles : Roles
    levels : tuple of Index
        The labels of each entity dim.
    cells : ``(entity dim, unit)``
        Each unit's position among the `levels` of each. Only the combinations that exist are
        units, so a sparse 3-D panel stays small.
    calendar : Calendar
    batch : dict of Index
        The labels of each batch dim. Slices run through their product, the last dim fastest.
    """

    roles: Roles
    levels: tuple[pd.Index, ...]
    cells: Array
    calendar: Calendar
    batch: Mapping[str, pd.Index] = field(default_factory=dict)

    @property
    def n_units(self) -> int:
        return int(self.cells.shape[1])

    @property
    def n_slices(self) -> int:
        return math.prod(map(len, self.batch.values()))

    @property
    def units(self) -> pd.Index:
        """The units' labels; pairs in a 3-D panel."""
        if len(self.levels) == 1:
            return self.levels[0][self.cells[0]].rename(self.roles.entity[0])
        return pd.MultiIndex(levels=self.levels, codes=self.cells, names=self.roles.entity)

    @property
    def flat_cells(self) -> Array:
        """Each unit's position among all combinations of the entity dims, ascending."""
        return np.ravel_multi_index(tuple(self.cells), [len(level) for level in self.levels])

    def describe_grid(self) -> str:
        return f"{count(self.n_units, 'unit')} x {count(self.calendar.size, 'period')}"

    def without_batch(self) -> Layout:
        return replace(self, batch={})

    def unit_label(self, unit: Any) -> Any:
        """The label of the unit at this position, in built-in types."""
        parts = zip(self.levels, self.cells[:, unit], strict=True)
        labels = tuple(level[code : code + 1].tolist()[0] for level, code in parts)
        return labels[0] if len(labels) == 1 else labels

    def label_order(self, used: Array) -> Array:
        """The `used` units, counted among themselves, in the order of their sorted labels."""
        keys = []
        for level, codes in zip(self.levels, self.cells[:, used], strict=True):
            labels = level.astype(str) if level.dtype == object else level
            ranks = labels.argsort().argsort()
            keys.append(ranks[codes])
        return np.lexsort(keys[::-1])

    def unit_lists(self, flagged: Array) -> Any:
        """The labels of the flagged units: a list, or for a batch an array of lists."""
        lists = np.empty(self.n_slices, object)
        for index, flags in enumerate(flagged):
            lists[index] = [self.unit_label(unit) for unit in np.flatnonzero(flags)]
        return self.restore(lists, [BATCH]) if self.batch else lists[0]

    def slice_labels(self, index: int) -> dict[str, Any]:
        """The label of a slice along each batch dim."""
        places = np.unravel_index(index, [len(labels) for labels in self.batch.values()])
        return {
            name: labels[place]
            for (name, labels), place in zip(self.batch.items(), places, strict=True)
        }

    def name_slice(self, index: int) -> str:
        """A slice for a message, as in ``replication=3``."""
        return ", ".join(f"{dim}={show(label)}" for dim, label in self.slice_labels(index).items())

    def name_units(self, flagged: Array, details: Array | None = None) -> Listing:
        """The flagged units by their labels, each with its entry of `details` in brackets."""
        units = np.flatnonzero(flagged)
        names = (
            show(self.unit_label(unit)) + ("" if details is None else f" ({details[unit]})")
            for unit in units
        )
        return Listing([self.unit_label(unit) for unit in units], names)

    def name_cells(self, flagged: Array) -> str:
        """For a message, the cells flagged in the first slice that has any: ``'FRA' in 1990``."""
        flagged = np.asarray(flagged)
        cells = flagged[flagged.any(axis=(1, 2)).argmax()]
        by_unit = cells.shape[0] == self.n_units
        by_period = cells.shape[1] == self.calendar.size

        def name(index: Any) -> str:
            unit, period = divmod(index, cells.shape[1])
            parts = []
            if by_unit:
                parts.append(show(self.unit_label(unit)))
            if by_period:
                parts.append(self.calendar.label(period))
            return " in ".join(parts) or "every cell"

        places = np.flatnonzero(cells)
        return listing(map(name, places), len(places), limit=6)

    def restore(
        self,
        values: Array,
        axes: Sequence[str] = AXES,
        coords: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> xr.DataArray:
        """A copy of `values` as a DataArray on the user's dims.

        `axes` names each axis. `BATCH`, `UNIT` and `TIME` become the dims that they stand for, and
        periods that were only gaps are left out. Any other axis is labelled by `coords`.
        """
        dims: list[str] = []
        labels = dict(coords or {})
        for axis in axes:
            place = len(dims)
            if axis == BATCH:
                added = dict(self.batch)
            elif axis == UNIT:
                added = dict(zip(self.roles.entity, self.levels, strict=True))
                values = self._with_empty_cells(values, place)
            elif axis == TIME:
                added = {self.roles.time: self.calendar.labels}
                if not np.array_equal(self.calendar.positions, np.arange(values.shape[place])):
                    values = np.take(values, self.calendar.positions, axis=place)
            else:
                dims.append(axis)
                continue
            sizes = tuple(map(len, added.values()))
            values = values.reshape(values.shape[:place] + sizes + values.shape[place + 1 :])
            dims += added
            labels |= added
        if len(set(dims)) < len(dims):
            raise PanelError(
                f"A dim of the data clashes with one of the result's {dims}. Rename it."
            )
        if isinstance(values, np.ndarray):
            require_memory(values.nbytes, f"An array over {', '.join(dims)}")
        restored = xr.DataArray(values.copy(), dims=dims, coords=_coordinates(labels), name=name)
        for dim in set(dims) & set(self.roles.keys):
            restored[dim].attrs["panel_role"] = "time" if dim == self.roles.time else "entity"
        if self.roles.freq is not None and self.roles.time in dims:
            restored[self.roles.time].attrs.update(step_attrs(self.calendar, self.roles.freq))
        return restored

    def _with_empty_cells(self, values: Array, axis: int) -> Array:
        """Spread the units along `axis` over all combinations of the entity dims."""
        sizes = [len(level) for level in self.levels]
        if self.n_units == math.prod(sizes):
            return values
        shape = (*values.shape[:axis], math.prod(sizes), *values.shape[axis + 1 :])
        require_modest_grid(shape, self.roles)
        full = np.zeros(shape, bool) if values.dtype == bool else np.full(shape, np.nan)
        full[(slice(None),) * axis + (self.flat_cells,)] = values
        return full


def _coordinates(labels: Mapping[str, Any]) -> dict[str, Any]:
    """Labels in the form that xarray takes for plain coordinates, without names of their own."""

    def plain(values: Any) -> Any:
        if isinstance(values, pd.MultiIndex):
            return values.to_numpy()
        return values.rename(None) if isinstance(values, pd.Index) else list(values)

    return {dim: (dim, plain(values)) for dim, values in labels.items()}


def require_modest_grid(shape: Sequence[int], roles: Roles) -> None:
    """Refuse a grid of floats that exceeds `MAX_CELLS` or the memory."""
    if math.prod(shape) > MAX_CELLS:
        raise PanelError(
            f"A grid over {', '.join(roles.keys)} would have {math.prod(shape):,} cells; the "
            f"limit is {MAX_CELLS:,}. Check that these are the right keys. If few pairs of a "
            "3-D panel exist, pass the long frame itself to xp.fit, which skips the empty ones."
        )
    require_memory(
        FLOAT_BYTES * math.prod(shape),
        f"A grid of {math.prod(shape):,} cells over {', '.join(roles.keys)}",
        "Check that these are the right keys. Use fewer units, a shorter span or a longer step.",
    )
