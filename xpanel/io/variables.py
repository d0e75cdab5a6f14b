"""A column of cells as a variable: numbers, truth values, dates or labels.

In some tables a column, the series, names each row's variable. The second half of this file finds
that column and the one of values, and accounts for the others.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, listing, message, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.header import Table
from xpanel.io.labels import as_text, find, fold, look_alikes, relabel
from xpanel.io.numbers import MISSING, Column, NumberReader, is_number
from xpanel.io.source import Request
from xpanel.panel.roles import Roles

SIMILAR_LABELS = NoteKind(
    "similar_labels",
    "warning",
    "{variable!r} has labels that look alike but count as different: {labels}.",
    "Make them the same, or confirm with {confirmation}.",
)
LEADING_ZEROS = NoteKind(
    "leading_zeros",
    "warning",
    "{variable!r} is read as labels, because {example!r} has a leading zero.",
    "Confirm that with {confirmation}, or remove the zeros if they are numbers.",
)
NA_AS_LABEL = NoteKind(
    "na_as_label",
    "warning",
    "In {variable!r}, 'NA' is kept as a label.",
    "Confirm that with {confirmation}, or {remedy} if it means no data.",
)
MIXED_SCALES = NoteKind(
    "mixed_scales",
    "warning",
    "{column!r} differs within a series, whose values are not brought to one scale.",
)
COLUMN_LEFT_OUT = NoteKind(
    "column_left_out",
    "warning",
    "The column {column!r} is left out: it belongs to no one unit, series or period.",
)

# Among labels these may be real: Namibia, North America, no treatment.
_POSSIBLE_LABELS = {"na", "none", "null", "nan"}
_PADDED = re.compile("0[0-9]+")
_TRUTH = {"true": 1.0, "false": 0.0}


def column_of(table: Table, name: str) -> Column:
    """A table's column, which can say in which row of the file each cell is."""
    series = table.frame[name]
    cells: Any = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
    return Column(
        name,
        as_if_read_singly(table, cells),
        lambda place: f"{table.row_word} {series.index[place]}",
        coded=table.known_codes(name),
    )


def as_if_read_singly(table: Table, cells: Any) -> Any:
    """Floats that pandas parsed as integers, if `NumberReader` would have made them so."""
    is_parsed_float = table.is_parsed and cells.dtype.kind == "f"
    # The first few cells rule out most columns, without a pass over all.
    if is_parsed_float and _are_whole(cells[:100]) and _are_whole(cells):
        return cells.astype(np.int64)
    return cells


def _are_whole(values: Array) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def number_reader(table: Table, columns: list[Column], request: Request) -> NumberReader:
    """A reader that has learnt the decimal mark from those `columns` that are still text."""
    written = [c for c in columns if c.cells.dtype == object and not request.keeps_as_text(c.name)]
    return NumberReader(
        written, request.decimal, request.missing, table.point_is_usual, table.marks
    )


def assemble(keys: pd.DataFrame, variables: Mapping[str, Any], roles: Roles) -> pd.DataFrame:
    """The keys and the variables as one long frame, without copies."""
    clash = set(roles.keys) & set(variables)
    if clash:
        raise PanelError(f"{clash.pop()!r} is the name of both a variable and a key. Rename one.")
    columns = {name: keys[name].array for name in keys} | dict(variables)
    # Text stays as it is, each distinct label held once.
    series = {
        name: pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
        for name, values in columns.items()
    }
    return pd.DataFrame(series, copy=False)


def read_variable(column: Column, numbers: NumberReader, request: Request) -> Any:
    """A column's values. Text is converted once for each distinct cell."""
    if column.cells.dtype != object:
        return _read_cells(column, numbers, request)
    codes, distinct = column.coded or pd.factorize(column.cells, use_na_sentinel=False)

    def where(place: int) -> str:
        return column.where(int(np.argmax(codes == place)))

    values = _read_cells(Column(column.name, distinct, where, np.bincount(codes)), numbers, request)
    return values[codes]


