"""HTML for notebooks. Styles are inline, since notebooks and word processors drop style sheets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape

Rows = Sequence[Sequence[str]]

_TABLE = '<table style="border-collapse:collapse;margin:0.5em 0;table-layout:auto">'
_RULE = "1px solid currentColor"


def frame(*parts: str) -> str:
    # The classes stop MathJax 2 and 3 from reading the user's dollar signs as mathematics.
    return f'<div class="xpanel tex2jax_ignore mathjax_ignore">\n{"".join(parts)}</div>'


def heading(text: str) -> str:
    return f"<p><strong>{escape(text)}</strong></p>\n"


def paragraphs(texts: Sequence[str]) -> str:
    return "".join(f'<p style="margin:0.3em 0;max-width:56em">{escape(t)}</p>\n' for t in texts)


def facts(named: Mapping[str, str]) -> str:
    style = 'style="text-align:left;vertical-align:top;padding:0.1em 1em 0.1em 0;max-width:46em"'
    rows = "".join(
        f'<tr><th scope="row" {style}>{escape(name)}</th><td {style}>{escape(text)}</td></tr>\n'
        for name, text in named.items()
    )
    return f"{_TABLE}\n{rows}</table>\n"


def table(rows: Rows) -> str:
    """Rows of text, the first of which is the header."""
    header, *body = [list(map(escape, row)) for row in rows]
    return ruled([[header], body], "right")


def ruled(sections: Sequence[Rows], align: str, notes: Sequence[str] = ()) -> str:
    """A table of cells that are already HTML. The first section is the header; `notes` are text."""
    lines = [_TABLE]
    for index, section in enumerate(sections):
        group = "tbody" if index else "thead"
        lines.append(f'<{group} style="border-top:{_RULE};border-bottom:{_RULE}">')
        for row in section:
            cells = []
            for place, cell in enumerate(row):
                tag = "td" if index else "th"
                style = f"text-align:{align if place else 'left'};padding:0.15em 1.1em"
                cells.append(f'<{tag} style="{style};white-space:nowrap">{cell}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append(f"</{group}>")
    if notes:
        # With no width of their own, the notes wrap to the table's.
        style = "text-align:left;font-size:0.85em;width:0;min-width:100%;padding-top:0.3em"
        text = "".join(f'<div style="{style}">{escape(note)}</div>' for note in notes)
        lines.append(f'<tfoot><tr><td colspan="{len(sections[0][0])}">{text}</td></tr></tfoot>')
    return "\n".join([*lines, "</table>\n"])
