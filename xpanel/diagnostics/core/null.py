"""Finite-sample p-values, from a seeded simulation of the null at the panel's own size.

A first-generation statistic is a function of sums over independent units. So it is enough to
simulate a pool of single units, with the panel's own lengths and gaps, and to add up draws from it.

The null law of a mean t ratio over units that share factors, from simulated panels.

Given the factors the units are independent: the statistic's variance is one part that all share,
and one that shrinks with N. That carries a simulation of few units over to any number.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from xpanel._utils.arrays import Array
from xpanel._utils.replications import stream
from xpanel.transforms.blocks import gather_units

# A law is held as its quantiles at these normal scores, and extended in a straight line beyond.
SCORES = np.linspace(-2.5, 2.5, 21)
LEVELS = np.array([0.1, 0.05, 0.01])
DRAWS, MOST_SUMMED = 4_000, 200
LEAST_POOL, POOL_PER_UNIT, USUAL_CELLS, MOST_CELLS, CELLS_AT_ONCE = 5_000, 300, 3e6, 2e7, 200_000


class Experiment(Protocol):
    """A test with all its settings. It must be hashable, so that its null is simulated once."""

    def __hash__(self) -> int: ...

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        """Series under the null."""

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        """Each unit's terms of the sums, ``(batch, unit, term)``, and whether it can be used."""

    def combine(self, sums: Array, n_units: Array) -> Array:
        """The statistics, ``(..., statistic)``."""


class Law(NamedTuple):
    """Each statistic's quantiles at `SCORES`, its mean and its standard deviation."""

    quantiles: Array
    mean: Array
    sd: Array


Patterns = tuple[tuple[bytes, int], ...]


def sum_pieces(pieces: Array, used: Array) -> Array:
    return np.where(used[..., None], pieces, 0.0).sum(axis=1)


def normal_scores(values: Array, quantiles: Array, scores: Array = SCORES) -> Array:
    """The normal scores of `values` under one law. The tails follow its outermost quantiles."""
    reach = len(scores) // 6
    low = (scores[reach] - scores[0]) / max(quantiles[reach] - quantiles[0], 1e-12)
    high = (scores[-1] - scores[-1 - reach]) / max(quantiles[-1] - quantiles[-1 - reach], 1e-12)
    beyond = low * np.minimum(values - quantiles[0], 0) + high * np.maximum(
        values - quantiles[-1], 0
    )
    return np.interp(values, quantiles, scores) + beyond


def tail_probability(scores: Array, tails: list[str]) -> Array:
    return special.ndtr(scores * np.where(np.array(tails) == "lower", 1, -1))


def simulated_pvalues(stats: Array, laws: list[Law], tails: list[str]) -> Array:
    scores = [
        [normal_scores(stat, quantiles) for stat, quantiles in zip(row, law.quantiles, strict=True)]
        for row, law in zip(stats, laws, strict=True)
    ]
    return tail_probability(np.array(scores), tails)


def critical_values(quantiles: Array, tail: str) -> Array:
    """At `LEVELS`, from one statistic's quantiles at `SCORES`."""
    return np.interp(special.ndtri(LEVELS) * (1 if tail == "lower" else -1), SCORES, quantiles)


def named_critical_values(critical: Array) -> dict[str, Array]:
    """As a test's details, from ``(batch, level)``."""
    return {f"critical_{100 * at:.0f}": each for at, each in zip(LEVELS, critical.T, strict=True)}


