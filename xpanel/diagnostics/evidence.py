"""What `xp.diagnose` takes from the formula, and what its tests add."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from xpanel.errors import PanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.drifts import are_linear_trends
from xpanel.formula.dynamics import terms_of_the_response
from xpanel.formula.spec import EffectSpec, Term
from xpanel.formula.values import Basis
from xpanel.panel.panel import Categories
from xpanel.transforms.series import unit_ranges, varies_between_units


@dataclass
class Evidence:
    """The model's parts as code, and what the tests found. None means untested.

    `effects` are those of the unit that the tests can take, and `untested` the user's others, but
    for time effects. `dependent` is any dependence between units; `factors` is what time effects do
    not remove. `common` says that a regressor is the same for all units, so that time effects would
    absorb it. `leads` is how many leads and lags a single unit has room for. `curved` says
    that a regressor has powers.
    """

    response: str
    terms: list[str]
    changes: list[str]
    bases: list[str]
    effects: str
    untested: list[EffectSpec]
    wants_time: bool
    common: bool
    balanced: bool
    leads: int
    curved: bool
    remarks: list[str] = field(default_factory=list)
    dependent: bool = False
    factors: bool = False
    orders: dict[str, int] = field(default_factory=dict)
    cointegrated: bool | None = None
    cointegrated_with_factors: bool | None = None
    heterogeneous: bool | None = None

    @property
    def relation(self) -> str:
        return f"{self.response} ~ {' + '.join(self.terms)}"

    @property
    def in_differences(self) -> str:
        return f"diff({self.response}) ~ {' + '.join(self.changes)}"

    @property
    def all_stationary(self) -> bool:
        if not self.bases:
            return not self.orders.get(self.response)
        return all(self.orders.get(v) == 0 for v in (self.response, *self.bases))

    @property
    def beyond_first_order(self) -> list[str]:
        return [code for code, order in self.orders.items() if order > 1]

    @property
    def timed(self) -> bool:
        return (self.dependent or self.wants_time) and not self.common

    @property
    def can_test_factors(self) -> bool:
        """Whether to run the tests that allow for factors, which need a balanced panel."""
        return self.factors and self.balanced

    @property
    def averages(self) -> str:
        return "csa()" if self.balanced else "csa(within=True)"

    def add_trends(self) -> None:
        if self.effects == "entity":
            self.effects = "entity[time]"
            self.remarks.append(
                "The response is stationary about a trend, which any trending regressor would "
                "seem to explain, so each unit has a trend of its own."
            )


def _changes(term: Term, design: Design) -> list[str]:
    """A term in differences. A linear trend or a changing category leaves nothing."""
    meaning = design.meaning
    if meaning.is_linear_trend(term):
        return []
    numbers, groups = [], []
    for factor in term.factors:
        value = design.values[factor.code]
        if isinstance(value, Basis):
            bases = meaning.of(term).degrees
            return [
                f"diff({base}**{degree})" if degree > 1 else f"diff({base})"
                for base in bases
                for degree in range(1, meaning.highest_power(base) + 1)
            ]
        if not isinstance(value, Categories):
            numbers.append(factor.code)
        elif meaning.series(factor.code).is_constant:
            groups.append(factor.code)
        else:
            return []
    return [":".join([f"diff({' * '.join(numbers)})", *groups])] if numbers else []


def read_model(design: Design) -> Evidence:
    spec, dynamic = design.spec, terms_of_the_response(design.spec)
    design = design.without_terms(dynamic)
    meaning = design.meaning
    columns = [(c.term, c.values) for c in design.exogenous if isinstance(c.term, Term)]
    columns = [(term, values) for term, values in columns if term.factors]
    low, high = unit_ranges([values for _, values in columns], design.mask)
    moving = [
        each for each, moves in zip(columns, (low < high).any(axis=(0, 1)), strict=True) if moves
    ]
    terms = list(dict.fromkeys(term for term, _ in moving))
    changes = {term: _changes(term, design) for term in terms}
    if not (meaning.bases or any(changes.values()) or any(map(meaning.is_trend, terms))):
        raise PanelError(
            "Lags of the response aside, no numeric regressor changes over time, so there is "
            "nothing to diagnose."
        )
    left_out = {
        "the long-run relation has no lags of the response": dynamic,
        "unit effects absorb what never changes": dict.fromkeys(
            term for term, _ in columns if term not in terms
        ),
    }

    untested, wants_time, trend = [], False, False
    for named in design.effects:
        effect, slopes = named.effect, named.spec.slopes
        trend |= any(meaning.series(slope).is_linear for slope in slopes)
        if effect.is_by_period and effect.n_groups == 1:
            wants_time = True
        elif effect.cells is not None or not are_linear_trends(slopes, design):
            untested.append(named.spec)
    bases, periods = list(meaning.bases), design.periods[design.periods > 0]
    in_differences = dict.fromkeys(change for each in changes.values() for change in each)
    # A unit's own regression should keep half of its periods as degrees of freedom.
    room = (np.median(periods) / 2 - len(moving) - 2 - len(bases)) // (2 * len(bases) + 2)
    return Evidence(
        spec.response.code,
        [":".join(factor.code for factor in term.factors) for term in terms],
        list(in_differences) or [f"diff({base})" for base in bases],
        bases,
        "entity[time]" if trend else "entity",
        untested,
        wants_time,
        common=not all(varies_between_units(values) for _, values in moving),
        balanced=periods.min() == np.count_nonzero(design.mask.any(axis=1)),
        leads=int(np.clip(room, 0, 2)) * bool(bases),
        curved=any(set(meaning.of(term).degrees.values()) - {1} for term in terms),
        remarks=[
            f"{listing(term.label for term in terms)} is left out: {why}."
            for why, terms in left_out.items()
            if terms
        ],
    )
