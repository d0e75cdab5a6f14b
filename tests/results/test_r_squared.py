import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import xpanel as xp

import oracle
from panels import long_panel

NAMES = ["r2", "r2_within", "sigma"]


@pytest.mark.parametrize("rest", ["", "| entity", "+ leads_lags(1) | entity + time"])
def test_r2_is_that_of_the_regression_with_dummies(produc, rest):
    data = produc.assign(emp=produc.emp.where((produc.region != 3) | (produc.year > 1972)))
    formula = f"log(gsp) ~ log(emp) {rest}"
    y, x = xp.design(formula, data).to_pandas()
    result = xp.fit(formula, data, method="auto" if "leads" in rest else "ols")
    unexplained = 1 - sm.OLS(y, x, hasconst=True).fit().rsquared
    assert 1 - result.glance()["r2"].item() == pytest.approx(unexplained, rel=1e-7)


def test_a_model_without_a_constant_has_no_r2(produc):
    assert "r2" not in xp.fit("log(gsp) ~ log(emp) - 1", produc, method="ols").glance()


def test_a_mean_group_has_the_figures_of_the_regression_with_unit_slopes():
    frame = long_panel("gaps").dropna()
    effects = oracle.dummies(frame, ["i"])
    x = np.hstack([effects, oracle.dummies(frame, ["i"], frame["x"])])
    full, bare = (sm.OLS(frame["y"], each, hasconst=True).fit() for each in (x, effects))
    result = xp.fit("y ~ x | entity", frame, method="ols", pooling="mean_group")
    expected = [full.rsquared, 1 - full.ssr / bare.ssr, np.sqrt(full.scale)]
    assert_allclose(result.glance()[NAMES].iloc[0], expected, rtol=1e-10)


@pytest.mark.parametrize("method", ["fmols", "mols"])
def test_the_within_r2_of_a_modified_fit_is_taken_at_its_own_slopes(method):
    frame = long_panel()
    result = xp.fit("y ~ z | entity", frame.assign(z=frame["z"] - 0.3 * frame["x"]), method=method)
    rows = frame[frame["t"] > 1980].assign(z=lambda f: f["z"] - 0.3 * f["x"])
    y, z = (rows[name] - rows.groupby("i")[name].transform("mean") for name in "yz")
    expected = 1 - ((y - result.params.item() * z) ** 2).sum() / (y**2).sum()
    assert result.glance()["r2_within"].item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(
    ("rest", "options", "reported"),
    [
        ("| entity + time", {}, NAMES),
        ("| entity + time", {"pooling": "mean_group"}, NAMES),
        ("| entity + time", {"method": "sdols"}, NAMES),
        ("| entity + time", {"method": "sdols", "pooling": "mean_group"}, NAMES),
        ("+ spatial(W) | entity", {}, NAMES),
        ("+ csa()", {}, NAMES),
        ("+ csa()", {"pooling": "mean_group"}, NAMES),
        ("+ factors(1)", {"method": "pc1"}, NAMES),
        ("+ factors(1)", {"method": "ife"}, ["r2", "sigma"]),
        ("| entity", {"method": "amg", "impose": True}, ["r2", "sigma"]),
        ("", {"method": "ols"}, ["r2", "sigma"]),
        ("+ ardl(1, 1)", {}, ["sigma"]),
        ("+ ardl(1, 1, common=True)", {}, ["sigma"]),
        ("+ factors(1)", {}, []),
        ("+ factors(1)", {"method": "pc2", "cov": "cluster"}, []),
        ("+ spatial(W) + region | time", {}, []),
        ("| entity", {"method": "dgls"}, []),
        ("| entity", {"method": "mmqr"}, []),
    ],
)
def test_each_estimator_reports_what_its_residuals_give(produc, rest, options, reported):
    result = xp.fit(f"log(gsp) ~ log(emp) {rest}", produc, **options)
    figures = result.glance().dropna(axis=1)
    assert [name for name in NAMES if name in figures] == reported
    rss, y = (result.resids**2).sum(), np.log(produc["gsp"]).where(result.resids.notnull())
    if "r2" in reported:
        assert_allclose(1 - figures["r2"], rss / ((y - y.mean()) ** 2).sum(), rtol=1e-8)
    if "sigma" in reported:
        assert_allclose(figures["sigma"], np.sqrt(rss / result.df_resid), rtol=1e-8)
