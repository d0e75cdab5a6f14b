"""The correlations of all pairs of units, and their law if the units are independent."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import in_python
from xpanel.covariance.hypothesis import two_sided_pvalue
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import observed_periods
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import gather_units, map_units, sum_units
from xpanel.transforms.components import standardized
from xpanel.transforms.series import shifts

MIN_PERIODS, MAX_UNITS_IN_PAIRS = 3, 50_000
# CD in a larger balanced panel does without the mean absolute correlation, which needs all pairs.
MAX_UNITS_FOR_ABSOLUTE = 250
_ROWS_AT_ONCE = 500
_SERIAL_SCORE = 3.0
# The fewest consecutive periods on which a unit is filtered by its own AR(2).
_FILTERED_PERIODS = 8


class PairSums(NamedTuple):
    """Sums over pairs of units, each with T common periods and the correlation r."""

    pairs: Array
    r: Array
    r2: Array
    absolute: Array
    root_t_r: Array
    t_r2: Array
    mean: Array  # of T r**2 under the null, and below its variance and that of root(T) r
    variance: Array
    cd_variance: Array


class Correlations:
    """Of `values`, which are NaN where missing, between the units that vary and are `among`."""

    def __init__(self, values: Array, among: Array | bool = True) -> None:
        self.values, self.mask, self.periods = values, values == values, observed_periods(values)
        self.scaled = map_units(lambda each: each[..., 0], standardized([values], self.mask))
        size, self.autocorrelation, fourth = gather_units(_moments, self.scaled)
        self.kurtosis = self.periods * fourth - 3 * ratio(self.periods - 1, self.periods + 1)
        self.used = among & (size > 0) & (self.periods >= MIN_PERIODS)
        self.n_units = self.used.sum(axis=1)
        self._sums: dict[bool, PairSums] = {}

    def sums(self, test: str) -> PairSums:
        if (test == "cd") not in self._sums:
            self._sums[test == "cd"] = _pair_sums(self.scaled, self.mask, self.used, test)
        return self._sums[test == "cd"]

    @cached_property
    def are_serial(self) -> Array:
        """Whether the series are autocorrelated, alike or each in its own way."""
        n, periods = np.maximum(self.n_units, 1), np.maximum(self.periods, 1)
        scores = (self.autocorrelation + 1 / periods) * np.sqrt(periods) * self.used
        alike = np.abs(scores.sum(axis=1)) / np.sqrt(n)
        unlike = -special.ndtri(special.chdtrc(n, np.vecdot(scores, scores)))
        return np.maximum(alike, unlike) > _SERIAL_SCORE

    def filtered(self) -> Correlations:
        """Those of each unit's AR(2) shocks."""
        return Correlations(map_units(_shocks, self.values), self.used)

    def pvalue(self, test: str) -> Array:
        """From the null's exact moments, with the series' autocorrelation and heavy tails."""
        sums = self.sums(test)
        length = np.maximum(np.sum(self.periods, axis=1, where=self.used) / self.n_units, 2)
        inflation = self._inflation(length)
        if test == "cd":
            return two_sided_pvalue(ratio(sums.root_t_r, np.sqrt(inflation * sums.cd_variance)))
        tails = sums.pairs * np.maximum(self._pair_mean(self.kurtosis), 0) / length
        mean, variance = inflation * sums.mean, inflation**2 * sums.variance + tails
        scale = ratio(variance, 2 * mean, np.nan)
        return special.chdtrc(mean / scale, sums.t_r2 / scale)

    def _inflation(self, length: Array) -> Array:
        """Bartlett's variance of a correlation, relative to that of demeaned white noise."""
        total, squares = sum_units(_autocorrelation_sums, self.scaled, self.used)
        products = ratio(total**2 - squares, (self.n_units * (self.n_units - 1))[:, None])
        overlap = np.maximum(1 - np.arange(1, total.shape[1] + 1) / length[:, None], 0.25)
        return np.maximum((1 + 2 * (products / overlap).sum(axis=1)) * (1 - 1 / length), 1)

    def _pair_mean(self, values: Array) -> Array:
        values, n = values * self.used, self.n_units
        return ratio(values.sum(axis=1) ** 2 - np.vecdot(values, values), n * (n - 1))


def _moments(scaled: Array) -> tuple[Array, Array, Array]:
    first = np.vecdot(scaled[..., 1:], scaled[..., :-1])
    return np.vecdot(scaled, scaled), first, np.vecdot(scaled**2, scaled**2)


