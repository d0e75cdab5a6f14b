"""Pesaran's CIPS: the mean t ratio of ADF regressions augmented with cross-section averages.

The averages make the units dependent, so the null is simulated from whole panels.

References
----------
Pesaran (2007), Journal of Applied Econometrics 22, 265-312.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis, Outcome, keep_units
from xpanel.diagnostics.core import null as mean_t
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics, as_if_integrated
from xpanel.diagnostics.core.dickey_fuller import LagRule, dickey_fuller
from xpanel.diagnostics.core.inputs import observed_periods, only_units
from xpanel.diagnostics.core.null import named_critical_values
from xpanel.diagnostics.core.walks import have_drifts
from xpanel.diagnostics.tables.simulated import tabulated_cips_cumulants
from xpanel.diagnostics.unit_roots.first_generation import ALL_HAVE_ONE, SOME_DO_NOT
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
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

HYPOTHESIS = Hypothesis("Pesaran's CIPS test", ALL_HAVE_ONE, SOME_DO_NOT, {"CIPS": "lower"})
TRUNCATION = {"n": (-6.12, 4.16), "c": (-6.19, 2.61), "ct": (-6.42, 1.70)}
SIMULATED_UNITS, SIMULATED_PANELS, FEWEST_FOR_TABLE = 30, 1_000, 15
FEWEST_UNITS = 3


def cips(
    level: Array,
    trend: str,
    rule: LagRule,
    truncated: bool,
    bootstrap: Bootstrap,
    panel: Panel,
    report: Report,
) -> Outcome:
    periods = observed_periods(level)
    used = periods > 0
    _require_common_movement(level, used)
    # The averages are formed again without any unit that turns out to be unusable.
    while True:
        t, lags, usable = augmented_t(only_units(level, used), trend, rule)
        if not (used & ~usable).any():
            break
        used &= usable
    if (used.sum(axis=1) < FEWEST_UNITS).any():
        _require_own_movement(level)
    dropped = keep_units(used, periods, panel.layout, report, least=FEWEST_UNITS)
    clipped = np.clip(t, *TRUNCATION[trend])
    means = [np.mean(each, axis=1, where=used) for each in (t, clipped)]
    stat, kept = means[truncated][:, None], only_units(level, used)
    # With drifts the average stands in for a trend, which the tabulated null does not have.
    drifting = trend != "ct" and shared_choice(have_drifts(kept), "their drift")
    draws = bootstrap.number(difference(kept), used, panel, report, drifting, independent=False)
    if draws:
        nulls = (_null(each[None], trend, rule, truncated, drifting) for each in kept)
        pvalue, critical = bootstrap.tests(stat, nulls, ["lower"], draws, level[0].size)
    else:
        report.warn(
            "drift",
            "The series drift, and this test then over-rejects. Use trend='ct'.",
            drifting,
        )
        laws = [
            _null_law(n[kept], trend, rule, truncated)
            for n, kept in zip(periods, used, strict=True)
        ]
        critical = np.array(list(map(mean_t.lower_critical_values, laws, used.sum(axis=1))))
        pvalue = np.array(list(map(mean_t.lower_tail, stat, laws, used.sum(axis=1))))
    present = period_counts((level == level) & used[..., None])
    report.warn(
        "unbalanced",
        "The averages jump when units enter or leave, so this test depends on the units' levels "
        "and may be far off. Use xp.balance, or test='ips' with demean=True.",
        ((present > 0) & (present < used.sum(axis=1, keepdims=True))).any(axis=1),
    )
    details = {"untruncated": means[0], "truncated": means[1], **named_critical_values(critical)}
    return Outcome(stat, pvalue, stat * np.nan, used, dropped, {"t": t, "lags": lags}, details)


def _null(level: Array, trend: str, rule: LagRule, truncated: bool, drifting: bool) -> Statistics:
    level = as_if_integrated(level, unit.deterministics(trend, level.shape[2]))
    process = UnrelatedWalks([level], tied=drifting, timed=False, order=1 + spare_lags(level))

    def statistics(streams: Streams) -> Array:
        t, _, usable = augmented_t(process.draw(streams)[0], trend, rule)
        t = np.clip(t, *TRUNCATION[trend]) if truncated else t
        return np.mean(t, axis=1, where=usable, keepdims=True)

    return statistics


def _require_common_movement(level: Array, used: Array) -> None:
    """Averages that are only rounding error would enter the regressions as if they were data."""
    known = level == level
    means, (low, high) = period_means(level, known)[:, 0], unit_ranges([level], known)
    spread = np.fmax.reduce(means, axis=1) - np.fmin.reduce(means, axis=1)
    if ((spread < 1e-7 * np.fmax.reduce(high - low, axis=(1, 2))) & (used.sum(axis=1) > 2)).any():
        raise PanelError(
            "The period means have already been removed, as by time effects or csa(), so CIPS has "
            "no averages to use. Use test='ips'."
        )


def _require_own_movement(level: Array) -> None:
    """Units that are all a + b times one series are explained by their average, at any lag."""
    changes = difference(level)

    def compare(changes: Array, common: Array) -> tuple[Array, Array]:
        known = changes == changes
        own, common = np.where(known, changes, 0.0), np.where(known, common, 0.0)
        squares = np.vecdot(own, own)
        explained = ratio(np.vecdot(own, common) ** 2, np.vecdot(common, common))
        return (known.sum(axis=2) > 2) & (squares > 0), explained > (1 - 1e-10) * squares

    moves, follows = gather_units(compare, changes, period_means(changes, changes == changes))
    if ((moves.sum(axis=1) > 1) & (follows | ~moves).all(axis=1)).any():
        raise PanelError(
            "All units share the same series, but for its level or scale, so CIPS has nothing "
            "left once their average is removed. Test one unit's series with test='fisher', "
            "which is then its ADF test."
        )


def augmented_t(level: Array, trend: str, rule: LagRule) -> tuple[Array, Array, Array]:
    """Each unit's t ratio and lags, and whether it is usable."""

    def sums(level: Array) -> tuple[Array, Array]:
        columns = [shift(level, 1), *shifts(difference(level), range(rule.most + 1))]
        # Averages are taken after lagging, over the rows that a regression can use.
        masks = [
            unit.complete(columns[: max(place + 1, 2)] if rule.criterion else columns)
            for place in range(len(columns) if rule.criterion else 1)
        ]
        masks = masks * (len(columns) // len(masks))
        totals = [c.sum(axis=1, where=mask) for c, mask in zip(columns, masks, strict=True)]
        return np.array(totals), np.array([mask.sum(axis=1) for mask in masks])

    averages = list(ratio(*sum_units(sums, level), np.nan)[:, :, None])  # type: ignore[call-arg]
    averages[0] = unit.about_its_mean(averages[0], trend)

    def regress(level: Array) -> tuple[Array, Array, Array]:
        fit, lags = dickey_fuller(level, trend, rule, [averages])
        return fit.t, lags, fit.usable

    return gather_units(regress, level)


def _null_law(lengths: Array, trend: str, rule: LagRule, truncated: bool) -> Array:
    n, law = len(lengths), None
    if not (truncated or rule.criterion) and n >= FEWEST_FOR_TABLE:
        law = tabulated_cips_cumulants(lengths, trend, rule.most)
    if law is None:
        places = np.linspace(0, n - 1, min(n, SIMULATED_UNITS)).round().astype(int)
        sample = tuple(np.sort(lengths)[places].tolist())
        law = simulated_cumulants(sample, trend, rule, truncated, SIMULATED_PANELS)
    return law


@lru_cache(maxsize=64)
def simulated_cumulants(
    lengths: tuple[int, ...], trend: str, rule: LagRule, truncated: bool, panels: int
) -> Array:
    length = max(lengths)
    blanks = np.where(np.arange(length)[::-1] < np.array(lengths)[:, None], 0.0, np.nan)

    def simulate(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        shocks = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1, length))
        t, _, usable = augmented_t(shocks.cumsum(axis=2) + blanks, trend, rule)
        t = t[usable.all(axis=1)]
        return np.clip(t, *TRUNCATION[trend]) if truncated else t

    return mean_t.cumulants(simulate, len(lengths), length, panels)
