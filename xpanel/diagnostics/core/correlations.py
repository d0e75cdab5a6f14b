r"""The correlations of all pairs of units, and their distribution if the units are independent.

A pair's correlation r is taken over its T common periods. For independent Gaussian white noise,

.. math:: E[T r^2] = \frac{T}{T - 1}, \qquad
    \text{Var}(T r^2) = \frac{2 T^2 (T - 2)}{(T - 1)^2 (T + 1)}.

The p-values of the CD and LM tests rest on these moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import in_python, message
from xpanel.covariance.hypothesis import two_sided_pvalue
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import observed_periods
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import gather_units, map_units, sum_units
from xpanel.transforms.components import standardized
from xpanel.transforms.series import shifts

# Over fewer periods a correlation is 1 or -1.
MIN_PERIODS = 3
# Limits on the cost of visiting every pair. An unbalanced panel needs that for any statistic. A
# balanced one needs it only for the mean absolute correlation, which beyond this number of units
# CD leaves out, and the LM tests beyond ten times as many.
MAX_UNITS_IN_PAIRS = 50_000
MAX_UNITS_FOR_ABSOLUTE = 250
# Pairs are visited in blocks of this many units a side, so that no N x N matrix is ever held.
UNITS_AT_ONCE = 500


class PairSums(NamedTuple):
    """For each slice, sums over the pairs of units, each with T periods and the correlation r."""

    pairs: Array  # 1
    r: Array
    r2: Array  # r**2
    absolute: Array  # abs(r)
    root_t_r: Array  # sqrt(T) r
    t_r2: Array  # T r**2
    null_mean: Array  # the null mean of T r**2, which is also the null variance of sqrt(T) r
    null_variance: Array  # the null variance of T r**2


class Pair(NamedTuple):
    """Two `units`, by position, with the correlation r over T periods."""

    t_r2: float
    r: float
    units: list[int]


class Correlations:
    """The correlations of `values` between the units that vary and are `among` those to use.

    Attributes
    ----------
    used, periods, autocorrelation : array
        For each unit: whether it takes part, its observed periods, and its AR(1) correlation.
    n_units : array
        For each slice, the number of units that take part.
    """

    def __init__(self, values: Array, among: Array | bool = True) -> None:
        self.values, self._mask = values, ~np.isnan(values)
        self.periods = observed_periods(values)
        # Each unit's demeaned series, of length one and zero where missing.
        self._scaled = map_units(lambda each: each[..., 0], standardized([values], self._mask))
        size, self.autocorrelation, fourth = gather_units(_moments, self._scaled)
        gaussian_kurtosis = 3 * ratio(self.periods - 1, self.periods + 1)
        self._excess_kurtosis = self.periods * fourth - gaussian_kurtosis
        self.used = among & (size > 0) & (self.periods >= MIN_PERIODS)
        self.n_units = self.used.sum(axis=1)
        self._sums: dict[bool, PairSums] = {}

    def sums(self, with_squares: bool) -> PairSums:
        """The sums over pairs. Those of squares cost more, and may be zero unless asked for."""
        if with_squares not in self._sums:
            self._sums[with_squares] = _pair_sums(self._scaled, self._mask, self.used, with_squares)
        return self._sums[with_squares]

    @cached_property
    def are_autocorrelated(self) -> Array:
        """Whether the series are serially correlated, all alike or each in its own way."""
        n, periods = np.maximum(self.n_units, 1), np.maximum(self.periods, 1)
        # For demeaned white noise, an autocorrelation has the mean -1 / T and the variance 1 / T.
        scores = (self.autocorrelation + 1 / periods) * np.sqrt(periods) * self.used
        of_sum = np.abs(scores.sum(axis=1)) / np.sqrt(n)
        of_squares = -special.ndtri(special.chdtrc(n, np.vecdot(scores, scores)))
        return np.maximum(of_sum, of_squares) > tuning.SERIAL_CORRELATION_SCORE

    def of_ar2_shocks(self) -> tuple[Correlations, Array]:
        """The correlations of each unit's own AR(2) residuals, and the units that have those."""
        shocks, is_filtered = map_units(_ar2_shocks, self.values)
        return Correlations(shocks, self.used), self.used & np.asarray(is_filtered)[..., 0]

    def strongest_pairs(self, index: int) -> list[Pair]:
        """The two pairs of one slice that have the largest ``T r**2``, the larger first."""
        at, found = slice(index, index + 1), []
        blocks = _pair_blocks(self._scaled[at], self._mask[at], self.used[at], balanced=False)
        for rows, columns, _, t, r in blocks:
            t_r2 = (t * r * r)[0]
            for place in np.argsort(t_r2, axis=None)[-2:]:
                i, j = np.unravel_index(place, t_r2.shape)
                found.append(Pair(t_r2[i, j], r[0, i, j], [rows.start + i, columns.start + j]))
        return sorted(found, reverse=True)[:2]

    def cd_pvalue(self) -> Array:
        """The two-sided normal p-value of the sum of ``sqrt(T) r``."""
        sums = self.sums(with_squares=False)
        variance = self._variance_inflation() * sums.null_mean
        return two_sided_pvalue(ratio(sums.root_t_r, np.sqrt(variance)))

    def lm_pvalue(self) -> Array:
        """The p-value of the sum of ``T r**2``, from a scaled chi-squared with its null moments.

        Autocorrelation raises both moments, and heavy tails the variance.
        """
        sums, inflation = self.sums(with_squares=True), self._variance_inflation()
        kurtosis_product = np.maximum(self._mean_over_pairs(self._excess_kurtosis), 0)
        from_tails = sums.pairs * kurtosis_product / self._mean_length
        mean = inflation * sums.null_mean
        variance = inflation**2 * sums.null_variance + from_tails
        scale = ratio(variance, 2 * mean, np.nan)
        return special.chdtrc(mean / scale, sums.t_r2 / scale)

    @property
    def _mean_length(self) -> Array:
        return np.maximum(np.sum(self.periods, axis=1, where=self.used) / self.n_units, 2)

    def _variance_inflation(self) -> Array:
        """Bartlett's variance of a correlation, relative to that of demeaned white noise.

        That is one, plus twice the sum over lags of the product of the pair's autocorrelations.
        """
        length = self._mean_length
        total, squares = sum_units(_autocorrelation_sums, self._scaled, self.used)
        products = ratio(total**2 - squares, (self.n_units * (self.n_units - 1))[:, None])
        lags = np.arange(1, total.shape[1] + 1)
        overlap = np.maximum(1 - lags / length[:, None], tuning.CD_MIN_OVERLAP)
        return np.maximum((1 + 2 * (products / overlap).sum(axis=1)) * (1 - 1 / length), 1)

    def _mean_over_pairs(self, values: Array) -> Array:
        """The mean product of two different units' `values`."""
        values, n = values * self.used, self.n_units
        return ratio(values.sum(axis=1) ** 2 - np.vecdot(values, values), n * (n - 1))


def _moments(scaled: Array) -> tuple[Array, Array, Array]:
    """Each unit's sums of squares, of products at lag one, and of fourth powers."""
    at_lag_one = np.vecdot(scaled[..., 1:], scaled[..., :-1])
    return np.vecdot(scaled, scaled), at_lag_one, np.vecdot(scaled**2, scaled**2)


def _autocorrelation_sums(scaled: Array, used: Array) -> tuple[Array, Array]:
    """The sums over units of their autocorrelations at each lag from 1, and of the squares."""
    n_periods = scaled.shape[2]
    spectrum = np.abs(np.fft.rfft(scaled * used[..., None], 2 * n_periods)) ** 2
    autocorrelations = np.fft.irfft(spectrum)[..., 1:n_periods]
    return autocorrelations.sum(axis=1), (autocorrelations**2).sum(axis=1)


def _ar2_shocks(values: Array) -> tuple[Array, Array]:
    """Each unit's AR(2) residuals, and whether it has any. If not, its series stays as it is."""
    now, *past = shifts(unit.demeaned(values), range(3))
    fit = unit.fit_units([ONE, *past, now])
    usable = (fit.n >= tuning.CD_FILTER_MIN_PERIODS) & (fit.ssr > 1e-16 * fit.ssr_with_first(0))
    shocks = now - unit.fitted([ONE, *past], fit.params)
    return np.where(usable[..., None], shocks, values), usable[..., None]


