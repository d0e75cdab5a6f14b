"""Formats whose columns have types: R, Stata, SPSS and Parquet.

Other libraries parse them. This file mends what those get wrong or leave open: dates, value labels
and whole numbers too long for a float.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, import_extra
from xpanel._utils.messages import Listing, listing, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.header import LONG_NAMES, TEXT_COLUMNS
from xpanel.io.labels import find
from xpanel.io.netcdf import read_arrays
from xpanel.io.source import choose_table, library_errors, refuse_options, require_cells
from xpanel.panel.layout import MAX_CELLS
from xpanel.panel.periods import is_period, read_periods

NO_TIME_ZONE = NoteKind(
    "no_time_zone",
    "warning",
    "Some times record no time zone and are read in UTC, so their dates may be a day off.",
)
REPEATED_VALUE_LABELS = NoteKind(
    "repeated_value_labels",
    "warning",
    "Some value labels are repeated, so the codes are read in their place for {variables}.",
)
PARTLY_LABELLED = NoteKind(
    "partly_labelled",
    "warning",
    "Only some values of {variable!r} have labels ({labels}), so it is read as numbers.",
    "List any codes for no data in {missing=}.",
)

_ARROW_TEXT = ("string", "large_string")
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_SPSS_EPOCH = np.datetime64("1582-10-14", "s")
_SECONDS_PER_DAY = 86_400


def read_binary(
    file: Path, kind: str, table: str | None, encoding: str | None, time: str | None = None
) -> Any:
    """A DataFrame or a Dataset; from R, perhaps a matrix. `time` names the column of periods."""
    if kind == "r":
        data = read_r(file, table, encoding)
        return _long_codes_as_labels(data) if isinstance(data, pd.DataFrame) else data
    if kind != "spss":
        refuse_options("this kind of file", encoding=encoding)
    if kind in ("netcdf", "zarr"):
        return read_arrays(file, kind, table)
    refuse_options("a file of one table", table=table)
    if kind == "spss":
        return read_spss(file, encoding, time)
    if kind == "stata":
        return read_stata(file, time)
    return _long_codes_as_labels(_read_parquet(file))


def read_r(file: Path, table: str | None, encoding: str | None) -> Any:
    """The data frame or matrix in an .rds or .RData file; `table` chooses among several."""
    rdata = import_extra("rdata", "io", "Reading an R file")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _stamps(_SECONDS_PER_DAY * _floats(days)),
        "POSIXlt": _r_clock_times,
        "factor": partial(_r_factor, ordered=False),
        "ordered": partial(_r_factor, ordered=True),
        # In a data frame, a series is its values; pandas would match its times to the row names.
        "ts": lambda values, _: values,
        "POSIXct": _r_times,
        "data.frame": partial(_r_frame, rdata.conversion.dataframe_constructor),
        "integer64": _r_long_integers,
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
        objects = _r_pairs(parsed.object, convert) or {"": parsed.object}
        tables = {
            name: each
            for name, each in objects.items()
            if {"row.names", "dim"} & set(_r_pairs(each.attributes, convert))
        }
        if not tables:
            raise PanelError(
                "The file holds no data frame or plain matrix. In R, convert a sparse matrix with "
                "as.matrix(), and spdep's weights with listw2mat() or nb2mat()."
            )
        return convert(tables[choose_table(tables, table, tables)])


def _r_long_integers(bits: Any, attrs: Any) -> pd.arrays.IntegerArray:
    """bit64 keeps an integer's bits in a double, and the smallest integer for NA."""
    integers = np.asarray(bits, float).view("int64")
    return pd.arrays.IntegerArray(integers, integers == np.iinfo("int64").min)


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
    """Seconds since 1970 as dates. Microseconds reach the year 9999, a usual open end."""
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
    times = _stamps(seconds + _SECONDS_PER_DAY * (day - 1) + 3600 * hour + 60 * minute + second)
    zone = str(np.ravel(attrs.get("tzone", ""))[0])
    if zone in ("", "UTC", "GMT"):
        return times
    return times.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")


def _r_times(seconds: Any, attrs: Any) -> Any:
    """POSIXct: seconds since 1970, as times in the zone that the column records."""
    times = _stamps(_floats(seconds))
    zone = str(np.ravel(attrs.get("tzone", ""))[0])
    if not zone and (times > times.normalize()).any():
        warn(NO_TIME_ZONE())
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)


def read_stata(file: Path, time: str | None) -> pd.DataFrame:
    """A .dta file, read twice: the stored numbers show what its dates and labels stand for."""
    with library_errors("a Stata file"), file.open("rb") as stream:

        def read(**options: Any) -> pd.DataFrame:
            stream.seek(0)
            return pd.read_stata(stream, **options)

        stored = read(convert_dates=False, convert_categoricals=False)
        try:
            frame = read()
        except ValueError:
            frame = read(convert_categoricals=False)
            warn(REPEATED_VALUE_LABELS(variables="all variables"))
        stream.seek(0)
        with pd.read_stata(stream, iterator=True) as reader:
            long_names = reader.variable_labels()
    time_columns = _time_columns(frame, time)
    for name, column in frame.items():
        if column.dtype == object and stored[name].dtype.kind in "iuf":
            # Before version 3, pandas leaves dates as objects if one lies beyond the year 2262.
            column = pd.Series(column.to_numpy(object, na_value=None).astype("datetime64[us]"))
        if column.dtype.kind == "M":
            frame[name] = _stata_periods(column, stored[name])
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = _labels_or_codes(name, column, stored[name], name in time_columns)
    frame.attrs = {LONG_NAMES: long_names}
    return frame


