"""A large text file of regular lines, which pandas parses.

What a cell means is for `numbers.NumberReader` to decide, at every size of file. pandas' numbers
stand only where that reader could give no others: they are written plainly, and no cell anywhere in
the file casts doubt on their decimal mark. All other columns stay text.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.notes import collected_warnings, warn
from xpanel.io.bounds import FOOT_ROWS, find_legend, read_header
from xpanel.io.delimited import split_text
from xpanel.io.header import Table, as_coded, distinct_names, period_columns
from xpanel.io.labels import Coded, find, fold
from xpanel.io.numbers import MISSING, is_number, is_plain, usual_mark
from xpanel.io.source import HEAD_ROWS, Request, require_cells

LARGE = 1_000_000
_HEAD_BYTES, _FOOT_BYTES, _CHUNK_BYTES = 30_000, 2**18, 2**18
_WORD = re.compile(r"[^\W\d]")
_QUOTE, _NEWLINE, _ZERO = b'"\n0'
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
# Before 3.1, pandas' default parser can miss a number's last digit.
_EXACT = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}


class Lines(NamedTuple):
    """Each record's first line and number of cells, and the columns that have a leading zero."""

    numbers: Array
    widths: Array
    padded: set[int]


def parse_regular(source: Path | bytes, request: Request) -> Table | None:
    """The table in UTF-8 text; or None, if its lines need a closer look."""
    try:
        with collected_warnings() as notes:
            table = _parse(source, request)
    except (PanelError, UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    if table is not None:  # Otherwise the slower reader gives the same warnings.
        for note in notes:
            warn(note)
    return table


def _parse(source: Path | bytes, request: Request) -> Table | None:
    """Learn the header and the columns' types from the first lines; then pandas reads the rest."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as stream:
        head = (stream.read(_HEAD_BYTES) + stream.readline()).decode("utf-8-sig")
        sheet = split_text(head, request.keys)
        has_bare_returns = "\r" in head.replace("\r\n", "")
        if sheet.delimiter == " " or not sheet.delimiter.isascii() or has_bare_returns:
            return None
        end, names, skipped, periods = read_header(sheet, request)
        rows = [row for number, row in sheet.rows.items() if number > end]
        if find_legend(rows[:HEAD_ROWS], _foot(stream, sheet.delimiter)) is not None:
            return None
        stream.seek(0)
        # pandas counts a quoted line break as part of a record.
        quotes = np.cumsum([stream.readline().count(b'"') for _ in range(end)])
        n_header_records = int((quotes % 2 == 0).sum())
        usual_width = len(sheet.rows[max(sheet.rows)])
        lines = _scan(stream, ord(sheet.delimiter), end + 1, usual_width)
    if lines is None:
        return None
    width = int(np.bincount(lines.widths).argmax())
    if lines.widths.max() > width:
        return None
    require_cells(width * len(lines.numbers))

    # The first lines show the decimal mark, and which columns are numbers.
    rows = [row + [""] * width for row in rows]
    samples = [[row[place] for row in rows] for place in range(width)]
    labels = dict(enumerate(map(fold, names)))
    texts = {fold(name) for name in (*request.series, *request.text)}
    keys = {fold(name) for name in request.keys} | {"i", "j", "entity", "t", "time"}
    variables = [cells for p, cells in enumerate(samples) if labels.get(p) not in keys | texts]
    marks = set(filter(None, map(usual_mark, variables)))
    if len(marks) > 1 or width < len(names) or not rows:
        return None
    point_is_usual = sheet.delimiter == ","
    mark = request.decimal or next(iter(marks), "." if point_is_usual else None)
    missing = MISSING | {str(each) for each in request.missing}
    numeric = []
    for place, sample in enumerate(samples):
        if place in lines.padded or labels.get(place) in texts or mark == sheet.delimiter:
            continue
        if labels.get(place) in keys and any(cell.startswith("+") for cell in sample):
            continue
        if all(is_plain(cell, mark or ".") or cell.casefold() in missing for cell in sample):
            numeric.append(place)

    # pandas is quickest when it finds text by itself, and when it has a path to read in parallel.
    worded = [
        p for p, cells in enumerate(samples) if p not in numeric and any(map(_WORD.match, cells))
    ]

    def read(inferred: list[int], columns: list[int]) -> dict[int, pd.Series]:
        """These `columns`, as text unless they are among those whose type is `inferred`."""
        spellings = [*missing, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                source if isinstance(source, Path) else io.BytesIO(source),
                sep=sheet.delimiter,
                header=None,
                skiprows=n_header_records,
                compression=None,
                names=range(width),
                usecols=columns if len(columns) < width else None,
                dtype={place: str for place in columns if place not in inferred} or None,
                na_values={place: spellings for place in inferred if place in numeric},
                keep_default_na=False,
                decimal=mark if numeric and mark else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            )
        if not isinstance(frame.index, pd.RangeIndex) or len(frame) != len(lines.numbers):
            raise pd.errors.ParserError
        return dict(frame.items())

    columns = read(numeric + worded, list(range(width)))
    # Where the first lines misled, the column is read again as text.
    misread = [p for p in numeric if _needs_text(columns[p], labels.get(p) in keys, mark)]
    misread += [p for p in worded if pd.api.types.infer_dtype(columns[p]) != "string"]
    if misread:
        columns |= read([], sorted(misread))
    cells = {}
    while columns:  # one at a time, so that the text is let go
        place, column = columns.popitem()
        cells[place] = column.to_numpy() if column.dtype.kind in "if" else as_coded(column)
    parsed = sorted(place for place, values in cells.items() if not isinstance(values, Coded))
    written = {place: values for place, values in cells.items() if isinstance(values, Coded)}
    is_mixed = not _pooled(names, periods, request).isdisjoint(written)
    in_doubt = not request.decimal and any(_has_other_mark(each, mark) for each in written.values())
    # In `text`, a name that is no column's is that of a variable made from several.
    if parsed and (is_mixed or in_doubt or not all(find(name, names) for name in request.text)):
        cells |= {place: as_coded(column) for place, column in read([], parsed).items()}
        marks = set()
    table = _table(cells, names, lines)
    if table is not None:
        table.point_is_usual, table.marks = point_is_usual, marks
        table.skipped, table.periods = skipped, periods
    return table


def _pooled(names: list[str], periods: Collection[str], request: Request) -> set[int]:
    """The columns whose cells may make one variable, and must all be text if one of them is."""
    keys = [find(key, names) for key in request.keys]
    pooled: Collection[str] = (
        () if request.time and None not in keys else periods or period_columns(names)
    )
    if not pooled and None in keys:
        pooled = [name for name in names if name not in keys]
    return {place for place, name in enumerate(names) if name in pooled}


def _foot(stream: IO[bytes], delimiter: str) -> dict[int, list[str]]:
    """The last rows of the file, numbered from the first of them."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - _FOOT_BYTES, 0))
    stream.readline()
    text = stream.read().decode()
    if text.count('"') % 2:  # It begins inside a cell of several lines.
        text = '"' + text
    rows = list(split_text(f"sep={delimiter}\n{text}").rows.items())
    return dict(rows[-FOOT_ROWS:])


def _has_other_mark(column: Coded, mark: str | None) -> bool:
    """Whether some cell is a number with a point or a comma that is not this decimal `mark`."""
    others = {".", ","} - {mark}
    return any(
        is_number(cell) for other in others for cell in column.distinct if other in str(cell)
    )


def _needs_text(column: pd.Series, is_key: bool, mark: str | None) -> bool:
    """Whether pandas' reading of a column may have lost something."""
    if column.dtype.kind != "f":
        return column.dtype.kind != "i"
    if is_key:  # a code such as 12345E10 is no number
        return True
    values = column.to_numpy()
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    return mark is None or bool(largest >= 2**53)


def _table(cells: dict[int, Any], names: list[str], lines: Lines) -> Table | None:
    """The parsed columns, by position, as a Table without its blank rows and unused columns."""

    def is_filled(values: Array | Coded, rows: Any) -> Array:
        if isinstance(values, Coded):
            return (values.distinct != "")[values.codes[rows]]
        return ~np.isnan(values[rows])

    blank = np.flatnonzero(~is_filled(cells[0], slice(None)))
    for values in cells.values():
        blank = blank[~is_filled(values, blank)]
    rows: Any = np.delete(np.arange(len(lines.numbers)), blank) if len(blank) else slice(None)
    places = [p for p in sorted(cells) if any(names[p : p + 1]) or is_filled(cells[p], rows).any()]
    if max(places) >= len(names):
        return None
    labels = distinct_names([names[place] or f"column_{place + 1}" for place in places])
    index, columns, coded = pd.Index(lines.numbers[rows], copy=False), {}, {}
    for label, place in zip(labels, places, strict=True):
        values = cells[place]
        if isinstance(values, Coded):
            coded[label], values = values, values.cells
        columns[label] = pd.Series(values[rows], index, values.dtype, copy=False)
    short = index[lines.widths[rows] < len(names)].tolist()
    return Table(
        pd.DataFrame(columns, copy=False), "line", short=short, is_parsed=True, coded=coded
    )


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Blocks of whole lines. One that ends inside quotes goes on, for at most 100 more lines."""
    while True:
        block = stream.read(_CHUNK_BYTES) + stream.readline()
        if not block:
            return
        if b'"' in block and block.count(b'"') % 2:
            for _ in range(100):
                line = stream.readline()
                block += line
                if line.count(b'"') % 2:
                    break
        yield block


def _scan(stream: IO[bytes], delimiter: int, line: int, usual_width: int) -> Lines | None:
    """Count each record's cells and find leading zeros, of which pandas reports neither.

    It works on blocks of bytes in NumPy, as a loop over lines would take longer than the parsing.
    `line` is the number of the next line. The answer is None if pandas would misread the file.
    """
    numbers, widths, padded = [], [], set()
    for chunk in _blocks(stream):
        has_quotes = b'"' in chunk
        if b"\0" in chunk:
            return None
        text = np.frombuffer(b"".join([b"\n", chunk.removesuffix(b"\n"), b"\n"]), np.uint8)
        is_break, is_separator = text == _NEWLINE, text == delimiter
        # A cell may also start after a line break, a space or a quote, none of which is above '"'.
        starts_cell = is_separator[:-2] | (text[:-2] <= _QUOTE)
        zeros = 1 + np.flatnonzero(starts_cell & (text[1:-1] == _ZERO) & (text[2:] - _ZERO < 10))
        n_lines = int(np.count_nonzero(is_break)) - 1
        # No line is short if the total is right, because pandas refuses a long one.
        is_regular = np.count_nonzero(is_separator) == n_lines * (usual_width - 1)
        if is_regular and not has_quotes and not len(zeros):
            numbers.append(np.arange(line, line + n_lines, dtype=np.int32))
            widths.append(np.full(n_lines, usual_width, np.int32))
            line += n_lines
            continue
        breaks = ends = np.flatnonzero(is_break)
        separators = np.flatnonzero(is_separator)
        if has_quotes:
            quotes = np.flatnonzero(text == _QUOTE)
            if len(quotes) % 2:
                return None
            # What follows an odd number of quotes is inside a cell.
            ends, separators = (at[quotes.searchsorted(at) % 2 == 0] for at in (ends, separators))
        before = separators.searchsorted(ends)
        numbers.append((line + breaks.searchsorted(ends[:-1])).astype(np.int32))
        widths.append((np.diff(before) + 1).astype(np.int32))
        line += n_lines
        padded |= set(
            np.unique(separators.searchsorted(zeros) - before[ends.searchsorted(zeros) - 1])
        )
    return Lines(np.concatenate(numbers), np.concatenate(widths), padded) if numbers else None
