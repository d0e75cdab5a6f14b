"""Finding a table's header among titles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import listing, option, show, suggest
from xpanel._utils.notes import warn
from xpanel.io.numbers import is_number
from xpanel.io.period_columns import period_columns
from xpanel.io.request import as_text, find, fold
from xpanel.io.source import HEAD, Coded, Sheet, filled, require_cells
from xpanel.panel.long import factorized
from xpanel.panel.periods import is_period, without_code

# The attribute of a frame that lists the columns which are categorical only to save time.
TEXT_COLUMNS = "text columns"


@dataclass
class Table:
    """Named columns, indexed by the rows' numbers in the file. An empty text cell is ``""``.

    `point_is_usual` says that 1.234 needs no other evidence to be read with a decimal point.
    `short` are the rows that end before the header does. `skipped` describes what is not data.
    `is_parsed` says that pandas has turned text into numbers, in which it saw the decimal `marks`.
    """

    frame: pd.DataFrame
    row_word: str = "row"
    point_is_usual: bool = True
    short: Collection[int] = ()
    skipped: list[str] = field(default_factory=list)
    is_parsed: bool = False
    marks: Collection[str] = ()
    coded: dict[str, Coded] = field(default_factory=dict)

    def known_codes(self, name: str) -> Coded | None:
        """Those of a text column as it was read, unless rows have since been dropped."""
        coded = self.coded.get(name)
        return coded if coded and len(coded.codes) == len(self.frame) else None

    def describe(self, number: int, cells: Sequence[Any]) -> str:
        return _describe(self.row_word, number, cells)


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


def read_header(sheet: Sheet, keys: Collection[str]) -> tuple[int, list[str], list[str]]:
    """The header's last row, the columns' names, and what is left out above them."""
    start = end = find_header(sheet, keys)
    names = [as_text(cell) for cell in sheet.rows[start]]
    numbers = list(islice(sheet.rows, HEAD + 1))
    for upper, lower in pairwise(numbers):
        if start in (upper, lower) and (
            joined := _joined(sheet.rows[upper], sheet.rows[lower], names)
        ):
            start, end, names = upper, lower, joined
            break
    while names and not names[-1]:
        names.pop()
    body = [row for number, row in sheet.rows.items() if number > end]
    if sheet.delimiter and body and _has_row_numbers(body, len(names)):
        names.insert(0, "")
    above = {number: sheet.rows[number] for number in numbers if number < start}
    if numeric := [n for n, row in above.items() if sum(map(is_number, row)) > 1]:
        warn(
            f"The header is in {sheet.row_word} {start}, and what is above it is left out, though "
            f"it has numbers ({_describe(sheet.row_word, numeric[0], above[numeric[0]])})."
        )
    return end, names, [_describe(sheet.row_word, n, row) for n, row in above.items()]


def _joined(upper: list[Any], lower: list[Any], names: list[str]) -> list[str] | None:
    """Names such as ``gdp 1990``, from periods above variables or variables above periods."""
    while names and not names[-1]:
        names = names[:-1]
    if len(set(names)) == len(names) >= len(lower) and "" not in names[1:]:
        return None  # one row is enough
    joined, periods, above = [], set(), ""
    for top, bottom in zip_longest(map(as_text, upper), map(as_text, lower), fillvalue=""):
        above = top or above  # a merged cell has its value in its first column
        pair = sorted([above, bottom], key=is_period)
        if all(pair) and is_period(pair[1]) and not is_number(pair[0]) and not is_period(pair[0]):
            joined.append(f"{pair[0]} {without_code(pair[1])}")
            periods.add(pair[1])
        elif periods and bottom and is_number(bottom):
            return None
        else:
            joined.append(bottom or top)
    paired = period_columns(joined)
    before = joined[: min(map(joined.index, paired), default=0)]
    if set(before) & {stub for stub, _ in paired.values()}:
        return None  # a period stands above a later column of its group, and not the first
    return joined if len(periods) > 1 and len(paired) > len(periods) else None


def table_of_sheet(sheet: Sheet, keys: Collection[str]) -> Table:
    start, names, skipped = read_header(sheet, keys)
    end = _find_appendix(sheet, start)
    body = {number: row for number, row in sheet.rows.items() if start < number < end}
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
        sheet.delimiter in (",", " "),
        [number for number, row in body.items() if sheet.delimiter and len(row) < width],
        skipped + [_describe(sheet.row_word, n, row) for n, row in sheet.rows.items() if n >= end],
    )


def table_of_frame(frame: pd.DataFrame) -> Table:
    texts = set(map(as_text, frame.attrs.pop(TEXT_COLUMNS, ())))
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
    return Table(frame, coded=coded)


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
    if (column := find(name, names)) is not None:
        return column
    advice, header = suggest(name, names), list(header or names)
    numbers = [each for each in header if is_number(each)]
    if 2 * len(numbers) >= len(header) and any(not 1000 < _year(each) < 3000 for each in numbers):
        advice = (
            f"The first row ({listing(header, limit=5)}) looks like data: add a header that names "
            "the columns."
        )
    raise PanelError(f"{option(**{keyword: name})} is not among the columns. {advice}")


def _year(text: str) -> int:
    return int(text[:4]) if text[:4].isdecimal() else 0


def _describe(row_word: str, number: int, cells: Sequence[Any]) -> str:
    text = ", ".join(as_text(cell) for cell in cells if not (pd.isna(cell) or cell == ""))
    return f"{row_word} {number}: {text[:100]}"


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


def distinct_names(names: list[str]) -> list[str]:
    if repeated := [name for name, copies in Counter(names).items() if copies > 1]:
        raise PanelError(
            f"More than one column is called {listing(map(show, repeated))}. Give each its own "
            "name."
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
