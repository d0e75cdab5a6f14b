"""A table in any layout, as a long frame with one row for each unit and period.

=============  =============================  ===========================
Layout         A row is                       Columns are
=============  =============================  ===========================
long           a unit in a period             variables
long, series   a unit, period and variable    one value
wide           a unit, or one of its series   periods, such as ``gdp1990``
unit columns   a period                       units
one key        a period, or a unit            variables
=============  =============================  ===========================
"""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import Listing, count, listing, message, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.header import (
    UNNAMED,
    Table,
    check_other_columns,
    distinct_names,
    drop_flag_columns,
    in_one_spelling,
    named_column,
    period_columns,
    wave_columns,
)
from xpanel.io.keys import check_keys, combined_time, read_time, read_units
from xpanel.io.labels import TIME_NAMES, as_text, find, fold, relabel
from xpanel.io.numbers import MISSING, Column, NumberReader, is_number
from xpanel.io.places import aggregates, are_places, is_place
from xpanel.io.rows import keep_data, warn_of_second_header, without_totals
from xpanel.io.source import Request, filled, require_cells
from xpanel.io.variables import (
    USUAL_SERIES,
    as_if_read_singly,
    assemble,
    column_of,
    describing_columns,
    groups_of,
    number_reader,
    only_value,
    read_variable,
    series_names,
    usual_series,
    value_column,
)
from xpanel.panel.long import scatter
from xpanel.panel.roles import Roles, choose_roles

# A value with Eurostat's flags. No k or m, which could be multiples.
_FLAGGED = re.compile(r"(:|-?\d+(?:\.\d+)?) ?([bcdefinprsuz]{1,4}|@[A-Z])")
_PACKED = re.compile(r"([\w ]+(?:,[\w ]+)*)\\(?:time|time_period)", re.IGNORECASE)

_UNIT_KEYS = ("id", "entity", "unit", "code", "country", "state", "firm")
# Words that show a label to be the name of a variable, and not of a unit.
_VARIABLE = re.compile(r"r?gdp|gnp|gni|cpi|ppi|pop|population|inflation|(?:un)?employment|unemp")
# Words that show so only by themselves: "Growth rate" is a variable, and "Acme Growth" a fund.
_QUANTITY = re.compile(
    r"prices?|rates?|income|consumption|investment|exports|imports|output|wages?|interest|growth"
    r"|sales|debt|real|nominal|exchange|revenues?|assets|profits?|volume|close"
)

COLUMNS_AS_UNITS = NoteKind(
    "columns_as_units",
    "warning",
    "The columns {columns:3} are read as units of one variable.",
    "Confirm that by naming it with {name=}. If they are variables, leave out {entity=}.",
)
VARIABLES_AMONG_UNITS = NoteKind(
    "variables_among_units",
    "warning",
    "The units of {key!r} include what may be variables: {labels:3}.",
    "Move those to a table of their own, or confirm with {confirmation}.",
)
WAVES_AS_YEARS = NoteKind(
    "waves_as_years",
    "warning",
    "No column is called {key!r}, so {columns:3} are read as one variable in {key} {numbers:3}.",
    "If that is meant, write the years in full, or pass {time='wave'}.",
)