def read_spss(file: Path, encoding: str | None, time: str | None) -> pd.DataFrame:
    """A .sav file. Values that the file declares as missing are missing."""
    pyreadstat = import_extra("pyreadstat", "io", "Reading an SPSS file")
    with library_errors("an SPSS file"):
        _, about = pyreadstat.read_sav(str(file), metadataonly=True, encoding=encoding)
        require_cells((about.number_rows or 0) * about.number_columns, MAX_CELLS)
        # pyreadstat would leave quarters, months and weeks as seconds.
        frame, about = pyreadstat.read_sav(
            str(file), encoding=encoding, disable_datetime_conversion=True
        )
    time_columns = _time_columns(frame, time)
    for name, codes in frame.items():
        if codes.dtype.kind != "f":
            continue
        date_format = _SPSS_DATE.fullmatch(about.original_variable_types[name])
        labels = about.variable_value_labels.get(name)
        if date_format:
            dates = pd.Series(_SPSS_EPOCH + codes.round().to_numpy().astype("timedelta64[s]"))
            frame[name] = _spss_weeks(dates) if date_format[1] == "WKYR" else dates
        elif labels:
            levels = [labels.get(code, code) for code in sorted(codes.dropna().unique())]
            if len(set(levels)) < len(levels):
                warn(REPEATED_VALUE_LABELS(variables=repr(name)))
                continue
            positions = pd.factorize(codes, sort=True)[0]
            labelled = pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True))
            frame[name] = _labels_or_codes(name, labelled, codes, name in time_columns)
    frame.attrs = {LONG_NAMES: about.column_names_to_labels}
    return frame


def _time_columns(frame: pd.DataFrame, time: str | None) -> set[str | None]:
    names = [time] if time else ["t", "time"]
    return {find(name, list(frame.columns)) for name in names}


def _labels_or_codes(
    name: Hashable, labelled: pd.Series, codes: pd.Series, is_time: bool
) -> pd.Series:
    """A variable with value labels: as the labels if every value has one, else as its codes."""
    levels = labelled.cat.categories
    labels = [level for level in levels if isinstance(level, str)]
    if len(labels) == len(levels):
        # Of waves such as "baseline" and "endline", only the codes give order and distance.
        return codes if is_time and not _are_periods(labels) else labelled
    if labels:
        warn(PARTLY_LABELLED(variable=name, labels=Listing(labels, map(show, labels))))
    return codes


def _are_periods(labels: list[str]) -> bool:
    try:
        read_periods(pd.Index(labels), "")
    except PanelError:
        # Dates that only need an option to be read are still dates.
        return all(map(is_period, labels))
    return True


def _spss_weeks(dates: pd.Series) -> pd.Series:
    """SPSS starts its weeks anew on 1 January, so the last of a year has a day or two."""
    known = dates.dropna()
    weeks = (known.dt.day_of_year - 1) // 7 + 1
    if (weeks > 52).any():
        return dates
    return (known.dt.year.astype(str) + "w" + weeks.astype(str)).reindex(dates.index)


def _stata_periods(dates: pd.Series, stored: pd.Series) -> pd.Series:
    """Years stay numbers. Stata's weeks, 52 in every year, fall on no regular grid of days."""
    known = dates.notna()
    year, day = dates[known].dt.year, dates[known].dt.day_of_year
    code = stored[known].astype("int64")
    if (year == code).all():
        return stored
    if ((year == 1960 + code // 52) & (day == 7 * (code % 52) + 1)).all():
        return (year.astype(str) + "w" + (code % 52 + 1).astype(str)).reindex(dates.index)
    return dates


def _read_parquet(file: Path) -> pd.DataFrame:
    """Text columns are read as categories, which is faster, and listed in ``attrs``."""
    parquet = import_extra("pyarrow.parquet", "io", "Reading a Parquet file")
    with library_errors("Parquet"):
        texts = [each.name for each in parquet.read_schema(file) if str(each.type) in _ARROW_TEXT]
        with parquet.ParquetFile(file, read_dictionary=texts) as opened:
            require_cells(opened.metadata.num_rows * opened.metadata.num_columns, MAX_CELLS)
            table = opened.read()
        frame = table.to_pandas(split_blocks=True)
    frame.attrs = {TEXT_COLUMNS: texts}
    # Arrow makes floats of whole numbers that have nulls, which rounds the long ones.
    for name, column in zip(table.column_names, table.columns, strict=True):
        exact = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(column.type))
        if exact is None or not column.null_count or list(frame.columns).count(name) != 1:
            continue
        if frame[name].abs().max() >= 2**53:
            frame[name] = exact.__from_arrow__(column)
    return frame


def _long_codes_as_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers with gaps end up as floats, so those that floats would merge become labels."""
    for place, (_, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.Int64Dtype | pd.UInt64Dtype):
            codes = column.dropna().drop_duplicates()
            if codes.astype(float).duplicated().any():
                levels = pd.Index(sorted(codes.tolist()), dtype=object)
                positions = levels.get_indexer(column.astype(object))
                frame.isetitem(place, pd.Categorical.from_codes(positions, levels))
    return frame
