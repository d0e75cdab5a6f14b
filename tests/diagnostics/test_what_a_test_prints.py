"""A test prints what it did: its lags, the statistic behind its p-value, and who decided it."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]


def noise(n_units, n_periods):
    y, x = np.random.default_rng(3).normal(size=(2, n_units, n_periods))
    labels = {"i": [f"u{n}" for n in range(n_units)], "t": range(n_periods)}
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, labels)


def walks(n_units, n_periods):
    data = noise(n_units, n_periods)
    return data.copy(data={name: data[name].values.cumsum(axis=1) for name in data})


def printed(thing):
    return " ".join(str(thing).split())


def named(test, code):
    return [note.values["units"] for note in test.notes if note.code == code]


def run(test, data, **options):
    if test in ("pedroni", "westerlund", "cce"):
        return xp.coint_test("y ~ x", data, test, bootstrap=0, **options)
    return xp.unit_root("y", data, test, bootstrap=0, **options)


@pytest.mark.parametrize("test", ["ips", "fisher", "llc", "cips", "panic", "pedroni", "westerlund"])
def test_the_most_lags_printed_are_the_most_that_some_unit_chooses(test):
    result = run(test, walks(150, 19), max_lags=8)
    assert f"up to {result.units.lags.max().item():.0f}, as the series are too" in printed(result)


def test_a_criterion_counts_the_rows_that_gaps_leave():
    """Runs of four periods leave 15 rows without lags, 10 with one, and 5 with two."""
    data = walks(60, 25)
    result = run("ips", data.where(data.t % 5 < 4), max_lags=3)
    assert result.units.lags.max() == 1
    assert "up to 1" in printed(result)
    assert result.dropped == []


def test_short_units_are_said_to_try_fewer_lags():
    data = walks(8, 40)
    assert "fewer" not in printed(run("ips", data, max_lags=3))
    data["y"][0, 10:] = np.nan
    assert "up to 3 (fewer in short units)" in printed(run("ips", data, max_lags=3))


def test_hadri_chooses_no_lags():
    test = xp.unit_root("y", noise(5, 20), "hadri", max_lags=3)
    assert str(test) == str(xp.unit_root("y", noise(5, 20), "hadri", lags=3))
    assert "AIC" not in str(test)


@pytest.mark.parametrize("test", ["cips", "westerlund", "cce"])
def test_default_lags_give_way_to_ten_periods_but_the_users_do_not(test):
    data = walks(12, 10)
    result = run(test, data)
    assert_allclose(result.stat, run(test, data, lags=0).stat)
    assert "Lags: 0, as the series are too short for the default of 1" in printed(result)
    with pytest.raises(xp.PanelError):
        run(test, data, lags=1)


def test_the_filter_of_cdw_gives_way_to_six_periods():
    data = noise(12, 6)
    result = xp.cd_test(data.y, "cdw")
    assert_allclose(result.stat, xp.cd_test(data.y, "cdw", lags=1).stat)
    assert "AR(1), as the series are too short" in printed(result)


def test_the_p_value_of_cd_stands_beside_the_statistic_of_the_shocks():
    y = walks(6, 40).y
    shocks = []
    for own in y.values:
        past = np.c_[np.ones(38), own[1:-1], own[:-2]]
        shocks.append(own[2:] - past @ np.linalg.lstsq(past, own[2:])[0])

    def cd(series):
        return np.sqrt(len(series[0]) / 15) * np.triu(np.corrcoef(series), 1).sum()

    test = pickle.loads(pickle.dumps(xp.cd_test(y)))
    assert test.stat == pytest.approx(cd(y.values))
    assert test.details["basis_stat"] == pytest.approx(cd(shocks))
    assert test.tidy().loc["CD", "pvalue"] == test.pvalue

    fit = xp.fit("y ~ x | entity", walks(6, 40), method="ols")
    beside = xp.compare({"walks": test, "noise": xp.cd_test(noise(6, 40).y)})
    for shown in (xp.compare([test]), beside, xp.compare([fit], rows={"CD": [test]})):
        assert f"CD of AR(2) shocks {cd(shocks):.3f}" in printed(shown)
    (row,) = [line.split() for line in str(test).splitlines() if line.startswith("CD of")]
    assert_allclose([float(row[4]), float(row[5])], [cd(shocks), test.pvalue], atol=5e-4)


def test_only_the_filtered_slices_of_a_batch_have_a_second_row():
    batch = xr.concat([walks(6, 40).y, noise(6, 40).y], "k").assign_coords(k=["walks", "noise"])
    test = xp.cd_test(batch, entity="i", time="t")
    assert test.details["basis_stat"].notnull().values.tolist() == [True, False]
    assert str(test).count("CD of AR(2) shocks") == 1


def test_series_too_short_to_filter_are_not_said_to_be_filtered():
    test = xp.cd_test(walks(60, 9).y)
    assert "AR(2)" not in printed(test)
    assert test.tidy()["pvalue"].tolist() == [test.pvalue]


def test_the_bootstrap_of_the_slope_test_stands_beside_the_unfiltered_statistic():
    data = noise(8, 25)
    plain, robust = (xp.slope_test("y ~ x", data, robust=r, bootstrap=19) for r in (False, True))
    unfiltered = plain.tidy().loc["Delta_adj"]
    assert robust.details["basis_stat"] == pytest.approx(unfiltered["stat"])
    (row,) = [line.split() for line in str(robust).splitlines() if line.startswith("Delta_adj, ")]
    assert_allclose([float(row[2]), float(row[3])], unfiltered[["stat", "pvalue"]], atol=5e-4)


def test_pairs_without_common_periods_are_counted():
    y = noise(4, 20).y
    y[0, 10:] = y[1, :10] = np.nan
    assert "Pairs: 5 of 6" in printed(xp.cd_test(y))


def test_a_p_value_beyond_the_draws_is_said_to_be_extrapolated():
    assert "extrapolated" in printed(xp.unit_root("y", noise(8, 40), "ips", bootstrap=19))
    assert "extrapolated" not in printed(xp.unit_root("y", walks(8, 40), "ips", bootstrap=19))


@pytest.mark.parametrize("test", ["fisher", "ips", "cips", "pedroni", "westerlund"])
def test_a_unit_that_alone_is_stationary_is_named(test):
    data = walks(10, 60)
    assert not named(run(test, data, lags=0), "unit_carries_test")
    assert not named(run(test, noise(10, 60), lags=0), "unit_carries_test")
    data["y"][4] = (-1.0) ** data.t + 0.3 * noise(10, 60).y[4]
    assert named(run(test, data, lags=0), "unit_carries_test") == [["u4"]]


def test_a_unit_that_alone_is_caused_or_has_a_slope_is_named():
    data = noise(10, 60)
    data["y"][4] += 3 * (data.x + data.x.shift(t=1, fill_value=0))[4]
    for test in (xp.granger_test, xp.slope_test):
        assert named(test("y ~ x", data, bootstrap=0), "unit_carries_test") == [["u4"]]


def test_a_pair_that_alone_is_correlated_is_named():
    y = noise(6, 100).y
    y[4] += 3 * y[1]
    assert named(xp.cd_test(y, "lm"), "pair_carries_test") == [["u1", "u4"]]


def test_a_unit_on_another_scale_is_named_by_a_pooled_test():
    data = walks(8, 30)
    data["y"][2] *= 1000
    assert named(xp.coint_test("y ~ x", data, "kao", bootstrap=0), "unit_outweighs_rest") == [
        ["u2"]
    ]


@pytest.mark.parametrize("test", ["cd", "lm", "cdw", "cd_star", "ips", "cips", "hadri"])
def test_residuals_that_are_rounding_error_are_left_out(test):
    data = noise(8, 30)
    data["y"][1], data["y"][5] = np.log(31_234.5), 0.1 + data.x[5] / 3
    function = xp.unit_root if test in ("ips", "cips", "hadri") else xp.cd_test

    def fit(data):
        return xp.fit("y ~ x", data, method="ols", pooling="mean_group")

    result = function(fit(data), test)
    assert result.dropped == function(fit(data).resids, test).dropped == ["u1", "u5"]
    assert_allclose(result.stat, function(fit(data.drop_sel(i=["u1", "u5"])), test).stat)


def test_a_formulas_test_names_every_unit_that_it_lacks():
    data = noise(8, 30)
    data["y"][1], data["x"][5, 1:] = 7.3, np.nan
    assert sorted(xp.cd_test("y ~ x", data).dropped) == ["u1", "u5"]
    assert xp.slope_test("y ~ x | entity + time", data, bootstrap=0).dropped == ["u1", "u5"]


@pytest.mark.parametrize(
    ("function", "formula", "refusal"),
    [
        (xp.break_test, "y ~ x | entity", "ways to place"),
        (xp.fit, "y ~ x + breaks('test') | entity", "ways to place"),
        (xp.fit, "y ~ x + breaks('bic', levels='entity') | entity", "choose the number"),
    ],
)
def test_a_search_for_breaks_is_refused_before_it_is_built(function, formula, refusal):
    data = walks(5, 1200)
    tracemalloc.start()
    try:
        with pytest.raises(xp.XPanelError, match=refusal):
            function(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_unit_that_carries_pedronis_unaugmented_statistics_is_named():
    """Its residuals alternate, which lagged differences explain, so that its ADF is ordinary."""
    data = walks(15, 40)
    data["y"][4] = data.x[4] + (-1.0) ** data.t + 0.01 * noise(15, 40).y[4]
    result = run("pedroni", data, lags=3)
    assert result.pvalue.values[-2] < 0.01 < 0.1 < result.pvalue.values[-1]
    assert named(result, "unit_carries_test") == [["u4"]]


def test_a_slope_that_leads_and_lags_absorb_is_not_blamed_on_short_series():
    data = walks(10, 50)
    with pytest.raises(xp.PanelError, match=r"slope of its own on lag\(x\).*leads_lags"):
        xp.slope_test("y ~ x + lag(x) + leads_lags(1)", data)
    related = data.assign(y=data.x + noise(10, 50).y)
    assert "slope of its own on lag(x)" in printed(xp.diagnose("y ~ x + lag(x)", related))
