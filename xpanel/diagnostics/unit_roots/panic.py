"""PANIC: unit roots in what the common factors leave of each series.

The factors are principal components of the differences, so they may be integrated or not. The
statistic is the mean ADF t ratio of the cumulated remainders, without deterministic terms.

References
----------
Bai and Ng (2004), Econometrica 72, 1127-1177.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from xpanel._utils.arrays import TIME, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis, Outcome, keep_units
from xpanel.diagnostics.core import null as mean_t
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics
from xpanel.diagnostics.core.common_shocks import without_constant_units
from xpanel.diagnostics.core.dickey_fuller import LagRule, dickey_fuller
from xpanel.diagnostics.core.inputs import balanced_span, observed_periods, on_all_units
from xpanel.diagnostics.core.null import named_critical_values
from xpanel.diagnostics.core.walks import have_drifts
from xpanel.estimators.factor.extraction import most_factors
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.var import UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.components import common_part, components, factor_criteria

HYPOTHESIS = Hypothesis(
    "PANIC test",
    "every unit's own part, net of the common factors, has a unit root",
    "some are stationary; the series are still I(1) if a factor is",
    {"PANIC": "lower"},
)
FEWEST_UNITS = 3
_PERIODS_PER_FACTOR = 6


def panic(
    given: Array,
    trend: str,
    rule: LagRule,
    factors: int | None,
    bootstrap: Bootstrap,
    panel: Panel,
    report: Report,
) -> Outcome:
    moving = without_constant_units(given)
    used = observed_periods(moving) > 0
    dropped = keep_units(used, observed_periods(given), panel.layout, report, FEWEST_UNITS)
    level, span = balanced_span(moving, used, panel, "PANIC", "test='ips' with demean=True")
    _, n, length = level.shape
    r = most_factors(np.array([n]), np.array([length - 1]), factors)
    how = ""
    if factors is None:
        # A free choice among many factors makes the test over-reject in a short panel.
        r, how = _chosen(level, min(r, length // _PERIODS_PER_FACTOR))
    report.fact("Factors", f"{r}{how}")

    t, lags, usable, F = _idiosyncratic_t(level, trend, rule, r)
    if not usable.all():
        names = panel.layout.name_units(on_all_units(~usable, used).any(axis=0))
        raise PanelError(
            f"With {count(r, 'factor')} and these lags, too little is left of {names}. Use fewer "
            "of either."
        )
    stat = t.mean(axis=1, keepdims=True)
    drifting = trend != "ct" and shared_choice(have_drifts(level), "their drift")
    shocks, every = np.diff(level), np.ones(t.shape, bool)
    if draws := bootstrap.number(shocks, every, panel, report, drifting, independent=False):
        nulls = (_null(each[None], trend, rule, r, drifting) for each in level)
        pvalue, critical = bootstrap.tests(stat, nulls, ["lower"], draws, level[0].size)
    else:
        law = simulated_law(mean_t.simulated_units(n, length), length, trend, rule, r)
        pvalue = mean_t.lower_tail(stat, law, n)
        critical = np.tile(mean_t.lower_critical_values(law, n), (len(stat), 1))

    paths = np.full((len(level), panel.shape[2], r), np.nan)
    paths[:, span] = np.pad(F * np.sqrt(length - 1), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
    by_unit = {"t": on_all_units(t, used), "lags": on_all_units(lags, used)}
    details = {"n_factors": np.full(len(level), r), **named_critical_values(critical)}
    arrays: dict = {"factors": (paths, (TIME, "factor"))}
    return Outcome(stat, pvalue, stat * np.nan, used, dropped, by_unit, details, arrays)


def _chosen(level: Array, most: int) -> tuple[int, str]:
    """In small or uneven panels IC2 runs to its limit, and the test would then over-reject."""
    change = np.diff(level)
    change -= change.mean(axis=2, keepdims=True)
    n, length = (np.full(len(level), size) for size in change.shape[1:])
    criteria = factor_criteria(components(change[..., None], 0)[1], n, length, most)
    r = shared_choice(criteria["IC2"].argmin(axis=1), "their number of factors")
    if r < most:
        return r, ", chosen by Bai and Ng's IC2"
    r = shared_choice(criteria["GR"].argmin(axis=1), "their number of factors")
    return r, f", chosen by Ahn and Horenstein's growth ratio, since IC2 took the most, {most}"


def idiosyncratic(level: Array, trend: str, r: int) -> tuple[Array, Array]:
    """The cumulated remainders, which lack the first period; and the factors' differences."""
    change = np.diff(level)
    if trend == "ct":
        change -= change.mean(axis=2, keepdims=True)
    L, F = common_part(change, r)
    return np.cumsum(change - L @ F.mT, axis=2), F


def _idiosyncratic_t(level: Array, trend: str, rule: LagRule, r: int) -> tuple[Array, ...]:
    def regress(own: Array, level: Array) -> tuple[Array, ...]:
        fit, lags = dickey_fuller(own, "n", rule)
        return fit.t, lags, fit.usable & (np.ptp(own, axis=2) > 1e-7 * np.ptp(level, axis=2))

    own, F = idiosyncratic(level, trend, r)
    return *gather_units(regress, own, level), F


def _null(level: Array, trend: str, rule: LagRule, r: int, drifting: bool) -> Statistics:
    process = UnrelatedWalks([level], tied=drifting, timed=False, order=1 + spare_lags(level))
    return lambda streams: _idiosyncratic_t(process.draw(streams)[0], trend, rule, r)[0].mean(
        axis=1, keepdims=True
    )


@lru_cache(maxsize=64)
def simulated_law(n: int, length: int, trend: str, rule: LagRule, r: int) -> Array:
    def simulate(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        common = rng.normal(1, 1, (*shape[:2], r)) @ rng.standard_normal((shape[0], r, length))
        level = np.cumsum(common + rng.standard_normal(shape), axis=2)
        return _idiosyncratic_t(level, trend, rule, r)[0]

    return mean_t.cumulants(simulate, n, length)
