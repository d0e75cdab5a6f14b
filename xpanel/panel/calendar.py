"""The calendar time axis: the step between periods, and each label's place on a complete grid."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, XPanelError, count, listing, show
from xpanel.panel.periods import read_periods
from xpanel.spelling import option, option_name

Freq = str | float | None

MAX_PERIODS = 1_000_000
# A long grid that is nearly all gaps comes from a stray label, not from a study.
_SMALL_GRID, _MAX_GRID_PER_LABEL = 1_000, 20

_UNIT_NAMES = {
    "Y": "year",
    "Q": "quarter",
    "M": "month",
    "W": "week",
    "B": "business day",
    "D": "day",
    "h": "hour",
    "min": "minute",
    "s": "second",
}
_UNIT_SPELLINGS = (
    {code.lower(): code for code in _UNIT_NAMES}
    | {name + ending: code for code, name in _UNIT_NAMES.items() for ending in ("", "s", "ly")}
    | {(code + edge).lower(): code for code in "YQM" for edge in "SE"}
    | {"a": "Y", "annual": "Y", "daily": "D"}
)
# For each unit, the larger units in which a multiple of it is shown.
_LARGER = {"D": (("W", 7),), "s": (("h", 3600), ("min", 60))}

# Ways to join a year and a part of it in one number: the year's multipliers, and the last part.
_PACKINGS = {"D": ((10_000,), 1231), "Q": ((10, 100), 4), "M": ((100,), 12), "W": ((100,), 53)}


@dataclass(frozen=True)
class Calendar:
    """Period labels placed on a regular grid.

    `origin` and `step` count in `unit`, which is empty when the labels are plain numbers.
    """

    labels: pd.Index
    positions: Array
    unit: str
    origin: float
    step: float

    @property
    def size(self) -> int:
        return int(self.positions.max()) + 1

    @property
    def freq(self) -> str | float:
        """The `freq` argument that gives other labels this step."""
        return f"{self.step:.0f}{self.unit}" if self.unit else self.step

    def describe(self) -> str:
        if not self.unit:
            return f"{self.step:g}"
        for unit, size in _LARGER.get(self.unit, ()):
            if self.step % size == 0:
                return count(self.step / size, _UNIT_NAMES[unit])
        return count(self.step, _UNIT_NAMES[self.unit])

    def trend(self, origin: float) -> Array:
        """Time as a regressor: numeric labels as they are, dates as 1, 2, ... from `origin`."""
        ordinals = self.origin + self.step * np.arange(self.size)
        return (ordinals - origin) / self.step + 1 if self.unit else ordinals

    def locate(self, text: str, name: str, origin: float) -> float:
        """The value that `trend` has in the period that `text` names."""
        labels = pd.Index([f"{text}-01-01" if self.unit and text.isdigit() else text])
        period = read_periods(labels, name)
        if (period.dtype.kind == "M") != bool(self.unit):
            raise PanelError(f"{text!r} is not a period like those of {name!r}.")
        if not self.unit:
            return float(period[0])
        return float((_ordinals(period, self.unit, labels, name)[0] - origin) / self.step + 1)

    def label(self, position: int) -> str:
        earlier = np.flatnonzero(self.positions <= position)
        nearest = earlier[self.positions[earlier].argmax()]
        text = show(self.labels[nearest]).strip("'")
        return text if self.positions[nearest] == position else f"the gap after {text}"


def read_calendar(labels: pd.Index, name: str, freq: Freq = None) -> Calendar:
    """Place distinct labels, in any order, on a grid whose step is `freq` or is inferred."""
    periods = read_periods(labels, name)
    if not np.isfinite(periods).all():
        raise PanelError(f"{name!r} has missing or infinite periods. Remove or correct them.")
    unit, step = _read_freq(freq)
    if periods.dtype.kind == "f":
        periods, unit, step = _interpret_numbers(periods, name, unit, step)
    elif step is not None and not unit:
        raise XPanelError(f"{name!r} holds dates, so freq needs a unit, as in 'M', 'Q' or '5Y'.")

    if periods.dtype.kind == "M":
        unit = unit or _infer_unit(np.unique(periods))
        ordinals = _ordinals(periods, unit, labels, name)
    else:
        ordinals = periods
    offsets = ordinals - ordinals.min()
    step = step or _infer_step(np.unique(offsets), name)
    places = offsets / step
    _require_modest_span(places, labels, name)
    # Twelfths of a year are stored to two or three decimals.
    off_grid = np.abs(places - np.round(places)) > (0.1 if step < 0.1 else 0.002)
    if off_grid.any():
        given = f"a step of {step:g}" if freq is None else option(freq=freq)
        raise PanelError(
            f"With {given}, these values of {name!r} fall between periods: "
            f"{listing(map(show, labels[off_grid]))}. Choose a smaller step or drop them."
        )
    return Calendar(labels, np.round(places).astype(np.intp), unit, float(ordinals.min()), step)


def _read_freq(freq: Freq) -> tuple[str, float | None]:
    if freq is None:
        return "", None
    if isinstance(freq, numbers.Real) and 0 < float(freq) < np.inf:
        return "", float(freq)
    match = re.fullmatch(r"([1-9]\d*)? ?([a-z ]+)(?:-[a-z]{3})?", str(freq).strip().lower())
    if match and match[2] in _UNIT_SPELLINGS:
        return _UNIT_SPELLINGS[match[2]], float(match[1] or 1)
    raise XPanelError(
        f"{option(freq=freq)} is not a time step. Use a positive number, or one of "
        f"{', '.join(map(repr, _UNIT_NAMES))} with an optional multiple, as in '5Y'."
    )


def _interpret_numbers(
    values: Array, name: str, unit: str, step: float | None
) -> tuple[Array, str, float | None]:
    """Numbers stay numbers, unless they join a year to a quarter, month, week or day."""
    if step is not None and not unit:
        return values, "", step
    packed = {code: dates for code in _PACKINGS if (dates := _unpack(values, code)) is not None}
    if unit and packed:
        return packed.get(unit, next(iter(packed.values()))), unit, step
    if unit in ("Q", "M") and (values % 1).any():
        return values, "", (step or 1) / (4 if unit == "Q" else 12)
    if packed:
        code, dates = next(iter(packed.items()))
        several = (
            len(np.unique(dates.astype("datetime64[M]" if code == "D" else "datetime64[Y]"))) > 1
        )
        if several and code in "DM" and not (values % 1).any() and "Q" not in packed:
            return dates, "", None
        if several:
            raise PanelError(
                f"{name!r} has values such as {values.min():.10g} and {values.max():.10g}, which "
                f"look like a year joined to a {_UNIT_NAMES[code]}. Pass {option(freq=code)} to "
                "read them so, or a numeric freq to read them as plain numbers."
            )
    return values, "", step


def _unpack(values: Array, unit: str) -> Array | None:
    bases, last = _PACKINGS[unit]
    for base in bases:
        codes = values * base if (values % 1).any() else values
        year, part = np.divmod(np.round(codes), base)
        whole = np.abs(codes - np.round(codes)) < 0.02
        if not (whole & (year >= 1500) & (year <= 2500) & (part >= 1) & (part <= last)).all():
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


def _infer_unit(dates: Array) -> str:
    days, months = dates.astype("datetime64[D]"), dates.astype("datetime64[M]")
    if len(np.unique(days)) < len(dates):
        return "s"
    gaps = np.diff(days).astype(int)
    if len(dates) == 1:
        return "D"
    if len(np.unique(months)) == len(dates) and gaps.min() >= 20:
        # Every fourth Monday is no monthly series, though it may never hit a month twice.
        drifting = np.ptp((days - months).astype(int)) > 3 and not (gaps % gaps.min()).any()
        every = np.gcd.reduce(np.diff(months).astype(int))
        return "D" if drifting else "Y" if every % 12 == 0 else "Q" if every % 3 == 0 else "M"
    skips_weekends = np.is_busday(days).all() and gaps.min() == 1 and gaps.max() >= 3
    return "B" if skips_weekends else "D"


def _ordinals(dates: Array, unit: str, labels: pd.Index, name: str) -> Array:
    days = dates.astype("datetime64[D]")
    if unit == "B":
        if (weekend := ~np.is_busday(days)).any():
            raise PanelError(
                f"{name!r} has weekend dates, which are no business days: "
                f"{listing(map(show, labels[weekend]))}. Drop them or pass {option(freq='D')}."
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
    for parts in (1, 4, 10, 12, 52, 100, 365, 1 / np.diff(offsets).min()):
        scaled = offsets * parts
        whole = np.round(scaled)
        slack = 0.1 if parts in (12, 52, 365) else 0.002
        if np.abs(scaled - whole).max() < slack and np.diff(whole).all():
            return float(np.gcd.reduce(np.minimum(whole, 2**62).astype(np.int64)) / parts)
    raise PanelError(
        f"The periods of {name!r} have no common step. Pass {option_name('freq')} or renumber them."
    )


def _require_modest_span(places: Array, labels: pd.Index, name: str) -> None:
    limit = min(MAX_PERIODS, max(_SMALL_GRID, _MAX_GRID_PER_LABEL * len(labels)))
    if places.max() < limit:
        return
    order = np.argsort(places)
    widest = np.diff(places[order]).argmax()
    before, after = (show(labels[order[widest + side]]) for side in (0, 1))
    raise PanelError(
        f"The {len(labels):,} values of {name!r} span {places.max() + 1:,.0f} periods; the limit "
        f"is {limit:,} ({_MAX_GRID_PER_LABEL} for each distinct value, at least {_SMALL_GRID:,} "
        f"and at most {MAX_PERIODS:,}). The widest gap is from {before} to {after}. Correct a "
        f"stray value, or set the step with {option_name('freq')}."
    )
