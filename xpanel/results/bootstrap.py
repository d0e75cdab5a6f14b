"""The process behind a fit, for `xp.simulate.like` and `Result.trial`.

Bootstrap intervals and p-values for an estimator's own t statistic.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import (
    FormulaError,
    PanelError,
    XPanelError,
    require_choice,
    require_integer,
)
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import option, option_name
from xpanel._utils.notes import Report, collected_warnings, warn
from xpanel._utils.replications import in_blocks, stream
from xpanel._utils.threads import with_own_threads
from xpanel.covariance.hypothesis import require_level
from xpanel.estimators.core.averages import averages
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.identity import calls, terms_of_the_response
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import WORLDS, LookAlikes
from xpanel.resampling.wild import WildDraws
from xpanel.results.persistence import may_have_stochastic_trend, residual_ar1
from xpanel.results.record import Record, values_by_term
from xpanel.results.refit import (
    Call,
    Context,
    own_call,
    remembered,
    smooth_call,
    stored_design,
    stored_panel,
)

BLOCK_CELLS, MOST_IN_A_BLOCK = 500_000, 100


def look_alikes(
    record: Record, context: Context, world: str, subject: str, held: Collection[str] = ()
) -> LookAlikes:
    """Panels in which the estimates of a single fit are the truth."""
    require_choice("world", world, WORLDS)
    record.require_single(subject)
    require_resamplable(record, subject)
    design = stored_design(record, context)
    timed = any(named.effect.is_by_period for named in design.effects)
    if world == "swap" and not (timed or design.spec.csa or design.spec.factors):
        warn(
            f"{option(world='swap')} keeps the errors' common path the same in every panel, "
            f"so it says little about a model without time effects. Use {option(world='mimic')}."
        )
    return LookAlikes(design, dict(zip(record.terms, record.params[0], strict=True)), world, held)


def require_resamplable(record: Record, subject: str) -> None:
    record.require_unweighted(subject, ", or judge the weighted fit by result.check()")
    if record.chunked == "units":
        raise needs_memory(subject)
    if any(each.has("exact_fit") for each in record.slices):
        raise PanelError("The model fits exactly, so there is nothing to resample.")


def block_size(record: Record) -> int:
    """How many panels to draw and fit at once."""
    layout = record.layout
    return min(BLOCK_CELLS // (layout.n_units * layout.calendar.size), MOST_IN_A_BLOCK)


_MOST_PERSISTENT = 0.65

Resampler = Callable[[Sequence[np.random.Generator]], StoredPanel]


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
    require_level(level)
    draws = require_integer("draws", draws, max(round(2 / (1 - level)) - 1, 19), 1_000_000)
    seed, nulls = (
        require_integer("seed", seed, 0, 2**63),
        values_by_term("null", null, record.terms),
    )
    by_unit = record.options["pooling"] == "mean_group" or record.method in ("pc1", "pc2")
    is_wild = record.corrects_errors and not by_unit
    by_unit |= not is_wild and (record.spec.csa is not None or record.method == "mmqr")
    if any(calls(factor.code, "slag") for factor in record.spec.regressor_factors):
        raise XPanelError("There is no bootstrap for a model with slag(...).")
    if not by_unit and (record.method == "dgls" or record.spec.factors):
        raise XPanelError(
            f"There is no bootstrap for {option(method=record.method)}. It serves pooled OLS, "
            "FM-OLS, DOLS, smooth DOLS and spatial fits, and mean-group, CCE and ardl fits."
        )
    if not by_unit and (dynamic := terms_of_the_response(record.spec)):
        raise FormulaError(
            f"The bootstrap cannot take {dynamic[0].label}: the process that it draws the errors "
            "from already has the response's lags."
        )
    record.require_dates("The bootstrap")
    require_resamplable(record, "The bootstrap")
    context = remembered(record, context)
    if by_unit:
        _require_own_data(record, context)
    corrected = record.method in ("fmols", "dols", "d2sls") and not by_unit
    if corrected and (residual_ar1(record) > _MOST_PERSISTENT).any():
        warn(
            "With errors this persistent, the bootstrap still rejected up to 14% of true nulls in "
            f"simulations. Prefer {option(method='sdols')}."
        )
    gaps, scores = np.full((2, record.layout.n_slices, draws, len(record.terms)), np.nan)
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        one = record.one_slice(int(index))
        call = own_call(one)
        if is_wild:
            truth, resample, call = _wild_resampler(one, context)
        else:
            truth, resample = _unit_resampler(one) if by_unit else _sieve_resampler(one, context)
        # The slices of a batch share their groups, so draws that move a group go one at a time.
        size = 1 if by_unit and _unit_groupings(one)[1] else block_size(one)
        params, errors = _refits(
            one, call, resample, context, draws, size, seed, progress, parallel
        )
        gaps[index], scores[index] = params - truth, (params - truth) / errors
    table = _table(record, gaps, scores, nulls, level, symmetric=is_wild)
    return table.assign_attrs(
        kind="wild" if is_wild else "unit" if by_unit else "sieve",
        draws=draws,
        seed=seed,
        level=level,
    )


def _refits(
    record: Record,
    call: Call,
    resample: Resampler,
    context: dict,
    draws: int,
    size: int,
    seed: int,
    progress: bool,
    parallel: bool,
) -> tuple[Array, Array]:
    def run(block: range) -> Array:
        with collected_warnings():
            drawn = resample([stream(seed, draw) for draw in block])
            try:
                refit = call.fit(record, context, drawn)
            except PanelError:
                refit = None
        if refit is None or refit.terms != record.terms:
            return np.full((2, len(block), len(record.terms)), np.nan)
        usable = refit.converged[:, None] | (not record.corrects_errors)
        return np.where(usable, np.stack([refit.params, refit.errors]), np.nan)

    params, errors = np.concatenate(
        in_blocks(run, draws, size, "Bootstrap", progress, parallel), axis=1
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
        raise XPanelError(
            "This bootstrap draws units, not clusters of them. Fit without "
            f"{option_name('cluster')}."
        )


def _unit_resampler(record: Record) -> tuple[Array, Resampler]:
    """Draw whole units with replacement. Averages and period means are formed again each time."""
    used, names_of_units = np.flatnonzero(record.unit_nobs[0]), _unit_groupings(record)[0]

    def resample(streams: Sequence[np.random.Generator]) -> StoredPanel:
        chosen = np.tile(np.arange(record.layout.n_units), (len(streams), 1))
        chosen[:, used] = [each.choice(used, len(used)) for each in streams]
        inputs = {
            name: each
            if each.values.shape[1] == 1 or name in names_of_units
            else each._replace(values=np.asarray(each.values)[0, chosen])
            for name, each in record.inputs.items()
        }
        return stored_panel(record, len(streams), inputs)

    return record.params[0], resample


def _unit_groupings(record: Record) -> tuple[set[str], set[str]]:
    """The effects' variables that only name the units, and those that move with a drawn unit."""
    groups = {group for effect in record.spec.effects for group in effect.groups}
    naming, moving = set(), set()
    for name in groups & record.inputs.keys():
        values = np.asarray(record.inputs[name].values)[0]
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        if np.array_equal(low, high, equal_nan=True) and len(np.unique(low)) == len(low):
            naming.add(name)
        elif len(values) > 1:
            moving.add(name)
    return naming, moving


