"""The pieces from which errors and notes are worded.

Advice often names an option, which is ``method='sdols'`` in Python and ``--method sdols`` on the
command line. A `Message` is the Python wording, and also keeps the parts that it was made from, so
that `reporting.notes.for_command_line` can word it again without searching any text.

An f-string would lose those parts. Join a `Message` with ``+``, `joined` or `message`.
"""

from __future__ import annotations

import ast
import difflib
import string
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

_MOST_LISTED = 8
_MOST_CHOICES = 20


class Keywords(NamedTuple):
    """Options with their values. A value of ``...`` stands for the option's name alone."""

    values: dict[str, Any]

    def __str__(self) -> str:
        pairs = self.values.items()
        return ", ".join(f"{name}=" if v is ... else f"{name}={v!r}" for name, v in pairs)


class InPython(NamedTuple):
    """Advice that holds only in Python, and what to say on the command line instead."""

    text: str
    otherwise: str

    def __str__(self) -> str:
        return str(self.text)


Part = str | Keywords | InPython


class Message(str):
    """Text as a Python user reads it, with the `parts` that it was made from."""

    parts: tuple[Part, ...]

    def __new__(cls, *pieces: Part) -> Message:
        parts: list[Part] = []
        for piece in pieces:
            parts += piece.parts if isinstance(piece, Message) else [piece]
        text = super().__new__(cls, "".join(map(str, parts)))
        text.parts = tuple(parts)
        return text

    def __add__(self, other: str) -> Message:
        return Message(self, other)

    def __radd__(self, other: str) -> Message:
        return Message(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # Stored text names no class of ours.


def message(template: str, /, **values: Any) -> Message:
    """Fill a template as `str.format` does, keeping the parts of any value that is a `Message`.

    A field may also be an option: ``{method='sdols'}`` with its value, or ``{weights=}`` by name
    alone. The template must be a literal, since a user's text may hold braces.

    >>> message("{n} units are too few. Use {cov='iid'}.", n=2)
    "2 units are too few. Use cov='iid'."
    """
    parts: list[Part] = []
    for text, field, spec, conversion in _fields(template):
        parts.append(text)
        if isinstance(field, Keywords):
            parts.append(field)
        elif field is not None:
            value = repr(values[field]) if conversion == "r" else values[field]
            parts.append(value if isinstance(value, Message) else format(value, spec))
    return Message(*parts)


@lru_cache(maxsize=1024)
def _fields(template: str) -> list[tuple[str, str | Keywords | None, str, str | None]]:
    """The template as runs of literal text, each with the field that follows it."""
    runs = []
    for text, name, spec, conversion in string.Formatter().parse(template):
        field: str | Keywords | None = name
        if name is not None and "=" in name:
            keyword, _, literal = name.partition("=")
            field = Keywords({keyword: ast.literal_eval(literal) if literal else ...})
        runs.append((text, field, spec or "", conversion))
    return runs


def option(**values: Any) -> Message:
    """``method='sdols', cov='robust'``; on the command line ``--method sdols --cov robust``."""
    return Message(Keywords(values))


def option_name(name: str) -> Message:
    """``ar_order=``; on the command line ``--ar-order``."""
    return Message(Keywords({name: ...}))


def in_python(text: str, otherwise: str = "") -> Message:
    """Advice that holds only in Python. The command line says `otherwise`."""
    return Message(InPython(text, otherwise))


def joined(separator: str, pieces: Iterable[str]) -> Message:
    """``separator.join(pieces)``, keeping the parts of each `Message`."""
    parts = [part for piece in pieces for part in (separator, piece)]
    return Message(*parts[1:])


class Listing(str):
    """The names of the first few `items`, and a count of the rest.

    In a template, ``{units:3}`` names at most three. A note keeps all the items among its values.
    """

    items: Sequence[Any]
    _names: list[str]

    def __new__(cls, items: Sequence[Any], names: Iterable[str] | None = None) -> Listing:
        first = list(islice(map(str, items) if names is None else names, _MOST_LISTED))
        text = super().__new__(cls, listing(first, len(items)))
        text.items, text._names = items, first
        return text

    def __format__(self, limit: str) -> str:
        return listing(self._names, len(self.items), int(limit or _MOST_LISTED))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def listing(names: Iterable[str], total: int | None = None, limit: int = _MOST_LISTED) -> str:
    """The first few names and a count of the rest. With `total`, `names` is read lazily."""
    if total is None:
        names = list(names)
        total = len(names)
    text = ", ".join(islice(names, limit))
    return text if total <= limit else f"{text} and {total - limit:,} more"


def show(label: Any) -> str:
    """A label as the user would type it, without NumPy's or pandas' wrappers."""
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    if isinstance(label, str):
        return repr(str(label))
    return str(label).removesuffix(" 00:00:00")


def count(n: Any, noun: str) -> str:
    """``1 unit``, ``1,200 units``."""
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"


def suggest(name: Any, known: Iterable[Any], whole: bool = False) -> str:
    """A sentence that offers the nearest known name, or else the choices.

    The user's own names may be thousands, and are cut short. A list of ours is given `whole`, since
    the user has no other way to know the rest.
    """
    by_case = {str(each).casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    if close:
        return f"Did you mean {show(by_case[close[0]])}?"
    limit = len(by_case) if whole else _MOST_CHOICES
    return f"Choose from {listing(map(show, by_case.values()), limit=limit)}."
