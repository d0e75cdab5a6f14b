r"""Kao's ADF test of no cointegration, on the residuals of the pooled within regression.

**Regression.** :math:`y_{it} = d_{it} + \beta' x_{it} + e_{it}`, with common slopes. Then, pooled,
:math:`\Delta e_{it} = b e_{i,t-1} + \sum_j c_j \Delta e_{i,t-j} + v_{it}`.

**Null.** :math:`b = 0`, so that no unit is cointegrated, against all being so.

**Statistic.** Let t be the t ratio of b, and s the variance of :math:`\Delta y` given
:math:`\Delta x`, over the long-run variance of the same. The test rejects in the lower tail of

.. math:: ADF = \left( t + \sqrt{6 N s} / 2 \right) \Big/ \sqrt{1 / (2 s) + 3 s / 10}.

References
----------
Kao (1999), Journal of Econometrics 90, 1-44.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION, CointegrationTest
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import difference, shift, shifts


@dataclass(frozen=True)
class Kao(CointegrationTest):
    """The residuals depend on all units, so a unit's terms are cross-products of the series."""

    hypothesis = Hypothesis(
        "Kao's test", NO_COINTEGRATION, "all are, with the same slopes", {"ADF": "lower"}
    )
    unscaled = ("ADF",)
    pools_slopes = True

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        """The rows of the ADF regression, and then four matrices, flattened.

        They are the cross-products of the levels, of every series' ADF columns, and of the
        differences; and the long-run counterpart of the last.
        """
        within = [unit.detrended(each, self.relation.trend) for each in series]
        adf_columns = []
        for each in within:
            adf_columns += [*shifts(difference(each), self.rule.window), shift(each, 1)]
        changes = [difference(each) for each in (within[0], *self.relation.bases(within))]
        n = unit.complete(adf_columns).sum(axis=2)
        n_changes = unit.complete(changes).sum(axis=2)[..., None, None]
        of_levels = _cross_products(within)
        matrices = [
            of_levels,
            _cross_products(adf_columns),
            _cross_products(changes),
            unit.bartlett_covariance(changes, self.bandwidth) * n_changes,
        ]
        terms = [n[..., None], *(each.reshape(*n.shape, -1) for each in matrices)]
        rounding = 1e-12 * np.fmax.reduce(np.abs(series[0]), axis=2)
        usable = (n >= tuning.UNIT_TEST_MIN_DF) & (of_levels[..., 0, 0] > n * rounding**2)
        return np.concatenate(terms, axis=-1), usable

    def statistics(self, sums: Array, n_units: Array) -> Array:
        n, of_levels, of_adf_columns, short_run, long_run = self._unflattened(sums)
        # The residuals are this combination of the series, and so are their ADF columns.
        weights = np.hstack([np.ones_like(n), -_slopes(of_levels)])
        adf = np.einsum("bs,bsltm,bt->blm", weights, of_adf_columns, weights, optimize=True)
        df = n[:, 0] - (self.rule.most + 1)
        variance = _residual_squares(adf) / df * inverse(adf[:, 1:, 1:])[:, -1, -1]
        t = _slopes(adf)[:, -1] / np.sqrt(variance)
        s = ratio(_residual_squares(short_run), _residual_squares(long_run))
        return ((t + np.sqrt(6 * n_units * s) / 2) / np.sqrt(1 / (2 * s) + 3 * s / 10))[:, None]

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        """The normal limit holds for a linear relation with a constant."""
        if self.relation.trend == "c" and not self.relation.is_polynomial:
            return stats
        return stats * np.nan

    def _unflattened(self, sums: Array) -> list[Array]:
        """The parts of `unit_terms` in their own shapes."""
        n_series, n_changes = 1 + sum(self.relation.degrees), 1 + len(self.relation.degrees)
        n_adf = self.rule.most + 2
        shapes = [(1,), (n_series,) * 2, (n_series, n_adf) * 2, (n_changes,) * 2, (n_changes,) * 2]
        parts = np.split(sums, np.cumsum([np.prod(shape) for shape in shapes[:-1]]), axis=-1)
        return [part.reshape(len(sums), *shape) for part, shape in zip(parts, shapes, strict=True)]


def _cross_products(columns: list[Array]) -> Array:
    stacked = stack_columns(unit.complete(columns), columns)
    return stacked.mT @ stacked


def _slopes(products: Array) -> Array:
    """The slopes of the first variable on the others, from their cross-products."""
    return np.vecdot(inverse(products[:, 1:, 1:]), products[:, None, 0, 1:])


def _residual_squares(products: Array) -> Array:
    """The residual sum of squares of that regression."""
    return products[:, 0, 0] - np.vecdot(_slopes(products), products[:, 0, 1:])
