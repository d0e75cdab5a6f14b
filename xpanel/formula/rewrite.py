"""Small changes to a formula's text, which keep the rest as the user typed it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from xpanel.formula.lexer import closing, lex, split
from xpanel.formula.spec import ModelSpec


def with_averages(spec: ModelSpec) -> str:
    """The formula with ``csa()``, in place of ``factors(...)`` if it has that."""
    if spec.csa:
        return spec.text
    if spec.factors:
        start, end = _place_of(spec.text, "factors")
        return f"{spec.text[:start]}csa(){spec.text[end:]}"
    return extended(spec.text, ["csa()"])


def extended(text: str, terms: Sequence[str], effects: Sequence[str] = ()) -> str:
    """The formula with further terms and effects, each after the others."""
    before, *after = split(lex(text), "|")
    end = before[-1].end
    head, tail = " + ".join([text[:end], *terms]), text[end:]
    if effects and (not after or after[0][0].text in ("0", "1")):
        return f"{head} | {' + '.join(effects)}"
    return head + " + ".join([tail, *effects])


def without(text: str, directive: str) -> str:
    start, end = _place_of(text, directive)
    head, tail = text[:start].rstrip(), text[end:]
    if head.endswith("+"):
        return head[:-1].rstrip() + tail
    if tail.lstrip().startswith("+"):
        return head + tail.lstrip()[1:]
    return f"{head} 1{tail}"


def _place_of(text: str, directive: str) -> tuple[int, int]:
    lexemes = lex(text)
    texts = [lexeme.text for lexeme in lexemes]
    place = list(pairwise(texts)).index((directive, "("))
    return lexemes[place].start, lexemes[closing(lexemes, place + 1)].end
