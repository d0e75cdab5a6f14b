"""Pages as text."""

from __future__ import annotations

import unicodedata

from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Subhead
from xpanel.reporting.text import WIDTH, wrapped


def to_text(pages: list[Page]) -> str:
    return "\n\n".join("\n".join(_page(page)) for page in pages)


def _page(page: Page) -> list[str]:
    indent = "  " * (page.layout == "indented")
    lines = wrapped(page.title, rest="  ")
    for place, block in enumerate(page.blocks):
        if page.layout == "ruled":
            lines.append(("-" if place else "=") * WIDTH)
        lines += [indent + line for line in _block(block, page.layout, WIDTH - len(indent))]
    return lines + ["=" * WIDTH] * (page.layout == "ruled")


def _block(block: Block, layout: str, width: int) -> list[str]:
    if isinstance(block, Code):
        return block.splitlines()
    if isinstance(block, Grid):
        return _listing(block, width * (layout == "ruled")) if block.listing else _table(block)
    if isinstance(block, dict) and layout == "ruled":
        size = max(map(len, block)) + 2
        pairs = block.items()
        return [
            line for name, text in pairs for line in wrapped(text, name.ljust(size), " " * size)
        ]
    texts = (
        [f"{name}: {text}" for name, text in block.items()] if isinstance(block, dict) else block
    )
    return [line for text in texts for line in wrapped(str(text), "", "  ", width)]


def _listing(grid: Grid, width: int) -> list[str]:
    """Spread over `width`, if it is narrower."""
    rows = aligned([["".join(cell) for cell in row] for row in grid.rows])
    spare, n_gaps = width - text_width("".join(rows[0])), max(len(grid.header) - 1, 1)
    gap = max(2, spare // n_gaps)
    first = " " * max(0, spare - gap * n_gaps)
    return [(" " * gap).join([label + first, *rest]).rstrip() for label, *rest in rows]


def _table(grid: Grid) -> list[str]:
    # Stars and closing brackets hang in a margin, so that the last digits line up.
    margin = max([1, *(len(c.stars) for r in grid.rows for c in r if isinstance(c, Figure))])

    def hung(cell: Cell) -> str:
        if not isinstance(cell, Figure):
            return cell + " " * margin
        return cell.text + cell.stars.ljust(margin - cell.text.endswith((")", "]")))

    labels = ["" if isinstance(row[0], Subhead) else str(row[0]) for row in grid.rows]
    rows = aligned(
        [[label, *map(hung, row[1:])] for label, row in zip(labels, grid.rows, strict=True)]
    )
    lines = iter(
        str(row[0]) if isinstance(row[0], Subhead) else "  ".join(cells).rstrip()
        for row, cells in zip(grid.rows, rows, strict=True)
    )
    width = text_width("  ".join(rows[0]))
    out = [*wrapped(grid.caption, width=max(width, 72)), "=" * width, next(lines)]
    for section in grid.sections:
        out += ["-" * width, *(next(lines) for _ in section)]
    notes = [line for note in grid.notes for line in wrapped(str(note), "", "  ", max(width, 72))]
    return [*out, "=" * width, *notes]


def aligned(rows: list[list[str]]) -> list[list[str]]:
    """The first column padded on the right, and the others on the left."""
    sizes = [max(map(text_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, place: int) -> str:
        gap = " " * (sizes[place] - text_width(cell))
        return gap + cell if place else cell + gap

    return [[padded(cell, place) for place, cell in enumerate(row)] for row in rows]


def text_width(text: str) -> int:
    """Columns on a terminal, where an accent takes none and a Chinese character two."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )
