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
from functools import lru_cache, reduce
from typing import Any

from xpanel._utils.errors import FormulaError, message_of
from xpanel.formula.lexer import ALIASES, NAME, OPENERS, QUOTED_OR_STRING, Lexeme, lex, mark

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
_OPERATIONS = ("+", "-", "*", "/", "**", "~", "&", "|", "and", "or", "not")
_ALLOWED = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.Name, ast.Constant, ast.Load, ast.USub, ast.UAdd, ast.Invert, ast.BitAnd, ast.BitOr),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, RANGE, *ARITHMETIC),
    *(ast.BoolOp, ast.And, ast.Or, ast.Not, ast.In, ast.NotIn),
)


def read_expression(lexemes: Sequence[Lexeme]) -> ast.expr:
    """The tree of an expression, with ``I(...)`` and ``Q(...)`` resolved."""
    names: dict[str, str] = {}
    pieces = []
    for lexeme, is_operator in zip(lexemes, operators_among(lexemes), strict=True):
        if lexeme.text == "%in%":
            raise mark(lexeme, "For R's g %in% c(1, 2) write g in [1, 2].")
        if is_operator and lexeme.kind == "name":
            pieces.append(lexeme.text)
        elif lexeme.kind in ("name", "quoted") and lexeme.text not in _CONSTANTS:
            # Stand-ins let keywords, dotted names and any alphabet through Python's parser.
            pieces.append(f"n{len(names)}")
            names[pieces[-1]] = quote(lexeme.text.strip("`"))
        elif lexeme.text in ("#", "\\", ";"):
            raise mark(lexeme, f"{lexeme.text!r} has no meaning in a formula.")
        else:
            pieces.append(_CONSTANTS.get(lexeme.text) or _AS_PYTHON.get(lexeme.text, lexeme.text))
    if sum(piece in _OPERATIONS for piece in pieces) > MAX_OPERATIONS:
        raise mark(lexemes, f"An expression may have at most {MAX_OPERATIONS} operations.")
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise mark(lexemes, "This is not a valid expression.") from None
    for node in ast.walk(tree):
        if not _is_allowed(node):
            raise mark(lexemes, "Only arithmetic, comparisons and function calls are allowed here.")
        if _has_unbracketed_comparison(node):
            raise mark(lexemes, "Put each comparison in brackets, as in I((a > 0) & (b < 1)).")
        if _has_unbracketed_negation(node):
            raise mark(lexemes, "Put what is negated in brackets, as in ~(a > 0).")
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword):
            node.arg = names[str(node.arg)]
    try:
        return _Simplifier().visit(tree)
    except FormulaError as error:
        raise mark(lexemes, message_of(error)) from None


def operators_among(lexemes: Sequence[Lexeme]) -> list[bool]:
    """Which lexemes are not operands or their closing brackets.

    The words ``and``, ``or``, ``not`` and ``in`` are operators only where no name could stand, so
    a variable may still be called so.
    """
    found: list[bool] = []
    for place, lexeme in enumerate(lexemes):
        follows_operand = place > 0 and not found[-1]
        if lexeme.text in ("and", "or", "in"):
            ends_not_in = place > 1 and lexemes[place - 1].text == "not" and not found[-2]
            found.append(follows_operand or ends_not_in)
        elif lexeme.text == "not" and place + 1 < len(lexemes):
            following = lexemes[place + 1]
            found.append(following.kind != "symbol" or following.text in ("(", "~", "!"))
        else:
            found.append(lexeme.kind == "symbol" and lexeme.text not in OPENERS.values())
    return found


def _is_allowed(node: ast.AST) -> bool:
    """Only a named function can be called, and never with ``**arguments``."""
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name)
    if isinstance(node, ast.keyword):
        return node.arg is not None
    return isinstance(node, _ALLOWED)


def _has_unbracketed_comparison(node: ast.AST) -> bool:
    """Python reads ``a > 0 & b < 1`` as ``a > (0 & b) < 1``, which nobody means."""
    if not isinstance(node, ast.Compare):
        return False
    operators = [side.op for side in (node.left, *node.comparators) if isinstance(side, ast.BinOp)]
    return any(isinstance(each, ast.BitAnd | ast.BitOr) for each in operators)


