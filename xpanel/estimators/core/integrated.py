"""The I(1) regressors of a long-run model: finding them, and checking that they look I(1).

A regressor is taken to be I(1) unless the formula or its values say otherwise; see
`formula/meaning.py`. The checks here are screens with wide margins, and no unit-root tests.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import FormulaError, PanelError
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
from xpanel.formula.spec import bare
from xpanel.transforms.blocks import gather_units, stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import autocorrelation, difference, masked

# For the t ratio of a mean difference. Rounding up keeps a lag in short series.
_DRIFT_HAC = LongRun("bartlett", "andrews", round_up=True, max_ar1=1 - 1e-9)
_SCREENED_UNITS = 50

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


def warn_unless_integrated(design: Design, bases: dict[str, Series], report: Report) -> None:
    """Warn of series that are taken as I(1), but are differences, or are flat in some units."""
    for code, base in bases.items():
        report.add(DIFFERENCED_REGRESSOR, _is_difference(code), variable=code)
        _warn_if_flat(design, code, base.flat & design.units, report)


def _warn_if_flat(design: Design, code: str, flat: Array, report: Report) -> None:
    report.add(
        FLAT_REGRESSOR,
        flat.any(axis=1),
        variable=bare(code),
        code=code,
        units=lambda index: design.layout.name_units(flat[index]),
    )


def warn_if_stationary(design: Design, code: str, base: Series, harm: str, report: Report) -> None:
    """Warn if an I(1) regressor `looks_stationary`. `harm` is what that does to this estimator."""
    if not _is_difference(code):  # which has a warning of its own
        where = looks_stationary(design, base.level)
        report.add(STATIONARY_REGRESSOR, where, variable=bare(code), code=code, harm=harm)


def _is_difference(code: str) -> bool:
    return is_call(tree_of(code), "diff")


def looks_stationary(design: Design, level: Array) -> Array:
    """For each slice, whether `level`, net of effects and trends, is clearly not a random walk.

    That is, whether the upper bound of its pooled AR(1) coefficient is well below one.
    """
    mask = design.mask & ~np.isnan(level)
    projection = Projection(mask, [unit_specific(design.shape[1], [ONE]), *absorbed_paths(design)])
    ar1 = autocorrelation(masked(projection.residuals([level])[..., 0], mask))
    n_units = np.count_nonzero(design.periods, axis=1)
    n_periods = ratio(design.periods.sum(axis=1), n_units)
    n_series = n_units if level.shape[1] > 1 else 1  # All units may share one series.
    bound = ar1_upper_bound(ar1, projection.unit_rank.max(axis=1), n_series, n_periods)
    return bound < 1 - tuning.STATIONARY_AR1_GAP


def reverts(base: Series) -> bool:
    """A quick screen: whether the first units' changes tend to be undone in the next period."""
    change = np.asarray(base.change[:, :_SCREENED_UNITS])
    change = change - np.nan_to_num(change).mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.nansum(change**2, axis=2, keepdims=True))
    ar1 = autocorrelation(ratio(change, sizes, np.nan), 0.0)
    return bool((ar1 < tuning.REVERTING_CHANGES).any())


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
