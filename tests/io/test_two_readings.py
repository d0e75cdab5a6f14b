"""Where a file could be read in two ways, neither is chosen in silence."""

import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xpanel as xp


@pytest.fixture
def load(tmp_path):
    def load(content, entity="geo", time="year", **options):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return xp.read_panel(tmp_path / "data.csv", entity, time, **options)

    return load


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        for title, text in sheets.items():
            sheet = workbook.create_sheet(title)
            for line in text.splitlines():
                sheet.append([cell or None for cell in line.split(",")])
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("year,Peru,Mali\n2000,1,2\n2001,3,4", "year,Peru,Mali\n2000,5,6\n2001,7,8\n2002,9,9"),
        (",2000,2001\nPeru,1,2\nMali,3,4", ",2000,2001,2002\nPeru,5,6,7\nMali,7,8,9"),
        ("geo,2000,2001\nPeru,1,2\nMali,3,4", ",2000,2001\nPeru,5,6\nMali,7,8"),
        ("geo,year,x\nPeru,2000,1\nMali,2000,2", "year,Peru,Mali\n2000,5,6\n2001,7,8"),
        ("place,when,x\nPeru,2000,1\nMali,2000,2", "place,when,x\nPeru,2000,1\nMali,2001,2"),
    ],
)
def test_no_sheet_is_preferred_to_another_that_could_be_meant(book, first, second):
    with pytest.raises(xp.PanelError, match="several tables: 'a', 'b'"):
        xp.read_panel(book(notes="Read me\nby us", a=first, b=second), "geo", "year")


def test_a_sheet_of_notes_or_of_common_series_is_no_rival(book):
    file = book(a="year,oil,gas\n2000,1,2\n2001,3,4", b=",2000,2001\nPeru,5,6", c="Notes\nNone")
    assert_array_equal(xp.read_panel(file, "geo", "year")["value"], [[5, 6]])


def test_sheets_are_joined_whatever_heads_their_units(book):
    file = book(oil="Barrels,2000,2001\nP,1,2\nM,3,4", gas="Therms,2000,2001\nM,5,6\nP,7,8")
    panel = xp.read_panel(file, "geo", "year", table=["oil", "gas"])
    assert_array_equal(panel.sel(geo="P").to_array(), [[1, 2], [7, 8]])
    assert "'Therms'" in panel.attrs["skipped"]
    with pytest.raises(xp.PanelError, match="entity='geo' is not among"):
        xp.read_panel(file, "geo", "year", table="oil")


@pytest.mark.parametrize("name", ["zipcodes.csv", "red_flags.csv", "licenses.csv", "elements.csv"])
def test_a_member_of_a_zip_is_a_codebook_by_its_content(tmp_path, name):
    def zipped(content):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.writestr("main.csv", "geo,year,x\nA,2000,1\n")
            archive.writestr(name, content)
        return xp.read_panel(tmp_path / "a.zip", "geo", "year")

    assert zipped("geo,name\nA,Aland\n").x.item() == 1
    with pytest.raises(xp.PanelError, match=f"several tables: 'main.csv', '{name}'"):
        zipped("geo,year,x\nA,2000,2\n")


@pytest.mark.parametrize(
    "text", ["year,Real GDP,m2\n2000,1,2\n2001,3,4\n", ",2000,2001\nReal GDP,1,3\nm2,2,4\n"]
)
def test_variables_are_not_taken_for_units(load, text):
    with pytest.raises(xp.PanelError, match="'Real GDP', 'm2' may be variables or units"):
        load(text)
    assert_array_equal(load(text, text="geo")["value"], [[1, 3], [2, 4]])


def test_columns_that_are_no_known_places_are_units_with_a_warning(load):
    text = "year,UNRATE,DGS10\n2000,1,2\n2001,3,4\n"
    with pytest.warns(xp.PanelWarning, match="'UNRATE', 'DGS10' are read as units"):
        load(text)
    assert load(text, name="x").x.sel(geo="DGS10", year=2001) == 4


