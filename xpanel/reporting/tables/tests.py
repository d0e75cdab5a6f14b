"""Tests in a comparison: as a table of their own, and as rows beneath the estimates."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import message, suggest
from xpanel._utils.notes import Note, Setting, collected_warnings
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats.model import Cell, Figure, Grid, Row, Subhead
from xpanel.reporting.notes import Wording, failure_footnotes, footnotes, setting_title
from xpanel.reporting.tables.cells import Style, paired_rows
from xpanel.reporting.text import probability
from xpanel.reporting.wald import WaldTest
from xpanel.results.record import Record

Test = Diagnostic | WaldTest

# The settings that a legend states. Without those of the second kind, a p-value may seem not to go
# with its statistic.
_SPECIFICATION = (
    "deterministic_terms",
    "period_means",
    "lags",
    "pooled_lags",
    "factors",
    "truncation",
)
_BASIS_OF_P_VALUES = ("filter", "signs", "p_values")

_STATISTIC_TITLES = {
    "Delta_adj": "Adjusted Delta",
    "Delta_adj, unfiltered": "Adjusted Delta, unfiltered",
}


class TestColumn(NamedTuple):
    """What a table needs of one test. `figures` has ``stat`` and ``pvalue`` by statistic.

    If one of its rows is the `basis`, that row alone has a p-value. `tidy` is the test's own.
    """

    title: str
    subject: str
    null: str
    figures: pd.DataFrame
    tidy: pd.DataFrame
    notes: list[Note]
    settings: dict[str, Setting]
    basis: str = ""

    @classmethod
    def of(cls, test: Test, place: str) -> TestColumn:
        """`place` says where in the table the test is, for an error."""
        if set(getattr(test.stat, "dims", ())) - {"statistic"}:
            raise XPanelError(f"{place} is a batch of tests. Test one slice, or use its tidy().")
        if isinstance(test, WaldTest):
            figures = test.tidy().set_axis(["Chi-squared" if test.df_denom is None else "F"])
            return cls("Wald test", test.null, test.null, figures, figures, list(test._notes), {})
        record = test._record
        # The subject is a formula or a name, which a reader needs without the formula's quotes.
        subject = record.subject.replace("`", "")
        settings = record.slices[0].settings
        figures, tidy = record.rows(), record.tidy()
        return cls(
            test.title, subject, test.null, figures, tidy, test.notes, settings, record.basis
        )


def table_of_tests(given: Mapping[str, TestColumn], has_titles: bool, style: Style) -> Grid:
    """Side by side if they have the same statistics and titles of the user's; otherwise stacked."""
    columns = list(given.values())
    titles = list(map(style.label, given)) if has_titles else _default_titles(columns, style)
    if len(set(titles)) < len(titles):
        titles = list(given)
    tests = dict(zip(titles, columns, strict=True))

    kinds = {
        (test.title, *test.figures.index.drop(test.basis, errors="ignore")) for test in columns
    }
    if has_titles and len(columns) > 1 and len(kinds) == 1:
        header: Row = ["", *titles]
        sections = [_rows_across(columns, style)]
        legend = [f"{columns[0].title}; p-values in brackets."]
    else:
        header, legend = ["", "Statistic", "p-value"], []
        sections = [_stacked_rows(title, test, style) for title, test in tests.items()]
        if all(len(section) == 1 for section in sections):  # These need no rules between them.
            sections = [[section[0] for section in sections]]
        if not has_titles:
            legend = _legend(tests, lambda test: {"Tested": style.label(test.subject)})
    legend += _legend(tests, lambda test: _null_and(test, _SPECIFICATION + _BASIS_OF_P_VALUES))
    notes = footnotes({title: test.notes for title, test in tests.items()}, "all tests")
    return style.grid(header, sections, [*legend, style.star_legend()], notes)


def _default_titles(tests: Sequence[TestColumn], style: Style) -> list[str]:
    """The shortest that tell the tests apart."""
    titles = [test.title for test in tests]
    if len(set(titles)) < len(titles):
        titles = [f"{test.title} of {style.label(test.subject)}" for test in tests]
    if len(set(titles)) < len(titles):
        titles = [f"({place}) {test.title}" for place, test in enumerate(tests, 1)]
    return titles