def long_frame(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    """Recognise the table's layout, and give it as a long frame with the roles of its keys.

    The frame of a table with one key lacks the other. `Table.long_names` is updated in place.
    """
    _unpack_eurostat(table)
    names = list(table.frame.columns)
    request = request.for_columns(names)
    periods = _periods_in_header(table, request)
    lone_role = None if periods else _one_key(table, request)
    time = None if periods else _periods_beside_units(table, request)
    if periods:
        frame, roles = _from_wide(table, request, periods)
    elif lone_role:
        frame, roles = _from_one_key(table, request, lone_role), lone_role
    elif time:
        frame, roles = _from_unit_columns(table, request, time)
    else:
        frame, roles = _from_long(table, request)
    known = dict.fromkeys([*names, *frame.columns])
    for name in request.text:
        if not request.among_several or find(name, known):
            named_column("text", name, known)
            request.found.add(name)
    if roles.time in frame:
        frame = without_totals(frame, roles, request)
    return _named(frame, roles, request), roles


def _periods_in_header(table: Table, request: Request) -> Mapping[str, tuple[str, str]]:
    """The stub and period of each column of a wide table; nothing for any other table."""
    names = list(table.frame.columns)
    if any(find(time, names) for time in request.time or TIME_NAMES):
        return {}
    periods = in_one_spelling(table.periods) or period_columns(names)
    if periods or len(request.time) != 1:
        return periods
    # x1 and x2 are as likely to be variables. They are waves only if nothing else can be the
    # period: no column is called like one, and each unit has one row.
    keys = [find(key, names) for key in (*request.entity, *request.series)]
    has_time = _is_misspelt(request.time[0], names) or any(find(t, names) for t in TIME_NAMES)
    if has_time or not request.entity or None in keys:
        return {}
    units = table.frame[keys]
    if units[(units != "").all(axis=1)].duplicated().any():
        return {}
    waves = wave_columns(names, request.is_in_formula)
    # inc80 and inc81 are years. x1 and x2 are none, and inc00 would come before inc99.
    if fold(request.time[0]) in ("year", "date") and any(int(n) < 10 for _, n in waves.values()):
        stub = min(waves.values(), key=lambda parts: int(parts[1]))[0]
        own = {name: number for name, (each, number) in waves.items() if each == stub}
        columns, numbers = Listing(list(own), map(show, own)), Listing(list(own.values()))
        warn(WAVES_AS_YEARS(key=request.time[0], columns=columns, numbers=numbers))
    return waves


def _is_misspelt(name: str, names: Collection[str]) -> bool:
    return bool(difflib.get_close_matches(fold(name), map(fold, names), cutoff=0.75))


def _is_used(label: str, request: Request) -> bool:
    """Whether the formula has this name. In another case, IS is Iceland and not a variable `is`."""
    if len(label) == 1 or is_place(label):
        return label in (request.needed or ())
    return request.is_in_formula(label)


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(label))


def _is_confirmed(request: Request) -> bool:
    """Whether the user has said that labels without a heading are the units."""
    return bool(request.name) or request.keeps_as_text(request.entity[0])


def _warn_of_variables(labels: Sequence[str], request: Request) -> None:
    """Name those `labels` that may be variables: any among countries, or else a quarter of all."""
    groups = set(aggregates(labels))  # such as "High income"
    suspects = [
        label
        for label in labels
        if label not in groups
        and any(_VARIABLE.fullmatch(word) or _QUANTITY.fullmatch(word) for word in _words(label))
    ]
    stand_out = are_places(labels) or 4 * len(suspects) >= len(labels)
    if suspects and stand_out and not _is_confirmed(request):
        (key,), named = request.entity, Listing(suspects, map(show, suspects))
        warn(VARIABLES_AMONG_UNITS(key=key, labels=named, confirmation=option(text=[key])))


def _require_units(labels: Sequence[str], request: Request) -> None:
    """Refuse `labels` that no column's name shows to be units, if they look like variables."""

    def is_variable(label: str) -> bool:
        words = [word for word in _words(label) if len(word) < 3 or not is_place(word)]
        is_quantity = bool(words) and all(map(_QUANTITY.fullmatch, words))
        return _is_used(label, request) or is_quantity or any(map(_VARIABLE.fullmatch, words))

    if not _is_confirmed(request) and 4 * sum(map(is_variable, labels)) >= len(labels):
        raise PanelError(
            message(
                "No column is called {key!r}, and {labels} may be variables or units. If they "
                "are variables, add a column that names the unit or, for series that all units "
                "share, give each period a row and leave out {entity=}. If they are units, confirm "
                "that with {confirmation}.",
                key=request.entity[0],
                labels=listing(map(show, labels), limit=5),
                confirmation=option(text=list(request.entity)),
            )
        )


