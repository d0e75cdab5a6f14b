"""The options of `xp.fit`, checked against an estimator's declaration. This is their one home.

An option that would have no effect is an error. Users of fixest, statsmodels, linearmodels and
Stata bring those programs' spellings along, and are told ours.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from xpanel._utils.errors import XPanelError, require_bool, require_choice
from xpanel._utils.messages import joined, message, option, option_name, suggest
from xpanel.covariance.base import KERNEL_OPTIONS, CovarianceEstimator
from xpanel.covariance.choices import MODEL
from xpanel.covariance.robust import ROBUST
from xpanel.covariance.sandwich import DOLS_HAC
from xpanel.estimators.base import Estimator, Option, Options
from xpanel.estimators.core.weights import read_weights_option
from xpanel.estimators.registry import ESTIMATORS, estimators_for
from xpanel.formula.parser import is_one_sided
from xpanel.formula.spec import ModelSpec

POOLINGS = ("pooled", "weighted", "mean_group")

ROBUST_IS_NOT_WHITE = message(
    "Our {cov='robust'} is the jackknife plus a term for common shocks; White's errors, which "
    "other programs call robust, are {cov='hetero'}."
)
_FOREIGN_COVARIANCES = {
    "hetero": ("hc0", "hc1", "hc2", "hc3", "white", "heteroskedastic"),
    "cluster": ("clustered", "crv1", "twoway"),
    "jackknife": ("crv3", "jk"),
    "iid": ("nonrobust", "unadjusted", "homoskedastic", "conventional", "ols"),
    "driscoll_kraay": ("dk", "driscoll-kraay", "kernel", "hac-groupsum"),
}
_EFFECTS = "Put effects after a bar in the formula, as in 'y ~ x | {}'."
_FOREIGN_KEYWORDS = {
    ("vcov", "cov_type", "cov_kwds", "cov_config", "robust", "vce", "se"): message(
        "Use {cov='iid'}, {cov='hetero'} for White's robust errors, or {cluster='region'} for "
        "clustered ones."
    ),
    ("groups", "clusters", "cluster_entity", "cluster_time"): message(
        "To cluster, use {cluster='region'} or {both}. For one fit in each group, use "
        "{split='region'}.",
        both=option(cluster=["entity", "time"]),
    ),
    ("fsplit",): message("Use {split='region'}, and fit the whole sample in a second call."),
    ("by", "groupby"): message("For one fit in each group, use {split='region'}."),
    ("panel_id", "panel.id", "index", "id", "i", "t", "unit"): message(
        "Name the unit and the period with {roles}.", roles=option(entity="country", time="year")
    ),
    ("absorb", "fixef", "fe", "effect", "effects", "other_effects"): _EFFECTS.format(
        "entity + time"
    ),
    ("entity_effects",): _EFFECTS.format("entity"),
    ("time_effects",): _EFFECTS.format("time"),
    ("weight", "aweight", "aweights", "sample_weight"): message("Use {weights='pop'}."),
    ("weights_type", "fweight", "fweights", "freq_weights"): message(
        "{weights=} takes analytic weights, and there are no other kinds."
    ),
    ("ssc", "debiased"): message("{small_sample=False} leaves out the small-sample factor."),
    ("fml",): "The formula is the first argument, and its keyword is formula=.",
}


def own_options() -> dict[str, Option]:
    """Every option that some estimator declares as its own."""
    return {name: each for estimator in ESTIMATORS for name, each in estimator.options.items()}


def methods_with(name: str) -> list[str]:
    """The methods on whose estimates this option has an effect."""
    methods = []
    for estimator in ESTIMATORS:
        needs_kernel = name in KERNEL_OPTIONS and "pooled" in estimator.kernel_poolings
        if name in estimator.options or needs_kernel:
            methods.append(estimator.name)
    return list(dict.fromkeys(methods))


def require_known(names: Iterable[str], shared: Iterable[str]) -> None:
    """Refuse keywords that no estimator declares. `shared` are those that all have."""
    own = own_options()
    for name in names:
        if name in own:
            continue
        foreign = [text for names, text in _FOREIGN_KEYWORDS.items() if name in names]
        advice = foreign[0] if foreign else suggest(name, [*shared, *own], whole=True)
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}. " + advice)


def choose_options(
    estimator: Estimator,
    spec: ModelSpec,
    pooling: str | None,
    cov: str | None,
    given: Mapping[str, Any],
) -> Options:
    """Check the user's options, of which None means the default, and fill in the defaults."""
    given = {name: value for name, value in given.items() if value is not None}
    if pooling is None:
        pooling = next(iter(estimator.covariances))
    average = given.pop("average", None)
    if average is not None:
        _require_average(average, estimator, pooling, cov)
    covariance = _choose_covariance(estimator, spec, pooling, cov, "cluster" in given)
    weights = given.pop("weights", None)
    if weights is not None:
        refuse_tilde("weights", weights)
        weights = read_weights_option(weights)
        _require_weighable(estimator, spec, pooling, covariance)

    for name in given:
        _require_effect(name, estimator, pooling, covariance)
    for name, declared in estimator.options.items():
        value = given.get(name, declared.default)
        if value is not None:
            given[name] = declared.read(name, value)
    if "small_sample" in given:
        given["small_sample"] = require_bool("small_sample", given["small_sample"])
    if "cluster" in given:
        given["cluster"] = _read_cluster(given["cluster"])

    given |= {"pooling": pooling, "cov": covariance.name, "average": average, "weights": weights}
    options = Options.from_dict(given, estimator)
    options.hac(DOLS_HAC)  # to reject a bad kernel before any work is done
    return options


