"""Bootstrap p-values: the rank of a statistic among those of panels drawn under the null.

Each test says how its panels are drawn, mostly by a process of `resampling.var` fitted to the data.
With B draws, of which b are at least as extreme as the statistic, the p-value is (1 + b) / (1 + B).
If b is zero, most tests extrapolate below 1 / (1 + B) as if the tail were normal. Such a p-value
says only that the statistic is far beyond the draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.replications import in_blocks, stream
from xpanel.panel.panel import Panel
from xpanel.resampling.null_simulation import LEVELS, tail_signs
from xpanel.resampling.var import Streams

# Bounds the memory of the panels that are drawn at once.
BLOCK_CELLS = 200_000

# Draws a panel under the null from each stream, and returns the statistics: ``(draw, statistic)``.
NullSampler = Callable[[Streams], Array]


@dataclass(frozen=True)
class Bootstrap:
    """The user's choices for a test's bootstrap. If `draws` is None, the data decide."""

    draws: int | None
    seed: int
    progress: bool = False
    parallel: bool = False

    @classmethod
    def read(
        cls, draws: Any, seed: Any, panel: Panel, progress: bool = False, parallel: bool = False
    ) -> Bootstrap:
        """Check the options ``bootstrap`` and ``seed``."""
        if draws:
            draws = require_integer("bootstrap", draws, 19, 1_000_000)
            if panel.is_out_of_core:
                raise needs_memory("The bootstrap")
        return cls(draws, require_integer("seed", seed, 0, 2**63), progress, parallel)

    def run(
        self,
        stats: Array,
        samplers: Iterable[NullSampler],
        tails: Sequence[str],
        draws: int,
        cells: int,
        extrapolate: bool = True,
    ) -> tuple[Array, Array]:
        """Compare each slice's statistics with those that its sampler draws.

        Parameters
        ----------
        stats : array
            ``(batch, statistic)``, each of which rejects in its entry of `tails`.
        draws, cells : int
            The number of panels to draw for each slice, and the size of one.
        extrapolate : bool
            For a statistic beyond all draws, go below ``1 / (1 + draws)``.

        Returns
        -------
        pvalues, critical_values : array
            ``(batch, statistic)``; and those of the first statistic, ``(batch, level)``.
        """
        signs = tail_signs(tails)
        pvalues, critical = [], []
        for observed, sampler in zip(signs * stats, samplers, strict=True):
            drawn = signs * self._draw(sampler, draws, cells)
            # A draw that could not be computed counts against rejecting.
            n_extreme = (~(drawn > observed)).sum(axis=0)
            pvalue = (1 + n_extreme) / (1 + draws)
            if extrapolate and np.isfinite(drawn).all():
                pvalue = np.where(n_extreme, pvalue, _extrapolated_pvalues(observed, drawn))
            pvalues.append(pvalue)
            critical.append(signs[0] * _lower_critical_values(drawn[:, 0]))
        return np.array(pvalues), np.array(critical)

    def _draw(self, sampler: NullSampler, draws: int, cells: int) -> Array:
        def run(block: range) -> Array:
            with np.errstate(invalid="ignore", divide="ignore"):
                return sampler([stream(self.seed, draw) for draw in block])

        size = BLOCK_CELLS // cells
        parts = in_blocks(run, draws, size, "Bootstrap", self.progress, self.parallel)
        return np.concatenate(parts)


def _extrapolated_pvalues(stats: Array, drawn: Array) -> Array:
    """Lower-tail p-values, with normal scores on the line through the median and the least draw."""
    median, least = np.median(drawn, axis=0), drawn.min(axis=0)
    reach = np.maximum(ratio(median - stats, median - least), 1)
    return special.ndtr(special.ndtri(1 / (len(drawn) + 1)) * reach)


def _lower_critical_values(drawn: Array) -> Array:
    """The draws below which, and only below which, the p-value is less than each of `LEVELS`.

    A level that so few draws cannot reach gets NaN.
    """
    ranks = np.ceil(LEVELS * (1 + len(drawn)) - 1e-9).astype(int) - 1
    ordered = np.sort(np.where(np.isnan(drawn), -np.inf, drawn))
    return np.r_[np.nan, ordered][ranks]
