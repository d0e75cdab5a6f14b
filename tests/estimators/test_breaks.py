"""Known and estimated breaks, the test for them, and rolling fits."""

import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp

from oracle import dummies
from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

DEATHS = "diff(deaths) ~ lag(diff(cases), 1:3) | entity"


def shifting(*dates, n=20, change=0.5, seed=0):
    """Over 1980-2019, the slope of 1 rises at the first date and falls back at the second."""
    rng, years = np.random.default_rng(seed), np.arange(1980, 2020)
    x = rng.normal(size=(n, 40)).cumsum(axis=1)
    slope = 1 + change * (np.searchsorted(dates, years, side="right") % 2)
    y = slope * x + rng.normal(size=(n, 40))
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, {"i": range(n), "t": years})


def least_squares(frame, columns):
    X = np.column_stack(columns)
    b, _, rank, _ = np.linalg.lstsq(X, frame.y, rcond=None)
    return np.sum((frame.y - X @ b) ** 2), len(frame) - rank


@pytest.fixture(scope="module")
def covid(read):
    return xp.as_panel(
        read("covid_states.csv")[["state", "week", "cases", "deaths"]], "state", "week"
    )


@pytest.fixture(scope="module")
def xtbreak(reference):
    return lambda name: reference("global_trends")["cases"][f"xtbreak/{name}"]["values"]


def last_of_the_old_regime(test, n_breaks):
    return [date - 1 for date in test.dates.sel(breaks=n_breaks).values[:n_breaks]]


def test_one_series_matches_xtbreak(covid, xtbreak):
    total, expected = covid.sum("state").expand_dims(state=["US"]), xtbreak("series")
    run = {"method": "ols", "entity": "state", "time": "week"}
    test = xp.break_test(DEATHS, total, levels="none", **run)
    assert last_of_the_old_regime(test, 2) == expected["dates"]
    # In two statistics xtbreak leaves the constant out of the degrees of freedom.
    found = [test.stat[0], test.stat[1] * 70 / 69, test.stat[2] * 73 / 72, test.details.rss[1]]
    assert_allclose(found, [expected[k] for k in ("F1", "supF2", "UDmax", "rss")], atol=0.005)
    test = xp.break_test(DEATHS, total, **run)
    assert last_of_the_old_regime(test, 2) == expected["dates_breakconstant"]
    assert_allclose(test.stat[1], expected["supF2_breakconstant"], atol=0.005)


@pytest.mark.parametrize(("case", "effects"), [("panel", "entity"), ("panel_csa", "entity[m]")])
def test_a_panels_dates_match_xtbreak(covid, xtbreak, case, effects):
    data = covid.assign(m=covid.cases.diff("week").shift(week=1).mean("state"))
    options = {"method": "ols", "levels": "entity", "trim": 0.1, "max_breaks": 4, "bootstrap": 19}
    test = xp.break_test(DEATHS.replace("entity", effects), data, **options)
    assert last_of_the_old_regime(test, 4) == xtbreak(case)["dates"]
    assert_allclose(test.details.rss[3], xtbreak(case)["rss"], atol=0.005)


@pytest.mark.parametrize(("dates", "name"), [("17", "F1"), ("12, 19", "UDmax")])
def test_the_robust_chow_test_matches_xtbreak(covid, xtbreak, dates, name):
    formula = DEATHS.replace("|", f"+ breaks({dates}, levels='none') |")
    fit = xp.fit(formula, covid, method="ols", cov="hetero", small_sample=False)
    changes = [term for term in fit.params.term.values if ">=" in term]
    assert_allclose(fit.wald(changes).stat / len(changes), xtbreak("panel")[name], atol=0.005)


@pytest.mark.parametrize("levels", ["common", "entity"])
def test_known_dates_equal_the_dummy_regression(levels):
    frame = long_panel("gaps").dropna()
    steps = [1.0 * (frame.t >= date) for date in (1990, 2005)]
    columns = [frame.x, frame.z, *(frame.x * step for step in steps)]
    shifts = [dummies(frame, ["i"], step) if levels == "entity" else step for step in steps]
    X = np.column_stack([*columns, *shifts, dummies(frame, ["i"])])
    b = np.linalg.lstsq(X, frame.y, rcond=None)[0]
    formula = f"y ~ x + z + breaks(2005, 1990, on='x', levels={levels!r}) | entity"
    fit = xp.fit(formula, frame, method="ols")
    slopes = fit.regimes().sel(term="x")
    assert slopes.regime.values.tolist() == ["before 1990", "from 1990", "from 2005"]
    assert_allclose(slopes.estimate, np.cumsum(b[[0, 2, 3]]))
    both = ["x", "x:I(time >= 1990)"]
    assert_allclose(slopes.std_error[1] ** 2, fit.cov.sel(term=both).values[:, [0, 2]].sum())


