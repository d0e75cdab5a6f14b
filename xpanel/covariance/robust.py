r"""A covariance that allows persistence, unequal slopes and common shocks at once.

An estimate's error is :math:`\sum_{it} w_{it} e_{it}`, with influences w and residuals e. Then

.. math:: V = \frac{N-1}{N} \sum_i a_i a_i' + \Big[ \sum_t \sum_{i \ne j} s_{it} s_{jt}' \Big]_+

:math:`a_i` is the change in the estimate without unit i, which covers all that happens within a
unit. The second sum covers what units share: s is the score of the residuals' AR(1) shocks, so that
only scores of the same period need be paired. Its positive part is taken in the metric of the
first, which no reparametrisation changes.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.covariance.autoregression import nickell_bias
from xpanel.covariance.sandwich import Covariance, clustered, dispersion, larger
from xpanel.transforms.blocks import gather_units, sum_units
from xpanel.transforms.linalg import inverse_root
from xpanel.transforms.series import discounted_sums, interpolate_gaps

MAX_PERSISTENCE = 0.99
# With more than this share of a direction's variation, a unit alone decides the estimate in it.
ALL_THE_LEVERAGE = 1 - 1e-8


def robust_covariance(
    influence: Array,
    residuals: Array,
    mask: Array,
    corrections: Array | None = None,
    deviations: Array | None = None,
) -> Covariance:
    """`influence` is ``(batch, unit, time, k)``. It and the `residuals` are zero off `mask`.

    `corrections` are an estimator's further terms of the error, beside influence times residual.
    A mean of units' own slopes passes their `deviations`, which take the place of the jackknife.
    """
    grams, scores, periods, lag_sums = gather_units(
        _unit_sums, influence, residuals, mask, corrections
    )
    n_units = np.count_nonzero(periods, axis=1)

    basis = _, restore, leverage, directions = _leverage_basis(grams)
    if deviations is None:
        changes = unit_changes(grams, scores, basis)
        within = clustered(changes) * ((n_units - 1) / n_units)[:, None, None]
    else:
        within = dispersion(deviations, n_units)

    cross, squares = lag_sums.sum(axis=1).T
    # The bias is taken at its largest, that of a coefficient of one.
    persistence = ratio(cross, squares) + nickell_bias(1.0, n_units, periods.sum(axis=1))
    persistence = np.clip(persistence, -MAX_PERSISTENCE, MAX_PERSISTENCE)[:, None, None]
    by_period, own = sum_units(_shock_sums, influence, residuals, mask, corrections, persistence)
    between = clustered(by_period) - own

    shares = restore @ directions * np.sqrt(np.maximum(leverage, 0))[:, :, None]
    return Covariance(larger(within, within + between), shares)


def unit_changes(grams: Array, scores: Array, basis: tuple[Array, ...] | None = None) -> Array:
    """The estimate less that without each unit, from the units' sums of influences."""
    whiten, restore, leverage, directions = basis or _leverage_basis(grams)
    inflation = ratio(1.0, np.where(leverage < ALL_THE_LEVERAGE, 1 - leverage, 0.0))
    along = (scores[:, :, None] @ whiten @ directions) * inflation[:, :, None]
    return (along @ directions.mT @ restore.mT)[:, :, 0]


def _leverage_basis(grams: Array) -> tuple[Array, ...]:
    """The basis in which the units' Gram matrices add up to the identity, and are leverages."""
    whiten = inverse_root(grams.sum(axis=1, keepdims=True))[0]
    restore = grams.sum(axis=1, keepdims=True) @ whiten
    return whiten, restore, *np.linalg.eigh(whiten.mT @ grams @ whiten)


def leverages(shares: Array) -> Array:
    """Each unit's largest share of the variation behind any combination of the coefficients."""
    whiten = inverse_root((shares @ shares.mT).sum(axis=1, keepdims=True))[0]
    return ((whiten.mT @ shares) ** 2).sum(axis=2).max(axis=2)


def _unit_sums(
    influence: Array, residuals: Array, mask: Array, corrections: Array | None
) -> tuple[Array, ...]:
    scores = np.vecdot(influence.mT, residuals[:, :, None])
    if corrections is not None:
        scores = scores + corrections.sum(axis=2)
    now, before = residuals[..., 1:], residuals[..., :-1] * mask[..., 1:]
    lag_sums = np.stack([np.vecdot(now, before), np.vecdot(before, before)], axis=-1)
    return influence.mT @ influence, scores, mask.sum(axis=2), lag_sums


def _shock_sums(
    influence: Array, residuals: Array, mask: Array, corrections: Array | None, persistence: Array
) -> tuple[Array, Array]:
    """The shocks' scores summed within each period, and the sum of their own products."""
    if (mask[..., 1:] & ~mask[..., :-1]).any():
        # A shock across a gap belongs to all of its periods, in which other units had theirs.
        residuals = interpolate_gaps(np.where(mask, residuals, np.nan))
        mask, residuals = residuals == residuals, np.nan_to_num(residuals)
    shocks = residuals.copy()
    shocks[..., 1:] -= persistence * residuals[..., :-1] * mask[..., 1:]
    rows = influence.mT.reshape(len(influence), -1, influence.shape[2])
    ahead = discounted_sums(rows, persistence, ahead=True).reshape(influence.mT.shape)
    scores = ahead * shocks[:, :, None]
    if corrections is not None:
        scores = scores + corrections.mT
    return scores.sum(axis=1).mT, (scores @ scores.mT).sum(axis=1)
