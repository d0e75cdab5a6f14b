r"""Interactive effects: least squares over the slopes, the factors and their loadings at once.

.. math:: y_{it} = \beta' x_{it} + \lambda_i' F_t + effects + u_{it}

At the minimum, :math:`\beta` is the regression of y on :math:`Z = M_\Lambda X M_F`, which gives
its covariance. Nothing is corrected for endogenous I(1) regressors.

References
----------
Bai (2009), Econometrica 77, 1229-1279.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import PanelError, count, listing
from xpanel.formula.design import Design
from xpanel.methods.core.contract import Estimate, Options, Squares
from xpanel.methods.core.covariance import pooled_covariance, require_variation, sum_of_squares
from xpanel.methods.core.factors import (
    asked_factors,
    common_factors,
    count_factors,
    most_factors,
    report_factors,
)
from xpanel.methods.core.pooled import pooled_regression, residuals_of
from xpanel.methods.core.sample import Sample, effect_coefficients, project
from xpanel.methods.factor_search import Minimum, errors_of, is_separable, least_squares, linearised
from xpanel.report import Report
from xpanel.transforms.components import factor_loadings, without_loadings
from xpanel.transforms.series import period_counts


def ife(design: Design, options: Options, report: Report) -> Estimate:
    within, best = fit_factors(design, report)
    F, L = factors_and_loadings(best.common, best.n_factors, design)
    nuisance = linearised(F, L) if best.n_factors else []
    if is_separable(design):  # The loadings are then removed directly, which is far quicker.
        nuisance = nuisance[1:]
    sample = project(design, nuisance, report)
    df = sample.df_resid
    if is_separable(design):
        sample = replace(sample, data=without_loadings(sample.data, L))
        df = df - best.n_factors * (design.periods - sample.projection.unit_rank).max(axis=1)
    if (df < 1).any():
        raise PanelError(
            f"{count(best.n_factors, 'factor')} leave no degrees of freedom. Use fewer."
        )

    Z = pooled_regression(sample, report)[0]
    u = residuals_of(sample.data, Z)
    cov, shares = pooled_covariance(design, sample.data, Z, u, df, options, report)
    rss = sum_of_squares(u).sum(axis=1)
    require_variation(cov, Z.bread, rss / df)
    report.statistic("rss", rss)
    without_common = replace(design, response=design.response - L @ F.mT)
    effects = effect_coefficients(without_common, within.projection, Z.params[:, None])
    estimate = Estimate(design, Z.params, cov, u, df, effects, shares=shares, squares=Squares(rss))
    return with_factors(replace(estimate, converged=best.converged), F, L, design)


def fit_factors(design: Design, report: Report) -> tuple[Sample, Minimum]:
    """The data net of the effects, and the least squares with the formula's number of factors."""
    asked = asked_factors(design)
    n_units, n_periods = design.units.sum(axis=1), (period_counts(design.mask) > 0).sum(axis=1)
    number = asked.count
    most = most_factors(n_units, n_periods, asked.max_count if number is None else number)
    if number is None:
        design.require_balanced("Choosing the number of factors")
    within = project(design, [], report, spare=most + 1)
    _require_crowded_periods(design, most)
    ols = pooled_regression(within, report)[0]
    best = least_squares(within, ols.params, most)
    if number is None:
        errors = errors_of(within.data, best.params)
        number = count_factors(design, errors[..., None], report, None)
        best = best if number == most else least_squares(within, ols.params, number)

    report_factors(design, number, "the residuals", report)
    report.warn(
        "local minima",
        lambda b: (
            "The sum of squares has several local minima. The lowest that was found is reported; "
            f"another has the slopes {listing(f'{each:.4g}' for each in best.rival[b])}."
        ),
        ~np.isnan(best.rival).any(axis=1),
    )
    report.warn(
        "not converged",
        "The factors did not converge, so the estimate is unreliable. Use fewer factors, or a "
        "more nearly balanced panel.",
        ~best.converged,
    )
    return within, best


def factors_and_loadings(values: Array, number: int, design: Design) -> tuple[Array, Array]:
    """Of `values`, scaled so that each factor has mean square one over the sample's periods."""
    n_periods = (period_counts(design.mask) > 0).sum(axis=1)
    factors = common_factors(values[..., None], number, n_periods)
    return factors, factor_loadings(values, factors, n_periods)


def with_factors(estimate: Estimate, factors: Array, loadings: Array, design: Design) -> Estimate:
    return replace(
        estimate,
        factors=np.where(period_counts(design.mask)[..., None] > 0, factors, np.nan),
        loadings=np.where(design.units[..., None], loadings, np.nan),
    )


def _require_crowded_periods(design: Design, n_factors: int) -> None:
    needed = n_factors + any(named.effect.is_by_period for named in design.effects)
    counts = period_counts(design.mask)
    if n_factors and (sparse := (counts > 0) & (counts <= needed)).any():
        raise PanelError(
            f"{count(n_factors, 'factor')} would fit these periods exactly, since they have at "
            f"most {count(needed, 'unit')}: {design.layout.name_cells(sparse[:, None])}. Drop "
            "them, or use fewer factors."
        )
