"""Which dims or columns identify the unit and the period.

Roles are those that the user gives; else those that `record_roles` left on a Dataset; else they are
told by conventional names, or by a frame's index of (unit, period), as in linearmodels and plm.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import in_python, message, option, suggest
from xpanel.panel.calendar import STEP_ATTRS, read_calendar, recorded_step, step_attrs
from xpanel.panel.periods import FIRST_YEAR, LAST_YEAR, Freq, unit_after_colon

Entity = str | Sequence[str] | None

TIME_LIKE = {"year", "date", "month", "quarter", "period", "week", "day", "t", "time", "wave"}


@dataclass(frozen=True)
class Roles:
    """The names of the unit's dims (two in a 3-D panel) and the period's, and any given step."""

    entity: tuple[str, ...]
    time: str
    freq: Freq = None

    @property
    def keys(self) -> tuple[str, ...]:
        """The names that together identify an observation."""
        return (*self.entity, self.time)

    @property
    def time_names(self) -> tuple[str, str]:
        """What a formula may call the period."""
        return "time", self.time


def choose_roles(
    names: Collection[Hashable],
    entity: Entity,
    time: str | None,
    freq: Freq,
    *,
    dims: Collection[Hashable] = (),
) -> Roles:
    """Roles among `names`: as given, else by conventional names.

    `dims` are the names known to be keys: when only one of them is left, it has the other role.
    """
    keys = as_names(entity)
    given: list[tuple[str, str | None]] = [("entity", key) for key in keys]
    for role, name in [*given, ("time", time)]:
        if name is not None and (not isinstance(name, Hashable) or name not in names):
            raise PanelError(
                option(**{role: name}) + f" is not in the data. {suggest(name, names)}"
            )
    if time is None:
        time = _only([name for name in ("t", "time") if name in names and name not in keys])
    if not keys:
        letters = tuple(name for name in ("i", "j") if name in names and name != time)
        if "entity" not in names:
            keys = letters
        elif not letters:
            keys = ("entity",)
    rest = [name for name in dims if name not in (*keys, time)]
    if not keys and time is not None and len(rest) == 1:
        keys = (str(rest[0]),)
    elif keys and time is None:
        time = _only(rest)
    if not keys or time is None:
        raise _ambiguous([str(name) for name in dims or names], keys, time)
    if len({*keys, time}) <= len(keys):
        raise PanelError(
            option(entity=list(keys))
            + " and "
            + option(time=time)
            + " must all be different names."
        )
    return Roles(keys, time, freq)


def dataset_roles(
    data: xr.Dataset, dims: Collection[Hashable], entity: Entity, time: str | None, freq: Freq
) -> Roles:
    """Roles among a Dataset's `dims`: as given, else as recorded, else by name."""
    if time is None:
        time = _only([n for n in _recorded_dims(data, "time") if n not in as_names(entity)])
    if entity is None:
        entity = [name for name in _recorded_dims(data, "entity") if name != time]
    given = [name for name in (*as_names(entity), time) if name in data.dims]
    names = list(dict.fromkeys([*dims, *given]))
    if not entity and recorded_names(data, "entity") and not {"i", "entity"} & set(names):
        raise PanelError(
            message(
                "The data no longer have the unit dim {dim!r}. Name the one to use with "
                "{entity=}, or select single units with a list: data.sel(dim=[label]).",
                dim=recorded_names(data, "entity")[0],
            )
        )
    known = [*names, *(name for name in ("i", "t", "entity", "time") if name in data.dims)]
    roles = choose_roles(names if len(names) > 1 else known, entity, time, freq, dims=names)
    if freq is None and roles.time in data.coords:
        return Roles(roles.entity, roles.time, recorded_step(data, roles.time))
    return roles


def record_roles(data: xr.Dataset, roles: Roles) -> xr.Dataset:
    """Record roles in `attrs`, and on the coordinates, which a single variable takes along."""
    data = data.copy()
    for coordinate in data.coords.values():
        coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k != "panel_role"}
    for name in roles.keys:
        if name in data.coords:
            data[name].attrs["panel_role"] = "time" if name == roles.time else "entity"
    labels, freq = data.get_index(roles.time), roles.freq
    if freq is None and unit_after_colon(labels, roles.time):
        # A selection of these labels may no longer show whether they are quarters or months.
        freq = read_calendar(labels, roles.time).freq
    if freq is not None:
        if roles.time not in data.coords:
            data = data.assign_coords({roles.time: data[roles.time]})
        data[roles.time].attrs.update(step_attrs(read_calendar(labels, roles.time, freq), freq))
    elif roles.time in data.coords:
        for attr in STEP_ATTRS:
            data[roles.time].attrs.pop(attr, None)
    entity = roles.entity[0] if len(roles.entity) == 1 else list(roles.entity)
    return data.assign_attrs(entity=entity, time=roles.time)


def as_names(names: Entity) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str | int) else tuple(names)


def recorded_names(data: xr.Dataset, role: str) -> list[str]:
    """The names recorded for the role ``"entity"`` or ``"time"``, whether still dims or not."""
    marked = [str(n) for n in data.coords if data.variables[n].attrs.get("panel_role") == role]
    return list(dict.fromkeys([*_names_in_attrs(data, role), *marked]))


def _names_in_attrs(data: xr.Dataset, role: str) -> tuple[str, ...]:
    names = data.attrs.get(role)
    return as_names(names) if isinstance(names, str | list | tuple) else ()


