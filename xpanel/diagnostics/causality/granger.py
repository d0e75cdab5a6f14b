r"""`xp.granger_test`, and Dumitrescu and Hurlin's test of Granger causality.

**Regression.** Each unit has its own, with p lags of the response and of each cause x:

.. math:: y_{it} = d_{it} + \sum_{j=1}^{p} c_{ij} y_{i,t-j}
    + \sum_{j=1}^{p} b_{ij}' x_{i,t-j} + e_{it}

**Null.** Every :math:`b_{ij}` is zero, which makes q restrictions in each unit.

**Statistics.** Wbar is the mean of the units' Wald statistics. Zbar standardises it by the moments
of a chi-squared with q degrees of freedom, and Ztilde by those of q times an F. All three get the
p-value of Ztilde, from a bootstrap or else from a simulation; `core.null` decides.

`jks` has the pooled test, which is run on the same units and has the same bootstrap.

References
----------
Dumitrescu and Hurlin (2012), Economic Modelling 29, 1450-1460.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, require_choice, require_integer
from xpanel._utils.messages import listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.autoregression import kendall_bias
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, report_dropped, run_test
from xpanel.diagnostics.causality.jks import half_panel_wald
from xpanel.diagnostics.core import influence, null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS
from xpanel.diagnostics.core.inputs import (
    balanced_span,
    less_period_effects,
    only_units,
    record_period_means,
    without_constant_units,
)
from xpanel.diagnostics.core.relation import (
    deterministic_terms,
    periods_given,
    regressors_by_label,
    require_identified,
)
from xpanel.formula.design import Design, build_design
from xpanel.formula.parser import parse
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.resampling import null_simulation as simulation
from xpanel.resampling.null_bootstrap import Bootstrap, NullSampler
from xpanel.resampling.var import Streams, UnitVAR, spare_lags
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import masked, over_time, shifts

# With fewer residual degrees of freedom, an F has no variance.
_MIN_DF = 5

GRANGER_PERSISTENCE = NoteKind(
    "granger_persistence",
    "warning",
    "{variable} is very persistent, and with a unit root the Granger test over-rejects.",
    "Test the differences.",
)


@within_memory("The test")
def granger_test(
    formula: Any,
    data: Any,
    *,
    test: str | None = None,
    lags: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test that the regressors Granger-cause the response in no unit. See `xp.granger_test`."""
    test = "dh" if test is None else test
    require_choice("test", test, _TESTS)
    title, statistics, run = _TESTS[test]
    n_lags = require_integer("lags", 1 if lags is None else lags, 1, MAX_LAGS)
    spec = parse(formula)
    causes = [term.label for term in spec.plain_terms if term.factors]
    if spec.directives or spec.breaks or not causes:
        raise FormulaError("The Granger test takes plain variables, as in 'diff(y) ~ diff(x)'.")
    panel = open_panel(data, spec.names, entity, time, freq)
    resampling = Bootstrap.read(bootstrap, seed, panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        return run(_Sample(design, panel, n_lags, resampling, report))

    hypothesis = Hypothesis(
        title,
        f"in no unit does {listing(causes)} Granger-cause {spec.response.label}",
        "in some units it does",
        dict.fromkeys(statistics, "upper"),
    )
    return run_test(panel, hypothesis, spec.text, compute)


@dataclass(frozen=True)
class UnitWald:
    """The units' Wald statistics, as a `SummedTest` of the response and then the causes.

    A Wald statistic is q times an F only with strictly exogenous regressors. So the null is
    simulated from AR(1) series with the data's `ar1` coefficients, and with the `correlations` of
    the causes' shocks with the response's.
    """

    lags: int
    trend: str
    n_causes: int
    ar1: tuple[float, ...] = ()
    correlations: tuple[float, ...] = ()

    @property
    def n_restrictions(self) -> int:
        return self.lags * self.n_causes

    def columns(self, series: list[Array]) -> list[Array]:
        """The regression: deterministic terms, each series' lags in turn, and the response."""
        lagged = [shifts(unit.demeaned(each, self.trend), range(self.lags + 1)) for each in series]
        deterministic = unit.deterministics(self.trend, series[0].shape[2])
        return [*deterministic, *(column for each in lagged for column in each[1:]), lagged[0][0]]

    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]:
        """The Wald statistic, its degrees of freedom, and the mean and variance of q times an F."""
        columns, q = self.columns(series), self.n_restrictions
        fit = unit.fit_units(columns)
        wald = ratio(fit.ssr_with_first(len(columns) - 1 - q) - fit.ssr, fit.variance)
        df = np.maximum(fit.df, _MIN_DF)
        mean = q * df / (df - 2)
        variance = 2 * q * df**2 * (q + df - 2) / ((df - 2) ** 2 * (df - 4))
        usable = fit.usable & (fit.df >= _MIN_DF) & diagonal(fit.triangle).all(axis=-1)
        return np.stack([wald, df, mean, variance], axis=-1), usable

    def statistics(self, sums: Array, n_units: Array) -> Array:
        """Wbar, Zbar and Ztilde."""
        wald, _, mean, variance = np.moveaxis(sums, -1, 0)
        z_bar = (wald - n_units * self.n_restrictions) / np.sqrt(2 * n_units * self.n_restrictions)
        return np.stack([wald / n_units, z_bar, (wald - mean) / np.sqrt(variance)], axis=-1)

    def dynamics(self, series: list[Array]) -> Array:
        """Each series' bias-corrected AR(1) coefficient, and then the shocks' correlations."""
        ar1, shocks = [], []
        for each in series:
            columns = replace(self, lags=1).columns([each])
            fit = unit.fit_units(columns)
            params = fit.params
            ar1.append(params[..., -1] + kendall_bias(params[..., -1], np.maximum(fit.df, _MIN_DF)))
            errors = np.nan_to_num(columns[-1] - unit.fitted(columns[:-1], params))
            shocks.append(ratio(errors, np.linalg.norm(errors, axis=2, keepdims=True)))
        correlations = [np.vecdot(shocks[0], each) for each in shocks[1:]]
        return np.stack(np.broadcast_arrays(*ar1, *correlations), axis=-1)

    def resembling(self, dynamics: Array) -> UnitWald:
        """The test whose null has these `dynamics`, rounded so that similar panels share it."""
        ar1, correlations = np.split(dynamics, [self.n_causes + 1])
        correlations = np.round(5 * correlations) / 5
        correlations /= max(np.linalg.norm(correlations) / tuning.GRANGER_NULL_MAX_CORRELATION, 1)
        ar1 = np.clip(np.round(ar1, 1), tuning.GRANGER_NULL_MIN_AR1, 1)
        return replace(self, ar1=tuple(ar1), correlations=tuple(correlations))

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        burn_in, correlations = tuning.GRANGER_BURN_IN, np.array(self.correlations)
        # Time comes first, so that each step of the recursion is contiguous.
        paths = rng.standard_normal((burn_in + shape[-1], *shape[:-1], self.n_causes + 1))
        paths[..., 0] = paths @ np.r_[np.sqrt(1 - correlations @ correlations), correlations]
        for period in range(1, len(paths)):
            paths[period] += np.array(self.ar1) * paths[period - 1]
        return list(np.ascontiguousarray(paths[burn_in:].swapaxes(0, -1)))


