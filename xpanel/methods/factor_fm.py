r"""Fully modified estimation with stationary common factors in the error.

.. math:: y_{it} = \alpha_i + x_{it}'\beta + \lambda_i' F_t + u_{it}

Each step takes principal components of the residuals, averages the long-run covariances of
:math:`(F, u, \Delta x)` over units, and corrects each unit through its own loadings. 2S-FM is one
step; CUP-FM repeats it until the estimate settles.

References
----------
Bai and Kao (2006), On the estimation and inference of a panel cointegration model with
cross-sectional dependence, in Baltagi (ed.), Panel Data Econometrics, 3-30.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array, diagonal, ratio
from xpanel.errors import FormulaError
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.methods.core import fully_modified as fm
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.covariance import report_recipe, require_positive
from xpanel.methods.core.factors import as_columns, common_factors, count_factors, report_factors
from xpanel.methods.core.pooled import pooled_regression, residuals_of
from xpanel.methods.core.regression import Regression
from xpanel.methods.core.sample import project
from xpanel.transforms.components import factor_loadings
from xpanel.transforms.linalg import inverse

RECIPE = replace(fm.FM_RECIPE, bandwidth=6.0)
MAX_STEPS, TOLERANCE = 100, 1e-3


class Step(NamedTuple):
    """The factors, and for each unit the long-run covariances of its whole error and v."""

    factors: Array
    loadings: Array
    omega: Array
    delta: Array
    bandwidth: Array


def two_step_fm(design: Design, options: Options, report: Report) -> Estimate:
    return _iterate(design, options, report, steps=None)


def cup_fm(design: Design, options: Options, report: Report) -> Estimate:
    return _iterate(design, options, report, steps=options.max_iter or MAX_STEPS)


def bias_corrected_ols(design: Design, options: Options, report: Report) -> Estimate:
    """Within OLS on all periods, less its asymptotic bias (the paper's Remark 3)."""
    model = _FactorModel(design, options, report, "Use method='cupfm', cov='sandwich'.")
    step = model.step(model.start.params)
    omega, delta = (each[:, :, 1:, 0] for each in (step.omega, step.delta))
    of_x, length = step.omega[:, 0, 1:, 1:], design.periods.max(axis=1)[:, None]
    weights, mean = inverse(of_x), lambda values: fm.over_units(values, design)[:, 0]
    bias = 6 / length * np.vecdot(weights, mean(delta - omega / 2)[:, None])
    meat = 6 * mean(step.omega[..., 0, 0])[:, None, None] * of_x
    meat = meat - 3 * mean(omega[..., None] * omega[..., None, :])
    cov = weights @ meat @ weights / (design.units.sum(axis=1)[:, None] * length**2)[..., None]
    require_positive(cov)
    report.fact("Standard errors", "model-based; no small-sample factor")
    report.note(
        "size", "This estimator's 5% tests rejected a true null in over 20% of simulations."
    )
    fit = replace(model.start, params=model.start.params - bias)
    residuals, effects = (
        residuals_of(model.whole.data, fit),
        model.whole.effects(fit.params[:, None]),
    )
    return model.described(
        Estimate(design, fit.params, cov, residuals, model.whole.df_resid, effects), step
    )


def default_cov(spec: ModelSpec) -> str:
    """The paper's covariance for the paper's model, and the sample sandwich for any other."""
    plain = [(effect.groups, effect.slopes) for effect in spec.effects] == [(("entity",), ())]
    return "model" if plain and all(f.base for f in spec.regressor_factors) else "sandwich"


def _iterate(design: Design, options: Options, report: Report, steps: int | None) -> Estimate:
    model = _FactorModel(design, options, report, "Use cov='sandwich'.")
    sample, integration = model.sample, model.integration
    ols, _ = pooled_regression(sample, report)
    moments = fm.unit_moments(sample, integration)
    params = tried = model.start.params
    moving, taken = np.ones(len(params), bool), np.zeros(len(params), int)
    for _ in range(steps or 1):
        # A slice that has settled repeats its last step, so that it does not depend on the others.
        tried = np.where(moving[:, None], params, tried)
        step = model.step(tried)
        found = fm.conditional(step.omega, step.delta)
        fit = fm.corrected(ols, integration.controls, fm.bias_moments(moments, found).sum(axis=1))
        params, taken = fit.params, taken + moving
        variance = fm.over_units(found.variance, sample.design)
        limit = (options.tol or TOLERANCE) * np.sqrt(np.abs(variance) * diagonal(ols.bread))
        if not (moving := (np.abs(params - tried) > limit).any(axis=1)).any():
            break

    residuals = residuals_of(sample.data, fit)
    shares = None
    if options.cov == "model":
        cells = sample.design.periods.max(axis=1) * sample.nobs
        cov = 6 * (variance / cells[:, None])[..., None] * inverse(step.omega[:, 0, 1:, 1:])
        require_positive(cov)
        report.fact("Standard errors", "model-based; no small-sample factor")
    else:
        cov, shares = fm.modified_covariance(
            sample, fit, integration, found, residuals, model.recipe, options, report
        )
    estimate = Estimate(
        sample.design,
        params,
        cov,
        residuals,
        sample.df_resid,
        sample.effects(params[:, None]),
        shares=shares,
    )
    if steps is not None:
        report.statistic("iterations", taken)
        outcomes = np.where(moving, "did not converge", "converged")
        report.fact(
            "Iterations", [f"{a} in {b} steps" for a, b in zip(outcomes, taken, strict=True)]
        )
        report.warn(
            "not converged",
            f"CUP-FM did not converge in {steps} steps, so the estimate is unreliable. Raise "
            "max_iter, use fewer factors, or use method='2sfm'.",
            moving,
        )
        estimate = replace(estimate, converged=~moving)
    return model.described(estimate, step)


class _FactorModel:
    """The start, within OLS on all periods, and the sample without the first period."""

    def __init__(self, design: Design, options: Options, report: Report, remedy: str) -> None:
        assert design.spec.factors is not None
        if design.spec.factors.response_count is not None:
            raise FormulaError("factors(response=...) belongs to method='pc2'.")
        design.require_balanced("Estimating factors by principal components")
        self.options, self.report, self.recipe = options, report, options.recipe(RECIPE)
        self.whole = project(design, [], report, spare=3)
        self.start: Regression = pooled_regression(self.whole, report)[0]
        trimmed, self.integration = fm.differenced(design, options, report)
        self._require_theory(trimmed, remedy)
        trimmed.require_balanced("Estimating factors by principal components")
        self.integration = fm.without_period_effects(trimmed, self.integration)
        self.sample = project(trimmed, [], report, spare=2)
        residuals = residuals_of(self.whole.data, self.start)[..., None]
        self.count = count_factors(design, residuals, report, design.spec.factors.count)

    def _require_theory(self, design: Design, remedy: str) -> None:
        integration = self.integration
        if any(f.degree != 1 for f in design.spec.regressor_factors if f.base in integration.bases):
            raise FormulaError(
                "Factor FM estimators are defined for linear relations. For a polynomial use "
                "csa() in place of factors(...), or method='fmols' without it."
            )
        if self.options.cov != "model":
            return
        effects = [named.effect for named in design.effects]
        one_way = all(e.is_unit_specific and e.cells is None and e.has_intercept for e in effects)
        own = [term.factors[0].code for term in design.spec.plain_terms if len(term.factors) == 1]
        plain = own == list(integration.bases) and len(own) == len(design.regressors)
        if not (plain and one_way and not any(effect.slopes for effect in design.spec.effects)):
            raise FormulaError(
                f"The model-based covariance is defined for I(1) regressors and unit effects "
                f"alone. {remedy}"
            )
        fm.require_unit_varying(integration, "The model-based covariance")
        fm.warn_of_drift(design, integration, self.report, remedy)

    def step(self, params: Array) -> Step:
        design, r = self.sample.design, self.count
        errors = residuals_of(self.sample.data, replace(self.start, params=params))
        factors = common_factors(errors[..., None], r, design)
        loadings = factor_loadings(errors, factors, design.periods.max(axis=1))
        own = errors if self.options.double_count else errors - loadings @ factors.mT
        columns = [*as_columns(factors), own, *self.integration.changes]
        found = fm.unit_covariances(columns, design.mask, self.recipe)
        omega, delta = (fm.over_units(each, design) for each in found[:2])

        k = len(self.integration.bases)
        mixing = np.zeros((*loadings.shape[:2], 1 + k, r + 1 + k))
        mixing[..., 0, :r], mixing[..., r:] = loadings, np.eye(1 + k)
        if r:
            # The factor and the rest of the error are independent but for their link through v.
            omega = omega.copy()
            linked = omega[..., :r, -k:] @ inverse(omega[..., -k:, -k:]) @ omega[..., -k:, r, None]
            omega[..., :r, r] = omega[..., r, :r] = linked[..., 0]
        mixed = (mixing @ each @ mixing.mT for each in (omega, delta))
        return Step(factors, loadings, *mixed, found.bandwidth)  # type: ignore[call-arg]

    def described(self, estimate: Estimate, step: Step) -> Estimate:
        design, report = self.sample.design, self.report
        report_factors(design, self.count, "the residuals", report)
        report_recipe(self.recipe, step.bandwidth, design.periods, report)
        periods = design.require_balanced("")
        report.warn(
            "integrated factors",
            "The estimated factors look integrated (a Dickey-Fuller test does not reject a unit "
            "root), and this method is valid only for stationary ones. Use csa() in place of "
            "factors(...).",
            looks_integrated(step.factors, periods).any(axis=1),
        )
        if self.options.double_count:
            report.warn(
                "double count",
                "double_count=True counts the factors twice, as Bai and Kao's tables do. It is "
                "for replicating them, and is not a valid estimator.",
            )
        return replace(
            estimate,
            factors=np.where(periods[..., None], step.factors, np.nan),
            loadings=np.where(design.units[..., None], step.loadings, np.nan),
        )


def looks_integrated(factors: Array, periods: Array) -> Array:
    """Whether a 5% Dickey-Fuller test keeps the unit root of each demeaned factor."""
    paired = (periods[:, 1:] & periods[:, :-1])[:, None]
    before, change = factors.mT[..., :-1] * paired, np.diff(factors.mT) * paired
    n, size, cross = paired.sum(axis=2), np.vecdot(before, before), np.vecdot(before, change)
    noise = (np.vecdot(change, change) - ratio(cross**2, size)) / np.maximum(n - 2, 1)
    return np.asarray(ratio(cross, np.sqrt(np.abs(noise * size))) > -2.86 - 2.9 / n)
