r"""Smooth DOLS: dynamic OLS with geometric sums in place of leads and lags.

.. math:: y_{it} = \beta' x_{it} + d' v_{it} + \sum_r \sum_{s \ge 0} r^s
    (b_r' v_{i,t-s} + a_r' v_{i,t+s}) + effects + u_{it}

v is the difference of the I(1) regressors, less each unit's mean. DOLS needs the projection of the
error on all of v. With persistent errors its weights die out slowly, so that a few leads and lags
miss most of it. A ladder of rates r spans it with a few common coefficients, and costs no periods.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
from xpanel.covariance.choices import (
    ROBUST_FIRST,
)
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import averages, with_effects_alone
from xpanel.estimators.core.integrated import (
    require_integrated,
    warn_if_stationary,
    warn_unless_integrated,
)
from xpanel.estimators.core.mean_group import fit_linked_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.estimators.spatial.spatial_lag import check_spatial
from xpanel.formula.design import Design
from xpanel.formula.identity import identity, terms_of_the_response, unshifted
from xpanel.formula.nuisance import absorbed_paths
from xpanel.formula.orders import Series
from xpanel.formula.spec import bare
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import map_units
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, discounted_sums, interpolate_gaps, masked

# The rates are exp(-c / T) for c = 6, 30, 150, ... up to 1.6 T.
FIRST_DECAY, DECAY_STEP, LAST_DECAY_PER_PERIOD = 6, 5, 1.6


def sdols(design: Design, options: Options, report: Report) -> Estimate:
    design, nuisance = smooth_nuisance(design, report, options.pooling == "mean_group")
    if options.pooling == "mean_group":
        estimate = fit_linked_mean_group(design, nuisance, options, report)
    else:
        estimate = fit_pooled(
            design, nuisance, options, report, instrumented=bool(design.spec.spatial)
        )
    if design.spec.spatial:
        check_spatial(estimate, report)
    return with_effects_alone(estimate) if design.spec.csa else estimate


def smooth_nuisance(
    design: Design, report: Report, own_slopes: bool = False, own_changes: bool = False
) -> tuple[Design, list[Effect]]:
    """The sample, and all that is projected out besides its effects.

    With ``csa()``, `own_changes` adds the controls of what the averages leave of each difference.
    """
    _, n_units, n_periods = design.shape
    bases = _integrated(design, report)
    loadings, periods = [], []
    if design.spec.csa:
        design, common = averages(design, report, within=True)
        loadings, periods = [unit_specific(n_units, common)], [by_period(n_units, n_periods)]

    # Net of effects and trends, so that nothing which the model absorbs enters the controls.
    absorbed = absorbed_paths(design, own_slopes)
    levels = Projection(design.mask, [*absorbed, *periods]).residuals(
        [base.level for base in bases.values()]
    )
    rates = decay_rates(design.periods.sum(axis=1) / design.units.sum(axis=1))
    series = [masked(levels[..., place], design.mask) for place in range(len(bases))]
    if own_changes and loadings:
        series += [_own_part(level, common) for level in series]
    controls = [column for level in series for column in map_units(_controls, level, rates)]
    _describe(design, list(bases), rates, report)
    return design, [*loadings, *periods, shared_by_all(n_units, controls)]


def decay_rates(length: Array) -> Array:
    """For units of this mean length: ``(batch, 1, rate)``."""
    decays = FIRST_DECAY * DECAY_STEP ** np.arange(12.0)
    number = (decays < LAST_DECAY_PER_PERIOD * length[:, None]).sum(axis=1)
    return np.exp(-decays[: shared_choice(number, "their length")] / length[:, None, None])


def _own_part(level: Array, common: Sequence[Array]) -> Array:
    """The cumulated changes, less each unit's regression on the changes of `common`."""
    change = difference(interpolate_gaps(level))
    shared = [np.nan_to_num(difference(interpolate_gaps(each))) for each in common]
    projection = Projection(change == change, [unit_specific(level.shape[1], [ONE, *shared])])
    return projection.residuals([change])[..., 0].cumsum(axis=2) + 0 * level


def _controls(level: Array, rates: Array) -> tuple[Array, ...]:
    change = difference(interpolate_gaps(level))  # a change across a gap is spread evenly over it
    known = change == change
    v = centred_by_unit(np.where(known, change, 0.0)[..., None], known)[..., 0]
    sums = [
        discounted_sums(v, rates[..., place, None], ahead)
        for place in range(rates.shape[2])
        for ahead in (False, True)
    ]
    return v, *sums


def _integrated(design: Design, report: Report) -> dict[str, Series]:
    if dynamic := terms_of_the_response(design.spec):
        raise FormulaError(
            f"Smooth DOLS cannot take {dynamic[0].label}: the error of a long-run relation already "
            f"has the response's lags. Drop it, or for a dynamic model use {option(method='ols')}."
        )
    bases = require_integrated(design, f"Use {option(method='ols', cov='robust')}.")
    for term in design.spec.plain_terms:
        for power in term.powers:
            series = power.argument or power
            for base in bases:
                if unshifted(base) == unshifted(series.code) and identity(base) != series.identity:
                    raise FormulaError(
                        f"Smooth DOLS cannot tell {term.label} from the short-run dynamics of "
                        f"{bare(base)}, which it adds itself. Keep one of them for the long run."
                    )
    warn_unless_integrated(design, bases, report)
    for name, values in bases.items():
        harm = "Its controls then take up most of it, and its estimate is needlessly noisy."
        warn_if_stationary(design, name, values, harm, report)
    return bases


def _describe(design: Design, bases: list[str], rates: Array, report: Report) -> None:
    def sums(rates: Array) -> str:
        listed = ", ".join(f"{rate:.3f}" for rate in rates)
        return f", and its past and future sums discounted by {listed}" if listed else ""

    names = listing(map(bare, bases))
    report.fact("Controls", [f"the difference of {names}{sums(each)}" for each in rates[:, 0]])
    if design.spec.csa:
        report.fact("Time effects", "kept beside the averages")
    if design.spec.ardl:
        report.note("no ardl", "ardl(...) is ignored: smooth DOLS has its own dynamics.")
    if design.spec.leads_lags:
        report.note("no leads_lags", "leads_lags(...) is ignored: smooth DOLS has its own.")


SMOOTH_DOLS = Estimator(
    name="sdols",
    title="Smooth DOLS",
    short_title="Smooth DOLS",
    fit=sdols,
    explains="levels",
    covariances={
        "pooled": ROBUST_FIRST,
        "mean_group": (
            ROBUST,
            JACKKNIFE,
        ),
    },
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
