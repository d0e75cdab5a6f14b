"""Pages as Markdown."""

from __future__ import annotations

from xpanel.reporting.formats.model import Block, Cell, Code, Grid, Page, Subhead
from xpanel.reporting.formats.plain import aligned, text_width

# Every dialect honours a backslash before the first set. The second needs entities.
_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "\\`*_[]{}|"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    | {char: f"&#{ord(char)};" for char in "$~^@#"}
)


def to_markdown(pages: list[Page]) -> str:
    parts = []
    for page in pages:
        parts += [_bold(page.title), *(part for block in page.blocks for part in _block(block))]
    return "\n\n".join(filter(None, parts))


def _block(block: Block) -> list[str]:
    if isinstance(block, Code):
        return ["\n".join(f"    {line}" for line in block.splitlines())]
    if isinstance(block, Grid):
        return [_bold(block.caption), _table(block), *_block(list(block.notes))]
    if isinstance(block, dict):
        return ["\n".join(f"- {_cell(name)}: {_cell(text)}" for name, text in block.items())]
    return [_cell(str(text)) for text in block]


def _table(grid: Grid) -> str:
    header, *body = aligned([[_cell(cell).ljust(3) for cell in row] for row in grid.rows])
    first, *others = map(text_width, header)
    start = "-" if grid.flush_right else ":"
    rule = [":" + "-" * (first - 1), *(start + "-" * (size - 2) + ":" for size in others)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))


def _bold(text: str) -> str:
    return text and f"**{_cell(text)}**"


def _cell(cell: Cell) -> str:
    text = "".join(cell).translate(_ESCAPES)
    return f"*{text}*" if isinstance(cell, Subhead) else text
