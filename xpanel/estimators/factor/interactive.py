r"""Interactive effects: least squares over the slopes, the factors and their loadings at once.

.. math:: y_{it} = \beta' x_{it} + \lambda_i' F_t + \text{effects} + u_{it}

Nothing is corrected for endogenous I(1) regressors. Local minima are common, and the within
estimate alone often leads to one, so the search has several starts. L stacks the loadings.

References
----------
Bai (2009), Econometrica 77, 1229-1279.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, count
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Scores, require_variation
from xpanel.covariance.choices import SHORT_RUN
from xpanel.covariance.sandwich import sum_of_squares
from xpanel.estimators.base import NOT_CONVERGED, Estimate, Estimator, Options, Squares
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.estimators.core.sample import Sample, effect_coefficients, project
from xpanel.estimators.factor.extraction import (
    as_columns,
    asked_factors,
    count_factors,
    factors_and_loadings,
    most_factors,
    report_factors,
    sample_periods,
    with_factors,
)
from xpanel.formula.design import Design
from xpanel.transforms.components import common_part, without_loadings
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.linalg import lengths, orthonormalize, remove_span, solve
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_counts

# Limits on the steps in the slopes, on those in the factors, and on the halvings of one of these.
_MAX_SLOPE_STEPS = 1_000
_MAX_FACTOR_STEPS = 100
_MAX_HALVINGS = 12
# A step that moves the fit by less than this share of the residuals' length ends a search. The
# rough one is enough to tell which start leads to the lowest minimum.
_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-4
# Rounding error: in a sum of squares, and in the gain of a step beside the response's squares.
_RSS_ROUNDING = 1e-12
_GAIN_ROUNDING = 1e-26
# Sums of squares that are closer than this belong to one minimum.
_SAME_MINIMUM = 1e-6

LOCAL_MINIMA = NoteKind(
    "local_minima",
    "warning",
    "The sum of squares has several local minima. The lowest that was found is reported; another "
    "has the slopes {slopes}.",
    "Only {cov='jackknife'} allows for a move between them.",
    brief="The sum of squares has several local minima; the lowest found is reported.",
)


class Minimum(NamedTuple):
    """The least squares with `n_factors` factors.

    Attributes
    ----------
    params, next_params : ``(batch, k)``
        The slopes, and those of the next lowest local minimum; NaN, if no start led to another.
    common : ``(batch, unit, time)``
        The common component, L F'.
    """

    n_factors: int
    params: Array
    common: Array
    converged: Array
    next_params: Array


def interactive_effects(design: Design, options: Options, report: Report) -> Estimate:
    r"""Bai's least-squares estimator.

    Write each regressor as a matrix of units by periods, and let :math:`Z = M_L X M_F`. At the
    minimum, :math:`\beta` is the regression of y on Z, which gives its covariance.
    """
    within, best = fit_factors(design, report)
    r = best.n_factors
    F, L = factors_and_loadings(best.common, r, design)
    nuisance = _tangent_effects(F, L) if r else []
    if is_separable(design):  # M_L can then be applied directly, which is far quicker.
        sample = project(design, nuisance[1:], report)
        df = sample.df_resid - r * (design.periods - sample.projection.unit_rank).max(axis=1)
        sample = replace(sample, data=without_loadings(sample.data, L))
    else:
        sample = project(design, nuisance, report)
        df = sample.df_resid
    if (df < 1).any():
        raise PanelError(f"{count(r, 'factor')} leave no degrees of freedom. Use fewer.")

    fit = pooled_regression(sample, report)[0]  # of y on Z
    u = residuals_of(sample.data, fit)
    cov, shares = options.cov.of_pooled(Scores(design, sample.data, fit, u, df), options, report)
    rss = sum_of_squares(u).sum(axis=1)
    require_variation(cov, fit.bread, rss / df)
    report.statistic("rss", rss)
    without_common = replace(design, response=design.response - L @ F.mT)
    estimate = Estimate(
        design,
        fit.params,
        cov,
        u,
        df,
        effect_coefficients(without_common, within.projection, fit.params[:, None]),
        converged=best.converged,
        shares=shares,
        squares=Squares(rss),
    )
    return with_factors(estimate, F, L, design)


def fit_factors(design: Design, report: Report) -> tuple[Sample, Minimum]:
    """The data net of the effects, and the least squares with the formula's number of factors.

    A criterion chooses that number from the errors of the fit with the most factors.
    """
    asked = asked_factors(design)
    n_units, n_periods = design.units.sum(axis=1), sample_periods(design).sum(axis=1)
    most = most_factors(n_units, n_periods, asked.max_count if asked.count is None else asked.count)
    if asked.count is None:
        design.require_balanced("Choosing the number of factors")
    within = project(design, [], report, spare=most + 1)
    _require_enough_units(design, most)
    ols = pooled_regression(within, report)[0].params
    best = _least_squares(within, ols, most)
    if asked.count is None:
        errors = errors_of(within.data, best.params)
        chosen = count_factors(design, errors[..., None], report, None)
        if chosen != most:
            best = _least_squares(within, ols, chosen)

    def other_slopes(index: int) -> Listing:
        slopes = best.next_params[index].tolist()
        return Listing(slopes, (f"{slope:.4g}" for slope in slopes))

    report_factors(design, best.n_factors, "the residuals", report)
    report.add(LOCAL_MINIMA, ~np.isnan(best.next_params).any(axis=1), slopes=other_slopes)
    report.add(
        NOT_CONVERGED,
        ~best.converged,
        problem="The factors did not converge",
        remedy="Use fewer factors, or a more nearly balanced panel.",
    )
    return within, best


def errors_of(data: Array, params: Array) -> Array:
    """y - X b, from the ``(batch, unit, time, column)`` data of a `Sample`."""
    return data[..., -1] - np.vecdot(data[..., :-1], params[:, None, None])


def is_separable(design: Design) -> bool:
    """Whether the effects can be removed once, before the factors are taken."""
    n_periods = sample_periods(design).sum(axis=1, keepdims=True)
    balanced = ((design.periods == n_periods) | ~design.units).all()
    return bool(balanced) and all(_keeps_factors(named.effect) for named in design.effects)


def _keeps_factors(effect: Effect) -> bool:
    """Whether what an effect leaves of a factor is a factor, in a balanced panel."""
    if effect.is_by_period or (effect.cells is None and effect.columns[-1] is ONE):
        return True
    parts = [*effect.columns, ONE if effect.cells is None else effect.cells]
    return effect.is_unit_specific and all(part.shape[1] == 1 for part in parts)


def _require_enough_units(design: Design, n_factors: int) -> None:
    """Refuse periods that have no more units than coefficients of their own."""
    per_period = n_factors + any(named.effect.is_by_period for named in design.effects)
    counts = period_counts(design.mask)
    sparse = (counts > 0) & (counts <= per_period)
    if n_factors and sparse.any():
        raise PanelError(
            f"{count(n_factors, 'factor')} would fit these periods exactly, since they have at "
            f"most {count(per_period, 'unit')}: {design.layout.name_cells(sparse[:, None])}. Drop "
            "them, or use fewer factors."
        )


def _least_squares(within: Sample, ols: Array, r: int) -> Minimum:
    """The lowest minimum with `r` factors that is reached from `ols` or three other starts."""
    design, slices = within.design, np.arange(len(ols))
    if not r:
        return Minimum(0, ols, np.zeros(design.shape), np.ones(len(ols), bool), ols * np.nan)
    starts = [ols, *_two_way_starts(within), 0 * ols]

    # `params`, `rss` and `converged` have an axis of starts after that of the batch.
    if is_separable(design):
        params, rss, converged = _gauss_newton(within.data, np.stack(starts, axis=1), r)
        best = params[slices, rss.argmin(axis=1)]
        L, F = common_part(errors_of(within.data, best), r)
        common = L @ F.mT
    else:
        ends = []
        for start in starts:
            F = common_part(errors_of(within.data, start), r)[1]
            ends.append(_variable_projection(within, F, _ROUGH_TOLERANCE))
        params, rss, converged, _, F = (np.stack(each, axis=1) for each in zip(*ends, strict=True))
        lowest = (slices, rss.argmin(axis=1))
        best, _, converged[lowest], L, F = _variable_projection(within, F[lowest], 10 * _TOLERANCE)
        common = _net_of_effects(L @ F.mT, design)

    is_higher = rss > rss.min(axis=1, keepdims=True) * (1 + _SAME_MINIMUM)
    is_other_minimum = is_higher & converged
    next_params = params[slices, np.where(is_other_minimum, rss, np.inf).argmin(axis=1)]
    next_params = np.where(is_other_minimum.any(axis=1, keepdims=True), next_params, np.nan)
    return Minimum(r, best, common, (converged & ~is_higher).any(axis=1), next_params)


def _two_way_starts(within: Sample) -> list[Array]:
    """The slopes with unit and time effects, in levels and in differences."""
    mask, (_, n_units, n_periods) = within.design.mask, within.design.shape
    has_lag = mask & np.roll(mask, 1, axis=2) & (np.arange(n_periods) > 0)
    differences = within.data - np.roll(within.data, 1, axis=2)
    effects = [unit_specific(n_units, [ONE]), by_period(n_units, n_periods)]
    starts = []
    for data, known in ((within.data, mask), (differences, has_lag)):
        rows = pooled_rows(Projection(known, effects).residuals(list(np.moveaxis(data, -1, 0))))
        noise = 1e-7 * lengths(lengths(data))  # A regressor that these effects absorb starts at 0.
        starts.append(regress(rows, noise, within.n_regressors).params)
    return starts


def _net_of_effects(common: Array, design: Design) -> Array:
    """The common component less all that the effects can take up, as in a balanced panel."""
    grid = design.units[..., None] & sample_periods(design)[:, None]
    effects = [named.effect for named in design.effects if _keeps_factors(named.effect)]
    return Projection(grid, effects).residuals([common])[..., 0]


def _gauss_newton(data: Array, starts: Array, r: int) -> tuple[Array, Array, Array]:
    """From each of ``(batch, start, k)``: the slopes, the sum of squares, and if they converged.

    Given the slopes, the factors are principal components of the errors, so only the slopes are
    searched for. A step regresses the residuals on :math:`M_L X M_F`. It needs a balanced panel.
    """
    n_slices, n_units, n_periods, width = data.shape
    if n_units > n_periods * width:  # Rotating the units changes nothing, and leaves fewer.
        rows = np.asarray(np.linalg.qr(data.reshape(n_slices, n_units, -1), mode="r"))
        data = rows.reshape(n_slices, -1, n_periods, width)

    def fit_at(data: Array, params: Array) -> tuple[Array, Array, Array]:
        errors = errors_of(data, params)
        L, F = common_part(errors, r)
        return L, F, errors - L @ F.mT

    def regress_on(Z: Array, u: Array) -> tuple[Array, Array]:
        """The slopes of u on Z, and the fall in the sum of squares."""
        Z = Z.swapaxes(1, 2).reshape(len(Z), width - 1, -1)
        moments = np.vecdot(Z, u.reshape(len(u), 1, -1))
        step = solve(Z @ Z.mT, moments)
        return step, np.vecdot(step, moments)

    # All starts of all slices run along one axis, from which each leaves when it has converged.
    data = data[np.repeat(np.arange(n_slices), starts.shape[1])]
    params = starts.reshape(len(data), -1).copy()
    rss, active = np.zeros(len(params)), np.arange(len(params))
    rounding = _GAIN_ROUNDING * _squares(data[..., -1])
    L, F, u = fit_at(data, params)
    for _ in range(_MAX_SLOPE_STEPS):
        X = data[..., :-1].mT
        X_M_F = X - X @ F[:, None] @ F.mT[:, None]
        before = rss[active] = _squares(u)
        step, gain = regress_on(without_loadings(X_M_F, L), u)
        new_L, new_F, new_u = fit_at(data, params[active] + step)
        overshoots = _squares(new_u) > before * (1 + _RSS_ROUNDING)
        if overshoots.any():  # A step with the factors held fixed is slow, but never does.
            step[overshoots] = regress_on(X_M_F[overshoots], u[overshoots])[0]
            new_L, new_F, new_u = fit_at(data, params[active] + step)
        params[active] += step
        moving = gain > _TOLERANCE**2 * before + rounding[active]
        active, data = active[moving], data[moving]
        L, F, u = new_L[moving], new_F[moving], new_u[moving]
        if not len(active):
            break
    converged = ~np.isin(np.arange(len(params)), active).reshape(starts.shape[:2])
    return params.reshape(starts.shape), rss.reshape(starts.shape[:2]), converged


def _variable_projection(
    within: Sample, F: Array, tolerance: float
) -> tuple[Array, Array, Array, Array, Array]:
    """From the factors `F`: the slopes, the sum of squares, if they converged, and L and F.

    This is for any panel. Given the factors, all else is a linear regression, so only they are
    searched for, by Gauss-Newton steps that are halved until they lower the sum of squares. Filling
    in missing cells by EM finds the same minima, but takes thousands of rounds if units start late.
    """
    design = within.design
    *X, y = np.moveaxis(within.data, -1, 0)
    slopes, effects = shared_by_all(design.shape[1], X), within.projection.effects

    def fit_at(F: Array) -> tuple[Array, Array, Array]:
        loadings = unit_specific(design.shape[1], as_columns(F))
        projection = Projection(design.mask, [slopes, loadings, *effects], n_reported=2)
        u, coefficients = projection.decompose([y])
        return coefficients[0][:, 0, :, 0], coefficients[1][..., 0], u[..., 0]

    params, L, u = fit_at(F)
    moving, stuck = np.ones(len(y), bool), np.zeros(len(y), bool)
    for _ in range(_MAX_FACTOR_STEPS):
        tangent = Projection(design.mask, [*_tangent_effects(F, L), slopes, *effects], n_reported=1)
        unexplained, coefficients = tangent.decompose([u])
        gain = _squares(u - unexplained[..., 0])
        moving &= gain > tolerance**2 * _squares(u) + _GAIN_ROUNDING * _squares(y)
        if not moving.any():
            break
        step = remove_span(F, coefficients[0][..., 0]) * moving[:, None, None]
        for _ in range(_MAX_HALVINGS):
            new_F = orthonormalize(F + step)[0]
            params, L, new_u = fit_at(new_F)
            overshoots = moving & (_squares(new_u) > _squares(u) * (1 + _RSS_ROUNDING))
            if not overshoots.any():
                break
            step[overshoots] /= 2
        F, u = new_F, new_u
        stuck |= overshoots
        moving &= ~overshoots
    return params, _squares(u), ~(moving | stuck), L, F


def _tangent_effects(F: Array, L: Array) -> list[Effect]:
    """What small changes in the factors, and then in the loadings, can add to L F'."""
    n_units, n_periods = L.shape[1], F.shape[1]
    on_loadings = tuple(np.moveaxis(L, -1, 0)[..., None])
    return [
        replace(by_period(n_units, n_periods), columns=on_loadings),
        unit_specific(n_units, as_columns(F)),
    ]


def _squares(values: Array) -> Array:
    """The sum of squares over units and periods."""
    return (values**2).sum(axis=(-2, -1))


INTERACTIVE_EFFECTS = Estimator(
    name="ife",
    title="Interactive effects",
    short_title="IFE",
    fit=interactive_effects,
    explains="levels",
    covariances={"pooled": SHORT_RUN},
    requires=("factors",),
    centres_powers=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
)
