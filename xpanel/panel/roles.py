"""Which dims or columns identify the unit and the period."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xpanel.errors import PanelError, suggest
from xpanel.panel.calendar import read_calendar
from xpanel.panel.freq import Freq
from xpanel.panel.periods import unit_after_colon
from xpanel.panel.recorded_step import STEP_ATTRS, recorded_step, step_attrs
from xpanel.spelling import either, option, option_name

Entity = str | Sequence[str] | None

TIME_LIKE = {"year", "date", "month", "quarter", "period", "week", "day", "t", "time", "wave"}


@dataclass(frozen=True)
class Roles:
    entity: tuple[str, ...]
    time: str
    freq: Freq = None

    @property
    def keys(self) -> tuple[str, ...]:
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
    for role, name in (*(("entity", key) for key in keys), ("time", time)):
        if name is not None and (not isinstance(name, Hashable) or name not in names):
            raise PanelError(f"{option(**{role: name})} is not in the data. {suggest(name, names)}")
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
            f"{option(entity=list(keys))} and {option(time=time)} must all be different names."
        )
    return Roles(keys, time, freq)


def dataset_roles(
    data: xr.Dataset, dims: Collection[Hashable], entity: Entity, time: str | None, freq: Freq
) -> Roles:
    """Roles among a Dataset's `dims`: as given, else as recorded, else by name."""
    if time is None:
        time = _only([n for n in _recorded(data, "time") if n not in as_names(entity)])
    if entity is None:
        entity = [name for name in _recorded(data, "entity") if name != time]
    given = [name for name in (*as_names(entity), time) if name in data.dims]
    names = list(dict.fromkeys([*dims, *given]))
    if not entity and recorded_names(data, "entity") and not {"i", "entity"} & set(names):
        raise PanelError(
            f"The data no longer have the unit dim {recorded_names(data, 'entity')[0]!r}. Name the "
            f"one to use with {option_name('entity')}, or select single units with a list: "
            "data.sel(dim=[label])."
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
    if names is None:
        return ()
    return (names,) if isinstance(names, str | int) else tuple(names)


def recorded_names(data: xr.Dataset, role: str) -> list[str]:
    noted = data.attrs.get(role)
    listed = as_names(noted) if isinstance(noted, str | list | tuple) else ()
    marked = [str(n) for n in data.coords if data.variables[n].attrs.get("panel_role") == role]
    return list(dict.fromkeys([*listed, *marked]))


def stacked_dims(data: xr.Dataset) -> dict[str, list[str]]:
    """Each dim that has a MultiIndex, with the names of its levels."""
    indexes = {str(dim): data.indexes.get(dim) for dim in data.dims}
    return {
        dim: list(index.names) for dim, index in indexes.items() if isinstance(index, pd.MultiIndex)
    }


def _recorded(data: xr.Dataset, role: str) -> list[str]:
    names = recorded_names(data, role)
    if role == "entity":
        # Units that were stacked, with each other or with a batch, make the stacked dim the unit.
        stacked = {level: dim for dim, levels in stacked_dims(data).items() for level in levels}
        names = [stacked.get(name, name) for name in names]
    return [name for name in dict.fromkeys(names) if name in data.dims]


def _only(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else None


def _ambiguous(names: list[str], entity: tuple[str, ...], time: str | None) -> PanelError:
    if len(names) < 2:
        return PanelError(
            f"A panel needs a unit and a period, but the data have only {names}. To keep one "
            "unit as a panel, select it with a list: data.sel(country=['FRA'])."
        )
    time = time or next((name for name in names if name.lower() in TIME_LIKE), names[-1])
    guess = entity or (next(name for name in names if name != time),)
    example = option(entity=guess[0] if len(guess) == 1 else list(guess), time=time)
    advice = either(
        f"Say so in this call, as in {example}, or once with xp.as_panel(data, {example}).",
        f"Say so, as in {example}.",
    )
    return PanelError(f"Cannot tell which of {names[:12]} are the unit and the period. {advice}")
