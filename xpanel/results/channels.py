"""The coefficients through which each regressor of a spatial model acts."""

from __future__ import annotations

from dataclasses import dataclass, replace

from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.factors import read_factors
from xpanel.formula.identity import WeightsKey, calls, shifted, without_spatial_lags
from xpanel.formula.polynomials import product_code
from xpanel.formula.spec import Term, bare


@dataclass(frozen=True)
class Channel:
    """The coefficient at `place` is that of `scale` times a power of `variable`, at a `lag`, after
    the spatial lags by `weights`. `name` is the regressor without those spatial lags."""

    name: str
    place: int
    variable: str
    degree: int = 1
    scale: float = 1.0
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
    _require_partners(listed, terms)
    return listed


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
