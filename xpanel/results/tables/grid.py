"""A table before it has a format."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from xpanel.results.text import one_line


class Figure(NamedTuple):
    """A number that we formatted. Any other cell is a str, which every format must escape."""

    text: str
    stars: str = ""


Cell = str | Figure
Row = list[Cell]


@dataclass(frozen=True)
class Grid:
    """Rules separate the header, the `sections` and the `notes`. A row starts with its label."""

    header: Row
    sections: list[list[Row]]
    notes: list[str]

    def __post_init__(self) -> None:
        for row in self.rows:
            row[:] = [cell if isinstance(cell, Figure) else one_line(cell) for cell in row]
        self.notes[:] = map(one_line, self.notes)

    @property
    def rows(self) -> list[Row]:
        return [self.header, *(row for section in self.sections for row in section)]


def decimal(value: float, digits: int) -> str:
    """`digits` decimals, or more if it takes them to show two significant digits."""
    if value == 0 or not math.isfinite(value):
        return f"{abs(value) if value == 0 else value:.{digits}f}"
    # The exponent after rounding, so that 0.00999 gives 0.010 and not 0.0100.
    exponent = int(f"{value:.1e}".partition("e")[2])
    if exponent >= 9 or 1 - exponent > max(digits, 5):
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:,.{max(digits, 1 - exponent)}f}"
