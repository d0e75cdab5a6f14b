"""The null distribution of a test statistic, simulated from white noise at the panel's own size.

Limiting distributions are often far off in panels of the usual size. Simulating whole panels would
be slow for large N, so each kind of statistic has its shortcut:

- A first-generation statistic is a function of sums over independent units. `simulate_null` draws
  a pool of single units, with the panel's own lengths and gaps, and adds up draws from the pool.
- A mean t ratio over units that share factors has cumulants that are polynomials in 1 / N.
  `simulate_cumulants` estimates their coefficients from panels of few units.

The seeds are fixed, so the same data always give the same p-value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.replications import stream
from xpanel.transforms.blocks import gather_units

# A distribution is held as its quantiles at these normal scores, and extended linearly beyond them.
SCORES = np.linspace(-2.5, 2.5, 21)
# The significance levels of critical values.
LEVELS = np.array([0.1, 0.05, 0.01])
# Bounds the memory of a simulation. The random numbers that each unit gets depend on it.
_CELLS_AT_ONCE = 200_000

# Each pattern of observed periods, as the bytes of a mask, and the number of units that have it.
Patterns = tuple[tuple[bytes, int], ...]


def normal_scores(values: Array, quantiles: Array, scores: Array = SCORES) -> Array:
    """The normal scores of `values`, in the distribution that has these `quantiles` at `scores`.

    Beyond the quantiles, the line through the outermost sixth of them is followed.
    """
    reach = len(scores) // 6
    low_slope = (scores[reach] - scores[0]) / max(quantiles[reach] - quantiles[0], 1e-12)
    high_slope = (scores[-1] - scores[-1 - reach]) / max(
        quantiles[-1] - quantiles[-1 - reach], 1e-12
    )
    below = low_slope * np.minimum(values - quantiles[0], 0)
    above = high_slope * np.maximum(values - quantiles[-1], 0)
    return np.interp(values, quantiles, scores) + (below + above)


def tail_signs(tails: Sequence[str]) -> Array:
    """The signs that make every statistic reject in its lower tail."""
    return np.where(np.array(tails) == "lower", 1, -1)


def tail_probability(scores: Array, tails: Sequence[str]) -> Array:
    """The p-values of normal scores, ``(batch, statistic)``, each in its own tail."""
    return special.ndtr(scores * tail_signs(tails))


def critical_values(quantiles: Array, tail: str) -> Array:
    """The critical values at `LEVELS`, from one statistic's quantiles at `SCORES`."""
    return np.interp(special.ndtri(LEVELS) * tail_signs([tail]), SCORES, quantiles)


# Statistics that sum over independent units.


class SummedTest(Protocol):
    """A test, with all its settings, whose statistics are functions of sums over units.

    It must be hashable, so that its null is simulated only once. `series` are its variables, each
    ``(batch, unit, time)`` and NaN where missing.
    """

    def __hash__(self) -> int: ...

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        """Series under the null."""

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        """Each unit's terms of the sums, ``(batch, unit, term)``, and whether it can be used."""

    def statistics(self, sums: Array, n_units: Array) -> Array:
        """The statistics, ``(batch, statistic)``, from the sums, ``(batch, term)``."""


def statistics_from_terms(test: SummedTest, terms: Array, used: Array) -> Array:
    """A test's statistics, from the terms of the `used` units."""
    sums = np.where(used[..., None], terms, 0.0).sum(axis=1)
    return test.statistics(sums, used.sum(axis=1))


def statistics_from_series(test: SummedTest, series: list[Array]) -> Array:
    """A test's statistics, from all the units that it can use."""
    return statistics_from_terms(test, *gather_units(test.unit_terms, series))


class NullDistribution(NamedTuple):
    """Each statistic's quantiles at `SCORES`, its mean and its standard deviation."""

    quantiles: Array
    mean: Array
    sd: Array


def simulated_pvalues(
    stats: Array, distributions: Sequence[NullDistribution], tails: Sequence[str]
) -> Array:
    """The p-values of `stats`, ``(batch, statistic)``, with one distribution for each slice."""
    scores = np.empty(stats.shape)
    for index, distribution in enumerate(distributions):
        scores[index] = list(map(normal_scores, stats[index], distribution.quantiles))
    return tail_probability(scores, tails)


