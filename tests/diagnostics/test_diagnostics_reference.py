"""The diagnostics against plm, xtwest and other Stata output, on real panels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

from references import PLM_PANELS, plm_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

TRENDS = {"none": "n", "intercept": "c", "drift": "c", "trend": "ct"}


@pytest.fixture(params=PLM_PANELS)
def case(request, reference, read):
    """A panel's entry, its data, and its cases of one kind with their keys split."""
    panel, data = plm_panel(reference, read, request.param)

    def of_kind(kind):
        found = [
            (key.split("/")[1:], v) for key, v in panel["cases"].items() if key.startswith(kind)
        ]
        assert found
        return found

    return panel, data, of_kind


def test_dependence(case):
    panel, data, of_kind = case
    formula = panel["formula"]
    sources = {
        "within": (xp.fit(f"{formula} | entity", data, method="ols"),),
        "unit_ols": (formula, data),
        "y": (panel["y"], data),
        "ccemg": (xp.fit(f"{formula} + csa()", data, pooling="mean_group"),),
    }
    for (source, test), expected in of_kind("cd/"):
        found = xp.cd_test(*sources[source], test=test if "rho" not in test else "lm")
        name = {"rho": "mean_correlation", "absrho": "mean_absolute_correlation"}.get(test)
        assert_allclose(found.details[name] if name else found.stat, expected["stat"], rtol=1e-6)
        if test == "cd":
            assert_allclose(found.asymptotic_pvalue, expected["pvalue"], rtol=1e-4, atol=1e-300)


@pytest.mark.usefixtures("no_simulation")
def test_unit_roots(case):
    panel, data, of_kind = case
    for (test, trend, setting, *nodfcor), expected in of_kind("unitroot/"):
        options = {"trend": TRENDS[trend], "small_sample": not nodfcor}
        options |= (
            {"heteroskedastic": setting == "hetero"}
            if test == "hadri"
            else {"lags": int(setting[-1])}
        )
        name = {"madwu": "P", "Pm": "Pm", "invnormal": "Z"}.get(test)
        found = xp.unit_root(
            panel["y"], data, test="fisher" if name else test.replace("levinlin", "llc"), **options
        )
        if not name:
            assert_allclose(found.stat, expected["stat"], rtol=1e-6)
            assert_allclose(found.asymptotic_pvalue, expected["pvalue"], rtol=1e-4, atol=1e-300)
            continue
        # plm's p-values are MacKinnon's simulation of the Dickey-Fuller law and ours are our own.
        # Beyond his table, at 0.0001 in either tail, each extrapolates in its own way.
        if "first_unit" in expected:
            first = found.units.isel({panel["unit"][0]: 0})
            assert_allclose(first["t"], expected["first_unit"]["t"], rtol=1e-6)
            assert_allclose(first["pvalue"], expected["first_unit"]["pvalue"], atol=1e-3)
        if (abs(found.units["pvalue"] - 0.5) < 0.4999).all():
            assert_allclose(found.stat.sel(statistic=name), expected["stat"], rtol=0.005, atol=0.02)


@pytest.mark.usefixtures("no_simulation")
def test_cips(case):
    panel, data, of_kind = case
    for (trend, lags), expected in of_kind("cips/"):
        found = xp.unit_root(panel["y"], data, lags=int(lags[-1]), trend=TRENDS[trend])
        assert_allclose(found.stat, expected["stat"], rtol=1e-6)
        assert_allclose(found.details["truncated"], expected["stat_truncated"], rtol=1e-6)


def test_granger(case):
    panel, data, of_kind = case
    for (name, order), expected in of_kind("granger/"):
        formula = f"{panel['y']} ~ {panel['x1']}"
        found = xp.granger_test(formula, data, lags=int(order[-1]), bootstrap=0)
        assert_allclose(found.stat.sel(statistic=name), expected["stat"], rtol=1e-6)


