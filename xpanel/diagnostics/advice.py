"""From the outcomes of the tests to a formula and a method."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from xpanel.errors import listing
from xpanel.formula.expression import quote
from xpanel.formula.spec import ModelSpec, bare


@dataclass
class Evidence:
    """The model's parts as code, and what the tests found. None means untested.

    `dependent` is any dependence between units; `factors` is what time effects do not remove.
    `common` says that a regressor is the same for all units, so that time effects would absorb it.
    """

    response: str
    terms: list[str]
    changes: list[str]
    bases: list[str]
    effects: str
    common: bool = False
    dependent: bool = False
    factors: bool = False
    orders: dict[str, int] = field(default_factory=dict)
    cointegrated: bool | None = None
    heterogeneous: bool | None = None

    @property
    def relation(self) -> str:
        return f"{self.response} ~ {' + '.join(self.terms)}"

    @property
    def all_stationary(self) -> bool:
        return not self.bases or all(self.orders.get(v) == 0 for v in (self.response, *self.bases))


class Advice(NamedTuple):
    formula: str
    options: dict[str, Any]
    reasons: list[str]


def recommend(spec: ModelSpec, found: Evidence) -> Advice:
    timed = found.dependent and not found.common
    effects = found.effects + " + time" * timed
    reasons = ["The units move together, so the model has time effects."] * timed
    pooling = {"pooling": "mean_group"} if found.heterogeneous and not spec.spatial else {}
    slopes = {
        True: "The slopes differ, so the units' own are averaged.",
        False: "Equal slopes are not rejected, so the units are pooled.",
        None: "The slopes could not be tested, and are pooled.",
    }[found.heterogeneous]
    if spec.spatial and found.heterogeneous:
        slopes = "The slopes differ, but a spatial lag can only be pooled: read it as an average."
    lags = "".join(f" + spatial({_arguments(term)})" for term in spec.spatial)
    doubts = []
    if mixed := [
        bare(v) for v, order in found.orders.items() if order == 0 and not found.all_stationary
    ]:
        doubts.append(f"{listing(mixed)} may be stationary, in some units at least.")

    if found.factors and not (spec.spatial or found.common):
        reason = (
            "Time effects leave strong dependence, a sign of common factors with different "
            "loadings. CCE allows for them, whether they are stationary or not."
        )
        if found.cointegrated is False:
            doubts.append(
                "Cointegration was not found, which integrated factors would explain. To check, "
                "pass the response less result.predict(data, effects=False) to xp.unit_root."
            )
        formula = f"{found.relation} + csa() | {found.effects}"
        return Advice(formula, {"method": "cce", **pooling}, [reason, slopes, *doubts])

    static = {"method": "2sls" if spec.spatial else "ols", **pooling}
    if found.factors and not pooling:
        static["cov"] = "driscoll_kraay"
    if found.all_stationary:
        reasons.append(
            "No variable appears to have a unit root, so no long-run correction is needed."
        )
        return Advice(f"{found.relation}{lags} | {effects}", static, [*reasons, slopes])
    if found.cointegrated is False:
        reasons.append(
            "The variables trend, but cointegration was not found: a regression in levels could be "
            "spurious. In differences the coefficients are short-run effects."
        )
        changes = " + ".join(found.changes)
        formula = f"diff({found.response}) ~ {changes}{lags} | entity{' + time' * timed}"
        return Advice(formula, static, [*reasons, slopes, *doubts])
    reasons.append(
        "The variables are cointegrated."
        if found.cointegrated
        else "Cointegration could not be tested, and is assumed."
    )
    if pooling:
        formula = f"{found.relation} | {effects}"
        return Advice(formula, {"method": "fmols", **pooling}, [*reasons, slopes, *doubts])
    doubts.insert(0, "Dynamic GLS keeps its tests' size when the errors are persistent.")
    return Advice(
        f"{found.relation}{lags} | {effects}", {"method": "dgls"}, [*reasons, slopes, *doubts]
    )


def _arguments(term: Any) -> str:
    options = f", order={term.order}" * (term.order > 1) + f", dim={term.dim!r}" * bool(term.dim)
    return quote(term.weights) + options
