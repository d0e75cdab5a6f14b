import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp

from panels import long_panel

MODEL = "y ~ x + leads_lags(1) | entity[time] + time"


def calendars():
    months = pd.period_range("1999-07", periods=36, freq="M")
    quarters = pd.period_range("1999Q3", periods=36, freq="Q")
    dates = lambda freq: pd.date_range("1999-07-01", periods=36, freq=freq)  # noqa: E731
    yield "5", 1800 + 5 * np.arange(36)
    yield "0.25", 1990 + np.arange(36) / 4
    yield "0.0833333", (1990 + np.arange(36) / 12).round(3)
    yield "1", [str(n) for n in range(1, 37)]
    yield "1", [f"wave {n}" for n in range(1, 37)]
    yield "1", [f"{n}/{(n + 1) % 100:02d}" for n in range(1980, 2016)]
    yield "1 month", months
    yield "1 month", dates("ME")
    yield "1 month", dates("BME")
    yield "1 month", months.strftime("%b %Y")
    yield "1 month", [f"{each.year}m{each.month}" for each in months]
    yield "1 quarter", quarters
    yield "1 quarter", quarters.strftime("Q%q %Y")
    yield "1 quarter", dates("QE").strftime("%d/%m/%Y")
    yield "1 year", [dt.date(year, 6, 30) for year in range(1600, 1636)]
    yield "5 years", dates("5YS")
    yield "1 week", dates("W-FRI")
    yield "4 weeks", dates("4W")
    yield "1 business day", dates("B")
    yield "1 day", pd.date_range("2021-03-10", periods=36, tz="Europe/Paris")
    yield "6 hours", dates("6h")


@pytest.mark.parametrize(("step", "labels"), list(calendars()))
def test_any_calendar_gives_the_same_fit_and_shows_its_step(step, labels):
    frame = long_panel("gaps")
    expected, steps = xp.fit(MODEL, frame), np.unique(frame["t"] - 1980)
    frame["t"] = pd.Index(labels)[frame["t"] - 1980]
    frame = frame.sample(frac=1, random_state=1)
    for data in (frame, xp.as_panel(frame), xp.as_panel(frame).isel(t=slice(None, None, -1))):
        result = xp.fit(MODEL, data)
        assert_allclose(result.std_errors, expected.std_errors, rtol=1e-8)
        assert f" {step} (t), with 1 period absent" in result.summary(verbose=True)
    assert list(xp.as_panel(frame).indexes["t"]) == list(pd.Index(labels)[steps])


