"""formulaic's splines and scalings, fitted once on the observed cells and then replayed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from xpanel.arrays import Array
from xpanel.errors import FormulaError, PanelError
from xpanel.formula.values import Basis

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
    try:
        with np.errstate(divide="raise", invalid="raise"):
            result = STATEFUL[name](values, *arguments, **options, _state=state)
    except (ArithmeticError, IndexError, TypeError, ValueError) as error:
        raise PanelError(
            f"{name}(...) cannot be computed ({error}). Check its arguments, and that the "
            "variable takes enough distinct values."
        ) from None
    return getattr(result, "__wrapped__", result)
