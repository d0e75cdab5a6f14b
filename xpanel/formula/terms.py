"""The right-hand side: we cut it into factors, and formulaic does the algebra of terms.

formulaic's own tokenizer would drop ``x**2``, reject ``lag(x, 1:2)`` and hand calls to Python. Here
each factor reaches it as one opaque name.
"""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from xpanel._utils.errors import XPanelError
from xpanel.formula.directives import DIRECTIVES, Directive
from xpanel.formula.expression import is_call, name_of, read_expression, spell
from xpanel.formula.factors import read_factors
from xpanel.formula.lexer import Lexeme, closing, mark
from xpanel.formula.spec import Factor, Term

MAX_FACTORS = 500
MAX_TERMS = 10_000

_OPERATORS = ("+", "-", "*", "/", ":", "%in%")
_POWER = ("**", "^")
_PARSER = DefaultFormulaParser(include_intercept=False)


def read_terms(lexemes: Sequence[Lexeme]) -> list[Term | Directive]:
    """The terms in formula order, with the intercept unless it is removed."""
    reader = _Reader(lexemes)
    tree = _PARSER.get_ast_from_tokens(reader.tokens, context={})
    if _size(tree) > MAX_TERMS:
        raise mark(lexemes, f"These products expand to more than the limit of {MAX_TERMS:,} terms.")
    terms: list[Term | Directive] = []
    unused = {code for code, uses in reader.uses.items() if uses == 1}
    for term in _PARSER.get_terms_from_ast(tree, context={}).root:
        codes = [factor.expr for factor in term.factors if factor.expr != "1"]
        unused -= set(codes)
        parts = [reader.meanings[code] for code in codes]
        factors = tuple(part for part in parts if isinstance(part, Factor))
        if len(factors) == len(parts):
            terms.append(Term(factors))
        elif len(parts) == 1 and not isinstance(parts[0], Factor):
            terms.append(parts[0])
        else:
            code = next(code for code in codes if not isinstance(reader.meanings[code], Factor))
            raise mark(reader.places[code], "This cannot be part of an interaction.")
    if unused:
        raise mark(
            reader.places[min(unused)],
            "'-' removes a term, and this is not in the model. For a difference write I(a - b).",
        )
    return terms


def read_operand(lexemes: Sequence[Lexeme], start: int) -> tuple[ast.expr, int]:
    """The name, call or ``{...}`` at `start`, with its power; and the place after it."""
    first = lexemes[start]
    if first.kind not in ("name", "quoted") and first.text != "{":
        hints = {
            "number": "A number is not a term. For arithmetic write I(2 * x).",
            "string": "Write a name that has spaces in backticks, as in `odd name`.",
        }
        raise mark(first, hints.get(first.kind, "A variable or function is expected here."))
    end = start + 1
    if first.text == "{":
        end = closing(lexemes, start) + 1
    elif first.kind == "name" and _text(lexemes, end) == "(":
        end = closing(lexemes, end) + 1
    if _text(lexemes, end) in _POWER:
        if end + 1 == len(lexemes) or lexemes[end + 1].kind != "number":
            raise mark(
                lexemes[start : end + 2],
                "A power must be a positive number. For another, write I(x**-1) or I(x**(1/3)).",
            )
        if float(lexemes[end + 1].text) == 0:
            raise mark(lexemes[start : end + 2], "The power 0 gives a constant. Remove this term.")
        end += 2
        if _text(lexemes, end) in _POWER:
            # Read only so that an absurd exponent is refused with its limit.
            read_expression(lexemes[start : end + 2])
            raise mark(lexemes[start : end + 2], "Write a power of a power as one number.")
    return read_expression(lexemes[start:end]), end


@contextmanager
def marking(lexemes: Sequence[Lexeme]) -> Iterator[None]:
    """Underline `lexemes` in any error about their meaning."""
    try:
        yield
    except XPanelError as error:
        raise mark(lexemes, str(error)) from None


