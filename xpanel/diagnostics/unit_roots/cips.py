r"""Pesaran's CIPS test of a unit root, which allows the units to share one common factor.

**Regression.** Each unit has its own cross-sectionally augmented Dickey-Fuller (CADF) regression.
The averages over units, :math:`\bar y`, stand in for the factor:

.. math:: \Delta y_{it} = d_{it} + b_i y_{i,t-1} + \sum_{j=1}^{p} c_{ij} \Delta y_{i,t-j}
    + g_i \bar y_{t-1} + \sum_{j=0}^{p} h_{ij} \Delta \bar y_{t-j} + e_{it}

By default p is the cube root of the units' mean length less one, rounded down, and at most 4.

**Null.** Every :math:`b_i` is zero, against some being negative.

**Statistic.** CIPS is the plain mean of the units' t ratios of :math:`b_i`, and rejects in its
lower tail. With ``truncated=True`` each t ratio is first clipped to the bounds in `TRUNCATION`.

**P-value.** Pesaran's critical values are not used, and there is no asymptotic p-value. The p-value
and the critical values come from the first of these that applies:

1. A sieve bootstrap (`_null_sampler`): if the user asks for one, or by default, with 499 draws, if
   there are at most 50,000 observations and the series drift or their differences are serially
   correlated. `core.null.choose_draws` decides. The p-value is the statistic's rank among the
   draws; beyond all of them it is extrapolated (`resampling/null_bootstrap.py`).
2. A stored table of the statistic's null cumulants (`null_cumulants`): if the lags are fixed and at
   most 4, nothing is truncated, and there are at least 15 units of at least 25 periods.
3. The same cumulants, simulated now with a fixed seed (`simulated_cumulants`, which also made the
   table).

In the last two cases a Cornish-Fisher expansion turns the cumulants into a p-value for the panel's
own number of units: see `resampling.null_simulation.Cumulants`.

References
----------
Pesaran (2007), Journal of Applied Econometrics 22, 265-312.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.base import Hypothesis, Outcome, report_dropped
from xpanel.diagnostics.core import null, tables
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import (
    CommonSeries,
    LagRule,
    RegressionSize,
    dickey_fuller,
)
from xpanel.diagnostics.core.drifts import have_drifts
from xpanel.diagnostics.core.influence import report_dominant_t_ratio
from xpanel.diagnostics.core.inputs import observed_periods, only_units
from xpanel.diagnostics.unit_roots.base import (
    ALL_HAVE_A_UNIT_ROOT,
    SOME_ARE_STATIONARY,
    UnitRootOptions,
)
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.null_bootstrap import NullSampler
from xpanel.resampling.null_simulation import Cumulants, simulate_cumulants
from xpanel.resampling.var import Streams, UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units, sum_units
from xpanel.transforms.series import (
    difference,
    period_counts,
    period_means,
    shift,
    shifts,
    unit_ranges,
)

HYPOTHESIS = Hypothesis(
    "Pesaran's CIPS test", ALL_HAVE_A_UNIT_ROOT, SOME_ARE_STATIONARY, {"CIPS": "lower"}
)
# Pesaran's bounds on a unit's t ratio, for each choice of deterministic terms.
TRUNCATION = {"n": (-6.12, 4.16), "c": (-6.19, 2.61), "ct": (-6.42, 1.70)}

CIPS_DRIFT = NoteKind(
    "cips_drift",
    "warning",
    "The series drift, and CIPS then over-rejects.",
    "Use trend='ct'.",
)
CIPS_UNBALANCED = NoteKind(
    "cips_unbalanced",
    "warning",
    "The averages jump when units enter or leave, so CIPS depends on the units' levels and may be "
    "far off.",
    "Use xp.balance, or test='ips' with demean=True.",
    brief="CIPS may be far off in an unbalanced panel.",
)


def cips_test(level: Array, options: UnitRootOptions, panel: Panel, report: Report) -> Outcome:
    """CIPS and its p-value, for the `level` of one group of slices: ``(batch, unit, time)``."""
    trend, periods = options.trend, options.periods
    rule = options.rule.settled(level, RegressionSize.of_adf(trend, n_common=1), report)
    options = replace(options, rule=rule)
    used = periods > 0
    _require_varying_averages(level, used)
    t, lags, usable = cadf(only_units(level, used), trend, options.rule)
    # A unit that is constant or too short must leave the averages too, which changes every fit.
    while (used & ~usable).any():
        used &= usable
        t, lags, usable = cadf(only_units(level, used), trend, options.rule)
    if (used.sum(axis=1) < tuning.FACTOR_TEST_MIN_UNITS).any():
        _require_own_movement(level)
    dropped = report_dropped(used, periods, panel.layout, report, tuning.FACTOR_TEST_MIN_UNITS)
    level = only_units(level, used)

    untruncated = np.mean(t, axis=1, where=used)
    clipped = np.clip(t, *TRUNCATION[trend])
    truncated = np.mean(clipped, axis=1, where=used)
    if options.truncated:
        low, high = TRUNCATION[trend]
        report.setting("truncation", "t ratios are kept from {low} to {high}", low=low, high=high)
    stat = (truncated if options.truncated else untruncated)[:, None]
    pvalue, critical = _pvalue_and_critical_values(stat, level, used, options, panel, report)
    summed = clipped if options.truncated else t
    report_dominant_t_ratio("CIPS", summed, used, pvalue, critical, panel.layout, report)

    n_present = period_counts(~np.isnan(level))
    is_incomplete = (n_present > 0) & (n_present < used.sum(axis=1, keepdims=True))
    report.add(CIPS_UNBALANCED, is_incomplete.any(axis=1))
    details = {"untruncated": untruncated, "truncated": truncated}
    details |= null.critical_value_details(critical)
    return Outcome(stat, pvalue, None, used, dropped, {"t": t, "lags": lags}, details)


def cadf(level: Array, trend: str, rule: LagRule) -> tuple[Array, Array, Array]:
    """Each unit's CADF t ratio and lags, and whether its regression is usable."""
    averages = _averages(level, trend, rule)

    def regress(level: Array) -> tuple[Array, Array, Array]:
        fit, lags = dickey_fuller(level, trend, rule, [averages])
        return fit.t, lags, fit.usable

    return gather_units(regress, level)


