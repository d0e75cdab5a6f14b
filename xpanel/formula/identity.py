"""Which series an expression is, whatever its spelling, and which terms hold a given series.

``lag(log(x))``, ``log(lag(x, 1))``, ``lead(ln(x), -1)`` and ``stationary(lag(np.log(x)))`` have one
identity. It serves only to compare expressions: labels keep the user's spelling.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from xpanel.formula.expression import bind, is_call, literal, name_of, number, spell, tree_of
from xpanel.formula.functions import ELEMENTWISE, PARTIAL_SUMS, SHIFTS, plain_name
from xpanel.formula.spec import ModelSpec, Term

# A matrix of spatial weights, by its name and dim.
WeightsKey = tuple[str, str | None]


class Shifted(NamedTuple):
    """A `series` at a `lag`, which is negative for a lead, after the spatial lags by `weights`."""

    series: str
    lag: int
    weights: tuple[WeightsKey, ...]


@lru_cache(maxsize=4096)
def identity(code: str) -> str:
    """The spelling that all expressions for the same series share."""
    return _identity_of(tree_of(code))


def shifted(code: str) -> Shifted:
    """An expression taken apart into a series, its lag and its outer spatial lags."""
    tree, lag = _normal(tree_of(code))
    weights: list[WeightsKey] = []
    return Shifted(spell(_peeled(tree, weights)), lag, tuple(weights))


def is_part_of(part: str, whole: str) -> bool:
    """Whether the series `part` occurs anywhere in the expression `whole`."""
    nodes = [node for node in ast.walk(tree_of(whole)) if isinstance(node, ast.expr)]
    # A variable may be called C or exp, like a function.
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    wanted = identity(part)
    return any(_identity_of(node) == wanted for node in nodes if node not in functions)


@lru_cache(maxsize=4096)
def unshifted(code: str) -> str:
    """The identity of an expression with its lags, leads and differences left out."""
    return identity(spell(_Without(*SHIFTS).visit(copy.deepcopy(tree_of(code)))))


def source_of(code: str) -> str:
    """The series, as it is typed, of which an expression is a shift, a spatial lag or a sum."""
    tree = tree_of(code)
    wrappers = (*SHIFTS, *PARTIAL_SUMS, "slag", "stationary")
    while isinstance(tree, ast.Call) and is_call(tree, *wrappers) and tree.args:
        tree = tree.args[0]
    return spell(tree)


def without_spatial_lags(code: str) -> str:
    """An expression as it is typed, but for its ``slag`` and ``stationary`` calls."""
    return spell(_Without("slag", "stationary").visit(copy.deepcopy(tree_of(code))))


def calls(code: str, *functions: str) -> bool:
    """Whether an expression calls one of these functions, at any depth."""
    nodes = ast.walk(tree_of(code))
    return any(is_call(node, *functions) for node in nodes if isinstance(node, ast.Call))


def _identity_of(node: ast.expr) -> str:
    series, lag = _normal(node)
    return spell(_at_lag(series, lag))


def _normal(node: ast.expr) -> tuple[ast.expr, int]:
    """A series in one spelling, and the lag at which `node` takes it."""
    if number(node) is not None:
        return ast.Constant(literal(node, "A constant")), 0
    if isinstance(node, ast.Call):
        return _normal_call(node)
    if isinstance(node, ast.UnaryOp):
        operand, lag = _normal(node.operand)
        return ast.UnaryOp(node.op, operand), lag
    if isinstance(node, ast.BinOp):
        sides, lag = _at_common_lag([node.left, node.right])
        if isinstance(node.op, ast.Add | ast.Mult):
            sides.sort(key=spell)
        return ast.BinOp(sides[0], node.op, sides[1]), lag
    if isinstance(node, ast.Compare):
        sides, lag = _at_common_lag([node.left, *node.comparators])
        return ast.Compare(sides[0], node.ops, sides[1:]), lag
    return node, 0


def _normal_call(call: ast.Call) -> tuple[ast.expr, int]:
    """`_normal` for a call. A lag moves out through whatever works period by period."""
    name, function = name_of(call), plain_name(name_of(call))
    if function in ELEMENTWISE:
        operands, lag = _at_common_lag(call.args)
        if function == "square" and len(operands) == 1:
            return ast.BinOp(operands[0], ast.Pow(), ast.Constant(2)), lag
        return _call(function, *operands), lag
    if not call.args:
        return call, 0
    operand, lag = _normal(call.args[0])
    if name == "stationary":
        return operand, lag
    if name == "slag":
        return ast.Call(call.func, [operand, *call.args[1:]], call.keywords), lag
    if name in SHIFTS:
        order = number(bind(call, "x", "n").get("n", ast.Constant(1)))
        if order is not None and order.is_integer():
            if name == "diff":
                return _call("diff", operand, ast.Constant(int(order))), lag
            return operand, lag + int(order if name == "lag" else -order)
    # A spline or the user's own function may look at other periods, so the lag stays inside.
    return ast.Call(call.func, [_at_lag(operand, lag), *call.args[1:]], call.keywords), 0


def _at_common_lag(nodes: list[ast.expr]) -> tuple[list[ast.expr], int]:
    """The operands of a period-by-period operation, with the lag that they share taken out."""
    parts = [_normal(node) for node in nodes]
    common = min((lag for tree, lag in parts if not isinstance(tree, ast.Constant)), default=0)
    return [_at_lag(tree, lag - common) for tree, lag in parts], common


def _at_lag(tree: ast.expr, lag: int) -> ast.expr:
    if lag == 0 or isinstance(tree, ast.Constant):
        return tree
    return _call("lag", tree, ast.Constant(lag))


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _peeled(tree: ast.expr, weights: list[WeightsKey]) -> ast.expr:
    """A series without its outer spatial lags, whose `weights` are noted."""
    if is_call(tree, "slag"):
        arguments = bind(tree, "x", "W", "dim")
        dim = literal(arguments["dim"], "dim") if "dim" in arguments else None
        weights.append((name_of(arguments["W"]), dim))
        return _peeled(arguments["x"], weights)
    if isinstance(tree, ast.Call) and is_call(tree, "diff") and tree.args:
        return _call("diff", _peeled(tree.args[0], weights), *tree.args[1:])
    return tree


class _Without(ast.NodeTransformer):
    """Replaces each call of some functions by its operand."""

    def __init__(self, *functions: str) -> None:
        self.functions = functions

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if is_call(node, *self.functions) and node.args:
            return self.visit(node.args[0])  # type: ignore[no-any-return]
        return self.generic_visit(node)


# -------------------- Dynamic terms

# The label of the speed of adjustment in an error-correction model.
ADJUSTMENT = "adjustment"


def terms_of_the_response(spec: ModelSpec) -> list[Term]:
    """The terms that hold the response's series at another time, as lag(y) and diff(y) do."""
    response = spec.response.code

    def is_dynamic(code: str) -> bool:
        shifts = calls(code, *SHIFTS) or calls(response, *SHIFTS)
        return shifts and is_part_of(unshifted(response), unshifted(code))

    return _terms_where(spec, is_dynamic)


def change_label(label: str, lag: int) -> str:
    """The label of a short-run coefficient: that of a series' difference at this lag."""
    return f"lag(diff({label}), {lag})" if lag else f"diff({label})"


def lag_places(labels: Sequence[str], series: str) -> dict[int, int]:
    """For each lag of a series' difference that is among `labels`, its place there."""
    names = {change_label(series, lag): lag for lag in range(len(labels))}
    return {names[label]: place for place, label in enumerate(labels) if label in names}


def terms_with(spec: ModelSpec, code: str) -> list[Term]:
    """The terms of which an expression is a part."""
    return _terms_where(spec, lambda whole: is_part_of(code, whole))


def _terms_where(spec: ModelSpec, holds: Callable[[str], bool]) -> list[Term]:
    """The terms with a factor for whose code the condition holds."""
    return [term for term in spec.plain_terms if any(holds(each.code) for each in term.factors)]
