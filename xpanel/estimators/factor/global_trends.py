r"""CupBC and CupFM: interactive effects corrected for endogeneity, when the factors are I(1).

.. math:: y_{it} = \alpha_i + x_{it}'\beta + \lambda_i' F_t + u_{it}

From the least-squares estimate, a step removes the long-run covariance of u with
:math:`h = (\Delta \bar x, \Delta F)`, where :math:`\bar x = M_L x` and L stacks the loadings. No
table of the paper has been reproduced.

References
----------
Bai, Kao and Ng (2009), Journal of Econometrics 149, 82-99.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array, diagonal
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import message, option
from xpanel._utils.notes import Report
from xpanel.covariance.choices import MODEL
from xpanel.covariance.sandwich import report_hac
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.cointegration.fully_modified import Blocks, over_units, unit_covariances
from xpanel.estimators.core.integrated import require_integrated, warn_unless_integrated
from xpanel.estimators.core.sample import project
from xpanel.estimators.factor.extraction import as_columns, factors_and_loadings, with_factors
from xpanel.estimators.factor.factor_fm import (
    FACTOR_HAC,
    OVER_REJECTS,
    Iterations,
    MaxIter,
    Tol,
    iterate,
    model_based_covariance,
    report_iterations,
)
from xpanel.estimators.factor.interactive import errors_of, fit_factors, is_separable
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.transforms.components import without_loadings
from xpanel.transforms.linalg import inverse, orthonormalize, remove_span, solve, times
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference


def global_cup_fm(
    design: Design, options: Options, report: Report, *, max_iter: MaxIter = 100, tol: Tol = 1e-3
) -> Estimate:
    """CupFM: the step of `_corrected`, repeated until the estimate settles."""
    estimate, iterations = _corrected(design, options, report, max_iter, tol)
    report_iterations(iterations, option(method="cupbc"), report)
    assert estimate.converged is not None
    return replace(estimate, converged=estimate.converged & iterations.converged)


def global_cup_bc(design: Design, options: Options, report: Report) -> Estimate:
    """CupBC: one step of `_corrected`."""
    return _corrected(design, options, report, 1, 0.0)[0]


def _corrected(
    whole: Design, options: Options, report: Report, max_iter: int, tol: float
) -> tuple[Estimate, Iterations]:
    r"""At most `max_iter` steps from least squares, on the S periods after the first.

    Let :math:`Z = M_L X M_F`, let e be the errors at the current slopes, and let :math:`\delta` be
    the coefficients of :math:`\sum_i \bar x_i` on F. With the long-run covariances of (u, h),

    .. math:: g = \Omega_{hh}^{-1} \Omega_{hu}, \qquad (D_x', D_F')' = \Delta_{hu} - \Delta_{hh} g

    .. math:: \beta \leftarrow \beta + (Z'Z)^{-1} [Z'(e - h g) - S (N D_x - \delta' D_F)], \qquad
        V = (\Omega_{uu} - \Omega_{uh} g) (Z'Z)^{-1}
    """
    _require_theory(whole, report)
    within, start = fit_factors(whole, report)
    design = whole.restricted(np.roll(whole.mask, 1, axis=2) & (np.arange(whole.shape[2]) > 0))
    unit_effects = [named.effect for named in design.effects if named.effect.is_unit_specific]
    demean = Projection(design.mask, unit_effects).residuals
    later = project(design, [], report)
    hac = options.hac(FACTOR_HAC)
    r, k = start.n_factors, within.n_regressors
    N, S = design.units.sum(axis=1)[:, None], design.periods.max(axis=1)[:, None]

    def step(beta: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        e = errors_of(within.data, beta)
        F, L = factors_and_loadings(e, r, whole)
        x_bar = without_loadings(within.data[..., :k], L)
        levels = [*np.moveaxis(x_bar, -1, 0), *as_columns(F)]
        h = demean([difference(level) for level in levels])
        x_bar, factors = np.split(demean(levels), [k], axis=-1)
        Z = remove_span(orthonormalize(factors)[0], x_bar)
        F_F, F_x = (factors.mT @ factors).sum(axis=1), (factors.mT @ x_bar).sum(axis=1)
        delta = N[..., None] * inverse(F_F) @ F_x

        # What `Blocks` calls v is h here.
        long_run = unit_covariances([e - L @ F.mT, *np.moveaxis(h, -1, 0)], design.mask, hac)
        Omega = Blocks(over_units(long_run.omega, design)[:, 0])
        Delta = Blocks(over_units(long_run.delta, design)[:, 0])
        g = solve(Omega.vv, Omega.vu)
        D_x, D_F = np.split(Delta.vu - times(Delta.vv, g), [k], axis=-1)
        e_plus = errors_of(later.data, beta) - np.vecdot(h, g[:, None, None])
        bread = inverse((Z.mT @ Z).sum(axis=1))
        moments = times(Z.mT, e_plus).sum(axis=1) - S * (N * D_x - times(delta.mT, D_F))
        V = (Omega.uu - np.vecdot(Omega.vu, g))[:, None, None] * bread
        return beta + times(bread, moments), diagonal(V), (V, long_run.bandwidth)

    beta, (V, bandwidths), iterations = iterate(step, start.params, max_iter, tol)
    report_hac(hac, bandwidths, design.periods, report)
    cov = model_based_covariance(V, report)
    remedy = message("Prefer {method='sdols'}, with csa() in place of factors(...).")
    report.add(OVER_REJECTS, how_often="11 to 94%", remedy=remedy)

    F, L = factors_and_loadings(errors_of(within.data, beta), r, whole)
    u = errors_of(later.data, beta) - demean([L @ F.mT])[..., 0]
    df = later.df_resid - r * (N + S - later.projection.unit_rank.max() - r)[:, 0]
    effects = within.effects(beta[:, None])
    estimate = Estimate(design, beta, cov.matrix, u, df, effects, converged=start.converged)
    return with_factors(estimate, F, L, whole), iterations


def _require_theory(design: Design, report: Report) -> None:
    """Refuse all but plain I(1) regressors, a panel without gaps, and the paper's effects."""
    instead = message("Use {method='ife'}, or csa() in place of factors(...).")
    for column in design.regressors:
        meaning = design.meaning.of(column.term)
        if list(meaning.degrees.values()) != [1] or meaning.other:
            raise FormulaError(
                "CupBC and CupFM are defined for plain I(1) regressors, and not for "
                f"{column.label}. " + instead
            )
    warn_unless_integrated(design, require_integrated(design, instead), report)
    design.require_balanced(message("Unlike {method='ife'}, this estimator"), consecutive=True)
    if not is_separable(design):
        raise FormulaError(
            "CupBC and CupFM take the effects entity, entity[time] and time. " + instead
        )


def _integrated_factors(spec: ModelSpec) -> str | None:
    if spec.factors and spec.factors.integrated:
        return None
    return "add integrated=True in factors(...)"


GLOBAL_CUP_FM = Estimator(
    name="cupfm",
    title="CupFM with global trends",
    short_title="CUP-FM",
    fit=global_cup_fm,
    explains="levels",
    covariances={"pooled": (MODEL,)},
    requires=("factors",),
    unmet_condition=_integrated_factors,
    automatic=True,
    kernel_poolings=("pooled",),
    centres_powers=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)


GLOBAL_CUP_BC = Estimator(
    name="cupbc",
    title="CupBC with global trends",
    short_title="CUP-BC",
    fit=global_cup_bc,
    explains="levels",
    covariances={"pooled": (MODEL,)},
    requires=("factors",),
    unmet_condition=_integrated_factors,
    kernel_poolings=("pooled",),
    centres_powers=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)