def _has_unbracketed_negation(node: ast.AST) -> bool:
    """R reads ``!a > 2`` as ``!(a > 2)``, and Python as ``(!a) > 2``. For a dummy they agree."""
    if not (isinstance(node, ast.Compare) and isinstance(node.left, ast.UnaryOp)):
        return False
    tests_a_dummy = isinstance(node.ops[0], ast.Eq | ast.NotEq) and number(node.comparators[0]) in (
        0,
        1,
    )
    return isinstance(node.left.op, ast.Invert) and not tests_a_dummy


@lru_cache(maxsize=1024)
def tree_of(code: str) -> ast.expr:
    """The tree of a canonical spelling. Callers share it and must not change it."""
    return read_expression(lex(code))


def spell(tree: ast.expr) -> str:
    """The canonical spelling of a tree as a term of a formula."""
    if is_atom(tree):
        return _unparse(tree)
    degree = exponent(tree)
    if degree is not None and isinstance(tree, ast.BinOp):
        base = spell(tree.left) if is_atom(tree.left) else f"I({_unparse(tree.left)})"
        return f"{base}**{degree:.15g}"
    return f"I({_unparse(tree)})"


def quote(name: str) -> str:
    """A name as a formula has it: in backticks, if it could not be read without them."""
    return name if re.fullmatch(NAME, name) and name not in _CONSTANTS else f"`{name}`"


def name_of(node: ast.expr) -> str:
    """The variable or function that a name or call refers to; empty for anything else."""
    node = node.func if isinstance(node, ast.Call) else node
    return node.id.strip("`") if isinstance(node, ast.Name) else ""


def is_call(node: ast.expr, *functions: str) -> bool:
    return isinstance(node, ast.Call) and name_of(node) in functions


def elements(node: ast.expr) -> list[ast.expr]:
    """The items of a list or tuple. Anything else counts as a list of one."""
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node]


def is_atom(node: ast.expr) -> bool:
    """Whether an expression is a name or a call, and so needs no ``I(...)`` as a term."""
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
        if value is not None and isinstance(node.op, ast.USub):
            return -value
        return value
    try:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.BinOp) and type(node.op) in ARITHMETIC:
            left = number(node.left)
            if left is None:
                return None
            right = number(node.right)
            return None if right is None else float(ARITHMETIC[type(node.op)](left, right))
    except (ArithmeticError, TypeError):
        return math.inf
    return None


def literal(node: ast.expr, option: str) -> Any:
    """The value of an argument that must be a constant."""
    value = number(node)
    if value is not None:
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(node, ast.Constant):
        return node.value
    raise FormulaError(f"{option} must be a number, True, False or text in quotes.")


def bind(call: ast.expr, *parameters: str, positional: int | None = None) -> dict[str, ast.expr]:
    """A call's arguments by the names of the function's parameters.

    Only the first `positional` parameters, by default all, may be given without their names.
    """
    assert isinstance(call, ast.Call)
    bound = dict(zip(parameters[:positional], call.args, strict=False))
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    still_open = set(parameters) - bound.keys()
    if len(call.args) > len(bound) or not named.keys() <= still_open:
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
        if is_call(node, "slag", "C"):  # their other arguments are weights and contrasts
            arguments = arguments[:1]
        if name_of(node) not in skip:
            for argument in arguments:
                yield from variables(argument, skip)
    else:
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                yield from variables(child, skip)


def _unparse(tree: ast.expr) -> str:
    """Python's spelling of a tree, but with ``x**2`` and ``1:2``; quoted text is left alone."""
    return re.sub(
        rf"({QUOTED_OR_STRING})| (\*\*) | (<<) ",
        lambda match: match[1] or match[2] or ":",
        ast.unparse(tree),
    )


class _Simplifier(ast.NodeTransformer):
    """Resolves aliases, ``I(...)``, ``Q(...)`` the power 1 and words such as ``and``."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, op, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(ast.Invert(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if is_call(node, *ALIASES):
            node.func = ast.Name(ALIASES[name_of(node)], ast.Load())
        if is_call(node, "lag", "lead", "diff"):
            for keyword in node.keywords:  # R's names for the order
                if keyword.arg in ("k", "lag", "lead"):
                    keyword.arg = "n"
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
