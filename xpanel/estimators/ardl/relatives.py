"""The mean group, pooled Bewley, and least squares with a common speed.

References
----------
Pesaran and Smith (1995), Journal of Econometrics 68, 79-113.
Chudik, Pesaran and Smith (2023), Pooled Bewley estimator of long run relationships in dynamic
heterogenous panels, Econometrics and Statistics.
Ditzen (2021), Stata Journal 21, 687-707.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import option, option_name
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    SmallSampleFactor,
    dispersion,
    outer_sum,
)
from xpanel.covariance.choices import (
    BETWEEN_UNITS,
)
from xpanel.covariance.clusters import CLUSTER
from xpanel.covariance.robust import JACKKNIFE, ROBUST, unit_changes
from xpanel.estimators.ardl.closed_forms import (
    Bewley,
    Ratio,
    has_own_long_run,
    own_ratios,
    pooled_ratio,
)
from xpanel.estimators.ardl.equation import own_short_runs
from xpanel.estimators.ardl.short_run import (
    averaged,
    corrected_dynamics,
    dynamics_given,
    errors_given,
    estimate_of,
    unit_dynamics,
    unit_variances,
    variances_of_dynamics,
)
from xpanel.estimators.ardl.units import (
    Draw,
    UnitSums,
    gap_weights,
    prepared,
    residual_weights,
    speeds,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.half_panel import KAPPA_OF_POOLED_LONG_RUN, Bias, bias_corrected
from xpanel.estimators.core.sample import require_units
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse

BY_UNIT = replace(CLUSTER, factor=SmallSampleFactor("N/(N-1)", lambda n, k, df, G: G / (G - 1)))
_BY_DISPERSION = "nonparametric, from the dispersion of the units' slopes"


def mean_group(design: Design, options: Options, report: Report, *, bias: Bias = None) -> Estimate:
    """The mean of the units' own ratios -b / phi."""
    sums, halves = prepared(design, report, bias, None)
    own, *of_halves = fits = [_identified_ratios(part) for part in (sums, *halves)]
    theta_i = bias_corrected(own.theta, [each.theta for each in of_halves])
    whole, *parts = (
        unit_dynamics(part, fit.theta, fit.phi)
        for part, fit in zip((sums, *halves), fits, strict=True)
    )
    used, N, k = sums.design.units[..., None], sums.design.units.sum(axis=1), sums.k
    theta = np.mean(theta_i, axis=1, where=used)
    deviations = (theta_i - theta[:, None]) * used / N[:, None, None]
    classical, to_theta = dispersion(deviations, N), own.jacobian[..., :k, :]
    if options.cov is ROBUST:
        influence = own.fit.influence_map @ to_theta.mT / N[:, None, None, None]
        series = sums.series(np.concatenate([influence, own.fit.residual_map], axis=-1))
        cov = ROBUST.of_influence(
            sums.design, series[..., :k], series[..., k], report, deviations=deviations
        )
    else:
        cov = Covariance(classical)
        report.fact("Standard errors", _BY_DISPERSION)

    weights = own.fit.residual_map[..., 0]
    s2 = unit_variances(sums, weights, options.corrects_small_sample)[..., None]
    unit_cov = to_theta @ own.fit.bread @ to_theta.mT * s2[..., None]
    errors = np.sqrt(
        s2 * variances_of_dynamics(sums, np.eye(k + 2, k + 1), own.fit.bread[..., k, k])
    )
    _describe_ratios(np.where(used, theta_i, np.nan), bias, report)
    return estimate_of(
        sums,
        theta,
        cov,
        averaged(sums, corrected_dynamics(whole, parts), cov.matrix, errors, theta_i),
        weights,
        N * (k + 1),
        report,
        unit_params=np.where(used, theta_i, np.nan),
        unit_cov=np.where(used[..., None], unit_cov, np.nan),
        by_unit=True,
        unit_changes=deviations * (N / (N - 1))[:, None, None],
        classical_cov=classical,
    )


