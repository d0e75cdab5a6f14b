"""Pages as LaTeX, for the booktabs package."""

from __future__ import annotations

import re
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
_AFTER_CAPTION = r"}\smallskip"
_APOSTROPHE = re.compile(
    r"(?<=\w)\\textquotesingle\{\}(?=s\b)|(?<=[a-z]s)\\textquotesingle\{\}(?= )"
)


def escape(text: str) -> str:
    """LaTeX that prints `text`. Scripts other than Latin and Greek are left to the engine."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    escaped = _APOSTROPHE.sub("'", escaped).replace(r" \textasciitilde{} ", r" $\sim$ ")
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # -- and ,, are ligatures


def to_latex(pages: list[Page], label: str | None = None) -> str:
    parts = []
    for page in pages:
        if page.title:
            parts.append(rf"\medskip\noindent\textbf{{{escape(page.title)}}}\par\nopagebreak")
        parts += map(_block, page.blocks)
    source = "% Needs \\usepackage{booktabs}\n" + "\n\\par\\smallskip\n".join(parts)
    if label is None:
        return source
    if not isinstance(label, str) or not re.fullmatch(r"[A-Za-z0-9:._-]+", label):
        raise XPanelError(f"label has letters, digits and :._-, as 'tab:main' has, not {label!r}.")
    if _AFTER_CAPTION not in source:
        raise XPanelError("A label refers to a caption. Pass caption= when you make the table.")
    return source.replace(_AFTER_CAPTION, rf"}}\label{{{label}}}\smallskip", 1)


def _block(block: Block) -> str:
    if isinstance(block, Grid):
        if not block.caption:
            return _table(block)
        caption = rf"\caption{{{escape(block.caption)}}}\smallskip"
        return "\n".join([r"\begin{table}[htbp]\centering", caption, _table(block), r"\end{table}"])
    if isinstance(block, dict):
        columns = r"@{}p{0.28\linewidth}@{}p{0.72\linewidth}@{}"
        rows = [rf"{escape(n)} & \raggedright {escape(t)}\tabularnewline" for n, t in block.items()]
        return "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *rows, r"\end{tabular}"])
    style = r"\ttfamily\small" if isinstance(block, Code) else ""
    texts = block.splitlines() if isinstance(block, Code) else block
    return "\n".join(rf"{{\raggedright{style}\noindent {escape(str(t))}\par}}" for t in texts)


def _table(grid: Grid) -> str:
    columns = "l" + ("r" if grid.flush_right else "c") * (len(grid.header) - 1)
    # The quad is for stars, which take no width.
    edge = r"\quad" if any(isinstance(c, Figure) and c.stars for r in grid.rows for c in r) else ""
    lines = [
        rf"\noindent{{\tabcolsep{10 if edge else 6}pt\def\body{{%",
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
    text = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell.text)
    text = re.sub("nan|inf", r"\\mathrm{\g<0>}", text).replace(" ", r"\ ")
    text = text.replace(",", "{,}").replace("<", "{<}").replace(r"\ -", r"\ {-}")
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    return f"${text}${stars}"


def _character(char: str) -> str:
    kind, _, _ = unicodedata.decomposition(char).partition(" ")
    if kind in ("<sub>", "<super>"):  # as in CO₂, which pdfLaTeX does not know
        return rf"\text{kind[1:-1]}script{{{escape(unicodedata.normalize('NFKC', char))}}}"
    return _ESCAPES.get(char, char)