def law_of(draws: Array) -> Law:
    """From ``(draw, statistic)``."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    return Law(np.quantile(draws, special.ndtr(SCORES), axis=0).T, draws.mean(0), draws.std(0))


def patterns_of(values: Array, used: Array) -> list[Patterns]:
    """For each slice, one pattern of observed periods for each kind of unit, and their numbers."""

    def describe(values: Array) -> tuple[Array, Array]:
        known = values == values
        kind = known.sum(axis=2) * known.shape[2] + (known[..., 1:] & known[..., :-1]).sum(axis=2)
        return kind, np.packbits(known, axis=2)

    patterns = []
    for kinds, rows, kept in zip(*gather_units(describe, values), used, strict=True):
        kinds, rows = kinds[kept], rows[kept]
        order = np.lexsort([*rows.T, kinds])
        _, first, counts = np.unique(kinds[order], return_index=True, return_counts=True)
        masks = (np.trim_zeros(row).tobytes() for row in np.unpackbits(rows[order[first]], axis=1))
        patterns.append(tuple(zip(masks, counts.tolist(), strict=True)))
    return patterns


def effective_share(scales: Array, used: Array) -> Array:
    """How many equal units a sum weighted by `scales` is worth, as a rounded share of all."""
    scales = np.where(used, scales, 0.0)
    scales = scales / scales.max(axis=1, keepdims=True)
    share = scales.sum(axis=1) ** 2 / (scales**2).sum(axis=1) / used.sum(axis=1)
    return 1.1 ** np.round(np.log(share) / np.log(1.1))


@lru_cache(maxsize=128)
def simulated_law(experiment: Experiment, patterns: Patterns, share: float = 1.0) -> Law:
    """The null law for units with these `patterns`; see `effective_share` for `share`."""
    total, deviations = _pool(experiment, patterns)
    n_units = sum(size for _, size in patterns)
    summed = int(np.clip(round(n_units * share), 1, MOST_SUMMED))
    picks = stream(0, 1).integers(len(deviations), size=DRAWS * summed)
    counts = sparse.csr_array(
        (np.ones(len(picks)), picks, np.arange(DRAWS + 1) * summed), (DRAWS, len(deviations))
    )
    # The second factor allows for the error of the pool's own mean.
    scale = np.sqrt(n_units / share / summed * (1 + n_units * share / len(deviations)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return law_of(experiment.combine(total + scale * (counts @ deviations), np.array(n_units)))


@lru_cache(maxsize=16)
def _pool(experiment: Experiment, patterns: Patterns) -> tuple[Array, Array]:
    """The expected sums for the panel, and simulated units' deviations from their kind's mean."""
    masks = [np.frombuffer(mask, bool) for mask, _ in patterns]
    counts = np.array([size for _, size in patterns])
    n_units, length = counts.sum(), max(map(len, masks))
    size = min(
        POOL_PER_UNIT * n_units, max(USUAL_CELLS / length, min(4 * n_units, MOST_CELLS / length))
    )
    sizes = np.maximum(np.round(max(size, LEAST_POOL) * counts / n_units), 20).astype(int)
    blanks = np.full((len(masks), length), np.nan)
    for row, mask in zip(blanks, masks, strict=True):
        row[: len(mask)][mask] = 0
    kinds, rng = np.repeat(np.arange(len(masks)), sizes), stream(0, 0)
    parts = []
    for chunk in np.array_split(kinds, -(-len(kinds) * length // CELLS_AT_ONCE)):
        series = experiment.simulate(rng, (1, len(chunk), length))
        parts.append(gather_units(experiment.pieces, [each + blanks[chunk] for each in series]))
    pieces, usable = (np.concatenate(each, axis=1)[0] for each in zip(*parts, strict=True))
    pieces, kinds = pieces[usable], kinds[usable]
    sizes, means = np.bincount(kinds, minlength=len(masks)), np.zeros((len(masks), pieces.shape[1]))
    np.add.at(means, kinds, pieces / sizes[kinds, None])
    means[sizes == 0] = pieces.mean(axis=0)
    return counts @ means, (pieces - means[kinds]) / np.sqrt(
        1 - 1 / np.maximum(sizes[kinds, None], 2)
    )


PANELS = 500
_LEAST_UNITS, _USUAL_CELLS = 100, 20_000

# From a generator and the shape of a batch of panels to their units' t ratios.
Simulation = Callable[[np.random.Generator, tuple[int, int, int]], Array]


def simulated_units(n_units: int, length: int) -> int:
    return min(n_units, max(_LEAST_UNITS, _USUAL_CELLS // length))


def cumulants(simulate: Simulation, n: int, length: int, panels: int | None = None) -> Array:
    """The mean, the variance as a + b/N, and the third cumulant as c + d/N + e/N**2."""
    panels, rng = panels or PANELS, stream(0, 2)
    blocks = np.array_split(
        np.arange(panels), min(-(-panels * n * length // CELLS_AT_ONCE), panels)
    )
    t = np.concatenate([simulate(rng, (len(block), n, length)) for block in blocks])
    centres = t.mean(axis=0)
    means = (t - centres).mean(axis=1)
    within = t - centres - means[:, None]
    own = (within**2).sum(axis=1) / (n - 1)
    third_own = np.mean(within**3) * n**2 / ((n - 1) * (n - 2))
    third_mixed = 3 * (np.mean(means * own) - third_own / n)
    third_shared = np.mean(means**3) - third_mixed / n - third_own / n**2
    shared = means.var() - own.mean() / n
    return np.array([centres.mean(), shared, own.mean(), third_shared, third_mixed, third_own])


def quantiles(law: Array, n: int) -> Array:
    """At `SCORES`, of a mean over `n` units, under a `law` that `cumulants` gave."""
    mean, shared, own, third_shared, third_mixed, third_own = law
    variance = max(shared, 0) + own / n
    skew = np.clip((third_shared + third_mixed / n + third_own / n**2) / variance**1.5, -1, 1)
    return mean + np.sqrt(variance) * (SCORES + skew * (SCORES**2 - 1) / 6)


def lower_tail(stat: Array, law: Array, n: int) -> Array:
    return special.ndtr(normal_scores(stat, quantiles(law, n)))


def lower_critical_values(law: Array, n: int) -> Array:
    return critical_values(quantiles(law, n), "lower")
