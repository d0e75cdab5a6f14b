"""Joining panels from several sources, whose dims, unit codes and dates are spelt differently.

The dims are renamed to those of the first panel, then the units are aligned, then the periods, and
last the variables are merged.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.errors import PanelError, XPanelError, message_of, require_choice
from xpanel._utils.messages import count, in_python, listing, message, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.build import as_panel
from xpanel.panel.calendar import read_calendar, recorded_step
from xpanel.panel.periods import OBSERVED, Freq, read_periods
from xpanel.panel.roles import Roles, as_names, dataset_roles, recorded_names

_PARTS_PER_YEAR = {"Y": 1, "Q": 4, "M": 12}
# Numbers between these are years, or parts of them. Larger ones join a year to a part, as 199001.
_LOWEST_YEAR, _HIGHEST_YEAR = 1000, 3000
# The search for misspelt labels takes so many of a panel's, and compares them with so many of each
# other panel's. Two are alike from this similarity on, as difflib measures it.
_MOST_LABELS_CHECKED = 200
_MOST_LABELS_COMPARED = 2_000
_LEAST_SIMILARITY = 0.8


UNMATCHED_UNITS = NoteKind(
    "unmatched_units",
    "warning",
    "Some units are not in every panel, and are {outcome}. {details}",
    "{hint}",
    brief="",
)
AMBIGUOUS_DATE_MATCH = NoteKind(
    "ambiguous_date_match",
    "warning",
    "{date} in {panel} is matched with {other_date} in {other_panel}, by the calendar.",
    "If they stand for different periods, date both panels in the same way.",
    brief="",
)


class Source(NamedTuple):
    """A panel to be joined, and what messages call it."""

    title: str
    data: xr.Dataset


def join(*panels: Any, how: str = "outer") -> xr.Dataset:
    """Put the variables of several panels into one.

    Dims are matched by their roles, whatever they are called, and take the first panel's names.
    Units are matched by label and periods by the calendar: 1990 is the year of 1990-12-31.

    Parameters
    ----------
    *panels : Dataset or DataArray
        As from `read_panel` or `as_panel`. After the first, one may have only units or only
        periods.
    how : {"outer", "inner", "left"}
        Keep the units and periods that any panel has, that all have, or that the first has. Units
        that some panel lacks are named in a warning.

    Returns
    -------
    Dataset
        Panels of different frequencies, or with a variable of the same name, are refused.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> list(xp.join(states[["gsp"]], states[["emp"]].rename(state="name")))
    ['gsp', 'emp']
    """
    if len(panels) == 1 and isinstance(panels[0], list | tuple):
        panels = tuple(panels[0])
    if not panels:
        raise XPanelError("There is nothing to join. Pass two or more panels.")
    return join_titled({f"panel {place}": each for place, each in enumerate(panels, 1)}, how)


def join_titled(panels: dict[str, Any], how: str) -> xr.Dataset:
    """`join`, with a title for each panel, such as the name of its file."""
    require_choice("how", how, ("outer", "inner", "left"))
    (title, data), *others = panels.items()
    first = as_panel(data)
    roles = dataset_roles(first, (), None, None, None)
    sources = [Source(title, first)]
    sources += [Source(title, _in_roles(data, roles, title)) for title, data in others]
    for dim in roles.entity:
        sources = _on_common_units(sources, dim, how)
    sources, freq = _on_common_periods(sources, roles, how)
    joined = _merged(sources, roles)
    skipped = "\n".join(filter(None, (each.data.attrs.get("skipped") for each in sources)))
    if skipped:
        joined.attrs["skipped"] = skipped
    return as_panel(joined, roles.entity, roles.time, freq)


def _in_roles(data: Any, roles: Roles, title: str) -> xr.Dataset:
    """A further panel, with the first one's names for its dims."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset) and set(data.dims) == set(roles.entity):
        return data
    if isinstance(data, xr.Dataset) and len(data.dims) == 1:
        (dim,) = data.dims
        if dim in roles.keys:
            return data
        if dim in recorded_names(data, "time"):
            return data.rename({dim: roles.time})
        if dim in recorded_names(data, "entity") and len(roles.entity) == 1:
            return data.rename({dim: roles.entity[0]})
        raise PanelError(f"Rename the dim {dim!r} of {title} to one of {list(roles.keys)}.")
    try:
        data = as_panel(data)
    except PanelError as error:
        raise PanelError(f"In {title}: " + message_of(error)) from None
    entity, time = as_names(data.attrs["entity"]), data.attrs["time"]
    # Entity dims are paired by name, whatever its case, and those left over by their order.
    spellings = {name.casefold(): name for name in roles.entity}
    names = {}
    for name in entity:
        match = name if name in roles.entity else spellings.get(name.casefold())
        if match:
            names[name] = match
    unnamed = [name for name in entity if name not in names]
    free = [name for name in roles.entity if name not in names.values()]
    if unnamed and len(entity) != len(roles.entity):
        raise PanelError(
            f"The units of {title} are {list(entity)}, and those of the first {list(roles.entity)}."
            " Put the panel with more dims first, and rename the other's dim to the one meant."
        )
    names |= dict(zip(unnamed, free, strict=False)) | {time: roles.time}
    names = {old: new for old, new in names.items() if old != new}
    taken = [new for new in names.values() if new in data.variables and new not in names]
    if taken:
        raise PanelError(
            f"{taken[0]!r} is a dim of the first panel and a variable of {title}. If it is the "
            "same key, read both by it; otherwise rename or drop that variable."
        )
    return data.rename(names)