def _sieve_resampler(record: Record, context: dict) -> tuple[Array, Resampler]:
    """Simulate from the calibrated estimate, so that the draws show the estimator's own bias."""
    truth = dict(zip(record.terms, record.params[0], strict=True))
    if may_have_stochastic_trend(record, context)[0]:
        try:
            with collected_warnings():
                smooth = smooth_call(record).fit(record, context)
        except XPanelError as error:
            raise type(error)(
                f"The bootstrap needs the model's smooth DOLS fit, which fails: {error}"
            ) from None
        truth = dict(zip(smooth.terms, smooth.params[0], strict=True))
    process = LookAlikes(stored_design(record, context), truth, pooled_errors=True)
    return np.array([truth.get(term, np.nan) for term in record.terms]), process.draw


def _wild_resampler(record: Record, context: dict) -> tuple[Array, Resampler, Call]:
    """The residuals go with the estimates before any correction of bias, so those are the truth."""
    own = record.fit_options.own
    plain = record
    if "bias" in own:
        with collected_warnings():
            plain = own_call(record, own={}).fit(record, context)
    design, dynamics = stored_design(record, context), plain.auxiliary
    assert dynamics is not None
    by_unit = dynamics.params[:, None] if dynamics.by_unit is None else dynamics.by_unit
    theta = dict(zip(plain.terms, plain.params[0], strict=True))
    process = WildDraws(design, theta, dynamics.labels, by_unit, np.asarray(plain.resids))
    held = averages(design, Report(1))[1] if record.spec.csa else []
    return plain.params[0], process.draw, own_call(record, own={**own, "draw": held})


def _table(
    record: Record, gaps: Array, scores: Array, nulls: Array, level: float, symmetric: bool
) -> xr.Dataset:
    """Percentile-t intervals, equal-tailed or `symmetric`, and the p-values that go with them."""
    params, errors = record.params, record.errors
    t, n = ((params - nulls) / errors)[:, None], np.count_nonzero(~np.isnan(scores), axis=1)
    tails = np.minimum((scores <= t).sum(axis=1), (scores >= t).sum(axis=1))
    # A slice without an estimate has no draws; zeros spare it NumPy's complaints.
    gaps, scores = (np.where(n[:, None] > 0, each, 0.0) for each in (gaps, scores))
    low, high = np.nanquantile(scores, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    pvalue = np.minimum(2 * (tails + 1) / (n + 1), 1)
    if symmetric:
        high = np.nanquantile(np.abs(scores), level, axis=1, method="weibull")
        low, pvalue = -high, ((np.abs(scores) >= np.abs(t)).sum(axis=1) + 1) / (n + 1)
    columns = {
        "estimate": params,
        "std_error": errors,
        "bias": np.nanmean(gaps, axis=1),
        "bootstrap_std_error": np.nanstd(gaps, axis=1, ddof=1),
        "pvalue": pvalue,
        "lower": params - errors * high,
        "upper": params - errors * low,
    }
    return xr.Dataset(
        {k: record.label(np.where(n > 0, v, np.nan), "term") for k, v in columns.items()}
    )
