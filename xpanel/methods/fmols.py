r"""Fully modified OLS for linear and polynomial cointegrating relations.

.. math:: \hat\beta = A^{-1} \Big( \sum_{it} X_{it} (y_{it} - v_{it}'\rho) - S \Delta^+ \Big)

X is the regressors with the effects removed, A their Gram matrix and v the differences of the I(1)
variables. Pooled estimation takes :math:`\rho` and :math:`\Delta^+` from long-run covariances
averaged over units; weighted and mean-group estimation use each unit's own.

References
----------
de Jong and Wagner (2018), Panel cointegrating polynomial regression analysis and the environmental
Kuznets curve, SFB 823 discussion paper.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.errors import PanelError
from xpanel.formula.design import Design
from xpanel.inference.long_run import LongRunCovariance, long_run_covariance
from xpanel.methods.core import fully_modified as fm
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.covariance import report_recipe, sum_of_squares
from xpanel.methods.core.mean_group import average, for_mean_group, unit_regressions
from xpanel.methods.core.pooled import inverse_variances, pooled_regression, residuals_of, weigh
from xpanel.methods.core.regression import Regression
from xpanel.methods.core.sample import Sample, project, require_units
from xpanel.methods.polynomial_moments import PolynomialModel
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.components import centred_by_unit

MAX_UNITS_CROSS_SECTION = 5_000


def fmols(design: Design, options: Options, report: Report) -> Estimate:
    if options.pooling == "mean_group":
        return _mean_group(for_mean_group(design, report), options, report)
    design, integration = fm.differenced(design, options, report)
    model = PolynomialModel(design, integration, "cov='model'") if options.cov == "model" else None
    integration = net_of_period_effects(design, integration, options, report)
    sample = project(design, [], report, spare=len(integration.bases) + 1)
    fit, _ = pooled_regression(sample, report)
    covariances = residual_covariances(sample, fit, integration, options, report)
    found = fm.conditional(covariances.omega, covariances.delta)

    weights = np.ones(design.shape[:2])
    if options.pooling == "weighted":
        _require_stochastic(design, integration)
        weights = inverse_variances(sample, found.variance, report)
        sample = project(design, [], report, weights=weights)
    else:
        pooled = fm.conditional(*(fm.over_units(each, design) for each in covariances[:2]))
        found = pooled._replace(variance=found.variance)
    bias = fm.bias_moments(fm.unit_moments(sample, integration), found)
    if options.pooling == "weighted":
        sample = weigh(sample, weights)
        fit, _ = pooled_regression(sample, report)
    fit = fm.corrected(fit, integration.controls, (bias * weights[..., None]).sum(axis=1))

    residuals = residuals_of(sample.data, fit)
    if model is None:
        recipe = options.recipe(fm.FM_RECIPE)
        cov, shares = fm.modified_covariance(
            sample, fit, integration, found, residuals, recipe, options, report, np.sqrt(weights)
        )
    else:
        fm.warn_of_drift(design, integration, report, "Use the default cov='sandwich'.")
        cov, shares = model.covariance(covariances.omega, options, report), None
    if options.pooling == "weighted":
        residuals = residuals * ratio(1.0, np.sqrt(weights))[..., None]
    report.statistic("rss", sum_of_squares(residuals).sum(axis=1))
    effects = sample.effects(fit.params[:, None])
    return Estimate(design, fit.params, cov, residuals, sample.df_resid, effects, shares=shares)


def residual_covariances(
    sample: Sample, fit: Regression, integration: fm.Integration, options: Options, report: Report
) -> LongRunCovariance:
    """Each unit's long-run covariances of the least-squares residuals and the differences."""
    design, recipe = sample.design, options.recipe(fm.FM_RECIPE)
    demean = _demeans(design, options)
    columns = [residuals_of(sample.data, fit), *integration.changes]
    covariances = fm.unit_covariances(columns, design.mask, recipe, demean)
    report_recipe(recipe, covariances.bandwidth, design.periods, report)
    report.fact(
        "Differences",
        "net of unit means and of any period effects" if demean else "as they are, not demeaned",
    )
    return covariances


