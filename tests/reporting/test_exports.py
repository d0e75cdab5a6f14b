"""Exports against the programs that read them: pdfLaTeX, a CommonMark parser and a spreadsheet."""

import csv
import io
import re
import shutil
import string
import subprocess

import docx
import lxml.html
import markdown
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from test_tables import OUR_TAGS, Page

import xpanel as xp
from xpanel.cli.output import csv_of

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is not installed",
)

ROWS = [f"Row{number}x" for number in range(90)]
NOTES = [f"Note{number}x" for number in range(70)]
MARKUP = [
    *("+ p < 0.15", "- none", "* starred", "2020. Provisional", "1) first", "7.", "(a) b", "-"),
    *("---", "- - -", "===", "___", "# head", "> quote", "```", "~~~", "`code`", ": term"),
    *("[a](b)", "![a](b)", "[a]: b", "[^1]", "<https://a.org>", "https://a.org", "www.a.org"),
    *("*a* __b__ ~~c~~", "a | b", r"a\|b", "a\\", "<div>", "<!-- a", "&copy;", "$a$", "!!! note"),
]


@pytest.fixture(scope="module")
def fit():
    return xp.fit("y ~ x | entity", long_panel(n=8), method="ols")


def long_table(fit, n_columns=1, n_rows=None, **options):
    rows = {name: [f"{name}{place}y" for place in range(n_columns)] for name in ROWS[:n_rows]}
    return xp.compare([fit] * n_columns, rows=rows, **options)


def comments_of(source):
    return "\n".join(line for line in source.splitlines() if line.startswith("%"))


def typeset(source, folder, options="", packages=None):
    """The words on the PDF's pages, by default with only the packages that the source names."""
    if packages is None:
        packages = "".join(re.findall(r"\\usepackage\S+", comments_of(source)))
    head = rf"\documentclass[{options}]{{article}}{packages}\begin{{document}}"
    (folder / "t.tex").write_text(f"{head}\n{source}\n\\end{{document}}", "utf-8")
    run = {"cwd": folder, "capture_output": True, "encoding": "utf-8", "errors": "replace"}
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "t"], **run)
    log = (folder / "t.log").read_text("latin-1")
    assert not re.findall(r"^!.*|Missing character.*|Float too large|Overfull \\vbox", log, re.M)
    return subprocess.run(["pdftotext", "t.pdf", "-"], **run).stdout


@needs_latex
@pytest.mark.parametrize(
    ("n_columns", "n_rows", "caption", "options"),
    [
        (1, 90, None, ""),
        (12, 90, "Long", "12pt"),
        (2, 90, "Long", "twocolumn"),
        (1, 26, "Full", "12pt,a5paper"),
    ],
)
def test_a_long_table_has_every_cell_in_the_pdf(fit, n_columns, n_rows, caption, options, tmp_path):
    table = long_table(fit, n_columns, n_rows, caption=caption, notes="Last.")
    printed = typeset(table.to_latex(label=caption and "tab:long"), tmp_path, options)
    cells = [f"{name}{place}y" for name in ROWS[:n_rows] for place in range(n_columns)]
    assert [cell for cell in [*cells, "Last."] if printed.count(cell) != 1] == []
    if caption:
        assert r"\newlabel{tab:long}{{1}" in (tmp_path / "t.aux").read_text()


@needs_latex
def test_long_notes_run_over_pages_with_booktabs_alone(fit, tmp_path):
    source = long_table(fit, caption="Long", notes=NOTES).to_latex()
    printed = typeset(source, tmp_path, packages=r"\usepackage{booktabs}")
    assert [text for text in ROWS + NOTES if text not in printed] == []


def test_each_part_of_a_long_table_fits_a_page_and_repeats_the_header():
    frame = long_panel(n=60, periods=6)
    fit = xp.fit("y ~ x + C(i)", frame, method="ols", cov="iid")
    source = xp.compare({"Title": fit}, caption="Long").to_latex(label="tab:long")
    parts = re.findall(r"\\toprule\n(.*?)\\bottomrule", source, re.S)
    rows = [[line for line in part.splitlines() if line.endswith(r"\\")] for part in parts]
    assert max(map(len, rows)) <= 35
    assert {each[0] for each in rows} == {r" & Title \\"}
    assert not any(each[1].startswith(" &") for each in rows)  # a standard error on its own
    assert sum(line.startswith("C(i)") for each in rows for line in each) == 59
    assert source.count(r"\caption") == source.count(r"\label") == 1
    assert r"\begin{table}" not in source


