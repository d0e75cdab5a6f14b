"""`xp.read_weights`: spatial weights from a labelled matrix or a list of links."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, listing, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.binary import read_binary
from xpanel.io.delimited import read_text, split_text
from xpanel.io.excel import read_excel
from xpanel.io.header import table_of_frame
from xpanel.io.labels import as_labels, as_text, fold
from xpanel.io.links import Link, gal_links, gwt_links, has_row_numbers, listed_links
from xpanel.io.numbers import Column, NumberReader, is_number
from xpanel.io.source import Sheet, choose_table, filled, naming, opened, refuse_options
from xpanel.panel.weights import Weights, unpack_weights

ONE_WAY_LINKS = NoteKind(
    "one_way_links",
    "warning",
    "No link is listed in both directions, so each counts one way only: from the unit to its "
    "neighbour.",
    "If neighbours are mutual, list each pair twice.",
)


def read_weights(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Weights:
    """Read spatial weights, just as they are written: `row_standardize` scales them.

    Parameters
    ----------
    path : str or Path
        A ``.gal`` or ``.gwt`` file or, in any format of `read_panel`, a matrix with the units'
        labels or a list of links (unit, neighbour and perhaps weight).
    table : str, optional
        The Excel sheet, R object, or netCDF or Zarr variable, if there are several.
    encoding, decimal : str, optional
        As in `read_panel`.

    Returns
    -------
    Weights
        Sparse, and aligned with a panel by its labels.

    Examples
    --------
    >>> import xpanel as xp
    >>> xp.datasets.load("produc")["W"].to_pandas().to_csv("neighbors.csv")
    >>> xp.read_weights("neighbors.csv").matrix.shape
    (48, 48)
    """

    def is_weights(member: Path) -> bool:
        return read_weights(member, encoding=encoding, decimal=decimal) is not None

    with naming(path), opened(path, table, is_weights) as (file, kind, table):
        if kind == "text":
            refuse_options("a text file", table=table)
            text = read_text(file, encoding)
            reader = {".gal": gal_links, ".gwt": gwt_links}.get(file.suffix.lower())
            if reader:
                return _from_links(*reader(text), "line", decimal, point_is_usual=True)
            sheet = split_text(text)
        elif kind in ("xlsx", "xls"):
            sheet = read_excel(file, kind, table, _has_pairs)
        else:
            # In netCDF and Zarr, `table` is a variable here, and not a group.
            part = None if kind in ("netcdf", "zarr") else table
            data = read_binary(file, kind, part, encoding)
            if isinstance(data, xr.Dataset):
                square = [str(n) for n, v in data.items() if v.ndim == 2 and len(set(v.shape)) == 1]
                data = data[choose_table(square, table, square)]
            if not isinstance(data, pd.DataFrame):
                return _from_array(data)
            return _from_sheet(_sheet_of_frame(data), decimal, headed=True)
        return _from_sheet(sheet, decimal)


def _has_pairs(sheet: Sheet) -> bool:
    """Whether a sheet could hold weights: at least two rows have two cells."""
    return sum(len(filled(row)) > 1 for row in sheet.rows.values()) > 1


def _from_array(array: Any) -> Weights:
    if isinstance(array, xr.DataArray) and len(array.indexes) == 1 and len(set(array.shape)) == 1:
        (labels,) = array.indexes.values()  # spdep's matrices name only their rows
        array = pd.DataFrame(array.values, labels, labels)
    matrix, labels = unpack_weights(array, "the matrix")
    if labels is None:
        raise _unlabelled()
    return Weights(matrix, pd.Index(as_labels(list(map(as_text, labels)))))


def _sheet_of_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame as rows of cells. Its index becomes a column if it holds the units' labels."""
    rows, columns = ({_r_name(str(name)) for name in axis} for axis in frame.axes)
    unnamed = columns == {f"v{place + 1}" for place in range(len(frame))}
    labelled = rows == columns or (unnamed and not isinstance(frame.index, pd.RangeIndex))
    if frame.index.name is None and labelled:
        frame = frame.rename_axis("")
    frame = table_of_frame(frame).frame
    cells = frame.to_numpy(object, na_value="").tolist()
    return Sheet(dict(enumerate([list(frame.columns), *cells])))