def _read_cells(column: Column, numbers: NumberReader, request: Request) -> Any:
    """The first type that fits: numbers, truth values, dates, or else labels."""
    cells, name = column.cells, column.name
    if request.keeps_as_text(name):
        cells = pd.Series(cells).to_numpy(object, na_value="")
        return _labels(cells, {"", *map(str, request.missing)})
    if cells.dtype != object:
        series = pd.Series(cells, copy=False)
        if request.missing:
            series = series.mask(series.isin([*request.missing, *numbers.codes]))
        if isinstance(cells, pd.api.extensions.ExtensionArray):
            return series.array
        return series.values
    values = numbers.read_plain(column)
    if values is not None:
        return values
    as_labels = option(text=[name])
    if not _holds_codes(column, request) and numbers.is_numeric(column):
        try:
            return numbers.read(column, " If the values are labels, pass " + as_labels + ".")
        except PanelError:
            if request.needs(name):
                raise
            return _labels(cells, {""})
    known = [cell for cell in pd.unique(cells) if not numbers.is_missing(cell)]
    if all(str(cell).casefold() in _TRUTH for cell in known):
        return np.array([_TRUTH.get(str(cell).casefold(), np.nan) for cell in cells])
    if all(isinstance(cell, dt.date) for cell in known):
        return pd.to_datetime([None if isinstance(cell, str) else cell for cell in cells]).array
    absent = (MISSING - _POSSIBLE_LABELS) | {str(each).casefold() for each in request.missing}
    labels = _labels(cells, absent)
    if request.needs(name):
        distinct = [label for label in pd.unique(labels) if isinstance(label, str)]
        warn_of_na(distinct, name, message("pass {missing=['NA']}"))
        alike = look_alikes(distinct)
        if alike:
            similar = Listing(alike[0], map(show, alike[0]))
            warn(SIMILAR_LABELS(variable=name, labels=similar, confirmation=as_labels))
    return labels


def _holds_codes(column: Column, request: Request) -> bool:
    """Whole numbers, of which some have a leading zero that must not be lost."""
    padded = next((c for c in column.cells if isinstance(c, str) and _PADDED.fullmatch(c)), None)
    if padded is None:
        return False
    codes = [as_text(cell) for cell in pd.unique(column.cells) if is_number(cell)]
    if not all(code.isdecimal() for code in codes):
        return False
    if len(set(map(len, codes))) > 1 and request.needs(column.name):
        confirmation = option(text=[column.name])
        warn(LEADING_ZEROS(variable=column.name, example=padded, confirmation=confirmation))
    return True


def warn_of_na(labels: list[Any], name: str, remedy: str) -> None:
    """R writes NA for no data. Only among two-letter codes is it surely a code."""
    if "NA" not in labels:
        return
    others = [label for label in labels if label != "NA"]
    if 2 * sum(bool(re.fullmatch("[A-Z]{2}", label)) for label in others) < len(others):
        warn(NA_AS_LABEL(variable=name, confirmation=option(text=[name]), remedy=remedy))


def _labels(cells: Any, absent: Any) -> Any:
    """Cells as text, with NaN for those that are among `absent` in any letter case."""
    absent = {text.casefold() for text in absent}
    labels = relabel(cells, lambda texts: [None if t.casefold() in absent else t for t in texts])
    return np.append(labels.categories.to_numpy(object), np.nan)[labels.codes]


# Codes come first, because a formula can name NY.GDP.PCAP.KD without backticks.
USUAL_SERIES = [
    f"{kind}{ending}"
    for ending in (" code", ".code", " name", ".name", "")
    for kind in ("series", "indicator", "variable")
]
_VALUES = ("value", "obs value", "obsvalue", "observation value", "values")
_SCALE = re.compile(r"unit mult(?:iplier)?|powercode(?: code)?|scale")
_FLAG = re.compile(r".*\b(?:flags?|status|notes?|footnotes?|comments?)\b.*")


def value_column(names: Collection[str]) -> str | None:
    """The column called ``Value``, ``OBS_VALUE`` or the like, if there is one."""
    return next(filter(None, (find(usual, names) for usual in _VALUES)), None)


