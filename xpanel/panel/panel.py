"""The user's data as arrays over ``(batch, unit, time)``, converted one variable at a time.

A panel's keys as variables: groups, the trend, and the check that values are finite.

A panel in which each slice sees only some of the rows.
"""

from __future__ import annotations

import numbers
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils import lazy
from xpanel._utils.arrays import AXES, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing, show, suggest
from xpanel.panel.build import dataset_calendar, frame_or_dataset
from xpanel.panel.categories import plain_variable
from xpanel.panel.layout import Layout, require_modest_grid
from xpanel.panel.long import LongTable, is_single, scatter, sorted_codes
from xpanel.panel.periods import Freq
from xpanel.panel.roles import Entity, dataset_roles, refuse_crossed, roles_from_index

PRESENT = "<present>"


@dataclass(frozen=True)
class Categories:
    """A categorical variable: positions in `levels` as floats, NaN where missing."""

    codes: Array
    levels: pd.Index


@dataclass(frozen=True)
class Panel:
    """A Dataset or a long table with its layout. `slices` is the part of the batch in view."""

    source: xr.Dataset | LongTable
    layout: Layout
    slices: Array
    chunked: str = ""  # along "units", or into whole "slices"
    _cache: dict[Hashable, Array | Categories] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.layout.n_units, self.layout.calendar.size

    @property
    def names(self) -> list[Hashable]:
        if isinstance(self.source, LongTable):
            return list(self.source.frame.columns)
        return list(dict.fromkeys([*self.source.variables, *self.layout.roles.keys]))

    @property
    def is_out_of_core(self) -> bool:
        """Whether a slice stays in Dask chunks. One that a single small chunk holds is loaded."""
        return self.chunked == "units"

    def select(self, slices: Array) -> Panel:
        return replace(self, slices=slices, _cache={})

    def repeated_over(self, dim: str, labels: Collection[Any]) -> Panel:
        """The same data in each slice of a further batch dim."""
        if dim in (*self.layout.batch, *self.layout.roles.keys):
            raise PanelError(f"The data have a dim {dim!r}, which the result needs. Rename it.")
        layout = replace(self.layout, batch={**self.layout.batch, dim: pd.Index(list(labels))})
        return replace(self, layout=layout, slices=np.arange(layout.n_slices), _cache={})

    def preset(self, key: Any) -> Any:
        """The value of an expression or of weights, if it is given and not to be worked out."""
        return None

    def varies_by_slice(self, name: Hashable) -> bool:
        if isinstance(self.source, LongTable) or name not in self.source.variables:
            return False
        return any(dim in self.layout.batch for dim in self.source.variables[name].dims)

    def is_full(self, name: Hashable) -> bool:
        """Whether a variable has every dim of the panel, and so shows which cells exist."""
        keys = self.layout.roles.keys
        if name not in self.names or name in keys:
            return False
        if isinstance(self.source, LongTable):
            return self.source.dims_of(name) == keys
        return set(keys) <= set(self.source.variables[name].dims)

    def is_single_precision(self, name: Hashable) -> bool:
        holder = self.source.frame if isinstance(self.source, LongTable) else self.source.variables
        return name in holder and is_single(holder[name].dtype)

    def get(self, name: Hashable) -> Array | Categories:
        """A variable as floats or as categories, with size 1 on axes over which it is constant."""
        if name not in self._cache:
            self._cache[name] = self._convert(name)
        return self._cache[name]

    def adopt(self, array: xr.DataArray, name: str) -> Array | Categories:
        """A variable from outside the data, aligned by label."""
        layout = self.layout
        labels = {
            **layout.batch,
            **dict(zip(layout.roles.entity, layout.levels, strict=True)),
            layout.roles.time: layout.calendar.labels,
        }
        if strange := [dim for dim in array.dims if dim not in labels]:
            raise PanelError(f"{name!r} has the dim {strange[0]!r}, which the panel lacks.")
        for dim in map(str, array.dims):
            if array.get_index(dim).has_duplicates:
                raise PanelError(f"{name!r} has repeated labels along {dim!r}.")
            absent = labels[dim].difference(array.get_index(dim), sort=False)
            if len(absent):
                raise PanelError(
                    f"{name!r} lacks these labels of {dim!r}: {listing(map(show, absent))}. "
                    "Add them, as NaN if they are missing."
                )
        aligned = array.sel({dim: labels[str(dim)].to_numpy() for dim in array.dims})
        variable = plain_variable(aligned.variable, array.name, {})
        return self._typed(self._flatten(variable), variable.attrs, name)

    @property
    def present(self) -> Array:
        """The cells for which a long frame would have a row."""
        if PRESENT not in self._cache:
            self._cache[PRESENT] = self._find_present()
        return self._cache[PRESENT]

    @property
    def used_present(self) -> bool:
        return PRESENT in self._cache

    def _find_present(self) -> Array:
        if isinstance(self.source, LongTable):
            return self._scatter_rows(self.source, self.source.present.astype(float)) == 1
        keys = set(self.layout.roles.keys)
        masks = [
            self._flatten(variable.notnull().variable.astype(float)) == 1
            for variable in self.source.values()
            if keys <= set(variable.dims) <= keys | set(self.layout.batch)
        ]
        return sum(masks[1:], start=masks[0]) > 0 if masks else np.ones((1, *self.shape[1:]), bool)

    def _convert(self, name: Hashable) -> Array | Categories:
        layout = self.layout
        if name in layout.roles.entity:
            place = layout.roles.entity.index(str(name))
            labels = layout.levels[place].to_numpy()[layout.cells[place]]
            return self._typed(labels[None, :, None], {}, name)
        if isinstance(self.source, xr.Dataset):
            variable = plain_variable(self.source.variables[name], name, self.source.variables)
            if strange := set(variable.dims) - {*layout.batch, *layout.roles.keys}:
                raise PanelError(f"{name!r} has the dim {strange.pop()!r}, which the model lacks.")
        else:
            values, attrs = self.source.column(name)
            dims = self.source.dims_of(name)
            if dims == layout.roles.keys:
                return self._typed(self._scatter_rows(self.source, values), attrs, name)
            variable = self.source.gridded(values, dims, attrs)
        return self._typed(self._flatten(variable), variable.attrs, name)

    def _scatter_rows(self, table: LongTable, values: Array) -> Array:
        shape = [1, *self.shape[1:]]
        if table.fills_the_grid:
            return values.reshape(shape)
        return scatter(values, table.places, shape)

    def _flatten(self, variable: xr.Variable) -> Array:
        layout = self.layout
        dims = (*layout.batch, *layout.roles.keys)
        own = set(variable.dims)
        values = variable.transpose(*(dim for dim in dims if dim in own)).data
        values = values[tuple(slice(None) if dim in own else None for dim in dims)]
        if not lazy.is_lazy(values):
            values = np.asarray(values)
        values = _merge_axes(values, 0, [len(v) for v in layout.batch.values()], self.slices)
        sizes = [len(level) for level in layout.levels]
        units = np.ravel_multi_index(tuple(layout.cells), sizes)
        values = _merge_axes(values, 1, sizes, units if len(units) < np.prod(sizes) else None)
        calendar = layout.calendar
        if layout.roles.time in own and not np.array_equal(
            calendar.positions, range(calendar.size)
        ):
            origin = np.full(calendar.size, -1)
            origin[calendar.positions] = np.arange(len(calendar.positions))
            values = xr.Variable(AXES, values[:, :, origin]).where(
                xr.Variable(AXES[2], origin >= 0)
            )
            values = values.data
        if lazy.is_lazy(values):
            large = self.is_out_of_core and min(values.shape[1:]) > 1
            # Loading may happen inside a task, which must not wait on its own scheduler.
            values = lazy.by_units(values) if large else values.compute(scheduler="synchronous")
        return values

    def _typed(self, values: Array, attrs: Mapping[Any, Any], name: Hashable) -> Array | Categories:
        if values.dtype.kind == "c":
            raise PanelError(f"{name!r} holds complex numbers. Pass its real part.")
        long_codes = values.dtype.kind in "iu" and values.itemsize == 8 and _exceeds_floats(values)
        if values.dtype.kind in "biuf" and "levels" not in attrs and not long_codes:
            return values.astype(float, copy=False)
        lazy.refuse_lazy(values, f"The categorical {name!r}")
        codes, levels = sorted_codes(np.asarray(values).ravel(), name)
        if "levels" in attrs:
            ordered = pd.Index(list(attrs["levels"]))
            ordered = ordered[ordered.isin(levels)].append(levels[~levels.isin(ordered)])
            codes, levels = np.append(ordered.get_indexer(levels), -1)[codes], ordered
        elif all(isinstance(level, numbers.Number | np.bool_) for level in levels):
            floats = np.array([*levels, np.nan], dtype=float)
            if len(np.unique(floats[:-1])) == len(levels):
                return floats[codes].reshape(values.shape)
        return Categories(np.where(codes < 0, np.nan, codes).reshape(values.shape), levels)


