"""Reading period labels and the ``freq`` option.

Labels may be numbers, dates, or text that spells either; `read_periods` makes floats or NumPy dates
of them all. Dates may be in a time zone, or in the calendar of a climate model (cftime).

A step is a number, a unit of time with a multiple, or ``"observed"``; see `read_freq`.
"""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import in_python, listing, message, option, show

Freq = str | float | None

# In place of a unit: the periods that the data have count as consecutive.
OBSERVED = "observed"

UNIT_NAMES = {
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
CLOCK_UNITS = ("h", "min", "s")
_UNIT_SPELLINGS = (
    {code.lower(): code for code in UNIT_NAMES}
    | {name + ending: code for code, name in UNIT_NAMES.items() for ending in ("", "s", "ly")}
    | {(code + edge).lower(): code for code in "YQM" for edge in "SE"}
    | {"a": "Y", "annual": "Y", "daily": "D"}
)

# Only numbers in this range are taken for years.
FIRST_YEAR, LAST_YEAR = 1500, 2500

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES, start=1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_CHINESE_NUMBERS = {
    word: number for number, word in enumerate([*"一二三四五六七八九十", "十一", "十二"], start=1)
} | {"上": 1, "下": 2}
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/:., ]*"
_MONTH_NAME = rf"(?P<name>{'|'.join(_MONTHS)})"
_DATE_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])",  # 1990Q1
        rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}",  # Q1 1990
        rf"{_YEAR}{_GAP}[hs](?P<half>[12])",  # 1990H1
        rf"{_YEAR}(?:{_GAP}m|[-/])(?P<month>\d\d?)",  # 1990m1, 1990-01
        rf"(?P<month>\d\d?)[-/]{_YEAR}",  # 01/1990
        rf"{_YEAR}{_GAP}{_MONTH_NAME}",  # 1990 Jan
        rf"(?:(?P<day>\d\d?){_GAP})?{_MONTH_NAME}{_GAP}{_YEAR}",  # Jan 1990, 31jan1990
        rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?)[-, ]+{_YEAR}",  # Jan 31, 1990
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",  # 1990/1/31
        rf"{_YEAR}-w(?P<week>\d\d)",  # 1990-W05
        rf"{_YEAR} ?年 ?(?P<month>\d\d?|[一二三四五六七八九十]|十[一二]) ?月份?",
        rf"{_YEAR} ?年 ?(?P<month>\d\d?) ?月 ?(?P<day>\d\d?) ?日",
        rf"{_YEAR} ?年 ?(?:第 ?|q)?(?P<quarter>[1-4一二三四]) ?(?:季度?|四半期)",
        rf"{_YEAR} ?年 ?q(?P<quarter>[1-4])",
        rf"{_YEAR} ?年 ?(?P<half>[上下])半年",
    )
]
# The unit that each of their groups shows. Without any, a pattern spells a month.
_PART_UNITS = {"day": "D", "week": "W", "quarter": "Q", "half": "H"}
# 31/01/1990 or 01/31/1990, with the midnight that a spreadsheet may add.
_DAY_AND_MONTH = re.compile(
    r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?: 0?0:00(?::00)?| 12:00(?::00)? AM)?"
)
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?)")
_WORLD_BANK_CODE = re.compile(r"\s*\[(?:YR)?\d{4}\w*\]$|^YR(?=\d{4})", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\W\d]+[ _]?)(\d+)")  # wave 3
_YEAR_RANGE = re.compile(r"(\d{4})[-/\u2013](\d{4}|\d\d)")  # 1990-91, 1990/1991
_YEAR_SIGN = re.compile(r"(?<=^\d{4}) ?年度?$")
_YEAR_AND_PART = re.compile(r"(\d{4}):(0?[1-9]|1[0-2])")  # 1999:1
_STATA_WEEK = re.compile(r"(\d{4})w(\d\d?)")  # 1990w5


