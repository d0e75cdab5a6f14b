"""The user's data as arrays over ``(batch, unit, time)``, converted one variable at a time."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils import lazy
from xpanel._utils.arrays import AXES, TIME, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing, show, suggest
from xpanel.panel.build import dataset_calendar, frame_or_dataset
from xpanel.panel.calendar import Calendar
from xpanel.panel.categories import kind_of_quantity, places_among, plain_variable, typed_labels
from xpanel.panel.cut import Cut, in_slices, in_windows
from xpanel.panel.layout import Layout, require_modest_grid
from xpanel.panel.long import LongTable, is_single, scatter, sorted_codes
from xpanel.panel.periods import Freq
from xpanel.panel.roles import Entity, Roles, dataset_roles, refuse_crossed, roles_from_index

# The names under which `Panel.present` and `Panel.rows` are kept among the variables.
PRESENT, ROWS = MASKS = ("<present>", "<rows>")


@dataclass(frozen=True)
class Categories:
    """A categorical variable: positions in `levels` as floats, NaN where missing."""

    codes: Array
    levels: pd.Index


@dataclass(frozen=True)
class Quantities(Categories):
    """Durations, dates or spells that were not declared categorical.

    They can name groups. As a regressor they could be dummies or a number in some unit, and the
    user must say which. `kind` names them, and `advice` says how to make numbers of them.
    """

    kind: str
    advice: str

    def describe(self, name: str) -> str:
        return f"{name} holds {self.kind}, such as {show(self.levels[0])}"


@dataclass(frozen=True)
class Panel:
    """A Dataset or a long table, whose variables are converted to arrays when first asked for.

    Attributes
    ----------
    source : Dataset or LongTable
    layout : Layout
    slices : ``(batch,)``
        The positions of the slices that are in view, among all those of the layout.
    chunked : {"", "units", "slices"}
        Empty for data in memory. Otherwise whether Dask's chunks divide the units, or each hold
        whole slices.
    rows : ``(batch, unit, time)``, optional
        The observations of a subset or a group, in all slices of the layout, as `in_slices` takes.
    windows : ``(batch, 2)``, optional
        The first and the last position in time that each slice of the layout sees.
    """

    source: xr.Dataset | LongTable
    layout: Layout
    slices: Array
    chunked: str = ""
    _cache: dict[Hashable, Array | Categories] = field(default_factory=dict, repr=False)
    rows: Array | None = None
    windows: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.layout.n_units, self.layout.calendar.size

    @property
    def names(self) -> list[Hashable]:
        """The variables and the keys."""
        if isinstance(self.source, LongTable):
            return list(self.source.frame.columns)
        return list(dict.fromkeys([*self.source.variables, *self.layout.roles.keys]))

    @property
    def is_out_of_core(self) -> bool:
        """Whether a slice stays in Dask chunks. One that a single small chunk holds is loaded."""
        return self.chunked == "units"

    @cached_property
    def cut(self) -> Cut | None:
        """What `rows` and `windows` leave to the slices in view, or None if they see everything."""
        if self.rows is None and self.windows is None:
            return None
        inside = np.ones((1, *self.shape[1:]), bool)
        if self.rows is not None:
            inside = inside & in_slices(self.rows, self.slices, self.layout.n_slices)
        if self.windows is not None:
            inside = inside & in_windows(self.windows[self.slices], self.shape[2])
        return Cut(inside)

    @property
    def n_periods(self) -> Array | int:
        """The number of periods, gaps aside, that each slice in view sees."""
        calendar = self.layout.calendar
        if self.cut is None:
            return len(calendar.labels)
        return self.cut.periods[:, 0, calendar.positions].sum(axis=1)

    def uncut(self) -> Panel:
        """The same panel, in which each slice sees all the data."""
        return replace(self, rows=None, windows=None, _cache={})

    def select(self, slices: Array) -> Panel:
        """The same panel with other slices in view."""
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
        """Whether a variable has a batch dim."""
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
        """Whether a variable came as 32-bit floats, and so has their rounding error."""
        holder = self.source.frame if isinstance(self.source, LongTable) else self.source.variables
        return name in holder and is_single(holder[name].dtype)

    def get(self, name: Hashable) -> Array | Categories:
        """A variable as floats or as categories, with size 1 on axes over which it is constant."""
        if name not in self._cache:
            self._cache[name] = self._seen(self._convert(name))
        return self._cache[name]

    def grouping(self, name: Hashable) -> Array | Categories:
        """`get`, for a variable that makes effects or clusters."""
        if self.cut is None:
            return self.get(name)
        return with_codes(self._convert(name), self.cut.groups)

    def _seen(self, value: Array | Categories) -> Array | Categories:
        return value if self.cut is None else with_codes(value, self.cut.variable)

    def adopt(self, array: xr.DataArray, name: str) -> Array | Categories:
        """A variable from outside the data, aligned by label."""
        layout = self.layout
        labels = {
            **layout.batch,
            **dict(zip(layout.roles.entity, layout.levels, strict=True)),
            layout.roles.time: layout.calendar.labels,
        }
        unknown = [dim for dim in array.dims if dim not in labels]
        if unknown:
            raise PanelError(f"{name!r} has the dim {unknown[0]!r}, which the panel lacks.")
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
        return self._seen(self._typed(self._flatten(variable), variable.attrs, name))

    @property
    def present(self) -> Array:
        """The cells for which a long frame would have a row."""
        if PRESENT not in self._cache:
            present = self._find_present()
            self._cache[PRESENT] = present if self.cut is None else present & self.cut.rows
        return cast(Array, self._cache[PRESENT])

    @property
    def used_present(self) -> bool:
        """Whether anything has asked for `present`, which a refit would then need too."""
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
        if not masks:
            return np.ones((1, *self.shape[1:]), bool)
        return sum(masks[1:], start=masks[0]) > 0

    def _convert(self, name: Hashable) -> Array | Categories:
        layout = self.layout
        if name in layout.roles.entity:
            place = layout.roles.entity.index(str(name))
            labels = layout.levels[place].to_numpy()[layout.cells[place]]
            return self._typed(labels[None, :, None], {}, name)
        if isinstance(self.source, xr.Dataset):
            variable = plain_variable(self.source.variables[name], name, self.source.variables)
            unknown = set(variable.dims) - {*layout.batch, *layout.roles.keys}
            if unknown:
                raise PanelError(f"{name!r} has the dim {unknown.pop()!r}, which the model lacks.")
        else:
            values, attrs = self.source.column(name)
            dims = self.source.dims_of(name)
            if dims == layout.roles.keys:
                return self._typed(self._scatter_rows(self.source, values), attrs, name)
            variable = self.source.gridded(values, dims, attrs)
        return self._typed(self._flatten(variable), variable.attrs, name)

    def _scatter_rows(self, table: LongTable, values: Array) -> Array:
        """One value for each row of the table, as ``(1, unit, time)``."""
        shape = [1, *self.shape[1:]]
        if table.fills_the_grid:
            return values.reshape(shape)
        return scatter(values, table.places, shape)

    def _flatten(self, variable: xr.Variable) -> Array:
        """A variable's values as ``(batch, unit, time)``, with size 1 along the dims it lacks."""
        layout = self.layout
        dims = (*layout.batch, *layout.roles.keys)
        own = set(variable.dims)
        values = variable.transpose(*(dim for dim in dims if dim in own)).data
        values = values[tuple(slice(None) if dim in own else None for dim in dims)]
        if not lazy.is_lazy(values):
            values = np.asarray(values)

        batch_sizes = [len(labels) for labels in layout.batch.values()]
        values = _merge_axes(values, 0, batch_sizes, self.slices)
        entity_sizes = [len(level) for level in layout.levels]
        has_empty_cells = layout.n_units < np.prod(entity_sizes)
        values = _merge_axes(
            values, 1, entity_sizes, layout.flat_cells if has_empty_cells else None
        )
        if layout.roles.time in own:
            values = _on_calendar(values, layout.calendar)

        if not lazy.is_lazy(values):
            return values
        if self.is_out_of_core and min(values.shape[1:]) > 1:
            return lazy.by_units(values)
        return lazy.load(values)

    def _typed(self, values: Array, attrs: Mapping[Any, Any], name: Hashable) -> Array | Categories:
        """Numbers as floats; text, declared categories and very long integers as `Categories`."""
        if values.dtype.kind == "c":
            raise PanelError(f"{name!r} holds complex numbers. Pass its real part.")
        if values.dtype.kind in "biuf" and "levels" not in attrs and not _are_long_codes(values):
            return values.astype(float, copy=False)
        lazy.refuse_lazy(values, f"The categorical {name!r}")
        codes, levels = sorted_codes(np.asarray(values).ravel(), name)
        quantity = None if "levels" in attrs else kind_of_quantity(levels)
        if quantity is not None:
            codes = np.where(codes < 0, np.nan, codes).reshape(values.shape)
            return Quantities(codes, levels, *quantity)
        if "levels" in attrs:
            # The declared order, for the levels that occur; then any that were not declared.
            ordered, levels = typed_labels(pd.Index(list(attrs["levels"])), levels, attrs)
            ordered = ordered[ordered.isin(levels)].append(levels[~levels.isin(ordered)])
            codes, levels = np.append(places_among(ordered, levels), -1)[codes], ordered
        elif all(isinstance(level, numbers.Number | np.bool_) for level in levels):
            floats = np.array([*levels, np.nan], dtype=float)  # the code -1 takes the NaN
            if len(np.unique(floats[:-1])) == len(levels):
                return floats[codes].reshape(values.shape)
        return Categories(np.where(codes < 0, np.nan, codes).reshape(values.shape), levels)