def _averages(level: Array, trend: str, rule: LagRule) -> CommonSeries:
    """The averages over units of the lagged level, and of the difference at each lag.

    They are taken after lagging, over the cells that a regression can use: those that have every
    lag; or, if a criterion chooses the lags, those that have the lags up to the column's own.
    """

    def sums(level: Array) -> tuple[Array, Array]:
        columns = [shift(level, 1), *shifts(difference(level), rule.window)]
        if rule.criterion:
            masks = [unit.complete(columns[: max(at + 1, 2)]) for at in range(len(columns))]
        else:
            masks = [unit.complete(columns)] * len(columns)
        totals = [each.sum(axis=1, where=mask) for each, mask in zip(columns, masks, strict=True)]
        return np.array(totals), np.array([mask.sum(axis=1) for mask in masks])

    totals, counts = sum_units(sums, level)
    lagged_level, *changes = ratio(totals, counts, np.nan)[:, :, None]
    return CommonSeries(unit.demeaned(lagged_level, trend), changes)


def _pvalue_and_critical_values(
    stat: Array, level: Array, used: Array, options: UnitRootOptions, panel: Panel, report: Report
) -> tuple[Array, Array]:
    """By the bootstrap if there is one, and otherwise from the null cumulants."""
    # If the series drift, their average stands in for a trend, which the simulated null lacks.
    drifting = options.trend != "ct" and shared_choice(have_drifts(level), "their drift")
    bootstrap, shocks = options.bootstrap, difference(level)
    draws = null.choose_draws(
        bootstrap, shocks, used, panel, report, needed=drifting, allows_dependence=True
    )
    if draws:
        samplers = (_null_sampler(each[None], options, drifting) for each in level)
        return bootstrap.run(stat, samplers, ["lower"], draws, level[0].size)

    report.add(CIPS_DRIFT, drifting)
    pvalues, critical = [], []
    for own_stat, periods, kept in zip(stat, options.periods, used, strict=True):
        cumulants = null_cumulants(periods[kept], options.trend, options.rule, options.truncated)
        pvalues.append(cumulants.pvalue(own_stat, kept.sum()))
        critical.append(cumulants.critical_values(kept.sum()))
    return np.array(pvalues), np.array(critical)


def _null_sampler(level: Array, options: UnitRootOptions, drifting: bool) -> NullSampler:
    """Draws CIPS of panels like one slice, in which every unit has a unit root.

    A sieve bootstrap: each unit's differences follow its own autoregression, of order 1 to 3 by the
    panel's length and whatever the test's lags. Their shocks are resampled a whole period at a
    time, which keeps the dependence between units. Drifting series are `tied` to their end points.
    """
    trend = options.trend
    level = null.impose_unit_root(level, unit.deterministics(trend, level.shape[2]))
    process = UnrelatedWalks([level], tied=drifting, timed=False, order=1 + spare_lags(level))

    def draw(streams: Streams) -> Array:
        t, _, usable = cadf(process.draw(streams)[0], trend, options.rule)
        if options.truncated:
            t = np.clip(t, *TRUNCATION[trend])
        return np.mean(t, axis=1, where=usable, keepdims=True)

    return draw


