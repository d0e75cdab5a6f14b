"""How much a summary and a table say of a fit's notes, and what they never leave out."""

import json
import pickle
from dataclasses import replace

import docx
import markdown
import pytest
import xarray as xr
from test_tables import Page

import xpanel as xp
from xpanel._utils.messages import message
from xpanel._utils.notes import Note
from xpanel.reporting.formats.exports import command_line_text
from xpanel.reporting.formats.latex import escape

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

VARIABLE, UNIT = "Energy: use per head", "Acme Inc. Test Labs"
MODEL = "log(gsp) ~ log(emp)"
SEVERITIES = ("Warning:", "Caution:", "Note:")


def printed_notes(summary):
    """The lines of each note in a summary."""
    notes, is_open = [], False
    for line in summary.splitlines():
        if line.startswith(SEVERITIES):
            notes.append([])
        is_open = line.startswith(SEVERITIES) or (is_open and line.startswith("  "))
        if is_open:
            notes[-1].append(line)
    return notes


def codes(summary):
    return [lines[-1].split()[-1].strip("[]") for lines in printed_notes(summary)]


def flat(text):
    return " ".join(text.split())


def with_notes(result, *notes):
    """The same fit, as if its estimator had had these things to say."""
    record = result._record
    return xp.Result(replace(record, slices=[replace(record.slices[0], notes=notes)]))


def in_every_format(table, tmp_path):
    """What a reader sees, in each format but LaTeX."""
    table.to_docx(tmp_path / "table.docx")
    paragraphs = docx.Document(tmp_path / "table.docx").paragraphs
    rendered = markdown.markdown(table.to_markdown(), extensions=["tables"])
    pages = map(Page, [table.to_html(), table._repr_html_(), rendered])
    texts = [table.to_text(), " ".join(each.text for each in paragraphs)]
    return [flat(text) for text in [*texts, *(page.text for page in pages)]]


@pytest.fixture(scope="module")
def sound():
    result = xp.fit("y ~ s | entity", long_panel(n=12), method="sdols")
    return with_notes(result)


@pytest.fixture(scope="module")
def short_of_ohio(produc):
    return produc.assign(gsp=produc.gsp.where((produc.state != "OHIO") | (produc.year < 1972)))


@pytest.fixture(scope="module")
def troubled(short_of_ohio):
    return xp.fit(f"{MODEL} + leads_lags(1) | entity", short_of_ohio, pooling="weighted")


def test_the_estimates_follow_three_lines_on_the_fit(troubled):
    lines = troubled.summary().splitlines()
    assert [line.split("  ")[0] for line in lines[2:5]] == ["Formula", "Sample", "Standard errors"]
    assert lines[7].split()[:2] == ["log(emp)", f"{troubled.params.item():.4f}"]


def test_a_summary_has_three_notes_of_two_lines_and_counts_the_rest(troubled):
    summary, every = troubled.summary(), [note.code for note in troubled.notes]
    assert len(every) > 3
    assert codes(summary) == every[:3]
    assert max(map(len, printed_notes(summary))) <= 2
    last = summary.splitlines()[-2]
    assert last.startswith(f"{len(every) - 3} more note")
    assert last.endswith(f"({', '.join(every[3:])}): see summary(verbose=True).")
    assert "OHIO" in summary


def test_a_verbose_summary_has_every_note_and_convention(troubled):
    verbose = flat(troubled.summary(verbose=True))
    for note in troubled.notes:
        assert flat(note.finding + " " + note.advice + f" [{note.code}]") in verbose
    for title in ("Equation", "Lost", "Time step", "Long-run variance", "Degrees of freedom"):
        assert title in verbose
        assert title not in troubled.summary()
    assert "more note" not in verbose


def test_a_dropped_unit_and_a_doubt_are_among_the_three_whatever_else_there_is(troubled):
    dropped = next(note for note in troubled.notes if note.code == "dropped_units")
    others = [Note(f"other_{n}", "warning", "Something else.") for n in range(4)]
    summary = with_notes(troubled, *others, dropped).summary()
    assert codes(summary) == ["other_0", "dropped_units", "persistent_errors"]


def test_each_slice_of_a_batch_has_its_own_three(short_of_ohio):
    formula = f"{MODEL} + leads_lags(1) | entity"
    batch = xp.fit(formula, short_of_ohio, pooling="weighted", split="region > 5")
    first, second = batch.summary().split("\n\n")
    assert 0 < len(codes(second)) <= len(codes(first)) == 3
    assert "dropped_units" in set(codes(first)) - set(codes(second))


