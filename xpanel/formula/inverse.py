"""From new values of a formula's expressions back to values of its variables."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterator

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.formula.design import Design
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import is_call, name_of, quote, spell, tree_of, variables
from xpanel.formula.functions import STATEFUL, plain_name

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "arcsinh": np.sinh,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "log1p": np.expm1,
    "stationary": lambda values: values,
}


def solving_order(design: Design, codes: Collection[str]) -> dict[str, str]:
    """Those of `codes` that can be given any values, each with the variable that then changes.

    No other part of the model reads that variable, but for the codes that come later.
    """
    spec, evaluator = design.spec, design.evaluator
    model = [spec.response.code, *(factor.code for factor in spec.regressor_factors)]
    model += [slope for effect in spec.effects for slope in effect.slopes]
    model += spec.csa.extra if spec.csa else ()
    fixed = {name for code in model for name in _read_outside(tree_of(code), codes)}
    fixed |= {group for effect in spec.effects for group in effect.groups}

    def free_variable(code: str, others: Collection[str]) -> str | None:
        names = list(variables(tree_of(code)))
        taken = fixed | {name for other in others for name in variables(tree_of(other))}
        for name in names:
            if name not in taken and names.count(name) == 1 and evaluator.panel.is_full(name):
                real = evaluator.numbers(code)
                back = solve(evaluator, code, name, real)
                if np.allclose(
                    back,
                    np.where(real == real, evaluator.numbers(quote(name)), np.nan),
                    equal_nan=True,
                ):
                    return name
        return None

    last_first: dict[str, str] = {}
    while unsolved := [code for code in codes if code not in last_first]:
        free = {c: name for c in unsolved if (name := free_variable(c, set(unsolved) - {c}))}
        if not free:
            # One stays as it is, and so then do its variables. That may free the others.
            stuck = next((c for c in reversed(unsolved) if not free_variable(c, ())), unsolved[-1])
            return solving_order(design, [code for code in codes if code != stuck])
        last_first |= free
    return dict(reversed(last_first.items()))


def solve(evaluator: Evaluator, code: str, name: str, values: Array) -> Array:
    """The variable `name` at which `code` has these `values`; NaN if there is no telling."""
    node = tree_of(code)
    with np.errstate(all="ignore"):
        while not isinstance(node, ast.Name):
            function = plain_name(name_of(node))
            own = function in _INVERSES and name_of(node) not in evaluator.context
            if isinstance(node, ast.Call) and own and node.args:
                node, values = node.args[0], _INVERSES[function](values)
            elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
                node, values = node.operand, -values
            elif isinstance(node, ast.BinOp):
                on_left = name in variables(node.left)
                inner, other = (node.left, node.right) if on_left else (node.right, node.left)
                values = _undone(node.op, values, evaluator.numbers(spell(other)), on_left)
                node = inner
            else:
                return values * np.nan
    return values


def _undone(operation: ast.operator, values: Array, other: Array, on_left: bool) -> Array:
    if isinstance(operation, ast.Add):
        return values - other
    if isinstance(operation, ast.Sub):
        return values + other if on_left else other - values
    if isinstance(operation, ast.Mult):
        return values / other
    if isinstance(operation, ast.Div):
        return values * other if on_left else other / values
    return values * np.nan


def _read_outside(node: ast.expr, codes: Collection[str]) -> Iterator[str]:
    """The variables read other than through `codes`, or by a transform that learns from them."""
    if isinstance(node, ast.Name | ast.Call | ast.BinOp | ast.UnaryOp) and spell(node) in codes:
        return
    if isinstance(node, ast.Name) or is_call(node, *STATEFUL):
        yield from variables(node)
        return
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.expr) and child is not getattr(node, "func", None):
            yield from _read_outside(child, codes)
