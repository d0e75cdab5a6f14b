"""Singletons: observations that are alone in a level of an effect, which then fits them exactly.

They carry no information on the slopes. reghdfe drops them, and plm keeps them. Here
they stay in the sample, and so count among the observations and in small-sample factors.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.messages import Listing, count, show
from xpanel._utils.notes import NoteKind, Report
from xpanel.formula.design import Design, NamedEffect

SINGLETONS = NoteKind(
    "singletons",
    "note",
    "{variable} has {n_singletons}, alone in a level: {levels:3}. They count as observations, but "
    "do not inform the slopes.",
    brief="Singletons of {variable} are counted as observations.",
)
MOSTLY_SINGLETONS = NoteKind(
    "mostly_singletons",
    "warning",
    "Most observations are singletons of {variable} ({n:,}: {levels:3}), and do not inform the "
    "slopes.",
    "Use coarser groups; or, for an instrument z, 'y ~ x | entity | e ~ z'.",
    "Most observations are singletons of {variable}.",
)


def report_singletons(design: Design, mask: Array, report: Report) -> None:
    """Note the singletons in the sample `mask`. A unit with one period is dropped elsewhere."""
    for named in design.effects:
        if not (named.effect.is_unit_specific and named.effect.cells is None):
            _report_effect(named, named.effect.level_counts(mask), report)


def _report_effect(named: NamedEffect, counts: Array, report: Report) -> None:
    """`counts` are the observations in each level: ``(batch, level)``."""
    alone = counts == 1
    if not alone.any():
        return
    used, labels = named.level_labels()
    names = labels if labels.nlevels > 1 else labels.get_level_values(0)

    def levels(index: int) -> Listing:
        own = names[alone[index, used]].tolist()
        return Listing(own, map(show, own))

    n = np.count_nonzero(alone, axis=1)
    are_most = n > counts.sum(axis=1) / 2
    values = {"variable": named.spec.group_label, "n": n, "levels": levels}
    report.add(MOSTLY_SINGLETONS, are_most, **values)
    report.add(
        SINGLETONS,
        (n > 0) & ~are_most,
        n_singletons=lambda index: count(n[index], "singleton"),
        **values,
    )