def with_codes(value: Array | Categories, change: Callable[[Array], Array]) -> Array | Categories:
    """`value` after a `change` to its numbers, or to the codes of its categories."""
    if isinstance(value, Categories):
        return replace(value, codes=change(value.codes))
    return change(value)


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
    if isinstance(data, xr.Dataset):
        return _open_dataset(data, names, entity, time, freq)
    table = LongTable(data, entity, time, freq)
    levels = tuple(table.levels[key] for key in table.roles.entity)
    units = table.units[0]
    require_modest_grid((len(units), table.calendar.size), table.roles)
    layout = Layout(table.roles, levels, _cells(units, levels), table.calendar)
    return Panel(table, layout, np.arange(1))


def _open_dataset(
    data: xr.Dataset, names: Collection[Hashable], entity: Entity, time: str | None, freq: Freq
) -> Panel:
    used = [data.variables[name] for name in names if name in data.variables]
    dims = list(dict.fromkeys(dim for variable in used for dim in variable.dims))
    roles = dataset_roles(data, dims or list(data.dims), entity, time, freq)
    refuse_crossed(data, roles, dims)
    calendar = dataset_calendar(data, roles)
    levels = tuple(data.get_index(key) for key in roles.entity)
    batch = {str(dim): data.get_index(dim) for dim in dims if dim not in roles.keys}
    layout = Layout(
        roles, levels, _cells(_existing_units(used, roles, levels), levels), calendar, batch
    )
    if not layout.n_slices:
        raise PanelError(f"The data are empty along one of {list(batch)}.")
    return Panel(data, layout, np.arange(layout.n_slices), _chunking(used, layout))


