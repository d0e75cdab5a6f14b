r"""First-generation unit-root tests, which take the units as independent: IPS, Fisher, LLC, Hadri.

**Regression.** The first three fit each unit's ADF regression (`core.dickey_fuller`),

.. math:: \Delta y_{it} = d_{it} + b_i y_{i,t-1}
    + \sum_{j=1}^{p_i} c_{ij} \Delta y_{i,t-j} + e_{it},

and Hadri's test regresses :math:`y_{it}` on the deterministic terms :math:`d_{it}` alone.

**Null.** Every :math:`b_i` is zero. Hadri's null is that every unit is stationary.

**Statistic.** Each is a function of sums over units. A class gives a unit's terms of the sums in
`unit_terms`, and the function in `statistics`. The p-value is from a bootstrap, or else from the
null simulated for the panel's own lengths and gaps; `core.null` decides.

References
----------
Im, Pesaran and Shin (2003), Journal of Econometrics 115, 53-74.
Maddala and Wu (1999), Oxford Bulletin of Economics and Statistics 61, 631-652.
Choi (2001), Journal of International Money and Finance 20, 249-272.
Levin, Lin and Chu (2002), Journal of Econometrics 108, 1-24.
Hadri (2000), Econometrics Journal 3, 148-161.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.base import Hypothesis, Outcome, report_dropped
from xpanel.diagnostics.core import influence, null, tables
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.diagnostics.core.dickey_fuller import LagRule, RegressionSize, dickey_fuller
from xpanel.diagnostics.core.inputs import (
    less_common_path,
    less_period_effects,
    only_units,
    record_period_means,
    without_constant_units,
)
from xpanel.diagnostics.unit_roots.base import (
    ALL_HAVE_A_UNIT_ROOT,
    SOME_ARE_STATIONARY,
    UnitRootOptions,
)
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.resampling import null_simulation as simulation
from xpanel.resampling.null_bootstrap import NullSampler
from xpanel.resampling.var import Streams, UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import difference

# The limiting mean and variance of a KPSS statistic, by the deterministic terms.
_KPSS_MOMENTS = {"c": (1 / 6, 1 / 45), "ct": (1 / 15, 11 / 6300)}

HADRI_SERIAL_CORRELATION = NoteKind(
    "hadri_serial_correlation",
    "note",
    "The series are serially correlated, and Hadri's test then rejects stationary series too, even "
    "with lags.",
    "Use test='cips', whose null is a unit root.",
    brief="Hadri's test over-rejects, since the series are serially correlated.",
)


class _Observed(NamedTuple):
    """A test's statistics, with the series, the units' terms and the units that they came from."""

    stats: Array
    level: Array
    terms: Array
    used: Array


@dataclass(frozen=True)
class FirstGenerationTest(ABC):
    """A test with its settings, as a `SummedTest`.

    The first of a unit's terms are named in `by_unit`, and are reported.
    """

    trend: str
    rule: LagRule
    small_sample: bool

    hypothesis: ClassVar[Hypothesis]
    by_unit: ClassVar[tuple[str, ...]]

    @classmethod
    def run(cls, level: Array, options: UnitRootOptions, panel: Panel, report: Report) -> Outcome:
        """The test of the `level` of one group of slices: ``(batch, unit, time)``."""
        test = cls.from_options(options)
        test.record_settings(level, report)
        if options.demean:
            record_period_means(report)
            level = test.less_time_effects(without_constant_units(level))
        terms, used = gather_units(test.unit_terms, [level])
        dropped = report_dropped(used, options.periods, panel.layout, report)
        stats = simulation.statistics_from_terms(test, terms, used)
        pvalues, critical = test.pvalues(
            _Observed(stats, level, terms, used), options, panel, report
        )
        asymptotic = test.asymptotic_pvalues(stats, used.sum(axis=1))
        either = np.fmin(pvalues, asymptotic)[:, 0]
        test.report_influence(terms, used, either, panel.layout, report)

        by_unit = {name: terms[..., place] for place, name in enumerate(test.by_unit)}
        details = {f"mean_{n}": np.mean(each, axis=1, where=used) for n, each in by_unit.items()}
        details |= null.critical_value_details(critical)
        return Outcome(stats, pvalues, asymptotic, used, dropped, by_unit, details)

    @classmethod
    def from_options(cls, options: UnitRootOptions) -> Self:
        return cls(options.trend, options.rule, options.small_sample)

    @property
    def tails(self) -> list[str]:
        return list(self.hypothesis.tails.values())

    def record_settings(self, level: Array, report: Report) -> None:
        """Record the conventions with which these series are tested."""
        if not self.small_sample:
            report.setting("variances", "without a correction for degrees of freedom")

    @abstractmethod
    def report_influence(
        self, terms: Array, used: Array, pvalue: Array, layout: Layout, report: Report
    ) -> None:
        """Name a unit that carries the first statistic, whose p-value this is."""

    @abstractmethod
    def less_time_effects(self, level: Array) -> Array:
        """The series for ``demean=True``, in the way that suits the test's null."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]: ...

    @abstractmethod
    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]: ...

    @abstractmethod
    def statistics(self, sums: Array, n_units: Array) -> Array: ...

    @abstractmethod
    def pvalues(
        self, observed: _Observed, options: UnitRootOptions, panel: Panel, report: Report
    ) -> tuple[Array, Array]:
        """The p-values, and the first statistic's critical values."""

    def asymptotic_pvalues(self, stats: Array, n_units: Array) -> Array:
        """Unless a test says otherwise, its statistics are standard normal in the limit."""
        return simulation.tail_probability(stats, self.tails)

    def simulated_pvalues(
        self, observed: _Observed, shares: Array, report: Report
    ) -> tuple[Array, Array]:
        """`pvalues` from independent units, with each slice's `effective_share` of them."""
        stats, level, _, used = observed
        null.warn_of_dependence(difference(level), used, report, "Use test='cips'.")
        patterns = simulation.observation_patterns(level, used)
        nulls = [
            simulation.simulate_null(self, *each) for each in zip(patterns, shares, strict=True)
        ]
        critical = [simulation.critical_values(each.quantiles[0], self.tails[0]) for each in nulls]
        return simulation.simulated_pvalues(stats, nulls, self.tails), np.array(critical)