def _null_moments(t: Array) -> tuple[Array, Array]:
    """The mean and the variance of ``T r**2``."""
    return t / (t - 1), 2 * t**2 * (t - 2) / ((t - 1) ** 2 * (t + 1))


def _pair_sums(scaled: Array, mask: Array, used: Array, with_squares: bool) -> PairSums:
    """The sums over pairs. In a large balanced panel they follow from sums over units."""
    n = used.sum(axis=1)

    def by_period(scaled: Array, mask: Array, used: Array) -> tuple[Array, Array]:
        return (used[:, None] @ scaled)[:, 0], (mask & used[..., None]).sum(axis=1)

    total, counts = sum_units(by_period, scaled, mask, used)
    balanced = shared_choice(((counts == 0) | (counts == n[:, None])).all(axis=1), "balance")
    if not (balanced and shared_choice(n > MAX_UNITS_FOR_ABSOLUTE, "their size")):
        return _visit_pairs(scaled, mask, used, balanced)

    t, pairs = np.count_nonzero(counts, axis=1), n * (n - 1) / 2
    r = (np.vecdot(total, total) - n) / 2
    r2, absolute = np.zeros(len(n)), np.full(len(n), np.nan)
    if with_squares:
        # The N x N correlations and the T x T products have the same sum of squares.
        gram = sum_units(lambda z, used: z.mT @ (z * used[..., None]), scaled, used)
        r2 = ((gram**2).sum(axis=(1, 2)) - n) / 2
        if n.max() <= 10 * MAX_UNITS_FOR_ABSOLUTE:
            absolute = _visit_pairs(scaled, mask, used, balanced).absolute
    mean, variance = _null_moments(t)
    return PairSums(pairs, r, r2, absolute, np.sqrt(t) * r, t * r2, pairs * mean, pairs * variance)


def _visit_pairs(scaled: Array, mask: Array, used: Array, balanced: bool) -> PairSums:
    """The sums over pairs, from the correlations of one block of units with another."""
    if used.sum(axis=1).max() > MAX_UNITS_IN_PAIRS:
        raise PanelError(
            message(
                "In an unbalanced panel this test visits every pair of units, and is limited to "
                "{limit:,} units. Keep the complete ones{how}.",
                limit=MAX_UNITS_IN_PAIRS,
                how=in_python(" with xp.balance(panel)"),
            )
        )
    totals = np.zeros((len(PairSums._fields), len(used)))
    for _, _, valid, t, r in _pair_blocks(scaled, mask, used, balanced):
        mean, variance = _null_moments(t)
        terms = PairSums(
            valid, r, r * r, np.abs(r), np.sqrt(t) * r, t * r * r, valid * mean, valid * variance
        )
        totals += [term.sum(axis=(1, 2)) for term in terms]
    return PairSums(*totals)


def _pair_blocks(
    scaled: Array, mask: Array, used: Array, balanced: bool
) -> Iterator[tuple[slice, slice, Array, Array, Array]]:
    """For each two blocks of units: their places, which pairs count, and the pairs' T and r."""
    scaled, known = np.asarray(scaled), (np.asarray(mask) & used[..., None]).astype(float)
    all_periods = known.max(axis=1).sum(axis=1)[:, None, None]
    blocks = [slice(at, at + UNITS_AT_ONCE) for at in range(0, used.shape[1], UNITS_AT_ONCE)]
    for rows, columns in combinations_with_replacement(blocks, 2):
        x, y = scaled[:, rows], scaled[:, columns]
        r, t = x @ y.mT, all_periods
        valid = used[:, rows, None] & used[:, None, columns]
        if not balanced:  # Each pair has its own means and variances, over its common periods.
            in_x, in_y = known[:, rows], known[:, columns]
            t = in_x @ in_y.mT
            mean_x, mean_y = ratio(x @ in_y.mT, t), ratio(in_x @ y.mT, t)
            spread_x, spread_y = x**2 @ in_y.mT - t * mean_x**2, in_x @ (y**2).mT - t * mean_y**2
            valid &= (t >= MIN_PERIODS) & (np.minimum(spread_x, spread_y) > 1e-14)
            r = ratio(r - t * mean_x * mean_y, np.sqrt(np.abs(spread_x * spread_y)))
        if rows == columns:
            valid = np.triu(valid, 1)
        yield rows, columns, valid, np.maximum(t, 2), r * valid