def _existing_units(
    variables: list[xr.Variable], roles: Roles, levels: tuple[pd.Index, ...]
) -> Array:
    """The combinations of the entity dims that count as units, by their flat positions.

    In a 3-D panel in memory they are those with any data. Otherwise they are all.
    """
    units = np.arange(np.prod([len(level) for level in levels]))
    full = [variable for variable in variables if set(roles.keys) <= set(variable.dims)]
    if len(levels) == 1 or any(variable.chunks for variable in full):
        return units
    exists = np.zeros(len(units), bool)
    for variable in full:
        others = [dim for dim in variable.dims if dim not in roles.entity]
        exists |= variable.notnull().any(others).transpose(*roles.entity).values.ravel()
    return units[exists] if exists.any() else units


def _chunking(variables: list[xr.Variable], layout: Layout) -> str:
    """`Panel.chunked` for these variables."""
    in_chunks = [variable for variable in variables if variable.chunks and variable.ndim > 1]
    if not in_chunks:
        return ""
    splits_units = any(
        len(variable.chunksizes.get(dim, ())) > 1
        for variable in in_chunks
        for dim in layout.roles.entity
    )
    is_slice_large = layout.n_units * layout.calendar.size > lazy.CHUNK_CELLS
    return "units" if splits_units or is_slice_large else "slices"


