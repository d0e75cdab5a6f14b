"""Notes on a statistic that one unit, or one pair of units, carries alone.

A panel statistic is read as evidence about the panel. But most are sums of unbounded terms, so that
one pegged currency or one break in a series can decide them. Arrays are ``(batch, unit)``.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.panel.layout import Layout

UNIT_CARRIES_TEST = NoteKind(
    "unit_carries_test",
    "note",
    "{units} alone gives most of the evidence against the null in {statistic}.",
    "Look at that series, and test again without it.",
)
PAIR_CARRIES_TEST = NoteKind(
    "pair_carries_test",
    "note",
    "One pair, {units}, with a correlation of {correlation:.2f}, gives most of the evidence "
    "against the null.",
    "Test again without one of them.",
    brief="One pair, {units}, gives most of the evidence against the null.",
)
UNIT_OUTWEIGHS_REST = NoteKind(
    "unit_outweighs_rest",
    "note",
    "{units} varies so much more than the other units that it has about {share:.0%} of the weight "
    "in {statistic}.",
    "Check its scale, or test again without it.",
    brief="{units} has nearly all the weight in {statistic}.",
)


def dominates(largest: Array, second: Array, typical: Array, total: Array) -> Array:
    """Whether the `largest` term gives most of a positive `total`, and stands apart from the rest.

    Terms are measured from their null mean. Without the second condition, any narrow rejection
    would seem to be owed to one of them.
    """
    stands_apart = largest - typical > tuning.TEST_OUTLIER_RATIO * (second - typical)
    return stands_apart & (total > 0) & (largest > tuning.DOMINANT_SHARE * total)


def report_dominant_unit(
    statistic: str, excess: Array, used: Array, pvalue: Array, layout: Layout, report: Report
) -> None:
    """Name the unit to which a rejection is mostly owed, if there is one.

    `excess` is each unit's term of the statistic less its null mean, positive towards rejection.
    """
    n_units = used.sum(axis=1)
    if n_units.max() < tuning.TEST_INFLUENCE_MIN_UNITS:
        return
    ranked = -np.sort(np.where(used, -excess, np.nan), axis=1)  # Unused units come last.
    median = ranked[np.arange(len(ranked)), n_units // 2]
    is_dominant = dominates(ranked[:, 0], ranked[:, 1], median, np.nansum(ranked, axis=1))
    rejects = pvalue <= tuning.TEST_INFLUENCE_LEVEL
    report.add(
        UNIT_CARRIES_TEST,
        is_dominant & rejects & (n_units >= tuning.TEST_INFLUENCE_MIN_UNITS),
        units=lambda index: layout.name_units(used[index] & (excess[index] == ranked[index, 0])),
        statistic=statistic,
    )


def report_dominant_t_ratio(
    statistic: str,
    t: Array,
    used: Array,
    pvalue: Array,
    critical: Array,
    layout: Layout,
    report: Report,
) -> None:
    """`report_dominant_unit` for a mean t ratio, measured from its 10% `critical` value."""
    report_dominant_unit(statistic, critical[:, :1] - t, used, pvalue[:, 0], layout, report)


def report_heavy_unit(
    statistic: str, weights: Array, used: Array, layout: Layout, report: Report
) -> None:
    """Name a unit that has nearly all the `weights` in a pooled test, whatever its verdict."""
    weights = np.where(used, weights, 0.0)
    largest = weights.max(axis=1)
    share = ratio(largest, weights.sum(axis=1))
    has_others = used.sum(axis=1) >= tuning.TEST_INFLUENCE_MIN_UNITS
    report.add(
        UNIT_OUTWEIGHS_REST,
        has_others & (share > tuning.OVERWHELMING_SHARE),
        units=lambda index: layout.name_units(weights[index] == largest[index]),
        share=share,
        statistic=statistic,
    )
