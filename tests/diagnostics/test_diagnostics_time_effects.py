"""The tests keep their size, or say that they cannot, once time effects are removed."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

SHAPE = (100, 20, 40)
QUIET = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def panel(**series):
    dims = ("replication", "i", "t")
    return xr.Dataset({name: (dims[-each.ndim :], each) for name, each in series.items()})


def size(test):
    return (test.pvalue < 0.05).mean("replication").max()


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def walks(rng):
    return panel(**dict(zip("yx", rng.normal(size=(2, 20, 40)).cumsum(axis=-1), strict=True)))


@QUIET
def test_a_polynomial_with_time_effects_is_not_found_cointegrated(rng, monkeypatch):
    monkeypatch.setattr("xpanel._utils.tuning.TEST_BOOTSTRAP_DRAWS", 39)
    y, x = rng.normal(size=(2, 40, 20, 40)).cumsum(axis=-1)
    found = xp.coint_test("y ~ x + x**2 | entity + time", panel(y=y, x=x), progress=False)
    assert size(found) <= 0.15


@QUIET
def test_gaps_add_no_random_walk_under_a_stationary_null(rng):
    gaps = np.where(rng.random(SHAPE[1:]) < 0.15, np.nan, 0)
    x = rng.normal(size=SHAPE).cumsum(axis=-1) + gaps
    errors = rng.normal(size=SHAPE) + gaps
    assert size(xp.unit_root(panel(y=errors).y, test="hadri", demean=True)) <= 0.12
    assert size(xp.slope_test("y ~ x | entity + time", panel(y=x + errors, x=x))) <= 0.12


@QUIET
def test_late_entrants_levels_do_not_cause_causality(rng):
    late = np.zeros(SHAPE[1:])
    late[:5, :15] = np.nan
    y, x = rng.normal(size=(2, 20, 40)) + late
    levels = 30 * rng.normal(size=(20, 1))
    found = [
        xp.granger_test("y ~ x | entity + time", panel(y=y + shift, x=x + shift)).stat
        for shift in (0, levels)
    ]
    assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize("test", [xp.coint_test, xp.slope_test, xp.granger_test])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ oil | entity + time", "oil is absorbed"),
        ("y ~ x + twice", "exact combination of x"),
        ("I(x + y) ~ x + y", "exact combination of x, y"),
    ],
)
def test_rounding_error_is_never_tested(walks, test, formula, message):
    with pytest.raises(xp.PanelError, match=message):
        test(formula, walks.assign(oil=walks.x.isel(i=0), twice=2 * walks.x + 1))


@pytest.mark.usefixtures("no_simulation")
def test_a_constant_unit_is_named_despite_time_effects(walks):
    walks["y"][4] = 1.0
    with pytest.warns(xp.PanelWarning, match="constant or too short"):
        assert xp.coint_test("y ~ x | entity + time", walks).dropped == [4]


def test_cips_refuses_demeaned_series_and_warns_of_unbalanced_ones(walks):
    with pytest.raises(xp.PanelError, match="already been removed"):
        xp.unit_root(xp.fit("y ~ x | entity + time", walks, method="ols"))
    walks["y"][:3, :10] = np.nan
    with pytest.warns(xp.PanelWarning, match="depends on the units' levels"):
        xp.unit_root(walks.y)


@pytest.mark.parametrize("rest", ["+ csa()", "+ leads_lags(2) | entity", "| entity[time]"])
def test_residuals_of_unit_slopes_are_not_passed_off_as_stationary(walks, rest):
    with pytest.warns(xp.PanelWarning, match="slopes of its own"):
        xp.unit_root(xp.fit(f"y ~ x {rest}", walks), test="ips")


@pytest.mark.usefixtures("no_simulation")
def test_diagnose_sees_a_unit_root_that_all_units_share(rng):
    y, x = rng.normal(size=(2, 1, 60)).cumsum(axis=-1) + 0.5 * rng.normal(size=(2, 20, 60))
    assert repr(xp.diagnose("y ~ x", panel(y=y, x=x))).count("I(1) in the mean") == 2


@pytest.mark.usefixtures("no_simulation")
def test_pedronis_fragile_statistic_is_pointed_out(walks):
    assert "panel v can over-reject" in repr(xp.coint_test("y ~ x | entity + time", walks))
