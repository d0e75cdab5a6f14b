"""One model fitted on each of a run of windows, which form a batch dim."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError, read_context, require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.notes import collected_warnings
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS
from xpanel.formula.functions import observed
from xpanel.results.fitting import fit_record, fit_slices, parse_formula
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import Context, learnt_scales, remembered
from xpanel.results.subsamples import with_subset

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
    last_labels = _last_labels(whole, length, context)
    ends, positions = calendar.positions[last_labels], np.sort(calendar.positions)
    starts = positions[positions.searchsorted(ends - (length or calendar.size) + 1)]
    windows = np.tile(np.c_[starts, ends], (layout.n_slices, 1))
    layout = replace(layout, batch={**layout.batch, WINDOW: calendar.labels[last_labels]})
    panel = replace(stored_panel(replace(whole, layout=layout)), windows=windows)
    context, scales = remembered(whole, context), learnt_scales(whole)
    record = fit_slices(whole.spec, panel, context, whole.estimator, whole.fit_options, scales)
    record = with_subset(record, whole.subset)

    # The plot of stability draws the estimate from all periods beside those of the windows.
    overall = _comparable_params(whole, record).repeat(len(ends), axis=0)
    return replace(record, arrays=record.arrays | {"whole sample": overall})


def _comparable_params(whole: Record, windows: Record) -> Array:
    """The coefficients of `whole` on the terms of the `windows`; NaN for another contrast."""
    params = np.full((len(whole.params), len(windows.terms)), np.nan)
    overall = dict(zip(whole.terms, whole.codings, strict=True))
    for place, (term, own) in enumerate(zip(windows.terms, windows.codings, strict=True)):
        if term in overall and own.get("bases") == overall[term].get("bases"):
            params[:, place] = whole.params[:, whole.terms.index(term)]
    return params


def _last_labels(whole: Record, length: int | None, context: Context) -> Array:
    """Where each window's last period stands among the calendar's labels, in order of time.

    The windows run over the periods that have the formula's variables, whatever the options.
    """
    panel, context = stored_panel(whole), read_context(context)
    variables = []
    for name in whole.spec.names:
        if name in whole.inputs:
            variables.append(panel.get(name))
        elif name not in panel.names and isinstance(context.get(name), xr.DataArray):
            variables.append(panel.adopt(context[name], name))
    complete = reduce(np.logical_and, map(observed, variables), np.asarray(panel.present))
    first, last = np.flatnonzero(complete.any(axis=(0, 1)))[[0, -1]]
    n_periods = int(last - first + 1)
    if length is None:
        shortest = min(tuning.SHORTEST_RECURSIVE_WINDOW, n_periods // 2 + 1)
    else:
        shortest = require_integer(f"With {n_periods} periods, window", length, 2, n_periods)
    positions = whole.layout.calendar.positions
    order = np.argsort(positions)
    return order[np.isin(positions[order], range(first + shortest - 1, last + 1))]
