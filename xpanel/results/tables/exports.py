"""The formats in which every table can be had."""

from __future__ import annotations

import os
from pathlib import Path

from xpanel.results.tables import latex, plain, web, word
from xpanel.results.tables.grid import Grid


class Exports:
    """A table that shows as itself at a prompt and in a notebook."""

    _grid: Grid

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_text(self) -> str:
        """Aligned plain text, as ``str(table)``."""
        return plain.to_text(self._grid)

    def to_markdown(self) -> str:
        """A pipe table, followed by its notes."""
        return plain.to_markdown(self._grid)

    def to_html(self) -> str:
        """An HTML fragment that needs no style sheet."""
        return web.to_html(self._grid)

    def to_latex(self) -> str:
        """A ``tabular`` with its notes beneath it. It needs the booktabs package."""
        return latex.to_latex(self._grid)

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document. This needs the ``tables`` extra."""
        Path(path).write_bytes(word.to_docx(self._grid))
