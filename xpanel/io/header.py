"""A table of named columns, and which of its columns are periods."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, listing, option, show, suggest
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.bounds import FOOT_ROWS, find_legend, read_header
from xpanel.io.labels import Coded, as_text, find, fold
from xpanel.io.numbers import is_number
from xpanel.io.source import HEAD_ROWS, Request, Sheet, describe_row, filled, require_cells
from xpanel.panel.long import factorized
from xpanel.panel.periods import is_period

CELLS_BEYOND_HEADER = NoteKind(
    "cells_beyond_header",
    "warning",
    "Row {row} has {cell} beyond the header. Columns without a name are left out there.",
)
EXTRA_COMMAS = NoteKind(
    "extra_commas",
    "warning",
    "Line {line} has more commas than most lines, so its later cells may be in the wrong columns.",
    "If a comma belongs to a value, put that value in quotes.",
)
COLUMN_NOT_A_PERIOD = NoteKind(
    "column_not_a_period",
    "warning",
    "The column {column!r} is not read as a period.",
    "If it is one, spell it like {example!r}.",
)
UNEVEN_WAVES = NoteKind(
    "uneven_waves",
    "warning",
    "The columns {columns} are not numbered like those of {example!r}, and are read as {reading}.",
    "If they are {other}, rename them.",
)

# The attribute of a frame that lists the columns which are categorical only to save time.
TEXT_COLUMNS = "text columns"
# The attribute of a frame that has a description for some of its columns.
LONG_NAMES = "long names"


@dataclass
class Table:
    """Named columns, indexed by the rows' numbers in the file. An empty text cell is ``""``.

    Attributes
    ----------
    row_word
        What messages call a row: ``"line"`` in a text file.
    point_is_usual
        1.234 needs no other evidence to be read with a decimal point.
    short
        The rows that end before the header does.
    skipped
        Descriptions of what was left out as not being data.
    is_parsed, marks
        pandas has already turned text into numbers, in which it saw these decimal marks.
    coded
        The text columns whose distinct cells are already known.
    periods
        The variable and the period of each column, if a header of several rows gave them.
    long_names
        The columns' descriptions, which Stata and SPSS call variable labels.
    """

    frame: pd.DataFrame
    row_word: str = "row"
    point_is_usual: bool = True
    short: Collection[int] = ()
    skipped: list[str] = field(default_factory=list)
    is_parsed: bool = False
    marks: Collection[str] = ()
    coded: dict[str, Coded] = field(default_factory=dict)
    periods: dict[str, tuple[str, str]] = field(default_factory=dict)
    long_names: dict[str, str] = field(default_factory=dict)

    def known_codes(self, name: str) -> Coded | None:
        """A text column's codes as it was read, unless rows have since been dropped."""
        coded = self.coded.get(name)
        return coded if coded and len(coded.codes) == len(self.frame) else None

    def describe(self, number: int, cells: Sequence[Any]) -> str:
        return describe_row(self.row_word, number, cells)


def table_of_sheet(sheet: Sheet, request: Request) -> Table:
    """The cells between a sheet's header and its legend."""
    start, names, skipped, periods = read_header(sheet, request)
    body = {number: row for number, row in sheet.rows.items() if number > start}
    foot = {number: body[number] for number in list(body)[-FOOT_ROWS:]}
    end = find_legend(list(islice(body.values(), HEAD_ROWS)), foot)
    legend = [number for number in foot if end is not None and number >= end]
    for number in legend:
        del body[number]
    if not body:
        raise PanelError(f"There are no data below the header ({listing(map(show, names))}).")
    width = len(names)
    require_cells(width * len(body))
    _check_overflow(sheet, body, width)
    _check_extra_separators(sheet, body)
    cells = np.full((len(body), width), "", object)
    for place, row in enumerate(body.values()):
        cells[place, : len(row)] = row[:width]
    kept = [place for place, name in enumerate(names) if name or (cells[:, place] != "").any()]
    names = distinct_names([names[place] or f"column_{place + 1}" for place in kept])
    return Table(
        pd.DataFrame(cells[:, kept], list(body), names, dtype=object),
        sheet.row_word,
        point_is_usual=sheet.delimiter in (",", " "),
        short=[number for number, row in body.items() if sheet.delimiter and len(row) < width],
        skipped=skipped + list(map(sheet.describe, legend)),
        periods=periods,
    )


def table_of_frame(frame: pd.DataFrame) -> Table:
    """A DataFrame from a binary format, with its named index as columns and rows counted from 1."""
    texts = set(map(as_text, frame.attrs.pop(TEXT_COLUMNS, ())))
    labels = frame.attrs.pop(LONG_NAMES, {})
    long_names = {as_text(name): text.strip() for name, text in labels.items() if text}
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame.index += 1
    frame.columns = distinct_names([as_text(name) for name in frame.columns])
    coded = {}
    for name, column in frame.items():
        if name in texts or column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            coded[name] = as_coded(column)
            frame[name] = pd.Series(coded[name].cells, frame.index, dtype=object, copy=False)
    if frame.empty:
        raise PanelError("The table has no rows.")
    return Table(frame, coded=coded, long_names=long_names)


