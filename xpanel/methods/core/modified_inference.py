"""From a fully modified slope to an estimate with its covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.errors import PanelError
from xpanel.inference.long_run import LongRun, long_run_covariance
from xpanel.inference.sandwich import Covariance
from xpanel.methods.core.contract import Estimate, Options
from xpanel.methods.core.controls import contrasts, without_controls
from xpanel.methods.core.covariance import pooled_covariance, require_variation, sum_of_squares
from xpanel.methods.core.differences import Differences
from xpanel.methods.core.fully_modified import Correction, Within
from xpanel.methods.core.mean_group import average, unit_sandwiches
from xpanel.methods.core.pooled import squares_of, unit_squares, weigh
from xpanel.report import Report
from xpanel.spelling import option
from xpanel.transforms.blocks import map_units, stack_columns
from xpanel.transforms.components import centred_by_unit

MAX_UNITS_CROSS_SECTION = 5_000


def pooled_estimate(X: Within, beta: Array, cov: Covariance) -> Estimate:
    sample = X.sample
    effects = sample.effects(beta[:, None])
    return Estimate(
        sample.design,
        beta,
        cov.matrix,
        X.residuals(beta),
        sample.df_resid,
        effects,
        shares=cov.shares,
    )


def with_squares(estimate: Estimate, X: Within, report: Report) -> Estimate:
    """With the sums of squares at the modified slopes, which do not minimise them."""
    residual, within = unit_squares(X.sample, estimate.residuals)
    weights = 1.0 if X.weights is None else X.weights
    squares = squares_of(X.sample, residual * weights, within * weights)
    report.statistic("rss", residual.sum(axis=1) if X.pooling == "weighted" else squares.residual)
    return replace(estimate, squares=squares._replace(weights=X.weights))


def sample_covariance(
    X: Within,
    beta: Array,
    differences: Differences,
    correction: Correction,
    hac: LongRun,
    options: Options,
    report: Report,
) -> Covariance:
    """Any covariance of a pooled or weighted estimate but its paper's model-based one."""
    design, fit = X.sample.design, X.at(beta)
    weights = np.ones(design.shape[:2]) if X.weights is None else X.weights
    scale = np.sqrt(weights)[..., None]
    data, u = X.sample.data, X.residuals(beta)
    if X.weights is not None:
        data, u = weigh(X.sample, weights).data, u * scale
    if options.small_sample is None:
        options = replace(options, small_sample=options.cov in ("cluster", "iid", "hetero"))

    errors, variances, further = u, None, None
    if options.cov in ("sandwich", "standard"):
        variances = correction.variance * weights
    else:
        v_rho = sum(correction.rho[..., at, None] * v for at, v in enumerate(differences.v))
        v_rho = X.sample.projection.residuals([v_rho])[..., 0] * scale
        errors = u - v_rho
        if options.cov != "iid":
            delta_plus = correction.delta_plus * weights[..., None]
            further = _further_scores(X, data, v_rho, delta_plus, differences)
    cov = pooled_covariance(
        design, data, fit, errors, X.sample.df_resid, options, report, variances, further, hac
    )
    if options.cov != "iid":
        require_variation(cov.matrix, fit.bread, sum_of_squares(u).sum(axis=1) / X.sample.nobs)
    return cov


def _further_scores(
    X: Within, data: Array, v_rho: Array, delta_plus: Array, differences: Differences
) -> Array:
    """Each observation's score, beside its influence times its error given v."""
    design, (derivatives, of_regressor, of_base) = X.sample.design, differences.derivatives
    corrected = without_controls(X.ols, contrasts(design))[:, None]
    uncorrected = X.ols.influence_map[:, None] - corrected

    def scores(data: Array, v_rho: Array, mask: Array, bias: Array, derivatives: list) -> Array:
        bias_terms = stack_columns(mask, derivatives) * bias[:, :, None] @ of_regressor
        return data @ uncorrected * v_rho[..., None] - bias_terms @ corrected[..., :-1, :]

    return map_units(scores, data, v_rho, design.mask, delta_plus @ of_base.T, derivatives)


def mean_group_estimate(
    X: Within,
    beta: Array,
    differences: Differences,
    correction: Correction,
    hac: LongRun,
    bandwidths: Array,
    options: Options,
    report: Report,
) -> Estimate:
    sample, design, u = X.sample, X.sample.design, X.residuals(beta)
    covariances = unit_sandwiches(sample, X.ols, u, correction.variance, hac)
    if options.small_sample:
        covariances = covariances * ratio(design.periods, sample.unit_df)[..., None, None]
    estimate = average(sample, X.at(beta), covariances, u, options, report)
    estimate = replace(estimate, effects=sample.effects(estimate.effect_slopes))
    if options.cov != "cross_section":
        return estimate
    report.fact("Standard errors", "from the units' long-run covariances with each other")
    return replace(estimate, cov=_cross_section(X, differences, correction.rho, hac, bandwidths))


def _cross_section(
    X: Within, differences: Differences, rho: Array, hac: LongRun, bandwidths: Array
) -> Array:
    """The mean's covariance when errors are correlated between units (Wagner and Reichold 2023)."""
    design = X.sample.design
    if design.shape[1] > MAX_UNITS_CROSS_SECTION or contrasts(design).size:
        raise PanelError(
            f"{option(cov='cross_section')} takes at most {MAX_UNITS_CROSS_SECTION:,} units and no "
            f"stationary controls. Use {option(cov='nonparametric')}."
        )
    mask, n_units = np.asarray(design.mask), design.units.sum(axis=1)
    v = stack_columns(mask, [np.asarray(change) for change in differences.v])
    if differences.demeaned:
        v = centred_by_unit(v, mask)
    errors = np.asarray(X.residuals(X.ols.params)) - np.vecdot(v, rho[:, :, None])
    influence = np.asarray(X.sample.data) @ X.ols.influence_map / n_units[:, None, None, None]
    covs = []
    for index, weights in enumerate(influence):
        periods = mask[index].any(axis=0)
        series = errors[index].T * np.sqrt(ratio(periods.sum(), design.periods[index]))
        bandwidth = np.median(bandwidths[index, design.units[index]])
        omega = long_run_covariance(
            series, periods, replace(hac, bandwidth=bandwidth, prewhiten=None)
        ).omega
        covs.append(np.tensordot(weights, np.tensordot(omega, weights, 1), ((0, 1), (0, 1))))
    return np.array(covs)
