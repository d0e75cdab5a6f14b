"""Comparing periods, or any variable of dates, with a date that the user typed.

A typed date is a span, as in xarray's ``sel``: ``'1995'`` is the whole year, so in monthly data
``time <= '1995'`` ends in December and ``time >= '1995'`` starts in January. A date that is finer
than the periods stands for the period that holds it.

Dates are compared by what the wall clock reads, as *stamps*: seconds counted as if every month had
31 days. That keeps their order in any calendar, also in one with a 30 February.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import show
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.calendar import Calendar, unit_of, unpack_dates
from xpanel.panel.periods import (
    CLOCK_UNITS,
    FIRST_YEAR,
    LAST_YEAR,
    OBSERVED,
    date_and_unit,
    has_model_calendar,
    read_periods,
)

FISCAL_YEAR = NoteKind(
    "year_of_fiscal_quarters",
    "warning",
    "{variable} has fiscal quarters, but {year!r} is read as the calendar year, {first} to {last}.",
    "For the fiscal year, name its quarters, as in '{year}Q1'.",
    brief="",
)

_DAY = 86_400
_MONTH = 31 * _DAY
# The length of each unit in stamps. "H" is half a year.
_LENGTHS = {"Y": 12 * _MONTH, "H": 6 * _MONTH, "Q": 3 * _MONTH, "M": _MONTH, "W": 7 * _DAY}
_LENGTHS |= {"B": _DAY, "D": _DAY, "h": 3_600, "min": 60, "s": 1}

_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_FIELD_UNITS = ("Y", "M", "D", "h", "min", "s")
_ISO_DATE = re.compile(r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:[ T](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)?")


class Span(NamedTuple):
    """The `first` and the `last` stamp of a date. If it `is_universal`, they are in UTC."""

    first: int
    last: int
    is_universal: bool = False


@dataclass(frozen=True)
class Dates:
    """Distinct dates, of the variable `name`. Each stands for a period of one `unit`."""

    labels: pd.Index
    name: str
    unit: str

    @classmethod
    def of_levels(cls, levels: pd.Index, name: str) -> Dates | None:
        """The levels of a categorical, or None unless they are dates or text that spells dates."""
        if levels.empty:
            return None
        if levels.inferred_type == "period":
            levels = pd.Index(list(levels))
        try:
            periods = read_periods(levels, name)
        except PanelError:
            return None
        if periods.dtype.kind != "M":
            return None
        is_text = isinstance(levels[0], str)
        return cls(levels, name, unit_of(levels, periods, name) if is_text else "s")

    @property
    def are_numbers(self) -> bool:
        """Whether the labels join a year and a part of it in one number, as 199501 does."""
        return not isinstance(self.labels[0], pd.Period) and _is_number(str(self.labels[0]))

    @cached_property
    def _any_date(self) -> Any:
        """A date in the labels' calendar, whose fields can be replaced."""
        return self.labels[0] if has_model_calendar(self.labels) else dt.datetime.min

    def stamps(self, universal: bool = False) -> Array:
        """The stamp of each label: by the local clock, or else in UTC."""
        if has_model_calendar(self.labels):
            return np.array([_stamp_of(label) for label in self.labels])
        # The step tells `read_periods` which clock to read.
        step = "D" if self.unit in CLOCK_UNITS and not universal else self.unit
        return _stamps(read_periods(self.labels, self.name, freq=step))

    def span(self, date: Any) -> Span:
        """The stamps between which a label belongs to `date`, which is text or a date itself."""
        if isinstance(self.labels, pd.PeriodIndex):
            return self._span_of_periods(date, self.labels)
        if isinstance(date, pd.Period):
            return Span(_stamp_of(date.start_time), _stamp_of(date.end_time))
        start, unit = self._read(str(date))
        is_universal = self.unit in CLOCK_UNITS and getattr(start, "tzinfo", None) is not None
        if is_universal:
            start = start.astimezone(dt.UTC)
        return _span_around(start, max(unit, self.unit, key=_LENGTHS.__getitem__), is_universal)

    def _span_of_periods(self, date: Any, labels: pd.PeriodIndex) -> Span:
        """pandas' periods, which may be fiscal, belong to each date that they overlap."""
        own = self._own_period(date, labels)
        if own is not None:
            return Span(_stamp_of(own.start_time), _stamp_of(own.start_time))
        span = Dates(labels[:1].to_timestamp(), self.name, "s").span(date)
        first, last = (pd.Period(_date_at(stamp), labels.freq) for stamp in span[:2])
        is_fiscal = labels.freqstr.startswith("Q") and first.quarter != 1
        if is_fiscal and span.last - span.first + 1 == _LENGTHS["Y"]:
            warn(FISCAL_YEAR(variable=self.name, year=str(date), first=first, last=last))
        return Span(_stamp_of(first.start_time), _stamp_of(last.start_time))

    def _own_period(self, date: Any, labels: pd.PeriodIndex) -> pd.Period | None:
        """The period that `date` names, if it is spelt as the labels are, or is a quarter."""
        if not isinstance(date, str):
            return None
        with contextlib.suppress(ValueError):
            period = pd.Period(date, labels.freq)
            if str(period) == date:
                return period
        if labels.freqstr.startswith("Q"):
            start, unit = self._read(date)
            if unit == "Q":
                return pd.Period(f"{start.year}Q{(start.month + 2) // 3}", labels.freq)
        return None

    def _read(self, text: str) -> tuple[Any, str]:
        """The first moment of what `text` spells, in the labels' calendar, and its unit."""
        text = text.strip()
        match = _ISO_DATE.fullmatch(text)
        if match:
            given = [int(part) for part in match.groups() if part]
            fields = [*given, *(0, 1, 1, 0, 0, 0)[len(given) :]]
            unit, zone = _FIELD_UNITS[len(given) - 1], None
        else:
            start, unit = self._read_other(text)
            fields, zone = [getattr(start, name) for name in _FIELDS], start.tzinfo
        like = self._any_date
        if isinstance(like, dt.datetime):
            like = like.replace(tzinfo=zone)
        try:
            return like.replace(**dict(zip(_FIELDS, fields, strict=True))), unit
        except ValueError:
            raise PanelError(f"{text!r} is no date in the calendar of {self.name!r}.") from None

    def _read_other(self, text: str) -> tuple[dt.datetime, str]:
        """`_read` for any other spelling than ISO's, such as 1995Q1, or 199501 among its like."""
        if _is_number(text) and self.are_numbers:
            for unit in (self.unit, "D", "M"):
                dates = unpack_dates(np.array([float(text)]), unit)
                if dates is not None:
                    return dates[0].item(), unit
        found = date_and_unit(text, self.name, self.unit)
        if found is None:
            raise PanelError(
                f"{text!r} is not a period like those of {self.name!r}, such as "
                f"{show(self.labels[0])}. Write a date as '1995', '1995Q2', '1995-06' or "
                "'1995-06-30'."
            )
        return found


