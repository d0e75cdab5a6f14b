r"""Westerlund's four tests for error correction, with the conventions of Stata's ``xtwest``.

**Regression.** Each unit has its own, with p lags and q leads:

.. math:: \Delta y_t = d_t + \alpha y_{t-1} + \lambda' x_{t-1} + \sum_{j=1}^{p} c_j \Delta y_{t-j}
    + \sum_{j=-q}^{p} g_j' \Delta x_{t-j} + e_t

**Null.** Every unit's :math:`\alpha` is zero, so that none is cointegrated.

**Statistics.** Gt is the mean of the units' t ratios of :math:`\alpha`. Ga is the mean of
:math:`T \alpha / a(1)`, where :math:`a(1)` estimates :math:`1 - \sum_j c_j` by a ratio of long-run
standard deviations, and T counts the residual degrees of freedom. Pt and Pa are the t ratio and
:math:`T \alpha` of one pooled :math:`\alpha`. All reject in their lower tail.

References
----------
Westerlund (2007), Oxford Bulletin of Economics and Statistics 69, 709-748.
Persyn and Westerlund (2008), Stata Journal 8, 232-241.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError, require_integer
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis
from xpanel.diagnostics.cointegration.base import (
    NO_COINTEGRATION,
    CointegrationOptions,
    CointegrationTest,
    variances_of_changes,
)
from xpanel.diagnostics.core import tables
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS, LagRule, RegressionSize
from xpanel.diagnostics.core.drifts import typical_walks
from xpanel.diagnostics.core.relation import Relation
from xpanel.panel.batches import shared_choice
from xpanel.resampling.null_simulation import NullDistribution
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import difference, shift, shifts


@dataclass(frozen=True)
class Westerlund(CointegrationTest):
    """The tests with their settings.

    Attributes
    ----------
    scale
        From a range, lags are chosen as ``xtwest`` does: each order on its own sample. That choice
        depends on the units of the response, so the null is simulated at its scale.
    pooled_lags
        The lags of Pt and Pa: the units' mean, rounded down.
    """

    leads: int = 0
    scale: float = 1.0
    pooled_lags: int = 0

    hypothesis = Hypothesis(
        "Westerlund's tests",
        NO_COINTEGRATION,
        "some units (G) or all units (P) correct their errors",
        dict.fromkeys(("Gt", "Ga", "Pt", "Pa"), "lower"),
    )
    unscaled = ("Pt", "Pa")
    by_unit = ("t", "normalized_alpha", "alpha", "lags")
    over_rejects_with_time_effects = True

    @classmethod
    def from_options(
        cls,
        options: CointegrationOptions,
        relation: Relation,
        series: list[Array],
        length: int,
        report: Report,
    ) -> Self:
        leads, lags = require_integer("leads", options.leads, 0, MAX_LAGS), options.lags
        if isinstance(lags, tuple | list):
            if len(lags) != 2:
                raise XPanelError("A range of lags is a pair, such as lags=(0, 2).")
            rule = LagRule.read("aic", lags[1], length)
            fewest = require_integer("The lower end of lags", lags[0], 0, rule.most)
            rule, scale = replace(rule, fewest=fewest), _typical_scale(series[0])
        else:
            rule = LagRule.read(lags, options.max_lags, length, cls.default_lags)
            scale = 1.0
        rule = rule.settled(series[0], _regression_size(relation, leads), report)
        walks = typical_walks(relation, series, length, with_loadings=True)
        test = cls(relation, rule, options.bandwidth_for(length), walks, leads, scale)
        pooled_lags = test._mean_lags(series)
        if rule.criterion:
            template = "{lags} in Pt and Pa, the units' mean rounded down"
            report.setting("pooled_lags", template, lags=pooled_lags)
        return replace(test, pooled_lags=pooled_lags)

    def _mean_lags(self, series: list[Array]) -> int:
        if self.rule.criterion is None:
            return self.rule.most
        terms, used = gather_units(self.unit_terms, series)
        lags = terms[..., self.by_unit.index("lags")]
        mean = ratio(np.sum(lags, axis=1, where=used), used.sum(axis=1))
        return shared_choice(mean.astype(int), "their lags")

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        response, *regressors = super().simulate(rng, shape)
        return [self.scale * response, *regressors]

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        """Those in `by_unit`, and then the sums of the regression with the pooled lags."""
        model = _ErrorCorrectionModel(self, series)
        lags = model.choose_lags()
        own, own_a1 = model.fit(lags)
        pooled, a1 = own, own_a1
        if (lags != self.pooled_lags).any():
            pooled, a1 = model.fit(np.full(lags.shape, self.pooled_lags))
        squares, cross, _ = pooled.partial_products()
        group = [own.t, own.df * ratio(own.last_param, own_a1), own.last_param, lags]
        panel = [squares, ratio(cross, a1), ratio(pooled.ssr, a1**2), pooled.df]
        return np.stack([*group, *panel], axis=-1), own.usable & pooled.usable

    def statistics(self, sums: Array, n_units: Array) -> Array:
        gt, ga, _, _, squares, cross, ssr, df = np.moveaxis(sums / n_units[..., None], -1, 0)
        alpha = cross / squares
        return np.stack([gt, ga, alpha * np.sqrt(n_units * squares * df / ssr), df * alpha], -1)

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        """The z scores of ``xtwest``, whose moments are for linear relations."""
        if self.relation.is_polynomial:
            return stats * np.nan
        mean, variance = tables.westerlund_moments(self.relation.trend, len(self.relation.degrees))
        root_n = np.sqrt(n_units)[:, None]
        # As a pooled t ratio, Pt has that factor already.
        scaled = np.where([name == "Pt" for name in self.hypothesis.tails], 1, root_n) * stats
        return (scaled - root_n * mean) / np.sqrt(variance)

    def excess_by_unit(
        self, by_unit: dict[str, Array], used: Array, simulated: list[NullDistribution]
    ) -> dict[str, Array]:
        means, _ = tables.westerlund_moments(self.relation.trend, sum(self.relation.degrees))
        return {"Gt": means[0] - by_unit["t"]}

    def reported(
        self, stats: Array, scores: Array, simulated: list[NullDistribution]
    ) -> tuple[Array, dict[str, Array]]:
        """The raw statistics, with their z scores as details."""
        names = [f"z_{name}" for name in self.hypothesis.tails]
        return stats, dict(zip(names, scores.T, strict=True))


def _regression_size(relation: Relation, leads: int) -> RegressionSize:
    """The fixed columns are the deterministic terms, the lagged levels, and x's later changes."""
    n_levels, n_bases = 1 + sum(relation.degrees), len(relation.degrees)
    n_fixed = unit.TRENDS.index(relation.trend) + n_levels + (leads + 1) * n_bases
    return RegressionSize(n_fixed, 1 + n_bases, leads)


