"""Files as statistical agencies export them, and advice that is safe to follow."""

import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xpanel as xp


@pytest.fixture(params=["line by line", "by pandas"])
def load(request, tmp_path, monkeypatch):
    """Each file is read in both ways, as a small and as a large one is."""
    if request.param == "by pandas":
        monkeypatch.setattr("xpanel.io.large_text.LARGE", 0)

    def load(content, entity="geo", time="year", file="data.csv", **options):
        (tmp_path / file).write_bytes(content if isinstance(content, bytes) else content.encode())
        return xp.read_panel(tmp_path / file, entity, time, **options)

    return load


def rows(header, *columns):
    cells = pd.MultiIndex.from_product(columns).to_frame(index=False)
    lines = (",".join(map(str, [*row, place + 0.5])) for place, row in enumerate(cells.values))
    return "\n".join([header, *lines]) + "\n"


FAO = """\
Area Code,Area,Element Code,Element,Year Code,Year,Unit,Value,Flag
3,Ruritania,51,Yield,1999,1999,kg,7,A
3,Ruritania,51,Yield,2000,2000,kg,8,E
3,Ruritania,52,Stock,2000,2000,head,90,A
4,Elbonia,51,Yield,1999,1999,kg,5,E
4,Elbonia,52,Stock,1999,1999,head,60,A
4,Elbonia,52,Stock,2000,2000,head,,M
"""


def test_a_long_file_of_series(load):
    panel = load(FAO, "Area", series="Element")
    assert_array_equal(panel["Yield"], [[5, np.nan], [7, 8]])
    assert_array_equal(panel["Stock"], [[60, np.nan], [np.nan, 90]])
    assert panel["Area Code"].values.tolist() == [4, 3]
    assert "'Unit', which describes the series" in panel.attrs["skipped"]
    assert "'Flag', which flags" in panel.attrs["skipped"]
    with pytest.raises(xp.PanelError, match=r"'Element' tells them apart.*series='Element'"):
        load(FAO, "Area")


def test_several_columns_name_a_series(load):
    text = rows(
        "sex,age,geo,year,OBS_VALUE", ["F", "M"], ["young", "old"], ["AT", "BE"], [2000, 2001]
    )
    panel = load(text, series=["sex", "age"])
    assert list(panel) == ["F_young", "F_old", "M_young", "M_old"]
    assert panel["M_young"].sel(geo="BE", year=2000) == 10.5
    with pytest.raises(xp.PanelError, match=r"series=\['sex', 'age'\]"):
        load(text, series="sex")


def test_a_usual_series_column_is_recognised_only_where_keys_repeat(load):
    text = rows("Indicator Code,geo,year,Value", ["gdp", "pop"], ["AT", "BE"], [2000, 2001])
    assert list(load(text)) == ["gdp", "pop"]
    assert "Value" in load(text.partition("pop")[0])
    assert load(text.partition("pop")[0], name="gdp")["gdp"].sum() == 8


def test_a_unit_of_measure_that_changes_within_a_series_is_not_passed_over(load):
    text = FAO.replace("2000,kg,8", "2000,t,8")
    with pytest.warns(xp.PanelWarning, match="'Unit' is left out"):
        load(text, "Area", series="Element")


def test_a_series_key_that_holds_the_unit_names_no_variables(load):
    one = "geo,Series,2000,2001\nAT,A:AT:gdp,1,2\nBE,A:BE:gdp,3,4\n"
    assert_array_equal(load(one)["value"], [[1, 2], [3, 4]])
    with pytest.raises(xp.PanelError, match="contain the unit's code"):
        load(one, series="Series")
    two = "geo,kind,Series,2000,2001\n" + "".join(
        f"{geo},{kind},A:{geo}:{kind},1,2\n" for geo in ("AT", "BE") for kind in ("gdp", "pop")
    )
    with pytest.raises(xp.PanelError, match="series='kind'"):
        load(two)