def test_tables_with_one_key_join_a_panel(load):
    panel = load("geo,year,x\nA,2000,1\nA,2001,2\nB,2000,3\nB,2001,4\n")
    common = load("date,oil,vat\n2001-12-31,30,7\n2000-12-31,20,7\n", None, "date")
    traits = load("code,coast\nB,yes\nA,no\n", "code", None)
    joined = xp.join(panel, common, traits)
    assert joined.oil.to_series().to_dict() == {2000: 20, 2001: 30}
    assert joined.vat.dims == ("year",)
    assert joined.coast.to_series().to_dict() == {"A": "no", "B": "yes"}


def test_a_wide_table_has_no_second_column_of_time(load):
    with pytest.raises(xp.PanelError, match="periods are in the header"):
        load("geo,2000,2001\nA,1,2\n", time=["year", "quarter"])


def test_numbered_waves(load):
    panel = load("geo,co2,bmi_1,bmi_2,bmi_10,q1_1,q1_2,q1_10\nA,9,1,2,3,4,5,6\n", time="wave")
    assert panel.bmi.squeeze().to_series().to_dict() == {1: 1, 2: 2, 10: 3}
    assert_array_equal(panel.q1, [[4, 5, 6]])
    with pytest.warns(xp.PanelWarning, match="'pm10', 'pm25' .* read as separate variables"):
        panel = load("geo,pm10,pm25,bmi1,bmi2\nA,1,2,3,4\n", time="wave")
    assert (list(panel.wave), list(panel)) == ([1, 2], ["bmi", "pm10", "pm25"])


@pytest.mark.parametrize(
    "text",
    ["geo,year,x1,x2\nA,2000,1,2\n", "geo,waves,x1,x2\nA,1,1,2\n", "geo,x1,x2\nA,1,2\nA,3,4"],
)
def test_numbered_variables_are_no_waves_if_the_period_may_be_a_column(load, text):
    with pytest.raises(xp.PanelError, match="time='wave' is not among the columns"):
        load(text, time="wave")


HEADED = {
    "periods above the corner": "Unit,,kg\n\nTIME,2000,2001\ngeo\nA,1,2\nB,3,4\n",
    "codes, labels and flags": "TIME,TIME,2000,,2001,\ngeo,name,,,,\nA,Al,1,e,2,p\nB,Bo,3,b,4,p\n",
    "a flag on every value": "TIME,2000,,2001,\ngeo,,,,\nA,1,e,2,p\nB,3,b,4,p\n",
    "a repeated caption": "Table 7\n,Year,Year\n,2000,2001\nA,1,2\nB,3,4\n",
    "a merged caption": "geo,Year,\n,2000,2001\nA,1,2\nB,3,4\n",
    "a short caption": "Table 7\ngeo,year\ngeo,2000,2001\nA,1,2\nB,3,4\n",
    "captions on both sides": "geo,year by sex\ngeo,2000,2001\ngeo,All,All\nA,1,2\nB,3,4\n",
    "a caption above units": "year,Region\nyear,A,B\n2000,1,3\n2001,2,4\n",
    "a legend": "geo,2000,2001\nA,1,2\nB,3,4\nLegend\n0,rounded to zero\nX,suppressed\n",
    "a legend without a title": "geo,2000,2001\nA,1,2\nB,3,4\n\n:,not available\n",
    "a rule and a date": "geo,2000,2001\nA,1,2\nB,3,4\n______\nStand: 01.02.2024 / 10:00\n",
}


@pytest.mark.parametrize("form", HEADED)
@pytest.mark.parametrize("kind", ["text", "large text", "workbook"])
def test_a_table_is_found_among_its_captions_and_legends(load, book, monkeypatch, form, kind):
    if kind == "large text":
        monkeypatch.setattr("xpanel.io.large_text.LARGE", 0)
    if kind == "workbook":
        panel = xp.read_panel(book(data=HEADED[form]), "geo", "year", name="x")
    else:
        panel = load(HEADED[form], name="x")
    assert panel.x.to_pandas().to_dict() == {2000: {"A": 1, "B": 3}, 2001: {"A": 2, "B": 4}}
    assert set(panel) <= {"x", "name"}


