"""Headers, sheets and lists of units as statistical offices and data vendors write them."""

import warnings

import openpyxl
import pytest
from numpy.testing import assert_array_equal

import xpanel as xp
from xpanel.cli import main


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


WIDE = "geo,2000,2001\nAcme,1,2\nBolt,3,4"


@pytest.mark.parametrize(
    "other",
    [
        "Tonnes,2000,2001\nAcme,5,6\nBolt,7,8",
        "Date,Acme,Bolt\n2000,5,6\n2001,7,8",
        "year,Acme,Bolt\n2000,5,6\n2001,7,8",
        "firm,year,x\nAcme,2000,5\nBolt,2000,6",
    ],
)
def test_a_sheet_of_the_same_units_under_other_headings_is_named(book, other):
    file = book(a=WIDE, b=other, traits="geo,staff\nAcme,9\nBolt,8")
    with pytest.warns(xp.PanelWarning, match="sheet 'a' is read, and not 'b', with"):
        assert xp.read_panel(file, "geo", "year")["value"].sum() == 10
    xp.read_panel(file, "geo", "year", table="a")


def test_a_list_of_sheets_may_have_common_series_and_traits(book):
    file = book(o="year,oil\n2000,20\n2001,30", x=WIDE, t="geo,staff\nBolt,8\nAcme,9")
    panel = xp.read_panel(file, "geo", "year", table=["o", "x", "t"])
    assert panel.oil.to_series().to_dict() == {2000: 20, 2001: 30}
    assert panel.staff.to_series().to_dict() == {"Acme": 9, "Bolt": 8}
    with pytest.raises(xp.PanelError, match="No table has both"):
        xp.read_panel(file, "geo", "year", table=["o", "t"])


def test_a_sheet_for_each_country_does_not_make_units_of_its_variables_in_silence(book):
    text = "year,BIP,Zins\n2000,1,2\n2001,3,4"
    with pytest.warns(xp.PanelWarning, match="'BIP', 'Zins' are read as units"):
        xp.read_panel(book(Peru=text, Mali=text), "geo", "year", table=["Peru", "Mali"])


@pytest.mark.parametrize(
    "text",
    [
        "year,Acme Growth,Bolt Income\n2000,1,3\n2001,2,4\n",
        ",2000,2001\nAcme Growth,1,2\nBolt Income,3,4\n",
    ],
)
def test_funds_that_are_called_like_variables_are_read(load, text):
    with pytest.warns(xp.PanelWarning, match="'Acme Growth', 'Bolt Income'"):
        assert_array_equal(load(text)["value"], [[1, 2], [3, 4]])


@pytest.mark.parametrize("names", ["Interest rate,m2", "Close,Volume", "exports_FRA,exports_PER"])
def test_quantities_by_themselves_are_no_units(load, names):
    with pytest.raises(xp.PanelError, match="may be variables or units"):
        load(f"year,{names}\n2000,1,2\n2001,3,4\n")


def test_a_variable_among_countries_is_named(load):
    text = "year,Peru,Mali,Togo,Chad,oil_price\n2000,1,2,3,4,5\n2001,3,4,5,6,7\n"
    with pytest.warns(xp.PanelWarning, match="may be variables: 'oil_price'"):
        load(text)
    load(text, text="geo")


@pytest.mark.parametrize("names", ["x1,x2,x3", "inc98,inc99,inc00"])
def test_small_numbers_are_not_taken_for_years_in_silence(load, names):
    with pytest.warns(xp.PanelWarning, match="No column is called 'year'"):
        load(f"geo,{names}\nA,1,2,3\nB,4,5,6\n")
    assert list(load("geo,inc80,inc81\nA,1,2\nB,3,4\n").year) == [80, 81]


@pytest.mark.parametrize("mark", [" (p)", "p", " r", " [note 3]", "\xb9", " 1)", " [p] [note 1]"])
@pytest.mark.parametrize(
    "header", ["geo,2000,2001{}", "TIME,2000,2001{}\ngeo,,", "geo,2000r,2001{}"]
)
def test_a_period_with_a_footnote_is_a_period(load, header, mark):
    panel = load(header.format(mark) + "\nA,1,2\nB,3,4\n")
    assert panel["value"].to_pandas().to_dict() == {2000: {"A": 1, "B": 3}, 2001: {"A": 2, "B": 4}}
    assert f"2001{mark}" in panel.attrs["skipped"]


def test_a_revised_year_does_not_replace_the_plain_one(load):
    with pytest.warns(xp.PanelWarning, match="'2001 r' is not read as a period"):
        assert_array_equal(load("geo,2000,2001,2001 r\nA,1,2,9\n")["value"], [[1, 2]])


