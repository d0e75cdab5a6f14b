"""What a factor evaluates to, besides a plain array of numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xpanel.arrays import Array
from xpanel.panel.panel import Categories


@dataclass(frozen=True)
class Coded(Categories):
    """Categories from ``C(...)``, with formulaic's contrasts if the user chose some."""

    contrasts: Any = None


@dataclass(frozen=True)
class Basis:
    """Several columns of one factor, such as a spline's, by the field in their labels."""

    columns: dict[str, Array]


Value = Array | Categories | Basis


def observed(value: Value) -> Array:
    if isinstance(value, Basis):
        value = next(iter(value.columns.values()))
    return ~np.isnan(value.codes if isinstance(value, Categories) else value)
