"""The null law of a mean t ratio over units that share factors, from simulated panels.

Given the factors the units are independent: the statistic's variance is one part that all share,
and one that shrinks with N. That carries a simulation of few units over to any number.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from xpanel.arrays import Array
from xpanel.diagnostics.core.null import CELLS_AT_ONCE, SCORES, critical_values, normal_scores
from xpanel.repeats import stream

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
