"""Panel unit-root tests for independent units, each as its units' terms and their combination.

References
----------
Levin, Lin and Chu (2002), Journal of Econometrics 108, 1-24.
Im, Pesaran and Shin (2003), Journal of Econometrics 115, 53-74.
Maddala and Wu (1999), Oxford Bulletin of Economics and Statistics 61, 631-652.
Choi (2001), Journal of International Money and Finance 20, 249-272.
Hadri (2000), Econometrics Journal 3, 148-161.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import LagRule, dickey_fuller, partial_products
from xpanel.diagnostics.core.null import tail_probability
from xpanel.diagnostics.tables.published import ips_moments, llc_adjustments
from xpanel.diagnostics.tables.simulated import dickey_fuller_scores
from xpanel.transforms.series import difference

ALL_HAVE_ONE, SOME_DO_NOT = "every unit has a unit root", "some units are stationary"


@dataclass(frozen=True)
class UnitRootTest:
    """The first of each unit's terms are named in `by_unit`, and reported."""

    trend: str
    rule: LagRule
    small_sample: bool

    hypothesis: ClassVar[Hypothesis]
    by_unit: ClassVar[tuple[str, ...]] = ("t", "lags")

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        return [rng.standard_normal(shape).cumsum(axis=-1)]

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        fit, lags = dickey_fuller(series[0], self.trend, self.rule)
        fit = replace(fit, small_sample=self.small_sample)
        return np.stack([fit.t, lags, *self.terms(series[0], fit, lags)], axis=-1), fit.usable

    def terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        raise NotImplementedError

    def combine(self, sums: Array, n_units: Array) -> Array:
        raise NotImplementedError

    def asymptotic(self, stats: Array, n_units: Array) -> Array:
        return tail_probability(stats, list(self.hypothesis.tails.values()))


@dataclass(frozen=True)
class ImPesaranShin(UnitRootTest):
    """The mean of the units' ADF t ratios, standardised by the published moments."""

    hypothesis = Hypothesis("Im-Pesaran-Shin test", ALL_HAVE_ONE, SOME_DO_NOT, {"Wtbar": "lower"})

    def terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        return list(ips_moments(self.trend, fit.n, lags))

    def combine(self, sums: Array, n_units: Array) -> Array:
        return ((sums[..., 0] - sums[..., 2]) / np.sqrt(sums[..., 3]))[..., None]


@dataclass(frozen=True)
class Fisher(UnitRootTest):
    """Combinations of the asymptotic p-values of the units' ADF tests."""

    hypothesis = Hypothesis(
        "Fisher-type ADF test",
        ALL_HAVE_ONE,
        SOME_DO_NOT,
        {"P": "upper", "Pm": "upper", "Z": "lower", "L": "lower"},
    )
    by_unit = ("t", "lags", "pvalue")

    def terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        z = dickey_fuller_scores(fit.t, self.trend)
        return [special.ndtr(z), special.log_ndtr(z), z, special.log_ndtr(-z)]

    def combine(self, sums: Array, n_units: Array) -> Array:
        n, (log_p, z, log_q) = n_units, np.moveaxis(sums[..., 3:], -1, 0)
        logit = (log_p - log_q) * np.sqrt(3 * (5 * n + 4) / (np.pi**2 * n * (5 * n + 2)))
        return np.stack([-2 * log_p, (-log_p - n) / np.sqrt(n), z / np.sqrt(n), logit], axis=-1)

    def asymptotic(self, stats: Array, n_units: Array) -> Array:
        pvalues = super().asymptotic(stats, n_units)
        pvalues[:, 0] = special.chdtrc(2 * n_units, stats[:, 0])
        pvalues[:, 3] = special.stdtr(5 * n_units + 4, stats[:, 3])
        return pvalues


@dataclass(frozen=True)
class LevinLinChu(UnitRootTest):
    """The adjusted t ratio of one root for all units, each scaled by its own error variance."""

    bandwidth: float

    hypothesis = Hypothesis(
        "Levin-Lin-Chu test", ALL_HAVE_ONE, "all are stationary, with one root", {"t*": "lower"}
    )

    def terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        change = unit.residuals(
            [*unit.deterministics(self.trend, level.shape[2]), difference(level)]
        )
        long_run = unit.bartlett([change], self.bandwidth)[..., 0, 0]
        *products, long_run = (
            ratio(each, fit.variance) for each in (*partial_products(fit), long_run)
        )
        return [*products, np.sqrt(np.abs(long_run)), fit.n]

    def combine(self, sums: Array, n_units: Array) -> Array:
        _, lags, vv, ve, ee, ratios, nobs = np.moveaxis(sums, -1, 0)
        ssr = ee - ve**2 / vv
        error = np.sqrt(ssr / (nobs - self.small_sample) / vv)
        mean, spread = llc_adjustments(self.trend, (nobs + lags) / n_units + 1)
        bias = nobs**2 * ratios / n_units / ssr * error * mean
        return ((ve / vv / error - bias) / spread)[..., None]


@dataclass(frozen=True)
class Hadri(UnitRootTest):
    """The mean of the units' KPSS statistics. The rule's lags are those of a Bartlett kernel."""

    heteroskedastic: bool

    hypothesis = Hypothesis(
        "Hadri test", "every unit is stationary", "some units have a unit root", {"Z": "upper"}
    )
    by_unit = ("lm",)

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        return [rng.standard_normal(shape)]

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        level = unit.about_its_mean(series[0], self.trend)
        terms = unit.deterministics(self.trend, level.shape[2])
        errors = unit.residuals([*terms, level])
        known = errors == errors
        n = known.sum(axis=2)
        partial = np.cumsum(np.where(known, errors, 0.0), axis=2) * known
        top = ratio(np.vecdot(partial, partial), n**2)
        variance = unit.bartlett([errors], self.rule.most + 1)[..., 0, 0] * ratio(
            n, n - len(terms) * self.small_sample
        )
        size = np.fmax.reduce(np.abs(series[0]), axis=2)
        usable = (n - len(terms) >= unit.MIN_DF + self.rule.most) & (variance > (1e-12 * size) ** 2)
        return np.stack([ratio(top, variance), variance, top], axis=-1), usable

    def combine(self, sums: Array, n_units: Array) -> Array:
        mean, variance = {"c": (1 / 6, 1 / 45), "ct": (1 / 15, 11 / 6300)}[self.trend]
        lm = sums[..., 0] / n_units if self.heteroskedastic else sums[..., 2] / sums[..., 1]
        return (np.sqrt(n_units / variance) * (lm - mean))[..., None]