@pytest.mark.parametrize("shape", ["balanced", "ragged"])
@pytest.mark.parametrize("timed", [False, True])
def test_the_statistics_equal_a_search_over_dummy_regressions(shape, timed):
    frame = long_panel(shape, periods=20)
    years = np.unique(frame.t)
    base = [frame.x, dummies(frame, ["i"]), *([dummies(frame, ["t"])] if timed else [])]
    test = xp.break_test("y ~ x | entity" + " + time" * timed, frame, method="ols", trim=0.2)
    plain, df = least_squares(frame, base)
    h = int(0.2 * len(years))
    for m in (1, 2):
        tried = {}
        for places in combinations(range(len(years)), m):
            if np.diff([0, *places, len(years)]).min() >= h:
                steps = [1.0 * (frame.t >= years[at]) for at in places]
                tried[places] = least_squares(frame, [*base, *steps, *(frame.x * s for s in steps)])
        best = min(tried, key=tried.get)
        rss, left = tried[best]
        assert test.dates.sel(breaks=m).values[:m].tolist() == years[list(best)].tolist()
        assert_allclose(test.stat[m - 1], (plain - rss) / (df - left) / (rss / left))


@pytest.mark.parametrize("rule", ["test", "bic"])
def test_each_slice_of_a_batch_finds_its_own_dates(rule):
    slices = [shifting(), shifting(2000), shifting(1992, 2008)]
    formula = f"y ~ x + breaks({rule!r}, max=2) | entity"
    batch = xp.fit(formula, xr.concat(slices, "draw"), method="sdols")
    assert batch.glance()["n_breaks"].tolist() == [0, 1, 2]
    written = xp.fit("y ~ x + breaks(1992, 2008) | entity", slices[2], method="sdols")
    assert_allclose(batch.params[2], written.params)
    assert xp.fit(formula, slices[2], method="sdols").formula == written.formula
    restored = pickle.loads(pickle.dumps(batch))
    assert_allclose(restored.regimes().estimate[1, :, 0], [1, 1.5, np.nan], atol=0.1)
    assert "2000 (95% interval 2000 to 2000)" in str(restored.summary())


@settings(max_examples=6)
@given(seed=st.integers(0, 99), levels=st.sampled_from(["common", "entity"]))
def test_order_origin_and_units_of_measure_change_nothing(seed, levels):
    data = shifting(2000, change=0.1, seed=seed)
    other = data.isel(i=np.random.default_rng(seed).permutation(20)).transpose()
    other = other.assign(x=1e3 * other.x + 50, y=other.y / 20 - 3)
    plain, moved = (xp.break_test("y ~ x | entity", d, levels=levels) for d in (data, other))
    assert_allclose(moved.stat, plain.stat, rtol=1e-6)
    assert_allclose(moved.pvalue, plain.pvalue)
    assert moved.dates.values.tolist() == plain.dates.values.tolist()


def test_endogenous_regressors_do_not_pass_for_breaks():
    rng, dims = np.random.default_rng(0), ("draw", "i", "t")
    step, noise = rng.normal(size=(2, 30, 30, 40))
    x = step.cumsum(axis=2)
    data = xr.Dataset({"x": (dims, x), "y": (dims, x + step + noise)})
    test = xp.break_test("y ~ x | entity", data, bootstrap=99)
    assert (test.pvalue.sel(statistic="UDmax") <= 0.05).sum() <= 3
    with pytest.warns(xp.PanelWarning, match="takes for breaks"):
        xp.break_test("y ~ x | entity", data.isel(draw=0), method="ols")


def test_a_test_that_could_not_find_a_large_break_says_so():
    data = shifting()
    assert not xp.break_test("y ~ x | entity", data).details["inconclusive"]
    noisy = data.assign(y=data.y + 20 * np.random.default_rng(1).normal(size=(20, 40)))
    test = xp.break_test("y ~ x | entity", noisy)
    assert test.details["inconclusive"]
    assert "Inconclusive" in repr(test)
    assert "Inconclusive" in str(xp.fit("y ~ x + breaks('test') | entity", noisy).summary())


