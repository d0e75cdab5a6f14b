"""Seeded panels, and the named calls whose numbers are pinned. Only public names are used."""

import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from snapshot_numbers import numbers

import xpanel as xp

SNAPSHOT = "numbers_5d006dd.json.gz"
CASES = {}
SHAPES = ("balanced", "ragged")


def ring(labels):
    step = np.roll(np.eye(len(labels)), 1, axis=1)
    return pd.DataFrame((step + step.T) / 2, labels, labels)


def balanced(n=12, t=36, seed=1):
    """Endogenous I(1) regressors, a stationary control and serially correlated errors."""
    rng = np.random.default_rng(seed)
    shock, step, other, z, noise = rng.normal(size=(5, n, t))
    common = rng.normal(1, 0.5, (n, 1)) * rng.normal(size=t)
    error = 0.5 * shock + 0.3 * step + 0.4 * common
    for period in range(1, t):
        error[:, period] += 0.4 * error[:, period - 1]
    x, v = (step + 0.3 * common + 0.1).cumsum(axis=1), other.cumsum(axis=1)
    y = rng.normal(size=(n, 1)) + x - 0.01 * x**2 + 0.5 * v + 0.3 * z + error
    units = [f"u{unit:02}" for unit in range(n)]
    series = {"y": y, "x": x, "v": v, "z": z, "e": error, "w": np.exp(0.3 * noise)}
    data = xr.Dataset(
        {name: (("unit", "year"), values) for name, values in series.items()},
        {"unit": units, "year": np.arange(1980, 1980 + t)},
    )
    data["group"] = ("unit", [f"g{unit % 4}" for unit in range(n)])
    data["half"] = ("unit", ["ab"[unit % 2] for unit in range(n)])
    data["size"] = ("unit", 1.0 + np.arange(n) % 5)
    data["W"] = (("unit", "neighbor"), ring(units).to_numpy())
    return xp.as_panel(data.assign_coords(neighbor=units), entity="unit", time="year")


def _without(data, holes, names):
    seen = xr.ones_like(data["y"], dtype=bool)
    for hole in holes:
        seen[hole] = False
    return data.assign({name: data[name].where(seen) for name in names})


@cache
def panel(shape):
    data = balanced()
    if shape == "ragged":
        return _without(data, [np.s_[0, :5], np.s_[3, -4:], np.s_[5, 17:19]], "yxvze")
    if shape == "gap":  # a spatial lag needs every neighbour, so whole periods are missing
        return _without(data, [np.s_[:, 17:19]], "yxvze")
    if shape == "short":  # one unit is too short for a regression of its own
        return _without(data, [np.s_[7, 2:]], "yxvze")
    if shape == "batch":
        other = balanced(seed=2)
        both = {name: xr.concat([data[name], other[name]], "draw") for name in "yxv"}
        return data.assign(both).assign_coords(draw=[1, 2])
    if shape == "cube":
        wide = balanced(n=20, t=30, seed=3)
        series = {name: (("i", "j", "year"), wide[name].values.reshape(4, 5, 30)) for name in "yxv"}
        cube = xr.Dataset(series, {"i": list("abcd"), "j": list("pqrst"), "year": wide["year"]})
        return xp.as_panel(cube, entity=["i", "j"], time="year")
    return data


