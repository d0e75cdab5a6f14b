"""What a table or a report says, before it has a format.

A report is a list of pages, and a page is a title and some blocks. All text is plain, and each
format escapes it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from xpanel.reporting.notes import Remark, without_options
from xpanel.reporting.text import one_line

_NUMBER = re.compile(r"[<(\[]?-?\d[-+\d.,e ()\]]*")


class Figure(NamedTuple):
    """A number that we formatted. Any other cell is a str."""

    text: str
    stars: str = ""


class Subhead(str):
    """The label of a row that heads those beneath it."""


class OwnNote(str):
    """A note that the user wrote, which is never reworded."""


Cell = str | Figure
Row = list[Cell]


class Grid(NamedTuple):
    """A row starts with its label. Rules separate the header, the `sections` and the `notes`.

    Columns are centred, unless `flush_right`. A `listing` is part of a longer printout, and as text
    has no rules.
    """

    header: Row
    sections: list[list[Row]]
    notes: Sequence[str | Remark] = ()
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


# A table, named facts, sentences or code.
Block = Grid | dict[str, str] | list[str | Remark] | Code


class Page(NamedTuple):
    """As text, a page's `layout` is ``"plain"``, ``"ruled"`` or ``"indented"``."""

    title: str
    blocks: list[Block]
    layout: str = "plain"


def listing(rows: Sequence[Sequence[str]]) -> Grid:
    """From rows of text, the first of which is the header."""
    header, *body = rows
    cells: list[Row] = [
        [label, *(Figure(cell) if _NUMBER.fullmatch(cell) else cell for cell in rest)]
        for label, *rest in body
    ]
    return Grid(list(header), [cells], flush_right=True, listing=True)


def worded(pages: Sequence[Page], for_print: bool) -> list[Page]:
    """With each remark as a sentence for the screen or for print, and all text on one line."""

    def sentence(given: str | Remark) -> str:
        text = given.worded(for_print) if isinstance(given, Remark) else given
        return without_options(text) if for_print and not isinstance(given, OwnNote) else text

    def sentences(given: Sequence[str | Remark]) -> list:
        return [one_line(text) for text in map(sentence, given) if text]

    def cell(given: Cell) -> Cell:
        if isinstance(given, Figure):
            return given
        return Subhead(one_line(given)) if isinstance(given, Subhead) else one_line(given)

    def cells(row: Row) -> Row:
        return list(map(cell, row))

    def block(given: Block) -> Block:
        if isinstance(given, Grid):
            sections = [list(map(cells, section)) for section in given.sections if section]
            notes, caption = sentences(given.notes), one_line(given.caption)
            return Grid(cells(given.header), sections, notes, caption, *given[4:])
        if isinstance(given, dict):
            return {name: one_line(text) for name, text in given.items()}
        if isinstance(given, Call) and for_print:
            return []
        return given if isinstance(given, Code) else sentences(given)

    return [
        Page(one_line(title), [each for each in map(block, blocks) if each], layout)
        for title, blocks, layout in pages
    ]
