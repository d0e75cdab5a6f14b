"""Time zones, model calendars, observed periods and further spellings of periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp
from xpanel.panel.calendar import read_calendar
from xpanel.panel.dates import Periods
from xpanel.panel.periods import is_period, read_periods, without_code

MODEL = "y ~ x + lag(x) | entity[time]"
TRADING_DAYS = pd.bdate_range("2020-01-01", periods=44).delete([3, 12, 13, 30])


def panel(times):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, len(times))).cumsum(1)
    variables = {"x": (("i", "t"), x), "y": (("i", "t"), 2 * x + rng.normal(size=x.shape))}
    return xr.Dataset(variables, {"i": list("abcd"), "t": times})


def ols(data, formula=MODEL, **options):
    return xp.fit(formula, data, method="ols", cov="iid", **options)


def zoned(start, freq, zone="America/New_York"):
    return pd.date_range(start, periods=40, freq=freq, tz=zone)


def model_days(start, calendar, freq="D"):
    return xr.date_range(start, periods=40, freq=freq, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (zoned("2020-05-01 08:00", "B", "Asia/Tokyo"), None),
        (zoned("2020-03-01 19:30", "D"), None),
        (zoned("2020-03-01 19:30", "D"), "D"),
        (zoned("2020-10-31", "h"), None),
        ([stamp.isoformat() for stamp in zoned("2020-10-31", "h")], None),
        ([stamp.isoformat() for stamp in zoned("2020-03-07", "h")], None),
        ([stamp.isoformat() for stamp in zoned("2020-03-01 19:30", "D")], None),
        (model_days("1992-02-01", "360_day"), None),
        (model_days("1992-02-01", "noleap"), None),
        (model_days("1991-02-01", "all_leap"), None),
        (model_days("1992-02-25", "360_day", "6h"), None),
        (model_days("1992-02-01", "360_day", "5D"), None),
        (model_days("1992-02-01", "360_day", "ME"), None),
        (model_days("0000", "noleap", "YS"), None),
        (TRADING_DAYS, "observed"),
        (np.arange(40) ** 2, "observed"),
        ([f"{1990 + n // 4}:{n % 4 + 1:02}" for n in range(40)], None),
        ([f"{1990 + n // 12}:{n % 12 + 1}" for n in range(40)], None),
        ([f"{1990 + n // 4}:{n % 4 * 3 + 3}" for n in range(40)], None),
        ([f"{1990 + n}年" for n in range(40)], None),
    ],
)
def test_consecutive_periods_fit_and_predict_as_numbered_ones(times, freq):
    data, numbered = xp.as_panel(panel(times), freq=freq), panel(range(40))
    expected = ols(numbered.isel(t=slice(2, 35)))
    result = pickle.loads(pickle.dumps(ols(data.isel(t=slice(2, 35)))))
    assert result.nobs == 4 * 32
    assert_allclose(result.params, expected.params)
    for part in (slice(None), slice(30, None), [4, 5, 20, 21]):
        assert_allclose(result.predict(data.isel(t=part)), expected.predict(numbered.isel(t=part)))
    rows = data.isel(t=slice(2, 35)).to_dataframe().reset_index()
    assert_allclose(ols(rows, freq=freq).params, expected.params)


@pytest.mark.parametrize(
    ("times", "freq", "text", "trend"),
    [
        (zoned("2020-10-31", "h"), None, "2020-10-31 05:00", 6),
        (zoned("2020-10-31", "h"), None, "2020-10-31T05:00Z", 2),
        (model_days("1992-02-01", "360_day"), None, "1992-03-01", 31),
        (TRADING_DAYS + pd.Timedelta(hours=16), "observed", "2020-01-07", 4),
        (TRADING_DAYS, "observed", "2020-01-05", 3.5),
        (pd.Index([1990, 1991, 1997]), "observed", "1997", 3),
        (pd.Index(["1999:3", "1999:4", "2000:1"]), None, "2000:1", 3),
    ],
)
def test_a_period_in_a_formula_is_on_the_calendar_of_the_data(times, freq, text, trend):
    calendar = read_calendar(times, "t", freq)
    # A period that the data lack lies between its neighbours.
    assert 1 + np.mean(Periods(calendar, "t").positions(text)) == trend
    assert len(calendar.times()) == calendar.size


def test_markets_that_close_at_different_hours_share_their_local_day():
    stamps = pd.Index(
        ["2020-01-01T23:00-05:00", "2020-01-01T08:00+09:00", "2020-01-02T08:00+09:00"]
    )
    assert_array_equal(read_calendar(stamps, "t", "D").positions, [0, 0, 1])


def test_hours_with_and_without_an_offset_are_refused():
    with pytest.raises(xp.PanelError, match="2020-01-01 02:00:00 has none"):
        read_periods(pd.Index(["2020-01-01T01:00+01:00", "2020-01-01T02:00"]), "t")


def test_observed_periods_survive_balance_and_a_file(tmp_path):
    data = xp.as_panel(panel(TRADING_DAYS), freq="observed")
    data.x[0, 5] = np.nan
    assert xp.transforms.diff(data.x).count() == 4 * 39 - 2
    xp.balance(data).to_netcdf(tmp_path / "p.nc")
    result = ols(xp.read_panel(tmp_path / "p.nc"))
    assert result.nobs == 3 * 39
    assert "1 observed period (t)" in result.summary(verbose=True)
    with pytest.warns(xp.PanelWarning, match="^gaps_closed: .* 't': 2020-01-09"):
        assert ols(xp.balance(data, drop="periods")).nobs == 4 * 38


def test_a_period_between_observed_ones_cannot_be_predicted():
    result = ols(panel(TRADING_DAYS), freq="observed")
    with pytest.raises(xp.PanelError, match="no place for these values of 't': 2020-01-06"):
        result.predict(panel(pd.bdate_range("2020-01-01", periods=5)))


@pytest.mark.parametrize(
    ("text", "freq", "date"),
    [
        ("1999:2", "Q", "1999-04-01"),
        ("1999:02", "Q", "1999-04-01"),
        ("1999:2", "M", "1999-02-01"),
        ("1999:10", None, "1999-10-01"),
        ("2024年3月", None, "2024-03-01"),
        ("2024年十一月", None, "2024-11-01"),
        ("2024年3月5日", None, "2024-03-05"),
        ("2024年第一季度", None, "2024-01-01"),
        ("2024年4季度", None, "2024-10-01"),
        ("2024年下半年", None, "2024-07-01"),
    ],
)
def test_spellings_of_periods(text, freq, date):
    assert is_period(text)
    assert read_periods(pd.Index([text]), "t", freq=freq)[0] == np.datetime64(date)


def test_a_year_with_its_sign_is_a_number():
    assert without_code("2024年") == "2024"
    assert read_periods(pd.Index(["2024年"]), "t")[0] == 2024


def test_a_colon_needs_freq_or_evidence():
    with pytest.raises(xp.PanelError, match="freq='Q' or freq='M'"):
        read_periods(pd.Index(["1999:01", "1999:02", "1999:03"]), "t")
    with pytest.raises(xp.PanelError, match="'1999:5' is no quarter"):
        read_periods(pd.Index(["1999:4", "1999:5"]), "t", freq="Q")
    months = xp.as_panel(panel([f"{1990 + n // 12}:{n % 12 + 1}" for n in range(24)]))
    assert xp.transforms.diff(months.x.isel(t=[2, 3, 12, 13])).count() == 4 * 2