@pytest.mark.parametrize(
    ("n_finding", "n_advice", "expected"),
    [
        (5, 5, {"finding", "advice"}),
        (40, 5, {"brief", "advice"}),
        (5, 40, {"finding"}),
        (40, 40, {"brief"}),
    ],
)
def test_a_long_note_gives_way_to_its_brief_form(sound, n_finding, n_advice, expected):
    finding, advice = " ".join(["finding"] * n_finding), " ".join(["advice"] * n_advice)
    summary = with_notes(sound, Note("long", "warning", finding, advice, "brief")).summary()
    assert set(" ".join(printed_notes(summary)[0]).split()[1:-1]) == expected


def test_a_note_with_no_short_form_is_cut_between_words_and_keeps_its_variable(sound):
    finding = f"{'lengthy ' * 40}for {VARIABLE}."
    note = Note("long", "warning", finding, "", finding, {"variable": VARIABLE})
    lines = printed_notes(with_notes(sound, note).summary())[0]
    assert len(lines) == 2
    assert flat(" ".join(lines)).endswith(f"lengthy ... ({VARIABLE}) [long]")


def test_advice_is_for_the_screen_and_has_flags_on_the_command_line(sound):
    note = Note("odd", "warning", "It is odd.", message("Try {cov='iid'}."), "Odd.")
    summary = with_notes(sound, note).summary()
    assert "Warning: It is odd. Try cov='iid'. [odd]" in summary
    assert "Warning: It is odd. Try --cov iid. [odd]" in command_line_text(summary)
    assert "Warning: It is odd." in summary.to_markdown().splitlines()
    assert pickle.loads(pickle.dumps(summary)).to_markdown() == summary.to_markdown()


def test_nine_columns_with_persistent_residuals_share_one_footnote(produc):
    fits = [xp.fit(f"{MODEL} | entity", produc.isel(state=slice(n, None))) for n in range(9)]
    notes = [next(n for n in fit.notes if n.code == "persistent_errors") for fit in fits]
    assert len({note.finding for note in notes}) > 1
    table = xp.compare(fits)
    assert flat(str(table)).count("over-reject") == 1
    assert "All columns: " + notes[0].brief in table.to_markdown().splitlines()


def test_a_table_has_what_a_reader_needs_of_each_severity(sound):
    first = with_notes(
        sound,
        Note("a", "note", "For the user."),
        Note("b", "note", "For the reader too.", brief="Briefly."),
        Note("c", "warning", "An argument is ignored."),
        Note("d", "caution", "A doubt."),
    )
    table = xp.compare({"A": first, "B": sound, "C": first})
    assert str(table).splitlines()[-3:] == [
        "Warning on A, C: An argument is ignored. [c]",
        "Caution on A, C: A doubt. [d]",
        "Note on A, C: Briefly. [b]",
    ]
    assert table.to_markdown().split("\n\n")[2:] == ["A, C: A doubt.", "A, C: Briefly."]


def test_a_footnote_keeps_a_variable_with_a_colon_and_a_unit_with_a_full_stop(tmp_path):
    frame = long_panel(n=12).replace({"i": {"u03": UNIT}})
    frame = frame[(frame.i != UNIT) | (frame.t < frame.t.min() + 2)]
    frame[VARIABLE] = frame.s  # It is stationary, which FM-OLS has something to say about.
    dropping = xp.fit("y ~ x + leads_lags(1) | entity", frame)
    doubtful = xp.fit(f"y ~ x + `{VARIABLE}` | entity", frame)
    briefs = [
        next(note.brief for note in fit.notes if label in note.brief)
        for fit, label in [(dropping, UNIT), (doubtful, VARIABLE)]
    ]
    table = xp.compare([dropping, doubtful])
    assert dropping.dropped == doubtful.dropped == [UNIT]
    for footnote in ("(1), (2): " + briefs[0], "(2): " + briefs[1]):
        assert [text for text in in_every_format(table, tmp_path) if footnote not in text] == []
        assert escape(footnote) in table.to_latex()
    for text in in_every_format(dropping.summary(), tmp_path):
        assert UNIT in text


def test_derived_estimates_keep_their_notes_through_netcdf(short_of_ohio, tmp_path):
    data = short_of_ohio.assign_coords(state=short_of_ohio.state.str.replace("OHIO", UNIT))
    short_run = xp.fit(f"{MODEL} + ardl(1, 1)", data, method="mg").short_run
    assert all(UNIT in text for text in in_every_format(short_run, tmp_path))
    short_run.to_netcdf(tmp_path / "short_run.nc")
    stored = json.loads(xr.load_dataset(tmp_path / "short_run.nc").attrs["notes"])
    assert "dropped_units" in [note["code"] for note in stored[""]]

    del short_run.attrs["notes"]
    short_run.attrs["remarks"] = f"Warning: Dropped {UNIT}.\nNote: As an earlier release had it."
    assert str(short_run).endswith(short_run.attrs["remarks"])