def _rows_across(tests: Sequence[TestColumn], style: Style) -> list[Row]:
    """Two rows for each statistic, with a column for each test."""
    rows: list[Row] = []
    for name in dict.fromkeys(name for test in tests for name in test.figures.index):
        cells = [_statistic_and_p_value(test, name, style) for test in tests]
        rows += _rows_of(_statistic_title(name), cells)
    if all("mean_correlation" in test.settings for test in tests):
        correlations = [Figure(test.settings["mean_correlation"].text) for test in tests]
        rows.append(["Mean correlation", *correlations])
    return rows


def _stacked_rows(title: str, test: TestColumn, style: Style) -> list[Row]:
    """A row for each statistic of one test, under its title; or one row, if that is enough."""
    rows: list[Row] = []
    for name, figures in test.figures.iterrows():
        stat, pvalue = figures["stat"], figures["pvalue"]
        beside = "" if math.isnan(pvalue) else Figure(probability(pvalue))
        rows.append([_statistic_title(name), style.figure(stat, pvalue), beside])
    for name, setting in test.settings.items():
        if "n_breaks" in setting.values:  # the dates, if there are that many breaks
            rows.append([Subhead(setting_title(name) + ": " + setting.text), "", ""])
    if len(rows) == 1:
        return [[title, *rows[0][1:]]]
    return [[Subhead(title), "", ""], *rows]


def _statistic_title(statistic: Any) -> str:
    return _STATISTIC_TITLES.get(statistic, str(statistic))


def _statistic_and_p_value(test: TestColumn, name: Any, style: Style) -> tuple[Cell, Cell]:
    """The cells of one statistic, as far as the test has it and a p-value of its own."""
    if name not in test.figures.index:
        return "", ""
    stat, pvalue = test.figures.loc[name, "stat"], test.figures.loc[name, "pvalue"]
    beneath = "" if math.isnan(pvalue) else Figure(f"[{probability(pvalue)}]")
    return style.figure(stat, pvalue), beneath


def _rows_of(label: str, cells: Sequence[tuple[Cell, Cell]]) -> list[Row]:
    """A row of values; and one of p-values, if there are any."""
    rows = paired_rows(label, cells)
    return rows if any(beneath for _, beneath in cells) else rows[:1]


def _null_and(test: TestColumn, settings: Sequence[str]) -> dict[str, str]:
    """The null hypothesis and those of these settings that the test has, by their titles."""
    lines = {"Null": test.null}
    for name in settings:
        if name in test.settings:
            lines[setting_title(name)] = test.settings[name].text
    return lines


def _legend(
    tests: Mapping[str, TestColumn], lines_of: Callable[[TestColumn], dict[str, str]]
) -> list[str]:
    """Each distinct line once, with the tests of which it holds unless that is all of them."""
    titles_by_line: dict[tuple[str, str], list[str]] = {}
    for title, test in tests.items():
        for line in lines_of(test).items():
            titles_by_line.setdefault(line, []).append(title)
    sentences: list[str] = []
    for (name, text), titles in titles_by_line.items():
        heading = name if len(titles) == len(tests) else f"{name} in {', '.join(titles)}"
        sentences.append(message("{heading}: {text}.", heading=heading, text=text))
    return sentences


class ExtraRows(NamedTuple):
    """The rows that a user adds to a table of fits, and what to say of them beneath it."""

    rows: list[Row]
    legend: list[str]
    footnotes: list[Wording]


class _Entry(NamedTuple):
    """What such a row has in one column, and the warnings that computing it gave."""

    value: Any
    warnings: Sequence[Note] = ()


