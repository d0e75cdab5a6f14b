"""Small changes to a formula's text, which keep the rest as the user typed it."""

from __future__ import annotations

from xpanel.formula.lexer import closing, lex, split
from xpanel.formula.spec import ModelSpec


def with_averages(spec: ModelSpec) -> str:
    """The formula with ``csa()``, in place of ``factors(...)`` if it has that."""
    text, lexemes = spec.text, lex(spec.text)
    if spec.csa:
        return text
    for place, lexeme in enumerate(lexemes[:-1]):
        if spec.factors and lexeme.text == "factors" and lexemes[place + 1].text == "(":
            return f"{text[: lexeme.start]}csa(){text[lexemes[closing(lexemes, place + 1)].end :]}"
    end = split(lexemes, "|")[0][-1].end
    return f"{text[:end]} + csa(){text[end:]}"
