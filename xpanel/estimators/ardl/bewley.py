r"""Pooled Bewley: one long run for all units, by two-stage least squares and without iteration.

Bewley's form of the equation regresses y on x and each unit's differences, that of y included, with
the unit's own ARDL regressors as instruments. With :math:`\hat d_i` the fit of :math:`d_i` on
:math:`(X_i, l_i)`, and :math:`Z_i = M_{\hat d_i} X_i`,

.. math:: A_i = Z_i' Z_i, \qquad c_i = Z_i' l_i, \qquad \hat\theta = (\sum_i A_i)^{-1} \sum_i c_i

The rest of the notation is in this folder's ``__init__.py``.

References
----------
Chudik, Pesaran and Smith (2023), Pooled Bewley estimator of long run relationships in dynamic
heterogenous panels, Econometrics and Statistics.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import Report
from xpanel.covariance.base import Covariance, SmallSampleFactor, outer_sum
from xpanel.covariance.clusters import CLUSTER
from xpanel.covariance.robust import JACKKNIFE, ROBUST, unit_changes
from xpanel.estimators.ardl.equation import Draw, UnitEquations, own_short_runs, unit_equations
from xpanel.estimators.ardl.short_run import (
    complete_estimate,
    dynamics_given,
    mean_dynamics,
    robust_covariance,
    std_errors_given,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.half_panel import KAPPA_OF_POOLED_LONG_RUN, Bias, bias_corrected
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse, solve, solve_triangle

# As in the authors' xtpb, this factor is left out unless ``small_sample=True``.
CLUSTER_BY_UNIT = replace(
    CLUSTER, factor=SmallSampleFactor("N/(N-1)", lambda n, k, df, G: G / (G - 1))
)


class BewleyMoments(NamedTuple):
    """Each unit's A and c.

    `instruments` are the weights of Z. `d_hat_scaled` are those of the fitted d over its sum of
    squares, so that its product with any series is that series' 2SLS coefficient on d.
    """

    A: Array
    c: Array
    instruments: Array
    d_hat_scaled: Array

    @classmethod
    def of(cls, units: UnitEquations) -> BewleyMoments:
        rows, k = units.rows, units.k
        d_hat_weights = np.zeros((*rows.shape[:-1], 1))
        d_hat_weights[..., :-1, :] = solve_triangle(rows[..., :-1, :-1], rows[..., :-1, -1:])
        d_hat = rows @ d_hat_weights
        d_hat_scaled = d_hat_weights * ratio(1.0, d_hat.mT @ d_hat)
        instruments = np.eye(k + 2, k) - d_hat_scaled * (d_hat.mT @ rows[..., :k])
        Z = rows @ instruments
        c = (Z.mT @ rows[..., k : k + 1])[..., 0]
        return cls(Z.mT @ Z, c, instruments, d_hat_scaled[..., 0])

    @property
    def theta(self) -> Array:
        return solve(self.A.sum(axis=1), self.c.sum(axis=1))

    def scores(self, theta: Array) -> Array:
        """Each unit's c - A theta, which is Z'g."""
        return self.c - np.vecdot(self.A, theta[:, None, None])


def pooled_bewley(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    r"""The estimator above. Its default covariance is clustered by unit:

    .. math:: V = A^{-1} (\sum_i w_i w_i') A^{-1}, \qquad w_i = c_i - A_i \hat\theta, \qquad
        A = \sum_i A_i

    The half-panel jackknife corrects theta and the scores w. The dynamics and the residuals go with
    the uncorrected theta.
    """
    if options.clusters != ("entity",):
        raise XPanelError(message("Pooled Bewley clusters by unit. Leave out {cluster=}."))
    units, halves = unit_equations(design, report, bias, draw)
    moments, of_halves = BewleyMoments.of(units), [BewleyMoments.of(half) for half in halves]
    uncorrected, kappa = moments.theta, KAPPA_OF_POOLED_LONG_RUN
    theta = bias_corrected(uncorrected, [half.theta for half in of_halves], kappa)

    # (1 + kappa) w - 2 kappa (w_1 + w_2): a half has half of A, so its scores count twice.
    w = bias_corrected(moments.scores(theta), [4 * half.scores(theta) for half in of_halves], kappa)
    bread, N = inverse(moments.A.sum(axis=1)), units.design.units.sum(axis=1)
    factor = N / (N - 1) if options.small_sample else np.ones(len(N))
    classical = outer_sum(w @ bread) * factor[:, None, None]
    if options.cov is ROBUST:
        influence = moments.instruments @ bread[:, None]
        cov = robust_covariance(units, influence, _2sls_residual(units, moments), report)
    else:
        cov = Covariance(classical)
        report.setting(
            "standard_errors",
            "clustered by unit; {correction}",
            correction=lambda index: CLUSTER_BY_UNIT.describe_factor(factor[index]),
            n_clusters=N,
            factor=factor,
        )

    std_errors = std_errors_given(uncorrected, cov.matrix, units, options.corrects_small_sample)
    return complete_estimate(
        units,
        theta,
        cov,
        mean_dynamics(units, dynamics_given(uncorrected, units, halves), cov.matrix, std_errors),
        report,
        residual_weights=units.residual_weights(uncorrected, units.speeds(uncorrected)),
        n_long_run=N + units.k,
        unit_changes=unit_changes(bread[:, None] @ moments.A @ bread[:, None], w @ bread),
        classical_cov=classical,
    )


def _2sls_residual(units: UnitEquations, moments: BewleyMoments) -> Array:
    """The weights of the residual in Bewley's form, g - psi d, with each unit's own psi."""
    gap = units.gap_weights(moments.theta)[..., None]
    psi = (units.rows @ moments.d_hat_scaled[..., None]).mT @ (units.rows @ gap)
    d = np.eye(units.k + 2)[:, -1:]
    return (gap - d * psi)[..., 0]


BEWLEY = Estimator(
    name="bewley",
    title="Pooled Bewley",
    short_title="Bewley",
    fit=pooled_bewley,
    explains="levels",
    covariances={"pooled": (CLUSTER_BY_UNIT, ROBUST, JACKKNIFE)},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    chunks=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=1,
)
