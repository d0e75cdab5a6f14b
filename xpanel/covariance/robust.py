r"""The jackknife over units, and our ``cov="robust"``: the jackknife plus a term for common shocks.

Elsewhere "robust" means White's errors, which are ``cov="hetero"`` here. With the influences w and
residuals e of `covariance/base.py`, ours is

.. math:: V = \frac{N-1}{N} \sum_i a_i a_i' + \Big[ \sum_t \sum_{i \ne j} s_{it} s_{jt}' \Big]_+

:math:`a_i` is the change in the estimate without unit i, with the projection of the effects held
fixed. It covers all that happens within a unit: persistence, and unequal slopes. The second sum
covers what units share. Its s are the scores of the residuals' AR(1) innovations, so that only
those of the same period need be paired. Its positive part is taken in the metric of the first term,
which no reparametrisation changes.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.tuning import MAX_AR1_OF_COMMON_SHOCKS
from xpanel.covariance.autoregression import nickell_bias
from xpanel.covariance.base import (
    TOO_FEW_CLUSTERS,
    Covariance,
    CovarianceEstimator,
    CovarianceOptions,
    Scores,
    UnitEstimates,
    dispersion,
    for_few_units,
    larger,
    outer_sum,
)
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units, sum_units
from xpanel.transforms.linalg import inverse_sqrt
from xpanel.transforms.series import discounted_sums, interpolate_gaps, unit_ranges

# With more than this share of a direction's variation, a unit alone decides the estimate in it.
ALL_THE_LEVERAGE = 1 - 1e-8

DECISIVE_UNIT = NoteKind(
    "decisive_unit",
    "warning",
    "A coefficient rests on {units} alone, so comparing units understates its standard error.",
    "For that coefficient use {instead}.",
    "A coefficient rests on {units:3} alone: its standard error is too small.",
)


class Robust(CovarianceEstimator):
    """The covariance at the top of this file. Its tests use t and F distributions."""

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        return self.of_influence(
            scores.design,
            scores.influence(),
            scores.residuals,
            report,
            corrections=scores.corrections,
            options=options,
        )

    def of_mean_group(self, units: UnitEstimates, report: Report) -> Covariance:
        influence = units.influence()
        return self.of_influence(
            units.design, influence, units.residuals, report, deviations=units.deviations
        )

    def of_influence(
        self,
        design: Design,
        influence: Array,
        residuals: Array,
        report: Report,
        *,
        corrections: Array | None = None,
        deviations: Array | None = None,
        changes: Array | None = None,
        options: CovarianceOptions | None = None,
    ) -> Covariance:
        """From w, ``(batch, unit, time, k)``, and e. Both are zero outside the sample.

        `corrections` are as in `Scores`. The first term is worked out as for a linear regression,
        unless a mean group passes its `deviations`, or a nonlinear estimator its own `changes`
        without each unit.
        """
        n_units, k = design.units.sum(axis=1), influence.shape[-1]
        instead = for_few_units(design, options)
        if (n_units < 3).any():
            raise PanelError(
                message(
                    "{cov='robust'} compares units with each other, and needs at least three. Use "
                    "{instead}.",
                    instead=instead,
                )
            )
        within = "jackknife over units" if deviations is None else "dispersion of the units' slopes"
        report.setting(
            "standard_errors", "robust: {within}, plus a term for common shocks", within=within
        )
        if changes is not None:
            deviations = jackknife_deviations(changes, design.units)
        cov = _robust_covariance(influence, residuals, design.mask, corrections, deviations)

        assert cov.shares is not None
        decisive = _decisive_units(design, _largest_leverages(cov.shares))
        report.add(
            DECISIVE_UNIT,
            decisive.any(axis=1),
            units=lambda index: design.layout.name_units(decisive[index]),
            instead=instead,
        )
        report.add(TOO_FEW_CLUSTERS, n_units <= k, groups="units", instead=instead)
        return cov


ROBUST = Robust(name="robust", short_title="robust", compares_units=True, allows_common_shocks=True)
JACKKNIFE = CovarianceEstimator(
    name="jackknife", short_title="jackknife", compares_units=True, refits=True
)


def jackknife_deviations(changes: Array, used: Array) -> Array:
    r"""The terms whose `dispersion` is :math:`\frac{N-1}{N} \sum_i (a_i - \bar a)(a_i - \bar a)'`.

    The `changes` a are ``(batch, unit, k)``, and `used` marks the units.
    """
    n_units, used = used.sum(axis=1), used[..., None]
    centred = (changes - np.mean(changes, axis=1, where=used, keepdims=True)) * used
    return centred * ((n_units - 1) / n_units)[:, None, None]


class Leverages(NamedTuple):
    """Each unit's share of the variation behind the coefficients: the hat matrix, unit by unit.

    In the basis that `whiten` leads to and `restore` leads back from, the units' Gram matrices add
    up to the identity. Each then has the eigenvalues `values`, from 0 to 1, along `directions`.
    """

    whiten: Array
    restore: Array
    values: Array
    directions: Array

    @classmethod
    def of(cls, grams: Array) -> Leverages:
        """From each unit's Gram matrix of influences, ``(batch, unit, k, k)``."""
        total = grams.sum(axis=1, keepdims=True)
        whiten = inverse_sqrt(total)[0]
        values, directions = np.linalg.eigh(whiten.mT @ grams @ whiten)
        return cls(whiten, total @ whiten, values, directions)

    def changes(self, scores: Array) -> Array:
        """The least-squares estimate less that without each unit, from the units' summed scores.

        Along each direction it is the score over one less the leverage.
        """
        remaining = np.where(self.values < ALL_THE_LEVERAGE, 1 - self.values, 0.0)
        along = scores[:, :, None] @ self.whiten @ self.directions
        along = along * ratio(1.0, remaining)[:, :, None]
        return (along @ self.directions.mT @ self.restore.mT)[:, :, 0]

    def shares(self) -> Array:
        """As in `Covariance`."""
        return self.restore @ self.directions * np.sqrt(np.maximum(self.values, 0))[:, :, None]


