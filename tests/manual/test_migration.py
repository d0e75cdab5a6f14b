"""The calls on the migration page, run as printed there, against the other programs' output."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]

PAGE = (Path(__file__).parents[2] / "docs" / "migration.md").read_text(encoding="utf-8")
ROWS = {
    theirs: (ours.replace("\\|", "|"), same)
    for theirs, ours, same in re.findall(r"^\| `(.+?)` \| `(xp\..+?)` \| (.+) \|$", PAGE, re.M)
}
PLM = {
    'plm(y ~ x, model="within")': ("within/individual", "se"),
    'plm(y ~ x, effect="twoways")': ("within/twoways", "se"),
    'vcovHC(m, type="sss")': ("within/individual", "se_cluster_sss"),
    'vcovHC(m, type="HC0")': ("within/individual", "se_cluster_hc0"),
    "vcovSCC(m, maxlag=3)": ("within/individual", "se_dk_lag3"),
    'pmg(y ~ x, model="mg")': ("pmg/mg", "se"),
    'pmg(y ~ x, model="dmg")': ("pmg/dmg", "se"),
    'pmg(y ~ x, model="cmg")': ("pmg/cmg", "se"),
    'pcce(y ~ x, model="p")': ("pcce/p", "se"),
    'pcce(y ~ x, model="p", trend=TRUE)': ("pcce/p/trend", "se"),
    "pcdtest(y ~ x)": ("cd/unit_ols/cd", None),
    'pcdtest(d$y, test="sclm")': ("cd/y/sclm", None),
    'purtest(d$y, test="levinlin", exo="intercept", lags=1, dfcor=TRUE)': (
        "unitroot/levinlin/intercept/lags1",
        None,
    ),
    'purtest(d$y, test="ips", exo="trend", lags=1, dfcor=TRUE)': ("unitroot/ips/trend/lags1", None),
    'purtest(d$y, test="hadri", exo="intercept")': (
        "unitroot/hadri/intercept/hetero/nodfcor",
        None,
    ),
    'cipstest(d$y, lags=1, type="drift")': ("cips/drift/lags1", None),
    "pgrangertest(y ~ x, order=2)": ("granger/Ztilde/order2", None),
}
SINGLE_SERIES = {
    'cointRegD(x, y, 1, kernel="ba", bandwidth=5, n.lag=2, n.lead=2)': ("cointReg", "c"),
    'DynamicOLS(y, x, "ct", lags=2, leads=2).fit(bandwidth=4)': ("arch", "ct"),
}
FULLY_MODIFIED = 'cointRegFM(x, y, 1, kernel="ba", bandwidth=5)'
STATA = {
    "xtdcce2 y x, crosssectional(_all)": (
        "xtdcce2/ccemg/reer",
        lambda r, v: ([r.params.item(), r.std_errors.item()], [v["coef"], v["se"]], 7),
    ),
    "xtdolshm y x, nlags(2) nleads(2)": (
        "xtdolshm/reer",
        lambda r, v: ([r.params.sel(term="x"), r.nobs], [v["coef"], v["nobs"]], 7),
    ),
    "xtwest y x, lags(0 2)": ("xtwest/reer", lambda r, v: (r.stat, list(v["stat"].values()), 3)),
    "pescadf y, lags(1) trend": ("pescadf/logreer", lambda r, v: (r.stat, v["tbar"], 3)),
    "xtcse2 y": ("xtcse2", lambda r, v: (r.stat, v["logreer"]["cd"], 2)),
}
# Compared in methods/test_error_correction_references.py.
ERROR_CORRECTION = {
    "xtdcce2 d.y d.x, lr(L.y x) p(L.y x) cross(_all) cr_lags(0)",
    "xtpmg d.y d.x, lr(l.y x) pmg",
    "xtpmg d.y d.x, lr(l.y x) dfe cluster(id)",
    "xtmg y x, robust",
    "mmqreg y x, q(25 50 75) abs(id) robust",
}
# Compared in methods/test_breaks.py and methods/test_global_trends.py.
FACTORS_AND_BREAKS = {
    "xtbreak y x, trim(0.1)",
    'Eup(y ~ -1 + x, additive.effects="individual", factor.dim=1)',
}


def run(row, data):
    scope = {"xp": xp, "data": data}
    exec(f"result = {ROWS[row][0]}", scope)  # noqa: S102
    return scope["result"]


@pytest.fixture(scope="module")
def rates(read):
    return xp.as_panel(read("feer.csv"), "country", "year").rename(logreer="y", logfeer="x")


@pytest.fixture(scope="module")
def parity(read):
    return xp.as_panel(read("parity.csv"), "country", "time").rename(ls="y", ld="x")


def test_every_row_that_claims_agreement_is_compared():
    claimed = {row for row, (_, same) in ROWS.items() if same != "-"}
    fixest = {row for row in ROWS if row.startswith("feols")}  # see peers/test_peers_r.py
    elsewhere = {*fixest, *ERROR_CORRECTION, *FACTORS_AND_BREAKS}
    assert claimed == {*PLM, *SINGLE_SERIES, FULLY_MODIFIED, *STATA, *elsewhere}
    assert len(ROWS) == PAGE.count("| `xp.")


@pytest.mark.parametrize("row", ROWS)
def test_every_row_runs(produc, row):
    result = run(row, produc.assign(y=np.log(produc.gsp), x=np.log(produc.emp)))
    assert np.isfinite(result.params if isinstance(result, xp.Result) else result.stat).all()


@pytest.mark.parametrize("row", PLM)
def test_plm(reference, rates, row):
    (case, errors), result = PLM[row], run(row, rates)
    expected = reference("plm")["panels"]["feer"]["cases"][case]
    if errors is None:
        assert_allclose(np.ravel(result.stat)[-1], expected["stat"], rtol=1e-6)
    else:
        assert_allclose(result.params, expected["coef"]["logfeer"], rtol=1e-7)
        assert_allclose(result.std_errors, expected[errors]["logfeer"], rtol=1e-7)


@pytest.mark.parametrize("row", STATA)
def test_stata_as_printed(reference, rates, row):
    case, pick = STATA[row]
    ours, theirs, digits = pick(run(row, rates), reference("published")["cases"][case]["values"])
    assert_allclose(ours, theirs, rtol=0, atol=0.5 * 10**-digits)


@pytest.mark.parametrize("row", SINGLE_SERIES)
def test_dols_of_single_series(reference, parity, row):
    (software, trend), result = SINGLE_SERIES[row], run(row, parity)
    cases = reference("single_unit")[software]["panels"]["parity"]["cases"]
    for unit, expected in cases[f"dols/{trend}/lags2_leads2"]["units"].items():
        assert_allclose(result.unit_params.sel(country=unit), expected["coef"], rtol=1e-7)
        assert_allclose(result.unit_std_errors.sel(country=unit), expected["se"], rtol=1e-7)


def fully_modified(y, x, trend, first, multiplier, demean=False, detrend=False):
    """The slope of one series by FM-OLS with Bartlett bandwidth 5, under the given conventions."""

    def residuals(y, z):
        return y - z @ np.linalg.lstsq(z, y)[0]

    z = np.column_stack([x, np.vander(np.arange(len(y)), 1 + trend)])
    u, n = residuals(y[first:], z[first:])[1 - first :], len(y) - 1
    v = np.diff(residuals(x, z[:, 1:]) if detrend else x)
    both = np.column_stack([u, v - demean * v.mean()])
    delta = sum((1 - j / 5) * both[: n - j].T @ both[j:] for j in range(5)) / n
    omega = delta + delta.T - both.T @ both / n
    rho = omega[0, 1] / omega[1, 1]
    bias = np.eye(z.shape[1])[0] * multiplier * (delta[1, 0] - delta[1, 1] * rho)
    return np.linalg.solve(z[1:].T @ z[1:], z[1:].T @ (y[1:] - rho * v) - bias)[0]


@pytest.mark.parametrize("trend", [False, True])
def test_four_conventions_explain_the_gaps_in_fmols(reference, parity, trend):
    key, length = "ct" if trend else "c", parity.sizes["time"]
    theirs = {
        name: reference("single_unit")[name]["panels"]["parity"]["cases"][f"fmols/{key}/{case}"]
        for name, case in (("cointReg", "bartlett5"), ("arch", "bartlett_lags4"))
    }
    ours = run(FULLY_MODIFIED, parity)
    if trend:
        ours = xp.fit("y ~ x | entity[time]", parity, pooling="mean_group", bandwidth=5)
    for unit, slope in ours.unit_params.sel(term="x").to_series().items():
        series = (parity.y.sel(country=unit).values, parity.x.sel(country=unit).values, trend)
        found = [
            fully_modified(*series, 1, length - 1, demean=trend),
            fully_modified(*series, 0, length),
            fully_modified(*series, 0, length - 1, detrend=trend),
        ]
        expected = [slope, *(np.ravel(each["units"][unit]["coef"])[0] for each in theirs.values())]
        assert_allclose(found, expected, rtol=1e-7)
