r"""Westerlund's four tests for error correction, with the conventions of Stata's ``xtwest``.

.. math:: \Delta y_t = d_t + \alpha y_{t-1} + \lambda' x_{t-1} + lags of \Delta y
    + leads and lags of \Delta x + e_t

Gt and Ga average the units' own tests of :math:`\alpha = 0`; Pt and Pa pool them.

References
----------
Westerlund (2007), Oxford Bulletin of Economics and Statistics 69, 709-748.
Persyn and Westerlund (2008), Stata Journal 8, 232-241.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import NO_COINTEGRATION, CointegrationTest
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import partial_products, root
from xpanel.diagnostics.tables.published import westerlund_moments
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import difference, shift, shifts


@dataclass(frozen=True)
class Westerlund(CointegrationTest):
    """With `fewest` set, lags are chosen as ``xtwest`` does: each order on its own sample.

    That choice depends on the units of the response, so the null is simulated at its `scale`.
    `pooled_lags` is the units' mean order, rounded down, which Pt and Pa use.
    """

    leads: int = 0
    fewest: int | None = None
    scale: float = 1.0
    pooled_lags: int = 0

    hypothesis = Hypothesis(
        "Westerlund's tests",
        NO_COINTEGRATION,
        "some units (G) or all units (P) correct their errors",
        dict.fromkeys(("Gt", "Ga", "Pt", "Pa"), "lower"),
    )
    pooled = ("Pt", "Pa")
    by_unit = ("t", "normalized_alpha", "alpha", "lags")

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        response, *regressors = super().simulate(rng, shape)
        return [self.scale * response, *regressors]

    def settled(self, series: list[Array]) -> Westerlund:
        if self.rule.criterion is None:
            return replace(self, pooled_lags=self.rule.most)
        pieces, used = gather_units(self.pieces, series)
        mean = ratio(np.sum(pieces[..., 3], axis=1, where=used), used.sum(axis=1))
        return replace(self, pooled_lags=shared_choice(mean.astype(int), "their lags"))

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        model = _Model(self, series)
        lags = model.choose_lags()
        own, speed = model.fit(lags)
        pooled, pooled_speed = own, speed
        if (lags != self.pooled_lags).any():
            pooled, pooled_speed = model.fit(np.full(lags.shape, self.pooled_lags))
        size, cross, _ = partial_products(pooled)
        group = [own.t, own.df * ratio(root(own), speed), root(own), lags]
        panel = [size, ratio(cross, pooled_speed), ratio(pooled.ssr, pooled_speed**2), pooled.df]
        return np.stack([*group, *panel], axis=-1), own.usable & pooled.usable

    def combine(self, sums: Array, n_units: Array) -> Array:
        t, normalized, _, _, size, cross, ssr, df = np.moveaxis(sums / n_units[..., None], -1, 0)
        alpha = cross / size
        return np.stack([t, normalized, alpha * np.sqrt(n_units * size * df / ssr), df * alpha], -1)

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        mean, variance = westerlund_moments(self.shape.trend, len(self.shape.degrees))
        root_n = np.sqrt(n_units)[:, None]
        scores = (np.where([True, True, False, True], root_n, 1) * stats - root_n * mean) / np.sqrt(
            variance
        )
        return scores if max(self.shape.degrees) == 1 else stats * np.nan


class _Model:
    """The columns of the error-correction regression for a block of units."""

    def __init__(self, test: Westerlund, series: list[Array]) -> None:
        self.test, trend = test, test.shape.trend
        series = [unit.about_its_mean(each, trend) for each in series]
        self.periods = (series[0] == series[0]).sum(axis=2)
        self.before, *levels = (shift(each, 1) for each in series)
        self.levels = [*unit.deterministics(trend, series[0].shape[2]), *levels]
        self.change, *self.own_lags = shifts(difference(series[0]), range(test.rule.most + 1))
        window = range(-test.leads, test.rule.most + 1)
        changes = [shifts(difference(base), window) for base in test.shape.bases(series)]
        self.current = [column for each in changes for column in each[: test.leads + 1]]
        self.their_lags = list(zip(*(each[test.leads + 1 :] for each in changes), strict=True))

    def fit(self, lags: Array) -> tuple[unit.UnitFit, Array]:
        """The regression, and the root of the ratio of long-run variances that scales its alpha."""
        long_run, regression = self._regress(lags)
        params = regression.params
        residuals = self.change - unit.fitted(long_run, params) - params[..., -1:] * self.before
        change = unit.about_its_mean(self.change, "c" if self.test.shape.trend == "ct" else "n")
        of_residuals, of_change = (
            unit.bartlett([e], self.test.bandwidth)[..., 0, 0] for e in (residuals, change)
        )
        return regression, np.sqrt(np.abs(ratio(of_residuals, of_change)))

    def choose_lags(self) -> Array:
        rule, fewest = self.test.rule, self.test.fewest
        fixed, per_lag = len(self.levels) + len(self.current) + 1, 1 + len(self.test.shape.degrees)
        if fewest is not None:
            fits = [
                self._regress(np.full(self.periods.shape, p))[1]
                for p in range(rule.most, fewest - 1, -1)
            ]
            scores = [
                np.where(
                    f.usable,
                    f.n * (np.log(2 * np.pi * ratio(f.ssr, f.n) + 1e-300) + 1) + 2 * (f.n - f.df),
                    np.inf,
                )
                for f in fits
            ]
            return rule.most - np.argmin(scores, axis=0)
        limits = rule.limits(self.periods - self.test.leads, fixed, per_lag)
        if rule.criterion is None:
            return limits
        lagged = [
            unit.only_if(column, lag < limits)
            for lag, own in enumerate(self.own_lags)
            for column in (own, *self.their_lags[lag])
        ]
        largest = unit.fit_units([*self.levels, *self.current, self.before, *lagged, self.change])
        return rule.choose(largest, [fixed + per_lag * p for p in range(rule.most + 1)], limits)

    def _regress(self, lags: Array) -> tuple[list[Array], unit.UnitFit]:
        own = [unit.only_if(column, lag < lags) for lag, column in enumerate(self.own_lags)]
        theirs = [
            unit.only_if(c, lag < lags) for lag, each in enumerate(self.their_lags) for c in each
        ]
        long_run = [*self.levels, *own]
        return long_run, unit.fit_units(
            [*long_run, *self.current, *theirs, self.before, self.change]
        )
