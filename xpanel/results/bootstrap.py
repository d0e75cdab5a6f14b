"""Resampling a fit: which scheme suits it, and the refits of what that scheme draws.

`bootstrap` is `Result.bootstrap`. `look_alikes` is the process behind `Result.trial` and
`xp.simulate.like`. The drawing itself is in `resampling`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import (
    FormulaError,
    PanelError,
    XPanelError,
    message_of,
    require_choice,
    require_integer,
)
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import joined, message, option
from xpanel._utils.notes import NoteKind, Report, collected_warnings, warn
from xpanel._utils.replications import in_blocks, stream
from xpanel._utils.threads import with_own_threads
from xpanel.covariance.hypothesis import require_level
from xpanel.estimators.core.averages import averages
from xpanel.estimators.registry import estimators_for
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.identity import calls, terms_of_the_response
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.bootstrap import UnitDraws, WildDraws, percentile_t
from xpanel.resampling.lookalike import WORLDS, LookAlikes, block_size
from xpanel.resampling.var import Streams
from xpanel.results.persistence import may_have_stochastic_trend, residual_ar1
from xpanel.results.record import Record, stored_panel, values_by_term
from xpanel.results.refit import Call, Context, own_call, remembered, smooth_call, stored_design

SWAP_WITHOUT_TIME_EFFECTS = NoteKind(
    "swap_without_time_effects",
    "warning",
    "Swapped errors have the same common path in every panel, which says little about a model "
    "without time effects.",
    "Use {world='mimic'}.",
)
BOOTSTRAP_OVER_REJECTS = NoteKind(
    "bootstrap_over_rejects",
    "warning",
    "With errors this persistent, the bootstrap still rejected up to 14% of true nulls in "
    "simulations.",
    "Prefer {method='sdols'}.",
)
FAILED_DRAWS = NoteKind(
    "failed_draws",
    "warning",
    "{n_failed} of {n_draws} bootstrap draws could not be fitted, and are left out.",
)

_FEWEST_DRAWS = 19  # with fewer, no p-value can reach 0.05
_MOST_DRAWS = 1_000_000
# How the result's attrs name each scheme.
_KINDS = {"units": "unit", "wild": "wild", "sieve": "sieve"}


class _Experiment(NamedTuple):
    """How to `draw` panels whose coefficients are `truth`, how many at once, and what to fit."""

    truth: Array
    draw: Callable[[Streams], StoredPanel]
    block_size: int
    call: Call


@with_own_threads
def bootstrap(
    record: Record,
    draws: int,
    seed: int,
    level: float,
    null: Mapping[str, float] | float,
    progress: bool,
    parallel: bool,
    context: Context,
) -> xr.Dataset:
    """Percentile-t intervals and p-values, slice by slice. See `Result.bootstrap`."""
    require_level(level)
    # Each tail of the interval needs a draw of its own.
    fewest = max(round(2 / (1 - level)) - 1, _FEWEST_DRAWS)
    draws = require_integer("draws", draws, fewest, _MOST_DRAWS)
    seed = require_integer("seed", seed, 0, 2**63)
    nulls = values_by_term("null", null, record.terms)
    scheme = _choose_scheme(record)
    record.require_dates("The bootstrap")
    _require_resamplable(record, "The bootstrap")
    context = remembered(record, context)
    if scheme == "units":
        _require_movable_units(record, context)
    is_fragile = scheme == "sieve" and record.estimator.fragile_bootstrap
    if is_fragile and (residual_ar1(record) > tuning.MOST_AR1_FOR_BOOTSTRAP).any():
        warn(BOOTSTRAP_OVER_REJECTS())

    deviations, t_draws = np.full((2, record.layout.n_slices, draws, len(record.terms)), np.nan)
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        one = record.one_slice(int(index))
        experiment = _EXPERIMENTS[scheme](one, context)
        params, errors = _refits(one, experiment, context, draws, seed, progress, parallel)
        deviations[index] = params - experiment.truth
        t_draws[index] = deviations[index] / errors

    columns = percentile_t(
        record.params, record.errors, nulls, deviations, t_draws, level, symmetric=scheme == "wild"
    )
    return xr.Dataset(
        {name: record.label(values, "term") for name, values in columns.items()},
        attrs={"kind": _KINDS[scheme], "draws": draws, "seed": seed, "level": level},
    )


def _choose_scheme(record: Record) -> str:
    """The scheme that the estimator declares, if this model can be drawn by it."""
    spec, scheme = record.spec, record.estimator.bootstrap
    if any(calls(factor.code, "slag") for factor in spec.regressor_factors):
        raise XPanelError("There is no bootstrap for a model with slag(...).")
    if scheme is None:
        others = [option(method=each.name) for each in estimators_for(spec) if each.bootstrap]
        advice = "Use the fit's own tests"
        if others:
            advice += ", or a method that has one: " + joined(", ", others)
        problem = "There is no bootstrap for " + option(method=record.method)
        raise XPanelError(problem + ". " + advice + ".")

    # A sieve would give every unit the same slopes, and none of them loadings.
    if scheme == "sieve" and (record.options["pooling"] == "mean_group" or spec.csa):
        scheme = "units"
    response_terms = terms_of_the_response(spec)
    if scheme != "units" and response_terms:
        raise FormulaError(
            f"The bootstrap cannot take {response_terms[0].label}: the process that it draws the "
            "errors from already has the response's lags."
        )
    return scheme


def _unit_experiment(record: Record, context: Context) -> _Experiment:
    """Draw whole units. The truth is the estimate."""
    groupings = {group for effect in record.spec.effects for group in effect.groups}
    process = UnitDraws(stored_panel(record), record.unit_nobs[0] > 0, groupings)
    size = 1 if process.moves_groups else block_size(record.layout)
    return _Experiment(record.params[0], process.draw, size, own_call(record))


def _sieve_experiment(record: Record, context: Context) -> _Experiment:
    """Draw look-alikes around the smooth DOLS estimate, so that they show this estimator's bias.

    With stationary regressors there is no such bias, and the truth is the fit's own estimate.
    """
    source = record
    if may_have_stochastic_trend(record, context)[0]:
        try:
            with collected_warnings():
                source = smooth_call(record).fit(record, context)
        except XPanelError as error:
            problem = "The bootstrap needs the model's smooth DOLS fit, which fails: "
            raise type(error)(problem + message_of(error)) from None
    slopes = _slopes_by_term(source)
    process = LookAlikes(stored_design(record, context), slopes, pooled_errors=True)
    truth = np.array([slopes.get(term, np.nan) for term in record.terms])
    return _Experiment(truth, process.draw, block_size(record.layout), own_call(record))


def _wild_experiment(record: Record, context: Context) -> _Experiment:
    """Flip the signs of an error-correction fit's shocks.

    The residuals go with the estimates before any correction of bias, so those are the truth.
    """
    own_options = record.fit_options.own
    uncorrected = record
    if "bias" in own_options:
        with collected_warnings():
            others = {name: value for name, value in own_options.items() if name != "bias"}
            uncorrected = own_call(record, own=others).fit(record, context)
    short_run = uncorrected.auxiliary
    assert short_run is not None
    by_unit = short_run.params[:, None] if short_run.by_unit is None else short_run.by_unit
    design, residuals = stored_design(record, context), np.asarray(uncorrected.resids)
    process = WildDraws(design, _slopes_by_term(uncorrected), short_run.labels, by_unit, residuals)

    # Every draw is fitted with the cross-section averages of the real data.
    held = averages(design, Report(1))[1] if record.spec.csa else []
    call = own_call(record, own={**own_options, "draw": held})
    return _Experiment(uncorrected.params[0], process.draw, block_size(record.layout), call)


_EXPERIMENTS = {"units": _unit_experiment, "sieve": _sieve_experiment, "wild": _wild_experiment}


def _refits(
    record: Record,
    experiment: _Experiment,
    context: Context,
    draws: int,
    seed: int,
    progress: bool,
    parallel: bool,
) -> tuple[Array, Array]:
    """The draws' estimates and standard errors, ``(draw, term)``; NaN where a fit failed."""

    def fit_block(block: range) -> Array:
        figures = np.full((2, len(block), len(record.terms)), np.nan)
        with collected_warnings():
            drawn = experiment.draw([stream(seed, number) for number in block])
            try:
                refit = experiment.call.fit(record, context, drawn)
            except PanelError:
                return figures
        if refit.terms == record.terms:
            figures[:] = refit.params, refit.errors
            if record.corrects_errors:  # a likelihood without a maximum gives no estimate
                figures[:, ~refit.converged] = np.nan
        return figures

    blocks = in_blocks(fit_block, draws, experiment.block_size, "Bootstrap", progress, parallel)
    params, errors = np.concatenate(blocks, axis=1)
    n_failed = np.isnan(params).any(axis=1).sum()
    if n_failed > draws / 2:
        raise PanelError(
            f"{n_failed} of {draws} draws could not be fitted: the panel is too small."
        )
    if n_failed:
        warn(FAILED_DRAWS(n_failed=n_failed, n_draws=draws))
    return params, errors


