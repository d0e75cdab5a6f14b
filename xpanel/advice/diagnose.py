"""The tests that `xp.diagnose` runs. Each group is chosen in the light of those before it.

1. Cross-section dependence: Pesaran's CD of each variable, and the LM test after time effects.
2. Unit roots: IPS, or CIPS if the units are dependent.
3. Cointegration: Pedroni's and Westerlund's tests, and the CCE test if there are factors.
4. Equal slopes: Pesaran and Yamagata's test.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, message_of
from xpanel._utils.notes import collected_warnings
from xpanel.advice.evidence import (
    Evidence,
    Integration,
    ResidualDependence,
    Statistic,
    VariableDependence,
    read_model,
)
from xpanel.advice.recommendation import Reason, Recommendation, recommend, try_fit
from xpanel.diagnostics.base import DiagnosticRecord
from xpanel.diagnostics.cointegration.coint_test import coint_test
from xpanel.diagnostics.core.inputs import only_units
from xpanel.diagnostics.dependence.cd import cd_test
from xpanel.diagnostics.hausman import hausman
from xpanel.diagnostics.slopes import slope_test
from xpanel.diagnostics.unit_roots.unit_root import unit_root
from xpanel.estimators.core.integrated import drifts, unit_drifts
from xpanel.estimators.linear.ols import OLS
from xpanel.formula.design import Design
from xpanel.formula.seasons import seasonally_adjusted
from xpanel.results.fitting import fit_record
from xpanel.results.record import Record
from xpanel.transforms.series import autocorrelation, common_path, difference, over_time


class Topic(Enum):
    """The question that a test answers."""

    DEPENDENCE = auto()
    UNIT_ROOTS = auto()
    COINTEGRATION = auto()
    SLOPES = auto()
    POOLING = auto()


# Tests by name: the record of each, or the error with which it failed.
Tests = dict[str, DiagnosticRecord | str]


@dataclass(frozen=True)
class DiagnosisRecord:
    """All that `xp.diagnose` found. `draws` is the number in each bootstrap."""

    design: Design
    tests: dict[Topic, Tests]
    draws: int
    evidence: Evidence
    recommendation: Recommendation


def run_diagnosis(design: Design, data: Any, roles: Mapping[str, Any]) -> DiagnosisRecord:
    """Test a single panel. `roles` has ``entity``, ``time``, ``freq`` and ``context``."""
    evidence = Evidence(read_model(design))
    runner = _Runner(design, data, roles)
    _test_dependence(runner, evidence)
    for variable in evidence.model.variables:
        _test_unit_roots(runner, evidence, variable)
    _test_cointegration(runner, evidence)
    _test_slopes(runner, evidence)
    recommendation = recommend(design.spec, evidence, runner.fit)
    if design.spec.ardl and Reason.CALL_FAILS not in recommendation.reasons:
        recommendation = _with_hausman_test(runner, recommendation)
    return DiagnosisRecord(design, runner.tests, runner.draws, evidence, recommendation)


class _Runner:
    """Runs fits and tests on the user's data without warnings, and keeps each test's outcome."""

    def __init__(self, design: Design, data: Any, roles: Mapping[str, Any]) -> None:
        self.design, self.data, self.roles = design, data, roles
        self.tests: dict[Topic, Tests] = {topic: {} for topic in Topic}
        affordable = tuning.DIAGNOSE_BOOTSTRAP_CELLS // design.periods.sum()
        self.draws = int(np.clip(affordable, tuning.DIAGNOSE_MIN_DRAWS, tuning.DIAGNOSE_MAX_DRAWS))

    def fit(self, formula: str, **options: Any) -> Record:
        with collected_warnings():
            return fit_record(formula, self.data, **options, **self.roles)

    def run(
        self, topic: Topic, name: str, test: Callable[[], DiagnosticRecord]
    ) -> DiagnosticRecord | None:
        """The test's record, or None if it fails. It replaces an earlier test of that name."""
        try:
            with collected_warnings():
                record = test()
        except XPanelError as error:
            self.tests[topic][name] = message_of(error)
            return None
        self.tests[topic][name] = record
        return record

    def on_data(
        self, function: Callable[..., DiagnosticRecord], formula: str, **settings: Any
    ) -> Callable[[], DiagnosticRecord]:
        """A test of a formula or an expression, ready to `run`."""
        return partial(function, formula, self.data, **settings, **self.roles)

    def unit_root(
        self, name: str, variable: str, values: Array, **settings: Any
    ) -> DiagnosticRecord | None:
        """Run a unit-root test of `values`, ``(1, unit, time)``, which derive from `variable`."""
        series = self.design.layout.restore(
            np.broadcast_to(values, self.design.shape), name=variable
        )
        settings.setdefault("trend", "c")
        settings.setdefault("bootstrap", self.draws)
        return self.run(Topic.UNIT_ROOTS, name, partial(unit_root, series, **settings))


