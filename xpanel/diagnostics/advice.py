"""From the outcomes of the tests to a formula and a method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from xpanel.diagnostics.evidence import Evidence
from xpanel.errors import listing
from xpanel.fit.doubts import is_short_and_wide, persistence
from xpanel.fit.record import Record
from xpanel.formula.expression import quote
from xpanel.formula.spec import ModelSpec, bare
from xpanel.results.verdict import Gap, Verdict
from xpanel.spelling import option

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
