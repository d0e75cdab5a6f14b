"""A function from ``context`` means on new data what it meant in the fit, or is refused."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

RNG = np.random.default_rng(0)
DATA = xr.Dataset(
    {name: (("i", "t"), RNG.normal(size=(6, 20))) for name in "xy"},
    {"i": list("abcdef"), "t": range(2000, 2020)},
)
DATA["x"][0, 3] = np.nan
OF_THE_SAMPLE = {
    "zscore": lambda v: (v - v.mean()) / v.std(),
    "share of the largest": lambda v: v / v.max(),
    "above the median": lambda v: (v > v.median()) * 1.0 + 0 * v,
    "winsorised": lambda v: v.clip(*np.nanquantile(v, [0.05, 0.95])),
    "within": lambda v: v - v.mean("t"),
    "counted": lambda v: v * np.arange(v.sizes["t"]),
}


def fitted(function, data=DATA, formula="y ~ own(x) | i"):
    result = xp.fit(formula, data, method="ols", context={"own": function})
    return result, lambda new, **options: result.predict(new, context={"own": function}, **options)


@pytest.mark.parametrize("name", OF_THE_SAMPLE)
def test_a_function_of_the_sample_has_the_fits_values_or_is_refused(name):
    result, predict = fitted(OF_THE_SAMPLE[name])
    part = {"i": ["b", "e"], "t": slice(2012, None)}
    assert_allclose(predict(DATA), result.fitted)
    assert_allclose(predict(DATA.sel(part)), result.fitted.sel(part))
    for new in (DATA.assign(x=DATA.x + 1), {"x": [0.0, 1.0]}, {"x": [1.0]}):
        with pytest.raises(xp.PanelError, match=r"own\(x\) depends on"):
            predict(new)


def test_an_elementwise_function_is_run_on_any_data():
    result, predict = fitted(lambda v: np.maximum(v, 0.5) ** 2, formula="y ~ own(x) - 1")
    slope = result.params.item()
    assert_allclose(predict({"x": [0.0, 3.0]}), [0.25 * slope, 9 * slope])
    assert_allclose(predict(DATA + 1), slope * np.maximum(DATA.x + 1, 0.5) ** 2)


def test_a_trailing_mean_extends_to_later_periods_and_a_zscore_does_not():
    def trailing(v):
        return (v + v.shift(t=1)) / 2

    early = DATA.sel(t=slice(2014))
    result, predict = fitted(trailing, early)
    assert_allclose(predict(DATA, effects=False), result.params.item() * trailing(DATA.x))
    with pytest.raises(xp.PanelError, match="other rows"):
        fitted(OF_THE_SAMPLE["zscore"], early)[1](DATA)


def test_a_function_of_the_period_needs_a_panel():
    result, predict = fitted(lambda v: v * (v.t - 1999), formula="y ~ own(x) - 1")
    new = DATA.sel(t=slice(2010, None)) + 1
    assert_allclose(predict(new), result.params.item() * new.x * (new.t - 1999))
    with pytest.raises(xp.PanelError, match="unit or period"):
        predict({"x": [1.0, 2.0]})


@pytest.mark.parametrize("ahead", [0, 30])
def test_a_moving_average_predicts_a_scenario(ahead):
    result, predict = fitted(lambda v: v.rolling(t=3).mean(), formula="y ~ own(x) - 1")
    new = DATA.assign(x=2 * DATA.x + 1).assign_coords(t=DATA.t + ahead)
    average = (new.x + new.x.shift(t=1) + new.x.shift(t=2)) / 3
    assert_allclose(predict(new), result.params.item() * average)


def test_a_share_of_a_largest_value_that_recurs_is_still_refused():
    data = DATA.assign(x=("t", np.arange(20.0) % 3))
    _, predict = fitted(lambda v: v.shift(t=1) / v.max(), data)
    with pytest.raises(xp.PanelError, match=r"own\(x\) depends on"):
        predict(data.assign(x=2 * data.x))


OF_THE_LABELS = {
    "centred trend": lambda v: v * (v.t - v.t.mean()),
    "since the start": lambda v: v - v.isel(t=0),
    "filled": lambda v: v.fillna(0).shift(t=1),
    "above the first unit": lambda v: v > v.isel(i=0, drop=True) - 1,
}


@pytest.mark.parametrize("name", [*OF_THE_LABELS, "counted"])
def test_a_function_sees_a_subset_or_a_group_as_data_cut_by_hand(name):
    function = (OF_THE_LABELS | OF_THE_SAMPLE)[name]
    by_hand, _ = fitted(function, DATA.sel(i=list("bcdef"), t=slice(2008, None)))
    options = {"method": "ols", "context": {"own": function}}
    subset = xp.fit("y ~ own(x) | i", DATA, subset="(t >= 2008) & (i != 'a')", **options)
    groups = xp.fit("y ~ own(x) | i", DATA, subset="i != 'a'", split="t >= 2008", **options)
    assert_allclose(subset.params, by_hand.params)
    assert_allclose(groups.params[1], by_hand.params)
    again = subset.predict(
        DATA.sel(i=list("bcdef"), t=slice(2008, None)), context=options["context"]
    )
    assert_allclose(again, by_hand.fitted)


def test_a_function_with_a_bare_array_for_all_periods_runs_in_a_subset_and_in_windows():
    factor = np.arange(20.0)
    options = {"method": "ols", "subset": "t >= 2008"}
    result = xp.fit("y ~ own(x) | i", DATA, context={"own": lambda v: v * factor}, **options)
    stored = xp.fit("y ~ x | i", DATA.assign(x=DATA.x * factor), **options)
    assert_allclose(result.params, stored.params)
    windows = xp.rolling(
        "y ~ own(x) | i", DATA, 12, method="ols", context={"own": lambda v: v * factor}
    )
    assert_allclose(windows.params[-1], stored.params)
