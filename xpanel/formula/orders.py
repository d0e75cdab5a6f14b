"""Whether a series is I(1), I(0) or deterministic, as far as its values leave no doubt."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.lazy import is_lazy
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import Basis
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import difference, over_time, unit_ranges


class Order(Enum):
    """Deterministic is all that moves slowly or not at all: constants, trends and breaks."""

    INTEGRATED = "I(1)"
    STATIONARY = "I(0)"
    DETERMINISTIC = "deterministic"


class Series(NamedTuple):
    """`flat` marks the units in which a numeric series never changes, or only by a fixed step.

    `is_trend` is for a deterministic number that changes and is no dummy. `is_linear` says that it
    takes one step in every unit and period, and `is_constant` that it takes none.
    """

    order: Order
    level: Array = None
    change: Array = None
    flat: Array = None
    is_trend: bool = False
    is_linear: bool = False
    is_constant: bool = False


def examine(code: str, evaluator: Evaluator, mask: Array) -> Series:
    """Any number is taken to be I(1) unless it is a dummy, a trend or constant in each unit."""
    value, layout = evaluator.value(code), evaluator.panel.layout
    if isinstance(value, Basis):
        return Series(Order.DETERMINISTIC)
    if isinstance(value, Categories):
        return _categorical(over_time(value.codes, layout), len(value.levels), code)

    level = over_time(value, layout)
    change = difference(level)
    low, high = (each[..., 0] for each in unit_ranges([change], mask))
    known, step = ~np.isnan(low), np.fmax(np.abs(low), np.abs(high))
    flat = high - low <= 1e-9 * step
    largest = np.fmax.reduce(step, axis=1)

    def holds(condition: Array) -> bool:
        return bool(shared_choice(condition, f"whether {code} is stationary"))

    if holds((flat | ~known).all(axis=1) & known.any(axis=1)):
        spread = np.fmax.reduce(high, axis=1) - np.fmin.reduce(low, axis=1)
        constant = holds(largest == 0)
        linear = not constant and holds(spread <= 1e-9 * largest)
        return Series(Order.DETERMINISTIC, level, change, flat, not constant, linear, constant)
    if holds(_is_rounded_line(level, low, high)):
        return Series(Order.DETERMINISTIC, level, change, flat, is_trend=True, is_linear=True)
    # The steps of a dummy are all of one size, which spares most series a pass over their levels.
    one_size = ((step == 0) | (step == largest[:, None]) | ~known).all(axis=1) & known.any(axis=1)
    if one_size.any() and holds(one_size & _has_two_values(level)):
        return _categorical(level, 2, code)._replace(level=level, change=change, flat=flat)
    if set(variables(tree_of(code))) <= evaluator.clock or holds(_is_stored_trend(level, mask)):
        return Series(Order.DETERMINISTIC, level, change, flat, is_trend=True)
    return Series(Order.INTEGRATED, level, change, flat)


def is_plainly_integrated(code: str, evaluator: Evaluator, mask: Array) -> bool:
    """Whether the first unit alone rules out all that `examine` looks for, in every slice."""
    value = evaluator.value(code)
    if not isinstance(value, np.ndarray) or is_lazy(mask) or value.shape[2] < 9:
        return False
    level = value[:, :1]
    change = np.where(mask[:, :1, 1:], np.diff(level), np.nan)
    rises_and_falls = (change > 0).any(axis=2) & (change < 0).any(axis=2)
    low, high = (each.reduce(level, axis=2, keepdims=True) for each in (np.fmin, np.fmax))
    has_three_values = ((low < level) & (level < high)).any(axis=2)
    is_rough = rises_and_falls & has_three_values & (_bends(level)[..., 0] > 4)
    return bool(is_rough.all()) and not set(variables(tree_of(code))) <= evaluator.clock


def _categorical(codes: Array, n_levels: int, code: str) -> Series:
    """A break or an episode passes through its levels once. What keeps switching is I(0)."""
    switches = gather_units(lambda codes: (np.abs(np.diff(codes, axis=2)) > 0).sum(axis=2), codes)
    most = switches.max(axis=1)
    if shared_choice(most > n_levels, f"how often {code} changes"):
        return Series(Order.STATIONARY)
    return Series(Order.DETERMINISTIC, is_constant=not most.any())


def _is_rounded_line(level: Array, low: Array, high: Array) -> Array:
    """Whether all units take one step but for rounding, which unlike shocks does not add up."""
    least, most = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
    rounding = most - least
    if not (rounding < 0.15 * np.abs(most)).any():
        return np.zeros(len(low), bool)

    def misses(level: Array) -> Array:
        periods = np.where(level == level, np.arange(level.shape[2]), np.nan)
        spans = [np.fmax.reduce(a, axis=2) - np.fmin.reduce(a, axis=2) for a in (level, periods)]
        errors = level - (ratio(*spans) * np.sign(most)[:, None])[..., None] * periods
        return np.stack([np.fmax.reduce(errors, 2) - np.fmin.reduce(errors, 2), spans[1]], axis=-1)

    widest, longest = np.fmax.reduce(gather_units(misses, level), axis=1).T
    return (rounding < 0.15 * np.abs(most)) & (widest < 2 * rounding) & (longest >= 12)


def _has_two_values(level: Array) -> Array:
    low, high = (each[..., 0] for each in unit_ranges([level], level == level))
    ends = np.fmin.reduce(low, axis=1)[:, None, None], np.fmax.reduce(high, axis=1)[:, None, None]

    def at_the_ends(level: Array) -> Array:
        return ((level == ends[0]) | (level == ends[1]) | np.isnan(level)).all(axis=2)

    return gather_units(at_the_ends, level).all(axis=1)


def _is_stored_trend(level: Array, mask: Array) -> Array:
    """Whether each slice is at most cubic in time, with at most one break."""
    # One long unit nearly always settles it.
    periods = gather_units(lambda mask: np.count_nonzero(mask, axis=2), mask)
    longest = int(periods.sum(axis=0).argmax()) % level.shape[1]
    if (gather_units(_bends, level[:, longest : longest + 1])[..., 0] > 4).all():
        return np.zeros(1, bool)
    bent, known = np.moveaxis(gather_units(_bends, level), -1, 0)
    return (bent <= 4).all(axis=1) & (known >= 7).any(axis=1)


def _bends(level: Array) -> Array:
    """For each unit, how many fourth differences are not zero, and how many there are."""
    fourth = np.abs(np.diff(level, n=4, axis=2))
    bent = fourth > 1e-11 * np.fmax.reduce(np.abs(level), axis=2, keepdims=True)
    return np.stack([bent.sum(axis=2), (fourth == fourth).sum(axis=2)], axis=-1)
