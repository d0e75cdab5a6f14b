"""Excel workbooks, as sheets of cells."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from xpanel._utils.errors import PanelError, import_extra
from xpanel._utils.messages import Listing, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.numbers import is_number
from xpanel.io.source import (
    HEAD_ROWS,
    Sheet,
    choose_table,
    filled,
    holds,
    library_errors,
    require_cells,
)

OTHER_SHEETS = NoteKind(
    "other_sheets",
    "warning",
    "The sheet {sheet!r} is read, and not {others}, with periods and some of the same labels.",
    "Confirm that with {choice}, or name another.",
)

Rows = Iterator[tuple[int, list[Any]]]
Book = dict[str, Callable[[], Rows]]  # A sheet is read only when its function is called.


def read_excel(
    file: Path,
    kind: str,
    table: str | None,
    *tests: Callable[[Sheet], bool],
    is_like: Callable[[Sheet, Sheet], bool] | None = None,
) -> Sheet:
    """The sheet called `table`, or else the only one that could be meant.

    Those are the sheets whose first rows pass the first of the `tests` that any sheet passes.
    A sheet that fails them, but `is_like` the chosen one, is named in a warning.
    """
    opener = _open_xlsx if kind == "xlsx" else _open_xls
    with library_errors("an Excel workbook"), opener(file) as book:
        fitting, heads = list(book), {}
        if table is None and len(book) > 1:
            heads = {name: Sheet(dict(islice(rows(), HEAD_ROWS))) for name, rows in book.items()}
            for test in (*tests, _has_numbers, lambda head: bool(head.rows)):
                fitting = [name for name, head in heads.items() if holds(partial(test, head))]
                if fitting:
                    break
        chosen = choose_table(book, table, fitting)
        alike = [
            name
            for name, head in heads.items()
            if name != chosen and is_like and holds(partial(is_like, head, heads[chosen]))
        ]
        if alike:
            others = Listing(alike, map(show, alike))
            warn(OTHER_SHEETS(sheet=chosen, others=others, choice=option(table=chosen)))
        return Sheet(dict(book[chosen]()))


def _has_numbers(sheet: Sheet) -> bool:
    return sum(any(map(is_number, row)) for row in sheet.rows.values()) > 1


def _not_blank(rows: Iterable[list[Any]]) -> Rows:
    """The rows that hold anything, each with its number."""
    cells = 0
    for number, row in enumerate(rows, start=1):
        cells += len(row)
        require_cells(cells)
        row = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if filled(row):
            yield number, row


@contextmanager
def _open_xlsx(file: Path) -> Iterator[Book]:
    openpyxl = import_extra("openpyxl", "io", "Reading an Excel file")

    def rows(name: str) -> Rows:
        empty: set[str] = set()
        yield from _not_blank([_value(c, empty) for c in row] for row in _cells(book[name]))
        if not empty:
            return
        # A formula that no spreadsheet program has computed looks just like an empty cell.
        for row in _cells(openpyxl.load_workbook(stream, read_only=True)[name]):
            for cell in row:
                if cell.data_type == "f" and cell.coordinate in empty:
                    raise PanelError(
                        f"Cell {cell.coordinate} of {name!r} has a formula with no saved value. "
                        "Open the workbook in a spreadsheet program and save it again."
                    )

    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        yield {each.title: partial(rows, each.title) for each in book.worksheets}


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return sheet.iter_rows()


def _value(cell: Any, empty: set[str]) -> Any:
    """A cell's value. The address of a cell that is stored but has none is added to `empty`."""
    if cell.value is None:
        if cell.data_type == "n" and hasattr(cell, "coordinate"):
            empty.add(cell.coordinate)
        return ""
    return _as_shown(cell.value, cell.number_format)


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A code such as 01001 is often the number 1001 with the format 00000."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        zeros = re.fullmatch("00+", number_format or "")
        if zeros and value == int(value):
            return f"{int(value):0{len(zeros[0])}}"
    return value


@contextmanager
def _open_xls(file: Path) -> Iterator[Book]:
    xlrd = import_extra("xlrd", "io", "Reading an Excel file")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _as_shown(cell.value, form and form.format_str)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return _as_shown(bool(cell.value), None)
        return cell.value

    def rows(name: str) -> Rows:
        return _not_blank(list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

    # xlrd's remarks would otherwise go to standard output.
    with xlrd.open_workbook(file, formatting_info=True, logfile=io.StringIO()) as book:
        yield {name: partial(rows, name) for name in book.sheet_names()}
