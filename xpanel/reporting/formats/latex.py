"""Pages as LaTeX, for the booktabs package.

TeX cannot break a tabular or a float, and drops what runs off the page. So a long table is cut into
parts here. Unlike a longtable, these can be scaled, and compile in two columns and with no further
package.
"""

from __future__ import annotations

import math
import string

from xpanel._utils.errors import XPanelError
from xpanel.reporting.formats.latex_text import escape, font_requirements
from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Row, Subhead

# Lengths in lines of a table, from the article class: a page has 45 at 10 pt and 37 at 12 pt.
_LINES_OF_A_PAGE = 45
_LINES_OF_A_PART = 33
_LINES_OF_A_RULE = 0.5
_LINES_OF_A_NOTE = 0.8
_CHARACTERS_OF_A_LINE = 70

_LABEL_CHARACTERS = set(string.ascii_letters + string.digits + ":._-")
# How mathematics sets what a `Figure` may hold. Braces stop TeX from spacing a sign as an operator.
_IN_MATHEMATICS = {
    "nan": r"\mathrm{nan}",
    "inf": r"\mathrm{inf}",
    ",": "{,}",
    "<": "{<}",
    " -": " {-}",
    " ": r"\ ",
}


def to_latex(pages: list[Page], label: str | None = None) -> str:
    """A fragment for a document's body. `label` names the first table that has a caption."""
    is_valid = isinstance(label, str) and label != "" and set(label) <= _LABEL_CHARACTERS
    if label is not None and not is_valid:
        raise XPanelError(f"label has letters, digits and :._-, as 'tab:main' has, not {label!r}.")
    parts = []
    for page in pages:
        if page.title:
            parts.append(rf"\medskip\noindent\textbf{{{escape(page.title)}}}\par\nopagebreak")
        for block in page.blocks:
            if isinstance(block, Grid):
                parts.append(_table(block, label))
                label = None if block.caption else label
            else:
                parts.append(_prose(block))
    if label is not None:
        raise XPanelError("A label refers to a caption. Pass caption= when you make the table.")
    body = "\n\\par\\smallskip\n".join(parts)
    needs = [r"Needs \usepackage{booktabs} and \usepackage{graphicx}", *font_requirements(body)]
    return "".join(f"% {sentence}\n" for sentence in needs) + body


def _prose(block: Block) -> str:
    if isinstance(block, dict):  # A tabular for each entry, so that a page can end between them.
        start = r"\noindent\begin{tabular}[t]{@{}p{0.28\linewidth}@{}p{0.72\linewidth}@{}}"
        rows = [rf"{escape(n)} & \raggedright {escape(t)}\tabularnewline" for n, t in block.items()]
        return "\\par\n".join(rf"{start}{row}\end{{tabular}}" for row in rows)
    style = r"\ttfamily\small" if isinstance(block, Code) else ""
    texts = block.splitlines() if isinstance(block, Code) else block
    return "\n".join(rf"{{\raggedright{style}\noindent {escape(str(t))}\par}}" for t in texts)


def _table(grid: Grid, label: str | None) -> str:
    """A table with its caption and notes: in one piece if a page can hold it."""
    caption = ""
    if grid.caption:
        caption = rf"\caption{{{escape(grid.caption)}}}"
        caption += r"\smallskip" if label is None else rf"\label{{{label}}}\smallskip"
    notes = [rf"{escape(str(note))}\par" for note in grid.notes]
    note_lines = _LINES_OF_A_NOTE * sum(_lines_of(str(note)) for note in grid.notes)
    room = _LINES_OF_A_PAGE - _caption_lines(grid) - note_lines
    if len(grid.rows) + _LINES_OF_A_RULE * (len(grid.sections) + 1) > room:
        return _table_in_parts(grid, caption, notes)

    lines = [r"\noindent{" + _boxed(grid, grid.sections, room)]
    if notes:  # They get the table's width, but no less than they need to be read with ease.
        lines.append(r"\begin{minipage}{\ifdim\wd0<0.8\linewidth0.8\linewidth\else\wd0\fi}")
    else:
        lines.append(r"\begin{minipage}{\wd0}")
    lines += [r"\centerline{\usebox0}\par\smallskip\notes\raggedright", *notes, r"\end{minipage}}"]
    if caption:
        lines = [r"\begin{table}[htbp]\centering", caption, *lines, r"\end{table}"]
    return "\n".join(lines)


def _table_in_parts(grid: Grid, caption: str, notes: list[str]) -> str:
    """Parts that each repeat the header, and then the notes as paragraphs. It is no float."""
    lines = ["% This table takes more than a page. Do not put it in a float or a box.", r"\par"]
    # Outside a float, \caption must be told what it numbers.
    heading = r"\expandafter\def\csname @captype\endcsname{table}" + caption if caption else ""
    name = r"\tablename~\thetable{} (continued)" if caption else "(continued)"
    room = _LINES_OF_A_PAGE - max(_caption_lines(grid), 2)
    for sections in _parts(grid):
        lines += [
            r"\medskip\noindent\begin{minipage}{\linewidth}" + heading,
            _boxed(grid, sections, max(room, _LINES_OF_A_PAGE / 2), is_part=True),
            r"\centerline{\usebox0}\end{minipage}\par",
        ]
        heading = rf"\centerline{{{name}}}\smallskip"
    if notes:
        lines += [r"\nopagebreak\smallskip{\footnotesize\raggedright", *notes, r"}\medskip"]
    return "\n".join(lines)


