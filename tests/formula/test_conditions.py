"""Dates and logic in conditions, against xarray's sel and pandas' query."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def dated(labels):
    y, x = np.random.default_rng(0).normal(size=(2, 3, len(labels)))
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, {"i": [*"abc"], "t": labels})


def kept(data, condition, **options):
    """The places of the periods in the sample."""
    options |= {"method": "ols", "cov": "iid", "entity": "i", "time": "t"}
    resids = xp.fit("y ~ 0 + x", data, subset=condition, **options).resids
    return np.flatnonzero(resids.notnull().any("i")).tolist()


def assert_is_span(data, name, date, first, last, **options):
    places = list(range(data.sizes["t"]))
    before, within, after = places[:first], places[first : last + 1], places[last + 1 :]
    expected = {
        "{t} < {d}": before,
        "{t} <= {d}": before + within,
        "{t} == {d}": within,
        "{t} != {d}": before + after,
        "{t} >= {d}": within + after,
        "{d} < {t}": after,
        "{d} <= {t} <= {d}": within,
        "{t} not in [{d}]": before + after,
    }
    for form, periods in expected.items():
        assert kept(data, form.format(t=name, d=repr(date)), **options) == periods, form


def model_dates(start, periods, freq, calendar):
    pytest.importorskip("cftime")
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize(
    ("make", "start", "freq", "extra", "date"),
    [
        (pd.date_range, "1999", "ME", {}, "2000"),
        (pd.period_range, "1999", "M", {}, "2000Q2"),
        (pd.date_range, "1999", "QS-DEC", {}, "2001"),
        (pd.date_range, "1999-12", "W-SUN", {}, "2000-01"),
        (pd.date_range, "1999-12-20", "B", {}, "2000-01"),
        (pd.date_range, "2000-01-20", "D", {}, "2000-02"),
        (pd.date_range, "2000-03-25 12:00", "h", {"tz": "Europe/Paris"}, "2000-03-26"),
        (pd.date_range, "2000-01-01", "15min", {"tz": "Asia/Tokyo"}, "2000-01-01 05"),
        (pd.date_range, "1999", "MS", {"tz": "Asia/Tokyo"}, "2000"),
        (pd.period_range, "1999", "M", {}, "2000"),
        (pd.period_range, "1999", "Q-MAR", {}, "2001"),
        (pd.period_range, "1999-12", "W-WED", {}, "2000-02"),
        (model_dates, "2000-01-20", "D", {"calendar": "360_day"}, "2000-02"),
        (model_dates, "2000-02-25", "6h", {"calendar": "360_day"}, "2000-02-30"),
        (model_dates, "0001-01-01", "MS", {"calendar": "noleap"}, "0002"),
    ],
)
@pytest.mark.parametrize("name", ["t", "day"])
def test_a_coarser_date_is_the_span_that_sel_takes(make, start, freq, extra, date, name):
    labels = make(start, periods=48, freq=freq, **extra)
    data = dated(labels).assign(day=("t", np.array(list(labels), object)))
    places = data.assign(place=("t", range(48)))["place"].sel(t=slice(date, date)).values
    assert_is_span(data, name, date, places[0], places[-1])


MONTHS = pd.date_range("1999", periods=48, freq="MS")


@pytest.mark.parametrize(
    ("labels", "date", "first", "last", "options"),
    [
        (MONTHS.strftime("%Y%m").astype(int), "2000", 12, 23, {}),
        (MONTHS.strftime("%Y%m").astype(int), 200003, 14, 14, {}),
        (MONTHS.strftime("%Ym%m"), "2000H2", 18, 23, {}),
        (1999 + np.arange(48) / 12, "2000", 12, 23, {}),
        (MONTHS, "2000-03-15", 14, 14, {}),
        (MONTHS, "Mar 2000", 14, 14, {}),
        (MONTHS.delete([12, 23]), "2000", 12, 21, {}),
        (MONTHS.delete([12, 23]), "2000", 12, 21, {"freq": "observed"}),
        (np.array([1, 2, 5, 7, 9]), 5, 2, 2, {"freq": "observed"}),
        (pd.date_range("1999-11-07", periods=48, freq="W"), "2000-01", 8, 12, {"freq": "W"}),
        (pd.period_range("1999Q1", periods=48, freq="Q-MAR"), "2000q1", 4, 4, {}),
        (pd.period_range("1999", periods=48, freq="Y-JUN"), "2005", 6, 6, {}),
        (pd.period_range("1999", periods=48, freq="Y-JUN"), "2005-07", 7, 7, {}),
        (MONTHS, "2000Q2", 15, 17, {}),
        ([f"{1999 + week // 52}w{week % 52 + 1}" for week in range(48, 110)], 2000, 4, 55, {}),
        (np.round(1999 + np.arange(1, 48) / 12, 2), "2000", 11, 22, {}),
    ],
)
def test_other_labels_have_spans_too(labels, date, first, last, options):
    assert_is_span(dated(labels), "t", date, first, last, **options)


def test_text_that_spells_dates_is_compared_as_dates():
    data = dated(np.arange(48)).assign(day=("t", MONTHS.strftime("%Y-%m-%d").to_numpy(object)))
    assert_is_span(data, "day", "2000", 12, 23)


def test_a_year_of_fiscal_quarters_says_how_it_is_read():
    with pytest.warns(xp.PanelWarning, match="calendar year, 2001Q4 to 2002Q3"):
        kept(dated(pd.period_range("1999", periods=48, freq="Q-MAR")), "t == '2001'")


def test_terms_groups_and_breaks_read_a_date_alike():
    data = dated(MONTHS)
    data["late"] = (data.t.dt.year > 2000).astype(float)
    by_hand = xp.fit("y ~ x + x:late + late | entity", data, method="ols").params.values
    for terms in ("x:I(t > '2000') + I(t > '2000')", "breaks('2001')"):
        assert_allclose(xp.fit(f"y ~ x + {terms} | entity", data, method="ols").params, by_hand)
    groups = xp.fit("y ~ x", data, method="ols", split="t <= '1999'")
    assert groups.nobs.values.tolist() == [3 * 36, 3 * 12]
    assert kept(data, "lag(t) == '2000'") == list(range(13, 25))
    assert kept(data, "t < end", context={"end": np.datetime64("2000", "ns")}) == list(range(12))


def test_time_is_compared_with_each_units_own_date():
    data = dated(MONTHS).assign(joined=("i", pd.to_datetime(["2000-03-15", "2001-01-01", None])))
    resids = xp.fit("y ~ x", data, method="ols", subset="t >= joined").resids
    assert resids.count("t").values.tolist() == [34, 24, 0]


@pytest.mark.parametrize("condition", ["t <= 1995", "t <= 1995.5", "lag(t) > 1995", "day > 1995"])
def test_a_year_is_never_taken_for_a_count_of_days(condition):
    data = dated(pd.date_range("1990", periods=2_600))
    with pytest.raises(xp.FormulaError, match="in quotes, such as '1995' for that whole year"):
        kept(data.assign(day=("t", data.t.values)), condition)


@pytest.mark.parametrize(
    "condition",
    [
        "~(g == 'west')",
        "~(s > 0) & ~(t < 1990)",
        "not s > 0 or g == 'west' and t > 1990",
        "g in ['west', 'north'] and t not in (1990, 1991)",
        "not (g in ['west'] or 0 < s < 1)",
        "code in [1, 2]",
    ],
)
def test_a_subset_has_the_rows_of_pandas_query(condition):
    frame = long_panel()
    frame["code"] = pd.Categorical(frame["t"] % 4)
    options = {"method": "ols", "entity": "i", "time": "t"}
    by_hand = xp.fit("y ~ x", frame.query(condition), **options)
    assert_allclose(xp.fit("y ~ x", frame, subset=condition, **options).params, by_hand.params)
    frame["dummy"] = frame.eval(condition).astype(float)
    as_term = xp.fit(f"y ~ x + I({condition})", frame, **options)
    assert_allclose(as_term.params, xp.fit("y ~ x + dummy", frame, **options).params)


def test_a_variable_may_be_called_like_an_operator():
    frame = long_panel()
    renamed = frame.rename(columns={"x": "in", "z": "or", "s": "not"})
    ours = xp.fit("y ~ in + I(or * not - in**2)", renamed, method="ols", subset="in > 0 or or > 0")
    theirs = xp.fit("y ~ x + I(z * s - x**2)", frame.query("x > 0 or z > 0"), method="ols")
    assert_allclose(ours.params, theirs.params)


@pytest.mark.parametrize(
    ("condition", "said"),
    [
        ("~ s > 1", "subset='s > 1'.*subset='not s > 1'"),
        ("~ (s > 1)", "could mean two things"),
        ("!s > 1", "what is negated in brackets"),
        ("g %in% c('west')", r"write g in \[1, 2\]"),
        ("g in 'west'", "comes a list"),
        ("g in ['wets']", "Did you mean 'west'"),
        ("t > '1990-06-30'", "not a period like those of 't', such as 1980"),
    ],
)
def test_unclear_conditions_are_refused(condition, said):
    with pytest.raises(xp.XPanelError, match=said):
        xp.fit("y ~ x", long_panel(), method="ols", subset=condition)
