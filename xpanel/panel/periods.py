"""Reading period labels: numbers, dates, and text that spells either."""

from __future__ import annotations

import calendar
import datetime as dt
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, listing, show
from xpanel.spelling import either, option

_MONTHS = (
    {
        spelling.lower(): number
        for number, name in enumerate(
            "January February March April May June July August September October November "  # noqa: SIM905
            "December".split(),
            start=1,
        )
        for spelling in (name, name[:3])
    }
    | {"sept": 9}
)
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/:., ]*"
_MONTH_NAME = rf"(?P<name>{'|'.join(_MONTHS)})"
_DATE_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}[hs](?P<half>[12])",
        rf"{_YEAR}(?:{_GAP}m|[-/])(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH_NAME}",
        rf"(?:(?P<day>\d\d?){_GAP})?{_MONTH_NAME}{_GAP}{_YEAR}",
        rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?)[-, ]+{_YEAR}",
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"{_YEAR}-w(?P<week>\d\d)",
    )
]
_DAY_AND_MONTH = re.compile(
    r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?: 0?0:00(?::00)?| 12:00(?::00)? AM)?"
)
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?)")
_WORLD_BANK_CODE = re.compile(r"\s*\[(?:YR)?\d{4}\w*\]$|^YR(?=\d{4})", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\W\d]+[ _]?)(\d+)")
_YEAR_RANGE = re.compile(r"(\d{4})[-/\u2013](\d{4}|\d\d)")
_STATA_WEEK = re.compile(r"(\d{4})w(\d\d?)")


def read_periods(labels: pd.Index, name: str, dayfirst: bool | None = None) -> Array:
    """Distinct period labels as floats or as ``datetime64[us]``."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(list(labels))
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.TimedeltaIndex):
        return np.asarray(labels / pd.Timedelta(days=1))
    if isinstance(labels, pd.DatetimeIndex):
        if labels.tz is not None:
            # Days follow the local clock; shorter steps must not see daylight saving.
            daily = (labels == labels.normalize()).all()
            labels = labels.tz_localize(None) if daily else labels.tz_convert(None)
        return labels.to_numpy().astype("datetime64[us]")
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(dtype=float)
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        return np.array([value.start_time for value in values], dtype="datetime64[us]")
    if all(hasattr(value, "year") and hasattr(value, "day") for value in values):
        return np.array([_as_datetime(value) for value in values], dtype="datetime64[us]")
    if all(isinstance(value, str | numbers.Real) for value in values):
        return _read_text([without_code(str(value).strip()) for value in values], name, dayfirst)
    raise _unreadable(name, values)


def without_code(text: str) -> str:
    """A period without the World Bank's code for it, as in ``1990 [YR1990]``."""
    return _WORLD_BANK_CODE.sub("", text)


def is_period(text: str) -> bool:
    """Whether `text`, taken alone, spells a period."""
    text = without_code(text)
    patterns = (_NUMBER, _STATA_WEEK, _YEAR_RANGE, _DAY_AND_MONTH)
    return any(pattern.fullmatch(text) for pattern in patterns) or _read_date(text) is not None


def _as_datetime(value: Any) -> dt.datetime:
    # Climate models' calendars have days, such as 30 February, that ours lacks.
    day = min(value.day, calendar.monthrange(value.year, value.month)[1])
    clock = [getattr(value, part, 0) for part in ("hour", "minute", "second")]
    return dt.datetime(value.year, value.month, day, clock[0], clock[1], clock[2])


def _match_all(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    matches = [match for text in texts if (match := pattern.fullmatch(text))]
    return matches if len(matches) == len(texts) else []


def _read_text(texts: list[str], name: str, dayfirst: bool | None) -> Array:
    if matches := _match_all(_NUMBER, texts):
        return np.array([float(match[1]) for match in matches])
    if matches := _match_all(_STATA_WEEK, texts):
        return np.array([int(match[1]) + (int(match[2]) - 1) / 52 for match in matches])
    matches = _match_all(_YEAR_RANGE, texts)
    if matches and all(len(m[2]) == 4 or int(m[2]) == (int(m[1]) + 1) % 100 for m in matches):
        return np.array([float(match[1]) for match in matches])
    if matches := _match_all(_DAY_AND_MONTH, texts):
        texts = _settle_day_and_month(matches, name, dayfirst)
    dates = [_read_date(text) for text in texts]
    if None not in dates:
        return np.array(dates, dtype="datetime64[us]")
    matches = _match_all(_NUMBERED, texts)
    if len({match[1] for match in matches}) == 1:
        return np.array([float(match[2]) for match in matches])
    unread = [text for text, date in zip(texts, dates, strict=True) if date is None]
    raise _unreadable(name, [text for text in unread if not _NUMBER.fullmatch(text)] or unread)


def _settle_day_and_month(
    matches: list[re.Match[str]], name: str, dayfirst: bool | None
) -> list[str]:
    if dayfirst is None:
        first, second = (max(int(match[place]) for match in matches) for place in (1, 2))
        if first <= 12 and second <= 12 and any(int(m[1]) != int(m[2]) for m in matches):
            example = next(m[0] for m in matches if int(m[1]) != int(m[2]))
            in_python = either(
                " in xp.read_panel, or convert the column with "
                "pandas.to_datetime(..., dayfirst=...)"
            )
            raise PanelError(
                f"In {name!r}, a date such as {example!r} may have the day or the month first. "
                f"Say which with {option(dayfirst=True)} or {option(dayfirst=False)}{in_python}."
            )
        dayfirst = first > 12
    day, month = (1, 2) if dayfirst else (2, 1)
    return [f"{match[3]}-{match[month]}-{match[day]}" for match in matches]


def _read_date(text: str) -> dt.datetime | None:
    try:
        for pattern in _DATE_PATTERNS:
            if match := pattern.fullmatch(text):
                return _date_from(match.groupdict())
        return dt.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None


def _date_from(parts: dict[str, str]) -> dt.datetime:
    year = int(parts["year"])
    if "week" in parts:
        return dt.datetime.fromisocalendar(year, int(parts["week"]), 1)
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    elif "half" in parts:
        month = 6 * int(parts["half"]) - 5
    elif "name" in parts:
        month = _MONTHS[parts["name"].lower()]
    else:
        month = int(parts["month"])
    return dt.datetime(year, month, int(parts.get("day") or 1))


def _unreadable(name: str, values: list[Any]) -> PanelError:
    return PanelError(
        f"Cannot read these values of {name!r} as periods: {listing(map(show, values), limit=5)}. "
        "Use numbers, dates, or one kind of text such as '1990', '1990Q1', '1990m1', 'Jan 1990' "
        "or '1990-01-31'."
    )
