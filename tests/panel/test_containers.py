"""Datasets as xarray leaves them: with attrs that no longer hold, stacked, or oddly chunked."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

DOLS = "y ~ x + leads_lags(1) | entity"
QUARTERS = pd.date_range("1990", periods=40, freq="QS")


def frame(times=range(1990, 2020)):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([list("abcdef"), times], names=["id", "when"]).to_frame(False)
    x = rng.normal(size=len(rows)).cumsum()
    count, code = rng.integers(0, 3, (2, len(rows)))
    return rows.assign(x=x, y=2 * x + rng.normal(size=len(x)), n=count, g=pd.Categorical(code))


def panel(*times, freq=None):
    return xp.as_panel(frame(*times), "id", "when", freq)


def ols(formula, data, **options):
    return xp.fit(formula, data, method="ols", cov="iid", **options)


def terms(formula, data):
    return list(ols(formula, data).params.term.values)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    "compute",
    [
        lambda d: d.n * (d.g == 1),  # all of its values are among the levels
        lambda d: (d.g == 1) * d.x,
        lambda d: d.g == 1,
        lambda d: d.g * d.x,
        lambda d: d.g.astype(float),
    ],
)
def test_a_number_computed_from_a_categorical_is_a_number(tmp_path, compute, saved):
    data = panel()
    if saved:
        data.to_netcdf(tmp_path / "p.nc")
        data = xr.load_dataset(tmp_path / "p.nc")
    data["z"] = compute(data)
    plain = data.assign(z=(data.z.dims, data.z.values.astype(float)))
    xr.testing.assert_allclose(ols("y ~ z", data).params, ols("y ~ z", plain).params)


@pytest.mark.parametrize("has_owner", [False, True])
@pytest.mark.parametrize("load", [xr.load_dataset, xp.read_panel])
def test_saved_numeric_categories_stay_categories(tmp_path, has_owner, load):
    data = panel()
    if not has_owner:  # as the first release saved them
        del data.g.attrs["levels_of"]
    data.to_netcdf(tmp_path / "p.nc")
    loaded = load(tmp_path / "p.nc")
    expected = ols("y ~ C(g)", frame(), entity="id", time="when").params.values
    for each in (loaded.assign(h=loaded.g), loaded.rename(g="h")):
        assert_allclose(ols("y ~ h", each).params, expected)


def test_a_categorical_may_gain_a_code():
    data = panel()
    data["g"] = data.g.where(data.x > data.x.median()).fillna(9)
    assert len(terms("y ~ g | entity", data)) == 3


@pytest.mark.parametrize("chunks", [None, {}])
def test_missing_labels_that_xarray_read_as_empty_text_are_missing(tmp_path, chunks):
    rows = frame().assign(g=np.resize(np.array(["u", "v", None, "u"], object), 180))
    xp.as_panel(rows, "id", "when").to_netcdf(tmp_path / "p.nc")
    with xr.open_dataset(tmp_path / "p.nc", chunks=chunks) as data:
        assert ols("y ~ x + g", data).nobs == 135


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["v", "u", None, "w", "u", "v"], ["w", "v", "u"]),
        pd.Categorical([5, 1, 1, 5, 9, 9]),
        pd.array([1, None, 3, 4, 9, 2], "Int64"),
        pd.array([True, None, False, True, False, True], "boolean"),
    ],
)
@pytest.mark.filterwarnings("ignore:dropped_units")
def test_pandas_types_mean_in_a_dataset_what_they_mean_in_a_frame(values):
    rows = frame().assign(k=values.repeat(30))
    expected = ols("y ~ x + k", rows, entity="id", time="when").params
    xr.testing.assert_allclose(ols("y ~ x + k", panel().assign(k=("id", values))).params, expected)


@pytest.mark.parametrize(
    ("freq", "change", "periods"),
    [
        ("Q", lambda d: d.resample(when="YS").mean(), 10),
        ("Q", lambda d: d.coarsen(when=2).mean(), 20),
        ("Q", lambda d: d.resample(when="MS").ffill(), 118),
        ("M", lambda d: d.resample(when="YE").mean(), 10),
    ],
)
def test_a_recorded_step_ends_with_the_spacing_that_it_described(freq, change, periods):
    changed = change(panel(QUARTERS, freq=freq)[["x"]])
    for data in (changed, xp.as_panel(changed)):
        assert xp.transforms.diff(data.x).count() == 6 * (periods - 1)


def test_a_step_finer_than_the_periods_is_kept(tmp_path):
    data = panel(QUARTERS, freq="M")
    assert xp.transforms.diff(data.x).count() == 0
    del data["when"].attrs["step_least_gap"]  # as the first release saved it
    data.to_netcdf(tmp_path / "p.nc")
    assert xp.transforms.diff(xr.load_dataset(tmp_path / "p.nc").x).count() == 0
    years = xp.read_panel(tmp_path / "p.nc").x.resample(when="YS").mean()
    assert xp.transforms.diff(years).count() == 6 * 9
    with pytest.warns(xp.PanelWarning, match="^recorded_step_kept: .* pass freq='1Y'"):
        xp.transforms.diff(data.x.resample(when="YS").mean())


@pytest.mark.parametrize("freq", [None, 1])
def test_periods_dropped_by_balance_stay_gaps(freq):
    data = panel(freq=freq)
    data["x"] = data.x.where((data.id != "a") | (data["when"] % 2 == 0))
    assert xp.transforms.diff(xp.balance(data, drop="periods").x).count() == 0


def test_a_stray_period_does_not_replace_the_recorded_step():
    data = panel(QUARTERS, freq="Q")
    stray = data.isel(when=[0]).assign_coords(when=pd.to_datetime(["1990-02-01"]))
    with pytest.raises(xp.PanelError, match="Duplicate keys"):
        ols("y ~ x", xr.concat([data, stray], "when"))


@pytest.mark.parametrize("recorded", ["id", ["id", "to"]])
def test_stacked_dims(recorded):
    one = panel()[["x", "y"]]
    data = xr.concat([one, one.assign(y=one.y**2)], pd.Index(["p", "q"], name="to"))
    expected = xp.fit(DOLS, data, entity=["id", "to"]).params
    stacked = xp.as_panel(data, recorded, "when").stack(cell=["id", "to"])
    for each, entity in [
        (stacked, None),
        (stacked, "cell"),
        (stacked, ["id", "to"]),
        (xp.as_panel(stacked, "cell"), None),
        (xp.balance(stacked), None),
        (stacked.reset_index("cell"), "cell"),
        (stacked.reset_index("cell"), ["id", "to"]),
        (data.stack(row=["id", "to", "when"]), ["id", "to"]),
        (data.stack(row=["id", "when"]), ["id", "to"]),
    ]:
        result = xp.fit(DOLS, each, entity=entity)
        xr.testing.assert_allclose(result.params, expected)
        assert result.predict(each).count() == 12 * 30
        assert "12" in result.summary()
    assert xp.transforms.diff(stacked.x).count() == 12 * 29
    by_level = ols("y ~ x | to", stacked).params
    xr.testing.assert_allclose(by_level, ols("y ~ x | to", data, entity=["id", "to"]).params)


@pytest.mark.parametrize("chunks", [{"id": (3, 0, 3)}, {"id": (0, 6)}, {"when": (0, 10, 0, 20)}])
def test_empty_dask_chunks(chunks):
    data = panel()[["x", "y"]]
    assert_allclose(xp.fit(DOLS, data.chunk(chunks)).params, xp.fit(DOLS, data).params)


def test_an_empty_chunk_of_a_batch():
    data = panel()[["x", "y"]].expand_dims(run=3)
    assert_allclose(xp.fit(DOLS, data.chunk(run=(1, 0, 2))).params, xp.fit(DOLS, data).params)
