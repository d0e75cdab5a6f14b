"""What an estimator does not declare is off. First differences declare very little."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


@pytest.fixture(scope="module")
def panel():
    return xp.as_panel(long_panel("gaps"))


@pytest.fixture(scope="module")
def result(panel):
    return xp.fit("y ~ x | entity", panel, method="fd")


def test_a_fit_in_differences_explains_the_differences(panel, result):
    change = (panel["y"] - panel["y"].shift(t=1)).where(result.resids.notnull())

    xr.testing.assert_allclose((result.fitted + result.resids).transpose(*change.dims), change)
    r2 = 1 - (result.resids**2).sum() / (change**2).sum()  # about zero, for want of a constant
    assert_allclose(result.glance()["r2"].item(), r2, rtol=1e-10)


def test_it_has_no_prediction(panel, result):
    with pytest.raises(xp.XPanelError, match="method='fd' offers no predictions"):
        result.predict(panel)


@pytest.mark.parametrize("call", [xp.Result.trial, xp.simulate.like])
def test_it_has_no_look_alikes(result, call):
    with pytest.raises(xp.XPanelError, match="method='fd'"):
        call(result)


def test_it_has_no_search_for_break_dates(panel):
    with pytest.raises(xp.XPanelError, match="method='fd' cannot be fitted at estimated break"):
        xp.fit("y ~ x + breaks('bic') | entity", panel, method="fd")


def test_its_curve_still_has_a_turning_point(panel):
    result = xp.fit("y ~ x + x**2 | entity", panel, method="fd")
    linear, square = result.params.sel(term=["x", "x**2"]).values
    assert_allclose(result.turning_points("x")["estimate"], -linear / (2 * square))


def test_a_method_without_a_bootstrap_names_those_that_have_one(panel):
    result = xp.fit("y ~ x | entity", panel, method="dgls")
    with pytest.raises(xp.XPanelError, match=r"no bootstrap for method='dgls'.*method='sdols'"):
        result.bootstrap(39)


@pytest.mark.parametrize(
    ("formula", "options", "kind"),
    [
        ("y ~ x | entity", {"method": "ols"}, "sieve"),
        ("y ~ x | entity", {"method": "ols", "pooling": "mean_group"}, "unit"),
        ("y ~ x + csa()", {"method": "sdols"}, "unit"),
        ("y ~ x | entity", {"method": "mmqr", "quantiles": 0.5}, "unit"),
        ("y ~ x + ardl(1, 1, common=True)", {"method": "dfe"}, "wild"),
        ("y ~ x + ardl(1, 1)", {"method": "sdols"}, "sieve"),
    ],
)
def test_the_bootstrap_draws_as_the_estimator_declares(formula, options, kind):
    table = xp.fit(formula, long_panel(), **options).bootstrap(39, progress=False)
    assert table.attrs["kind"] == kind
    assert np.isfinite(table["pvalue"]).all()
