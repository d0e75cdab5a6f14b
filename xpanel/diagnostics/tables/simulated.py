"""Tables made by ``examples/calibration/null_tables.py``, which is seeded."""

from __future__ import annotations

import json
from functools import cache
from importlib.resources import files

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.diagnostics.core.null import normal_scores


@cache
def _tables() -> dict:
    return json.loads((files(__package__) / "simulated.json").read_text())


def dickey_fuller_scores(t: Array, trend: str) -> Array:
    """The normal scores of t ratios under the asymptotic Dickey-Fuller law."""
    table = _tables()["dickey_fuller"]
    return normal_scores(t, np.array(table[trend]), np.array(table["scores"]))


def tabulated_cips_cumulants(lengths: Array, trend: str, lags: int) -> Array | None:
    """The cumulants for units of these `lengths`, interpolated in 1 / T; None if off the table."""
    table = _tables()["cips"]
    if lags >= len(table[trend]) or lengths.min() < table["periods"][0]:
        return None
    grid, rows = -1 / np.array(table["periods"]), np.array(table[trend][lags])
    return np.array([np.interp(-1 / lengths, grid, column).mean() for column in rows.T])