def stacked_dims(data: xr.Dataset) -> dict[str, list[str]]:
    """Each dim that has a MultiIndex, with the names of its levels."""
    indexes = {str(dim): data.indexes.get(dim) for dim in data.dims}
    return {
        dim: list(index.names) for dim, index in indexes.items() if isinstance(index, pd.MultiIndex)
    }


def _recorded_dims(data: xr.Dataset, role: str) -> list[str]:
    """The dims that now have a recorded role."""
    names = recorded_names(data, role)
    if role == "entity":
        # Units that were stacked, with each other or with a batch, make the stacked dim the unit.
        stacked = {level: dim for dim, levels in stacked_dims(data).items() for level in levels}
        names = [stacked.get(name, name) for name in names]
    return [name for name in dict.fromkeys(names) if name in data.dims]


def _only(names: Sequence[Any]) -> Any:
    """The name, if there is exactly one."""
    return names[0] if len(names) == 1 else None


def _ambiguous(names: list[str], entity: tuple[str, ...], time: str | None) -> PanelError:
    """The error for roles that cannot be told, with our best guess as its example."""
    if len(names) < 2:
        return PanelError(
            f"A panel needs a unit and a period, but the data have only {names}. To keep one "
            "unit as a panel, select it with a list: data.sel(country=['FRA'])."
        )
    time = time or next((name for name in names if name.lower() in TIME_LIKE), names[-1])
    guess = entity or (next(name for name in names if name != time),)
    example = option(entity=guess[0] if len(guess) == 1 else list(guess), time=time)
    advice = in_python(
        message(
            "Say so in this call, as in {roles}, or once with xp.as_panel(data, {roles}).",
            roles=example,
        ),
        message("Say so, as in {roles}.", roles=example),
    )
    return PanelError(f"Cannot tell which of {names[:12]} are the unit and the period. " + advice)


def roles_from_index(data: Any, entity: Entity, time: str | None) -> tuple[Any, Entity, str | None]:
    """The data and their roles, taken from an index of two levels if nothing else gives them."""
    if not isinstance(data, pd.DataFrame) or data.index.nlevels != 2:
        return data, entity, time
    given = list(data.index.names)
    named = [name for name in given if name is not None]
    are_both_named = len(named) == 2
    try:
        choose_roles(
            [*named, *data.columns], entity, time, None, dims=given if are_both_named else []
        )
    except PanelError:
        pass
    else:
        return data, entity, time

    first = "entity" if given[0] is None else given[0]
    second = "time" if given[1] is None else given[1]
    are_usable = isinstance(first, str) and isinstance(second, str) and first != second
    clash_with_columns = ({first, second} - set(named)) & set(data.columns)
    agree_with_arguments = entity in (None, first, (first,)) and time in (None, second)
    if not are_usable or clash_with_columns or not agree_with_arguments:
        return data, entity, time
    levels = data.index.levels
    if _evidence_of_time(given[0], levels[0]) <= _evidence_of_time(given[1], levels[1]):
        return data.rename_axis(index=[first, second]), first, second
    if are_both_named:
        return data, second, first
    raise PanelError(
        "The index is read as (unit, period), but its first level looks like periods. Swap "
        "the levels with data.swaplevel(), or name them with data.rename_axis([...]) and pass "
        "the names, as in " + option(entity="country", time="year") + "."
    )


def _evidence_of_time(name: Any, labels: pd.Index) -> int:
    """How much an index level looks like periods: 3 dates, 2 years, 1 other numbers, 0 text."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or str(name).lower() in TIME_LIKE:
        return 3
    if labels.dtype.kind not in "iuf":
        starts_with_year = labels.astype(str).str.match(r"(1[5-9]|20)\d\d").all()
        return 2 if starts_with_year else 0
    return 2 if labels.min() >= FIRST_YEAR and labels.max() <= LAST_YEAR else 1


def refuse_crossed(data: xr.Dataset, roles: Roles, dims: Collection[Hashable]) -> None:
    """Refuse a merge of two files that kept both their keys, and so pairs every unit with all.

    `dims` are those of the variables that a model reads.
    """
    in_use = list(dict.fromkeys([*roles.keys, *dims]))
    for first, second in itertools.combinations(in_use, 2):
        if first in roles.keys and _are_one_key(data, first, second):
            thing = "period" if first == roles.time else "unit"
            raise PanelError(
                f"{first!r} and {second!r} look like one key from two sources, as xr.merge leaves "
                f"them. Every {thing} of one would be paired with every {thing} of the other. Join "
                "the sources with xp.join(first, second), which matches them."
            )


def _are_one_key(data: xr.Dataset, first: Hashable, second: Hashable) -> bool:
    """Whether two dims are the same key under two names, by their roles or by their labels."""
    if not {first, second} <= data.xindexes.keys():
        return False
    marks = {data.variables[dim].attrs.get("panel_role") for dim in (first, second)}
    is_spanned = any({first, second} <= set(each.dims) for each in data.data_vars.values())
    if marks in ({"entity"}, {"time"}):
        # A panel of pairs records both dims, and has a variable over both.
        recorded = set(_names_in_attrs(data, marks.pop()))
        has_one = len(recorded & {first, second}) == 1 and recorded <= set(data.dims)
        return has_one or not is_spanned
    if is_spanned:
        return False
    ours, theirs = data.indexes[first], data.indexes[second]
    # Two plain counts, such as of units and of replications, overlap by chance.
    is_count = ours.dtype.kind in "iu" and len(ours) > 0 and ours.min() <= 1
    return not is_count and 2 * ours.isin(theirs).sum() > len(ours)
