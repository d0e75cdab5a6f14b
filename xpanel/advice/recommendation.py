"""What `xp.diagnose` takes from the formula, and what its tests add.

From the outcomes of the tests to a formula and a method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import listing, option
from xpanel.advice.check import Gap, Verdict
from xpanel.advice.residual_checks import is_short_and_wide, persistence
from xpanel.formula.design import Design
from xpanel.formula.expression import quote
from xpanel.formula.functions import Basis
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.nuisance import are_linear_trends
from xpanel.formula.spec import EffectSpec, ModelSpec, Term, bare
from xpanel.panel.panel import Categories
from xpanel.results.record import Record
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
    columns = [(c.term, c.values) for c in design.plain_columns if isinstance(c.term, Term)]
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


# A mean group whose intervals are wider than the pooled ones by more than this is too noisy.
_NOISIER = 1.5
_SMOOTH = "Smooth DOLS keeps its tests' size with persistent errors and unequal slopes."
_FACTORS = (
    "Time effects leave strong dependence, a sign of common factors with different loadings. "
    "Cross-section averages allow for them, whether they are stationary or not."
)


class Advice(NamedTuple):
    formula: str
    options: dict[str, Any]
    reasons: list[str]

    def because(self, reason: str) -> Advice:
        return self._replace(reasons=[*self.reasons, reason])


# Fits a call, or gives None if it fails.
TryFit = Callable[[Advice], Record | None]


def candidates(spec: ModelSpec, evidence: Evidence) -> Iterator[Advice]:
    """The pooled calls that the evidence supports, best first. The model may not allow them all."""
    for formula, options, reasons in _models(spec, evidence):
        yield Advice(formula, options, [*reasons, *_doubts(evidence)])


def with_pooling(advice: Advice, evidence: Evidence, pooled: Record, try_fit: TryFit) -> Advice:
    """The advice once the slopes, and the precision of the alternatives, are taken into account."""
    if not evidence.heterogeneous:
        untested = evidence.heterogeneous is None
        why = "The slopes could not be tested" if untested else "Equal slopes are not rejected"
        advice = advice.because(f"{why}, so the units are pooled.")
        return _or_dynamic_gls(advice, pooled, try_fit)
    by_unit = advice._replace(options=advice.options | {"pooling": "mean_group"})
    averaged = try_fit(by_unit)
    # Period means jump as units come and go, which biases the own slopes of units fitted alone.
    jumpy = (
        evidence.timed and not evidence.balanced and advice.options["method"] in ("dols", "fmols")
    )
    if averaged is None or jumpy:
        why = "this model can only be pooled"
    elif (wider := Gap.between(pooled, averaged).wider[0]) > _NOISIER:
        why = f"the units' own are too noisy to average (intervals {wider:.1f} times as wide)"
    elif evidence.curved:
        why = "a unit's own curve holds only over its own range, so their average means little"
    else:
        return by_unit.because("The slopes differ, so the units' own are averaged.")
    return advice.because(f"The slopes differ, but {why}. Read the estimate as a weighted average.")


def _or_dynamic_gls(advice: Advice, smooth: Record, try_fit: TryFit) -> Advice:
    if smooth.method != "sdols" or not is_short_and_wide(smooth, persistence(smooth))[0]:
        return advice
    other = advice._replace(options={"method": "dgls"})
    if Verdict(smooth, "sdols", smooth, try_fit(other)).prefers_gls[0]:
        reasons = [reason for reason in advice.reasons if reason != _SMOOTH]
        why = "With many units and few periods, dynamic GLS has less bias than smooth DOLS."
        return other._replace(reasons=reasons).because(why)
    return advice


def _models(spec: ModelSpec, evidence: Evidence) -> Iterator[Advice]:
    timed = " + time" if evidence.timed else ""
    lags = "".join(map(_spatial_term, spec.spatial))
    factors = evidence.factors and not (spec.spatial or evidence.common)
    static = {"method": "2sls" if spec.spatial else "ols"}
    together = []
    if evidence.timed and evidence.dependent:
        together.append("The units move together, so the model has time effects.")

    def stationary(relation: str, effects: str, why: str) -> Iterator[Advice]:
        if factors:
            formula = f"{relation} + {evidence.averages} | {effects}"
            yield Advice(formula, {"method": "cce"}, [_FACTORS, why])
        formula = f"{relation}{lags} | {effects}{timed}"
        yield Advice(formula, static | {"cov": "robust"}, [*together, why])
        yield Advice(formula, static, [*together, why])

    relation, effects = evidence.relation, evidence.effects + _untested(evidence)
    if evidence.all_stationary:
        why = "No variable appears to have a unit root, so no long-run correction is needed."
        yield from stationary(relation, effects, why)
        return
    if factors and evidence.bases and not evidence.beyond_first_order:
        reasons = [_FACTORS, _verdict(evidence), _SMOOTH]
        yield Advice(f"{relation} + csa() | {effects}", {"method": "sdols"}, reasons)
        yield Advice(
            f"{relation} + {evidence.averages} | {effects}", {"method": "cce"}, reasons[:2]
        )
    if not evidence.cointegrated or evidence.beyond_first_order:
        effects = "entity" + _untested(evidence, True)
        yield from stationary(evidence.in_differences, effects, _why_differences(evidence))
        return
    reasons, rest = [*together, _verdict(evidence)], f"| {effects}{timed}"
    yield Advice(f"{relation}{lags} {rest}", {"method": "sdols"}, [*reasons, _SMOOTH])
    if evidence.leads or spec.spatial:
        leads, method = f"leads_lags({max(evidence.leads, 1)})", "d2sls" if spec.spatial else "dols"
        yield Advice(f"{relation}{lags} + {leads} {rest}", {"method": method}, reasons)
    if not spec.spatial:
        yield Advice(f"{relation} {rest}", {"method": "fmols"}, reasons)


def _why_differences(evidence: Evidence) -> str:
    if names := evidence.beyond_first_order:
        why = (
            f"A unit root in the differences of {listing(map(bare, names))} is not rejected. The "
            "cointegration tests and the long-run estimators assume that there is none."
        )
    else:
        outcome = (
            "no test of cointegration runs" if evidence.cointegrated is None else "no cointegration"
        )
        why = f"A unit root was found, but {outcome}: a regression in levels could be spurious."
    why += " In differences the coefficients are short-run effects."
    if len(evidence.changes) < len(evidence.terms):
        why += " Categoricals and linear trends are left out."
    if evidence.bases and not names:
        why += (
            f" In levels, {option(method='sdols')} would estimate the units' long-run average "
            "slope."
        )
    return why


def _verdict(evidence: Evidence) -> str:
    if evidence.cointegrated_with_factors and not evidence.cointegrated:
        return "The variables are cointegrated once the common factors are allowed for."
    if not evidence.cointegrated:
        outcome = "could not be tested" if evidence.cointegrated is None else "was not found"
        if evidence.cointegrated_with_factors is False:
            return (
                "Cointegration was not found, even with the factors, though the tests have little "
                "power. Without it the slope is a long-run average and no equilibrium relation."
            )
        return (
            f"Cointegration {outcome} without the factors. Unless they are what is missing, the "
            "slope is a long-run average and no equilibrium relation."
        )
    if evidence.orders.get(evidence.response) == 0:
        return (
            "The errors appear stationary. So does the response, and that alone would explain it: "
            "this is no evidence of a long-run relation."
        )
    return "The variables are cointegrated."


def _doubts(evidence: Evidence) -> list[str]:
    mixed = [bare(name) for name, order in evidence.orders.items() if order == 0]
    doubts = []
    if mixed and not evidence.all_stationary:
        doubts.append(f"{listing(mixed)} may be stationary, in some units at least.")
    if evidence.untested:
        kept = _untested(evidence).removeprefix(" + ")
        doubts.append(f"The tests could not take the effects {kept}, which are kept as given.")
    return [*doubts, *evidence.remarks]


def _untested(evidence: Evidence, differenced: bool = False) -> str:
    codes = []
    for effect in evidence.untested:
        group = "^".join(map(quote, effect.groups))
        slopes = [f"diff({slope})" if differenced else slope for slope in effect.slopes]
        slopes = [slope if effect.intercept else f"[{slope}]" for slope in slopes]
        codes += [f"{group}[{slope}]" for slope in slopes] or [group]
    return "".join(f" + {code}" for code in codes)


def _spatial_term(term: Any) -> str:
    arguments = [quote(term.weights)]
    if term.order > 1:
        arguments.append(f"order={term.order}")
    if term.dim:
        arguments.append(f"dim={term.dim!r}")
    return f" + spatial({', '.join(arguments)})"
