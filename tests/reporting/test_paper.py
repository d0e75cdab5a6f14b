"""The tables of a paper: descriptions, unit roots, and comparisons of fits and of tests."""

import pickle
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import docx
import markdown
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_tables import OUR_TAGS, Page, row, rows_of

import xpanel as xp

from panels import long_panel, random_weights

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]

ROOT = Path(__file__).parents[2]
AWKWARD = ["R&D_share", "<b>", "=SUM(A1)"]
PYTHON = re.compile(r"result\.|xp\.|method=|\(\.\.\.\)|csa\(\)|\bRun\b|\bUse\b")
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def frame():
    return long_panel("gaps", n=12)


@pytest.fixture(scope="module")
def fits(frame):
    return {
        "A": xp.fit("y ~ x + z + C(g):s | entity", frame, method="ols"),
        "B": xp.fit("y ~ x + z | entity + time", frame, method="sdols"),
    }


@pytest.fixture(scope="module")
def every_table():
    data = long_panel(n=10, periods=24).rename(columns=dict(zip("xzs", AWKWARD, strict=True)))
    W, terms = random_weights(sorted(set(data.i))), " + ".join(f"`{name}`" for name in AWKWARD)
    fit = xp.fit(f"y ~ {terms} + spatial(W) | entity", data, context={"W": W})
    tests = {name: xp.cd_test(f"`{name}`", data) for name in AWKWARD}
    text = " ".join(AWKWARD)
    own = {"caption": text, "notes": text, "rows": {text: [text]}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xpanel._utils.tuning.DIAGNOSE_MAX_DRAWS", 39)
        diagnosis = xp.diagnose(f"y ~ {terms}", data)
    return [
        fit.summary(),
        fit.impacts(),
        fit.check(),
        fit.trial(20, progress=False),
        fit.wald([f"`{name}` = 0" for name in AWKWARD]),
        xp.slope_test(f"y ~ {terms}", data, bootstrap=0),
        diagnosis,
        xp.describe(data, AWKWARD),
        xp.unit_root_table(data, AWKWARD, tests="ips", bootstrap=19),
        xp.compare(fit, **own),
        xp.compare(tests),
    ]


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_every_table_has_every_format_and_keeps_names_as_text(every_table, tmp_path):
    for table in every_table:
        table.to_docx(tmp_path / "t.docx")
        word = docx.Document(tmp_path / "t.docx")
        cells = [cell.text for each in word.tables for r in each.rows for cell in r.cells]
        html = [table.to_html(), table._repr_html_()]
        pages = [
            *map(Page, html),
            Page(markdown.markdown(table.to_markdown(), extensions=["tables"])),
        ]
        texts = [table.to_text(), " ".join([*cells, *(p.text for p in word.paragraphs)])]
        for text in [*texts, *(page.text for page in pages)]:
            assert [name for name in AWKWARD if name not in text] == []
        assert set().union(*(p.tags for p in pages)) <= OUR_TAGS | {"pre", "code", "ul", "li", "em"}
        assert r"R\&D\_share" in table.to_latex()
        assert isinstance(table.tidy(), pd.DataFrame)
        for method in (table.to_text, table.to_markdown, table.to_html, table.to_latex):
            assert method(tmp_path / "t") + "\n" == (tmp_path / "t").read_text(encoding="utf-8")


@needs_latex
def test_every_table_compiles(every_table, tmp_path):
    body = "\n\n".join(table.to_latex() for table in every_table)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


@needs_latex
def test_the_worked_study_compiles(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "study.py"))
    plt.close("all")
    source = (tmp_path / "study.tex").read_text(encoding="utf-8")
    assert source.count(r"\caption") == 7
    assert not PYTHON.search(source)
    assert (tmp_path / "study.pdf").stat().st_size > 10_000


@given(seed=st.integers(0, 99))
def test_a_description_equals_pandas_in_any_order_of_rows(seed):
    frame = long_panel("gaps", seed=seed)
    found = xp.describe(frame.sample(frac=1, random_state=seed), ["y", "oil", "size"]).tidy()
    for name in found.index:
        values = frame[name].dropna()
        means = values.groupby(frame.i).mean()
        within = values - values.groupby(frame.i).transform("mean") + values.mean()
        expected = [len(values), len(means), len(values) / len(means), values.mean()]
        expected += [each.std() for each in (values, means, within)]
        expected += [f(each) for each in (values, means, within) for f in (min, max)]
        assert_allclose(found.loc[name], expected, atol=1e-12)


