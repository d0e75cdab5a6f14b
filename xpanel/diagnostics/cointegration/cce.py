r"""The CCE test of no cointegration: a CIPS test of what the pooled CCE slopes leave.

**Regression.** With the pooled common correlated effects (CCE) slopes, the errors
:math:`e_{it} = y_{it} - \hat\beta' x_{it}` still have the common factors. Each unit's errors get a
CADF regression (`core.dickey_fuller`). Its common series are the average error and, for each
further factor, the average of one regressor.

**Null.** Every unit's error has a unit root, so that none is cointegrated.

**Statistic.** The mean of the units' t ratios, which rejects in its lower tail. Its p-value is from
a bootstrap, or else from cumulants simulated with independent walks; `core.null` decides.

References
----------
Banerjee and Carrion-i-Silvestre (2017), Journal of Time Series Analysis 38, 610-636.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis, Outcome, report_dropped
from xpanel.diagnostics.cointegration.base import (
    NO_COINTEGRATION,
    ROUGH_NULL,
    SERIES_DRIFT,
    CointegrationOptions,
    absorbs_drifts,
    unrelated_walks,
)
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import (
    CommonSeries,
    LagRule,
    RegressionSize,
    dickey_fuller,
)
from xpanel.diagnostics.core.drifts import have_drifts
from xpanel.diagnostics.core.influence import report_dominant_t_ratio
from xpanel.diagnostics.core.inputs import balanced_span, observed_periods, on_all_units
from xpanel.diagnostics.core.relation import Relation, read_relation
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.formula.design import build_design
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.null_bootstrap import NullSampler
from xpanel.resampling.null_simulation import Cumulants, simulate_cumulants, units_to_simulate
from xpanel.resampling.var import Streams
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, less_columns, shift, shifts

HYPOTHESIS = Hypothesis(
    "CCE cointegration test",
    f"{NO_COINTEGRATION}, even with the common factors",
    "some are",
    {"CADF": "lower"},
)


def cce_test(options: CointegrationOptions, panel: Panel, report: Report) -> Outcome:
    """The test of one group of slices, which must be balanced."""
    design = build_design(replace(options.spec, csa=None), panel, options.context)
    relation, given, time_effects = read_relation(design, options.trend, report, pools_slopes=True)
    if time_effects:
        report.setting("time_effects", "left to the averages, which include them")
    longest = shared_choice(design.periods.max(axis=1), "length")
    rule = LagRule.read(options.lags, options.max_lags, longest, default=1)
    unit.record_trend(report, relation.trend)
    k = sum(relation.degrees)
    asked = k + 1 if options.factors is None else options.factors
    n_factors = require_integer(f"With {count(k, 'regressor')}, factors", asked, 1, k + 1)

    # The response is missing for constant units, whereas a regressor has all the complete cells.
    used, periods = observed_periods(given[0]) > 0, observed_periods(given[1])
    dropped = report_dropped(used, periods, panel.layout, report, tuning.CCE_TEST_MIN_UNITS)
    remedy = "test='westerlund', whose bootstrap allows dependence"
    levels = [balanced_span(each, used, panel, "The CCE test", remedy)[0] for each in given]
    _, n_units, length = levels[0].shape
    rule = rule.settled(levels[0], RegressionSize.of_adf(relation.trend, n_factors), report)
    t, lags, usable, slopes = _cadf_of_errors(relation, levels, rule, n_factors)
    if not usable.all():
        raise PanelError(
            f"{count(length, 'period')} are too few for {count(n_factors, 'factor')} and these "
            "lags, or a regressor is the same in all units. Lower lags or factors, or drop that "
            "regressor."
        )
    stat = t.mean(axis=1, keepdims=True)

    drifting = shared_choice(np.any([have_drifts(each) for each in levels], axis=0), "their drift")
    needed = drifting and not absorbs_drifts(relation)
    bootstrap, shocks = options.bootstrap, unit.residuals([ONE, *map(difference, levels[::-1])])
    draws = null.choose_draws(
        bootstrap, shocks, usable, panel, report, needed=needed, allows_dependence=True
    )
    if draws:
        slices = null.each_slice(levels)
        samplers = (_null_sampler(relation, each, rule, n_factors) for each in slices)
        cells = n_units * length
        pvalue, critical = bootstrap.run(stat, samplers, ["lower"], draws, cells, extrapolate=False)
    else:
        width = units_to_simulate(n_units, length)
        cumulants = simulated_cumulants(width, length, relation, rule, n_factors)
        pvalue, critical = cumulants.pvalue(stat, n_units), cumulants.critical_values(n_units)[None]
        report.add(ROUGH_NULL, needed, reason=SERIES_DRIFT)
    report.setting("factors", "{factors}, by cross-section averages", factors=n_factors)
    by_unit = {"t": on_all_units(t, used), "lags": on_all_units(lags, used)}
    report_dominant_t_ratio("CADF", by_unit["t"], used, pvalue, critical, panel.layout, report)
    details = {f"slope_{place}": each for place, each in enumerate(slopes.T, start=1)}
    return Outcome(stat, pvalue, None, used, dropped, by_unit, details)


def _cadf_of_errors(
    relation: Relation, levels: list[Array], rule: LagRule, n_factors: int
) -> tuple[Array, Array, Array, Array]:
    """Each unit's t ratio, its lags and whether it is usable; and the pooled CCE slopes."""
    trend, series = relation.trend, relation.with_powers(levels)
    y, *x = series
    averages = [each.mean(axis=1, keepdims=True) for each in series]
    own = unit_specific(y.shape[1], [*unit.deterministics(trend, y.shape[2]), *averages])
    rows = pooled_rows(Projection(np.ones(y.shape, bool), [own]).residuals([*x, y]))
    pooled = regress(rows, 1e-11 * unit.pooled_lengths([*x, y]), len(x))
    errors = less_columns(y, pooled.params[:, None], x)
    common = [
        CommonSeries(shift(unit.demeaned(each, trend), 1), shifts(difference(each), rule.window))
        for each in (errors.mean(axis=1, keepdims=True), *averages[1:n_factors])
    ]

    def cadf(errors: Array) -> tuple[Array, Array, Array]:
        fit, lags = dickey_fuller(errors, trend, rule, common)
        return fit.t, lags, fit.usable & pooled.identified.all(axis=1, keepdims=True)

    t, lags, usable = gather_units(cadf, errors)
    return t, lags, usable, pooled.params


def _null_sampler(
    relation: Relation, levels: list[Array], rule: LagRule, n_factors: int
) -> NullSampler:
    """Draws the statistic of series like one slice's `levels`, but not cointegrated."""
    y, *x = relation.with_powers(levels)
    y = null.impose_unit_root(y, [*unit.deterministics(relation.trend, y.shape[2]), *x])
    process = unrelated_walks([y, *levels[1:]], time_effects=False)

    def draw(streams: Streams) -> Array:
        t, *_ = _cadf_of_errors(relation, process.draw(streams)[::-1], rule, n_factors)
        return t.mean(axis=1, keepdims=True)

    return draw


@lru_cache(maxsize=64)
def simulated_cumulants(
    n_units: int, length: int, relation: Relation, rule: LagRule, n_factors: int
) -> Cumulants:
    """The statistic's cumulants for independent walks, with the slopes estimated in each panel."""

    def t_ratios(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        walks = rng.standard_normal((1 + len(relation.degrees), *shape)).cumsum(axis=3)
        return _cadf_of_errors(relation, list(walks), rule, n_factors)[0]

    return simulate_cumulants(t_ratios, tuning.NULL_PANELS, n_units, length)