def open_panel(
    data: Any,
    names: Collection[Hashable],
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
) -> Panel:
    """View the user's data as a panel. The variables in `names` decide its batch dims."""
    data, entity, time = roles_from_index(data, entity, time)
    data = frame_or_dataset(data, entity, time)
    if not isinstance(data, xr.Dataset):
        table = LongTable(data, entity, time, freq)
        levels = tuple(table.levels[key] for key in table.roles.entity)
        units = table.units[0]
        require_modest_grid((len(units), table.calendar.size), table.roles)
        return Panel(
            table, Layout(table.roles, levels, _cells(units, levels), table.calendar), np.arange(1)
        )

    used = [data.variables[name] for name in names if name in data.variables]
    dims = list(dict.fromkeys(dim for variable in used for dim in variable.dims))
    roles = dataset_roles(data, dims or list(data.dims), entity, time, freq)
    refuse_crossed(data, roles, dims)
    calendar = dataset_calendar(data, roles)
    levels = tuple(data.get_index(key) for key in roles.entity)
    batch = {str(dim): data.get_index(dim) for dim in dims if dim not in roles.keys}
    units = np.arange(np.prod([len(level) for level in levels]))
    full = [variable for variable in used if set(roles.keys) <= set(variable.dims)]
    if len(levels) > 1 and full and not any(variable.chunks for variable in full):
        exists = np.zeros(len(units), bool)
        for variable in full:
            others = [dim for dim in variable.dims if dim not in roles.entity]
            exists |= variable.notnull().any(others).transpose(*roles.entity).values.ravel()
        units = units[exists] if exists.any() else units
    layout = Layout(roles, levels, _cells(units, levels), calendar, batch)
    if not layout.n_slices:
        raise PanelError(f"The data are empty along one of {list(batch)}.")
    chunked = ""
    if lazies := [variable for variable in used if variable.chunks and variable.ndim > 1]:
        split = any(len(v.chunksizes.get(dim, ())) > 1 for v in lazies for dim in roles.entity)
        chunked = "units" if split or len(units) * calendar.size > lazy.CHUNK_CELLS else "slices"
    return Panel(data, layout, np.arange(layout.n_slices), chunked)


