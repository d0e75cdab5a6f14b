"""Stata and SPSS files, whose numbers may stand for dates or for value labels."""

from __future__ import annotations

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import PanelError, import_extra, listing, show, warn
from xpanel.panel.layout import MAX_CELLS
from xpanel.panel.periods import is_period, read_periods
from xpanel.readers.names import find
from xpanel.readers.source import library_errors, require_cells
from xpanel.spelling import option_name

_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_SPSS_EPOCH = np.datetime64("1582-10-14", "s")


def read_stata(file: Path, time: str | None) -> pd.DataFrame:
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
    time_columns = _time_columns(frame, time)
    for name, column in frame.items():
        if column.dtype == object and stored[name].dtype.kind in "iuf":
            # Before version 3, pandas leaves dates as objects if one lies beyond the year 2262.
            column = pd.Series(column.to_numpy(object, na_value=None).astype("datetime64[us]"))
        if column.dtype.kind == "M":
            frame[name] = _stata_periods(column, stored[name])
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = _labels_or_codes(name, column, stored[name], name in time_columns)
    return frame


def read_spss(file: Path, encoding: str | None, time: str | None) -> pd.DataFrame:
    """Values that the file declares as missing are missing."""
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
        if spelling := _SPSS_DATE.fullmatch(about.original_variable_types[name]):
            dates = pd.Series(_SPSS_EPOCH + codes.round().to_numpy().astype("timedelta64[s]"))
            frame[name] = _spss_weeks(dates) if spelling[1] == "WKYR" else dates
        elif labels := about.variable_value_labels.get(name):
            levels = [labels.get(code, code) for code in sorted(codes.dropna().unique())]
            if len(set(levels)) < len(levels):
                warn(f"Some value labels of {name!r} are repeated, so it is read as its codes.")
                continue
            positions = pd.factorize(codes, sort=True)[0]
            labelled = pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True))
            frame[name] = _labels_or_codes(name, labelled, codes, name in time_columns)
    return frame


def _time_columns(frame: pd.DataFrame, time: str | None) -> set[str | None]:
    return {find(name, list(frame.columns)) for name in ([time] if time else ["t", "time"])}


def _labels_or_codes(
    name: Hashable, labelled: pd.Series, codes: pd.Series, is_time: bool
) -> pd.Series:
    levels = labelled.cat.categories
    labels = [level for level in levels if isinstance(level, str)]
    if len(labels) == len(levels):
        # Of waves such as "baseline" and "endline", only the codes give order and distance.
        return codes if is_time and not _spell_periods(labels) else labelled
    if labels:
        warn(
            f"Only some values of {name!r} have labels ({listing(map(show, labels))}), so it is "
            f"read as numbers. List any codes for no data in {option_name('missing')}."
        )
    return codes


def _spell_periods(labels: list[str]) -> bool:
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
