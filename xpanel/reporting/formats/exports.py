"""The formats in which every table and report can be had."""

from __future__ import annotations

import os
from pathlib import Path

from xpanel.reporting.formats import latex, plain, web, word
from xpanel.reporting.formats.model import Page, worded

File = str | os.PathLike[str]


class Exports:
    """The methods of every table. It shows as itself at a prompt and in a notebook.

    Markdown, HTML, LaTeX and Word are for print: there a note has no code, and no advice on how to
    call xpanel. Each table also has ``tidy()``, its numbers as a DataFrame.
    """

    __slots__ = ()

    def _pages(self) -> list[Page]:
        """What it says, in no format yet. This is all that a subclass must supply."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str | None:
        return web.to_html(worded(self._pages(), "screen"))

    def to_text(self, path: File | None = None) -> str:
        """Aligned plain text, as ``print`` shows it.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well, in UTF-8. The other formats take it too.

        Returns
        -------
        str

        Examples
        --------
        >>> import xpanel as xp
        >>> table = xp.describe(xp.datasets.load("produc"), "unemp")
        >>> "6.602" in table.to_text()
        True
        """
        return _saved(plain.to_text(worded(self._pages(), "screen")), path)

    def to_markdown(self, path: File | None = None) -> str:
        """Pipe tables, followed by their notes. See `to_text`."""
        return _saved(plain.to_markdown(worded(self._pages(), "print")), path)

    def to_html(self, path: File | None = None) -> str:
        """An HTML fragment that needs no style sheet. With a `path`, it declares its encoding."""
        fragment = web.to_html(worded(self._pages(), "print"))
        return fragment if path is None else _saved(web.CHARSET + fragment, path)

    def to_latex(self, path: File | None = None, *, label: str | None = None) -> str:
        """LaTeX, whose first lines name the packages that it needs.

        With a caption it is a numbered table, which `label` names. One that is longer than a page
        continues on the next.
        """
        return _saved(latex.to_latex(worded(self._pages(), "print"), label), path)

    def to_docx(self, path: File) -> None:
        """Write a Word document. This needs the ``tables`` extra."""
        Path(path).write_bytes(word.to_docx(worded(self._pages(), "print")))


def command_line_text(table: Exports) -> str:
    """A table or a report as plain text, with each option that it names spelt as a flag."""
    return plain.to_text(worded(table._pages(), "command_line"))


def _saved(text: str, path: File | None) -> str:
    if path is not None:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return text
