"""Lags, differences, spatial lags and averages of ``(batch, unit, time)`` arrays.

Values are NaN where they are missing. A `mask` has the same axes, and marks the cells to use.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from xpanel._utils import lazy
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import in_python
from xpanel.panel.layout import Layout
from xpanel.panel.weights import how_to_drop
from xpanel.transforms.blocks import each_block, gather_units, map_units, sum_units

MAX_SHIFT = 1_000
# `discounted_sums` takes this many periods in one matrix product.
_STRETCH = 104


def shifts(values: Array, lags: range) -> list[Array]:
    """`values` at each lag, NaN where that reaches outside the grid. Negative lags are leads."""
    n_periods = values.shape[2]
    before = min(max(0, *lags), n_periods)
    after = min(max(0, -min(lags)), n_periods)

    def pad(values: Array) -> Array:
        padded = np.empty((*values.shape[:2], before + n_periods + after))
        padded[..., :before] = padded[..., before + n_periods :] = np.nan
        padded[..., before : before + n_periods] = values
        return padded

    # All lags are views of one padded copy, so that many take no more memory than one.
    padded = map_units(pad, values)
    starts = [before - max(-n_periods, min(lag, n_periods)) for lag in lags]
    return [padded[:, :, start : start + n_periods] for start in starts]


def shift(values: Array, lag: int) -> Array:
    """`values` as they were `lag` periods earlier."""
    return shifts(values, range(lag, lag + 1))[0]


def difference(values: Array, lag: int = 1) -> Array:
    """``values[t] - values[t - lag]``; NaN where either is missing."""

    def change(values: Array) -> Array:
        changes = np.empty(values.shape)
        changes[..., :lag] = np.nan
        np.subtract(values[..., lag:], values[..., :-lag], out=changes[..., lag:])
        return changes

    return map_units(change, values) if lag > 0 else values - shift(values, lag)


def over_time(values: Array, layout: Layout) -> Array:
    """`values` with a full time axis, so that they can be shifted."""
    return np.broadcast_to(values, (*values.shape[:2], layout.calendar.size))


def spatial_lag(values: Array, weights: sparse.csr_array) -> Array:
    """W times `values` in each period; NaN where a neighbour is missing."""
    if lazy.is_lazy(values):
        return lazy.spatial_lag(values, weights, spatial_lag)
    n_slices, _, n_periods = values.shape
    rows = np.broadcast_to(values, (n_slices, weights.shape[1], n_periods)).swapaxes(0, 1)
    lagged = weights @ rows.reshape(weights.shape[1], -1)
    return np.asarray(lagged.reshape(-1, n_slices, n_periods).swapaxes(0, 1))


def missing_neighbors(
    values: Array, holes: Array, weights: sparse.csr_array, layout: Layout, subject: str
) -> PanelError:
    """The error for a spatial lag of `values` that is undefined at the cells in `holes`."""
    needed = spatial_lag(np.asarray(holes, dtype=float), sparse.csr_array(abs(weights).T)) > 0
    missing = needed & np.isnan(np.asarray(values))
    if len(layout.levels) == 1:
        step = how_to_drop(layout.units[missing.any(axis=(0, 2))])
        units = f"Drop these units from the data and from the weights: use {step}. Or keep"
    else:
        units = "Keep the complete units with xp.balance(panel), or"
    advice = in_python(
        f"{units} the complete periods with xp.balance(panel, drop='periods').",
        "Keep the complete units, or the complete periods.",
    )
    return PanelError(
        f"{subject} needs every neighbour's value, but it is missing for "
        f"{layout.name_cells(missing)}. " + advice
    )


def period_counts(mask: Array) -> Array:
    """The number of units in `mask` in each period: ``(batch, time)``."""
    return sum_units(lambda mask: mask.sum(axis=1), mask)


def period_means(values: Array, mask: Array) -> Array:
    """The mean over the units in `mask`, ``(batch, 1, time)``; NaN in a period that has none."""

    def sums(values: Array, mask: Array) -> tuple[Array, Array]:
        values, mask = np.broadcast_arrays(values, mask)
        return values.sum(axis=1, keepdims=True, where=mask), mask.sum(axis=1, keepdims=True)

    totals, counts = sum_units(sums, values, mask)
    return ratio(totals, counts, np.nan)


def unit_ranges(columns: list[Array], mask: Array) -> tuple[Array, Array]:
    """Each unit's least and greatest value on `mask`, ``(batch, unit, column)``; NaN if none."""

    def extremes(columns: list[Array], mask: Array) -> tuple[Array, Array]:
        # Adding NaN hides a cell, since fmin and fmax skip it.
        blanks = None if mask.all() else np.where(mask, 0.0, np.nan)
        low, high = np.empty((2, len(columns), *mask.shape[:2]))
        starts = np.arange(0, mask.size, mask.shape[2])
        for place, column in enumerate(columns):
            kept = column if blanks is None else column + blanks
            kept = np.broadcast_to(kept, mask.shape).ravel()
            # On short rows this is twice as fast as reducing along an axis.
            np.fmin.reduceat(kept, starts, out=low[place].reshape(-1))
            np.fmax.reduceat(kept, starts, out=high[place].reshape(-1))
        return np.moveaxis(low, 0, -1), np.moveaxis(high, 0, -1)

    return gather_units(extremes, columns, mask)