def refuse_tilde(name: str, given: Any) -> None:
    """R passes variables as one-sided formulas, such as ``~region``."""
    if not (isinstance(given, str) and given.lstrip().startswith("~")):
        return
    if name != "cluster" and not is_one_sided(given):
        return  # a negation
    meant: Any = given.lstrip(" ~").strip()
    if name == "cluster" and "+" in meant:
        meant = [each.strip() for each in meant.split("+")]
    typed, instead = option(**{name: given}), option(**{name: meant})
    raise XPanelError(
        message("{typed} needs no '~'. Pass {instead}.", typed=typed, instead=instead)
    )


def _choose_covariance(
    estimator: Estimator, spec: ModelSpec, pooling: str, name: Any, has_cluster: bool
) -> CovarianceEstimator:
    require_choice("pooling", pooling, POOLINGS)
    if pooling not in estimator.covariances:
        raise XPanelError(
            message(
                "{title} has no {pooling}. Use {others}.",
                title=estimator.title,
                pooling=option(pooling=pooling),
                others=joined(" or ", (option(pooling=each) for each in estimator.covariances)),
            )
        )
    offered = estimator.covariances[pooling]
    if name is not None:
        for each in offered:
            if isinstance(name, str) and each.name == name:
                return each
        raise _unknown_covariance(estimator, pooling, name)
    takes_clusters = [each for each in offered if "cluster" in each.options]
    if has_cluster and takes_clusters:
        return takes_clusters[0]
    if estimator.default_covariance is not None:
        return estimator.default_covariance(spec)
    return offered[0]


def _unknown_covariance(estimator: Estimator, pooling: str, given: Any) -> XPanelError:
    offered = estimator.covariances[pooling]
    text = message(
        "{title} with {pooling} has no {cov}. Choose from {names}.",
        title=estimator.title,
        pooling=option(pooling=pooling),
        cov=option(cov=given),
        names=", ".join(repr(each.name) for each in offered),
    )
    if isinstance(given, dict):  # pyfixest's {"CRV1": "region"}
        grouping = next(iter(given.values()), "region")
        text += " To cluster, use " + option(cluster=grouping) + "."
    for ours, theirs in _FOREIGN_COVARIANCES.items():
        if str(given).lower() in theirs:
            text += " The nearest is " + option(cov=ours) + "."
    if ROBUST in offered:
        text += " " + ROBUST_IS_NOT_WHITE
    return XPanelError(text)


def _require_average(average: Any, estimator: Estimator, pooling: str, cov: str | None) -> None:
    require_choice("average", average, ("mean", "robust"))
    if pooling != "mean_group":
        raise XPanelError(message("{average=} needs {pooling='mean_group'}."))
    default = [each.name for each in estimator.covariances.get(pooling, ())[:1]]
    if average == "robust" and cov not in (None, *default):
        raise XPanelError(message("A robust mean has its own errors. Leave out {cov=}."))


def _require_weighable(
    estimator: Estimator, spec: ModelSpec, pooling: str, covariance: CovarianceEstimator
) -> None:
    if not estimator.weights:
        able = [option(method=each.name) for each in estimators_for(spec) if each.weights]
        raise XPanelError(
            message(
                "{title} cannot take {weights=}. Leave it out, or use {instead}.",
                title=estimator.title,
                instead=joined(" or ", able) or "csa() in place of factors(...)",
            )
        )
    if pooling != "pooled":
        raise XPanelError(
            message(
                "{given} weights the units in its own way, and cannot take {weights=}. Use "
                "{pooling='pooled'}.",
                given=option(pooling=pooling),
            )
        )
    if covariance is MODEL:
        raise XPanelError(
            message(
                "{cov='model'} is derived for equal weights. With {weights=} use {cov='sandwich'}."
            )
        )
    if spec.breaks and spec.breaks.rule:
        raise XPanelError(
            message(
                "The search for break dates cannot take {weights=}. Find the dates without it, and "
                "write them out, as in breaks(1990)."
            )
        )


def _require_effect(
    name: str, estimator: Estimator, pooling: str, covariance: CovarianceEstimator
) -> None:
    """Refuse an option that neither the estimator nor its covariance would read."""
    needs_kernel = pooling == "weighted" or pooling in estimator.kernel_poolings
    if name in (*estimator.options, *covariance.options):
        return
    if needs_kernel and name in KERNEL_OPTIONS:
        return
    advice = "Leave it out"
    with_effect = [each for each in estimator.covariances[pooling] if name in each.options]
    if with_effect:
        advice += ", or pass " + option(cov=with_effect[0].name)
    elif methods_with(name):
        advice += f"; it belongs to {', '.join(map(repr, methods_with(name)))}"
    raise XPanelError(
        message(
            "{name} has no effect on {method} with {cov}. {advice}.",
            name=option_name(name),
            method=option(method=estimator.name),
            cov=option(cov=covariance.name),
            advice=advice,
        )
    )


def _read_cluster(given: Any) -> str | tuple[str, str]:
    """One grouping, or a pair of them."""
    refuse_tilde("cluster", given)
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise XPanelError(
            "cluster is one name, an interaction such as 'i^t', or a list of two such as "
            "['entity', 'time']."
        )
    if len(names) == 1 and "," in names[0] and "`" not in names[0]:
        parts = [part.strip() for part in names[0].split(",")]
        raise XPanelError("To cluster both ways, pass " + option(cluster=parts) + ".")
    return names[0] if len(set(names)) == 1 else (names[0], names[1])
