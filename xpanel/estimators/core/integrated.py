"""How persistent a series is, pooled over units.

Whether I(1) series drift.

What the long-run estimators ask of a model's I(1) regressors.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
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

# Only a root this far below that of random walks, beyond sampling error, counts as stationary.
_CLEARLY_BELOW = 0.15


def looks_stationary(design: Design, level: Array) -> Array:
    """For each slice, whether what the effects and trends leave of `level` is far from a walk."""
    mask = design.mask & (level == level)
    effects = [unit_specific(design.shape[1], [ONE]), *absorbed_paths(design)]
    projection = Projection(mask, effects)
    root = autocorrelation(masked(projection.residuals([level])[..., 0], mask))
    n_units = np.count_nonzero(design.periods, axis=1) if level.shape[1] > 1 else 1
    length = ratio(design.periods.sum(axis=1), np.count_nonzero(design.periods, axis=1))
    most = ar1_upper_bound(root, projection.unit_rank.max(axis=1), n_units, length)
    return most < 1 - _CLEARLY_BELOW


_HAC = LongRun("bartlett", "andrews", round_up=True, max_root=1 - 1e-9)


def unit_drifts(change: Array, mask: Array) -> tuple[Array, Array]:
    """Each unit's mean difference, and its t ratio."""

    def estimate(change: Array, mask: Array) -> tuple[Array, Array]:
        values, n = stack_columns(mask, [change]), mask.sum(axis=2)
        omega = long_run_covariance(centred_by_unit(values, mask), mask, _HAC).omega[..., 0, 0]
        total = values.sum(axis=(2, 3))
        return ratio(total, n), ratio(total, np.sqrt(np.abs(omega) * n))

    return gather_units(estimate, change, mask)


def drifts(t_ratios: Array, units: Array, change: Array) -> Array:
    """Whether the units' mean differences are not zero, all together or each on its own."""
    n = units.sum(axis=1)
    # Kernels understate the variance in short series, hence the generous limits.
    together = np.abs(t_ratios.sum(axis=1)) > 4.5 * np.sqrt(n if change.shape[1] > 1 else n * n)
    return together | drifts_differ(t_ratios, units)


def drifts_differ(t_ratios: Array, units: Array) -> Array:
    return (t_ratios**2).sum(axis=1) > 2 * special.chdtri(units.sum(axis=1), 1e-3)


_SCREENED_UNITS = 50


def require_integrated(design: Design, remedy: str) -> dict[str, Series]:
    """The I(1) regressors, as the estimator sees them; there must be at least one."""
    bases = design.meaning.bases
    for name in bases:
        if unshifted(name) == unshifted(design.spec.response.code):
            raise FormulaError(
                f"{name} is a lag or lead of the response, which cannot be an I(1) regressor of "
                "its own long-run relation. For a dynamic model use csa(lags=...) or "
                f"{option(method='ols')}."
            )
    if not bases:
        labels = listing(column.label for column in design.plain_columns)
        raise PanelError(
            f"No regressor is I(1): each of {labels} is declared stationary, categorical, constant "
            f"or a function of time, at a time step of {design.layout.calendar.describe()}. "
            + remedy
        )
    seen = {}
    for name, base in bases.items():
        seen[name] = base._replace(flat=base.flat & (design.periods > 2))
        if isinstance(design, PeriodDemeaned):
            level = design.demeaned(base.level)
            seen[name] = seen[name]._replace(level=level, change=difference(level))
    return seen


def warn_unless_integrated(design: Design, bases: dict[str, Series], report: Report) -> None:
    for name, base in bases.items():
        report.warn(
            f"differenced {name}",
            f"{name} is treated as I(1), like any regressor. If it is stationary, as differences "
            f"usually are, write stationary({name}).",
            is_call(tree_of(name), "diff"),
        )
        flat = base.flat & design.units
        report.warn(
            f"flat {name}",
            lambda b, name=name, flat=flat: (  # type: ignore[misc]
                f"{bare(name)} is constant or exactly linear over time in "
                f"{design.layout.name_units(flat[b])}, so it is not I(1) there. These units are "
                f"kept; check their data, or write stationary({name})."
            ),
            flat.any(axis=1),
        )


def warn_if_stationary(design: Design, name: str, base: Series, harm: str, report: Report) -> None:
    if not is_call(tree_of(name), "diff"):  # which has a warning of its own
        report.warn(
            f"stationary {name}",
            f"{bare(name)} looks stationary. {harm} Write stationary({name}).",
            looks_stationary(design, base.level),
        )


def reverts(base: Series) -> bool:
    """A quick screen: whether the first units' changes tend to be undone in the next period."""
    change = np.asarray(base.change[:, :_SCREENED_UNITS])
    change = change - np.nan_to_num(change).mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.nansum(change**2, axis=2, keepdims=True))
    return bool((autocorrelation(ratio(change, sizes, np.nan), 0.0) < -0.2).any())
