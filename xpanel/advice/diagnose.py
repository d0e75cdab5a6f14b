"""The tests that `xp.diagnose` runs, and the evidence that they add up to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import listing, option, show
from xpanel._utils.notes import collected_warnings
from xpanel.advice.recommendation import Advice, candidates, read_model, with_pooling
from xpanel.api.fit import fit
from xpanel.diagnostics.base import DiagnosticRecord
from xpanel.diagnostics.cointegration.coint_test import coint_test
from xpanel.diagnostics.core.inputs import only_units
from xpanel.diagnostics.dependence.cd import cd_test
from xpanel.diagnostics.hausman import hausman
from xpanel.diagnostics.slopes import slope_test
from xpanel.diagnostics.unit_roots.unit_root import unit_root
from xpanel.estimators.core.integrated import drifts, unit_drifts
from xpanel.formula.design import Design
from xpanel.formula.spec import bare
from xpanel.reporting.names import panel_shape
from xpanel.reporting.text import number, probability
from xpanel.results.record import Record
from xpanel.transforms.series import (
    autocorrelation,
    common_path,
    difference,
    over_time,
)

# Sentences, and tables as their rows.
Section = list[str | list[list[str]]]

ALPHA = 0.05
# Mistaking a trend for a stationary series is the costlier error.
STATIONARY_ALPHA = 0.01
# With 39 draws a p-value can just reach 0.025, each test's share of the level.
FEWEST_DRAWS, MOST_DRAWS, BOOTSTRAP_CELLS = 39, 199, 10_000_000
# Mean squared correlation, beyond what chance and demeaning give, that time effects leave.
STRONG_EXCESS = 0.02
FEWEST_FOR_CIPS = 10
_IN_THE_MEAN = "I(1) in the mean"


class Study:
    """Each method runs one group of tests, adds to the evidence and returns what it found."""

    def __init__(self, design: Design, data: Any, options: dict[str, Any]) -> None:
        self.design, self.data, self.options = design, data, options
        self.tests: dict[str, DiagnosticRecord | str] = {}
        self.evidence = read_model(design)
        cells = design.periods.sum()
        self.draws = int(np.clip(BOOTSTRAP_CELLS // cells, FEWEST_DRAWS, MOST_DRAWS))
        self.variables = [self.evidence.response, *self.evidence.bases]

    def shape(self) -> Section:
        design = self.design
        return [panel_shape(design.layout, np.asarray(design.mask)[0], design.units[0])]

    def dependence(self) -> Section:
        rows = [["CD test of", "Statistic", "p-value", "Mean correlation"]]
        for code in self.variables:
            cd = self._run(f"dependence of {code}", cd_test, f"diff({code})", self.data)
            if cd is not None:
                correlation = float(cd.details["mean_correlation"])
                rows.append(
                    [
                        f"diff({bare(code)})",
                        number(cd.stat),
                        probability(cd.pvalue),
                        f"{correlation:.3f}",
                    ]
                )
                self.evidence.dependent |= cd.pvalue < ALPHA and abs(correlation) > 0.05
        lines: Section = [rows] if len(rows) > 1 else []

        def after_time_effects(test: str, **options: Any) -> DiagnosticRecord:
            evidence = self.evidence
            effects = "entity" if evidence.common else "entity + time"
            formula = f"diff({evidence.response}) ~ {' + '.join(evidence.changes)} | {effects}"
            return cd_test(
                fit(formula, self.data, method="ols", cov="iid", **options)._record, test=test
            )

        lm = self._run("dependence after time effects", after_time_effects, "lm")
        if lm is not None:
            n, t = (
                float(lm.details["n_units"]),
                self.design.periods[self.design.periods > 0].mean() - 1,
            )
            serial = float(lm.details["autocorrelation"])
            excess = (
                float(lm.details["mean_squared_correlation"])
                - (1 + 2 * serial**2) / (t - 1)
                - 1 / (n - 1) ** 2
            )
            self.evidence.factors = (
                lm.pvalue < ALPHA and excess > STRONG_EXCESS and n >= FEWEST_FOR_CIPS
            )
            verdict = (
                "strong dependence remains"
                if self.evidence.factors
                else "little dependence remains"
            )
            lines += [
                f"After {'the common regressors' if self.evidence.common else 'time effects'}, "
                f"{verdict}: the differenced residuals' mean squared correlation "
                f"is {excess:.3f} above chance (LM test, p {_equals(lm.pvalue)})."
            ]
        if self.evidence.balanced and (self.evidence.dependent or self.evidence.factors):
            weighted = self._run("dependence by CDw", after_time_effects, "cdw")
            if weighted is not None:
                lines += [
                    f"The weighted CD test of those residuals: CDw+ = {number(weighted.stat[0])}, "
                    f"p {_equals(float(weighted.pvalue[0]))}."
                ]
        return lines + self._failures("dependence")

    def integration(self) -> Section:
        rows = [["", "Test", "Trend", "p, level", "p, difference", "Order"]]
        rows += [row for code in self.variables for row in self._order(code)]
        lines: Section = [
            rows,
            "I(0) needs p below 0.01, and means that some units are stationary, not that all are.",
        ]
        if any(row[-1] == _IN_THE_MEAN for row in rows):
            lines.append(
                "In the mean: the units' average has a unit root, which that test cannot see."
            )
        return (lines if len(rows) > 1 else []) + self._failures("unit root")

    def _order(self, code: str) -> list[list[str]]:
        design = self.design
        values = over_time(design.evaluator.numbers(code), design.layout)
        change = difference(values)
        scores = unit_drifts(change, design.mask & (change == change))[1]
        trend = "ct" if drifts(scores, design.units, change)[0] else "c"
        name, series, test = self._unit_root_test(code, values)
        level = self._run(f"unit root of {code}", test, series, trend=trend)
        if level is None and name != "IPS":
            name, series, test = "IPS, demeaned", values, self._test_by("ips", code, demean=True)
            level = self._run(f"unit root of {code}", test, series, trend=trend)
        changed = self._run(f"unit root of diff({code})", test, difference(series))
        if level is None or changed is None:
            return []
        if changed.pvalue >= ALPHA:
            # The bootstrap has little power on differences, and I(2) is too grave to rest on that.
            plain = self._test_by("ips", code, demean=name != "IPS", bootstrap=0)
            again = self._run(f"unit root of diff({code}), plain", plain, change)
            changed = again if again and again.pvalue < STATIONARY_ALPHA else changed
        order = 0 if level.pvalue < STATIONARY_ALPHA else 1 if changed.pvalue < ALPHA else 2
        verdict = ("I(0)", "I(1)", "I(1) or more")[order]
        if order == 0 and name != "IPS":
            # Those tests remove what the units share, and so cannot see a unit root in it.
            mean = common_path(values, values == values)
            path = xr.DataArray(mean[0, 0], dims="t")
            shared = self._run(
                f"unit root of the mean of {code}",
                lambda **_: unit_root(path, test="ips", trend=trend, bootstrap=0),
            )
            # One short series gives that test little power, so the mean must also be persistent.
            persistent = autocorrelation(mean - np.nanmean(mean))[0] > 0.5
            if shared is not None and shared.pvalue >= ALPHA and persistent:
                order, verdict = 1, _IN_THE_MEAN
        self.evidence.orders[code] = order
        if order == 0 and trend == "ct" and code == self.evidence.response:
            self.evidence.add_trends()
        pvalues = [probability(each.pvalue) for each in (level, changed)]
        trended = "yes" if trend == "ct" else "no"
        rows = [[bare(code), name, trended, *pvalues, verdict]]
        if self.evidence.can_test_factors and name == "CIPS":
            test = self._test_by("panic", code)
            if own := self._run(
                f"unit root of {code}, less its factors", test, values, trend=trend
            ):
                verdict = "I(0)" if own.pvalue < STATIONARY_ALPHA else "I(1)"
                rows.append(
                    [
                        f"{bare(code)}, less factors",
                        "PANIC",
                        trended,
                        probability(own.pvalue),
                        "",
                        verdict,
                    ]
                )
        return rows

    def _unit_root_test(self, code: str, values: Array) -> tuple[str, Array, Callable]:
        """The test's name, the part of the series that it is given, and the test."""
        evidence, known = self.evidence, ~np.isnan(values)
        distinct = len(np.unique(np.nan_to_num(values[0]), axis=0))
        if not (evidence.dependent or evidence.factors) or distinct <= 2:
            return "IPS", values, self._test_by("ips", code)
        # CIPS's averages would jump as units enter or leave.
        complete = (known == known.any(axis=1, keepdims=True)).all(axis=2)
        n_complete, n_units = complete.sum(), known.any(axis=2).sum()
        if n_complete == n_units:
            return "CIPS", values, self._test_by("cips", code)
        if n_complete >= max(n_units / 3, FEWEST_FOR_CIPS):
            name = f"CIPS, {n_complete:,} complete units"
            return name, only_units(values, complete), self._test_by("cips", code)
        return "IPS, demeaned", values, self._test_by("ips", code, demean=True)

    def _test_by(self, test: str, code: str, **settings: Any) -> Callable[..., DiagnosticRecord]:
        settings.setdefault("bootstrap", self.draws)

        def run(values: Array, trend: str = "c", **_: Any) -> DiagnosticRecord:
            values = np.broadcast_to(values, self.design.shape)
            series = self.design.layout.restore(values, name=code)
            return unit_root(series, test=test, trend=trend, **settings)

        return run

    def cointegration(self) -> Section:
        evidence, relation = self.evidence, self.evidence.relation
        if evidence.all_stationary:
            return ["Not needed: no variable appears to have a unit root."]
        if not evidence.bases:
            evidence.cointegrated = False
            return ["Not possible: the response appears to have a unit root, and no regressor has."]
        formula = f"{relation} | {evidence.effects}"
        # Real series drift or move together, and only the bootstrap allows for both.
        settings = {"bootstrap": self.draws, "progress": False}
        if evidence.timed:
            formula += " + time"
        rows, votes = [["", "Statistic", "p-value"]], []
        for test, statistic in (("pedroni", "group ADF"), ("westerlund", "Gt")):
            diagnostic = self._run(
                f"cointegration by {test}", coint_test, formula, self.data, test=test, **settings
            )
            if diagnostic is not None:
                stat, pvalue = (
                    float(each.sel(statistic=statistic))
                    for each in (diagnostic.stat, diagnostic.pvalue)
                )
                rows.append([f"{test.title()} {statistic}", number(stat), probability(pvalue)])
                votes.append(pvalue)
        # Either test may reject, so each is held to its share of the level.
        evidence.cointegrated = min(votes) <= ALPHA / len(votes) if votes else None
        if evidence.can_test_factors and not evidence.common:
            plain = f"{relation} | {evidence.effects}"
            if cce := self._run(
                "cointegration by CCE", coint_test, plain, self.data, "cce", **settings
            ):
                rows.append(["CCE, with factors", number(cce.stat), probability(cce.pvalue)])
                evidence.cointegrated_with_factors = bool(cce.pvalue <= ALPHA)
        how = f"Of {formula}, with bootstrap p-values ({self.draws} draws)."
        lines: Section = [rows, how] if votes else []
        return lines + self._failures("cointegration")

    def homogeneity(self) -> Section:
        evidence = self.evidence
        relation, effects = evidence.relation, evidence.effects
        if evidence.factors and not evidence.common:
            relation += f" + {evidence.averages}"
        else:
            if not (evidence.cointegrated or evidence.all_stationary):
                relation, effects = evidence.in_differences, "entity"
            elif evidence.leads and not evidence.all_stationary:
                # Endogenous regressors would otherwise pass for slopes that differ.
                relation += f" + leads_lags({evidence.leads})"
            if evidence.timed:
                effects += " + time"
        formula = f"{relation} | {effects}"
        diagnostic = self._run(
            "slope homogeneity", slope_test, formula, self.data, bootstrap=self.draws
        )
        if diagnostic is None:
            return self._failures("slope")
        stat, pvalue = (
            float(each.sel(statistic="Delta_adj")) for each in (diagnostic.stat, diagnostic.pvalue)
        )
        evidence.heterogeneous = pvalue < ALPHA
        verdict = "Equal slopes are not rejected."
        if evidence.heterogeneous:
            verdict = "The slopes differ between units."
        found = f"Pesaran-Yamagata, with a bootstrap p-value, of {formula}: {number(stat)}"
        return [f"{found}, p {_equals(pvalue)}. {verdict}", *self._failures("slope")]

    def advice(self) -> Advice:
        """The best supported call that runs on these data."""
        failures = []
        for advice in candidates(self.design.spec, self.evidence):
            try:
                pooled = self._fit(advice)
            except XPanelError as error:
                failures.append(advice.because(f"It fails: {error}"))
            else:
                advice = with_pooling(advice, self.evidence, pooled, self._try_fit)
                return self._on_error_correction(advice) if self.design.spec.ardl else advice
        return failures[0]

    def _on_error_correction(self, advice: Advice) -> Advice:
        """Which of the pooled mean group and the mean group suits the user's own formula."""
        formula = self.design.spec.text
        fits = [
            self._try_fit(Advice(formula, {"pooling": each}, []))
            for each in ("pooled", "mean_group")
        ]
        pooled, by_unit = fits
        if pooled is None or by_unit is None:
            return advice
        try:
            with collected_warnings():
                test = self.tests["Hausman"] = hausman(pooled, by_unit)
        except XPanelError as error:
            return advice.because(f"The Hausman test of your ardl(...) model fails: {error}")
        pvalue = test.pvalue.sel(statistic="jackknife").item()
        if pvalue < ALPHA:
            choice = f"rejects one long run for all, so use {option(pooling='mean_group')}"
        else:
            choice = "does not reject the pooled mean group, though it has little power"
        test_says = f"the Hausman test (p-value {probability(pvalue)}) {choice}"
        return advice.because(f"If you report the ardl(...) model too, {test_says}.")

    def _fit(self, advice: Advice) -> Record:
        with collected_warnings():
            return fit(advice.formula, self.data, **advice.options, **self.options)._record

    def _try_fit(self, advice: Advice) -> Record | None:
        try:
            return self._fit(advice)
        except XPanelError:
            return None

    def _run(
        self, name: str, function: Callable[..., DiagnosticRecord], *arguments: Any, **settings: Any
    ) -> DiagnosticRecord | None:
        try:
            with collected_warnings():
                diagnostic = self.tests[name] = function(*arguments, **settings, **self.options)
        except XPanelError as error:
            self.tests[name] = str(error)
            return None
        return diagnostic

    def _failures(self, topic: str) -> Section:
        lines: Section = []
        tests = {name: outcome for name, outcome in self.tests.items() if name.startswith(topic)}
        for name, outcome in tests.items():
            if isinstance(outcome, str):
                lines += [f"Not computed, {name}: {outcome}"]
        dropped = dict.fromkeys(
            u for outcome in tests.values() for u in getattr(outcome, "dropped", ())
        )
        if dropped:
            lines += [f"Left out as constant or too short: {listing(map(show, dropped))}."]
        return lines


def _equals(pvalue: float) -> str:
    return "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