def test_a_description_says_the_shape_and_takes_chunks(frame):
    table = xp.describe(frame)
    assert table.tidy().index.tolist() == ["y", "x", "z", "s", "oil", "size"]
    assert "Unbalanced" in str(table)
    assert "Gaps within 'u00'" in " ".join(str(table).split())
    chunked = xp.as_panel(frame.drop(columns="g")).chunk(i=5)
    pd.testing.assert_frame_equal(xp.describe(chunked).tidy(), table.tidy())
    with pytest.raises(xp.PanelError, match="g holds text"):
        xp.describe(frame, "g")


@pytest.mark.parametrize(("n", "legend"), [(3, "u00"), (200, "Each of 200 units")])
def test_the_plot_of_a_variable_names_few_units_and_summarises_many(n, legend):
    data = long_panel(n=n)
    ax = xp.describe(data, "x", labels={"x": "Income"}).plot()
    assert (ax.get_ylabel(), ax.get_legend().get_texts()[0].get_text()) == ("Income", legend)
    assert_allclose(ax.lines[0].get_ydata(), data.x[:36])
    plt.close("all")


@pytest.mark.parametrize("draws", [0, 199])
def test_each_unit_root_cell_is_that_test_and_its_stars_agree_with_its_critical_values(draws):
    data, tests = long_panel(periods=25), ["cips", "ips", "llc", "fisher", "panic"]
    options = {"lags": 1, "bootstrap": draws}
    table = xp.unit_root_table(data, ["x", "s"], tests=tests, trend=["c", "ct"], **options)
    found = table.tidy()
    alone = xp.unit_root("diff(x)", data, "ips", **options)
    assert_allclose(found.loc["difference", "c", "x", "ips"][:2], [alone.stat, alone.pvalue])
    assert rows_of(table)[2][1].strip("*") == f"{found.stat.iloc[0]:.2f}"
    side = np.where(found.index.get_level_values("test") == "fisher", -1, 1)
    for percent in (10, 5, 1):
        beyond = side * found.stat < side * found[f"critical_{percent}"]
        assert (beyond == (found.pvalue < percent / 100)).all()


def test_a_unit_root_test_that_cannot_be_run_is_marked_and_explained():
    table = xp.unit_root_table(long_panel(), ["x", "oil"], tests=["cips", "hadri"], bootstrap=0)
    assert row(table, "oil")[0] == "n/a"
    footnote = "CIPS of oil in differences: not computed."
    assert f"{footnote} All 7 units share" in " ".join(str(table).split())
    assert footnote in table.to_markdown()
    assert "test=" not in table.to_markdown()


def test_keep_drop_and_stats(fits):
    table = xp.compare(fits, keep=["z", "x"], stats=["nobs", "r2_within"])
    labels = [cells[0] for cells in rows_of(table)]
    assert labels[1:5] == ["z", "", "x", ""]
    assert labels[-3:-1] == ["Observations", "Within R²"]
    assert row(table, "Within R²") == [f"{f.glance().r2_within.item():.3f}" for f in fits.values()]
    assert table.tidy().index.tolist() == [("A", "z"), ("A", "x"), ("B", "z"), ("B", "x")]
    assert xp.compare(fits, drop=["C(g):s", "z"]).tidy().index.unique("term").tolist() == ["x"]


def test_what_stands_beneath_an_estimate(fits):
    own = fits["B"].tidy().loc["x"]
    expected = {"t": f"({own.tstat:.2f})", "ci": f"[{own.lower:.3f}, {own.upper:.3f}]"}
    for beneath, cell in expected.items():
        assert rows_of(xp.compare(fits, beneath=beneath))[2][2] == cell


def test_further_rows_take_lists_dicts_and_tests(fits):
    rows = {"Trend": [True, "linear"], "Year": {"B": 1990}, "CD": xp.cd_test}
    table = xp.compare(fits, rows=rows)
    assert (row(table, "Trend"), row(table, "Year")) == (["yes", "linear"], ["", "1990"])
    assert row(table, "CD")[0].strip("*") == f"{xp.cd_test(fits['A']).stat:.3f}"
    note = next(each for each in xp.cd_test(fits["B"]).notes if each.code == "cd_after_demeaning")
    assert "CD of B: " + note.brief in Page(table.to_html()).text


