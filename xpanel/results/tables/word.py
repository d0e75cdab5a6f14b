"""A grid as a Word document."""

from __future__ import annotations

import io
from typing import Any

from xpanel.errors import import_extra
from xpanel.results.tables.grid import Cell, Figure, Grid


def to_docx(grid: Grid) -> bytes:
    docx = import_extra("docx", "tables", "A Word table")
    document = docx.Document()
    document.styles["Normal"].font.size = docx.shared.Pt(10)
    document.sections[0].left_margin = document.sections[0].right_margin = docx.shared.Inches(1)
    table = document.add_table(rows=0, cols=len(grid.header))
    # Equal columns would break long names, and even numbers, over two lines.
    needs = [max(len("".join(c)) for c in column) + 3 for column in zip(*grid.rows, strict=True)]
    page = sum(column.width for column in table.columns)
    for column, need in zip(table.columns, needs, strict=True):
        column.width = min(page * need // sum(needs), docx.shared.Pt(7 * need))
    for section in ([grid.header], *grid.sections):
        for row in section:
            cells = table.add_row().cells
            for place, (cell, content) in enumerate(zip(cells, row, strict=True)):
                _fill(docx, cell.paragraphs[0], content, centred=place > 0)
        for cell in cells:
            _rule(docx, cell, ["top", "bottom"] if row is grid.header else ["bottom"])
    for note in grid.notes:
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_after = 0
        paragraph.add_run(note).font.size = docx.shared.Pt(8)
    document.core_properties.author = document.core_properties.comments = ""
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _fill(docx: Any, paragraph: Any, content: Cell, centred: bool) -> None:
    paragraph.paragraph_format.space_after = 0
    if centred:
        paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
    if isinstance(content, Figure):
        paragraph.add_run(content.text.replace("-", "\N{MINUS SIGN}"))
        paragraph.add_run(content.stars).font.superscript = True
    else:
        paragraph.add_run(content)


def _rule(docx: Any, cell: Any, edges: list[str]) -> None:
    """python-docx has no interface for borders."""
    lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))