@dataclass(frozen=True)
class Periods:
    """The grid of a `calendar`, gaps included, whose time dim is called `name`."""

    calendar: Calendar
    name: str

    @cached_property
    def _dates(self) -> Dates | None:
        calendar = self.calendar
        if not calendar.is_dated:
            return None
        unit = calendar.observed_unit(self.name) if calendar.unit == OBSERVED else calendar.unit
        return Dates(calendar.labels, self.name, unit)

    @cached_property
    def _local(self) -> Array:
        return self._stamps(universal=False)

    def _stamps(self, universal: bool) -> Array:
        """The stamp of each period, in order."""
        assert self._dates is not None
        stamps = _stamps(self.calendar.times())
        if not self._dates.are_numbers:
            stamps[self.calendar.positions] = self._dates.stamps(universal)
        # The hour that comes twice, when clocks go back, must not break the order.
        return np.maximum.accumulate(stamps)

    def positions(self, date: Any) -> tuple[int, int]:
        """The first period that is not before `date`, and the last that is not after it."""
        if self._dates is None:
            values, (first, last) = self.calendar.times(), self._numbers(str(date))
        else:
            first, last, is_universal = self._dates.span(date)
            values = self._stamps(universal=True) if is_universal else self._local
        return int(values.searchsorted(first)), int(values.searchsorted(last, "right")) - 1

    def _numbers(self, text: str) -> tuple[float, float]:
        """The span of `text` among periods that are numbers. A year holds its fractions."""
        value = read_periods(pd.Index([text]), self.name)[0]
        if value.dtype.kind == "M":
            raise PanelError(
                f"{text!r} is not a period like those of {self.name!r}, such as "
                f"{self.calendar.label(0)}."
            )
        step = min(self.calendar.step, 1)
        if text.isdigit() and FIRST_YEAR <= value <= LAST_YEAR:
            # Twelfths of a year are stored to two or three decimals.
            rounding = step / 10 if step < 1 else 1e-6
            return value - rounding, value + 1 - rounding
        return value - 1e-9 * step, value + 1e-9 * step

    def label_meant(self, number: float) -> str | None:
        """The label for which a number stands, or None if it is a value of time as a regressor.

        That counts dates from 1, so a number that could be a year is refused.
        """
        calendar = self.calendar
        if self._dates is None:
            is_year = number % 1 == 0 and FIRST_YEAR <= number <= LAST_YEAR
            if is_year and not _is_number(calendar.label(0)):  # such as Stata's weeks, 1995w5
                return str(int(number))
            # With observed periods, time counts the labels.
            return str(float(number)) if calendar.unit else None
        if number % 1 == 0 and number > max(9_999, calendar.size):
            return str(int(number))  # a period in one number, such as 200104
        first, last = self._local[[0, -1]] // _LENGTHS["Y"]
        is_count = number <= calendar.size and not first <= number < last + 1
        if FIRST_YEAR < number < LAST_YEAR and not is_count:
            raise year_without_quotes("The periods are", number)
        return None


