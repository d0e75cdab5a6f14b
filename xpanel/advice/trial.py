"""A fit's own call and the calibrated ones, on panels like its own."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.errors import PanelError, XPanelError, message_of, require_integer
from xpanel._utils.notes import collected_warnings
from xpanel._utils.replications import in_blocks, stream
from xpanel.covariance.hypothesis import critical_value
from xpanel.estimators.factor.amg import COMMON_PROCESS
from xpanel.panel.batches import NoSliceError
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import block_size
from xpanel.resampling.performance import performance
from xpanel.results.bootstrap import look_alikes
from xpanel.results.record import Record
from xpanel.results.refit import Call, Context, gls_call, own_call, smooth_call

OWN = "yours"
ALPHA = 0.05


def trial(
    record: Record,
    replications: int,
    world: str,
    seed: int,
    progress: bool,
    parallel: bool,
    context: Context,
) -> tuple[xr.Dataset, dict[str, str]]:
    """The figures over ``estimator`` and ``term``, and why an estimator is not among them."""
    replications = require_integer("replications", replications, 20, 1_000_000)
    seed = require_integer("seed", seed, 0, 2**63)
    process = look_alikes(record, context, world, "A trial")
    own = own_call(record)
    rivals = {"sdols": smooth_call(record), "dgls": gls_call(record)}
    calls = {OWN: own} | {name: call for name, call in rivals.items() if call and call != own}
    refusals: dict[str, str] = {}

    def outcomes(name: str, call: Call, drawn: StoredPanel) -> np.ndarray:
        by_term = np.full((3, drawn.shape[0], len(record.terms)), np.nan)
        try:
            fit = call.fit(record, context, drawn)
        except XPanelError as error:
            refusals[name] = error.reason if isinstance(error, NoSliceError) else message_of(error)
            return by_term
        margins = critical_value(1 - ALPHA, fit.df) * fit.errors
        for place, term in enumerate(record.terms):
            if term in fit.terms:
                at = fit.terms.index(term)
                by_term[:, :, place] = fit.params[:, at], margins[:, at], fit.converged
        return by_term

    def run(block: range) -> np.ndarray:
        with collected_warnings():
            drawn = process.draw([stream(seed, 0, number) for number in block])
            return np.stack([outcomes(name, call, drawn) for name, call in calls.items()], axis=1)

    parts = in_blocks(run, replications, block_size(record.layout), "Trial", progress, parallel)
    coords = {"estimator": list(calls), "term": list(record.terms)}
    estimate, margin, converged = (
        xr.DataArray(each, coords, ("estimator", "replication", "term"))
        for each in np.concatenate(parts, axis=2)
    )
    truth = xr.DataArray(record.params[0], {"term": list(record.terms)}, "term")
    if record.method == "amg":  # the panels have no true coefficient of the common process
        estimate, margin, truth = (
            each.drop_sel(term=COMMON_PROCESS, errors="ignore")
            for each in (estimate, margin, truth)
        )
    table = performance(estimate, margin, truth).assign(truth=truth)
    table["unconverged"] = ((converged == 0) & estimate.notnull()).any("term").sum("replication")
    usable = table["failed"] <= replications / 2
    reasons = {
        str(name): refusals.get(name, "Most of the panels could not be fitted.")
        for name in table["estimator"].values[~usable.values]
    }
    if OWN in reasons:
        raise PanelError(f"On panels like yours, your own call fails. {reasons[OWN]}")
    attrs = {"replications": replications, "world": world, "seed": seed}
    return table.sel(estimator=usable).assign_attrs(attrs), reasons