def _one_key(table: Table, request: Request) -> Roles | None:
    """The roles of a table that has a row for each period and no units, or the other way round."""
    frame, names = table.frame, list(table.frame.columns)
    if not request.allows_one_key or request.series or len(request.time) > 1:
        return None
    time = find(request.time[0], names) if request.time else None
    units = [find(key, names) for key in request.entity or ("i", "j", "entity")]
    others = [name for name in names if name not in (time, *units)]
    # Among several files or tables, the name of the other key may be meant for the rest.
    has_company = request.among_several or request.among_tables
    if time and not any(units):
        are_series = len(others) == 1 or any(_is_used(name, request) for name in others)
        is_meant = not request.entity or (has_company and are_series)
        is_meant &= not any(name != "ID" and fold(name) in _UNIT_KEYS for name in others)
        key, roles = time, Roles((), request.time[0], request.freq)
    elif len(request.entity) == 1 and units[0] and not time:
        is_meant = not request.time or has_company
        is_meant &= not any(find(name, others) for name in TIME_NAMES)
        key, roles = units[0], Roles(request.entity, "", None)
    else:
        return None
    return roles if is_meant and others and frame[key][frame[key] != ""].is_unique else None


def _from_one_key(table: Table, request: Request, roles: Roles) -> pd.DataFrame:
    """Series that all units share, or traits of the units, to be joined to a panel."""
    key = roles.time or roles.entity[0]
    source = named_column("time" if roles.time else "entity", key, table.frame.columns)
    values = [name for name in table.frame.columns if name != source]
    keep_data(table, [source], values, source if roles.time else None)
    columns = [column_of(table, name) for name in values]
    numbers = number_reader(table, columns, request)
    if roles.time:
        periods = read_time(column_of(table, source), numbers, request)
        keys = pd.DataFrame({key: periods}, table.frame.index)
    else:
        keys = read_units(table, {key: source}, request)
    check_keys(table, keys, {key: source}, [], roles, request)
    variables = {column.name: read_variable(column, numbers, request) for column in columns}
    return assemble(keys, variables, roles)


def _unpack_eurostat(table: Table) -> None:
    """Eurostat packs the keys into one column and puts flags after numbers. Undo both in place."""
    frame = table.frame
    match = _PACKED.fullmatch(frame.columns[0])
    if match is None:
        return
    names = [name.strip() for name in match[1].split(",")]
    keys = frame.iloc[:, 0].astype(str).str.split(",", expand=True)
    if keys.shape[1] != len(names) or keys.isna().any(axis=None):
        line = (frame.iloc[:, 0].astype(str).str.count(",") != len(names) - 1).idxmax()
        raise PanelError(f"Line {line} does not have the {len(names)} keys {match[1]!r}.")
    flags: Counter[str] = Counter()

    def bare(cell: Any) -> Any:
        flagged = _FLAGGED.fullmatch(cell) if isinstance(cell, str) else None
        if flagged is None:
            return cell
        flags[flagged[2]] += 1
        return flagged[1]

    values = frame.iloc[:, 1:]
    cells = np.frompyfunc(bare, 1, 1)(values.to_numpy(object, na_value=""))
    cells = np.hstack([keys.to_numpy(object), cells])
    table.coded = {}
    table.frame = pd.DataFrame(cells, frame.index, distinct_names([*names, *values]), dtype=object)
    if flags:
        kinds = listing(f"{flag} ({count(n, 'value')})" for flag, n in flags.most_common())
        table.skipped.append(f"the flags after values: {kinds}")


