"""The default p-values with serial correlation, unequal dynamics and correlated units."""

import numpy as np
import pytest
import xarray as xr

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


@pytest.fixture(autouse=True)
def _few_draws(monkeypatch):
    monkeypatch.setattr("xpanel._utils.tuning.TEST_BOOTSTRAP_DRAWS", 19)


def series(rng, n=20, t=40, common=1.0):
    """AR(1)s with roots from 0 to 0.8, and shocks that load unequally on a common one."""
    values = rng.normal(size=(n, t + 20))
    values += common * np.linspace(0, 2, n)[:, None] * rng.normal(size=t + 20)
    for period in range(1, t + 20):
        values[:, period] += np.linspace(0, 0.8, n) * values[:, period - 1]
    return xr.DataArray(values[:, 20:], dims=("i", "t"))


def case(name, rng, false):
    seed = {"seed": int(rng.integers(10**6))}
    if name in ("cd", "lm"):
        return xp.cd_test(series(rng, common=0.6 * false), test=name)
    u, v = series(rng), series(rng)
    if name in ("cips", "ips", "llc"):
        return xp.unit_root(u if false else u.cumsum("t"), test=name, lags=1, **seed)
    if name == "granger":
        data = xr.Dataset({"y": u + 0.3 * false * v.shift(t=1), "x": v})
        return xp.granger_test("y ~ x", data, **seed)
    x = v.cumsum("t")
    if name == "slopes":
        slopes = 1 + false * xr.DataArray(rng.normal(size=20), dims="i")
        return xp.slope_test("y ~ x", xr.Dataset({"y": slopes * x + u, "x": x}), **seed)
    data = xr.Dataset({"y": x + (u if false else u.cumsum("t")), "x": x})
    return xp.coint_test("y ~ x | entity + time", data, name, progress=False, **seed)


@pytest.mark.parametrize("name", ["cd", "lm", "cips", "ips", "llc", "granger", "slopes", "kao"])
def test_size_and_power(name):
    rng = np.random.default_rng(0)
    size, power = (
        np.mean([np.max(case(name, rng, false).pvalue) <= 0.05 for _ in range(repeats)])
        for false, repeats in ((False, 60), (True, 10))
    )
    assert size <= 0.15
    assert power >= 0.6


def test_cips_does_not_take_unequal_drifts_for_stationarity():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(30, 40, 40)) + np.linspace(0.5, 1.5, 40)[:, None]
    panels = (xr.DataArray(each.cumsum(axis=1), dims=("i", "t")) for each in steps)
    assert np.mean([xp.unit_root(x, seed=n).pvalue <= 0.05 for n, x in enumerate(panels)]) <= 0.15


def test_a_null_that_does_not_hold_is_named_with_the_call_that_does():
    u = series(np.random.default_rng(0))
    assert "Use test='cips'" in " ".join(repr(xp.unit_root(u, test="hadri")).split())
    plain = xp.unit_root(u.cumsum("t"), test="ips", bootstrap=0)
    assert "Pass bootstrap=" in " ".join(repr(plain).split())
    drawn = xp.unit_root(u.cumsum("t"), test="ips")
    assert (drawn.stat, drawn.asymptotic_pvalue) == (plain.stat, plain.asymptotic_pvalue)


@pytest.mark.parametrize("test", ["kao", "pedroni", "westerlund"])
def test_the_cointegration_bootstrap_ignores_what_time_effects_absorb(test):
    rng = np.random.default_rng(0)
    x, walk = (series(rng).cumsum("t") for _ in range(2))
    f, g = (xr.DataArray(each, dims="t") for each in 5 * rng.normal(size=(2, 40)))
    plain, shocked = (
        xp.coint_test("y ~ x | entity + time", xr.Dataset(data), test, bootstrap=39, progress=False)
        for data in ({"y": x + walk, "x": x}, {"y": x + walk + f, "x": x + g})
    )
    np.testing.assert_allclose(plain.pvalue, shocked.pvalue)


def test_slopes_in_differences_are_not_explained_away():
    rng = np.random.default_rng(0)
    x, slopes = series(rng).cumsum("t"), xr.DataArray(rng.normal(size=20), dims="i")
    data = xr.Dataset({"y": slopes * x + series(rng).cumsum("t"), "x": x})
    assert (xp.slope_test("diff(y) ~ diff(x)", data).pvalue < 0.01).all()
