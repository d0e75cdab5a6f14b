r"""Smooth DOLS: dynamic OLS with geometric sums in place of leads and lags.

.. math:: y_{it} = \beta' x_{it} + d' v_{it} + \sum_r \sum_{s \ge 0} r^s
    (b_r' v_{i,t-s} + f_r' v_{i,t+s}) + \text{effects} + u_{it}

v is the difference of the I(1) regressors, less each unit's mean. DOLS needs the projection of the
error on all of v. With persistent errors its weights die out slowly, so that a few leads and lags
miss most of it. Sums discounted at a few rates r span it with a few coefficients that all units
share. They take v as zero outside the sample, and so cost no periods.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import Listing, message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.choices import ROBUST_FIRST
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import averages, with_effects_alone
from xpanel.estimators.core.integrated import (
    require_integrated,
    warn_unless_integrated,
)
from xpanel.estimators.core.mean_group import fit_linked_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.estimators.spatial.spatial_lag import check_spatial
from xpanel.formula.design import Design
from xpanel.formula.identity import identity, terms_of_the_response, unshifted
from xpanel.formula.nuisance import absorbed_paths
from xpanel.formula.orders import Series
from xpanel.formula.spec import ModelSpec, bare
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import map_units
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, discounted_sums, interpolate_gaps, masked

_MAX_RATES = 12  # enough for any T that memory can hold

IGNORED_DYNAMICS = NoteKind(
    "ignored_dynamics",
    "note",
    "{variable}(...) is ignored: {method} has its own dynamics.",
    brief="",
)


def sdols(design: Design, options: Options, report: Report) -> Estimate:
    """Least squares, or 2SLS with a spatial lag, beside the controls of `smooth_nuisance`.

    In a mean group each unit has its own slopes, but the controls' coefficients are still common.
    """
    by_unit, is_spatial = options.pooling == "mean_group", bool(design.spec.spatial)
    design, nuisance = smooth_nuisance(design, report, own_slopes=by_unit)
    if by_unit:
        estimate = fit_linked_mean_group(design, nuisance, options, report)
    else:
        estimate = fit_pooled(design, nuisance, options, report, instrumented=is_spatial)
    if is_spatial:
        check_spatial(estimate, report)
    return with_effects_alone(estimate) if design.spec.csa else estimate


SMOOTH_DOLS = Estimator(
    name="sdols",
    title="Smooth DOLS",
    short_title="Smooth DOLS",
    fit=sdols,
    explains="levels",
    covariances={"pooled": ROBUST_FIRST, "mean_group": (ROBUST, JACKKNIFE)},
    accepts=("csa",),
    ignores=("leads_lags", "ardl"),
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
    assumes_cointegration=True,
    calibrated=True,
)

# A spatial lag links the units, so that there is no mean group.
SPATIAL_SMOOTH_DOLS = replace(
    SMOOTH_DOLS, requires=("spatial",), covariances={"pooled": ROBUST_FIRST}
)


def smooth_nuisance(
    design: Design, report: Report, own_slopes: bool = False, own_changes: bool = False
) -> tuple[Design, list[Effect]]:
    """The sample, and all that is projected out besides its effects.

    That is v and its discounted sums; and with ``csa()``, time effects and each unit's loadings on
    the cross-section averages. `own_slopes` says that each unit will have its own slopes. With
    ``csa()``, `own_changes` adds the controls of what the averages leave of each difference.
    """
    _, n_units, n_periods = design.shape
    bases = _require_long_run_model(design, report)
    loadings, time_effects = [], []
    if design.spec.csa:
        design, means = averages(design, report, within=True)
        loadings, time_effects = [unit_specific(n_units, means)], [by_period(n_units, n_periods)]

    # Net of effects and trends, so that nothing which the model absorbs enters the controls.
    projection = Projection(design.mask, [*absorbed_paths(design, own_slopes), *time_effects])
    residuals = projection.residuals([base.level for base in bases.values()])
    levels = [masked(residuals[..., place], design.mask) for place in range(len(bases))]
    if own_changes and loadings:
        levels += [_idiosyncratic_part(level, means) for level in levels]
    rates = decay_rates(design.periods.sum(axis=1) / design.units.sum(axis=1))
    controls = [column for level in levels for column in map_units(_controls, level, rates)]
    _describe(design, list(bases), rates, report)
    return design, [*loadings, *time_effects, shared_by_all(n_units, controls)]


def decay_rates(T: Array) -> Array:
    """The rates ``r = exp(-c / T)``, ``(batch, 1, rate)``, for units with T periods on average."""
    c = tuning.SDOLS_FIRST_DECAY * tuning.SDOLS_DECAY_STEP ** np.arange(_MAX_RATES, dtype=float)
    n_rates = (c < tuning.SDOLS_LAST_DECAY_PER_PERIOD * T[:, None]).sum(axis=1)
    return np.exp(-c[: shared_choice(n_rates, "their length")] / T[:, None, None])


def _controls(level: Array, rates: Array) -> tuple[Array, ...]:
    """Of one I(1) variable in a block of units: v, then each rate's past and future sums."""
    change = difference(interpolate_gaps(level))  # A change across a gap is spread evenly over it.
    known = ~np.isnan(change)
    v = centred_by_unit(np.where(known, change, 0.0)[..., None], known)[..., 0]
    sums = [
        discounted_sums(v, rates[..., place, None], ahead)
        for place in range(rates.shape[2])
        for ahead in (False, True)
    ]
    return v, *sums