@dataclass(frozen=True)
class DickeyFullerTest(FirstGenerationTest):
    """A test whose null is a unit root. A unit's terms are its ADF t ratio, its lags, and more."""

    by_unit: ClassVar[tuple[str, ...]] = ("t", "lags")

    @abstractmethod
    def further_terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        """The terms that follow the t ratio and the lags."""

    def record_settings(self, level: Array, report: Report) -> None:
        # The default is a criterion, and so the rule stays as it is.
        self.rule.settled(level, RegressionSize.of_adf(self.trend), report)
        super().record_settings(level, report)

    def less_time_effects(self, level: Array) -> Array:
        return less_common_path([level])[0]

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        return [rng.standard_normal(shape).cumsum(axis=-1)]

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        fit, lags = dickey_fuller(series[0], self.trend, self.rule)
        fit = replace(fit, small_sample=self.small_sample)
        terms = [fit.t, lags, *self.further_terms(series[0], fit, lags)]
        return np.stack(terms, axis=-1), fit.usable

    def pvalues(
        self, observed: _Observed, options: UnitRootOptions, panel: Panel, report: Report
    ) -> tuple[Array, Array]:
        stats, level, _, used = observed
        draws = null.choose_draws(options.bootstrap, difference(level), used, panel, report)
        if not draws:
            return self.simulated_pvalues(observed, np.ones(len(stats)), report)
        kept = only_units(level, used)
        samplers = (self._null_sampler(each[None], options.demean) for each in kept)
        return options.bootstrap.run(stats, samplers, self.tails, draws, level[0].size)

    def _null_sampler(self, level: Array, demean: bool) -> NullSampler:
        """Draws the statistics of driftless walks with one slice's dynamics and dependence."""
        level = null.impose_unit_root(level, unit.deterministics(self.trend, level.shape[2]))
        process = UnrelatedWalks([level], tied=False, timed=False, order=1 + spare_lags(level))

        def draw(streams: Streams) -> Array:
            series = process.draw(streams)
            if demean:
                series = less_common_path(series)
            return simulation.statistics_from_series(self, series)

        return draw


@dataclass(frozen=True)
class ImPesaranShin(DickeyFullerTest):
    r"""The sum of the units' t ratios, standardised by the moments in the paper's Table 3.

    .. math:: W_{\bar t} = \sum_i (t_i - E[t_i]) \Big/ \sqrt{\sum_i \text{Var}(t_i)}
    """

    hypothesis = Hypothesis(
        "Im-Pesaran-Shin test", ALL_HAVE_A_UNIT_ROOT, SOME_ARE_STATIONARY, {"Wtbar": "lower"}
    )

    def further_terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        return list(tables.ips_moments(self.trend, fit.n, lags))

    def statistics(self, sums: Array, n_units: Array) -> Array:
        t, _, mean, variance = np.moveaxis(sums, -1, 0)
        return ((t - mean) / np.sqrt(variance))[..., None]

    def report_influence(
        self, terms: Array, used: Array, pvalue: Array, layout: Layout, report: Report
    ) -> None:
        t, _, mean, _ = np.moveaxis(terms, -1, 0)
        influence.report_dominant_unit("Wtbar", mean - t, used, pvalue, layout, report)


