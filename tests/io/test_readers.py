"""A file as people save it gives the same panel as a clean one, or a message that says why not."""

import datetime as dt
import gzip
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal
from xarray.testing import assert_equal, assert_identical

import xpanel as xp
from xpanel.io import source

FRAME = pd.DataFrame(
    {
        "code": ["NA", "NA", "NA", "CI", "CI", "CI"],
        "year": [1990, 1991, 1992] * 2,
        "gdp": [1234.5, 2000.25, np.nan, 980.0, 1001.75, 1250000.5],
        "x": [-0.5, 1.234, 2.0, 0.125, -3.5, 4.0],
    }
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
PANEL = xp.as_panel(FRAME, "code", "year")
GERMAN = """code;year;gdp;x
NA;1990;1.234,5;-0,5
NA;1991;2.000,25;1,234
NA;1992;;2
CI;1990;980;0,125
CI;1991;1.001,75;-3,5
CI;1992;1.250.000,5;4
"""
DATABANK = """Country Name,Code,Series Name,Series Code,1990 [YR1990],1991 [YR1991],1992 [YR1992]
Namibia,NA,"GDP, total",gdp,1234.5,2000.25,..
Namibia,NA,Other,x,-0.5,1.234,2
Ivory Coast,CI,"GDP, total",gdp,980,1001.75,1250000.5
Ivory Coast,CI,Other,x,0.125,-3.5,4
,,,,,,
Data from database: World Development Indicators,,,,,,
Last Updated: 07/01/2024,,,,,,
"""
API = """\ufeff"Data Source","World Development Indicators",

"Last Updated Date","2024-06-28",

"Country Name","Code","Indicator Name","Indicator Code","1990","1991","1992",
"Namibia","NA","GDP","gdp","1234.5","2000.25","",
"Ivory Coast","CI","GDP","gdp","980","1001.75","1250000.5",
"Namibia","NA","Other","x","-0.5","1.234","2",
"Ivory Coast","CI","Other","x","0.125","-3.5","4",
"""
STUBS = """code,gdp1990,GDP1991,gdp1992,x_1990,x_1991,x_1992
NA,1234.5,2000.25,,-0.5,1.234,2
CI,980,1001.75,1250000.5,0.125,-3.5,4
"""


@pytest.fixture
def load(tmp_path):
    def load(content, entity="code", time="year", **options):
        file = tmp_path / "data.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return xp.read_panel(file, entity, time, **options)

    return load


def one_unit(values, periods=None, sep=";"):
    periods = periods or range(1990, 1990 + len(values))
    rows = [("code", "year", "v"), *(("A", t, v) for t, v in zip(periods, values, strict=True))]
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells(text, sep=","):
    return [line.split(sep) for line in text.splitlines()]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "spaces between thousands": GERMAN.replace(".", "\u202f"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1250000.5", '"1,250,000.5"'),
    "stray spaces": CLEAN.replace(",", " , "),
    "separated by spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "header case": CLEAN.replace("code,year", "CODE,Year"),
    "empty rows": CLEAN.replace("\nCI", "\n\n,,,\n  \nCI"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and footer": f"Code,all\n\n{CLEAN}\nSource: World Bank, 2024\n",
    "repeated header": CLEAN.replace("CI,1990", "code,year,gdp,x\nCI,1990"),
    "years with a point": CLEAN.replace("1991", "1991.0"),
    "other minus signs": CLEAN.replace("-0.5", "(0.5)").replace("-3.5", "\u22123.5"),
    "DataBank": DATABANK,
    "DataBank with metadata": DATABANK
    + "Code,License,Name,Unit,Base,Topic\ngdp,CC,GDP,US$,2015,A\n",
    "World Bank API": API,
    "stubs": STUBS,
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_panel(load, form):
    assert_equal(load(SAVED[form])[["gdp", "x"]], PANEL)


def test_a_clean_file_is_identical_to_as_panel(load):
    assert_identical(load(CLEAN), PANEL)


def test_what_is_skipped_is_recorded_and_units_keep_their_names(load):
    panel = load(DATABANK)
    assert "line 8: Last Updated: 07/01/2024" in panel.attrs["skipped"]
    assert panel["Country Name"].sel(code="NA") == "Namibia"
    assert "GDP, total" in load(DATABANK, series="series name")


def test_a_wide_file_of_one_variable_may_have_an_empty_corner(load):
    panel = load("GDP\n,1990Q1,1990Q2\nA,1.5,2.5\nB,3.5,4.5\n", time="quarter")
    assert panel["value"].sel(code="B", quarter="1990-04-01") == 4.5


def test_stubs_may_end_in_a_digit(load):
    assert_array_equal(load("code,co21990,co21991\nA,1,2\nB,3,4\n")["co2"], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "periods",
    [
        ("1990Q1", "1990Q2", "1990Q4"),
        ("1990-Q1", "1990-Q2", "1990-Q4"),
        ("1990m1", "1990m4", "1990m10"),
        ("Jan 1990", "Apr 1990", "Oct 1990"),
        ("1990-01-01", "1990-04-01", "1990-10-01"),
        ("1990Q1 [YR1990Q1]", "1990Q2 [YR1990Q2]", "1990Q4 [YR1990Q4]"),
    ],
)
def test_spellings_of_periods_give_the_same_dates_long_or_wide(load, periods):
    dates = pd.to_datetime(["1990-01-01", "1990-04-01", "1990-10-01"])
    assert_array_equal(load(one_unit([1, 2, 3], periods)).year, dates)
    assert_array_equal(load(f"code,{','.join(periods)}\nA,1,2,3\n").year, dates)


def test_day_against_month_is_settled_by_the_file_or_by_the_user(load):
    doubtful = one_unit([1, 2], ["01/02/1990", "01/03/1990"])
    with pytest.raises(xp.PanelError, match=r"'01/02/1990'.*dayfirst=True"):
        load(doubtful)
    assert_array_equal(load(doubtful, dayfirst=True).year.dt.month, [2, 3])
    assert_array_equal(load(doubtful, dayfirst=False).year.dt.day, [2, 3])
    assert_array_equal(load(one_unit([1, 2], ["28.01.1990", "28.02.1990"])).year.dt.month, [1, 2])


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_three_digits_after_a_lone_mark_need_the_decimal_option(load, mark, other):
    text = one_unit([f"1{mark}234", "56"])
    with pytest.raises(xp.PanelError, match=r"line 2\) may mean 1.234 or 1234.*decimal="):
        load(text)
    assert_array_equal(load(text, decimal=mark).v.squeeze(), [1.234, 56])
    assert_array_equal(load(text, decimal=other).v.squeeze(), [1234, 56])


def test_other_columns_show_which_mark_groups_thousands(load):
    panel = load("code;year;pop;x\nA;1990;1.234;0,5\nA;1991;987;1,5\n")
    assert_array_equal(panel["pop"].squeeze(), [1234, 987])


def test_codes_stay_as_they_are_written(load):
    panel = load(
        "code,year,zip,id,v\n01001,1,02134,9007199254740993,1\n10001,1,10001,9007199254740992,2\n"
    )
    assert list(panel.code.values) == ["01001", "10001"]
    assert list(panel.zip.values.ravel()) == ["02134", "10001"]
    assert list(panel.id.values.ravel()) == [9007199254740993, 9007199254740992]


def test_missing_and_text_settle_a_stray_value(load):
    text = one_unit([1, "-", -999, 0])
    assert_array_equal(load(text, missing=["-", -999]).v.squeeze(), [1, np.nan, np.nan, 0])
    assert list(load(text, text="V").v.values.ravel()) == ["1", "-", "-999", "0"]


def test_truth_values_are_numbers(load):
    assert_array_equal(load(one_unit(["TRUE", "FALSE", "NA"])).v.squeeze(), [1, 0, np.nan])


REFUSED = {
    r"'\?' \(line 4\).*missing=\['\?'\]": one_unit([0, 1, "?", 1]),
    r"'-' \(line 2\) and 2 other cells": one_unit(["-", "-", "-", 5]),
    r"'12%' \(line 2\).*plain numbers": one_unit(["12%", "13%"]),
    r"'12\xb2' \(line 3\)": one_unit([1, "12\xb2"]),
    r"'2,5' \(line 4\).*decimal mark": one_unit([1.5, 3.5, "2,5"]),
    r"'1,234' \(line 4\) may mean": one_unit([1.5, 3.5, "1,234"]),
    r"'n.d.' \(line 3, column '1991 \[YR1991\]'\)": DATABANK.replace("1.234", "n.d."),
    r"'-' \(line 3, column '1990'\)": "code,1990,1991\nA,1,2\nB,-,-\n",
    r"Line 2 has '-0.5' beyond the header": CLEAN.replace("1234.5", "1,234.5"),
    r"Line 3 has a quotation mark": CLEAN.replace("NA,1991", '"NA,1991'),
    r"'code' is empty in a row that has values \(line 3": CLEAN.replace("NA,1991", ",1991"),
    r"lines 2 and 3 both have code 'NA', year 1990": CLEAN.replace("NA,1991", "NA,1990"),
    r"'CI' \(line 5\) and 'ci' \(line 6\)": CLEAN.replace("CI,1991", "ci,1991"),
    r"'199l' in line 3": CLEAN.replace("NA,1991", "NA,199l"),
    r"More than one column is called 'gdp'": CLEAN.replace(",x", ",gdp"),
    r"A second header": CLEAN.replace("CI,1990", "code,year,x,gdp\nCI,1990"),
    r"serial numbers": one_unit([1, 2, 3], [32874, 32905, 32933]),
    r"widest gap is from 1991 to 19920000": one_unit([1, 2, 3], [1990, 1991, 19920000]),
    r"pass series='item'": "code,item,1990,1991\nA,y,1,2\nA,x,3,4\nB,y,5,6\nB,x,7,8\n",
    r"Line 2 has the byte 0xeb": b"code,year,v\nZo\xeb,1,1\nZo\xc3\xab,2,1\n",
    r"entity='code' is not among the columns. Did you mean 'codes'": "codes,year,v\nA,1,1\n",
    r"no data below the header": "code,year,v\n",
    r"The file is empty": "",
    r"neither text nor a format": bytes(range(1, 200)),
    r"cannot be read as an Excel workbook": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused_with_its_cause(load, message):
    with pytest.raises(xp.PanelError, match=rf"data\.csv: .*{message}"):
        load(REFUSED[message])


WARNED = {
    "row of totals is left out": CLEAN + "Total,,1255217,4.359\n",
    "'Total' in 'code' is the sum": STUBS + "Total,2214.5,3002,1250000.5,-0.375,-2.266,6\n",
    "Line 4 has fewer cells": CLEAN.replace("x\n", "x,z\n")
    .replace("5\n", "5,\n")
    .replace("4\n", "4,\n"),
    "above it is left out": "FR,1990,1,2\n" + CLEAN,
    "taken for units": CLEAN.replace("x\n", "x\n,,1000,%\n"),
}


@pytest.mark.parametrize("message", WARNED)
def test_what_might_be_data_is_left_out_only_with_a_warning(load, message):
    with pytest.warns(xp.PanelWarning, match=message):
        assert_equal(load(WARNED[message])[["gdp", "x"]], PANEL)


def test_a_comma_that_may_have_moved_cells_is_pointed_out(load):
    with pytest.warns(xp.PanelWarning, match="Line 3 has more commas"):
        load("code,year,v,w\nA,1,5,6\nA,2,1,234,\nA,3,7,8\n")


def test_a_misspelt_period_column_is_named(load):
    with pytest.warns(xp.PanelWarning, match=r"'1992\*' is not read as a period"):
        assert_array_equal(load("code,1990,1991,1992*\nA,1,2,3\n").year, [1990, 1991])


def test_a_firm_called_total_stays_a_unit(load):
    text = "code,1990,1991\nShell,1,2\nEni,3,4\nTotal,5,5\n"
    with pytest.warns(xp.PanelWarning, match="read as a unit"):
        assert load(text).sizes["code"] == 3
    assert load(text, text="code").sizes["code"] == 3


def test_a_code_page_is_a_guess_until_it_is_named(load):
    text = "code,year,v\nCôte,1990,1\n"
    with pytest.warns(xp.PanelWarning, match="guess.*'Côte'"):
        assert load(text.encode("cp1252")).code.item() == "Côte"
    polish = text.replace("Côte", "Łódź").encode("cp1250")
    assert load(polish, encoding="cp1250").code.item() == "Łódź"


def test_limits_urls_and_missing_readers_are_refused(load, monkeypatch, tmp_path):
    with pytest.raises(xp.XPanelError, match="Only local files"):
        xp.read_panel(f"file://{tmp_path}/data.csv")
    book = workbook(tmp_path / "a.xlsx", data=cells(CLEAN))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"xpanel\[io\]"):
        xp.read_panel(book)
    monkeypatch.setattr(source, "MAX_CELLS", 10)
    with pytest.raises(xp.PanelError, match="limit of 10 cells"):
        load(CLEAN)


def test_the_sheet_with_the_panel_is_found(tmp_path):
    notes = [["code", "Region"], ["NA", "Africa"]]
    file = workbook(tmp_path / "a.xlsx", notes=notes, data=cells(GERMAN, ";"))
    assert_equal(xp.read_panel(file, "code", "year"), PANEL)
    workbook(file, old=cells(CLEAN)[:3], new=cells(STUBS))
    with pytest.raises(xp.PanelError, match=r"'old', 'new'.*table="):
        xp.read_panel(file, "code", "year")
    assert_equal(xp.read_panel(file, "code", "year", table="new"), PANEL)


def test_excel_keeps_dates_and_zeros_and_refuses_uncomputed_formulas(tmp_path):
    book = openpyxl.Workbook()
    for row in (["code", "year", "v"], *([1001, dt.date(1990, m, 1), m] for m in (1, 2))):
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "00000"
    book.save(file := tmp_path / "a.xlsx")
    assert xp.read_panel(file, "code", "year").v.sel(code="01001", year="1990-02-01") == 2
    book.active["C3"] = "=C2+1"
    book.save(file)
    with pytest.raises(xp.PanelError, match=r"C3 .* no saved value"):
        xp.read_panel(file, "code", "year")


WRITERS = {
    "a.xlsx": lambda file: FRAME.to_excel(file, index=False),
    "a.dta": lambda file: FRAME.to_stata(file, write_index=False),
    "a.parquet": lambda file: FRAME.set_index(["code", "year"]).to_parquet(file),
    "a.rds": lambda file: rdata.write_rds(file, FRAME.astype({"code": "category"})),
    "a.RData": lambda file: rdata.write_rda(file, {"d": FRAME.astype({"code": object}), "n": 1}),
    "a.nc": lambda file: PANEL.to_netcdf(file),
    "a.zarr": lambda file: PANEL.to_zarr(file, consolidated=False),
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_panel(tmp_path, name):
    WRITERS[name](tmp_path / name)
    panel = xp.read_panel(tmp_path / name, "Code", "year")
    assert_equal(panel.rename(Code="code"), PANEL)
    assert panel.attrs["entity"] == "Code"


@pytest.mark.parametrize(
    ("form", "dates", "expected"),
    [
        ("ty", ["1990", "1991", "1992"], [1990, 1991, 1992]),
        ("tq", ["1990-01", "1990-04", "1990-07"], pd.date_range("1990", periods=3, freq="QS")),
        ("tw", ["1990-12-24", "1991-01-01", "1991-01-08"], ["1990w52", "1991w1", "1991w2"]),
    ],
)
def test_stata_periods_follow_their_format_without_gaps(tmp_path, form, dates, expected):
    frame = pd.DataFrame({"id": 1, "t": pd.to_datetime(dates), "v": [1.0, 2.0, 4.0]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"t": form})
    panel = xp.read_panel(tmp_path / "a.dta", "id", "t")
    assert_array_equal(panel.t, expected)
    assert_array_equal(xp.transforms.diff(panel.v).squeeze(), [np.nan, 1, 2])


def test_stata_value_labels_name_units_but_a_few_do_not_make_categories(tmp_path):
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 2, 1, 2], "v": [5, -9, 7, 8]})
    labels = {"id": {1: "Peru", 2: "Chad"}, "v": {-9: "refused"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(xp.PanelWarning, match="'refused'"):
        panel = xp.read_panel(tmp_path / "a.dta", "id", "t", missing=-9)
    assert_array_equal(panel.v.sel(id="Peru"), [5, np.nan])


def test_dates_in_a_time_zone_keep_their_local_day(tmp_path):
    dates = pd.date_range("1990-01-01", periods=3, freq="MS")
    frame = pd.DataFrame({"id": 1, "t": dates.tz_localize("Europe/Berlin"), "v": [1, 2, 3]})
    frame.to_parquet(tmp_path / "a.parquet")
    assert_array_equal(xp.read_panel(tmp_path / "a.parquet", "id", "t").t, dates)


def test_netcdf_remembers_the_roles(tmp_path):
    PANEL.to_netcdf(tmp_path / "a.nc")
    assert_identical(xp.read_panel(tmp_path / "a.nc"), PANEL)


@pytest.mark.parametrize("name", ["scaled", "pdata_frame"])
def test_frames_that_r_saved_with_a_matrix_column_or_plms_index(name):
    panel = xp.read_panel(Path(__file__).parents[1] / "files" / f"{name}.rds", "firm", "year")
    assert panel["x"].sel(firm="b").values.tolist() == [4, 5, 9]
    if name == "scaled":
        np.testing.assert_allclose(panel["z"], (panel["x"] - 4) / 8**0.5)


def wide_file(folder, header):
    values = range(1, header.count(",") + 1)
    rows = [f"{unit}," + ",".join(str(k * v) for v in values) for unit, k in (("a", 1), ("b", 2))]
    (folder / "wide.csv").write_text("\n".join([header, *rows]))
    return folder / "wide.csv"


@pytest.mark.parametrize(("stub", "year"), [("cpi", 2015), ("cpi_", 2019), ("co2", 1999)])
def test_a_year_joined_to_its_month_in_the_header(tmp_path, stub, year):
    file = wide_file(tmp_path, f"id,{stub}{year}11,{stub}{year}12,{stub}{year + 1}01")
    found = xp.read_panel(file, "id", "t")[stub.rstrip("_")].sel(id="b").to_pandas()
    months = pd.date_range(f"{year}-11-01", periods=3, freq="MS")
    assert found.to_dict() == dict(zip(months, [2, 4, 6], strict=True))


def test_a_stub_that_ends_in_a_century_is_still_a_stub(tmp_path):
    found = xp.read_panel(wide_file(tmp_path, "id,top201999,top202000,top202001"), "id", "t")
    assert found["top20"].sel(id="a").to_pandas().to_dict() == {1999: 1, 2000: 2, 2001: 3}


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("id,cpi202001,cpi202002", "a month of 2020 or the year 2001"),
        ("id,1990,,1991,,code", "column after '1990' has numbers but no name"),
        ("id,1990,Unnamed: 2,1991,Unnamed: 4", "column after '1990' has numbers but no name"),
    ],
)
def test_a_header_that_would_misplace_data_is_refused(tmp_path, header, message):
    with pytest.raises(xp.PanelError, match=message):
        xp.read_panel(wide_file(tmp_path, header), "id", "t")


def test_a_world_bank_file_that_passed_through_r(tmp_path):
    header, body = DATABANK.split("\n", 1)
    header = header.replace(",199", ",X199").translate(str.maketrans(" []", "..."))
    (tmp_path / "wdi.csv").write_text(f"{header}\n{body}")
    found = xp.read_panel(tmp_path / "wdi.csv", "code", "year")
    assert_equal(found[["gdp", "x"]], PANEL)