def _cells(units: Array, levels: tuple[pd.Index, ...]) -> Array:
    """`Layout.cells`, from the units' flat positions among all combinations of `levels`."""
    return np.array(np.unravel_index(units, [len(level) for level in levels]))


def _are_long_codes(values: Array) -> bool:
    """Whether these are integers in memory that are too large for floats to keep apart."""
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.itemsize == 8):
        return False
    return bool(np.abs(values).max(initial=0) > 2**53)


def _on_calendar(values: Array, calendar: Calendar) -> Array:
    """Put the periods in calendar order, with NaN in the gaps."""
    if np.array_equal(calendar.positions, range(calendar.size)):
        return values
    source = np.full(calendar.size, -1)
    source[calendar.positions] = np.arange(len(calendar.positions))
    # xarray finds a type that can hold a missing value, whatever that of the values.
    return xr.Variable(AXES, values[:, :, source]).where(xr.Variable(TIME, source >= 0)).data


def _merge_axes(values: Array, start: int, sizes: list[int], kept: Array | None) -> Array:
    """Merge the axes from `start` on that should have `sizes` into one, keeping some positions."""
    before, after = values.shape[:start], values.shape[start + len(sizes) :]
    merged = values.shape[start : start + len(sizes)]
    lead: tuple[Any, ...] = (slice(None),) * start
    if all(size == 1 for size in merged):
        return values.reshape((*before, 1, *after))
    if len(sizes) > 1 and kept is not None and isinstance(values, np.ndarray):
        # Indexing the broadcast view copies only what is kept.
        spread = np.broadcast_to(values, (*before, *sizes, *after))
        return spread[lead + np.unravel_index(np.asarray(kept), sizes)]
    if len(sizes) > 1:
        values = np.broadcast_to(values, (*before, *sizes, *after)).reshape((*before, -1, *after))
    if kept is not None and kept[-1] - kept[0] + 1 == len(kept):  # a view, and no copy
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
    return {name: panel.grouping(name)}


def period_categories(layout: Layout) -> Categories:
    """The periods as categories in calendar order. A gap is a level that nothing uses."""
    calendar = layout.calendar
    order = np.argsort(calendar.positions)
    codes = np.full((1, 1, calendar.size), np.nan)
    codes[..., calendar.positions[order]] = np.arange(len(order))
    return Categories(codes, calendar.labels[order])


def period_trend(panel: Panel, origin: float | None = None) -> Array:
    """Time as a regressor, ``(1, 1, time)``. See `Calendar.trend`."""
    calendar = panel.layout.calendar
    return calendar.trend(calendar.uncut.origin if origin is None else origin)[None, None, :]


def require_finite(values: Array, name: str, layout: Layout) -> None:
    """Refuse infinite values, and say where they are. NaN is allowed."""
    infinite = np.isinf(values)
    if infinite.any():
        raise PanelError(
            f"{name} is infinite for {layout.name_cells(infinite)}. Correct these values, or set "
            "them to NaN to leave them out."
        )
