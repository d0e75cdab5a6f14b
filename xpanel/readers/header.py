"""Finding a table's header among titles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import PanelError, listing, show, warn
from xpanel.readers.names import as_text, fold
from xpanel.readers.numbers import is_number
from xpanel.readers.sheet import HEAD, Sheet, filled
from xpanel.readers.source import require_cells


@dataclass
class Table:
    """Named columns, indexed by the rows' numbers in the file. An empty text cell is ``""``.

    `point_is_usual` says that 1.234 needs no other evidence to be read with a decimal point.
    `short` are the rows that end before the header does. `skipped` describes what is not data.
    """

    frame: pd.DataFrame
    row_word: str = "row"
    point_is_usual: bool = True
    short: Collection[int] = ()
    skipped: list[str] = field(default_factory=list)

    def describe(self, number: int, cells: Sequence[Any]) -> str:
        text = ", ".join(as_text(cell) for cell in cells if not (pd.isna(cell) or cell == ""))
        return f"{self.row_word} {number}: {text[:100]}"


def find_header(sheet: Sheet, keys: Collection[str]) -> int:
    """The number of the first well-filled row that has the most of the names in `keys`."""
    head = {number: filled(row) for number, row in islice(sheet.rows.items(), HEAD)}
    if not head:
        raise PanelError("The file has no rows.")
    wanted, sizes = set(map(fold, keys)), [len(row) for row in head.values()]
    usual, full = np.median(sizes), np.quantile(sizes, 0.9, method="higher")

    def merit(number: int) -> tuple[int, bool]:
        row = head[number]
        named = len(wanted & {fold(as_text(cell)) for cell in row}) if len(row) > usual / 2 else 0
        return named, bool(len(row) >= max(2, min(0.75 * full, full - 1)))

    return max(head, key=merit)


def table_of_sheet(sheet: Sheet, keys: Collection[str]) -> Table:
    start = find_header(sheet, keys)
    names = [as_text(cell) for cell in sheet.rows[start]]
    end = _find_appendix(sheet, start)
    body = {number: row for number, row in sheet.rows.items() if start < number < end}
    if not body:
        raise PanelError(f"There are no data below the header ({listing(map(show, names))}).")
    while names and not names[-1]:
        names.pop()
    if sheet.delimiter and _has_row_numbers(body.values(), len(names)):
        names.insert(0, "")
    width = len(names)
    require_cells(width * len(body))
    _check_overflow(sheet, body, width)
    _check_extra_separators(sheet, body)
    cells = np.full((len(body), width), "", object)
    for place, row in enumerate(body.values()):
        cells[place, : len(row)] = row[:width]
    kept = [place for place, name in enumerate(names) if name or (cells[:, place] != "").any()]
    names = _distinct([names[place] or f"column_{place + 1}" for place in kept])
    table = Table(
        pd.DataFrame(cells[:, kept], list(body), names, dtype=object),
        sheet.row_word,
        sheet.delimiter in (",", " "),
        [number for number, row in body.items() if sheet.delimiter and len(row) < width],
    )
    above = {number: row for number, row in sheet.rows.items() if number < start}
    table.skipped += [
        table.describe(n, row) for n, row in sheet.rows.items() if n < start or n >= end
    ]
    if numeric := [n for n, row in above.items() if sum(map(is_number, row)) > 1]:
        warn(
            f"The header is in {sheet.row_word} {start}, and what is above it is left out, though "
            f"it has numbers ({table.describe(numeric[0], above[numeric[0]])})."
        )
    return table


def table_of_frame(frame: pd.DataFrame) -> Table:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame.index += 1
    frame.columns = _distinct([as_text(name) for name in frame.columns])
    for name, column in frame.items():
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            cells = [_plain_cell(cell) for cell in column.to_numpy(object, na_value="")]
            frame[name] = pd.Series(cells, frame.index, dtype=object)
    if frame.empty:
        raise PanelError("The table has no rows.")
    return Table(frame)


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, str) or not pd.api.types.is_scalar(cell):
        return str(cell).strip()
    return cell


def _find_appendix(sheet: Sheet, start: int) -> int:
    """Where the World Bank's notes begin, which may go on as a table of their own."""
    end = last = max(sheet.rows) + 1
    for number, row in reversed(sheet.rows.items()):
        if (
            number <= start
            or 2 * sum(map(is_number, row)) >= len(filled(row))
            or last - number > 2_000
        ):
            break
        if str(row[0]).startswith("Data from database:"):
            end = number
    return end


def _distinct(names: list[str]) -> list[str]:
    if repeated := [name for name, copies in Counter(names).items() if copies > 1]:
        raise PanelError(
            f"More than one column is called {listing(map(show, repeated))}. Give each its own "
            "name, in a header of one row."
        )
    return names


def _has_row_numbers(rows: Collection[list[Any]], width: int) -> bool:
    """R's write.table numbers the rows, and leaves that column out of the header."""
    return all(
        len(row) == width + 1 and row[-1] != "" and row[0] == str(place)
        for place, row in enumerate(rows, start=1)
    )


def _check_overflow(sheet: Sheet, body: dict[int, list[Any]], width: int) -> None:
    for number, row in body.items():
        if len(row) > width and (extra := filled(row[width:])):
            overflow = f"{sheet.row_word.title()} {number} has {show(extra[0])} beyond the header"
            if not sheet.delimiter:
                warn(f"{overflow}. Columns without a name are left out there.")
                return
            # In a text file the other cells may have moved, unless this is only a remark.
            if any(map(is_number, row)):
                raise PanelError(
                    f"{overflow}, which names {width} columns. Put values that contain "
                    f"{sheet.delimiter!r} in quotes, or give every column a name."
                )


def _check_extra_separators(sheet: Sheet, body: dict[int, list[Any]]) -> None:
    """An unquoted 1,234 moves the later cells. If the last is empty, only their count shows it."""
    usual = Counter(map(len, body.values())).most_common(1)[0][0]
    longer = [n for n, row in body.items() if len(row) > usual and row[-1] == "" and row[usual - 1]]
    if sheet.delimiter == "," and longer:
        warn(
            f"Line {longer[0]} has more commas than most lines. If one belongs to a value, put "
            "that value in quotes, or the later cells are read in the wrong columns."
        )