def extra_rows(given: Any, fits: Mapping[str, Record], style: Style) -> ExtraRows:
    """Lay out the argument ``rows`` of `xp.compare`. Its functions take a record."""
    if not isinstance(given, Mapping):
        raise XPanelError(
            "rows is a dict by label, such as {'CD': xp.cd_test, 'Trend': ['no', 'yes']}."
        )
    extra = ExtraRows([], [], [])
    for label, source in given.items():
        entries = dict(zip(fits, _entries(str(label), source, fits), strict=True))
        row = _extra_row(str(label), entries, style)
        extra.rows.extend(row.rows)
        extra.legend.extend(row.legend)
        extra.footnotes.extend(row.footnotes)
    return extra


def _extra_row(label: str, entries: Mapping[str, _Entry], style: Style) -> ExtraRows:
    """One row of values; and, if any is a test, a second one of p-values. A `basis` follows."""
    cells: list[tuple[Cell, Cell]] = []
    tests: dict[str, TestColumn] = {}
    notes: dict[str, list[Note]] = {}
    failures: dict[str, XPanelError] = {}
    for title, (value, warnings) in entries.items():
        place = f"{label} of {title}"
        notes[place] = list(warnings)
        if isinstance(value, Test):
            tests[title] = TestColumn.of(value, place)
            cells.append(_statistic_and_p_value(tests[title], tests[title].figures.index[0], style))
            # A Wald test's notes are the fit's, which are under the table already.
            if isinstance(value, Diagnostic):
                notes[place] += value.notes
        elif isinstance(value, XPanelError):
            failures[place] = value
            cells.append(("n/a", ""))
        else:
            cells.append((_plain_cell(value, place, style), ""))

    rows = _rows_of(label, cells)
    for basis in dict.fromkeys(test.basis for test in tests.values() if test.basis):
        of_tests = {title: _statistic_and_p_value(t, basis, style) for title, t in tests.items()}
        cells = [of_tests.get(title, ("", "")) for title in entries]
        rows += _rows_of(_statistic_title(basis), cells)
    beneath = [*footnotes(notes, f"the row {label}"), *failure_footnotes(failures)]
    if not tests:
        return ExtraRows(rows, [], beneath)
    legend = _legend(tests, lambda test: _null_and(test, _BASIS_OF_P_VALUES))
    return ExtraRows(rows, [f"{label} has p-values in brackets.", *legend], beneath)


def _entries(label: str, source: Any, fits: Mapping[str, Record]) -> list[_Entry]:
    """One for each column, from a function, a dict by title or a list."""
    if callable(source):
        entries = [_computed(source, record) for record in fits.values()]
        always_fails = all(isinstance(entry.value, XPanelError) for entry in entries)
        if always_fails and not isinstance(entries[0].value, PanelError):
            raise entries[0].value  # The function is at fault, and not the models.
        return entries
    if isinstance(source, pd.Series) and not isinstance(source.index, pd.RangeIndex):
        source = source.to_dict()
    if isinstance(source, Mapping):
        by_title = {str(title): value for title, value in source.items()}
        for title in by_title:
            if title not in fits:
                raise XPanelError(
                    f"The row {label!r} names no column: {title!r}. {suggest(title, fits)}"
                )
        return [_Entry(by_title.get(title)) for title in fits]
    values = list(source) if pd.api.types.is_list_like(source, allow_sets=False) else []
    if len(values) != len(fits):
        raise XPanelError(
            f"The row {label!r} needs a list of {len(fits)} values, one for each column; or a "
            "dict by title, or a function of a result."
        )
    return [_Entry(value) for value in values]


def _computed(function: Callable[[Record], Any], record: Record) -> _Entry:
    with collected_warnings() as warnings:
        try:
            return _Entry(function(record), warnings)
        except XPanelError as error:
            return _Entry(error)


def _plain_cell(value: Any, place: str, style: Style) -> Cell:
    """The cell for a value that is no test."""
    if getattr(value, "size", None) == 1:
        value = value.item()
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        may_be_a_year = abs(int(value)) <= 9_999
        return Figure(str(value) if may_be_a_year else f"{value:,}")
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else style.figure(float(value))
    raise XPanelError(f"{place} is a {type(value).__name__}. Give text, a number or a test.")
