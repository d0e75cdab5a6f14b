"""netCDF files and Zarr stores, with the conventions that xarray leaves to its caller."""

from __future__ import annotations

import re
import warnings
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.errors import import_extra
from xpanel._utils.messages import Listing, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.source import MAX_BINARY_BYTES, choose_table, library_errors
from xpanel.panel.categories import plain_variable, with_owner
from xpanel.panel.periods import day_in_month

OUTSIDE_VALID_RANGE = NoteKind(
    "outside_valid_range",
    "warning",
    "{variable!r} has values such as {value:g}, outside the range that the file calls valid "
    "({low:g} to {high:g}).",
    "If they mean no data, set them to NaN.",
)
GROUPS_NOT_READ = NoteKind(
    "groups_not_read",
    "warning",
    "The file's root is read, though these groups hold data too: {groups}.",
    "Confirm that with {table='/'}, or name a group.",
)

# What netCDF puts in the cells that were never written, unless a variable names its own value.
_DEFAULT_FILLS: dict[str, Any] = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
# open_groups ignores decode_cf=False.
_RAW: dict[str, Any] = dict.fromkeys(
    ["mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"],
    False,
)
_FILL_ATTRS = ("_FillValue", "missing_value")
_SINCE = re.compile(r"\s*(month|year)s? since (\d+)(?:-(\d\d?))?(?:-(\d\d?))?", re.IGNORECASE)


def read_arrays(file: Path, kind: str, table: str | None) -> xr.Dataset:
    """The group that `table` names, decoded, with the coordinates that it inherits."""
    module, format_name = ("zarr", "Zarr") if kind == "zarr" else ("netCDF4", "netCDF")
    import_extra(module, "io", f"Reading {format_name}")
    options: dict[str, Any] = {"consolidated": False} if kind == "zarr" else {}
    with library_errors(format_name):
        opened = xr.open_groups(file.resolve(), engine=module.lower(), **_RAW, **options)
        groups = {path.strip("/") or "/": group for path, group in opened.items()}
        stays_open = False
        try:
            path = _choose_group(groups, table)
            # Large data are left on disk, for the user to select from or to chunk.
            is_large = groups[path].nbytes > MAX_BINARY_BYTES / 8
            data = _decoded(groups[path] if is_large else groups[path].load(), kind, is_large)
            for parent in PurePosixPath(path).parents:
                above = groups[str(parent) if parent.name else "/"]
                data = _with_coordinates_of(_decoded(above, kind, True), data)
            stays_open = is_large
            return data if is_large else data.load()
        finally:
            if not stays_open:
                for group in groups.values():
                    group.close()


def _choose_group(groups: dict[str, xr.Dataset], table: str | None) -> str:
    """The group that was asked for; else the root, or the only one with a panel in it."""
    filled = [path for path, group in groups.items() if any(v.ndim > 1 for v in group.values())]
    if table is None and (not filled or "/" in filled):
        others = [path for path in filled if path != "/"]
        if others:
            warn(GROUPS_NOT_READ(groups=Listing(others, map(show, others))))
        return "/"
    return choose_table(groups, table and (table.strip("/") or "/"), filled)


def _with_coordinates_of(parent: xr.Dataset, group: xr.Dataset) -> xr.Dataset:
    """`group` with those coordinates of `parent` that fit its dims and that it lacks."""
    inherited = {
        name: coordinate.variable
        for name, coordinate in parent.coords.items()
        if name not in group.variables
        and coordinate.ndim
        and all(group.sizes.get(dim) == size for dim, size in coordinate.sizes.items())
    }
    return group.assign_coords(inherited)


def _decoded(raw: xr.Dataset, kind: str, stays_on_disk: bool) -> xr.Dataset:
    """Apply the CF conventions, and mend what xarray's decoding loses or refuses.

    That is default fill values, long whole numbers, months since a date, and labels. Of data that
    stay on disk, only the coordinates are looked at.
    """
    raw = raw.copy()
    month_units, long_codes = {}, {}
    for name, variable in raw.variables.items():
        is_at_hand = not stays_on_disk or name in raw.dims
        _declare_default_fill(variable, kind, is_at_hand)
        if _SINCE.match(str(variable.attrs.get("units"))):
            month_units[name] = variable.attrs.pop("units")
        if not stays_on_disk:
            _warn_of_invalid_values(variable, name)
            codes = _long_codes(variable)
            if codes is not None:
                long_codes[name] = codes
    # A variable measured in days is a number, unless xarray itself stored a duration.
    durations: dict[Any, bool] = {
        name: name in raw.dims or "dtype" in v.attrs for name, v in raw.variables.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "variable .* has multiple fill values")
        data = xr.decode_cf(raw, decode_timedelta=durations)
    for variable in data.variables.values():
        if "_FillValue" in variable.encoding:
            variable.encoding.pop("missing_value", None)  # xarray refuses to write both
    changed = {name: _dates_since(data.variables[name], text) for name, text in month_units.items()}
    if not stays_on_disk:
        for name, variable in data.variables.items():
            if variable.dtype.kind in "SOUT" or "levels" in variable.attrs:
                changed[name] = _labels(data, name)
    return data.assign(changed | long_codes).set_coords(list(data.coords))


