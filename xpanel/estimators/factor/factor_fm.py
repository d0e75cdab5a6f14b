r"""The factors in the errors of Bai and Kao's model, and the long-run covariances they imply.

Fully modified estimation with stationary common factors in the error.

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
from typing import Annotated, NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    CovarianceEstimator,
    require_positive,
)
from xpanel.covariance.choices import (
    MODEL,
    SANDWICH_FIRST,
)
from xpanel.covariance.sandwich import (
    SANDWICH,
    report_hac,
)
from xpanel.estimators.base import Estimate, Estimator, Option, Options
from xpanel.estimators.cointegration.differences import differences
from xpanel.estimators.cointegration.fully_modified import (
    FM_HAC,
    Blocks,
    Correction,
    Within,
    over_units,
    pooled_estimate,
    sample_covariance,
    unit_covariances,
)
from xpanel.estimators.factor.extraction import (
    as_columns,
    asked_factors,
    common_factors,
    count_factors,
    report_factors,
)
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.transforms.components import factor_loadings
from xpanel.transforms.linalg import inverse, solve, times
from xpanel.transforms.series import less_columns

HAC = replace(FM_HAC, bandwidth=6.0)


class Step(NamedTuple):
    """The factors, and for each unit the long-run covariances of its whole error and v."""

    factors: Array
    loadings: Array
    omega: Blocks
    delta: Blocks
    bandwidth: Array


class FactorModel:
    """`whole` is the within regression on all periods, and `within` that without the first."""

    def __init__(
        self,
        design: Design,
        options: Options,
        report: Report,
        remedy: str,
        double_count: bool = False,
    ) -> None:
        asked = asked_factors(design)
        design.require_balanced("Estimating factors by principal components")
        self.report, self.hac, self.double_count = report, options.hac(HAC), double_count
        self.whole = Within.pooled(design, report, spare=3)
        self.changes = differences(design, report)
        self._require_theory(options, remedy)
        self.changes.design.require_balanced("Estimating factors by principal components")
        self.within = Within.pooled(self.changes.design, report, spare=2)
        residuals = self.whole.residuals(self.whole.ols.params)[..., None]
        self.count = count_factors(design, residuals, report, asked.count)

    def step(self, beta: Array) -> Step:
        design, r, k = self.changes.design, self.count, len(self.changes.v)
        e = self.within.residuals(beta)
        F = common_factors(e[..., None], r, design.periods.max(axis=1))
        loadings = factor_loadings(e, F, design.periods.max(axis=1))
        u = e if self.double_count else e - loadings @ F.mT
        long_run = unit_covariances([*as_columns(F), u, *self.changes.v], design.mask, self.hac)
        omega, delta = over_units(long_run.omega, design), over_units(long_run.delta, design)
        if r:
            # The factor and the rest of the error are independent but for their link through v.
            linked = omega[..., :r, -k:] @ inverse(omega[..., -k:, -k:]) @ omega[..., -k:, r, None]
            omega[..., :r, r] = omega[..., r, :r] = linked[..., 0]

        mixing = np.zeros((*loadings.shape[:2], 1 + k, r + 1 + k))  # from (F, u, v) to (e, v)
        mixing[..., 0, :r], mixing[..., r:] = loadings, np.eye(1 + k)
        omega_i, delta_i = Blocks(mixing @ omega @ mixing.mT), Blocks(mixing @ delta @ mixing.mT)
        return Step(F, loadings, omega_i, delta_i, long_run.bandwidth)

    def described(self, estimate: Estimate, step: Step) -> Estimate:
        design, report = self.changes.design, self.report
        report_factors(design, self.count, "the residuals", report)
        report_hac(self.hac, step.bandwidth, design.periods, report)
        periods = design.require_balanced("")
        report.warn(
            "integrated factors",
            "The estimated factors look integrated (a Dickey-Fuller test does not reject a unit "
            "root), and this method is valid only for stationary ones. Add integrated=True in "
            "factors(...), or use csa() in its place.",
            _looks_integrated(step.factors, periods).any(axis=1),
        )
        report.warn(
            "double count",
            f"{option(double_count=True)} counts the factors twice, as Bai and Kao's tables do. "
            "It is for replicating them, and is not a valid estimator.",
            self.double_count,
        )
        return replace(
            estimate,
            factors=np.where(periods[..., None], step.factors, np.nan),
            loadings=np.where(design.units[..., None], step.loadings, np.nan),
        )

    def _require_theory(self, options: Options, remedy: str) -> None:
        design = self.changes.design
        meanings = [design.meaning.of(column.term) for column in design.regressors]
        if any(sum(degree or 0 for degree in each.degrees.values()) > 1 for each in meanings):
            raise FormulaError(
                "Factor FM estimators are defined for linear relations. For a polynomial use "
                f"csa() in place of factors(...), or {option(method='fmols')} without it."
            )
        if options.cov is not MODEL:
            return
        plain = all(each.degrees and not each.other for each in meanings)
        one_way = all(
            named.effect.is_unit_specific and named.effect.cells is None and not named.spec.slopes
            for named in design.effects
        )
        if not (plain and one_way):
            raise FormulaError(
                f"The model-based covariance is defined for I(1) regressors and unit effects "
                f"alone. {remedy}"
            )
        self.changes.require_unit_varying("The model-based covariance")
        self.changes.warn_of_drift(self.report, remedy)


def _looks_integrated(factors: Array, periods: Array) -> Array:
    """Whether a 5% Dickey-Fuller test keeps the unit root of each demeaned factor."""
    paired = (periods[:, 1:] & periods[:, :-1])[:, None]
    before, change = factors.mT[..., :-1] * paired, np.diff(factors.mT) * paired
    n, size, cross = paired.sum(axis=2), np.vecdot(before, before), np.vecdot(before, change)
    noise = (np.vecdot(change, change) - ratio(cross**2, size)) / np.maximum(n - 2, 1)
    return np.asarray(ratio(cross, np.sqrt(np.abs(noise * size))) > -2.86 - 2.9 / n)


DoubleCount = Annotated[
    bool, Option(bool, "Count the factors twice, only to replicate Bai and Kao's tables.")
]
MaxIter = Annotated[int, Option(int, "The most steps, by default 100.", (1, 100_000))]
Tol = Annotated[
    float, Option(float, "The change, in standard errors, below which it stops: 0.001.", (0, 1))
]


def cup_fm(
    design: Design,
    options: Options,
    report: Report,
    *,
    max_iter: MaxIter = 100,
    tol: Tol = 1e-3,
    double_count: DoubleCount = False,
) -> Estimate:
    model = FactorModel(design, options, report, f"Use {option(cov='sandwich')}.", double_count)
    estimate, steps, moving = _updated(model, max_iter, tol, options, report)
    describe_iteration(steps, moving, "2sfm", report)
    return replace(estimate, converged=~moving)


def two_step_fm(
    design: Design, options: Options, report: Report, *, double_count: DoubleCount = False
) -> Estimate:
    model = FactorModel(design, options, report, f"Use {option(cov='sandwich')}.", double_count)
    return _updated(model, 1, 0.0, options, report)[0]


def _updated(
    model: FactorModel, max_iter: int, tol: float, options: Options, report: Report
) -> tuple[Estimate, Array, Array]:
    """The estimate, the steps that it took, and whether it was still moving."""
    X, v, S, design = model.within, model.changes.v, model.changes.S, model.changes.design
    beta = before = model.whole.ols.params
    moving, steps = np.ones(len(beta), bool), np.zeros(len(beta), int)
    for _ in range(max_iter):
        # A slice that has settled repeats its last step, so that it does not depend on the others.
        before = np.where(moving[:, None], beta, before)
        step = model.step(before)
        Omega_i, Delta_i = step.omega, step.delta  # of the whole error, lambda_i' F + u, and v
        rho_i = solve(Omega_i.vv, Omega_i.vu)
        Delta_plus_i = Delta_i.vu - times(Delta_i.vv, rho_i)
        y_plus = less_columns(X.y, rho_i, v)
        beta = X.least_squares(y_plus) - X.solve(times(S, Delta_plus_i))

        c_i = Omega_i.uu - np.vecdot(Omega_i.vu, rho_i)
        c = over_units(c_i, design)
        steps = steps + moving
        errors = np.sqrt(np.abs(c) * diagonal(X.ols.bread))
        moving = (np.abs(beta - before) > tol * errors).any(axis=1)
        if not moving.any():
            break

    if options.cov is MODEL:
        n_t_squared = (design.periods.max(axis=1) * X.sample.nobs)[:, None]
        cov = _model_based(6 * (c / n_t_squared)[..., None] * inverse(Omega_i.vv[:, 0]), report)
    else:
        correction = Correction(rho_i, Delta_plus_i, c_i)
        cov = sample_covariance(X, beta, model.changes, correction, model.hac, options, report)
    return model.described(pooled_estimate(X, beta, cov), step), steps, moving


def bias_corrected_ols(design: Design, options: Options, report: Report) -> Estimate:
    """Within OLS on all periods, less its asymptotic bias (the paper's Remark 3)."""
    model = FactorModel(design, options, report, f"Use {option(method='cupfm', cov='sandwich')}.")
    X: Within = model.whole
    N, T = design.units.sum(axis=1)[:, None], design.periods.max(axis=1)[:, None]

    def mean(by_unit: Array) -> Array:
        return over_units(by_unit, design)[:, 0]

    step = model.step(X.ols.params)
    Omega_i, Delta_i, Omega_vv = step.omega, step.delta, step.omega.vv[:, 0]
    beta = X.ols.params - 6 / T * solve(Omega_vv, mean(Delta_i.vu - Omega_i.vu / 2))
    meat = 6 * mean(Omega_i.uu)[:, None, None] * Omega_vv
    meat = meat - 3 * mean(Omega_i.vu[..., None] * Omega_i.vu[..., None, :])
    V = inverse(Omega_vv) @ meat @ inverse(Omega_vv) / (N * T**2)[..., None]

    report.note(
        "size", "This estimator's 5% tests rejected a true null in over 20% of simulations."
    )
    return model.described(pooled_estimate(X, beta, _model_based(V, report)), step)


def default_cov(spec: ModelSpec) -> CovarianceEstimator:
    """The paper's covariance for the paper's model, and the sample sandwich for any other."""
    plain = [(effect.groups, effect.slopes) for effect in spec.effects] == [(("entity",), ())]
    declared = any(power.declared for term in spec.plain_terms for power in term.powers)
    return MODEL if plain and not declared else SANDWICH


def _model_based(cov: Array, report: Report) -> Covariance:
    require_positive(cov)
    report.fact("Standard errors", "model-based; no small-sample factor")
    return Covariance(cov)


def describe_iteration(steps: Array, moving: Array, one_step: str, report: Report) -> None:
    report.statistic("iterations", steps)
    outcomes = np.where(moving, "did not converge", "converged")
    report.fact("Iterations", [f"{a} in {b} steps" for a, b in zip(outcomes, steps, strict=True)])
    report.warn(
        "not converged",
        lambda b: (
            f"CUP-FM did not converge in {steps[b]} steps, so the estimate is unreliable. Raise "
            f"max_iter, use fewer factors, or use {option(method=one_step)}."
        ),
        moving,
    )


def _stationary_factors(spec: ModelSpec) -> str | None:
    return "remove integrated=True" if spec.factors and spec.factors.integrated else None


CUP_FM = Estimator(
    name="cupfm",
    title="Continuously updated FM",
    short_title="CUP-FM",
    fit=cup_fm,
    explains="levels",
    covariances={"pooled": (MODEL, *SANDWICH_FIRST)},
    default_covariance=default_cov,
    requires=("factors",),
    unmet_condition=_stationary_factors,
    automatic=True,
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)


TWO_STEP_FM = Estimator(
    name="2sfm",
    title="Two-step FM",
    short_title="2SFM",
    fit=two_step_fm,
    explains="levels",
    covariances={"pooled": (MODEL, *SANDWICH_FIRST)},
    default_covariance=default_cov,
    requires=("factors",),
    unmet_condition=_stationary_factors,
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)


BIAS_CORRECTED_OLS = Estimator(
    name="bcols",
    title="Bias-corrected OLS",
    short_title="BC-OLS",
    fit=bias_corrected_ols,
    explains="levels",
    covariances={"pooled": (MODEL,)},
    requires=("factors",),
    unmet_condition=_stationary_factors,
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)