def _typical_scale(response: Array) -> float:
    """The median standard deviation of the units' differences, rounded to a power of two."""
    variances = variances_of_changes(response)
    median = np.nanmedian(np.where(variances > 0, variances, np.nan), axis=1)
    return 2.0 ** shared_choice(np.round(np.log2(median) / 2), "their scale")


class _ErrorCorrectionModel:
    """The columns of the error-correction regression, for a block of units."""

    def __init__(self, test: Westerlund, series: list[Array]) -> None:
        self.test, trend = test, test.relation.trend
        series = [unit.demeaned(each, trend) for each in series]
        self.y = series[0]
        self.lagged_y, *lagged_x = (shift(each, 1) for each in series)
        self.levels = [*unit.deterministics(trend, series[0].shape[2]), *lagged_x]
        self.dy, *self.dy_lags = shifts(difference(series[0]), test.rule.window)
        window, n_ahead = range(-test.leads, test.rule.most + 1), test.leads + 1
        dx = [shifts(difference(base), window) for base in test.relation.bases(series)]
        # The leads and the current differences; and for each lag, every regressor's difference.
        self.dx_leads = [column for each in dx for column in each[:n_ahead]]
        self.dx_lags = list(zip(*(each[n_ahead:] for each in dx), strict=True))

    def fit(self, lags: Array) -> tuple[unit.UnitFit, Array]:
        """Each unit's regression with these `lags`, and its a(1).

        That is the long-run standard deviation of the error plus the terms in the regressors'
        differences, over that of the response's difference.
        """
        leading, fit = self._regress(lags)
        params = fit.params
        errors = self.dy - unit.fitted(leading, params) - params[..., -1:] * self.lagged_y
        dy = unit.demeaned(self.dy) if self.test.relation.trend == "ct" else self.dy
        of_errors = unit.long_run_variance(errors, self.test.bandwidth)
        of_dy = unit.long_run_variance(dy, self.test.bandwidth)
        return fit, np.sqrt(np.abs(ratio(of_errors, of_dy)))

    def choose_lags(self) -> Array:
        """Each unit's number of lags."""
        rule = self.test.rule
        if rule.fewest is not None:
            return self._lags_as_in_xtwest(rule.fewest)
        fixed = [*self.levels, *self.dx_leads, self.lagged_y]
        size = _regression_size(self.test.relation, self.test.leads)
        limits = rule.limits(self.y, size)
        if rule.criterion is None:
            return limits
        lagged = []
        for lag, (dy, dx) in enumerate(zip(self.dy_lags, self.dx_lags, strict=True), start=1):
            lagged += [unit.where_included(column, lag <= limits) for column in (dy, *dx)]
        return rule.choose(unit.fit_units([*fixed, *lagged, self.dy]), size, limits)

    def _lags_as_in_xtwest(self, fewest: int) -> Array:
        """By the Gaussian AIC of each order on its own rows. Of equals, the longest is taken."""
        most, scores = self.test.rule.most, []
        for lags in range(most, fewest - 1, -1):
            _, fit = self._regress(np.full(self.y.shape[:2], lags))
            deviance = fit.n * (np.log(2 * np.pi * ratio(fit.ssr, fit.n) + 1e-300) + 1)
            scores.append(np.where(fit.usable, deviance + 2 * (fit.n - fit.df), np.inf))
        return most - np.argmin(scores, axis=0)

    def _regress(self, lags: Array) -> tuple[list[Array], unit.UnitFit]:
        """The regressors that come before the differences of x, and the regression."""
        leading, dx_lags = list(self.levels), []
        for lag, (dy, dx) in enumerate(zip(self.dy_lags, self.dx_lags, strict=True), start=1):
            leading.append(unit.where_included(dy, lag <= lags))
            dx_lags += [unit.where_included(column, lag <= lags) for column in dx]
        return leading, unit.fit_units([*leading, *self.dx_leads, *dx_lags, self.lagged_y, self.dy])
