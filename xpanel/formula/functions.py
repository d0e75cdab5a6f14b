"""The functions that a formula may call, and the kinds of value that a factor can have.

Elementwise functions are NumPy's. Splines and scalings are formulaic's: they are *stateful*, since
they learn knots or means from the estimation data and replay them on new data. The partial sums
``rises(x)`` and ``falls(x)`` are ours. Shifts and spatial lags are in `transforms.series`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import over_time

SHIFTS = ("lag", "lead", "diff")
PARTIAL_SUMS = ("rises", "falls")
# The functions that give several columns.
BASES = ("poly", "bs", "cr", "cc")
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("abs", "sign", "sqrt", "cbrt", "square", "floor", "ceil", "minimum", "maximum"),
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
        *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
    )
} | {"exp10": lambda x: 10.0**x}
_SYNONYMS = {"ln": "log", "asinh": "arcsinh"}


def plain_name(function: str) -> str:
    """``log`` for ``np.log`` and for ``ln``."""
    name = function.removeprefix("np.").removeprefix("numpy.")
    return _SYNONYMS.get(name, name)


# -------------------- Values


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
    """Where a value of any kind is not missing."""
    if isinstance(value, Basis):
        value = next(iter(value.columns.values()))
    return ~np.isnan(value.codes if isinstance(value, Categories) else value)


# -------------------- Stateful transforms

MAX_DEGREES_OF_FREEDOM = 200

STATEFUL: dict[str, Callable[..., Any]] = {
    name: TRANSFORMS[name]  # type: ignore[misc]
    for name in ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
}


def fit_state(name: str, sample: Array, arguments: list[Any], options: dict[str, Any]) -> dict:
    """What the transform learns from a flat sample, such as its knots."""
    sizes = [*arguments[:1], options.get("df"), options.get("degree")] if name != "scale" else []
    if any(isinstance(size, int | float) and size > MAX_DEGREES_OF_FREEDOM for size in sizes):
        raise FormulaError(f"{name} may have at most {MAX_DEGREES_OF_FREEDOM} columns.")
    state: dict[str, Any] = {}
    _call(name, sample, arguments, options, state)
    return state


def replay(
    name: str, values: Array, arguments: list[Any], options: dict[str, Any], state: dict
) -> Array | Basis:
    """A stateful transform of `values`, ``(batch, unit, time)``, with its fitted `state`."""
    known = ~np.isnan(values)
    result = _call(name, values[known], arguments, options, copy.deepcopy(state))

    def on_grid(column: Any) -> Array:
        grid = np.full(values.shape, np.nan)
        grid[known] = column
        return grid

    if not isinstance(result, Mapping):
        result = np.asarray(result)
        if result.ndim == 1:
            return on_grid(result)
        result = dict(enumerate(result.T, start=1))
    return Basis({str(field): on_grid(column) for field, column in result.items()})


def _call(name: str, values: Array, arguments: list[Any], options: dict, state: dict) -> Any:
    """formulaic's transform on a flat array. It adds to `state` whatever that lacks."""
    try:
        with np.errstate(divide="raise", invalid="raise"):
            result = STATEFUL[name](values, *arguments, **options, _state=state)
    except (ArithmeticError, IndexError, TypeError, ValueError) as error:
        raise PanelError(
            f"{name}(...) cannot be computed ({error}). Check its arguments, and that the "
            "variable takes enough distinct values."
        ) from None
    return getattr(result, "__wrapped__", result)


# -------------------- Partial sums


def partial_sum(name: str, level: Array, code: str, layout: Layout, state: dict[str, Any]) -> Array:
    r"""``rises(x)`` or ``falls(x)``: the cumulated increases or decreases of `level`.

    .. math:: x^+_{it} = \sum_{s \le t} \max(\Delta x_{is}, 0), \quad
              x^-_{it} = \sum_{s \le t} \min(\Delta x_{is}, 0)

    Both are zero in each unit's first period.

    References
    ----------
    Shin, Yu and Greenwood-Nimmo (2014), in Festschrift in Honor of Peter Schmidt, 281-314.
    """
    origin = layout.calendar.uncut.origin
    if state.setdefault("time origin", origin) != origin:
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
    """The missing cells that lie between a unit's first and last observation."""
    seen = np.cumsum(~np.isnan(level), axis=2)
    return np.isnan(level) & (seen > 0) & (seen < seen[..., -1:])
