"""A grid as text and as Markdown."""

from __future__ import annotations

import unicodedata

from xpanel.results.tables.grid import Cell, Figure, Grid
from xpanel.results.text import wrapped

# Every dialect honours a backslash before the first set. The second needs entities.
_MARKDOWN = str.maketrans(
    {char: f"\\{char}" for char in "\\`*_[]{}|"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    | {char: f"&#{ord(char)};" for char in "$~^@"}
)


def to_text(grid: Grid) -> str:
    # Stars and closing brackets hang in a margin, so that the last digits line up.
    margin = max([1, *(len(c.stars) for r in grid.rows for c in r if isinstance(c, Figure))])

    def hung(cell: Cell) -> str:
        if not isinstance(cell, Figure):
            return cell + " " * margin
        return cell.text + cell.stars.ljust(margin - cell.text.endswith(")"))

    rows = _aligned([[str(row[0]), *map(hung, row[1:])] for row in grid.rows])
    lines = iter("  ".join(row).rstrip() for row in rows)
    width = _width("  ".join(rows[0]))
    out = ["=" * width, next(lines)]
    for section in grid.sections:
        out += ["-" * width, *(next(lines) for _ in section)]
    notes = [line for note in grid.notes for line in wrapped(note, "", "  ", max(width, 72))]
    return "\n".join([*out, "=" * width, *notes])


def to_markdown(grid: Grid) -> str:
    def escaped(cell: Cell) -> str:
        return ("".join(cell) if isinstance(cell, Figure) else cell).translate(_MARKDOWN)

    header, *body = _aligned([list(map(escaped, row)) for row in grid.rows])
    first, *others = map(_width, header)
    rule = [":" + "-" * (first - 1), *(":" + "-" * (size - 2) + ":" for size in others)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))
    return "\n\n".join([table, *map(escaped, grid.notes)])


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    """The first column padded on the right, and the others on the left."""
    sizes = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, place: int) -> str:
        gap = " " * (sizes[place] - _width(cell))
        return gap + cell if place else cell + gap

    return [[padded(cell, place) for place, cell in enumerate(row)] for row in rows]


def _width(text: str) -> int:
    """Columns on a terminal, where an accent takes none and a Chinese character two."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )
