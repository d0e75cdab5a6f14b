"""Integrated series like given ones, with no relation between their levels."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.resampling.var import Streams, UnitVAR, anchored, unit_means
from xpanel.transforms.series import common_path, difference


class UnrelatedWalks:
    """Each unit's differences follow their own VAR of this `order`. Missing cells are kept.

    `tied` draws end where the data do. Given its ends, a walk's law is free of its drift, whereas
    an estimated drift would add its own error to every draw. Other draws have no drift. If the
    series are `timed`, their common paths stay as they are and only the rest is drawn.
    """

    def __init__(self, levels: list[Array], tied: bool, timed: bool, order: int) -> None:
        levels, self.tied = [np.asarray(level) for level in levels], tied
        known = levels[0] == levels[0]
        self.common = [common_path(level, known) if timed else 0.0 for level in levels]
        self.levels = [level - path for level, path in zip(levels, self.common, strict=True)]
        changes = [difference(level) for level in self.levels]
        var = UnitVAR.fit([each - unit_means(each) for each in changes], order)
        self.var = var.with_full_shocks().shrunk().stable()

    def draw(self, streams: Streams) -> list[Array]:
        place = _tied_down if self.tied else anchored
        paths = map(place, np.cumsum(self.var.draw(streams), axis=3), self.levels)
        return [path + common for path, common in zip(paths, self.common, strict=True)]


def _tied_down(paths: Array, level: Array) -> Array:
    """`paths` tilted to share each unit's first and last values of `level`."""
    paths, known = anchored(paths, level), ~np.isnan(level[0])
    first, last = known.argmax(axis=1), known.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    progress = ratio(np.arange(known.shape[1]) - first[:, None], (last - first)[:, None])
    end = (slice(None), np.arange(len(last)), last, None)
    return paths + progress * (level[end] - paths[end])
