"""Error-correction estimators and their relatives against other software and published tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

XTPMG = {"cov": "model", "small_sample": False}
OECD = "c ~ pi + y + ardl(1, 1)"
GROWTH = "log_rgdpo ~ log_ck + log_ngd"


@pytest.fixture(scope="module")
def case(reference, read):
    def load(name, keep=None):
        entry = reference("error_correction")["cases"][name]
        frame = read(entry["file"])
        frame = frame if keep is None else frame[keep(frame)]
        return entry, xp.as_panel(frame, frame.columns[0], "year")

    return load


def assert_case(entry, **ours):
    for name, values in ours.items():
        tolerance = entry["tolerance"]
        tolerance = tolerance[name] if isinstance(tolerance, dict) else tolerance
        assert_allclose(values, entry["values"][name], rtol=0, atol=tolerance, err_msg=name)


def with_short_run(result, *terms):
    table = result.short_run.sel(term=list(terms))
    return {
        "coef": [*result.params.values, *table["estimate"].values],
        "se": [*result.std_errors.values, *table["std_error"].values],
    }


def without_1975(frame):
    return ~(frame.country.isin(["Australia", "Canada", "France"]) & (frame.year == 1975))


@pytest.mark.parametrize(
    ("name", "keep"),
    [
        *(
            (f"pmg/{name}", None)
            for name in ("xtpmg", "orders", "csa", "asymmetric", "best_optimum")
        ),
        ("pmg/gaps", without_1975),
    ],
)
def test_pooled_mean_group(case, name, keep):
    entry, panel = case(name, keep)
    result = xp.fit(entry["model"].partition(";")[0], panel, **XTPMG)
    ours = {
        "coef": result.params,
        "se": result.std_errors,
        "nobs": result.nobs,
        "adjustment": result.adjustment["estimate"],
        "loglik": result.glance()["loglik"][0],
    }
    assert_case(entry, **{name: ours[name] for name in entry["values"]})


@pytest.mark.parametrize("name", ["pmg/asymmetric_lower", "pmg/lower_optimum"])
def test_a_lower_maximum_is_named_and_not_returned(case, name):
    entry, panel = case(name)
    lower = ", ".join(f"{each:.4g}" for each in entry["values"]["coef"])
    with pytest.warns(xp.PanelWarning, match=rf"The others are .*\({lower}\)"):
        result = xp.fit(entry["model"].partition(";")[0], panel)
    (note,) = (each for each in result.notes if each.code == "several_maxima")
    assert pytest.approx(entry["values"]["coef"], rel=1e-3) in note.values["others"]
    assert note.values["logliks"][0] == pytest.approx(result.glance()["loglik"][0])


def loglik_with_corrected_variances(result, n_coefficients):
    n, rss = result.resids.count("year"), (result.resids**2).sum("year")
    return float((-n / 2 * (np.log(2 * np.pi * rss / (n - n_coefficients)) + 1)).sum())


def test_the_table_of_pesaran_shin_and_smith(case):
    entry, panel = case("pmg/paper")
    pooled, by_unit = xp.fit(OECD, panel, cov="model"), xp.fit(OECD, panel, pooling="mean_group")
    assert_case(
        entry,
        coef=pooled.params,
        se=pooled.std_errors,
        adjustment_se=pooled.adjustment["std_error"],
        loglik=loglik_with_corrected_variances(pooled, 6),
    )
    loglik = by_unit.glance()["loglik"][0]
    assert_case(case("mg/paper")[0], loglik=loglik, **with_short_run(by_unit, "adjustment"))


def test_lags_chosen_in_each_country(case):
    entry, panel = case("lags/paper")
    formula = "c ~ pi + y + ardl('bic', max=1)"
    pooled, by_unit = xp.fit(formula, panel), xp.fit(formula, panel, pooling="mean_group")
    kept = by_unit.unit_short_run.sel(term=["diff(pi)", "diff(y)"]) != 0
    restricted = loglik_with_corrected_variances(pooled, 4 + kept.sum("term"))
    assert_case(
        entry,
        units=(kept == [False, True]).all("term").sum(),
        likelihood_ratio=2 * (by_unit.glance()["loglik"][0] - restricted),
    )


def test_dynamic_fixed_effects(case):
    entry, panel = case("dfe/xtpmg")
    result = xp.fit(entry["model"], panel)
    assert_case(entry, **with_short_run(result, "adjustment", "diff(pi)", "diff(y)"))


def test_hausman(case):
    entry, panel = case("hausman/xtpmg")
    stat = xp.hausman(xp.fit(OECD, panel, pooling="mean_group"), xp.fit(OECD, panel, **XTPMG)).stat
    assert_case(entry, stat=stat.sel(statistic="sigmamore"))
    assert_allclose(stat.sel(statistic=["jackknife", "classical"]), [1.04, 1.596], atol=0.005)


def test_cs_ardl_and_cs_dl(case):
    entry, panel = case("cs_ardl")
    result = xp.fit(f"{GROWTH} + ardl(2, 1) + csa(lags=3)", panel, pooling="mean_group")
    assert_case(entry, **with_short_run(result, "adjustment"))
    entry = case("cs_dl")[0]
    result = xp.fit(entry["model"].partition(";")[0], panel, pooling="mean_group")
    assert_case(entry, coef=result.params, se=result.std_errors)


@pytest.mark.parametrize(("lags", "first"), [(0, 1982), (2, 1983)])
def test_cs_ecm(case, lags, first):
    entry, panel = case(f"cs_ecm/lags{lags}", lambda frame: frame.year >= first)
    result = xp.fit(entry["model"].partition(";")[0], panel, method="ols")
    ours = with_short_run(result, "adjustment")
    assert_case(entry, coef=ours["coef"])
    if not lags:  # xtdcce2's own errors mix two parametrisations
        assert_allclose(ours["se"], [0.1893, 0.0429], atol=5e-5)


def test_bewley(case):
    entry, panel = case("bewley")
    result = xp.fit(OECD, panel, method="bewley")
    assert_case(entry, coef=result.params, se=result.std_errors)


def test_multipliers(case):
    entry, panel = case("multipliers")
    result = xp.fit("c ~ pi + y + ardl(2, 2, common=True)", panel)
    assert_case(entry, path=result.multipliers(10)["estimate"].sel(term="y"))


@pytest.mark.parametrize(("name", "other"), [("reer", "feer"), ("feer", "reer")])
def test_robust_means(case, name, other):
    entry, panel = case(f"robust_mean/{name}")
    fits = [
        xp.fit(
            f"log{name} ~ log{other} {rest}",
            panel,
            method=method,
            pooling="mean_group",
            average="robust",
        )
        for rest, method in (("| entity", "ols"), ("+ csa()", "cce"))
    ]
    assert_case(entry, coef=[f.params.item() for f in fits], se=[f.std_errors.item() for f in fits])


def ragged(frame):
    letter = frame.state.str[0]
    return ~(((letter == "M") & (frame.year <= 1972)) | ((letter == "N") & (frame.year == 1980)))


@pytest.mark.parametrize("kind", ["plain", "trend", "imposed"])
@pytest.mark.parametrize(("shape", "keep"), [("balanced", None), ("ragged", ragged)])
def test_augmented_mean_group(case, shape, keep, kind):
    entry, panel = case(f"amg/{shape}/{kind}", keep)
    result = xp.fit(entry["model"].partition(";")[0], panel, method="amg", impose=kind == "imposed")
    assert list(result.params["term"].values) == entry["order"]
    assert_case(entry, coef=result.params, se=result.std_errors)


@pytest.mark.parametrize("name", ["entity", "two_way"])
@pytest.mark.parametrize(("cov", "errors"), [("hetero", "se_robust"), ("cluster", "se_cluster")])
def test_quantiles(case, name, cov, errors):
    entry, panel = case(f"quantiles/{name}")
    result = xp.fit(entry["model"].partition(";")[0], panel, method="mmqr", cov=cov)
    parts = result.location_scale
    coef = np.vstack([parts["estimate"], result.params])
    assert_case(entry, coef=coef, **{errors: np.vstack([parts["std_error"], result.std_errors])})


@pytest.mark.parametrize("name", ["oecd_consumption", "feer_reer", "feer_feer"])
def test_the_short_run_of_the_pooled_mean_group(reference, read, name):
    entry = reference("dynamic")["pmg"]["cases"][name]
    panel = xp.as_panel(read(entry["file"]), "country", "year")
    result = xp.fit(f"{entry['y']} ~ {' + '.join(entry['x'])} + ardl(1, 1)", panel, **XTPMG)
    first = {"country": entry["first_unit"]["unit"]}
    for ours, theirs in (
        (result.params, entry["long_run"]),
        (result.std_errors, entry["long_run_se"]),
        (result.short_run["estimate"], entry["short_run_mean"]),
        (result.unit_short_run.sel(first), entry["first_unit"]["coef"]),
        (result.unit_short_run_std_errors.sel(first), entry["first_unit"]["se"]),
    ):
        assert_allclose(ours, list(theirs.values()), rtol=1e-6)
