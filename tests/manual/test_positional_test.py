"""The name of a test may follow the data without ``test=``, as the manual writes it."""

import pytest
import xarray as xr

import xpanel as xp

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]

GROWTH = "diff(log(gsp)) ~ diff(log(emp))"


@pytest.mark.parametrize(
    ("function", "code", "test"),
    [
        (xp.cd_test, "diff(log(gsp))", "cdw"),
        (xp.cd_test, "log(gsp) ~ log(emp)", "lm"),
        (xp.coint_test, "log(gsp) ~ log(emp)", "kao"),
        (xp.granger_test, GROWTH, "jks"),
    ],
)
def test_the_name_may_follow_the_data(produc, function, code, test):
    unnamed = function(code, produc, test)
    assert str(unnamed) == str(function(code, produc, test=test))
    assert str(unnamed) != str(function(code, produc))


def test_the_name_may_follow_a_variable(produc):
    growth = xp.transforms.diff(produc.gsp)
    assert str(xp.cd_test(growth, "lm")) == str(xp.cd_test(growth, test="lm"))


@pytest.mark.parametrize(
    ("unnamed", "named"),
    [((2,), {"test": "jks"}), (("jks",), {"lags": 2}), ((2, "jks"), {}), (("jks", 2), {})],
)
def test_granger_tells_its_lags_from_its_name(produc, unnamed, named):
    expected = xp.granger_test(GROWTH, produc, test="jks", lags=2, bootstrap=0)
    found = xp.granger_test(GROWTH, produc, *unnamed, **named, bootstrap=0)
    xr.testing.assert_identical(found.details, expected.details)


def test_granger_refuses_an_argument_given_twice_or_misspelt(produc):
    with pytest.raises(TypeError, match="test twice"):
        xp.granger_test(GROWTH, produc, "jks", test="dh")
    with pytest.raises(TypeError, match="lags twice"):
        xp.granger_test(GROWTH, produc, 2, lags=1)
    with pytest.raises(xp.XPanelError, match="jks"):
        xp.granger_test(GROWTH, produc, "jsk")
