"""The I(1) regressors of a long-run model: finding them, and checking that they look I(1).

A regressor is taken to be I(1) unless the formula or its values say otherwise; see
`formula/meaning.py`. The checks here are screens with wide margins, and no unit-root tests.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.lazy import is_lazy
from xpanel._utils.messages import listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.autoregression import ar1_upper_bound
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.estimators.core.mean_group import PeriodDemeaned
from xpanel.formula.design import Design
from xpanel.formula.expression import is_call, tree_of
from xpanel.formula.identity import unshifted
from xpanel.formula.nuisance import absorbed_paths
from xpanel.formula.orders import Series
from xpanel.formula.seasons import has_cycles, seasonal_terms, without_cycles
from xpanel.formula.spec import bare
from xpanel.transforms.blocks import gather_units, stack_columns, sum_units
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import autocorrelation, difference, masked

# For the t ratio of a mean difference. Rounding up keeps a lag in short series.
_DRIFT_HAC = LongRun("bartlett", "andrews", round_up=True, max_ar1=1 - 1e-9)
_SCREENED_UNITS = 50
# What seasons leave of a series is rounding error if it is below this share of its size.
_ROUNDING = 1e-10
_MISLEADS = "This estimator takes it for I(1), so its estimate and test may mislead."

DIFFERENCED_REGRESSOR = NoteKind(
    "differenced_regressor",
    "warning",
    "{variable} is treated as I(1), though differences are usually stationary.",
    "If it is, write stationary({variable}).",
    "{variable} is treated as I(1).",
)
FLAT_REGRESSOR = NoteKind(
    "flat_regressor",
    "warning",
    "{variable} is constant or exactly linear over time in {units}, so it is not I(1) there. These "
    "units are kept.",
    "Check their data, or write stationary({code}).",
    "{variable} is constant or linear over time in {units:3}.",
)
STATIONARY_REGRESSOR = NoteKind(
    "stationary_regressor",
    "warning",
    "{variable} looks stationary. {harm}",
    "Write stationary({code}).",
    "{variable} looks stationary, but is treated as I(1).",
)


def require_integrated(design: Design, remedy: str) -> dict[str, Series]:
    """The I(1) series among the regressors, as the estimator sees them. There must be one."""
    bases = design.meaning.bases
    for code in bases:
        if unshifted(code) == unshifted(design.spec.response.code):
            raise FormulaError(
                message(
                    "{code} is a lag or lead of the response, which cannot be an I(1) regressor of "
                    "its own long-run relation. For a dynamic model use csa(lags=...) or "
                    "{method='ols'}.",
                    code=code,
                )
            )
    if not bases:
        labels = listing(column.label for column in design.plain_columns)
        raise PanelError(
            f"No regressor is I(1): each of {labels} is declared stationary, categorical, constant "
            f"or a function of time, at a time step of {design.layout.calendar.describe()}. "
            + remedy
        )
    seen = {}
    for code, base in bases.items():
        # Any two periods lie on a line.
        seen[code] = base._replace(flat=base.flat & (design.periods > 2))
        if isinstance(design, PeriodDemeaned):
            level = design.demeaned(base.level)
            seen[code] = seen[code]._replace(level=level, change=difference(level))
    return seen


def warn_unless_integrated(
    design: Design, bases: dict[str, Series], report: Report, harm: str = _MISLEADS
) -> None:
    """Warn of series that are taken as I(1), but are differences, look stationary or are flat.

    `harm` is what a stationary regressor does to the estimator.
    """
    for code, base in bases.items():
        report.add(DIFFERENCED_REGRESSOR, _is_difference(code), variable=code)
        _warn_if_flat(design, code, base.flat & design.units, report)
        if not _is_difference(code):
            where = looks_stationary(design, base.level)
            report.add(STATIONARY_REGRESSOR, where, variable=bare(code), code=code, harm=harm)


def _warn_if_flat(design: Design, code: str, flat: Array, report: Report) -> None:
    report.add(
        FLAT_REGRESSOR,
        flat.any(axis=1),
        variable=bare(code),
        code=code,
        units=lambda index: design.layout.name_units(flat[index]),
    )


def _is_difference(code: str) -> bool:
    return is_call(tree_of(code), "diff")


def looks_stationary(design: Design, level: Array) -> Array:
    """For each slice, whether `level` is clearly not a random walk.

    That is, whether the upper bound of its pooled AR(1) coefficient is well below one, net of the
    model's effects and trends, and of seasons. Every warning, caution and bootstrap asks here.
    """
    n_slices, n_units, _ = design.shape
    effects = [unit_specific(n_units, [ONE]), *absorbed_paths(design), *seasonal_terms(design)]
    if _first_units_are_walks(design, level, effects):
        return np.zeros(n_slices, bool)
    bound = _ar1_bound(level, design.mask, effects, with_margin=True)
    return bound < 1 - tuning.STATIONARY_AR1_GAP


def _first_units_are_walks(design: Design, level: Array, effects: list[Effect]) -> bool:
    """A shortcut that spares a pass over a large panel. False settles nothing."""
    first = int(design.periods.any(axis=0).argmax())  # A grid may begin with empty cells.
    n_units = min(_SCREENED_UNITS, design.shape[1] - first)
    if is_lazy(level):  # so that one chunk is read, if that is enough
        n_units = min(n_units, max(cast(Any, level).chunksize[1], 2))
    elif design.shape[1] < 2 * _SCREENED_UNITS:
        return False  # The full pass is as quick.
    units = slice(first, first + n_units)
    if not all(effect.is_unit_specific or effect.n_groups == 1 for effect in effects):
        return False  # A few units cannot stand for effects of groups.
    if np.count_nonzero(design.periods[:, units], axis=1).min() < n_units / 2:
        return False

    def cut(values: Array) -> Array:
        return values if values.shape[1] == 1 else np.asarray(values[:, units])

    def of_first_units(effect: Effect) -> Effect:
        groups = np.arange(n_units) * effect.is_unit_specific
        cells = None if effect.cells is None else cut(effect.cells)
        return Effect(groups, tuple(map(cut, effect.columns)), cells)

    cut_effects = [of_first_units(effect) for effect in effects]
    ar1 = _ar1_bound(cut(level), cut(design.mask), cut_effects, with_margin=False)
    return bool((ar1 > 1 - tuning.STATIONARY_AR1_GAP / 2).all())


def _ar1_bound(level: Array, mask: Array, effects: list[Effect], with_margin: bool) -> Array:
    """The pooled AR(1) coefficient of what `effects` leave, plus the bias that a walk's would have.

    `with_margin` adds that for its sampling error.
    """
    n_units = mask.shape[1]
    periods = gather_units(lambda mask: np.count_nonzero(mask, axis=2), mask)
    mask = mask & ~np.isnan(level)
    projection = Projection(mask, effects)
    residuals = masked(projection.residuals([level])[..., 0], mask)
    left, raw = sum_units(_sums_of_squares, residuals, masked(level, mask))
    is_only_a_cycle = left <= _ROUNDING**2 * raw
    ar1 = np.where(is_only_a_cycle, 0.0, autocorrelation(residuals))

    # Seasons cost coefficients, but unlike trends and breaks they take little from a walk.
    own = [effect for effect in effects if effect.is_unit_specific]
    if any(map(has_cycles, effects)):
        own = [without_cycles(effect) for effect in own]
        projection = Projection(mask, [unit_specific(n_units, [ONE]), *own])

    n_used = np.count_nonzero(periods, axis=1)
    n_periods = ratio(periods.sum(axis=1), n_used)
    n_series = n_used if level.shape[1] > 1 else 1  # All units may share one series.
    n_own = projection.unit_rank.max(axis=1)
    return ar1_upper_bound(ar1, n_own, n_series if with_margin else np.inf, n_periods)


def _sums_of_squares(*series: Array) -> tuple[Array, ...]:
    return tuple(np.nansum(each**2, axis=(1, 2)) for each in series)


def unit_drifts(change: Array, mask: Array) -> tuple[Array, Array]:
    """Each unit's mean difference, and its t ratio by a long-run variance: ``(batch, unit)``."""

    def estimate(change: Array, mask: Array) -> tuple[Array, Array]:
        values, n = stack_columns(mask, [change]), mask.sum(axis=2)
        long_run = long_run_covariance(centred_by_unit(values, mask), mask, _DRIFT_HAC)
        total = values.sum(axis=(2, 3))
        return ratio(total, n), ratio(total, np.sqrt(np.abs(long_run.omega[..., 0, 0]) * n))

    return gather_units(estimate, change, mask)


def drifts(t_ratios: Array, units: Array, change: Array) -> Array:
    """Whether the units' mean differences are not zero, all together or each on its own."""
    n_units = units.sum(axis=1)
    is_one_series = change.shape[1] == 1  # so that all the t ratios are the same
    std_of_sum = n_units if is_one_series else np.sqrt(n_units)
    together = np.abs(t_ratios.sum(axis=1)) > tuning.COMMON_DRIFT_T * std_of_sum
    return together | drifts_differ(t_ratios, units)


def drifts_differ(t_ratios: Array, units: Array) -> Array:
    """Whether the sum of the squared t ratios is far beyond its chi-squared distribution."""
    limit = tuning.UNIT_DRIFTS_MULTIPLE * special.chdtri(units.sum(axis=1), 1e-3)
    return (t_ratios**2).sum(axis=1) > limit