def usual_series(frame: pd.DataFrame, free: Collection[str], units: Sequence[str]) -> list[str]:
    """The first `free` column called ``Series Code`` or the like, as a list of at most one."""
    columns = filter(None, (find(usual, free) for usual in USUAL_SERIES))
    return [name for name in columns if not _names_units(frame, name, units)][:1]


def series_names(frame: pd.DataFrame, series: Sequence[str], units: Sequence[str]) -> Any:
    """Each row's variable: the values of the `series` columns, joined by underscores."""
    for name in series:
        if _names_units(frame, name, units):
            raise PanelError(
                f"The values of {name!r}, such as {show(frame[name].iloc[0])}, contain the unit's "
                "code, so each unit would have variables of its own. "
                + message("Give {series=} the columns that say what is measured, or leave it out.")
            )
    codes, first = groups_of(pd.DataFrame({name: relabel(frame[name], list) for name in series}))
    names = ["_".join(map(as_text, row)) for row in frame[list(series)].iloc[first].to_numpy()]
    if len(set(names)) < len(names):
        raise PanelError(f"Joined by '_', the values of {list(series)} give one name twice.")
    return pd.Categorical.from_codes(codes, names)


def groups_of(keys: pd.DataFrame) -> tuple[Array, Array]:
    """Each row's group, in order of appearance, and each group's first row."""
    codes = keys.groupby(list(keys), observed=True, sort=False).ngroup().to_numpy()
    return codes, np.unique(codes, return_index=True)[1]


def only_value(table: Table, others: Sequence[str], groups: Sequence[Array]) -> str:
    """The column of values in a long table of series: by its name, or as the only one left."""
    name = value_column(others)
    if name:
        return name
    frame = table.frame
    numeric = [name for name in others if any(map(is_number, frame[name].unique()))]
    free = [n for n in numeric if not any(is_constant(frame[n], codes) for codes in groups)]
    if len(free or numeric) != 1:
        raise PanelError(
            message(
                "With {series=}, a long file needs one column of values, but has {columns}. Call "
                "the one that is meant 'Value'.",
                columns=listing(map(show, free)) or "none",
            )
        )
    return (free or numeric)[0]


def describing_columns(
    table: Table,
    others: Sequence[str],
    units: Array,
    described: Mapping[str, Array],
    numbers: NumberReader,
    request: Request,
    taken: Collection[str],
) -> dict[str, Any]:
    """Those of `others` that are constant within each unit, as variables with a value in each row.

    `units` gives each row's unit, and `described` its series and its period. A column that
    describes one of the latter, or flags values, is listed as skipped. Any other is left out with a
    warning. `taken` are the names that the series already have.
    """
    variables = {}
    for name in others:
        column = table.frame[name]
        things = [thing for thing, codes in described.items() if is_constant(column, codes)]
        if _SCALE.fullmatch(fold(name)) and "series" in described and "series" not in things:
            warn(MIXED_SCALES(column=name))
        if is_constant(column, units) and name not in taken:
            variables[name] = read_variable(column_of(table, name), numbers, request)
        elif things:
            table.skipped.append(f"column {name!r}, which describes the {things[0]}")
        elif _FLAG.fullmatch(fold(name)):
            table.skipped.append(f"column {name!r}, which flags single values")
        else:
            warn(COLUMN_LEFT_OUT(column=name))
    return variables


def is_constant(column: pd.Series, groups: Array) -> bool:
    """Whether a column has one value within each group."""
    codes = pd.factorize(column)[0]
    last = np.empty(groups.max() + 1, codes.dtype)
    last[groups] = codes
    return bool((last[groups] == codes).all())


def _names_units(frame: pd.DataFrame, name: str, units: Sequence[str]) -> bool:
    """Whether a column's values are keys such as Q:FR:GDP, each for one unit alone."""
    for unit in units:
        pairs = frame[[name, unit]].drop_duplicates()
        inside = [as_text(code) in as_text(key) for key, code in pairs.to_numpy()[:1_000]]
        if (
            pairs[unit].nunique() > 1
            and np.mean(inside) > 0.9
            and pairs[name].nunique() > 0.9 * len(pairs)
        ):
            return True
    return False
