"""What `xp.diagnose` takes from the formula, and what its tests add."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from xpanel.errors import PanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.integrated import integrated_regressors, terms_of_the_response, without_dynamics
from xpanel.formula.spec import EffectSpec, Term
from xpanel.transforms.series import difference, over_time, unit_ranges, varies_between_units


@dataclass
class Evidence:
    """The model's parts as code, and what the tests found. None means untested.

    `effects` are those of the unit that the tests can take, and `untested` the user's others, but
    for time effects. `dependent` is any dependence between units; `factors` is what time effects do
    not remove. `common` says that a regressor is the same for all units, so that time effects would
    absorb it. `leads` is how many leads and lags a single unit has room for. `curved` says
    that a regressor has powers, and `trended` that one is a function of time.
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
    trended: bool
    remarks: list[str] = field(default_factory=list)
    dependent: bool = False
    factors: bool = False
    orders: dict[str, int] = field(default_factory=dict)
    cointegrated: bool | None = None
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
    def averages(self) -> str:
        return "csa()" if self.balanced else "csa(within=True)"

    def add_trends(self) -> None:
        if self.effects == "entity":
            self.effects = "entity[time]"
            self.remarks.append(
                "The response is stationary about a trend, which any trending regressor would "
                "seem to explain, so each unit has a trend of its own."
            )


def _is_linear(design: Design, codes: list[str]) -> bool:
    """Whether a product changes by a fixed step in each unit, which unit effects would absorb."""
    values = over_time(math.prod(design.evaluator.numbers(code) for code in codes), design.layout)
    low, high = unit_ranges([difference(values)], design.mask)
    return not (high - low > 1e-9 * np.fmax(np.abs(low), np.abs(high))).any()


def read_model(design: Design) -> Evidence:
    spec, clock = design.spec, design.evaluator.clock
    dynamic = terms_of_the_response(spec)
    design = without_dynamics(design)
    columns = [(c.term, c.values) for c in design.exogenous if isinstance(c.term, Term)]
    columns = [(term, values) for term, values in columns if term.factors]
    low, high = unit_ranges([values for _, values in columns], design.mask)
    moving = [
        each for each, moves in zip(columns, (low < high).any(axis=(0, 1)), strict=True) if moves
    ]
    codes = {term: [factor.code for factor in term.factors] for term, _ in moving}
    numeric = [c for c in codes.values() if all(getattr(design.values[f], "ndim", 0) for f in c)]
    if not numeric:
        raise PanelError(
            "Lags of the response aside, no numeric regressor changes over time, so there is "
            "nothing to diagnose."
        )
    fixed = dict.fromkeys(term for term, _ in columns if term not in codes)
    left_out = {
        "the long-run relation has no lags of the response": dynamic,
        "unit effects absorb what never changes": fixed,
    }

    untested, wants_time = [], False
    for named in design.effects:
        effect = named.effect
        if effect.is_by_period and effect.n_groups == 1:
            wants_time = True
        elif effect.cells is not None or not set(named.spec.slopes) <= clock:
            untested.append(named.spec)
    trend = any(set(effect.slopes) & clock for effect in spec.effects)
    bases, periods = list(integrated_regressors(design)), design.periods[design.periods > 0]
    # A unit's own regression should keep half of its periods as degrees of freedom.
    room = (np.median(periods) / 2 - len(moving) - 2 - len(bases)) // (2 * len(bases) + 2)
    return Evidence(
        spec.response.code,
        [":".join(each) for each in codes.values()],
        [f"diff({' * '.join(each)})" for each in numeric if not _is_linear(design, each)],
        bases,
        "entity[time]" if trend else "entity",
        untested,
        wants_time,
        common=not all(varies_between_units(values) for _, values in moving),
        balanced=periods.min() == np.count_nonzero(design.mask.any(axis=1)),
        leads=int(np.clip(room, 0, 2)) * bool(bases),
        curved=any(factor.base and factor.degree != 1 for factor in spec.regressor_factors),
        trended=any(set(variables(tree_of(code))) & clock for each in numeric for code in each),
        remarks=[
            f"{listing(term.label for term in terms)} is left out: {why}."
            for why, terms in left_out.items()
            if terms
        ],
    )