def observation_patterns(values: Array, used: Array) -> list[Patterns]:
    """For each slice, the patterns in which the `used` units are observed.

    Units with as many periods, and as many pairs of consecutive periods, share one pattern.
    """

    def describe(values: Array) -> tuple[Array, Array]:
        known = ~np.isnan(values)
        n_consecutive = (known[..., 1:] & known[..., :-1]).sum(axis=2)
        return known.sum(axis=2) * known.shape[2] + n_consecutive, np.packbits(known, axis=2)

    patterns = []
    for kinds, bits, kept in zip(*gather_units(describe, values), used, strict=True):
        kinds, bits = kinds[kept], bits[kept]
        # Sorting makes the choice of each kind's pattern independent of the order of the units.
        order = np.lexsort([*bits.T, kinds])
        _, first, counts = np.unique(kinds[order], return_index=True, return_counts=True)
        masks = [np.trim_zeros(row).tobytes() for row in np.unpackbits(bits[order[first]], axis=1)]
        patterns.append(tuple(zip(masks, counts.tolist(), strict=True)))
    return patterns


def effective_share(scales: Array, used: Array) -> Array:
    """How many equal units a sum weighted by `scales` is worth, as a share of the `used` units.

    That is ``sum(w)**2 / sum(w**2) / N``. It is rounded to a power of 1.1, so that similar panels
    share one simulation.
    """
    scales = np.where(used, scales, 0.0)
    scales = scales / scales.max(axis=1, keepdims=True)
    share = scales.sum(axis=1) ** 2 / (scales**2).sum(axis=1) / used.sum(axis=1)
    return 1.1 ** np.round(np.log(share) / np.log(1.1))


@lru_cache(maxsize=128)
def simulate_null(test: SummedTest, patterns: Patterns, share: float = 1.0) -> NullDistribution:
    """The null distribution for units with these `patterns`, and this `effective_share`.

    A draw of the sums is their expectation, plus the deviations of units picked from a pool. In a
    wide panel fewer units are picked than it has, and their sum is scaled up to its variance.
    """
    expected, deviations = _pool(test, patterns)
    n_units, n_pool, n_draws = sum(n for _, n in patterns), len(deviations), tuning.NULL_DRAWS
    n_picked = int(np.clip(round(n_units * share), 1, tuning.NULL_MAX_UNITS_SUMMED))
    picks = stream(0, 1).integers(n_pool, size=n_draws * n_picked)
    picked = sparse.csr_array(
        (np.ones(len(picks)), picks, np.arange(n_draws + 1) * n_picked), (n_draws, n_pool)
    )
    # The last factor allows for the error of the pool's own mean.
    scale = np.sqrt(n_units / share / n_picked * (1 + n_units * share / n_pool))
    with np.errstate(invalid="ignore", divide="ignore"):
        draws = test.statistics(expected + scale * (picked @ deviations), np.array(n_units))
        draws = draws[np.isfinite(draws).all(axis=1)]
        quantiles = np.quantile(draws, special.ndtr(SCORES), axis=0).T
        return NullDistribution(quantiles, draws.mean(axis=0), draws.std(axis=0))


@lru_cache(maxsize=16)
def _pool(test: SummedTest, patterns: Patterns) -> tuple[Array, Array]:
    """The panel's expected sums, and simulated units' terms less the mean of their pattern."""
    masks = [np.frombuffer(mask, bool) for mask, _ in patterns]
    counts = np.array([n for _, n in patterns])
    length = max(map(len, masks))
    # Added to a simulated series, a row of `gaps` makes it missing where its pattern is.
    gaps = np.full((len(masks), length), np.nan)
    for row, mask in zip(gaps, masks, strict=True):
        row[: len(mask)][mask] = 0

    pattern_of = np.repeat(np.arange(len(masks)), _pool_sizes(counts, length))
    rng, parts = stream(0, 0), []
    for block in np.array_split(pattern_of, _n_blocks(len(pattern_of) * length)):
        series = test.simulate(rng, (1, len(block), length))
        parts.append(gather_units(test.unit_terms, [each + gaps[block] for each in series]))
    terms, usable = (np.concatenate(each, axis=1)[0] for each in zip(*parts, strict=True))
    terms, pattern_of = terms[usable], pattern_of[usable]

    sizes = np.bincount(pattern_of, minlength=len(masks))
    means = np.zeros((len(masks), terms.shape[1]))
    np.add.at(means, pattern_of, terms / sizes[pattern_of, None])
    means[sizes == 0] = terms.mean(axis=0)
    # Deviations from an estimated mean are too small by this factor.
    shrinkage = np.sqrt(1 - 1 / np.maximum(sizes[pattern_of, None], 2))
    return counts @ means, (terms - means[pattern_of]) / shrinkage


