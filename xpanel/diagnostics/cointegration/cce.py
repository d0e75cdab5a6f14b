"""The CCE test of no cointegration: a CIPS test of what the pooled CCE slopes leave.

The averages stay in those residuals. Each unit's ADF regression then has the average residual, and
one regressor's average for each further factor.

References
----------
Banerjee and Carrion-i-Silvestre (2017), Journal of Time Series Analysis 38, 610-636.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis, Outcome, keep_units
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION
from xpanel.diagnostics.core import null as mean_t
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics, as_if_integrated
from xpanel.diagnostics.core.dickey_fuller import LagRule, dickey_fuller
from xpanel.diagnostics.core.inputs import balanced_span, observed_periods, on_all_units
from xpanel.diagnostics.core.relation import Shape
from xpanel.diagnostics.core.walks import have_drifts
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.var import UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.linalg import lengths
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, less_columns, shift, shifts

HYPOTHESIS = Hypothesis(
    "CCE cointegration test",
    f"{NO_COINTEGRATION}, even with the common factors",
    "some are",
    {"CADF": "lower"},
)
FEWEST_UNITS = 5


def cce_cointegration(
    shape: Shape,
    given: list[Array],
    rule: LagRule,
    factors: int | None,
    bootstrap: Bootstrap,
    panel: Panel,
    report: Report,
) -> Outcome:
    """`given` are the response and the I(1) regressors."""
    k = sum(shape.degrees)
    r = k + 1 if factors is None else factors
    r = require_integer(f"With {count(k, 'regressor')}, factors", r, 1, k + 1)
    used = observed_periods(given[0]) > 0
    dropped = keep_units(used, observed_periods(given[1]), panel.layout, report, FEWEST_UNITS)
    remedy = "test='westerlund', whose bootstrap allows dependence"
    levels = [balanced_span(each, used, panel, "The CCE test", remedy)[0] for each in given]
    _, n, length = levels[0].shape
    t, lags, usable, slopes = _augmented_t(shape, levels, rule, r)
    if not usable.all():
        raise PanelError(
            f"{count(length, 'period')} are too few for {count(r, 'factor')} and these lags, or a "
            "regressor is the same in all units. Lower lags or factors, or drop that regressor."
        )
    stat = t.mean(axis=1, keepdims=True)

    drifting = shared_choice(np.any([have_drifts(each) for each in levels], axis=0), "their drift")
    shocks = unit.residuals([ONE, *map(difference, levels[::-1])])
    needed = drifting and (shape.trend != "ct" or max(shape.degrees) > 1)
    if draws := bootstrap.number(shocks, usable, panel, report, needed, independent=False):
        slices = ([level[index, None] for level in levels] for index in range(len(stat)))
        nulls = (_null(shape, each, rule, r) for each in slices)
        pvalue = bootstrap.pvalues(stat, nulls, ["lower"], draws, n * length, False)
    else:
        law = simulated_law(mean_t.simulated_units(n, length), length, shape, rule, r)
        pvalue = mean_t.lower_tail(stat, law, n)
        report.warn(
            "rough null",
            "The series drift, which the simulated null does not copy, so this p-value may be far "
            "off. Pass bootstrap=499.",
            needed,
        )
    report.fact("Factors", f"{r}, by cross-section averages")
    by_unit = {"t": on_all_units(t, used), "lags": on_all_units(lags, used)}
    details = {f"slope_{place}": each for place, each in enumerate(slopes.T, start=1)}
    return Outcome(stat, pvalue, stat * np.nan, used, dropped, by_unit, details)


def _augmented_t(shape: Shape, levels: list[Array], rule: LagRule, r: int) -> tuple[Array, ...]:
    """Each unit's t ratio and lags, whether it is usable, and the pooled CCE slopes."""
    y, *X = series = shape.with_powers(levels[0], levels[1:])
    means = [each.mean(axis=1, keepdims=True) for each in series]
    own = unit_specific(y.shape[1], [*unit.deterministics(shape.trend, y.shape[2]), *means])
    rows = pooled_rows(Projection(np.ones(y.shape, bool), [own]).residuals([*X, y]))
    sizes = np.stack([lengths(lengths(each.mT)[..., None])[:, 0] for each in (*X, y)], axis=1)
    pooled = regress(rows, 1e-11 * sizes, len(X))
    e = less_columns(y, pooled.params[:, None], X)
    averages = [
        [shift(unit.about_its_mean(each, shape.trend), 1), *shifts(difference(each), rule.window)]
        for each in (e.mean(axis=1, keepdims=True), *means[1:r])
    ]

    def regression(e: Array) -> tuple[Array, ...]:
        fit, lags = dickey_fuller(e, shape.trend, rule, averages)
        return fit.t, lags, fit.usable & pooled.identified.all(axis=1, keepdims=True)

    return *gather_units(regression, e), pooled.params


def _null(shape: Shape, levels: list[Array], rule: LagRule, r: int) -> Statistics:
    y, *X = shape.with_powers(levels[0], levels[1:])
    walks = [
        *levels[:0:-1],
        as_if_integrated(y, [*unit.deterministics(shape.trend, y.shape[2]), *X]),
    ]
    process = UnrelatedWalks(walks, tied=True, timed=False, order=min(1 + spare_lags(y), 2))
    return lambda streams: _augmented_t(shape, process.draw(streams)[::-1], rule, r)[0].mean(
        axis=1, keepdims=True
    )


@lru_cache(maxsize=64)
def simulated_law(n: int, length: int, shape: Shape, rule: LagRule, r: int) -> Array:
    def simulate(rng: np.random.Generator, size: tuple[int, int, int]) -> Array:
        walks = rng.standard_normal((1 + len(shape.degrees), *size)).cumsum(axis=3)
        return _augmented_t(shape, list(walks), rule, r)[0]

    return mean_t.cumulants(simulate, n, length)