def _statistic(record: DiagnosticRecord, name: str | None = None) -> Statistic:
    """A test's only statistic, or the one with this `name`."""
    if name is None:
        of_shocks = float(record.details["basis_stat"]) if record.basis else None
        return Statistic(float(record.stat), float(record.pvalue), of_shocks)
    value, pvalue = record.stat.sel(statistic=name), record.pvalue.sel(statistic=name)
    return Statistic(float(value), float(pvalue))


def _test_dependence(runner: _Runner, evidence: Evidence) -> None:
    """In first differences, since independent random walks have spurious correlations."""
    model = evidence.model
    for variable in model.variables:
        test = runner.on_data(cd_test, f"diff({variable})")
        cd = runner.run(Topic.DEPENDENCE, f"dependence of {variable}", test)
        if cd is not None:
            correlation = float(cd.details["mean_correlation"])
            found = VariableDependence(variable, _statistic(cd), correlation)
            evidence.variable_dependence.append(found)

    def of_residuals(test: str) -> DiagnosticRecord:
        effects = "entity" if model.has_common_regressor else "entity + time"
        fit = runner.fit(f"{model.in_differences} | {effects}", method=OLS.name, cov="iid")
        return cd_test(fit, test=test)

    lm = runner.run(Topic.DEPENDENCE, "dependence after time effects", partial(of_residuals, "lm"))
    if lm is not None:
        evidence.residual_dependence = _residual_dependence(lm, runner.design)
    if model.is_balanced and (evidence.is_dependent or evidence.has_factors):
        cdw = runner.run(Topic.DEPENDENCE, "dependence by CDw", partial(of_residuals, "cdw"))
        if cdw is not None:
            evidence.weighted_cd = Statistic(float(cdw.stat[0]), float(cdw.pvalue[0]))


def _residual_dependence(lm: DiagnosticRecord, design: Design) -> ResidualDependence:
    """The mean squared correlation, less what independent units would give.

    With T differences of autocorrelation r, chance gives ``(1 + 2 r**2) / (T - 1)``. Removing the
    period means of N units induces a correlation of ``-1 / (N - 1)``.
    """
    n_units = float(lm.details["n_units"])
    n_differences = design.periods[design.periods > 0].mean() - 1
    by_chance = (1 + 2 * float(lm.details["autocorrelation"]) ** 2) / (n_differences - 1)
    by_demeaning = 1 / (n_units - 1) ** 2
    excess = float(lm.details["mean_squared_correlation"]) - by_chance - by_demeaning
    return ResidualDependence(lm.pvalue, excess, n_units, bool(lm.basis))


class _UnitRootPlan(NamedTuple):
    """A test, and the `values` that it is given: all units, or only the complete ones."""

    test: str
    values: Array
    demean: bool = False
    n_complete_units: int | None = None

    @property
    def settings(self) -> dict[str, Any]:
        return {"test": self.test, "demean": True} if self.demean else {"test": self.test}

    @property
    def removes_common_part(self) -> bool:
        return self.test == "cips" or self.demean


