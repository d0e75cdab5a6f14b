"""Fitting a result's model again, on the inputs that it keeps or on panels drawn from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, read_context
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.base import Options
from xpanel.estimators.cointegration.dgls import CALIBRATED
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.design import Design, build_design
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.identity import identity
from xpanel.formula.parser import parse, with_averages
from xpanel.panel.stored import Input, StoredPanel
from xpanel.results.fitting import fit_slices
from xpanel.results.record import Record
from xpanel.transforms.series import summarised

Context = Mapping[str, Any] | None


class Call(NamedTuple):
    """What `xp.fit` is asked, apart from the data."""

    formula: str
    method: str
    options: Options

    def fit(self, record: Record, context: Context, drawn: StoredPanel | None = None) -> Record:
        """On the data of `record`, or on panels `drawn` from its one slice."""
        spec, learnt = parse(self.formula), None
        if drawn is not None:
            # With a basis or scale of its own, each draw's coefficients would mean something else.
            learnt = {k: v for k, v in (record.slices[0].state or {}).items() if k != "levels"}
        panel, estimator = drawn or stored_panel(record), choose_estimator(spec, self.method)
        return fit_slices(spec, panel, remembered(record, context), estimator, self.options, learnt)


def own_call(record: Record, **changes: Any) -> Call:
    return Call(record.formula, record.method, replace(record.fit_options, **changes))


def smooth_call(record: Record, averages: bool = False) -> Call:
    """The same model by smooth DOLS, in which averages stand in for factors."""
    spec = record.spec
    formula = with_averages(spec) if averages or spec.factors else record.formula
    pooling = "mean_group" if record.options["pooling"] == "mean_group" else "pooled"
    return Call(formula, "sdols", Options(pooling=pooling, cov=ROBUST, weights=record.weighted_by))


def gls_call(record: Record) -> Call | None:
    """The same model by dynamic GLS, if that has such a model."""
    spec = record.spec
    if record.weighted_by is not None:
        return None
    if spec.csa or spec.factors or record.options["pooling"] == "mean_group":
        return None
    return Call(record.formula, "dgls", Options(cov=CALIBRATED))


def stored_panel(
    record: Record, n_draws: int | None = None, inputs: Mapping[str, Input] | None = None
) -> StoredPanel:
    """The panel of a fit; or a batch of `n_draws` others, with other `inputs`."""
    layout = record.layout
    layout = layout if n_draws is None else replace(layout, batch={"draw": pd.RangeIndex(n_draws)})
    slices, inputs = np.arange(layout.n_slices), inputs or record.inputs
    return StoredPanel(
        xr.Dataset(), layout, slices, record.chunked, inputs=inputs, presets=record.weights
    )


def stored_design(record: Record, context: Context) -> Design:
    """The design of a single fit, without the units that were dropped, and without weights."""
    design = build_design(record.spec, stored_panel(record), remembered(record, context))
    return design.without(record.dropped)


def sample_summary(record: Record, code: str) -> Array:
    """The least, greatest and mean value of an expression in the sample: ``(slice, 3)``."""
    for stored, summary in record.summaries.items():
        if identity(stored) == identity(code):
            return summary
    try:
        values = Evaluator(stored_panel(record), remembered(record, None), {}).numbers(code)
    except XPanelError:
        if code not in record.ranges:
            raise
        # Stored without its mean, by an earlier release, and made by a function of the user's.
        return np.c_[record.ranges[code], np.full(record.layout.n_slices, np.nan)]
    return summarised(values, record.resids == record.resids)


def remembered(record: Record, context: Context) -> dict[str, Any]:
    context = read_context(context)
    state = next(each.state for each in record.slices if each.state is not None)
    return {**state.get("constants", {}), **context}
