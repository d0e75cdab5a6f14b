"""Tests as a table of their own, and as rows beneath the estimates."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from xpanel._utils.errors import PanelError, XPanelError, message_of
from xpanel._utils.messages import suggest
from xpanel._utils.notes import Note, NoteKind, collected_warnings
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats.model import Cell, Figure, Grid, Row, Subhead
from xpanel.reporting.notes import Wording, footnotes, setting_lines
from xpanel.reporting.tables.cells import Style, paired_rows
from xpanel.reporting.text import probability
from xpanel.reporting.wald import WaldTest
from xpanel.result import Result

Test = Diagnostic | WaldTest
_SETTINGS = ("Deterministic terms", "Lags", "Factors")
# Without these, a p-value may seem not to go with its statistic.
_BASIS = ("Filter", "Signs", "P-values")

NOT_COMPUTED = NoteKind("not_computed", "note", "Not computed. {reason}")


class Tested(NamedTuple):
    """`figures` has ``stat`` and ``pvalue`` by the name of the statistic."""

    title: str
    subject: str
    null: str
    figures: pd.DataFrame
    remarks: list[Note]
    facts: dict[str, str]

    @classmethod
    def of(cls, test: Test, place: str) -> Tested:
        if set(getattr(test.stat, "dims", ())) - {"statistic"}:
            raise XPanelError(f"{place} is a batch of tests. Test one slice, or use its tidy().")
        if isinstance(test, WaldTest):
            name = "Chi-squared" if test.df_denom is None else "F"
            figures, remarks = test.tidy().set_axis([name]), list(test._notes)
            return cls("Wald test", test.null, test.null, figures, remarks, {})
        subject, facts = (
            test._record.subject.replace("`", ""),
            setting_lines(test._record.slices[0].settings),
        )
        return cls(
            test.title,
            subject,
            test.null,
            test.tidy(),
            test.notes,
            facts,
        )


def table_of_tests(tests: Mapping[str, Tested], titled: bool, style: Style) -> Grid:
    """Side by side if they have the same statistics and titles of the user's; otherwise stacked."""
    every = list(tests.values())
    titles = list(map(style.label, tests)) if titled else _own_titles(every, style)
    if len(set(titles)) == len(titles):
        tests = dict(zip(titles, every, strict=True))
    kinds = {(each.title, *each.figures.index) for each in every}
    if titled and len(every) > 1 and len(kinds) == 1:
        header: Row = ["", *tests]
        sections = [[row for name in every[0].figures.index for row in _across(name, every, style)]]
        if all("Mean correlation" in each.facts for each in every):
            sections[0].append(
                ["Mean correlation", *(Figure(t.facts["Mean correlation"]) for t in every)]
            )
        legend = [f"{every[0].title}; p-values in brackets."]
    else:
        header, legend = ["", "Statistic", "p-value"], []
        sections = [_stacked(title, each, style) for title, each in tests.items()]
        if all(len(section) == 1 for section in sections):
            sections = [[row for section in sections for row in section]]
        if not titled:
            legend = _by_test(tests, lambda test: {"Tested": style.label(test.subject)})
    legend += _by_test(tests, lambda test: {"Null": test.null} | _facts(test, _SETTINGS + _BASIS))
    remarks = footnotes({title: each.remarks for title, each in tests.items()})
    return style.grid(header, sections, [*legend, style.star_legend()], remarks)


def extra_rows(
    given: Any, results: Mapping[str, Result], style: Style
) -> tuple[list[Row], list[str], list[Wording]]:
    """The user's own rows; what the legend should say of them; and their remarks."""
    if not isinstance(given, Mapping):
        raise XPanelError(
            "rows is a dict by label, such as {'CD': xp.cd_test, 'Trend': ['no', 'yes']}."
        )
    rows: list[Row] = []
    legend: list[str] = []
    said: dict[str, list[Note]] = {}
    for label, source in given.items():
        columns: list[tuple[Cell, Cell]] = []
        tests: dict[str, Tested] = {}
        values = _values(str(label), source, results)
        for title, (value, messages) in zip(results, values, strict=True):
            place = f"{label} of {title}"
            said[place] = list(messages)
            if isinstance(value, Test):
                test = tests[title] = Tested.of(value, place)
                # A Wald test's remarks are the fit's, which are under the table already.
                said[place] += test.remarks if isinstance(value, Diagnostic) else []
                columns.append(_pair(test.figures.iloc[0], style))
            elif isinstance(value, XPanelError):
                said[place].append(not_computed(value))
                columns.append(("n/a", ""))
            else:
                columns.append((_plain(value, place, style), ""))
        figures, beneath = paired_rows(str(label), columns)
        rows.append(figures)
        if tests:
            rows.append(beneath)
            legend.append(f"{label} has p-values in brackets.")
            legend += _by_test(tests, lambda test: {"Null": test.null} | _facts(test, _BASIS))
    return rows, legend, footnotes(said)


