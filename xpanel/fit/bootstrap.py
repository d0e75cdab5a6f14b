"""Bootstrap intervals and p-values for an estimator's own t statistic."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xpanel.arrays import Array
from xpanel.errors import PanelError, XPanelError, collected_warnings, require_integer, warn
from xpanel.fit.batches import fit_slices
from xpanel.fit.refit import calibrate, remembered, stored_panel
from xpanel.fit.routes import choose_route
from xpanel.formula.design import build_design
from xpanel.formula.evaluate import LEARNT
from xpanel.formula.expression import tree_of, variables
from xpanel.inference.hypothesis import critical_value
from xpanel.lazy import needs_memory
from xpanel.methods.core.contract import Options
from xpanel.methods.sieve import Sieve
from xpanel.panel.stored import StoredPanel
from xpanel.repeats import in_blocks, stream
from xpanel.results.derived import values_by_term
from xpanel.results.predict import reduced_form
from xpanel.results.record import Record
from xpanel.results.trust import persistence

BLOCK_CELLS = 500_000
_MOST_PERSISTENT = 0.65

Resampler = Callable[[Sequence[np.random.Generator]], StoredPanel]


def bootstrap(
    record: Record,
    draws: int,
    seed: int,
    level: float,
    null: Mapping[str, float] | float,
    progress: bool,
    parallel: bool,
    context: Mapping[str, Any] | None,
) -> xr.Dataset:
    critical_value(level)
    draws = require_integer("draws", draws, max(round(2 / (1 - level)) - 1, 19), 1_000_000)
    seed, nulls = (
        require_integer("seed", seed, 0, 2**63),
        values_by_term("null", null, record.terms),
    )
    by_unit = record.options["pooling"] == "mean_group" or record.method in ("cce", "pc1", "pc2")
    if "slag(" in record.formula.replace(" ", ""):
        raise XPanelError("There is no bootstrap for a model with slag(...).")
    if not by_unit and (record.method == "dgls" or record.spec.factors):
        raise XPanelError(
            f"There is no bootstrap for method={record.method!r}. It serves pooled OLS, FM-OLS, "
            "DOLS and spatial fits, and mean-group and CCE fits."
        )
    if record.chunked == "units":
        raise needs_memory("The bootstrap")
    context = remembered(record, context)
    if any("exact fit" in said["warnings"] for said in record.slices):
        raise PanelError("The model fits exactly, so there is nothing to resample.")
    if by_unit:
        _require_own_data(record, context)
    if record.method in ("dols", "d2sls") and (persistence(record) > _MOST_PERSISTENT).any():
        warn(
            "With errors this persistent, the bootstrap of DOLS and D2SLS still rejected 11-17% of "
            "true nulls in simulations. Prefer method='dgls'."
        )
    gaps, scores = np.full((2, record.layout.n_slices, draws, len(record.terms)), np.nan)
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        one = record.one_slice(int(index))
        truth, resample = _unit_resampler(one) if by_unit else _sieve_resampler(one, context)
        params, errors = _refits(one, resample, context, draws, seed, progress, parallel)
        gaps[index], scores[index] = params - truth, (params - truth) / errors
    table = _table(record, gaps, scores, nulls, level)
    return table.assign_attrs(
        kind="unit" if by_unit else "sieve", draws=draws, seed=seed, level=level
    )


def _refits(
    record: Record,
    resample: Resampler,
    context: dict,
    draws: int,
    seed: int,
    progress: bool,
    parallel: bool,
) -> tuple[Array, Array]:
    route, options = choose_route(record.spec, record.method), Options(**record.options)

    # With a basis or a scale of its own, each draw's coefficients would mean something else.
    learnt = {(LEARNT, code): state for code, state in record.slices[0]["state"].items()}

    def run(block: range) -> Array:
        with collected_warnings():
            panel = resample([stream(seed, draw) for draw in block])
            panel = replace(panel, presets={**panel.presets, **learnt})
            found = fit_slices(record.spec, panel, context, route, options)
        if found.terms != record.terms:
            return np.full((2, len(block), len(record.terms)), np.nan)
        return np.stack([found.params, found.errors])

    size = BLOCK_CELLS // (record.layout.n_units * record.layout.calendar.size)
    params, errors = np.concatenate(
        in_blocks(run, draws, min(size, 100), "Bootstrap", progress, parallel), axis=1
    )
    failed = np.isnan(params).any(axis=1).sum()
    if failed > draws / 2:
        raise PanelError(f"{failed} of {draws} draws could not be fitted: the panel is too small.")
    if failed:
        warn(f"{failed} of {draws} bootstrap draws could not be fitted, and are left out.")
    return params, errors


def _require_own_data(record: Record, context: dict) -> None:
    """Only variables in the data move with the units that are drawn."""
    spec, roles = record.spec, record.layout.roles
    codes = [spec.response.code, *(factor.code for factor in spec.regressor_factors)]
    codes += [slope for effect in spec.effects for slope in effect.slopes]
    names = {
        name
        for code in (*codes, *(spec.csa.extra if spec.csa else ()))
        for name in variables(tree_of(code))
    }
    for name in names - record.inputs.keys():
        if name in (*roles.entity, "entity") or isinstance(context.get(name), xr.DataArray):
            raise XPanelError(
                f"To resample units, {name!r} must be a variable of its own in the data."
            )
    if record.options["cluster"] is not None:
        raise XPanelError("This bootstrap draws units, not clusters of them. Fit without cluster=.")


def _unit_resampler(record: Record) -> tuple[Array, Resampler]:
    """Draw whole units with replacement. Averages and period means are formed again each time."""
    used = np.flatnonzero(record.arrays["unit_nobs"][0])

    def resample(streams: Sequence[np.random.Generator]) -> StoredPanel:
        chosen = np.tile(np.arange(record.layout.n_units), (len(streams), 1))
        chosen[:, used] = [each.choice(used, len(used)) for each in streams]
        grouping = {group for effect in record.spec.effects for group in effect.groups}
        inputs = {
            name: each
            if each.values.shape[1] == 1 or name in grouping
            else each._replace(values=np.asarray(each.values)[0, chosen])
            for name, each in record.inputs.items()
        }
        return stored_panel(record, len(streams), inputs)

    return record.params[0], resample


def _sieve_resampler(record: Record, context: dict) -> tuple[Array, Resampler]:
    """Simulate from the calibrated estimate, so that the draws show the estimator's own bias."""
    calibrated = calibrate(record, context)
    if calibrated.terms != record.terms:
        raise PanelError("Dynamic GLS codes this model's categories differently; no bootstrap.")
    spec, params = record.spec, calibrated.params
    design = build_design(spec, stored_panel(record), context)
    sieve, state = Sieve(design, params), design.state

    def resample(streams: Sequence[np.random.Generator]) -> StoredPanel:
        response, paths = sieve.draw(streams)
        panel = stored_panel(record, len(streams), presets=paths)
        try:
            drawn = build_design(spec, panel, context, state)
        except PanelError as error:
            raise PanelError(
                f"The bootstrap draws new paths of the regressors, and on them {error}"
            ) from None
        for column in drawn.exogenous:
            response = response + params[0, record.terms.index(column.label)] * column.values
        if spec.spatial:
            response = reduced_form(response, params[0], record, drawn)
        return replace(panel, presets={**panel.presets, spec.response.code: response})

    return params[0], resample


def _table(record: Record, gaps: Array, scores: Array, nulls: Array, level: float) -> xr.Dataset:
    """Equal-tailed percentile-t intervals, and the p-values that go with them."""
    params, errors = record.params, record.errors
    t, n = ((params - nulls) / errors)[:, None], np.count_nonzero(~np.isnan(scores), axis=1)
    tails = np.minimum((scores <= t).sum(axis=1), (scores >= t).sum(axis=1))
    # A slice without an estimate has no draws; zeros spare it NumPy's complaints.
    gaps, scores = (np.where(n[:, None] > 0, each, 0.0) for each in (gaps, scores))
    low, high = np.nanquantile(scores, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    columns = {
        "estimate": params,
        "std_error": errors,
        "bias": np.nanmean(gaps, axis=1),
        "bootstrap_std_error": np.nanstd(gaps, axis=1, ddof=1),
        "pvalue": np.minimum(2 * (tails + 1) / (n + 1), 1),
        "lower": params - errors * high,
        "upper": params - errors * low,
    }
    return xr.Dataset(
        {k: record.label(np.where(n > 0, v, np.nan), "term") for k, v in columns.items()}
    )
