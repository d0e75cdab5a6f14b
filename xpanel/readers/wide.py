"""A table whose periods are columns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, listing, show
from xpanel.panel.roles import Roles, choose_roles
from xpanel.readers.header import Table, named_column
from xpanel.readers.key_checks import check_keys, read_units
from xpanel.readers.keys import read_time
from xpanel.readers.names import fold
from xpanel.readers.numbers import Column
from xpanel.readers.period_columns import check_other_columns
from xpanel.readers.request import Request
from xpanel.readers.rows import keep_data
from xpanel.readers.series import (
    USUAL_SERIES,
    describing_columns,
    groups_of,
    series_names,
    usual_series,
)
from xpanel.readers.source import require_cells
from xpanel.readers.variables import assemble, column_of, number_reader, read_variable
from xpanel.spelling import option, option_name


def from_wide(
    table: Table, request: Request, periods: Mapping[str, tuple[str, str]]
) -> tuple[pd.DataFrame, Roles]:
    others = [name for name in table.frame.columns if name not in periods]
    roles, sources, series = _roles(table, others, request)
    key_columns = [*sources.values(), *series]
    check_other_columns(table.frame, periods, key_columns)
    keep_data(table, key_columns, list(periods), None)
    frame, others = table.frame, [name for name in others if name not in key_columns]
    keys = read_units(table, sources, request)
    units, first = groups_of(keys)
    stubs = list(dict.fromkeys(stub for stub, _ in periods.values()))
    if series and len(stubs) > 1:
        raise PanelError(
            f"Both {series[0]!r} and the header ({listing(map(show, stubs))}) name variables. If "
            f"that column is part of the unit, add it to {option_name('entity')}."
        )
    names = series_names(frame, series, list(sources.values())) if series else None
    with_series = keys.assign(**{" and ".join(series): names}) if series else keys
    check_keys(table, with_series, sources, others, roles, request, series, is_wide=True)

    numbers = number_reader(table, [column_of(table, n) for n in (*periods, *others)], request)
    header = np.array([period for _, period in periods.values()], object)
    labels = read_time(Column(roles.time, header, lambda _: "the header"), numbers, request)
    period_codes, times = pd.factorize(labels)
    places: dict[str, dict[int, str]] = {stub: {} for stub in stubs}
    for (name, (stub, _)), code in zip(periods.items(), period_codes, strict=True):
        if places[stub].setdefault(code, name) != name:
            raise PanelError(f"The columns {places[stub][code]!r} and {name!r} are one period.")

    # For each variable: its rows, and its column for each period.
    blocks: dict[str, tuple[Array, dict[int, str]]]
    if names is not None:
        groups = pd.Series(names.codes).groupby(names.codes).indices
        blocks = {names.categories[code]: (rows, places[stubs[0]]) for code, rows in groups.items()}
    else:
        blocks = {stub or "value": (np.arange(len(frame)), places[stub]) for stub in stubs}
    require_cells(len(first) * len(times) * len(blocks))
    is_numeric = all(frame[name].dtype.kind in "iuf" for name in periods)
    kind, blank = (float, np.nan) if is_numeric else (object, "")
    cells = {name: frame[name].to_numpy(kind, na_value=blank) for name in periods}

    def stacked(name: str, rows: Array, columns: dict[int, str]) -> Column:
        grid: Array = np.full((len(first), len(times)), blank, kind)
        for code, column in columns.items():
            grid[units[rows], code] = cells[column][rows]
        if is_numeric and (np.abs(grid) < 2**53).all() and not (grid % 1).any():
            grid = grid.astype(np.int64)

        def where(place: int) -> str:
            unit, code = divmod(place, len(times))
            number = frame.index[rows[units[rows] == unit][0]]
            return f"{table.row_word} {number}, column {columns[code]!r}"

        return Column(name, grid.ravel(), where)

    variables = {
        name: read_variable(stacked(name, *block), numbers, request)
        for name, block in blocks.items()
    }
    described = {} if names is None else {"series": names.codes}
    of_units = describing_columns(table, others, units, described, numbers, request, variables)
    spread = np.repeat(first, len(times))
    variables |= {name: values[spread] for name, values in of_units.items()}
    long = keys.iloc[spread].reset_index(drop=True)
    long[roles.time] = times[np.tile(np.arange(len(times)), len(first))]
    return assemble(long, variables, roles), roles


def _roles(
    table: Table, names: list[str], request: Request
) -> tuple[Roles, dict[str, str], list[str]]:
    """The roles, the column of each entity key, and the columns of series."""
    if names == ["column_1"] and len(request.entity) == 1:  # an empty corner cell
        sources = {request.entity[0]: names[0]}
    else:
        header = list(table.frame.columns)
        sources = {name: named_column("entity", name, names, header) for name in request.entity}
    free = [name for name in names if name not in sources.values()]
    series = [named_column("series", name, free) for name in request.series]
    if not sources:
        units = [name for name in free if name not in series and fold(name) not in USUAL_SERIES]
        if len(units) != 1:
            raise PanelError(
                f"The periods are columns, but which of {units[:12]} is the unit? Say so, as in "
                f"{option(entity=units[0] if units else 'country')}."
            )
        sources = {units[0]: units[0]}
    series = series or usual_series(table.frame, free, list(sources.values()))
    time = request.time_name or "time"
    return choose_roles([*sources, time], list(sources), time, request.freq), sources, series
