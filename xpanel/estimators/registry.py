"""The list of estimators, and the choice among them for a formula."""

from __future__ import annotations

from pkgutil import resolve_name

from xpanel._utils.errors import XPanelError, require_choice
from xpanel._utils.messages import joined, message, option
from xpanel.estimators.base import Estimator
from xpanel.formula.spec import ModelSpec

# One line for each estimator: its file in this folder, and its declaration there. Two may share a
# value of method= if no formula suits both.
_DECLARATIONS = [
    "linear.ols:OLS",
    "linear.first_differences:FIRST_DIFFERENCES",
    "linear.instrumental:TWO_STAGE",
    "linear.instrumental:DYNAMIC_TWO_STAGE",
    "linear.mmqr:MMQR",
    "cointegration.fmols:FMOLS",
    "cointegration.modified_ols:MODIFIED_OLS",
    "cointegration.dols:DOLS",
    "cointegration.sdols:SMOOTH_DOLS",
    "cointegration.sdols:SPATIAL_SMOOTH_DOLS",
    "cointegration.dgls:DYNAMIC_GLS",
    "spatial.spatial_lag:SPATIAL_D2SLS",
    "spatial.spatial_lag:SPATIAL_DOLS",
    "spatial.spatial_lag:SPATIAL_2SLS",
    "spatial.spatial_lag:SPATIAL_OLS",
    "factor.cce:CCE",
    "factor.cce:CS_DL",
    "factor.amg:AMG",
    "factor.factor_fm:CUP_FM",
    "factor.factor_fm:TWO_STEP_FM",
    "factor.factor_fm:BIAS_CORRECTED_OLS",
    "factor.global_trends:GLOBAL_CUP_FM",
    "factor.global_trends:GLOBAL_CUP_BC",
    "factor.interactive:INTERACTIVE_EFFECTS",
    "factor.principal_components:PC1",
    "factor.principal_components:PC2",
    "ardl.pmg:PMG",
    "ardl.mean_group:MEAN_GROUP_ECM",
    "ardl.bewley:BEWLEY",
    "ardl.common_speed:COMMON_SPEED",
    "ardl.common_speed:DYNAMIC_FIXED_EFFECTS",
]
ESTIMATORS: list[Estimator] = [resolve_name("xpanel.estimators." + each) for each in _DECLARATIONS]


def method_names() -> list[str]:
    """The values of ``method=``, besides ``"auto"``."""
    return list(dict.fromkeys(each.name for each in ESTIMATORS))


def estimators_for(spec: ModelSpec) -> list[Estimator]:
    """All that can fit this formula."""
    return [each for each in ESTIMATORS if not each.changes_needed(spec)]


def choose_estimator(spec: ModelSpec, method: str, pooling: str | None = None) -> Estimator:
    """The estimator that ``method=`` means for this formula."""
    require_choice("method", method, ["auto", *method_names()])
    if method == "auto":
        named = [each for each in ESTIMATORS if each.automatic]
    else:
        named = [each for each in ESTIMATORS if each.name == method]
    stand_ins = [each for each in ESTIMATORS if method in each.aliases]
    able = [each for each in (*named, *stand_ins) if not each.changes_needed(spec)]
    if not able:
        raise _refusal(spec, method, named)
    # If none has the pooling, the check of the options says which ones the first has.
    return next((each for each in able if pooling in tuple(each.covariances)), able[0])


def _refusal(spec: ModelSpec, method: str, named: list[Estimator]) -> XPanelError:
    """Say how the formula could suit one of the `named`, and which methods suit it as it is."""
    nearest = min(named, key=lambda each: len(each.changes_needed(spec)))
    n_changes = len(nearest.changes_needed(spec))
    ways = [each.changes_needed(spec) for each in named if each.name == nearest.name]
    changes = "; or ".join(
        dict.fromkeys(" and ".join(way) for way in ways if len(way) == n_changes)
    )
    advice = message(
        "For {method}, {changes}.", method=option(method=nearest.name), changes=changes
    )
    terms = " and ".join(sorted(spec.directives))
    able = [option(method=each.name) for each in estimators_for(spec)]
    if not able:
        return XPanelError(f"No estimator combines {terms}. " + advice)
    if method == "auto":
        problem = f"No standard estimator combines {terms}. "
    else:
        problem = option(method=method) + " cannot fit this formula. "
    return XPanelError(problem + advice + " As it stands, use " + joined(" or ", able) + ".")
