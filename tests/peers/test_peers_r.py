"""Agreement with plm, fixest and sandwich; make_r_values.R made the values."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from peer_values import assert_slopes, cases, sample

import xpanel as xp

from_r = partial(cases, "r_values.json")

# These warn that a method does not suit the data, which has no bearing on agreement.
unsuited = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

TRENDS = {"none": "n", "intercept": "c", "drift": "c", "trend": "ct"}


@from_r("within")
def test_within_matches_plm(name, settings, expected):
    effect, cov = settings
    effects = {"individual": "entity", "twoways": "entity + time"}[effect]
    options = {
        "iid": {"cov": "iid"},
        "sss": {},
        "HC0": {"small_sample": False},
        "SCC": {"cov": "driscoll_kraay", "bandwidth": 4},
    }[cov]
    result = xp.fit(f"y ~ x + z | {effects}", sample(name), method="ols", **options)
    # plm's robust errors with unbalanced two-way effects are up to 5e-9 from exact arithmetic.
    rounded = (name, effect) == ("pwt_unbalanced", "twoways") and cov != "iid"
    assert_slopes(result, expected, 1e-8 if rounded else 1e-10)


@unsuited
@from_r("pmg")
def test_mean_groups_match_plm(name, settings, expected):
    formula, options = {
        "mg": ("y ~ x + z | entity", {"method": "ols"}),
        "dmg": ("y ~ x + z | entity + time", {"method": "ols"}),
        "cmg": ("y ~ x + z + csa()", {}),
    }[settings[0]]
    assert_slopes(xp.fit(formula, sample(name), pooling="mean_group", **options), expected, 1e-10)


@unsuited
@from_r("pcce")
def test_pooled_cce_matches_plm(name, settings, expected):
    effects = {"intercept": "entity", "trend": "entity[time]"}[settings[0]]
    result = xp.fit(f"y ~ x + z + csa() | {effects}", sample(name))
    # plm scales the errors of an unbalanced panel by the mean T over the least T.
    lengths = sample(name).y.count("year")
    se = np.array(expected["se"]) * float(lengths.min() / lengths.mean())
    # Here the averages are nearly a trend, and plm's slopes are 5e-11 from exact arithmetic.
    rounded = (name, effects) == ("co2_balanced", "entity[time]")
    assert_slopes(result, expected | {"se": se}, 1e-9 if rounded else 1e-10)


@from_r("pcdtest")
def test_dependence_tests_match_plm(name, settings, expected):
    (source, test), data = settings, sample(name)
    if source == "within":
        found = xp.cd_test(xp.fit("y ~ x + z | entity", data, method="ols"), test=test)
    else:
        found = xp.cd_test({"series": "y", "by_unit": "y ~ x + z"}[source], data, test=test)
    assert_allclose(found.stat, expected["stat"], rtol=1e-10)
    assert_allclose(found.asymptotic_pvalue, expected["pvalue"], rtol=1e-8, atol=1e-300)


@unsuited
@from_r("purtest")
def test_unit_root_tests_match_plm(name, settings, expected):
    test, exo, dfcor = settings
    options = {
        "ips": {"test": "ips", "lags": 1, "bootstrap": 0},
        "levinlin": {"test": "llc", "lags": 1, "bootstrap": 0},
        "hadri": {"test": "hadri"},
    }[test]
    found = xp.unit_root(sample(name).y, trend=TRENDS[exo], small_sample=dfcor == "TRUE", **options)
    assert_allclose(found.stat, expected["stat"], rtol=1e-10)
    assert_allclose(found.asymptotic_pvalue, expected["pvalue"], rtol=1e-8, atol=1e-300)


@unsuited
@from_r("cipstest")
def test_cips_matches_plm(name, settings, expected):
    trend, lags = settings
    found = xp.unit_root(sample(name).y, trend=TRENDS[trend], lags=int(lags), bootstrap=0)
    assert_allclose(found.stat, expected["stat"], rtol=1e-10)


@unsuited
@from_r("pgrangertest")
def test_granger_test_matches_plm(name, settings, expected):
    found = xp.granger_test("y ~ x", sample(name), lags=int(settings[0]), bootstrap=0)
    assert_allclose(found.stat.sel(statistic=list(expected)), list(expected.values()), rtol=1e-10)


@from_r("feols")
def test_least_squares_matches_fixest(name, settings, expected):
    formula, options = {
        "iid": ("y ~ x + z | entity + time", {"cov": "iid"}),
        "hetero": ("y ~ x + z | entity", {"cov": "hetero"}),
        "trends": ("y ~ x + z | entity[time]", {}),
        "two_way": ("y ~ x + z | entity", {"cluster": ["entity", "time"]}),
        "shifts": ("d(y) ~ l(x, 0:2) + f(x) | entity", {}),
        "dummies": ("y ~ x + z + factor(year) | entity", {}),
    }[settings[0]]
    result = xp.fit(formula, sample(name), method="ols", **options)
    if "cov" not in options:
        # In the clusters' factor (n-1)/(n-k), fixest's k also has an intercept and units' trends.
        n, k = result.nobs, result.params.size
        trends = sample(name).y.shape[0] if settings == ["trends"] else 0
        assert expected["k"] == k + 1 + trends
        se = np.array(expected["se"]) * np.sqrt((n - expected["k"]) / (n - k))
        expected = expected | {"se": se}
    assert_slopes(result, expected, 1e-10)


@from_r("kernHAC")
def test_driscoll_kraay_of_one_unit_matches_sandwich(name, settings, expected):
    result = xp.fit(
        "diff(y) ~ diff(x) + diff(z)",
        sample(name).sel(country=["USA"]),
        method="ols",
        cov="driscoll_kraay",
        kernel=settings[0].lower().replace(" ", "_"),
        bandwidth=3.5,
    )
    assert_allclose(result.cov, expected["cov"], rtol=1e-10)
