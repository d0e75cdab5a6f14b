"""The coefficients through which each regressor of a spatial model acts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.factors import read_factors
from xpanel.formula.identity import WeightsKey, calls, shifted, without_spatial_lags
from xpanel.formula.polynomials import product_code
from xpanel.formula.spec import Term, bare
from xpanel.results.made_powers import MadePower, made_powers


@dataclass(frozen=True, eq=False)
class Channel:
    """The coefficient at `place` is that of `scale` times a power of `variable`, at a `lag`, after
    the spatial lags by `weights`. `name` is the regressor without those spatial lags."""

    name: str
    place: int
    variable: str
    degree: int = 1
    scale: Array = 1.0  # or one for each slice
    lag: int = 0
    weights: tuple[WeightsKey, ...] = ()

    @property
    def regressor(self) -> tuple[str, int, int]:
        return self.variable, self.lag, self.degree

    @property
    def lagged_variable(self) -> str:
        return f"lag({self.variable}, {self.lag})" if self.lag else self.variable


def channels(record: Record) -> list[Channel]:
    """Refuses a model in which a regressor and its spatial lags cannot be joined."""
    terms = {term.label: term for term in record.spec.plain_terms}
    for term in terms.values():
        _require_linear_in_spatial_lags(term)
    skipped = {term.label for term in record.spec.spatial} | {"Intercept"}
    # The columns of a categorical or a basis have labels of their own, and act alone.
    listed = [
        _channel(terms[label], place) if label in terms else Channel(label, place, label)
        for place, label in enumerate(record.terms)
        if label not in skipped
    ]
    listed = _with_made_powers(record, listed)
    _require_partners(listed, terms)
    return listed


def response_channel(record: Record) -> Channel:
    return _channel(Term((record.spec.response,)), -1)


def _with_made_powers(record: Record, listed: list[Channel]) -> list[Channel]:
    """A stored square or a column of poly() acts through each of the powers that it holds."""
    terms = [
        t for t in record.spec.plain_terms if not any(calls(f.code, "slag") for f in t.factors)
    ]
    made: list[tuple[int, Channel, MadePower]] = []
    for base in _candidates(terms, listed):
        own = {each.place for each in listed if each.regressor[:2] == base.regressor[:2]}
        for power in made_powers(record, base.lagged_variable, terms):
            if power.place not in own:
                made.append((int(np.flatnonzero(power.weights.any(axis=0)).max()) + 1, base, power))
    # Over a narrow range x is also close to a polynomial in its square, but of a higher degree.
    for most, base, power in sorted(made, key=lambda each: each[0]):
        replaced = [each for each in listed if each.place == power.place]
        is_new = base.place < 0 or base in listed
        if len(replaced) == 1 and np.ndim(replaced[0].scale) == 0 and is_new:
            at, name = listed.index(replaced[0]), record.terms[power.place]
            listed[at : at + 1] = [
                replace(
                    base,
                    name=name if degree == most > 1 else "",
                    place=power.place,
                    degree=degree,
                    scale=power.weights[:, degree - 1],
                )
                for degree in range(1, most + 1)
            ]
    return listed


def _candidates(terms: list[Term], listed: list[Channel]) -> list[Channel]:
    """The variables of which another column might be a power."""
    labels = {term.label for term in terms}
    linear = [
        each for each in listed if each.degree == 1 and each.name in labels and not each.weights
    ]
    arguments = (p.argument for term in terms for p in term.powers if p.argument)
    return linear + [_channel(Term(tuple(read_factors(tree_of(p.code)))), -1) for p in arguments]


def _require_linear_in_spatial_lags(term: Term) -> None:
    if not any(calls(factor.code, "slag") for factor in term.factors):
        return
    first = term.powers[0]
    if len(term.powers) > 1 or first.degree != 1 or calls(shifted(first.code).series, "slag"):
        raise XPanelError(
            f"{term.label} is not linear in its spatial lag, so its impacts vary with the data. "
            "Make slag the outer function, as in slag(log(x), W)."
        )


def _channel(term: Term, place: int) -> Channel:
    code, name, scale = product_code([factor.code for factor in term.factors]), term.label, 1.0
    if calls(code, "slag"):
        code, name, scale = term.powers[0].code, bare(without_spatial_lags(code)), term.scale
    series, lag, weights = shifted(code)
    inner = Term(tuple(read_factors(tree_of(series))))
    powers = sorted(inner.powers, key=lambda power: power.identity)
    degree = powers[0].degree
    if degree % 1 or any(power.degree != degree for power in powers):
        powers, degree = [replace(p, identity=f"{p.identity}**{p.degree}") for p in powers], 1
    variable = product_code([power.identity for power in powers])
    return Channel(name, place, variable, int(degree), scale * inner.scale, lag, weights)


def _require_partners(listed: list[Channel], terms: dict[str, Term]) -> None:
    """Refuse ``log(x)`` beside ``slag(x, W)``: each would seem to be all of x's impact."""
    plain = {(each.variable, each.lag) for each in listed if not each.weights}
    lagged = {(each.variable, each.lag) for each in listed if each.weights}
    by_label = {each.name: each for each in listed if not each.weights}
    alone = {}
    for label, term in terms.items():
        own = by_label.get(label)
        joined = own is not None and (own.variable, own.lag) in lagged
        if (
            len(term.factors) == 1
            and not joined
            and not calls(code := term.factors[0].code, "slag")
        ):
            alone[_sources(code, shifted(code).lag)] = label
    for each in listed:
        unpaired = each.weights and (each.variable, each.lag) not in plain
        if unpaired and (other := alone.get(_sources(each.variable, each.lag))):
            raise XPanelError(
                f"The impacts of {other} and the spatial lag of {each.name} cannot be added up. "
                "Write the same numeric expression inside and outside slag."
            )


def _sources(code: str, lag: int) -> tuple[frozenset[str], int, bool]:
    return frozenset(variables(tree_of(code))), lag, calls(code, "diff")
