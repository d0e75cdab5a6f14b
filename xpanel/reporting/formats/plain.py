"""Pages as plain text, and as Markdown, whose tables are aligned in the same way."""

from __future__ import annotations

import re
import unicodedata

from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Subhead
from xpanel.reporting.text import WIDTH, wrapped

# The caption and the notes of a narrower table may be wider than it.
_NARROWEST_NOTES = 72

# Every dialect honours a backslash before the first set. The second needs entities.
_MARKDOWN_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "\\`*_[]{}|"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    | {char: f"&#{ord(char)};" for char in "$~^@#"}
)
# Marks that count only in some places. Each pattern ends with the character to escape.
_BARE_LINK = re.compile(r":(?=//)|\bwww\.", re.IGNORECASE)
# A list, a rule, a definition or a caption; pandoc also numbers lists as "a." and "(iv)".
_START_OF_BLOCK = re.compile(r"^(?:[-+=:!%]|Table:|\(?(?:\d+|[a-zA-Z]|[ivxIVX]+)[.)](?= |$))")


def to_text(pages: list[Page]) -> str:
    """Aligned text, `WIDTH` columns wide unless a table needs more."""
    return "\n\n".join("\n".join(_page(page)) for page in pages)


def _page(page: Page) -> list[str]:
    is_ruled = page.layout == "ruled"
    indent = "  " if page.layout == "indented" else ""
    lines = wrapped(page.title, rest="  ")
    for place, block in enumerate(page.blocks):
        if is_ruled:
            lines.append(("=" if place == 0 else "-") * WIDTH)
        lines += [indent + line for line in _block(block, is_ruled, WIDTH - len(indent))]
    if is_ruled:
        lines.append("=" * WIDTH)
    return lines


def _block(block: Block, is_ruled: bool, width: int) -> list[str]:
    if isinstance(block, Code):
        return block.splitlines()
    if isinstance(block, Grid):
        if block.listing:
            return _listing(block, width if is_ruled else 0)
        return _table(block)
    lines = []
    if isinstance(block, dict):
        margin = max(map(len, block)) + 2
        for title, text in block.items():
            if is_ruled:  # two columns
                lines += wrapped(text, title.ljust(margin), " " * margin, width)
            else:
                lines += wrapped(f"{title}: {text}", "", "  ", width)
    else:
        for sentence in block:
            lines += wrapped(str(sentence), "", "  ", width)
    return lines


def _listing(grid: Grid, width: int) -> list[str]:
    """A table without rules, spread over `width` if it is narrower."""
    rows = _aligned([[_text(cell) for cell in row] for row in grid.rows])
    spare, n_gaps = width - _width("".join(rows[0])), max(len(grid.header) - 1, 1)
    gap = max(2, spare // n_gaps)
    remainder = " " * max(0, spare - gap * n_gaps)
    return [(" " * gap).join([label + remainder, *rest]).rstrip() for label, *rest in rows]


def _table(grid: Grid) -> list[str]:
    """A table with its caption, rules and notes."""
    # Stars and closing brackets hang in a margin, so that the last digits line up.
    stars = [len(cell.stars) for row in grid.rows for cell in row if isinstance(cell, Figure)]
    margin = max([1, *stars])
    texts = []
    for label, *cells in grid.rows:
        # A subhead runs across the columns, and so must not widen the first.
        first = "" if isinstance(label, Subhead) else _text(label)
        texts.append([first, *(_with_margin(cell, margin) for cell in cells)])
    padded = ["  ".join(cells) for cells in _aligned(texts)]
    width = _width(padded[0])
    row_lines = (
        str(row[0]) if isinstance(row[0], Subhead) else line.rstrip()
        for row, line in zip(grid.rows, padded, strict=True)
    )

    prose_width = max(width, _NARROWEST_NOTES)
    lines = [*wrapped(grid.caption, width=prose_width), "=" * width, next(row_lines)]
    for section in grid.sections:
        lines += ["-" * width, *(next(row_lines) for _ in section)]
    lines.append("=" * width)
    for note in grid.notes:
        lines += wrapped(str(note), "", "  ", prose_width)
    return lines


def _with_margin(cell: Cell, margin: int) -> str:
    if not isinstance(cell, Figure):
        return cell + " " * margin
    if cell.text.endswith((")", "]")):
        margin -= 1
    return cell.text + cell.stars.ljust(margin)


def to_markdown(pages: list[Page]) -> str:
    """Paragraphs, lists and pipe tables."""
    paragraphs = []
    for page in pages:
        paragraphs.append(_markdown_bold(page.title))
        for block in page.blocks:
            paragraphs += _markdown_block(block)
    return "\n\n".join(filter(None, paragraphs))


def _markdown_block(block: Block) -> list[str]:
    if isinstance(block, Code):
        return ["\n".join(f"    {line}" for line in block.splitlines())]
    if isinstance(block, Grid):
        notes = _markdown_block(list(block.notes))
        return [_markdown_bold(block.caption), _markdown_table(block), *notes]
    if isinstance(block, dict):
        items = ("- " + _markdown_paragraph(f"{title}: {text}") for title, text in block.items())
        return ["\n".join(items)]
    return [_markdown_paragraph(str(sentence)) for sentence in block]


def _markdown_paragraph(text: str) -> str:
    return _START_OF_BLOCK.sub(_with_last_escaped, _markdown(text))


def _with_last_escaped(match: re.Match[str]) -> str:
    start, mark = match[0][:-1], match[0][-1]
    return start + (f"\\{mark}" if mark in "-+.)!" else f"&#{ord(mark)};")


def _markdown_table(grid: Grid) -> str:
    # The rule under the header needs three characters in each column.
    header, *body = _aligned([[_markdown(cell).ljust(3) for cell in row] for row in grid.rows])
    first, *others = map(_width, header)
    start = "-" if grid.flush_right else ":"
    rule = [":" + "-" * (first - 1), *(start + "-" * (size - 2) + ":" for size in others)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))


def _markdown_bold(text: str) -> str:
    return f"**{_markdown(text)}**" if text else ""


def _markdown(cell: Cell) -> str:
    text = _BARE_LINK.sub(_with_last_escaped, _text(cell).translate(_MARKDOWN_ESCAPES))
    return f"*{text}*" if isinstance(cell, Subhead) else text


def _text(cell: Cell) -> str:
    return cell.text + cell.stars if isinstance(cell, Figure) else cell


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    """The first column padded on the right, and the others on the left."""
    sizes = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, place: int) -> str:
        gap = " " * (sizes[place] - _width(cell))
        return gap + cell if place else cell + gap

    return [[padded(cell, place) for place, cell in enumerate(row)] for row in rows]


def _width(text: str) -> int:
    """Columns on a terminal, where an accent takes none and a Chinese character two."""
    visible = [char for char in text if not unicodedata.combining(char)]
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)
