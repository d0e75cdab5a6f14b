"""Each factor as a number times powers of series, and the polynomials among a formula's terms.

``I(x**2 / 100)`` is 0.01 times the second power of x, and ``lag(x * d)`` the product of ``lag(x)``
and ``lag(d)``. Estimators need this because all powers of an I(1) variable share its correction.
"""

from __future__ import annotations

import ast
import copy
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from xpanel._utils.errors import FormulaError, require_integer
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
    tree_of,
    variables,
)
from xpanel.formula.functions import BASES, SHIFTS, plain_name
from xpanel.formula.identity import identity
from xpanel.formula.spec import Factor, ModelSpec, Power, Term
from xpanel.transforms.series import MAX_SHIFT

MAX_EXPANSION = 200


def read_factors(tree: ast.expr) -> list[Factor]:
    """The factors of an expression: several for ``lag(x, 1:2)`` or ``poly(x, 3, raw=True)``."""
    factors = []
    for each in _expand(tree):
        scale, powers = _as_product(each)
        if not (powers and scale and math.isfinite(scale)):  # evaluating it will say what is wrong
            scale, powers = 1.0, [_series(each)]
        factors.append(Factor(spell(each), scale, tuple(powers)))
    return factors


def with_numbers(factor: Factor, numbers: Mapping[str, float]) -> Factor:
    """A factor with some names replaced by their values."""
    if numbers.keys().isdisjoint(variables(tree_of(factor.code))):
        return factor

    class Replace(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            if name_of(node) not in numbers:
                return node
            value = numbers[name_of(node)]
            constant = ast.Constant(abs(value))
            return ast.UnaryOp(ast.USub(), constant) if value < 0 else constant

        def visit_Call(self, node: ast.Call) -> ast.expr:
            return ast.Call(node.func, list(map(self.visit, node.args)), node.keywords)

    factors = read_factors(tree_of(spell(Replace().visit(copy.deepcopy(tree_of(factor.code))))))
    return factors[0] if len(factors) == 1 else factor


def _expand(tree: ast.expr) -> list[ast.expr]:
    """One expression for each lag in a range, and for each power of a raw polynomial."""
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
    if is_call(tree, *SHIFTS):
        arguments = bind(tree, "x", "n")
        if "n" in arguments:
            orders = _orders(arguments["n"], name_of(tree))
            pairs = _limited(list(itertools.product(operands, orders)))
            return [ast.Call(tree.func, [x, ast.Constant(n)], []) for x, n in pairs]
    return [_with_operand(tree, operand) for operand in operands]


def _orders(node: ast.expr, function: str) -> range:
    """The orders of a shift, given as one number or as a range in either direction."""
    ends = (node, node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, RANGE):
        ends = (node.left, node.right)
    option = f"The order of {function}"
    lowest = 1 if function == "diff" else -MAX_SHIFT
    first, last = (require_integer(option, literal(end, option), lowest, MAX_SHIFT) for end in ends)
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _limited(items: list) -> list:
    if len(items) > MAX_EXPANSION:
        raise FormulaError(f"This expands to {len(items):,} terms; the limit is {MAX_EXPANSION}.")
    return items


def _with_operand(call: ast.Call, operand: ast.expr) -> ast.Call:
    """The same call with another first argument."""
    call = copy.copy(call)
    call.args = [operand, *call.args[1:]]
    return call


def _as_product(tree: ast.expr) -> tuple[float, list[Power]]:
    """An expression as a number times powers of series that are no products themselves."""
    constant = number(tree)
    if constant is not None:
        return constant, []
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
        scale, powers = _as_product(tree.operand)
        return -scale, powers
    if isinstance(tree, ast.BinOp):
        power = exponent(tree)
        if power is not None:
            return _raised(tree.left, power)
        scale, powers = _as_product(tree.left)
        if isinstance(tree.op, ast.Mult):
            other_scale, other_powers = _as_product(tree.right)
            return scale * other_scale, powers + other_powers
        divisor = number(tree.right)
        if isinstance(tree.op, ast.Div) and divisor:
            return scale / divisor, powers
    if isinstance(tree, ast.Call) and tree.args:
        return _call_as_product(tree)
    return 1.0, [_series(tree)]


def _raised(tree: ast.expr, exponent: float) -> tuple[float, list[Power]]:
    """`_as_product` for a power of an expression."""
    if exponent % 1:  # the root of a square is not the series again
        return 1.0, [replace(_series(tree), degree=exponent)]
    scale, powers = _as_product(tree)
    raised = [replace(power, degree=power.degree * exponent) for power in powers]
    return math.prod([scale] * int(exponent)), raised


def _call_as_product(call: ast.Call) -> tuple[float, list[Power]]:
    """`_as_product` for a call.

    A lag, a lead and ``stationary`` pass through products and powers. A spatial lag passes only
    through a multiple, since ``W x**2`` is not ``(W x)**2``. Any other call is a series of its own.
    """
    if plain_name(name_of(call)) == "square":
        return _raised(call.args[0], 2)
    scale, powers = _as_product(call.args[0])

    def applied(power: Power) -> Power:
        series = _series(_with_operand(call, tree_of(power.code)))
        argument = power.argument and applied(power.argument)
        return replace(series, degree=power.degree, declared=power.declared, argument=argument)

    if is_call(call, "stationary"):
        return scale, [_declared(power) for power in powers]
    if is_call(call, "lag", "lead"):
        return scale, [applied(power) for power in powers]
    # The one series of which the argument is a power, if there is only one.
    inner = powers[0] if len({power.identity for power in powers}) == 1 else None
    if is_call(call, *BASES):
        argument = replace(inner, degree=1) if inner else _series(call.args[0])
        return 1.0, [replace(_series(call), argument=argument.argument or argument)]
    if is_call(call, "slag") and inner:
        if len(powers) == 1 and inner.degree == 1:
            return scale, [applied(inner)]
        return 1.0, [replace(_series(call), argument=applied(replace(inner, degree=1)))]
    return 1.0, [_series(call)]


def _series(tree: ast.expr) -> Power:
    """An expression as a series of its own: stationary, if all its variables are marked so."""
    declared = any(variables(tree)) and not any(variables(tree, skip=("stationary",)))
    return Power(spell(tree), identity(spell(tree)), declared=declared)


def _declared(power: Power) -> Power:
    """The same power, marked stationary."""
    return replace(power, declared=True, argument=power.argument and _declared(power.argument))


# -------------------- Polynomials


class Polynomial(NamedTuple):
    """The `terms` that are whole powers of a `variable`, by their degree.

    The variable is spelt as in the linear term, if there is one, so it may be a multiple of a
    series or a product of several. `series` are their identities, and `scale` is that multiple.
    """

    variable: str
    series: frozenset[str]
    scale: float
    terms: dict[int, Term]

    def multiple(self, degree: int) -> float:
        """How many times that power of the variable the term of this degree is."""
        return self.terms[degree].scale / self.scale**degree


def polynomials(spec: ModelSpec) -> list[Polynomial]:
    """The terms that are a whole power of some variable, grouped by that variable."""
    by_series: dict[frozenset[str], dict[int, Term]] = {}
    for term in spec.plain_terms:
        degrees = {power.degree for power in term.powers}
        if len(degrees) != 1 or any(power.argument for power in term.powers):
            continue
        degree = degrees.pop()
        if degree % 1 == 0:
            series = frozenset(power.identity for power in term.powers)
            by_series.setdefault(series, {})[int(degree)] = term
    return [_polynomial(series, dict(sorted(terms.items()))) for series, terms in by_series.items()]


def full_polynomials(spec: ModelSpec) -> list[Polynomial]:
    """Those that have each power from 1 to p, of one series that enters the model no other way.

    These span the same space about any centre.
    """
    full = []
    for each in polynomials(spec):
        users = [
            term
            for term in spec.plain_terms
            if each.series & {(power.argument or power).identity for power in term.powers}
        ]
        is_plain = len(each.series) == 1 and all(len(term.factors) == 1 for term in users)
        has_every_power = list(each.terms) == list(range(1, len(users) + 1))
        # Centring mixes lower powers into each, which must not make an exogenous one endogenous.
        is_endogenous = [term in spec.endogenous for term in each.terms.values()]
        if is_plain and has_every_power and is_endogenous == sorted(is_endogenous):
            full.append(each)
    return full


def product_code(codes: list[str]) -> str:
    """The code of the product of some expressions."""
    return codes[0] if len(codes) == 1 else spell(tree_of(" * ".join(codes)))


def _polynomial(series: frozenset[str], terms: dict[int, Term]) -> Polynomial:
    if 1 in terms:
        variable = product_code([factor.code for factor in terms[1].factors])
        return Polynomial(variable, series, terms[1].scale, terms)
    lowest = next(iter(terms.values()))
    return Polynomial(product_code([power.code for power in lowest.powers]), series, 1.0, terms)
