"""What R, Stata, SPSS, Parquet, netCDF and Zarr mean by their files."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

R_FILE = Path(__file__).parent.parent / "files" / "classes.RData"
KEYS = {"entity": "id", "time": "when"}
STORES = ["to_netcdf", "to_zarr"]


def rows(times=(1, 2, 4), **columns):
    keys = {"id": np.repeat(["a", "b"], len(times)), "when": np.tile(times, 2)}
    return pd.DataFrame(keys | {"x": np.arange(2.0 * len(times)) ** 2} | columns)


def test_r_columns_keep_their_rows_whatever_their_class():
    data = xp.read_panel(R_FILE, table="columns", **KEYS)
    assert_array_equal(data.x, [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]])
    for name in ("series", "pair.1", "inner.u", "named"):
        assert_array_equal(data[name], data.x)
    assert_array_equal(data["pair.2"], -data.x)
    assert list(data.level.values) == ["u", "<NA>"]
    assert data.gappy.attrs["levels"] == ["b", "a"]
    assert_array_equal(data.gappy.isnull(), [[0, 1, 0]] * 2)
    assert str(data.end.values[0]).startswith("9999-12-31")


def test_r_columns_of_one_name_are_refused():
    with pytest.raises(xp.PanelError, match=r"More than one column is called 'x'.*make\.unique"):
        xp.read_panel(R_FILE, table="repeated", **KEYS)


def test_r_posixlt_periods_keep_their_local_day():
    data = xp.read_panel(R_FILE, table="clock", **KEYS)
    assert list(data.indexes["when"].strftime("%F")) == ["2000-01-01", "2001-01-01", "2002-01-01"]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "periods"),
    [(["start", "mid", "end"], [1, 2, 4]), (["1990", "1995", "2000"], [1990, 1995, 2000])],
)
def test_labelled_waves_are_their_codes_unless_the_labels_are_periods(
    tmp_path, suffix, labels, periods
):
    file, value_labels = (
        tmp_path / f"p.{suffix}",
        {"when": dict(zip([1, 2, 4], labels, strict=True))},
    )
    if suffix == "dta":
        rows().to_stata(file, value_labels=value_labels, write_index=False)
    else:
        pyreadstat.write_sav(rows(), str(file), variable_value_labels=value_labels)
    data = xp.read_panel(file, **KEYS)
    assert list(data["when"].values) == periods
    assert_array_equal(data.x[0], [0, 1, 4])


def test_a_stata_date_in_9999(tmp_path):
    frame = rows(end=[2936549.0] * 3 + [np.nan] * 3)
    pyreadstat.write_dta(frame, str(tmp_path / "p.dta"), variable_format={"end": "%td"})
    ends = xp.read_panel(tmp_path / "p.dta", **KEYS).end.values
    assert [str(end)[:10] for end in ends] == ["9999-12-31", "NaT"]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_missing_values_labels_and_dates(tmp_path, compress):
    quarters = pd.date_range("1990", periods=3, freq="QS")
    seconds = (quarters.to_numpy().astype("M8[s]") - np.datetime64("1582-10-14")).astype(float)
    frame = rows(seconds, g=[2.0, 1, 9, 1, 1, 2], score=[1.0, 2, -9, 5, 3, 4])
    pyreadstat.write_sav(
        frame,
        str(tmp_path / "p.sav"),
        compress=compress,
        variable_format={"when": "QYR8"},
        missing_ranges={"g": [9], "score": [{"lo": -99, "hi": -1}]},
        variable_value_labels={"g": {1: "low", 2: "high", 9: "refused"}, "score": {5: "best"}},
    )
    with pytest.warns(xp.PanelWarning, match="Only some values of 'score'"):
        data = xp.read_panel(tmp_path / "p.sav", **KEYS)
    assert list(data.indexes["when"]) == list(quarters)
    assert_array_equal(data.score, [[1, 2, np.nan], [5, 3, 4]])
    assert data.g.attrs["levels"] == ["low", "high"]
    assert list(data.g.fillna("-").values[0]) == ["high", "low", "-"]


@pytest.mark.parametrize(("kind", "base"), [(pa.int64(), 2**60), (pa.uint64(), 2**63)])
def test_long_parquet_codes_with_nulls_stay_exact(tmp_path, kind, base):
    codes = [base + 1, base + 2, None, 1, 2, 3]
    table = pa.Table.from_pandas(rows()).append_column("code", pa.array(codes, kind))
    pq.write_table(table, tmp_path / "p.parquet")
    read = xp.read_panel(tmp_path / "p.parquet", **KEYS).code
    assert list(read.values[0, :2]) == codes[:2]
    assert read.isnull().sum() == 1


@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "i4", "i8"])
@pytest.mark.parametrize("attrs", [{}, {"missing_value": 1}, {"scale_factor": 2.0}])
def test_cells_never_written_to_netcdf_are_missing(tmp_path, kind, attrs):
    with netCDF4.Dataset(tmp_path / "p.nc", "w") as file:
        file.createDimension("i", 2)
        file.createDimension("t", 2)
        variable = file.createVariable("y", kind, ("i", "t"))
        variable[0] = [1, 2]
        variable.setncatts(attrs)
    with netCDF4.Dataset(tmp_path / "p.nc") as file:
        expected = file["y"][:].astype(float).filled(np.nan)
    data = xp.read_panel(tmp_path / "p.nc")
    assert_array_equal(data.y, expected)
    assert data.y[1].isnull().all()
    data.to_netcdf(tmp_path / "again.nc")


def test_long_netcdf_codes_stay_exact_and_days_stay_numbers(tmp_path):
    data = xp.as_panel(rows(code=[2**60 + 1, 2**60 + 2, -1, 1, 2, 3]), **KEYS)
    data.x.attrs["units"] = "days"
    data.to_netcdf(tmp_path / "p.nc", encoding={"code": {"_FillValue": -1}})
    read = xp.read_panel(tmp_path / "p.nc")
    assert list(read.code.fillna(0).values[0]) == [2**60 + 1, 2**60 + 2, 0]
    assert_array_equal(read.x, data.x)


def test_values_outside_the_valid_range_are_pointed_out(tmp_path):
    data = xp.as_panel(rows(), **KEYS)
    data.x.attrs["valid_range"] = [0, 20]
    data.to_netcdf(tmp_path / "p.nc")
    with pytest.warns(xp.PanelWarning, match="'x' has values such as 25, outside"):
        xp.read_panel(tmp_path / "p.nc")


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    "labels",
    [
        ["u", None, "v", "v", "u", "u"],
        pd.Categorical(["u", None, "v", "v", "u", "u"], ["v", "u"]),
        pd.Categorical(["only", None, "only", "only", "only", None]),
        pd.Categorical([3, 1, 2, 2, 1, 1], [3, 2, 1]),
    ],
)
def test_labels_survive_a_round_trip(tmp_path, store, labels):
    data = xp.as_panel(rows(g=labels), **KEYS)
    getattr(data, store)(tmp_path / "p")
    read = xp.read_panel(tmp_path / "p")
    assert read.g.fillna("-").values.tolist() == data.g.fillna("-").values.tolist()
    assert read.g.attrs == data.g.attrs


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("table", [None, "a/b", "/a/b"])
def test_a_group_inherits_the_coordinates_above_it(tmp_path, store, table):
    data = xp.as_panel(rows(), **KEYS)
    groups = {
        "/": xr.Dataset(coords={"id": data.id}),
        "/a": xr.Dataset(coords={"when": data["when"]}),
        "/a/b": data.drop_vars(["id", "when"]),
    }
    getattr(xr.DataTree.from_dict(groups), store)(tmp_path / "p")
    xr.testing.assert_equal(xp.read_panel(tmp_path / "p", table=table), data)
    with pytest.raises(xp.PanelError, match="table='c' is not in the file"):
        xp.read_panel(tmp_path / "p", table="c")


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    ("units", "counts", "dates"),
    [
        ("months since 1960-01-01", [0, 1, 13], ["1960-01-01", "1960-02-01", "1961-02-01"]),
        ("months since 1960-1-1 00:00", [0.5, 1.5, 2.5], ["1960-01", "1960-02", "1960-03"]),
        ("months since 1960-01-31", [0, 1, 2], ["1960-01-31", "1960-02-29", "1960-03-31"]),
        ("years since 1960-07-01", [-1, 0, 2], ["1959-07-01", "1960-07-01", "1962-07-01"]),
    ],
)
def test_months_and_years_since_a_date(tmp_path, store, units, counts, dates):
    data = xp.as_panel(rows(counts), **KEYS)
    data["when"].attrs["units"] = units
    getattr(data, store)(tmp_path / "p")
    read = xp.read_panel(tmp_path / "p")
    assert list(read.indexes["when"]) == list(pd.to_datetime(dates))
    assert_allclose(read.x, data.x)


def test_dates_are_read_without_a_warning_from_xarray(tmp_path):
    rows(pd.date_range("1990", periods=3, freq="QS")).to_csv(tmp_path / "p.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert xp.read_panel(tmp_path / "p.csv", **KEYS).sizes["when"] == 3
