r"""The pooled mean group: one long run, and each unit's own speed, short run and variance.

With the speeds and variances concentrated out, the log-likelihood is

.. math:: \ell(\theta) = -\sum_i \frac{T_i}{2} (1 + \log 2 \pi \sigma_i^2), \qquad
    \phi_i = \frac{g_i' d_i}{g_i' g_i}, \qquad \sigma_i^2 = \frac{e_i' e_i}{T_i}

It often has several maxima, and stays bounded as theta grows, so Newton's method is run from
several starts. The notation is in this folder's ``__init__.py``.

References
----------
Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94, 621-634.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import Listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, CovarianceEstimator
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.estimators.ardl.bewley import BewleyMoments
from xpanel.estimators.ardl.equation import Draw, UnitEquations, own_short_runs, unit_equations
from xpanel.estimators.ardl.mean_group import EcmRegression
from xpanel.estimators.ardl.short_run import (
    complete_estimate,
    dynamics_given,
    gaussian_loglik,
    mean_dynamics,
    robust_covariance,
    std_errors_given,
)
from xpanel.estimators.base import NOT_CONVERGED, Estimate, Estimator, Options
from xpanel.estimators.core.half_panel import KAPPA_OF_POOLED_LONG_RUN, Bias, bias_corrected
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse, scaled_eigen, solve

MAX_STEPS = 200
# In standard errors: a step that counts as none, and the distance between two distinct maxima.
_LAST_STEP = 1e-8
_DISTINCT = 1e-3
# Rounding error in the log-likelihood of one observation, and a real difference in the whole one.
_LOGLIK_ROUNDING = 1e-11
_HIGHER_LOGLIK = 1e-3
# A start is abandoned when the sum of squares of X theta is this many times that of l.
_DIVERGED = 1e8
# A limit on memory: the pairs of a unit and a theta whose likelihood is evaluated together.
_PAIRS_AT_ONCE = 2**16

INVERSE_INFORMATION = CovarianceEstimator(
    name="model", short_title="model", options=("small_sample",)
)

SEVERAL_MAXIMA = NoteKind(
    "several_maxima",
    "warning",
    "The likelihood has {n_maxima} maxima. The highest is reported, and its standard errors ignore "
    "the rest. The others are {others}.",
    "Other software may give one of them.",
    "The likelihood has several maxima; the highest is reported.",
)
UNBOUNDED_LONG_RUN = NoteKind(
    "unbounded_long_run",
    "warning",
    "The likelihood is higher still where the long run grows without bound, so the data hardly "
    "identify it.",
    "Compare with {method='bewley'}.",
    "The data hardly identify the long run: the likelihood is higher as it grows.",
)


class Derivatives(NamedTuple):
    r"""Each unit's part of the likelihood and of its derivatives, at one theta.

    Attributes
    ----------
    score
        :math:`s = -\phi X'e / \sigma^2`.
    curvature_given_phi
        :math:`\phi^2 X'X / \sigma^2`.
    information
        :math:`\phi^2 X' M_g X / \sigma^2`.
    curvature
        Minus the Hessian: `curvature_given_phi` less :math:`a a' / (\sigma^2 g'g) + 2 s s' / T`,
        where :math:`a = X'e - \phi X'g`.
    """

    loglik: Array
    variance: Array
    score: Array
    curvature_given_phi: Array
    information: Array
    curvature: Array


class Maxima(NamedTuple):
    """Where each start ended, ``(batch, start, ...)``, with the highest maximum first.

    `distinct` marks the first of the starts that converged to each maximum.
    """

    theta: Array
    loglik: Array
    converged: Array
    distinct: Array


def pooled_mean_group(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    """The highest maximum of the likelihood above.

    The paper's covariance is the inverse information. The default is the robust one, whose
    jackknife takes one Newton step without each unit. The half-panel jackknife corrects theta and
    the dynamics; the covariance and the residuals stay those of the maximum.
    """
    units, halves = unit_equations(design, report, bias, draw)
    # A bootstrap draw has a single start, for speed.
    maxima, *of_halves = (_maxima(part, one_start=draw is not None) for part in (units, *halves))
    converged = np.all([each.converged[:, 0] for each in (maxima, *of_halves)], axis=0)
    _report_maxima(maxima, converged, report)
    theta, n, k = maxima.theta[:, 0], units.design.periods, units.k
    phi, at = units.speeds(theta), _derivatives(units.rows, n, theta)

    small_sample = options.corrects_small_sample
    df_share = ratio(n - units.rank - k - 1, n) if small_sample else np.ones(n.shape)
    classical = inverse((at.information * df_share[..., None, None]).sum(axis=1))
    changes = _solve_indefinite(at.curvature.sum(axis=1, keepdims=True) - at.curvature, at.score)
    if options.cov is ROBUST:
        cov = _robust_covariance(units, theta, phi, at, changes, report)
    else:
        cov = Covariance(classical)
        report.setting(
            "standard_errors",
            "inverse information, {having} degrees-of-freedom factors",
            having="with" if small_sample else "without",
            small_sample=small_sample,
        )

    std_errors = std_errors_given(theta, cov.matrix, units, small_sample)
    return complete_estimate(
        units,
        bias_corrected(theta, [each.theta[:, 0] for each in of_halves], KAPPA_OF_POOLED_LONG_RUN),
        cov,
        mean_dynamics(units, dynamics_given(theta, units, halves), cov.matrix, std_errors),
        report,
        residual_weights=units.residual_weights(theta, phi),
        n_long_run=units.design.units.sum(axis=1) + k,
        unit_changes=changes,
        classical_cov=classical,
        converged=converged,
    )


def _concentrated(rows: Array, n: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """Each unit's g, phi, e and variance, from `UnitEquations.rows` and its `n` observations."""
    X, lagged, d = rows[..., :-2], rows[..., -2], rows[..., -1]
    g = lagged - np.einsum("...nrk,...k->...nr", X, theta)
    phi = ratio(np.vecdot(g, d), np.vecdot(g, g))
    e = d - phi[..., None] * g
    return g, phi, e, ratio(np.vecdot(e, e), n)


