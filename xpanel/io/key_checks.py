"""Units, and the checks that each row has keys of its own in one spelling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, listing, option, show
from xpanel._utils.notes import warn
from xpanel.io.header import Table
from xpanel.io.keys import look_alikes, relabel
from xpanel.io.request import Request, without_markup
from xpanel.io.variables import value_column, warn_of_na
from xpanel.panel.long import divides_years, has_duplicates, holds_dates, separating_columns
from xpanel.panel.roles import Roles


def read_units(table: Table, sources: Mapping[str, str], request: Request) -> pd.DataFrame:
    keys = pd.DataFrame(index=table.frame.index)
    for key, name in sources.items():
        cells = table.frame[name]
        if request.keeps_as_text(name):
            keys[key] = relabel(table.known_codes(name) or cells, list)
        elif cells.dtype.kind == "i" and isinstance(cells.array, pd.arrays.NumpyExtensionArray):
            keys[key] = cells.astype("int64")
        else:
            keys[key] = relabel(table.known_codes(name) or cells)
            warn_of_na(keys[key].cat.categories.tolist(), name, "delete its rows")
    return keys


def check_keys(
    table: Table,
    keys: pd.DataFrame,
    sources: Mapping[str, str],
    others: Sequence[str],
    roles: Roles,
    request: Request,
    series: Sequence[str] = (),
    is_wide: bool = False,
) -> None:
    """`others` are the columns that might tell repeated rows apart."""
    if has_duplicates(keys):
        repeated = keys.duplicated().to_numpy()
        key = keys[repeated].iloc[0]
        rows = keys.index[(keys == key).all(axis=1)]
        shared = ", ".join(f"{name} {show(keys[name][repeated].iloc[0])}" for name in keys)
        value = None if is_wide else value_column(others)
        columns = separating_columns(keys, table.frame[[name for name in others if name != value]])
        advice = _advice(table.frame[columns], roles, series, is_wide, has_value=bool(value))
        raise PanelError(
            f"Duplicate keys: {table.row_word}s {rows[0]} and {rows[1]} both have {shared} "
            f"({count(repeated.sum(), 'repeat')} in all). {advice}"
        )
    for key in keys:
        column = sources.get(key, key)
        if isinstance(keys[key].dtype, pd.CategoricalDtype) and not request.keeps_as_text(column):
            _require_one_spelling(keys, key, column, table.row_word)


def _advice(
    frame: pd.DataFrame, roles: Roles, series: Sequence[str], is_wide: bool, has_value: bool
) -> str:
    """`frame` has the columns that tell repeated rows apart."""
    columns = list(frame.columns)
    if not columns:
        return "Remove or combine them."
    dates = [] if is_wide else [name for name in columns if holds_dates(frame[name])]
    parts = [] if is_wide else [name for name in columns if divides_years(frame[name])]
    rest = [name for name in columns if name not in (*dates, *parts)]
    verb = "tells" if len(columns) == 1 else "tell"
    ways = []
    if dates or parts:
        time = dates[0] if dates else [roles.time, *parts]
        ways.append(f"for the period, pass {option(time=time)}")
    if rest and (is_wide or has_value or series):
        named = [*series, *rest]
        ways.append(
            f"to name the variables, pass {option(series=named if named[1:] else named[0])}"
        )
    if rest:
        ways.append(
            f"only if each value of {rest[0]!r} is a unit of its own, such as a sector or a "
            f"partner, pass {option(entity=[*roles.entity, *rest])}"
        )
    return f"{listing(map(show, columns))} {verb} them apart: {'; '.join(ways)}."


def _require_one_spelling(keys: pd.DataFrame, name: str, column: str, row_word: str) -> None:
    """Labels that look alike, and never meet in a cell of the other keys, are one thing split."""
    labels = keys[name]

    def spellings(group: list[str]) -> str:
        lines = (keys.index[labels == label][0] for label in group[:3])
        return " and ".join(
            f"{show(label)} ({row_word} {line})" for label, line in zip(group, lines, strict=False)
        )

    remedy = f"Make them the same or, if they do differ, pass {option(text=[column])}."
    alike = look_alikes(labels.cat.categories.tolist(), without_markup)
    by_case = look_alikes(label for group in alike for label in group)
    for group in by_case:
        others = keys[labels.isin(group)].drop(columns=name)
        if others.shape[1] and not others.duplicated().any():
            raise PanelError(
                f"{column!r} has {spellings(group)}, which look like spellings of one label. "
                + remedy
            )
    if by_markup := [group for group in alike if group not in by_case]:
        warn(
            f"{column!r} has {spellings(by_markup[0])}, which differ only in markup or spaces, but "
            f"count as different. {remedy}"
        )
