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