def _from_wide(
    table: Table, request: Request, periods: Mapping[str, tuple[str, str]]
) -> tuple[pd.DataFrame, Roles]:
    """A table whose periods are columns. `periods` gives each such column's stub and period."""
    if len(request.time) > 1:
        raise PanelError(
            f"The periods are in the header ({listing(map(show, periods), limit=3)}), so "
            + message(
                "{time=} is one name to give them, and not {names}.", names=list(request.time)
            )
        )
    drop_flag_columns(table, periods)
    others = [name for name in table.frame.columns if name not in periods]
    roles, sources, series = _wide_roles(table, others, request)
    key_columns = [*sources.values(), *series]
    check_other_columns(table.frame, periods, key_columns)
    keep_data(table, key_columns, list(periods), None)
    warn_of_second_header(table, list(periods))
    frame, others = table.frame, [name for name in others if name not in key_columns]
    keys = read_units(table, sources, request)
    units, first = groups_of(keys)
    stubs = list(dict.fromkeys(stub for stub, _ in periods.values()))
    if series and len(stubs) > 1:
        raise PanelError(
            f"Both {series[0]!r} and the header ({listing(map(show, stubs))}) name variables. If "
            "that column is part of the unit, add it to " + message("{entity=}.")
        )
    names = series_names(frame, series, list(sources.values())) if series else None
    with_series = keys.assign(**{" and ".join(series): names}) if series else keys
    check_keys(table, with_series, sources, others, roles, request, series, is_wide=True)

    numbers = number_reader(table, [column_of(table, n) for n in (*periods, *others)], request)
    header = np.array([period for _, period in periods.values()], object)
    labels = read_time(Column(roles.time, header, lambda _: "the header"), numbers, request)
    period_codes, times = pd.factorize(labels)
    # For each stub, the column of each period.
    places: dict[str, dict[int, str]] = {stub: {} for stub in stubs}
    for (name, (stub, _)), code in zip(periods.items(), period_codes, strict=True):
        if places[stub].setdefault(code, name) != name:
            raise PanelError(f"The columns {places[stub][code]!r} and {name!r} are one period.")

    for stub, columns in places.items():
        descriptions = {table.long_names.get(name, "") for name in columns.values()}
        if len(descriptions) == 1 and names is None and "" not in descriptions:
            table.long_names[stub] = descriptions.pop()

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
        """One variable's cells, unit by unit and within each period by period."""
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


def _wide_roles(
    table: Table, names: list[str], request: Request
) -> tuple[Roles, dict[str, str], list[str]]:
    """The roles, the column of each entity key, and the columns of series."""
    if not names:
        raise PanelError("Every column is a period. Add one that names each row's unit.")
    if len(names) == len(request.entity) == 1 and _is_corner(names[0], request):
        sources = {request.entity[0]: names[0]}
        labels = filled(list(map(as_text, table.frame[names[0]].unique())))
        _require_units(labels, request)
        _warn_of_variables(labels, request)
        if not UNNAMED.fullmatch(names[0]):
            table.skipped.append(f"the heading {names[0]!r} above the units")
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
                + option(entity=units[0] if units else "country")
                + "."
            )
        sources = {units[0]: units[0]}
    series = series or usual_series(table.frame, free, list(sources.values()))
    time = request.time_name or "time"
    return choose_roles([*sources, time], list(sources), time, request.freq), sources, series


def _is_corner(name: str, request: Request) -> bool:
    """Whether the only column of labels in a wide table is the unit's, though not called so.

    Its heading may be empty, or longer as in "GEO (Labels)". In a list of tables it may be
    anything, such as a unit of measurement, since joining them shows whether the labels agree.
    """
    (entity,) = request.entity
    if find(entity, [name]):
        return False
    if name == "column_1" or fold(name).startswith(f"{fold(entity)} ("):
        return True
    return request.among_tables and not _is_misspelt(entity, [name])


