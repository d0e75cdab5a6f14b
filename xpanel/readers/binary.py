"""Formats whose columns have types: Stata, R, Parquet, netCDF and Zarr."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.errors import PanelError, import_extra, listing, show, warn
from xpanel.panel.layout import MAX_CELLS
from xpanel.readers.source import (
    MAX_BINARY_BYTES,
    choose_table,
    library_errors,
    refuse_options,
    require_cells,
)
from xpanel.spelling import option_name


def read_binary(file: Path, kind: str, table: str | None, encoding: str | None) -> Any:
    """A DataFrame or a Dataset; from R, perhaps a matrix."""
    if kind == "r":
        return _read_r(file, table, encoding)
    refuse_options("this kind of file", encoding=encoding)
    if kind in ("netcdf", "zarr"):
        return _read_arrays(file, kind, table)
    refuse_options("a file of one table", table=table)
    return _read_stata(file) if kind == "stata" else _read_parquet(file)


def _read_parquet(file: Path) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "io", "Reading a Parquet file")
    with library_errors("Parquet"), parquet.ParquetFile(file) as opened:
        require_cells(opened.metadata.num_rows * opened.metadata.num_columns, MAX_CELLS)
        return opened.read().to_pandas()


def _read_arrays(file: Path, kind: str, group: str | None) -> xr.Dataset:
    module, name = ("zarr", "Zarr") if kind == "zarr" else ("netCDF4", "netCDF")
    import_extra(module, "io", f"Reading {name}")
    options: dict[str, Any] = {"consolidated": False} if kind == "zarr" else {}
    with library_errors(name):
        data = xr.open_dataset(file.resolve(), engine=module.lower(), group=group, **options)
        if data.nbytes > MAX_BINARY_BYTES / 8:
            return data  # left on disk, for the user to select from or to chunk
        with data:
            return data.load()


def _read_stata(file: Path) -> pd.DataFrame:
    with library_errors("a Stata file"), file.open("rb") as stream:

        def read(**options: Any) -> pd.DataFrame:
            stream.seek(0)
            return pd.read_stata(stream, **options)

        stored = read(convert_dates=False, convert_categoricals=False)
        try:
            frame = read()
        except ValueError:
            frame = read(convert_categoricals=False)
            warn("Some value labels are repeated, so all variables are read as their codes.")
    for name, column in frame.items():
        if column.dtype.kind == "M":
            frame[name] = _stata_periods(column, stored[name])
        elif isinstance(column.dtype, pd.CategoricalDtype):
            labels = [level for level in column.cat.categories if isinstance(level, str)]
            if len(labels) < len(column.cat.categories):
                frame[name] = stored[name]
                if labels:
                    warn(
                        f"Only some values of {name!r} have labels ({listing(map(show, labels))}), "
                        "so it is read as numbers. List any codes for no data in "
                        f"{option_name('missing')}."
                    )
    return frame


def _stata_periods(dates: pd.Series, stored: pd.Series) -> pd.Series:
    """Years stay numbers. Stata's weeks, 52 in every year, fall on no regular grid of days."""
    known = dates.notna()
    year, day, code = (
        dates[known].dt.year,
        dates[known].dt.day_of_year,
        stored[known].astype("int64"),
    )
    if (year == code).all():
        return stored
    if ((year == 1960 + code // 52) & (day == 7 * (code % 52) + 1)).all():
        return (year.astype(str) + "w" + (code % 52 + 1).astype(str)).reindex(dates.index)
    return dates


def _read_r(file: Path, table: str | None, encoding: str | None) -> Any:
    rdata = import_extra("rdata", "io", "Reading an R file")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _r_times,
        "data.frame": partial(_r_frame, rdata.conversion.dataframe_constructor),
        # bit64 keeps an integer's bits in a double, and the smallest integer for NA.
        "integer64": lambda bits, _: pd.arrays.IntegerArray(
            whole := _floats(bits).view("int64"), whole == np.iinfo("int64").min
        ),
    }
    with library_errors("an R file"), warnings.catch_warnings():
        # Classes such as tbl_df and pseries add nothing to the data frame or vector beneath.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Wrong extension")
        parsed = rdata.parser.parse_file(file, extension=file.suffix.lower())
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


def _r_frame(build: Callable[..., pd.DataFrame], columns: Any, attrs: Any) -> pd.DataFrame:
    """A data frame whose columns may be matrices, as from scale(), and whose keys may be plm's."""
    flat = {}
    for name, column in columns.items():
        if getattr(column, "ndim", 1) != 2 or isinstance(column, pd.DataFrame):
            flat[name] = column
            continue
        parts = (column.values if isinstance(column, xr.DataArray) else column).T
        for place, part in enumerate(parts, start=1):
            flat[name if len(parts) == 1 else f"{name}.{place}"] = part
    frame, index = build(flat, attrs), attrs.get("index")
    if isinstance(index, pd.DataFrame) and len(index) == len(frame):
        frame = frame.assign(**{key: index[key].array for key in index if key not in frame})
    return frame


def _r_pairs(node: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """The items of an R pairlist, by name and not yet converted."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        pairs[str(convert(node.tag))], node = node.value
    return pairs


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_times(seconds: Any, attrs: Any) -> Any:
    times = pd.to_datetime(_floats(seconds), unit="s")
    zone = str(np.ravel(attrs.get("tzone", ""))[0])
    if not zone and (times > times.normalize()).any():
        warn("Some times record no time zone and are read in UTC, so their dates may be a day off.")
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)
