"""From the outcomes of the tests to a formula and a method."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from xpanel.diagnostics.evidence import Evidence
from xpanel.errors import listing
from xpanel.formula.expression import quote
from xpanel.formula.spec import ModelSpec, bare


class Advice(NamedTuple):
    formula: str
    options: dict[str, Any]
    reasons: list[str]


def candidates(spec: ModelSpec, found: Evidence) -> Iterator[Advice]:
    """The calls that the evidence supports, best first. The model may not allow them all."""
    slopes = {
        True: "The slopes differ, so the units' own are averaged.",
        False: "Equal slopes are not rejected, so the units are pooled.",
        None: "The slopes could not be tested, and are pooled.",
    }[found.heterogeneous]
    poolings: list[tuple[dict[str, str], str]] = [({}, slopes)]
    if found.heterogeneous:
        pooled = "The slopes differ, but this model can only be pooled: read it as an average."
        poolings = [({"pooling": "mean_group"}, slopes), ({}, pooled)]
    for pooling, reason in poolings:
        for formula, options, reasons in _models(spec, found, bool(pooling)):
            yield Advice(formula, options | pooling, [*reasons, reason, *_doubts(found)])


def _models(spec: ModelSpec, found: Evidence, by_unit: bool) -> Iterator[Advice]:
    # Period means jump as units come and go, which biases the units' own slopes.
    jumpy = by_unit and found.timed and not found.balanced and found.cointegrated is not False
    if (found.factors or jumpy) and not (spec.spatial or found.common):
        yield _common_factors(found)
    if jumpy:
        return
    timed, lags = " + time" * found.timed, "".join(map(_spatial_term, spec.spatial))
    effects = found.effects + timed + _untested(found)
    reasons = ["The units move together, so the model has time effects."]
    reasons *= found.timed and found.dependent
    static = {"method": "2sls" if spec.spatial else "ols"}
    if found.factors and not by_unit:
        static["cov"] = "driscoll_kraay"
    if found.all_stationary:
        why = "No variable appears to have a unit root, so no long-run correction is needed."
        yield Advice(f"{found.relation}{lags} | {effects}", static, [*reasons, why])
        return
    if found.cointegrated is False:
        why = (
            "A unit root was found, but no cointegration: a regression in levels could be "
            "spurious. In differences the coefficients are short-run effects."
        )
        why += " Categoricals are left out." * (len(found.changes) < len(found.terms))
        formula = f"{found.in_differences}{lags} | entity{timed}{_untested(found, True)}"
        yield Advice(formula, static, [*reasons, why])
        return
    reasons.append(_verdict(found))
    relation, leads = found.relation + lags, f" + leads_lags({max(found.leads, 1)})"
    if not by_unit:
        why = "Dynamic GLS keeps its tests' size when the errors are persistent."
        yield Advice(f"{relation} | {effects}", {"method": "dgls"}, [*reasons, why])
    if found.leads or spec.spatial:
        method = "d2sls" if spec.spatial else "dols"
        yield Advice(f"{relation}{leads} | {effects}", {"method": method}, reasons)
    if not spec.spatial:
        yield Advice(f"{relation} | {effects}", {"method": "fmols"}, reasons)


def _common_factors(found: Evidence) -> Advice:
    reasons = [
        "Time effects leave strong dependence, a sign of common factors with different loadings. "
        "CCE allows for them, whether they are stationary or not."
        if found.factors
        else "Units enter or leave, so averages net of their levels take the place of time effects."
    ]
    if found.cointegrated is False:
        reasons.append(
            "Cointegration was not found, which integrated factors would explain. To check, "
            "pass the response less result.predict(data, effects=False) to xp.unit_root."
        )
    formula = f"{found.relation} + {found.averages} | {found.effects}{_untested(found)}"
    return Advice(formula, {"method": "cce"}, reasons)


def _verdict(found: Evidence) -> str:
    if found.cointegrated is None:
        return "Cointegration could not be tested, and is assumed."
    if found.orders.get(found.response) == 0:
        return (
            "The errors appear stationary. So does the response, and that alone would explain it: "
            "this is no evidence of a long-run relation."
        )
    return "The variables are cointegrated."


def _doubts(found: Evidence) -> list[str]:
    mixed = [bare(name) for name, order in found.orders.items() if order == 0]
    doubts = [f"{listing(mixed)} may be stationary, in some units at least."]
    doubts *= bool(mixed) and not found.all_stationary
    if found.untested:
        kept = _untested(found).removeprefix(" + ")
        doubts.append(f"The tests could not take the effects {kept}, which are kept as given.")
    return [*doubts, *found.remarks]


def _untested(found: Evidence, differenced: bool = False) -> str:
    codes = []
    for effect in found.untested:
        group = "^".join(map(quote, effect.groups))
        slopes = [f"diff({slope})" if differenced else slope for slope in effect.slopes]
        slopes = [slope if effect.intercept else f"[{slope}]" for slope in slopes]
        codes += [f"{group}[{slope}]" for slope in slopes] or [group]
    return "".join(f" + {code}" for code in codes)


def _spatial_term(term: Any) -> str:
    options = f", order={term.order}" * (term.order > 1) + f", dim={term.dim!r}" * bool(term.dim)
    return f" + spatial({quote(term.weights)}{options})"