def _cells(units: Array, levels: tuple[pd.Index, ...]) -> Array:
    return np.array(np.unravel_index(units, [len(level) for level in levels]))


def _exceeds_floats(values: Array) -> bool:
    return isinstance(values, np.ndarray) and bool(np.abs(values).max(initial=0) > 2**53)


def _merge_axes(values: Array, start: int, sizes: list[int], kept: Array | None) -> Array:
    """Merge the axes from `start` on that should have `sizes` into one, keeping some positions."""
    before, after = values.shape[:start], values.shape[start + len(sizes) :]
    merged = values.shape[start : start + len(sizes)]
    lead = (slice(None),) * start
    if all(size == 1 for size in merged):
        return values.reshape((*before, 1, *after))
    if len(sizes) > 1 and kept is not None and isinstance(values, np.ndarray):
        # Indexing the broadcast view copies only what is kept.
        spread = np.broadcast_to(values, (*before, *sizes, *after))
        return spread[lead + np.unravel_index(np.asarray(kept), sizes)]
    if len(sizes) > 1:
        values = np.broadcast_to(values, (*before, *sizes, *after)).reshape((*before, -1, *after))
    if kept is not None and kept[-1] - kept[0] + 1 == len(kept):
        return values[(*lead, slice(kept[0], kept[-1] + 1))]
    return values if kept is None else values[(*lead, kept)]


