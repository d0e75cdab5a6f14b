import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp
from xpanel.cli import main


def panel(name, units, periods, entity="code", time="year", freq=None):
    """A value is 100 times its unit's place, plus its period's."""
    values = 100.0 * np.arange(len(units))[:, None] + np.arange(len(periods))
    data = xr.Dataset({name: ((entity, time), values)}, {entity: units, time: periods})
    return xp.as_panel(data, entity, time, freq)


UNITS, YEARS = ["FRA", "DEU", "ITA"], np.arange(2000, 2006)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (YEARS, pd.date_range("2002", periods=6, freq="YE")),
        (YEARS.astype(str), pd.period_range("2002", periods=6, freq="Y")),
        (pd.date_range("2000", periods=6, freq="YS"), YEARS + 2),
        (
            pd.date_range("2000", periods=6, freq="ME"),
            pd.date_range("2000-03", periods=6, freq="MS"),
        ),
        (2000 + np.arange(6) / 4, pd.period_range("2000Q3", periods=6, freq="Q").astype(str)),
        (200_010 + np.array([0, 1, 2, 91, 92, 93]), pd.date_range("2000-12", periods=6, freq="MS")),
        (
            pd.date_range("2020-01-06", periods=6, freq="7D"),
            pd.date_range("2020-01-24", periods=6, freq="7D"),
        ),
        (np.arange(6), np.arange(2, 8)),
    ],
)
@pytest.mark.parametrize(("how", "size"), [("outer", 8), ("inner", 4), ("left", 6)])
def test_dims_are_matched_by_role_and_periods_by_the_calendar(ours, theirs, how, size):
    first, second = panel("y", UNITS, ours), panel("x", UNITS[::-1], theirs, "Country", "date")
    joined = xp.join(first, second.transpose(), how=how)
    assert joined.sizes == {"code": 3, "year": size}
    gaps = (joined.y - joined.x).dropna("year").transpose("code", "year")
    assert_array_equal(gaps, np.repeat([[-198], [2], [202]], 4, axis=1))
    assert xp.transforms.diff(joined.y).count() == joined.y.count() - 3


def test_units_that_do_not_match_are_named_with_near_spellings():
    first = panel("y", ["France", "Viet Nam", "Korea", "Chad"], YEARS)
    second = panel("x", ["France", "Vietnam", "Korea, Rep."], YEARS)
    said = "3 units of panel 1.*'Viet Nam' is 'Vietnam', 'Korea' is 'Korea, Rep.'"
    for how, size in (("outer", 6), ("inner", 1), ("left", 4)):
        with pytest.warns(xp.PanelWarning, match=said):
            assert xp.join(first, second, how=how).sizes["code"] == size


def test_codes_match_whatever_their_leading_zeros():
    joined = xp.join(panel("y", ["01001", "20001"], YEARS), panel("x", [20001, 1001], YEARS))
    assert joined.x.sel(code="01001", year=2000) == 100


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (panel("y", UNITS, YEARS), "Both panel 1 and panel 2 have a variable 'y'"),
        (panel("x", UNITS, pd.date_range("2000", periods=9, freq="QS")), "1 year.*1 quarter"),
        (panel("x", UNITS, [2000, 2005, 2010]), "1 year.*5 years"),
        (panel("x", UNITS, YEARS + 50), "no period in common"),
        (panel("x", ["France", "Italy"], YEARS), "No unit of panel 2"),
        (panel("x", UNITS, YEARS, "name").assign(code=("name", UNITS)), "'code' is a dim"),
    ],
)
def test_what_cannot_be_joined_is_refused(second, message):
    with pytest.raises(xp.PanelError, match=message):
        xp.join(panel("y", UNITS, YEARS), second)


def test_descriptions_and_series_of_one_dim_join_too():
    first, second = (panel(name, UNITS, YEARS).assign(size=("code", [1, 2, 3])) for name in "yx")
    oil = panel("oil", ["world"], YEARS, time="t").isel(code=0, drop=True)
    joined = xp.join(first, second, oil["oil"], panel("z", UNITS, [2000, 2005], freq=1))
    assert (joined.oil.dims, joined["size"].dims, int(joined.z.count())) == (
        ("year",),
        ("code",),
        6,
    )
    with pytest.raises(xp.PanelError, match="variable 'size'"):
        xp.join(first, second.assign(size=second["size"] + 1))


