"""From the outcomes of the tests to a formula and a method.

| The evidence                        | The model                                        |
|-------------------------------------|--------------------------------------------------|
| No unit root                        | Levels, by least squares; CCE if it has factors  |
| Unit roots and common factors       | Levels with averages, by smooth DOLS             |
| No cointegration, or perhaps I(2)   | As without unit roots, but in first differences  |
| Cointegration                       | Levels, by smooth DOLS                           |

Each has fallbacks, in case the model or the data do not allow it. The units' own slopes are then
averaged if they differ; if they do not, dynamic GLS may replace smooth DOLS.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import nan

from xpanel._utils import tuning
from xpanel._utils.errors import XPanelError, message_of
from xpanel.advice.check import Gap, gls_is_preferable
from xpanel.advice.evidence import Evidence, Model
from xpanel.advice.residual_checks import is_short_and_wide
from xpanel.estimators.base import Estimator
from xpanel.estimators.cointegration.dgls import DYNAMIC_GLS
from xpanel.estimators.cointegration.dols import DOLS
from xpanel.estimators.cointegration.fmols import FMOLS
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS
from xpanel.estimators.factor.cce import CCE
from xpanel.estimators.linear.ols import OLS
from xpanel.estimators.spatial.spatial_lag import SPATIAL_2SLS, SPATIAL_D2SLS
from xpanel.formula.expression import quote
from xpanel.formula.spec import ModelSpec, Spatial
from xpanel.results.persistence import residual_ar1
from xpanel.results.record import Record

# Fits a formula, with options as keywords, to the user's data.
Fit = Callable[..., Record]


class Reason(Enum):
    """A step in the argument for a recommendation. `reporting.diagnosis` has their words."""

    # Dependence between units
    UNITS_MOVE_TOGETHER = auto()
    COMMON_FACTORS = auto()
    # For a model in levels
    ALL_STATIONARY = auto()
    COINTEGRATED = auto()
    COINTEGRATED_WITH_FACTORS = auto()
    NOT_COINTEGRATED_WITH_FACTORS = auto()
    NOT_COINTEGRATED_WITHOUT_FACTORS = auto()
    UNTESTED_WITHOUT_FACTORS = auto()
    STATIONARY_RESPONSE = auto()
    # For a model in differences
    MAY_BE_SECOND_ORDER = auto()
    NOT_COINTEGRATED = auto()
    COINTEGRATION_UNTESTED = auto()
    DIFFERENCES_OMIT_TERMS = auto()
    LEVELS_GIVE_AVERAGE_SLOPE = auto()
    # The estimator
    SMOOTH_DOLS_KEEPS_SIZE = auto()
    GLS_HAS_LESS_BIAS = auto()
    # Caveats, and changes to the user's model
    SOME_MAY_BE_STATIONARY = auto()
    EFFECTS_UNTESTED = auto()
    RESPONSE_LAGS_LEFT_OUT = auto()
    CONSTANT_TERMS_LEFT_OUT = auto()
    UNIT_TRENDS_ADDED = auto()
    # Pooling
    SLOPES_EQUAL = auto()
    SLOPES_UNTESTED = auto()
    SLOPES_AVERAGED = auto()
    CAN_ONLY_POOL = auto()
    UNIT_SLOPES_TOO_NOISY = auto()
    UNIT_CURVES_NOT_COMPARABLE = auto()
    # The user's own ardl(...) model
    HAUSMAN_REJECTS = auto()
    HAUSMAN_DOES_NOT_REJECT = auto()
    HAUSMAN_FAILS = auto()
    # No call runs
    CALL_FAILS = auto()


@dataclass(frozen=True)
class Recommendation:
    """A call of `xp.fit`, and the reasons for it.

    The last three attributes go with particular reasons: the ratio of the mean group's intervals
    to the pooled ones, the p-value of the Hausman test, and the error with which something failed.
    """

    formula: str
    estimator: Estimator
    reasons: list[Reason]
    other_options: Mapping[str, str] = field(default_factory=dict)
    width_ratio: float = nan
    hausman_pvalue: float = nan
    error: str = ""

    @property
    def options(self) -> dict[str, str]:
        return {"method": self.estimator.name, **self.other_options}

    def because(self, *reasons: Reason) -> Recommendation:
        return replace(self, reasons=[*self.reasons, *reasons])


def recommend(spec: ModelSpec, evidence: Evidence, fit: Fit) -> Recommendation:
    """The best supported call that runs on these data; or, if none does, the best and its error."""
    failures = []
    for candidate in _candidates(spec, evidence):
        candidate = candidate.because(*_caveats(evidence))
        try:
            pooled = fit(candidate.formula, **candidate.options)
        except XPanelError as error:
            failures.append(replace(candidate.because(Reason.CALL_FAILS), error=message_of(error)))
            continue
        if evidence.slopes_differ:
            return _with_unequal_slopes(candidate, evidence, pooled, fit)
        untested = evidence.slopes_differ is None
        candidate = candidate.because(Reason.SLOPES_UNTESTED if untested else Reason.SLOPES_EQUAL)
        return _or_dynamic_gls(candidate, pooled, fit)
    return failures[0]


def try_fit(fit: Fit, formula: str, options: Mapping[str, str]) -> Record | None:
    """The fit, or None if the model or the data do not allow it."""
    try:
        return fit(formula, **options)
    except XPanelError:
        return None


def _candidates(spec: ModelSpec, evidence: Evidence) -> Iterator[Recommendation]:
    """The pooled calls that the evidence supports, best first."""
    model = evidence.model
    effects = " + ".join([evidence.unit_effects, *untested_effects(model)])
    if evidence.all_stationary:
        yield from _stationary(spec, evidence, model.in_levels, effects, [Reason.ALL_STATIONARY])
        return

    if _uses_averages(spec, evidence) and model.bases and not evidence.beyond_first_order:
        reasons = [Reason.COMMON_FACTORS, _on_cointegration(evidence)]
        smooth = Recommendation(f"{model.in_levels} + csa() | {effects}", SMOOTH_DOLS, reasons)
        yield smooth.because(Reason.SMOOTH_DOLS_KEEPS_SIZE)
        yield Recommendation(f"{model.in_levels} + {model.averages} | {effects}", CCE, reasons)

    if evidence.is_cointegrated and not evidence.beyond_first_order:
        yield from _cointegrated(spec, evidence, effects)
    else:
        effects = " + ".join(["entity", *untested_effects(model, in_differences=True)])
        reasons = _for_differences(evidence)
        yield from _stationary(spec, evidence, model.in_differences, effects, reasons)


def _stationary(
    spec: ModelSpec, evidence: Evidence, relation: str, effects: str, reasons: list[Reason]
) -> Iterator[Recommendation]:
    """The calls for a relation among I(0) variables."""
    if _uses_averages(spec, evidence):
        formula = f"{relation} + {evidence.model.averages} | {effects}"
        yield Recommendation(formula, CCE, [Reason.COMMON_FACTORS, *reasons])
    formula = f"{_with_spatial_lags(relation, spec)} | {_with_time(effects, evidence)}"
    estimator = SPATIAL_2SLS if spec.spatial else OLS
    reasons = [*_for_time_effects(evidence), *reasons]
    yield Recommendation(formula, estimator, reasons, {"cov": "robust"})
    yield Recommendation(formula, estimator, reasons)


def _cointegrated(spec: ModelSpec, evidence: Evidence, effects: str) -> Iterator[Recommendation]:
    """The calls for a cointegrating relation: smooth DOLS, and then the standard estimators."""
    model = evidence.model
    relation, effects = _with_spatial_lags(model.in_levels, spec), _with_time(effects, evidence)
    reasons = [*_for_time_effects(evidence), _on_cointegration(evidence)]
    smooth = Recommendation(f"{relation} | {effects}", SMOOTH_DOLS, reasons)
    yield smooth.because(Reason.SMOOTH_DOLS_KEEPS_SIZE)

    dynamic = f"{relation} + leads_lags({max(model.n_leads_lags, 1)}) | {effects}"
    if spec.spatial:
        yield Recommendation(dynamic, SPATIAL_D2SLS, reasons)
        return
    if model.n_leads_lags:
        yield Recommendation(dynamic, DOLS, reasons)
    yield Recommendation(f"{relation} | {effects}", FMOLS, reasons)


def _with_unequal_slopes(
    pooled_call: Recommendation, evidence: Evidence, pooled: Record, fit: Fit
) -> Recommendation:
    """The mean group, unless something speaks against it."""
    options = {**pooled_call.other_options, "pooling": "mean_group"}
    mean_group_call = replace(pooled_call, other_options=options)
    mean_group = try_fit(fit, mean_group_call.formula, mean_group_call.options)
    # Period means jump as units come and go, which biases the slopes of units fitted alone.
    means_jump = evidence.needs_time_effects and not evidence.model.is_balanced
    if mean_group is None or (means_jump and pooled_call.estimator in (DOLS, FMOLS)):
        return pooled_call.because(Reason.CAN_ONLY_POOL)
    width_ratio = Gap.between(pooled, mean_group).width_ratio[0]
    if width_ratio > tuning.FAR_WIDER_RATIO:
        return replace(pooled_call.because(Reason.UNIT_SLOPES_TOO_NOISY), width_ratio=width_ratio)
    if evidence.model.has_powers:
        return pooled_call.because(Reason.UNIT_CURVES_NOT_COMPARABLE)
    return mean_group_call.because(Reason.SLOPES_AVERAGED)


def _or_dynamic_gls(call: Recommendation, pooled: Record, fit: Fit) -> Recommendation:
    """Dynamic GLS in place of smooth DOLS, where `Result.check` would prefer it too."""
    if call.estimator is not SMOOTH_DOLS or not is_short_and_wide(pooled, residual_ar1(pooled))[0]:
        return call
    reasons = [reason for reason in call.reasons if reason is not Reason.SMOOTH_DOLS_KEEPS_SIZE]
    gls_call = Recommendation(call.formula, DYNAMIC_GLS, [*reasons, Reason.GLS_HAS_LESS_BIAS])
    gls = try_fit(fit, gls_call.formula, gls_call.options)
    if gls is not None and gls_is_preferable(pooled, gls)[0]:
        return gls_call
    return call


def _uses_averages(spec: ModelSpec, evidence: Evidence) -> bool:
    """Whether there are factors, and cross-section averages can stand in for them."""
    return evidence.has_factors and not (spec.spatial or evidence.model.has_common_regressor)


def _for_time_effects(evidence: Evidence) -> list[Reason]:
    if evidence.needs_time_effects and evidence.is_dependent:
        return [Reason.UNITS_MOVE_TOGETHER]
    return []


def _on_cointegration(evidence: Evidence) -> Reason:
    """What the tests say of a relation in levels."""
    if evidence.is_cointegrated:
        if evidence.model.response in evidence.stationary_variables:
            return Reason.STATIONARY_RESPONSE
        return Reason.COINTEGRATED
    if evidence.is_cointegrated_with_factors:
        return Reason.COINTEGRATED_WITH_FACTORS
    if evidence.is_cointegrated_with_factors is not None:
        return Reason.NOT_COINTEGRATED_WITH_FACTORS
    if evidence.is_cointegrated is not None:
        return Reason.NOT_COINTEGRATED_WITHOUT_FACTORS
    return Reason.UNTESTED_WITHOUT_FACTORS


def _for_differences(evidence: Evidence) -> list[Reason]:
    model = evidence.model
    if evidence.beyond_first_order:
        reasons = [Reason.MAY_BE_SECOND_ORDER]
    elif evidence.is_cointegrated is None:
        reasons = [Reason.COINTEGRATION_UNTESTED]
    else:
        reasons = [Reason.NOT_COINTEGRATED]
    if len(model.differences) < len(model.terms):
        reasons.append(Reason.DIFFERENCES_OMIT_TERMS)
    if model.bases and not evidence.beyond_first_order:
        reasons.append(Reason.LEVELS_GIVE_AVERAGE_SLOPE)
    return reasons


def _caveats(evidence: Evidence) -> list[Reason]:
    """What holds of every candidate."""
    model, reasons = evidence.model, []
    if evidence.stationary_variables and not evidence.all_stationary:
        reasons.append(Reason.SOME_MAY_BE_STATIONARY)
    if model.untested_effects:
        reasons.append(Reason.EFFECTS_UNTESTED)
    if model.response_lags:
        reasons.append(Reason.RESPONSE_LAGS_LEFT_OUT)
    if model.constant_terms:
        reasons.append(Reason.CONSTANT_TERMS_LEFT_OUT)
    if evidence.response_is_trend_stationary and not model.has_unit_trends:
        reasons.append(Reason.UNIT_TRENDS_ADDED)
    return reasons


def untested_effects(model: Model, in_differences: bool = False) -> list[str]:
    """The effects that the tests could not take, as formula code."""
    codes = []
    for effect in model.untested_effects:
        names = (f"C({quote(g)})" if g in effect.declared else quote(g) for g in effect.groups)
        group = "^".join(names)
        if not effect.slopes:
            codes.append(group)
        for slope in effect.slopes:
            code = f"diff({slope})" if in_differences else slope
            codes.append(f"{group}[{code}]" if effect.intercept else f"{group}[[{code}]]")
    return codes


def _with_time(effects: str, evidence: Evidence) -> str:
    return f"{effects} + time" if evidence.needs_time_effects else effects


def _with_spatial_lags(relation: str, spec: ModelSpec) -> str:
    return " + ".join([relation, *map(_spatial_code, spec.spatial)])


def _spatial_code(term: Spatial) -> str:
    arguments = [quote(term.weights)]
    if term.order > 1:
        arguments.append(f"order={term.order}")
    if term.dim:
        arguments.append(f"dim={term.dim!r}")
    return f"spatial({', '.join(arguments)})"