@pytest.mark.parametrize(
    "header",
    [
        ",Day,Day,Day,Day\n,31.12.2000,31.12.2000,31.12.2001,31.12.2001\n,men,women,men,women",
        "geo,Year by sex\ngeo,31.12.2000,,31.12.2001,\ngeo,men,women,men,women",
    ],
)
def test_a_row_that_tells_the_columns_of_a_date_apart_names_variables(load, header):
    panel = load(f"{header}\nA,1,2,3,4\nB,5,6,7,8\n")
    assert_array_equal(panel.women, [[2, 4], [6, 8]])
    assert_array_equal(panel.year, pd.to_datetime(["2000-12-31", "2001-12-31"]))


def test_units_without_data_are_neither_header_nor_legend(load):
    panel = load(",2000,2001\nA,..,..\nB,1,2\nC,,\nD,x,x\nE,3,x\nF,..,..\n", missing="x")
    assert list(panel.geo.values) == list("ABCDEF")


def test_values_that_look_like_years_are_no_header(load):
    assert load("geo,year,,x\nA,2000,,1990\nA,2001,,1995\n").x.sum() == 3985


CELLS = [
    *("3", "", "NA", "..", "-", "0.5", "1.250", "2.000", "1,250", "0,5", "1.234,5", "1,234.5"),
    *("1 250", "1e3", "1,5e3", "1d3", "007", "+5", "(5)", "5%", "inf", "TRUE", "word", "1_0"),
    *("9007199254740993", "0x1F", "2000-01-01"),
]


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("layout", ["geo year a b", "geo name 2000 2001", "geo year Series Value"])
def test_a_cell_means_the_same_in_a_small_file_and_a_large(
    tmp_path, monkeypatch, separator, layout
):
    """Two columns each have one kind of cell, and another kind after the lines that are sampled."""
    monkeypatch.setattr("xpanel.io.large_text._HEAD_BYTES", 60)

    def outcome(large):
        monkeypatch.setattr("xpanel.io.large_text.LARGE", large)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read = xp.read_panel(tmp_path / "a.csv", "geo", "year")
            except xp.PanelError as error:
                return xr.Dataset(), str(error)
        return read, [*(str(each.message) for each in caught), *read.dtypes.values()]

    rng = np.random.default_rng([ord(separator), len(layout)])
    n_files = 12
    drawn = np.hstack([rng.choice(CELLS[:10], (n_files, 2)), rng.choice(CELLS, (n_files, 2))])
    for a, b, late_a, late_b in [
        ("1.250", "3", "1.250", "0,5"),
        ("3", "0.5", "3", "1,250"),
        *drawn,
    ]:
        rows = [layout.split()]
        for unit in range(10):
            first, second = (late_a, late_b) if unit == 8 else (a, b)
            if "Series" in layout:
                rows += [[f"u{unit}", "2000", "a", first], [f"u{unit}", "2000", "b", second]]
            else:
                rows.append([f"u{unit}", "2000" if "year" in layout else "n", first, second])
        pd.DataFrame(rows).to_csv(tmp_path / "a.csv", sep=separator, header=False, index=False)
        (small, said), (large, said_again) = outcome(10**6), outcome(0)
        assert said_again == said, (a, b, late_a, late_b)
        xr.testing.assert_identical(large, small)


def test_a_point_that_groups_thousands_among_commas_is_pointed_out(load):
    text = 'geo,year,n,share\nA,2000,1.250,"0,5"\n'
    with pytest.warns(xp.PanelWarning, match=r"'1.250' \(line 2\) is read as 1250"):
        load(text)
    assert load(text, decimal=",").n.item() == 1250


