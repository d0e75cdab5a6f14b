"""Pages as a Word document."""

from __future__ import annotations

import io
from typing import Any

from xpanel._utils.errors import import_extra
from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Subhead

_CHARACTER_WIDTH = 0.62  # on average, as a share of the size of the type


def to_docx(pages: list[Page]) -> bytes:
    """The contents of a .docx file. python-docx is optional, so its module is passed around."""
    docx = import_extra("docx", "tables", "A Word table")
    document = docx.Document()
    style = document.styles["Normal"]
    style.font.size, style.paragraph_format.space_after = docx.shared.Pt(10), 0
    document.sections[0].left_margin = document.sections[0].right_margin = docx.shared.Inches(1)
    for page in pages:
        _heading(docx, document, page.title)
        for place, block in enumerate(page.blocks):
            if place:  # which also keeps Word from joining two tables
                document.add_paragraph().paragraph_format.line_spacing = docx.shared.Pt(6)
            _block(docx, document, block)
    document.core_properties.author = document.core_properties.comments = ""
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _heading(docx: Any, document: Any, text: str) -> None:
    if text:
        paragraph = document.add_paragraph()
        paragraph.add_run(text).bold = paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_before = docx.shared.Pt(10)
        paragraph.paragraph_format.space_after = docx.shared.Pt(4)


def _block(docx: Any, document: Any, block: Block) -> None:
    if isinstance(block, Grid):
        _heading(docx, document, block.caption)
        size = _table(docx, document, block)
        for note in block.notes:
            document.add_paragraph().add_run(note).font.size = docx.shared.Pt(min(size, 8))
    elif isinstance(block, Code):
        for line in block.splitlines():
            document.add_paragraph().add_run(line).font.name = "Courier New"
    elif isinstance(block, dict):
        for name, text in block.items():
            layout = document.add_paragraph(f"{name}\t{text}").paragraph_format
            layout.left_indent, layout.first_line_indent = map(docx.shared.Pt, (110, -110))
    else:
        for sentence in block:
            document.add_paragraph(sentence)


def _table(docx: Any, document: Any, grid: Grid) -> int:
    """Add a table, and return the size of its type in points."""
    table = document.add_table(rows=0, cols=len(grid.header))
    # Equal columns would break long names, and even numbers, over two lines. So each gets a width
    # in proportion to the characters that it needs.
    rows = [row for row in grid.rows if not isinstance(row[0], Subhead)]
    needs = [max(len("".join(c)) for c in column) + 3 for column in zip(*rows, strict=True)]
    page_width = sum(column.width for column in table.columns)
    for column, need in zip(table.columns, needs, strict=True):
        column.width = min(page_width * need // sum(needs), docx.shared.Pt(7 * need))
    # A table that is wider than the page is set smaller.
    size = max(6, min(10, int(page_width / docx.shared.Pt(_CHARACTER_WIDTH) / sum(needs))))
    style = f"Table, {size} pt"
    if style not in document.styles:
        made = document.styles.add_style(style, docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
        made.base_style, made.font.size = document.styles["Normal"], docx.shared.Pt(size)
    sides = docx.enum.text.WD_ALIGN_PARAGRAPH
    for section in ([grid.header], *grid.sections):
        for row in section:
            cells = table.add_row().cells
            for cell in cells:
                cell.paragraphs[0].style = style
            if isinstance(row[0], Subhead):
                cells[0].merge(cells[-1]).paragraphs[0].add_run(row[0]).italic = True
                continue
            for place, (cell, content) in enumerate(zip(cells, row, strict=True)):
                if place:
                    cell.paragraphs[0].alignment = sides.RIGHT if grid.flush_right else sides.CENTER
                _fill(cell.paragraphs[0], content)
        for cell in cells:
            _rule(docx, cell, ["top", "bottom"] if row is grid.header else ["bottom"])
    # The header is repeated on each page of a long table.
    table.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
    return size


def _fill(paragraph: Any, content: Cell) -> None:
    if isinstance(content, Figure):
        paragraph.add_run(content.text.replace("-", "\N{MINUS SIGN}"))
        paragraph.add_run(content.stars).font.superscript = True
    else:
        paragraph.add_run(content)


def _rule(docx: Any, cell: Any, edges: list[str]) -> None:
    """Draw lines on these edges of a cell, in XML: python-docx has no interface for borders."""
    lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))
