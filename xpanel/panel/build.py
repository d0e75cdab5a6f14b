"""Making a panel Dataset from the user's data, and making it balanced."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, require_choice
from xpanel._utils.messages import Listing, listing, show, suggest
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.calendar import Calendar, read_calendar
from xpanel.panel.categories import storable, with_owner
from xpanel.panel.long import LongTable, is_frame
from xpanel.panel.periods import OBSERVED, Freq
from xpanel.panel.roles import (
    Entity,
    Roles,
    as_names,
    dataset_roles,
    record_roles,
    recorded_names,
    roles_from_index,
    stacked_dims,
)

GAPS_CLOSED = NoteKind(
    "gaps_closed",
    "warning",
    "Lags now reach across the dropped periods of {time!r}: {periods}.",
    "With {freq='observed'} they leave no gaps. To keep the gaps, fit the panel as it was.",
    brief="",
)
WEIGHTS_TRIMMED = NoteKind(
    "weights_trimmed",
    "warning",
    "{weights!r} lost the rows and columns of the dropped units.",
    "If its rows should sum to one, apply xp.row_standardize to it.",
    brief="",
)


def as_panel(
    data: Any, entity: Entity = None, time: str | None = None, freq: Freq = None
) -> xr.Dataset:
    """Make a panel: a Dataset that records which dims are the unit and the period.

    Parameters
    ----------
    data : DataFrame or Dataset
        A long pandas (flat or MultiIndex) or polars frame, or an xarray Dataset.
    entity : str or list of str
        What identifies a unit; two names for a 3-D panel.
    time : str
        What identifies a period: numbers, dates, or text such as ``"1990Q1"``.
    freq : str or number, optional
        The step between periods, such as ``5``, ``"Q"`` or ``"5Y"``. Inferred by default.
        ``"observed"`` counts the periods that the data have as consecutive, as for trading days.

    Returns
    -------
    Dataset
        Periods are in calendar order. From a frame, units are sorted, absent rows become NaN,
        and each variable keeps only the dims over which it varies.

    Examples
    --------
    >>> import xpanel as xp
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"firm": ["a", "a", "b"], "year": [1990, 1991, 1991], "y": [1, 2, 3]})
    >>> xp.as_panel(rows, entity="firm", time="year")["y"].values.tolist()
    [[1.0, 2.0], [nan, 3.0]]
    """
    data, entity, time = roles_from_index(data, entity, time)
    data = frame_or_dataset(data, entity, time)
    if isinstance(data, xr.Dataset):
        roles = dataset_roles(data, _panel_dims(data), entity, time, freq)
        order = np.argsort(dataset_calendar(data, roles).positions)
        if (np.diff(order) < 0).any():
            data = data.isel({roles.time: order})
        return record_roles(data, roles)
    table = LongTable(data, entity, time, freq)
    dims = {name: table.dims_of(name) for name in table.names}
    variables = {}
    for name in table.names:
        values, attrs = storable(*table.column(name))
        variables[name] = table.gridded(values, dims[name], with_owner(attrs, name))
    coords = {key: (key, labels) for key, labels in table.levels.items()}
    return record_roles(xr.Dataset(variables, coords), table.roles)


def balance(
    panel: Any,
    variables: str | Sequence[str] | None = None,
    *,
    drop: str = "units",
    entity: Entity = None,
    time: str | None = None,
) -> xr.Dataset:
    """Keep the part of a panel in which every unit has every period.

    Parameters
    ----------
    panel : Dataset or DataFrame
        Anything that `as_panel` takes.
    variables : str or list of str, optional
        The variables that must be observed. By default, all.
    drop : {"units", "periods"}
        Whether to give up the incomplete units or the incomplete periods. Units and periods with
        no complete observation go in either case.
    entity, time : optional
        As in `as_panel`.

    Returns
    -------
    Dataset
        In a 3-D panel, an incomplete cell becomes NaN. A weights matrix own_keys in the panel loses
        the rows and columns of dropped units, and is not standardised again.

    Examples
    --------
    >>> import xpanel as xp
    >>> world = xp.balance(xp.datasets.load("co2"), ["co2pc", "gdppc"])
    >>> world["co2pc"].shape
    (97, 51)
    """
    require_choice("drop", drop, ("units", "periods"))
    data = as_panel(panel, entity, time)
    roles = dataset_roles(data, (), None, None, None)
    names: Sequence[Hashable] = as_names(variables)
    if not names:
        panel_dims = set(_panel_dims(data))
        names = [name for name in data if set(data[name].dims) <= panel_dims]
    for name in names:
        if name not in data:
            raise PanelError(f"{name!r} is not in the panel. {suggest(name, data)}")
    complete = xr.DataArray(np.ones([data.sizes[key] for key in roles.keys], bool), dims=roles.keys)
    for name in names:
        observed = data[name].notnull().variable
        complete = complete & observed.all([d for d in observed.dims if d not in roles.keys])
    complete = complete.compute()
    units, periods = complete.any(roles.time), complete.any(roles.entity)
    if drop == "units":
        units = units & (complete | ~periods).all(roles.time)
    else:
        periods = periods & (complete | ~units).all(roles.entity)
    if not (units.any() and periods.any()):
        other = "periods" if drop == "units" else "units"
        raise PanelError(
            f"Dropping the {drop} that are incomplete in {listing(map(show, names))} leaves "
            f"nothing. Name fewer variables, select a shorter span first, or try drop={other!r}."
        )
    step = dataset_calendar(data, roles).freq
    kept = _keep_units(data, roles, units).isel({roles.time: periods.values})
    if step == OBSERVED:
        _warn_of_closed_gaps(data.get_index(roles.time), periods.values, roles.time)
    if roles.freq is not None:
        return record_roles(kept, roles)
    if dataset_calendar(kept, roles).freq != step:
        # The periods that were dropped remain gaps.
        return record_roles(kept, Roles(roles.entity, roles.time, step))
    return kept


def _warn_of_closed_gaps(labels: pd.Index, kept: Array, time: str) -> None:
    """Warn if a period between the first and the last of those `kept` was dropped."""
    first, last = np.flatnonzero(kept)[[0, -1]]
    inner = labels[first:last][~kept[first:last]]
    if len(inner):
        warn(GAPS_CLOSED(time=time, periods=Listing(list(inner), map(show, inner))))


def _keep_units(data: xr.Dataset, roles: Roles, units: xr.DataArray) -> xr.Dataset:
    """Select the flagged `units`, also along the columns of any weights matrix."""
    kept = {key: units.any([d for d in roles.entity if d != key]).values for key in roles.entity}
    if len(roles.entity) > 1:  # A single pair cannot be cut out of the grid, only blanked.
        full = [name for name in data if set(roles.keys) <= set(data[name].dims)]
        data = data.assign({name: data[name].where(units) for name in full})
    for name, variable in data.items():
        unit_dims = [str(dim) for dim in variable.dims if dim in roles.entity]
        other_dims = [dim for dim in variable.dims if dim not in roles.keys]
        if not (variable.ndim == 2 and unit_dims and other_dims):
            continue
        kept_rows = kept[unit_dims[0]]
        if kept_rows.all():
            continue
        rows, columns = data.get_index(unit_dims[0]), data.get_index(other_dims[0])
        if set(rows) == set(columns):
            kept[str(other_dims[0])] = columns.isin(rows[kept_rows])
            warn(WEIGHTS_TRIMMED(weights=name))
    return data.isel(kept)


def frame_or_dataset(data: Any, entity: Entity, time: str | None) -> Any:
    """The user's data as a long frame, or as a Dataset whose dims bear the given names."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        return _keys_as_dims(data, entity, time)
    if not is_frame(data):
        raise PanelError(
            "The data must be an xarray Dataset or a long pandas or polars DataFrame, not "
            f"{type(data).__name__}."
        )
    return data


