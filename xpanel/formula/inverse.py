"""From new values of a formula's expressions back to values of its variables.

A simulation draws ``log(gdp / pop)``, say, and must return a panel with ``gdp`` in it.
"""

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
    factors = (spec.response, *spec.regressor_factors, *spec.instrument_factors)
    model = [factor.code for factor in factors]
    model += [slope for effect in spec.effects for slope in effect.slopes]
    model += spec.csa.extra if spec.csa else ()
    fixed = {name for code in model for name in _read_outside(tree_of(code), codes)}
    fixed |= {group for effect in spec.effects for group in effect.groups}

    def free_variable(code: str, others: Collection[str]) -> str | None:
        """A variable to solve `code` for, which neither the model nor `others` read."""
        names = list(variables(tree_of(code)))
        taken = fixed | {name for other in others for name in variables(tree_of(other))}
        for name in names:
            is_free = name not in taken and names.count(name) == 1
            if is_free and evaluator.panel.is_full(name) and _is_solvable(evaluator, code, name):
                return name
        return None

    last_first: dict[str, str] = {}
    unsolved = list(codes)
    while unsolved:
        found = {code: free_variable(code, set(unsolved) - {code}) for code in unsolved}
        free = {code: name for code, name in found.items() if name}
        if not free:
            # One stays as it is, and so then do its variables. That may free the others.
            hopeless = (code for code in reversed(unsolved) if not free_variable(code, ()))
            stuck = next(hopeless, unsolved[-1])
            return solving_order(design, [code for code in codes if code != stuck])
        last_first |= free
        unsolved = [code for code in unsolved if code not in free]
    return dict(reversed(last_first.items()))


def _is_solvable(evaluator: Evaluator, code: str, name: str) -> bool:
    """Whether solving the real values of `code` for a variable gives that variable back."""
    real = evaluator.numbers(code)
    expected = np.where(np.isnan(real), np.nan, evaluator.numbers(quote(name)))
    return np.allclose(solve(evaluator, code, name, real), expected, equal_nan=True)


def solve(evaluator: Evaluator, code: str, name: str, values: Array) -> Array:
    """The variable `name` at which `code` has these `values`; NaN if there is no telling."""
    node = tree_of(code)
    with np.errstate(all="ignore"):
        while not isinstance(node, ast.Name):
            function = plain_name(name_of(node))
            has_inverse = function in _INVERSES and name_of(node) not in evaluator.context
            if isinstance(node, ast.Call) and has_inverse and node.args:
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
    """One operand of an arithmetic operation, from its result and the `other` operand."""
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
