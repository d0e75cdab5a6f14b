"""Several unit-root tests of several variables: the table of `xp.unit_root_table`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, message_of, require_choice
from xpanel._utils.messages import joined
from xpanel._utils.notes import Note, NoteKind, collected_warnings, warn
from xpanel.diagnostics.core.unit_regression import TREND_NAMES
from xpanel.diagnostics.unit_roots.unit_root import TESTS, unit_root
from xpanel.panel.layout import Layout
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Cell, Figure, Page, Row, Subhead
from xpanel.reporting.notes import Wording, failure_footnotes, finding_and_advice, footnotes
from xpanel.reporting.tables.cells import Style, paired_rows, text_list
from xpanel.reporting.text import decimal
from xpanel.transforms.series import difference

NOT_COMPUTED = NoteKind("not_computed", "warning", "A test cannot be computed.", "{reason}")

_TITLES = {
    "cips": "CIPS",
    "ips": "IPS",
    "llc": "LLC",
    "fisher": "Fisher",
    "hadri": "Hadri",
    "panic": "PANIC",
}
_CRITICAL = ("critical_10", "critical_5", "critical_1")
_FORMS = {"level": "Levels", "difference": "First differences"}
_BOOTSTRAP = "a bootstrap that keeps the series' dynamics and dependence"
_SIMULATION = "simulation at the panel's size"


class Case(NamedTuple):
    """One cell of the table. `form` is ``"level"`` or ``"difference"``."""

    form: str
    trend: str
    variable: str
    test: str


class UnitRootTable(Exports):
    """The table that `xp.unit_root_table` returns."""

    def __init__(self, outcomes: dict[Case, Diagnostic | PanelError], style: Style) -> None:
        self._outcomes, self._style = outcomes, style
        self._done = {case: each for case, each in outcomes.items() if isinstance(each, Diagnostic)}

    def tidy(self) -> pd.DataFrame:
        """One row for each test: ``stat``, ``pvalue``, and critical values at 10%, 5% and 1%."""
        rows = []
        for case, test in self._done.items():
            first_statistic = test.tidy().iloc[0][["stat", "pvalue"]].to_dict()
            details = {name: test.details[name].item() for name in (*_CRITICAL, "n_units")}
            rows.append(case._asdict() | first_statistic | details)
        return pd.DataFrame(rows).set_index(list(Case._fields))

    def _pages(self) -> list[Page]:
        style, figures = self._style, self.tidy().to_dict("index")
        tests = list(dict.fromkeys(case.test for case in self._outcomes))
        sections: dict[tuple[str, str], list[Row]] = {}
        for form, trend, variable in dict.fromkeys(case[:3] for case in self._outcomes):
            heading = _FORMS[form]
            if trend != "n":
                heading += f", with {TREND_NAMES[trend]}"
            rows = sections.setdefault((form, trend), [[Subhead(heading), *[""] * len(tests)]])
            cells = [self._cells(figures.get((form, trend, variable, test))) for test in tests]
            rows += paired_rows(style.label(variable), cells)
        header: Row = ["", *(_TITLES[test] for test in tests)]
        legend = ["5% critical values in brackets.", style.star_legend(), *self._methods()]
        return [Page("", [style.grid(header, list(sections.values()), legend, self._footnotes())])]

    def _cells(self, figures: dict[str, float] | None) -> tuple[Cell, Cell]:
        """The statistic, and its 5% critical value."""
        if figures is None:
            return "n/a", ""
        statistic = self._style.figure(figures["stat"], figures["pvalue"])
        if math.isnan(figures["critical_5"]):
            return statistic, ""
        return statistic, Figure(f"[{decimal(figures['critical_5'], self._style.digits)}]")

    def _methods(self) -> list[str]:
        """Each test's name, null and lags; and where the critical values come from."""
        runs: dict[str, list[Diagnostic]] = {}
        for case, test in self._done.items():
            runs.setdefault(_TITLES[case.test], []).append(test)

        sentences: list[str] = []
        columns_by_null: dict[str, list[str]] = {}
        sources = set()
        for column, tests in runs.items():
            first = tests[0]
            statistic = next(iter(first._record.tails))
            title = first.title if statistic == column else f"{first.title}, {statistic}"
            settings = [test._record.slices[0].settings for test in tests]
            lags = joined(" or ", dict.fromkeys(each["lags"].text for each in settings))
            sentences.append(f"{column}: {title}; lags: " + lags + ".")
            columns_by_null.setdefault(first.null, []).append(column)
            sources |= {_BOOTSTRAP if "p_values" in each else _SIMULATION for each in settings}
        for null, columns in columns_by_null.items():
            sentences.append(f"Null of {', '.join(columns)}: {null}.")
        sentences.append(f"Critical values and p-values are from {', or '.join(sorted(sources))}.")
        return sentences

    def _footnotes(self) -> list[Wording]:
        notes: dict[str, list[Note]] = {}
        failures: dict[str, XPanelError] = {}
        for case, outcome in self._outcomes.items():
            place = f"{_TITLES[case.test]} of {self._style.label(case.variable)}"
            if case.form == "difference":
                place += " in differences"
            if case.trend == "ct":
                place += " with a trend"
            notes.setdefault(place, [])
            if isinstance(outcome, Diagnostic):
                notes[place] += outcome.notes
            else:
                failures[place] = outcome
        return [*footnotes(notes, "all tests"), *failure_footnotes(failures)]


def read_choices(tests: Any, trend: Any) -> tuple[list[str], list[str]]:
    """Check the arguments of `xp.unit_root_table` that have these names, and make lists of them."""
    tests, trends = text_list("tests", tests), text_list("trend", trend)
    for test in tests or [""]:
        require_choice("tests", test, TESTS)
    if not trends:
        raise XPanelError("trend is 'c', 'ct', 'n' or a list of them.")
    return tests, trends


def run_unit_root_tests(
    variables: Mapping[str, Array],
    layout: Layout,
    tests: Sequence[str],
    trends: Sequence[str],
    options: Mapping[str, Any],
    warns: bool,
) -> dict[Case, Diagnostic | PanelError]:
    """Each test of each variable, in levels for each trend and then in differences.

    A test that cannot be computed has its error in its place. Warnings become the table's
    footnotes; for a table that is to have none, `warns` issues them instead.
    """
    forms = [("level", trend) for trend in trends]
    forms.append(("difference", "n" if list(trends) == ["n"] else "c"))
    cases = [Case(*form, name, test) for form in forms for name in variables for test in tests]
    with collected_warnings() as warnings:
        outcomes = {case: _run(case, variables[case.variable], layout, options) for case in cases}
    failures = [each for each in outcomes.values() if isinstance(each, PanelError)]
    if len(failures) == len(cases):
        raise failures[0]
    if warns:
        warnings += [NOT_COMPUTED(reason=message_of(error)) for error in failures]
        for note in {finding_and_advice(note): note for note in warnings}.values():
            warn(note)
    return outcomes


def _run(
    case: Case, values: Array, layout: Layout, options: Mapping[str, Any]
) -> Diagnostic | PanelError:
    if case.form == "difference":
        values = difference(values)
    if case.test == "hadri":  # It has no bootstrap, and no criterion for its lags.
        options = {"lags": None if isinstance(options["lags"], str) else options["lags"]}
    series, roles = layout.restore(values, name=case.variable), layout.roles
    try:
        record = unit_root(
            series,
            test=case.test,
            trend=case.trend,
            entity=roles.entity,
            time=roles.time,
            freq=roles.freq,
            **options,
        )
    except PanelError as error:
        return error
    return Diagnostic(record)