def read_freq(freq: Freq) -> tuple[str, float | None]:
    """The unit, which is empty for a plain number, and the step in that unit."""
    if freq is None:
        return "", None
    if isinstance(freq, numbers.Real) and 0 < float(freq) < np.inf:
        return "", float(freq)
    text = str(freq).strip().lower()
    if text == OBSERVED:
        return OBSERVED, 1.0
    match = re.fullmatch(r"([1-9]\d*)? ?([a-z ]+)(?:-[a-z]{3})?", text)
    if match and match[2] in _UNIT_SPELLINGS:
        return _UNIT_SPELLINGS[match[2]], float(match[1] or 1)
    raise XPanelError(
        option(freq=freq) + f" is not a time step. Use a positive number, {OBSERVED!r}, or one of "
        f"{', '.join(map(repr, UNIT_NAMES))} with an optional multiple, as in '5Y'."
    )


def read_periods(
    labels: pd.Index, name: str, dayfirst: bool | None = None, freq: Freq = None
) -> Array:
    """Period labels as floats or as ``datetime64[us]``. `freq` settles what they leave open."""
    unit = read_freq(freq)[0]
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(list(labels))
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.TimedeltaIndex):
        return np.asarray(labels / pd.Timedelta(days=1))
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None).to_numpy().astype("datetime64[us]")
        if labels.tz is None:
            return local
        universal = labels.tz_convert(None).to_numpy().astype("datetime64[us]")
        return _local_or_universal(local, universal, unit)
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(dtype=float)
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        return np.array([value.start_time for value in values], dtype="datetime64[us]")
    if all(hasattr(value, "year") and hasattr(value, "day") for value in values):
        return _read_stamps(values, name, unit)
    if all(isinstance(value, str | numbers.Real) for value in values):
        texts = [without_code(str(value).strip()) for value in values]
        return _read_text(texts, name, dayfirst, unit)
    raise _unreadable(name, values)


def without_code(text: str) -> str:
    """A period without what follows the year in ``1990 [YR1990]`` and ``1990年``."""
    return _YEAR_SIGN.sub("", _WORLD_BANK_CODE.sub("", text))


def is_period(text: str) -> bool:
    """Whether `text`, taken alone, spells a period."""
    text = without_code(text)
    patterns = (_NUMBER, _STATA_WEEK, _YEAR_RANGE, _YEAR_AND_PART, _DAY_AND_MONTH)
    return any(pattern.fullmatch(text) for pattern in patterns) or _read_date(text) is not None


def date_and_unit(text: str, name: str, unit: str) -> tuple[dt.datetime, str] | None:
    """The first moment of what `text` spells, and its length: a unit, or "H" for half a year.

    The periods of `name` are counted in `unit`, which settles what ``1999:1`` is.
    """
    text = without_code(text)
    if re.fullmatch(_YEAR, text):
        return dt.datetime(int(text), 1, 1), "Y"
    match = _DAY_AND_MONTH.fullmatch(text)
    if match:
        day, month = sorted(map(int, match.groups()[:2]), reverse=True)
        if month != day <= 12:
            raise PanelError(
                f"{text!r} may have the day or the month first. Write it as "
                f"'{match[3]}-{month:02}-{day:02}' or '{match[3]}-{day:02}-{month:02}'."
            )
        text = f"{match[3]}-{month}-{day}"
    letter = unit_after_colon([text], name, unit)
    if letter:
        text = re.sub(":0?", letter, text)
    date = _read_date(text)
    if date is None:
        return None
    for pattern in _DATE_PATTERNS:
        match = pattern.fullmatch(text)
        if match:
            units = (code for part, code in _PART_UNITS.items() if match.groupdict().get(part))
            return date, next(units, "M")
    return date, "s" if ":" in text else "D"


