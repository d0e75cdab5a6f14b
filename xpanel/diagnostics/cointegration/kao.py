"""Kao's ADF test on the residuals of the pooled within regression.

The slopes are common, so a unit's terms are its cross-product matrices, and the statistic is a
function of their sums.

References
----------
Kao (1999), Journal of Econometrics 90, 1-44.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION, CointegrationTest
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import difference, shift, shifts


@dataclass(frozen=True)
class Kao(CointegrationTest):
    hypothesis = Hypothesis(
        "Kao's test", NO_COINTEGRATION, "all are, with the same slopes", {"ADF": "lower"}
    )
    pooled = ("ADF",)

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        within = [unit.about_its_terms(z, self.shape.trend) for z in series]
        lags = range(self.rule.most + 1)
        columns = [c for z in within for c in (*shifts(difference(z), lags), shift(z, 1))]
        changes = [difference(z) for z in (within[0], *self.shape.bases(within))]
        n = unit.complete(columns).sum(axis=2)
        steps = unit.complete(changes).sum(axis=2)[..., None, None]
        levels, short_run = _products(within), _products(changes)
        parts = [
            levels,
            _products(columns),
            short_run,
            unit.bartlett(changes, self.bandwidth) * steps,
        ]
        pieces = np.concatenate([n[..., None], *(p.reshape(*n.shape, -1) for p in parts)], axis=-1)
        size = np.fmax.reduce(np.abs(series[0]), axis=2)
        return pieces, (n >= unit.MIN_DF) & (levels[..., 0, 0] > n * (1e-12 * size) ** 2)

    def combine(self, sums: Array, n_units: Array) -> Array:
        m, width, k = 1 + sum(self.shape.degrees), self.rule.most + 2, 1 + len(self.shape.degrees)
        n, *parts = np.split(sums, np.cumsum([1, m**2, (m * width) ** 2, k**2]), axis=-1)
        shapes = [(m, m), (m, width, m, width), (k, k), (k, k)]
        levels, lagged, short_run, long_run = (
            part.reshape(len(sums), *shape) for part, shape in zip(parts, shapes, strict=True)
        )
        weights = np.hstack([np.ones_like(n), -_slopes(levels)])
        adf = np.einsum("bs,bsltm,bt->blm", weights, lagged, weights, optimize=True)
        error = (
            _residual_variation(adf) / (n[:, 0] - width + 1) * inverse(adf[:, 1:, 1:])[:, -1, -1]
        )
        t = _slopes(adf)[:, -1] / np.sqrt(error)
        share = ratio(_residual_variation(short_run), _residual_variation(long_run))
        shifted = t + np.sqrt(6 * n_units * share) / 2
        return (shifted / np.sqrt(1 / (2 * share) + 3 * share / 10))[:, None]

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        tabulated = self.shape.trend == "c" and max(self.shape.degrees) == 1
        return stats if tabulated else stats * np.nan


def _products(columns: list[Array]) -> Array:
    stacked = stack_columns(unit.complete(columns), columns)
    return stacked.mT @ stacked


def _slopes(gram: Array) -> Array:
    """Of the first variable on the others."""
    return np.vecdot(inverse(gram[:, 1:, 1:]), gram[:, None, 0, 1:])


def _residual_variation(gram: Array) -> Array:
    return gram[:, 0, 0] - np.vecdot(_slopes(gram), gram[:, 0, 1:])