def _from_sheet(sheet: Sheet, decimal: str | None, headed: bool = False) -> Weights:
    """Weights from rows of cells, which are a list of links if they are narrow and no matrix.

    `headed` says that the first row is known to be a header.
    """
    # Titles and notes have a single cell. Among links, such a row is a unit with no neighbour.
    full = [number for number, row in sheet.rows.items() if len(filled(row)) > 1]
    if not full:
        raise PanelError("Expected a matrix with labels, or a list of units and their neighbours.")
    rows = {number: row for number, row in sheet.rows.items() if number >= full[0]}
    # Only the columns that hold anything, and as many cells in each row.
    used = sorted({place for row in rows.values() for place, c in enumerate(row) if c != ""})
    rows = {n: [row[p] if p < len(row) else "" for p in used] for n, row in rows.items()}
    header, *body = (rows[number] for number in full)
    point_is_usual = sheet.delimiter in (",", " ")
    is_square = len(body) == len(header) - 1
    ragged = header[-1] == "" and (is_square or all(row[-1] != "" for row in body))
    if sheet.delimiter and ragged:
        header = rows[full[0]] = ["", *header[:-1]]  # R's write.table leaves the corner out
    firsts = [as_text(row[0]) for row in body]
    names = _without_default_names([as_text(cell) for cell in header], firsts)
    is_matrix = set(names[1:]) == set(firsts) or _has_zero_diagonal(names, body)
    numbered = has_row_numbers(names, firsts) and not (is_square and len(used) == 4)
    widest_list = 4 if numbered else 3
    if len(used) <= widest_list and not is_matrix:
        if numbered:
            rows = {line: row[1:] for line, row in rows.items()}
        links = listed_links(rows, headed or numbered)
        return _from_links(links, [], sheet.row_word, decimal, point_is_usual)
    places = [f"{sheet.row_word} {number}" for number in full[1:]]
    return _from_matrix(names, body, places, decimal, point_is_usual)


def _without_default_names(names: list[str], row_labels: list[str]) -> list[str]:
    """A header with the units' labels in place of v1, v2, ..., as R and Stata name columns."""
    corner, *columns = names
    stub = re.sub(r"\d+$", "", names[-1])
    defaults = [f"{stub}{place}" for place in range(1, len(row_labels) + 1)]
    if not stub or columns != defaults or set(columns) & set(row_labels):
        return names
    numbers = [name[1:] for name in columns]
    if stub == "X" and set(numbers) == set(row_labels):  # X7 is also R's name for the unit 7.
        return [corner, *numbers]
    return [corner, *row_labels]


def _from_matrix(
    names: list[str],
    body: list[list[Any]],
    places: list[str],
    decimal: str | None,
    point_is_usual: bool,
) -> Weights:
    """A square `body` below the header `names`. `places` says where in the file each row is."""
    if len(body) == len(names) and all(is_number(row[0]) or row[0] == "" for row in body):
        labels, cells = names, np.array(body, object)  # rows in the order of the header
    elif len(body) == len(names) - 1:
        labels, cells = [as_text(row[0]) for row in body], np.array(body, object)[:, 1:]
        if len(set(labels)) < len(labels) and all(map(is_number, names)):
            raise _unlabelled()
        names = names[1:]
    else:
        raise PanelError(
            f"With {count(len(body), 'row')} and {count(len(names), 'column')}, this is neither a "
            "square matrix with labels nor a list of links (unit, neighbour and perhaps weight)."
        )
    order = _column_order(labels, names)
    diagonal = (np.arange(len(order)), order)
    cells[diagonal] = [0 if cell in ("", "-") else cell for cell in cells[diagonal]]

    def where(place: int) -> str:
        row, column = divmod(place, len(names))
        return f"{places[row]}, column {names[column]!r}"

    values = _weights(Column("The matrix", cells.ravel(), where), decimal, point_is_usual)
    matrix = sparse.csr_array(values.reshape(cells.shape)[:, order])
    return Weights(matrix, pd.Index(as_labels(labels)))


