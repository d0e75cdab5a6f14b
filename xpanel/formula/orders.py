"""Whether a series is I(1), I(0) or deterministic, as far as its values leave no doubt.

No unit-root test is run. A numeric series counts as I(1) unless it is plainly something else:
constant in each unit, a trend, or a dummy. All slices of a batch must agree.
"""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple, cast

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.lazy import is_lazy
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import Basis
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import difference, over_time, unit_ranges

# Relative sizes below which a change in the steps, and a fourth difference, are rounding errors.
_STEP_TOLERANCE = 1e-9
_FOURTH_DIFFERENCE_TOLERANCE = 1e-11
# A break in a cubic trend shows in the four fourth differences that span it.
_BENDS_OF_ONE_BREAK = 4
# Every I(1) series has its arrays, and nothing reads those of another kind.
_ABSENT = cast(Array, None)


class Order(Enum):
    """Deterministic is all that moves slowly or not at all: constants, trends and breaks."""

    INTEGRATED = "I(1)"
    STATIONARY = "I(0)"
    DETERMINISTIC = "deterministic"


class Series(NamedTuple):
    """What the values of one expression say about it.

    Attributes
    ----------
    level, change : (batch, unit, time)
        The series and its first difference. None, as `flat` is, if it is not a single number.
    flat : (batch, unit)
        The units in which it never changes, or only by a fixed step.
    is_trend
        It is a deterministic number that changes and is no dummy.
    is_linear, is_constant
        It takes the same step in every unit and period; or it takes none.
    """

    order: Order
    level: Array = _ABSENT
    change: Array = _ABSENT
    flat: Array = _ABSENT
    is_trend: bool = False
    is_linear: bool = False
    is_constant: bool = False


def examine(code: str, evaluator: Evaluator, mask: Array) -> Series:
    """Classify an expression by its values on the sample."""
    value, layout = evaluator.value(code), evaluator.panel.layout
    if isinstance(value, Basis):
        return Series(Order.DETERMINISTIC)
    if isinstance(value, Categories):
        return _categorical(over_time(value.codes, layout), len(value.levels), code)

    level = over_time(value, layout)
    change = difference(level)
    # The least, the greatest and the largest absolute step of each unit: (batch, unit).
    low, high = (each[..., 0] for each in unit_ranges([change], mask))
    step = np.fmax(np.abs(low), np.abs(high))
    known = ~np.isnan(low)
    flat = high - low <= _STEP_TOLERANCE * step
    largest = np.fmax.reduce(step, axis=1)

    def holds(by_slice: Array | np.bool_) -> bool:
        return bool(shared_choice(np.asarray(by_slice), f"whether {code} is stationary"))

    if holds((flat | ~known).all(axis=1) & known.any(axis=1)):
        spread = np.fmax.reduce(high, axis=1) - np.fmin.reduce(low, axis=1)
        constant = holds(largest == 0)
        linear = not constant and holds(spread <= _STEP_TOLERANCE * largest)
        return Series(
            Order.DETERMINISTIC,
            level,
            change,
            flat,
            is_trend=not constant,
            is_linear=linear,
            is_constant=constant,
        )
    if holds(_is_rounded_line(level, low, high)):
        return Series(Order.DETERMINISTIC, level, change, flat, is_trend=True, is_linear=True)
    # The steps of a dummy are all of one size, which spares most series a pass over their levels.
    one_size = ((step == 0) | (step == largest[:, None]) | ~known).all(axis=1) & known.any(axis=1)
    if one_size.any() and holds(one_size & _has_two_values(level)):
        return _categorical(level, 2, code)._replace(level=level, change=change, flat=flat)
    if _reads_only_time(code, evaluator) or holds(_is_stored_trend(level, mask)):
        return Series(Order.DETERMINISTIC, level, change, flat, is_trend=True)
    return Series(Order.INTEGRATED, level, change, flat)


