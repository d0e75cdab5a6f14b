import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp
from xpanel._utils.errors import XPanelError


@pytest.mark.parametrize(
    ("name", "variable", "sizes", "observed"),
    [
        ("produc", "gsp", {"state": 48, "year": 17}, 816),
        ("pwt", "rgdpna", {"country": 182, "year": 48}, 8187),
        ("co2", "co2pc", {"country": 170, "year": 51}, 7400),
    ],
)
def test_panel_has_its_documented_shape(name, variable, sizes, observed):
    values = xp.datasets.load(name)[variable]

    assert values.sizes == sizes
    assert values.count() == observed


def test_values_match_the_source_packages():
    assert xp.datasets.load("produc")["gsp"].sel(state="ALABAMA", year=1970) == 28418
    assert_allclose(xp.datasets.load("pwt")["rgdpna"].sel(country="AGO", year=1970), 48793.8164)
    assert_allclose(xp.datasets.load("co2")["co2pc"].sel(country="USA", year=2010), 17.502718)


def test_contiguity_rows_sum_to_one_with_zero_diagonal():
    w = xp.datasets.load("produc")["W"]

    assert w.dims == ("state", "neighbor")
    assert_array_equal(w["neighbor"], w["state"])
    assert_allclose(w.sum("neighbor"), 1, rtol=1e-14)
    assert_array_equal(np.diag(w), 0)
    assert w.sel(state="MAINE", neighbor="NEW_HAMPSHIRE") == 1


@pytest.mark.parametrize("name", ["produc", "pwt", "co2"])
def test_panel_carries_credit_license_and_long_names(name):
    data = xp.datasets.load(name)

    assert data.attrs["credit"]
    assert data.attrs["license"]
    assert all(variable.attrs["long_name"] for variable in data.data_vars.values())


@pytest.mark.parametrize(("alias", "name"), [("pwt91", "pwt"), ("co2_gdp", "co2")])
def test_alias_loads_the_same_panel(alias, name):
    assert xp.datasets.load(alias).identical(xp.datasets.load(name))


def test_unknown_name_lists_the_choices():
    with pytest.raises(XPanelError, match=r"'prodc'.*'produc', 'pwt', 'co2'"):
        xp.datasets.load("prodc")


@pytest.mark.parametrize(
    ("name", "entity", "rtol"),
    # The reference copy of co2_gdp rounds gdppc and pop to eight digits.
    [("produc", "state", 1e-14), ("pwt91", "country", 1e-14), ("co2_gdp", "country", 1e-7)],
)
def test_panel_matches_reference_copy(shared, name, entity, rtol):
    expected = pd.read_csv(shared / "data" / f"{name}.csv", index_col=[entity, "year"])

    data = xp.datasets.load(name)[list(expected.columns)]
    actual = data.to_dataframe(dim_order=[entity, "year"]).dropna(how="all")

    assert list(actual.index) == list(expected.index)
    assert_allclose(actual[expected.columns], expected, rtol=rtol)


def test_contiguity_matches_splm(shared):
    expected = pd.read_csv(shared / "data" / "usaww.csv", index_col="state")

    w = xp.datasets.load("produc")["W"]

    assert_allclose(w.to_pandas().loc[expected.index, expected.columns], expected, rtol=1e-14)
