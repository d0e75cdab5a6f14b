"""The routing table: which estimator serves which formula, and with which options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from xpanel.errors import XPanelError, require_choice, require_integer
from xpanel.formula.spec import ModelSpec
from xpanel.methods import factor_fm
from xpanel.methods.cce import cce
from xpanel.methods.core.contract import Backend, Options
from xpanel.methods.core.covariance import DOLS_RECIPE
from xpanel.methods.dgls import dgls
from xpanel.methods.dols import dols
from xpanel.methods.fmols import fmols
from xpanel.methods.modified_ols import modified_ols
from xpanel.methods.ols import ols
from xpanel.methods.principal_components import pc1, pc2
from xpanel.methods.sdols import sdols
from xpanel.methods.spatial import spatial_least_squares, spatial_two_stage

POOLINGS = ("pooled", "weighted", "mean_group")
KERNEL_OPTIONS = ("kernel", "bandwidth", "prewhiten")


@dataclass(frozen=True)
class Route:
    """An estimator, for formulas that have exactly these `directives`.

    `covs` lists the covariances of each pooling that it offers, the default first. `options` are
    those that the estimator itself uses; a covariance or pooling may use more. `centres` says
    that the estimate does not depend on the point about which powers are taken.
    """

    method: str
    title: str
    directives: tuple[str, ...]
    backend: Backend
    covs: Mapping[str, tuple[str, ...]]
    options: tuple[str, ...] = ()
    default_cov: Callable[[ModelSpec], str] | None = None
    centres: bool = True
    out_of_core: bool = True
    automatic: bool = True


_CLUSTERED = ("cluster", "robust", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
_LONG_RUN = ("sandwich", "robust", "standard", "iid", "hetero", "cluster", "driscoll_kraay")
_ROBUST = ("robust", "cluster", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
_BY_UNIT = ("nonparametric", "robust", "sandwich")
_STATIC = {"pooled": _CLUSTERED, "weighted": _CLUSTERED}
_DYNAMIC = {"pooled": _LONG_RUN, "weighted": _LONG_RUN}
_BOTH = ("spatial", "leads_lags")
_FM = {
    "pooled": (*_LONG_RUN, "model"),
    "weighted": _LONG_RUN,
    "mean_group": (*_BY_UNIT, "cross_section"),
}
_FM_OPTIONS = (*KERNEL_OPTIONS, "start", "demean_differences")
_FACTOR_FM = {"pooled": ("model", *_LONG_RUN)}
_FACTOR_OPTIONS = (*KERNEL_OPTIONS, "double_count")
_LOADINGS = {"pooled": ("nonparametric", *_CLUSTERED), "mean_group": (*_BY_UNIT, "iid")}

# For each set of directives, the first row is what method="auto" takes.
ROUTES = (
    Route("d2sls", "Spatial dynamic 2SLS", _BOTH, spatial_two_stage, _DYNAMIC),
    Route("dols", "Spatial dynamic OLS", _BOTH, spatial_least_squares, _DYNAMIC),
    Route("2sls", "Spatial 2SLS", ("spatial",), spatial_two_stage, _DYNAMIC),
    Route("ols", "Spatial OLS", ("spatial",), spatial_least_squares, _STATIC),
    Route("dols", "Panel dynamic OLS", ("leads_lags",), dols, _DYNAMIC | {"mean_group": _BY_UNIT}),
    Route(
        "cupfm",
        "Continuously updated FM",
        ("factors",),
        factor_fm.cup_fm,
        _FACTOR_FM,
        (*_FACTOR_OPTIONS, "max_iter", "tol"),
        factor_fm.default_cov,
        out_of_core=False,
    ),
    Route(
        "2sfm",
        "Two-step FM",
        ("factors",),
        factor_fm.two_step_fm,
        _FACTOR_FM,
        _FACTOR_OPTIONS,
        factor_fm.default_cov,
        out_of_core=False,
    ),
    Route(
        "bcols",
        "Bias-corrected OLS",
        ("factors",),
        factor_fm.bias_corrected_ols,
        {"pooled": ("model",)},
        KERNEL_OPTIONS,
        out_of_core=False,
    ),
    Route(
        "pc1",
        "Principal components",
        ("factors",),
        pc1,
        _LOADINGS,
        centres=False,
        out_of_core=False,
    ),
    Route(
        "pc2",
        "Principal components",
        ("factors",),
        pc2,
        _LOADINGS,
        centres=False,
        out_of_core=False,
    ),
    Route("cce", "Common correlated effects", ("csa",), cce, _LOADINGS),
    Route("fmols", "Fully modified OLS", (), fmols, _FM, _FM_OPTIONS),
    Route(
        "mols",
        "Modified OLS",
        (),
        modified_ols,
        {"pooled": ("model", "model_published")},
        _FM_OPTIONS,
        out_of_core=False,
    ),
    Route("ols", "Panel OLS", (), ols, _STATIC | {"mean_group": (*_BY_UNIT, "iid")}),
    *(
        Route(
            "dgls",
            "Dynamic GLS",
            directives,
            dgls,
            {"pooled": ("calibrated",)},
            ("ar_order", "all_powers"),
        )
        for directives in ((), ("leads_lags",), ("spatial",), _BOTH)
    ),
    *(
        Route("sdols", "Smooth DOLS", (*directives, *ignored), sdols, covs, automatic=False)
        for directives, covs in (
            ((), {"pooled": _ROBUST, "mean_group": ("robust",)}),
            (("csa",), {"pooled": _ROBUST, "mean_group": ("robust",)}),
            (("spatial",), {"pooled": _ROBUST}),
            (("spatial", "csa"), {"pooled": _ROBUST}),
        )
        for ignored in ((), ("leads_lags",))
    ),
)

_EXAMPLES = {
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(2)",
    "csa": "csa()",
    "factors": "factors(1)",
}


def choose_route(spec: ModelSpec, method: str) -> Route:
    require_choice("method", method, ["auto", *dict.fromkeys(route.method for route in ROUTES)])
    named = [
        route
        for route in ROUTES
        if route.method == method or (method == "auto" and route.automatic)
    ]
    for route in named:
        if spec.directives == set(route.directives):
            return route
    nearest = min(named, key=lambda route: len(spec.directives ^ set(route.directives)))
    changes = [
        f"add {_EXAMPLES[name]}" for name in nearest.directives if name not in spec.directives
    ]
    changes += [f"remove {name}(...)" for name in sorted(spec.directives - set(nearest.directives))]
    advice = f"For method={nearest.method!r}, {' and '.join(changes)}."
    valid = [route.method for route in ROUTES if spec.directives == set(route.directives)]
    if not valid:
        raise XPanelError(
            f"No estimator combines {' and '.join(sorted(spec.directives))}. {advice}"
        )
    if method == "auto":
        raise XPanelError(
            f"No standard estimator combines {' and '.join(sorted(spec.directives))}. {advice} As "
            f"it stands, use method={valid[0]!r}."
        )
    raise XPanelError(
        f"method={method!r} cannot fit this formula. {advice} As it stands, use "
        f"{' or '.join(f'method={name!r}' for name in valid)}."
    )


def choose_options(
    route: Route, spec: ModelSpec, pooling: str, cov: str | None, given: dict[str, Any]
) -> Options:
    """The options for a route. One that would have no effect is an error, never ignored."""
    require_choice("pooling", pooling, POOLINGS)
    if pooling not in route.covs:
        raise XPanelError(
            f"{route.title} has no pooling={pooling!r}. Use "
            f"{' or '.join(f'pooling={name!r}' for name in route.covs)}."
        )
    offered = route.covs[pooling]
    if cov is None and given.get("cluster") is not None and "cluster" in offered:
        cov = "cluster"
    elif cov is None:
        cov = route.default_cov(spec) if route.default_cov else offered[0]
    if cov not in offered:
        raise XPanelError(
            f"{route.title} with pooling={pooling!r} has no cov={cov!r}. Choose from "
            f"{', '.join(map(repr, offered))}."
        )
    options = replace(Options(pooling, cov), **given)
    used = _used_options(route, pooling, cov)
    for name in (field.name for field in fields(Options)):
        if given.get(name) is not None and name not in used:
            users = [each for each in offered if name in _used_options(route, pooling, each)]
            methods = dict.fromkeys(other.method for other in ROUTES if name in other.options)
            advice = f", or pass cov={users[0]!r}" if users else ""
            advice += f"; it belongs to {', '.join(map(repr, methods))}" * bool(
                methods and not users
            )
            raise XPanelError(
                f"{name}= has no effect on method={route.method!r} with cov={cov!r}. Leave it "
                f"out{advice}."
            )
    options.recipe(DOLS_RECIPE)  # reject a bad kernel before any work is done
    options = replace(options, cluster=_read_cluster(options.cluster))
    for name in ("small_sample", "demean_differences", "double_count", "all_powers"):
        if given.get(name) not in (None, True, False):
            raise XPanelError(f"{name} is True or False, not {given[name]!r}.")
        if given.get(name) is not None:
            switch: dict[str, Any] = {name: bool(given[name])}
            options = replace(options, **switch)
    if options.max_iter is not None:
        options = replace(
            options, max_iter=require_integer("max_iter", options.max_iter, 1, 100_000)
        )
    if options.ar_order is not None:
        options = replace(options, ar_order=require_integer("ar_order", options.ar_order, 1, 50))
    if options.tol is not None and not (isinstance(options.tol, float) and 0 < options.tol < 1):
        raise XPanelError(f"tol must be between 0 and 1, not {options.tol!r}.")
    return options


def _read_cluster(given: Any) -> str | tuple[str, str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) == 1 and isinstance(names[0], str) and "," in names[0] and "`" not in names[0]:
        parts = [part.strip() for part in names[0].split(",")]
        raise XPanelError(f"To cluster both ways, pass cluster={parts!r}.")
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise XPanelError(
            "cluster is one name, an interaction such as 'i^t', or a list of two such as "
            "['entity', 'time']."
        )
    return names[0] if len(set(names)) == 1 else (names[0], names[1])


def _used_options(route: Route, pooling: str, cov: str) -> set[str]:
    used = set(route.options)
    kernel_based = cov in ("sandwich", "standard", "driscoll_kraay") or pooling == "weighted"
    if kernel_based or (pooling == "mean_group" and route.method == "dols"):
        used |= set(KERNEL_OPTIONS)
    if cov == "cluster":
        used.add("cluster")
    if cov in ("sandwich", "standard", "iid", "hetero", "cluster", "nonparametric"):
        used.add("small_sample")
    return used
