"""A grid as LaTeX, for the booktabs package."""

from __future__ import annotations

import re
import unicodedata

from xpanel.results.tables.grid import Cell, Figure, Grid, Row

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


def escape(text: str) -> str:
    """LaTeX that prints `text`. Scripts other than Latin and Greek are left to the engine."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # -- and ,, are ligatures


def to_latex(grid: Grid) -> str:
    columns = "l" + "c" * (len(grid.header) - 1)
    lines = [
        r"% Needs \usepackage{booktabs}",
        # The box gives the notes the table's width. The quad is for stars, which take none.
        r"\noindent{\sbox0{%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{\quad}}}}",
        r"\toprule",
        _row(grid.header),
    ]
    for section in grid.sections:
        lines += [r"\midrule", *map(_row, section)]
    lines += [r"\bottomrule", r"\end{tabular}}%", r"\begin{minipage}{\wd0}"]
    lines += [r"\usebox0\par\smallskip\footnotesize\raggedright"]
    lines += [rf"{escape(note)}\par" for note in grid.notes]
    return "\n".join([*lines, r"\end{minipage}}"])


def _row(row: Row) -> str:
    return " & ".join(map(_cell, row)) + r" \\"


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Figure):
        return escape(cell)
    text = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell.text)
    text = re.sub("nan|inf", r"\\mathrm{\g<0>}", text).replace(",", "{,}")
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    return f"${text}${stars}"


def _character(char: str) -> str:
    kind, _, _ = unicodedata.decomposition(char).partition(" ")
    if kind in ("<sub>", "<super>"):  # as in CO₂, which pdfLaTeX does not know
        return rf"\text{kind[1:-1]}script{{{escape(unicodedata.normalize('NFKC', char))}}}"
    return _ESCAPES.get(char, char)