def _loglik(rows: Array, n: Array, theta: Array) -> Array:
    return gaussian_loglik(n, _concentrated(rows, n, theta)[-1]).sum(axis=-1)


def _derivatives(rows: Array, n: Array, theta: Array) -> Derivatives:
    def outer(vectors: Array, weights: Array) -> Array:
        return (weights[..., None] * vectors)[..., :, None] * vectors[..., None, :]

    X = rows[..., :-2]
    g, phi, e, s2 = _concentrated(rows, n, theta)
    Xe, Xg = np.vecdot(X.mT, e[..., None, :]), np.vecdot(X.mT, g[..., None, :])
    score = -ratio(phi, s2)[..., None] * Xe
    given_phi = ratio(phi**2, s2)[..., None, None] * (X.mT @ X)
    scale = ratio(1.0, s2 * np.vecdot(g, g))
    information = given_phi - outer(Xg, phi**2 * scale)
    curvature = given_phi - outer(Xe - phi[..., None] * Xg, scale) - outer(score, ratio(2.0, n))
    return Derivatives(gaussian_loglik(n, s2), s2, score, given_phi, information, curvature)


def _maxima(units: UnitEquations, one_start: bool) -> Maxima:
    """Climb from Bewley's estimate, and also from least squares and from the units' long runs."""
    bewley = BewleyMoments.of(units).theta[:, None]
    starts = [bewley]
    if not one_start:
        starts += [EcmRegression.pooled(units).theta[:, None], *_unit_starts(units, bewley)]
    rows, n = units.rows, units.design.periods
    return _ranked(rows, n, *_newton(rows, n, np.concatenate(starts, axis=1)))