def unit_changes(grams: Array, scores: Array) -> Array:
    """`Leverages.changes`, from the units' Gram matrices of influences and their summed scores."""
    return Leverages.of(grams).changes(scores)


def _robust_covariance(
    influence: Array,
    residuals: Array,
    mask: Array,
    corrections: Array | None,
    deviations: Array | None,
) -> Covariance:
    grams, scores, periods, lag_sums = gather_units(
        _unit_sums, influence, residuals, mask, corrections
    )
    n_units = np.count_nonzero(periods, axis=1)
    leverages = Leverages.of(grams)
    if deviations is None:
        within = outer_sum(leverages.changes(scores)) * ((n_units - 1) / n_units)[:, None, None]
    else:
        within = dispersion(deviations, n_units)

    cross, squares = lag_sums.sum(axis=1).T
    # The bias is taken at its largest, that of a coefficient of one.
    ar1 = ratio(cross, squares) + nickell_bias(1.0, n_units, periods.sum(axis=1))
    ar1 = np.clip(ar1, -MAX_AR1_OF_COMMON_SHOCKS, MAX_AR1_OF_COMMON_SHOCKS)[:, None, None]
    by_period, own = sum_units(_innovation_sums, influence, residuals, mask, corrections, ar1)
    between = outer_sum(by_period) - own  # the pairs of different units
    return Covariance(larger(within, within + between), leverages.shares())


def _unit_sums(
    influence: Array, residuals: Array, mask: Array, corrections: Array | None
) -> tuple[Array, ...]:
    """Each unit's Gram matrix, summed scores and length, and the two sums of its AR(1)."""
    scores = np.vecdot(influence.mT, residuals[:, :, None])
    if corrections is not None:
        scores = scores + corrections.sum(axis=2)
    now, before = residuals[..., 1:], residuals[..., :-1] * mask[..., 1:]
    lag_sums = np.stack([np.vecdot(now, before), np.vecdot(before, before)], axis=-1)
    return influence.mT @ influence, scores, mask.sum(axis=2), lag_sums


def _innovation_sums(
    influence: Array, residuals: Array, mask: Array, corrections: Array | None, ar1: Array
) -> tuple[Array, Array]:
    """The innovations' scores summed within each period, and the sum of their own products.

    An innovation lingers in later errors, so its weight is the discounted sum of later influences.
    """
    if (mask[..., 1:] & ~mask[..., :-1]).any():
        # A shock across a gap belongs to all of its periods, in which other units had theirs.
        residuals = interpolate_gaps(np.where(mask, residuals, np.nan))
        mask, residuals = ~np.isnan(residuals), np.nan_to_num(residuals)
    innovations = residuals.copy()
    innovations[..., 1:] -= ar1 * residuals[..., :-1] * mask[..., 1:]
    rows = influence.mT.reshape(len(influence), -1, influence.shape[2])
    weights = discounted_sums(rows, ar1, ahead=True).reshape(influence.mT.shape)
    scores = weights * innovations[:, :, None]
    if corrections is not None:
        scores = scores + corrections.mT
    return scores.sum(axis=1).mT, (scores @ scores.mT).sum(axis=1)


def _largest_leverages(shares: Array) -> Array:
    """Each unit's largest share of the variation behind any combination of the coefficients."""
    whiten = inverse_sqrt((shares @ shares.mT).sum(axis=1, keepdims=True))[0]
    return ((whiten.mT @ shares) ** 2).sum(axis=2).max(axis=2)


def _decisive_units(design: Design, leverage: Array) -> Array:
    """The units without which some coefficient could not be estimated, or hardly."""
    decisive = leverage >= ALL_THE_LEVERAGE
    if (leverage > 0.5).any():
        # Time effects spread a little of a one-unit policy dummy over all the other units.
        low, high = unit_ranges([column.values for column in design.regressors], design.mask)
        varies = low < high
        in_one_unit = varies.sum(axis=1, keepdims=True) == 1
        decisive |= (varies & in_one_unit).any(axis=2)
    return decisive
