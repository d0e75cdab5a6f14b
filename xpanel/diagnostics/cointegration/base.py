"""What the tests of no cointegration share: their settings and the series of their null."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.core.dickey_fuller import LagRule
from xpanel.diagnostics.core.relation import Shape
from xpanel.diagnostics.core.walks import Walks

NO_COINTEGRATION = "no unit is cointegrated"


@dataclass(frozen=True)
class CointegrationTest:
    """The statistics in `pooled` add up unscaled units, so that large ones count for more.

    The first of each unit's terms are named in `by_unit`.
    """

    shape: Shape
    rule: LagRule
    bandwidth: float
    walks: Walks

    hypothesis: ClassVar[Hypothesis]
    pooled: ClassVar[tuple[str, ...]] = ()
    by_unit: ClassVar[tuple[str, ...]] = ()

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        response, *bases = self.walks.draw(rng, shape)
        return self.shape.with_powers(response, bases)

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        raise NotImplementedError

    def combine(self, sums: Array, n_units: Array) -> Array:
        raise NotImplementedError

    def settled(self, series: list[Array]) -> CointegrationTest:
        """The test once any setting that depends on all units at once is known."""
        return self

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        """The statistics on the standard normal scale of their limit, where that is tabulated."""
        return stats * np.nan
