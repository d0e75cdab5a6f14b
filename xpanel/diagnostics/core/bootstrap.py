"""When a test's null is bootstrapped from panels like the data, and the p-values that follow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.notes import Report
from xpanel._utils.replications import in_blocks, stream
from xpanel.covariance.autoregression import ar1_upper_bound
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.var import Streams
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import autocorrelation, shift

BLOCK_CELLS = 200_000
DEFAULT_DRAWS, MAX_CELLS_BY_DEFAULT = 499, 50_000
_DEPENDENCE_PVALUE = 0.002

# From random streams to each draw's statistics, ``(draw, statistic)``.
Statistics = Callable[[Streams], Array]


@dataclass(frozen=True)
class Bootstrap:
    """The user's choices. With `draws` of None, the data decide."""

    draws: int | None
    seed: int
    progress: bool = False
    parallel: bool = False

    @classmethod
    def read(cls, draws: Any, seed: Any, panel: Panel, *switches: bool) -> Bootstrap:
        draws = draws and require_integer("bootstrap", draws, 19, 1_000_000)
        if draws and panel.is_out_of_core:
            raise needs_memory("The bootstrap")
        return cls(draws, require_integer("seed", seed, 0, 2**63), *switches)

    def number(
        self,
        shocks: Array,
        used: Array,
        panel: Panel,
        report: Report,
        needed: bool = False,
        independent: bool = True,
    ) -> int:
        """The draws to make. The plain null has `shocks` of white noise, `independent` or not."""
        draws = self.draws
        if not draws:
            correlations = Correlations(shocks, used)
            small = shared_choice(
                correlations.periods.sum(axis=1) <= MAX_CELLS_BY_DEFAULT, "their size"
            )
            small &= not panel.is_out_of_core
            departs = correlations.are_serial
            if (
                independent
                and small
                and not needed
                and not departs.all()
                and (correlations.n_units > 1).all()
            ):
                departs = departs | (correlations.pvalue("lm") < _DEPENDENCE_PVALUE)
            if draws is None and small and (needed or shared_choice(departs, "their null")):
                draws = DEFAULT_DRAWS
            remedy = f"Pass bootstrap={DEFAULT_DRAWS}."
            if panel.is_out_of_core:
                remedy = "The bootstrap, which does, needs data.compute() in place of the chunks."
            report.note(
                "plain null",
                "The series are serially correlated or move together, which the null behind these "
                f"p-values does not copy, so they may be far off. {remedy}",
                departs & (not draws),
            )
        if draws:
            report.setting(
                "p_values",
                "from {draws:,} bootstrap draws that keep the dependence",
                source="bootstrap",
                draws=draws,
            )
        return draws or 0

    def pvalues(
        self,
        observed: Array,
        nulls: Iterable[Statistics],
        tails: Iterable[str],
        draws: int,
        cells: int,
        extrapolate: bool = True,
    ) -> Array:
        """For each slice's statistics and null. `cells` is the size of one panel."""
        return self.tests(observed, nulls, tails, draws, cells, extrapolate)[0]

    def tests(
        self,
        observed: Array,
        nulls: Iterable[Statistics],
        tails: Iterable[str],
        draws: int,
        cells: int,
        extrapolate: bool = True,
    ) -> tuple[Array, Array]:
        """`pvalues`; and the first statistic's critical values at `null.LEVELS`."""
        signs = np.where(np.array(list(tails)) == "lower", 1, -1)
        pvalues, critical = [], []
        # Beyond the draw of this rank, and only there, the p-value is below the level.
        ranks = np.ceil(null.LEVELS * (1 + draws) - 1e-9).astype(int) - 1
        for stats, statistics in zip(signs * observed, nulls, strict=True):

            def run(block: range, statistics: Statistics = statistics) -> Array:
                with np.errstate(invalid="ignore", divide="ignore"):
                    return signs * statistics([stream(self.seed, draw) for draw in block])

            size = BLOCK_CELLS // cells
            parts = in_blocks(run, draws, size, "Bootstrap", self.progress, self.parallel)
            null_stats = np.concatenate(parts)
            # A draw that could not be computed counts against rejecting.
            beyond = (~(null_stats > stats)).sum(axis=0)
            pvalue = (1 + beyond) / (1 + draws)
            if extrapolate and np.isfinite(null_stats).all():
                pvalue = np.where(beyond, pvalue, _beyond_all(stats, null_stats))
            pvalues.append(pvalue)
            ordered = np.sort(np.where(np.isnan(null_stats[:, 0]), -np.inf, null_stats[:, 0]))
            critical.append(signs[0] * np.r_[np.nan, ordered][ranks])
        return np.array(pvalues), np.array(critical)


def statistics_of(experiment: null.Experiment, series: list[Array]) -> Array:
    pieces, used = gather_units(experiment.pieces, series)
    return experiment.combine(null.sum_pieces(pieces, used), used.sum(axis=1))


def as_if_integrated(level: Array, own: list[Array]) -> Array:
    """One slice's `level`, with a unit root put into what each unit's `own` columns leave of it.

    The differences of a stationary series undo each other. A null that copied them would look as
    stationary as the data, and the test would have no power.
    """
    residuals = unit.residuals([*own, np.asarray(level)])
    periods = np.count_nonzero(residuals == residuals, axis=2)
    size = np.sqrt(ratio(np.nansum(residuals**2, axis=2), periods))[..., None]
    n_units = np.count_nonzero(periods)
    pooled = autocorrelation(ratio(residuals, size, np.nan))
    root = ar1_upper_bound(pooled, len(own), n_units, periods.sum() / n_units)
    if root >= 1:
        return level
    return level + (1 - root) * np.cumsum(np.nan_to_num(shift(residuals, 1)), axis=2)


def _beyond_all(stats: Array, draws: Array) -> Array:
    """Lower-tail probabilities, on the line through the median and the least of the draws."""
    median, least = np.median(draws, axis=0), draws.min(axis=0)
    reach = np.maximum(ratio(median - stats, median - least), 1)
    return special.ndtr(special.ndtri(1 / (len(draws) + 1)) * reach)
