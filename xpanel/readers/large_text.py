"""A large text file of regular lines, which pandas parses.

Columns that pandas cannot be trusted with stay text, and are then read like any other cells.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, collected_warnings, warn
from xpanel.readers.delimited import split_text
from xpanel.readers.header import Table, as_cells, distinct_names, read_header
from xpanel.readers.names import fold
from xpanel.readers.numbers import MISSING, is_plain, usual_mark
from xpanel.readers.request import Request
from xpanel.readers.source import require_cells

LARGE = 1_000_000
_HEAD_BYTES, _CHUNK_BYTES = 100_000, 2**20
_QUOTE, _NEWLINE, _ZERO = b'"\n0'
# Before 3.1, pandas' default parser can miss a number's last digit.
_EXACT = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)

Opener = Callable[[], IO[bytes]]


class Lines(NamedTuple):
    """Each record's first line and number of cells, and the columns that have a leading zero."""

    numbers: Array
    widths: Array
    padded: set[int]


def parse_regular(open_bytes: Opener, request: Request) -> Table | None:
    """The table in UTF-8 text; or None, if its lines need a closer look."""
    try:
        with collected_warnings() as said:
            table = _parse(open_bytes, request)
    except (PanelError, UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    for message in said if table else ():
        warn(message)
    return table


def _parse(open_bytes: Opener, request: Request) -> Table | None:
    with open_bytes() as stream:
        head = (stream.read(_HEAD_BYTES) + stream.readline()).decode("utf-8-sig")
        sheet = split_text(head, request.keys)
        if (
            sheet.delimiter == " "
            or not sheet.delimiter.isascii()
            or "\r" in head.replace("\r\n", "")
        ):
            return None
        end, names, skipped = read_header(sheet, request.keys)
        stream.seek(0)
        offset = sum(len(stream.readline()) for _ in range(end))
        lines = _scan(stream, ord(sheet.delimiter), end + 1)
    if lines is None or lines.widths.max() > (width := int(np.bincount(lines.widths).argmax())):
        return None
    require_cells(width * len(lines.numbers))
    rows = [row + [""] * width for number, row in sheet.rows.items() if number > end]
    samples = [[row[place] for row in rows] for place in range(width)]
    marks = {mark for cells in samples if (mark := usual_mark(cells))}
    if len(marks) > 1 or width < len(names) or not rows:
        return None
    point_is_usual = sheet.delimiter == ","
    mark = request.decimal or next(iter(marks), "." if point_is_usual else None)
    labels = dict(enumerate(map(fold, names)))
    texts = {fold(name) for name in (*request.series, *request.text)}
    keys = {fold(name) for name in request.keys} | {"i", "j", "entity", "t", "time"}
    missing = MISSING | {str(each) for each in request.missing}
    numeric = [
        place
        for place, cells in enumerate(samples)
        if place not in lines.padded and labels.get(place) not in texts and mark != sheet.delimiter
        if all(is_plain(cell, mark or ".") or cell.casefold() in missing for cell in cells)
    ]

    def read(numeric: list[int], columns: list[int]) -> pd.DataFrame:
        spellings = [*missing, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"]
        with open_bytes() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            stream.seek(offset)
            return pd.read_csv(
                stream,
                sep=sheet.delimiter,
                header=None,
                names=range(width),
                usecols=columns if len(columns) < width else None,
                dtype={place: str for place in columns if place not in numeric},
                na_values=dict.fromkeys(numeric, spellings),
                keep_default_na=False,
                decimal=mark if numeric and mark else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            )

    columns = dict(read(numeric, list(range(width))).items())
    if len(columns[0]) != len(lines.numbers):
        return None
    filled = lines.widths > 1
    if doubtful := [
        p for p in numeric if _needs_text(columns[p], filled, labels.get(p) in keys, mark)
    ]:
        columns |= dict(read([], doubtful).items())
    cells = {}
    while columns:  # one at a time, so that the text is let go
        place, column = columns.popitem()
        cells[place] = column.to_numpy() if column.dtype.kind in "if" else as_cells(column)
    table = _table(cells, names, lines)
    if table is not None:
        table.point_is_usual, table.marks, table.skipped = point_is_usual, marks, skipped
    return table


def _needs_text(column: pd.Series, filled: Array, is_key: bool, mark: str | None) -> bool:
    """Whether pandas' reading of a column may have lost something."""
    if column.dtype.kind != "f":
        return column.dtype.kind != "i"
    values = column.to_numpy()
    if is_key and not (values[filled] % 1 == 0).all():
        return True
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    return mark is None or bool(largest >= 2**53)


def _table(cells: dict[int, Array], names: list[str], lines: Lines) -> Table | None:
    def is_filled(values: Array) -> Array:
        return values != "" if values.dtype == object else values == values

    blank = np.arange(len(lines.numbers))
    for values in sorted(cells.values(), key=lambda values: values.dtype == object):
        blank = blank[~is_filled(values[blank])]
    rows: Any = np.setdiff1d(np.arange(len(lines.numbers)), blank) if len(blank) else slice(None)
    columns, index = {}, pd.Index(lines.numbers[rows])
    for place in range(len(cells)):
        values, name = cells[place][rows], names[place] if place < len(names) else ""
        if name or is_filled(values).any():
            if place >= len(names):
                return None
            columns[place] = pd.Series(values, index, values.dtype, copy=False)
    frame = pd.DataFrame(columns, copy=False)
    frame.columns = distinct_names([names[place] or f"column_{place + 1}" for place in columns])
    return Table(
        frame, "line", is_parsed=True, short=index[lines.widths[rows] < len(names)].tolist()
    )


def _scan(stream: IO[bytes], delimiter: int, line: int) -> Lines | None:
    numbers, widths, padded = [], [], set()
    while chunk := stream.read(_CHUNK_BYTES) + stream.readline():
        has_quotes = b'"' in chunk
        for _ in range(100 if has_quotes and chunk.count(b'"') % 2 else 0):
            chunk += (more := stream.readline())
            if more.count(b'"') % 2:
                break
        if b"\0" in chunk or (b":" in chunk and b"Data from database:" in chunk):
            return None
        text = np.frombuffer(b"\n" + chunk.removesuffix(b"\n") + b"\n", np.uint8)
        breaks = ends = np.flatnonzero(text == _NEWLINE)
        separators = np.flatnonzero(text == delimiter)
        if has_quotes:
            quotes = np.flatnonzero(text == _QUOTE)
            if len(quotes) % 2:
                return None
            ends, separators = (at[quotes.searchsorted(at) % 2 == 0] for at in (ends, separators))
        before = separators.searchsorted(ends)
        numbers.append(line + breaks.searchsorted(ends[:-1]))
        widths.append((np.diff(before) + 1).astype(np.int32))
        line += len(breaks) - 1
        starts_cell = (text[:-2] == delimiter) | (text[:-2] <= _QUOTE)
        zeros = 1 + np.flatnonzero(starts_cell & (text[1:-1] == _ZERO) & (text[2:] - _ZERO < 10))
        padded |= set(
            np.unique(separators.searchsorted(zeros) - before[ends.searchsorted(zeros) - 1])
        )
    return Lines(np.concatenate(numbers), np.concatenate(widths), padded) if numbers else None
