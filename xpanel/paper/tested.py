"""Tests as a table of their own, and as rows beneath the estimates."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from xpanel.diagnostics.core.outcome import Diagnostic
from xpanel.errors import PanelError, XPanelError, collected_warnings, suggest
from xpanel.results.derived import WaldTest
from xpanel.results.result import Result
from xpanel.results.tables.cells import Style
from xpanel.results.tables.model import Cell, Figure, Grid, Row, Subhead
from xpanel.results.tables.remarks import Remark, merged
from xpanel.results.text import probability

Test = Diagnostic | WaldTest
_SETTINGS = ("Deterministic terms", "Lags", "Factors", "P-values", "If 1 break", "If 2 breaks")


class Tested(NamedTuple):
    """`figures` has ``stat`` and ``pvalue`` by the name of the statistic."""

    title: str
    subject: str
    null: str
    figures: pd.DataFrame
    remarks: list[Remark]
    facts: dict[str, str]

    @classmethod
    def of(cls, test: Test, place: str) -> Tested:
        if set(getattr(test.stat, "dims", ())) - {"statistic"}:
            raise XPanelError(f"{place} is a batch of tests. Test one slice, or use its tidy().")
        if isinstance(test, WaldTest):
            name = "Chi-squared" if test.df_denom is None else "F"
            return cls("Wald test", test.null, test.null, test.tidy().set_axis([name]), [], {})
        subject, facts = test._said["subject"], test._said["slices"][0].get("facts", {})
        return cls(test.title, subject, test.null, test.tidy(), test._remarks(), facts)


def table_of_tests(tests: Mapping[str, Tested], titled: bool, style: Style) -> Grid:
    """Side by side if they have the same statistics and titles of the user's; otherwise stacked."""
    every = list(tests.values())
    if not titled:
        alike = len({each.subject for each in every}) == 1
        names = [each.title if alike else f"{each.title}: {each.subject}" for each in every]
        tests = dict(zip(names if len(set(names)) == len(names) else tests, every, strict=True))
    statistics = {tuple(each.figures.index) for each in every}
    if titled and len(every) > 1 and len(statistics) == 1 and len({t.title for t in every}) == 1:
        header: Row = ["", *tests]
        sections = [[row for name in every[0].figures.index for row in _across(name, every, style)]]
        legend = [f"{every[0].title}; p-values in brackets."]
    else:
        header, legend = ["", "Statistic", "p-value"], []
        sections = [_stacked(title, each, style) for title, each in tests.items()]
        if all(len(section) == 1 for section in sections):
            sections = [[row for section in sections for row in section]]
        if not titled and len({each.subject for each in every}) == 1:
            legend = [f"Tests of {every[0].subject}."]
    legend += [*_nulls(tests), *_settings(tests), style.star_legend()]
    return style.grid(
        header, sections, legend, merged({t: each.remarks for t, each in tests.items()})
    )


def extra_rows(
    given: Any, results: Mapping[str, Result], style: Style
) -> tuple[list[Row], list[str], list[Remark]]:
    """The user's own rows; what the legend should say of them; and their remarks."""
    if not isinstance(given, Mapping):
        raise XPanelError(
            "rows is a dict by label, such as {'CD': xp.cd_test, 'Trend': ['no', 'yes']}."
        )
    rows: list[Row] = []
    tests: dict[str, Tested] = {}
    said: dict[str, list[Remark]] = {}
    for label, source in given.items():
        columns: list[tuple[Cell, Cell]] = []
        for title, value in zip(results, _values(str(label), source, results), strict=True):
            place = f"{label} of {title}"
            if isinstance(value, Test):
                test = tests[str(label)] = Tested.of(value, place)
                said[place] = [each for each in test.remarks if each.kind == "Warning"]
                columns.append(_pair(test.figures.iloc[0], style))
            elif isinstance(value, PanelError):
                said[place] = [Remark("Note", f"Not computed. {value}")]
                columns.append(("", ""))
            else:
                columns.append((_plain(value, place, style), ""))
        rows.append([str(label), *(first for first, _ in columns)])
        if any(second for _, second in columns):
            rows.append(["", *(second for _, second in columns)])
    legend = ["P-values of tests in brackets.", *_nulls(tests, always=True)] if tests else []
    return rows, legend, merged(said)


def _values(label: str, source: Any, results: Mapping[str, Result]) -> list[Any]:
    if callable(source):
        return [_applied(source, each) for each in results.values()]
    if isinstance(source, Mapping):
        by_title = {str(title): value for title, value in source.items()}
        for title in by_title.keys() - results.keys():
            raise XPanelError(
                f"The row {label!r} names no column: {title!r}. {suggest(title, results)}"
            )
        return [by_title.get(title) for title in results]
    values = [] if isinstance(source, str) or not hasattr(source, "__len__") else list(source)
    if len(values) != len(results):
        raise XPanelError(
            f"The row {label!r} needs a list of {len(results)} values, one for each column; or a "
            "dict by title, or a function of a result."
        )
    return values


def _applied(function: Any, result: Result) -> Any:
    """A test's warnings go beneath the table. So does the reason why a model cannot have it."""
    try:
        with collected_warnings():
            return function(result)
    except PanelError as error:
        return error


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


def _pair(figures: pd.Series, style: Style) -> tuple[Cell, Cell]:
    stat, pvalue = figures["stat"], figures["pvalue"]
    return style.figure(stat, pvalue), Figure(f"[{probability(pvalue)}]")


def _across(name: str, tests: Sequence[Tested], style: Style) -> list[Row]:
    pairs = [_pair(each.figures.loc[name], style) for each in tests]
    return [[label, *(each[line] for each in pairs)] for line, label in enumerate([name, ""])]


def _stacked(title: str, test: Tested, style: Style) -> list[Row]:
    rows: list[Row] = [
        [str(name), style.figure(own["stat"], own["pvalue"]), Figure(probability(own["pvalue"]))]
        for name, own in test.figures.iterrows()
    ]
    if len(rows) == 1:
        return [[title, *rows[0][1:]]]
    return [[Subhead(title), "", ""], *rows]


def _settings(tests: Mapping[str, Tested]) -> list[str]:
    """What a reader needs to repeat the tests."""
    titles: dict[tuple[str, str], list[str]] = {}
    for title, test in tests.items():
        for name in (name for name in _SETTINGS if name in test.facts):
            titles.setdefault((name, test.facts[name]), []).append(title)
    return [
        f"{name}: {text}." if len(own) == len(tests) else f"{name} of {', '.join(own)}: {text}."
        for (name, text), own in titles.items()
    ]


def _nulls(tests: Mapping[str, Tested], always: bool = False) -> list[str]:
    titles: dict[str, list[str]] = {}
    for title, test in tests.items():
        titles.setdefault(test.null, []).append(title)
    if len(titles) == 1 and not always:
        return [f"Null hypothesis: {null}." for null in titles]
    return [f"Null of {', '.join(own)}: {null}." for null, own in titles.items()]
