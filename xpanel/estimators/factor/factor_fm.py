r"""Fully modified estimation with stationary common factors in the error.

.. math:: y_{it} = \alpha_i + x_{it}'\beta + e_{it}, \qquad e_{it} = \lambda_i' F_t + u_{it},
    \qquad v_{it} = \Delta x_{it}

Each step takes principal components of the residuals, averages the long-run covariances of
(F, u, v) over units, and corrects each unit through its own loadings. 2S-FM is one step; CUP-FM
repeats it until the estimate settles. :math:`\Omega` is two-sided, and :math:`\Delta` one-sided.

References
----------
Bai and Kao (2006), On the estimation and inference of a panel cointegration model with
cross-sectional dependence, in Baltagi (ed.), Panel Data Econometrics, 3-30.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, NamedTuple, TypeVar

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.tuning import FACTOR_FM_BANDWIDTH
from xpanel.covariance.base import Covariance, CovarianceEstimator, require_positive
from xpanel.covariance.choices import MODEL, SANDWICH_FIRST
from xpanel.covariance.sandwich import SANDWICH, report_hac
from xpanel.estimators.base import NOT_CONVERGED, Estimate, Estimator, Option, Options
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
    count_factors,
    factors_and_loadings,
    report_factors,
    sample_periods,
    with_factors,
)
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.transforms.linalg import inverse, solve, times
from xpanel.transforms.series import less_columns

FACTOR_HAC = replace(FM_HAC, bandwidth=FACTOR_FM_BANDWIDTH)

# The 5% critical value of the Dickey-Fuller t test with a constant is about a + b / T.
_DICKEY_FULLER_5_PERCENT = (-2.86, -2.9)

INTEGRATED_FACTORS = NoteKind(
    "integrated_factors",
    "warning",
    "The factors look integrated (a Dickey-Fuller test does not reject), and this method needs "
    "stationary ones.",
    "Add integrated=True in factors(...), or use csa() in its place.",
    "The factors look integrated, and this method needs stationary ones.",
)
DOUBLE_COUNT = NoteKind(
    "double_count",
    "warning",
    "The factors are counted twice, as in Bai and Kao's tables. This is not a valid estimator.",
    "Use {double_count=True} only to replicate them.",
    "The factors are counted twice, as in Bai and Kao's tables: not a valid estimator.",
)
OVER_REJECTS = NoteKind(
    "over_rejects",
    "note",
    "In simulations this estimator's 5% tests rejected a true null in {how_often} of samples.",
    "{remedy}",
    "In simulations this estimator's tests rejected a true null far too often.",
)

DoubleCount = Annotated[
    bool, Option(bool, "Count the factors twice, only to replicate Bai and Kao's tables.")
]
MaxIter = Annotated[int, Option(int, "The most steps, by default 100.", (1, 100_000))]
Tol = Annotated[
    float, Option(float, "The change, in standard errors, below which it stops: 0.001.", (0, 1))
]


class Iterations(NamedTuple):
    """For each slice, the steps that a continuously updated estimator took, and if it settled."""

    n_steps: Array
    converged: Array


def cup_fm(
    design: Design,
    options: Options,
    report: Report,
    *,
    max_iter: MaxIter = 100,
    tol: Tol = 1e-3,
    double_count: DoubleCount = False,
) -> Estimate:
    """CUP-FM: the step of `_fully_modified`, repeated from the within estimate until it settles."""
    estimate, iterations = _fully_modified(design, options, report, max_iter, tol, double_count)
    report_iterations(iterations, option(method="2sfm"), report)
    return replace(estimate, converged=iterations.converged)


def two_step_fm(
    design: Design, options: Options, report: Report, *, double_count: DoubleCount = False
) -> Estimate:
    """2S-FM: one step of `_fully_modified` from the within estimate."""
    return _fully_modified(design, options, report, 1, 0.0, double_count)[0]


def _fully_modified(
    design: Design, options: Options, report: Report, max_iter: int, tol: float, double_count: bool
) -> tuple[Estimate, Iterations]:
    r"""At most `max_iter` steps. With each unit's long-run covariances of (e, v), a step is

    .. math:: \rho_i = \Omega_{vv}^{-1} \Omega_{ve,i}, \qquad
        \Delta_i^+ = \Delta_{ve,i} - \Delta_{vv} \rho_i, \qquad
        \hat\beta = (X'X)^{-1} \sum_{it} [x_{it} (y_{it} - v_{it}'\rho_i) - \Delta_i^+]

    The paper's covariance is :math:`6 \omega^+ \Omega_{vv}^{-1} / (N T^2)`, where :math:`\omega^+`
    is the mean over units of the long-run variance of e given v.
    """
    model = _FactorModel(design, options, report, message("Use {cov='sandwich'}."), double_count)
    X, changes, design = model.within, model.changes, model.changes.design

    def step(beta: Array) -> tuple[Array, Array, tuple[_FactorErrors, Correction]]:
        errors = model.errors_at(beta)
        Omega_i, Delta_i = errors.omega, errors.delta
        rho_i = solve(Omega_i.vv, Omega_i.vu)
        Delta_plus_i = Delta_i.vu - times(Delta_i.vv, rho_i)
        y_plus = less_columns(X.y, rho_i, changes.v)
        beta = X.least_squares(y_plus) - X.solve(times(changes.S, Delta_plus_i))

        omega_plus_i = Omega_i.uu - np.vecdot(Omega_i.vu, rho_i)
        variances = over_units(omega_plus_i, design) * diagonal(X.ols.bread)
        return beta, variances, (errors, Correction(rho_i, Delta_plus_i, omega_plus_i))

    beta, (errors, correction), iterations = iterate(step, model.whole.ols.params, max_iter, tol)
    if options.cov is MODEL:
        N_T_squared = (design.periods.max(axis=1) * X.sample.nobs)[:, None]
        omega_plus = over_units(correction.variance, design)
        V = 6 * (omega_plus / N_T_squared)[..., None] * inverse(errors.omega.vv[:, 0])
        cov = model_based_covariance(V, report)
    else:
        cov = sample_covariance(X, beta, changes, correction, model.hac, options, report)
    return model.completed(pooled_estimate(X, beta, cov), errors), iterations


def bias_corrected_ols(design: Design, options: Options, report: Report) -> Estimate:
    r"""Within OLS on all periods, less its asymptotic bias (the paper's Remark 3).

    With bars for means over units,

    .. math:: \hat\beta = b - \frac{6}{T} \Omega_{vv}^{-1} (\bar\Delta_{ve} - \bar\Omega_{ve} / 2),
        \qquad V = \frac{1}{N T^2} \Omega_{vv}^{-1} (6 \bar\Omega_{ee} \Omega_{vv}
        - 3 \overline{\Omega_{ve} \Omega_{ev}}) \Omega_{vv}^{-1}
    """
    remedy = "Use " + option(method="cupfm", cov="sandwich") + "."
    model = _FactorModel(design, options, report, remedy)
    X = model.whole
    N, T = design.units.sum(axis=1)[:, None], design.periods.max(axis=1)[:, None]

    def mean(by_unit: Array) -> Array:
        return over_units(by_unit, design)[:, 0]

    errors = model.errors_at(X.ols.params)
    Omega_i, Delta_i, Omega_vv = errors.omega, errors.delta, errors.omega.vv[:, 0]
    beta = X.ols.params - 6 / T * solve(Omega_vv, mean(Delta_i.vu - Omega_i.vu / 2))
    meat = 6 * mean(Omega_i.uu)[:, None, None] * Omega_vv
    meat = meat - 3 * mean(Omega_i.vu[..., None] * Omega_i.vu[..., None, :])
    V = inverse(Omega_vv) @ meat @ inverse(Omega_vv) / (N * T**2)[..., None]

    report.add(OVER_REJECTS, how_often="over 20%", remedy="")
    return model.completed(pooled_estimate(X, beta, model_based_covariance(V, report)), errors)


class _FactorErrors(NamedTuple):
    """The factors in some residuals e, and each unit's long-run covariances of (e, v).

    In `omega` and `delta`, the block that `Blocks` calls u is the whole error e.
    """

    factors: Array
    loadings: Array
    omega: Blocks
    delta: Blocks
    bandwidth: Array


class _FactorModel:
    """What the three estimators share. `remedy` is the way round the paper's covariance.

    Attributes
    ----------
    whole, within
        The within regression on all periods, and that on the periods that have the differences.
    changes
        The differences v.
    """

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
        self.report, self.hac, self.double_count = report, options.hac(FACTOR_HAC), double_count
        self.whole = Within.pooled(design, report, spare=3)
        self.changes = differences(design, report)
        self._require_theory(options, remedy)
        self.changes.design.require_balanced("Estimating factors by principal components")
        self.within = Within.pooled(self.changes.design, report, spare=2)
        residuals = self.whole.residuals(self.whole.ols.params)[..., None]
        self.n_factors = count_factors(design, residuals, report, asked.count)

    def errors_at(self, beta: Array) -> _FactorErrors:
        """Split the residuals at these slopes into factors and the rest."""
        design, r, k = self.changes.design, self.n_factors, len(self.changes.v)
        e = self.within.residuals(beta)
        F, loadings = factors_and_loadings(e, r, design)
        u = e if self.double_count else e - loadings @ F.mT
        long_run = unit_covariances([*as_columns(F), u, *self.changes.v], design.mask, self.hac)
        omega, delta = over_units(long_run.omega, design), over_units(long_run.delta, design)
        if r:
            # F and u are independent given v: Omega_Fu = Omega_Fv Omega_vv^-1 Omega_vu.
            linked = omega[..., :r, -k:] @ inverse(omega[..., -k:, -k:]) @ omega[..., -k:, r, None]
            omega[..., :r, r] = omega[..., r, :r] = linked[..., 0]

        mixing = np.zeros((*loadings.shape[:2], 1 + k, r + 1 + k))  # from (F, u, v) to (e, v)
        mixing[..., 0, :r], mixing[..., r:] = loadings, np.eye(1 + k)
        omega_i, delta_i = Blocks(mixing @ omega @ mixing.mT), Blocks(mixing @ delta @ mixing.mT)
        return _FactorErrors(F, loadings, omega_i, delta_i, long_run.bandwidth)

    def completed(self, estimate: Estimate, errors: _FactorErrors) -> Estimate:
        """Add the factors and their loadings to the estimate, and report on them."""
        design, report = self.changes.design, self.report
        report_factors(design, self.n_factors, "the residuals", report)
        report_hac(self.hac, errors.bandwidth, design.periods, report)
        integrated = _looks_integrated(errors.factors, sample_periods(design))
        report.add(INTEGRATED_FACTORS, integrated.any(axis=1))
        report.add(DOUBLE_COUNT, self.double_count)
        return with_factors(estimate, errors.factors, errors.loadings, design)

    def _require_theory(self, options: Options, remedy: str) -> None:
        """Refuse polynomials; and for the paper's covariance, any model but the paper's."""
        design = self.changes.design
        meanings = [design.meaning.of(column.term) for column in design.regressors]
        if any(sum(degree or 0 for degree in each.degrees.values()) > 1 for each in meanings):
            raise FormulaError(
                message(
                    "Factor FM estimators are defined for linear relations. For a polynomial use "
                    "csa() in place of factors(...), or {method='fmols'} without it."
                )
            )
        if options.cov is not MODEL:
            return
        all_integrated = all(each.degrees and not each.other for each in meanings)
        only_unit_intercepts = all(
            named.effect.is_unit_specific and named.effect.cells is None and not named.spec.slopes
            for named in design.effects
        )
        if not (all_integrated and only_unit_intercepts):
            raise FormulaError(
                "The model-based covariance is defined for I(1) regressors and unit effects alone. "
                + remedy
            )
        self.changes.require_unit_varying("The model-based covariance")
        self.changes.warn_of_drift(self.report, remedy)


def _looks_integrated(factors: Array, periods: Array) -> Array:
    """Whether a 5% Dickey-Fuller test keeps the unit root of each demeaned factor."""
    paired = (periods[:, 1:] & periods[:, :-1])[:, None]
    lagged, change = factors.mT[..., :-1] * paired, np.diff(factors.mT) * paired
    n, squares, cross = paired.sum(axis=2), np.vecdot(lagged, lagged), np.vecdot(lagged, change)
    variance = (np.vecdot(change, change) - ratio(cross**2, squares)) / np.maximum(n - 2, 1)
    t = ratio(cross, np.sqrt(np.abs(variance * squares)))
    a, b = _DICKEY_FULLER_5_PERCENT
    return np.asarray(t > a + b / n)


Details = TypeVar("Details")


def iterate(
    step: Callable[[Array], tuple[Array, Array, Details]], start: Array, max_iter: int, tol: float
) -> tuple[Array, Details, Iterations]:
    """Repeat `step` until no slope moves by more than `tol` standard errors.

    From slopes ``(batch, k)``, it gives new ones, their variances, and any details. Those of the
    last step are returned beside its slopes.
    """
    beta = before = start
    moving, n_steps = np.ones(len(start), bool), np.zeros(len(start), int)
    for _ in range(max_iter):
        # A slice that has settled repeats its last step, so that it does not depend on the others.
        before = np.where(moving[:, None], beta, before)
        beta, variances, details = step(before)
        n_steps = n_steps + moving
        moving = (np.abs(beta - before) > tol * np.sqrt(np.abs(variances))).any(axis=1)
        if not moving.any():
            break
    return beta, details, Iterations(n_steps, ~moving)


def report_iterations(iterations: Iterations, one_step: str, report: Report) -> None:
    """`one_step` is the option that asks for a single step instead."""
    n_steps, converged = iterations
    report.statistic("iterations", n_steps)
    report.setting(
        "iterations",
        "{outcome} in {n_steps} steps",
        outcome=np.where(converged, "converged", "did not converge"),
        n_steps=n_steps,
        converged=converged,
    )
    report.add(
        NOT_CONVERGED,
        ~converged,
        problem=lambda index: f"CUP-FM did not converge in {n_steps[index]} steps",
        remedy=message("Raise {max_iter=}, use fewer factors, or use {other}.", other=one_step),
    )


def model_based_covariance(V: Array, report: Report) -> Covariance:
    """A paper's own covariance, checked and recorded."""
    require_positive(V)
    report.setting("standard_errors", "model-based; no small-sample factor")
    return Covariance(V)


def _default_covariance(spec: ModelSpec) -> CovarianceEstimator:
    """The paper's covariance for the paper's model, and the sample sandwich for any other."""
    one_way = [(effect.groups, effect.slopes) for effect in spec.effects] == [(("entity",), ())]
    has_controls = any(power.declared for term in spec.plain_terms for power in term.powers)
    return MODEL if one_way and not has_controls else SANDWICH


def _stationary_factors(spec: ModelSpec) -> str | None:
    return "remove integrated=True" if spec.factors and spec.factors.integrated else None


CUP_FM = Estimator(
    name="cupfm",
    title="Continuously updated FM",
    short_title="CUP-FM",
    fit=cup_fm,
    explains="levels",
    covariances={"pooled": (MODEL, *SANDWICH_FIRST)},
    default_covariance=_default_covariance,
    requires=("factors",),
    unmet_condition=_stationary_factors,
    automatic=True,
    kernel_poolings=("pooled",),
    centres_powers=True,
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
    default_covariance=_default_covariance,
    requires=("factors",),
    unmet_condition=_stationary_factors,
    kernel_poolings=("pooled",),
    centres_powers=True,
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
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)
