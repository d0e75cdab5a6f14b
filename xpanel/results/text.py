"""Plain-text numbers and tables."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

WIDTH = 96


class Summary(str):
    """Text that shows as itself at a prompt, and as `_html` in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: Any) -> str:
    """At least four significant digits, at any scale."""
    size = abs(value)
    if size == 0 or 0.1 <= size < 1_000:
        return f"{value:.4f}"
    return f"{value:,.1f}" if 1_000 <= size < 1e8 else f"{value:#.4g}"


def probability(value: Any) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def table(rows: Sequence[Sequence[str]], width: int = 0) -> list[str]:
    """Lines with the first column to the left and the rest to the right, spread over `width`."""
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = max(2, (width - sum(sizes)) // max(len(sizes) - 1, 1))
    sizes[0] += max(0, width - sum(sizes) - gap * (len(sizes) - 1))
    return [
        row[0].ljust(sizes[0])
        + "".join(cell.rjust(size + gap) for cell, size in zip(row[1:], sizes[1:], strict=True))
        for row in rows
    ]


def wrapped(text: str, first: str = "", rest: str = "", width: int = WIDTH) -> list[str]:
    """Lines that start with `first` and then with `rest`."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, width, initial_indent=first, subsequent_indent=rest, **options)


def one_line(text: str) -> str:
    """Text without line breaks, and with other control characters spelt out."""
    line = " ".join(text.split())
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in line)
