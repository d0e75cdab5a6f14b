r"""CupBC and CupFM: interactive effects corrected for endogeneity, when the factors are I(1).

.. math:: y_{it} = \alpha_i + x_{it}'\beta + \lambda_i' F_t + u_{it}

From the least-squares estimate, a step removes the long-run covariance of u with
:math:`h = (\Delta \bar x, \Delta F)`, where :math:`\bar x = M_\Lambda x`. CupBC takes one step, and
CupFM repeats it. No table of the paper has been reproduced.

References
----------
Bai, Kao and Ng (2009), Journal of Econometrics 149, 82-99.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array, diagonal
from xpanel._utils.errors import FormulaError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    require_positive,
)
from xpanel.covariance.choices import (
    MODEL,
)
from xpanel.covariance.sandwich import (
    report_hac,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.cointegration.fully_modified import Blocks, over_units, unit_covariances
from xpanel.estimators.core.integrated import require_integrated, warn_unless_integrated
from xpanel.estimators.core.sample import project
from xpanel.estimators.factor.extraction import as_columns
from xpanel.estimators.factor.factor_fm import HAC, MaxIter, Tol, describe_iteration
from xpanel.estimators.factor.interactive import (
    errors_of,
    factors_and_loadings,
    fit_factors,
    is_separable,
    with_factors,
)
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.transforms.components import without_loadings
from xpanel.transforms.linalg import inverse, orthonormalize, remove_span, solve, times
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference


def cup_fm(
    design: Design, options: Options, report: Report, *, max_iter: MaxIter = 100, tol: Tol = 1e-3
) -> Estimate:
    estimate, steps, moving = _updated(design, options, report, max_iter, tol)
    describe_iteration(steps, moving, "cupbc", report)
    return replace(estimate, converged=estimate.converged & ~moving)


def cup_bc(design: Design, options: Options, report: Report) -> Estimate:
    return _updated(design, options, report, 1, 0.0)[0]


def _updated(
    whole: Design, options: Options, report: Report, max_iter: int, tol: float
) -> tuple[Estimate, Array, Array]:
    """The estimate, the steps that it took, and whether it was still moving."""
    _require_theory(whole, report)
    within, start = fit_factors(whole, report)
    design = whole.restricted(np.roll(whole.mask, 1, axis=2) & (np.arange(whole.shape[2]) > 0))
    own = [named.effect for named in design.effects if named.effect.is_unit_specific]
    demean = Projection(design.mask, own).residuals
    later, hac, r, k = (
        project(design, [], report),
        options.hac(HAC),
        start.n_factors,
        within.n_regressors,
    )
    N, S = design.units.sum(axis=1)[:, None], design.periods.max(axis=1)[:, None]

    beta = before = start.params
    moving, steps = np.ones(len(beta), bool), np.zeros(len(beta), int)
    for _ in range(max_iter):
        # A slice that has settled repeats its last step, so that it does not depend on the others.
        before = np.where(moving[:, None], beta, before)
        e = errors_of(within.data, before)
        F, L = factors_and_loadings(e, r, whole)
        x_bar = without_loadings(within.data[..., :k], L)
        levels = [*np.moveaxis(x_bar, -1, 0), *as_columns(F)]
        h = demean(list(map(difference, levels)))
        x_bar, factors = np.split(demean(levels), [k], axis=-1)
        Z = remove_span(orthonormalize(factors)[0], x_bar)
        F_F, F_x = ((factors.mT @ each).sum(axis=1) for each in (factors, x_bar))
        delta = N[..., None] * inverse(F_F) @ F_x

        long_run = unit_covariances([e - L @ F.mT, *np.moveaxis(h, -1, 0)], design.mask, hac)
        Omega, Delta = (Blocks(over_units(each, design)[:, 0]) for each in long_run[:2])
        g = solve(Omega.vv, Omega.vu)
        D_x, D_F = np.split(Delta.vu - times(Delta.vv, g), [k], axis=-1)
        e_plus = errors_of(later.data, before) - np.vecdot(h, g[:, None, None])
        bread = inverse((Z.mT @ Z).sum(axis=1))
        moments = times(Z.mT, e_plus).sum(axis=1) - S * (N * D_x - times(delta.mT, D_F))
        beta = before + times(bread, moments)

        cov = (Omega.uu - np.vecdot(Omega.vu, g))[:, None, None] * bread
        steps = steps + moving
        moving = (np.abs(beta - before) > tol * np.sqrt(np.abs(diagonal(cov)))).any(axis=1)
        if not moving.any():
            break

    require_positive(cov)
    report_hac(hac, long_run.bandwidth, design.periods, report)
    report.fact("Standard errors", "model-based; no small-sample factor")
    report.note(
        "size",
        "In simulations this estimator's 5% tests rejected a true null in 11 to 94% of samples. "
        f"Those of {option(method='sdols')}, with csa() in place of factors(...), hold far better.",
    )
    F, L = factors_and_loadings(errors_of(within.data, beta), r, whole)
    u = errors_of(later.data, beta) - demean([L @ F.mT])[..., 0]
    df = later.df_resid - r * (N + S - later.projection.unit_rank.max() - r)[:, 0]
    effects = within.effects(beta[:, None])
    estimate = Estimate(design, beta, cov, u, df, effects, converged=start.converged)
    return with_factors(estimate, F, L, whole), steps, moving


def _require_theory(design: Design, report: Report) -> None:
    instead = f"Use {option(method='ife')}, or csa() in place of factors(...)."
    for column in design.regressors:
        meaning = design.meaning.of(column.term)
        if list(meaning.degrees.values()) != [1] or meaning.other:
            raise FormulaError(
                f"CupBC and CupFM are defined for plain I(1) regressors, and not for "
                f"{column.label}. {instead}"
            )
    warn_unless_integrated(design, require_integrated(design, instead), report)
    design.require_balanced(f"Unlike {option(method='ife')}, this estimator", consecutive=True)
    if not is_separable(design):
        raise FormulaError(
            f"CupBC and CupFM take the effects entity, entity[time] and time. {instead}"
        )


def _integrated_factors(spec: ModelSpec) -> str | None:
    if spec.factors and spec.factors.integrated:
        return None
    return "add integrated=True in factors(...)"


GLOBAL_CUP_FM = Estimator(
    name="cupfm",
    title="CupFM with global trends",
    short_title="CUP-FM",
    fit=cup_fm,
    explains="levels",
    covariances={"pooled": (MODEL,)},
    requires=("factors",),
    unmet_condition=_integrated_factors,
    automatic=True,
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)


GLOBAL_CUP_BC = Estimator(
    name="cupbc",
    title="CupBC with global trends",
    short_title="CUP-BC",
    fit=cup_bc,
    explains="levels",
    covariances={"pooled": (MODEL,)},
    requires=("factors",),
    unmet_condition=_integrated_factors,
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
)