class _Sample:
    """The steps that both tests take first, on one group of slices.

    Attributes
    ----------
    series : list of array
        The response and then the `causes`, less any time effects.
    terms, used, dropped : array
        From the units' own regressions.
    dynamics : array
        The mean over units of `UnitWald.dynamics`.
    draws : int
        Of the bootstrap; 0 if there is none.
    """

    def __init__(
        self, design: Design, panel: Panel, lags: int, bootstrap: Bootstrap, report: Report
    ) -> None:
        self.panel, self.mask, self._bootstrap = panel, design.mask, bootstrap
        self.report = report
        trend, self._time_effects = deterministic_terms(design, "The Granger test")
        causes, response = regressors_by_label(design), design.spec.response.label
        require_identified(design, causes | {response: design.response}, trend, self._time_effects)
        series = [over_time(each, design.layout) for each in (design.response, *causes.values())]
        if self._time_effects:
            series[0] = without_constant_units(series[0])
            series = [less_period_effects(each, design.mask, trend) for each in series]
            record_period_means(report)
        self.series, self.causes = series, list(causes)

        self.test = test = UnitWald(lags, trend, len(causes))
        self.terms, used = gather_units(test.unit_terms, series)
        self.used = used
        self.dropped = report_dropped(used, periods_given(design), panel.layout, report)
        self.dynamics = np.mean(gather_units(test.dynamics, series), axis=1, where=used[..., None])
        is_persistent = self.dynamics[:, 0] > tuning.GRANGER_PERSISTENT_AR1
        report.add(GRANGER_PERSISTENCE, is_persistent, variable=response)
        report.setting("lags", "{lags}", lags=lags, criterion=None, leads=0)

        # The simulated null has one rounded AR(1) for all units, too rough for real dynamics.
        of_response = Correlations(np.broadcast_to(series[0], panel.shape), used)
        needed = shared_choice(of_response.are_autocorrelated, "their dynamics")
        residuals = map_units(lambda series: unit.residuals(test.columns(series)), series)
        self.draws = null.choose_draws(bootstrap, residuals, used, panel, report, needed=needed)
        if not self.draws:
            null.warn_of_dependence(residuals, used, report, null.USE_BOOTSTRAP)

    def bootstrap_pvalues(
        self, stats: Array, series: list[Array], statistics: Callable[[list[Array]], Array]
    ) -> Array:
        """The p-values of `stats`, which are the `statistics` of these `series`."""
        samplers = (self._null_sampler(each, statistics) for each in null.each_slice(series))
        tails = ["upper"] * stats.shape[1]
        return self._bootstrap.run(stats, samplers, tails, self.draws, series[0][0].size)[0]

    def _null_sampler(
        self, series: list[Array], statistics: Callable[[list[Array]], Array]
    ) -> NullSampler:
        """Draws from each unit's VAR, in which the response depends on its own past alone."""
        trend = self.test.trend
        series = [unit.detrended(each, trend) for each in series]
        is_cause = np.arange(len(series)) > 0
        var = UnitVAR.fit(series, self.test.lags + spare_lags(series[0]), is_cause)
        var = var.shrunk(tuning.GRANGER_UNSHRUNK_SHARE).stable(tuning.GRANGER_BOOTSTRAP_MAX_ROOT)

        def draw(streams: Streams) -> Array:
            # Adding zero times the data gives each path their gaps.
            drawn = [path + 0 * real for path, real in zip(var.draw(streams), series, strict=True)]
            if self._time_effects:
                drawn = [less_period_effects(each, ~np.isnan(each), trend) for each in drawn]
            return statistics(drawn)

        return draw