def _idiosyncratic_part(level: Array, means: Sequence[Array]) -> Array:
    """The cumulated changes of `level`, less each unit's regression on those of the `means`."""
    change = difference(interpolate_gaps(level))
    common = [np.nan_to_num(difference(interpolate_gaps(each))) for each in means]
    projection = Projection(~np.isnan(change), [unit_specific(level.shape[1], [ONE, *common])])
    cumulated = projection.residuals([change])[..., 0].cumsum(axis=2)
    return cumulated + 0 * level  # NaN wherever `level` is


def _require_long_run_model(design: Design, report: Report) -> dict[str, Series]:
    """The I(1) variables. The formula must leave all short-run dynamics to the controls."""
    lagged_responses = terms_of_the_response(design.spec)
    if lagged_responses:
        raise FormulaError(
            message(
                "Smooth DOLS cannot take {term}: the error of a long-run relation already has the "
                "response's lags. Drop it, or for a dynamic model use {method='ols'}.",
                term=lagged_responses[0].label,
            )
        )
    bases = require_integrated(design, "Use " + option(method="ols", cov="robust") + ".")
    for base in bases:
        _refuse_other_shifts(design.spec, base)
    harm = "Its controls then take up most of it, and its estimate is needlessly noisy."
    warn_unless_integrated(design, bases, report, harm)
    return bases


def _refuse_other_shifts(spec: ModelSpec, base: str) -> None:
    """Beside x, a lag or lead of x adds only differences, which the controls nearly span."""
    for term in spec.plain_terms:
        for power in term.powers:
            series = power.argument or power
            if unshifted(base) == unshifted(series.code) and identity(base) != series.identity:
                raise FormulaError(
                    f"Smooth DOLS cannot tell {term.label} from the short-run dynamics of "
                    f"{bare(base)}, which it adds itself. Keep one of them for the long run."
                )


def _describe(design: Design, bases: list[str], rates: Array, report: Report) -> None:
    def sums(index: int) -> str:
        listed = ", ".join(f"{rate:.3f}" for rate in rates[index, 0])
        return f", and its past and future sums discounted by {listed}" if listed else ""

    names = Listing([bare(code) for code in bases])
    report.setting(
        "controls", "the difference of {names}{sums}", names=names, sums=sums, rates=rates[:, 0]
    )
    if design.spec.csa:
        report.setting("time_effects", "kept beside the averages")
    note_ignored_dynamics(design.spec, "smooth DOLS", report)


def note_ignored_dynamics(spec: ModelSpec, method: str, report: Report) -> None:
    """For a `method` with its own dynamics, which takes the formula of DOLS or an ARDL as it is."""
    for term in ("ardl", "leads_lags"):
        report.add(IGNORED_DYNAMICS, term in spec.directives, variable=term, method=method)