def run(name):
    """The numbers of a case, or the class of its refusal, and how many warnings it gave."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", xp.PanelWarning)
        try:
            found = numbers(CASES[name]())
        except xp.XPanelError as refusal:
            kinds = (xp.PanelError, xp.FormulaError, xp.XPanelError)
            found = {"refused": [next(k.__name__ for k in kinds if isinstance(refusal, k))]}
    return found | {"n_warnings": [sum(issubclass(w.category, xp.PanelWarning) for w in said)]}


def add(name, function, *args, **options):
    words = [name, *(f"{key}={value}" for key, value in options.items())]
    name = "-".join(words).replace(" ", "").replace("'", "")
    assert name not in CASES, name
    CASES[name] = partial(function, *args, **options)


def fit(formula, shape="balanced", **options):
    return xp.fit(formula, panel(shape), **options)


def on_panel(function, first, shape, **options):
    return getattr(xp, function)(first, panel(shape), **options)


# Every estimator, with each pooling and covariance that it offers.

PLAIN = ("cluster", "robust", "iid", "hetero", "driscoll_kraay")
ALL = (*PLAIN, "sandwich", "standard")
AVERAGED = ("nonparametric", "robust")
BY_UNIT = (*AVERAGED, "sandwich")
POOLED = {"pooled": ALL, "weighted": ALL}
LOADINGS = {"pooled": ("nonparametric", *ALL), "mean_group": (*BY_UNIT, "iid")}
MODEL = {"pooled": ("model",)}
SMOOTH = {"pooled": ALL, "mean_group": ("robust",)}
GLS = {"pooled": ("calibrated",)}
FM = {"pooled": (*ALL, "model"), "weighted": ALL, "mean_group": (*BY_UNIT, "cross_section")}
LEADS, SPATIAL, ARDL = " + leads_lags(1)", " + spatial(W)", " + ardl(1, 1)"
CSA, FACTOR, TRENDS = " + csa()", " + factors(1)", " + factors(1, integrated=True)"

# By name, which starts with the method: the formula's directives and the covariances.
ESTIMATORS = {
    "ols": ("", POOLED | {"mean_group": (*BY_UNIT, "iid")}),
    "fmols": ("", FM),
    "mols": ("", {"pooled": ("model", "model_published")}),
    "amg": ("", {"mean_group": AVERAGED}),
    "mmqr": ("", {"pooled": ("cluster", "hetero", "robust")}),
    "dols": (LEADS, POOLED | {"mean_group": BY_UNIT}),
    "d2sls": (SPATIAL + LEADS, POOLED),
    "dols_spatial": (SPATIAL + LEADS, POOLED),
    "2sls": (SPATIAL, POOLED),
    "ols_spatial": (SPATIAL, POOLED),
    "cupfm": (FACTOR, {"pooled": ("model", *ALL)}),
    "2sfm": (FACTOR, {"pooled": ("model", *ALL)}),
    "bcols": (FACTOR, MODEL),
    "cupfm_trends": (TRENDS, MODEL),
    "cupbc": (TRENDS, MODEL),
    "ife": (FACTOR, {"pooled": PLAIN}),
    "pc1": (FACTOR, LOADINGS),
    "pc2": (FACTOR, LOADINGS),
    "cce": (CSA, LOADINGS),
    "csdl": (CSA + " + leads_lags(lags=1, leads=0)", LOADINGS),
    "dgls": ("", GLS),
    "dgls_leads": (LEADS, GLS),
    "dgls_spatial": (SPATIAL, GLS),
    "dgls_spatial_leads": (SPATIAL + LEADS, GLS),
    "dgls_ardl": (ARDL, GLS),
    "sdols": ("", SMOOTH),
    "sdols_csa": (CSA, SMOOTH),
    "sdols_spatial": (SPATIAL, {"pooled": ALL}),
    "sdols_spatial_csa": (SPATIAL + CSA, {"pooled": ALL}),
    "sdols_leads": (LEADS, {"pooled": ("robust",)}),
    "sdols_ardl": (ARDL, {"pooled": ("robust",)}),
}
for suffix, averages in (("", ""), ("_csa", CSA)):
    ESTIMATORS |= {
        f"pmg{suffix}": (ARDL + averages, {"pooled": ("robust", "model")}),
        f"mg{suffix}": (ARDL + averages, {"mean_group": AVERAGED}),
        f"dfe{suffix}": (" + ardl(1, 1, common=True)" + averages, {"pooled": PLAIN}),
        f"bewley{suffix}": (ARDL + averages, {"pooled": ("cluster", "robust")}),
        f"ols_ardl{suffix}": (ARDL + averages, {"pooled": AVERAGED}),
    }


def estimate(name, shape="balanced", terms=None, effects="entity", **options):
    terms = terms or ("x + x**2" if name == "mols" else "x + v")
    formula = f"y ~ {terms}{ESTIMATORS[name][0]}" + (f" | {effects}" if effects else "")
    return fit(formula, shape, method=name.partition("_")[0], **options)


def inference(*args, **options):
    """What a covariance can change."""
    result = estimate(*args, **options)
    return {"tidy": result.tidy(), "cov": result.cov, "units": result.unit_std_errors}


def outline(*args, **options):
    result = estimate(*args, **options)
    figures = {"tidy": result.tidy(), "glance": result.glance(), "resids": result.resids}
    # How crossed effects share their sum is not identified, and differs with the BLAS.
    effects = None if "^" in options.get("effects", "") else result.effects
    return figures | {"effects": effects, "dropped": result.dropped}


def checked(*args, **options):
    check = estimate(*args, **options).check()
    return {"table": check.table, "trusted": check.trusted, "by": [check.calibrated.method]}


for name, (directives, poolings) in ESTIMATORS.items():
    shapes = (*SHAPES, "gap") if SPATIAL in directives else SHAPES
    for shape, (pooling, covs) in product(shapes, poolings.items()):
        add(f"{name}-{shape}", estimate, name, shape, pooling=pooling)
        for cov in covs:
            add(f"{name}-{shape}", inference, name, shape, pooling=pooling, cov=cov)
    add(f"{name}-two_way", outline, name, effects="entity + time")
    add(f"check-{name}", checked, name)
    if "_" not in name:
        add(f"{name}-trends", outline, name, effects="entity[time]")
        add(f"{name}-weighted", outline, name, weights="w")
        add(f"{name}-square", outline, name, terms="x + x**2 + stationary(z)")
        add(f"{name}-batch", outline, name, "batch")

for name in ("ols", "fmols", "dols", "sdols", "dgls", "cce", "pmg"):
    add(f"{name}-ragged", outline, name, "ragged", effects="entity + time")
    add(f"{name}-cube", outline, name, "cube", effects="entity")
    add(name, outline, name, split="half")
    add(name, outline, name, subset="year >= 1986")
for name in ("ols", "fmols", "dols", "sdols"):
    add(f"{name}-cube", outline, name, "cube", effects="i^j + i^year + j^year")
    add(name, outline, name, effects="")
    add(name, outline, name, effects="entity + group^time")
    add(name, inference, name, cov="cluster", cluster="group")
    add(name, inference, name, cov="cluster", cluster=["entity", "time"])
    add(f"{name}-short", estimate, name, "short", pooling="mean_group")
    add(f"check-{name}-ragged", checked, name, "ragged", effects="entity + time")
for effects in ("entity", "entity + time"):
    add("fmols", outline, "fmols", terms="x + x**2", effects=effects, cov="model")
for name in ("fmols", "sdols"):
    add(f"{name}-weighted", outline, name, weights="size")
add("check-batch", checked, "fmols", "batch")
add("check-mean_group", checked, "ols", pooling="mean_group")
add("check-stationary", checked, "ols", terms="stationary(z)")

KERNELS = [{"kernel": each} for each in ("parzen", "quadratic_spectral")]
KERNELS += [{"kernel": "truncated", "bandwidth": 2}]
KERNELS += [{"bandwidth": each} for each in (4, "newey_west", "andrews_unscaled")]
KERNELS += [{"prewhiten": each} for each in (False, "ar", "spc")]
SMALL = [{"small_sample": each} for each in (True, False)]
ROBUST_MEAN = {"pooling": "mean_group", "average": "robust"}
DIFFERENCES = [{"start": 0}, {"demean_differences": True}, {"demean_differences": False}]
OPTIONS = {
    "ols": [*SMALL, ROBUST_MEAN, {"cov": "driscoll_kraay", "bandwidth": 3}, {"cov": "model"}],
    "fmols": [*KERNELS, *SMALL, *DIFFERENCES, ROBUST_MEAN],
    "mols": [*KERNELS[:2], *DIFFERENCES, {"pooling": "mean_group"}],
    "dols": [*KERNELS, *SMALL, ROBUST_MEAN],
    "cupfm": [{"max_iter": 2}, {"tol": 1e-6}, {"double_count": True}, {"bandwidth": 5}],
    "2sfm": [{"double_count": True}],
    "amg": [{"impose": True}, {"average": "robust"}],
    "mmqr": [{"quantiles": 0.5}, {"quantiles": [0.1, 0.9]}],
    "dgls": [{"ar_order": 2}, {"all_powers": True, "terms": "x + x**2"}],
    "cce": [ROBUST_MEAN, {"bias": "half_panel", "terms": "lag(y) + x"}],
    **{name: [{"bias": "half_panel"}] for name in ("pmg", "mg", "dfe", "bewley", "ols_ardl")},
}
for name, choices in OPTIONS.items():
    for options in choices:
        add(name, outline, name, **options)

for terms in (
    *(f"x + leads_lags({o})" for o in ("'bic', max=2", "'aic', max=2", "lags=2, leads=0")),
    *("x + leads_lags(1, common=True)", "x + leads_lags(0, system=True)"),
    *(f"x + v + ardl({orders})" for orders in ("2, [0, 1]", "'bic', max=2")),
    *(f"x + csa({o})" for o in ("lags=1", "v", "within=True", "lags=1, response=0")),
    *(f"x + factors({rule!r}, max=3)" for rule in ("ic", "ipc", "er", "gr")),
    *(f"x + v + spatial(W, {o})" for o in ("order=2", "instruments=[x, v], powers=[1, 2]")),
    *(f"x + breaks({o})" for o in ("1998", "1998, levels='entity'", "'bic'", "'test', max=1")),
    *("x + slag(x, W)", "x + lag(v, 1:2)", "rises(x) + falls(x)", "x + x:C(half)", "x * v"),
    *("x + I(time >= 1995)", "x + time", "x + diff(v)", "poly(x, 3, raw=True)", "x + log(w)"),
):
    add(f"formula-{terms}", fit, f"y ~ {terms} | entity")
add("formula-spline", fit, "y ~ bs(x, df=4) + scale(z) | entity", method="ols")
add("formula-unknown", fit, "y ~ absent | entity")
for options in ({"window": 32}, {"window": 33, "method": "fmols"}, {"method": "ols"}):
    add("rolling", on_panel, "rolling", "y ~ x | entity", "ragged", **options)


# What a result derives.


def derived(name, **options):
    result = estimate(name, terms="x + x**2 + v", **options)
    return {
        "wald": result.wald("x = 1, v = 0.5"),
        "nonlinear": result.wald(lambda b: [b["x"] * b["v"] - 0.5]),
        "delta": result.delta(lambda b: b["x"] / b["v"]),
        "turning_points": result.turning_points("x", 0.9),
        "conf_int": result.conf_int(0.9),
        "predict": result.predict(panel("balanced")),
        "without_effects": result.predict(panel("balanced"), effects=False),
        "summary": result.summary(),
    }


def member(name, terms, method, *args, **options):
    return getattr(estimate(name, terms=terms), method)(*args, **options)


for name in ("ols", "fmols", "dols", "sdols", "dgls", "d2sls", "cce", "pmg"):
    add(f"derived-{name}", derived, name)
add("derived-ols", derived, "ols", pooling="mean_group")
add("predict-grid", member, "fmols", "x + x**2", "predict", {"x": [0, 1, 2]})
for name, terms in product(("2sls", "d2sls", "sdols_spatial"), ("x + v", "x + x**2")):
    add(f"impacts-{name}-{terms}", member, name, terms, "impacts")
add("impacts-dynamic", member, "2sls", "lag(y) + x + slag(x, W)", "impacts")
for name in ("pmg", "mg", "dfe"):
    add(f"multipliers-{name}", member, name, "x + v", "multipliers", 5)
for name in ("ols", "fmols", "sdols"):
    add(f"regimes-{name}", member, name, "x + v + breaks(1998)", "regimes")
for name in ("ols", "fmols", "dols", "2sls", "cce", "pc1", "pmg", "mg", "dfe"):
    add(f"bootstrap-{name}", partial(member, progress=False), name, "x + v", "bootstrap", 39)
for world in ("mimic", "spread", "trends", "swap"):
    add("trial", partial(member, progress=False), "fmols", "x + v", "trial", 20, world=world)
    add(f"like-{world}", lambda w: xp.simulate.like(estimate("ols", "ragged"), w, seed=1), world)
add("trial-2sls", partial(member, progress=False), "2sls", "x + v", "trial", 20)
add("to_dataset", member, "pmg", "x + v", "to_dataset")

# Tests.

RELATION = "y ~ x + v | entity"
for shape, draws in product(SHAPES, (0, 19)):
    for test in ("cips", "llc", "ips", "fisher", "hadri", "panic"):
        options = {"test": test} | ({"bootstrap": draws} if draws or test != "hadri" else {})
        add(f"unit_root-{shape}", on_panel, "unit_root", "x", shape, **options)
    for test in ("pedroni", "kao", "westerlund", "cce"):
        options = {"test": test, "bootstrap": draws, "progress": False}
        add(f"coint_test-{shape}", on_panel, "coint_test", RELATION, shape, **options)
    for robust in (False, True):
        options = {"robust": robust, "bootstrap": draws}
        add(f"slope_test-{shape}", on_panel, "slope_test", RELATION, shape, **options)
    for test in ("dh", "jks"):
        options = {"test": test, "bootstrap": draws}
        add(f"granger-{shape}", on_panel, "granger_test", "diff(y) ~ diff(x)", shape, **options)
for shape, test in product(SHAPES, ("cd", "lm", "sclm", "bcsclm", "cdw", "cd_star")):
    add(f"cd_test-{shape}", on_panel, "cd_test", RELATION, shape, test=test)
for options in (
    {"test": "ips", "trend": "ct", "lags": 1, "demean": True, "bootstrap": 0},
    {"test": "llc", "trend": "n", "lags": "bic", "small_sample": False, "bootstrap": 0},
    {"test": "cips", "trend": "ct", "lags": 1, "truncated": True, "bootstrap": 19},
    {"test": "hadri", "trend": "ct", "lags": 2, "heteroskedastic": False},
    {"test": "panic", "factors": 1, "bootstrap": 19},
):
    add("unit_root", on_panel, "unit_root", "e", "balanced", **options)
for options in ({"trend": "ct", "lags": 1}, {"test": "westerlund", "leads": 1, "bandwidth": 3}):
    add("coint_test", on_panel, "coint_test", RELATION, "balanced", bootstrap=19, **options)
for options in ({}, {"levels": "entity"}, {"on": "x"}, {"method": "ols", "max_breaks": 1}):
    add("break_test", on_panel, "break_test", RELATION, "balanced", bootstrap=39, **options)
add("break_test-ragged", on_panel, "break_test", RELATION, "ragged", bootstrap=39)
add("unit_root-short", on_panel, "unit_root", "x", "short", test="ips", bootstrap=19)
add("cd_test-batch", on_panel, "cd_test", "diff(x)", "batch")
add("cd_test-result", lambda: xp.cd_test(estimate("cce")))
add("slope_test-csa", on_panel, "slope_test", "y ~ x + csa()", "balanced", bootstrap=19)
for shape, pair in product(SHAPES, (("pmg", "mg"), ("dfe", "mg"), ("bewley", "dfe"))):
    name = "-".join(("hausman", shape, *pair))
    add(name, lambda s, names: xp.hausman(*(estimate(each, s) for each in names)), shape, pair)


def diagnosed(shape):
    report = xp.diagnose("y ~ x", panel(shape))
    call = [report.formula, *(f"{key}={value}" for key, value in sorted(report.options.items()))]
    return {"tidy": report.tidy(), "call": call}


def roots(shape):
    return xp.unit_root_table(panel(shape), ["x", "e"], lags=1, bootstrap=19)


# Tables, designs and transforms.

for shape in SHAPES:
    add(f"diagnose-{shape}", diagnosed, shape)
    add(f"describe-{shape}", lambda s: xp.describe(panel(s), ["y", "x", "log(w)"]), shape)
    add(f"unit_root_table-{shape}", roots, shape)
    add(f"design-{shape}", on_panel, "design", "y ~ x + lag(v) + C(half) | time", shape)
add("compare-fits", lambda: xp.compare({n: estimate(n) for n in ("ols", "fmols", "pmg")}))
add("compare-tests", lambda: xp.compare([xp.cd_test(each, panel("ragged")) for each in "ze"]))
for name in ("bai_kao", "kapetanios_pesaran_yamagata", "spatial_polynomial", "dejong_wagner"):
    add(f"simulate-{name}", getattr(xp.simulate, name), 10, 30, replications=2, seed=1)
add("simulate-mutl_soegner", xp.simulate.mutl_soegner, 10, 30, 0.2, seed=1)
add("simulate-melo_leon_saboya", xp.simulate.melo_leon_saboya, 3, 4, 30, seed=1)
add(
    "simulate-monte_carlo",
    partial(xp.simulate.monte_carlo, replications=10, progress=False),
    partial(xp.simulate.dejong_wagner, 10, 30),
    {"fmols": {}, "ols": {"method": "ols"}},
)
for name in ("lag", "lead", "diff", "cross_section_mean"):
    add(f"transforms-{name}", lambda n: getattr(xp.transforms, n)(panel("ragged")["x"]), name)
add("transforms-absorb", lambda: xp.transforms.absorb(panel("ragged")["x"], ["unit", "year"]))
