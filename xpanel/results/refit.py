"""Fitting a record's model again, on the inputs that it keeps or on panels drawn from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, read_context
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.base import Options
from xpanel.estimators.cointegration.dgls import CALIBRATED, DYNAMIC_GLS
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.design import Design, build_design
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.identity import identity
from xpanel.formula.parser import parse, with_averages
from xpanel.panel.stored import StoredPanel
from xpanel.results.fitting import fit_slices
from xpanel.results.record import Record, stored_panel
from xpanel.transforms.series import summarised

# The user's ``context=``. A record keeps its constants and weights, but not its functions.
Context = Mapping[str, Any] | None


class Call(NamedTuple):
    """What `xp.fit` is asked, apart from the data."""

    formula: str
    method: str
    options: Options

    def fit(self, record: Record, context: Context, drawn: StoredPanel | None = None) -> Record:
        """On the data of `record`, or on panels `drawn` from it."""
        spec = parse(self.formula)
        estimator = choose_estimator(spec, self.method)
        context = remembered(record, context)
        if drawn is None:
            return fit_slices(spec, stored_panel(record), context, estimator, self.options)
        scales = [] if record.layout.batch else learnt_scales(record)
        return fit_slices(spec, drawn, context, estimator, self.options, scales)


def learnt_scales(record: Record) -> list[dict[str, Any]]:
    """What each slice's design learnt from its data, but for the levels of categoricals.

    With a basis or scale of its own, each draw's or window's coefficients would mean something
    else.
    """
    states = [each.state or {} for each in record.slices]
    return [{name: value for name, value in state.items() if name != "levels"} for state in states]


def own_call(record: Record, **changes: Any) -> Call:
    """The call that made `record`, with any `changes` to its `Options`."""
    return Call(record.formula, record.method, replace(record.fit_options, **changes))


def smooth_call(record: Record, averages: bool = False) -> Call:
    """The same model by smooth DOLS. Cross-section `averages` stand in for any factors."""
    spec = record.spec
    formula = with_averages(spec) if averages or spec.factors else record.formula
    options = Options(pooling=_rival_pooling(record), cov=ROBUST, weights=record.weighted_by)
    return Call(formula, SMOOTH_DOLS.name, options)


def gls_call(record: Record) -> Call | None:
    """The same model by dynamic GLS, or None if that cannot fit it."""
    if not record.estimator.second_opinion or DYNAMIC_GLS.changes_needed(record.spec):
        return None
    if record.weighted_by is not None and not DYNAMIC_GLS.weights:
        return None
    pooling = _rival_pooling(record)
    if pooling not in DYNAMIC_GLS.covariances:
        return None
    return Call(record.formula, DYNAMIC_GLS.name, Options(pooling=pooling, cov=CALIBRATED))


def _rival_pooling(record: Record) -> str:
    """A mean group is compared with a mean group, and any other fit with a pooled one."""
    return "mean_group" if record.options["pooling"] == "mean_group" else "pooled"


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
    return summarised(values, ~np.isnan(record.resids))


def remembered(record: Record, context: Context) -> dict[str, Any]:
    """`context`, with the constants that the fit's own context had."""
    state = next(each.state for each in record.slices if each.state is not None)
    return {**state.get("constants", {}), **read_context(context)}
