r"""Pooled least squares of the error-correction equation: one long run and one speed.

.. math:: d_i = X_i b + \phi l_i + e_i, \qquad \hat\theta = -b / \phi

Covariances follow by the delta method. `common_speed_ecm` leaves each unit its own short run, and
`dynamic_fixed_effects` pools that too. The notation is in this folder's ``__init__.py``.

References
----------
Blackburne and Frank (2007), Stata Journal 7, 197-208, for dynamic fixed effects.
Ditzen (2021), Stata Journal 21, 687-707, for CS-ECM.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.notes import Report
from xpanel.covariance.base import Covariance, Scores, SmallSampleFactor, require_variation
from xpanel.covariance.choices import BETWEEN_UNITS, SHORT_RUN
from xpanel.covariance.clusters import CLUSTER, NONPARAMETRIC
from xpanel.covariance.robust import ROBUST, unit_changes
from xpanel.covariance.sandwich import sum_of_squares
from xpanel.estimators.ardl.equation import Draw, build_equation, own_short_runs, unit_equations
from xpanel.estimators.ardl.mean_group import EcmRegression
from xpanel.estimators.ardl.short_run import (
    complete_estimate,
    dynamics_given,
    mean_dynamics,
    robust_covariance,
    warn_unless_adjusting,
)
from xpanel.estimators.base import Auxiliary, Estimate, Estimator, Options, Squares
from xpanel.estimators.core.averages import with_effects_alone
from xpanel.estimators.core.half_panel import (
    KAPPA_OF_POOLED_LONG_RUN,
    Bias,
    bias_corrected,
    half_panels,
    unidentified_half_error,
)
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.sample import Sample, UnusableUnitsError, project
from xpanel.formula.coding import Column
from xpanel.formula.design import Design, WithColumns
from xpanel.formula.identity import ADJUSTMENT
from xpanel.formula.spec import ModelSpec, Term
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific

# As Stata's xtpmg does, this factor counts the effects among the coefficients.
CLUSTER_AS_XTPMG = replace(
    CLUSTER,
    factor=SmallSampleFactor("G/(G-1) x (n-1)/df", lambda n, k, df, G: G / (G - 1) * (n - 1) / df),
)


def common_speed_ecm(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    """The regression above, net of each unit's own short run. With ``csa()`` it is CS-ECM.

    The default covariance is that of pooled CCE, from the dispersion of the units' own (b, phi).
    """
    units, halves = unit_equations(design, report, bias, draw)
    pooled, own = EcmRegression.pooled(units), EcmRegression.by_unit(units).fit
    used, k = units.design.units, units.k
    influence = pooled.fit.influence_map @ pooled.jacobian.mT  # on (theta, phi)
    moments = (units.rows @ influence[:, None]).mT @ units.rows

    # A unit without slopes of its own still counts, but then they have no mean.
    all_have_slopes = (own.identified.all(axis=-1) | ~used).all(axis=1, keepdims=True)
    mean_group = np.mean(own.params, axis=1, where=used[..., None])
    centre = np.where(all_have_slopes, mean_group, pooled.fit.params)
    scores = moments[..., -1] - np.vecdot(moments[..., :-1], centre[:, None, None])
    classical = NONPARAMETRIC.of_deviations(units.design, scores, report)
    cov = Covariance(classical)
    residual_weights = np.broadcast_to(pooled.fit.residual_map.mT, (*used.shape, k + 2))
    if options.cov is ROBUST:
        in_each_unit = np.broadcast_to(influence[:, None], (*used.shape, k + 2, k + 1))
        cov = robust_covariance(units, in_each_unit, residual_weights, report)

    by_unit = dynamics_given(pooled.theta, units, halves, pooled_speed=True)
    dynamics = mean_dynamics(units, by_unit, cov.matrix[:, :k, :k], None)
    joint_cov = dynamics.cov.copy()
    joint_cov[:, : k + 1, : k + 1] = cov.matrix  # A common phi has no dispersion.
    of_halves = [EcmRegression.pooled(half).theta for half in halves]
    return complete_estimate(
        units,
        bias_corrected(pooled.theta, of_halves, KAPPA_OF_POOLED_LONG_RUN),
        cov.of_first(k),
        replace(dynamics, cov=joint_cov),
        report,
        residual_weights=residual_weights,
        n_long_run=k + 1,
        unit_changes=_theta_changes(pooled, units.rows.mT @ units.rows),
        classical_cov=classical[:, :k, :k],
    )


def dynamic_fixed_effects(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    """The within regression of the response's difference on x, the lagged y and the short run.

    Its coefficients come in that order. Only the effects, and any loadings on cross-section
    averages, differ between units.
    """
    equation = build_equation(design, report, draw)
    design, k = equation.design, len(equation.levels)
    dynamic = {f"lag({design.spec.response.label})": equation.lagged}
    dynamic |= {each.label: each.values for each in equation.short_run}
    regressors = list(design.regressors)
    regressors += [Column(label, label, values, Term(())) for label, values in dynamic.items()]
    loadings = [unit_specific(design.shape[1], equation.averages)] if equation.averages else []

    def fit_on(rows: Design, report: Report) -> tuple[Sample, EcmRegression]:
        sample = project(WithColumns.of(rows, equation.change, regressors), loadings, report)
        return sample, EcmRegression.of(pooled_regression(sample, report)[0], k)

    sample, whole = fit_on(design, report)
    half_designs = half_panels(design, bias, report)
    try:
        halves = [fit_on(half, Report(report.n_slices))[1] for half in half_designs]
    except UnusableUnitsError:
        raise  # so that those units are dropped, and the whole is fitted again
    except PanelError:
        raise unidentified_half_error() from None
    theta = bias_corrected(whole.theta, [half.theta for half in halves], KAPPA_OF_POOLED_LONG_RUN)
    dynamics = bias_corrected(whole.fit.params[:, k:], [half.fit.params[:, k:] for half in halves])

    residuals = residuals_of(sample.data, whole.fit)
    rss = sum_of_squares(residuals).sum(axis=1)
    report.statistic("rss", rss)
    s2, J = rss / sample.df_resid, whole.jacobian
    scores = Scores(sample.design, sample.data, whole.fit, residuals, sample.df_resid)
    V, shares = options.cov.of_pooled(scores, options, report)
    require_variation(V, whole.fit.bread, s2)
    joint = Covariance(J @ V @ J.mT, None if shares is None else J[:, None] @ shares)
    cov = joint.of_first(k)

    warn_unless_adjusting(dynamics[:, 0], report)
    estimate = Estimate(
        design,
        theta,
        cov.matrix,
        residuals,
        sample.df_resid,
        effects=[],
        shares=cov.shares,
        auxiliary=Auxiliary((ADJUSTMENT, *list(dynamic)[1:]), dynamics, joint.matrix),
        unit_changes=_theta_changes(whole, gather_units(lambda data: data.mT @ data, sample.data)),
        classical_cov=J[:, :k] @ whole.fit.bread @ J[:, :k].mT * s2[:, None, None],
        squares=Squares(rss),
    )
    return with_effects_alone(estimate)


def _theta_changes(pooled: EcmRegression, products: Array) -> Array:
    """theta less that without each unit, from each unit's cross-products of the data."""
    fit, k = pooled.fit, pooled.theta.shape[-1]
    influence = fit.influence_map[:, None]
    moments = influence.mT @ products
    scores = (moments @ fit.residual_map[:, None])[..., 0]
    without = fit.params[:, None] - unit_changes(moments @ influence, scores)
    theta_without = -ratio(without[..., :k], without[..., k : k + 1])
    return pooled.theta[:, None] - theta_without


def _common_short_run(spec: ModelSpec) -> str | None:
    return "add common=True in ardl(...)" if spec.ardl and not spec.ardl.common else None


COMMON_SPEED = Estimator(
    name="ols",
    title="Error correction with a common speed",
    short_title="ECM",
    fit=common_speed_ecm,
    explains="levels",
    covariances={"pooled": BETWEEN_UNITS},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    chunks=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=3,
)


DYNAMIC_FIXED_EFFECTS = Estimator(
    name="dfe",
    title="Dynamic fixed effects",
    short_title="DFE",
    fit=dynamic_fixed_effects,
    explains="levels",
    covariances={"pooled": (CLUSTER_AS_XTPMG, *SHORT_RUN[1:])},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=_common_short_run,
    automatic=True,
    aliases=("ols",),
    chunks=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=4,
)
