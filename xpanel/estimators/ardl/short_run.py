"""From a long run to the whole estimate: speeds of adjustment, the short run and the residuals.

A unit's *dynamics* are its phi followed by its reported short-run coefficients:
``(batch, unit, coefficient)``. The rest of the notation is in this folder's ``__init__.py``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, dispersion
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.ardl.equation import UnitEquations
from xpanel.estimators.base import Auxiliary, Estimate, Squares
from xpanel.estimators.core.averages import with_effects_alone
from xpanel.estimators.core.half_panel import bias_corrected
from xpanel.formula.identity import ADJUSTMENT

NO_ADJUSTMENT = NoteKind(
    "no_adjustment",
    "warning",
    "The adjustment is {phi:.3g}, so the response does not return to a long run, and these "
    "coefficients describe none.",
    "Test for cointegration, or fit differences.",
    "The response does not return to a long run.",
)
UNITS_NOT_ADJUSTING = NoteKind(
    "units_not_adjusting",
    "note",
    "With an adjustment that is not negative, {how_many} would not return to the long run: "
    "{units}. All are kept.",
    brief="No return to the long run in {units:3}; all units are kept.",
)


def unit_dynamics(units: UnitEquations, theta: Array, phi: Array) -> Array:
    """Each unit's phi, and its least-squares short run given theta and phi."""
    coefficients = units.short_run(units.residual_weights(theta, phi)[..., None])[..., 0]
    return np.concatenate([phi[..., None], coefficients[..., list(units.labels)]], axis=-1)


def dynamics_given(
    theta: Array, units: UnitEquations, halves: Sequence[UnitEquations], pooled_speed: bool = False
) -> Array:
    """The units' dynamics given a pooled theta, corrected for bias if there are `halves`."""

    def dynamics_of(part: UnitEquations) -> Array:
        return unit_dynamics(part, theta, part.speeds(theta, pooled_speed))

    return corrected_dynamics(dynamics_of(units), [dynamics_of(half) for half in halves])


def corrected_dynamics(whole: Array, halves: Sequence[Array]) -> Array:
    """The half-panel jackknife. What a half cannot estimate is zero there, and is not corrected."""
    return np.where(np.all(halves, axis=0), bias_corrected(whole, halves), whole)


def mean_dynamics(
    units: UnitEquations,
    dynamics: Array,
    theta_cov: Array,
    std_errors: Array | None,
    unit_thetas: Array | None = None,
) -> Auxiliary:
    """The mean of the units' `dynamics`, with a covariance from their dispersion.

    It is taken as uncorrelated with a pooled long run, but not with the mean of `unit_thetas`.
    `std_errors` are those of each unit's own dynamics.
    """
    used, N, k = units.design.units[..., None], units.design.units.sum(axis=1), units.k
    if unit_thetas is None:
        unit_thetas = np.zeros((*used.shape[:2], k))
    both = np.concatenate([unit_thetas, dynamics], axis=-1)
    mean = np.mean(both, axis=1, where=used)
    joint_cov = dispersion((both - mean[:, None]) * used / N[:, None, None], N)
    joint_cov[:, :k, :k] = theta_cov
    return Auxiliary(
        (ADJUSTMENT, *units.labels.values()),
        mean[:, k:],
        joint_cov,
        np.where(used, dynamics, np.nan),
        None if std_errors is None else np.where(used, std_errors, np.nan),
    )


def error_variances(units: UnitEquations, residual_weights: Array, small_sample: bool) -> Array:
    """Each unit's e'e over its periods, or with `small_sample` over its degrees of freedom."""
    divisor = units.design.periods
    if small_sample:
        divisor = divisor - (units.rank + units.k + 1)
    return ratio(units.squares(residual_weights), divisor)


def dynamics_variances(units: UnitEquations, free: Array, of_phi: Array) -> Array:
    """Those of `unit_dynamics` with errors of variance one; see `short_run_variances`."""
    of_short_run = units.short_run_variances(free)[..., list(units.labels)]
    return np.concatenate([of_phi[..., None], of_short_run], axis=-1)


