"""Pedroni's seven tests on the residuals of each unit's own regression.

The panel statistics weight units by the long-run variance of their regression in differences. Each
unit's sums are scaled by its own length, which in a balanced panel gives the paper's Table 1.

References
----------
Pedroni (1999), Oxford Bulletin of Economics and Statistics 61, 653-670.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION, CointegrationTest
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import dickey_fuller, partial_products, root
from xpanel.transforms.series import difference, shift

_LOWER = ("panel rho", "panel t", "panel ADF", "group rho", "group t", "group ADF")


@dataclass(frozen=True)
class Pedroni(CointegrationTest):
    hypothesis = Hypothesis(
        "Pedroni's tests",
        NO_COINTEGRATION,
        "the units are cointegrated",
        {"panel v": "upper"} | dict.fromkeys(_LOWER, "lower"),
    )
    by_unit = ("rho", "t", "adf", "lags")

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        y, *x = (unit.about_its_mean(each, self.shape.trend) for each in series)
        terms = unit.deterministics(self.shape.trend, y.shape[2])
        levels = unit.fit_units([*terms, *x, y])
        errors = y - unit.fitted([*terms, *x], levels.params)
        changes = [difference(each) for each in (*x, y)]
        scale = unit.bartlett([unit.residuals([*terms[:-1], *changes])], self.bandwidth)[..., 0, 0]

        before, change = shift(errors, 1), difference(errors)
        plain = unit.fit_units([before, change])
        n = np.maximum(plain.n, 1)
        variance = unit.bartlett([change - root(plain)[..., None] * before], self.bandwidth)[
            ..., 0, 0
        ]
        size, cross, _ = partial_products(plain)
        size, cross = size / n**2, (cross - (n * variance - plain.ssr) / 2) / n

        adf, lags = dickey_fuller(errors, "n", self.rule)
        m = np.maximum(adf.n, 1)
        adf_size, adf_cross, _ = partial_products(adf)
        augmented = (adf_size / m**2, adf_cross / m, adf.ssr / m)
        group = [
            ratio(cross, size),
            ratio(cross, np.sqrt(np.abs(variance * size))),
            ratio(augmented[1], np.sqrt(augmented[0] * augmented[2])),
        ]
        panel = [ratio(each, scale) for each in (size, cross, variance, *augmented)]
        full_rank = levels.n - levels.df == len(terms) + len(x)
        usable = levels.usable & adf.usable & full_rank & (adf.df > len(x) + len(terms))
        return np.stack([*group, lags, *panel], axis=-1), usable

    def combine(self, sums: Array, n_units: Array) -> Array:
        means = np.moveaxis(sums / n_units[..., None], -1, 0)
        size, cross, variance, adf_size, adf_cross, adf_variance = means[4:]
        panel = [1 / size, cross / size, cross / np.sqrt(variance * size)]
        panel.append(adf_cross / np.sqrt(adf_variance * adf_size))
        return np.stack([*panel, *means[:3]], axis=-1) * np.sqrt(n_units)[..., None]