def _parts(grid: Grid) -> list[list[list[Row]]]:
    """The sections of each part."""
    parts: list[list[list[Row]]] = [[]]
    used = 0.0
    for section in grid.sections:
        groups = _rows_kept_together(section)
        subhead: list[Row] = []  # The latest one, which a new part repeats.
        for group in groups:
            if isinstance(group[0][0], Subhead):
                subhead = []
            if used + len(group) >= _LINES_OF_A_PART:
                parts.append([list(subhead)])
                used = _LINES_OF_A_RULE + len(subhead)
            elif group is groups[0]:
                parts[-1].append([])
                used += _LINES_OF_A_RULE
            parts[-1][-1] += group
            used += len(group)
            if isinstance(group[0][0], Subhead):
                subhead = group[:1]
    return parts


def _rows_kept_together(section: list[Row]) -> list[list[Row]]:
    """A subhead stays with the next row, and a row with the unlabelled ones beneath it."""
    groups: list[list[Row]] = []
    for row in section:
        is_attached = groups and (row[0] == "" or isinstance(groups[-1][-1][0], Subhead))
        if is_attached and len(groups[-1]) < _LINES_OF_A_PART / 4:
            groups[-1].append(row)
        else:
            groups.append([row])
    return groups


def _lines_of(text: str) -> int:
    return math.ceil(len(text) / _CHARACTERS_OF_A_LINE)


def _caption_lines(grid: Grid) -> int:
    """With the space around it."""
    return _lines_of(grid.caption) + 2 if grid.caption else 0


def _boxed(grid: Grid, sections: list[list[Row]], room: float, is_part: bool = False) -> str:
    """Set these `sections` of `grid` in box 0, within the line's width and `room` lines' height."""
    columns = "l" + ("r" if grid.flush_right else "c") * (len(grid.header) - 1)
    # The quad is for stars, which take no width.
    has_stars = any(isinstance(cell, Figure) and cell.stars for row in grid.rows for cell in row)
    edge = r"\quad" if has_stars else ""
    lines = [
        rf"\tabcolsep{10 if has_stars else 6}pt\def\body{{%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{{edge}}}}}",
    ]
    if is_part:
        lines.append(_widest_cells(grid))
    lines += [r"\toprule", _row(grid.header)]
    for section in sections:
        lines += [r"\midrule", *map(_row, section)]
    lines += [r"\bottomrule", r"\end{tabular}}\sbox0{\body}%"]
    lines.append(r"\ifdim\wd0>1.25\linewidth\let\notes\scriptsize\else\let\notes\footnotesize\fi")
    # A table that is wider than the line is set smaller.
    lines += [
        rf"\ifdim\wd0>\linewidth\sbox0{{\{size}\tabcolsep{gap}pt\body}}\fi%"
        for size, gap in (("small", 7), ("footnotesize", 6), ("scriptsize", 5))
    ]
    # So is one that is too tall, as on a small page or with wide line spacing.
    height = rf"{room / _LINES_OF_A_PAGE:.2f}\textheight"
    if_too_tall = rf"\ifdim\dimexpr\ht0+\dp0>{height}"
    lines += [
        if_too_tall + rf"\sbox0{{\{size}\tabcolsep5pt\body}}\fi%"
        for size in ("small", "scriptsize")
    ]
    lines += [
        r"\ifdefined\resizebox",
        r"\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi",
        if_too_tall + rf"\sbox0{{\resizebox*{{!}}{{{height}}}{{\usebox0}}}}\fi\fi%",
    ]
    return "\n".join(lines)


def _widest_cells(grid: Grid) -> str:
    """An invisible row of each column's longest cell, which gives all parts the same columns."""

    def length(cell: Cell) -> int:
        return len(cell.text if isinstance(cell, Figure) else cell)

    rows = [row for row in grid.rows if not isinstance(row[0], Subhead)]
    cells = (_cell(max(column, key=length)) for column in zip(*rows, strict=True))
    return " & ".join(rf"\hphantom{{{cell}}}" for cell in cells) + r" \\[-\normalbaselineskip]"


def _row(row: Row) -> str:
    if isinstance(row[0], Subhead):
        return rf"\multicolumn{{{len(row)}}}{{@{{}}l}}{{\textit{{{escape(row[0])}}}}} \\"
    return " & ".join(map(_cell, row)) + r" \\"


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Figure):
        return escape(cell)
    # Here "e" can only start an exponent, which runs to the end of its number.
    text, *exponents = cell.text.split("e")
    for piece in exponents:
        rest = piece[1:].lstrip(string.digits)
        text += rf"\times10^{{{int(piece.removesuffix(rest))}}}{rest}"
    for plain, typeset in _IN_MATHEMATICS.items():
        text = text.replace(plain, typeset)
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    return f"${text}${stars}"