def _has_zero_diagonal(names: list[str], body: list[list[Any]]) -> bool:
    """Whether a small table is a matrix that has labels only above it."""
    square = len(body) == len(names) and all(is_number(cell) for row in body for cell in row)
    return square and all(as_text(row[at]) in ("0", "0.0") for at, row in enumerate(body))


def _column_order(labels: list[str], names: list[str]) -> list[int]:
    """The column of each row's unit."""
    # R turns New York into New.York, 1001 into X1001 and NA into NA. with a point.
    for key in (str, fold, _r_name, lambda name: str(as_labels([name])[0]).lstrip("0")):
        places = {key(name): place for place, name in enumerate(names)}
        if len(places) == len(names) and set(map(key, labels)) == set(places):
            return [places[key(label)] for label in labels]
    odd = sorted(set(labels) ^ set(names))
    fault = f"{listing(map(show, odd))} are in only one of them" if odd else "some are repeated"
    raise PanelError(f"The rows and the columns must have the same labels, but {fault}.")


def _r_name(name: str) -> str:
    """A label as R's ``make.names`` would spell it, in lower case."""
    if name[:1].isdigit():
        name = f"X{name}"
    dotted = "".join(c if c.isalnum() else "." for c in name)
    return dotted.lower().rstrip(".")


def _weights(column: Column, decimal: str | None, point_is_usual: bool) -> Array:
    """The cells as finite floats."""
    numbers = NumberReader([column], decimal, (), point_is_usual, allows_missing=False)
    values = numbers.read(column).astype(float)
    not_finite = ~np.isfinite(values)
    if not_finite.any():
        raise PanelError(
            f"The weight in {column.where(int(not_finite.argmax()))} is missing or infinite. Use 0 "
            "for units that are not neighbours."
        )
    return values


def _from_links(
    links: Sequence[Link],
    units: Sequence[str],
    row_word: str,
    decimal: str | None,
    point_is_usual: bool,
) -> Weights:
    """The sparse matrix of these links. Its order is that of `units`, then of first mention."""
    ends = [link.unit for link in links] + [link.neighbor for link in links if link.neighbor]
    texts = list(dict.fromkeys([*units, *ends]))
    labels = pd.Index(as_labels(texts))
    codes, labels = labels.factorize()
    places = dict(zip(texts, codes, strict=True))
    links = [link for link in links if link.neighbor]
    if not links:
        raise PanelError("No unit has a neighbour.")
    seen: dict[tuple[int, int], Link] = {}
    for link in links:
        first = seen.setdefault((places[link.unit], places[link.neighbor]), link)
        if first is not link:
            raise PanelError(
                f"The link from {link.unit!r} to {link.neighbor!r} is in {row_word} {first.line} "
                f"and again in {row_word} {link.line}. Keep one."
            )
    cells = np.array([link.weight for link in links], object)
    column = Column("weight", cells, lambda place: f"{row_word} {links[place].line}")
    values = _weights(column, decimal, point_is_usual)
    if not any(pair[::-1] in seen for pair in seen if pair[0] != pair[1]):
        warn(ONE_WAY_LINKS())
    matrix = sparse.csr_array((values, tuple(np.array(list(seen)).T)), shape=(len(labels),) * 2)
    return Weights(matrix, labels)


def _unlabelled() -> PanelError:
    return PanelError(
        "The matrix has no labels, so its order cannot be checked against the panel's. Put the "
        "units' labels in its first row and first column."
    )