def year_without_quotes(subject: str, number: float) -> FormulaError:
    """The error for a number that is compared with dates."""
    year = int(number) if FIRST_YEAR < number < LAST_YEAR else 1995
    return FormulaError(
        f"{subject} dates: compare them with a date in quotes, such as '{year}' for that whole "
        f"year or '{year}-07' for a month."
    )


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


def _span_around(date: Any, unit: str, is_universal: bool) -> Span:
    """The year, month or other `unit` that holds `date`. A week starts on Monday."""
    if unit == "W":
        weekday = date.dayofwk if hasattr(date, "dayofwk") else date.weekday()
        days = (date + dt.timedelta(days=day - weekday) for day in (0, 6))
        monday, sunday = (_stamp_of(day) // _DAY * _DAY for day in days)
        return Span(monday, sunday + _DAY - 1, is_universal)
    first = _stamp_of(date) // _LENGTHS[unit] * _LENGTHS[unit]
    return Span(first, first + _LENGTHS[unit] - 1, is_universal)


def _stamp_of(date: Any) -> int:
    days = (12 * date.year + date.month - 1) * 31 + date.day - 1
    return int(days * _DAY + 3_600 * date.hour + 60 * date.minute + date.second)


def _stamps(dates: Array) -> Array:
    """`_stamp_of` for NumPy's dates."""
    months = dates.astype("datetime64[M]")
    seconds = (dates.astype("datetime64[s]") - months).astype(np.int64)
    return (months.astype(np.int64) + 12 * 1970) * _MONTH + seconds


def _date_at(stamp: int) -> pd.Timestamp:
    """The date of a stamp. One on a day that its month lacks is the end of that month."""
    months, seconds = divmod(stamp, _MONTH)
    month = np.datetime64(months - 12 * 1970, "M")
    second = np.timedelta64(1, "s")
    return pd.Timestamp(min(month + seconds * second, (month + 1) - second))