def test_eurostat(load):
    text = (
        "freq,unit,geo\\TIME_PERIOD\t2000-Q1 \t2000-Q2 \n"
        "Q,EUR,AT\t510 b\t520.5p\nQ,EUR,BE\t: c\t-3 \nQ,PC,AT\t1.5 \t: \nQ,PC,BE\t2.5 ep\t3.5 \n"
    )
    panel = load(text, time="quarter", series="unit")
    assert_array_equal(panel["EUR"], [[510, 520.5], [np.nan, -3]])
    assert panel["quarter"][1] == np.datetime64("2000-04-01")
    assert "b (1 value)" in panel.attrs["skipped"]


@pytest.mark.parametrize("cell", ["530p", "5k", "12 bn", "7.5E", "3-4"])
def test_a_number_with_a_flag_is_not_advised_away(load, cell):
    with pytest.raises(xp.PanelError, match="without signs or flags") as error:
        load(f"geo,2000,2001\nAT,510,{cell}\nBE,310,330\n")
    assert "missing=" not in str(error.value)


def test_units_in_columns(load):
    text = "observation_date,Texas,Ohio\n2000-01-01,1.5,2.5\n2000-02-01,.,2.6\n2000-03-01,1.7,2.7\n"
    panel = load(text, "state", "observation_date", name="rate")
    assert_array_equal(panel["rate"].sel(state="Texas"), [1.5, np.nan, 1.7])
    # A slip in the name of a column is no reason to read the variables as units.
    for long in (
        "firm,year,y,x\n7,2000,1,2\n7,2001,3,4\n",
        rows("id,year,y", [1, 2], [2000, 2001]),
    ):
        with pytest.raises(xp.PanelError, match="not among the columns"):
            load(long, "firms")


@pytest.mark.parametrize(
    ("name", "parts", "second"),
    [
        ("quarter", [1, 2, 3, 4], "2000-04-01"),
        ("qtr", ["Q1", "Q2", "Q3", "Q4"], "2000-04-01"),
        ("month", range(1, 13), "2000-02-01"),
        ("period", [f"M{month:02}" for month in range(1, 13)], "2000-02-01"),
        ("Months", pd.date_range("2000", periods=12, freq="MS").strftime("%B"), "2000-02-01"),
    ],
)
def test_a_year_and_its_part_in_two_columns(load, name, parts, second):
    text = rows(f"geo,year,{name},x", ["AT", "BE"], [2000, 2001], parts)
    panel = load(text, time=["year", name])
    assert panel["time"][1] == np.datetime64(second)
    assert (xp.transforms.diff(panel.x).isel(time=slice(1, None)) == 1).all()
    with pytest.raises(xp.PanelError, match=rf"time=\['year', '{name}'\]") as error:
        load(text)
    assert "entity=" not in str(error.value)


