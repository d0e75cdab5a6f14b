"""The keys of a row, its unit and its period: how they are read, and that no rows share them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, message_of
from xpanel._utils.messages import count, joined, listing, message, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.header import Table
from xpanel.io.labels import (
    find,
    look_alikes,
    relabel,
    without_markup,
)
from xpanel.io.numbers import Column, NumberReader, is_number
from xpanel.io.source import Request
from xpanel.io.variables import value_column, warn_of_na
from xpanel.panel.calendar import Freq
from xpanel.panel.long import (
    divides_years,
    has_duplicates,
    holds_dates,
    part_of_year,
    separating_columns,
    sorted_codes,
)
from xpanel.panel.periods import is_period, read_periods, without_code
from xpanel.panel.roles import Roles

MARKUP_IN_LABELS = NoteKind(
    "markup_in_labels",
    "warning",
    "{variable!r} has {spellings}, which differ only in markup or spaces, but count as different.",
    "Make them the same, or confirm with {confirmation}.",
)

_DAYS_PER_MONTH = 365.25 / 12
_ORDER_OF_PARTS = [None, "half", "quarter", "month", "week", "day"]
_LETTERS = {"half": "H", "quarter": "Q", "month": "M", "week": "-W"}
_ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}


def read_time(column: Column, numbers: NumberReader, request: Request) -> Any:
    """Periods as numbers or dates, however they are spelt. Others, such as 1990-91, stay text."""
    name, freq = column.name, request.freq
    if column.cells.dtype.kind == "M" or isinstance(column.cells.dtype, pd.PeriodDtype):
        codes, stamps = pd.factorize(pd.Index(column.cells))
        return read_periods(stamps, name, freq=freq)[codes]
    if column.cells.dtype.kind in "iuf":
        return _numbered(np.asarray(column.cells), name, freq)
    texts = relabel(column.coded or column.cells, lambda texts: list(map(without_code, texts)))
    codes, distinct = texts.codes, texts.categories
    if all(map(is_number, distinct)):
        # A point before the last three digits may group thousands, which `numbers` decides.
        if all(re.fullmatch(r"[0-9]+\.?[0-9]*", t) and t[-4:-3] != "." for t in distinct):
            return _numbered(np.array(distinct, float)[codes], name, freq)
        values = numbers.read(Column(name, np.asarray(texts, object), column.where))
        if not np.isnan(values).any():
            return _numbered(values, name, freq)
    try:
        periods = read_periods(distinct, name, request.dayfirst, freq)
    except PanelError as error:
        odd = [place for place, text in enumerate(distinct) if not is_period(text)]
        if not odd:
            raise
        row = int(np.isin(codes, odd).argmax())
        example = f" See {show(texts[row])} in {column.where(row)}."
        raise PanelError(message_of(error) + example) from None
    return pd.Index(periods)[codes] if periods.dtype.kind == "M" else texts


def combined_time(table: Table, columns: list[str], request: Request) -> Request:
    """Add a column of periods, made from a year and its parts. The parts stay as variables."""
    frame = table.frame
    name = next(each for each in ("time", "period", "time_") if not find(each, frame.columns))
    columns = sorted(columns, key=lambda each: _ORDER_OF_PARTS.index(part_of_year(each)))
    if [part_of_year(each) for each in columns[1:]] == ["quarter", "month"]:
        del columns[1]
    is_date = {part_of_year(each) for each in columns} <= {None, "month", "day"}
    most_columns = 3 if is_date and part_of_year(columns[-1]) != "month" else 2
    if len(columns) > most_columns:
        raise XPanelError(
            message("{time=} takes a year and one part of it, or a year, a month and a day.")
        )
    year, part, *day = (relabel(frame[each].astype(object).fillna(""), _plain) for each in columns)
    numbers = [int(text) for text in part.categories if text.isdecimal()]
    kind = "month" if day else part_of_year(columns[1])
    if kind is None and max(numbers, default=4) in (4, 12):
        kind = "month" if max(numbers, default=4) == 12 else "quarter"
    if kind not in _LETTERS:
        raise PanelError(
            f"Cannot tell which part of a year {columns[1]!r} is. Call it 'quarter' or 'month'."
        )

    def spelt(year: str, part: str, day: str = "") -> str:
        if not (year and part):
            return ""
        if part.startswith(year) and not part.isdecimal():  # 1990Q1
            return part
        if not part.isdecimal():  # Q1, M01 or January
            return f"{day} {part} {year}" if day else f"{year} {part}"
        if day:
            return f"{year}-{part}-{day}"
        digits = 2 if kind == "week" else 1
        return f"{year}{_LETTERS[kind]}{int(part):0{digits}}"

    codes, parts = pd.MultiIndex.from_arrays([year, part, *day]).factorize()
    periods = np.array([spelt(*each) for each in parts], object)[codes]
    table.frame = frame.assign(**{name: pd.Series(periods, frame.index, object)})
    return replace(request, time=(name,))


def _plain(parts: list[str]) -> list[str]:
    """The parts of a date, without the spellings 3.0, III and Q03."""
    texts = (re.sub(r"\.0+$|(?<=^Q)0", "", part) for part in parts)
    return [_ROMAN.get(text, text) for text in texts]


def _numbered(values: Array, name: str, freq: Freq) -> pd.Index:
    """Numeric periods, as integers if they are whole. A spreadsheet's serial dates are refused."""
    distinct = sorted_codes(pd.Series(values, copy=False), name)[1].to_numpy()
    if not (np.abs(distinct) < 2**53).all() or pd.isna(values).any() or (distinct % 1).any():
        return pd.Index(values)
    days = distinct.astype(np.int64)
    gaps = np.diff(days)
    if len(set(gaps)) > 1 and not isinstance(freq, int | float):
        months = np.round(gaps / _DAYS_PER_MONTH)
        monthly = months.min() >= 1 and (np.abs(gaps - months * _DAYS_PER_MONTH) < 4).all()
        # On a spreadsheet's count of days, Saturday and Sunday leave remainders of 0 and 1.
        weekdays = len(days) >= 10 and gaps.min() == 1 and (days % 7 > 1).all()
        # A spreadsheet counts days from 1900, so 10,000 is in 1927 and 80,000 in 2119.
        serial_months = monthly and np.gcd.reduce(gaps) < 3
        serial_days = weekdays and days.min() > 10_000
        if days.max() < 80_000 and (serial_months or serial_days):
            raise PanelError(
                f"{name!r} has values such as {days[0]} and {days[1]}, which look like dates "
                "stored as serial numbers of days. Format them as dates and save the file again, "
                + message("or pass {freq=1} to read them as plain numbers.")
            )
    return pd.Index(values.astype(np.int64, copy=False), copy=False)