@dataclass(frozen=True)
class Fisher(DickeyFullerTest):
    r"""Combinations of the asymptotic p-values :math:`p_i` of the units' t ratios.

    Maddala and Wu's :math:`P = -2 \sum_i \log p_i` is chi-squared with 2N degrees of freedom. Of
    Choi's statistics, Pm is P standardised, Z is :math:`\sum_i \Phi^{-1}(p_i) / \sqrt N`, and L is
    the sum of the logits of :math:`p_i`, scaled to Student's t with 5N + 4 degrees of freedom.
    """

    hypothesis = Hypothesis(
        "Fisher-type ADF test",
        ALL_HAVE_A_UNIT_ROOT,
        SOME_ARE_STATIONARY,
        {"P": "upper", "Pm": "upper", "Z": "lower", "L": "lower"},
    )
    by_unit = ("t", "lags", "pvalue")

    def further_terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        z = tables.dickey_fuller_scores(fit.t, self.trend)
        return [special.ndtr(z), special.log_ndtr(z), z, special.log_ndtr(-z)]

    def statistics(self, sums: Array, n_units: Array) -> Array:
        n = n_units
        _, _, _, log_p, z, log_one_less_p = np.moveaxis(sums, -1, 0)
        logit = (log_p - log_one_less_p) * np.sqrt(3 * (5 * n + 4) / (np.pi**2 * n * (5 * n + 2)))
        return np.stack([-2 * log_p, (-log_p - n) / np.sqrt(n), z / np.sqrt(n), logit], axis=-1)

    def asymptotic_pvalues(self, stats: Array, n_units: Array) -> Array:
        pvalues = super().asymptotic_pvalues(stats, n_units)
        pvalues[:, 0] = special.chdtrc(2 * n_units, stats[:, 0])
        pvalues[:, 3] = special.stdtr(5 * n_units + 4, stats[:, 3])
        return pvalues

    def report_influence(
        self, terms: Array, used: Array, pvalue: Array, layout: Layout, report: Report
    ) -> None:
        log_p = terms[..., 3]
        influence.report_dominant_unit("P", -2 * log_p - 2, used, pvalue, layout, report)


@dataclass(frozen=True)
class LevinLinChu(DickeyFullerTest):
    r"""The adjusted t ratio of one b for all units.

    Let v and e be a unit's lagged level and difference, net of its other regressors and divided by
    its residual standard error. The pooled regression of e on v has n rows, the t ratio t and the
    residual variance :math:`\hat\sigma^2`. Then

    .. math:: t^* = (t - n \bar S \, \text{se}(\hat b) \, \mu^* / \hat\sigma^2) / \sigma^*.

    :math:`\bar S` is the units' mean ratio of long-run to residual standard deviation, by a
    Bartlett kernel of this `bandwidth`. :math:`\mu^*` and :math:`\sigma^*` are from Table 2.
    """

    bandwidth: float

    hypothesis = Hypothesis(
        "Levin-Lin-Chu test",
        ALL_HAVE_A_UNIT_ROOT,
        "all are stationary, with one root",
        {"t*": "lower"},
    )

    @classmethod
    def from_options(cls, options: UnitRootOptions) -> Self:
        kernel_lags = round(tuning.LLC_KERNEL_LAGS_FACTOR * options.length ** (1 / 3))
        return cls(options.trend, options.rule, options.small_sample, kernel_lags + 1.0)

    def record_settings(self, level: Array, report: Report) -> None:
        super().record_settings(level, report)
        unit.record_bandwidth(report, self.bandwidth)

    def report_influence(
        self, terms: Array, used: Array, pvalue: Array, layout: Layout, report: Report
    ) -> None:
        # The pooled b is a mean of the units' own, with the weights v'v.
        influence.report_heavy_unit("t*", terms[..., 2], used, layout, report)

    def further_terms(self, level: Array, fit: unit.UnitFit, lags: Array) -> list[Array]:
        deterministic = unit.deterministics(self.trend, level.shape[2])
        change = unit.residuals([*deterministic, difference(level)])
        variance = fit.variance
        variance_ratio = ratio(unit.long_run_variance(change, self.bandwidth), variance)
        products = [ratio(each, variance) for each in fit.partial_products()]
        return [*products, np.sqrt(np.abs(variance_ratio)), fit.n]

    def statistics(self, sums: Array, n_units: Array) -> Array:
        _, lags, vv, ve, ee, sd_ratios, n = np.moveaxis(sums, -1, 0)
        ssr = ee - ve**2 / vv
        df = n - 1 if self.small_sample else n
        std_error = np.sqrt(ssr / df / vv)
        mu_star, sigma_star = tables.llc_adjustments(self.trend, (n + lags) / n_units + 1)
        bias = n**2 * sd_ratios / n_units / ssr * std_error * mu_star
        return ((ve / vv / std_error - bias) / sigma_star)[..., None]