def test_dates_are_in_the_users_labels():
    data = shifting(2000).assign_coords(t=pd.period_range("2000Q1", periods=40, freq="Q"))
    test = xp.break_test("y ~ x | entity", data, max_breaks=1)
    assert [str(each) for each in test.date_intervals.values.flat] == ["2005Q1"] * 2
    found = xp.fit("y ~ x + breaks('test') | entity", data).params
    xr.testing.assert_equal(found, xp.fit("y ~ x + breaks('2005Q1') | entity", data).params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("breaks(1900)", "before 1900 has 0 periods .* from 1980 to 2019.* move it"),
        ("breaks(1990, 1991)", "from 1990 and before 1991 has 1 period"),
        ("breaks('test', max=9)", "40 periods cannot hold 9 breaks.* Allow fewer"),
        ("breaks(1990, on='z')", "Choose from x, level"),
        ("breaks(1990, levels='none')", "depend on the origin of x"),
        ("breaks('test') + factors(1)", r"Use csa\(\)"),
        ("breaks()", r"Write breaks\(1990"),
    ],
)
def test_errors_name_the_remedy(term, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(f"y ~ x + {term} | entity", shifting())


@pytest.mark.parametrize("window", [None, 25])
@pytest.mark.parametrize("terms", ["x", "x + leads_lags(1)", "x + csa()"])
def test_each_window_equals_a_fit_on_its_periods(window, terms):
    frame, formula = long_panel("ragged", n=9), f"y ~ {terms} | entity"
    path = xp.rolling(formula, frame, window)
    for end in path.params.window.values[[0, -1]]:
        rows = frame[frame.t.between(end - (window or 99) + 1, end)]
        alone = xp.fit(formula, rows, method=path.method)
        assert_allclose(path.params.sel(window=end), alone.params, rtol=1e-8)
        assert_allclose(path.std_errors.sel(window=end), alone.std_errors, rtol=1e-7)
    assert path.method == ("dols" if "leads" in terms else "sdols")


def test_the_stability_plot_draws_the_windows_and_the_whole_sample():
    data = shifting(2000)
    path = xp.rolling("y ~ x | entity", data, 15)
    line, _, whole = path.plot.stability().lines
    assert_allclose(line.get_xydata(), np.c_[1994:2020, path.params])
    assert_allclose(whole.get_ydata(), xp.fit("y ~ x | entity", data, method="sdols").params.item())
    plt.close("all")


@pytest.mark.parametrize(
    "labels",
    [
        *(pd.period_range("2000", periods=40, freq=each) for each in ("Q-MAR", "Y-JUN", "W-FRI")),
        pd.period_range("2000", periods=40, freq="M").strftime("%Y%m").astype(int),
    ],
)
def test_a_date_means_the_period_that_has_that_label(labels):
    data, formula = shifting(2000), "y ~ x + breaks('test', max=1) | entity"
    found = xp.fit(formula, data.assign_coords(t=labels), method="ols")
    assert str(labels[20]) in found.formula
    assert_allclose(found.params, xp.fit(formula, data, method="ols").params)


def test_with_the_units_own_shifts_the_date_has_the_least_sum_of_squares():
    for seed in range(5):
        test = xp.break_test("y ~ x | entity", shifting(2000, change=1, seed=seed), levels="entity")
        assert test.dates[0, 0] == 2000


def test_a_batch_numbers_only_the_estimated_steps_and_refuses_what_needs_their_dates():
    data = xr.concat([shifting(2000), shifting()], "draw")
    formula = "y ~ x + I(time >= 1985) + breaks('test', max=1, on='x') | entity"
    batch = xp.fit(formula, data, method="ols")
    assert batch.params.term.values.tolist() == ["x", "I(time >= 1985)", "x:break1", "break1"]
    assert_allclose(batch.wald("x = 1").stat, ((batch.params - 1) / batch.std_errors)[:, 0] ** 2)
    for call in (batch.impacts, batch.bootstrap, lambda: batch.turning_points("x")):
        with pytest.raises(xp.XPanelError, match="each slice of this batch has its own"):
            call()


def test_windows_start_where_the_models_variables_do():
    data = shifting()
    data["y"][:, :14] = np.nan
    assert xp.rolling("y ~ x | entity", data, 12).params.window[0] == 2005