def _autocorrelation_sums(scaled: Array, used: Array) -> tuple[Array, Array]:
    """Over units, at each lag from 1: of the autocorrelations and of their squares."""
    n_periods = scaled.shape[2]
    spectrum = np.abs(np.fft.rfft(scaled * used[..., None], 2 * n_periods)) ** 2
    autocorrelations = np.fft.irfft(spectrum)[..., 1:n_periods]
    return autocorrelations.sum(axis=1), (autocorrelations**2).sum(axis=1)


def _shocks(values: Array) -> Array:
    """A unit that is too short, or that its past gives exactly, stays as it is."""
    now, *past = shifts(unit.about_its_mean(values, "c"), range(3))
    fit = unit.fit_units([ONE, *past, now])
    usable = (fit.n >= _FILTERED_PERIODS) & (fit.ssr > 1e-16 * fit.ssr_with_first(0))
    return np.where(usable[..., None], now - unit.fitted([ONE, *past], fit.params), values)


def _null_moments(t: Array) -> list[Array]:
    return [t / (t - 1), 2 * t**2 * (t - 2) / ((t - 1) ** 2 * (t + 1)), t / (t - 1)]


def _pair_sums(scaled: Array, mask: Array, used: Array, test: str) -> PairSums:
    """`scaled` holds each unit's demeaned series, of unit length or zero."""
    n = used.sum(axis=1)

    def sums(scaled: Array, mask: Array, used: Array) -> tuple[Array, Array]:
        return (used[:, None] @ scaled)[:, 0], (mask & used[..., None]).sum(axis=1)

    total, counts = sum_units(sums, scaled, mask, used)
    balanced = shared_choice(((counts == 0) | (counts == n[:, None])).all(axis=1), "balance")
    if balanced and shared_choice(n > MAX_UNITS_FOR_ABSOLUTE, "their size"):
        t, pairs = np.count_nonzero(counts, axis=1), n * (n - 1) / 2
        r, r2 = (np.vecdot(total, total) - n) / 2, np.zeros(len(n))
        if test != "cd":  # the N x N correlations and the T x T products have the same squares
            gram = sum_units(lambda z, used: z.mT @ (z * used[..., None]), scaled, used)
            r2 = ((gram**2).sum(axis=(1, 2)) - n) / 2
        absolute = np.full(len(n), np.nan)
        if test != "cd" and n.max() <= 10 * MAX_UNITS_FOR_ABSOLUTE:
            absolute = _over_pairs(scaled, mask, used, balanced).absolute
        return PairSums(
            pairs, r, r2, absolute, np.sqrt(t) * r, t * r2, *(pairs * m for m in _null_moments(t))
        )
    if n.max() > MAX_UNITS_IN_PAIRS:
        how = in_python(" with xp.balance(panel)")
        raise PanelError(
            f"In an unbalanced panel this test visits every pair of units, and is limited to "
            f"{MAX_UNITS_IN_PAIRS:,} units. Keep the complete ones{how}."
        )
    return _over_pairs(scaled, mask, used, balanced)


def _over_pairs(scaled: Array, mask: Array, used: Array, balanced: bool) -> PairSums:
    """Visit the pairs in blocks, so that no N x N matrix is ever held."""
    scaled, known = np.asarray(scaled), (np.asarray(mask) & used[..., None]).astype(float)
    totals = np.zeros((len(PairSums._fields), len(used)))
    starts = range(0, used.shape[1], _ROWS_AT_ONCE)
    for first, second in ((a, b) for a in starts for b in starts if a <= b):
        (x, y), (in_x, in_y), (ok_x, ok_y) = (
            [each[:, start : start + _ROWS_AT_ONCE] for start in (first, second)]
            for each in (scaled, known, used)
        )
        r, valid = x @ y.mT, ok_x[..., None] & ok_y[:, None]
        t = known.max(axis=1).sum(axis=1)[:, None, None]
        if not balanced:
            t = in_x @ in_y.mT
            mean_x, mean_y = ratio(x @ in_y.mT, t), ratio(in_x @ y.mT, t)
            spread_x, spread_y = x**2 @ in_y.mT - t * mean_x**2, in_x @ (y**2).mT - t * mean_y**2
            valid &= (t >= MIN_PERIODS) & (np.minimum(spread_x, spread_y) > 1e-14)
            r = ratio(r - t * mean_x * mean_y, np.sqrt(np.abs(spread_x * spread_y)))
        valid = np.triu(valid, 1) if first == second else valid
        t, r = np.maximum(t, 2), r * valid
        terms = [
            valid,
            r,
            r * r,
            np.abs(r),
            np.sqrt(t) * r,
            t * r * r,
            *(valid * m for m in _null_moments(t)),
        ]
        totals += [term.sum(axis=(1, 2)) for term in terms]
    return PairSums(*totals)
