"""`xp.unit_root`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, require_choice, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import DiagnosticRecord, Outcome, keep_units, run_test
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics, as_if_integrated, statistics_of
from xpanel.diagnostics.core.common_shocks import (
    less_common_path,
    less_period_effects,
    without_constant_units,
)
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.diagnostics.core.dickey_fuller import LagRule, lags_beside_averages
from xpanel.diagnostics.core.inputs import observed_periods, only_units, open_series
from xpanel.diagnostics.core.unit_regression import (
    TRENDS,
    about_its_terms,
    deterministics,
    record_trend,
)
from xpanel.diagnostics.dependence.cd import warn_of_dependence
from xpanel.diagnostics.unit_roots import cips, panic
from xpanel.diagnostics.unit_roots.first_generation import (
    Fisher,
    Hadri,
    ImPesaranShin,
    LevinLinChu,
    UnitRootTest,
)
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.resampling.var import UnrelatedWalks, spare_lags
from xpanel.results.record import Record
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import difference

FIRST_GENERATION: dict[str, Any] = {
    "llc": LevinLinChu,
    "ips": ImPesaranShin,
    "fisher": Fisher,
    "hadri": Hadri,
}
WITH_FACTORS = {"cips": cips.HYPOTHESIS, "panic": panic.HYPOTHESIS}


@within_memory("The test")
def unit_root(
    x: Any,
    data: Any = None,
    test: str = "cips",
    *,
    lags: int | str | None = None,
    trend: str = "c",
    max_lags: int | None = None,
    factors: int | None = None,
    demean: bool = False,
    truncated: bool = False,
    heteroskedastic: bool = True,
    small_sample: bool = True,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test a panel for unit roots.

    `xp.unit_root` describes the arguments.
    """
    require_choice("test", test, (*WITH_FACTORS, *FIRST_GENERATION))
    require_choice("trend", trend, TRENDS[1:] if test in ("ips", "hadri", "panic") else TRENDS)
    unused = {"demean": demean and test in WITH_FACTORS, "truncated": truncated and test != "cips"}
    unused |= {"heteroskedastic": not heteroskedastic and test != "hadri"}
    unused |= {"small_sample": not small_sample and test in WITH_FACTORS}
    unused |= {"factors": factors is not None and test != "panic"}
    unused |= {"A choice of lags": isinstance(lags, str) and test == "hadri"}
    unused |= {"bootstrap": bool(bootstrap) and test == "hadri"}
    for option in (name for name, idle in unused.items() if idle):
        raise XPanelError(f"{option} has no meaning for test={test!r}. Leave it out.")
    factors = factors if factors is None else require_integer("factors", factors, 0, 100)
    series = open_series(x, data, entity, time, freq, context)
    chosen = Bootstrap.read(bootstrap, seed, series.panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        given = series.read(panel)
        level = _distinct_series(given, report)
        periods = observed_periods(level)
        if not periods.any(axis=1).all():
            raise PanelError(f"{series.name} is missing everywhere.")
        if test == "cips" and (np.count_nonzero(periods, axis=1) < cips.FEWEST_UNITS).any():
            raise _too_few_series(series.name, observed_periods(given), periods)
        length = shared_choice(periods.sum(axis=1) // np.count_nonzero(periods, axis=1), "length")
        default = {**dict.fromkeys(WITH_FACTORS, lags_beside_averages(length)), "hadri": 0}
        usual = "aic" if max_lags is not None else default.get(test, "aic")
        rule = LagRule.read(usual if lags is None else lags, max_lags, length)
        record_trend(report, trend)
        rule.record(report)
        if series.record is not None:
            report.warn(
                "residuals",
                "Each unit has slopes of its own in this fit, which make its residuals look "
                "stationary even if the relation is spurious. Use xp.coint_test, or test the "
                "response less result.predict(data, effects=False).",
                _has_unit_slopes(series.record),
            )
        if test == "cips":
            return cips.cips(level, trend, rule, bool(truncated), chosen, panel, report)
        if test == "panic":
            return panic.panic(level, trend, rule, factors, chosen, panel, report)
        if demean:
            report.setting("period_means", "subtracted", subtracted=True)
            level = without_constant_units(level)
            if test == "hadri":
                level = less_period_effects(level, level == level, trend)
            else:
                (level,) = less_common_path([level])
        extra = {"llc": [round(3.21 * length ** (1 / 3)) + 1.0], "hadri": [bool(heteroskedastic)]}
        experiment = FIRST_GENERATION[test](trend, rule, bool(small_sample), *extra.get(test, []))
        return _first_generation(experiment, level, periods, bool(demean), chosen, panel, report)

    hypothesis = WITH_FACTORS.get(test) or FIRST_GENERATION[test].hypothesis
    return run_test(series.panel, hypothesis, series.name, compute)


def _too_few_series(name: str, given_periods: Array, distinct_periods: Array) -> PanelError:
    n_distinct = np.count_nonzero(distinct_periods, axis=1)
    fewest, n_units = n_distinct.min(), np.count_nonzero(given_periods[n_distinct.argmin()])
    if fewest == n_units:
        fault = f"{name} is observed in only {count(n_units, 'unit')}"
    elif fewest == 1:
        fault = f"All {n_units:,} units share the same series of {name}"
    else:
        fault = f"The {n_units:,} units share only {fewest} different series of {name}"
    return PanelError(
        f"{fault}. CIPS compares each unit with the average, so it needs at least "
        f"{cips.FEWEST_UNITS} units that differ. Use test='fisher', which for one series is its "
        "ADF test."
    )


def _has_unit_slopes(record: Record) -> bool:
    spec, dynamics = record.spec, record.spec.leads_lags
    return bool(
        record.options["pooling"] == "mean_group"
        or spec.csa
        or record.corrects_errors
        or spec.factors
        or any(effect.slopes for effect in spec.effects)
        or (dynamics and not dynamics.common and record.method not in ("dgls", "sdols"))
    )


def _first_generation(
    experiment: UnitRootTest,
    level: Array,
    periods: Array,
    demeaned: bool,
    bootstrap: Bootstrap,
    panel: Panel,
    report: Report,
) -> Outcome:
    pieces, used = gather_units(experiment.pieces, [level])
    dropped, n = keep_units(used, periods, panel.layout, report), used.sum(axis=1)
    stats = experiment.combine(null.sum_pieces(pieces, used), n)
    tails, shares, draws = list(experiment.hypothesis.tails.values()), np.ones(len(n)), 0
    if isinstance(experiment, Hadri):
        _remark_on_persistence(level, used, experiment.trend, report)
        if not experiment.heteroskedastic:
            shares = null.effective_share(pieces[..., 1], used)
    else:
        draws = bootstrap.number(difference(level), used, panel, report)
    if draws:
        nulls = (_null(experiment, each[None], demeaned) for each in only_units(level, used))
        pvalues, critical = bootstrap.tests(stats, nulls, tails, draws, level[0].size)
    else:
        warn_of_dependence(difference(level), used, report, "Use test='cips'.")
        kinds = zip(null.patterns_of(level, used), shares, strict=True)
        laws = [null.simulated_law(experiment, *each) for each in kinds]
        pvalues = null.simulated_pvalues(stats, laws, tails)
        critical = np.array([null.critical_values(law.quantiles[0], tails[0]) for law in laws])
    by_unit = {name: pieces[..., place] for place, name in enumerate(experiment.by_unit)}
    details = {f"mean_{name}": np.mean(each, axis=1, where=used) for name, each in by_unit.items()}
    details |= null.named_critical_values(critical)
    return Outcome(stats, pvalues, experiment.asymptotic(stats, n), used, dropped, by_unit, details)


def _null(experiment: UnitRootTest, level: Array, demeaned: bool) -> Statistics:
    level = as_if_integrated(level, deterministics(experiment.trend, level.shape[2]))
    process = UnrelatedWalks([level], tied=False, timed=False, order=1 + spare_lags(level))
    prepared = less_common_path if demeaned else list
    return lambda streams: statistics_of(experiment, prepared(process.draw(streams)))


def _remark_on_persistence(level: Array, used: Array, trend: str, report: Report) -> None:
    detrended = map_units(lambda level: about_its_terms(level, trend), level)
    report.note(
        "persistent",
        "The series are serially correlated. This test then does not hold its size, even with "
        "lags: it rejects stationary series too. Use test='cips', whose null is a unit root.",
        Correlations(detrended, used).are_serial,
    )


def _distinct_series(level: Array, report: Report) -> Array:
    """Each series once: one that lacks a dim of the panel is repeated along it."""

    def fingerprint(level: Array) -> Array:
        return np.vecdot(np.nan_to_num(level), np.cos(np.arange(level.shape[2])))

    kept = np.zeros(level.shape[:2], bool)
    for row, prints in zip(kept, gather_units(fingerprint, level), strict=True):
        row[np.unique(prints, return_index=True)[1]] = True
        row[prints == 0] = True
    report.note(
        "repeated",
        lambda b: f"{(~kept[b]).sum():,} units only repeat another's series, and are left out.",
        ~kept.all(axis=1),
    )
    return only_units(level, kept)
