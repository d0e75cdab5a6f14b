"""What a table or a report says, before it has a format.

A report is a list of pages, and a page is a title and some blocks. `worded` turns their notes into
text for one medium. All text is plain, and each format escapes it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from xpanel.reporting.notes import Medium, Sentence, text_of
from xpanel.reporting.text import one_line


class Figure(NamedTuple):
    """A number that we formatted, which LaTeX sets as mathematics. Any other cell is a str."""

    text: str
    stars: str = ""


class Subhead(str):
    """The label of a row that heads those beneath it."""


Cell = str | Figure
Row = list[Cell]


class Grid(NamedTuple):
    """A table. A row starts with its label; rules separate the header, `sections` and `notes`.

    Columns are centred, unless `flush_right`. A `listing` is part of a longer printout, and as text
    has no rules.
    """

    header: Row
    sections: list[list[Row]]
    notes: Sequence[Sentence] = ()
    caption: str = ""
    flush_right: bool = False
    listing: bool = False

    @property
    def rows(self) -> list[Row]:
        return [self.header, *(row for section in self.sections for row in section)]


class Code(str):
    """Text whose spaces and line breaks count."""


class Call(Code):
    """A call to make next, which is left out in print."""

    message: str  # the text as it was given, which the command line may word otherwise

    def __init__(self, message: str) -> None:
        self.message = message


# A table, lines of text by their titles, sentences or code.
Block = Grid | dict[str, str] | list[Sentence] | Code


class Page(NamedTuple):
    """A titled list of blocks. As text, `layout` is ``"plain"``, ``"ruled"`` or ``"indented"``."""

    title: str
    blocks: list[Block]
    layout: str = "plain"


def listing(rows: Sequence[Sequence[Cell]]) -> Grid:
    """A table within a longer printout. The first row is the header; numbers are `Figure` cells."""
    header, *body = map(list, rows)
    return Grid(header, [body], flush_right=True, listing=True)


def worded(pages: Sequence[Page], medium: Medium) -> list[Page]:
    """The pages with each sentence as one line of text for `medium`, and no empty block."""
    finished = []
    for page in pages:
        blocks = [_worded_block(block, medium) for block in page.blocks]
        finished.append(Page(one_line(page.title), list(filter(None, blocks)), page.layout))
    return finished


def _worded_block(block: Block, medium: Medium) -> Block:
    if isinstance(block, Grid):
        return block._replace(
            header=_worded_row(block.header),
            sections=[list(map(_worded_row, section)) for section in block.sections if section],
            notes=_worded_sentences(block.notes, medium),
            caption=one_line(block.caption),
        )
    if isinstance(block, dict):
        return {one_line(title): one_line(text_of(text, medium)) for title, text in block.items()}
    if isinstance(block, Call):
        return [] if medium == "print" else Code(text_of(block.message, medium))
    if isinstance(block, Code):
        return block
    return _worded_sentences(block, medium)


def _worded_sentences(sentences: Sequence[Sentence], medium: Medium) -> list[Sentence]:
    texts = (text_of(sentence, medium) for sentence in sentences)
    return [one_line(text) for text in texts if text]


def _worded_row(row: Row) -> Row:
    cells: Row = []
    for cell in row:
        if isinstance(cell, Figure):
            cells.append(cell)
        elif isinstance(cell, Subhead):
            cells.append(Subhead(one_line(cell)))
        else:
            cells.append(one_line(cell))
    return cells
