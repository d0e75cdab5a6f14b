"""The ``freq`` option: a number, a unit of time with a multiple, or ``"observed"``.

Dates that are not on our own clock: stamps in a time zone, and climate models' calendars.

Reading period labels: numbers, dates, and text that spells either.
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


def local_or_universal(local: Array, universal: Array, unit: str) -> Array:
    """Days follow the local calendar; shorter steps must not see daylight saving."""
    if unit in UNIT_NAMES:
        return universal if unit in CLOCK_UNITS else local
    stamps = np.unique(local)
    is_daily = len(np.unique(stamps.astype("datetime64[D]"))) == len(stamps)
    return local if is_daily else universal


def read_stamps(stamps: Sequence[Any], name: str, unit: str) -> Array:
    """Date objects, with or without an offset from UTC, as ``datetime64[us]``."""
    local = wall_clock(stamps)
    offsets = [stamp.utcoffset() if isinstance(stamp, dt.datetime) else None for stamp in stamps]
    if all(offset is None for offset in offsets):
        return local
    periods = local_or_universal(local, local - np.array(offsets, "timedelta64[us]"), unit)
    if np.isnat(periods).any():
        raise PanelError(
            f"Some times of {name!r} have an offset from UTC, but "
            f"{show(stamps[offsets.index(None)])} has none. Give all of them one, or none."
        )
    return periods


def wall_clock(stamps: Sequence[Any]) -> Array:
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
_CHINESE_NUMBERS = {
    word: number for number, word in enumerate([*"一二三四五六七八九十", "十一", "十二"], start=1)
} | {"上": 1, "下": 2}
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
        rf"{_YEAR} ?年 ?(?P<month>\d\d?|[一二三四五六七八九十]|十[一二]) ?月份?",
        rf"{_YEAR} ?年 ?(?P<month>\d\d?) ?月 ?(?P<day>\d\d?) ?日",
        rf"{_YEAR} ?年 ?(?:第 ?|q)?(?P<quarter>[1-4一二三四]) ?(?:季度?|四半期)",
        rf"{_YEAR} ?年 ?q(?P<quarter>[1-4])",
        rf"{_YEAR} ?年 ?(?P<half>[上下])半年",
    )
]
_DAY_AND_MONTH = re.compile(
    r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?: 0?0:00(?::00)?| 12:00(?::00)? AM)?"
)
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?)")
_WORLD_BANK_CODE = re.compile(r"\s*\[(?:YR)?\d{4}\w*\]$|^YR(?=\d{4})", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\W\d]+[ _]?)(\d+)")
_YEAR_RANGE = re.compile(r"(\d{4})[-/\u2013](\d{4}|\d\d)")
_YEAR_SIGN = re.compile(r"(?<=^\d{4}) ?年度?$")
_YEAR_AND_PART = re.compile(r"(\d{4}):(0?[1-9]|1[0-2])")
_STATA_WEEK = re.compile(r"(\d{4})w(\d\d?)")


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
        return local_or_universal(local, universal, unit)
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(dtype=float)
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        return np.array([value.start_time for value in values], dtype="datetime64[us]")
    if all(hasattr(value, "year") and hasattr(value, "day") for value in values):
        return read_stamps(values, name, unit)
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


def has_offset(text: str) -> bool:
    """Whether `text` is a time with its offset from UTC."""
    date = _read_date(text.strip())
    return date is not None and date.tzinfo is not None


def unit_after_colon(labels: Iterable[Any], name: str, unit: str = "") -> str:
    """Whether labels such as ``1999:1`` count quarters or months. Empty for any other labels."""
    matches = []
    for label in labels:
        if not (isinstance(label, str) and (match := _YEAR_AND_PART.fullmatch(label.strip()))):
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
    matches = [match for text in texts if (match := pattern.fullmatch(text))]
    return matches if len(matches) == len(texts) else []


def _read_text(texts: list[str], name: str, dayfirst: bool | None, unit: str) -> Array:
    if matches := _match_all(_NUMBER, texts):
        return np.array([float(match[1]) for match in matches])
    if matches := _match_all(_STATA_WEEK, texts):
        return np.array([int(match[1]) + (int(match[2]) - 1) / 52 for match in matches])
    matches = _match_all(_YEAR_RANGE, texts)
    if matches and all(len(m[2]) == 4 or int(m[2]) == (int(m[1]) + 1) % 100 for m in matches):
        return np.array([float(match[1]) for match in matches])
    if matches := _match_all(_DAY_AND_MONTH, texts):
        texts = _settle_day_and_month(matches, name, dayfirst)
    if letter := unit_after_colon(texts, name, unit):
        texts = [re.sub(":0?", letter, text) for text in texts]
    dates = [_read_date(text) for text in texts]
    if None not in dates:
        return read_stamps(dates, name, unit)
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
            advice = in_python(
                " in xp.read_panel, or convert the column with "
                "pandas.to_datetime(..., dayfirst=...)"
            )
            raise PanelError(
                message(
                    "In {name!r}, a date such as {example!r} may have the day or the month first. "
                    "Say which with {dayfirst=True} or {dayfirst=False}{advice}.",
                    name=name,
                    example=example,
                    advice=advice,
                )
            )
        dayfirst = first > 12
    day, month = (1, 2) if dayfirst else (2, 1)
    return [f"{match[3]}-{match[month]}-{match[day]}" for match in matches]


def _read_date(text: str) -> dt.datetime | None:
    try:
        for pattern in _DATE_PATTERNS:
            if match := pattern.fullmatch(text):
                return _date_from(match.groupdict())
        return dt.datetime.fromisoformat(text)
    except ValueError:
        return None


def _date_from(parts: dict[str, str]) -> dt.datetime:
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
    return _CHINESE_NUMBERS.get(text) or int(text)


def _unreadable(name: str, values: list[Any]) -> PanelError:
    return PanelError(
        f"Cannot read these values of {name!r} as periods: {listing(map(show, values), limit=5)}. "
        "Use numbers, dates, or one kind of text such as '1990', '1990Q1', '1990m1', 'Jan 1990' "
        "or '1990-01-31'."
    )
