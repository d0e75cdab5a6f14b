"""A Monte Carlo study of a fit's own call, smooth DOLS and dynamic GLS, on panels like its own.

In the look-alike panels the fit's estimates are the truth, so the share of tests that reject them
is the size. `reporting.trial` lays out the figures.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, message_of, require_integer
from xpanel._utils.notes import collected_warnings
from xpanel._utils.replications import in_blocks, stream
from xpanel.advice.check import require_second_opinion
from xpanel.covariance.hypothesis import critical_value
from xpanel.panel.batches import NoSliceError
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import block_size
from xpanel.resampling.performance import performance
from xpanel.results.bootstrap import look_alikes
from xpanel.results.record import Record
from xpanel.results.refit import Call, Context, gls_call, own_call, smooth_call

OWN = "yours"  # the label of the user's call; the others are labelled by their methods
LEVEL = 0.05


@dataclass(frozen=True)
class TrialRecord:
    """What a trial found.

    Attributes
    ----------
    table
        As in `Trial`: size, bias, RMSE and interval length over ``estimator`` and ``term``.
    left_out
        For each estimator that failed on most panels, the error that it gave.
    """

    table: xr.Dataset
    left_out: dict[str, str]

    @property
    def sizes(self) -> xr.DataArray:
        """The size of each estimator's worst test."""
        return self.table["size"].max("term")

    @property
    def relative_rmse(self) -> xr.DataArray:
        """The largest ratio, over the terms, of each estimator's RMSE to that of the user's."""
        rmse = self.table["rmse"]
        return (rmse / rmse.sel(estimator=OWN)).max("term")

    @property
    def worst_term(self) -> str:
        """The term whose test, in the user's call, rejects the truth most often."""
        return self.table["size"].sel(estimator=OWN).idxmax("term").item()

    @property
    def recommended(self) -> str | None:
        """The user's call if it holds its size; or else the most precise that does, if any does."""
        holds_size = self.sizes <= tuning.TOLERABLE_SIZE
        if holds_size.sel(estimator=OWN):
            return OWN
        if not holds_size.any():
            return None
        return self.relative_rmse.sel(estimator=holds_size).idxmin("estimator").item()


def run_trial(
    record: Record,
    replications: int,
    world: str,
    seed: int,
    progress: bool,
    parallel: bool,
    context: Context,
) -> TrialRecord:
    """Fit every call to the same look-alike panels. The arguments are those of `Result.trial`."""
    require_second_opinion(record, "A trial")
    replications = require_integer("replications", replications, 20, 1_000_000)
    seed = require_integer("seed", seed, 0, 2**63)
    process = look_alikes(record, context, world, "A trial")
    calls = _calls(record)
    errors: dict[str, str] = {}

    def run(block: range) -> Array:
        outcomes = np.full((3, len(calls), len(block), len(record.terms)), np.nan)
        with collected_warnings():
            panels = process.draw([stream(seed, 0, number) for number in block])
            for place, (label, call) in enumerate(calls.items()):
                try:
                    outcomes[:, place] = _outcomes(call, record, context, panels)
                except NoSliceError as error:
                    errors[label] = error.reason
                except XPanelError as error:
                    errors[label] = message_of(error)
        return outcomes

    blocks = in_blocks(run, replications, block_size(record.layout), "Trial", progress, parallel)
    table = _performance(record, list(calls), np.concatenate(blocks, axis=2))

    usable = table["failed"] <= replications / 2
    left_out = {
        str(label): errors.get(label, "Most of the panels could not be fitted.")
        for label in table["estimator"].values[~usable.values]
    }
    if OWN in left_out:
        raise PanelError("On panels like yours, your own call fails. " + left_out[OWN])
    table = table.assign_attrs(replications=replications, world=world, seed=seed)
    return TrialRecord(table.sel(estimator=usable), left_out)


def _calls(record: Record) -> dict[str, Call]:
    """The user's call, and each calibrated one that has such a model and differs from it."""
    calls = {OWN: own_call(record)}
    for call in (smooth_call(record), gls_call(record)):
        if call is not None and call != calls[OWN]:
            calls[call.method] = call
    return calls


def _outcomes(call: Call, record: Record, context: Context, panels: StoredPanel) -> Array:
    """Estimates, margins of error and convergence: ``(3, replication, term of record)``."""
    fit = call.fit(record, context, panels)
    margins = critical_value(1 - LEVEL, fit.df) * fit.errors
    outcomes = np.full((3, panels.shape[0], len(record.terms)), np.nan)
    for place, term in enumerate(record.terms):
        if term in fit.terms:
            column = fit.terms.index(term)
            outcomes[:, :, place] = fit.params[:, column], margins[:, column], fit.converged
    return outcomes


def _performance(record: Record, labels: list[str], outcomes: Array) -> xr.Dataset:
    """The trial's table, from `_outcomes` of all calls: ``(3, estimator, replication, term)``."""
    terms = list(record.terms)
    coords, dims = {"estimator": labels, "term": terms}, ("estimator", "replication", "term")
    estimate, margin, converged = (xr.DataArray(each, coords, dims) for each in outcomes)
    truth = xr.DataArray(record.params[0], {"term": terms}, "term")
    # The panels have no true value for a coefficient that is no part of the model.
    modelled = [term for term in terms if term not in record.estimator.nuisance_terms]
    estimate, margin, truth = (each.sel(term=modelled) for each in (estimate, margin, truth))
    table = performance(estimate, margin, truth).assign(truth=truth)
    table["unconverged"] = ((converged == 0) & estimate.notnull()).any("term").sum("replication")
    return table
