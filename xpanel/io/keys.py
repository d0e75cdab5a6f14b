"""The columns that identify a row: units, periods and the names of series."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import option, option_name, show
from xpanel.io.header import Table
from xpanel.io.numbers import Column, NumberReader, is_number
from xpanel.io.request import Request, as_labels, as_text, find, likeness
from xpanel.io.source import Coded
from xpanel.panel.calendar import Freq
from xpanel.panel.long import part_of_year, sorted_codes
from xpanel.panel.periods import is_period, read_periods, without_code

_DAYS_PER_MONTH = 365.25 / 12
_ORDER_OF_PARTS = [None, "half", "quarter", "month", "week", "day"]
_LETTERS = {"half": "H", "quarter": "Q", "month": "M", "week": "-W"}
_ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}


def relabel(cells: Any, convert: Callable[[list[str]], Any] = as_labels) -> pd.Categorical:
    """Apply `convert` to the text of the distinct cells. It may return None for a missing one."""
    codes, distinct = cells if isinstance(cells, Coded) else pd.factorize(np.asarray(cells, object))
    labels = pd.Categorical(convert([as_text(cell) for cell in distinct]))
    return pd.Categorical.from_codes(labels.codes[codes], dtype=labels.dtype, validate=False)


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
        raise PanelError(f"{error} See {show(texts[row])} in {column.where(row)}.") from None
    return pd.Index(periods)[codes] if periods.dtype.kind == "M" else texts


def combined_time(table: Table, columns: list[str], request: Request) -> Request:
    """Add a column of periods, made from a year and its parts. The parts stay as variables."""
    frame = table.frame
    name = next(each for each in ("time", "period", "time_") if not find(each, frame.columns))
    columns = sorted(columns, key=lambda each: _ORDER_OF_PARTS.index(part_of_year(each)))
    if [part_of_year(each) for each in columns[1:]] == ["quarter", "month"]:
        del columns[1]
    is_date = {part_of_year(each) for each in columns} <= {None, "month", "day"}
    if len(columns) > (3 if is_date and part_of_year(columns[-1]) != "month" else 2):
        raise XPanelError(
            f"{option_name('time')} takes a year and one part of it, or a year, a month and a day."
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
        return (
            f"{year}-{part}-{day}"
            if day
            else f"{year}{_LETTERS[kind]}{int(part):0{1 + (kind == 'week')}}"
        )

    codes, parts = pd.MultiIndex.from_arrays([year, part, *day]).factorize()
    periods = np.array([spelt(*each) for each in parts], object)[codes]
    table.frame = frame.assign(**{name: pd.Series(periods, frame.index, object)})
    return replace(request, time=(name,))


def _plain(parts: list[str]) -> list[str]:
    """The parts of a date, without the spellings 3.0, III and Q03."""
    texts = (re.sub(r"\.0+$|(?<=^Q)0", "", part) for part in parts)
    return [_ROMAN.get(text, text) for text in texts]


def _numbered(values: Array, name: str, freq: Freq) -> pd.Index:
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
        if days.max() < 80_000 and (
            (monthly and np.gcd.reduce(gaps) < 3) or (weekdays and days.min() > 10_000)
        ):
            raise PanelError(
                f"{name!r} has values such as {days[0]} and {days[1]}, which look like dates "
                "stored as serial numbers of days. Format them as dates and save the file again, "
                f"or pass {option(freq=1)} to read them as plain numbers."
            )
    return pd.Index(values.astype(np.int64, copy=False), copy=False)


def look_alikes(labels: Iterable[Any], key: Callable[[str], str] = likeness) -> list[list[str]]:
    """Groups of distinct labels that differ only in case, accents, punctuation or zeros."""
    texts = [label for label in labels if isinstance(label, str)]
    keys = list(map(key, texts))
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    for text, each in zip(texts, keys, strict=True):
        groups.setdefault(each, []).append(text)
    return [group for group in groups.values() if len(group) > 1]
