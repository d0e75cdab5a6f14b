"""R's .rds and .RData files."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Array
from xpanel.errors import PanelError, import_extra, listing, show, warn
from xpanel.readers.source import choose_table, library_errors


def read_r(file: Path, table: str | None, encoding: str | None) -> Any:
    rdata = import_extra("rdata", "io", "Reading an R file")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _stamps(86_400 * _floats(days)),
        "POSIXlt": _r_clock_times,
        "factor": partial(_r_factor, ordered=False),
        "ordered": partial(_r_factor, ordered=True),
        # In a data frame, a series is its values; pandas would match its times to the row names.
        "ts": lambda values, _: values,
        "POSIXct": _r_times,
        "data.frame": partial(_r_frame, rdata.conversion.dataframe_constructor),
        # bit64 keeps an integer's bits in a double, and the smallest integer for NA.
        "integer64": lambda bits, _: pd.arrays.IntegerArray(
            whole := np.asarray(bits, float).view("int64"), whole == np.iinfo("int64").min
        ),
    }
    with library_errors("an R file"), warnings.catch_warnings():
        # Classes such as tbl_df and pseries add nothing to the data frame or vector beneath.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Wrong extension")
        compact = dict(rdata.parser.DEFAULT_ALTREP_MAP)
        for kind in (b"compact_intseq", b"compact_realseq"):
            compact[kind] = partial(_r_sequence, compact[kind])
        parsed = rdata.parser.parse_file(
            file, extension=file.suffix.lower(), altrep_constructor_dict=compact
        )
        convert = rdata.conversion.SimpleConverter(
            classes, default_encoding=encoding or parsed.extra.encoding or "utf-8"
        ).convert
        # A workspace also holds functions and models, some of which cannot be converted.
        tables = {
            name: each
            for name, each in (_r_pairs(parsed.object, convert) or {"": parsed.object}).items()
            if {"row.names", "dim"} & set(_r_pairs(each.attributes, convert))
        }
        if not tables:
            raise PanelError(
                "The file holds no data frame or plain matrix. In R, convert a sparse matrix with "
                "as.matrix(), and spdep's weights with listw2mat() or nb2mat()."
            )
        return convert(tables[choose_table(tables, table, tables)])


def _r_sequence(expand: Callable[[Any], Any], state: Any) -> tuple[Any, Array]:
    """A range that R stores by its ends. rdata cuts a falling one, such as 6:1, short."""
    info, values = expand(state)
    length, start, step = state.value
    return info, (start + step * np.arange(int(length))).astype(values.dtype)


def _r_frame(build: Callable[..., pd.DataFrame], columns: Any, attrs: Any) -> pd.DataFrame:
    """A data frame whose columns may be matrices, as from scale(), and whose keys may be plm's."""
    pairs = [pair for name, column in columns.items() for pair in _r_columns(name, column)]
    # Of columns that share a name, only the last is among `columns`.
    for names in (pd.Index(attrs["names"]), pd.Index([name for name, _ in pairs])):
        if names.has_duplicates:
            raise PanelError(
                f"More than one column is called {listing(map(show, names[names.duplicated()]))}. "
                "Rename them in R, as with names(d) <- make.unique(names(d))."
            )
    flat = dict(pairs)
    frame, index = build(flat, attrs), attrs.get("index")
    if isinstance(index, pd.DataFrame) and len(index) == len(frame):
        frame = frame.assign(**{key: index[key].array for key in index if key not in frame})
    return frame


def _r_columns(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """The plain columns in one column of a data frame, without labels that pandas would align."""
    if isinstance(column, xr.DataArray):
        column = column.values
    if isinstance(column, pd.DataFrame):
        for inner, part in column.items():
            yield f"{name}.{inner}", part.array
    elif isinstance(column, Mapping):
        yield name, list(column.values())
    elif getattr(column, "ndim", 1) == 2:
        for place, part in enumerate(column.T, start=1):
            yield name if column.shape[1] == 1 else f"{name}.{place}", part
    else:
        yield name, column


def _r_factor(codes: Any, attrs: Any, ordered: bool) -> pd.Categorical:
    # After addNA(), NA is a level like any other, which R prints so.
    levels = ["<NA>" if level is None else str(level) for level in attrs["levels"]]
    positions = np.nan_to_num(_floats(codes).ravel()).astype(int) - 1
    return pd.Categorical.from_codes(positions, levels, ordered=ordered)


def _r_pairs(node: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """The items of an R pairlist, by name and not yet converted."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        pairs[str(convert(node.tag))], node = node.value
    return pairs


def _floats(values: Any) -> Array:
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    # R's NA may be a NaN of the kind that makes arithmetic warn.
    return np.where(np.isfinite(floats), floats, np.nan)


def _stamps(seconds: Array) -> pd.DatetimeIndex:
    """In microseconds, which reach the year 9999 that often stands for an open end."""
    return pd.DatetimeIndex(
        np.round(1e6 * seconds).astype("timedelta64[us]") + np.datetime64(0, "us")
    )


def _r_clock_times(fields: Mapping[str, Any], attrs: Any) -> pd.DatetimeIndex:
    """POSIXlt: what a local clock reads. A field may run over, as in the 13th month."""
    year, month, day, hour, minute, second, summer = np.broadcast_arrays(
        *(_floats(fields[key]) for key in ("year", "mon", "mday", "hour", "min", "sec", "isdst"))
    )
    months = (12 * (year - 70) + month).astype("timedelta64[M]") + np.datetime64(0, "M")
    seconds = (months - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    times = _stamps(seconds + 86_400 * (day - 1) + 3600 * hour + 60 * minute + second)
    zone = str(np.ravel(attrs.get("tzone", ""))[0])
    if zone in ("", "UTC", "GMT"):
        return times
    return times.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")


def _r_times(seconds: Any, attrs: Any) -> Any:
    times = _stamps(_floats(seconds))
    zone = str(np.ravel(attrs.get("tzone", ""))[0])
    if not zone and (times > times.normalize()).any():
        warn("Some times record no time zone and are read in UTC, so their dates may be a day off.")
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)
