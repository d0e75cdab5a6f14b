import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import docx
import maketables
import markdown
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.reporting.formats.latex import escape
from xpanel.reporting.text import decimal

from panels import long_panel

NAMES = ["R&D_share", "<b>", "a|b", "[x]", r"\input"]
TITLES = ["$FM$ 5%", "<i>DOLS</i>", "*CCE* #1", "_{dgls}~^&amp;"]
OUR_TAGS = {"div", "p", "strong", "table", "thead", "tbody", "tfoot", "tr", "th", "td", "sup"}


class Page(HTMLParser):
    """What a browser would show: the tags, the text, and the text of each table row."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.rows, self.text, self.in_cell = set(), [], "", False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        data = data.replace("\N{MINUS SIGN}", "-")
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


def rows_of(table):
    return Page(table.to_html()).rows


def row(table, label):
    return next(cells[1:] for cells in rows_of(table) if cells[0] == label)


@pytest.fixture(scope="module")
def frame():
    return long_panel(n=12)


@pytest.fixture(scope="module")
def awkward(frame):
    noise = np.random.default_rng(1).normal(size=(3, len(frame)))
    columns = dict(
        zip(NAMES, [frame.z, frame.z**2 / 9 + noise[0], *noise[1:], frame.s], strict=True)
    )
    return frame.assign(**columns).rename(columns={"i": "<u>&_"})


@pytest.fixture(scope="module")
def fits(awkward):
    data = xp.as_panel(awkward, entity="<u>&_", time="t")
    core = "y ~ x + x**2 + `R&D_share` + `<b>`"
    found = [
        xp.fit(f"{core} | entity", data),
        xp.fit(f"{core} + leads_lags(lags=2, leads=1) | entity + time", data),
        xp.fit(rf"{core} + `a|b` + `[x]` + `\input` + csa()", data),
        xp.fit(f"{core} | entity", data, method="dgls"),
    ]
    return dict(zip(TITLES, found, strict=True))


@pytest.fixture(scope="module")
def table(fits):
    return xp.compare(fits)


def test_each_cell_is_its_own_models_estimate_error_and_stars(fits, table):
    rows = rows_of(table)
    assert rows[0] == ["", *TITLES]
    assert [cells[0] for cells in rows[1:15:2]] == ["x", "x**2", *NAMES]
    for column, result in enumerate(fits.values(), 1):
        tidy = result.tidy()
        for estimate, error in zip(rows[1:15:2], rows[2:15:2], strict=True):
            if estimate[0] not in tidy.index:
                assert estimate[column] == error[column] == ""
                continue
            own = tidy.loc[estimate[0]]
            shown = [float(each[column].strip("(*)")) for each in (estimate, error)]
            assert_allclose(shown, own[["estimate", "std_error"]], atol=5e-4)
            assert estimate[column].count("*") == (own.pvalue < np.array([0.1, 0.05, 0.01])).sum()


def test_the_table_says_how_each_model_was_fitted(fits, table):
    assert row(table, "Method") == ["FM-OLS", "DOLS", "CCE", "DGLS"]
    assert row(table, "Leads, lags") == ["", "1, 2", "", "built in"]
    assert row(table, "<u>&_ effects") == ["yes"] * 4
    assert row(table, "t effects") == ["no", "yes", "no", "no"]
    assert row(table, "Covariance") == ["sandwich", "sandwich", "nonparametric", "calibrated"]
    assert row(table, "Units") == ["12"] * 4
    assert row(table, "Observations") == [str(each.nobs) for each in fits.values()]


def test_html_markdown_word_and_text_show_the_same_cells(table, tmp_path):
    page = Page(table.to_html())
    *cells, (notes,) = page.rows
    rendered = Page(markdown.markdown(table.to_markdown(), extensions=["tables", "attr_list"]))
    assert rendered.rows == cells
    assert page.tags | rendered.tags <= OUR_TAGS

    table.to_docx(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    in_word = [[cell.text for cell in each.cells] for each in document.tables[0].rows]
    assert [[cell.replace("\N{MINUS SIGN}", "-") for cell in each] for each in in_word] == cells
    assert "".join(each.text for each in document.paragraphs) == notes

    lines = [line for line in str(table).splitlines() if line.strip("=-")]
    for line, expected in zip(lines, cells, strict=False):
        assert re.split(r"  +", line.strip()) == [cell for cell in expected if cell]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("R&D_share 5% #1", r"R\&D\_share 5\% \#1"),
        ("<b>|", r"\textless{}b\textgreater{}\textbar{}"),
        (r"\input{$x}", r"\textbackslash{}input\{\$x\}"),
        ("[x]**2", "{[}x{]}{*}{*}2"),
        ("a^^5c~", r"a\textasciicircum{}\textasciicircum{}5c\textasciitilde{}"),
        ("a unit's, units' y ~ x", r"a unit's, units' y $\sim$ x"),
        ("'a'", r"\textquotesingle{}a\textquotesingle{}"),
        ("a---b", "a-{}-{}-b"),
        ("ΔCO₂ βω é", r"$\Delta$CO\textsubscript{2} $\beta$$\omega$ é"),
    ],
)
def test_latex_escapes(text, expected):
    assert escape(text) == expected


def test_latex_rows_keep_their_columns_and_run_no_command_of_the_users(table):
    source = table.to_latex()
    rows = [line for line in source.splitlines() if line.endswith(r"\\")]
    assert len(rows) == len(rows_of(table)) - 1
    assert {len(re.findall(r"(?<!\\)&", line)) for line in rows} == {4}
    assert r"\input" not in source


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is not installed",
)
def test_latex_compiles_and_prints_the_names(fits, tmp_path):
    table = xp.compare(fits, labels={"y": "ΔCO₂ βω é", "x": "two\n\nlines"})
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{table.to_latex()}\n\\end{{document}}", "utf-8")
    options = {"cwd": tmp_path, "check": True, "capture_output": True, "timeout": 60}
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t"], **options)
    printed = subprocess.run(["pdftotext", "-layout", "t.pdf", "-"], **options).stdout.decode()
    # The default font draws an underscore as a rule, which is no text.
    for name in ["R&D", *NAMES[1:], "x**2", "two lines", *TITLES[1:3]]:
        assert name in printed


@pytest.mark.parametrize(
    ("value", "digits", "expected"),
    [
        (1.23456, 3, "1.235"),
        (-0.00042, 3, "-0.00042"),
        (0.00999, 3, "0.010"),
        (4.321e-8, 3, "4.32e-08"),
        (0.04, 0, "0.040"),
        (12345.678, 1, "12,345.7"),
        (2.5e12, 3, "2.50e+12"),
        (-0.0, 2, "0.00"),
        (np.nan, 3, "nan"),
    ],
)
def test_no_number_is_rounded_away(value, digits, expected):
    assert decimal(value, digits) == expected


def test_labels_stars_and_digits(frame):
    first, second = (xp.fit(f"y ~ {x} | entity", frame, method="ols") for x in "zs")
    labels = {"z": "Income", "s": "Income", "y": "Output"}
    table = xp.compare([first, second], digits=5, stars=False, labels=labels)
    assert row(table, "") == ["(1)", "(2)"]
    assert row(table, "Income") == [f"{each.params.item():.5f}" for each in (first, second)]
    assert row(table, "Response") == ["Output"] * 2
    assert row(table, "Covariance") == ["cluster (i)"] * 2
    assert "*" not in str(table)
    assert "* p < 0.05, ** p < 0.001 " in str(xp.compare(first, stars=[0.001, 0.05]))


def test_warnings_and_failure_to_converge_reach_every_format(frame, produc):
    with pytest.warns(xp.PanelWarning) as caught:
        stopped = xp.fit("y ~ x + factors(1) | entity", frame, max_iter=1)
    persistent = xp.fit("log(gsp) ~ log(emp) | entity", produc)
    table = xp.compare({"A": stopped, "B": persistent, "C": persistent})
    assert row(table, "Converged") == ["no", "yes", "yes"]
    assert row(table, "Factors") == ["1", "", ""]
    warnings = [each.message.note for each in caught]
    caution = next(note.brief for note in persistent.notes if note.code == "persistent_errors")
    for shown in (str(table), Page(table._repr_html_()).text):
        shown = " ".join(shown.split())
        for note in warnings:
            assert "Warning on A: " + (note.brief or note.finding) + f" [{note.code}]" in shown
        assert "Caution on all columns: " + caution in shown
    footnote = next("A: " + note.brief for note in warnings if note.code == "not_converged")
    for printed in (table.to_html(), markdown.markdown(table.to_markdown())):
        assert footnote in Page(printed).text
        assert "All columns: " + caution in Page(printed).text
    assert escape(footnote) in table.to_latex()


@pytest.fixture(scope="module")
def batch(frame):
    data = xp.as_panel(frame)
    data["y"] = data.y * xr.DataArray([1, 2], {"gas": ["CO2", "SO2"]})
    return xp.fit("y ~ x | entity", data, method="ols")


def test_a_small_batch_gives_columns_and_a_large_one_is_refused(batch, monkeypatch):
    assert rows_of(xp.compare(batch))[:2] == [
        ["", "CO2", "SO2"],
        ["x", *(f"{each:.3f}***" for each in batch.params.values.flat)],
    ]
    monkeypatch.setattr("xpanel.reporting.tables.comparison.MAX_SLICES", 1)
    with pytest.raises(xp.XPanelError, match=r"Column \(1\).*data.sel\(gas='CO2'\)"):
        xp.compare([batch])
    with pytest.raises(xp.XPanelError, match="batch over gas"):
        maketables.ETable([batch])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "nothing to compare"),
        ({"results": {"A": "y ~ x"}}, "Column A is a str"),
        ({"digits": -1}, "digits must be"),
        ({"stars": [5, 1]}, "stars is True"),
        ({"stars": "yes"}, "stars is True"),
        ({"labels": ["a"]}, "labels is a dict"),
        ({"labels": {"x": "<b>"}}, "to two terms"),
    ],
)
def test_bad_arguments(fits, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.compare(**{"results": fits} | options)


def test_word_names_its_extra_and_leaves_no_file(table, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"xpanel\[tables\]"):
        table.to_docx(tmp_path / "table.docx")
    assert not list(tmp_path.iterdir())


def test_maketables_reads_results(frame):
    result = xp.fit("y ~ x + z | entity + time", frame, method="ols")
    cells = maketables.ETable([result], coef_fmt="b:.4f (se:.4f)").df.iloc[:, 0].droplevel(0)
    b, se = result.params[0].item(), result.std_errors[0].item()
    assert re.findall(r"-?[\d.]+", cells["x"]) == [f"{b:.4f}", f"{se:.4f}"]
    assert list(cells[["Method", "S.E. type", "Units", "Observations"]]) == [
        "OLS",
        "cluster (i)",
        "12",
        "432",
    ]
    assert {"entity", "time"} <= set(cells.index)


def test_notebook_html_keeps_names_as_text(fits, awkward):
    result, roles = fits[TITLES[0]], {"entity": "<u>&_", "time": "t"}
    test = xp.cd_test(xp.as_panel(awkward, **roles)["<b>"])
    for shown in (result, result.summary(), result.wald("`<b>` = 0"), result.check(), test):
        page = Page(shown._repr_html_())
        assert "<b>" in page.text
        assert {"table"} <= page.tags <= OUR_TAGS
    cells = next(each for each in Page(result._repr_html_()).rows if each[0] == "x")
    assert_allclose(list(map(float, cells[1:3])), result.tidy().loc["x"][:2], rtol=1e-3)
    assert float(Page(test._repr_html_()).rows[3][1]) == pytest.approx(test.stat, rel=1e-3)