def _on_common_units(sources: list[Source], dim: str, how: str) -> list[Source]:
    """Reindex each source to the units of the join, along one entity dim."""
    own = [each for each in sources if dim in each.data.dims]
    for each in own:
        if dim not in each.data.indexes or each.data.indexes[dim].has_duplicates:
            raise PanelError(f"In {each.title}, {dim!r} needs a distinct label for each unit.")
    indexes = _in_one_spelling([each.data.indexes[dim] for each in own])
    for each, index in zip(own[1:], indexes[1:], strict=True):
        if not index.isin(indexes[0]).any():
            raise PanelError(
                f"No unit of {each.title} ({listing(map(show, index), limit=3)}) is in "
                f"{own[0].title} ({listing(map(show, indexes[0]), limit=3)}). Read both by the "
                "same kind of label, such as the ISO code."
            )
    kept = _combined(indexes, how)
    _warn_of_unmatched([each.title for each in own], indexes, kept)
    labels = dict(zip((each.title for each in own), indexes, strict=True))
    aligned = [_reindexed(each, dim, labels.get(each.title), kept) for each in sources]
    return _relabelled(aligned, dim, _of_one_type(kept))


def _of_one_type(labels: pd.Index) -> pd.Index:
    """Labels as all numbers or all text, since a mixture could be neither sorted nor saved."""
    if len({isinstance(label, str) for label in labels}) < 2:
        return labels
    texts = [each if isinstance(each, str) else str(each).removesuffix(".0") for each in labels]
    are_numbers = not isinstance(labels[0], str) and all(map(str.isdecimal, texts))
    plain = pd.Index(list(map(int, texts)) if are_numbers else texts)
    return plain if plain.is_unique else labels


def _relabelled(sources: list[Source], dim: str, labels: pd.Index) -> list[Source]:
    """Give `labels` to each source that has `dim`."""
    relabelled = []
    for title, data in sources:
        if dim in data.dims:
            data = data.assign_coords({dim: labels.rename(None)})
        relabelled.append(Source(title, data))
    return relabelled


def _in_one_spelling(indexes: list[pd.Index]) -> list[pd.Index]:
    """Respell codes as the first panel that has them does, so that 1001 matches "01001"."""

    def code(label: Any) -> Any:
        return int(label) if isinstance(label, str) and label.isdecimal() else label

    spelling: dict[Any, Any] = {}
    respelt = []
    for index in indexes:
        labels = list(index)
        if len(set(map(code, labels))) == len(labels):
            labels = [spelling.setdefault(code(label), label) for label in labels]
        respelt.append(index if labels == list(index) else pd.Index(labels, tupleize_cols=False))
    return respelt


def _combined(indexes: list[pd.Index], how: str) -> pd.Index:
    """The labels that a join keeps, in the order in which they first occur."""
    kept = indexes[0]
    for index in indexes[1:]:
        if how == "inner":
            kept = kept[kept.isin(index)]
        elif how == "outer" and not index.isin(kept).all():
            kept = kept.append(index[~index.isin(kept)])
    return kept


def _warn_of_unmatched(titles: list[str], indexes: list[pd.Index], kept: pd.Index) -> None:
    """Name the units that some panel lacks, and say what becomes of them."""
    everywhere = _combined(indexes, "inner")
    unmatched = [index[~index.isin(everywhere)] for index in indexes]
    by_panel = {
        title: list(labels) for title, labels in zip(titles, unmatched, strict=True) if len(labels)
    }
    if not by_panel:
        return
    if len(kept) == len(everywhere):
        outcome = "left out"
    elif len(kept) < len(_combined(indexes, "outer")):
        outcome = f"kept, with missing values, only if {titles[0]} has them"
    else:
        outcome = "kept, with missing values"
    details = " ".join(
        f"{count(len(labels), 'unit')} of {title}: {listing(map(show, labels), limit=12)}."
        for title, labels in by_panel.items()
    )
    alike = _near_spellings(unmatched)
    hint = f"Perhaps {listing(alike)}; if so, rename them." if alike else ""
    warn(UNMATCHED_UNITS(outcome=outcome, details=details, hint=hint, by_panel=by_panel))


