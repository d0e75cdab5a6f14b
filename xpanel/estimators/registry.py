"""The list of estimators, and the choice among them for a formula."""

from __future__ import annotations

from xpanel._utils.errors import XPanelError, require_choice
from xpanel._utils.messages import joined, message, option
from xpanel.estimators.ardl import fixed_effects, pmg, relatives
from xpanel.estimators.base import Estimator
from xpanel.estimators.cointegration import dgls, dols, fmols, modified_ols, sdols
from xpanel.estimators.factor import (
    amg,
    cce,
    factor_fm,
    global_trends,
    interactive,
    principal_components,
)
from xpanel.estimators.linear import mmqr, ols
from xpanel.estimators.spatial import spatial_lag
from xpanel.formula.spec import ModelSpec

# Estimators may share a name if no formula suits both.
ESTIMATORS = [
    ols.OLS,
    mmqr.MMQR,
    fmols.FMOLS,
    modified_ols.MODIFIED_OLS,
    dols.DOLS,
    sdols.SMOOTH_DOLS,
    sdols.SPATIAL_SMOOTH_DOLS,
    dgls.DYNAMIC_GLS,
    spatial_lag.SPATIAL_D2SLS,
    spatial_lag.SPATIAL_DOLS,
    spatial_lag.SPATIAL_2SLS,
    spatial_lag.SPATIAL_OLS,
    cce.CCE,
    cce.CS_DL,
    amg.AMG,
    factor_fm.CUP_FM,
    factor_fm.TWO_STEP_FM,
    factor_fm.BIAS_CORRECTED_OLS,
    global_trends.GLOBAL_CUP_FM,
    global_trends.GLOBAL_CUP_BC,
    interactive.INTERACTIVE_EFFECTS,
    principal_components.PC1,
    principal_components.PC2,
    pmg.PMG,
    relatives.MEAN_GROUP_ECM,
    relatives.BEWLEY,
    relatives.COMMON_SPEED,
    fixed_effects.DYNAMIC_FIXED_EFFECTS,
]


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
    changes = " and ".join(nearest.changes_needed(spec))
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
