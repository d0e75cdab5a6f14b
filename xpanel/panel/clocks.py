"""Dates that are not on our own clock: stamps in a time zone, and climate models' calendars."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Array
from xpanel.errors import PanelError, show
from xpanel.panel.freq import CLOCK_UNITS, UNIT_NAMES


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