def not_computed(error: XPanelError) -> Note:
    return NOT_COMPUTED(reason=message_of(error))


def _values(label: str, source: Any, results: Mapping[str, Result]) -> list[tuple[Any, list[Note]]]:
    """For each column: the value, and the warnings that making it gave."""
    if callable(source):
        outcomes = [_applied(source, each) for each in results.values()]
        errors = [value for value, _ in outcomes if isinstance(value, XPanelError)]
        if len(errors) == len(outcomes) and not isinstance(errors[0], PanelError):
            raise errors[0]  # The function is at fault, and not the models.
        return outcomes
    if isinstance(source, pd.Series) and not isinstance(source.index, pd.RangeIndex):
        source = source.to_dict()
    if isinstance(source, Mapping):
        by_title = {str(title): value for title, value in source.items()}
        for title in by_title.keys() - results.keys():
            raise XPanelError(
                f"The row {label!r} names no column: {title!r}. {suggest(title, results)}"
            )
        return [(by_title.get(title), []) for title in results]
    values = list(source) if pd.api.types.is_list_like(source, allow_sets=False) else []
    if len(values) != len(results):
        raise XPanelError(
            f"The row {label!r} needs a list of {len(results)} values, one for each column; or a "
            "dict by title, or a function of a result."
        )
    return [(value, []) for value in values]


def _applied(function: Any, result: Result) -> tuple[Any, list[Note]]:
    with collected_warnings() as messages:
        try:
            return function(result), messages
        except XPanelError as error:
            return error, []


def _plain(value: Any, place: str, style: Style) -> Cell:
    value = value.item() if getattr(value, "size", None) == 1 else value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return Figure(f"{value:,}" if abs(int(value)) > 9_999 else str(value))  # it may be a year
    if isinstance(value, numbers.Real):
        return style.figure(float(value)) if value == value else ""
    raise XPanelError(f"{place} is a {type(value).__name__}. Give text, a number or a test.")


def _name(statistic: Any) -> str:
    return {"Delta_adj": "Adjusted Delta"}.get(statistic, str(statistic))


def _pair(figures: pd.Series, style: Style) -> tuple[Cell, Cell]:
    stat, pvalue = figures["stat"], figures["pvalue"]
    return style.figure(stat, pvalue), Figure(f"[{probability(pvalue)}]")


def _across(name: str, tests: Sequence[Tested], style: Style) -> list[Row]:
    return paired_rows(_name(name), [_pair(each.figures.loc[name], style) for each in tests])


def _stacked(title: str, test: Tested, style: Style) -> list[Row]:
    rows: list[Row] = [
        [_name(name), style.figure(own["stat"], own["pvalue"]), Figure(probability(own["pvalue"]))]
        for name, own in test.figures.iterrows()
    ]
    for name, text in test.facts.items():
        if name.startswith("If "):  # the dates of breaks
            rows.append([Subhead(f"{name}: {text}"), "", ""])
    if len(rows) == 1:
        return [[title, *rows[0][1:]]]
    return [[Subhead(title), "", ""], *rows]


def _own_titles(tests: Sequence[Tested], style: Style) -> list[str]:
    """The shortest that tell the tests apart."""
    titles = [each.title for each in tests]
    if len(set(titles)) < len(titles):
        titles = [f"{each.title} of {style.label(each.subject)}" for each in tests]
    if len(set(titles)) < len(titles):
        titles = [f"({place}) {each.title}" for place, each in enumerate(tests, 1)]
    return titles


def _facts(test: Tested, names: Sequence[str]) -> dict[str, str]:
    return {name: test.facts[name] for name in names if name in test.facts}


def _by_test(tests: Mapping[str, Tested], facts: Callable[[Tested], dict[str, str]]) -> list[str]:
    """Each fact once, with the tests of which it holds unless that is all."""
    titles: dict[tuple[str, str], list[str]] = {}
    for title, test in tests.items():
        for fact in facts(test).items():
            titles.setdefault(fact, []).append(title)
    return [
        f"{name}: {text}." if len(own) == len(tests) else f"{name} in {', '.join(own)}: {text}."
        for (name, text), own in titles.items()
    ]