def _unit_starts(units: UnitEquations, fallback: Array) -> tuple[Array, Array]:
    """The median of the units' own long runs, and the most likely few: ``(batch, start, k)``."""
    own, known = EcmRegression.by_unit(units), units.has_own_long_run
    theta_i = np.where(known, own.theta, fallback)
    median = np.ma.median(np.ma.array(theta_i, mask=~known), axis=1, keepdims=True)
    median = np.ma.where(median.mask, fallback, median).data

    fastest = np.argsort(np.where(units.design.units, own.phi, np.inf), axis=1)
    fastest = fastest[:, : tuning.PMG_CANDIDATE_STARTS, None]
    candidates = np.take_along_axis(theta_i, fastest, axis=1)
    rows, n, n_candidates = units.rows[:, None], units.design.periods[:, None], candidates.shape[1]
    n_parts = min(1 + n.size * n_candidates // _PAIRS_AT_ONCE, n_candidates)
    logliks = [_loglik(rows, n, part) for part in np.array_split(candidates, n_parts, axis=1)]
    best = np.argsort(-np.concatenate(logliks, axis=1), axis=1)[:, : tuning.PMG_UNIT_STARTS, None]
    return median, np.take_along_axis(candidates, best, axis=1)


def _newton(rows: Array, n: Array, starts: Array) -> tuple[Array, Array]:
    """Where Newton's method ends from each of ``(batch, start, k)``, and whether at a maximum.

    Where the likelihood is not concave, the information takes the Hessian's place. If a step lowers
    the likelihood, the authors' back-substitution is taken instead, which cannot.
    """
    n_slices, n_starts, k = starts.shape
    products = (rows.mT @ rows).sum(axis=1)
    # All starts of all slices run along one axis, from which each leaves when it has ended.
    theta, converged = starts.reshape(-1, k).copy(), np.zeros(n_slices * n_starts, bool)
    active = np.arange(len(theta))
    for _ in range(MAX_STEPS):
        slices, now = active // n_starts, theta[active]
        own_rows, own_n = rows[slices], n[slices]
        total = Derivatives(*(part.sum(axis=1) for part in _derivatives(own_rows, own_n, now)))
        is_concave = scaled_eigen(total.curvature)[1][:, 0] > 0
        curvature = np.where(is_concave[:, None, None], total.curvature, total.information)
        step = solve(curvature, total.score)
        rounding = _LOGLIK_ROUNDING * own_n.sum(axis=1)
        falls = _loglik(own_rows, own_n, now + step) < total.loglik - rounding
        if falls.any():
            step[falls] = solve(total.curvature_given_phi[falls], total.score[falls])
        theta[active] = now = now + step

        is_last = np.vecdot(step, total.score) < _LAST_STEP**2
        is_last |= (np.abs(step) < 1e-13 * np.abs(now)).all(axis=1)  # only rounding error
        converged[active] = is_concave & is_last & ~falls
        X_theta_squares = np.vecdot(now, np.vecdot(products[slices, :k, :k], now[:, None]))
        is_bounded = X_theta_squares < _DIVERGED * products[slices, k, k]
        active = active[~converged[active] & is_bounded]
        if not len(active):
            break
    return theta.reshape(starts.shape), converged.reshape(n_slices, n_starts)


def _ranked(rows: Array, n: Array, theta: Array, converged: Array) -> Maxima:
    """The ends of the starts in order: those that converged first, and then by their likelihood."""
    logliks = _loglik(rows[:, None], n[:, None], theta)
    order = np.arange(len(theta))[:, None], np.lexsort([-logliks, ~converged])
    theta, logliks, converged = theta[order], logliks[order], converged[order]
    distinct = converged.copy()
    if theta.shape[1] > 1:
        information = _derivatives(rows, n, theta[:, 0]).information.sum(axis=1)
        gaps = theta[:, :, None] - theta[:, None]
        is_same = np.vecdot(gaps @ information[:, None], gaps) < _DISTINCT**2
        distinct &= ~np.tril(is_same, -1).any(axis=2)
    return Maxima(theta, logliks, converged, distinct)


def _report_maxima(maxima: Maxima, converged: Array, report: Report) -> None:
    def others(index: int) -> Listing:
        thetas = maxima.theta[index, maxima.distinct[index]][1:].tolist()
        names = ["(" + ", ".join(f"{each:.4g}" for each in theta) + ")" for theta in thetas]
        return Listing(thetas, names)

    n_maxima = maxima.distinct.sum(axis=1)
    report.statistic("n_maxima", n_maxima)
    report.add(
        SEVERAL_MAXIMA,
        n_maxima > 1,
        n_maxima=n_maxima,
        others=others,
        logliks=lambda index: maxima.loglik[index, maxima.distinct[index]],
    )
    report.add(
        NOT_CONVERGED,
        ~converged,
        problem="No maximum of the likelihood was found",
        remedy=message("Use {method='bewley'}, which needs no iteration."),
    )
    higher_elsewhere = maxima.loglik.max(axis=1) > maxima.loglik[:, 0] + _HIGHER_LOGLIK
    report.add(UNBOUNDED_LONG_RUN, converged & higher_elsewhere)


def _robust_covariance(
    units: UnitEquations, theta: Array, phi: Array, at: Derivatives, changes: Array, report: Report
) -> Covariance:
    """The robust covariance, with the influences -phi M_g X times the inverse curvature.

    Each unit is scaled to errors of variance one, so that its Gram matrix is its information.
    """
    k, gap = units.k, units.gap_weights(theta)[..., None]
    g = units.rows @ gap
    M_g_X = np.eye(k + 2, k) - gap * ratio(g.mT @ units.rows[..., :k], g.mT @ g)
    curvature = at.curvature.sum(axis=1)
    is_concave = scaled_eigen(curvature)[1][:, :1, None] > 0
    bread = inverse(np.where(is_concave, curvature, at.information.sum(axis=1)))
    scale = ratio(1.0, np.sqrt(at.variance))[..., None]
    influence = -phi[..., None, None] * M_g_X @ bread[:, None] * scale[..., None]
    residual = units.residual_weights(theta, phi) * scale
    return robust_covariance(units, influence, residual, report, changes=changes)


def _solve_indefinite(matrices: Array, vectors: Array) -> Array:
    """`solve` for symmetric matrices of any sign. It leaves out singular directions."""
    scale, values, directions = scaled_eigen(matrices)
    along = np.vecdot(directions.mT, (scale * vectors)[..., None, :])
    along = ratio(along, np.where(np.abs(values) > 1e-12, values, 0.0))
    return scale * np.vecdot(directions, along[..., None, :])


PMG = Estimator(
    name="pmg",
    title="Pooled mean group",
    short_title="PMG",
    fit=pooled_mean_group,
    explains="levels",
    covariances={"pooled": (ROBUST, JACKKNIFE, INVERSE_INFORMATION)},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    automatic=True,
    chunks=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=2,
)
