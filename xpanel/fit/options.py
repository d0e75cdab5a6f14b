"""The user's options, checked against an estimator. One without effect is an error."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from xpanel.errors import XPanelError, require_choice, suggest
from xpanel.fit.habits import cov_advice, keyword_advice, refuse_tilde
from xpanel.fit.routes import ROUTES, Route
from xpanel.fit.weighting import read_weights_option
from xpanel.formula.spec import ModelSpec
from xpanel.methods.core.contract import Options
from xpanel.methods.core.covariance import DOLS_HAC
from xpanel.methods.core.options import Option, read_switch
from xpanel.methods.mmqr import QUARTILES, read_quantiles
from xpanel.spelling import option, option_name

POOLINGS = ("pooled", "weighted", "mean_group")
_KERNEL_OPTIONS = ("kernel", "bandwidth", "prewhiten")


def own_options() -> dict[str, Option]:
    """Every option that some estimator declares."""
    return {name: declared for route in ROUTES for name, declared in route.options.items()}


def methods_with(name: str) -> list[str]:
    return list(
        dict.fromkeys(
            route.method
            for route in ROUTES
            if name in route.options or (route.uses_kernel and name in _KERNEL_OPTIONS)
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
    route: Route, spec: ModelSpec, pooling: str | None, cov: str | None, given: Mapping[str, Any]
) -> Options:
    given = {name: value for name, value in given.items() if value is not None}
    pooling = next(iter(route.covs)) if pooling is None else pooling
    if (average := given.pop("average", None)) is not None:
        _require_average(average, route, pooling, cov)
    if "quantiles" in route.options:
        given["quantiles"] = read_quantiles(given.get("quantiles", QUARTILES))
    cov = _choose_cov(route, spec, pooling, cov, "cluster" in given)
    if (weights := given.pop("weights", None)) is not None:
        refuse_tilde("weights", weights)
        weights = read_weights_option(weights)
        _require_weighable(route, spec, pooling, cov)
    for name in given:
        _require_used(name, route, pooling, cov)
        if name in route.options:
            given[name] = route.options[name].read(name, given[name])
    if "small_sample" in given:
        given["small_sample"] = read_switch("small_sample", given["small_sample"])
    given["cluster"] = _read_cluster(given.get("cluster"))
    given |= {"pooling": pooling, "cov": cov, "average": average, "weights": weights}
    options = Options.from_dict(given)
    options.hac(DOLS_HAC)  # reject a bad kernel before any work is done
    return options


def _choose_cov(
    route: Route, spec: ModelSpec, pooling: str, cov: str | None, has_cluster: bool
) -> str:
    require_choice("pooling", pooling, POOLINGS)
    if pooling not in route.covs:
        choices = " or ".join(option(pooling=name) for name in route.covs)
        raise XPanelError(f"{route.title} has no {option(pooling=pooling)}. Use {choices}.")
    offered = route.covs[pooling]
    if cov is None and has_cluster and "cluster" in offered:
        return "cluster"
    if cov is None:
        return route.default_cov(spec) if route.default_cov else offered[0]
    if cov not in offered:
        raise XPanelError(
            f"{route.title} with {option(pooling=pooling)} has no {option(cov=cov)}. Choose from "
            f"{', '.join(map(repr, offered))}.{cov_advice(cov)}"
        )
    return cov


def _require_average(average: Any, route: Route, pooling: str, cov: str | None) -> None:
    require_choice("average", average, ("mean", "robust"))
    if pooling != "mean_group":
        raise XPanelError(f"{option_name('average')} needs {option(pooling='mean_group')}.")
    if average == "robust" and cov not in (None, *route.covs.get(pooling, ())[:1]):
        raise XPanelError(f"A robust mean has its own errors. Leave out {option_name('cov')}.")


def _require_weighable(route: Route, spec: ModelSpec, pooling: str, cov: str) -> None:
    weights = option_name("weights")
    if not route.weighs:
        able = dict.fromkeys(each.method for each in ROUTES if each.weighs and each.serves(spec))
        advice = "Leave it out, or use csa() in place of factors(...)"
        if able:
            advice = f"Leave it out, or use {' or '.join(option(method=name) for name in able)}"
        raise XPanelError(f"{route.title} cannot take {weights}. {advice}.")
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


def _require_used(name: str, route: Route, pooling: str, cov: str) -> None:
    if name in _used_options(route, pooling, cov):
        return
    advice = "Leave it out"
    if covs := [c for c in route.covs[pooling] if name in _used_options(route, pooling, c)]:
        advice += f", or pass {option(cov=covs[0])}"
    elif methods := methods_with(name):
        advice += f"; it belongs to {', '.join(map(repr, methods))}"
    raise XPanelError(
        f"{option_name(name)} has no effect on {option(method=route.method)} with "
        f"{option(cov=cov)}. {advice}."
    )


def _used_options(route: Route, pooling: str, cov: str) -> set[str]:
    used = set(route.options)
    kernel_based = cov in ("sandwich", "standard", "driscoll_kraay") or pooling == "weighted"
    if route.uses_kernel or kernel_based or (pooling == "mean_group" and route.method == "dols"):
        used |= set(_KERNEL_OPTIONS)
    if cov == "cluster":
        used.add("cluster")
    if cov in ("sandwich", "standard", "iid", "hetero", "cluster", "nonparametric") or (
        cov,
        route.method,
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
