"""`xp.unit_root_table`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from xpanel._utils.errors import PanelError, XPanelError, require_choice
from xpanel._utils.notes import Note, collected_warnings, warn
from xpanel.diagnostics.core.unit_regression import TREND_NAMES
from xpanel.diagnostics.unit_roots.unit_root import FIRST_GENERATION, WITH_FACTORS, unit_root
from xpanel.panel.calendar import Freq
from xpanel.panel.roles import Entity
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Cell, Figure, Page, Row, Subhead
from xpanel.reporting.notes import Wording, footnotes, setting_lines
from xpanel.reporting.tables.cells import Style, names, paired_rows
from xpanel.reporting.tables.description import read_variables
from xpanel.reporting.tables.tests import not_computed
from xpanel.reporting.text import decimal
from xpanel.transforms.series import difference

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


class Case(NamedTuple):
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
        rows = [
            case._asdict()
            | test.tidy().iloc[0][["stat", "pvalue"]].to_dict()
            | {name: test.details[name].item() for name in (*_CRITICAL, "n_units")}
            for case, test in self._done.items()
        ]
        return pd.DataFrame(rows).set_index(list(Case._fields))

    def _pages(self) -> list[Page]:
        style, figures = self._style, self.tidy().to_dict("index")
        tests = list(dict.fromkeys(case.test for case in self._outcomes))
        sections: dict[tuple[str, str], list[Row]] = {}
        for form, trend, variable in dict.fromkeys(case[:3] for case in self._outcomes):
            heading = Subhead(_FORMS[form] + f", with {TREND_NAMES[trend]}" * (trend != "n"))
            rows = sections.setdefault((form, trend), [[heading, *[""] * len(tests)]])
            cells = [self._cells(figures.get((form, trend, variable, test))) for test in tests]
            rows += paired_rows(style.label(variable), cells)
        header: Row = ["", *map(_TITLES.__getitem__, tests)]
        legend = ["5% critical values in brackets.", style.star_legend(), *self._methods()]
        return [Page("", [style.grid(header, list(sections.values()), legend, self._remarks())])]

    def _cells(self, own: dict[str, float] | None) -> tuple[Cell, Cell]:
        if own is None:
            return "n/a", ""
        critical = own["critical_5"]
        beneath = (
            Figure(f"[{decimal(critical, self._style.digits)}]") if critical == critical else ""
        )
        return self._style.figure(own["stat"], own["pvalue"]), beneath

    def _methods(self) -> list[str]:
        """Each test's name, null and lags; and where the critical values come from."""
        described: dict[str, tuple[Diagnostic, dict[str, None]]] = {}
        facts = {
            case: setting_lines(test._record.slices[0].settings)
            for case, test in self._done.items()
        }
        for case, test in self._done.items():
            described.setdefault(case.test, (test, {}))[1][facts[case]["Lags"]] = None
        sentences = []
        for name, (test, lags) in described.items():
            statistic = next(iter(test._record.tails))
            title = test.title if statistic in test.title else f"{test.title}, {statistic}"
            sentences.append(f"{_TITLES[name]}: {title}; lags: {' or '.join(lags)}.")
        nulls: dict[str, list[str]] = {}
        for name, (test, _) in described.items():
            nulls.setdefault(test.null, []).append(_TITLES[name])
        sentences += [f"Null of {', '.join(own)}: {null}." for null, own in nulls.items()]
        sources = {
            "a bootstrap that keeps the series' dynamics and dependence"
            if "P-values" in own
            else "simulation at the panel's size"
            for own in facts.values()
        }
        return [
            *sentences,
            f"Critical values and p-values are from {', or '.join(sorted(sources))}.",
        ]

    def _remarks(self) -> list[Wording]:
        said: dict[str, list[Note]] = {}
        for case, outcome in self._outcomes.items():
            variable = self._style.label(case.variable)
            variable += " in differences" * (case.form == "difference")
            variable += " with a trend" * (case.trend == "ct")
            own = said.setdefault(f"{_TITLES[case.test]} of {variable}", [])
            if isinstance(outcome, Diagnostic):
                own += outcome.notes
            else:
                own.append(not_computed(outcome))
        return footnotes(said, "all tests")


def unit_root_table(
    data: Any,
    variables: str | Sequence[str] | None = None,
    *,
    tests: str | Sequence[str] = ("cips", "ips", "llc"),
    trend: str | Sequence[str] = "c",
    lags: int | str | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    digits: int = 2,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    cautions: bool = True,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTable:
    """Test several variables for unit roots by several tests, in levels and in differences.

    Parameters
    ----------
    data, variables
        As in `xp.describe`.
    tests : list
        Of those of `xp.unit_root`. Of Fisher's statistics the table has P.
    trend : {"c", "ct", "n"} or list
        The deterministic terms in levels; a list gives a section to each. Differences have a
        constant, unless this is ``"n"``.
    lags, bootstrap, seed : optional
        As in `xp.unit_root`. Hadri's test has no bootstrap, and takes only a number of lags.
    digits, stars, labels, caption, notes, cautions : optional
        As in `xp.compare`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    UnitRootTable
        A table in every format, with each statistic's 5% critical value. That comes from the same
        null as its p-value, and so differs between variables. ``tidy()`` has all three levels.

    References
    ----------
    Pesaran (2007); Im, Pesaran and Shin (2003); Levin, Lin and Chu (2002).

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> table = xp.unit_root_table(states, "log(gsp)", tests="cips", trend="ct", bootstrap=0)
    >>> table.tidy()["stat"].round(2).tolist()
    [-0.77, -1.42]
    """
    style = Style.read(digits, stars, labels, caption, notes, cautions)
    tests, trends = names("tests", tests), names("trend", trend)
    for test in tests or [""]:
        require_choice("tests", test, (*WITH_FACTORS, *FIRST_GENERATION))
    if not trends:
        raise XPanelError("trend is 'c', 'ct', 'n' or a list of them.")
    panel, read = read_variables(data, variables, entity, time, freq, context)
    roles = panel.layout.roles
    forms = [*(("level", each) for each in trends), ("difference", "n" if trends == ["n"] else "c")]

    def run(case: Case) -> Diagnostic | PanelError:
        values = read[case.variable]
        values = values if case.form == "level" else difference(values)
        options: dict[str, Any] = {"lags": lags, "bootstrap": bootstrap, "seed": seed}
        if case.test == "hadri":
            options = {"lags": None if isinstance(lags, str) else lags}
        series = panel.layout.restore(values, name=case.variable)
        options |= {"entity": roles.entity, "time": roles.time, "freq": roles.freq}
        try:
            return Diagnostic(unit_root(series, test=case.test, trend=case.trend, **options))
        except PanelError as error:
            return error

    cases = [Case(*form, name, test) for form in forms for name in read for test in tests]
    with collected_warnings() as messages:
        outcomes = {case: run(case) for case in cases}
    failures = [each for each in outcomes.values() if isinstance(each, PanelError)]
    if len(failures) == len(cases):
        raise failures[0]
    if not cautions:  # They are then not under the table, and must not be lost.
        for message in dict.fromkeys([*(each.finding for each in messages), *map(str, failures)]):
            warn(message)
    return UnitRootTable(outcomes, style)
