"""The pooled mean group: one long run, and each unit's own speed, short run and variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    CovarianceEstimator,
)
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.estimators.ardl.closed_forms import Bewley, has_own_long_run, own_ratios, pooled_ratio
from xpanel.estimators.ardl.equation import own_short_runs
from xpanel.estimators.ardl.likelihood import Maxima, Point, evaluate, loglik, maximise
from xpanel.estimators.ardl.short_run import averaged, dynamics_given, errors_given, estimate_of
from xpanel.estimators.ardl.units import (
    Draw,
    UnitSums,
    gap_weights,
    prepared,
    residual_weights,
    speeds,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.half_panel import KAPPA_OF_POOLED_LONG_RUN, Bias, bias_corrected
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse, scaled_eigen

# Of at most this many units' own long runs, the best few are starts.
_CANDIDATES, _OWN_STARTS = 200, 3

INFORMATION = CovarianceEstimator(name="model", short_title="model", options=("small_sample",))


def pmg(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    sums, halves = prepared(design, report, bias, draw)
    maxima, *of_halves = (_maxima(part, is_draw=draw is not None) for part in (sums, *halves))
    converged = np.all([each.converged[:, 0] for each in (maxima, *of_halves)], axis=0)
    _report_maxima(maxima, converged, report)
    theta, n, k = maxima.theta[:, 0], sums.design.periods, sums.k
    phi, at = speeds(theta, sums), evaluate(sums.rows, n, theta)

    shrink = ratio(n - sums.rank - k - 1, n) if options.corrects_small_sample else np.ones(n.shape)
    classical = inverse((at.information * shrink[..., None, None]).sum(axis=1))
    changes = _solve_indefinite(
        at.H.sum(axis=1, keepdims=True) - at.H, at.score
    )  # without each unit
    if options.cov is ROBUST:
        cov = _robust(sums, theta, phi, at, changes, report)
    else:
        cov = Covariance(classical)
        factor = "with" if options.corrects_small_sample else "without"
        report.fact("Standard errors", f"inverse information, {factor} degrees-of-freedom factors")

    dynamics = dynamics_given(theta, sums, halves)
    errors = errors_given(theta, cov.matrix, sums, options.corrects_small_sample)
    return estimate_of(
        sums,
        bias_corrected(theta, [each.theta[:, 0] for each in of_halves], KAPPA_OF_POOLED_LONG_RUN),
        cov,
        averaged(sums, dynamics, cov.matrix, errors),
        residual_weights(theta, phi, sums),
        sums.design.units.sum(axis=1) + k,
        report,
        converged=converged,
        unit_changes=changes,
        classical_cov=classical,
    )


def _maxima(sums: UnitSums, is_draw: bool) -> Maxima:
    starts = [Bewley.of(sums).theta[:, None]]
    if not is_draw:
        starts += [pooled_ratio(sums).theta[:, None], *_own_starts(sums, starts[0])]
    return maximise(sums.rows, sums.design.periods, np.concatenate(starts, axis=1))


def _own_starts(sums: UnitSums, otherwise: Array) -> Sequence[Array]:
    """The median of the units' own long runs, and the most likely of them."""
    own, known = own_ratios(sums), has_own_long_run(sums)
    theta: Array = np.where(known, own.theta, otherwise)
    median = np.ma.median(np.ma.array(theta, mask=~known), axis=1, keepdims=True)
    fastest = np.argsort(np.where(sums.design.units, own.phi, np.inf), axis=1)[:, :_CANDIDATES]
    theta = np.take_along_axis(theta, fastest[..., None], axis=1)
    rows, n = sums.rows[:, None], sums.design.periods[:, None]
    parts = np.array_split(theta, min(1 + n.size * theta.shape[1] // 2**16, theta.shape[1]), axis=1)
    values = np.concatenate([loglik(rows, n, part) for part in parts], axis=1)
    best = np.argsort(-values, axis=1)[:, :_OWN_STARTS, None]
    return np.ma.where(median.mask, otherwise, median).data, np.take_along_axis(theta, best, axis=1)


def _robust(
    sums: UnitSums, theta: Array, phi: Array, at: Point, changes: Array, report: Report
) -> Covariance:
    """In residuals of variance one, so that the influences' Gram matrices are the information."""
    k, gap = sums.k, gap_weights(theta, sums)[..., None]
    g = sums.rows @ gap
    X_net = np.eye(k + 2, k) - gap * ratio(g.mT @ sums.rows[..., :k], g.mT @ g)
    curvature = at.H.sum(axis=1)
    is_concave = scaled_eigen(curvature)[1][:, :1, None] > 0
    bread = inverse(np.where(is_concave, curvature, at.information.sum(axis=1)))
    influence = -phi[..., None, None] * X_net @ bread[:, None]
    weights = np.concatenate([influence, residual_weights(theta, phi, sums)[..., None]], axis=-1)
    series = sums.series(weights * ratio(1.0, np.sqrt(at.variance))[..., None, None])
    return ROBUST.of_influence(
        sums.design, series[..., :k], series[..., k], report, changes=changes
    )


def _solve_indefinite(matrices: Array, vectors: Array) -> Array:
    """For symmetric matrices of any sign."""
    scale, values, directions = scaled_eigen(matrices)
    along = np.vecdot(directions.mT, (scale * vectors)[..., None, :])
    along = ratio(along, np.where(np.abs(values) > 1e-12, values, 0.0))
    return scale * np.vecdot(directions, along[..., None, :])


def _report_maxima(maxima: Maxima, converged: Array, report: Report) -> None:
    def others(index: int) -> str:
        ends = zip(maxima.theta[index], maxima.loglik[index], maxima.distinct[index], strict=True)
        best, *rest = (
            f"({', '.join(f'{each:.4g}' for each in theta)}) with {value:.3f}"
            for theta, value, distinct in ends
            if distinct
        )
        return (
            f"The likelihood has {len(rest) + 1} maxima. The highest is returned: {best} as its "
            f"logarithm. The others are {'; '.join(rest)}. Software with one start may give one of "
            "them, and the standard errors ignore this doubt."
        )

    n_maxima = maxima.distinct.sum(axis=1)
    report.statistic("n_maxima", n_maxima)
    report.warn("several maxima", others, n_maxima > 1)
    bewley = option(method="bewley")
    report.warn(
        "not converged",
        f"No maximum of the likelihood was found, so these numbers are no estimate. Use {bewley}, "
        "which needs no iteration.",
        ~converged,
    )
    report.warn(
        "higher elsewhere",
        "The likelihood is higher still where the long run grows without bound, so the data hardly "
        f"identify it. Compare with {bewley}.",
        converged & (maxima.loglik.max(axis=1) > maxima.loglik[:, 0] + 1e-3),
    )


PMG = Estimator(
    name="pmg",
    title="Pooled mean group",
    short_title="PMG",
    fit=pmg,
    explains="levels",
    covariances={"pooled": (ROBUST, JACKKNIFE, INFORMATION)},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    automatic=True,
    chunks=True,
    break_search=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=2,
)