COUNTRIES = (
    "South Africa|Central African Republic|United States of America|American Samoa|Chile|Peru|India"
    "|Micronesia, Fed. Sts.|Trinidad & Tobago|Guinea-Bissau|French Polynesia|China, mainland|Japan"
    "|Western Sahara|Marshall Islands|United Arab Emirates|Comoros, Union of the|Australia|Mali"
    "|Serbia and Montenegro|Timor-Leste|Isle of Man|Korea, Rep.|West Bank and Gaza|Togo|Spain"
)
GROUPS = {
    "World Bank": "Africa Eastern and Southern|Arab World|Caribbean small states"
    "|Central Europe and the Baltics|Early-demographic dividend"
    "|East Asia & Pacific (excluding high income)|Fragile and "
    "conflict affected situations|IBRD only|IDA blend|IDA total|Low & middle income|Not classified"
    "|Middle East, North Africa, Afghanistan & Pakistan|OECD members|Other small states|World",
    "Eurostat": "European Union - 27 countries (from 2020)|Euro area (EA11-1999, EA12-2001)|EU|EA20"
    "|European Economic Area|European Free Trade Association|EU27_2020|Extra-EU27|EFTA",
    "OECD": "OECD - Total|OECD Europe|G7|G20|Major Five Asia|Non-OECD|NAFTA|BRICS"
    "|Rest of the World",
    "IMF": "Advanced economies|ASEAN-5|Emerging and Developing Asia|Western Hemisphere (Region)"
    "|Central Asia and the Caucasus|Pacific Islands|Commonwealth of Independent States|MENA",
    "UN": "More developed regions|Less developed regions, excluding China|Australia/New Zealand"
    "|Land-locked Developing Countries (LLDC)|Oceania (excluding Australia and New Zealand)|SIDS",
    "FAO": "Americas|Melanesia|Micronesia|China|South-eastern Asia|Australia and New Zealand"
    "|Belgium-Luxembourg|Small Island Developing States|Annex I countries|Caribbean",
    "OWID": "Africa (FAO)|Asia (excl. China and India)|High-income countries|European Union (27)"
    "|International transport|World excl. China|Middle East (GCP)|OPEC (EIA)|Eurasia (EIA)",
    "Energy Institute": "Total World|Total S. & Cent. America|Total CIS|Other Asia Pacific"
    "|of which: OECD|Non-OPEC|Total Middle East|Other Northern Africa|Central America|Other CIS",
}


def named_as_aggregates(load, labels):
    rows = "".join(f'"{label}",{1 + place},{9 + place}\n' for place, label in enumerate(labels))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load("geo,2000,2001\n" + rows)
    said = " ".join(str(each.message) for each in caught)
    return [label for label in labels if repr(label) in said]


@pytest.mark.parametrize("agency", GROUPS)
def test_every_aggregate_of_an_agency_is_named_and_no_country(load, agency):
    groups = GROUPS[agency].split("|")
    assert named_as_aggregates(load, [*COUNTRIES.split("|"), *groups]) == groups


def test_aggregates_among_codes_are_named(load):
    groups = ["WLD", "EMU", "OECDE", "G001", "EA19", "OWID_WRL", "WEOWORLD"]
    countries = "USA FRA XKX OWID_KOS ZAF PER JPN KEN".split()  # noqa: SIM905
    assert named_as_aggregates(load, countries + groups) == groups


@pytest.mark.parametrize(
    "labels",
    [
        "Bank of America|Union Pacific|Global Payments|Air Europe|EA|American Express",
        "World Fuel Services|Shell|Eni|Realty Income",
        "North|South|East|West|Central",
        "Africa|Asia|Europe|Oceania",
    ],
)
def test_firms_and_panels_of_regions_are_left_alone(load, labels):
    assert named_as_aggregates(load, labels.split("|")) == []


@pytest.mark.parametrize("whole", ["Brasil", 76])
def test_the_sum_of_the_other_units_is_named_whatever_it_is_called(load, whole):
    with pytest.warns(xp.PanelWarning, match=f"{whole!r} in 'geo' is read as a unit"):
        panel = load(f"geo,2000,2001\n{whole},17,30\n11,2,5\n12,6,11\n13,9,14\n")
    assert panel.sizes["geo"] == 4


