r"""Modified OLS: the within estimate less its asymptotic bias (de Jong and Wagner 2018, eq. 22).

Unlike FM-OLS it leaves the response alone, and relies on the regressor having no drift.
"""

from __future__ import annotations

from xpanel.formula.design import Design
from xpanel.methods.core import fully_modified as fm
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.covariance import require_positive
from xpanel.methods.core.pooled import pooled_regression, residuals_of
from xpanel.methods.core.sample import project
from xpanel.methods.fmols import net_of_period_effects, residual_covariances
from xpanel.methods.polynomial_moments import PolynomialModel


def modified_ols(design: Design, options: Options, report: Report) -> Estimate:
    design, integration = fm.differenced(design, options, report)
    model = PolynomialModel(design, integration, "Modified OLS")
    fm.warn_of_drift(design, integration, report, "Use method='fmols'.")
    integration = net_of_period_effects(design, integration, options, report)
    sample = project(design, [], report, spare=2)
    fit, _ = pooled_regression(sample, report)
    covariances = residual_covariances(sample, fit, integration, options, report)
    omega, delta = (fm.over_units(each, design) for each in covariances[:2])

    derivatives = fm.unit_moments(sample, integration)[1].sum(axis=1)[..., 0]
    bias = delta[..., 1, 0] * derivatives + model.demeaning_bias(omega)
    fit = fm.corrected(fit, integration.controls, bias)

    cov = model.covariance(covariances.omega, options, report, modified=True)
    require_positive(cov)
    residuals = residuals_of(sample.data, fit)
    effects = sample.effects(fit.params[:, None])
    return Estimate(design, fit.params, cov, residuals, sample.df_resid, effects)