def null_cumulants(lengths: Array, trend: str, rule: LagRule, truncated: bool) -> Cumulants:
    """The cumulants of CIPS under the null, for units of these `lengths`: stored, or simulated."""
    n_units = len(lengths)
    if not truncated and rule.criterion is None and n_units >= tuning.CIPS_TABLE_MIN_UNITS:
        stored = tables.cips_cumulants(lengths, trend, rule.most)
        if stored is not None:
            return stored
    # A few units are enough, if their lengths are spread like the panel's.
    ranks = np.linspace(0, n_units - 1, min(n_units, tuning.CIPS_NULL_UNITS)).round().astype(int)
    sample = tuple(np.sort(lengths)[ranks].tolist())
    return simulated_cumulants(sample, trend, rule, truncated, tuning.CIPS_NULL_PANELS)


@lru_cache(maxsize=64)
def simulated_cumulants(
    lengths: tuple[int, ...], trend: str, rule: LagRule, truncated: bool, n_panels: int
) -> Cumulants:
    """The cumulants of CIPS in seeded panels of random walks that all end in the same period.

    Each step is the sum of a standard normal of the unit's own, and one that all units share.
    """
    length = max(lengths)
    # Added to a simulated panel, this makes each unit missing before its first period.
    late_starts = np.where(np.arange(length)[::-1] < np.array(lengths)[:, None], 0.0, np.nan)

    def t_ratios(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        steps = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1, length))
        t, _, usable = cadf(steps.cumsum(axis=2) + late_starts, trend, rule)
        t = t[usable.all(axis=1)]
        return np.clip(t, *TRUNCATION[trend]) if truncated else t

    return simulate_cumulants(t_ratios, n_panels, len(lengths), length)


# Data on which CIPS has no meaning.


def require_distinct_series(name: str, values: Array, distinct_periods: Array) -> None:
    """Refuse `values` with too few units, once those that repeat another's series are left out."""
    n_distinct = np.count_nonzero(distinct_periods, axis=1)
    fewest = n_distinct.min()
    if fewest >= tuning.FACTOR_TEST_MIN_UNITS:
        return
    n_units = np.count_nonzero(observed_periods(values)[n_distinct.argmin()])
    if fewest == n_units:
        fault = f"{name} is observed in only {count(n_units, 'unit')}"
    elif fewest == 1:
        fault = f"All {n_units:,} units share the same series of {name}"
    else:
        fault = f"The {n_units:,} units share only {fewest} different series of {name}"
    raise PanelError(
        f"{fault}. CIPS compares each unit with the average, so it needs at least "
        f"{tuning.FACTOR_TEST_MIN_UNITS} units that differ. Use test='fisher', which for one "
        "series is its ADF test."
    )


def _require_varying_averages(level: Array, used: Array) -> None:
    """Averages that are only rounding error would enter the regressions as if they were data."""
    known = ~np.isnan(level)
    means, (low, high) = period_means(level, known)[:, 0], unit_ranges([level], known)
    range_of_means = np.fmax.reduce(means, axis=1) - np.fmin.reduce(means, axis=1)
    widest_range = np.fmax.reduce(high - low, axis=(1, 2))
    if ((range_of_means < 1e-7 * widest_range) & (used.sum(axis=1) > 2)).any():
        raise PanelError(
            "The period means have already been removed, as by time effects or csa(), so CIPS has "
            "no averages to use. Use test='ips'."
        )


def _require_own_movement(level: Array) -> None:
    """Units that are all a + b times one series are explained by their average, at any lag."""
    changes = difference(level)

    def compare(changes: Array, average: Array) -> tuple[Array, Array]:
        known = ~np.isnan(changes)
        own, average = np.where(known, changes, 0.0), np.where(known, average, 0.0)
        squares = np.vecdot(own, own)
        explained = ratio(np.vecdot(own, average) ** 2, np.vecdot(average, average))
        return (known.sum(axis=2) > 2) & (squares > 0), explained > (1 - 1e-10) * squares

    moves, follows = gather_units(compare, changes, period_means(changes, ~np.isnan(changes)))
    if ((moves.sum(axis=1) > 1) & (follows | ~moves).all(axis=1)).any():
        raise PanelError(
            "All units share the same series, but for its level or scale, so CIPS has nothing "
            "left once their average is removed. Test one unit's series with test='fisher', "
            "which is then its ADF test."
        )
