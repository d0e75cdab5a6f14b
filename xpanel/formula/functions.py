"""The names of the built-in functions, by kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

SHIFTS = ("lag", "lead", "diff")
PARTIAL_SUMS = ("rises", "falls")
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
