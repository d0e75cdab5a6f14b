"""What a formula says, as plain frozen data.

A *term* is a product of *factors*, as ``x:C(g)`` is. A factor is a variable or an expression, and
has nothing to do with the common factors of ``factors(2)``. Its *code* is its one canonical
spelling. A *directive*, or special term, instructs the estimator: ``leads_lags(2)``, ``csa()``.
"""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass, field, replace
from functools import cached_property


@dataclass(frozen=True)
class Power:
    """A series to a power. `code` is the series as it is typed; see also `identity.identity`.

    `declared` says that it is marked stationary. A spline, or another function that is no power,
    is a series of its own, and has the series that it is made from as its `argument`.
    """

    code: str
    identity: str
    degree: float = 1
    declared: bool = False
    argument: Power | None = None


@dataclass(frozen=True)
class Factor:
    """One variable or expression: `scale` times the product of its `powers`."""

    code: str
    scale: float
    powers: tuple[Power, ...]

    @property
    def label(self) -> str:
        return bare(self.code)


@dataclass(frozen=True)
class Term:
    """A product of factors; the intercept has none."""

    factors: tuple[Factor, ...]

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors) or "Intercept"

    @property
    def scale(self) -> float:
        return math.prod(factor.scale for factor in self.factors)

    @cached_property
    def powers(self) -> tuple[Power, ...]:
        """Each series once, so that ``x:d`` and ``I(d * x)`` have the same."""
        merged: dict[str, Power] = {}
        for power in (power for factor in self.factors for power in factor.powers):
            earlier = merged.get(power.identity)
            if earlier is not None:
                power = replace(earlier, degree=earlier.degree + power.degree)
            merged[power.identity] = power
        return tuple(merged.values())

    @property
    def identity(self) -> tuple[str, frozenset[tuple[str, float]]]:
        """What all spellings of this term share."""
        return f"{self.scale:.12g}", frozenset((p.identity, p.degree) for p in self.powers)


@dataclass(frozen=True)
class Spatial:
    """``spatial(W)``: the spatial lag of the response, instrumented by powers of W up to `order`.

    `weights` is the name of W. `dim` is the entity dim that it links, in a panel with several.
    `instruments`, if given, are pairs of a regressor and the one power of W to take of it.
    """

    label: str
    weights: str
    order: int = 1
    dim: str | None = None
    instruments: tuple[tuple[Factor, int], ...] = ()


@dataclass(frozen=True)
class LeadsLags:
    """``leads_lags(2)``: the leads and lags of the I(1) regressors' differences.

    With a `criterion`, the orders are chosen up to `max_order`, and `lags` and `leads` are unset.
    `common` gives all units the same coefficients. `system` gives each unit the leads and lags of
    every unit's regressors.
    """

    lags: int = 0
    leads: int = 0
    criterion: str | None = None
    max_order: int | None = None
    common: bool = False
    system: bool = False


@dataclass(frozen=True)
class Ardl:
    """``ardl(p, q)``: lags in levels, `p` of the response and `q` of all regressors or of each.

    With a `criterion` they are the most that a unit may choose. `common` gives all units the same
    short-run coefficients.
    """

    p: int
    q: int | tuple[int, ...]
    criterion: str | None = None
    common: bool = False


@dataclass(frozen=True)
class Averages:
    """``csa()``: cross-section averages of the model's variables, and of the `extra` ones.

    Averages `within` are net of the units' own levels. `response_lags` is None if the response's
    average has the same `lags` as the others.
    """

    lags: int = 0
    extra: tuple[str, ...] = ()
    within: bool = False
    response_lags: int | None = None


@dataclass(frozen=True)
class CommonFactors:
    """``factors(r)``: common factors by principal components.

    `count` is None when `criterion` is to choose it, up to `max_count`. `response_count` is the
    number in the response, for PC2. `integrated` says that the factors are I(1).
    """

    count: int | None
    max_count: int | None = None
    response_count: int | None = None
    integrated: bool = False
    criterion: str = "ic"


