"""Formula text as lexemes that remember where the user typed them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from xpanel._utils.errors import FormulaError

MAX_LENGTH = 10_000
MAX_DEPTH = 30

NAME = r"\.?[^\W\d][\w.]*"
QUOTED_OR_STRING = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_LEXEME = re.compile(
    rf"(?P<quoted>`[^`]*`)|(?P<string>{QUOTED_OR_STRING})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<symbol>\*\*|[<>=!]=|%in%|\S)"
)
OPENERS = {"(": ")", "[": "]", "{": "}"}


class Lexeme(NamedTuple):
    kind: str
    text: str
    start: int
    source: str

    @property
    def end(self) -> int:
        return self.start + len(self.text)


def lex(source: str) -> list[Lexeme]:
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"The text has {len(source):,} characters; the limit is {MAX_LENGTH:,}.")
    return [
        Lexeme(str(match.lastgroup), match[0], match.start(), source)
        for match in _LEXEME.finditer(source)
    ]


def mark(lexemes: Lexeme | Sequence[Lexeme], message: str) -> FormulaError:
    """An error that shows the text with `lexemes` underlined."""
    first, last = (lexemes, lexemes) if isinstance(lexemes, Lexeme) else (lexemes[0], lexemes[-1])
    line = re.sub(r"\s", " ", first.source)
    carets = " " * first.start + "^" * (last.end - first.start)
    return FormulaError(f"{message}\n    {line}\n    {carets}")


def require_balanced(lexemes: Sequence[Lexeme]) -> None:
    opened: list[Lexeme] = []
    for lexeme in lexemes:
        if lexeme.text in ("`", "'", '"'):
            raise mark(lexeme, "This quote is never closed.")
        if lexeme.text in OPENERS:
            opened.append(lexeme)
            if len(opened) > MAX_DEPTH:
                raise mark(lexeme, f"Brackets may be nested at most {MAX_DEPTH} deep.")
        elif lexeme.text in OPENERS.values() and (
            not opened or OPENERS[opened.pop().text] != lexeme.text
        ):
            raise mark(lexeme, "This bracket closes nothing.")
    if opened:
        raise mark(opened[-1], "This bracket is never closed.")


def closing(lexemes: Sequence[Lexeme], opening: int) -> int:
    """The place of the bracket that closes the one at `opening`."""
    depth = 0
    for place in range(opening, len(lexemes)):
        depth += (lexemes[place].text in OPENERS) - (lexemes[place].text in OPENERS.values())
        if depth == 0:
            return place
    raise mark(lexemes[opening], "This bracket is never closed.")


def split(lexemes: Sequence[Lexeme], *separators: str) -> list[list[Lexeme]]:
    """Cut at separators outside all brackets. Each must have something on both sides."""
    parts: list[list[Lexeme]] = [[]]
    depth = 0
    for lexeme in lexemes:
        depth += (lexeme.text in OPENERS) - (lexeme.text in OPENERS.values())
        if depth or lexeme.text not in separators:
            parts[-1].append(lexeme)
        elif not parts[-1]:
            raise mark(lexeme, f"Something is missing before {lexeme.text!r}.")
        elif lexeme is lexemes[-1]:
            raise mark(lexeme, f"Something is missing after {lexeme.text!r}.")
        else:
            parts.append([])
    return parts
