"""Keywords and values that users of fixest, statsmodels, linearmodels and Stata bring along.

The user's options, checked against an estimator. One without effect is an error.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from xpanel._utils.errors import XPanelError, require_bool, require_choice
from xpanel._utils.messages import option, option_name, suggest
from xpanel.estimators.base import Estimator, Option, Options
from xpanel.estimators.core.covariance import DOLS_HAC
from xpanel.estimators.core.weights import read_weights_option
from xpanel.estimators.linear.mmqr import QUARTILES, read_quantiles
from xpanel.estimators.registry import ESTIMATORS, estimators_for
from xpanel.formula.spec import ModelSpec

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


POOLINGS = ("pooled", "weighted", "mean_group")
_KERNEL_OPTIONS = ("kernel", "bandwidth", "prewhiten")


def own_options() -> dict[str, Option]:
    """Every option that some estimator declares."""
    return {
        name: declared for estimator in ESTIMATORS for name, declared in estimator.options.items()
    }


def methods_with(name: str) -> list[str]:
    return list(
        dict.fromkeys(
            estimator.name
            for estimator in ESTIMATORS
            if name in estimator.options or (estimator.kernel_poolings and name in _KERNEL_OPTIONS)
        )
    )


def require_known(names: Iterable[str], shared: Iterable[str]) -> None:
    """Refuse keywords that no estimator declares. `shared` are those that all have."""
    own = own_options()
    for name in names:
        if name not in own:
            advice = keyword_advice(name) or suggest(name, [*shared, *own])
            raise TypeError(f"fit() got an unexpected keyword argument {name!r}. {advice}")


def choose_options(
    estimator: Estimator,
    spec: ModelSpec,
    pooling: str | None,
    cov: str | None,
    given: Mapping[str, Any],
) -> Options:
    given = {name: value for name, value in given.items() if value is not None}
    pooling = next(iter(estimator.covariances)) if pooling is None else pooling
    if (average := given.pop("average", None)) is not None:
        _require_average(average, estimator, pooling, cov)
    if "quantiles" in estimator.options:
        given["quantiles"] = read_quantiles(given.get("quantiles", QUARTILES))
    cov = _choose_cov(estimator, spec, pooling, cov, "cluster" in given)
    if (weights := given.pop("weights", None)) is not None:
        refuse_tilde("weights", weights)
        weights = read_weights_option(weights)
        _require_weighable(estimator, spec, pooling, cov)
    for name in given:
        _require_used(name, estimator, pooling, cov)
        if name in estimator.options:
            given[name] = estimator.options[name].read(name, given[name])
    if "small_sample" in given:
        given["small_sample"] = require_bool("small_sample", given["small_sample"])
    given["cluster"] = _read_cluster(given.get("cluster"))
    given |= {"pooling": pooling, "cov": cov, "average": average, "weights": weights}
    options = Options.from_dict(given)
    options.hac(DOLS_HAC)  # reject a bad kernel before any work is done
    return options


def _choose_cov(
    estimator: Estimator, spec: ModelSpec, pooling: str, cov: str | None, has_cluster: bool
) -> str:
    require_choice("pooling", pooling, POOLINGS)
    if pooling not in estimator.covariances:
        choices = " or ".join(option(pooling=name) for name in estimator.covariances)
        raise XPanelError(f"{estimator.title} has no {option(pooling=pooling)}. Use {choices}.")
    offered = estimator.covariances[pooling]
    if cov is None and has_cluster and "cluster" in offered:
        return "cluster"
    if cov is None:
        return estimator.default_covariance(spec) if estimator.default_covariance else offered[0]
    if cov not in offered:
        raise XPanelError(
            f"{estimator.title} with {option(pooling=pooling)} has no {option(cov=cov)}. "
            f"Choose from {', '.join(map(repr, offered))}.{cov_advice(cov)}"
        )
    return cov


def _require_average(average: Any, estimator: Estimator, pooling: str, cov: str | None) -> None:
    require_choice("average", average, ("mean", "robust"))
    if pooling != "mean_group":
        raise XPanelError(f"{option_name('average')} needs {option(pooling='mean_group')}.")
    if average == "robust" and cov not in (None, *estimator.covariances.get(pooling, ())[:1]):
        raise XPanelError(f"A robust mean has its own errors. Leave out {option_name('cov')}.")


def _require_weighable(estimator: Estimator, spec: ModelSpec, pooling: str, cov: str) -> None:
    weights = option_name("weights")
    if not estimator.weights:
        able = dict.fromkeys(each.name for each in estimators_for(spec) if each.weights)
        advice = "Leave it out, or use csa() in place of factors(...)"
        if able:
            advice = f"Leave it out, or use {' or '.join(option(method=name) for name in able)}"
        raise XPanelError(f"{estimator.title} cannot take {weights}. {advice}.")
    if pooling != "pooled":
        raise XPanelError(
            f"{option(pooling=pooling)} weights the units in its own way, and cannot take "
            f"{weights}. Use {option(pooling='pooled')}."
        )
    if cov == "model":
        raise XPanelError(
            f"{option(cov=cov)} is derived for equal weights. With {weights} use "
            f"{option(cov='sandwich')}."
        )
    if spec.breaks and spec.breaks.rule:
        raise XPanelError(
            f"The search for break dates cannot take {weights}. Find the dates without it, and "
            "write them out, as in breaks(1990)."
        )


def _require_used(name: str, estimator: Estimator, pooling: str, cov: str) -> None:
    if name in _used_options(estimator, pooling, cov):
        return
    advice = "Leave it out"
    if covs := [
        c for c in estimator.covariances[pooling] if name in _used_options(estimator, pooling, c)
    ]:
        advice += f", or pass {option(cov=covs[0])}"
    elif methods := methods_with(name):
        advice += f"; it belongs to {', '.join(map(repr, methods))}"
    raise XPanelError(
        f"{option_name(name)} has no effect on {option(method=estimator.name)} with "
        f"{option(cov=cov)}. {advice}."
    )


def _used_options(estimator: Estimator, pooling: str, cov: str) -> set[str]:
    used = set(estimator.options)
    kernel_based = cov in ("sandwich", "standard", "driscoll_kraay") or pooling == "weighted"
    if pooling in estimator.kernel_poolings or kernel_based:
        used |= set(_KERNEL_OPTIONS)
    if cov == "cluster":
        used.add("cluster")
    if cov in ("sandwich", "standard", "iid", "hetero", "cluster", "nonparametric") or (
        cov,
        estimator.name,
    ) == ("model", "pmg"):
        used.add("small_sample")
    return used


def _read_cluster(given: Any) -> str | tuple[str, str] | None:
    if given is None:
        return None
    refuse_tilde("cluster", given)
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) == 1 and isinstance(names[0], str) and "," in names[0] and "`" not in names[0]:
        parts = [part.strip() for part in names[0].split(",")]
        raise XPanelError(f"To cluster both ways, pass {option(cluster=parts)}.")
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise XPanelError(
            "cluster is one name, an interaction such as 'i^t', or a list of two such as "
            "['entity', 'time']."
        )
    return names[0] if len(set(names)) == 1 else (names[0], names[1])