def look_alikes(
    record: Record, context: Context, world: str, subject: str, held: Collection[str] = ()
) -> LookAlikes:
    """Panels in which the estimates of a single fit are the truth. `subject` begins any error."""
    require_choice("world", world, WORLDS)
    if not record.estimator.second_opinion:
        raise XPanelError(
            message(
                "{subject} needs panels that look like the fitted one, and those cannot imitate "
                "the model of {method}. Use xp.simulate.monte_carlo with a design of your own.",
                subject=subject,
                method=option(method=record.method),
            )
        )
    record.require_single(subject)
    _require_resamplable(record, subject)
    design = stored_design(record, context)
    has_period_effects = any(named.effect.is_by_period for named in design.effects)
    if world == "swap" and not (has_period_effects or design.spec.csa or design.spec.factors):
        warn(SWAP_WITHOUT_TIME_EFFECTS())
    return LookAlikes(design, _slopes_by_term(record), world, held)


def _slopes_by_term(record: Record) -> dict[str, float]:
    return dict(zip(record.terms, record.params[0], strict=True))


def _require_resamplable(record: Record, subject: str) -> None:
    record.require_unweighted(subject, ", or judge the weighted fit by result.check()")
    if record.chunked == "units":
        raise needs_memory(subject)
    if any(each.has("exact_fit") for each in record.slices):
        raise PanelError("The model fits exactly, so there is nothing to resample.")


def _require_movable_units(record: Record, context: Mapping[str, Any]) -> None:
    """Only variables in the data move with the units that are drawn: not labels, nor `context`."""
    spec = record.spec
    factors = (spec.response, *spec.regressor_factors, *spec.instrument_factors)
    codes = [factor.code for factor in factors]
    codes += [slope for effect in spec.effects for slope in effect.slopes]
    if spec.csa:
        codes += spec.csa.extra
    names = {name for code in codes for name in variables(tree_of(code))}
    unit_labels = (*record.layout.roles.entity, "entity")
    for name in names - record.inputs.keys():
        if name in unit_labels or isinstance(context.get(name), xr.DataArray):
            raise XPanelError(
                f"To resample units, {name!r} must be a variable of its own in the data."
            )
    if record.options["cluster"] is not None:
        raise XPanelError(
            message("This bootstrap draws units, not clusters of them. Fit without {cluster=}.")
        )
