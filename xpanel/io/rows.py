"""Telling a table's data from the notes, units and totals that people put among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, listing, option, show
from xpanel._utils.notes import warn
from xpanel.io.header import Table
from xpanel.io.numbers import is_number
from xpanel.io.request import as_text
from xpanel.panel.periods import is_period

TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?|sum:?|average:?|mean:?|world|wld", re.IGNORECASE)
_REMARK = re.compile(
    r"#\s|```|(?:data )?(?:sources?|notes?|last updated)\s*:|(?:数据)?来源|注\s*[:\uff1a]",
    re.IGNORECASE,
)


def keep_data(table: Table, keys: Sequence[str], values: Sequence[str], time: str | None) -> None:
    """Drop the rows that are not data. One that might be gets a warning, or is an error.

    `keys` are the columns that identify a row; `time` is among them in a long table.
    """
    frame = table.frame
    blank = pd.DataFrame({key: _is_blank(table, key) for key in keys})
    keyless = np.logical_or.reduce([blank[key].to_numpy() for key in keys])
    repeats = np.zeros(len(frame), bool)
    if all(frame[key].dtype.kind == "O" for key in keys):
        repeats = np.logical_and.reduce([np.asarray(frame[key], object) == key for key in keys])
    dropped: dict[int, str] = {}

    def drop(place: int) -> str:
        dropped[place] = table.describe(frame.index[place], list(frame.iloc[place]))
        return dropped[place]

    for place in range(len(frame) - 1, -1, -1):
        if _is_note(frame.iloc[place], keyless[place], values, time):
            drop(place)
        elif not keyless[place]:
            break
    first = frame.iloc[0]
    undated = time is not None and not re.search(r"\d", as_text(first[time]))
    if blank.iloc[0].all() or (undated and not any(map(is_number, first))):
        numeric = [is_number(cell) for cell in first[list(values)]]
        if 2 * sum(numeric) <= len(numeric) and len(frame) > 1:
            text = drop(0)
            if any(numeric) or not keyless[0]:
                warn(f"The row below the header is taken for units and left out ({text}).")

    uncoded = _named_but_uncoded(table, keys[0], blank, list(dropped))
    for place in np.flatnonzero((keyless | repeats) & ~uncoded).tolist():
        row = frame.iloc[place]
        if place in dropped:
            continue
        if repeats[place] and any(as_text(row[name]) != name for name in values):
            raise PanelError(
                f"A second header names other columns ({drop(place)}). Keep one table in the file."
            )
        if repeats[place] or not any(map(_might_be_data, row[list(values)])):
            drop(place)
        elif any(TOTAL.fullmatch(cell) for cell in row if isinstance(cell, str)):
            warn(f"A row of totals is left out ({drop(place)}).")
        else:
            key = blank.columns[blank.iloc[place].argmax()]
            raise PanelError(
                f"{key!r} is empty in a row that has values ({drop(place)}). Fill it in or delete "
                "the row; a merged cell counts only for its first row."
            )
    table.skipped += [dropped[place] for place in sorted(dropped)]
    if gone := [*dropped, *np.flatnonzero(uncoded)]:
        table.frame = frame.drop(frame.index[gone])
    if table.frame.empty:
        raise PanelError(f"No row has both a value and its {' and '.join(map(repr, keys))}.")
    if table.short and len(short := table.frame.index.intersection(pd.Index(list(table.short)))):
        warn(
            f"Line {short[0]} has fewer cells than the header ({count(len(short), 'such line')}). "
            "Its last columns are taken to be missing: check that the file is not cut short."
        )


def _is_blank(table: Table, name: str) -> Array:
    if coded := table.known_codes(name):
        return (coded.distinct == "")[coded.codes]
    column = table.frame[name]
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    return (
        column.to_numpy() == ""
        if column.dtype == object
        else np.asarray(column.isna() | (column == ""))
    )


def _named_but_uncoded(table: Table, key: str, blank: pd.DataFrame, dropped: list[int]) -> Array:
    """The rows of regions and the like, which have a name in another column but no code."""
    frame, lacks_code = table.frame, blank[key].to_numpy()
    rows = (
        lacks_code & ~blank.drop(columns=key).any(axis=1).to_numpy()
        if lacks_code.any()
        else lacks_code
    )
    rows = rows.copy()
    rows[dropped] = False
    coded = frame[~lacks_code] if rows.any() else frame[:0]
    for name in (name for name in coded if name not in blank and len(coded)):
        labels, pairs = frame[name][rows], coded[[key, name]].drop_duplicates()
        are_names = all(
            isinstance(each, str) and each and not is_number(each) for each in labels.unique()
        )
        if (
            are_names
            and pairs[key].is_unique
            and pairs[name].is_unique
            and not labels.isin(pairs[name]).any()
        ):
            text = f"{count(rows.sum(), 'row')} without a {key!r}: "
            text += listing(map(show, labels.unique()))
            table.skipped.append(text)
            warn(f"Left out {text}. To keep them, pass {option(entity=name)}.")
            return rows
    return np.zeros(len(frame), bool)


def _might_be_data(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_number(cell) or (len(cell) < 25 and any(map(str.isdigit, cell)))
    return not pd.isna(cell)


def _is_note(row: pd.Series, keyless: bool, values: Sequence[str], time: str | None) -> bool:
    """Whether a row at the foot of the table is no observation."""
    cells = row[list(values)]
    if _REMARK.match(as_text(row.iloc[0])) and sum(map(is_number, cells)) < 2:
        return True
    if any(map(_might_be_data, cells)):
        return False
    if time is not None:
        return keyless or not is_period(as_text(row[time]))
    # A unit for which nothing is known is still a unit. A note is a lone cell.
    return keyless or (row.notna() & (row != "")).sum() < 2
