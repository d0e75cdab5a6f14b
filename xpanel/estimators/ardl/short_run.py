"""From a long run to the whole estimate: speeds of adjustment, the short run and the residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    dispersion,
)
from xpanel.estimators.ardl.likelihood import gaussian_loglik
from xpanel.estimators.ardl.units import UnitSums, gap_weights, residual_weights, speeds
from xpanel.estimators.base import Auxiliary, Estimate, Squares
from xpanel.estimators.core.averages import with_effects_alone
from xpanel.estimators.core.half_panel import bias_corrected
from xpanel.formula.identity import ADJUSTMENT
from xpanel.transforms.linalg import lengths


def unit_dynamics(sums: UnitSums, theta: Array, phi: Array) -> Array:
    """Each unit's phi, and its least-squares short run given theta and phi."""
    coefficients = sums.short_run(residual_weights(theta, phi, sums)[..., None])[..., 0]
    return np.concatenate([phi[..., None], coefficients[..., list(sums.labels)]], axis=-1)


def dynamics_given(
    theta: Array, sums: UnitSums, halves: Sequence[UnitSums], pooled_speed: bool = False
) -> Array:
    def of(part: UnitSums) -> Array:
        return unit_dynamics(part, theta, speeds(theta, part, pooled_speed))

    return corrected_dynamics(of(sums), list(map(of, halves)))


def corrected_dynamics(whole: Array, halves: Sequence[Array]) -> Array:
    """A coefficient that a half cannot estimate is exactly zero there, and is left as it was."""
    return np.where(np.all(halves, axis=0), bias_corrected(whole, halves), whole)


def averaged(
    sums: UnitSums, dynamics: Array, cov: Array, errors: Array | None, theta: Array | None = None
) -> Auxiliary:
    """The mean of the units' `dynamics`. It is uncorrelated with a pooled long run, of `cov`, but
    not with the mean of the units' own `theta`."""
    used, n, k = sums.design.units[..., None], sums.design.units.sum(axis=1), sums.k
    own = np.zeros((*used.shape[:2], k)) if theta is None else theta
    both = np.concatenate([own, dynamics], axis=-1)
    mean = np.mean(both, axis=1, where=used)
    joint = dispersion((both - mean[:, None]) * used / n[:, None, None], n)
    joint[:, :k, :k] = cov
    return Auxiliary(
        (ADJUSTMENT, *sums.labels.values()),
        mean[:, k:],
        joint,
        np.where(used, dynamics, np.nan),
        None if errors is None else np.where(used, errors, np.nan),
    )


def unit_variances(sums: UnitSums, weights: Array, small_sample: bool) -> Array:
    """Of each unit's residuals, which have these `weights`."""
    n = sums.design.periods
    return ratio(unit_squares(sums, weights), n - (sums.rank + sums.k + 1) * small_sample)


def variances_of_dynamics(sums: UnitSums, free: Array, of_phi: Array) -> Array:
    """Those of `unit_dynamics`, for errors of variance one and as in `short_run_variances`."""
    of_short_run = sums.short_run_variances(free)[..., list(sums.labels)]
    return np.concatenate([of_phi[..., None], of_short_run], axis=-1)


def errors_given(theta: Array, cov: Array, sums: UnitSums, small_sample: bool) -> Array:
    """The errors of `unit_dynamics`: a unit's own, and what that of a pooled theta adds."""
    phi, gap, k = speeds(theta, sums), gap_weights(theta, sums)[..., None], sums.k
    g = sums.rows @ gap
    by_gap = ratio(1.0, g.mT @ g)
    s2 = unit_variances(sums, residual_weights(theta, phi, sums), small_sample)
    own = variances_of_dynamics(sums, gap, by_gap[..., 0, 0]) * s2[..., None]
    on_phi = by_gap * (g.mT @ sums.rows[..., :k])
    on_short_run = sums.short_run(np.eye(k + 2, k) - gap * on_phi)[..., list(sums.labels), :]
    slopes = phi[..., None, None] * np.concatenate([on_phi, on_short_run], axis=-2)
    return np.sqrt(own + np.vecdot(slopes @ cov[:, None], slopes))


def unit_squares(sums: UnitSums, weights: Array) -> Array:
    return lengths(sums.rows @ weights[..., None])[..., 0] ** 2


def estimate_of(
    sums: UnitSums,
    theta: Array,
    cov: Covariance,
    auxiliary: Auxiliary,
    weights: Array,
    n_long_run: Array,
    report: Report,
    **further: Array,
) -> Estimate:
    """The residuals have `weights`. `n_long_run` counts the coefficients of X and l."""
    design, n = sums.design, sums.design.periods
    squares = unit_squares(sums, weights)
    report.statistic("rss", squares.sum(axis=1))
    report.statistic("loglik", gaussian_loglik(n, ratio(squares, n)).sum(axis=1))
    assert auxiliary.by_unit is not None
    name_explosive_units(design.layout.name_units, auxiliary.by_unit[..., 0], report)
    residuals = sums.series(weights[..., None])[..., 0]
    df_resid = (n - sums.rank).sum(axis=1) - n_long_run
    return with_effects_alone(
        Estimate(
            design,
            theta,
            cov.matrix,
            residuals,
            df_resid,
            effects=[],
            shares=cov.shares,
            auxiliary=auxiliary,
            squares=Squares(squares.sum(axis=1)),
            **further,
        )
    )


def name_explosive_units(names: Callable[[Array], str], phi: Array, report: Report) -> None:
    explosive, mean = phi >= 0, np.nanmean(phi, axis=1)
    report.note(
        "no adjustment",
        lambda b: (
            f"With an adjustment that is not negative, {count(explosive[b].sum(), 'unit')} would "
            f"not return to the long run: {names(explosive[b])}. All are kept."
        ),
        explosive.any(axis=1) & (mean < 0),
    )
    warn_unless_adjusting(mean, report)


def warn_unless_adjusting(phi: Array, report: Report) -> None:
    report.warn(
        "no adjustment",
        lambda b: (
            f"The adjustment is {phi[b]:.3g}, so the response does not return to the long run, "
            "and these coefficients are none. Test for cointegration, or fit differences."
        ),
        (phi >= 0) | (phi <= -2),
    )
