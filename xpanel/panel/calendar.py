"""The calendar time axis: the step between periods, and each label's place on a complete grid.

Each label first becomes an *ordinal*: a plain number stays as it is, and a date becomes the count
of years, quarters, months, days or seconds since 1970. Its *position* on the grid is then
``(ordinal - origin) / step``. A position that no label has is a gap, which lags do not bridge.

A step that the user gave is kept in the attrs of the time coordinate; see `recorded_step`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import count, listing, message, option, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.periods import (
    FIRST_YEAR,
    LAST_YEAR,
    OBSERVED,
    UNIT_NAMES,
    Freq,
    has_model_calendar,
    model_clock,
    read_freq,
    read_periods,
    unit_after_colon,
)

MAX_PERIODS = 1_000_000
# A long grid that is nearly all gaps comes from a stray label, not from a study.
_SMALL_GRID = 1_000
_MAX_GRID_PER_LABEL = 20

# How far from the grid a label may lie, in steps. Twelfths of a year and other fine steps are
# stored to two or three decimals, and need more room.
_GRID_TOLERANCE = 0.002
_ROUNDED_GRID_TOLERANCE = 0.1
_FINE_STEP = 0.1

# Dates in distinct months are monthly only if they are at least this many days apart. If their
# day of the month also moves by more than the lengths of months differ, they may count days.
_LEAST_DAYS_IN_A_MONTHLY_STEP = 20
_MOST_DRIFT_IN_DAYS = 3

# The attrs that record a given step, and the number of steps between the closest periods then.
STEP_ATTRS = ("step", "step_least_gap")

_WHOLE_MONTHS = ("Y", "Q", "M")
# For each unit, the larger units in which a multiple of it is shown.
_LARGER = {"D": (("W", 7),), "s": (("h", 3600), ("min", 60))}

# Ways to join a year and a part of it in one number, as in 19900131, 19901 or 199001: for each
# unit, what the year may be multiplied by, and the last part.
_PACKINGS = {"D": ((10_000,), 1231), "Q": ((10, 100), 4), "M": ((100,), 12), "W": ((100,), 53)}


RECORDED_STEP_KEPT = NoteKind(
    "recorded_step_kept",
    "warning",
    "{time!r} keeps its recorded step of {step}, though no two periods are that close.",
    "If they were resampled, pass {inferred}; otherwise confirm the step with {freq=}.",
    brief="",
)


@dataclass(frozen=True)
class Calendar:
    """Period labels placed on a regular grid.

    Attributes
    ----------
    labels : Index
        The periods that the data have, as the user wrote them and in the user's order.
    positions : ``(label,)``
        The place of each on the grid, from 0.
    unit : str
        A key of `UNIT_NAMES`; empty when the labels are plain numbers; or `OBSERVED`, when the
        ordinals count the labels themselves, whether dates or numbers.
    origin, step : float
        The ordinal of the first period, and the distance between periods, in `unit`.
    whole, start
        For a `stretch`: the calendar that it was taken from, and its first position there.
    """

    labels: pd.Index
    positions: Array
    unit: str
    origin: float
    step: float
    whole: Calendar | None = None
    start: int = 0

    @property
    def uncut(self) -> Calendar:
        """The calendar of all the data, on which time is counted and dates are found."""
        return self.whole or self

    def stretch(self, first: int, last: int) -> Calendar:
        """The periods from one position to another, both of which have a label."""
        inside = (first <= self.positions) & (self.positions <= last)
        labels, positions = self.labels[inside], self.positions[inside] - first
        origin = self.origin + first * self.step
        return Calendar(labels, positions, self.unit, origin, self.step, self, first)

    @property
    def size(self) -> int:
        """The number of periods on the grid, gaps included."""
        return int(self.positions.max()) + 1

    @property
    def freq(self) -> str | float:
        """The `freq` argument that gives other labels this step."""
        if self.unit == OBSERVED:
            return OBSERVED
        return f"{self.step:.0f}{self.unit}" if self.unit else self.step

    @property
    def is_dated(self) -> bool:
        """Whether the labels are dates, as against plain numbers."""
        if self.unit == OBSERVED:
            return bool(read_periods(self.labels, "time").dtype.kind == "M")
        return bool(self.unit)

    def describe(self) -> str:
        """The step in words, such as ``5 years``."""
        if self.unit == OBSERVED:
            return "1 observed period"
        if not self.unit:
            return f"{self.step:g}"
        for unit, size in _LARGER.get(self.unit, ()):
            if self.step % size == 0:
                return count(self.step / size, UNIT_NAMES[unit])
        return count(self.step, UNIT_NAMES[self.unit])

    def trend(self, origin: float) -> Array:
        """Time as a regressor: numeric labels as they are, dates as 1, 2, ... from `origin`."""
        if self.whole is not None:
            return self.whole.trend(origin)[self.start : self.start + self.size]
        ordinals = self.origin + self.step * np.arange(self.size)
        return (ordinals - origin) / self.step + 1 if self.unit else ordinals

    def align(self, other: Calendar, name: str) -> Calendar:
        """`other`, which was read with this step, counted on the same axis as these periods."""
        if self.unit == OBSERVED:
            return self._align_observed(other, name)
        if self.unit and (getattr(self.labels, "tz", None) or has_model_calendar(self.labels)):
            # Results stored by earlier releases counted such days in UTC, or on our calendar.
            shift = self.origin - _period_numbers(self.labels, name, self.unit).min()
            return replace(other, origin=other.origin + shift)
        return other

    def times(self) -> Array:
        """The number or first day of every period on the grid, gaps included."""
        ordinals = self.origin + self.step * np.arange(self.size)
        if not self.unit:
            return ordinals
        if self.unit == OBSERVED:
            return np.sort(read_periods(self.labels, "time"))
        whole = np.round(ordinals).astype(np.int64)
        if self.unit == "B":
            return np.busday_offset(np.datetime64("1970-01-01"), whole)
        if self.unit not in _WHOLE_MONTHS and has_model_calendar(self.labels):
            seconds = np.sort(read_periods(self.labels, "time")).astype("datetime64[s]")
            filled = np.interp(range(self.size), np.sort(self.positions), seconds.astype(float))
            return filled.astype(np.int64).astype("datetime64[s]")
        # NumPy has no quarters, and its weeks start on Thursday.
        multiples = {"Q": (3 * whole, "M"), "W": (7 * whole - 3, "D"), "min": (whole, "m")}
        counts, unit = multiples.get(self.unit, (whole, self.unit))
        return counts.astype(f"datetime64[{unit}]").astype("datetime64[s]")

    def label(self, position: int) -> str:
        """The label of a position on the grid, for a message."""
        earlier = np.flatnonzero(self.positions <= position)
        nearest = earlier[self.positions[earlier].argmax()]
        text = show(self.labels[nearest]).strip("'")
        return text if self.positions[nearest] == position else f"the gap after {text}"

    def observed_unit(self, name: str) -> str:
        """The unit in which two labels are the same observed period."""
        periods = read_periods(self.labels, name)
        if periods.dtype.kind != "M":
            return ""
        # A weekend is a day like any other here.
        return unit_of(self.labels, periods, name).replace("B", "D")

    def _align_observed(self, other: Calendar, name: str) -> Calendar:
        """`align`, where periods are counted by their rank among both sets of labels."""
        unit = self.observed_unit(name)
        own = np.sort(_period_numbers(self.labels, name, unit))
        new = _period_numbers(other.labels, name, unit)
        # A new period may come before or after those of the fit, but not between them.
        misplaced = ~np.isin(new, own) & (own[0] < new) & (new < own[-1])
        misplaced |= pd.Index(new).duplicated()
        if misplaced.any():
            raise PanelError(
                message(
                    "With {freq='observed'}, the fit's periods are consecutive, which leaves no "
                    "place for these values of {name!r}: {labels}. Drop them, or fit again with "
                    "them.",
                    name=name,
                    labels=listing(map(show, other.labels[misplaced])),
                )
            )
        axis = np.union1d(own, new)
        ranks = np.searchsorted(axis, new) - np.searchsorted(axis, own[0])
        first = int(ranks.min())
        return replace(other, positions=ranks - first, origin=self.origin + first)


def read_calendar(labels: pd.Index, name: str, freq: Freq = None) -> Calendar:
    """Place distinct labels, in any order, on a grid whose step is `freq` or is inferred."""
    periods = read_periods(labels, name, freq=freq)
    if not np.isfinite(periods).all():
        raise PanelError(f"{name!r} has missing or infinite periods. Remove or correct them.")
    unit, step = read_freq(freq)
    if unit == OBSERVED:
        return _rank_periods(labels, name, periods)
    if periods.dtype.kind == "f":
        periods, unit, step = _interpret_numbers(periods, name, unit, step)
    elif step is not None and not unit:
        raise XPanelError(f"{name!r} holds dates, so freq needs a unit, as in 'M', 'Q' or '5Y'.")

    if periods.dtype.kind == "M":
        unit = unit or unit_of(labels, periods, name)
        ordinals = _ordinals(periods, unit, labels, name)
    else:
        ordinals = periods
    offsets = ordinals - ordinals.min()
    step = step or _infer_step(np.unique(offsets), name)
    places = offsets / step
    _require_modest_span(places, labels, name)
    # Twelfths of a year are stored to two or three decimals.
    tolerance = _ROUNDED_GRID_TOLERANCE if step < _FINE_STEP else _GRID_TOLERANCE
    off_grid = np.abs(places - np.round(places)) > tolerance
    if off_grid.any():
        given = f"a step of {step:g}" if freq is None else option(freq=freq)
        raise PanelError(
            "With " + given + f", these values of {name!r} fall between periods: "
            f"{listing(map(show, labels[off_grid]))}. Choose a smaller step or drop them."
        )
    return Calendar(labels, np.round(places).astype(np.intp), unit, float(ordinals.min()), step)


def _rank_periods(labels: pd.Index, name: str, periods: Array) -> Calendar:
    """The calendar for ``freq="observed"``: positions are the ranks of the periods."""
    instants = model_clock(labels) if has_model_calendar(labels) else periods
    return Calendar(labels, np.unique(instants, return_inverse=True)[1], OBSERVED, 1.0, 1.0)


def _interpret_numbers(
    values: Array, name: str, unit: str, step: float | None
) -> tuple[Array, str, float | None]:
    """Numbers stay numbers, unless they join a year to a quarter, month, week or day.

    Returns the periods, and the unit and step that then apply.
    """
    if step is not None and not unit:
        return values, "", step
    readings = {}
    for code in _PACKINGS:
        dates = unpack_dates(values, code)
        if dates is not None:
            readings[code] = dates
    if unit and readings:
        return readings.get(unit, next(iter(readings.values()))), unit, step
    has_fractions = (values % 1).any()
    if unit in ("Q", "M") and has_fractions:  # as 1990.25
        return values, "", (step or 1) / (4 if unit == "Q" else 12)
    if not readings:
        return values, "", step

    code, dates = next(iter(readings.items()))
    # Within one year, or for days within one month, the numbers are consecutive as they are.
    larger_periods = dates.astype("datetime64[M]" if code == "D" else "datetime64[Y]")
    if len(np.unique(larger_periods)) <= 1:
        return values, "", step
    if code in ("D", "M") and not has_fractions and "Q" not in readings:
        return dates, "", None
    raise PanelError(
        message(
            "{name!r} has values such as {low:.10g} and {high:.10g}, which look like a year joined "
            "to a {part}. Pass {freq} to read them so, or a numeric freq to read them as plain "
            "numbers.",
            name=name,
            low=values.min(),
            high=values.max(),
            part=UNIT_NAMES[code],
            freq=option(freq=code),
        )
    )


def unpack_dates(values: Array, unit: str) -> Array | None:
    """Numbers such as 199001 as dates, if all of them are a year joined to a `unit`; else None."""
    if unit not in _PACKINGS or values.min() < FIRST_YEAR:
        return None
    bases, last = _PACKINGS[unit]
    for base in bases:
        codes = values * base if (values % 1).any() else values
        year, part = np.divmod(np.round(codes), base)
        is_whole = np.abs(codes - np.round(codes)) < 0.02  # single precision rounds 1990.01
        is_year = (year >= FIRST_YEAR) & (year <= LAST_YEAR)
        if not (is_whole & is_year & (part >= 1) & (part <= last)).all():
            continue
        if unit == "W":
            # The first week of a year is the one with 4 January in it.
            fourth = (year.astype(int) - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
            monday = np.busday_offset(fourth, 0, roll="backward", weekmask="Mon")
            return (monday + 7 * (part.astype(int) - 1)).astype("datetime64[us]")
        month, day = {"Q": (3 * part - 2, 1), "M": (part, 1), "D": np.divmod(part, 100)}[unit]
        parts = pd.DataFrame({"year": year, "month": month, "day": day})
        dates = pd.to_datetime(parts, errors="coerce").to_numpy()
        if not np.isnat(dates).any():
            return dates.astype("datetime64[us]")
    return None


def unit_of(labels: pd.Index, dates: Array, name: str) -> str:
    """The unit in which to count `dates`, which were read from `labels`."""
    unit = unit_after_colon(labels, name) or _infer_unit(np.unique(dates))
    if unit not in _WHOLE_MONTHS and has_model_calendar(labels):
        instants = np.unique(model_clock(labels))
        return "D" if len(np.unique(instants.astype("datetime64[D]"))) == len(instants) else "s"
    return unit


def _infer_unit(dates: Array) -> str:
    """The unit that sorted, distinct dates suggest: "Y", "Q", "M", "B", "D" or "s"."""
    days, months = dates.astype("datetime64[D]"), dates.astype("datetime64[M]")
    if len(np.unique(days)) < len(dates):
        return "s"
    gaps = np.diff(days).astype(int)
    if len(dates) == 1:
        return "D"
    if len(np.unique(months)) == len(dates) and gaps.min() >= _LEAST_DAYS_IN_A_MONTHLY_STEP:
        # Every fourth Monday is no monthly series, though it may never hit a month twice.
        day_drifts = np.ptp((days - months).astype(int)) > _MOST_DRIFT_IN_DAYS
        if day_drifts and not (gaps % gaps.min()).any():
            return "D"
        months_per_step = np.gcd.reduce(np.diff(months).astype(int))
        if months_per_step % 12 == 0:
            return "Y"
        return "Q" if months_per_step % 3 == 0 else "M"
    skips_weekends = np.is_busday(days).all() and gaps.min() == 1 and gaps.max() >= 3
    return "B" if skips_weekends else "D"


def _period_numbers(labels: pd.Index, name: str, unit: str) -> Array:
    """Labels counted in `unit`, or as they are if they are numbers."""
    periods = read_periods(labels, name, freq=unit or None)
    return _ordinals(periods, unit, labels, name) if unit else periods


def _ordinals(dates: Array, unit: str, labels: pd.Index, name: str) -> Array:
    """The number of each date's period, counted in `unit` from the start of 1970."""
    if unit not in (*_WHOLE_MONTHS, "B") and has_model_calendar(labels):
        dates = model_clock(labels)
    days = dates.astype("datetime64[D]")
    if unit == "B":
        weekend = ~np.is_busday(days)
        if weekend.any():
            raise PanelError(
                f"{name!r} has weekend dates, which are no business days: "
                f"{listing(map(show, labels[weekend]))}. "
                + message("Drop them or pass {freq='D'}.")
            )
        return np.busday_count(np.datetime64("1970-01-01"), days).astype(float)
    if unit == "W":
        return ((days.astype(int) + 3) // 7).astype(float)  # weeks start on Monday
    if unit == "Q":
        return (dates.astype("datetime64[M]").astype(int) // 3).astype(float)
    return dates.astype(f"datetime64[{'m' if unit == 'min' else unit}]").astype(int).astype(float)


def _infer_step(offsets: Array, name: str) -> float:
    """The largest step of which every offset is a multiple."""
    if len(offsets) == 1:
        return 1.0
    # Offsets may be rounded fractions, so try the usual parts of a year, then the least gap.
    for parts in (1, 4, 10, 12, 52, 100, 365, 1 / np.diff(offsets).min()):
        scaled = offsets * parts
        whole = np.round(scaled)
        tolerance = _ROUNDED_GRID_TOLERANCE if parts in (12, 52, 365) else _GRID_TOLERANCE
        if np.abs(scaled - whole).max() < tolerance and np.diff(whole).all():
            return float(np.gcd.reduce(np.minimum(whole, 2**62).astype(np.int64)) / parts)
    raise PanelError(
        message(
            "The periods of {name!r} have no common step. Pass {freq=} or renumber them.", name=name
        )
    )


def _require_modest_span(places: Array, labels: pd.Index, name: str) -> None:
    """Refuse a grid that is too long, or nearly all gaps. `places` are the labels' positions."""
    limit = min(MAX_PERIODS, max(_SMALL_GRID, _MAX_GRID_PER_LABEL * len(labels)))
    if places.max() < limit:
        return
    order = np.argsort(places)
    widest = np.diff(places[order]).argmax()
    before, after = show(labels[order[widest]]), show(labels[order[widest + 1]])
    raise PanelError(
        f"The {len(labels):,} values of {name!r} span {places.max() + 1:,.0f} periods; the limit "
        f"is {limit:,} ({_MAX_GRID_PER_LABEL} for each distinct value, at least {_SMALL_GRID:,} "
        f"and at most {MAX_PERIODS:,}). The widest gap is from {before} to {after}. "
        + message("Correct a stray value, or set the step with {freq=}.")
    )


def step_attrs(calendar: Calendar, freq: Freq) -> dict[str, Any]:
    """The `STEP_ATTRS` that record `freq` on a time coordinate."""
    return {"step": freq, "step_least_gap": _least_gap(calendar)}


def recorded_step(data: xr.Dataset, time: str) -> Freq:
    """The step recorded on the time coordinate, or None if it is to be inferred.

    xarray keeps attrs when it resamples or selects, so the record may be stale. It is given up if
    the periods now fill a finer grid, or if the closest two are further apart than they were.
    """
    coordinate, labels = data.variables[time], data.get_index(time)
    step = coordinate.attrs.get("step")
    if step is None or len(labels) < 2:
        return step
    recorded = _calendar_or_none(labels, time, step)
    if recorded is not None and _least_gap(recorded) == 1:
        return step
    inferred = _calendar_or_none(labels, time, None)
    if inferred is None:
        return step
    if recorded is None or _least_gap(recorded) == 0:
        # Only a complete finer grid is a new step. A stray label remains an error.
        return None if inferred.size == len(labels) else step
    if inferred.size >= recorded.size or recorded.unit == OBSERVED:
        return step
    if "step_least_gap" in coordinate.attrs:
        return None if _least_gap(recorded) > coordinate.attrs["step_least_gap"] else step
    # Earlier releases recorded no gap. Labels that come straight from a file have an encoding.
    if recorded.unit and not coordinate.encoding:
        warn(
            RECORDED_STEP_KEPT(
                time=time, step=recorded.describe(), inferred=option(freq=inferred.freq)
            )
        )
    return step


def _calendar_or_none(labels: pd.Index, time: str, freq: Freq) -> Calendar | None:
    try:
        return read_calendar(labels, time, freq)
    except XPanelError:
        return None


def _least_gap(calendar: Calendar) -> int:
    """The number of steps between the closest two labels; 0 if two fall in one period."""
    gaps = np.diff(np.sort(calendar.positions))
    return int(gaps.min()) if len(gaps) else 1
