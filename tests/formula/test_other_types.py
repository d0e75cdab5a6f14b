"""Columns that are neither plain numbers nor text, and what may stand after the bar."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

KEYS = {"entity": "i", "time": "t"}
OLS = {"method": "ols", **KEYS}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"i": np.repeat(range(16), 15), "t": np.tile(range(1990, 2005), 16)})
    frame["k"] = rng.integers(1, 5, len(frame))
    frame["x"], frame["rate"] = rng.normal(size=(2, len(frame)))
    return frame.assign(y=frame.x + frame.k + rng.normal(size=len(frame)))


def days(k):
    return pd.to_timedelta(k, unit="D")


def dates(k):
    return pd.Timestamp("2000") + days(k)


QUANTITIES = {
    "durations": days,
    "durations as objects": lambda k: days(k).astype(object),
    "dates": dates,
    "dates with a zone": lambda k: dates(k).dt.tz_localize("Europe/Paris"),
    "dates as objects": lambda k: dates(k).dt.date,
    "periods": lambda k: dates(k).dt.to_period("D"),
    "intervals": lambda k: pd.arrays.IntervalArray.from_arrays(0 * k, k),
}
NUMBERS = {
    "decimals": lambda k: k.map(Decimal),
    "objects": lambda k: k.astype(object),
    "nullable integers": lambda k: k.astype("Int64"),
    "nullable floats": lambda k: k.astype("Float64"),
}


@pytest.mark.parametrize("kind", QUANTITIES)
@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_quantity_of_time_is_dummies_only_on_request(rows, kind, as_dataset):
    data = rows.assign(v=QUANTITIES[kind](rows.k))
    data = xp.as_panel(data, **KEYS) if as_dataset else data
    for term in ("v", "lag(v)", "x:v", "log(v)"):
        with pytest.raises(xp.PanelError, match=f"holds {kind.split()[0]}.*number"):
            xp.fit(f"y ~ {term} | i", data, **OLS)
    for model in ("y ~ x + C({}) | i", "y ~ x | i + {}"):
        expected = xp.fit(model.format("k"), rows, **OLS)
        assert_allclose(xp.fit(model.format("v"), data, **OLS).params, expected.params)


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_of_any_type_have_one_slope(rows, kind):
    data = rows.assign(v=NUMBERS[kind](rows.k).mask(rows.index == 3))
    expected = xp.fit("y ~ k | i", rows.drop(3), **OLS).params
    for each in (data, xp.as_panel(data, **KEYS)):
        assert_allclose(xp.fit("y ~ v | i", each, **OLS).params, expected)


LABELS = {
    "bins": lambda k: pd.cut(k, [0, 1, 2, 10]),
    "open bins": lambda k: pd.cut(k, [-np.inf, 1.5, 2.5, np.inf], right=False),
    "bins of dates": lambda k: pd.cut(dates(k), 2),
    "booleans": lambda k: k > 2,
    "mixed": lambda k: k.map({1: 1, 2: "few", 3: "more", 4: "more"}),
    **QUANTITIES,
}


@pytest.mark.parametrize("kind", LABELS)
def test_categories_of_any_type_go_through_netcdf(rows, kind, tmp_path):
    pytest.importorskip("netCDF4")
    labels = pd.Series(LABELS[kind](rows.k)).astype("category").mask(rows.index == 0)
    data = rows.assign(g=labels.cat.reorder_categories(labels.cat.categories[::-1]))
    xp.as_panel(data, **KEYS).to_netcdf(tmp_path / "panel.nc")
    expected = xp.fit("y ~ x + g | i", data, **OLS)
    for stored in (xp.read_panel(tmp_path / "panel.nc"), xr.load_dataset(tmp_path / "panel.nc")):
        xr.testing.assert_allclose(xp.fit("y ~ x + g | i", stored, **OLS).params, expected.params)
        assert_allclose(expected.predict(stored), expected.fitted)


@pytest.mark.parametrize(
    "effects", ["rate", "i + rate", "i^rate", "of_unit", "of_period", "log(rate)", ". - x + rate"]
)
def test_an_instrument_after_the_bar_is_shown_our_syntax(rows, effects):
    data = rows.assign(of_unit=np.exp(rows.i / 4), of_period=np.exp((rows.t - 1990) / 4))
    with pytest.raises(xp.FormulaError, match=r"y ~ x \| entity \| e ~ "):
        xp.fit(f"y ~ x | {effects}", data, **OLS)


def test_codes_with_or_without_fractions_are_groups(rows):
    codes = rows.index.to_numpy() % 19
    data = rows.assign(
        year=rows.t.astype(float),
        quarter=1990 + (rows.t - 1990) / 4,
        lat=rows.i * 2.5,
        grade=rows.k / 2,
        code=codes,
        odd=np.sqrt(codes),
    )
    same = {"year": "t", "quarter": "t", "lat": "i", "grade": "k", "C(odd)": "code"}
    for group, plain in same.items():
        expected = xp.fit(f"y ~ x | {plain}", data, **OLS)
        assert_allclose(xp.fit(f"y ~ x | {group}", data, **OLS).params, expected.params)


def test_singletons_are_kept_and_named(rows):
    def singletons(result):
        return [note for note in result.notes if "singletons" in note.code]

    assert not singletons(xp.fit("y ~ x | i + t + k", rows, **OLS))
    data = rows.assign(k=rows.k.mask(rows.index < 2, rows.index + 70))
    result = xp.fit("y ~ x | i + k", data, **OLS)
    (note,) = singletons(result)
    assert (note.severity, note.values["n"], note.values["levels"]) == ("note", 2, [70, 71])
    assert result.nobs == len(rows)
    assert_allclose(result.params, xp.fit("y ~ x | i + k", data[2:], **OLS).params)

    (note,) = singletons(xp.fit("y ~ x | i + t", rows[(rows.t > 1990) | (rows.i == 0)], **OLS))
    assert note.values["levels"] == [1990]
    with pytest.warns(xp.PanelWarning, match="mostly_singletons.*200"):
        xp.fit("y ~ x | k", rows.assign(k=np.minimum(rows.index, 200)), **OLS)


def test_lists_of_our_own_choices_are_whole(rows):
    with pytest.raises(xp.XPanelError, match="sdols") as error:
        xp.fit("y ~ x", rows, method="zzz", **KEYS)
    assert " more" not in str(error.value)
    with pytest.raises(xp.FormulaError, match="slag"):
        xp.fit("y ~ zzzz(x)", rows, **OLS)
