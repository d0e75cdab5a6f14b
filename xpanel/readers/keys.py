"""The columns that identify a row: units, periods and the names of series."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, count, show
from xpanel.panel.calendar import Freq
from xpanel.panel.periods import is_period, read_periods, without_code
from xpanel.readers.names import as_labels, as_text, likeness
from xpanel.readers.numbers import Column, NumberReader, is_number
from xpanel.spelling import option

_DAYS_PER_MONTH = 365.25 / 12


def relabel(cells: Any, convert: Callable[[list[str]], Any] = as_labels) -> pd.Index:
    """Apply `convert` to the text of the distinct cells."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    return pd.Index(convert([as_text(cell) for cell in distinct]))[codes]


def read_time(column: Column, numbers: NumberReader, dayfirst: bool | None, freq: Freq) -> pd.Index:
    """Periods as numbers or dates, however they are spelt. Others, such as 1990-91, stay text."""
    if column.cells.dtype.kind in "iuf":
        return _numbered(column.cells, column.name, freq)
    texts = relabel(column.cells, lambda texts: list(map(without_code, texts)))
    codes, distinct = pd.factorize(texts)
    if all(map(is_number, distinct)):
        if all(re.fullmatch(r"[0-9]+\.?[0-9]*", t) and t[-4:-3] != "." for t in distinct):
            return _numbered(np.array(distinct, float)[codes], column.name, freq)
        values = numbers.read(Column(column.name, texts.to_numpy(object), column.where))
        if not np.isnan(values).any():
            return _numbered(values, column.name, freq)
    try:
        periods = read_periods(distinct, column.name, dayfirst)
    except PanelError as error:
        odd = [place for place, text in enumerate(distinct) if not is_period(text)]
        if not odd:
            raise
        place = column.where(int(np.argmax(codes == odd[0])))
        raise PanelError(f"{error} See {show(distinct[odd[0]])} in {place}.") from None
    return pd.Index(periods)[codes] if periods.dtype.kind == "M" else texts


def _numbered(values: Array, name: str, freq: Freq) -> pd.Index:
    if not (np.abs(values) < 2**53).all() or (values % 1).any():
        return pd.Index(values)
    days = np.unique(values).astype(np.int64)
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
    return pd.Index(values.astype(np.int64))


def look_alikes(labels: Iterable[Any]) -> list[list[str]]:
    """Groups of distinct labels that differ only in case, accents, punctuation or zeros."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            groups.setdefault(likeness(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def require_one_spelling(keys: pd.DataFrame, name: str, column: str, row_word: str) -> None:
    """Labels that look alike, and never meet in a cell of the other keys, are one thing split."""
    labels = keys[name]
    for group in look_alikes(labels.unique()):
        rows = keys[labels.isin(group)]
        others = rows.drop(columns=name)
        if others.shape[1] and not others.duplicated().any():
            spellings = " and ".join(
                f"{show(label)} ({row_word} {rows.index[rows[name] == label][0]})"
                for label in group[:3]
            )
            raise PanelError(
                f"{column!r} has {spellings}, which look like spellings of one label. Make them "
                f"the same or, if they do differ, pass {option(text=[column])}."
            )


def require_unique(
    keys: pd.DataFrame, rest: pd.DataFrame, row_word: str, advice: Callable[[str], str]
) -> None:
    """`advice` says what to do about a column of `rest` that tells repeated rows apart."""
    repeated = keys.duplicated().to_numpy()
    if not repeated.any():
        return
    key = keys[repeated].iloc[[0]]
    rows = keys.index[(keys == key.iloc[0]).all(axis=1)]
    shared = ", ".join(f"{name} {show(key[name].iloc[0])}" for name in keys)
    separating = [
        name
        for name in sorted(rest, key=lambda name: rest[name].nunique())
        if rest[name].nunique() <= len(rest) / 2
        and not pd.concat([keys, rest[name]], axis=1, ignore_index=True).duplicated().any()
    ]
    raise PanelError(
        f"Duplicate keys: {row_word}s {rows[0]} and {rows[1]} both have {shared} "
        f"({count(repeated.sum(), 'repeat')} in all). "
        + (advice(separating[0]) if separating else "Remove or combine them.")
    )
