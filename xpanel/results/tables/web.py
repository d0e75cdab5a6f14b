"""A grid as HTML."""

from __future__ import annotations

from html import escape

from xpanel.results import markup
from xpanel.results.tables.grid import Cell, Figure, Grid

# Stars take no width, so that an estimate stays centred over its standard error.
_STARS = '<sup style="display:inline-block;width:0;line-height:0;white-space:nowrap">{}</sup>'


def to_html(grid: Grid) -> str:
    header = [list(map(_cell, grid.header))]
    sections = [[list(map(_cell, row)) for row in section] for section in grid.sections]
    return markup.frame(markup.ruled([header, *sections], "center", grid.notes))


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Figure):
        return escape(cell)
    stars = _STARS.format(cell.stars) if cell.stars else ""
    return cell.text.replace("-", "&minus;") + stars
