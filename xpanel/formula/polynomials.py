"""The polynomials among a formula's terms."""

from __future__ import annotations

from typing import NamedTuple

from xpanel.formula.expression import spell, tree_of
from xpanel.formula.spec import ModelSpec, Term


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
    by_series: dict[frozenset[str], dict[int, Term]] = {}
    for term in spec.plain_terms:
        degrees = {power.degree for power in term.powers}
        if len(degrees) != 1 or any(power.argument for power in term.powers):
            continue
        if (degree := degrees.pop()) % 1 == 0:
            series = frozenset(power.identity for power in term.powers)
            by_series.setdefault(series, {})[int(degree)] = term
    return [_polynomial(series, dict(sorted(terms.items()))) for series, terms in by_series.items()]


def full_polynomials(spec: ModelSpec) -> list[Polynomial]:
    """Those that have each power from 1 to p, of one series that enters the model no other way."""
    full = []
    for each in polynomials(spec):
        users = [
            term
            for term in spec.plain_terms
            if each.series & {(power.argument or power).identity for power in term.powers}
        ]
        plain = len(each.series) == 1 and all(len(term.factors) == 1 for term in users)
        if plain and list(each.terms) == list(range(1, len(users) + 1)):
            full.append(each)
    return full


def product_code(codes: list[str]) -> str:
    return codes[0] if len(codes) == 1 else spell(tree_of(" * ".join(codes)))


def _polynomial(series: frozenset[str], terms: dict[int, Term]) -> Polynomial:
    if linear := terms.get(1):
        return Polynomial(
            product_code([factor.code for factor in linear.factors]), series, linear.scale, terms
        )
    lowest = next(iter(terms.values()))
    return Polynomial(product_code([power.code for power in lowest.powers]), series, 1.0, terms)
