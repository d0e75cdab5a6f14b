"""Telling a table's observations from the notes, totals and regions that people put among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, count, listing, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.header import Table
from xpanel.io.labels import as_text
from xpanel.io.numbers import is_number
from xpanel.io.places import aggregates
from xpanel.io.source import Request
from xpanel.panel.long import factorized
from xpanel.panel.periods import FIRST_YEAR, LAST_YEAR, is_period
from xpanel.panel.roles import Roles

MEASURES_ROW_SKIPPED = NoteKind(
    "measures_row_skipped",
    "warning",
    "The row below the header is taken for units of measurement and left out ({row}).",
)
COLUMN_NUMBERS_SKIPPED = NoteKind(
    "column_numbers_skipped",
    "warning",
    "The row below the header is taken to number the columns, and is left out ({row}).",
)
YEARS_AS_VALUES = NoteKind(
    "years_as_values",
    "warning",
    "A row of years is read as values ({row}).",
    "If it is the header of another table, delete it or move that table.",
)
TOTALS_ROW_SKIPPED = NoteKind(
    "totals_row_skipped", "warning", "A row of totals is left out ({row})."
)
SHORT_LINES = NoteKind(
    "short_lines",
    "warning",
    "Line {line} has fewer cells than the header ({lines}). Its last columns are read as missing.",
    "Check that the file is not cut short.",
)
ROWS_WITHOUT_CODE = NoteKind(
    "rows_without_code",
    "warning",
    "Left out {rows} without a {key!r}: {units}.",
    "To keep them, pass {by_name}.",
)
SUM_OF_UNITS = NoteKind(
    "sum_of_units", "warning", "{unit} in {key!r} is the sum of the other units, and is left out."
)
POSSIBLE_AGGREGATES = NoteKind(
    "possible_aggregates",
    "warning",
    "{names} in {key!r} {are_units}.",
    "Drop any totals and regions, of which there may be more; or confirm with {confirmation}.",
)

_MOST_AGGREGATES_NAMED = 100
# Fewer units than this may well add up to another by chance.
_FEWEST_PARTS = 3
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?|sum:?|average:?|mean:?|world|wld", re.IGNORECASE)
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
    repeats = np.zeros(len(frame), bool)  # rows that repeat the header
    if all(frame[key].dtype.kind == "O" for key in keys):
        repeats = np.logical_and.reduce([np.asarray(frame[key], object) == key for key in keys])
    dropped: dict[int, str] = {}

    def drop(place: int) -> str:
        dropped[place] = table.describe(frame.index[place], list(frame.iloc[place]))
        return dropped[place]

    # Notes at the foot, up to the last observation.
    for place in reversed(range(len(frame))):
        if _is_note(frame.iloc[place], keyless[place], values, time):
            drop(place)
        elif not keyless[place]:
            break

    # A second line of the header, such as "US$ millions".
    first = frame.iloc[0]
    undated = time is not None and not re.search(r"\d", as_text(first[time]))
    if blank.iloc[0].all() or (undated and not any(map(is_number, first))):
        numeric = [is_number(cell) for cell in first[list(values)]]
        if 2 * sum(numeric) <= len(numeric) and len(frame) > 1:
            text = drop(0)
            if any(numeric) or not keyless[0]:
                warn(MEASURES_ROW_SKIPPED(row=text))

    # Yearbooks number their columns, as (1), (2), (3). Bare numbers could also be a unit's row.
    numbers, texts = range(1, len(first) + 1), list(map(as_text, first))
    is_count = texts == list(map(str, numbers)) and len(texts) > 2 and len(frame) > 2
    if texts == [f"({number})" for number in numbers]:
        drop(0)
    elif is_count and not any(map(is_number, frame.iloc[1:, 0].unique())):
        warn(COLUMN_NUMBERS_SKIPPED(row=drop(0)))

    # Any other row that lacks a key or repeats the header.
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
        elif any(_TOTAL.fullmatch(cell) for cell in row if isinstance(cell, str)):
            warn(TOTALS_ROW_SKIPPED(row=drop(place)))
        else:
            key = blank.columns[blank.iloc[place].argmax()]
            raise PanelError(
                f"{key!r} is empty in a row that has values ({drop(place)}). Fill it in or delete "
                "the row; a merged cell counts only for its first row."
            )
    table.skipped += [dropped[place] for place in sorted(dropped)]
    gone = [*dropped, *np.flatnonzero(uncoded)]
    if gone:
        table.frame = frame.drop(frame.index[gone])
    if table.frame.empty:
        raise PanelError(f"No row has both a value and its {' and '.join(map(repr, keys))}.")
    if table.short:
        short = table.frame.index.intersection(pd.Index(list(table.short)))
        if len(short):
            warn(SHORT_LINES(line=short[0], lines=count(len(short), "such line")))


def warn_of_second_header(table: Table, years: Sequence[str]) -> None:
    """Name the first of a few rows of a wide table that hold years, spaced as its `years` are."""
    if len(years) < 2 or not all(map(str.isdecimal, years)):
        return
    frame, header = table.frame, np.array(years, int)
    start = pd.to_numeric(frame[years[0]], errors="coerce")
    rows = frame[start.between(FIRST_YEAR, LAST_YEAR).fillna(False) & (start % 1 == 0)]
    values = rows[list(years)].apply(pd.to_numeric, errors="coerce").astype(float).to_numpy()
    # Two other years in step may well be data.
    is_like = (np.diff(values) == np.diff(header)).all(axis=1)
    is_like &= (values[:, 0] == header[0]) | (len(years) > 2)
    if 0 < 2 * is_like.sum() < len(frame):
        number = rows.index[is_like][0]
        warn(YEARS_AS_VALUES(row=table.describe(number, list(frame.loc[number]))))


def _is_blank(table: Table, name: str) -> Array:
    """For each row, whether this column is empty."""
    coded = table.known_codes(name)
    if coded:
        return (coded.distinct == "")[coded.codes]
    column = table.frame[name]
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    if column.dtype == object:
        return column.to_numpy() == ""
    return np.asarray(column.isna() | (column == ""))


def _named_but_uncoded(table: Table, key: str, blank: pd.DataFrame, dropped: list[int]) -> Array:
    """Mark the rows of regions and the like, which have a name in another column but no code."""
    frame, lacks_code = table.frame, blank[key].to_numpy()
    no_rows = np.zeros(len(frame), bool)
    if not lacks_code.any() or lacks_code.all():
        return no_rows
    rows = lacks_code & ~blank.drop(columns=key).any(axis=1).to_numpy()
    rows[dropped] = False
    if not rows.any():
        return no_rows
    coded = frame[~lacks_code]
    for name in (name for name in coded if name not in blank):
        labels = frame[name][rows].unique()
        pairs = coded[[key, name]].drop_duplicates()
        are_names = all(isinstance(each, str) and each and not is_number(each) for each in labels)
        is_one_to_one = pairs[key].is_unique and pairs[name].is_unique
        if are_names and is_one_to_one and not pairs[name].isin(labels).any():
            how_many, units = count(rows.sum(), "row"), Listing(list(labels), map(show, labels))
            table.skipped.append(f"{how_many} without a {key!r}: {units}")
            by_name = option(entity=name)
            warn(ROWS_WITHOUT_CODE(rows=how_many, key=key, units=units, by_name=by_name))
            return rows
    return no_rows


def _might_be_data(cell: Any) -> bool:
    """Whether a cell is a number, or short text with a digit in it."""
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
    # A unit for which nothing is known is still a unit. A note is a lone cell, or explains one.
    texts = row[row.notna() & (row != "")]
    explains = len(texts) == 2 < len(row) and " " in str(cells.iloc[0])
    return keyless or len(texts) < 2 or explains


def without_totals(frame: pd.DataFrame, roles: Roles, request: Request) -> pd.DataFrame:
    """Drop a unit called Total if it is the sum of the others, and warn of other aggregates.

    Those are known by their labels, by their names in another column, or by being that sum.
    """
    for key in (key for key in roles.entity if not request.keeps_as_text(key)):
        labels = [label for label in frame[key].unique().tolist() if isinstance(label, str)]
        names = _named_as_aggregates(frame, key, roles)
        suspects = list(dict.fromkeys([*aggregates(labels), *names]))
        for label in filter(_TOTAL.fullmatch, labels):
            suspects = [each for each in suspects if each != label]
            if _is_the_sum(frame, key, label, roles):
                warn(SUM_OF_UNITS(unit=show(label), key=key))
                frame = frame[frame[key] != label]
            else:
                suspects.insert(0, label)
        for label in _halves_of_the_sum(frame, key, roles):
            if label not in suspects and _is_the_sum(frame, key, label, roles):
                suspects.insert(0, label)
        if suspects:
            shown = [
                show(each) + (f" ({names[each]})" if each in names else "") for each in suspects
            ]
            note = POSSIBLE_AGGREGATES(
                units=suspects,
                # The user has to drop each one, so the list is not cut short as others are.
                names=listing(shown, limit=_MOST_AGGREGATES_NAMED),
                key=key,
                are_units="is read as a unit" if len(suspects) == 1 else "are read as units",
                confirmation=option(text=[key]),
            )
            warn(note)
    return frame


def _named_as_aggregates(frame: pd.DataFrame, key: str, roles: Roles) -> dict[Any, str]:
    """The units whose name, in a column beside their code, is that of a group; with that name."""
    texts = [name for name in frame if name not in roles.keys and frame[name].dtype.kind == "O"]
    if not texts:
        return {}
    units = frame.loc[~frame[key].duplicated(), [key, *texts]]
    for name in texts:
        names = units[name].tolist()
        if all(isinstance(each, str) for each in names) and len(set(names)) == len(names):
            codes = dict(zip(names, units[key].tolist(), strict=True))
            groups = aggregates(names)
            # A column that has nothing but groups says to which of them each unit belongs.
            if 0 < len(groups) < len(names):
                return {codes[group]: group for group in groups}
    return {}


def _halves_of_the_sum(frame: pd.DataFrame, key: str, roles: Roles) -> list[Any]:
    """The units that make up half of some variable's sum, as a total of the others does."""
    codes, labels = factorized(frame[key], key)
    if len(labels) <= _FEWEST_PARTS:
        return []
    halves = []
    for name, column in frame.items():
        if name in roles.keys or column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan)
        is_known = np.isfinite(values)
        sums = np.bincount(codes, np.where(is_known, values, 0))
        largest = sums.argmax()
        has_parts = np.count_nonzero(sums) > _FEWEST_PARTS
        if has_parts and np.isclose(2 * sums[largest], sums.sum(), rtol=1e-3):
            halves += [labels[largest]] if is_known[codes == largest].sum() > 1 else []
    return list(dict.fromkeys(halves))


def _is_the_sum(frame: pd.DataFrame, key: str, label: Any, roles: Roles) -> bool:
    """Whether, in some variable that is not all zero, this unit is the others' sum to 0.1%."""
    numeric = [n for n in frame if n not in roles.keys and frame[n].dtype.kind in "iuf"]
    own, rest = frame[key] == label, [name for name in roles.keys if name != key]
    stated = frame[own].groupby(rest, observed=True)[numeric].sum(min_count=1).astype(float)
    sums = frame[~own].groupby(rest, observed=True)[numeric].sum().reindex(stated.index)
    agrees = np.isclose(stated, sums.astype(float), rtol=1e-3) | stated.isna()
    return bool((agrees.all() & stated.fillna(0).ne(0).any()).any())