def _near_spellings(unmatched: list[pd.Index]) -> list[str]:
    """Guesses such as ``'Korea' is 'Korea, Rep.'``, among each panel's unmatched labels."""

    def words(label: str) -> str:
        return " ".join(re.findall(r"\w+", label.casefold()))

    pairs = []
    for place, labels in enumerate(unmatched):
        later = [
            label for index in unmatched[place + 1 :] for label in index[:_MOST_LABELS_COMPARED]
        ]
        others = {words(each): each for each in later if isinstance(each, str)}
        others = {key: each for key, each in others.items() if each not in labels}
        for label in labels[:_MOST_LABELS_CHECKED]:
            if not isinstance(label, str):
                continue
            own = words(label)
            # 'Viet Nam' and 'Vietnam' differ by a letter, and 'Korea' and 'Korea, Rep.' by a word.
            close = difflib.get_close_matches(own, others, n=1, cutoff=_LEAST_SIMILARITY)
            if not close:
                close = [key for key in others if _is_within(own, key) or _is_within(key, own)]
            if close:
                pairs.append(f"{show(label)} is {show(others[close[0]])}")
    return pairs


def _is_within(part: str, whole: str) -> bool:
    """Whether all words of `part` are in `whole`. A code of three letters does not count."""
    return len(part) > 3 and set(part.split()) <= set(whole.split())


class Periods(NamedTuple):
    """A panel's periods, counted in `unit` from an origin that all panels share."""

    unit: str
    step: float
    ordinals: pd.Index
    description: str
    is_observed: bool


def _periods(data: xr.Dataset, time: str) -> Periods:
    """The periods of one source. Numeric years count as dates, so that 1990 matches 1990-12-31."""
    freq = recorded_step(data, time) if time in data.variables else None
    calendar = read_calendar(data.get_index(time), time, None if freq == OBSERVED else freq)
    unit, step = calendar.unit, calendar.step
    ordinals = calendar.origin + step * calendar.positions
    if not unit and ordinals.min() >= _LOWEST_YEAR and ordinals.max() < _HIGHEST_YEAR:
        for name, parts in _PARTS_PER_YEAR.items():
            if np.allclose(ordinals * parts, np.round(ordinals * parts), atol=0.05, rtol=0):
                unit, step = name, round(step * parts)
                ordinals = np.round((ordinals - 1970) * parts)
                break
    elif unit == "D" and step % 7 == 0:  # a week has one label or another
        unit, step, ordinals = "W", step / 7, (ordinals + 3) // 7
    description = replace(calendar, unit=unit, step=step).describe()
    return Periods(unit, step, pd.Index(np.round(ordinals, 6)), description, freq == OBSERVED)


def _on_common_periods(sources: list[Source], roles: Roles, how: str) -> tuple[list[Source], Freq]:
    """Reindex each source to the periods of the join. Also gives the `freq` to record."""
    time = roles.time
    own = [each for each in sources if time in each.data.dims]
    periods = [_periods(each.data, time) for each in own]
    first = periods[0]
    for each, other in zip(own[1:], periods[1:], strict=True):
        has_steps = len(first.ordinals) > 1 and len(other.ordinals) > 1
        has_steps &= not (first.is_observed and other.is_observed)
        if first.unit != other.unit or (has_steps and not np.isclose(first.step, other.step)):
            raise PanelError(
                f"{own[0].title} has a time step of {first.description}, and {each.title} of "
                f"{other.description}. Convert one of them first"
                + in_python(", as in data.resample(time='YS').mean()")
                + message(
                    ". If the longer step only comes from gaps, read that one with the shorter, as "
                    "in {freq='Y'}."
                )
            )
        if not other.ordinals.isin(first.ordinals).any():
            raise PanelError(f"{own[0].title} and {each.title} have no period in common.")
        _warn_of_ambiguous_dates((own[0], each), (first, other), time)
    kept = _combined([each.ordinals for each in periods], how).sort_values()
    if not len(kept):
        raise PanelError("No period is in every panel. Use how='outer'.")
    ordinals = {each.title: other.ordinals for each, other in zip(own, periods, strict=True)}
    labels = _period_labels([each.data.get_index(time) for each in own], periods, kept, time)
    aligned = [_reindexed(each, time, ordinals.get(each.title), kept) for each in sources]
    aligned = _relabelled(aligned, time, labels)
    freq = roles.freq
    step = read_calendar(own[0].data.get_index(time), time, freq).freq
    if freq is None and len(first.ordinals) > 1 and read_calendar(labels, time).freq != step:
        freq = step  # the periods that were left out remain gaps
    return aligned, freq


