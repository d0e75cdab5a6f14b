"""`xp.coint_test`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.notes import Report
from xpanel.covariance.long_run import LongRun
from xpanel.diagnostics.base import DiagnosticRecord, Outcome, keep_units, run_test
from xpanel.diagnostics.cointegration import cce
from xpanel.diagnostics.cointegration.base import CointegrationTest
from xpanel.diagnostics.cointegration.kao import Kao
from xpanel.diagnostics.cointegration.pedroni import Pedroni
from xpanel.diagnostics.cointegration.westerlund import Westerlund
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics, as_if_integrated, statistics_of
from xpanel.diagnostics.core.common_shocks import less_common_path
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS, LagRule
from xpanel.diagnostics.core.inputs import only_units
from xpanel.diagnostics.core.relation import Shape, long_run_series
from xpanel.diagnostics.core.walks import typical_walks
from xpanel.diagnostics.dependence.cd import warn_of_dependence
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.resampling.var import UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import difference

TESTS: dict[str, Any] = {"pedroni": Pedroni, "kao": Kao, "westerlund": Westerlund}


@within_memory("The test")
def coint_test(
    formula: Any,
    data: Any,
    test: str = "pedroni",
    *,
    lags: int | str | tuple[int, int] | None = None,
    max_lags: int | None = None,
    leads: int = 0,
    factors: int | None = None,
    trend: str | None = None,
    bandwidth: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    progress: bool = True,
    parallel: bool = False,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test the null that the response and the I(1) regressors are not cointegrated.

    `xp.coint_test` describes the arguments.
    """
    require_choice("test", test, (*TESTS, "cce"))
    if (bandwidth if test == "cce" else factors) is not None:
        idle = "bandwidth" if test == "cce" else "factors"
        raise XPanelError(f"{idle} has no meaning for test={test!r}. Leave it out.")
    if trend is not None:
        require_choice("trend", trend, unit.TRENDS)
    if (test != "westerlund" and (leads or isinstance(lags, tuple | list))) or (
        test == "kao" and (isinstance(lags, str) or max_lags is not None)
    ):
        raise XPanelError(
            "Leads and a range of lags are Westerlund's, and Kao takes only fixed lags."
        )
    if bandwidth is not None and isinstance(
        LongRun("bartlett", 1).overridden(None, bandwidth, None).bandwidth, str
    ):
        raise XPanelError("bandwidth must be a number here.")
    spec = parse(formula)
    panel = open_panel(data, spec.names, entity, time, freq)
    chosen = Bootstrap.read(bootstrap, seed, panel, progress, parallel)

    def with_factors(panel: Panel, report: Report) -> Outcome:
        design = build_design(replace(spec, csa=None), panel, context or {})
        shape, levels, timed = long_run_series(design, trend, report, True)
        if timed:
            report.fact("Time effects", "left to the averages, which include them")
        length = shared_choice(design.periods.max(axis=1), "length")
        usual = 1 if max_lags is None else "aic"
        rule = LagRule.read(usual if lags is None else lags, max_lags, length)
        unit.record_trend(report, shape.trend)
        rule.record(report)
        return cce.cce_cointegration(shape, levels, rule, factors, chosen, panel, report)

    if test == "cce":
        return run_test(panel, cce.HYPOTHESIS, spec.text, with_factors)
    tails = TESTS[test].hypothesis.tails

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        shape, levels, timed = long_run_series(design, trend, report, test == "kao")
        if timed:
            report.setting("period_means", "subtracted", subtracted=True)
        length = shared_choice(
            design.periods.sum(axis=1) // np.count_nonzero(design.periods, axis=1), "length"
        )

        def prepared(levels: list[Array]) -> list[Array]:
            series = shape.with_powers(levels[0], levels[1:])
            return less_common_path(series) if timed else series

        series = prepared(levels)
        window = unit.default_bandwidth(length) if bandwidth is None else float(bandwidth)
        experiment = _experiment(test, shape, series, length, window, lags, max_lags, leads)
        doubt = _beyond_simulation(experiment, timed)
        pieces, used = gather_units(experiment.pieces, series)
        dropped = keep_units(used, np.maximum(design.periods, design.units), panel.layout, report)
        n = used.sum(axis=1)
        stats = experiment.combine(null.sum_pieces(pieces, used), n)
        changes = [difference(each) for each in (*shape.bases(series), series[0])]
        shocks = map_units(lambda changes: unit.residuals([ONE, *changes]), changes)
        draws = chosen.number(shocks, used, panel, report, needed=bool(doubt))
        # Pedroni's statistics are standardised by the simulated law even when bootstrapped.
        laws = _laws(experiment, series, used) if test == "pedroni" or not draws else []
        if draws:
            kept = [only_units(level, used) for level in levels]
            slices = ([level[index, None] for level in kept] for index in range(len(stats)))
            nulls = (_null(experiment, each, timed, prepared) for each in slices)
            pvalues = chosen.pvalues(stats, nulls, tails.values(), draws, kept[0][0].size, False)
        else:
            pvalues = null.simulated_pvalues(stats, laws, list(tails.values()))
            report.note(
                "time effects",
                "With time effects, Westerlund's tests and Pedroni's panel v can over-reject. "
                "Confirm a rejection with bootstrap=499.",
                timed and test != "kao" and not doubt,
            )
            report.warn(
                "rough null",
                f"{doubt}, which the simulated null copies only roughly, so these p-values may be "
                "far off. Pass bootstrap=499.",
                bool(doubt),
            )
            warn_of_dependence(shocks, used, report, "Pass bootstrap=499.")

        unit.record_trend(report, shape.trend)
        experiment.rule.record(report, leads)
        report.fact("Long-run variances", f"Bartlett kernel, bandwidth {window:g}")
        scores = experiment.asymptotic_scores(stats, n)
        details = {
            f"z_{name}": z for name, z in zip(tails, scores.T, strict=True) if test == "westerlund"
        }
        if test == "pedroni":
            details = {
                name.replace(" ", "_"): raw for name, raw in zip(tails, stats.T, strict=True)
            }
            stats = np.array(
                [(row - law.mean) / law.sd for row, law in zip(stats, laws, strict=True)]
            )
        by_unit = {name: pieces[..., place] for place, name in enumerate(experiment.by_unit)}
        limit = null.tail_probability(scores, list(tails.values()))
        return Outcome(stats, pvalues, limit, used, dropped, by_unit, details)

    return run_test(panel, TESTS[test].hypothesis, spec.text, compute)