def _keys_as_dims(data: xr.Dataset, entity: Entity, time: str | None) -> xr.Dataset | pd.DataFrame:
    """Make a dim of each key that is only a coordinate, by expanding, swapping or unstacking."""
    given = [key for key in (*as_names(entity), time) if isinstance(key, str)]
    recorded_times = recorded_names(data, "time")
    keys = list(dict.fromkeys([*given, *recorded_names(data, "entity"), *recorded_times]))
    # Selecting one unit or period leaves a scalar label; it is still a panel of size one.
    single = [key for key in keys if key in data.coords and not data[key].ndim]
    data = data.expand_dims(single) if single else data
    keys_along: dict[Hashable, list[str]] = {}
    for key in keys:
        if key in data.variables and key not in data.dims and data[key].ndim == 1:
            keys_along.setdefault(data[key].dims[0], []).append(key)
    for dim, own_keys in keys_along.items():
        if dim in given and not set(own_keys) & set(given):
            continue
        if len(data.sizes) == 1 and len(own_keys) > 1:  # a long frame in all but its type
            return data.to_dataframe()
        if dim not in stacked_dims(data) and len(own_keys) == 1:
            data = data.swap_dims({dim: own_keys[0]})
            continue
        if dim not in stacked_dims(data):
            data = data.set_index({dim: tuple(own_keys)})
        if set(own_keys) & {*given, *recorded_times, "t", "time"}:
            labels = data.get_index(dim)
            _require_distinct(labels, labels, str(dim))
            data = data.unstack([dim])
    return data


def dataset_calendar(data: xr.Dataset, roles: Roles) -> Calendar:
    """The calendar of a Dataset, once its labels are known to be sound."""
    for key in roles.keys:
        labels = data.get_index(key)
        if not len(labels):
            raise PanelError(f"The data are empty along {key!r}.")
        if not isinstance(labels, pd.MultiIndex) and labels.hasnans:
            raise PanelError(f"{key!r} has a missing label. Give it one, or drop it.")
        _require_distinct(labels, labels, key)
    calendar = read_calendar(data.get_index(roles.time), roles.time, roles.freq)
    _require_distinct(calendar.labels, pd.Index(calendar.positions), roles.time)
    return calendar


def _require_distinct(labels: pd.Index, meanings: pd.Index, key: str) -> None:
    """Refuse `labels` that have the same entry in `meanings`, as two dates of one quarter may."""
    if meanings.has_duplicates:
        repeated = labels[meanings.duplicated(keep=False)].unique()
        raise PanelError(
            f"Duplicate keys: {key!r} has more than one entry for {listing(map(show, repeated))}. "
            "Drop or combine the copies, or put them along a dim of their own."
        )


def _panel_dims(data: xr.Dataset) -> Collection[Hashable]:
    """Dims other than one that only indexes the columns of a weights matrix."""
    recorded = data.attrs.get("time")
    time_names = {"t", "time", recorded if isinstance(recorded, str) else ""}
    with_time = [variable.dims for variable in data.values() if time_names & set(variable.dims)]
    return list(dict.fromkeys(dim for dims in with_time for dim in dims)) or list(data.dims)