def is_plainly_integrated(code: str, evaluator: Evaluator, mask: Array) -> bool:
    """Whether the first unit alone rules out all that `examine` looks for, in every slice.

    This is a shortcut, which spares a pass over the panel. False settles nothing.
    """
    value = evaluator.value(code)
    if not isinstance(value, np.ndarray) or is_lazy(mask):
        return False
    if value.shape[2] - 4 <= _BENDS_OF_ONE_BREAK:  # too few fourth differences to rule out a trend
        return False
    level = value[:, :1]
    change = np.where(mask[:, :1, 1:], np.diff(level), np.nan)
    rises_and_falls = (change > 0).any(axis=2) & (change < 0).any(axis=2)
    low, high = (each.reduce(level, axis=2, keepdims=True) for each in (np.fmin, np.fmax))
    has_three_values = ((low < level) & (level < high)).any(axis=2)
    is_rough = rises_and_falls & has_three_values & (_bends(level)[..., 0] > _BENDS_OF_ONE_BREAK)
    return bool(is_rough.all()) and not _reads_only_time(code, evaluator)


def _reads_only_time(code: str, evaluator: Evaluator) -> bool:
    return set(variables(tree_of(code))) <= evaluator.clock


def _categorical(codes: Array, n_levels: int, code: str) -> Series:
    """A break or an episode passes through its levels once. What keeps switching is I(0)."""
    switches = gather_units(lambda codes: (np.abs(np.diff(codes, axis=2)) > 0).sum(axis=2), codes)
    most = switches.max(axis=1)
    if shared_choice(most > n_levels, f"how often {code} changes"):
        return Series(Order.STATIONARY)
    return Series(Order.DETERMINISTIC, is_constant=not most.any())


def _is_rounded_line(level: Array, low: Array, high: Array) -> Array:
    """Whether all units take one step but for rounding, which unlike shocks does not add up.

    `low` and `high` are each unit's least and greatest step. The answer is by slice.
    """
    least, most = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
    rounding = most - least
    has_even_steps = rounding < tuning.ROUNDED_TREND_STEP_SPREAD * np.abs(most)
    if not has_even_steps.any():
        return np.zeros(len(low), bool)

    def deviation_and_span(level: Array) -> Array:
        """How far each unit strays from the line through its ends, and over how many steps."""
        periods = np.where(np.isnan(level), np.nan, np.arange(level.shape[2]))
        span = _range_over_time(periods)
        slope = ratio(_range_over_time(level), span) * np.sign(most)[:, None]
        return np.stack([_range_over_time(level - slope[..., None] * periods), span], axis=-1)

    deviation, span = np.fmax.reduce(gather_units(deviation_and_span, level), axis=1).T
    keeps_to_line = deviation < tuning.ROUNDED_TREND_MAX_DEVIATION * rounding
    return has_even_steps & keeps_to_line & (span >= tuning.ROUNDED_TREND_MIN_SPAN)


def _range_over_time(values: Array) -> Array:
    return np.fmax.reduce(values, axis=2) - np.fmin.reduce(values, axis=2)


def _has_two_values(level: Array) -> Array:
    """Whether each slice takes no value but its least and its greatest."""
    low, high = (each[..., 0] for each in unit_ranges([level], ~np.isnan(level)))
    least = np.fmin.reduce(low, axis=1)[:, None, None]
    greatest = np.fmax.reduce(high, axis=1)[:, None, None]

    def at_the_ends(level: Array) -> Array:
        return ((level == least) | (level == greatest) | np.isnan(level)).all(axis=2)

    return gather_units(at_the_ends, level).all(axis=1)


def _is_stored_trend(level: Array, mask: Array) -> Array:
    """Whether each slice is at most cubic in time, with at most one break."""
    # One long unit nearly always settles it.
    periods = gather_units(lambda mask: np.count_nonzero(mask, axis=2), mask)
    longest = int(periods.sum(axis=0).argmax()) % level.shape[1]
    bends_of_longest = gather_units(_bends, level[:, longest : longest + 1])[..., 0]
    if (bends_of_longest > _BENDS_OF_ONE_BREAK).all():
        return np.zeros(1, bool)
    bent, known = np.moveaxis(gather_units(_bends, level), -1, 0)
    is_long_enough = (known >= tuning.MIN_FOURTH_DIFFERENCES_OF_TREND).any(axis=1)
    return (bent <= _BENDS_OF_ONE_BREAK).all(axis=1) & is_long_enough


def _bends(level: Array) -> Array:
    """For each unit, how many fourth differences are not zero, and how many there are."""
    fourth = np.abs(np.diff(level, n=4, axis=2))
    size = np.fmax.reduce(np.abs(level), axis=2, keepdims=True)
    bent = fourth > _FOURTH_DIFFERENCE_TOLERANCE * size
    return np.stack([bent.sum(axis=2), (~np.isnan(fourth)).sum(axis=2)], axis=-1)
