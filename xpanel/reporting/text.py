"""Numbers and sentences as text."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from decimal import Context
from typing import Any

WIDTH = 96


def number(value: Any) -> str:
    """At least four significant digits, at any scale."""
    size = abs(value)
    if size == 0 or 0.1 <= size < 1_000:
        return f"{value:.4f}"
    return f"{value:,.1f}" if 1_000 <= size < 1e8 else f"{value:#.4g}"


def probability(value: Any) -> str:
    """A p-value, to three decimals."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def decimal(value: float, digits: int) -> str:
    """`digits` decimals, or more if it takes them to show two significant digits."""
    if value == 0:
        return f"{0:.{digits}f}"  # never "-0.000"
    if not math.isfinite(value):
        return f"{value:f}"
    # The exponent after rounding, so that 0.00999 gives 0.010 and not 0.0100.
    exponent = Context(prec=2).create_decimal_from_float(float(value)).adjusted()
    needed = 1 - exponent
    if exponent >= 9 or needed > max(digits, 5):
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:,.{max(digits, needed)}f}"


def wrapped(text: str, first: str = "", rest: str = "", width: int = WIDTH) -> list[str]:
    """Lines that start with `first` and then with `rest`, broken only at spaces."""
    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def one_line(text: str) -> str:
    """Text without line breaks, and with other control characters spelt out."""
    line = " ".join(text.split())
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in line)
