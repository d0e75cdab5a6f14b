r"""The pooled mean group without each unit: the refits behind its jackknife.

One Newton step from the estimate is no substitute. A unit that adjusts fast puts a narrow peak in
the likelihood; without it the rest may be flat there, or highest at another maximum.

N refits of N units cost :math:`N^2`, and two things keep that small. First, with
:math:`w = (-\theta, 1)` and :math:`Z_i = (X_i, l_i)`, the likelihood of `likelihood.py` is

.. math:: \ell(\theta) = c - \sum_i \frac{T_i}{2} (\log w' A_i w - \log w' B_i w), \qquad
    A_i = Z_i' M_{d_i} Z_i, \qquad B_i = Z_i' Z_i

so that all units at all thetas are a few matrix products. Second, the error of a first Newton step
is of the order of its square. Units are refitted from the longest step down, and once a whole round
of first steps has proved accurate, the shorter ones stand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel.estimators.ardl import likelihood
from xpanel.estimators.ardl.likelihood import (
    DISTINCT,
    LOGLIK_ROUNDING,
    PAIRS_AT_ONCE,
    derivatives,
    is_bounded,
    is_concave,
    squared_length,
)
from xpanel.transforms.linalg import orthonormalize, solve, solve_triangle, times

# In standard errors. Newton's method leaves an error of about the square of its last step.
_LAST_STEP = 1e-4
# In place of a unit that is left out: the whole sample.
_NO_UNIT = -1


class Refits(NamedTuple):
    """`theta` without each unit, ``(batch, unit, k)``.

    `moved` marks the units without which it is at another maximum, and `failed` those without which
    it is at none. Both are false where the whole sample has no maximum.
    """

    theta: Array
    moved: Array
    failed: Array


def refit_without_each_unit(
    rows: Array, n: Array, maxima: Array, distinct: Array, starts: Array
) -> Refits:
    """The highest maximum without each unit, climbing from each of the `distinct` `maxima`.

    Those are the whole sample's, ``(batch, maximum, k)``, with the estimate first. Where there are
    several, or a unit moves the estimate by a standard error, a maximum may also arise that the
    whole sample does not show. The first round then climbs from the `starts` too. They are
    ``(batch, start, k)``, and NaN in a slice that is to have none.
    """
    maxima, distinct = _to_the_front(distinct, maxima, distinct)
    theta, moved, step_lengths = _first_steps(rows, n, maxima, distinct)
    is_irregular = (distinct.sum(axis=1) > 1) | ((step_lengths > 1) & (n > 0)).any(axis=1)
    origins = np.concatenate([maxima, np.nan_to_num(starts)], axis=1)
    usable = np.concatenate([distinct, is_irregular[:, None] & ~np.isnan(starts[..., 0])], axis=1)
    failed = np.zeros_like(moved)
    at = derivatives(rows, n, maxima[:, 0])
    information = at.information.sum(axis=1, keepdims=True)
    forms = _QuadraticForms.of(rows, n, maxima[:, 0])

    slices = np.arange(len(n))[:, None]
    pending: Array = np.ones((len(n), 1), bool)
    by_influence = np.argsort(np.where(n > 0, -step_lengths, np.inf), axis=1)
    for first in range(0, n.shape[1], tuning.PMG_REFITS_IN_A_ROUND):
        units = by_influence[:, first : first + tuning.PMG_REFITS_IN_A_ROUND]
        wanted = pending & (n[slices, units] > 0)
        if not wanted.any():
            break
        refits = _refit(forms, units, origins, wanted[..., None] & usable[:, None], information)
        origins, usable = maxima, distinct
        errors = np.sqrt(np.abs(squared_length(refits.theta - theta[slices, units], information)))
        lengths = step_lengths[slices, units]
        is_accurate = (lengths < 1) & (errors <= tuning.PMG_FIRST_STEP_ERROR * lengths)
        pending = np.asarray((wanted & ~is_accurate).any(axis=1, keepdims=True))
        places = np.nonzero(wanted)[0], units[wanted]
        theta[places], moved[places], failed[places] = (part[wanted] for part in refits)

    score, curvature = at.score.sum(axis=1), at.curvature.sum(axis=1)
    at_maximum = is_concave(curvature) & (np.vecdot(solve(curvature, score), score) < DISTINCT**2)
    counted = at_maximum[:, None] & (n > 0)
    return Refits(theta, moved & counted, failed & counted)


def _first_steps(rows: Array, n: Array, maxima: Array, usable: Array) -> tuple[Array, Array, Array]:
    """One Newton step without each unit, from the maximum at which it promises the most.

    Returns where it ends, whether it began at a rival, and the longest of the unit's steps in
    standard errors. That is infinite if the likelihood of the other units is not concave.
    """
    ends, heights, lengths = [], [], []
    for theta in maxima.swapaxes(0, 1):
        own = derivatives(rows, n, theta)
        score, curvature, height = (
            part.sum(axis=1, keepdims=True) - part
            for part in (own.score, own.curvature, own.loglik)
        )
        step = solve(curvature, score)
        ends.append(theta[:, None] + step)
        heights.append(height + np.vecdot(step, score) / 2)
        length = np.sqrt(np.abs(squared_length(step, own.curvature.sum(axis=1, keepdims=True))))
        lengths.append(np.where(is_concave(curvature), length, np.inf))
    usable = usable.T[..., None]
    best = np.where(usable, heights, -np.inf).argmax(axis=0)
    end = np.take_along_axis(np.array(ends), best[None, ..., None], axis=0)[0]
    return end, best > 0, np.where(usable, lengths, 0.0).max(axis=0)


def _refit(
    forms: _QuadraticForms, units: Array, origins: Array, wanted: Array, information: Array
) -> Refits:
    """The refits without these `units`, from the `wanted` of ``(batch, unit, origin)``."""
    left_out = np.repeat(units, origins.shape[1], axis=1)
    starts = np.tile(origins, (1, units.shape[1], 1))
    runs = _climb(forms, left_out, starts, wanted.reshape(left_out.shape))
    ends = _Ends(*(part.reshape(*wanted.shape, *part.shape[2:]) for part in runs))
    best = np.lexsort([-ends.height, ~ends.converged])[..., 0]
    theta, height, converged = (part[(*np.indices(best.shape), best)] for part in ends)

    # Either a rival has overtaken the estimate's own maximum; or that one is gone, and the refit
    # lies at the foot of another maximum of the whole sample.
    with np.errstate(invalid="ignore"):  # the heights of runs that were not wanted
        overtaken = ends.converged[..., 0] & (height - ends.height[..., 0] > DISTINCT**2)
    is_far = converged & (squared_length(theta - origins[:, :1], information) > 1)
    back = _climb(forms, np.full_like(units, _NO_UNIT), theta, is_far & ~overtaken)
    elsewhere = squared_length(back.theta - origins[:, :1], information) > DISTINCT**2
    return Refits(theta, overtaken | (back.converged & elsewhere), ~converged)


class _Ends(NamedTuple):
    """Where each run ended, its log-likelihood less a constant, and whether at a maximum."""

    theta: Array
    height: Array
    converged: Array


def _climb(forms: _QuadraticForms, left_out: Array, starts: Array, wanted: Array) -> _Ends:
    """The steps of `likelihood.newton` for the `wanted` of ``(batch, run)``, each without a unit.

    A step is judged at the next evaluation, and replaced there if the likelihood fell.
    """
    shift, active = forms.shift_of(starts), wanted.copy()
    height, converged = np.full(wanted.shape, -np.inf), np.zeros(wanted.shape, bool)
    fallback = shift.copy()
    for _ in range(likelihood.MAX_STEPS):
        if not active.any():
            break
        slices, runs = np.nonzero(active)
        now = slices, runs
        loglik, score, curvature, information, given_phi = forms.totals(shift, left_out, active)
        fell = ~(loglik >= height[now] - LOGLIK_ROUNDING * forms.n_total[slices])
        concave = is_concave(curvature)
        step = solve(np.where(concave[:, None, None], curvature, information), score)
        converged[now] = concave & ~fell & (np.vecdot(step, score) < _LAST_STEP**2)
        # The back-substitution cannot fall, so it is accepted whatever rounding says.
        height[now] = np.where(fell, -np.inf, loglik + converged[now] * np.vecdot(step, score) / 2)
        following = np.where(fell[:, None], fallback[now], shift[now] + step)
        fallback[now] = shift[now] + solve(given_phi, score)
        # A point that has run away is judged only once its likelihood has been accepted.
        ran_away = ~fell & ~is_bounded(forms.theta_of(shift[now], slices), forms.products[slices])
        shift[now] = np.where(ran_away[:, None], shift[now], following)
        converged[now] &= ~ran_away
        active[now] = ~converged[now] & ~ran_away
    return _Ends(forms.theta_of(shift, np.arange(len(shift))[:, None]), height, converged)


class _QuadraticForms(NamedTuple):
    """The likelihood at the top of this file, as a function of ``shift = R (theta - centre)``.

    Cross-products lose twice the digits of their columns. So l is replaced by the gap at the
    `centre`, and X is made orthonormal over all units by its triangular `factor` R.

    Attributes
    ----------
    matrices : ``(batch, k + 1, k + 1, 2 N)``
        Every A, and then every B.
    weights : ``(batch, 2 N)``
        T for each A, and -T for each B.
    """

    matrices: Array
    weights: Array
    centre: Array
    factor: Array
    factor_inverse: Array
    products: Array
    n_total: Array

    @classmethod
    def of(cls, rows: Array, n: Array, centre: Array) -> _QuadraticForms:
        k = centre.shape[-1]
        X, d = rows[..., :k], rows[..., -1:]
        factor = orthonormalize(X.reshape(len(X), -1, k))[1]
        factor_inverse = solve_triangle(factor, np.eye(k))
        gap = rows[..., k : k + 1] - X @ centre[:, None, :, None]
        Z = np.concatenate([-X @ factor_inverse[:, None], gap], axis=-1)
        both = np.concatenate([Z - d * ratio(d.mT @ Z, d.mT @ d), Z], axis=1)
        weights = np.concatenate([n, -n], axis=1).astype(float)
        # A unit that is not used has the weight zero, and needs only a logarithm that exists.
        matrices = np.where(weights[..., None, None] == 0, np.eye(k + 1), both.mT @ both)
        matrices = np.ascontiguousarray(np.moveaxis(matrices, 1, -1))
        products = (rows.mT @ rows).sum(axis=1)
        return cls(matrices, weights, centre, factor, factor_inverse, products, n.sum(axis=1))

    def shift_of(self, theta: Array) -> Array:
        return times(self.factor[:, None], theta - self.centre[:, None])

    def theta_of(self, shift: Array, slices: Array) -> Array:
        return self.centre[slices] + times(self.factor_inverse[slices], shift)

    def totals(self, shift: Array, left_out: Array, active: Array) -> list[Array]:
        """`_sums` for the `active` of ``(batch, run)``, along one axis, and a block at a time."""
        live = np.flatnonzero(active.any(axis=1))
        shift, left_out, active = _to_the_front(
            active[live], shift[live], left_out[live], active[live]
        )
        n_runs = max(PAIRS_AT_ONCE // self.weights.shape[1], 1)
        n_slices = max(n_runs // active.shape[1], 1)
        blocks = []
        for first in range(0, len(live), n_slices):
            slices = slice(first, first + n_slices)
            matrices, weights = self.matrices[live[slices]], self.weights[live[slices]]
            for run in range(0, active[slices].sum(axis=1).max(), n_runs):
                block = slices, slice(run, run + n_runs)
                sums = _sums(matrices, weights, shift[block], left_out[block])
                blocks.append([part[active[block]] for part in sums])
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def _sums(matrices: Array, weights: Array, shift: Array, left_out: Array) -> tuple[Array, ...]:
    r"""The log-likelihood, score, curvature, information and curvature given phi of each run.

    They are those of `likelihood.Derivatives`, summed over all units but the one `left_out`. The
    last two use :math:`\phi^2 / \sigma^2 = T (1 / w'Aw - 1 / w'Bw)`.
    """
    (n_slices, n_runs, k), N = shift.shape, weights.shape[1] // 2
    w = np.concatenate([shift, np.ones((n_slices, n_runs, 1))], axis=-1)
    Mw = (w @ matrices.reshape(n_slices, k + 1, -1)).reshape(n_slices, n_runs, k + 1, -1)
    squares = np.maximum((w[:, :, None] @ Mw)[:, :, 0], np.finfo(float).tiny)
    weights = np.repeat(weights[:, None], n_runs, axis=1)
    slices, runs = np.nonzero(left_out != _NO_UNIT)
    for first in (0, N):
        weights[slices, runs, first + left_out[slices, runs]] = 0.0

    loglik = -np.vecdot(weights[..., :N], np.log(squares[..., :N] / squares[..., N:])) / 2
    slopes, over_squares = Mw[:, :, :k], weights / squares
    blocks = matrices[:, :k, :k].reshape(n_slices, k * k, -1).mT
    shape = n_slices, n_runs, k, k
    score = -np.vecdot(slopes, over_squares[:, :, None])
    outer = (slopes * (over_squares / squares)[:, :, None]) @ slopes.mT
    curvature = (over_squares @ blocks).reshape(shape) - 2 * outer

    precision, Xg = over_squares[..., :N] + over_squares[..., N:], slopes[..., N:]
    given_phi = (precision @ blocks[:, N:]).reshape(shape)
    information = given_phi - (Xg * (precision / squares[..., N:])[:, :, None]) @ Xg.mT
    return loglik, score, curvature, information, given_phi


def _to_the_front(marked: Array, *arrays: Array) -> list[Array]:
    """Each slice's `marked` entries first, in order, and no more entries than some slice needs."""
    order = np.argsort(~marked, axis=1, kind="stable")[:, : marked.sum(axis=1).max()]
    return [each[np.arange(len(marked))[:, None], order] for each in arrays]