def test_a_measured_variable_is_not_advised_into_the_unit(load):
    text = rows("geo,year,x", ["AT", "BE"], [2000, 2001, 2002] * 2)
    frame = pd.DataFrame({"i": list("aabbccdd") * 2, "t": [1, 2] * 8, "n": np.arange(16) // 2 * 7})
    for call in (lambda: load(text), lambda: xp.as_panel(frame)):
        with pytest.raises(xp.PanelError, match="Remove or combine"):
            call()
    quarters = frame.assign(quarter=[1] * 8 + [2] * 8)
    with pytest.raises(xp.PanelError, match="Make one period of 't' and 'quarter'"):
        xp.as_panel(quarters)


@pytest.mark.parametrize(
    "header",
    [
        ",2000,2000,2001,2001\ngeo,gdp,pop,gdp,pop",
        "geo,2000,,2001,\n,gdp,pop,gdp,pop",
        "A title\n,2000,,2001,\ngeo,gdp,pop,gdp,pop",
    ],
)
def test_years_above_variables(load, header):
    panel = load(f"{header}\nAT,1,2,3,4\nBE,5,6,7,8\n")
    assert_array_equal(panel["gdp"], [[1, 3], [5, 7]])
    assert_array_equal(panel["pop"], [[2, 4], [6, 8]])


def test_variables_above_years(load):
    panel = load(",gdp,,pop,\ngeo,2000,2001,2000,2001\nAT,1,2,3,4\nBE,5,6,7,8\n")
    assert_array_equal(panel["pop"], [[3, 4], [7, 8]])


def test_a_file_without_a_header_is_called_so(load):
    with pytest.raises(xp.PanelError, match="add a header"):
        load("AT,2000,1,0.4\nAT,2001,2,0.5\n")


OWID = "Entity,Code,year,x\nAfrica,,2000,9\nAfrica,,2001,9\nChad,TCD,2000,1\nPeru,PER,2000,2\n"


def test_rows_that_have_a_name_but_no_code(load):
    with pytest.warns(xp.PanelWarning, match=r"2 rows without a 'Code': 'Africa'.*entity='Entity'"):
        assert list(load(OWID, "Code")["Code"].values) == ["PER", "TCD"]
    with pytest.raises(xp.PanelError, match="'Code' is empty in a row"):
        load(OWID.replace("Africa,,2001", "Chad,,2001"), "Code")


@pytest.mark.parametrize("region", ["Euro area", "EU27_2020", "High income", "EMU", "OWID_WRL"])
def test_a_region_among_the_units_is_named(load, region):
    text = rows("geo,year,x", ["FRA", "South Africa", region], [2000, 2001])
    with pytest.warns(
        xp.PanelWarning, match=f"^possible_aggregates: '{region}' in 'geo' is read as a unit"
    ):
        assert load(text).sizes["geo"] == 3
    load(text, text="geo")


@pytest.mark.parametrize("stray", ["New York*", "New York<br>", "NewYork", "New York[1]"])
def test_a_label_with_stray_markup_is_named(load, stray):
    with pytest.warns(xp.PanelWarning, match="differ only in markup or spaces"):
        load(f"geo,year,x\nNew York,2000,1\n{stray},2001,2\nOhio,2000,3\n")


def test_chinese_text_is_not_taken_for_western(load):
    text = "地区,2001年,2000年\n北京市,2.5,1.5\n上海市,4.5,3.5\n数据来源：统计局\n"  # noqa: RUF001
    with pytest.warns(xp.PanelWarning, match="Chinese.*encoding='gbk'"):
        panel = load(text.encode("gbk"), "地区")
    assert panel["value"].sel({"地区": "北京市", "year": 2000}) == 1.5
    with pytest.raises(xp.PanelError, match="shift_jis") as error:
        load("geo,2000,2001\n東京都,1,2\n大阪府,3,4\n".encode("shift_jis"))
    assert "cp1252" not in str(error.value)


def test_a_zip_gives_its_data_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../gdp.csv", "geo,2000,2001\nAT,1,2\n")
        archive.writestr("Metadata_Country.csv", "geo,region\nAT,Europe\n")
    assert xp.read_panel(tmp_path / "a.zip", "geo")["value"].sum() == 3
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("pop.csv", "geo,2000,2001\nAT,5,6\n")
    with pytest.raises(xp.PanelError, match="several tables"):
        xp.read_panel(tmp_path / "a.zip", "geo")
    both = xp.read_panel(tmp_path / "a.zip", "geo", table=["../gdp.csv", "pop.csv"])
    assert (both["gdp"].sum(), both["pop"].sum()) == (3, 11)


def test_a_sheet_for_each_variable(tmp_path):
    book = openpyxl.Workbook()
    for title, first in (("debt", 1), ("tax", 5)):
        sheet = book.create_sheet(title)
        for row in (["geo", 2000, 2001], ["BE", first, first + 1], ["AT", first + 2, first + 3]):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    panel = xp.read_panel(tmp_path / "a.xlsx", "geo", "year", table=["debt", "tax"])
    assert_array_equal(panel["tax"] - panel["debt"], np.full((2, 2), 4))


def test_statas_weights(tmp_path):
    (tmp_path / "w.csv").write_text(
        "id,v1,v2,v3,v4\n30,0,1,0,0\n10,2,0,0,0\n20,0,0,0,3\n5,4,0,0,0\n"
    )
    weights = xp.read_weights(tmp_path / "w.csv").to_pandas()
    assert (weights.loc[30, 10], weights.loc[20, 5], weights.loc[5, 30]) == (1, 3, 4)


AWKWARD = {
    "padded late": lambda text: text + "BE,2099,1.5,007\n",
    "padded unit": lambda text: text.replace("AT", "01").replace("BE", "20"),
    "numbered units": lambda text: text.replace("AT", "1").replace("BE", "20") + "\nSource: us\n",
    "Namibia": lambda text: text.replace("AT", "NA"),
    "long codes": lambda text: text + f"BE,2098,1.5,{2**60 + 1}\nBE,2099,1.5,\n",
    "quoted": lambda text: text.replace("AT", '"Korea, Rep."').replace("BE", '"two\nlines"'),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text + 'BE,2099,"1,234.5",3\n',
    "stray word": lambda text: text + "BE,2099,n.d.,3\n",
    "short line": lambda text: text + "BE,2099,2.5\nBE,2098,1.5,1\n",
    "long line": lambda text: text + "BE,2099,2,5,1\n",
    "second header": lambda text: text + "geo,year,x,n\nBE,2099,1.5,1\n",
    "title, CRLF": lambda text: "\ufeffA title\r\n\r\n" + text.replace("\n", "\r\n"),
    "closing commas": lambda text: text.replace("\n", ",\n"),
    "repeat": lambda text: text + "\n\nAT,2001,1.5,1\n",
    "no key": lambda text: text + "BE,,1.5,1\n",
    "missing": lambda text: text + "BE,2098,..,NA\nBE,2099,Null,\n",
    "digits": lambda text: text + "BE,2099,0.00012345678901234567891,3.0\n",
}


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_pandas_reads_what_the_lines_say(tmp_path, monkeypatch, change):
    lines = [f"{geo},{2000 + t},{t / 7},{t}\n" for geo in ("AT", "BE") for t in range(60)]
    (tmp_path / "a.csv").write_bytes(change("geo,year,x,n\n" + "".join(lines)).encode())

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read = xp.read_panel(tmp_path / "a.csv", "geo", "year")
            except xp.PanelError as error:
                return xr.Dataset(), str(error)
        return read, [*(str(each.message) for each in caught), *read.dtypes.values()]

    expected, said = outcome()
    # What is awkward comes after the lines that decide how pandas is asked.
    for name, value in {"LARGE": 0, "_HEAD_BYTES": 300, "_CHUNK_BYTES": 200}.items():
        monkeypatch.setattr(f"xpanel.io.large_text.{name}", value)
    read, said_again = outcome()
    xr.testing.assert_identical(read, expected)
    assert said_again == said


def test_a_month_beside_its_quarter_is_no_day(load):
    text = "geo,year,quarter,month,x\nA,2020,1,2,1\nA,2020,1,3,2\nA,2020,2,4,3\n"
    panel = load(text, time=["year", "quarter", "month"])
    assert_array_equal(panel.time, pd.date_range("2020-02", periods=3, freq="MS"))
    with pytest.raises(xp.XPanelError, match="a year, a month and a day"):
        load(
            rows("geo,year,week,day,x", ["A", "B"], [2020], [1, 2], [1, 2]),
            time=["year", "week", "day"],
        )


@pytest.mark.parametrize(
    "parts", ["1.0 2.0 3.0", "I II III", "Q01 Q02 Q03", "2000Q1 2000Q2 2000Q3"]
)
def test_spellings_of_a_column_of_quarters(load, parts):
    panel = load(
        rows("geo,year,quarter,x", ["A", "B"], [2000.0], parts.split()), time=["year", "quarter"]
    )
    assert_array_equal(panel.time, pd.date_range("2000", periods=3, freq="QS"))


@pytest.mark.parametrize(
    ("name", "parts", "time"),
    [
        ("per", ["Q1", "Q2", "Q3", "Q4"], ["year", "per"]),
        ("fqtr", [1, 2, 3, 4], ["year", "fqtr"]),
        ("mo", [1, 2, 3, 4], ["year", "mo"]),
        ("end", ["2000-03-31", "2000-06-30", "2000-09-30", "2000-12-31"], "end"),
    ],
)
def test_periods_under_any_name_are_not_advised_into_the_unit(load, tmp_path, name, parts, time):
    text = rows(f"geo,year,{name},x", ["A", "B", "C"], [2000], parts)
    with pytest.raises(xp.PanelError) as refusal:
        load(text)
    assert f"time={time!r}" in str(refusal.value)
    assert "entity=" not in str(refusal.value)
    assert load(text, time=time).x.size == 12
    with pytest.raises(xp.PanelError, match="period"):
        xp.as_panel(pd.read_csv(tmp_path / "data.csv"), "geo", "year")


def test_dates_that_differ_in_every_year_are_advised_as_the_period(load):
    days = pd.date_range("2000", periods=20, freq="QE")
    text = "".join(f"{geo},{day.year},{day.date()},1.5\n" for geo in "AB" for day in days)
    with pytest.raises(xp.PanelError, match="time='end'"):
        load("geo,year,end,x\n" + text)


def test_keys_are_not_taken_for_units_in_columns(load):
    panel = load("DATE,year,CA,ID\n2000-01-01,2000,2,3\n2000-02-01,2000,3,5\n", time="DATE")
    assert panel.geo.values.tolist() == ["CA", "ID"]
    for header, unit in (("iso,year,x", "US"), ("id,year,x", 7)):
        with pytest.raises(xp.PanelError, match="entity='geo' is not among the columns"):
            load(rows(header, [unit], [2000, 2001, 2002]))


@pytest.mark.filterwarnings("ignore:.*The header is in line 2")
def test_years_above_the_middle_of_their_columns_do_not_shift_a_variable(load):
    with pytest.raises(xp.PanelError, match="More than one column"):
        load(",,2000,,,2001,,,2002,\ngeo,a,b,c,a,b,c,a,b,c\nA,1,2,3,4,5,6,7,8,9\n")


def test_chinese_words_of_one_character_are_not_western(load):
    with pytest.warns(xp.PanelWarning, match="encoding='gbk'"):
        panel = load("geo,year,sex\nA,2000,男\nB,2000,女\n".encode("gbk"))
    assert panel.sex.values.ravel().tolist() == ["男", "女"]


def test_a_multiplier_that_differs_within_a_series_is_warned_of(load):
    text = "geo,year,kind,OBS_VALUE,UNIT_MULT\nA,2000,gdp,5.5,3\nB,2000,gdp,5.5,6\n"
    with pytest.warns(xp.PanelWarning, match="'UNIT_MULT' differs within a series"):
        load(text, series="kind")


def test_a_late_code_with_an_e_is_no_number(load, monkeypatch):
    monkeypatch.setattr("xpanel.io.large_text._HEAD_BYTES", 100)
    codes = [*map(str, range(10_000_000, 10_000_020)), "12345E10"]
    assert load(rows("geo,year,x", codes, [2000, 2001])).geo.values.tolist() == codes


def test_zipped_tables_name_their_variables_without_the_suffix(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        archive.writestr("data/gdp.CSV", "geo,2000,2001\nA,1,2\n")
        archive.writestr("data/pop.tsv", "geo\t2000\t2001\nA\t3\t4\n")
    panel = xp.read_panel(tmp_path / "both.zip", "geo", table=["data/gdp.CSV", "data/pop.tsv"])
    assert list(panel) == ["gdp", "pop"]
