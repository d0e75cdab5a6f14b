"""Pages as LaTeX, for the booktabs package."""

from __future__ import annotations

import string
import unicodedata

from xpanel._utils.errors import XPanelError
from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Row, Subhead

# Both alphabets in Unicode's order. TeX has no command for a letter that looks Latin.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P ? Sigma T Upsilon Phi X Psi Omega"
_SYMBOLS = {
    **{chr(code): name for code, name in enumerate(_GREEK.split(), 0x3B1)},
    **{chr(code): name for code, name in enumerate(_CAPITALS.split(), 0x391)},
    "\N{MINUS SIGN}": "-",
    "\N{INCREMENT}": "Delta",
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
}
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    # At the start of a row, these would be read as arguments of the line break before them.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # The default font has other glyphs in these places.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    **{char: f"$\\{name}$" if len(name) > 1 else f"${name}$" for char, name in _SYMBOLS.items()},
}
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


def escape(text: str) -> str:
    """LaTeX that prints `text`. Scripts other than Latin and Greek are left to the engine."""
    text = unicodedata.normalize("NFC", text)
    escaped = []
    for place, char in enumerate(text):
        before, after = text[max(place - 2, 0) : place], text[place + 1 : place + 3]
        if char == "'" and _is_apostrophe(before, after):
            escaped.append(char)
        elif char == "~" and before[-1:] == after[:1] == " ":  # as in a formula
            escaped.append(r"$\sim$")
        elif char in "-," and after[:1] == char:  # -- and ,, are ligatures
            escaped.append(char + "{}")
        else:
            escaped.append(_character(char))
    return "".join(escaped)


def _is_apostrophe(before: str, after: str) -> bool:
    """From the two characters on each side: whether a ' marks a possessive, and quotes no label."""
    is_singular = before[-1:].isalnum() and after[:1] == "s" and not after[1:].isalnum()
    is_plural = len(before) == 2 and before[0].islower() and before[1] == "s" and after[:1] == " "
    return is_singular or is_plural


def _character(char: str) -> str:
    decomposition = unicodedata.decomposition(char)
    for kind in ("sub", "super"):  # as in CO₂, which pdfLaTeX does not know
        if decomposition.startswith(f"<{kind}>"):
            return rf"\text{kind}script{{{escape(unicodedata.normalize('NFKC', char))}}}"
    return _ESCAPES.get(char, char)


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
            if isinstance(block, Grid) and block.caption:
                parts.append(_float(block, label))
                label = None
            else:
                parts.append(_block(block))
    if label is not None:
        raise XPanelError("A label refers to a caption. Pass caption= when you make the table.")
    return "% Needs \\usepackage{booktabs}\n" + "\n\\par\\smallskip\n".join(parts)


def _float(grid: Grid, label: str | None) -> str:
    caption = rf"\caption{{{escape(grid.caption)}}}"
    if label is not None:
        caption += rf"\label{{{label}}}"
    lines = [
        r"\begin{table}[htbp]\centering",
        caption + r"\smallskip",
        _table(grid),
        r"\end{table}",
    ]
    return "\n".join(lines)


def _block(block: Block) -> str:
    if isinstance(block, Grid):
        return _table(block)
    if isinstance(block, dict):
        columns = r"@{}p{0.28\linewidth}@{}p{0.72\linewidth}@{}"
        rows = [rf"{escape(n)} & \raggedright {escape(t)}\tabularnewline" for n, t in block.items()]
        return "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *rows, r"\end{tabular}"])
    style = r"\ttfamily\small" if isinstance(block, Code) else ""
    texts = block.splitlines() if isinstance(block, Code) else block
    return "\n".join(rf"{{\raggedright{style}\noindent {escape(str(t))}\par}}" for t in texts)


def _table(grid: Grid) -> str:
    """A tabular over its notes. It is first set in a box, whose width decides the size of type."""
    columns = "l" + ("r" if grid.flush_right else "c") * (len(grid.header) - 1)
    # The quad is for stars, which take no width.
    has_stars = any(isinstance(cell, Figure) and cell.stars for row in grid.rows for cell in row)
    edge = r"\quad" if has_stars else ""
    lines = [
        rf"\noindent{{\tabcolsep{10 if has_stars else 6}pt\def\body{{%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{{edge}}}}}",
        r"\toprule",
        _row(grid.header),
    ]
    for section in grid.sections:
        lines += [r"\midrule", *map(_row, section)]
    lines += [r"\bottomrule", r"\end{tabular}}\sbox0{\body}%"]
    lines.append(r"\ifdim\wd0>1.25\linewidth\let\notes\scriptsize\else\let\notes\footnotesize\fi")
    # A table that is wider than the line is set smaller.
    lines += [
        rf"\ifdim\wd0>\linewidth\sbox0{{\{size}\tabcolsep{gap}pt\body}}\fi%"
        for size, gap in (("small", 7), ("footnotesize", 6), ("scriptsize", 5))
    ]
    lines.append(r"\ifdim\wd0>\linewidth\ifdefined\resizebox")
    lines.append(r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi%")
    if grid.notes:  # They get the table's width, but no less than they need to be read with ease.
        lines.append(r"\begin{minipage}{\ifdim\wd0<0.8\linewidth0.8\linewidth\else\wd0\fi}")
    else:
        lines.append(r"\begin{minipage}{\wd0}")
    lines.append(r"\centerline{\usebox0}\par\smallskip\notes\raggedright")
    lines += [rf"{escape(str(note))}\par" for note in grid.notes]
    return "\n".join([*lines, r"\end{minipage}}"])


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