def test_only_what_differs_between_the_columns_is_added(frame):
    def table(*options):
        return xp.compare([xp.fit("y ~ x | entity", **{"data": frame} | each) for each in options])

    assert row(table({"bandwidth": 3}, {"bandwidth": 6}), "Bandwidth") == ["3", "6"]
    later = table({"bandwidth": 3}, {"bandwidth": 3, "data": frame[frame.t >= 1990]})
    assert [each[:4] for each in row(later, "Sample")] == ["1981", "1991"]
    assert "Bandwidth" not in str(later)


def test_tests_are_stacked_or_side_by_side(frame):
    kao, pedroni = (xp.coint_test("y ~ x", frame, each, bootstrap=0) for each in ("kao", "pedroni"))
    stacked = xp.compare([kao, pedroni])
    assert row(stacked, kao.title)[0].strip("*") == f"{kao.stat:.3f}"
    assert_allclose(stacked.tidy().pvalue, [kao.pvalue, *pedroni.pvalue])
    assert rows_of(xp.compare({"a": pedroni, "b": pedroni}))[0] == ["", "a", "b"]


def test_in_print_a_caution_has_no_python_and_can_be_turned_off(produc):
    model = "log(gsp) ~ log(emp)"
    short = produc.assign(gsp=produc.gsp.where((produc.state != "OHIO") | (produc.year < 1972)))
    results = [
        xp.fit(f"{model} | entity", short),
        xp.fit(f"{model} + leads_lags(1) | entity", produc, method="sdols"),
        xp.fit(f"{model} + leads_lags(1) | entity", produc, pooling="weighted"),
        xp.fit(f"{model} + factors(1) | entity", produc, max_iter=1),
        xp.fit(f"{model} + factors(1, integrated=True) | entity", produc),
        xp.fit(f"{model} + ardl(1, 1)", produc),
        xp.fit(f"{model} + csa()", short),
        xp.fit(f"{model} + diff(unemp) + spatial(W) | entity", produc),
    ]
    table = xp.compare(results)
    assert "[persistent_errors]" in str(table)
    for printed in (table.to_latex(), table.to_markdown(), table.to_html()):
        assert "likely over-reject" in printed
        assert "OHIO" in printed
        assert "persistent_errors" not in printed.replace("\\", "")
        assert PYTHON.findall(printed) == []
    quiet = xp.compare(results[:1], cautions=False)
    assert "over-reject" not in str(quiet) + quiet.to_latex()
    for ax in (quiet.plot(), results[0].plot(cautions=False).coefficients()):
        assert "over-reject" not in ax.get_legend().get_title().get_text()
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "xx"}, "No model has the term 'xx'. Did you mean 'x'"),
        ({"stats": "r3"}, "No model has the statistic 'r3'"),
        ({"rows": {"a": [1]}}, "needs a list of 2 values"),
        ({"rows": {"a": {"C": 1}}}, "names no column"),
        ({"rows": {"a": [[1, 2], 1]}}, "Give text, a number or a test"),
        ({"beneath": "z"}, "'se', 't', 'p', 'ci'"),
        ({"notes": False}, "cautions=False"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.compare(fits, **options)


@pytest.mark.parametrize("export", ["to_text", "to_markdown", "to_html", "to_latex"])
def test_a_users_note_is_not_reworded(fits, export):
    note = "Column A (kernel='parzen'); column B by method='sdols'."
    written = getattr(xp.compare(fits, notes=note, cautions=False), export)()
    assert "parzen" in written
    assert "sdols" in written


def test_impacts_are_still_a_dataset(produc, tmp_path):
    impacts = xp.fit("log(gsp) ~ log(emp) + spatial(W) | entity", produc).impacts()
    assert row(impacts, "log(emp)")[2].strip("*") == f"{impacts.estimate[0, 2]:.3f}"
    assert "Dimensions" in repr(impacts.sel(impact="total"))
    impacts.to_netcdf(tmp_path / "impacts.nc")
    assert type(pickle.loads(pickle.dumps(impacts))) is xr.Dataset


def test_tests_that_an_earlier_release_stored_open_whole():
    stored = pickle.loads(
        (ROOT / "tests" / "stored" / "diagnostics_unversioned.pickle").read_bytes()
    )
    for loaded, printout in stored.values():
        assert repr(loaded) == repr(pickle.loads(pickle.dumps(loaded))) == printout
        assert printout in Page(loaded._repr_html_()).text
        assert loaded.tidy().pvalue.notnull().all()
    table = xp.compare([stored["test"][0], stored["single"][0]])
    assert table.tidy().index.get_level_values("statistic").tolist() == ["P", "Pm", "Z", "L", "CD"]


def test_summaries_and_comparisons_that_an_earlier_release_stored_open():
    stored = pickle.loads((ROOT / "tests" / "stored" / "tables_unversioned.pickle").read_bytes())
    for loaded, printout in stored:
        assert repr(loaded) == printout
        assert "log(emp)" in loaded.to_latex()


def test_a_table_says_what_tells_its_columns_apart(frame):
    def fit(**options):
        return xp.fit("y ~ x | entity", frame, **options)

    subsets = ["g != 'north'", "g != 'south'"]
    assert row(xp.compare([fit(subset=each) for each in subsets]), "Subset") == subsets
    assert rows_of(xp.compare(fit(split="t >= 1998")))[0] == ["", "not t >= 1998", "t >= 1998"]
    table = xp.compare([fit(), fit(bandwidth=5), fit(prewhiten="ar")])
    assert row(table, "Bandwidth") == ["Andrews", "5", "Andrews"]
    assert row(table, "Prewhitening") == ["no", "no", "AR(1)"]


def test_a_row_of_tests_keeps_each_null_and_the_basis_of_its_p_values(fits, frame):
    walds = [fits["A"].wald("x = 1"), fits["B"].wald("z = 0")]
    columns = fits | {"C": xp.fit("y ~ x | entity", frame, method="ols", weights="size")}
    table = xp.compare(columns, rows={"W": [*walds, None], "CD": xp.cd_test}, cautions=False)
    text = Page(table.to_html()).text
    assert "Null in A: x = 1. Null in B: z = 0." in text
    assert "AR(2) shocks" in text
    assert row(table, "CD")[2] == "n/a"
    assert row(xp.compare(fits, rows={"a": pd.Series({"B": 1, "A": 2})}), "a") == ["2", "1"]


def test_no_warning_is_lost_on_the_way_to_a_table(frame, produc):
    fit = xp.fit("y ~ x | entity", frame.assign(g=frame.g.mask(frame.i == "u03")), split="g")
    assert "Rows in which g is missing are left out" in xp.compare(fit).to_markdown()
    spatial = xp.fit("log(gsp) ~ log(emp) + spatial(W) | entity", produc, split="year >= 1978")
    assert "over-reject" in spatial.impacts().isel({"year >= 1978": 1}).to_markdown()
    wald = xp.fit("log(gsp) ~ log(emp) | entity", produc).wald("log(emp) = 1")
    assert "over-reject" in wald.to_markdown()
    assert "over-reject" in xp.compare([wald]).to_markdown()


def test_the_short_run_regimes_and_several_variables_dependence_have_tables(produc):
    pmg = xp.fit("log(gsp) ~ log(emp) + ardl(1, 1)", produc)
    name, value = pmg.short_run.term.values[1], f"{pmg.short_run.estimate[1]:.3f}"
    assert row(pmg.short_run, name)[0].strip("*") == value
    assert row(xp.compare(pmg, keep=name), name)[0].strip("*") == value
    assert name not in str(xp.compare(pmg))
    regimes = xp.fit("log(gsp) ~ log(emp) + breaks(1980) | entity", produc).regimes()
    assert rows_of(regimes)[0] == ["", "Before 1980", "From 1980"]
    table = xp.compare(xp.cd_test(["gsp", "emp"], produc), labels={"gsp": "Output"}, caption="CD")
    assert rows_of(table)[0] == ["", "Output", "emp"]
    assert r"\caption{CD}\label{tab:cd}" in table.to_latex(label="tab:cd")
    with pytest.raises(xp.XPanelError, match="letters, digits"):
        table.to_latex(label="a}b")


def test_a_check_and_a_diagnosis_print_no_calls(every_table):
    for table in every_table:
        assert not re.search(r"result\.|xp\.|method=", table.to_latex())