def read_units(table: Table, sources: Mapping[str, str], request: Request) -> pd.DataFrame:
    """Each row's unit. `sources` gives the column of each entity key."""
    keys = pd.DataFrame(index=table.frame.index)
    for key, name in sources.items():
        cells = table.frame[name]
        if request.keeps_as_text(name):
            keys[key] = relabel(table.known_codes(name) or cells, list)
        elif cells.dtype.kind == "i" and isinstance(cells.array, pd.arrays.NumpyExtensionArray):
            keys[key] = cells.astype("int64")
        else:
            keys[key] = relabel(table.known_codes(name) or cells)
            warn_of_na(keys[key].cat.categories.tolist(), name, "delete its rows")
    return keys


def check_keys(
    table: Table,
    keys: pd.DataFrame,
    sources: Mapping[str, str],
    others: Sequence[str],
    roles: Roles,
    request: Request,
    series: Sequence[str] = (),
    is_wide: bool = False,
) -> None:
    """Refuse rows that share their `keys`, and labels that are spellings of one another.

    `sources` gives the column of each key. `others` are the columns that might tell repeated rows
    apart, and `series` those that name the variables.
    """
    if has_duplicates(keys):
        repeated = keys.duplicated().to_numpy()
        key = keys[repeated].iloc[0]
        rows = keys.index[(keys == key).all(axis=1)]
        shared = ", ".join(f"{name} {show(keys[name][repeated].iloc[0])}" for name in keys)
        value = None if is_wide else value_column(others)
        columns = separating_columns(keys, table.frame[[name for name in others if name != value]])
        advice = _advice_on_duplicates(
            table.frame[columns], roles, series, is_wide, has_value=bool(value)
        )
        raise PanelError(
            f"Duplicate keys: {table.row_word}s {rows[0]} and {rows[1]} both have {shared} "
            f"({count(repeated.sum(), 'repeat')} in all). " + advice
        )
    for key in keys:
        column = sources.get(key, key)
        if isinstance(keys[key].dtype, pd.CategoricalDtype) and not request.keeps_as_text(column):
            _require_one_spelling(keys, key, column, table.row_word)


def _advice_on_duplicates(
    frame: pd.DataFrame, roles: Roles, series: Sequence[str], is_wide: bool, has_value: bool
) -> str:
    """The options that would make the keys unique. `frame` has the columns that tell rows apart."""
    columns = list(frame.columns)
    if not columns:
        return "Remove or combine them."
    dates = [] if is_wide else [name for name in columns if holds_dates(frame[name])]
    parts = [] if is_wide else [name for name in columns if divides_years(frame[name])]
    rest = [name for name in columns if name not in (*dates, *parts)]
    verb = "tells" if len(columns) == 1 else "tell"
    ways = []
    if dates or parts:
        time = dates[0] if dates else [roles.time, *parts]
        ways.append("for the period, pass " + option(time=time))
    if rest and (is_wide or has_value or series):
        named = [*series, *rest]
        given = named if len(named) > 1 else named[0]
        ways.append("to name the variables, pass " + option(series=given))
    if rest:
        ways.append(
            f"only if each value of {rest[0]!r} is a unit of its own, such as a sector or a "
            "partner, pass " + option(entity=[*roles.entity, *rest])
        )
    return f"{listing(map(show, columns))} {verb} them apart: " + joined("; ", ways) + "."


def _require_one_spelling(keys: pd.DataFrame, name: str, column: str, row_word: str) -> None:
    """Labels that look alike, and never meet in a cell of the other keys, are one thing split."""
    labels = keys[name]

    def spellings(group: list[str]) -> str:
        lines = (keys.index[labels == label][0] for label in group[:3])
        return " and ".join(
            f"{show(label)} ({row_word} {line})" for label, line in zip(group, lines, strict=False)
        )

    confirmation = option(text=[column])
    alike = look_alikes(labels.cat.categories.tolist(), without_markup)
    by_case = look_alikes(label for group in alike for label in group)
    for group in by_case:
        others = keys[labels.isin(group)].drop(columns=name)
        if others.shape[1] and not others.duplicated().any():
            raise PanelError(
                f"{column!r} has {spellings(group)}, which look like spellings of one label. "
                + message(
                    "Make them the same or, if they do differ, pass {text}.", text=confirmation
                )
            )
    by_markup = [group for group in alike if group not in by_case]
    if by_markup:
        first = spellings(by_markup[0])
        warn(MARKUP_IN_LABELS(variable=column, spellings=first, confirmation=confirmation))
