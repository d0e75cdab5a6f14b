"""From an expression to factors: lag ranges and raw polynomials expand, powers are recorded."""

from __future__ import annotations

import ast
import copy
import itertools

from xpanel.errors import FormulaError, require_integer
from xpanel.formula.expression import (
    MAX_POWER,
    RANGE,
    bind,
    exponent,
    is_call,
    literal,
    name_of,
    number,
    spell,
    variables,
)
from xpanel.formula.spec import Factor
from xpanel.transforms.series import MAX_SHIFT

MAX_EXPANSION = 200
SHIFTS = ("lag", "lead", "diff")
BASES = ("poly", "bs", "cr", "cc")


def read_factors(tree: ast.expr) -> list[Factor]:
    factors = []
    for each in _expand(tree):
        base, degree = _as_power(each)
        declared = any(variables(each)) and not any(variables(each, skip=("stationary",)))
        code = spell(each)
        factors.append(Factor(code, None, None) if declared else Factor(code, spell(base), degree))
    return factors


def _expand(tree: ast.expr) -> list[ast.expr]:
    if isinstance(tree, ast.BinOp):
        if isinstance(tree.op, RANGE):
            raise FormulaError(
                "Inside a call, ':' only makes a range of lags, as in lag(x, 1:2). For a product "
                "write a * b."
            )
        sides = itertools.product(_expand(tree.left), _expand(tree.right))
        return _limited([ast.BinOp(left, tree.op, right) for left, right in sides])
    if not isinstance(tree, ast.Call) or not tree.args:
        return [tree]
    if is_call(tree, "stationary"):
        inner = bind(tree, "x")["x"]
        if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add):
            raise FormulaError(
                "stationary() marks one term: write stationary(a) + stationary(b), or make the "
                "sum a variable of its own."
            )
    operands = _expand(tree.args[0])
    if is_call(tree, "poly"):
        arguments = bind(tree, "x", "degree", "raw")
        degree = literal(arguments.get("degree", ast.Constant(1)), "The degree")
        degree = require_integer("The degree of poly", degree, 1, MAX_POWER)
        if "raw" in arguments and literal(arguments["raw"], "raw"):
            return [
                x if power == 1 else ast.BinOp(x, ast.Pow(), ast.Constant(power))
                for x in operands
                for power in range(1, degree + 1)
            ]
    if is_call(tree, *SHIFTS) and "n" in (arguments := bind(tree, "x", "n")):
        orders = _orders(arguments["n"], name_of(tree))
        pairs = _limited(list(itertools.product(operands, orders)))
        return [ast.Call(tree.func, [x, ast.Constant(n)], []) for x, n in pairs]
    return [_with_operand(tree, operand) for operand in operands]


def _orders(node: ast.expr, function: str) -> range:
    is_range = isinstance(node, ast.BinOp) and isinstance(node.op, RANGE)
    ends = (node.left, node.right) if is_range else (node, node)  # type: ignore[attr-defined]
    option = f"The order of {function}"
    lowest = 1 if function == "diff" else -MAX_SHIFT
    first, last = (require_integer(option, literal(end, option), lowest, MAX_SHIFT) for end in ends)
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _limited(items: list) -> list:
    if len(items) > MAX_EXPANSION:
        raise FormulaError(f"This expands to {len(items):,} terms; the limit is {MAX_EXPANSION}.")
    return items


def _with_operand(call: ast.Call, operand: ast.expr) -> ast.Call:
    call = copy.copy(call)
    call.args = [operand, *call.args[1:]]
    return call


def _as_power(tree: ast.expr) -> tuple[ast.expr, float | None]:
    """The series that a factor is a function of, and its degree if that function is a power."""
    if isinstance(tree, ast.BinOp):
        base, degree = _as_power(tree.left)
        if (power := exponent(tree)) is not None:
            return base, degree and degree * power
        other, more = _as_power(tree.right)
        if isinstance(tree.op, ast.Mult) and spell(other) == spell(base):
            return base, degree and more and degree + more
        # A rescaled power is still a function of its base, though no longer a plain power.
        if degree != 1 and number(tree.right) is not None:
            return base, None
        if more != 1 and number(tree.left) is not None:
            return other, None
    elif isinstance(tree, ast.Call) and tree.args:
        base, degree = _as_power(tree.args[0])
        if is_call(tree, "square", "np.square"):
            return base, degree and 2 * degree
        if is_call(tree, *BASES):
            return base, None
        if is_call(tree, "lag", "lead"):
            return _with_operand(tree, base), degree
        if is_call(tree, "slag"):
            return _with_operand(tree, base), 1 if degree == 1 else None
    return tree, 1
