"""The samples that the other programs were given, and the values that they returned."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

# The data set, the variables whose logs are y, x and z, and the fewest complete years of a unit.
SAMPLES = {
    "produc": ("produc", ["gsp", "pc", "emp"], 17),
    "pwt_unbalanced": ("pwt", ["rgdpna", "rnna", "emp"], 20),
    "co2_balanced": ("co2", ["co2pc", "gdppc", "pop"], 51),
    # Unbalanced, and Senegal lacks a year in the middle.
    "co2_gap": ("co2", ["co2pc", "gdppc", "pop"], 20),
}


@cache
def sample(name):
    dataset, columns, least = SAMPLES[name]
    data = xp.datasets.load(dataset)
    unit = data.attrs["entity"]
    logs = np.log(data[columns]).rename(dict(zip(columns, "yxz", strict=True)))
    complete = logs.to_dataarray().notnull().all("variable")
    kept = logs.where(complete).sel({unit: complete.sum("year") >= least})
    return xp.as_panel(kept, unit, "year")


def cases(file, function):
    """Parametrise a test by the entries of `file` keyed ``sample/function/setting/...``."""
    values = json.loads(Path(__file__).with_name(file).read_text(encoding="utf-8"))
    found = []
    for key, expected in values.items():
        name, *call = key.split("/")
        if call[:1] == [function]:
            found.append(pytest.param(name, call[1:], expected, id=key))
    # pytest would skip a test without cases.
    assert found, f"{file} has no values of {function}"
    return pytest.mark.parametrize(("name", "settings", "expected"), found)


def assert_slopes(result, expected, rtol):
    """Compare estimates and errors, except those of dummies, and any recorded counts."""
    terms = [term for term in result.params.term.values if "[" not in term]
    assert_allclose(result.params.sel(term=terms), expected["coef"], rtol=rtol)
    assert_allclose(result.std_errors.sel(term=terms), expected["se"], rtol=rtol)
    for count in expected.keys() & {"nobs", "df_resid"}:
        assert getattr(result, count) == expected[count]
