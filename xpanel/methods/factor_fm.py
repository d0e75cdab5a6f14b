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
from typing import Annotated

import numpy as np

from xpanel.arrays import Array, diagonal
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.inference.sandwich import Covariance
from xpanel.methods.core.contract import Estimate, Options
from xpanel.methods.core.covariance import require_positive
from xpanel.methods.core.fully_modified import Correction, Within, over_units
from xpanel.methods.core.modified_inference import pooled_estimate, sample_covariance
from xpanel.methods.core.options import Option
from xpanel.methods.factor_model import FactorModel
from xpanel.report import Report
from xpanel.spelling import option
from xpanel.transforms.linalg import inverse, solve, times
from xpanel.transforms.series import less_columns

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

    if options.cov == "model":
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


def default_cov(spec: ModelSpec) -> str:
    """The paper's covariance for the paper's model, and the sample sandwich for any other."""
    plain = [(effect.groups, effect.slopes) for effect in spec.effects] == [(("entity",), ())]
    declared = any(power.declared for term in spec.plain_terms for power in term.powers)
    return "model" if plain and not declared else "sandwich"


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
