"""What each term of a model is on its data: I(1), I(0) or deterministic, and made of what.

A *base* is an I(1) variable from which regressors are made: x is the base of ``x``, ``x**2``,
``x:d`` and ``bs(x)``. Leads, lags and fully modified corrections are taken of the bases'
differences. All this is decided here, once; estimators, covariances and tests only read it.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from xpanel._utils.arrays import Array
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import is_call, spell, tree_of, variables
from xpanel.formula.functions import PARTIAL_SUMS, SHIFTS
from xpanel.formula.identity import identity, is_part_of, shifted
from xpanel.formula.orders import Order, Series, examine, is_plainly_integrated
from xpanel.formula.powers import polynomials, product_code, with_numbers
from xpanel.formula.spec import ModelSpec, Power, Spatial, Term


class TermMeaning(NamedTuple):
    """A term is `scale` times the powers of its I(1) bases, times its `other` series.

    `degrees` has None for a base of which the term is some other function, such as a spline.
    """

    order: Order
    scale: float = 1.0
    degrees: dict[str, float | None] = {}  # noqa: RUF012
    other: tuple[Power, ...] = ()


class Meaning:
    """The order of integration of each term, and the model's bases.

    It is worked out on first use, since plain least squares needs none of it. `examined` holds what
    is already known about the series, by their identity.
    """

    def __init__(
        self,
        spec: ModelSpec,
        evaluator: Evaluator,
        mask: Array,
        examined: dict[str, Series] | None = None,
    ) -> None:
        self._typed, self._evaluator, self._mask = spec, evaluator, mask
        self._examined = {} if examined is None else examined
        self._orders: dict[str, Order] = {}

    def with_spec(self, spec: ModelSpec) -> Meaning:
        """The meaning of other terms on the same sample, without examining a series again."""
        return Meaning(spec, self._evaluator, self._mask, self._examined)

    def series(self, code: str) -> Series:
        """What the values of an expression say about it."""
        key = identity(code)
        if key not in self._examined:
            self._examined[key] = examine(code, self._evaluator, self._mask)
        return self._examined[key]

    def of(self, term: Term | Spatial) -> TermMeaning:
        """What a term is. The response's spatial lag is I(1) if any regressor is."""
        if isinstance(term, Spatial):
            has_bases = any(each.degrees for each in self._terms.values())
            return TermMeaning(Order.INTEGRATED if has_bases else Order.STATIONARY)
        return self._terms[self._plain[term]]

    @cached_property
    def bases(self) -> dict[str, Series]:
        """The I(1) series from which the regressors are made, by their code."""
        codes = (base for each in self._terms.values() for base in each.degrees)
        return {code: self.series(code) for code in dict.fromkeys(codes)}

    def highest_power(self, base: str) -> int:
        """The highest power of a base in any term, ``poly(x, 3)`` included; at least 1."""
        degrees = [1]
        for term, each in self._terms.items():
            if base not in each.degrees or not self.is_polynomial(term):
                continue
            degree = each.degrees[base]
            if not degree:  # poly(x, 3) has a column for each degree
                code = next(power.code for power in term.powers if power not in each.other)
                degree = len(getattr(self._evaluator.value(code), "columns", ()))
            degrees.append(int(degree))
        return max(degrees)

    def is_polynomial(self, term: Term) -> bool:
        """Whether a term's I(1) part is one or more whole powers of a single base."""
        each, term = self.of(term), self._plain[term]
        if len(each.degrees) != 1:
            return False
        ((base, degree),) = each.degrees.items()
        if degree is not None:
            return degree % 1 == 0
        trees = [tree_of(power.identity) for power in term.powers if power not in each.other]
        if len(trees) != 1 or not isinstance(trees[0], ast.Call) or not is_call(trees[0], "poly"):
            return False
        return spell(trees[0].args[0]) == identity(base)

    def is_constant(self, term: Term) -> bool:
        """Whether a term never changes within a unit."""
        return all(self.series(_code(power)).is_constant for power in term.powers)

    def is_stationary(self, power: Power) -> bool:
        return self._order(power) is Order.STATIONARY

    def is_declared(self, term: Term) -> bool:
        """Whether the user has marked some part of a term stationary."""
        return any(self._is_declared(p.argument or p) for p in self._plain[term].powers)

    def is_path(self, term: Term) -> bool:
        """Whether a term is a trend or a break."""
        orders = {self.series(_code(power)).order for power in self._plain[term].powers}
        orders.add(self.of(term).order)
        return orders == {Order.DETERMINISTIC} and not self.is_constant(term)

    def is_trend(self, term: Term) -> bool:
        """Whether a term is deterministic and trending, as time, a stored trend or time:C(g) is."""
        deterministic = self.of(term).order is Order.DETERMINISTIC
        return deterministic and any(self.series(_code(p)).is_trend for p in term.powers)

    def is_linear_trend(self, term: Term) -> bool:
        """Whether a term changes by a fixed step within each unit."""
        moving = [p for p in self._plain[term].powers if not self.series(_code(p)).is_constant]
        if len(moving) != 1 or moving[0].argument or moving[0].degree != 1:
            return False
        return self.series(moving[0].code).is_linear

    @cached_property
    def _plain(self) -> dict[Term, Term]:
        """Each term with the context's numbers written out, as ``x**2 / 100`` for ``x**2 / k``."""
        constants = self._evaluator.state.get("constants", {})
        numbers = {name: each for name, each in constants.items() if isinstance(each, int | float)}
        plain = {
            term: Term(tuple(with_numbers(factor, numbers) for factor in term.factors))
            for term in self._typed.plain_terms
        }
        return {term: term for term in plain.values()} | plain

    @cached_property
    def _spec(self) -> ModelSpec:
        """The model's plain terms, as `_plain` writes them."""
        return replace(self._typed, terms=tuple(self._plain[t] for t in self._typed.plain_terms))

    @cached_property
    def _terms(self) -> dict[Term, TermMeaning]:
        """The meaning of each term, in the light of the others."""
        meanings = {term: self._read(term) for term in self._spec.plain_terms}
        uninteracted = [
            each.degrees for each in meanings.values() if each.degrees and not each.other
        ]
        for term, each in meanings.items():
            # Beside x, what x:d adds switches as often as d does, and so is I(0) if d is.
            if each.degrees in uninteracted and Order.STATIONARY in map(self._order, each.other):
                meanings[term] = each._replace(order=Order.STATIONARY)
        return meanings

    def _read(self, term: Term) -> TermMeaning:
        """The meaning of a term on its own: I(1) if a series in it is, else I(0) if one is."""
        integrated = [power for power in term.powers if self._order(power) is Order.INTEGRATED]
        other = tuple(power for power in term.powers if power not in integrated)
        if not integrated:
            stationary = Order.STATIONARY in map(self._order, other)
            return TermMeaning(Order.STATIONARY if stationary else Order.DETERMINISTIC, other=other)

        scale = term.scale
        degrees: dict[str, float | None] = {}
        for series, degree in self._variables(integrated):
            base, multiple = self._spelling(series)
            arguments = self._arguments(series[0].code) if len(series) == 1 else []
            if arguments:  # a function of other bases, as log(x) is beside x
                degrees |= dict.fromkeys(arguments)
            elif degree is None or base in degrees:
                degrees[base] = None
            else:
                degrees[base], scale = degree, scale / multiple**degree
        return TermMeaning(Order.INTEGRATED, scale, degrees, other)

    def _order(self, power: Power) -> Order:
        """The order of a series in this model, which the user may have declared stationary."""
        series = power.argument or power
        if self._is_declared(series):
            return Order.STATIONARY
        order = self._order_of(series.code)
        # A dummy such as I(x > 0) is as persistent as x, however often it switches.
        if order is Order.STATIONARY and self._arguments(series.code):
            return Order.DETERMINISTIC
        return order

    def _order_of(self, code: str) -> Order:
        """As `series` has it, but mostly without a pass over the data."""
        if code not in self._orders:
            plain = is_plainly_integrated(code, self._evaluator, self._mask)
            self._orders[code] = Order.INTEGRATED if plain else self.series(code).order
        return self._orders[code]

    def _variables(self, powers: list[Power]) -> list[tuple[list[Power], float | None]]:
        """A term's I(1) variables with their degrees.

        Series that the model has only as their product, such as price times quantity, are one.
        """
        plain = not any(power.argument for power in powers)
        same_degree = len({power.degree for power in powers}) == 1
        if plain and same_degree and not any(power.identity in self._alone for power in powers):
            return [(powers, powers[0].degree)]
        # A spline is no power of its variable, and so has no degree.
        return [([p.argument], None) if p.argument else ([p], p.degree) for p in powers]

    def _spelling(self, series: list[Power]) -> tuple[str, float]:
        """The model's one name for a variable, and what multiple of these series that is."""
        wanted = {power.identity for power in series}
        for each in polynomials(self._spec):
            if each.series == wanted:
                return each.variable, each.scale
        typed = {p.identity: p.code for p in reversed(self._powers) if p.identity in wanted}
        return product_code(sorted(typed.values())), 1.0

    def _arguments(self, code: str) -> list[str]:
        """The model's other I(1) variables of which an expression is a function, as log(x) is."""
        others = {p.identity: p for p in self._powers if p.identity != identity(code)}
        others = {key: power for key, power in others.items() if not self._is_declared(power)}
        if not _is_function_of(tree_of(code), others, self._evaluator.clock):
            return []
        parts = [power for power in others.values() if is_part_of(power.code, code)]
        parts = [power for power in parts if self._order_of(power.code) is Order.INTEGRATED]
        if {power.identity for power in parts}.isdisjoint(self._alone):
            return []
        return [self._spelling([power])[0] for power in parts if not self._arguments(power.code)]

    def _is_declared(self, power: Power) -> bool:
        """Whether a series is marked stationary, here or at any lag in another term."""
        without_lag = shifted(power.code)._replace(lag=0)
        if power.declared or power.identity in self._declared:
            return True
        return without_lag in map(shifted, self._declared)

    @cached_property
    def _powers(self) -> list[Power]:
        """Every series in the terms; for a spline, the one that it is made from."""
        return [p.argument or p for term in self._spec.plain_terms for p in term.powers]

    @cached_property
    def _declared(self) -> set[str]:
        """``stationary(z)`` as a term also speaks for z in ``z**2``, ``x:z`` and ``lag(z)``."""
        alone = (term.powers[0] for term in self._spec.plain_terms if len(term.powers) == 1)
        return {power.identity for power in alone if power.declared and power.degree == 1}

    @cached_property
    def _alone(self) -> set[str]:
        """The I(1) series that some term has without any other."""

        def integrated(powers: Iterable[Power]) -> set[str]:
            series = (power.argument or power for power in powers)
            taken = (each for each in series if not self._is_declared(each))
            return {p.identity for p in taken if self._order_of(p.code) is Order.INTEGRATED}

        by_term = (integrated(term.powers) for term in self._spec.plain_terms)
        return {each.pop() for each in by_term if len(each) == 1}


def _code(power: Power) -> str:
    """The code of a power's series; for a spline, of the one that it is made from."""
    return (power.argument or power).code


def _is_function_of(node: ast.expr, series: Collection[str], clock: Collection[str]) -> bool:
    """Whether, period by period, an expression depends on nothing but `series` and time."""
    if set(variables(node)) <= set(clock) or identity(spell(node)) in series:
        return True
    if isinstance(node, ast.Name) or is_call(node, *SHIFTS, *PARTIAL_SUMS, "slag"):
        return False
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return all(_is_function_of(p, series, clock) for p in parts if isinstance(p, ast.expr))
