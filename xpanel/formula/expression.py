"""The arithmetic inside a factor, as a tree and in one canonical spelling.

Python's parser builds the tree, but nothing is ever compiled or run: `evaluate` walks it. A name in
the tree is spelt as in a formula, with backticks if it needs them.
"""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from xpanel._utils.errors import FormulaError
from xpanel.formula.lexer import ALIASES, NAME, QUOTED_OR_STRING, Lexeme, lex, mark

MAX_POWER = 20
MAX_OPERATIONS = 200

ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
# `1:2` is no Python, so it borrows an operator of suitable precedence.
RANGE = ast.LShift

_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}
_AS_PYTHON = {"^": "**", ":": "<<", "{": "(", "}": ")", "!": "~"}
_ALLOWED = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.Name, ast.Constant, ast.Load, ast.USub, ast.UAdd, ast.Invert, ast.BitAnd, ast.BitOr),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, RANGE, *ARITHMETIC),
)


def read_expression(lexemes: Sequence[Lexeme]) -> ast.expr:
    """The tree of an expression, with ``I(...)`` and ``Q(...)`` resolved."""
    names: dict[str, str] = {}
    pieces = []
    for lexeme in lexemes:
        if lexeme.kind in ("name", "quoted") and lexeme.text not in _CONSTANTS:
            # Stand-ins let keywords, dotted names and any alphabet through Python's parser.
            pieces.append(f"n{len(names)}")
            names[pieces[-1]] = quote(lexeme.text.strip("`"))
        elif lexeme.text in ("#", "\\", ";"):
            raise mark(lexeme, f"{lexeme.text!r} has no meaning in a formula.")
        else:
            pieces.append(_CONSTANTS.get(lexeme.text) or _AS_PYTHON.get(lexeme.text, lexeme.text))
    if sum(piece in ("+", "-", "*", "/", "**", "~", "&", "|") for piece in pieces) > MAX_OPERATIONS:
        raise mark(lexemes, f"An expression may have at most {MAX_OPERATIONS} operations.")
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise mark(lexemes, "This is not a valid expression.") from None
    for node in ast.walk(tree):
        if not isinstance(node, _ALLOWED) or (
            (isinstance(node, ast.Call) and not isinstance(node.func, ast.Name))
            or (isinstance(node, ast.keyword) and node.arg is None)
        ):
            raise mark(lexemes, "Only arithmetic, comparisons and function calls are allowed here.")
        if isinstance(node, ast.Compare) and any(
            isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
            for side in (node.left, *node.comparators)
        ):
            raise mark(lexemes, "Put each comparison in brackets, as in I((a > 0) & (b < 1)).")
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword):
            node.arg = names[str(node.arg)]
    try:
        return _Simplifier().visit(tree)
    except FormulaError as error:
        raise mark(lexemes, str(error)) from None


@lru_cache(maxsize=1024)
def tree_of(code: str) -> ast.expr:
    """The tree of a canonical spelling. Callers share it and must not change it."""
    return read_expression(lex(code))


def spell(tree: ast.expr) -> str:
    """The canonical spelling of a tree as a term of a formula."""
    if is_atom(tree):
        return _unparse(tree)
    if (degree := exponent(tree)) is not None and isinstance(tree, ast.BinOp):
        base = spell(tree.left) if is_atom(tree.left) else f"I({_unparse(tree.left)})"
        return f"{base}**{degree:.15g}"
    return f"I({_unparse(tree)})"


def quote(name: str) -> str:
    return name if re.fullmatch(NAME, name) and name not in _CONSTANTS else f"`{name}`"


def name_of(node: ast.expr) -> str:
    """The variable or function that a name or call refers to; empty for anything else."""
    node = node.func if isinstance(node, ast.Call) else node
    return node.id.strip("`") if isinstance(node, ast.Name) else ""


def is_call(node: ast.expr, *functions: str) -> bool:
    return isinstance(node, ast.Call) and name_of(node) in functions


def is_atom(node: ast.expr) -> bool:
    return isinstance(node, ast.Name | ast.Call)


def exponent(node: ast.expr) -> float | None:
    """The exponent, if `node` is a positive constant power."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        value = number(node.right)
        return value if value is not None and value > 0 else None
    return None


def number(node: ast.expr) -> float | None:
    """The value of arithmetic on numbers alone, in floats so that it cannot grow without bound."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        value = number(node.operand)
        return -value if value is not None and isinstance(node.op, ast.USub) else value
    try:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.BinOp) and type(node.op) in ARITHMETIC:
            left = number(node.left)
            right = None if left is None else number(node.right)
            return None if right is None else float(ARITHMETIC[type(node.op)](left, right))
    except (ArithmeticError, TypeError):
        return math.inf
    return None


def literal(node: ast.expr, option: str) -> Any:
    """The value of an argument that must be a constant."""
    if (value := number(node)) is not None:
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(node, ast.Constant):
        return node.value
    raise FormulaError(f"{option} must be a number, True, False or text in quotes.")


def bind(call: ast.expr, *parameters: str, positional: int | None = None) -> dict[str, ast.expr]:
    """A call's arguments by the names of the function's parameters."""
    assert isinstance(call, ast.Call)
    bound = dict(zip(parameters[:positional], call.args, strict=False))
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if len(call.args) > len(bound) or named.keys() - (set(parameters) - bound.keys()):
        by_name = parameters[positional:] if positional is not None else ()
        usage = ", ".join(f"{name}=" if name in by_name else name for name in parameters)
        raise FormulaError(f"The arguments of {name_of(call)} are ({usage}).")
    return bound | named


def variables(node: ast.expr, skip: tuple[str, ...] = ()) -> Iterator[str]:
    """The names that an expression reads as data, leaving out the arguments of `skip`."""
    if isinstance(node, ast.Name):
        yield name_of(node)
    elif isinstance(node, ast.Call):
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name_of(node) not in skip:
            for argument in arguments[:1] if name_of(node) in ("slag", "C") else arguments:
                yield from variables(argument, skip)
    else:
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                yield from variables(child, skip)


def _unparse(tree: ast.expr) -> str:
    return re.sub(
        rf"({QUOTED_OR_STRING})| (\*\*) | (<<) ",
        lambda match: match[1] or match[2] or ":",
        ast.unparse(tree),
    )


class _Simplifier(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if is_call(node, *ALIASES):
            node.func = ast.Name(ALIASES[name_of(node)], ast.Load())
        if is_call(node, "lag", "lead", "diff"):
            for keyword in node.keywords:  # R's names for the order
                keyword.arg = "n" if keyword.arg in ("k", "lag", "lead") else keyword.arg
        if not is_call(node, "I", "Q"):
            return node
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{name_of(node)}(...) takes one argument.")
        if name_of(node) == "I":
            return node.args[0]
        name = literal(node.args[0], "The argument of Q")
        if not isinstance(name, str) or "`" in name:
            raise FormulaError('Q takes a name in quotes, without backticks: Q("odd name").')
        return ast.Name(quote(name), ast.Load())

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow) and number(node.left) is None:
            power = number(node.right)
            if power is not None and not abs(power) <= MAX_POWER:
                raise FormulaError(f"The power {power:g} is too large; the limit is {MAX_POWER}.")
            if power == 1:
                return node.left
        return node