def _dumitrescu_hurlin(sample: _Sample) -> Outcome:
    test, used = sample.test, sample.used
    stats = simulation.statistics_from_terms(test, sample.terms, used)
    if sample.draws:
        shape = sample.panel.shape
        kept = [only_units(np.broadcast_to(each, shape), used) for each in sample.series]
        statistics = partial(simulation.statistics_from_series, test)
        pvalues = sample.bootstrap_pvalues(stats, kept, statistics)
    else:
        patterns = simulation.observation_patterns(sample.series[0], used)
        nulls = list(map(simulation.simulate_null, map(test.resembling, sample.dynamics), patterns))
        pvalues = simulation.simulated_pvalues(stats, nulls, ["upper"] * 3)
    of_z_tilde = pvalues[:, [2, 2, 2]]
    asymptotic = special.ndtr(-stats) * [np.nan, 1, 1]  # Wbar is not standardised.
    wald, df, q = sample.terms[..., 0], sample.terms[..., 1], test.n_restrictions
    by_unit = {"wald": wald, "pvalue": special.fdtrc(q, df, np.maximum(wald, 0) / q)}
    excess, either = wald - sample.terms[..., 2], np.fmin(pvalues, asymptotic)[:, 2]
    influence.report_dominant_unit("Wbar", excess, used, either, sample.panel.layout, sample.report)
    return Outcome(stats, of_z_tilde, asymptotic, used, sample.dropped, by_unit)


def _juodis_karavias_sarafidis(sample: _Sample) -> Outcome:
    test, used, panel = sample.test, sample.used, sample.panel
    complete = [masked(each, sample.mask) for each in sample.series]
    balanced = [balanced_span(each, used, panel, "This test", "test='dh'")[0] for each in complete]

    def wald(series: list[Array]) -> Array:
        return half_panel_wald(series, test.lags, test.trend).wald[:, None]

    fit = half_panel_wald(balanced, test.lags, test.trend)
    stats = fit.wald[:, None]
    asymptotic = special.chdtrc(test.n_restrictions, stats)
    pvalues = sample.bootstrap_pvalues(stats, balanced, wald) if sample.draws else asymptotic
    labels = [f"lag({name}, {lag + 1})" for name in sample.causes for lag in range(test.lags)]
    details = dict(zip(labels, fit.params.T, strict=True))
    details |= {"wald_xtgrangert": fit.classical, "wald_het": fit.heteroskedastic}
    return Outcome(stats, pvalues, asymptotic, used, sample.dropped, details=details)


# Each test's title, its statistics and its function.
_TESTS = {
    "dh": ("Dumitrescu-Hurlin test", ("Wbar", "Zbar", "Ztilde"), _dumitrescu_hurlin),
    "jks": ("Juodis-Karavias-Sarafidis test", ("Wald",), _juodis_karavias_sarafidis),
}