def std_errors_given(theta: Array, cov: Array, units: UnitEquations, small_sample: bool) -> Array:
    """The standard errors of each unit's dynamics, given a pooled theta of this covariance.

    The variance is that of the unit's own regression, plus theta's by the delta method.
    """
    phi, gap, k = units.speeds(theta), units.gap_weights(theta)[..., None], units.k
    g = units.rows @ gap
    g_g_inverse = ratio(1.0, g.mT @ g)
    s2 = error_variances(units, units.residual_weights(theta, phi), small_sample)
    own = dynamics_variances(units, gap, g_g_inverse[..., 0, 0]) * s2[..., None]

    # The derivatives by theta are phi times the coefficients of X on g and the short run.
    on_gap = g_g_inverse * (g.mT @ units.rows[..., :k])
    on_short_run = units.short_run(np.eye(k + 2, k) - gap * on_gap)[..., list(units.labels), :]
    jacobian = phi[..., None, None] * np.concatenate([on_gap, on_short_run], axis=-2)
    return np.sqrt(own + np.vecdot(jacobian @ cov[:, None], jacobian))


def robust_covariance(
    units: UnitEquations,
    influence: Array,
    residual: Array,
    report: Report,
    *,
    deviations: Array | None = None,
    changes: Array | None = None,
) -> Covariance:
    """``cov="robust"``, from the weights of the influences and of the residuals.

    `influence` is ``(batch, unit, k + 2, coefficient)``, and `residual` ``(batch, unit, k + 2)``.
    The keywords are those of `Robust.of_influence`.
    """
    series = units.series(np.concatenate([influence, residual[..., None]], axis=-1))
    w, e = series[..., :-1], series[..., -1]
    return ROBUST.of_influence(units.design, w, e, report, deviations=deviations, changes=changes)


def gaussian_loglik(n: Array, variance: Array) -> Array:
    """The log-likelihood of `n` normal errors whose mean square is this `variance`."""
    return -n / 2 * (np.log(2 * np.pi * np.where(n > 0, variance, 1.0)) + 1)


def complete_estimate(
    units: UnitEquations,
    theta: Array,
    cov: Covariance,
    dynamics: Auxiliary,
    report: Report,
    *,
    residual_weights: Array,
    n_long_run: Array | int,
    unit_changes: Array | None,
    classical_cov: Array,
    converged: Array | None = None,
    unit_params: Array | None = None,
    unit_cov: Array | None = None,
) -> Estimate:
    """Add the residuals, the effects and the statistics of fit, and check the adjustment.

    `n_long_run` counts the coefficients of X and l in all units. The keywords after it are as in
    `Estimate`.
    """
    design, n = units.design, units.design.periods
    squares = units.squares(residual_weights)
    report.statistic("rss", squares.sum(axis=1))
    report.statistic("loglik", gaussian_loglik(n, ratio(squares, n)).sum(axis=1))

    assert dynamics.by_unit is not None
    phi = dynamics.by_unit[..., 0]
    not_adjusting, mean_phi = phi >= 0, np.nanmean(phi, axis=1)
    report.add(
        UNITS_NOT_ADJUSTING,
        not_adjusting.any(axis=1) & (mean_phi < 0),
        how_many=lambda index: count(not_adjusting[index].sum(), "unit"),
        units=lambda index: design.layout.name_units(not_adjusting[index]),
    )
    warn_unless_adjusting(mean_phi, report)

    estimate = Estimate(
        design,
        theta,
        cov.matrix,
        residuals=units.series(residual_weights[..., None])[..., 0],
        df_resid=(n - units.rank).sum(axis=1) - n_long_run,
        effects=[],
        unit_params=unit_params,
        unit_cov=unit_cov,
        by_unit=unit_params is not None,
        converged=converged,
        shares=cov.shares,
        auxiliary=dynamics,
        unit_changes=unit_changes,
        classical_cov=classical_cov,
        squares=Squares(squares.sum(axis=1)),
    )
    return with_effects_alone(estimate)


def warn_unless_adjusting(phi: Array, report: Report) -> None:
    """A gap from the long run dies out only if -2 < phi < 0."""
    report.add(NO_ADJUSTMENT, (phi >= 0) | (phi <= -2), phi=phi)
