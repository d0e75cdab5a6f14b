"""The diagnostics against literal loops over units, and their behaviour on awkward panels."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import adfuller, kpss

import xpanel as xp

from panels import long_panel

quiet = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

TESTS = {
    "cd": lambda d: xp.cd_test("diff(y)", d),
    "sclm": lambda d: xp.cd_test("diff(y)", d, test="sclm"),
    **{
        t: lambda d, t=t: xp.unit_root("y", d, test=t)
        for t in ("cips", "llc", "ips", "fisher", "hadri")
    },
    **{t: lambda d, t=t: xp.coint_test("y ~ x", d, t) for t in ("pedroni", "kao", "westerlund")},
    "slopes": lambda d: xp.slope_test("y ~ x", d, robust=True),
    "granger": lambda d: xp.granger_test("diff(y) ~ diff(x)", d),
}


def walks(*shape, seed=0, dims=("i", "t")):
    y, x = np.random.default_rng(seed).normal(size=(2, *shape)).cumsum(axis=-1)
    return xr.Dataset(
        {"y": (dims, y), "x": (dims, x)}, {"i": range(shape[-2]), "t": range(shape[-1])}
    )


def ols(y, *columns):
    return sm.OLS(y, np.column_stack(columns)).fit()


def long_run(u, bandwidth):
    weights = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(len(u))] * 2)) / bandwidth, 0)
    return u.T @ weights @ u / len(u)


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
@pytest.mark.parametrize("large", [False, True])
def test_dependence_from_pairwise_correlations(shape, large, monkeypatch):
    monkeypatch.setattr(
        "xpanel.diagnostics.core.correlations.MAX_UNITS_FOR_ABSOLUTE", 5 if large else 99
    )
    monkeypatch.setattr("xpanel.diagnostics.core.correlations.UNITS_AT_ONCE", 5)
    frame = long_panel(shape, n=4, j=3)
    wide = frame.pivot(index="t", columns=["i", "j"], values="y")
    upper = np.triu_indices(12, 1)
    r, t = (
        wide.corr().values[upper],
        (wide.notna().T.astype(int) @ wide.notna().astype(int)).values[upper],
    )
    assert xp.cd_test("y", frame).stat == pytest.approx(np.sqrt(t) @ r / np.sqrt(66))
    lm = xp.cd_test(xp.as_panel(frame).y, "lm")
    assert lm.stat == pytest.approx(t @ r**2)
    assert lm.details["mean_absolute_correlation"] == pytest.approx(np.abs(r).mean())


@quiet
@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("lags", [0, 2, "aic", "bic"])
def test_unit_statistics_match_statsmodels(trend, lags):
    frame = long_panel("ragged", periods=50)
    chosen = (
        {"maxlag": 3, "autolag": lags}
        if isinstance(lags, str)
        else {"maxlag": lags, "autolag": None}
    )
    with warnings.catch_warnings(action="ignore"):
        expected = np.array(
            [tuple(adfuller(u.y, regression=trend, **chosen))[:3] for _, u in frame.groupby("i")]
        )
    found = xp.unit_root("y", frame, test="fisher", lags=lags, trend=trend).units
    assert_allclose(found["t"], expected[:, 0], rtol=1e-8)
    assert_allclose(found["pvalue"], expected[:, 1], atol=0.01)
    assert_allclose(found["lags"], expected[:, 2])


@quiet
def test_hadri_averages_kpss_statistics():
    data = walks(5, 40)
    with warnings.catch_warnings(action="ignore"):
        expected = (
            np.array([next(iter(kpss(row, "ct", nlags=3))) for row in data.y.values]) * 38 / 40
        )
    found = xp.unit_root(data.y, test="hadri", trend="ct", lags=3)
    assert found.stat == pytest.approx(np.sqrt(5) * (expected.mean() - 1 / 15) / np.sqrt(11 / 6300))


def test_cips_is_the_mean_of_augmented_regressions():
    y = walks(16, 30).y
    level, change = y.values, np.diff(y.values)
    columns = lambda a, b: (a[1:-1], b[:-1])  # noqa: E731
    common = (np.ones(28), *columns(level.mean(0), change.mean(0)), change.mean(0)[1:])
    t = [ols(b[1:], *columns(a, b), *common).tvalues[0] for a, b in zip(level, change, strict=True)]
    assert xp.unit_root(y, lags=1).stat == pytest.approx(np.mean(t))


@pytest.mark.parametrize(
    ("n", "t", "trend", "critical"),
    [(20, 30, "c", -2.20), (100, 100, "c", -2.07), (50, 50, "ct", -2.60), (10, 20, "c", -2.37)],
)
def test_cips_p_values_agree_with_pesarans_critical_values(n, t, trend, critical):
    test = xp.unit_root(walks(n, t + 1).y, lags=0, trend=trend, bootstrap=0)
    assert test.details["critical_5"] == pytest.approx(critical, abs=0.04)
    assert (test.pvalue < 0.05) == (test.stat < test.details["critical_5"])


def test_pedroni_follows_table_1_of_the_paper():
    data, rows = walks(6, 40), []
    for y, x in zip(data.y.values, data.x.values, strict=True):
        e = ols(y, np.ones(40), x).resid
        weight = 1 / long_run(ols(np.diff(y), np.diff(x)).resid, 4)
        u, de = ols(e[1:], e[:-1]).resid, np.diff(e)
        cross = e[:-1] @ de - 39 * (long_run(u, 4) - u @ u / 39) / 2
        level, change = (ols(each, de[:-1]).resid for each in (e[1:-1], de[1:]))
        noise = ols(change, level).ssr / 38
        rows.append(
            [weight, e[:-1] @ e[:-1], cross, long_run(u, 4), level @ level, level @ change, noise]
        )
    w, size, cross, sigma, adf_size, adf_cross, noise = np.array(rows).T
    expected = [
        39**2 * 6**1.5 / (w @ size),
        39 * 6**0.5 * (w @ cross) / (w @ size),
        w @ cross / np.sqrt(w @ sigma / 6 * (w @ size)),
        w @ adf_cross / np.sqrt(w @ noise / 6 * (w @ adf_size)),
        39 * (cross / size).sum() / 6**0.5,
        (cross / np.sqrt(sigma * size)).sum() / 6**0.5,
        (adf_cross / np.sqrt(noise * adf_size)).sum() / 6**0.5,
    ]
    found = xp.coint_test("y ~ x", data, lags=1, bandwidth=4)
    assert_allclose(found.details.drop_vars("n_units").to_dataarray(), expected, rtol=1e-8)


def test_kao_follows_the_paper():
    data = walks(6, 40)
    y, x = (v.values - v.values.mean(axis=1, keepdims=True) for v in (data.y, data.x))
    e = y - x * (x * y).sum() / (x * x).sum()
    t = ols(np.diff(e)[:, 1:].ravel(), e[:, 1:-1].ravel(), np.diff(e)[:, :-1].ravel()).tvalues[0]
    w = np.stack([np.diff(y), np.diff(x)], axis=-1)
    short, long = (
        1 / np.linalg.inv(np.mean([long_run(u, b) for u in w], axis=0))[0, 0] for b in (1, 4)
    )
    expected = (t + np.sqrt(36 * short / long) / 2) / np.sqrt(
        long / (2 * short) + 0.3 * short / long
    )
    assert xp.coint_test("y ~ x", data, "kao", bandwidth=4).stat == pytest.approx(expected)


def test_westerlund_group_t_is_the_mean_of_error_correction_t_ratios():
    data, t = walks(6, 40), []
    for y, x in zip(data.y.values, data.x.values, strict=True):
        dy, dx = np.diff(y), np.diff(x)
        t.append(
            ols(
                dy[1:], y[1:-1], x[1:-1], x[1:-1] ** 2, dy[:-1], dx[1:], dx[:-1], np.ones(38)
            ).tvalues[0]
        )
    found = xp.coint_test("y ~ x + x**2", data, "westerlund")
    assert found.stat.sel(statistic="Gt") == pytest.approx(np.mean(t))
    assert found.asymptotic_pvalue.isnull().all()  # the tables are for linear relations


@quiet
def test_slope_test_follows_the_paper():
    frame = long_panel("ragged")
    within = frame[["y", "x", "z"]] - frame.groupby("i")[["y", "x", "z"]].transform("mean")
    pooled = ols(within.y, within.x, within.z)
    groups = list(frame.groupby("i").indices.values())
    variance = pooled.resid.pow(2).groupby(frame.i).transform(lambda u: u.sum() / (len(u) - 1))
    weighted = sm.WLS(within.y, within[["x", "z"]], 1 / variance).fit().params.values
    distances = []
    for rows in groups:
        x = within[["x", "z"]].values[rows]
        gap = ols(within.y.values[rows], x).params - weighted
        distances.append(gap @ x.T @ x @ gap / variance.values[rows[0]])
    gaps, t = np.array(distances) - 2, np.array([len(rows) for rows in groups])
    expected = np.array([gaps.sum() / 2, (gaps / np.sqrt(4 * (t - 3) / (t + 1))).sum()]) / np.sqrt(
        7
    )
    assert_allclose(xp.slope_test("y ~ x + z", frame).stat, expected, rtol=1e-8)


def test_granger_averages_wald_statistics():
    data, walds = walks(6, 40).diff("t"), []
    for y, x in zip(data.y.values, data.x.values, strict=True):
        fit = ols(y[2:], x[1:-1], x[:-2], y[1:-1], y[:-2], np.ones(37))
        walds.append(2 * fit.f_test("x1 = x2 = 0").fvalue)
    assert_allclose(xp.granger_test("y ~ x", data, lags=2).units["wald"], walds, rtol=1e-8)


@quiet
@pytest.mark.parametrize("name", TESTS)
def test_size_under_the_null(name):
    data = walks(600, 16, 30, dims=("r", "i", "t"))
    if name in ("hadri", "slopes"):
        data["y"] = data.y.diff("t") + data.x * (name == "slopes")
    sizes = (TESTS[name](data).pvalue < 0.05).mean("r")
    assert ((sizes > 0.02) & (sizes < 0.09)).all()


@quiet
@pytest.mark.parametrize("name", TESTS)
@settings(max_examples=3)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-8, -3.0, 1e8]))
def test_order_labels_and_units_change_nothing(name, seed, scale):
    data = walks(16, 30, seed=seed)
    order = np.random.default_rng(seed).permutation(16)
    other = data.isel(i=order).assign_coords(
        i=[f"u{n}" for n in range(16)], t=1990 + 5 * np.arange(30)
    )
    other = other.assign(y=scale * (other.y + 100), x=other.x / scale).transpose()
    for part in ("stat", "pvalue"):
        assert_allclose(
            getattr(TESTS[name](other), part), getattr(TESTS[name](data), part), rtol=1e-6
        )


@pytest.mark.parametrize("name", TESTS)
def test_constant_and_short_units_are_named_and_left_out(name):
    data = walks(18, 30)
    data["y"][3], data["y"][5, 2:] = 0.1, np.nan
    with pytest.warns(xp.PanelWarning) as caught:
        found = TESTS[name](data)
    assert any("3 (" in str(each.message) and "5 (" in str(each.message) for each in caught)
    assert found.dropped == [3, 5]
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(found.stat, TESTS[name](data.drop_sel(i=[3, 5])).stat, rtol=1e-8)


@quiet
@pytest.mark.parametrize("name", TESTS)
def test_three_dimensions_gaps_and_batches(name):
    frame = long_panel("gaps", n=3, j=3)
    flat = frame.assign(i=frame.i + frame.j.astype(str)).drop(columns="j")
    expected = TESTS[name](flat)
    assert_allclose(TESTS[name](frame).pvalue, expected.pvalue, rtol=1e-8)
    panel = xp.as_panel(flat)
    batch = panel.assign(
        y=xr.concat([panel.z, panel.y, panel.y * 0], pd.Index(list("abc"), name="run"))
    )
    found = pickle.loads(pickle.dumps(TESTS[name](batch)))
    assert_allclose(found.pvalue.sel(run="b"), expected.pvalue, rtol=1e-8)
    assert found.stat.sel(run="c").isnull().all()
    assert "Null: " in repr(found)


def dependent_walks(seed, n=12):
    data = walks(n, 40, seed=seed)
    common = walks(2, 40, seed=1000 + seed).isel(i=0, drop=True)
    return data + 2 * common


@pytest.mark.parametrize("name", ["llc", "ips", "fisher", "hadri", "pedroni", "kao", "westerlund"])
def test_first_generation_tests_bootstrap_dependence_or_warn(name, monkeypatch):
    monkeypatch.setattr("xpanel._utils.tuning.TEST_BOOTSTRAP_DRAWS", 19)
    if name != "hadri":
        assert "19 bootstrap draws" in repr(TESTS[name](dependent_walks(0)))
    monkeypatch.setattr("xpanel._utils.tuning.TEST_BOOTSTRAP_MAX_CELLS", 100)
    with pytest.warns(xp.PanelWarning, match="strongly dependent"):
        TESTS[name](dependent_walks(0))


def test_the_bootstrap_is_seeded_and_keeps_its_size_under_dependence():
    def pvalues(data, seed):
        return xp.coint_test(
            "y ~ x", data, "westerlund", bootstrap=19, seed=seed, progress=False
        ).pvalue

    assert pvalues(dependent_walks(0), 1).equals(pvalues(dependent_walks(0), 1))
    found = np.array([pvalues(dependent_walks(seed), seed) for seed in range(100)])
    assert ((found <= 0.1).mean(axis=0) < 0.2).all()
    assert (abs(found.mean(axis=0) - 0.525) < 0.12).all()


def test_p_values_are_never_clipped():
    data = walks(20, 50).diff("t")
    pvalues = [
        xp.unit_root(data.y + weight * data.x.cumsum("t"), lags=0, bootstrap=0).pvalue
        for weight in (0, 0.3, 1)
    ]
    assert 0 < xp.unit_root(data.y, lags=0, bootstrap=99).pvalue < 1e-6
    assert 0 < pvalues[0] < pvalues[1] < pvalues[2] < 1
    assert pvalues[1] < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: xp.unit_root(d.y, test="adf"), "not valid"),
        (lambda d: xp.unit_root(d.y, test="ips", trend="n"), "trend='n' is not valid"),
        (lambda d: xp.unit_root(d.y, lags=20), "too short.*fewer lags"),
        (lambda d: xp.unit_root(d.y, lags=10**9), "from 0 to 50"),
        (lambda d: xp.unit_root(d.y, test="ips", truncated=True), "no meaning"),
        (lambda d: xp.unit_root(d), "takes a DataArray"),
        (lambda d: xp.cd_test(d.y.isel(i=[0])), "at least 2 units"),
        (
            lambda d: xp.coint_test(
                "y ~ x + spatial(W)", d, context={"W": 1 - np.eye(d.sizes["i"])}
            ),
            "no spatial lag",
        ),
        (lambda d: xp.coint_test("y ~ x", d, "kao", lags="aic"), "only fixed lags"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xp.XPanelError, match=message):
        call(walks(6, 30))


@pytest.mark.parametrize(("linked", "factor"), list(itertools.product([False, True], repeat=2)))
def test_diagnose_recommends_what_the_design_calls_for(linked, factor):
    data = walks(20, 40, seed=3)
    data["y"] = data.x + (data.y.diff("t") if linked else data.y)
    data += (
        factor
        * (data.i / 5 - 1)
        * walks(2, 40, seed=9).y[0].drop_vars("i")
        * xr.Dataset({"y": 3, "x": 1})
    )
    report = xp.diagnose("y ~ x", data)
    assert report.options["method"] == ("sdols" if factor or linked else "ols")
    assert ("csa()" in report.formula) == bool(factor)
    assert ("diff(y)" in report.formula) == (not linked and not factor)
    assert repr(report).splitlines()[-1].strip().startswith(f"xp.fit({report.formula!r}")


def test_diagnose_marks_what_it_cannot_compute():
    text = repr(xp.diagnose("y ~ x", walks(6, 7)))
    assert "Not computed, cointegration by westerlund" in text
    assert "Recommendation" in text


@quiet
@pytest.mark.usefixtures("no_simulation")
def test_ragged_units_have_their_own_regressions():
    frame = long_panel("ragged")
    adf, error_correction, walds = [], [], []
    for _, rows in frame.sort_values("t").groupby("i"):
        y, x = rows.y.values, rows.x.values
        dy, dx, ones = np.diff(y), np.diff(x), np.ones(len(y) - 2)
        e = ols(y, x, np.ones(len(y))).resid
        fit = ols(np.diff(e)[1:], e[1:-1], np.diff(e)[:-1])
        adf.append(fit.tvalues[0] * np.sqrt(fit.nobs / fit.df_resid))
        fit = ols(dy[1:], y[1:-1], x[1:-1], dy[:-1], dx[1:], dx[:-1], ones)
        error_correction.append(fit.tvalues[0])
        walds.append(ols(dy[1:], dx[:-1], dy[:-1], ones).tvalues[0] ** 2)
    assert_allclose(xp.coint_test("y ~ x", frame, lags=1).units["adf"], adf, rtol=1e-7)
    found = xp.coint_test("y ~ x", frame, "westerlund")
    assert_allclose(found.units["t"], error_correction, rtol=1e-7)
    assert_allclose(xp.granger_test("diff(y) ~ diff(x)", frame).units["wald"], walds, rtol=1e-7)
