"""CDw, CD*, PANIC, the CCE test of cointegration and the pooled Granger test."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.diagnostics.unit_roots.panic import idiosyncratic

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]

TESTS = {
    "cdw": partial(xp.cd_test, "diff(y)", test="cdw"),
    "cd_star": partial(xp.cd_test, "diff(y)", test="cd_star"),
    "panic": partial(xp.unit_root, "y", test="panic", lags=1),
    "cce": partial(xp.coint_test, "y ~ x", test="cce", progress=False),
    "jks": partial(xp.granger_test, "diff(y) ~ diff(x)", test="jks"),
}


def walks(n=12, t=30, seed=0):
    rng = np.random.default_rng(seed)
    y, x = (rng.normal(size=(2, n, t)) + rng.normal(1, 1, (2, n, 1)) * rng.normal(size=t)).cumsum(2)
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, {"i": range(n), "t": range(t)})


def without_components(values, r):
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    return values - left[:, :r] * sizes[:r] @ right[:r], left[:, :r]


def pesarans_cd(values):
    n, t = values.shape
    return np.sqrt(2 * t / (n * (n - 1))) * np.triu(np.corrcoef(values), 1).sum()


@pytest.fixture(scope="module")
def houses(read):
    data = xp.as_panel(read("house_prices_us.csv"), "state", "year").transpose("state", "year")
    return data.assign(y=np.log(data.price), x=np.log(data.income))


@pytest.fixture(scope="module")
def outside(reference):
    known = reference("global_trends")
    return {name: case["values"] for name, case in known["cases"].items()} | known["ours"]


def test_panic_matches_pvars_and_panicr(houses, outside):
    own = idiosyncratic(houses.y.values[None], "ct", 2)[0][0]
    assert_allclose([np.sum(own**2), own[0, 8]], list(outside["panic/components"].values()))
    test = xp.unit_root("y", houses, test="panic", factors=2, lags=1)
    ratios = np.array([test.stat, test.units["t"][0]]) * np.sqrt(26 / 24)
    assert_allclose(ratios, list(outside["panic/adf"].values()), rtol=1e-10)


@pytest.mark.parametrize("lags", [1, 2])
def test_the_cce_test_matches_plm(houses, outside, lags):
    test = xp.coint_test("y ~ x", houses, "cce", factors=1, lags=lags, bootstrap=0)
    assert_allclose(test.stat, outside["cce_coint/plm"][f"lags{lags}"], rtol=1e-8)
    assert_allclose(test.details["slope_1"], outside["cce_coint/plm"]["b"], rtol=1e-8)


def test_cd_star_differs_from_csdm_only_by_its_scaling(houses, outside):
    change = np.diff(houses.y.values)
    scaled = (change - change.mean(axis=1, keepdims=True)) / change.std(axis=1, keepdims=True)
    for r in range(1, 5):
        ours = xp.cd_test("diff(y)", houses, test="cd_star", factors=r, lags=0).stat
        assert_allclose(ours, outside["cd_star"]["factors_1_to_4"][r - 1], rtol=1e-8)
        assert_allclose(written_out_cd_star(change, r), ours)
        theirs = written_out_cd_star(scaled, r, one_scale=True)
        assert_allclose(theirs, outside["cd_star/csdm"][r - 1], rtol=1e-9)


def written_out_cd_star(values, r, one_scale=False):
    u, loadings = without_components(values - values.mean(axis=1, keepdims=True), r)
    s = np.ones(len(u)) if one_scale else u.std(axis=1)
    theta = 1 - np.mean((1 - s * (loadings @ loadings.T @ (1 / s))) ** 2)
    return (pesarans_cd(u) + theta * np.sqrt(u.shape[1] / 2)) / (1 - theta)


def test_the_pooled_granger_test_gives_the_specifications_values(houses, outside):
    test, expected = TESTS["jks"](houses, bootstrap=0), outside["jks"]
    found = [test.details["lag(diff(x), 1)"], test.details["wald_het"]]
    found += [test.details["wald_xtgrangert"], test.stat]
    assert_allclose(found, list(expected.values())[2:], rtol=1e-8)


def test_cd_star_equals_its_written_out_formula():
    data = walks()
    found = xp.cd_test("diff(y)", data, test="cd_star", factors=2, lags=0)
    assert_allclose(found.stat, written_out_cd_star(np.diff(data.y), 2))
    assert found.pvalue >= found.asymptotic_pvalue


def test_cdw_is_cd_of_some_signs_and_cdw_plus_adds_the_large_correlations():
    data = walks(n=6, t=60)
    change = np.diff(data.y)
    plus, plain = xp.cd_test("diff(y)", data, test="cdw", lags=0).stat.values
    signs = 1 - 2 * (np.arange(64)[:, None] >> np.arange(6) & 1)
    assert min(abs(pesarans_cd(change * each[:, None]) - plain) for each in signs) < 1e-10
    rho = np.abs(np.triu(np.corrcoef(change), 1))
    assert plus - plain == pytest.approx(rho[rho > 2 * np.sqrt(np.log(6) / 59)].sum())
    assert plus > plain


def test_panic_equals_separate_regressions():
    data = walks()
    own = without_components(np.diff(data.y), 1)[0].cumsum(axis=1)
    ratios = [sm.OLS(np.diff(e)[1:], np.c_[e[1:-1], np.diff(e)[:-1]]).fit().tvalues[0] for e in own]
    test = xp.unit_root("y", data, test="panic", factors=1, lags=1)
    assert_allclose(test.units["t"], ratios)
    assert test.details["factors"].sizes == {"t": 30, "factor": 1}


def test_with_one_factor_the_cce_test_is_cips_of_the_cce_errors():
    data = walks()
    errors = data.y - xp.fit("y ~ x + csa()", data).params.item() * data.x
    found = xp.coint_test("y ~ x", data, "cce", factors=1, lags=1, bootstrap=0)
    assert_allclose(found.stat, xp.unit_root(errors, lags=1, bootstrap=0).stat)


def test_the_pooled_granger_coefficient_is_the_jackknife_of_dummy_regressions():
    data = walks().diff("t").isel(t=slice(28))
    formula = "y ~ lag(x) | entity[lag(y)]"
    parts = [data.isel(t=each) for each in (slice(None), slice(14), slice(14, None))]
    whole, first, second = (xp.fit(formula, each, method="ols").params.item() for each in parts)
    test = xp.granger_test("y ~ x", data, test="jks", bootstrap=0)
    assert_allclose(test.details["lag(x, 1)"], 2 * whole - (first + second) / 2)


@pytest.mark.parametrize("name", TESTS)
@settings(max_examples=4)
@given(seed=st.integers(0, 99))
def test_order_and_units_of_measure_change_nothing(name, seed):
    data = walks(seed=seed)
    other = data.isel(i=np.random.default_rng(seed).permutation(12)).transpose()
    plain, moved = TESTS[name](data), TESTS[name](other.assign(y=other.y * 1e4, x=other.x / 50))
    assert_allclose(moved.stat, plain.stat, rtol=1e-7)
    assert_allclose(moved.pvalue, plain.pvalue, rtol=1e-6)


@pytest.mark.parametrize("name", TESTS)
def test_a_batch_equals_its_slices(name):
    slices = [walks(seed=seed) for seed in range(2)]
    batch, alone = TESTS[name](xr.concat(slices, "draw")), list(map(TESTS[name], slices))
    assert_allclose(batch.stat, [each.stat for each in alone], rtol=1e-8)
    assert_allclose(batch.pvalue, [each.pvalue for each in alone], rtol=1e-6)


@pytest.mark.parametrize("name", TESTS)
def test_an_unbalanced_panel_is_refused_with_a_remedy(name):
    data = walks()
    data["y"][2, 5] = np.nan
    with pytest.raises(xp.PanelError, match=r"(?s)balance.*test='"):
        TESTS[name](data)


@pytest.mark.parametrize("name", ["cd_star", "panic", "cce"])
def test_too_many_factors_are_refused(name):
    with pytest.raises(xp.XPanelError, match=r"at most|from 1 to 2"):
        TESTS[name](walks(), factors=20)


def test_plain_cd_on_residuals_that_sum_to_zero_names_the_valid_test():
    fit = xp.fit("diff(y) ~ diff(x) | entity + time", walks(), method="ols")
    for residuals in (fit, fit.resids):
        with pytest.warns(xp.PanelWarning, match="test='cdw'"):
            xp.cd_test(residuals)


def test_diagnose_allows_for_the_factors_that_it_finds():
    data, rng = walks(30, 50), np.random.default_rng(1)
    trend = rng.normal(1, 1, (30, 1)) * rng.normal(size=50).cumsum()
    data["y"] = data.x + 3 * trend + rng.normal(size=(30, 50))
    found = xp.diagnose("y ~ x", data)
    assert found.tests["dependence by CDw"].pvalue[0] < 0.01
    assert found.tests["unit root of x, less its factors"].pvalue > 0.05
    assert found.tests["cointegration by CCE"].pvalue < 0.05
    assert "csa()" in found.formula