def test_a_country_panel_joins_one_side_of_a_panel_of_pairs():
    pairs = xr.concat([panel("flow", UNITS, YEARS)] * 3, pd.Index(UNITS, name="to"))
    pairs, gdp = xp.as_panel(pairs, ["code", "to"], "year"), panel("gdp", UNITS, YEARS, "name")
    assert xp.join(pairs, gdp.rename(name="to")).gdp.dims == ("to", "year")
    with pytest.raises(xp.PanelError, match="rename the other's dim"):
        xp.join(pairs, gdp)


@pytest.mark.parametrize("keys", [{"entity": "Country"}, {"time": "date"}])
def test_a_merge_that_crosses_two_sources_is_refused(keys):
    first, second = panel("y", UNITS, YEARS), panel("x", UNITS, YEARS, **keys)
    merged = xr.merge([first, second], join="outer", compat="override")
    roles = {"entity": "code", "time": "year"}
    for data, given in [
        (merged, {}),
        (merged, roles),
        (merged.assign(x=merged.x * merged.y), {}),
        (merged.drop_attrs(), roles),
    ]:
        said = r"one key from two sources.*xp\.join" if given or "entity" in keys else "Cannot tell"
        with pytest.raises(xp.PanelError, match=said):
            xp.fit("y ~ x | entity", data, method="ols", **given)


def test_the_command_line_joins_its_files(tmp_path, capsys, produc):
    produc["gsp"].to_dataframe().to_csv(tmp_path / "output.csv")
    produc["emp"].rename(state="Name").to_pandas().to_csv(tmp_path / "emp.csv")
    files = [str(tmp_path / name) for name in ("output.csv", "emp.csv")]
    flags = ["--entity", "state", "--entity", "Name", "--time", "year", "--format", "json"]
    expected = xp.fit("log(gsp) ~ log(emp) | entity", produc).params
    for name, naming in (("emp", []), ("jobs", ["--name", "jobs"])):
        assert main(["fit", f"log(gsp) ~ log({name}) | entity", *files, *flags, *naming]) == 0
        estimate = json.loads(capsys.readouterr().out)["coefficients"][0]["estimate"]
        assert_allclose(estimate, expected)
    assert main(["fit", "gsp ~ emp", *files, *flags, "--entity", "typo"]) == 1
    assert "--entity typo is a column of none" in capsys.readouterr().err


def pairs(name, dims):
    values = np.arange(54.0).reshape(3, 3, 6)
    labels = {dims[0]: UNITS, dims[1]: UNITS, "year": YEARS}
    return xp.as_panel(xr.Dataset({name: (list(labels), values)}, labels), dims, "year")


def test_the_sides_of_pairs_are_matched_by_name_in_any_case():
    joined = xp.join(pairs("y", ["origin", "dest"]), pairs("x", ["DEST", "Origin"]))
    assert joined.x.sel(origin="FRA", dest="DEU", year=2000) == 18


def test_pairs_without_periods_join_a_panel_of_pairs():
    distance = pairs("km", ["dest", "origin"]).isel(year=0, drop=True)
    joined = xp.join(pairs("y", ["origin", "dest"]), distance)
    assert joined.km.sel(origin="FRA", dest="DEU") == 18


@pytest.mark.parametrize(
    ("ours", "theirs", "joined"),
    [
        ([1001, 1003], ["01003", "01005"], [1001, 1003, 1005]),
        ([1001, 1003], ["1003", "XK"], ["1001", "1003", "XK"]),
        (["01001", "01003"], [1003.0, 20001.0], ["01001", "01003", "20001"]),
    ],
)
def test_joined_codes_are_of_one_type(ours, theirs, joined):
    with pytest.warns(xp.PanelWarning, match="^unmatched_units"):
        both = xp.join(panel("y", ours, YEARS), panel("x", theirs, YEARS))
    assert both.code.values.tolist() == joined
    assert_array_equal(both.x.sel(year=2000), [np.nan, 0, 100])


@pytest.mark.parametrize(("ours", "theirs"), [("W-SUN", "W-SAT"), ("YS-JUL", "YE-JUN")])
def test_dates_that_may_start_or_end_a_period_are_warned_of(ours, theirs):
    first, second = (pd.date_range("2020", periods=4, freq=each) for each in (ours, theirs))
    with pytest.warns(xp.PanelWarning, match=f"{first[0].date()} .* with {second[0].date()}"):
        xp.join(panel("y", UNITS, first), panel("x", UNITS, second))


def test_observed_periods_have_no_step_to_disagree_on():
    first = panel("y", UNITS, [1990, 1994, 2000], freq="observed")
    joined = xp.join(first, panel("x", UNITS, [1990, 2000, 2001], freq="observed"))
    assert_array_equal(joined.x.sel(code="FRA"), [0, np.nan, 1, 2])