def test_a_part_repeats_the_subhead_of_its_first_rows():
    frame = long_panel(n=6)
    frame = frame.assign(**{name: frame.x + frame.z * k for k, name in enumerate(ROWS[:12])})
    source = xp.unit_root_table(frame, ROWS[:12], tests="ips", bootstrap=0).to_latex()
    first_rows = re.findall(r"\\toprule\n.*\n\\midrule\n(.*)", source)
    assert len(first_rows) > 1
    assert all(row.startswith(r"\multicolumn") for row in first_rows)


@needs_latex
def test_european_letters_and_signs_compile_with_the_packages_named(fit, tmp_path):
    latin = "".join(map(chr, range(0xA1, 0x180))) + "ȘșȚțẞẀẁẂẃẄẅỲỳǤǥǦǧǨǩƏəḂḃṠṡ"
    greek = "".join(map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3CF)])) + "ΆΈΉΊΌΎΏΐ"
    signs = "≤≥≠≈∑√∂∈⇒→‰€№„“”…⅓Ⅳ™✓ x\u0304 β\u0302 ą\u0301 ệ CO₂ a\u200bb" + string.punctuation
    text = " ".join(latin + greek) + " " + signs
    source = xp.compare([fit], caption=text, notes=text, labels={"x": signs}).to_latex()
    assert "cannot" not in comments_of(source)
    typeset(r"\listoftables" + "\n" + source, tmp_path)
    assert (tmp_path / "t.lot").stat().st_size > 0


@pytest.mark.parametrize(
    ("label", "needs_t1", "is_impossible"),
    [("Chômage Δ ħ", False, False), ("Śląskie", True, False), ("ВВП", False, True)],
)
def test_latex_says_what_its_letters_need(fit, label, needs_t1, is_impossible):
    comments = comments_of(xp.compare([fit], labels={"x": label}).to_latex())
    assert r"\usepackage{booktabs}" in comments
    assert r"\usepackage{graphicx}" in comments
    assert (r"\usepackage[T1]{fontenc}" in comments) == needs_t1
    assert ("pdfLaTeX cannot typeset" in comments) == ("U+041F" in comments) == is_impossible


def test_saved_html_declares_its_encoding_and_the_fragment_is_one_element(fit, tmp_path):
    table = xp.compare([fit], labels={"x": "Chômage 失业"})
    table.to_html(tmp_path / "t.html")
    assert "Chômage 失业" in lxml.html.parse(str(tmp_path / "t.html")).getroot().text_content()
    assert table.to_html().startswith("<div")
    assert "Chômage 失业" in table.to_html()


@pytest.mark.parametrize("text", MARKUP)
def test_markup_stays_text_in_markdown(fit, text):
    table = xp.compare({text: fit}, labels={"x": text}, caption=text, notes=text, cautions=False)
    commonmark = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    source = table.to_markdown()
    for html in (commonmark.render(source), markdown.markdown(source, extensions=["tables"])):
        page = Page(html)
        lines = page.text.strip().splitlines()
        assert page.tags <= OUR_TAGS
        assert [lines[0], page.rows[0][1], lines[-1]] == [text] * 3
        assert text in [row[0] for row in page.rows]
    assert "://" not in source
    assert "www." not in source  # GitHub would make links of these.


def test_markup_stays_text_in_word(fit, tmp_path):
    xp.compare([fit], notes=MARKUP, cautions=False).to_docx(tmp_path / "t.docx")
    paragraphs = docx.Document(tmp_path / "t.docx").paragraphs
    assert [each.text for each in paragraphs[-len(MARKUP) :]] == MARKUP


@pytest.mark.parametrize(
    "label", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "a\r=1", "a\n=1", "a,=1"]
)
def test_no_cell_of_a_csv_is_a_formula(label):
    text = csv_of(pd.DataFrame({label: [-1.5]}, pd.Index([label], name="term")))
    header, row = csv.reader(io.StringIO(text, newline=""))
    assert row[1] == "-1.5"
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in [*header, row[0]])