class _Reader:
    """Turns lexemes into formulaic's tokens, checking that operands and operators alternate."""

    def __init__(self, lexemes: Sequence[Lexeme]) -> None:
        self.meanings: dict[str, Factor | Directive] = {}
        self.places: dict[str, Sequence[Lexeme]] = {}
        self.uses: Counter[str] = Counter()
        self.tokens = [Token("1", kind="value")]
        signed = lexemes[0].text in ("+", "-")
        self._add(lexemes[0].text if signed else "+", "operator")
        if len(lexemes) == signed:
            raise mark(lexemes, "A term is missing after this.")
        self._read(lexemes[signed:], top=True)

    def _add(self, text: str, kind: str) -> None:
        self.tokens.append(Token(text, kind=kind))

    def _read(self, lexemes: Sequence[Lexeme], top: bool = False) -> None:
        place = 0
        while True:
            if lexemes[place].text == "(":
                place = self._read_bracket(lexemes, place)
            elif top and self._is_intercept(lexemes, place):
                if lexemes[place].text == "0":
                    self._add("-" if self.tokens.pop().token == "+" else "+", "operator")
                self._add("1", "value")
                place += 1
            else:
                place = self._read_factor(lexemes, place)
            if place == len(lexemes):
                return
            if lexemes[place].text not in _OPERATORS:
                raise mark(lexemes[place], "An operator such as '+' is expected here.")
            if place + 1 == len(lexemes):
                raise mark(lexemes[place], "A term is missing after this.")
            self._add(lexemes[place].text.strip("%"), "operator")
            place += 1

    def _is_intercept(self, lexemes: Sequence[Lexeme], place: int) -> bool:
        alone = self.tokens[-1].token in "+-" and _text(lexemes, place + 1) in ("", "+", "-")
        return lexemes[place].text in ("0", "1") and alone

    def _read_bracket(self, lexemes: Sequence[Lexeme], start: int) -> int:
        end = closing(lexemes, start)
        if end == start + 1:
            raise mark(lexemes[start : end + 1], "These brackets are empty.")
        raised = _text(lexemes, end + 1) in _POWER
        not_arithmetic = mark(
            lexemes[start : end + 3],
            "(a + b)**2 means a, b and their interaction. For arithmetic write I((x - 1)**2).",
        )
        first = len(self.tokens)
        self._add("(", "context")
        try:
            self._read(lexemes[start + 1 : end])
        except XPanelError:
            if raised and any(each.kind == "number" for each in lexemes[start:end]):
                raise not_arithmetic from None
            raise
        self._add(")", "context")
        if not raised:
            return end + 1
        inside = self.tokens[first:]
        operators = {token.token for token in inside if token.kind is Token.Kind.OPERATOR}
        n_factors = len({token.token for token in inside if token.kind is Token.Kind.NAME})
        power = _text(lexemes, end + 2)
        if "+" not in operators or "-" in operators or n_factors < 2:
            raise not_arithmetic
        if not (power.isascii() and power.isdigit() and float(power) > 0):
            raise not_arithmetic
        # The sum first, so that main effects come before their interactions, as in R.
        order = Token(str(int(min(float(power), n_factors))), kind="value")
        plus, raise_to = (Token(symbol, kind="operator") for symbol in ("+", "**"))
        self.tokens[first:] = [inside[0], *inside, plus, *inside, raise_to, order, inside[-1]]
        if len(self.tokens) > MAX_TERMS:
            raise mark(lexemes, f"This expands to more than the limit of {MAX_TERMS:,} terms.")
        return end + 3

    def _read_factor(self, lexemes: Sequence[Lexeme], start: int) -> int:
        tree, end = read_operand(lexemes, start)
        with marking(lexemes[start:end]):
            meanings: dict[str, Factor | Directive]
            if is_call(tree, *DIRECTIVES):
                meanings = {spell(tree): DIRECTIVES[name_of(tree)](tree)}
            else:
                meanings = {factor.code: factor for factor in read_factors(tree)}
        self.meanings |= meanings
        self.uses.update(meanings.keys())
        if self.uses.total() > MAX_FACTORS:
            raise mark(lexemes[start:end], f"A formula may have at most {MAX_FACTORS} factors.")
        self._add("(", "context")
        for code in meanings:
            self.places[code] = lexemes[start:end]
            self._add(code, "name")
            self._add("+", "operator")
        self.tokens[-1] = Token(")", kind="context")
        return end


def _text(lexemes: Sequence[Lexeme], place: int) -> str:
    return lexemes[place].text if place < len(lexemes) else ""


def _size(node: Any) -> float:
    """An upper bound on the work of expanding a tree of terms."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-":
        node, right = node.args
        total += _size(right)
    if not isinstance(node, ASTNode):
        return total + 1
    left, right = node.args
    if node.operator.symbol == "**":
        return total + min(_size(left), MAX_TERMS + 1) ** min(int(right.token), 20)
    a, b = _size(left), _size(right)
    return total + {":": a * b, "*": a * b + a + b}.get(node.operator.symbol, a + b)