def net_of_period_effects(
    design: Design, integration: fm.Integration, options: Options, report: Report
) -> fm.Integration:
    if _demeans(design, options):
        return fm.without_period_effects(design, integration)
    fm.warn_of_common_trend(design, integration, report, "Pass demean_differences=True.")
    return integration


def _demeans(design: Design, options: Options) -> bool:
    if options.demean_differences is not None:
        return options.demean_differences
    # With trends in the model, adding a trend to a regressor must change nothing.
    clock = design.layout.roles.time_names
    trends = any(slope in clock for effect in design.spec.effects for slope in effect.slopes)
    return trends or options.pooling == "mean_group"


def _require_stochastic(design: Design, integration: fm.Integration) -> None:
    for name, base in integration.bases.items():
        require_units(design, ~base.flat, f"{name} constant or exactly linear over time")


def _mean_group(design: Design, options: Options, report: Report) -> Estimate:
    design, integration = fm.differenced(design, options, report)
    _require_stochastic(design, integration)
    sample = project(design, [], report, spare=len(design.regressors) + len(integration.bases) + 1)
    fit = unit_regressions(sample)
    covariances = residual_covariances(sample, fit, integration, options, report)
    found = fm.conditional(covariances.omega, covariances.delta)
    bias = fm.bias_moments(fm.unit_moments(sample, integration), found)
    modified = fm.corrected(fit, integration.controls, bias)
    residuals = residuals_of(sample.data, modified)

    lever = fm.main_lever(fit, integration.controls)
    own = lever[..., : sample.n_regressors, :] * found.variance[..., None, None]
    recipe = options.recipe(fm.FM_RECIPE)
    if integration.controls.any():
        own = own + fm.control_covariances(
            sample.data, fit.lever - lever, residuals, design.mask, recipe
        )
    if options.small_sample:
        df = design.periods - sample.projection.unit_rank - sample.n_regressors
        own = own * ratio(design.periods, df)[..., None, None]
    estimate = average(sample, modified, own, residuals, options, report)
    estimate = replace(estimate, effects=sample.effects(estimate.effect_slopes))
    if options.cov != "cross_section":
        return estimate
    report.fact("Standard errors", "from the units' long-run covariances with each other")
    bandwidth = np.array(
        [np.median(b[used]) for b, used in zip(covariances.bandwidth, design.units, strict=True)]
    )
    cov = _cross_section(sample, fit, integration, found.rho, bandwidth, options)
    return replace(estimate, cov=cov)


def _cross_section(
    sample: Sample,
    fit: Regression,
    integration: fm.Integration,
    rho: Array,
    bandwidths: Array,
    options: Options,
) -> Array:
    """The mean's covariance when errors are correlated between units (Wagner and Reichold 2023)."""
    design = sample.design
    if design.shape[1] > MAX_UNITS_CROSS_SECTION or integration.controls.any():
        raise PanelError(
            f"cov='cross_section' takes at most {MAX_UNITS_CROSS_SECTION:,} units and no "
            "stationary controls. Use cov='nonparametric'."
        )
    mask = np.asarray(design.mask)
    changes = stack_columns(mask, [np.asarray(change) for change in integration.changes])
    changes = centred_by_unit(changes, mask) if _demeans(design, options) else changes
    errors = np.asarray(residuals_of(sample.data, fit)) - np.vecdot(changes, rho[:, :, None])
    influence = np.asarray(sample.data) @ fit.lever / design.units.sum(axis=1)[:, None, None, None]
    covs = []
    for index, bandwidth in enumerate(bandwidths):
        periods = mask[index].any(axis=0)
        series = errors[index].T * np.sqrt(ratio(periods.sum(), design.periods[index]))
        recipe = replace(options.recipe(fm.FM_RECIPE), bandwidth=bandwidth, prewhiten=None)
        omega = long_run_covariance(series, periods, recipe).omega
        covs.append(
            np.tensordot(
                influence[index], np.tensordot(omega, influence[index], 1), ((0, 1), (0, 1))
            )
        )
    return np.array(covs)
