"""The cells of a file, before anything is known about what they mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from xpanel.arrays import Array

# How far down a header is looked for.
HEAD = 200


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, by their number in the file. An empty cell is ``""``.

    `delimiter` is empty for a spreadsheet, whose cells may also be numbers and dates.
    """

    rows: dict[int, list[Any]]
    delimiter: str = ""

    @property
    def row_word(self) -> str:
        return "line" if self.delimiter else "row"


def filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if cell != ""]


class Coded(NamedTuple):
    """Cells as places among the distinct ones. Finding those is most of the cost of text."""

    codes: Array
    distinct: Array

    @property
    def cells(self) -> Array:
        return self.distinct[self.codes]