def _named(frame: pd.DataFrame, roles: Roles, request: Request) -> pd.DataFrame:
    """The frame with the user's name for the variable that the file leaves unnamed."""
    name = request.name or request.usual_name
    unnamed = value_column([each for each in frame if each not in roles.keys])
    if request.name and (unnamed is None or (name != unnamed and name in frame)):
        raise XPanelError(
            option(name=name) + " is for a variable that the file leaves unnamed or calls 'value', "
            f"and must be new. This file has {list(frame)[:12]}."
        )
    if (
        name
        and unnamed
        and name not in frame
        and (request.name or not request.is_in_formula(unnamed))
    ):
        return frame.rename(columns={unnamed: name})
    return frame


def _from_long(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    """A table with a column of periods, and perhaps columns that name each row's variable."""
    if len(request.time) > 1:
        parts = [named_column("time", name, table.frame.columns) for name in request.time]
        request = combined_time(table, parts, request)
    roles, sources = _long_roles(list(table.frame.columns), request)
    units = [sources[key] for key in roles.entity]
    others = [name for name in table.frame.columns if name not in sources.values()]
    series = [named_column("series", name, others) for name in request.series]
    values = [name for name in others if name not in series]
    keep_data(table, [*sources.values(), *series], values, sources[roles.time])

    columns = [column_of(table, name) for name in values]
    numbers = number_reader(table, columns, request)
    keys = read_units(table, {key: sources[key] for key in roles.entity}, request)
    keys[roles.time] = read_time(column_of(table, sources[roles.time]), numbers, request)
    if not series and value_column(others) and keys.duplicated().any():
        series = usual_series(table.frame, others, units)
        values = [name for name in others if name not in series]
    if not series:
        check_keys(table, keys, sources, values, roles, request)
        variables = {column.name: read_variable(column, numbers, request) for column in columns}
        return assemble(keys, variables, roles), roles
    names = series_names(table.frame, series, units)
    with_series = keys.assign(**{" and ".join(series): names})
    check_keys(table, with_series, sources, values, roles, request, series)
    return _from_series_rows(table, keys, names, values, numbers, roles, request), roles


def _long_roles(names: list[str], request: Request) -> tuple[Roles, dict[str, str]]:
    """The roles, and the column of each key."""
    # The keys take the user's spelling, so that the header's letter case changes nothing.
    keys = [("entity", name) for name in request.entity] + [("time", n) for n in request.time]
    if request.among_several:  # A file of common series rightly has no unit.
        keys.reverse()
    spelt = {named_column(role, name, names): name for role, name in keys}
    usual = [] if request.entity else ["i", "j", "entity"]
    if not request.time:
        usual += ["t", "time"]
    for name in usual:
        spelt.setdefault(find(name, names) or name, name)
    renamed = [spelt.get(name, name) for name in names]
    roles = choose_roles(renamed, request.entity, request.time_name, request.freq)
    return roles, {key: names[renamed.index(key)] for key in roles.keys}


def _from_series_rows(
    table: Table,
    keys: pd.DataFrame,
    names: Any,
    others: list[str],
    numbers: NumberReader,
    roles: Roles,
    request: Request,
) -> pd.DataFrame:
    """A row for each unit, period and series becomes a variable for each series."""
    cells, first = groups_of(keys)
    units, periods = groups_of(keys[list(roles.entity)])[0], groups_of(keys[[roles.time]])[0]
    described = {"series": names.codes, "periods": periods}
    value = column_of(table, only_value(table, others, [units, *described.values()]))
    require_cells(len(first) * len(names.categories))

    def where_among(rows: Array) -> Callable[[int], str]:
        return lambda place: value.where(rows[place])

    variables: dict[str, Any] = {}
    for code, rows in pd.Series(names.codes).groupby(names.codes).indices.items():
        name = names.categories[code]
        column = Column(name, as_if_read_singly(table, value.cells[rows]), where_among(rows))
        values = np.asarray(read_variable(column, numbers, request))
        variables[name] = scatter(values, cells[rows], [len(first)])
    others = [name for name in others if name != value.name]
    of_units = describing_columns(table, others, units, described, numbers, request, variables)
    variables |= {name: values[first] for name, values in of_units.items()}
    return assemble(keys.iloc[first], variables, roles)


def _periods_beside_units(table: Table, request: Request) -> str | None:
    """The column of periods, if each of the others is a unit, as in FRED's files."""
    frame, names = table.frame, list(table.frame.columns)
    if len(request.entity) != 1 or len(request.time) > 1 or request.series:
        return None
    is_misspelt = difflib.get_close_matches(fold(request.entity[0]), map(fold, names), cutoff=0.8)
    times = filter(None, (find(time, names) for time in request.time or TIME_NAMES))
    time = next(times, "column_1" if names[0] == "column_1" and request.time else None)
    units = [name for name in names if name != time and _may_be_unit(name)]
    # In capitals, ID is Idaho or Indonesia.
    has_key = any(name != "ID" and fold(name) in _UNIT_KEYS for name in units)
    if is_misspelt or has_key or time is None or len(units) < 2:
        return None
    # "nd" is the Federal Reserve's mark for no data.
    absent = MISSING | {"nd"} | {str(each).casefold() for each in request.missing}

    def is_word(cell: Any) -> bool:
        return isinstance(cell, str) and cell.isalpha() and cell.casefold() not in absent

    head = frame.iloc[:1_000]
    has_labels = any(sum(map(is_word, head[name])) > len(head) / 2 for name in units)
    is_series = head[time].nunique() > 0.8 * len(head)
    return time if is_series and not has_labels else None


def _may_be_unit(name: str) -> bool:
    return not UNNAMED.fullmatch(name) and (len(name) == 1 or fold(name) not in TIME_NAMES)


def _from_unit_columns(table: Table, request: Request, time: str) -> tuple[pd.DataFrame, Roles]:
    """A table of one variable, with the periods in the column `time` and a column for each unit."""
    (entity,), frame = request.entity, table.frame
    roles = Roles((entity,), request.time_name or time, request.freq)
    units = [name for name in frame if name != time and _may_be_unit(name)]
    for name in (name for name in frame if name not in (time, *units)):
        if not UNNAMED.fullmatch(name):
            table.skipped.append(f"column {name!r}, which describes the periods")
            continue
        if sum(map(is_number, frame[name])) > 1:
            raise PanelError(f"{name!r} has numbers but no unit in the header. Name it.")
        table.skipped.append(f"column {name!r}, which has no name and no numbers")
    if not are_places(units):
        _require_units(units, request)
    # Units that are joined to those of another table are shown right or wrong by that, unless each
    # table is a country's.
    is_joined = request.usual_name and not is_place(request.usual_name)
    if are_places(units) or is_joined or _is_confirmed(request):
        _warn_of_variables(units, request)
    else:
        warn(COLUMNS_AS_UNITS(columns=Listing(units, map(show, units))))
    keep_data(table, [time], units, time)
    frame = table.frame
    numbers = number_reader(table, [column_of(table, name) for name in units], request)
    periods = pd.DataFrame(
        {roles.time: read_time(column_of(table, time), numbers, request)}, frame.index
    )
    check_keys(table, periods, {roles.time: time}, [], roles, request)

    def where(place: int) -> str:
        unit, row = divmod(place, len(frame))
        return f"{table.row_word} {frame.index[row]}, column {units[unit]!r}"

    cells = frame[units].to_numpy(object, na_value="").T.ravel()
    labels = relabel(np.repeat(np.array(units, object), len(frame)))
    keys = periods.iloc[np.tile(np.arange(len(frame)), len(units))].assign(**{entity: labels})
    values = read_variable(Column("value", cells, where), numbers, request)
    return assemble(keys[list(roles.keys)], {"value": values}, roles), roles