@pytest.mark.parametrize(
    ("code", "freq"),
    [
        (lambda n: 199_001 + n // 12 * 100 + n % 12, None),
        (lambda n: 19_801_231 + n * 10_000, None),
        (lambda n: 199_003 + n // 4 * 100 + n % 4 * 3, None),
        (lambda n: 19_901 + n // 4 * 10 + n % 4, "Q"),
        (lambda n: 199_001 + n // 4 * 100 + n % 4, "Q"),
        (lambda n: 1990.1 + n // 4 + n % 4 / 10, "Q"),
        (lambda n: 201_001 + (n + 30) // 52 * 100 + (n + 30) % 52, "W"),
    ],
)
def test_a_year_joined_to_its_part_is_no_plain_number(code, freq):
    frame = long_panel()
    expected = xp.fit(MODEL, frame).params
    frame["t"] = code(frame["t"] - 1980)
    if freq:
        with pytest.raises(xp.PanelError, match=f"a year joined to a.*freq='{freq}'"):
            xp.fit(MODEL, frame)
    assert_allclose(xp.fit(MODEL, xp.as_panel(frame, freq=freq)).params, expected)


def test_selecting_one_unit_leaves_a_panel_of_one(produc):
    formula = "log(gsp) ~ log(emp) + leads_lags(1)"
    texas = xp.fit(formula, produc.sel(state="TEXAS"))
    assert texas.nobs == 14
    xr.testing.assert_identical(texas.cov, xp.fit(formula, produc.sel(state=["TEXAS"])).cov)
    with pytest.raises(xp.PanelError, match="no longer have the unit dim 'state'"):
        xp.fit(formula, produc.sel(state="TEXAS", drop=True))


def test_variables_that_lack_a_dim_invent_no_rows():
    frame = long_panel(j=4)
    frame["a"], frame["b"] = (frame.groupby([key, "t"])["x"].transform("mean") for key in "ij")
    frame = frame.sample(frac=0.5, random_state=0)
    for data in (frame, xp.as_panel(frame)):
        assert xp.fit("a ~ b | entity", data, method="ols").nobs == len(frame)


def test_standardised_rows_follow_the_unit_dim_in_any_order(produc):
    flipped = (produc["W"] > 0).transpose("neighbor", "state")
    xr.testing.assert_allclose(xp.row_standardize(flipped).T, produc["W"])


def test_freq_overrides_the_step():
    x = xr.DataArray([1.0, 2, 3], {"t": [2000, 2002, 2004]})
    assert_array_equal(xp.transforms.lag(x), [np.nan, 1, 2])
    assert_array_equal(xp.transforms.lag(x, freq=1), [np.nan] * 3)
    with pytest.raises(xp.PanelError, match="fall between periods: 2002"):
        xp.transforms.lag(x, freq=4)


def test_fiscal_years_that_end_in_different_months():
    frame = long_panel()
    expected = xp.fit(MODEL, frame).params
    month = 3 * (frame["i"].str[-1].astype(int) % 4 + 1)
    frame["t"] = pd.to_datetime({"year": frame["t"], "month": month, "day": 28})
    assert_allclose(xp.fit(MODEL, frame, freq="Y").params, expected)


def test_variables_keep_only_the_dims_that_they_vary_over():
    frame = long_panel("ragged", j=3)
    frame["by_i"] = frame.groupby(["i", "t"])["x"].transform("first")
    frame["once"] = frame["x"].where(frame["t"] == 2000)
    panel = xp.as_panel(frame, ["i", "j"], "t")
    dims = {name: "".join(panel[name].dims) for name in ("x", "oil", "size", "by_i", "once")}
    assert dims == {"x": "ijt", "oil": "t", "size": "ij", "by_i": "it", "once": "ijt"}
    assert panel.attrs == {"entity": ["i", "j"], "time": "t"}


@pytest.mark.parametrize("j", [None, 3])
def test_every_form_of_data_gives_the_same_fit(j):
    frame = long_panel("gaps", j=j)
    keys = [key for key in "ijt" if key in frame]
    model = "y ~ x + oil + g:stationary(s) + leads_lags(1) | entity"
    expected = xp.fit(model, frame)
    renamed = frame.rename(columns={"i": "firm", "t": "year"})
    roles = {"entity": ["firm", "j"][: len(keys) - 1], "time": "year"}
    grid = frame.set_index(keys).to_xarray()
    results = [
        xp.fit(model, frame.set_index(keys)),
        xp.fit(model, frame.convert_dtypes()),
        xp.fit(model, pl.DataFrame(frame.to_dict("list"))),
        xp.fit(model, grid.transpose()),
        xp.fit(model, grid.to_dataframe()),  # absent rows as rows of NaN
        xp.fit(model, renamed, **roles),
        xp.fit(model, renamed.to_xarray(), **roles),
        xp.as_panel(renamed, **roles).rename(firm="company").xpanel.fit(model),
    ]
    for result in results:
        assert_allclose(result.cov, expected.cov, rtol=1e-9)
        assert result.nobs == expected.nobs


def test_the_callers_data_are_left_alone(produc):
    frame, panel = long_panel("gaps"), produc.copy(deep=True)
    before = frame.copy()
    xp.fit(MODEL, frame)
    xp.as_panel(frame)
    xp.as_panel(panel, freq=1)
    xp.fit("gsp ~ emp + spatial(W) + leads_lags(1) | entity", panel)
    pd.testing.assert_frame_equal(frame, before)
    xr.testing.assert_identical(panel, produc)


def test_a_sparse_three_way_panel_never_builds_its_grid():
    frame = long_panel(n=30_000, periods=8).assign(j=lambda f: f["i"])
    with pytest.raises(xp.PanelError, match="pass the long frame itself"):
        xp.as_panel(frame)
    flat = xp.fit("y ~ x | i + t", frame.drop(columns="j"), method="ols")
    assert_allclose(xp.fit("y ~ x | i^j + t", frame, method="ols").cov, flat.cov)


def test_balance_drops_units_or_periods():
    frame = long_panel(n=4, periods=6)
    frame.loc[(frame["i"] == "u01") & (frame["t"] == 1982), "x"] = np.nan
    assert list(xp.balance(frame)["i"]) == ["u00", "u02", "u03"]
    assert list(xp.balance(frame, drop="periods")["t"]) == [1980, 1981, 1983, 1984, 1985]
    assert xp.balance(frame, "y").sizes == {"i": 4, "t": 6}


def test_balance_keeps_weights_square(produc):
    holed = produc.assign(emp=produc.emp.where((produc.state != "IOWA") | (produc.year != 1980)))
    with pytest.warns(xp.PanelWarning, match="^weights_trimmed: 'W'"):
        kept = holed.xpanel.balance()
    assert kept["W"].shape == (47, 47)
    assert xp.fit("gsp ~ emp + spatial(W) | entity", kept).nobs == 47 * 17


def test_polars_keeps_its_time_zone_and_wide_integers():
    frame = long_panel()
    frame["t"] = pd.to_datetime(frame.t.astype(str)).dt.tz_localize("Europe/Berlin")
    other = pl.from_pandas(frame).with_columns(code=pl.lit(1, pl.Int128))
    fits = [xp.fit("y ~ x + I(time >= '1995') | entity", each) for each in (frame, other)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-12)


def test_arrow_dictionaries_are_categories(tmp_path):
    frame = long_panel()
    frame.astype({"i": "category", "g": "category"}).to_parquet(tmp_path / "panel.parquet")
    other = pd.read_parquet(tmp_path / "panel.parquet", dtype_backend="pyarrow")
    fits = [xp.fit("y ~ x + g | time", each, method="ols", cov="iid") for each in (frame, other)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_survives_an_unbalanced_grid(dtype):
    frame = (
        long_panel("ragged").eval("both = x + z").astype(dict.fromkeys(["x", "z", "both"], dtype))
    )
    for data in (frame, xp.as_panel(frame)):
        with pytest.raises(xp.PanelError, match="both is collinear"):
            xp.fit("y ~ x + z + both | entity", data)


def test_predictions_refuse_numbers_for_dates():
    frame = long_panel()
    result = xp.fit("y ~ x | entity[time]", frame.assign(t=pd.to_datetime(frame.t.astype(str))))
    with pytest.raises(xp.PanelError, match="both as dates, or both as numbers"):
        result.predict(frame)


def test_sparse_columns_are_plain_numbers():
    frame = long_panel("ragged")
    other = frame.astype({"x": pd.SparseDtype(float, 0.0)})
    assert_allclose(*(xp.fit("y ~ x | entity", each).params for each in (frame, other)))
