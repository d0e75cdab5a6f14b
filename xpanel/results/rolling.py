"""One model fitted on each of a run of windows, which form a batch dim."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils.errors import FormulaError, PanelError, require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.notes import collected_warnings
from xpanel.estimators.registry import choose_estimator
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import PRESENT
from xpanel.panel.stored import Input
from xpanel.results.fitting import fit_record, fit_slices, parse_formula
from xpanel.results.record import Record
from xpanel.results.refit import own_call, remembered, stored_panel
from xpanel.results.subsamples import with_subset
from xpanel.transforms.series import all_observed

WINDOW = "window"
# Recursive estimates on fewer periods are too biased to show anything.
SHORTEST_RECURSIVE = 20


def rolling_record(formula: Any, data: Any, window: int | None, options: dict[str, Any]) -> Record:
    """All that `xp.rolling` does, but for wrapping the record in a `Result`."""
    spec = parse_formula(formula, data)
    if spec.breaks:
        raise FormulaError("Windows take the place of breaks(...). Remove it.")
    if spec.directives <= {"csa", "spatial"}:
        options = {"method": "sdols"} | options
    with collected_warnings():  # each window gives its own
        whole = fit_record(formula, data, **options)
    return fit_windows(whole, window, options.get("context"))


def fit_windows(whole: Record, length: int | None, context: Mapping[str, Any] | None) -> Record:
    """The model of `whole` on every span of `length` periods, or on all from the first."""
    layout, calendar = whole.layout, whole.layout.calendar
    if whole.chunked:
        raise needs_memory("xp.rolling")
    if whole.has_quantiles or WINDOW in (*layout.batch, *layout.roles.keys):
        raise PanelError(f"xp.rolling needs one quantile, and the dim name {WINDOW!r} for itself.")
    present = np.asarray(stored_panel(whole).present)
    complete = all_observed(present, [each.values for each in whole.inputs.values()])
    first, last = np.flatnonzero(complete.any(axis=(0, 1)))[[0, -1]]
    n = int(last - first + 1)
    shortest = min(SHORTEST_RECURSIVE, n // 2 + 1)
    if length is not None:
        shortest = require_integer(f"With {n} periods, window", length, 2, n)
    order = np.argsort(calendar.positions)
    order = order[np.isin(calendar.positions[order], range(first + shortest - 1, last + 1))]
    ends, time = calendar.positions[order, None, None], np.arange(calendar.size)
    inside = (time <= ends) & (time > ends - (length or calendar.size))
    layout = replace(layout, batch={**layout.batch, WINDOW: calendar.labels[order]})
    require_memory(
        FLOAT_BYTES * layout.n_slices * present[0].size * len(whole.inputs),
        f"Laying out {len(order):,} windows of {layout.describe_grid()}",
    )

    def windowed(values: Any, outside: Any) -> Any:
        values = np.broadcast_to(values, (whole.layout.n_slices, *values.shape[1:]))
        kept = np.where(inside, values[:, None], outside)
        return kept.reshape(layout.n_slices, *kept.shape[2:])

    # Groups keep their labels outside a window, since they must be the same in every slice.
    groups = {name for effect in whole.spec.effects for name in effect.groups}
    groups |= set(whole.inputs) - set(whole.spec.names)
    inputs = {PRESENT: Input(windowed(present, False))}
    for name, each in whole.inputs.items():
        if name != PRESENT and each.values.shape[2] > 1 and name not in groups:
            inputs[name] = each._replace(values=windowed(each.values, np.nan))
        elif name != PRESENT:
            repeats = len(order) if len(each.values) > 1 else 1
            inputs[name] = each._replace(values=each.values.repeat(repeats, axis=0))
    panel = stored_panel(replace(whole, layout=layout), inputs=inputs)
    # With a basis or scale of its own, each window's coefficients would mean something else.
    learnt = None
    if not whole.layout.batch:
        learnt = {k: v for k, v in (whole.slices[0].state or {}).items() if k != "levels"}
    estimator, options = choose_estimator(whole.spec, whole.method), own_call(whole).options
    record = fit_slices(whole.spec, panel, remembered(whole, context), estimator, options, learnt)
    places = [whole.terms.index(term) for term in record.terms]
    overall = whole.params[:, places].repeat(len(order), axis=0)
    record = with_subset(record, whole.subset)
    return replace(record, arrays=record.arrays | {"whole sample": overall})