def summarised(values: Array, mask: Array) -> Array:
    """The least, greatest and mean value on `mask`: ``(batch, 3)``."""

    def by_unit(values: Array, mask: Array) -> tuple[Array, ...]:
        values, mask = np.broadcast_arrays(values, mask)
        low = values.min(axis=2, where=mask, initial=np.inf)
        high = values.max(axis=2, where=mask, initial=-np.inf)
        return low, high, values.sum(axis=2, where=mask), mask.sum(axis=2)

    low, high, sums, counts = gather_units(by_unit, values, mask)
    means = ratio(sums.sum(axis=1), counts.sum(axis=1), np.nan)
    return np.stack([low.min(axis=1), high.max(axis=1), means], axis=1)


def autocorrelation(values: Array, of_zeros: float = 1.0) -> Array:
    r"""The pooled AR(1) coefficient by least squares, without a correction for bias: ``(batch,)``.

    It is :math:`\sum v_{it} v_{i,t-1} / \sum v_{i,t-1}^2` over the pairs that are observed, and
    `of_zeros` where the denominator is zero.
    """

    def sums(values: Array) -> tuple[Array, Array]:
        products = values[..., 1:] * values[..., :-1]
        squares = np.where(np.isnan(products), 0.0, values[..., :-1] ** 2)
        return np.nansum(products, axis=(1, 2)), squares.sum(axis=(1, 2))

    products, squares = sum_units(sums, values)
    return ratio(products, squares, of_zeros)


def less_columns(values: Array, slopes: Array, columns: list[Array]) -> Array:
    """What `columns` leave of `values`, with `slopes` of shape ``(batch, unit or 1, column)``."""

    def subtract(values: Array, slopes: Array, columns: list[Array]) -> Array:
        for place, column in enumerate(columns):
            values = values - slopes[..., place, None] * column
        return values

    return map_units(subtract, values, slopes, columns)


def discounted_sums(values: Array, rate: Array, ahead: bool = False) -> Array:
    """The AR(1) recursion ``sums[t] = values[t] + rate * sums[t - 1]`` along the last axis.

    With `ahead` it runs backwards, from ``sums[t + 1]``. `rate` has size one on the last two axes.
    """
    n_periods = values.shape[-1]
    size = min(n_periods, _STRETCH)
    # Within a stretch the sums are one matrix product, and the nearest of them is carried on.
    powers = np.asarray(rate, float) ** np.arange(size + 1)
    lags = np.arange(size) - np.arange(size)[:, None]
    if ahead:
        lags = -lags
    weights = np.where(lags >= 0, powers[..., 0, np.abs(lags)], 0.0)
    sums = np.empty(values.shape)
    starts = range(0, n_periods, size)
    for start in reversed(starts) if ahead else starts:
        stop = min(start + size, n_periods)
        part, width = sums[..., start:stop], stop - start
        np.matmul(values[..., start:stop], weights[..., :width, :width], out=part)
        if ahead and stop < n_periods:
            part += sums[..., stop, None] * powers[..., width:0:-1]
        elif start and not ahead:
            part += sums[..., start - 1, None] * powers[..., 1 : width + 1]
    return sums


def interpolate_gaps(values: Array) -> Array:
    """`values` with each interior gap filled by a straight line. Missing ends stay missing."""
    known = ~np.isnan(values)
    if known.all():
        return values
    periods = np.arange(values.shape[2])
    # For each period, the nearest observed one on either side.
    before = np.maximum.accumulate(np.where(known, periods, 0), axis=2)
    backwards = np.where(known, periods, periods[-1])[..., ::-1]
    after = np.minimum.accumulate(backwards, axis=2)[..., ::-1]
    start = np.take_along_axis(values, before, axis=2)
    end = np.take_along_axis(values, after, axis=2)
    return np.where(known, values, start + (end - start) * ratio(periods - before, after - before))


def varies_between_units(values: Array) -> bool:
    """Whether two units differ in any period in which both are observed."""

    def extremes(values: Array) -> tuple[Array, Array]:
        return np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)

    if values.shape[1] == 1:
        return False
    # The first two units nearly always settle it, which spares a pass over the data.
    if (np.abs(np.diff(np.asarray(values[:, :2]), axis=1)) > 0).any():
        return True
    lows, highs = zip(*each_block(extremes, values), strict=True)
    return bool((np.fmin.reduce(lows) < np.fmax.reduce(highs)).any())


def common_path(values: Array, mask: Array) -> Array:
    """A chain-linked cross-section mean, ``(batch, 1, time)``.

    It starts at the first period's mean, and moves by the mean change of the units that are
    observed in both periods. Unlike the plain mean, it does not jump as units enter and leave.
    """
    means = period_means(values, mask)
    # A period that no unit has is stepped over. If no unit spans a step, the path stays level.
    periods = np.arange(means.shape[2])
    last_seen = np.maximum.accumulate(np.where(np.isnan(means), 0, periods), axis=2)
    previous = np.concatenate([last_seen[..., :1], last_seen[..., :-1]], axis=2)

    def change_since(values: Array, previous: Array) -> Array:
        return values - np.take_along_axis(values, previous, axis=2)

    changes = map_units(change_since, masked(values, mask), previous)
    mean_changes = np.nan_to_num(period_means(changes, ~np.isnan(changes)))
    # The part of the change in the mean that comes from the entry and exit of units.
    jumps = change_since(means, previous) - mean_changes
    return means - np.cumsum(np.nan_to_num(jumps), axis=2)


def masked(values: Array, mask: Array) -> Array:
    """`values`, missing outside `mask`."""
    return map_units(lambda values, mask: np.where(mask, values, np.nan), values, mask)


def all_observed(mask: Array, columns: Sequence[Array]) -> Array:
    """The cells of `mask`, in one block of units, that have every one of `columns`."""
    for column in columns:
        mask = mask & ~np.isnan(column)
    return mask
