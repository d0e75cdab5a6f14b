"""Whether integrated series drift, and the random walks that are most like a typical unit's.

A drift changes the null distribution of a unit-root or cointegration test. Estimates here are
medians over units, and are rounded so that similar panels share one simulation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import observed_periods
from xpanel.diagnostics.core.relation import Relation
from xpanel.panel.batches import shared_choice
from xpanel.resampling.null_simulation import RandomWalks
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import difference


class _DriftFit(NamedTuple):
    """Each unit's regression of one series' differences on a constant and other differences.

    `t` is the constant's t ratio, NaN in short units, and `inflation` is the factor by which the
    other series inflate its variance. `slopes` are in standard deviations.
    """

    t: Array
    inflation: Array
    slopes: Array


def have_drifts(level: Array) -> Array:
    """For each slice, whether the typical unit drifts, or some clearly do."""
    t = _fit_drifts([level], int(observed_periods(level).max())).t
    return _some_units_drift(t) | _most_units_drift(t)


def typical_walks(
    relation: Relation, series: list[Array], length: int, with_loadings: bool
) -> RandomWalks:
    """Random walks with the typical unit's drifts, and the response's loadings on the regressors.

    A test that does not change when regressors are added to the response needs no loadings.
    """
    response, bases = _fit_drifts([*series[1:], series[0]], length), relation.bases(series)
    # Each regressor is taken net of the earlier ones, since their difference may be what drifts.
    fits = [response, *(_fit_drifts(bases[: place + 1], length) for place in range(len(bases)))]
    drifts = tuple(_typical_drift(fit, length) for fit in fits)
    drifting = np.any([_some_units_drift(fit.t) for fit in fits], axis=0) | any(drifts)

    first_powers = np.cumsum((0, *relation.degrees[:-1]))
    loadings = _medians(response.slopes)[:, first_powers]
    if not with_loadings:
        loadings = np.zeros(loadings.shape)
    # To quarters near zero, and in steps of 28% far from it.
    rounded = np.sinh(np.round(4 * np.arcsinh(loadings)) / 4)
    shared = tuple(shared_choice(each, "their correlation") for each in rounded.T)
    return RandomWalks(drifts, shared, shared_choice(drifting, "their drift"))


def _fit_drifts(levels: list[Array], length: int) -> _DriftFit:
    """Regress the differences of the last of `levels` on a constant and those of the others."""
    bandwidth = unit.default_bandwidth(length)
    lost_periods = tuning.DRIFT_VARIANCE_BIAS * bandwidth + len(levels) - 1

    def regress(levels: list[Array]) -> tuple[Array, Array, Array]:
        columns = [ONE, *map(difference, levels)]
        fit = unit.fit_units(columns)
        errors = columns[-1] - unit.fitted(columns[:-1], fit.params)
        triangle = fit.triangle[..., :-1, :-1]
        intercept_bread = diagonal(inverse(triangle.mT @ triangle))[..., 0]
        # The median of a kernel estimate from residuals is too low by about this factor.
        bias = np.maximum(1 - lost_periods / np.maximum(fit.n, 1), tuning.DRIFT_VARIANCE_FLOOR)
        variance = unit.long_run_variance(errors, bandwidth) / bias
        t = ratio(fit.params[..., 0], np.sqrt(np.abs(variance * intercept_bread)), np.nan)
        t = np.where(fit.df >= tuning.UNIT_TEST_MIN_DF, t, np.nan)
        spread = np.linalg.norm(fit.triangle[..., 1:, 1:-1], axis=-2)
        slopes = ratio(fit.params[..., 1:] * spread, np.sqrt(fit.ssr)[..., None], np.nan)
        return t, intercept_bread * fit.n, slopes

    return _DriftFit(*gather_units(regress, levels))


def _typical_drift(fit: _DriftFit, length: int) -> float:
    """The median unit's drift in standard deviations per period; zero unless most units drift.

    A drift of d adds about ``T * d**2 / inflation`` to the squared t ratio.
    """
    inflation = _medians(np.where(np.isnan(fit.t), np.nan, fit.inflation))
    squared_t = np.maximum(_excess_squared_t(fit.t) * inflation, tuning.DRIFT_MIN_SQUARED_T)
    # Its square root, rounded to a power of 2 ** (1 / 8) and at most 2 ** 10.
    size = 2 ** np.minimum(np.round(4 * np.log2(squared_t)) / 8, 10)
    signed = np.where(_most_units_drift(fit.t), np.copysign(size, _medians(fit.t)), 0.0)
    return shared_choice(signed, "their drift") / np.sqrt(length)


def _excess_squared_t(t: Array) -> Array:
    return _medians(t**2) - tuning.MEDIAN_SQUARED_T_WITHOUT_DRIFT


def _most_units_drift(t: Array) -> Array:
    """Whether the median squared t ratio is clearly above that of units without drift."""
    fixed, sampling = tuning.MOST_UNITS_DRIFT_MARGIN
    return _excess_squared_t(t) > fixed + sampling / np.sqrt(_n_units(t))


def _some_units_drift(t: Array) -> Array:
    """Whether more units have a large t ratio than chance and some serial correlation give."""
    share, sampling = tuning.SOME_UNITS_DRIFT_COUNT
    n_large, n = np.count_nonzero(np.abs(t) > tuning.SOME_UNITS_DRIFT_T, axis=1), _n_units(t)
    return n_large > share * n + sampling * np.sqrt(n)


def _n_units(t: Array) -> Array:
    return np.maximum(np.count_nonzero(~np.isnan(t), axis=1), 1)


def _medians(values: Array) -> Array:
    """The medians over the units that have a value; zero if none has."""
    return np.ma.median(np.ma.masked_invalid(values), axis=1).filled(0.0)
