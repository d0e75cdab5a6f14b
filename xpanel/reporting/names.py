"""How summaries, tables and plots name the parts of a fit."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.messages import count
from xpanel.formula.spec import bare
from xpanel.panel.layout import Layout
from xpanel.results.record import Record


def method_name(record: Record) -> str:
    """The estimator's short title, such as ``"FM-OLS"``."""
    if record.corrects_errors and record.spec.csa:
        # With cross-section averages, the literature calls the mean group CS-ARDL.
        is_mean_group = record.options["pooling"] == "mean_group"
        return "CS-ARDL" if is_mean_group else f"CS-{record.estimator.short_title}"
    return record.estimator.short_title


def estimator_name(record: Record) -> str:
    """The method, with its pooling unless that goes without saying."""
    pooling = record.options["pooling"]
    if pooling == "pooled" or len(record.estimator.covariances) == 1:
        return method_name(record)
    return f"{method_name(record)} ({pooling.replace('_', ' ')})"


def covariance_name(record: Record) -> str:
    """Such as ``"Driscoll-Kraay"`` or ``"cluster (state)"``."""
    options = record.fit_options
    if "cluster" not in options.cov.options:
        return options.cov.short_title
    roles = _role_names(record)
    return f"cluster ({', '.join(roles.get(name, name) for name in options.clusters)})"


def effect_names(record: Record) -> list[str]:
    """Such as ``"state effects"`` and ``"state trends"``."""
    roles, clock = _role_names(record), record.layout.roles.time_names
    names = []
    for effect in record.spec.effects:
        group = "-".join(roles.get(name, name) for name in effect.groups)
        if effect.intercept:
            names.append(f"{group} effects")
        for slope in effect.slopes:
            names.append(
                f"{group} trends" if slope in clock else f"{group} slopes on {bare(slope)}"
            )
    return names


def panel_shape(layout: Layout, complete: Array, has_data: Array) -> str:
    """A panel's size, balance and gaps, in a few sentences.

    `complete` marks the cells ``(unit, time)`` to count, and `has_data` the units that exist.
    """
    periods = np.flatnonzero(complete.any(axis=0))
    if not len(periods):
        return "No observation is complete."
    counts = complete.sum(axis=1)
    lengths = counts[counts > 0]
    first, last = (layout.calendar.label(position) for position in periods[[0, -1]])
    sentences = [
        f"{count(len(lengths), 'unit')} ({' x '.join(layout.roles.entity)}), {first} to {last}, "
        f"time step {layout.calendar.describe()}; {count(lengths.sum(), 'complete observation')}."
    ]
    if lengths.min() == len(periods):
        sentences.append(f"Balanced, with {count(len(periods), 'period')}.")
    else:
        sentences.append(f"Unbalanced: {lengths.min()} to {lengths.max()} periods per unit.")

    # A unit has a gap if its first and last observations span more periods than it has.
    spans = complete.shape[1] - complete.argmax(axis=1) - complete[:, ::-1].argmax(axis=1)
    has_gaps = (counts > 0) & (spans > counts)
    sentences.append(
        f"Gaps within {layout.name_units(has_gaps)}." if has_gaps.any() else "No gaps."
    )
    empty = has_data & (counts == 0)
    if empty.any():
        sentences.append(f"No complete observation for {layout.name_units(empty)}.")
    return " ".join(sentences)


def _role_names(record: Record) -> dict[str, str]:
    """The user's names for what a formula may call ``entity`` and ``time``."""
    roles = record.layout.roles
    return {"entity": "-".join(roles.entity), "time": roles.time}
