"""The cointegration tests on panels with gaps, and their p-values when series drift."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

BANDWIDTH = 4


def ols(y, *columns):
    return sm.OLS(y, pd.concat(columns, axis=1, keys=range(len(columns))), missing="drop").fit()


def long_run(*columns, bandwidth=BANDWIDTH):
    """The Bartlett sum over all pairs of complete periods, and the number of those periods."""
    rows = pd.concat(columns, axis=1).dropna()
    apart = np.abs(np.subtract.outer(rows.index.values, rows.index.values))
    return rows.values.T @ np.maximum(1 - apart / bandwidth, 0) @ rows.values, len(rows)


def variance(series):
    total, n = long_run(series)
    return total.item() / n


def kao(units):
    within = [unit - unit.mean() for unit in units]
    stacked = pd.concat(within, ignore_index=True)
    slope = ols(stacked.y, stacked.x).params[0]
    errors = [unit.y - slope * unit.x for unit in within]
    columns = zip(*((e.diff(), e.shift(), e.diff().shift()) for e in errors), strict=True)
    t = ols(*(pd.concat(each, ignore_index=True) for each in columns)).tvalues[0]
    short, long = (
        1 / np.linalg.inv(sum(long_run(unit.diff(), bandwidth=b)[0] for unit in units))[0, 0]
        for b in (1, BANDWIDTH)
    )
    shifted = t + np.sqrt(6 * len(units) * short / long) / 2
    return shifted / np.sqrt(long / (2 * short) + 0.3 * short / long)


def pedroni(units):
    rows = []
    for y, x in ((unit.y, unit.x) for unit in units):
        e = ols(y, x, x * 0 + 1).resid.reindex(y.index)
        scale = variance(ols(y.diff(), x.diff()).resid)
        plain, adf = ols(e.diff(), e.shift()), ols(e.diff(), e.shift(), e.diff().shift())
        n, m, spread = plain.nobs, adf.nobs, variance(plain.resid)
        size, adf_size = (1 / fit.normalized_cov_params.loc[0, 0] for fit in (plain, adf))
        cross = (plain.params[0] * size - (n * spread - plain.ssr) / 2) / n
        own = [
            size / n**2,
            cross,
            spread,
            adf_size / m**2,
            adf.params[0] * adf_size / m,
            adf.ssr / m,
        ]
        rows.append((np.array(own), scale))

    def statistics(size, cross, spread, adf_size, adf_cross, adf_spread):
        adf = adf_cross / np.sqrt(adf_size * adf_spread)
        return [1 / size, cross / size, cross / np.sqrt(spread * size), adf]

    panel = statistics(*np.mean([own / scale for own, scale in rows], axis=0))
    group = np.mean([statistics(*own)[1:] for own, _ in rows], axis=0)
    return np.sqrt(len(units)) * np.r_[panel, group]


def westerlund(units):
    rows = []
    for y, x in ((unit.y, unit.x) for unit in units):
        levels = [y.shift(), x.shift(), y.diff().shift(), pd.Series(1.0, y.index)]
        fit = ols(y.diff(), *levels, x.diff(), x.diff().shift())
        left = y.diff() - sum(b * column for b, column in zip(fit.params, levels, strict=False))
        speed = np.sqrt(variance(left) / variance(y.diff()))
        alpha, size = fit.params[0] / speed, 1 / fit.normalized_cov_params.loc[0, 0]
        df = fit.df_resid
        rows.append([fit.tvalues[0], df * alpha, size, alpha * size, fit.ssr / speed**2, df])
    gt, ga, size, cross, ssr, df = np.mean(rows, axis=0)
    return [gt, ga, cross / size * np.sqrt(len(units) * size * df / ssr), df * cross / size]


@pytest.mark.parametrize("shape", ["ragged", "gaps"])
@pytest.mark.parametrize("written_out", [kao, pedroni, westerlund])
def test_unbalanced_statistics_equal_loops_over_units(shape, written_out):
    frame = long_panel(shape).dropna()
    units = [
        rows.set_index("t")[["y", "x"]].reindex(range(1980, 2016)) for _, rows in frame.groupby("i")
    ]
    found = xp.coint_test("y ~ x", frame, written_out.__name__, lags=1, bandwidth=BANDWIDTH)
    raw = (
        found.details.drop_vars("n_units").to_dataarray() if written_out is pedroni else found.stat
    )
    assert_allclose(raw, written_out(units), rtol=1e-7)


def drifting(replications, n, periods, own, of_x, loading):
    shocks = np.random.default_rng(0).normal(size=(2, replications, n, periods))
    walk, x = (shocks[0] + own).cumsum(axis=-1), (shocks[1] + of_x).cumsum(axis=-1)
    dims = ("replication", "i", "t")
    return xr.Dataset({"y": (dims, walk + loading * x), "x": (dims, x)})


@pytest.mark.parametrize("test", ["pedroni", "westerlund"])
@pytest.mark.parametrize("walks", [(1, 1, 0), (0, 1, 1)])
def test_drift_does_not_pass_for_cointegration(test, walks):
    rejects = xp.coint_test("y ~ x", drifting(150, 20, 40, *walks), test, bootstrap=0).pvalue < 0.05
    assert rejects.mean("replication").max() < 0.15


@pytest.mark.parametrize("test", ["kao", "westerlund"])
def test_the_bootstrap_adds_no_drift_of_its_own(test):
    data = drifting(40, 100, 20, 0, 0, 0)
    # A seed for each sample: the slices of a batch would share one, and its luck.
    samples = ((data.isel(replication=seed), {"seed": seed}) for seed in range(40))
    tests = (xp.coint_test("y ~ x", d, test, bootstrap=19, progress=False, **s) for d, s in samples)
    assert np.mean([each.pvalue for each in tests], axis=0).min() > 0.35


@pytest.mark.parametrize(
    "test",
    [
        lambda data: xp.coint_test("y ~ x | entity + time", data, "westerlund"),
        lambda data: xp.unit_root("y", data, test="ips", demean=True),
    ],
)
def test_levels_of_units_that_enter_after_an_empty_period_change_nothing(test):
    data = drifting(1, 10, 40, 0, 0, 0).squeeze().assign_coords(i=range(10), t=range(40))
    data = data.where((data.t != 15) & ((data.i < 5) | (data.t > 15)))
    assert_allclose(test(data + 30 * (data.i >= 5)).stat, test(data).stat, rtol=1e-8)


@pytest.mark.usefixtures("no_simulation")
@pytest.mark.parametrize("kind", ["some units", "a difference"])
def test_unlike_drifts_are_bootstrapped_by_default(kind):
    y, x, z = np.random.default_rng(0).normal(size=(3, 50, 40))
    if kind == "some units":
        y = y + (np.arange(50) < 20)[:, None]
    else:
        z = x + 0.2 * (z + 1)
    series = {"y": y, "x": x, "z": z}
    data = xr.Dataset({name: (("i", "t"), each.cumsum(axis=1)) for name, each in series.items()})
    found = xp.coint_test("y ~ x + z", data, "westerlund", progress=False)
    assert "bootstrap draws that keep" in repr(found)
    assert found.pvalue.min() > 0.01
    with pytest.warns(xp.PanelWarning, match="The series drift"):
        xp.coint_test("y ~ x + z", data, "westerlund", bootstrap=0)
