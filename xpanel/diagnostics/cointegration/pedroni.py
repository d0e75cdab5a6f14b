r"""Pedroni's seven tests of no cointegration, on the residuals of each unit's own regression.

**Regression.** :math:`y_{it} = d_{it} + \beta_i' x_{it} + e_{it}`, and then
:math:`\Delta e_{it} = b_i e_{i,t-1} + u_{it}`, plain or with lagged differences (ADF).

**Null.** Every :math:`b_i` is zero, so that no unit is cointegrated.

**Statistics.** For a unit of T periods, let :math:`s^2` and :math:`\sigma^2` be the variance and
the long-run variance of u, and

.. math:: A = T^{-2} \sum_t e_{t-1}^2, \qquad
    B = T^{-1} \sum_t e_{t-1} \Delta e_t - (\sigma^2 - s^2) / 2.

Then v is 1 / A, rho is B / A, and t is :math:`B / \sqrt{\sigma^2 A}`. ADF is that t from the
augmented regression, without the correction. The group statistics average these ratios over units.
The panel statistics take ratios of the averages, in which each unit is divided by the long-run
variance of its regression in differences. All are multiplied by :math:`\sqrt N`, which in a
balanced panel gives the paper's Table 1, and are then standardised by their simulated moments.

References
----------
Pedroni (1999), Oxford Bulletin of Economics and Statistics 61, 653-670.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION, CointegrationTest
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import dickey_fuller
from xpanel.resampling.null_simulation import NullDistribution
from xpanel.transforms.series import difference, shift

_LOWER_TAIL = ("panel rho", "panel t", "panel ADF", "group rho", "group t", "group ADF")


class _Moments(NamedTuple):
    """A, B and the error variance of a Dickey-Fuller regression, as in the module's docstring."""

    a: Array
    b: Array
    variance: Array

    @property
    def rho(self) -> Array:
        return ratio(self.b, self.a)

    @property
    def t(self) -> Array:
        return ratio(self.b, np.sqrt(np.abs(self.variance * self.a)))


@dataclass(frozen=True)
class Pedroni(CointegrationTest):
    """A unit's terms are its rho, t and ADF, its lags, and then its weighted `_Moments`."""

    hypothesis = Hypothesis(
        "Pedroni's tests",
        NO_COINTEGRATION,
        "the units are cointegrated",
        {"panel v": "upper"} | dict.fromkeys(_LOWER_TAIL, "lower"),
    )
    default_lags = "aic"
    by_unit = ("rho", "t", "adf", "lags")
    over_rejects_with_time_effects = True
    standardised_by_simulation = True

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        y, *x = (unit.demeaned(each, self.relation.trend) for each in series)
        deterministic = unit.deterministics(self.relation.trend, y.shape[2])
        regressors = [*deterministic, *x]
        in_levels = unit.fit_units([*regressors, y])
        errors = y - unit.fitted(regressors, in_levels.params)
        # Differencing removes a constant, and turns a trend into one.
        in_differences = unit.residuals([*deterministic[:-1], *map(difference, (*x, y))])
        scale = unit.long_run_variance(in_differences, self.bandwidth)

        plain = self._corrected_moments(errors)
        adf, lags = dickey_fuller(errors, "n", self.rule)
        n, (squares, cross, _) = np.maximum(adf.n, 1), adf.partial_products()
        augmented = _Moments(squares / n**2, cross / n, adf.ssr / n)

        weighted = [ratio(each, scale) for each in (*plain, *augmented)]
        terms = np.stack([plain.rho, plain.t, augmented.t, lags, *weighted], axis=-1)
        full_rank = in_levels.n - in_levels.df == len(regressors)
        return terms, in_levels.usable & adf.usable & full_rank & (adf.df > len(regressors))

    def _corrected_moments(self, errors: Array) -> _Moments:
        """Those of the plain regression, with the kernel correction for serial correlation."""
        lagged, change = shift(errors, 1), difference(errors)
        fit = unit.fit_units([lagged, change])
        n, (squares, cross, _) = np.maximum(fit.n, 1), fit.partial_products()
        shocks = change - fit.last_param[..., None] * lagged
        long_run = unit.long_run_variance(shocks, self.bandwidth)
        return _Moments(squares / n**2, (cross - (n * long_run - fit.ssr) / 2) / n, long_run)

    def statistics(self, sums: Array, n_units: Array) -> Array:
        means = np.moveaxis(sums / n_units[..., None], -1, 0)
        group, plain, augmented = means[:3], _Moments(*means[4:7]), _Moments(*means[7:])
        # In a simulated draw a mean can be negative. Its NaN then has the draw left out.
        t, adf = (each.b / np.sqrt(each.variance * each.a) for each in (plain, augmented))
        panel = [1 / plain.a, plain.b / plain.a, t, adf]
        return np.stack([*panel, *group], axis=-1) * np.sqrt(n_units)[..., None]

    def excess_by_unit(
        self, by_unit: dict[str, Array], used: Array, simulated: list[NullDistribution]
    ) -> dict[str, Array]:
        means = np.array([each.mean[-3:] for each in simulated])
        rho, t, adf = (means.T / np.sqrt(used.sum(axis=1)))[..., None]
        return {
            "group rho": rho - by_unit["rho"],
            "group t": t - by_unit["t"],
            "group ADF": adf - by_unit["adf"],
        }

    def reported(
        self, stats: Array, scores: Array, simulated: list[NullDistribution]
    ) -> tuple[Array, dict[str, Array]]:
        """The standardised statistics, with the raw ones as details."""
        names = [name.replace(" ", "_") for name in self.hypothesis.tails]
        means, sds = [each.mean for each in simulated], [each.sd for each in simulated]
        return (stats - means) / sds, dict(zip(names, stats.T, strict=True))