@pytest.mark.parametrize(
    ("text", "entity", "time"),
    [
        ("GEO (Labels),Mali,,Peru,\nTIME\n2000,1,p,3,\n2001,2,,4,\n", "GEO (Labels)", "TIME"),
        ("GEO (Labels),Mali,Peru\nTIME\n2000,1,3\n2001,2,4\nLegend\n:,no data\n", "geo", "year"),
        ("Title\nArea,Mali,Peru\nQuando,Persons,\n2000,1,3\n2001,2,4\n", "Area", "Quando"),
    ],
)
def test_units_in_columns_above_the_heading_of_the_periods(load, text, entity, time):
    panel = load(text, entity, time)
    assert_array_equal(panel["value"].sel({entity: "Peru", time: [2000, 2001]}), [3, 4])


@pytest.mark.parametrize(
    ("labels", "groups"),
    [
        ("Ohio|Iowa|Utah|Georgia|Texas|Maine", "United States *|Far West|New England|Midwest"),
        ("Quebec|Ontario|Yukon", "Canada"),
        ("Francia|Alemania|Italia", "Mundo|Unión Europea|Zona euro"),
        ("Liege|Luxembourg|Namur|Hainaut", ""),
        ("United States|Georgia|Peru|Mali", ""),
    ],
)
def test_a_whole_among_its_parts_is_named(load, labels, groups):
    groups = groups.split("|") if groups else []
    units = [*groups, *labels.split("|")]
    rows = "".join(f"{unit},{50 + k},{90 + k}\n" for k, unit in enumerate(units))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load("geo,2000,2001\n" + rows)
    assert [unit for each in caught for unit in each.message.note.values["units"]] == groups


def test_an_aggregate_is_known_by_the_name_beside_its_code(load):
    with pytest.warns(xp.PanelWarning, match=r"5100 \(Africa\) in 'geo' is read as a unit"):
        load("geo,Area,2000,2001\n133,Mali,1,2\n170,Peru,3,4\n5100,Africa,50,60\n")
    load("geo,Continent,2000,2001\n133,Africa,1,2\n170,Americas,3,4\n")


def test_further_files_on_the_command_line(tmp_path, capsys):
    rows = [
        f"u{i},{2000 + t},{(i + 2) * t * t % 7},{i * t % 5}" for i in range(6) for t in range(6)
    ]
    files = {
        "panel": ["geo,year,y,z", *rows],
        "traits": ["geo,x1,x2,x3", *(f"u{i},{i},1,2" for i in range(6))],
        "oil": ["DATE,oil", "2000,1", "2001,2"],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines))

    def run(formula, other):
        flags = ["--entity", "geo", "--time", "year", "--method", "ols"]
        return main(["fit", formula, str(tmp_path / "panel"), str(tmp_path / other), *flags])

    assert run("y ~ z + x1", "traits") == 0
    assert run("y ~ z + oil", "oil") == 1
    assert "--time year is not among the columns" in capsys.readouterr().err


@pytest.mark.parametrize(
    "header",
    [",GDP,,People,\ngeo,2019,2020,2010,2015", "geo,2017,2018,2019,2020\n,GDP,GDP,People,"],
)
def test_periods_under_different_headings_are_not_pooled_in_silence(load, header):
    with pytest.warns(xp.PanelWarning, match="headed 'GDP', 'People' are read as one variable"):
        load(f"{header}\nA,1,2,300,400\nB,3,4,500,600\n")


@pytest.mark.parametrize("years", ["2018,2019,2020", "2008,2009,2010"])
def test_a_second_row_of_years_is_named(load, years):
    with pytest.warns(xp.PanelWarning, match="row of years is read as values .line 4: Others"):
        load(f"geo,2018,2019,2020\nA,1,2,3\nB,2001,2003,2004\nOthers,{years}\nC,5,6,7\n")


def test_the_numbers_of_columns_are_no_data(load):
    assert load("geo,2019,2020\n(1),(2),(3)\nA,1,2\nB,3,4\n")["value"].sum() == 10
    assert list(load("geo,year,x\n(1),(2),(3)\nA,2019,2\nB,2019,3\n").year) == [2019]
    with pytest.warns(xp.PanelWarning, match="taken to number the columns"):
        assert load("geo,2019,2020\n1,2,3\nA,1,2\nB,3,4\n")["value"].sum() == 10
    assert load("geo,2019,2020\n1,2,3\n2,1,2\n3,3,4\n")["value"].sum() == 15


def test_a_column_for_the_year_leaves_its_quarters_readable(load):
    with pytest.warns(xp.PanelWarning, match="is not read as a period"):
        panel = load("geo,2019,,,2020,,\n,Q3,Q4,Year,Q1,Q2,Year\nA,1,2,30,4,5,60\n")
    assert_array_equal(panel["value"], [[1, 2, 4, 5]])