@pytest.mark.usefixtures("no_simulation")
@pytest.mark.parametrize("name", ["feer", "money_demand"])
def test_westerlund(reference, read, name):
    panel = reference("westerlund")["panels"][name]
    data, formula = (
        xp.as_panel(read(panel["file"]), "country", "year"),
        f"{panel['y']} ~ {' + '.join(panel['x'])}",
    )
    settings = {
        "lags1_leads0": {"lags": 1, "bandwidth": 3},
        "lags1_leads1": {"lags": 1, "leads": 1, "bandwidth": 4},
        "aic0to2": {"lags": (0, 2), "bandwidth": 3},
    }
    for key, expected in panel["cases"].items():
        trend, setting = key.split("/")
        found = xp.coint_test(formula, data, "westerlund", trend=trend, **settings[setting])
        assert_allclose(found.stat, list(expected["stat"].values()), rtol=1e-6, err_msg=key)
        assert_allclose(found.asymptotic_pvalue, list(expected["pvalue"].values()), rtol=1e-5)


@pytest.mark.usefixtures("no_simulation")
@pytest.mark.parametrize(("y", "x"), [("reer", "feer"), ("feer", "reer")])
def test_stata_output_as_printed(reference, read, y, x):
    printed = {key: case["values"] for key, case in reference("published")["cases"].items()}
    data = xp.as_panel(read("feer.csv"), "country", "year")
    found = xp.coint_test(f"log{y} ~ log{x} - 1", data, "westerlund", lags=(0, 2), bandwidth=3)
    expected = printed[f"xtwest/{y}"]
    for name, stat in expected["stat"].items():
        assert round(found.stat.sel(statistic=name).item(), 3) == stat
        assert round(found.details[f"z_{name}"].item(), 3) == expected["z"][name]
    assert round(found.units["lags"].mean().item(), 2) == expected["mean_lags"]

    for key, series in ((f"log{y}", f"log{y}"), (f"d.log{y}", f"diff(log{y})")):
        cips = xp.unit_root(series, data, lags=1, trend="ct", truncated=True)
        assert round(cips.stat, 3) == printed[f"pescadf/{key}"]["tbar"]
    assert round(xp.cd_test(data[f"log{y}"]).stat, 2) == printed["xtcse2"][f"log{y}"]["cd"]
    cce = xp.fit(f"log{y} ~ log{x} + csa()", data, pooling="mean_group")
    assert round(xp.cd_test(cce).stat, 2) == printed[f"xtdcce2/ccemg/{y}"]["cd"]


PANELS = {
    "produc": ("log(gsp) ~ log(pc) + log(emp) + stationary(unemp)", "state", "year"),
    "grunfeld": ("inv ~ value + capital", "firm", "year"),
    "parity": ("ls ~ ld + is + uis", "country", "time"),
    "pwt91": ("log(rgdpna) ~ log(rnna) + log(emp) + hc", "country", "year"),
    "co2_gdp": ("log(co2pc) ~ log(gdppc) + log(gdppc)**2", "country", "year"),
    "orange_juice3d": ("logmove ~ log(price) + deal + feat", ["store", "brand"], "week"),
    "trade3d": (
        "log(trade) ~ log(gdp_o) + log(gdp_d) + rta + log(dist)",
        ["origin", "destination"],
        "year",
    ),
    "passthrough3d": ("lpm ~ lfp + lexr", ["country", "industry"], "month"),
    "money_demand": ("m1 ~ gdp + R | entity[time]", "country", "year"),
    "house_prices_us": ("log(price) ~ log(income) + spatial(W)", "state", "year"),
    "feer": ("logreer ~ logfeer + leads_lags(2) | entity", "country", "year"),
    "oecd_consumption": ("c ~ y + pi", "country", "year"),
    "growth_dcce": ("log_rgdpo ~ log_hc + log_ck + log_ngd", "id", "year"),
}


@pytest.mark.usefixtures("no_simulation")
@pytest.mark.parametrize("name", PANELS)
def test_diagnose_runs_and_its_advice_can_be_followed(read, name, monkeypatch):
    monkeypatch.setattr("xpanel._utils.tuning.DIAGNOSE_MAX_DRAWS", 39)
    formula, entity, time = PANELS[name]
    options = {"entity": entity, "time": time, "context": {"W": read("usaw49.csv", index_col=0)}}
    report = xp.diagnose(formula, read(f"{name}.csv"), **options)
    assert "Not computed" not in repr(report)
    result = xp.fit(report.formula, read(f"{name}.csv"), **options, **report.options)
    assert np.isfinite(result.std_errors).all()