def grouping_keys(panel: Panel, name: str) -> dict[str, Array | Categories]:
    """The variables that a group's name stands for; ``entity`` is two in a 3-D panel."""
    layout = panel.layout
    if name in layout.roles.time_names:
        return {layout.roles.time: period_categories(layout)}
    entity = {
        dim: Categories(codes[None, :, None].astype(float), labels)
        for dim, codes, labels in zip(layout.roles.entity, layout.cells, layout.levels, strict=True)
    }
    if name in entity:
        return {name: entity[name]}
    if name == "entity":
        return dict(entity)
    if name not in panel.names:
        known = suggest(name, ["entity", "time", *panel.names])
        raise FormulaError(f"There is no variable or dim {name!r} to group by. {known}")
    return {name: panel.get(name)}


def period_categories(layout: Layout) -> Categories:
    """The periods as categories in calendar order. A gap is a level that nothing uses."""
    calendar = layout.calendar
    order = np.argsort(calendar.positions)
    codes = np.full((1, 1, calendar.size), np.nan)
    codes[..., calendar.positions[order]] = np.arange(len(order))
    return Categories(codes, calendar.labels[order])


def period_trend(panel: Panel, origin: float | None = None) -> Array:
    calendar = panel.layout.calendar
    return calendar.trend(calendar.origin if origin is None else origin)[None, None, :]


def require_finite(values: Array, name: str, layout: Layout) -> None:
    if (infinite := np.isinf(values)).any():
        raise PanelError(
            f"{name} is infinite for {layout.name_cells(infinite)}. Correct these values, or set "
            "them to NaN to leave them out."
        )


@dataclass(frozen=True, kw_only=True)
class PartialPanel(Panel):
    """Variables are missing outside `rows`, a mask with one entry for each slice of the layout.

    The `groupings` keep their labels everywhere, since they must be the same in every slice.
    """

    rows: Array
    groupings: frozenset[Hashable]

    def varies_by_slice(self, name: Hashable) -> bool:
        return super().varies_by_slice(name) or (len(self.rows) > 1 and self._is_masked(name))

    def adopt(self, array: xr.DataArray, name: str) -> Array | Categories:
        return self._masked(super().adopt(array, name))

    def _find_present(self) -> Array:
        return super()._find_present() & self.rows[self.slices]

    def _convert(self, name: Hashable) -> Array | Categories:
        values = super()._convert(name)
        return self._masked(values) if self._is_masked(name) else values

    def _is_masked(self, name: Hashable) -> bool:
        is_key = name in self.layout.roles.keys
        return name in self.names and not is_key and name not in self.groupings

    def _masked(self, values: Array | Categories) -> Array | Categories:
        if isinstance(values, Categories):
            return replace(values, codes=self._masked(values.codes))
        # A variable that all units or all periods share stays so.
        shared = tuple(axis for axis in (1, 2) if values.shape[axis] == 1)
        return np.where(self.rows[self.slices].any(axis=shared, keepdims=True), values, np.nan)