def as_coded(column: pd.Series) -> Coded:
    """A column of text or objects as cells."""
    try:
        codes, distinct = factorized(column, column.name)
    except PanelError:  # lists or the like
        codes, distinct = np.where(column.isna(), -1, np.arange(len(column))), column
    plain = distinct.to_numpy(object)
    if (codes < 0).any():
        plain = np.append(plain, "")
    merged, cells = pd.factorize(np.frompyfunc(_plain_cell, 1, 1)(plain))
    return Coded(merged.astype(np.int32)[codes], cells)


def named_column(
    keyword: str, name: str, names: Collection[str], header: Collection[str] = ()
) -> str:
    """The column that an option names."""
    column = find(name, names)
    if column is not None:
        return column
    advice, header = suggest(name, names), list(header or names)
    numbers = [each for each in header if is_number(each)]
    are_years = all(1000 < _year(each) < 3000 for each in numbers)
    if 2 * len(numbers) >= len(header) and not are_years:
        advice = (
            f"The first row ({listing(header, limit=5)}) looks like data: add a header that names "
            "the columns."
        )
    raise PanelError(option(**{keyword: name}) + f" is not among the columns. {advice}")


def _year(text: str) -> int:
    return int(text[:4]) if text[:4].isdecimal() else 0


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, str) or not pd.api.types.is_scalar(cell):
        return str(cell).strip()
    return cell


def distinct_names(names: list[str]) -> list[str]:
    """`names`, if none is repeated."""
    repeated = [name for name, copies in Counter(names).items() if copies > 1]
    if repeated:
        raise PanelError(
            f"More than one column is called {listing(map(show, repeated))}. Give each its own "
            "name."
        )
    return names


def _check_overflow(sheet: Sheet, body: dict[int, list[Any]], width: int) -> None:
    """Cells beyond the header's `width` are left out of a spreadsheet, and refused in text."""
    for number, row in body.items():
        if len(row) <= width:
            continue
        extra = filled(row[width:])
        if extra and not sheet.delimiter:
            warn(CELLS_BEYOND_HEADER(row=number, cell=show(extra[0])))
            return
        # In a text file the other cells may have moved, unless this is only a remark.
        if extra and any(map(is_number, row)):
            raise PanelError(
                f"Line {number} has {show(extra[0])} beyond the header, which names {width} "
                f"columns. Put values that contain {sheet.delimiter!r} in quotes, or give every "
                "column a name."
            )


def _check_extra_separators(sheet: Sheet, body: dict[int, list[Any]]) -> None:
    """An unquoted 1,234 moves the later cells. If the last is empty, only their count shows it."""
    usual = Counter(map(len, body.values())).most_common(1)[0][0]
    longer = [
        number
        for number, row in body.items()
        if len(row) > usual and row[-1] == "" and row[usual - 1]
    ]
    if sheet.delimiter == "," and longer:
        warn(EXTRA_COMMAS(line=longer[0]))


_PERIOD = r"(?P<period>(?:1[5-9]|2[0-4])\d\d(?:[-_]?(?:q[1-4]|m\d\d?|h[12]))?)"
# Such a name is a value, which shows that a row of data was taken for the header.
_FRACTION = re.compile(r"(?![12]\d{3}\.)[-+]?\d+\.\d*[1-9]\d*")
_STUBS = (
    # Lazy, so that co21990 is co2 in 1990.
    re.compile(rf"(?P<stub>.*?[^\W\d].*?)[-_. ]*{_PERIOD}", re.IGNORECASE),
    re.compile(rf"{_PERIOD}[-_. ]+(?P<stub>[^\W\d].*)", re.IGNORECASE),
)
_SIX_DIGITS = re.compile(r"(.*?[^\W\d].*?)[-_. ]*((?:19|20)\d\d)(\d\d)")
_WAVE = re.compile(r"(.*?[^\W\d].*?)[-_. ]*(\d{1,3})")
_R_WORLD_BANK = re.compile(r"X(\d{4}\w*)\.\.(?:YR)?\d{4}\w*\.")
# What this package, pandas, readxl and R call a column with an empty header cell.
UNNAMED = re.compile(r"column_\d+|Unnamed: \d+|\.\.\.\d+|X(?:\.\d+)?")