def _beyond_simulation(experiment: CointegrationTest, timed: bool) -> str:
    """What a simulation of single, like units cannot copy, if anything."""
    curved = max(experiment.shape.degrees) > 1
    if timed and curved:
        return "A polynomial has time effects"
    if experiment.walks.drifting and (curved or experiment.shape.trend != "ct"):
        return "The series drift"
    return ""


def _experiment(
    test: str,
    shape: Shape,
    series: list[Array],
    length: int,
    bandwidth: float,
    lags: Any,
    max_lags: Any,
    leads: int,
) -> CointegrationTest:
    extra: dict[str, Any] = {}
    if test == "westerlund":
        extra["leads"] = require_integer("leads", leads, 0, MAX_LAGS)
    if isinstance(lags, tuple | list):
        if len(lags) != 2:
            raise XPanelError("A range of lags is a pair, such as lags=(0, 2).")
        rule = LagRule.read("aic", lags[1], length)
        extra["fewest"] = require_integer("The lower end of lags", lags[0], 0, rule.most)
        spread = np.nanmedian(np.where((v := _variances(series)) > 0, v, np.nan), axis=1)
        extra["scale"] = 2.0 ** shared_choice(np.round(np.log2(spread) / 2), "their scale")
    else:
        usual = "aic" if test == "pedroni" or max_lags is not None else 1
        rule = LagRule.read(usual if lags is None else lags, max_lags, length)
    walks = typical_walks(shape, series, length, loaded=test == "westerlund")
    return TESTS[test](shape, rule, bandwidth, walks, **extra).settled(series)


def _variances(series: list[Array]) -> Array:
    def variance(level: Array) -> Array:
        change = unit.about_its_mean(difference(level), "c")
        return ratio(np.nansum(change**2, axis=2), (change == change).sum(axis=2))

    return gather_units(variance, series[0])


def _laws(experiment: CointegrationTest, series: list[Array], used: Array) -> list[null.Law]:
    pooled = np.isin(list(experiment.hypothesis.tails), experiment.pooled)
    shares = null.effective_share(_variances(series), used) if pooled.any() else np.ones(len(used))
    laws = []
    for patterns, share in zip(null.patterns_of(series[0], used), shares, strict=True):
        equal, weighted = (null.simulated_law(experiment, patterns, each) for each in (1.0, share))
        laws.append(
            equal._replace(quantiles=np.where(pooled[:, None], weighted.quantiles, equal.quantiles))
        )
    return laws


def _null(
    experiment: CointegrationTest,
    levels: list[Array],
    timed: bool,
    prepared: Callable[[list[Array]], list[Array]],
) -> Statistics:
    response, *regressors = prepared(levels)
    own = [*unit.deterministics(experiment.shape.trend, response.shape[2]), *regressors]
    levels = [levels[0] + as_if_integrated(response, own) - response, *levels[1:]]
    order = min(1 + spare_lags(levels[0]), 2)  # a third lag would cost most of the power
    # With the response last, adding the regressors to it changes nothing in the null.
    process = UnrelatedWalks(levels[::-1], tied=True, timed=timed, order=order)
    return lambda streams: statistics_of(experiment, prepared(process.draw(streams)[::-1]))
