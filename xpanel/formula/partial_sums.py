"""``rises(x)`` and ``falls(x)``: the cumulated increases and decreases of a series.

References
----------
Shin, Yu and Greenwood-Nimmo (2014), in Festschrift in Honor of Peter Schmidt, 281-314.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import PanelError
from xpanel.panel.layout import Layout
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import over_time


def partial_sum(name: str, level: Array, code: str, layout: Layout, state: dict[str, Any]) -> Array:
    """From zero in each unit's first period."""
    if state.setdefault("time origin", layout.calendar.origin) != layout.calendar.origin:
        raise PanelError(
            f"{code} counts from the first period, so new data must begin where the fitted did."
        )
    level = over_time(level, layout)
    if gather_units(lambda level: _gaps(level).any(axis=2), level).any():
        raise PanelError(
            f"{code} is unknown after a gap: {layout.name_cells(_gaps(np.asarray(level)))}. Fill "
            "these values, or keep one unbroken spell of each unit."
        )
    keep = np.fmax if name == "rises" else np.fmin

    def cumulate(level: Array) -> Array:
        steps = keep(np.diff(level, axis=2, prepend=np.nan), 0.0)
        return np.where(np.isnan(level), np.nan, np.cumsum(steps, axis=2))

    return map_units(cumulate, level)


def _gaps(level: Array) -> Array:
    seen = np.cumsum(level == level, axis=2)
    return np.isnan(level) & (seen > 0) & (seen < seen[..., -1:])