def _plan_unit_root_test(evidence: Evidence, values: Array) -> _UnitRootPlan:
    """CIPS if the units are dependent and the panel allows it, and otherwise IPS."""
    n_distinct_series = len(np.unique(np.nan_to_num(values[0]), axis=0))
    if not (evidence.is_dependent or evidence.has_factors) or n_distinct_series <= 2:
        return _UnitRootPlan("ips", values)
    # The averages of CIPS would jump as units enter or leave.
    known = ~np.isnan(values)
    is_complete = (known == known.any(axis=1, keepdims=True)).all(axis=2)
    n_complete, n_units = int(is_complete.sum()), known.any(axis=2).sum()
    if n_complete == n_units:
        return _UnitRootPlan("cips", values)
    fewest = max(n_units / tuning.CIPS_MAX_UNITS_PER_COMPLETE, tuning.MIN_UNITS_FOR_AVERAGES)
    if n_complete >= fewest:
        return _UnitRootPlan("cips", only_units(values, is_complete), n_complete_units=n_complete)
    return _UnitRootPlan("ips", values, demean=True)


def _test_unit_roots(runner: _Runner, evidence: Evidence, variable: str) -> None:
    """Find a variable's order of integration, from tests of its level and of its difference."""
    design = runner.design
    values = over_time(design.evaluator.numbers(variable), design.layout)
    adjusted = seasonally_adjusted(design, values)
    if adjusted is not None:
        values = adjusted
    changes = difference(values)
    _, scores = unit_drifts(changes, design.mask & ~np.isnan(changes))
    has_trend = bool(drifts(scores, design.units, changes)[0])
    trend = "ct" if has_trend else "c"

    def test(name: str, series: Array, **settings: Any) -> DiagnosticRecord | None:
        return runner.unit_root(f"unit root of {name}", variable, series, **settings)

    plan = _plan_unit_root_test(evidence, values)
    level = test(variable, plan.values, trend=trend, **plan.settings)
    if level is None and plan.removes_common_part:
        plan = _UnitRootPlan("ips", values, demean=True)
        level = test(variable, plan.values, trend=trend, **plan.settings)
    differenced = test(f"diff({variable})", difference(plan.values), **plan.settings)
    if level is None or differenced is None:
        return
    is_plain = False
    if differenced.pvalue >= tuning.DIAGNOSE_LEVEL:
        # The bootstrap has little power on differences, and I(2) is too grave to rest on that.
        demean = plan.removes_common_part
        plain = test(f"diff({variable}), plain", changes, test="ips", demean=demean, bootstrap=0)
        if plain is not None and plain.pvalue < tuning.DIAGNOSE_STATIONARITY_LEVEL:
            differenced, is_plain = plain, True

    is_in_the_mean = False
    if level.pvalue < tuning.DIAGNOSE_STATIONARITY_LEVEL:
        # A test that removes what the units share cannot see a unit root in it.
        if plan.removes_common_part:
            is_in_the_mean = _mean_has_unit_root(runner, variable, values, trend)
        order = 1 if is_in_the_mean else 0
    elif differenced.pvalue < tuning.DIAGNOSE_LEVEL:
        order = 1
    else:
        order = 2

    panic = None
    if evidence.can_test_factors and plan.test == "cips" and plan.n_complete_units is None:
        panic = test(f"{variable}, less its factors", values, test="panic", trend=trend)
    evidence.integration.append(
        Integration(
            variable=variable,
            test=plan.test,
            is_demeaned=plan.demean,
            n_complete_units=plan.n_complete_units,
            has_trend=has_trend,
            level_pvalue=level.pvalue,
            difference_pvalue=differenced.pvalue,
            order=order,
            is_in_the_mean=is_in_the_mean,
            panic_pvalue=None if panic is None else panic.pvalue,
            difference_is_plain=is_plain,
            is_adjusted=adjusted is not None,
        )
    )


