"""Which coefficient a label names, whatever its spelling."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Sequence

from xpanel.errors import XPanelError
from xpanel.formula.expression import is_call
from xpanel.formula.factors import read_factors
from xpanel.formula.lexer import Lexeme, closing, lex
from xpanel.formula.spec import Term
from xpanel.formula.terms import read_operand


def column_identity(code: str) -> Hashable:
    """The same for ``x:C(g)[T.a]`` and ``g[T.a]:x``, and for ``lag(x)`` and ``lag(x, 1)``."""
    try:
        lexemes = lex(code)
    except XPanelError:  # the name of a level can be any text
        return code
    identity, end = read_column(lexemes, 0)
    return identity if end == len(lexemes) else code


def read_column(lexemes: Sequence[Lexeme], start: int) -> tuple[Hashable, int]:
    """The identity of the column whose label begins at `start`, and the place after that label."""
    factors, levels, end = [], set(), start - 1
    try:
        while end < start or (end < len(lexemes) - 1 and lexemes[end].text == ":"):
            tree, end = read_operand(lexemes, end + 1)
            has_level = end < len(lexemes) and lexemes[end].text == "["
            if has_level and isinstance(tree, ast.Call) and is_call(tree, "C"):
                tree = tree.args[0] if len(tree.args) == 1 and not tree.keywords else tree
            (factor,) = read_factors(tree)
            factors.append(factor)
            if has_level:
                opening, end = end, closing(lexemes, end) + 1
                level = tuple(each.text for each in lexemes[opening:end])
                levels.add((Term((factor,)).identity, level))
    except (ValueError, IndexError):
        return None, start
    return (Term(tuple(factors)).identity, frozenset(levels)), end
