"""The time step kept in the attrs of a coordinate, which xarray also keeps when it resamples."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.errors import XPanelError, warn
from xpanel.panel.calendar import Calendar, read_calendar
from xpanel.panel.freq import OBSERVED, Freq
from xpanel.spelling import option, option_name

# The second is the number of steps between the closest periods when the step was recorded.
STEP_ATTRS = ("step", "step_least_gap")


def step_attrs(calendar: Calendar, freq: Freq) -> dict[str, Any]:
    return {"step": freq, "step_least_gap": _least_gap(calendar)}


def recorded_step(data: xr.Dataset, time: str) -> Freq:
    """The recorded step, unless the periods have since been given another."""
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
            f"{time!r} keeps its recorded step of {recorded.describe()}, though no two periods "
            f"are that close. If they were resampled, pass {option(freq=inferred.freq)}; "
            f"otherwise confirm the step with {option_name('freq')}."
        )
    return step


def _calendar_or_none(labels: pd.Index, time: str, freq: Freq) -> Calendar | None:
    try:
        return read_calendar(labels, time, freq)
    except XPanelError:
        return None


def _least_gap(calendar: Calendar) -> int:
    gaps = np.diff(np.sort(calendar.positions))
    return int(gaps.min()) if len(gaps) else 1