def _warn_of_ambiguous_dates(pair: Sequence[Source], periods: Sequence[Periods], time: str) -> None:
    """Warn if two dates that the calendar matches may stand for neighbouring periods.

    A Sunday may start its week or end it, and 1 July may start the year that 30 June ends.
    """
    unit = periods[0].unit
    labels = [read_periods(each.data.get_index(time), time) for each in pair]
    if unit not in ("W", "Q", "Y") or any(each.dtype.kind != "M" for each in labels):
        return
    shared = periods[0].ordinals.intersection(periods[1].ordinals)[0]
    ours, theirs = (
        pd.Timestamp(dates[each.ordinals.get_loc(shared)]).date()
        for dates, each in zip(labels, periods, strict=True)
    )
    has_one_sunday = (ours.isoweekday() == 7) != (theirs.isoweekday() == 7)
    straddles_months = abs(ours - theirs).days == 1 and ours.month != theirs.month
    is_ambiguous = has_one_sunday if unit == "W" else straddles_months
    if is_ambiguous:
        warn(
            AMBIGUOUS_DATE_MATCH(
                date=ours, panel=pair[0].title, other_date=theirs, other_panel=pair[1].title
            )
        )


def _period_labels(
    indexes: Sequence[pd.Index], periods: Sequence[Periods], kept: pd.Index, time: str
) -> pd.Index:
    """The first panel's own labels if it has every period; otherwise labels of its kind."""
    unit = periods[0].unit
    places = periods[0].ordinals.get_indexer(kept)
    if (places >= 0).all():
        return indexes[0][places].rename(None)
    if indexes[0].dtype.kind in "iuf":
        is_dated = indexes[0].max() > _HIGHEST_YEAR
    else:
        is_dated = read_calendar(indexes[0], time).is_dated
    if unit in _PARTS_PER_YEAR and is_dated:
        months = kept.to_numpy().astype(int) * (12 // _PARTS_PER_YEAR[unit])
        return pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[us]"))
    if unit in _PARTS_PER_YEAR or not unit:
        numbers = 1970 + kept / _PARTS_PER_YEAR[unit] if unit else kept
        return numbers if (numbers % 1).to_numpy().any() else numbers.astype(int)
    if unit == "W":  # on the first panel's day of the week
        weeks = (kept - periods[0].ordinals[0]).to_numpy().astype(int)
        return pd.DatetimeIndex(read_periods(indexes[0], time)[0] + weeks * np.timedelta64(7, "D"))
    dates = np.concatenate([read_periods(index, time) for index in indexes])
    ordinals = np.concatenate([each.ordinals for each in periods])
    known, first = np.unique(ordinals, return_index=True)
    return pd.DatetimeIndex(dates[first][np.searchsorted(known, kept)])


def _reindexed(source: Source, dim: str, labels: pd.Index | None, kept: pd.Index) -> Source:
    """Give the source these `labels` and reindex it to `kept`. One without `dim` has none."""
    if labels is None:
        return source
    data = source.data.assign_coords({dim: labels.rename(None)})
    if not labels.equals(kept):
        # Missing values would turn long codes into floats, and merge them.
        long = [n for n, v in data.items() if v.dtype.kind in "iu" and abs(v).max() > 2**53]
        data = data.assign({name: data[name].astype(object) for name in long})
        data = data.reindex({dim: kept.rename(None)})
    return source._replace(data=data)


def _merged(sources: list[Source], roles: Roles) -> xr.Dataset:
    """Merge the variables of aligned sources.

    Only a description of the units or periods, such as a name, may be in several, and then they
    must agree where both have it.
    """
    joined = sources[0].data
    owners = dict.fromkeys(joined.variables, sources[0].title)
    for title, data in sources[1:]:
        for name in [name for name in data.variables if name in owners and name not in data.dims]:
            ours, theirs = joined[name].variable, data[name].variable
            both = ours.notnull() & theirs.notnull()
            describes = ours.dims == theirs.dims and not set(roles.keys) <= set(ours.dims)
            if not (describes and both.any() and (ours.values[both] == theirs.values[both]).all()):
                raise PanelError(
                    f"Both {owners[name]} and {title} have a variable {name!r}. Rename or drop one"
                    + in_python(f", as in data.rename({{{name!r}: 'other'}})")
                    + "."
                )
            joined = joined.assign({name: ours.where(ours.notnull(), theirs).copy()})
            joined[name].attrs = ours.attrs
            data = data.drop_vars([name])
        owners |= dict.fromkeys(data.variables, title)
        joined = xr.merge([joined, data], compat="override", join="outer", combine_attrs="override")
    return joined
