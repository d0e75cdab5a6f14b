r"""Fully modified OLS, for linear and polynomial cointegrating relations.

**The model.** The variables x are I(1), with differences v, and the error u is stationary:

.. math:: y_{it} = \text{effects} + \beta' X_{it} + u_{it}, \qquad x_{it} = x_{i,t-1} + v_{it}

The k regressors :math:`X_{it}` are powers and products of the m variables in x. Least squares is
consistent, but where u is correlated with v it has a bias as large as its standard error.

**The differences** v are taken net of whatever the effects would absorb of x, which departs from
the paper. With time effects :math:`v_{it} = \Delta x_{it} - \overline{\Delta x}_t`, and with unit
trends each unit's mean change is removed (`differences`). A unit's first period is lost to them.

**The long-run covariances** of :math:`z = (u, v)` are estimated for each unit from the
least-squares residuals. :math:`\Omega = \sum_j E[z_t z_{t+j}']` sums over all j, and the one-sided
:math:`\Delta` over :math:`j \ge 0`. Each has the blocks uu, vu and vv (`Blocks`). By default the
kernel is Bartlett's, without prewhitening, and each unit has its own bandwidth: Andrews' AR(1) rule
on z scaled to unit variance, rounded up (`FM_HAC`).

**The two corrections.** With the effects removed from X and y, and :math:`A = \sum X_{it} X_{it}'`,

.. math:: \hat\beta = A^{-1} \Big( \sum_{it} X_{it} y^+_{it} - \sum_i S_i \Delta^+ \Big)

1. *Endogeneity.* :math:`y^+ = y - v'\rho`, where :math:`\rho = \Omega_{vv}^{-1} \Omega_{vu}`. Its
   error :math:`u^+ = u - v'\rho` has no long-run correlation with v, and the long-run variance
   :math:`\omega^+ = \Omega_{uu} - \Omega_{uv} \rho`.
2. *Serial correlation.* x sums the present and past v, so its product with :math:`u^+` still has
   the mean :math:`\Delta^+ = \Delta_{vu} - \Delta_{vv} \rho`. That of a regressor :math:`f(x)` is
   :math:`f'(x) \Delta^+`. So :math:`S_i` sums the regressors' derivatives over the unit's periods:
   T for x itself, and :math:`a \sum_t x_{it}^{a-1}` for :math:`x^a` (`Differences.S`).

**Pooling.** ``"pooled"`` averages the units' :math:`\Omega_i` and :math:`\Delta_i`, and makes one
:math:`\rho` and :math:`\Delta^+` of the averages. ``"weighted"`` gives each unit its own, and the
weight :math:`1 / \omega^+_i`. ``"mean_group"`` corrects each unit's own regression, and averages
the slopes. With unit trends, the first two repeat the correction (`_rounds`).

**The covariance** is by default :math:`A^{-1} (\sum_i \omega^+_i X_i'X_i) A^{-1}`, with no
small-sample factor and normal tests. That and the others of a pooled or weighted estimate are in
`sample_covariance`, but for ``cov="model"``, which is `PolynomialModel.covariance`. Those of a mean
group are in `_mean_group`.

References
----------
de Jong and Wagner (2018), Panel cointegrating polynomial regression analysis and the environmental
Kuznets curve, SFB 823 discussion paper. Numbers of equations and sections are theirs, here and
in `differences.py`, `fully_modified.py` and `modified_ols.py`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, CovarianceEstimator
from xpanel.covariance.choices import MEAN_GROUP, MODEL, SANDWICH_FIRST
from xpanel.covariance.long_run import LongRun, LongRunCovariance, long_run_covariance
from xpanel.covariance.sandwich import report_hac
from xpanel.covariance.stationary import contrasts, with_paths_refitted
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.cointegration.differences import (
    DemeanDifferences,
    Differences,
    Start,
    differences,
)
from xpanel.estimators.cointegration.fully_modified import (
    FM_HAC,
    Blocks,
    Correction,
    Within,
    pooled_estimate,
    sample_covariance,
    unit_covariances,
    with_squares,
)
from xpanel.estimators.cointegration.modified_ols import PolynomialModel
from xpanel.estimators.core.mean_group import average, for_mean_group, unit_sandwiches
from xpanel.formula.design import Design
from xpanel.formula.nuisance import has_unit_paths
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.linalg import solve, times
from xpanel.transforms.series import less_columns

CROSS_SECTION = CovarianceEstimator(
    name="cross_section", short_title="cross-section", in_memory=True
)
MAX_UNITS_CROSS_SECTION = 5_000  # It holds an N by N matrix.

REMAINING_BIAS = NoteKind(
    "remaining_bias",
    "warning",
    "With unit trends or breaks, the mean group keeps a bias that may exceed its standard error, "
    "so these tests over-reject.",
    "Use {method='sdols'}.",
    "With unit trends or breaks, the mean group keeps a bias: its tests over-reject.",
)


def fmols(
    design: Design,
    options: Options,
    report: Report,
    *,
    start: Start = None,
    demean_differences: DemeanDifferences = None,
) -> Estimate:
    """FM-OLS, in the symbols of this module's docstring. A name with ``_i`` is each unit's own.

    `within` is the least-squares regression that is corrected. It holds X and y, net of effects.
    """
    within, changes = _prepare(design, options, report, start, demean_differences)
    v, S, hac = changes.v, changes.S, options.hac(FM_HAC)

    beta = within.ols.params
    for n_corrections in range(_rounds(within, report)):
        # Trends among the regressors follow the corrected slopes, as those among the effects do.
        u = within.residuals(
            with_paths_refitted(within.ols, beta, design) if n_corrections else beta
        )
        long_run = unit_covariances([u, *v], changes.design.mask, hac, changes.demeaned)
        Omega_i, Delta_i = Blocks(long_run.omega), Blocks(long_run.delta)
        omega_plus_i = Omega_i.uu - np.vecdot(Omega_i.vu, solve(Omega_i.vv, Omega_i.vu))
        if options.pooling == "weighted":
            within = within.weighted(omega_plus_i, report)

        Omega, Delta = within.pool(Omega_i), within.pool(Delta_i)
        rho = solve(Omega.vv, Omega.vu)
        Delta_plus = Delta.vu - times(Delta.vv, rho)
        y_plus = less_columns(within.y, rho, v)
        # A^-1 X'y+ less A^-1 S Delta+
        beta = within.least_squares(y_plus) - within.solve(times(S, Delta_plus))

    correction = Correction(rho, Delta_plus, omega_plus_i)
    return _with_covariance(within, beta, changes, correction, long_run, options, report)


FMOLS = Estimator(
    name="fmols",
    title="Fully modified OLS",
    short_title="FM-OLS",
    fit=fmols,
    explains="levels",
    covariances={
        "pooled": (*SANDWICH_FIRST, MODEL),
        "weighted": SANDWICH_FIRST,
        "mean_group": (*MEAN_GROUP, CROSS_SECTION),
    },
    automatic=True,
    kernel_poolings=("pooled", "weighted", "mean_group"),
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    fragile_bootstrap=True,
    second_opinion=True,
    assumes_cointegration=True,
)


def _prepare(
    design: Design, options: Options, report: Report, start: Start, demean: DemeanDifferences
) -> tuple[Within, Differences]:
    """The least squares that is to be corrected, on the periods whose differences are known."""
    if design.given_weights is not None and design.given_weights.ndim == 3:
        raise PanelError(
            message(
                "The weights {name} change over time, and the bias correction of FM-OLS holds only "
                "for one weight in each unit. Use each unit's mean weight, or {method='sdols'}; or "
                "for plain weighted least squares {method='ols'}.",
                name=options.weights,
            )
        )
    by_unit = options.pooling == "mean_group"
    if by_unit:
        design = for_mean_group(design, report)
    changes = differences(design, report, start, demean, by_unit)
    if options.pooling != "pooled":  # Each unit's own Omega_vv is inverted.
        changes.require_stochastic()
    regression = Within.by_unit if by_unit else Within.pooled
    return regression(changes.design, report, spare=len(changes.v) + 1), changes


def _rounds(X: Within, report: Report) -> int:
    """How often the correction is made: once, as in the paper, unless units have trends or breaks.

    These make least squares much more biased. Its residuals then hold a part of x, which is
    correlated with past v and so biases Delta_vu. Each further round takes its residuals from the
    last corrected slopes. A mean group is corrected once, as by Wagner and Reichold (2023).
    """
    if X.pooling == "mean_group" or not has_unit_paths(X.sample.design):
        return 1
    rounds = tuning.FM_ROUNDS_WITH_UNIT_TRENDS
    report.setting("correction", "made {rounds} times, from updated residuals", rounds=rounds)
    return rounds


def _with_covariance(
    X: Within,
    beta: Array,
    changes: Differences,
    correction: Correction,
    long_run: LongRunCovariance,
    options: Options,
    report: Report,
) -> Estimate:
    """The estimate at the corrected slopes `beta`, with the covariance that was asked for."""
    hac = options.hac(FM_HAC)
    report_hac(hac, long_run.bandwidth, changes.design.periods, report)
    if X.pooling == "mean_group":
        return _mean_group(X, beta, changes, correction, long_run.bandwidth, options, report)
    if options.cov is MODEL:
        model = PolynomialModel(changes, option(cov="model"))
        changes.warn_of_drift(report, message("Use the default {cov='sandwich'}."))
        cov = Covariance(model.covariance(long_run.omega, options, report))
    else:
        cov = sample_covariance(X, beta, changes, correction, hac, options, report)
    return with_squares(pooled_estimate(X, beta, cov), X, report)


# -------------------- Mean groups


def _mean_group(
    X: Within,
    beta_i: Array,
    changes: Differences,
    correction: Correction,
    bandwidths: Array,
    options: Options,
    report: Report,
) -> Estimate:
    r"""The mean of the units' corrected slopes `beta_i`, ``(batch, unit, k)``.

    A unit's own covariance is :math:`V_i = \omega^+_i A_i^{-1}`. That of the mean is by default
    made from the slopes' dispersion. ``"sandwich"`` is :math:`\sum_i V_i / N^2`, and
    ``"cross_section"`` adds the covariances between units to that.
    """
    sample, design, hac = X.sample, X.sample.design, options.hac(FM_HAC)
    u = X.residuals(beta_i)
    V_i = unit_sandwiches(sample, X.ols, u, correction.variance, hac)
    if options.small_sample:
        V_i = V_i * ratio(design.periods, sample.unit_df)[..., None, None]
    estimate = average(sample, X.at(beta_i), V_i, u, options, report)
    estimate = replace(estimate, effects=sample.effects(estimate.effect_slopes))
    if options.cov is CROSS_SECTION:
        report.setting("standard_errors", "from the units' long-run covariances with each other")
        cov = _cross_section_covariance(X, changes, correction.rho, hac, bandwidths)
        estimate = replace(estimate, cov=cov)
    if has_unit_paths(changes.design, own_slopes=True):
        _warn_of_remaining_bias(X, estimate, report)
    return estimate


def _cross_section_covariance(
    X: Within, changes: Differences, rho_i: Array, hac: LongRun, bandwidths: Array
) -> Array:
    r"""The mean's covariance if errors are correlated between units (Wagner and Reichold 2023).

    .. math:: V = \sum_{ij} \omega^+_{ij} \sum_t w_{it} w_{jt}', \qquad w_{it} = A_i^{-1} X_{it} / N

    :math:`\omega^+_{ij}` is the long-run covariance of two units' :math:`u^+`. All pairs have one
    bandwidth, the median of the units' `bandwidths`.
    """
    design = X.sample.design
    if design.shape[1] > MAX_UNITS_CROSS_SECTION or contrasts(design).size:
        raise PanelError(
            message(
                "{cov='cross_section'} takes at most {most:,} units and no stationary controls. "
                "Use {cov='nonparametric'}.",
                most=MAX_UNITS_CROSS_SECTION,
            )
        )
    mask, n_units = np.asarray(design.mask), design.units.sum(axis=1)
    v = stack_columns(mask, [np.asarray(change) for change in changes.v])
    if changes.demeaned:
        v = centred_by_unit(v, mask)
    u_plus = np.asarray(X.residuals(X.ols.params)) - np.vecdot(v, rho_i[:, :, None])
    influence = np.asarray(X.sample.data) @ X.ols.influence_map / n_units[:, None, None, None]

    covs = []
    for index, w in enumerate(influence):
        periods = mask[index].any(axis=0)
        # One series for each unit, scaled so that its variance is a mean over its own periods.
        series = u_plus[index].T * np.sqrt(ratio(periods.sum(), design.periods[index]))
        bandwidth = np.median(bandwidths[index, design.units[index]])
        common_hac = replace(hac, bandwidth=bandwidth, prewhiten=None)
        omega_plus = long_run_covariance(series, periods, common_hac).omega
        covs.append(np.tensordot(w, np.tensordot(omega_plus, w, 1), ((0, 1), (0, 1))))
    return np.array(covs)


def _warn_of_remaining_bias(X: Within, estimate: Estimate, report: Report) -> None:
    """Warn if the bias that one round leaves, with unit trends, may exceed a standard error.

    That bias is taken to be c / T of the correction that was made; `tuning` has c.
    """
    design = estimate.design
    uncorrected = np.mean(X.ols.params, axis=1, where=design.units[..., None])
    T = np.mean(design.periods, axis=1, where=design.units, keepdims=True)
    remaining = tuning.FM_REMAINING_BIAS_TIMES_T / T * np.abs(estimate.params - uncorrected)
    report.add(REMAINING_BIAS, (remaining > np.sqrt(diagonal(estimate.cov))).any(axis=1))