def period_columns(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The columns of a wide table, each with its stub (``gdp`` in ``gdp1990``) and its period."""
    bare = {name: ("", name) for name in names if is_period(name) and not _FRACTION.fullmatch(name)}
    for match in filter(None, map(_R_WORLD_BANK.fullmatch, names)):
        bare[match[0]] = ("", match[1])
    if len(bare) > 1:
        return bare
    stubbed, months = {}, _packed_months(names)
    for name in names:
        parts = _STUBS[0].fullmatch(name) or _STUBS[1].fullmatch(name)
        if name in months:
            stubbed[name] = months[name]
        elif parts:
            stubbed[name] = (parts["stub"], parts["period"])
    stubbed = in_one_spelling(stubbed)
    sizes = Counter(stub for stub, _ in stubbed.values())
    return {name: parts for name, parts in stubbed.items() if sizes[parts[0]] > 1}


def in_one_spelling(columns: dict[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    """Spellings of a stub are one variable, unless they meet in a period as r1990 and R1990 do."""
    if len({(fold(stub), period) for stub, period in columns.values()}) < len(columns):
        return columns
    spelling = {fold(stub): stub for stub, _ in reversed(columns.values())}
    return {name: (spelling[fold(stub)], period) for name, (stub, period) in columns.items()}


def wave_columns(
    names: Sequence[str], is_variable: Callable[[str], bool]
) -> dict[str, tuple[str, str]]:
    """As `period_columns`, for ``score1``, ``score2`` and so on.

    The waves are the numbers that most stubs share. A stub with others, as ``pm10`` and ``pm25``
    beside three waves, is none. Nor is one of whose columns any `is_variable`.
    """
    matches = filter(None, (_WAVE.fullmatch(n) for n in names if not UNNAMED.fullmatch(n)))
    stubs: dict[str, dict[str, int]] = {}
    for name, (stub, wave) in in_one_spelling({m[0]: (m[1], m[2]) for m in matches}).items():
        stubs.setdefault(stub, {})[name] = int(wave)
    stubs = {stub: own for stub, own in stubs.items() if not any(map(is_variable, own))}
    numbers = {stub: frozenset(own.values()) for stub, own in stubs.items() if len(own) > 1}
    if not numbers:
        return {}

    def support(stub: str) -> tuple[int, int]:
        return sum(len(own) for own in numbers.values() if own <= numbers[stub]), -min(
            numbers[stub]
        )

    fullest = max(numbers, key=support)
    waves: dict[str, tuple[str, str]] = {}
    for stub, own in numbers.items():
        readings = ["one variable in some waves", "separate variables"]
        if own <= numbers[fullest]:
            waves |= {name: (stub, str(number)) for name, number in stubs[stub].items()}
        else:
            readings.reverse()
        if own != numbers[fullest]:
            columns = Listing(list(stubs[stub]), map(show, stubs[stub]))
            warn(
                UNEVEN_WAVES(
                    columns=columns, example=fullest, reading=readings[0], other=readings[1]
                )
            )
    return {name: waves[name] for name in names if name in waves}


def _packed_months(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Columns such as cpi201501, which would otherwise be cpi20 in the year 1501."""
    groups: dict[str, list[re.Match[str]]] = {}
    for match in filter(None, map(_SIX_DIGITS.fullmatch, names)):
        groups.setdefault(match[1], []).append(match)
    months: dict[str, tuple[str, str]] = {}
    for stub, matches in groups.items():
        if len(matches) < 2 or not all(1 <= int(match[3]) <= 12 for match in matches):
            continue
        name, year, month = matches[0].group(0, 2, 3)
        if len({match[2][2:] for match in matches}) == 1 and year[2:] in ("19", "20"):
            raise PanelError(
                f"The column {name!r} may be a month of {year} or the year {name[-4:]}. Spell the "
                f"names like {f'{stub}{year}m{month}'!r} or like {f'{name[:-4]}_{name[-4:]}'!r}."
            )
        months |= {match[0]: (stub, f"{match[2]}m{match[3]}") for match in matches}
    return months


def drop_flag_columns(table: Table, periods: Collection[str]) -> None:
    """Leave out the columns without a name or numbers that follow a period's, as flags do."""
    flags = [
        name
        for before, name in pairwise(table.frame.columns)
        if before in periods
        and UNNAMED.fullmatch(name)
        and not any(map(is_number, table.frame[name].unique()))
    ]
    if flags:
        marks = filled(list(map(as_text, pd.unique(table.frame[flags].stack().dropna()))))
        table.skipped.append(f"the flags beside values: {listing(marks)}")
        table.frame = table.frame.drop(columns=flags)


def check_other_columns(frame: pd.DataFrame, periods: Collection[str], keys: Sequence[str]) -> None:
    """Data must not vanish because their period has a slip in its name, or spans two columns."""
    names = list(frame.columns)
    places = [place for place, name in enumerate(names) if name in periods]
    for place, name in enumerate(names):
        if name in (*periods, *keys) or not places[0] - 1 <= place <= places[-1] + 1:
            continue
        if UNNAMED.fullmatch(name):
            if places[0] < place < places[-1] and any(map(is_number, frame[name])):
                raise PanelError(
                    f"The column after {names[place - 1]!r} has numbers but no name, as under a "
                    "merged cell. Give each column its own name, such as "
                    "male1990 and female1990, or 1990H1 and 1990H2."
                )
        elif re.search(r"\d{3}", name):
            warn(COLUMN_NOT_A_PERIOD(column=name, example=names[places[0]]))
