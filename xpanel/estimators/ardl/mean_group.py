r"""The mean group: each unit's own error-correction equation, and the mean of their long runs.

.. math:: d_i = X_i b_i + \phi_i l_i + e_i, \qquad \theta_i = -b_i / \phi_i, \qquad
    \hat\theta = \frac{1}{N} \sum_i \theta_i

With ``csa()`` it is CS-ARDL. The notation is in this folder's ``__init__.py``.

References
----------
Pesaran and Smith (1995), Journal of Econometrics 68, 79-113.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance
from xpanel.covariance.choices import BETWEEN_UNITS
from xpanel.covariance.clusters import NONPARAMETRIC
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.ardl.equation import UnitEquations, own_short_runs, unit_equations
from xpanel.estimators.ardl.short_run import (
    complete_estimate,
    corrected_dynamics,
    dynamics_variances,
    error_variances,
    mean_dynamics,
    robust_covariance,
    unit_dynamics,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.half_panel import Bias, bias_corrected
from xpanel.estimators.core.regression import Regression, regress
from xpanel.estimators.core.sample import require_units
from xpanel.formula.design import Design

NOISY_HALF_PANEL = NoteKind(
    "noisy_half_panel",
    "warning",
    "The halves' own long runs are ratios of few periods, so the correction can multiply the error "
    "of their mean.",
    "Read the long run without {bias='half_panel'}.",
    "The half-panel correction can make a mean group's long run far noisier.",
)


class EcmRegression(NamedTuple):
    """Least squares of d on (X, l), with coefficients (b, phi), read as theta = -b / phi.

    `jacobian` has the derivatives of (theta, phi) by (b, phi), for the delta method. Any further
    coefficients follow in both, unchanged. Arrays have a unit axis if the `fit` has one.
    """

    fit: Regression
    theta: Array
    phi: Array
    jacobian: Array

    @classmethod
    def of(cls, fit: Regression, k: int) -> EcmRegression:
        """From any regression whose first k + 1 coefficients are (b, phi)."""
        b, phi = fit.params[..., :k], fit.params[..., k]
        scale = -ratio(1.0, phi)[..., None]
        theta = scale * b
        jacobian = np.tile(np.eye(fit.params.shape[-1]), (*phi.shape, 1, 1))
        jacobian[..., :k, k] = theta
        jacobian[..., :k, :] *= scale[..., None]
        return cls(fit, theta, phi, jacobian)

    @classmethod
    def by_unit(cls, units: UnitEquations) -> EcmRegression:
        """Each unit's own regression, whether it has a solution or not."""
        return cls.of(regress(units.rows, units.row_floors, units.k + 1), units.k)

    @classmethod
    def pooled(cls, units: UnitEquations) -> EcmRegression:
        """One regression over all units, each of which keeps its own short run."""
        return cls.of(regress(*units.pooled_rows(), units.k + 1), units.k)


def mean_group_ecm(
    design: Design, options: Options, report: Report, *, bias: Bias = None
) -> Estimate:
    """The estimator above. Its default covariance is the dispersion of the units' long runs."""
    units, halves = unit_equations(design, report, bias)
    own = _identified_regressions(units)
    of_halves = [_identified_regressions(half) for half in halves]
    used, N, k = units.design.units[..., None], units.design.units.sum(axis=1), units.k
    theta_i = bias_corrected(own.theta, [fit.theta for fit in of_halves])
    theta = np.mean(theta_i, axis=1, where=used)

    to_theta, residual_weights = own.jacobian[..., :k, :], own.fit.residual_map[..., 0]
    deviations = (theta_i - theta[:, None]) * used / N[:, None, None]
    classical = NONPARAMETRIC.of_deviations(units.design, deviations, report)
    cov = Covariance(classical)
    if options.cov is ROBUST:
        influence = own.fit.influence_map @ to_theta.mT / N[:, None, None, None]
        cov = robust_covariance(units, influence, residual_weights, report, deviations=deviations)

    dynamics = corrected_dynamics(
        unit_dynamics(units, own.theta, own.phi),
        [unit_dynamics(half, f.theta, f.phi) for half, f in zip(halves, of_halves, strict=True)],
    )
    s2 = error_variances(units, residual_weights, options.corrects_small_sample)[..., None]
    unit_cov = to_theta @ own.fit.bread @ to_theta.mT * s2[..., None]
    X_and_l = np.eye(k + 2, k + 1)
    std_errors = np.sqrt(s2 * dynamics_variances(units, X_and_l, own.fit.bread[..., k, k]))

    unit_params = np.where(used, theta_i, np.nan)
    _report_medians(unit_params, report)
    report.add(NOISY_HALF_PANEL, bias is not None)
    return complete_estimate(
        units,
        theta,
        cov,
        mean_dynamics(units, dynamics, cov.matrix, std_errors, theta_i),
        report,
        residual_weights=residual_weights,
        n_long_run=N * (k + 1),
        unit_changes=deviations * (N / (N - 1))[:, None, None],
        classical_cov=classical,
        unit_params=unit_params,
        unit_cov=np.where(used[..., None], unit_cov, np.nan),
    )


def _identified_regressions(units: UnitEquations) -> EcmRegression:
    """Each unit's own regression; a unit that lacks a long-run coefficient is rejected."""
    own = EcmRegression.by_unit(units)
    identified = units.has_own_long_run & own.fit.identified[..., :-1]
    labels = np.array([column.label for column in units.equation.design.regressors])
    require_units(
        units.design,
        np.asarray(identified.all(axis=-1)),
        "a regressor that is constant or collinear within the unit",
        labels[identified.argmin(axis=-1)],
    )
    return own


def _report_medians(theta_i: Array, report: Report) -> None:
    """A ratio has no finite mean, so the median is worth a look beside the estimate."""
    medians = np.nanmedian(theta_i, axis=1)
    report.setting(
        "unit_medians",
        "{text}",
        text=lambda index: ", ".join(f"{median:.4g}" for median in medians[index]),
        medians=medians,
    )


MEAN_GROUP_ECM = Estimator(
    name="mg",
    title="Error correction by unit",
    short_title="MG",
    fit=mean_group_ecm,
    explains="levels",
    covariances={"mean_group": BETWEEN_UNITS},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    automatic=True,
    aliases=("pmg", "ols"),
    chunks=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=0,
)
