"""Linear hypotheses about coefficients, such as ``x + 2*x**2 = 1``.

We find the coefficient that each label names, whatever its spelling, and patsy does the algebra.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable, Sequence

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import listing
from xpanel.formula.expression import is_call
from xpanel.formula.lexer import Lexeme, closing, lex, mark
from xpanel.formula.powers import read_factors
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
    factors, levels, place = [], set(), start
    try:
        while True:  # over the factors of an interaction, each perhaps with a [level]
            tree, end = read_operand(lexemes, place)
            has_level = end < len(lexemes) and lexemes[end].text == "["
            (factor,) = read_factors(_without_plain_c(tree) if has_level else tree)
            factors.append(factor)
            if has_level:
                opening, end = end, closing(lexemes, end) + 1
                level = tuple(each.text for each in lexemes[opening:end])
                levels.add((Term((factor,)).identity, level))
            if end >= len(lexemes) - 1 or lexemes[end].text != ":":
                break
            place = end + 1
    except (ValueError, IndexError):
        return None, start
    return (Term(tuple(factors)).identity, frozenset(levels)), end


def _without_plain_c(tree: ast.expr) -> ast.expr:
    """``g`` for ``C(g)``, which has the same columns unless it is given contrasts or levels."""
    if isinstance(tree, ast.Call) and is_call(tree, "C") and len(tree.args) == 1:
        return tree if tree.keywords else tree.args[0]
    return tree


def read_restrictions(
    hypothesis: str | Sequence[str], labels: Sequence[str], codes: Sequence[str]
) -> tuple[Array, Array]:
    """R and q of ``R b = q``. `codes` are the labels as they are typed in a formula."""
    import patsy

    if not isinstance(hypothesis, str):
        is_list = isinstance(hypothesis, list | tuple)
        if not (is_list and all(isinstance(each, str) for each in hypothesis)):
            raise FormulaError("A hypothesis is text, such as 'x1 + x2 = 1', or a list of texts.")
        hypothesis = ", ".join(hypothesis)
    lexemes = lex(hypothesis)
    if not lexemes:
        raise FormulaError("The hypothesis is empty.")
    aliased = _with_aliases(lexemes, labels, codes)
    try:
        names = [f"b{place}_" for place in range(len(labels))]
        with np.errstate(all="ignore"):
            parsed = patsy.DesignInfo(names).linear_constraint(aliased)
    except patsy.PatsyError as error:
        raise mark(lexemes, f"This is not a linear hypothesis ({error.message}).") from None
    matrix, values = parsed.coefs, parsed.constants[:, 0]
    if not np.isfinite(matrix).all() or not np.isfinite(values).all():
        raise mark(lexemes, "This hypothesis divides by zero.")
    # Scaled by column, so that the rank does not depend on the units of the coefficients.
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(scaled) < len(matrix):
        raise mark(lexemes, "Some of these restrictions repeat or contradict the others.")
    return matrix, values


def _with_aliases(lexemes: Sequence[Lexeme], labels: Sequence[str], codes: Sequence[str]) -> str:
    """The hypothesis with ``b0_``, ``b1_``, ... for its coefficients, since patsy is literal."""
    spellings = _spellings(labels, codes)
    identities = {column_identity(code): place for place, code in enumerate(codes)}
    texts = _normal(lexemes)
    pieces, place = [], 0
    while place < len(lexemes):
        # The longer match wins: a label as it is printed, or another spelling of its column.
        matches = (each for each in spellings if tuple(texts[place : place + len(each)]) == each)
        typed = next(matches, ())
        identity, end = read_column(lexemes, place)
        if identity in identities and end > place + len(typed):
            pieces.append(f"b{identities[identity]}_")
        elif typed:
            pieces.append(f"b{spellings[typed]}_")
            end = place + len(typed)
        elif lexemes[place].kind == "number" or texts[place] in (*"+-*/(),=", "=="):
            pieces.append(texts[place].replace("==", "="))
            end = place + 1
        else:
            raise mark(
                lexemes[place],
                f"This is not one of the coefficients, which are {listing(codes, limit=20)}. "
                "For a nonlinear function of them pass a function, to result.wald or result.delta.",
            )
        place = end
    return " ".join(pieces)


def _normal(lexemes: Sequence[Lexeme]) -> list[str]:
    """The lexemes' texts, with one spelling for powers and one for quotes."""
    return ["**" if each.text == "^" else each.text.replace('"', "'") for each in lexemes]


def _spellings(labels: Sequence[str], codes: Sequence[str]) -> dict[tuple[str, ...], int]:
    """Each way to type each coefficient, longest first."""
    by_alias: dict[tuple[str, ...], int] = {}
    exact = {tuple(_normal(lex(code))): place for place, code in enumerate(codes)}
    for place, (label, code) in enumerate(zip(labels, codes, strict=True)):
        aliases = [f"`{label}`", f"Q({label!r})", f"I({code})"]
        by_alias |= {tuple(_normal(lex(alias))): place for alias in aliases}
    return dict(sorted((by_alias | exact).items(), key=lambda item: -len(item[0])))
