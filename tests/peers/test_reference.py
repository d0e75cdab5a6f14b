"""Agreement with other software on real panels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.covariance.long_run import LongRun, long_run_covariance

from references import PLM_PANELS, assert_matches, plm_panel

UNFILTERED = {"kernel": "bartlett", "prewhiten": False, "small_sample": False}


@pytest.mark.parametrize("name", PLM_PANELS)
@pytest.mark.parametrize(
    ("case", "effects"), [("individual", "entity"), ("twoways", "entity + time")]
)
def test_within_matches_plm(reference, read, name, case, effects):
    panel, data = plm_panel(reference, read, name)
    expected = panel["cases"][f"within/{case}"]
    options = {
        "se": {"cov": "iid"},
        "se_cluster_sss": {},
        "se_cluster_hc0": {"small_sample": False},
        "se_dk_lag3": {"cov": "driscoll_kraay", "bandwidth": 4},
    }
    for key, chosen in options.items():
        result = xp.fit(f"{panel['formula']} | {effects}", data, method="ols", **chosen)
        assert_matches(result, expected["coef"], expected[key], 1e-9)
    assert (result.nobs, result.df_resid) == (expected["nobs"], expected["df_resid"])


@pytest.mark.filterwarnings("ignore:changing_period_means")
@pytest.mark.parametrize("name", PLM_PANELS)
@pytest.mark.parametrize(
    ("case", "effects"),
    [
        ("mg", "0"),
        ("dmg", "entity + time"),
        ("mg/trend", "entity[time]"),
        ("dmg/trend", "entity[time] + time"),
    ],
)
def test_mean_group_matches_plm(reference, read, name, case, effects):
    panel, data = plm_panel(reference, read, name)
    expected = panel["cases"][f"pmg/{case}"]
    result = xp.fit(f"{panel['formula']} | {effects}", data, method="ols", pooling="mean_group")
    hidden = ("trend", "(Intercept)") if case != "mg" else ()
    coef, se = (
        {k: v for k, v in expected[key].items() if k not in hidden} for key in ("coef", "se")
    )
    assert_matches(result, coef, se, 1e-7)


def test_panel_dols_matches_lm(reference, read):
    cases = reference("panel_dols")["cases"]
    assert len(cases) == 15
    for case in cases.values():
        dynamics = f"leads_lags({case['lags']}, common={case['short_run'] == 'common'})"
        effects = {"c": "entity", "ct": "entity[time]"}[case["deterministic"]]
        result = xp.fit(
            f"{case['y']} ~ {' + '.join(case['x'])} + {dynamics} | {effects}",
            read(case["file"]),
            entity=case["unit"],
            time=case["time"],
            cov="cluster",
            small_sample=False,
        )
        assert_matches(result, case["coef"], case["se_cluster_hc0"], 1e-9)
        assert result.nobs == case["nobs"]
        assert_allclose(result.glance()["rss"], case["rss"], rtol=1e-10)


def test_mark_and_sul_money_demand(read):
    data = xp.as_panel(read("money_demand.csv"), "country", "year")
    result = xp.fit("m1 ~ gdp + R + leads_lags(2) | entity[time]", data)
    assert result.params.round(2).values.tolist() == [1.08, -0.02]


@pytest.mark.filterwarnings("ignore:unstable")
@pytest.mark.parametrize("name", ["produc", "house_prices"])
@pytest.mark.parametrize(("case", "order"), [("WX", 1), ("WX_W2X", 2)])
def test_spatial_two_stage_matches_linearmodels(reference, read, name, case, order):
    panel = reference("spatial")["panels"][name]
    expected = panel["cases"][f"instruments/{case}"]
    data = xp.as_panel(read(panel["file"]), panel["unit"], panel["time"])
    formula = f"{panel['y']} ~ {' + '.join(panel['x'])} + spatial(W, order={order}) | entity"
    context = {"W": read(panel["weights"], index_col=0)}
    for key, cov in (("se", "iid"), ("se_cluster_hc0", "cluster")):
        result = xp.fit(formula, data, cov=cov, small_sample=False, context=context)
        assert_matches(result, expected["coef"], expected[key], 1e-9)


# Ireland's interest rate, on its own, has an autocorrelation of 0.4.
@pytest.mark.filterwarnings("ignore:stationary_regressor")
@pytest.mark.parametrize("software", ["arch", "cointReg"])
@pytest.mark.parametrize("name", ["parity", "money_demand"])
@pytest.mark.parametrize(("trend", "effects"), [("c", "entity"), ("ct", "entity[time]")])
def test_unit_dols_matches_single_series_software(reference, read, software, name, trend, effects):
    panel = reference("single_unit")[software]["panels"][name]
    data = xp.as_panel(read(panel["file"]), panel["unit"], panel["time"])
    relation = f"{panel['y']} ~ {' + '.join(panel['x'])}"
    formula = f"{relation} + leads_lags(2) | {effects}"
    result = xp.fit(formula, data, pooling="mean_group", bandwidth=5, **UNFILTERED)
    for unit, expected in panel["cases"][f"dols/{trend}/lags2_leads2"]["units"].items():
        assert_allclose(result.unit_params.sel(country=unit), expected["coef"], rtol=1e-7)
        assert_allclose(result.unit_std_errors.sel(country=unit), expected["se"], rtol=1e-7)

    # On one unit, Driscoll-Kraay is arch's heteroskedasticity- and autocorrelation-robust matrix.
    formula = f"{relation} + leads_lags(lags=1, leads=0) | {effects}"
    robust = panel["cases"].get(f"dols/{trend}/lags1_leads0_robust", {"units": {}})
    for unit, expected in robust["units"].items():
        result = xp.fit(formula, data.sel(country=[unit]), cov="driscoll_kraay", bandwidth=5)
        assert_allclose(result.params, expected["coef"], rtol=1e-7)
        assert_allclose(result.std_errors, expected["se"], rtol=1e-7)


@pytest.mark.parametrize("software", ["sandwich", "cointReg"])
def test_long_run_covariances_match_r(reference, read, software):
    changes = read("parity.csv").query("country == 'GBR'")[["ls", "ld", "is"]].diff().dropna()
    changes -= changes.mean()
    for name, expected in reference("lrv")[software]["cases"].items():
        columns, kernel, rule, *prewhite = name.split("/")
        series = (changes if columns == "all" else changes[["ld"]]).to_numpy()

        def estimate(bandwidth, series=series, kernel=kernel, prewhite=prewhite):
            recipe = LongRun("bartlett", 1).overridden(kernel, bandwidth, bool(prewhite))
            return long_run_covariance(series, np.ones(len(series), bool), recipe)

        found = estimate(expected["bandwidth"])
        assert_allclose(found.omega, expected["omega"], rtol=1e-9, err_msg=name)
        if "delta" in expected:
            assert_allclose(found.delta, expected["delta"], rtol=1e-9, err_msg=name)
        if rule in ("andrews", "neweywest"):
            if rule == "andrews" and software == "sandwich":
                rule = "andrews_intercept"
            chosen = estimate(f"{rule.replace('yw', 'y_w')}_unscaled").bandwidth
            assert_allclose(chosen, expected["bandwidth"], rtol=1e-9, err_msg=name)