def _mean_has_unit_root(runner: _Runner, variable: str, values: Array, trend: str) -> bool:
    """Whether the mean over units is persistent, and a unit root in it is not rejected.

    One short series gives the test little power, so the test alone would not do.
    """
    mean = common_path(values, ~np.isnan(values))
    series = xr.DataArray(mean[0, 0], dims="t")
    test = partial(unit_root, series, test="ips", trend=trend, bootstrap=0)
    record = runner.run(Topic.UNIT_ROOTS, f"unit root of the mean of {variable}", test)
    is_persistent = autocorrelation(mean - np.nanmean(mean))[0] > tuning.PERSISTENT_MEAN_AR1
    return bool(record is not None and record.pvalue >= tuning.DIAGNOSE_LEVEL and is_persistent)


def _test_cointegration(runner: _Runner, evidence: Evidence) -> None:
    """With bootstrap p-values, which alone allow for series that drift or move together."""
    model = evidence.model
    if evidence.all_stationary or not model.bases:
        return

    def run(name: str, formula: str, test: str, statistic: str | None) -> Statistic | None:
        call = runner.on_data(
            coint_test, formula, test=test, bootstrap=runner.draws, progress=False
        )
        record = runner.run(Topic.COINTEGRATION, f"cointegration by {name}", call)
        return None if record is None else _statistic(record, statistic)

    without_time = f"{model.in_levels} | {evidence.unit_effects}"
    formula = f"{without_time} + time" if evidence.needs_time_effects else without_time
    evidence.cointegration_formula = formula
    evidence.pedroni = run("pedroni", formula, "pedroni", "group ADF")
    evidence.westerlund = run("westerlund", formula, "westerlund", "Gt")
    if evidence.can_test_factors and not model.has_common_regressor:
        evidence.cce_cointegration = run("CCE", without_time, "cce", None)


def _test_slopes(runner: _Runner, evidence: Evidence) -> None:
    """In a model whose errors are stationary, as far as the earlier tests can tell."""
    model = evidence.model
    relation, effects = model.in_levels, evidence.unit_effects
    if evidence.has_factors and not model.has_common_regressor:
        relation += f" + {model.averages}"
    else:
        if not (evidence.is_cointegrated or evidence.all_stationary):
            relation, effects = model.in_differences, "entity"
        elif model.n_leads_lags and not evidence.all_stationary:
            # Endogenous regressors would otherwise pass for slopes that differ.
            relation += f" + leads_lags({model.n_leads_lags})"
        if evidence.needs_time_effects:
            effects += " + time"
    evidence.slope_formula = f"{relation} | {effects}"
    test = runner.on_data(slope_test, evidence.slope_formula, bootstrap=runner.draws)
    record = runner.run(Topic.SLOPES, "slope homogeneity", test)
    if record is not None:
        evidence.slope_test = _statistic(record, "Delta_adj")


def _with_hausman_test(runner: _Runner, recommendation: Recommendation) -> Recommendation:
    """Add which of the pooled mean group and the mean group suits the user's ``ardl`` formula."""
    formula = runner.design.spec.text
    pooled = try_fit(runner.fit, formula, {"pooling": "pooled"})
    mean_group = try_fit(runner.fit, formula, {"pooling": "mean_group"})
    if pooled is None or mean_group is None:
        return recommendation
    try:
        with collected_warnings():
            record = hausman(pooled, mean_group)
    except XPanelError as error:
        return replace(recommendation.because(Reason.HAUSMAN_FAILS), error=message_of(error))
    runner.tests[Topic.POOLING]["Hausman"] = record
    pvalue = _statistic(record, "jackknife").pvalue
    rejects = pvalue < tuning.DIAGNOSE_LEVEL
    reason = Reason.HAUSMAN_REJECTS if rejects else Reason.HAUSMAN_DOES_NOT_REJECT
    return replace(recommendation.because(reason), hausman_pvalue=pvalue)
