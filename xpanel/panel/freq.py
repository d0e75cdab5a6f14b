"""The ``freq`` option: a number, a unit of time with a multiple, or ``"observed"``."""

from __future__ import annotations

import numbers
import re

import numpy as np

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import option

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
        f"{option(freq=freq)} is not a time step. Use a positive number, {OBSERVED!r}, or one of "
        f"{', '.join(map(repr, UNIT_NAMES))} with an optional multiple, as in '5Y'."
    )
