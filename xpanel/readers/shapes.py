"""Long and wide tables, as one row per unit and period."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, listing, show, suggest, warn
from xpanel.panel.periods import read_periods
from xpanel.panel.roles import Roles, choose_roles
from xpanel.readers.header import Table
from xpanel.readers.keys import read_time, relabel, require_one_spelling, require_unique
from xpanel.readers.names import find, fold
from xpanel.readers.numbers import Column
from xpanel.readers.period_columns import check_other_columns, period_columns
from xpanel.readers.request import Request
from xpanel.readers.rows import TOTAL, keep_data
from xpanel.readers.source import refuse_options, require_cells
from xpanel.readers.variables import column_of, number_reader, read_variable, warn_of_na
from xpanel.spelling import option, option_name

# Codes come first, because a formula can name NY.GDP.PCAP.KD without backticks.
_SERIES = [
    f"{kind}{ending}"
    for ending in (" code", ".code", " name", ".name", "")
    for kind in ("series", "indicator", "variable")
]
_TIME = ("t", "time", "year", "date", "period", "quarter", "month")


def long_frame(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    names = list(table.frame.columns)
    times = _TIME if request.time is None else [request.time]
    periods = {} if any(find(time, names) for time in times) else period_columns(names)
    frame, roles = _from_wide(table, request, periods) if periods else _from_long(table, request)
    for name in request.text:
        _column("text", name, dict.fromkeys([*names, *frame.columns]))
    return _without_totals(frame, roles, request), roles


def _column(keyword: str, name: str, names: Collection[str]) -> str:
    if (column := find(name, names)) is None:
        given = option(**{keyword: name})
        raise PanelError(f"{given} is not among the columns. {suggest(name, names)}")
    return column


def _from_long(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    refuse_options("a file with a column of periods", series=request.series)
    names = list(table.frame.columns)
    # The keys take the user's spelling, so that the header's letter case changes nothing.
    spelt = {_column("entity", name, names): name for name in request.entity}
    if request.time is not None:
        spelt[_column("time", request.time, names)] = request.time
    usual = [] if request.entity else ["i", "j", "entity"]
    for name in usual if request.time else [*usual, "t", "time"]:
        spelt.setdefault(find(name, names) or name, name)
    renamed = [spelt.get(name, name) for name in names]
    roles = choose_roles(renamed, request.entity, request.time, request.freq)
    sources = {key: names[renamed.index(key)] for key in roles.keys}
    values = [name for name in names if name not in sources.values()]
    keep_data(table, list(sources.values()), values, sources[roles.time])

    columns = [column_of(table, name) for name in values]
    numbers = number_reader(table, columns, request)
    keys = _units(table, {key: sources[key] for key in roles.entity}, request)
    time = column_of(table, sources[roles.time])
    if time.cells.dtype.kind == "M" or isinstance(time.cells.dtype, pd.PeriodDtype):
        keys[roles.time] = read_periods(pd.Index(time.cells), time.name)
    else:
        time = Column(time.name, np.asarray(time.cells), time.where)
        keys[roles.time] = read_time(time, numbers, request.dayfirst, request.freq)
    advice = partial(_advice_on_repeats, roles=roles, may_be_series=False)
    _check_keys(table, keys, sources, table.frame[values], advice, request)
    variables = {column.name: read_variable(column, numbers, request) for column in columns}
    return _assemble(keys, variables), roles


def _from_wide(
    table: Table, request: Request, periods: Mapping[str, tuple[str, str]]
) -> tuple[pd.DataFrame, Roles]:
    others = [name for name in table.frame.columns if name not in periods]
    roles, sources, series = _wide_roles(others, request)
    check_other_columns(table.frame, periods, [*sources.values(), series])
    key_columns = [*sources.values(), series] if series else list(sources.values())
    keep_data(table, key_columns, list(periods), None)
    frame = table.frame
    keys = _units(table, sources, request)
    unit_codes, units = pd.MultiIndex.from_frame(keys).factorize()
    others = [name for name in others if name not in (*sources.values(), series)]
    if series:
        keys[series], sources[series] = relabel(frame[series], list), series
    advice = partial(_advice_on_repeats, roles=roles, may_be_series=not series)
    _check_keys(table, keys, sources, frame[others], advice, request)

    first = np.unique(unit_codes, return_index=True)[1]
    stubs = list(dict.fromkeys(stub for stub, _ in periods.values()))
    if series and len(stubs) > 1:
        raise PanelError(
            f"Both {series!r} and the header ({listing(map(show, stubs))}) name variables. If "
            f"that column is part of the unit, add it to {option_name('entity')}."
        )
    written = [column_of(table, name) for name in (*periods, *others)]
    numbers = number_reader(table, written, request)
    header = np.array([period for _, period in periods.values()], object)
    labels = read_time(
        Column(roles.time, header, lambda _: "the header"), numbers, request.dayfirst, request.freq
    )
    period_codes, times = pd.factorize(labels)
    places: dict[str, dict[int, str]] = {stub: {} for stub in stubs}
    for (name, (stub, _)), code in zip(periods.items(), period_codes, strict=True):
        if places[stub].setdefault(code, name) != name:
            raise PanelError(f"The columns {places[stub][code]!r} and {name!r} are one period.")

    # For each variable: its rows, and its column for each period.
    blocks: dict[str, tuple[Array, dict[int, str]]]
    if series:
        groups = keys.groupby(series, sort=False).indices
        blocks = {str(name): (rows, places[stubs[0]]) for name, rows in groups.items()}
    else:
        blocks = {stub or "value": (np.arange(len(frame)), places[stub]) for stub in stubs}
    require_cells(len(units) * len(times) * len(blocks))
    cells = {name: frame[name].to_numpy(object, na_value="") for name in periods}

    def stacked(name: str, rows: Array, columns: dict[int, str]) -> Column:
        grid = np.full((len(units), len(times)), "", object)
        for code, column in columns.items():
            grid[unit_codes[rows], code] = cells[column][rows]

        def where(place: int) -> str:
            unit, code = divmod(place, len(times))
            number = frame.index[rows[unit_codes[rows] == unit][0]]
            return f"{table.row_word} {number}, column {columns[code]!r}"

        return Column(name, grid.ravel(), where)

    variables = {
        name: read_variable(stacked(name, *block), numbers, request)
        for name, block in blocks.items()
    }
    spread = np.repeat(first, len(times))
    for name in others:
        if _is_constant(frame[name], unit_codes) and name not in variables:
            variables[name] = read_variable(column_of(table, name), numbers, request)[spread]
        elif series and _is_constant(frame[name], keys[series].to_numpy()):
            table.skipped.append(f"column {name!r}, which describes the series")
        else:
            warn(f"The column {name!r} is left out: it belongs to no one unit, series or period.")
    if clash := set(roles.keys) & set(variables):
        raise PanelError(f"{clash.pop()!r} is the name of both a variable and a key. Rename one.")
    long = keys[list(roles.entity)].iloc[spread].reset_index(drop=True)
    long[roles.time] = times[np.tile(np.arange(len(times)), len(units))]
    return _assemble(long, variables), roles


def _wide_roles(names: list[str], request: Request) -> tuple[Roles, dict[str, str], str]:
    """The roles, the column of each entity key, and the column of series (or ``""``)."""
    if names == ["column_1"] and len(request.entity) == 1:  # an empty corner cell
        sources = {request.entity[0]: names[0]}
    else:
        sources = {name: _column("entity", name, names) for name in request.entity}
    free = [name for name in names if name not in sources.values()]
    if request.series is not None:
        series = _column("series", request.series, free)
    else:
        series = next(filter(None, (find(usual, free) for usual in _SERIES)), "")
    if not sources:
        free = [name for name in free if name != series and fold(name) not in _SERIES]
        if len(free) != 1:
            raise PanelError(
                f"The periods are columns, but which of {free[:12]} is the unit? Say so, as in "
                f"{option(entity=free[0] if free else 'country')}."
            )
        sources = {free[0]: free[0]}
    time = request.time or "time"
    return choose_roles([*sources, time], list(sources), time, request.freq), sources, series


def _units(table: Table, sources: Mapping[str, str], request: Request) -> pd.DataFrame:
    keys = pd.DataFrame(index=table.frame.index)
    for key, name in sources.items():
        cells = table.frame[name]
        if request.keeps_as_text(name):
            keys[key] = relabel(cells, list)
        else:
            keys[key] = relabel(cells)
            warn_of_na(list(keys[key].unique()), name, "delete its rows")
    return keys


def _check_keys(
    table: Table,
    keys: pd.DataFrame,
    sources: Mapping[str, str],
    rest: pd.DataFrame,
    advice: Callable[[str], str],
    request: Request,
) -> None:
    require_unique(keys, rest, table.row_word, advice)
    for key, name in sources.items():
        if not request.keeps_as_text(name):
            require_one_spelling(keys, key, name, table.row_word)


def _advice_on_repeats(column: str, *, roles: Roles, may_be_series: bool) -> str:
    as_unit = option(entity=[*roles.entity, column])
    advice = f"{column!r} tells them apart: if it is part of the unit, pass {as_unit}"
    if may_be_series:
        advice += f"; if it names the variable, pass {option(series=column)}"
    return f"{advice}."


def _is_constant(column: pd.Series, groups: Array) -> bool:
    return bool(column.groupby(groups).nunique(dropna=False).max() == 1)


def _assemble(keys: pd.DataFrame, variables: Mapping[str, Any]) -> pd.DataFrame:
    return pd.concat([keys.reset_index(drop=True), pd.DataFrame(variables)], axis=1)


def _without_totals(frame: pd.DataFrame, roles: Roles, request: Request) -> pd.DataFrame:
    """A unit called Total goes if it is the sum of the others. It may also be a firm."""
    numeric = [n for n in frame if n not in roles.keys and frame[n].dtype.kind in "iuf"]
    for key in roles.entity:
        labels = [] if request.keeps_as_text(key) else frame[key].unique()
        for label in (each for each in labels if isinstance(each, str) and TOTAL.fullmatch(each)):
            own, rest = frame[key] == label, [name for name in roles.keys if name != key]
            stated = frame[own].groupby(rest)[numeric].sum(min_count=1).astype(float)
            sums = frame[~own].groupby(rest)[numeric].sum().reindex(stated.index).astype(float)
            agrees = np.isclose(stated, sums, rtol=1e-3) | stated.isna()
            if (agrees.all() & stated.fillna(0).ne(0).any()).any():
                warn(f"{show(label)} in {key!r} is the sum of the other units, and is left out.")
                frame = frame[~own]
            else:
                warn(
                    f"{show(label)} in {key!r} is read as a unit. Delete any aggregates from the "
                    f"file or, if it is a unit, confirm that with {option(text=[key])}."
                )
    return frame
