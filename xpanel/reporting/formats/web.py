"""Pages as HTML. Styles are inline, since notebooks and word processors drop style sheets."""

from __future__ import annotations

from html import escape

from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Grid, Page, Row, Subhead

# Without it a browser guesses a file's encoding. It does no harm if the file is part of a page.
CHARSET = '<meta charset="utf-8">\n'

_TABLE = '<table style="border-collapse:collapse;margin:0.5em 0;table-layout:auto">'
_RULE = "1px solid currentColor"
# Stars take no width, so that an estimate stays centred over its standard error.
_STARS = '<sup style="display:inline-block;width:0;line-height:0;white-space:nowrap">{}</sup>'


def to_html(pages: list[Page]) -> str:
    """One ``div``, with a ``table`` for each table."""
    body = "".join(_heading(page.title) + "".join(map(_block, page.blocks)) for page in pages)
    # The classes stop MathJax 2 and 3 from reading the user's dollar signs as mathematics.
    return f'<div class="xpanel tex2jax_ignore mathjax_ignore">\n{body}</div>'


def _heading(text: str) -> str:
    return f"<p><strong>{escape(text)}</strong></p>\n" if text else ""


def _block(block: Block) -> str:
    if isinstance(block, Code):
        return f'<pre style="white-space:pre-wrap">{escape(block)}</pre>\n'
    if isinstance(block, Grid):
        return _heading(block.caption) + _table(block)
    if isinstance(block, dict):
        style = (
            'style="text-align:left;vertical-align:top;padding:0.1em 1em 0.1em 0;max-width:46em"'
        )
        rows = "".join(
            f'<tr><th scope="row" {style}>{escape(name)}</th><td {style}>{escape(text)}</td></tr>\n'
            for name, text in block.items()
        )
        return f"{_TABLE}\n{rows}</table>\n"
    return "".join(
        f'<p style="margin:0.3em 0;max-width:56em">{escape(str(t))}</p>\n' for t in block
    )


def _table(grid: Grid) -> str:
    lines, align = [_TABLE], "right" if grid.flush_right else "center"
    for index, section in enumerate([[grid.header], *grid.sections]):
        group, tag = ("tbody", "td") if index else ("thead", "th")
        lines.append(f'<{group} style="border-top:{_RULE};border-bottom:{_RULE}">')
        lines += [*(_row(row, tag, align) for row in section), f"</{group}>"]
    if grid.notes:
        # With no width of their own, the notes wrap to the table's.
        style = "text-align:left;font-size:0.85em;width:0;min-width:100%;padding-top:0.3em"
        text = "".join(f'<div style="{style}">{escape(str(note))}</div>' for note in grid.notes)
        lines.append(f'<tfoot><tr><td colspan="{len(grid.header)}">{text}</td></tr></tfoot>')
    return "\n".join([*lines, "</table>\n"])


def _row(row: Row, tag: str, align: str) -> str:
    style = "padding:0.15em 1.1em;white-space:nowrap;text-align"
    if isinstance(row[0], Subhead):
        cell = f'<td colspan="{len(row)}" style="font-style:italic;{style}:left">'
        return f"<tr>{cell}{escape(row[0])}</td></tr>"
    cells = (
        f'<{tag} style="{style}:{align if place else "left"}">{_cell(cell)}</{tag}>'
        for place, cell in enumerate(row)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Figure):
        return escape(cell)
    stars = _STARS.format(cell.stars) if cell.stars else ""
    return escape(cell.text).replace("-", "&minus;") + stars