def bewley(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    if options.clusters != ("entity",):
        raise XPanelError(f"Pooled Bewley clusters by unit. Leave out {option_name('cluster')}.")
    sums, halves = prepared(design, report, bias, draw)
    whole, *parts = map(Bewley.of, (sums, *halves))
    plain, N, k = whole.theta, sums.design.units.sum(axis=1), sums.k
    theta = bias_corrected(plain, [part.theta for part in parts], KAPPA_OF_POOLED_LONG_RUN)
    # The halves' scores count twice, because each has half of the information.
    w = bias_corrected(
        whole.scores(theta), [4 * part.scores(theta) for part in parts], KAPPA_OF_POOLED_LONG_RUN
    )
    bread = inverse(whole.A.sum(axis=1))
    factor = N / (N - 1) if options.small_sample else np.ones(len(N))
    classical = outer_sum(w @ bread) * factor[:, None, None]
    if options.cov is ROBUST:
        gap = gap_weights(plain, sums)[..., None]
        psi = (sums.rows @ whole.d_fitted[..., None]).mT @ (sums.rows @ gap)
        residual = gap - np.eye(k + 2)[:, -1:] * psi
        series = sums.series(np.concatenate([whole.instruments @ bread[:, None], residual], -1))
        cov = ROBUST.of_influence(sums.design, series[..., :k], series[..., k], report)
    else:
        cov = Covariance(classical)
        report.fact(
            "Standard errors", ["clustered by unit; " + BY_UNIT.describe_factor(f) for f in factor]
        )
    errors = errors_given(plain, cov.matrix, sums, small_sample=True)
    return estimate_of(
        sums,
        theta,
        cov,
        averaged(sums, dynamics_given(plain, sums, halves), cov.matrix, errors),
        residual_weights(plain, speeds(plain, sums), sums),
        N + k,
        report,
        unit_changes=unit_changes(bread[:, None] @ whole.A @ bread[:, None], w @ bread),
        classical_cov=classical,
    )


def common_speed(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    """Pooled least squares of d on Z = (X, l), with the covariance of pooled CCE."""
    sums, halves = prepared(design, report, bias, draw)
    pooled, own, k = pooled_ratio(sums), own_ratios(sums).fit, sums.k
    used, N = sums.design.units, sums.design.units.sum(axis=1)
    influence = pooled.fit.influence_map @ pooled.jacobian.mT  # on theta and phi
    moments = (sums.rows @ influence[:, None]).mT @ sums.rows

    # A unit without slopes of its own still counts, but then they have no mean.
    all_solved = (own.identified.all(axis=-1) | ~used).all(axis=1, keepdims=True)
    centre: Array = np.where(
        all_solved, np.mean(own.params, 1, where=used[..., None]), pooled.fit.params
    )
    scores = moments[..., -1] - np.vecdot(moments[..., :-1], centre[:, None, None])
    cov = Covariance(classical := dispersion(scores, N))
    report.fact("Standard errors", _BY_DISPERSION)
    weights = np.broadcast_to(pooled.fit.residual_map.mT, (*used.shape, k + 2))
    if options.cov is ROBUST:
        on_all = np.broadcast_to(influence[:, None], (*used.shape, k + 2, k + 1))
        series = sums.series(np.concatenate([on_all, weights[..., None]], axis=-1))
        cov = ROBUST.of_influence(sums.design, series[..., :-1], series[..., -1], report)

    dynamics = dynamics_given(pooled.theta, sums, halves, pooled_speed=True)
    auxiliary = averaged(sums, dynamics, cov.matrix[:, :k, :k], None)
    joint = auxiliary.cov.copy()
    joint[:, : k + 1, : k + 1] = cov.matrix
    return estimate_of(
        sums,
        bias_corrected(
            pooled.theta, [pooled_ratio(half).theta for half in halves], KAPPA_OF_POOLED_LONG_RUN
        ),
        cov.of_first(k),
        replace(auxiliary, cov=joint),
        weights,
        k + 1,
        report,
        unit_changes=pooled.unit_changes(sums.rows.mT @ sums.rows),
        classical_cov=classical[:, :k, :k],
    )


def _identified_ratios(sums: UnitSums) -> Ratio:
    own = own_ratios(sums)
    known = has_own_long_run(sums) & own.fit.identified[..., :-1]
    labels = np.array([column.label for column in sums.equation.design.regressors])
    require_units(
        sums.design,
        known.all(axis=-1),
        "a regressor that is constant or collinear within the unit",
        labels[known.argmin(axis=-1)],
    )
    return own


def _describe_ratios(theta: Array, bias: str | None, report: Report) -> None:
    medians = np.nanmedian(theta, axis=1)
    report.fact("Units' medians", [", ".join(f"{each:.4g}" for each in row) for row in medians])
    report.warn(
        "half-panel ratios",
        "The halves' own long runs are ratios of few periods, so this correction can multiply the "
        f"error of their mean many times. Read the long run without {option(bias='half_panel')}.",
        bias is not None,
    )


MEAN_GROUP_ECM = Estimator(
    name="mg",
    title="Error correction by unit",
    short_title="MG",
    fit=mean_group,
    explains="levels",
    covariances={"mean_group": BETWEEN_UNITS},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    automatic=True,
    aliases=("pmg", "ols"),
    chunks=True,
    break_search=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=0,
)


BEWLEY = Estimator(
    name="bewley",
    title="Pooled Bewley",
    short_title="Bewley",
    fit=bewley,
    explains="levels",
    covariances={"pooled": (BY_UNIT, ROBUST, JACKKNIFE)},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    chunks=True,
    break_search=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=1,
)


COMMON_SPEED = Estimator(
    name="ols",
    title="Error correction with a common speed",
    short_title="ECM",
    fit=common_speed,
    explains="levels",
    covariances={"pooled": BETWEEN_UNITS},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    chunks=True,
    break_search=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=3,
)