def _declare_default_fill(variable: xr.Variable, kind: str, is_at_hand: bool) -> None:
    """Make netCDF's default fill value mean no data. Only values that are at hand are searched."""
    fill = _DEFAULT_FILLS.get(variable.dtype.str[1:])
    is_float = variable.dtype.kind == "f"
    # Zarr has no such default, but a store converted from netCDF keeps its floats.
    if fill is None or "_FillValue" in variable.attrs or (kind == "zarr" and not is_float):
        return
    fill = variable.dtype.type(fill)
    # A fill value turns whole numbers into floats, which must not round long codes for nothing.
    if is_at_hand and not (variable.values == fill).any():
        return
    if is_at_hand or is_float or fill.itemsize < 8:
        variable.attrs["_FillValue"] = fill


def _fill_mask(variable: xr.Variable) -> Any:
    fills = [np.ravel(variable.attrs[key]) for key in _FILL_ATTRS if key in variable.attrs]
    return np.isin(variable.values, np.concatenate(fills) if fills else [])


def _long_codes(variable: xr.Variable) -> xr.Variable | None:
    """Whole numbers with a fill value, as objects, if floats would round them."""
    has_fill = any(key in variable.attrs for key in _FILL_ATTRS)
    if variable.dtype.str[1:] not in ("i8", "u8") or not has_fill or "units" in variable.attrs:
        return None
    absent = _fill_mask(variable)
    if np.abs(variable.values[~absent]).max(initial=0) < 2**53:
        return None
    return xr.Variable(variable.dims, np.where(absent, np.nan, variable.values.astype(object)))


def _warn_of_invalid_values(variable: xr.Variable, name: Any) -> None:
    """Values outside ``valid_range`` are kept, as such limits often outlive a change of units."""
    attrs = variable.attrs
    if not {"valid_range", "valid_min", "valid_max"} & set(attrs):
        return
    ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    limits = np.ravel(attrs.get("valid_range", ends))
    if len(limits) != 2 or not {limits.dtype.kind, variable.dtype.kind} <= set("iuf"):
        return
    values = variable.values[~_fill_mask(variable)]
    outside = values[(values < limits[0]) | (values > limits[1])]
    if len(outside):
        warn(OUTSIDE_VALID_RANGE(variable=name, value=outside[0], low=limits[0], high=limits[1]))


def _dates_since(counts: xr.Variable, units: str) -> xr.Variable:
    """Months or years since a date as dates. Counts that are no whole months apart stay numbers."""
    since = _SINCE.match(units)
    assert since
    months = np.asarray(counts.values, float) * (12 if since[1].lower() == "year" else 1)
    # Many files date a month by its middle: 0.5, 1.5 and so on.
    first = months[~np.isnan(months)].min(initial=np.inf)
    with np.errstate(invalid="ignore"):
        elapsed = np.round(months - first)
        if (np.abs(months - first - elapsed) > 0.1).any():
            return xr.Variable(counts.dims, counts.values, counts.attrs)
        start = np.datetime64(f"{int(since[2]):04}-{int(since[3] or 1):02}", "M")
        dates = start + (np.floor(first + 0.1) + elapsed).astype("timedelta64[M]")
    attrs = {key: value for key, value in counts.attrs.items() if key != "calendar"}
    days = day_in_month(dates, int(since[4] or 1))
    return xr.Variable(counts.dims, days.astype("datetime64[s]"), attrs)


def _labels(data: xr.Dataset, name: Any) -> xr.Variable:
    """Text and categories as they were before they were stored."""
    variable = data.variables[name]
    if variable.dtype.kind == "S":
        text = np.char.decode(variable.values, "utf-8", "backslashreplace")
        variable = xr.Variable(variable.dims, text, variable.attrs, {"dtype": text.dtype})
    variable = plain_variable(variable, name, data.variables)
    if "levels" not in variable.attrs or variable.dtype.kind not in "biuf":
        return variable
    levels = np.array([*variable.attrs["levels"], np.nan], object)
    positions = pd.Index(levels[:-1].tolist()).get_indexer(variable.values.ravel())
    return xr.Variable(
        variable.dims, levels[positions].reshape(variable.shape), with_owner(variable.attrs, name)
    )