def unit_after_colon(labels: Iterable[Any], name: str, unit: str = "") -> str:
    """Whether labels such as ``1999:1`` count quarters or months. Empty for any other labels."""
    matches = []
    for label in labels:
        match = _YEAR_AND_PART.fullmatch(label.strip()) if isinstance(label, str) else None
        if match is None:
            return ""
        matches.append(match)
    if not matches:
        return ""
    highest = max(matches, key=lambda match: int(match[2]))
    if int(highest[2]) > 4 and unit == "Q":
        raise PanelError(
            message(
                "In {name!r}, {label!r} is no quarter. Pass {freq='M'} for months, or "
                "{freq='3M'} for quarters that are named by a month.",
                name=name,
                label=highest[0],
            )
        )
    if unit in ("Q", "M"):
        return unit
    if int(highest[2]) > 4:
        return "M"
    # A leading zero is no evidence: some programs write the first quarter as 1999:01.
    periods = {(int(match[1]), int(match[2])) for match in matches}
    if any(part == 4 and (year + 1, 1) in periods for year, part in periods):
        return "Q"
    raise PanelError(
        message(
            "In {name!r}, a period such as {label!r} may be a quarter or a month. Say which "
            "with {freq='Q'} or {freq='M'}.",
            name=name,
            label=highest[0],
        )
    )