def test_a_key_that_repeats_for_few_units_is_still_named(load):
    rows = [f"{geo},{year},X,1.5" for geo in "ABCDEFGHIJ" for year in range(2000, 2006)]
    rows += [f"A,{year},Y,2.5" for year in range(2000, 2006)]
    with pytest.raises(xp.PanelError, match="'buyer' tells them apart"):
        load("\n".join(["geo,year,buyer,x", *rows]))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_variable_labels_are_long_names_and_stay(tmp_path, write):
    file = str(tmp_path / f"p.{write.__name__[-3:]}")
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 2, 1, 2], "y": [1, 2, 3, np.nan], "x": 1.0})
    write(frame, file, column_labels={"y": "Real income", "id": "Firm"})
    panel = xp.read_panel(file, "id", "t")
    other = xp.as_panel(frame[["id", "t"]].assign(z=[4, 3, 2, 1]), "id", "t")
    assert "long_name" not in panel.x.attrs
    assert panel["id"].attrs["long_name"] == "Firm"
    for kept in (xp.as_panel(panel), xp.join(other, panel), xp.balance(panel)):
        assert kept.y.attrs["long_name"] == "Real income"
    wide = pd.DataFrame({"id": [1, 2], "y1": [1, 2], "y2": [3, 5]})
    write(wide, file, column_labels={"y1": "Pay", "y2": "Pay"})
    assert xp.read_panel(file, "id", "wave").y.attrs["long_name"] == "Pay"


def test_series_that_are_dated_differently_are_named():
    dates = pd.to_datetime(["2000-01-01", "2000-01-31", "2000-02-01", "2000-02-29"])
    frame = pd.DataFrame({"i": 1, "t": dates, "y": [1, None, 2, None], "x": [None, 3, None, 5]})
    with pytest.raises(xp.PanelError, match="y and x are never known in the same period"):
        xp.fit("y ~ x", frame, method="ols")


def test_quarters_below_their_years_are_periods(load):
    panel = load("geo,2000,,2001,\n,Q3,Q4,Q1,Q2\nA,1,2,3,4\n")
    assert_array_equal(panel.year, pd.date_range("2000-07", periods=4, freq="QS"))


def test_summaries_after_the_last_period_are_no_periods(load):
    text = ",,,,,Growth,,Share\ngeo,2000,2001,2002,2003,2003,2000-03,2003\nA,1,2,3,4,0.3,0.6,1\n"
    with pytest.warns(xp.PanelWarning, match="is not read as a period"):
        assert_array_equal(load(text)["value"], [[1, 2, 3, 4]])


def test_variables_above_the_middle_of_their_years_are_refused(load):
    with pytest.raises(xp.PanelError, match="More than one column"):
        load(",,a,,,b,\ngeo,2000,2001,2002,2000,2001,2002\nA,1,2,3,4,5,6\n")


def test_the_root_is_not_preferred_to_a_group_in_silence(load, tmp_path):
    panel = load("geo,2000,2001\nA,1,2\n")
    xr.DataTree.from_dict({"/": panel, "/revised": panel + 1}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(xp.PanelWarning, match="'revised'"):
        xp.read_panel(tmp_path / "a.nc")
    assert xp.read_panel(tmp_path / "a.nc", table="/")["value"].sum() == 3


def test_tables_show_the_long_names_of_a_panel(produc):
    panel = produc[["gsp", "emp", "unemp"]].copy(deep=True)
    panel.gsp.attrs["long_name"], panel.emp.attrs["long_name"] = "Output", "Jobs"
    panel["twice"] = (2 * panel.unemp).assign_attrs(panel.unemp.attrs)
    result = xp.fit("log(gsp) ~ log(emp) + twice | entity", panel, method="ols")
    by_hand = {"log(gsp)": "log(Output)", "log(emp)": "log(Jobs)", "emp": "Jobs"}
    for table, subject in ((xp.compare, [result]), (xp.describe, panel)):
        assert str(table(subject, labels=panel)) == str(
            table(subject, labels=by_hand | {"gsp": "Output"})
        )
    with pytest.raises(xp.XPanelError, match="long_name"):
        xp.compare([result], labels=panel.drop_attrs())
