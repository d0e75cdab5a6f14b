r"""The search for the least squares of a regression with factors, from several starts.

Local minima are common, and the within estimate alone often leads to one.

Interactive effects: least squares over the slopes, the factors and their loadings at once.

.. math:: y_{it} = \beta' x_{it} + \lambda_i' F_t + effects + u_{it}

At the minimum, :math:`\beta` is the regression of y on :math:`Z = M_\Lambda X M_F`, which gives
its covariance. Nothing is corrected for endogenous I(1) regressors.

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
from xpanel._utils.messages import count, listing
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Scores,
    require_variation,
)
from xpanel.covariance.choices import (
    SHORT_RUN,
)
from xpanel.covariance.sandwich import (
    sum_of_squares,
)
from xpanel.estimators.base import Estimate, Estimator, Options, Squares
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.estimators.core.sample import Sample, effect_coefficients, project
from xpanel.estimators.factor.extraction import (
    as_columns,
    asked_factors,
    common_factors,
    count_factors,
    most_factors,
    report_factors,
)
from xpanel.formula.design import Design
from xpanel.transforms.components import common_part, factor_loadings, without_loadings
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.linalg import lengths, orthonormalize, remove_span, solve
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_counts

MAX_STEPS, MAX_FACTOR_STEPS, _HALVINGS = 1_000, 100, 12
# A step that moves the fit by less than this share of the residuals' length ends a search.
_TOLERANCE, _ROUGHLY = 1e-10, 1e-4
# Sums of squares that are closer than this belong to one minimum.
_SAME_MINIMUM = 1e-6


class Minimum(NamedTuple):
    """`common` is the loadings times the factors. `rival` has the slopes of the next lowest
    minimum, or NaN."""

    n_factors: int
    params: Array
    common: Array
    converged: Array
    rival: Array


def is_separable(design: Design) -> bool:
    """Whether the effects can be removed once, before the factors are taken."""
    n_periods = (period_counts(design.mask) > 0).sum(axis=1, keepdims=True)
    balanced = ((design.periods == n_periods) | ~design.units).all()
    return bool(balanced) and all(_keeps_factors(named.effect) for named in design.effects)


def _keeps_factors(effect: Effect) -> bool:
    """Whether what an effect leaves of a factor is a factor, in a balanced panel."""
    if effect.is_by_period or (effect.cells is None and effect.columns[-1] is ONE):
        return True
    parts = [*effect.columns, ONE if effect.cells is None else effect.cells]
    return effect.is_unit_specific and all(part.shape[1] == 1 for part in parts)


def least_squares(within: Sample, ols: Array, count: int) -> Minimum:
    design, slices = within.design, np.arange(len(ols))
    if not count:
        return Minimum(0, ols, np.zeros(design.shape), np.ones(len(ols), bool), ols * np.nan)
    starts = np.stack([ols, *_two_way_starts(within), 0 * ols], axis=1)
    if is_separable(design):
        params, rss, converged = _gauss_newton(within.data, starts, count)
        best = params[slices, rss.argmin(axis=1)]
        L, F = common_part(errors_of(within.data, best), count)
        common = L @ F.mT
    else:
        firsts = (common_part(errors_of(within.data, b), count)[1] for b in starts.swapaxes(0, 1))
        searches = [_variable_projection(within, F, _ROUGHLY) for F in firsts]
        params, rss, converged, _, F = (np.stack(each, 1) for each in zip(*searches, strict=True))
        lowest = (slices, rss.argmin(axis=1))
        best, _, converged[lowest], L, F = _variable_projection(within, F[lowest], 10 * _TOLERANCE)
        common = _net_of_effects(L @ F.mT, design)
    higher = rss > rss.min(axis=1, keepdims=True) * (1 + _SAME_MINIMUM)
    rival = params[slices, np.where(higher & converged, rss, np.inf).argmin(axis=1)]
    rival = np.where((higher & converged).any(axis=1, keepdims=True), rival, np.nan)
    return Minimum(count, best, common, (converged & ~higher).any(axis=1), rival)


def _net_of_effects(common: Array, design: Design) -> Array:
    """As in a balanced panel, all that the effects can take up is left to them."""
    grid = design.units[..., None] & (period_counts(design.mask) > 0)[:, None]
    effects = [named.effect for named in design.effects if _keeps_factors(named.effect)]
    return Projection(grid, effects).residuals([common])[..., 0]


def _two_way_starts(within: Sample) -> list[Array]:
    """The slopes with unit and time effects, in levels and in differences."""
    mask, (_, n_units, n_periods) = within.design.mask, within.design.shape
    paired = mask & np.roll(mask, 1, axis=2) & (np.arange(n_periods) > 0)
    effects = [unit_specific(n_units, [ONE]), by_period(n_units, n_periods)]
    starts = []
    for data, known in ((within.data, mask), (within.data - np.roll(within.data, 1, 2), paired)):
        rows = pooled_rows(Projection(known, effects).residuals(list(np.moveaxis(data, -1, 0))))
        floors = 1e-7 * lengths(lengths(data))
        starts.append(regress(rows, floors, within.n_regressors).params)
    return starts


def errors_of(data: Array, params: Array) -> Array:
    """The last column less the others times `params`."""
    return data[..., -1] - np.vecdot(data[..., :-1], params[:, None, None])


def _squares(values: Array) -> Array:
    return (values**2).sum(axis=(-2, -1))


def _gauss_newton(data: Array, starts: Array, count: int) -> tuple[Array, Array, Array]:
    """From each start: the slopes, the sum of squares, and whether the search ended."""
    n_slices, n_units, n_periods, width = data.shape
    if n_units > n_periods * width:  # Rotating the units changes nothing, and leaves fewer.
        rows = np.asarray(np.linalg.qr(data.reshape(n_slices, n_units, -1), mode="r"))
        data = rows.reshape(n_slices, -1, n_periods, width)
    of_slice = np.repeat(np.arange(n_slices), starts.shape[1])
    params = starts.reshape(len(of_slice), -1).copy()
    rss, active = np.zeros(len(params)), np.arange(len(params))

    def fit(data: Array, params: Array) -> tuple[Array, Array, Array]:
        errors = errors_of(data, params)
        L, F = common_part(errors, count)
        return L, F, errors - L @ F.mT

    def step(Z: Array, u: Array) -> tuple[Array, Array]:
        Z = Z.swapaxes(1, 2).reshape(len(Z), width - 1, -1)
        moments = np.vecdot(Z, u.reshape(len(u), 1, -1))
        change = solve(Z @ Z.mT, moments)
        return change, np.vecdot(change, moments)

    own = data[of_slice]
    L, F, u = fit(own, params)
    rounding = 1e-26 * _squares(own[..., -1])
    for _ in range(MAX_STEPS):
        X = own[..., :-1].mT
        X = X - X @ F[:, None] @ F.mT[:, None]
        before = rss[active] = _squares(u)
        change, gain = step(without_loadings(X, L), u)
        new = fit(own, params[active] + change)
        if (worse := _squares(new[2]) > before * (1 + 1e-12)).any():
            change[worse] = step(X[worse], u[worse])[0]  # the plain alternation never overshoots
            new = fit(own, params[active] + change)
        params[active] += change
        moving = gain > _TOLERANCE**2 * before + rounding[active]
        active, own, (L, F, u) = active[moving], own[moving], (each[moving] for each in new)
        if not len(active):
            break
    converged = ~np.isin(np.arange(len(params)), active).reshape(starts.shape[:2])
    return params.reshape(starts.shape), rss.reshape(starts.shape[:2]), converged


def _variable_projection(within: Sample, F: Array, tolerance: float) -> tuple[Array, ...]:
    """As `_gauss_newton`, from the factors `F` and for any panel; and the loadings and factors.

    Given the factors, all else is a linear regression, so only they are searched for. Filling in
    missing cells by EM finds the same minima, but takes thousands of rounds if units start late.
    """
    design, (*X, y) = within.design, np.moveaxis(within.data, -1, 0)
    slopes, effects = shared_by_all(design.shape[1], X), within.projection.effects

    def given(F: Array) -> tuple[Array, Array, Array]:
        own = unit_specific(design.shape[1], as_columns(F))
        u, found = Projection(design.mask, [slopes, own, *effects], n_reported=2).decompose([y])
        return found[0][:, 0, :, 0], found[1][..., 0], u[..., 0]

    params, L, u = given(F)
    moving, stuck = np.ones(len(y), bool), np.zeros(len(y), bool)
    for _ in range(MAX_FACTOR_STEPS):
        tangent = Projection(design.mask, [*linearised(F, L), slopes, *effects], n_reported=1)
        left, found = tangent.decompose([u])
        gain = _squares(u - left[..., 0])
        moving &= gain > tolerance**2 * _squares(u) + 1e-26 * _squares(y)
        if not moving.any():
            break
        change = remove_span(F, found[0][..., 0]) * moving[:, None, None]
        for _ in range(_HALVINGS):
            trial = orthonormalize(F + change)[0]
            new = given(trial)
            if not (worse := moving & (_squares(new[2]) > _squares(u) * (1 + 1e-12))).any():
                break
            change[worse] /= 2
        stuck |= worse
        F, (params, L, u), moving = trial, new, moving & ~worse
    return params, _squares(u), ~(moving | stuck), L, F


def linearised(F: Array, L: Array) -> list[Effect]:
    """What small changes in the factors, and in the loadings, can add to their product."""
    n_units, n_periods = L.shape[1], F.shape[1]
    on_loadings = tuple(np.moveaxis(L, -1, 0)[..., None])
    return [
        replace(by_period(n_units, n_periods), columns=on_loadings),
        unit_specific(n_units, as_columns(F)),
    ]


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
    cov, shares = options.cov.of_pooled(Scores(design, sample.data, Z, u, df), options, report)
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


INTERACTIVE_EFFECTS = Estimator(
    name="ife",
    title="Interactive effects",
    short_title="IFE",
    fit=ife,
    explains="levels",
    covariances={"pooled": SHORT_RUN},
    requires=("factors",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
)
