"""Tables in which some columns name each row's variable."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, listing, show, warn
from xpanel.readers.header import Table
from xpanel.readers.keys import relabel
from xpanel.readers.names import as_text, find, fold
from xpanel.readers.numbers import NumberReader, is_number
from xpanel.readers.request import Request
from xpanel.readers.variables import column_of, read_variable
from xpanel.spelling import option_name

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
    return next(filter(None, (find(usual, names) for usual in _VALUES)), None)


def usual_series(frame: pd.DataFrame, free: Collection[str], units: Sequence[str]) -> list[str]:
    columns = filter(None, (find(usual, free) for usual in USUAL_SERIES))
    return [name for name in columns if not _names_units(frame, name, units)][:1]


def series_names(frame: pd.DataFrame, series: Sequence[str], units: Sequence[str]) -> Any:
    """Each row's variable: the values of the `series` columns, joined by underscores."""
    for name in series:
        if _names_units(frame, name, units):
            raise PanelError(
                f"The values of {name!r}, such as {show(frame[name].iloc[0])}, contain the unit's "
                f"code, so each unit would have variables of its own. Give {option_name('series')} "
                "the columns that say what is measured, or leave it out."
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
    if name := value_column(others):
        return name
    frame = table.frame
    numeric = [name for name in others if any(map(is_number, frame[name].iloc[:1_000]))]
    free = [n for n in numeric if not any(is_constant(frame[n], codes) for codes in groups)]
    if len(free or numeric) != 1:
        raise PanelError(
            f"With {option_name('series')}, a long file needs one column of values, but has "
            f"{listing(map(show, free)) or 'none'}. Call the one that is meant 'Value'."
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
    """Those of `others` that belong to the unit, row by row. The rest are accounted for."""
    variables = {}
    for name in others:
        column = table.frame[name]
        things = [thing for thing, codes in described.items() if is_constant(column, codes)]
        if _SCALE.fullmatch(fold(name)) and "series" in described and "series" not in things:
            warn(f"{name!r} differs within a series, whose values are not brought to one scale.")
        if is_constant(column, units) and name not in taken:
            variables[name] = read_variable(column_of(table, name), numbers, request)
        elif things:
            table.skipped.append(f"column {name!r}, which describes the {things[0]}")
        elif _FLAG.fullmatch(fold(name)):
            table.skipped.append(f"column {name!r}, which flags single values")
        else:
            warn(f"The column {name!r} is left out: it belongs to no one unit, series or period.")
    return variables


def is_constant(column: pd.Series, groups: Array) -> bool:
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
