"""The report of `xp.diagnose`. The tests and the recommendation are made in `advice`."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xpanel._compat import upgraded_diagnosis
from xpanel._utils import tuning
from xpanel._utils.messages import in_python, listing, message, option, show
from xpanel.advice.diagnose import DiagnosisRecord, Tests, Topic
from xpanel.advice.evidence import Evidence, Integration, Statistic
from xpanel.advice.recommendation import Reason, Recommendation, untested_effects
from xpanel.formula.spec import bare
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats import model
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Call, Code, Figure, Page, Row
from xpanel.reporting.names import panel_shape
from xpanel.reporting.text import number, probability

# A report holds only built-in types, since pickles outlive releases. A section has sentences and
# tables, and a table has rows. A cell is text, or a number as a tuple of its text alone.
_Row = list[str | tuple[str]]
_Section = list[str | list[_Row]]

_SHORT_RUN = "In differences the coefficients are short-run effects."
_LONG_RUN_AVERAGE = "the slope is a long-run average and no equilibrium relation."
_WEIGHTED_AVERAGE = "Read the estimate as a weighted average."
_HAUSMAN = "If you report the ardl(...) model too, the Hausman test (p-value {hausman_pvalue}) "

# Templates for `message`, which `_recommendation` fills in.
_REASONS = {
    Reason.UNITS_MOVE_TOGETHER: "The units move together, so the model has time effects.",
    Reason.COMMON_FACTORS: (
        "Time effects leave strong dependence, a sign of common factors with different loadings. "
        "Cross-section averages allow for them, whether they are stationary or not."
    ),
    Reason.ALL_STATIONARY: (
        "No variable appears to have a unit root, so no long-run correction is needed."
    ),
    Reason.COINTEGRATED: "The variables are cointegrated.",
    Reason.COINTEGRATED_WITH_FACTORS: (
        "The variables are cointegrated once the common factors are allowed for."
    ),
    Reason.NOT_COINTEGRATED_WITH_FACTORS: (
        "Cointegration was not found, even with the factors, though the tests have little power. "
        "Without it " + _LONG_RUN_AVERAGE
    ),
    Reason.NOT_COINTEGRATED_WITHOUT_FACTORS: (
        "Cointegration was not found without the factors. Unless they are what is missing, "
        + _LONG_RUN_AVERAGE
    ),
    Reason.UNTESTED_WITHOUT_FACTORS: (
        "Cointegration could not be tested without the factors. Unless they are what is missing, "
        + _LONG_RUN_AVERAGE
    ),
    Reason.STATIONARY_RESPONSE: (
        "The errors appear stationary. So does the response, and that alone would explain it: "
        "this is no evidence of a long-run relation."
    ),
    Reason.MAY_BE_SECOND_ORDER: (
        "A unit root in the differences of {second_order} is not rejected. The cointegration tests "
        "and the long-run estimators assume that there is none. " + _SHORT_RUN
    ),
    Reason.NOT_COINTEGRATED: (
        "A unit root was found, but no cointegration: a regression in levels could be spurious. "
        + _SHORT_RUN
    ),
    Reason.COINTEGRATION_UNTESTED: (
        "A unit root was found, but no test of cointegration runs: a regression in levels could be "
        "spurious. " + _SHORT_RUN
    ),
    Reason.DIFFERENCES_OMIT_TERMS: "Categoricals and linear trends are left out.",
    Reason.LEVELS_GIVE_AVERAGE_SLOPE: (
        "In levels, smooth DOLS would estimate the units' long-run average slope."
    ),
    Reason.SMOOTH_DOLS_KEEPS_SIZE: (
        "Smooth DOLS keeps its tests' size with persistent errors and unequal slopes."
    ),
    Reason.GLS_HAS_LESS_BIAS: (
        "With many units and few periods, dynamic GLS has less bias than smooth DOLS."
    ),
    Reason.SOME_MAY_BE_STATIONARY: "{stationary} may be stationary, in some units at least.",
    Reason.EFFECTS_UNTESTED: (
        "The tests could not take the effects {untested_effects}, which are kept as given."
    ),
    Reason.RESPONSE_LAGS_LEFT_OUT: (
        "{response_lags} is left out: the long-run relation has no lags of the response."
    ),
    Reason.CONSTANT_TERMS_LEFT_OUT: (
        "{constant_terms} is left out: unit effects absorb what never changes."
    ),
    Reason.UNIT_TRENDS_ADDED: (
        "The response is stationary about a trend, which any trending regressor would seem to "
        "explain, so each unit has a trend of its own."
    ),
    Reason.SLOPES_EQUAL: "Equal slopes are not rejected, so the units are pooled.",
    Reason.SLOPES_UNTESTED: "The slopes could not be tested, so the units are pooled.",
    Reason.SLOPES_AVERAGED: "The slopes differ, so the units' own are averaged.",
    Reason.CAN_ONLY_POOL: (
        "The slopes differ, but this model can only be pooled. " + _WEIGHTED_AVERAGE
    ),
    Reason.UNIT_SLOPES_TOO_NOISY: (
        "The slopes differ, but the units' own are too noisy to average (intervals "
        "{width_ratio:.1f} times as wide). " + _WEIGHTED_AVERAGE
    ),
    Reason.UNIT_CURVES_NOT_COMPARABLE: (
        "The slopes differ, but a unit's own curve holds only over its own range, so their average "
        "means little. " + _WEIGHTED_AVERAGE
    ),
    Reason.HAUSMAN_REJECTS: (
        _HAUSMAN + "rejects one long run for all, so use {pooling='mean_group'}."
    ),
    Reason.HAUSMAN_DOES_NOT_REJECT: (
        _HAUSMAN + "does not reject the pooled mean group, though it has little power."
    ),
    Reason.HAUSMAN_FAILS: "The Hausman test of your ardl(...) model fails: {error}",
    Reason.CALL_FAILS: "It fails: {error}",
}


@dataclass(frozen=True, repr=False)
class Diagnosis(Exports):
    """The report of `xp.diagnose`. It has the formats of every table.

    Attributes
    ----------
    formula, options
        The recommended call: ``xp.fit(report.formula, data, **report.options)``.
    tests : dict
        Each test's `Diagnostic`, or the reason why it could not be computed.
    """

    formula: str
    options: dict[str, Any]
    tests: dict[str, Diagnostic | str]
    # Its "subject", "sections" and "call"; or only the "printout" that an early release stored.
    _report: dict[str, Any]

    def tidy(self) -> pd.DataFrame:
        """One row for each statistic of each test that could be computed."""
        tables = {name: t.tidy() for name, t in self.tests.items() if not isinstance(t, str)}
        return pd.concat(tables, names=["test"]) if tables else pd.DataFrame()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_diagnosis(state))

    def _pages(self) -> list[Page]:
        report = self._report
        if "printout" in report:
            return [Page("", [Code(report["printout"])])]
        pages = [Page(f"Diagnosis of {report['subject']}", [], "ruled")]
        for title, section in report["sections"].items():
            pages.append(Page(title, list(map(_block, section)), "indented"))
        pages[-1].blocks.append(Call(report["call"]))
        return pages


# Pickles name the class by its public path, which stays put when files move.
Diagnosis.__module__ = "xpanel"


def _block(part: str | list[_Row]) -> Block:
    """A stored sentence or table, as a block of a page."""
    if isinstance(part, str):
        return [part]
    rows: list[Row] = []
    for row in part:
        rows.append([cell if isinstance(cell, str) else Figure(*cell) for cell in row])
    return model.listing(rows)


def report_diagnosis(found: DiagnosisRecord) -> Diagnosis:
    """Put what `xp.diagnose` found into words."""
    design, evidence, recommendation = found.design, found.evidence, found.recommendation
    omissions = {topic: _omissions(tests) for topic, tests in found.tests.items()}
    sections = {
        "Panel": [panel_shape(design.layout, np.asarray(design.mask)[0], design.units[0])],
        "Cross-section dependence": _dependence(evidence) + omissions[Topic.DEPENDENCE],
        "Unit roots": _unit_roots(evidence) + omissions[Topic.UNIT_ROOTS],
        "Cointegration": _cointegration(evidence, found.draws) + omissions[Topic.COINTEGRATION],
        "Slope homogeneity": _slopes(evidence) + omissions[Topic.SLOPES],
        "Recommendation": _recommendation(recommendation, evidence),
    }
    report = {"subject": design.spec.text, "sections": sections, "call": _call(recommendation)}

    diagnostics: dict[str, Diagnostic | str] = {}
    for tests in found.tests.values():
        for name, outcome in tests.items():
            diagnostics[name] = outcome if isinstance(outcome, str) else Diagnostic(outcome)
    return Diagnosis(recommendation.formula, recommendation.options, diagnostics, report)


def _dependence(evidence: Evidence) -> _Section:
    section: _Section = []
    if evidence.variable_dependence:
        rows: list[_Row] = [["CD test of", "Statistic", "p-value", "Mean correlation"]]
        for variable, cd, correlation in evidence.variable_dependence:
            name, mean = f"diff({bare(variable)})", (f"{correlation:.3f}",)
            if cd.of_shocks is None:
                rows.append([name, *_cells(cd), mean])
            else:
                rows.append([name, (number(cd.value),), "", mean])
                rows.append(
                    [f"{name}, AR(2) shocks", *_cells(Statistic(cd.of_shocks, cd.pvalue)), ""]
                )
        section.append(rows)

    lm, cdw = evidence.residual_dependence, evidence.weighted_cd
    if lm is not None:
        removed = "the common regressors" if evidence.model.has_common_regressor else "time effects"
        amount = "strong" if evidence.has_factors else "little"
        test = "LM test of their AR(2) shocks" if lm.is_of_shocks else "LM test"
        section.append(
            f"After {removed}, {amount} dependence remains: the differenced residuals' mean "
            f"squared correlation is {lm.excess:.3f} above chance ({test}, {_p(lm.pvalue)})."
        )
    if cdw is not None:
        section.append(
            f"The weighted CD test of those residuals: CDw+ = {number(cdw.value)}, "
            f"{_p(cdw.pvalue)}."
        )
    return section


def _unit_roots(evidence: Evidence) -> _Section:
    if not evidence.integration:
        return []
    rows: list[_Row] = [["", "Test", "Trend", "p, level", "p, difference", "Order"]]
    for integration in evidence.integration:
        rows += _unit_root_rows(integration)
    section: _Section = [
        rows,
        f"I(0) needs p below {tuning.DIAGNOSE_STATIONARITY_LEVEL}, and means that some units are "
        "stationary, not that all are.",
    ]
    plain = [f"diff({bare(e.variable)})" for e in evidence.integration if e.difference_is_plain]
    if plain:
        section.append(
            f"For {listing(plain)} the p-value is from IPS without a bootstrap, as the test in "
            "that row did not reject."
        )
    if any(each.is_in_the_mean for each in evidence.integration):
        section.append(
            "In the mean: the units' average has a unit root, which that test cannot see."
        )
    return section


def _unit_root_rows(found: Integration) -> list[_Row]:
    """A variable's row, and that of what its common factors leave."""
    variable, test = bare(found.variable), found.test.upper()
    if found.is_demeaned:
        test += ", demeaned"
    if found.is_adjusted:
        test += ", less seasons"
    if found.n_complete_units is not None:
        test += f", {found.n_complete_units:,} complete units"
    trend = "yes" if found.has_trend else "no"
    order = ("I(0)", "I(1)", "I(1) or more")[found.order]
    if found.is_in_the_mean:
        order += " in the mean"
    level, difference = probability(found.level_pvalue), probability(found.difference_pvalue)
    rows: list[_Row] = [[variable, test, trend, (level,), (difference,), order]]

    if found.panic_pvalue is not None:
        order = "I(0)" if found.panic_pvalue < tuning.DIAGNOSE_STATIONARITY_LEVEL else "I(1)"
        level = probability(found.panic_pvalue)
        rows.append([f"{variable}, less factors", "PANIC", trend, (level,), "", order])
    return rows


