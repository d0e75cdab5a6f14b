r"""Fully modified OLS for linear and polynomial cointegrating relations.

.. math:: \hat\beta = A^{-1} \Big( \sum_{it} X_{it} y^+_{it} - S \Delta^+ \Big),
    \qquad y^+_{it} = y_{it} - v_{it}'\rho

X and y have the effects removed, and A is X'X. v holds the differences of the I(1) variables, and S
sums the regressors' derivatives with respect to them. :math:`\Omega` and :math:`\Delta` are the
two- and one-sided long-run covariances of the residuals u and of v.

References
----------
de Jong and Wagner (2018), Panel cointegrating polynomial regression analysis and the environmental
Kuznets curve, SFB 823 discussion paper.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, diagonal
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
)
from xpanel.covariance.choices import (
    MEAN_GROUP,
    MODEL,
    SANDWICH_FIRST,
)
from xpanel.covariance.long_run import LongRunCovariance
from xpanel.covariance.sandwich import (
    report_hac,
)
from xpanel.covariance.stationary import with_paths_refitted
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.cointegration.differences import (
    DemeanDifferences,
    Differences,
    Start,
    differences,
)
from xpanel.estimators.cointegration.fully_modified import (
    CROSS_SECTION,
    FM_HAC,
    Blocks,
    Correction,
    Within,
    mean_group_estimate,
    pooled_estimate,
    sample_covariance,
    unit_covariances,
    with_squares,
)
from xpanel.estimators.cointegration.modified_ols import PolynomialModel
from xpanel.estimators.core.mean_group import for_mean_group
from xpanel.formula.design import Design
from xpanel.formula.nuisance import has_unit_paths
from xpanel.transforms.linalg import solve, times
from xpanel.transforms.series import less_columns

# Unit trends raise the bias of least squares 2.5 times. Its residuals then hold enough of x to bias
# the one-sided covariance, so the correction is made again from the corrected residuals.
ROUNDS_WITH_UNIT_TRENDS = 4


def fmols(
    design: Design,
    options: Options,
    report: Report,
    *,
    start: Start = None,
    demean_differences: DemeanDifferences = None,
) -> Estimate:
    X, changes = _prepare(design, options, report, start, demean_differences)
    v, S, hac = changes.v, changes.S, options.hac(FM_HAC)

    beta = X.ols.params
    for is_again in range(_rounds(X, report)):
        u = X.residuals(with_paths_refitted(X.ols, beta, design) if is_again else beta)
        long_run = unit_covariances([u, *v], changes.design.mask, hac, changes.demeaned)
        Omega_i, Delta_i = Blocks(long_run.omega), Blocks(long_run.delta)
        c_i = Omega_i.uu - np.vecdot(Omega_i.vu, solve(Omega_i.vv, Omega_i.vu))
        if options.pooling == "weighted":
            X = X.weighted(c_i, report)

        Omega, Delta = X.pool(Omega_i), X.pool(Delta_i)
        rho = solve(Omega.vv, Omega.vu)
        Delta_plus = Delta.vu - times(Delta.vv, rho)
        y_plus = less_columns(X.y, rho, v)
        beta = X.least_squares(y_plus) - X.solve(times(S, Delta_plus))

    return _estimate(X, beta, changes, Correction(rho, Delta_plus, c_i), long_run, options, report)


def _prepare(
    design: Design, options: Options, report: Report, start: Start, demean: DemeanDifferences
) -> tuple[Within, Differences]:
    if design.given_weights is not None and design.given_weights.ndim == 3:
        raise PanelError(
            f"The weights {options.weights} change over time, and the bias correction of FM-OLS "
            "holds only for one weight in each unit. Use each unit's mean weight, or "
            f"{option(method='sdols')}; or for plain weighted least squares {option(method='ols')}."
        )
    by_unit = options.pooling == "mean_group"
    if by_unit:
        design = for_mean_group(design, report)
    changes = differences(design, report, start, demean, by_unit)
    if options.pooling != "pooled":  # each unit's own long-run covariance is inverted
        changes.require_stochastic()
    regression = Within.by_unit if by_unit else Within.pooled
    return regression(changes.design, report, spare=len(changes.v) + 1), changes


def _rounds(X: Within, report: Report) -> int:
    if X.pooling == "mean_group" or not has_unit_paths(X.sample.design):
        return 1
    report.fact("Correction", f"made {ROUNDS_WITH_UNIT_TRENDS} times, from updated residuals")
    return ROUNDS_WITH_UNIT_TRENDS


def _estimate(
    X: Within,
    beta: Array,
    changes: Differences,
    correction: Correction,
    long_run: LongRunCovariance,
    options: Options,
    report: Report,
) -> Estimate:
    hac, bandwidths = options.hac(FM_HAC), long_run.bandwidth
    report_hac(hac, bandwidths, changes.design.periods, report)
    if X.pooling == "mean_group":
        estimate = mean_group_estimate(
            X, beta, changes, correction, hac, bandwidths, options, report
        )
        if has_unit_paths(changes.design, own_slopes=True):
            _warn_of_remaining_bias(X, estimate, report)
        return estimate
    if options.cov is MODEL:
        model = PolynomialModel(changes, option(cov="model"))
        changes.warn_of_drift(report, f"Use the default {option(cov='sandwich')}.")
        cov = Covariance(model.covariance(long_run.omega, options, report))
    else:
        cov = sample_covariance(X, beta, changes, correction, hac, options, report)
    return with_squares(pooled_estimate(X, beta, cov), X, report)


def _warn_of_remaining_bias(X: Within, estimate: Estimate, report: Report) -> None:
    """A mean group is corrected once, as by its authors. That leaves about 20 / T of the bias."""
    design = estimate.design
    ols = np.mean(X.ols.params, axis=1, where=design.units[..., None])
    length = np.mean(design.periods, axis=1, where=design.units, keepdims=True)
    remaining = 20 / length * np.abs(estimate.params - ols)
    report.warn(
        "remaining bias",
        "With unit trends or breaks, each unit's estimate keeps a bias that averaging does not "
        "remove. Here it may exceed the standard error, so these tests over-reject. Use "
        f"{option(method='sdols')}.",
        (remaining > np.sqrt(diagonal(estimate.cov))).any(axis=1),
    )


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