def _match_all(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    """The match of each text, or an empty list unless all of them match."""
    matches = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            return []
        matches.append(match)
    return matches


def _is_year_range(match: re.Match[str]) -> bool:
    """Whether a label such as 1990-91 spans years. 1990-03 is a month."""
    first, last = match.groups()
    return len(last) == 4 or int(last) == (int(first) + 1) % 100


def _read_text(texts: list[str], name: str, dayfirst: bool | None, unit: str) -> Array:
    """Text labels as floats or dates, by the first form that fits all of them."""
    matches = _match_all(_NUMBER, texts)
    if matches:
        return np.array([float(match[1]) for match in matches])
    matches = _match_all(_STATA_WEEK, texts)
    if matches:
        return np.array([int(match[1]) + (int(match[2]) - 1) / 52 for match in matches])
    matches = _match_all(_YEAR_RANGE, texts)
    if matches and all(map(_is_year_range, matches)):
        return np.array([float(match[1]) for match in matches])
    matches = _match_all(_DAY_AND_MONTH, texts)
    if matches:
        texts = _settle_day_and_month(matches, name, dayfirst)
    letter = unit_after_colon(texts, name, unit)
    if letter:
        texts = [re.sub(":0?", letter, text) for text in texts]
    dates = [_read_date(text) for text in texts]
    if None not in dates:
        return _read_stamps(dates, name, unit)
    matches = _match_all(_NUMBERED, texts)
    if len({match[1] for match in matches}) == 1:
        return np.array([float(match[2]) for match in matches])
    unread = [text for text, date in zip(texts, dates, strict=True) if date is None]
    raise _unreadable(name, [text for text in unread if not _NUMBER.fullmatch(text)] or unread)


def _settle_day_and_month(
    matches: list[re.Match[str]], name: str, dayfirst: bool | None
) -> list[str]:
    """Dates such as 31/01/1990 as year-month-day. A part above 12 shows which is the day."""
    if dayfirst is None:
        highest_first = max(int(match[1]) for match in matches)
        highest_second = max(int(match[2]) for match in matches)
        ambiguous = [match[0] for match in matches if int(match[1]) != int(match[2])]
        if highest_first <= 12 and highest_second <= 12 and ambiguous:
            advice = in_python(
                " in xp.read_panel, or convert the column with "
                "pandas.to_datetime(..., dayfirst=...)"
            )
            raise PanelError(
                message(
                    "In {name!r}, a date such as {example!r} may have the day or the month first. "
                    "Say which with {dayfirst=True} or {dayfirst=False}{advice}.",
                    name=name,
                    example=ambiguous[0],
                    advice=advice,
                )
            )
        dayfirst = highest_first > 12
    day, month = (1, 2) if dayfirst else (2, 1)
    return [f"{match[3]}-{match[month]}-{match[day]}" for match in matches]


def _read_date(text: str) -> dt.datetime | None:
    """The first moment of the period that `text` spells, or None if it spells none."""
    try:
        for pattern in _DATE_PATTERNS:
            match = pattern.fullmatch(text)
            if match:
                return _date_from(match.groupdict())
        return dt.datetime.fromisoformat(text)
    except ValueError:
        return None


def _date_from(parts: dict[str, str]) -> dt.datetime:
    """The date for the named groups of one of `_DATE_PATTERNS`."""
    year = int(parts["year"])
    if "week" in parts:
        return dt.datetime.fromisocalendar(year, int(parts["week"]), 1)
    if "quarter" in parts:
        month = 3 * _number(parts["quarter"]) - 2
    elif "half" in parts:
        month = 6 * _number(parts["half"]) - 5
    elif "name" in parts:
        month = _MONTHS[parts["name"].lower()]
    else:
        month = _number(parts["month"])
    return dt.datetime(year, month, int(parts.get("day") or 1))


def _number(text: str) -> int:
    """A number in digits or in Chinese."""
    return _CHINESE_NUMBERS.get(text) or int(text)


def _unreadable(name: str, values: list[Any]) -> PanelError:
    return PanelError(
        f"Cannot read these values of {name!r} as periods: {listing(map(show, values), limit=5)}. "
        "Use numbers, dates, or one kind of text such as '1990', '1990Q1', '1990m1', 'Jan 1990' "
        "or '1990-01-31'."
    )


def _local_or_universal(local: Array, universal: Array, unit: str) -> Array:
    """Local times for steps of a day or more. Shorter steps take UTC, free of daylight saving."""
    if unit in UNIT_NAMES:
        return universal if unit in CLOCK_UNITS else local
    stamps = np.unique(local)
    is_daily = len(np.unique(stamps.astype("datetime64[D]"))) == len(stamps)
    return local if is_daily else universal


def _read_stamps(stamps: Sequence[Any], name: str, unit: str) -> Array:
    """Date objects, with or without an offset from UTC, as ``datetime64[us]``."""
    local = _wall_clock(stamps)
    offsets = [stamp.utcoffset() if isinstance(stamp, dt.datetime) else None for stamp in stamps]
    if all(offset is None for offset in offsets):
        return local
    periods = _local_or_universal(local, local - np.array(offsets, "timedelta64[us]"), unit)
    if np.isnat(periods).any():
        raise PanelError(
            f"Some times of {name!r} have an offset from UTC, but "
            f"{show(stamps[offsets.index(None)])} has none. Give all of them one, or none."
        )
    return periods


def _wall_clock(stamps: Sequence[Any]) -> Array:
    """What the stamps read. A day that our calendar lacks, such as 30 February, ends its month."""

    def part(name: str) -> Array:
        return np.array([getattr(stamp, name, 0) for stamp in stamps], np.int64)

    months = (12 * (part("year") - 1970) + part("month") - 1).astype("datetime64[M]")
    seconds = 3600 * part("hour") + 60 * part("minute") + part("second")
    days = day_in_month(months, part("day"))
    return (days + seconds.astype("timedelta64[s]")).astype("datetime64[us]")


def day_in_month(months: Array, day: Array | int) -> Array:
    """That day of each month, or its last if it is too short."""
    last = (months + 1).astype("datetime64[D]") - 1
    return np.minimum(months.astype("datetime64[D]") + (day - 1), last)


def has_model_calendar(labels: pd.Index) -> bool:
    """Whether the labels are cftime dates, whose years may have 360 days or never a leap day."""
    return labels.dtype == object and all(hasattr(label, "calendar") for label in labels)


def model_clock(labels: Sequence[Any] | pd.Index) -> Array:
    """cftime dates as ours that are as long after 1970, so that their days are consecutive."""
    epoch = labels[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    elapsed = np.array([label - epoch for label in labels], "timedelta64[us]")
    return elapsed + np.datetime64("1970-01-01", "us")