@dataclass(frozen=True)
class Breaks:
    """``breaks(...)``: known `dates`, or a `rule` that estimates at most `max_count` of them.

    `on` are the regressors whose slopes shift; None means all. `levels` says whether the intercept
    shifts by one ``"common"`` amount, by one for each ``"entity"``, or not at all. `trim` is the
    least share of the periods in an estimated regime.
    """

    dates: tuple[float | str, ...] = ()
    rule: str | None = None
    max_count: int = 3
    on: tuple[str, ...] | None = None
    levels: str = "common"
    trim: float = 0.15


# For errors about what stands after the bar, where plm has its instruments.
INSTRUMENT_SYNTAX = "'y ~ x | entity | e ~ {z}', where e is the endogenous regressor"


@dataclass(frozen=True)
class EffectSpec:
    """One effect after the bar: coefficients for each combination of the `groups`.

    ``i^t`` has two groups, ``entity[time]`` an intercept and one slope, and ``entity[[time]]`` the
    slope alone. The groups that stand in ``C(...)`` are `declared`.
    """

    groups: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    intercept: bool = True
    declared: tuple[str, ...] = field(default=(), compare=False)

    @property
    def group_label(self) -> str:
        return "^".join(self.groups)

    @property
    def column_labels(self) -> list[str]:
        slopes = [f"{self.group_label}[{slope}]" for slope in self.slopes]
        return [self.group_label, *slopes] if self.intercept else slopes


@dataclass(frozen=True)
class ModelSpec:
    """A parsed formula.

    Attributes
    ----------
    text
        The formula as it was typed, but for its spacing.
    terms
        All that has a reported coefficient, in formula order.
    names
        The variables that the model reads.
    absorbs_constant
        Effects stand in for the intercept, which is then not among the `terms`.
    leads_lags, csa, factors, ardl, breaks
        The directive of that name, if the formula has it.
    endogenous, instruments
        For ``[e ~ z]``, the `terms` on the left and the excluded instruments on the right.
    """

    text: str
    response: Factor
    terms: tuple[Term | Spatial, ...]
    effects: tuple[EffectSpec, ...]
    names: tuple[str, ...]
    absorbs_constant: bool
    leads_lags: LeadsLags | None = None
    csa: Averages | None = None
    factors: CommonFactors | None = None
    ardl: Ardl | None = None
    breaks: Breaks | None = None
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    @property
    def has_constant(self) -> bool:
        return self.absorbs_constant or Term(()) in self.terms

    @property
    def spatial(self) -> tuple[Spatial, ...]:
        return tuple(term for term in self.terms if isinstance(term, Spatial))

    @property
    def plain_terms(self) -> tuple[Term, ...]:
        """The terms other than the response's spatial lags."""
        return tuple(term for term in self.terms if isinstance(term, Term))

    @property
    def regressor_factors(self) -> tuple[Factor, ...]:
        return _distinct_factors(self.plain_terms)

    @property
    def instrument_factors(self) -> tuple[Factor, ...]:
        return _distinct_factors(self.instruments)

    @property
    def directives(self) -> frozenset[str]:
        """The names of the parts that only some estimators accept."""
        names = ("spatial", "leads_lags", "csa", "factors", "ardl", "instruments")
        return frozenset(name for name in names if getattr(self, name))

    def has_time_effects(self, time_names: Set[str]) -> bool:
        """Whether the model absorbs any path that is common to all units.

        It does with ``| time``, ``| region:time`` or ``C(time)``, but not with ``| time[[z]]``,
        which has slopes and no intercepts. `time_names` are the formula's names for the period.
        """
        if any(effect.intercept and time_names & set(effect.groups) for effect in self.effects):
            return True
        dummies = {f"C({name})" for name in time_names}
        return any(term.label in dummies for term in self.terms)


def _distinct_factors(terms: tuple[Term, ...]) -> tuple[Factor, ...]:
    return tuple(dict.fromkeys(factor for term in terms for factor in term.factors))


def bare(code: str) -> str:
    """A lone name without its backticks; any other code as it is."""
    is_quoted_name = code[0] == code[-1] == "`" and code.count("`") == 2
    return code[1:-1] if is_quoted_name else code
