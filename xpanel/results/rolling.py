"""One model fitted on each of a run of windows, which form a batch dim."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError, require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.notes import collected_warnings
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import PRESENT
from xpanel.panel.stored import Input
from xpanel.results.fitting import fit_record, parse_formula
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import Context, own_call
from xpanel.results.subsamples import with_subset
from xpanel.transforms.series import all_observed

WINDOW = "window"


def rolling_record(formula: Any, data: Any, window: int | None, options: dict[str, Any]) -> Record:
    """All that `xp.rolling` does, but for wrapping the record in a `Result`."""
    spec = parse_formula(formula, data)
    if spec.breaks:
        raise FormulaError("Windows take the place of breaks(...). Remove it.")
    if spec.directives <= {"csa", "spatial"}:  # the formula names no estimator
        options = {"method": SMOOTH_DOLS.name} | options
    with collected_warnings():  # each window gives its own
        whole = fit_record(formula, data, **options)
    return _fit_windows(whole, window, options.get("context"))


def _fit_windows(whole: Record, length: int | None, context: Context) -> Record:
    """The model of `whole` on every span of `length` periods, or on all from the first."""
    layout, calendar = whole.layout, whole.layout.calendar
    if whole.chunked:
        raise needs_memory("xp.rolling")
    if whole.has_quantiles or WINDOW in (*layout.batch, *layout.roles.keys):
        raise PanelError(f"xp.rolling needs one quantile, and the dim name {WINDOW!r} for itself.")
    present = np.asarray(stored_panel(whole).present)
    last_labels = _last_labels(whole, present, length)
    n_windows = len(last_labels)
    layout = replace(layout, batch={**layout.batch, WINDOW: calendar.labels[last_labels]})
    require_memory(
        FLOAT_BYTES * layout.n_slices * present[0].size * len(whole.inputs),
        f"Laying out {n_windows:,} windows of {layout.describe_grid()}",
    )

    ends, time = calendar.positions[last_labels, None, None], np.arange(calendar.size)
    inside = (time <= ends) & (time > ends - (length or calendar.size))
    inputs = _windowed_inputs(whole, present, inside)
    panel = stored_panel(replace(whole, layout=layout), inputs)
    record = with_subset(own_call(whole).fit(whole, context, panel), whole.subset)

    # The plot of stability draws the estimate from all periods beside those of the windows.
    places = [whole.terms.index(term) for term in record.terms]
    overall = whole.params[:, places].repeat(n_windows, axis=0)
    return replace(record, arrays=record.arrays | {"whole sample": overall})


def _last_labels(whole: Record, present: Array, length: int | None) -> Array:
    """Where each window's last period stands among the calendar's labels, in order of time."""
    complete = all_observed(present, [each.values for each in whole.inputs.values()])
    first, last = np.flatnonzero(complete.any(axis=(0, 1)))[[0, -1]]
    n_periods = int(last - first + 1)
    if length is None:
        shortest = min(tuning.SHORTEST_RECURSIVE_WINDOW, n_periods // 2 + 1)
    else:
        shortest = require_integer(f"With {n_periods} periods, window", length, 2, n_periods)
    positions = whole.layout.calendar.positions
    order = np.argsort(positions)
    return order[np.isin(positions[order], range(first + shortest - 1, last + 1))]


def _windowed_inputs(whole: Record, present: Array, inside: Array) -> dict[str, Input]:
    """Each variable once for each window, missing outside it. `inside` is ``(window, 1, time)``."""

    def windowed(values: Array, outside: Any) -> Array:
        values = np.broadcast_to(values, (whole.layout.n_slices, *values.shape[1:]))
        kept = np.where(inside, values[:, None], outside)
        return kept.reshape(-1, *kept.shape[2:])

    # Groups keep their labels outside a window, since they must be the same in every slice.
    groups = {name for effect in whole.spec.effects for name in effect.groups}
    groups |= set(whole.inputs) - set(whole.spec.names)
    inputs = {PRESENT: Input(windowed(present, False))}
    for name, each in whole.inputs.items():
        if name == PRESENT:
            continue
        if each.values.shape[2] > 1 and name not in groups:
            inputs[name] = each._replace(values=windowed(each.values, np.nan))
        else:
            repeats = len(inside) if len(each.values) > 1 else 1
            inputs[name] = each._replace(values=each.values.repeat(repeats, axis=0))
    return inputs