def _pool_sizes(counts: Array, length: int) -> Array:
    """How many units to simulate for each pattern, in proportion to the panel's `counts`."""
    n_units = counts.sum()
    if_wide = min(tuning.NULL_POOL_FEW_PER_UNIT * n_units, tuning.NULL_POOL_MAX_CELLS / length)
    affordable = max(tuning.NULL_POOL_USUAL_CELLS / length, if_wide)
    total = max(min(tuning.NULL_POOL_PER_UNIT * n_units, affordable), tuning.NULL_POOL_MIN_UNITS)
    sizes = np.round(total * counts / n_units)
    return np.maximum(sizes, tuning.NULL_POOL_MIN_PER_PATTERN).astype(int)


def _n_blocks(n_cells: int) -> int:
    return -(-n_cells // _CELLS_AT_ONCE)


@dataclass(frozen=True)
class RandomWalks:
    """Series that are not cointegrated, from which a cointegration test's null is simulated.

    The regressors are independent walks. The response is another, plus `loadings` times them.
    `drifts` are in standard deviations per period; the first is that of the response's own walk.
    `drifting` says that units of the data drift, so that these walks are only a rough likeness.
    """

    drifts: tuple[float, ...]
    loadings: tuple[float, ...]
    drifting: bool

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        """The response and then the regressors, all with steps of variance one."""
        own, *regressors = ((rng.standard_normal(shape) + d).cumsum(axis=-1) for d in self.drifts)
        response = own + sum(b * x for b, x in zip(self.loadings, regressors, strict=True))
        return [response / np.linalg.norm([1, *self.loadings]), *regressors]


# The mean t ratio of units that share factors.


class Cumulants(NamedTuple):
    """The first three null cumulants of the mean of N units' t ratios, for any N.

    Given the factors, the units are independent. So the variance is ``shared + own / N``, and the
    third cumulant is ``shared + mixed / N + own / N**2``.
    """

    mean: float
    shared_variance: float
    own_variance: float
    shared_third: float
    mixed_third: float
    own_third: float

    def quantiles(self, n_units: int) -> Array:
        """The quantiles at the normal `SCORES` z, by the Cornish-Fisher expansion.

        That is ``mean + sd * (z + skewness * (z**2 - 1) / 6)``. Limiting the skewness to 1 keeps
        them increasing.
        """
        variance = max(self.shared_variance, 0) + self.own_variance / n_units
        third = self.shared_third + self.mixed_third / n_units + self.own_third / n_units**2
        skewness = np.clip(third / variance**1.5, -1, 1)
        return self.mean + np.sqrt(variance) * (SCORES + skewness * (SCORES**2 - 1) / 6)

    def pvalue(self, stat: Array, n_units: int) -> Array:
        """The probability of a mean t ratio below `stat`."""
        return special.ndtr(normal_scores(stat, self.quantiles(n_units)))

    def critical_values(self, n_units: int) -> Array:
        """Those of the lower tail, at `LEVELS`."""
        return critical_values(self.quantiles(n_units), "lower")


def units_to_simulate(n_units: int, length: int) -> int:
    """The width of the panels from which the cumulants of a panel of this size are estimated."""
    return min(n_units, max(tuning.NULL_PANEL_MIN_UNITS, tuning.NULL_PANEL_CELLS // length))


def simulate_cumulants(
    t_ratios: Callable[[np.random.Generator, tuple[int, int, int]], Array],
    n_panels: int,
    n: int,
    length: int,
) -> Cumulants:
    """Estimate the cumulants from `n_panels` panels of `n` units, by analysis of variance.

    `t_ratios` draws panels of a shape ``(panel, unit, time)`` under the null, and returns their
    units' t ratios, ``(panel, unit)``.
    """
    rng = stream(0, 2)
    blocks = np.array_split(np.arange(n_panels), min(_n_blocks(n_panels * n * length), n_panels))
    t = np.concatenate([t_ratios(rng, (len(block), n, length)) for block in blocks])
    unit_means = t.mean(axis=0)
    between = (t - unit_means).mean(axis=1)
    within = t - unit_means - between[:, None]
    within_variances = (within**2).sum(axis=1) / (n - 1)
    own_variance = within_variances.mean()
    own_third = np.mean(within**3) * n**2 / ((n - 1) * (n - 2))
    mixed_third = 3 * (np.mean(between * within_variances) - own_third / n)
    return Cumulants(
        mean=unit_means.mean(),
        shared_variance=between.var() - own_variance / n,
        own_variance=own_variance,
        shared_third=np.mean(between**3) - mixed_third / n - own_third / n**2,
        mixed_third=mixed_third,
        own_third=own_third,
    )
