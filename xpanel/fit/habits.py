"""Keywords and values that users of fixest, statsmodels, linearmodels and Stata bring along."""

from __future__ import annotations

import re
from typing import Any

from xpanel.errors import XPanelError
from xpanel.spelling import option, option_name

_COVS = {
    "hetero": ("hc0", "hc1", "hc2", "hc3", "white", "heteroskedastic"),
    "cluster": ("clustered", "crv1", "crv3", "twoway"),
    "iid": ("nonrobust", "unadjusted", "homoskedastic", "conventional", "ols"),
    "driscoll_kraay": ("dk", "driscoll-kraay", "kernel", "hac-groupsum"),
}


def keyword_advice(name: str) -> str | None:
    """How xpanel spells what another program means by this keyword."""
    # Elsewhere "robust" means White's errors, and cov="robust" is something else.
    covariances = (
        f"Use {option(cov='iid')}, {option(cov='hetero')} for White's robust errors, or "
        f"{option(cluster='region')} for clustered ones."
    )
    effects = "Put effects after a bar in the formula, as in 'y ~ x | {}'."
    advice = {
        ("vcov", "cov_type", "cov_kwds", "cov_config", "robust", "vce", "se"): covariances,
        ("groups", "clusters", "cluster_entity", "cluster_time"): (
            f"To cluster, use {option(cluster='region')} or {option(cluster=['entity', 'time'])}. "
            f"For one fit in each group, use {option(split='region')}."
        ),
        ("fsplit",): f"Use {option(split='region')}, and fit the whole sample in a second call.",
        ("by", "groupby"): f"For one fit in each group, use {option(split='region')}.",
        ("panel_id", "panel.id", "index", "id", "i", "t", "unit"): (
            f"Name the unit and the period with {option(entity='country', time='year')}."
        ),
        ("absorb", "fixef", "fe", "effect", "effects", "other_effects"): effects.format(
            "entity + time"
        ),
        ("entity_effects",): effects.format("entity"),
        ("time_effects",): effects.format("time"),
        ("weight", "aweight", "aweights", "sample_weight"): f"Use {option(weights='pop')}.",
        ("weights_type", "fweight", "fweights", "freq_weights"): (
            f"{option_name('weights')} takes analytic weights, and there are no other kinds."
        ),
        ("ssc", "debiased"): f"{option(small_sample=False)} leaves out the small-sample factor.",
        ("fml",): "The formula is the first argument, and its keyword is formula=.",
    }
    return next((text for names, text in advice.items() if name in names), None)


def cov_advice(given: Any) -> str:
    """A sentence, after a space, on a covariance that goes by another name here; or nothing."""
    if isinstance(given, dict):
        return f" To cluster, use {option(cluster=next(iter(given.values()), 'region'))}."
    for ours, theirs in _COVS.items():
        if str(given).lower() in theirs:
            return f" The nearest is {option(cov=ours)}."
    return ""


def refuse_tilde(name: str, given: Any) -> None:
    """R passes variables as one-sided formulas."""
    if not (isinstance(given, str) and given.lstrip().startswith("~")):
        return
    meant: Any = given.lstrip(" ~").strip()
    if name == "cluster" and "+" in meant:
        meant = re.split(r"\s*\+\s*", meant)
    raise XPanelError(f"{option(**{name: given})} needs no '~'. Pass {option(**{name: meant})}.")