@dataclass(frozen=True)
class Hadri(FirstGenerationTest):
    r"""The standardised mean of the units' KPSS statistics.

    .. math:: LM_i = T^{-2} \sum_t S_{it}^2 / \hat\sigma_i^2, \qquad
        Z = \sqrt N \, (\overline{LM} - \mu) / \sigma

    :math:`S_{it}` are the partial sums of a unit's residuals, and :math:`\hat\sigma_i^2` is their
    long-run variance, by a Bartlett kernel with the rule's lags. Unless the test is
    `heteroskedastic`, the mean of those variances serves for all units. It has no bootstrap.
    """

    heteroskedastic: bool

    hypothesis = Hypothesis(
        "Hadri test", "every unit is stationary", "some units have a unit root", {"Z": "upper"}
    )
    by_unit = ("lm",)

    @classmethod
    def from_options(cls, options: UnitRootOptions) -> Self:
        return cls(options.trend, options.rule, options.small_sample, options.heteroskedastic)

    def record_settings(self, level: Array, report: Report) -> None:
        template = "{lags}, of a Bartlett kernel" if self.rule.most else "{lags}"
        report.setting("lags", template, lags=self.rule.most, criterion=None, leads=0)
        if not self.heteroskedastic:
            report.setting("long_run_variances", "one for all units")
        super().record_settings(level, report)

    def report_influence(
        self, terms: Array, used: Array, pvalue: Array, layout: Layout, report: Report
    ) -> None:
        kpss, variances, _ = np.moveaxis(terms, -1, 0)
        excess = kpss - _KPSS_MOMENTS[self.trend][0]
        if not self.heteroskedastic:
            excess = excess * variances
        influence.report_dominant_unit("Z", excess, used, pvalue, layout, report)

    def less_time_effects(self, level: Array) -> Array:
        return less_period_effects(level, ~np.isnan(level), self.trend)

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        return [rng.standard_normal(shape)]

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        """The KPSS statistic, its denominator and its numerator."""
        errors = unit.detrended(series[0], self.trend)
        known = ~np.isnan(errors)
        n = known.sum(axis=2)
        df = n - unit.TRENDS.index(self.trend)
        partial_sums = np.cumsum(np.where(known, errors, 0.0), axis=2) * known
        numerator = ratio(np.vecdot(partial_sums, partial_sums), n**2)
        variance = unit.long_run_variance(errors, self.rule.most + 1)
        if self.small_sample:
            variance = variance * ratio(n, df)
        rounding = 1e-12 * np.fmax.reduce(np.abs(series[0]), axis=2)
        usable = (df >= tuning.UNIT_TEST_MIN_DF + self.rule.most) & (variance > rounding**2)
        return np.stack([ratio(numerator, variance), variance, numerator], axis=-1), usable

    def statistics(self, sums: Array, n_units: Array) -> Array:
        kpss, denominators, numerators = np.moveaxis(sums, -1, 0)
        mean, variance = _KPSS_MOMENTS[self.trend]
        lm = kpss / n_units if self.heteroskedastic else numerators / denominators
        return (np.sqrt(n_units / variance) * (lm - mean))[..., None]

    def pvalues(
        self, observed: _Observed, options: UnitRootOptions, panel: Panel, report: Report
    ) -> tuple[Array, Array]:
        stats, level, terms, used = observed
        errors = map_units(lambda level: unit.detrended(level, self.trend), level)
        report.add(HADRI_SERIAL_CORRELATION, Correlations(errors, used).are_autocorrelated)
        shares = np.ones(len(stats))
        if not self.heteroskedastic:  # Units with a large variance then count for more.
            shares = simulation.effective_share(terms[..., 1], used)
        return self.simulated_pvalues(observed, shares, report)