def _cointegration(evidence: Evidence, draws: int) -> _Section:
    if evidence.all_stationary:
        return ["Not needed: no variable appears to have a unit root."]
    if not evidence.model.bases:
        return ["Not possible: the response appears to have a unit root, and no regressor has."]
    if evidence.is_cointegrated is None:
        return []
    statistics = {
        "Pedroni group ADF": evidence.pedroni,
        "Westerlund Gt": evidence.westerlund,
        "CCE, with factors": evidence.cce_cointegration,
    }
    rows: list[_Row] = [["", "Statistic", "p-value"]]
    rows += [[name, *_cells(each)] for name, each in statistics.items() if each is not None]
    return [rows, f"Of {evidence.cointegration_formula}, with bootstrap p-values ({draws} draws)."]


def _slopes(evidence: Evidence) -> _Section:
    test = evidence.slope_test
    if test is None:
        return []
    conclusion = "Equal slopes are not rejected."
    if evidence.slopes_differ:
        conclusion = "The slopes differ between units."
    return [
        f"Pesaran-Yamagata, with a bootstrap p-value, of {evidence.slope_formula}: "
        f"{number(test.value)}, {_p(test.pvalue)}. {conclusion}"
    ]


def _omissions(tests: Tests) -> _Section:
    """The tests that failed, and the units that the others left out."""
    section: _Section = []
    dropped: dict[Any, None] = {}
    for name, outcome in tests.items():
        if isinstance(outcome, str):
            section.append(f"Not computed, {name}: " + outcome)
        else:
            dropped |= dict.fromkeys(outcome.dropped)
    if dropped:
        section.append(f"Left out as constant or too short: {listing(map(show, dropped))}.")
    return section


def _recommendation(recommendation: Recommendation, evidence: Evidence) -> list[str]:
    values = {
        "second_order": listing(map(bare, evidence.beyond_first_order)),
        "stationary": listing(map(bare, evidence.stationary_variables)),
        "untested_effects": " + ".join(untested_effects(evidence.model)),
        "response_lags": listing(evidence.model.response_lags),
        "constant_terms": listing(evidence.model.constant_terms),
        "width_ratio": recommendation.width_ratio,
        "hausman_pvalue": probability(recommendation.hausman_pvalue),
        "error": recommendation.error,
    }
    return ["- " + message(_REASONS[reason], **values) for reason in recommendation.reasons]


def _call(recommendation: Recommendation) -> str:
    """The recommended call, as Python and as a command."""
    formula, options = recommendation.formula, option(**recommendation.options)
    in_a_shell = f"xpanel fit {shlex.quote(formula)} ... " + options
    return in_python(f"xp.fit({formula!r}, data, " + options + ")", in_a_shell)


def _cells(statistic: Statistic) -> _Row:
    return [(number(statistic.value),), (probability(statistic.pvalue),)]


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
