"""Removing time effects before a test.

In a balanced panel this subtracts period means. Otherwise those would jump as units enter and
leave, and the right remedy depends on whether the test's null is integrated or stationary.
"""

from __future__ import annotations

from xpanel._utils.arrays import Array
from xpanel.diagnostics.core.inputs import only_units
from xpanel.diagnostics.core.unit_regression import deterministics
from xpanel.transforms.effects import by_period, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import common_path, masked, unit_ranges


def less_common_path(series: list[Array]) -> list[Array]:
    """For an integrated null: the mean changes are cumulated, over the first series' cells."""
    mask = series[0] == series[0]
    return [each - common_path(each, mask) for each in series]


def less_period_effects(values: Array, mask: Array, trend: str) -> Array:
    """For a stationary null: period effects are fitted jointly with each unit's own terms."""
    known = mask & (values == values)
    residuals = nuisance(known, trend, timed=True).residuals([values])[..., 0]
    return masked(residuals, known)


def nuisance(mask: Array, trend: str, timed: bool) -> Projection:
    _, n_units, n_periods = mask.shape
    own = deterministics(trend, n_periods)
    effects = [unit_specific(n_units, own)] if own else []
    if timed:
        effects.append(by_period(n_units, n_periods))
    return Projection(mask, effects)


def without_constant_units(values: Array) -> Array:
    """Removing what is common would make a constant unit seem to move."""
    low, high = unit_ranges([values], values == values)
    return only_units(values, (low < high)[..., 0])
