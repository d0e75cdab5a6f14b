"""The routing table: which estimator serves which formula, and with which options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from xpanel._utils.errors import XPanelError, require_choice
from xpanel._utils.messages import option
from xpanel.estimators.ardl import relatives
from xpanel.estimators.ardl.fixed_effects import dynamic_fixed_effects
from xpanel.estimators.ardl.pmg import pmg
from xpanel.estimators.base import Backend, Option, declared_options
from xpanel.estimators.cointegration.dgls import dgls
from xpanel.estimators.cointegration.dols import dols
from xpanel.estimators.cointegration.fmols import fmols
from xpanel.estimators.cointegration.modified_ols import modified_ols
from xpanel.estimators.cointegration.sdols import sdols
from xpanel.estimators.factor import factor_fm, global_trends
from xpanel.estimators.factor.amg import amg
from xpanel.estimators.factor.cce import cce, distributed_lags
from xpanel.estimators.factor.interactive import ife
from xpanel.estimators.factor.principal_components import pc1, pc2
from xpanel.estimators.linear.mmqr import mmqr
from xpanel.estimators.linear.ols import ols
from xpanel.estimators.spatial.spatial_lag import spatial_least_squares, spatial_two_stage
from xpanel.formula.spec import Ardl, ModelSpec

Covs = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Route:
    """An estimator, for formulas that have exactly these `directives`.

    `covs` lists the covariances of each pooling that it offers, the default first. `uses_kernel`
    says that the estimate itself needs long-run covariances, and `centres` that it does not depend
    on the point about which powers are taken. `integrated`, unless None, is what it needs
    ``factors(...)`` to say of them. `weighs` says that its pooled estimate honours ``weights=``.
    """

    method: str
    title: str
    directives: tuple[str, ...]
    backend: Backend
    covs: Covs
    uses_kernel: bool = False
    default_cov: Callable[[ModelSpec], str] | None = None
    centres: bool = True
    out_of_core: bool = True
    automatic: bool = True
    integrated: bool | None = None
    weighs: bool = False

    def serves(self, spec: ModelSpec) -> bool:
        suits = not spec.factors or self.integrated in (None, spec.factors.integrated)
        return suits and spec.directives == set(self.directives)

    @cached_property
    def options(self) -> dict[str, Option]:
        """Those that the estimator declares as its own."""
        return declared_options(self.backend)


_CLUSTERED = ("cluster", "robust", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
_LONG_RUN = ("sandwich", "robust", "standard", "iid", "hetero", "cluster", "driscoll_kraay")
_ROBUST = ("robust", "cluster", "iid", "hetero", "driscoll_kraay", "sandwich", "standard")
_BY_UNIT = ("nonparametric", "robust", "sandwich")
_STATIC = {"pooled": _CLUSTERED, "weighted": _CLUSTERED}
_DYNAMIC = {"pooled": _LONG_RUN, "weighted": _LONG_RUN}
_DOLS = _DYNAMIC | {"mean_group": _BY_UNIT}
_BOTH = ("spatial", "leads_lags")
_FM = {
    "pooled": (*_LONG_RUN, "model"),
    "weighted": _LONG_RUN,
    "mean_group": (*_BY_UNIT, "cross_section"),
}
_FACTOR_FM = {"pooled": ("model", *_LONG_RUN)}
_LOADINGS = {"pooled": ("nonparametric", *_CLUSTERED), "mean_group": (*_BY_UNIT, "iid")}
_AVERAGED = ("nonparametric", "robust")
_PLAIN = {"pooled": _CLUSTERED[:5]}
_MODEL = {"pooled": ("model",)}
_WITH_FACTORS: list[tuple[str, str, Backend, Covs, bool]] = [
    ("cupfm", "Continuously updated FM", factor_fm.cup_fm, _FACTOR_FM, False),
    ("2sfm", "Two-step FM", factor_fm.two_step_fm, _FACTOR_FM, False),
    ("bcols", "Bias-corrected OLS", factor_fm.bias_corrected_ols, _MODEL, False),
    ("cupfm", "CupFM with global trends", global_trends.cup_fm, _MODEL, True),
    ("cupbc", "CupBC with global trends", global_trends.cup_bc, _MODEL, True),
]
_ERROR_CORRECTION: list[tuple[str, str, Backend, Covs]] = [
    ("pmg", "Pooled mean group", pmg, {"pooled": ("robust", "model")}),
    ("mg", "Error correction by unit", relatives.mean_group, {"mean_group": _AVERAGED}),
    ("dfe", "Dynamic fixed effects", dynamic_fixed_effects, _PLAIN),
    ("bewley", "Pooled Bewley", relatives.bewley, {"pooled": ("cluster", "robust")}),
    ("ols", "Error correction with a common speed", relatives.common_speed, {"pooled": _AVERAGED}),
]

# For each set of directives, the first row is what method="auto" takes.
ROUTES = [
    Route("d2sls", "Spatial dynamic 2SLS", _BOTH, spatial_two_stage, _DYNAMIC, weighs=True),
    Route("dols", "Spatial dynamic OLS", _BOTH, spatial_least_squares, _DYNAMIC, weighs=True),
    Route("2sls", "Spatial 2SLS", ("spatial",), spatial_two_stage, _DYNAMIC, weighs=True),
    Route("ols", "Spatial OLS", ("spatial",), spatial_least_squares, _STATIC, weighs=True),
    Route("dols", "Panel dynamic OLS", ("leads_lags",), dols, _DOLS, weighs=True),
    *(
        Route(
            method,
            title,
            ("factors",),
            backend,
            covs,
            uses_kernel=True,
            default_cov=factor_fm.default_cov if covs is _FACTOR_FM else None,
            out_of_core=False,
            integrated=integrated,
        )
        for method, title, backend, covs, integrated in _WITH_FACTORS
    ),
    Route("ife", "Interactive effects", ("factors",), ife, _PLAIN, out_of_core=False),
    *(
        Route(
            method,
            "Principal components",
            ("factors",),
            backend,
            _LOADINGS,
            centres=False,
            out_of_core=False,
        )
        for method, backend in (("pc1", pc1), ("pc2", pc2))
    ),
    Route("cce", "Common correlated effects", ("csa",), cce, _LOADINGS, weighs=True),
    Route(
        "csdl",
        "Cross-section distributed lags",
        ("csa", "leads_lags"),
        distributed_lags,
        _LOADINGS,
        weighs=True,
    ),
    *(
        Route(method, title, directives, backend, covs, centres=False)
        for directives in (("ardl",), ("ardl", "csa"))
        for method, title, backend, covs in _ERROR_CORRECTION
    ),
    Route("fmols", "Fully modified OLS", (), fmols, _FM, uses_kernel=True, weighs=True),
    Route(
        "mols",
        "Modified OLS",
        (),
        modified_ols,
        {"pooled": ("model", "model_published")},
        uses_kernel=True,
        out_of_core=False,
    ),
    Route("ols", "Panel OLS", (), ols, _STATIC | {"mean_group": (*_BY_UNIT, "iid")}, weighs=True),
    Route("amg", "Augmented mean group", (), amg, {"mean_group": _AVERAGED}, centres=False),
    Route(
        "mmqr",
        "Quantiles by moments",
        (),
        mmqr,
        {"pooled": ("cluster", "hetero", "robust")},
        centres=False,
        out_of_core=False,
    ),
    *(
        Route("dgls", "Dynamic GLS", directives, dgls, {"pooled": ("calibrated",)})
        for directives in ((), ("leads_lags",), ("spatial",), _BOTH, ("ardl",))
    ),
    *(
        Route(
            "sdols",
            "Smooth DOLS",
            (*directives, *ignored),
            sdols,
            covs,
            automatic=False,
            weighs=True,
        )
        for directives, covs in (
            ((), {"pooled": _ROBUST, "mean_group": ("robust",)}),
            (("csa",), {"pooled": _ROBUST, "mean_group": ("robust",)}),
            (("spatial",), {"pooled": _ROBUST}),
            (("spatial", "csa"), {"pooled": _ROBUST}),
        )
        for ignored in ((), ("leads_lags",), ("ardl",))
    ),
]

_EXAMPLES = {
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(2)",
    "ardl": "ardl(1, 1)",
    "csa": "csa()",
    "factors": "factors(1)",
}


def choose_route(spec: ModelSpec, method: str, pooling: str | None = None) -> Route:
    require_choice("method", method, ["auto", *dict.fromkeys(route.method for route in ROUTES)])
    if spec.ardl and spec.directives <= {"ardl", "csa"}:
        method = _error_correction_method(spec.ardl, method, pooling)
    named = [
        route
        for route in ROUTES
        if route.method == method or (method == "auto" and route.automatic)
    ]
    for route in named:
        if route.serves(spec):
            return route
    nearest = min(named, key=lambda route: len(spec.directives ^ set(route.directives)))
    changes = [
        f"add {_EXAMPLES[name]}" for name in nearest.directives if name not in spec.directives
    ]
    changes += [f"remove {name}(...)" for name in sorted(spec.directives - set(nearest.directives))]
    if nearest.integrated and not (spec.factors and spec.factors.integrated):
        changes.append("add integrated=True in factors(...)")
    elif nearest.integrated is False and spec.factors and spec.factors.integrated:
        changes.append("remove integrated=True")
    advice = f"For {option(method=nearest.method)}, {' and '.join(changes)}."
    valid = [route.method for route in ROUTES if route.serves(spec)]
    if not valid:
        raise XPanelError(
            f"No estimator combines {' and '.join(sorted(spec.directives))}. {advice}"
        )
    if method == "auto":
        raise XPanelError(
            f"No standard estimator combines {' and '.join(sorted(spec.directives))}. {advice} As "
            f"it stands, use {option(method=valid[0])}."
        )
    raise XPanelError(
        f"{option(method=method)} cannot fit this formula. {advice} As it stands, use "
        f"{' or '.join(option(method=name) for name in valid)}."
    )


def _error_correction_method(order: Ardl, method: str, pooling: str | None) -> str:
    """The pooling and ``common=True`` each name an estimator of their own."""
    if order.common and method in ("auto", "ols"):
        return "dfe"
    if order.common != (method == "dfe") and method in [row[0] for row in _ERROR_CORRECTION]:
        change = "Leave out" if order.common else "Add"
        raise XPanelError(f"{change} common=True in ardl(...) for {option(method=method)}.")
    return "mg" if pooling == "mean_group" and method in ("auto", "pmg", "ols") else method
