"""`xp.granger_test`, and Dumitrescu and Hurlin's test: the mean of the units' Wald statistics.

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

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, require_choice, require_integer
from xpanel._utils.messages import listing
from xpanel._utils.notes import Report
from xpanel.covariance.autoregression import kendall_bias
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, keep_units, run_test
from xpanel.diagnostics.causality.jks import half_panel_wald
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics, statistics_of
from xpanel.diagnostics.core.common_shocks import less_period_effects, without_constant_units
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS
from xpanel.diagnostics.core.inputs import balanced_span, only_units
from xpanel.diagnostics.core.relation import deterministic_terms, require_identified
from xpanel.diagnostics.dependence.cd import warn_of_dependence
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.formula.spec import Term
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.resampling.var import Streams, UnitVAR, spare_lags
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import masked, over_time, shifts

_BURN_IN, _MAX_ROOT = 20, 0.98
# With the units' dynamics fully shrunk the test over-rejects in wide panels, and with none it
# hardly ever rejects.
_RAW_SHARE = 1 / 3

OfSeries = Callable[[list[Array]], Array]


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
    """Test that the regressors' past does not help to predict the response, in any unit.

    `xp.granger_test` describes the arguments.
    """
    test = "dh" if test is None else test
    require_choice("test", test, ("dh", "jks"))
    lags = require_integer("lags", 1 if lags is None else lags, 1, MAX_LAGS)
    spec = parse(formula)
    causes = [term.label for term in spec.plain_terms if term.factors]
    if spec.directives or spec.breaks or not causes:
        raise FormulaError("The Granger test takes plain variables, as in 'diff(y) ~ diff(x)'.")
    panel = open_panel(data, spec.names, entity, time, freq)
    chosen = Bootstrap.read(bootstrap, seed, panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        trend, timed = deterministic_terms(design, "The Granger test")
        named = {c.label: c.values for c in design.regressors if c.term != Term(())}
        require_identified(design, named | {spec.response.label: design.response}, trend, timed)
        series = [over_time(each, design.layout) for each in (design.response, *named.values())]
        if timed:
            series[0] = without_constant_units(series[0])
            series = [less_period_effects(each, design.mask, trend) for each in series]
            report.setting("period_means", "subtracted", subtracted=True)
        experiment = Granger(lags, trend, len(series) - 1)
        pieces, used = gather_units(experiment.pieces, series)
        dropped = keep_units(used, np.maximum(design.periods, design.units), panel.layout, report)
        residuals = map_units(lambda series: unit.residuals(experiment.columns(series)), series)
        dynamics = gather_units(experiment.dynamics, series)
        dynamics = np.mean(dynamics, axis=1, where=used[..., None])
        report.warn(
            "persistent",
            f"{spec.response.label} is very persistent, and with a unit root this test "
            "over-rejects. Test the differences.",
            dynamics[:, 0] > 0.9,
        )
        report.setting("lags", "{lags}", lags=lags, criterion=None, leads=0)

        # The simulated null has one set of rounded roots, which is too rough for real dynamics.
        serial = Correlations(np.broadcast_to(series[0], panel.shape), used).are_serial
        draws = chosen.number(
            residuals, used, panel, report, shared_choice(serial, "their dynamics")
        )
        if not draws:
            warn_of_dependence(residuals, used, report, "Pass bootstrap=499.")

        def bootstrapped(stats: Array, kept: list[Array], statistics: OfSeries) -> Array:
            slices = ([each[index, None] for each in kept] for index in range(len(stats)))
            nulls = (_null(experiment, each, timed, statistics) for each in slices)
            return chosen.pvalues(stats, nulls, ["upper"] * stats.shape[1], draws, kept[0][0].size)

        if test == "jks":
            complete = [masked(each, design.mask) for each in series]
            kept = [balanced_span(s, used, panel, "This test", "test='dh'")[0] for s in complete]
            fit, q = half_panel_wald(kept, lags, trend), experiment.n_restrictions
            stats = fit.wald[:, None]
            pvalues = special.chdtrc(q, stats)
            if draws:
                pvalues = bootstrapped(
                    stats, kept, lambda drawn: half_panel_wald(drawn, lags, trend).wald[:, None]
                )
            labels = [f"lag({name}, {lag + 1})" for name in named for lag in range(lags)]
            details = dict(zip(labels, fit.params.T, strict=True))
            details |= {"wald_xtgrangert": fit.classical, "wald_het": fit.heteroskedastic}
            limit = special.chdtrc(q, stats)
            return Outcome(stats, pvalues, limit, used, dropped, {}, details)

        stats = experiment.combine(null.sum_pieces(pieces, used), used.sum(axis=1))
        if draws:
            kept = [only_units(np.broadcast_to(each, panel.shape), used) for each in series]
            pvalues = bootstrapped(stats, kept, partial(statistics_of, experiment))
        else:
            kinds = zip(dynamics, null.patterns_of(series[0], used), strict=True)
            laws = [null.simulated_law(experiment.resembling(row), each) for row, each in kinds]
            pvalues = null.simulated_pvalues(stats, laws, ["upper"] * 3)
        pvalues = pvalues[:, [2, 2, 2]]
        wald, df, q = pieces[..., 0], pieces[..., 1], experiment.n_restrictions
        by_unit = {"wald": wald, "pvalue": special.fdtrc(q, df, np.maximum(wald, 0) / q)}
        return Outcome(
            stats, pvalues, special.ndtr(-stats) * [np.nan, 1, 1], used, dropped, by_unit
        )

    hypothesis = Hypothesis(
        "Dumitrescu-Hurlin test" if test == "dh" else "Juodis-Karavias-Sarafidis test",
        f"in no unit does {listing(causes)} Granger-cause {spec.response.label}",
        "in some units it does",
        dict.fromkeys(("Wbar", "Zbar", "Ztilde") if test == "dh" else ("Wald",), "upper"),
    )
    return run_test(panel, hypothesis, spec.text, compute)


def _null(experiment: Granger, series: list[Array], timed: bool, of_series: OfSeries) -> Statistics:
    """Each unit's VAR, in which the response depends on its own past alone."""
    series = [unit.about_its_terms(each, experiment.trend) for each in series]
    causes = np.arange(len(series)) > 0
    order = experiment.lags + spare_lags(series[0])
    process = UnitVAR.fit(series, order, causes).shrunk(_RAW_SHARE).stable(_MAX_ROOT)

    def statistics(streams: Streams) -> Array:
        drawn = [path + 0 * real for path, real in zip(process.draw(streams), series, strict=True)]
        if timed:
            drawn = [less_period_effects(each, each == each, experiment.trend) for each in drawn]
        return of_series(drawn)

    return statistics


@dataclass(frozen=True)
class Granger:
    """The test with its settings.

    A Wald statistic is an F only with strictly exogenous regressors. So the null is simulated from
    AR(1) series with the data's `ar_params`, and the causes' `correlations` with the response's
    shocks.
    """

    lags: int
    trend: str
    n_causes: int
    ar_params: tuple[float, ...] = ()
    correlations: tuple[float, ...] = ()

    @property
    def n_restrictions(self) -> int:
        return self.lags * self.n_causes

    def columns(self, series: list[Array]) -> list[Array]:
        window = range(self.lags + 1)
        lagged = [shifts(unit.about_its_mean(each, self.trend), window) for each in series]
        terms = unit.deterministics(self.trend, series[0].shape[2])
        return [*terms, *(column for each in lagged for column in each[1:]), lagged[0][0]]

    def pieces(self, series: list[Array]) -> tuple[Array, Array]:
        """Each Wald statistic, its degrees of freedom, and its mean and variance as an F."""
        columns, q = self.columns(series), self.n_restrictions
        fit = unit.fit_units(columns)
        wald = ratio(fit.ssr_with_first(len(columns) - 1 - q) - fit.ssr, fit.variance)
        usable, df = fit.usable & (fit.df > 4), np.maximum(fit.df, 5)
        variance = 2 * q * df**2 * (q + df - 2) / ((df - 2) ** 2 * (df - 4))
        pieces = np.stack([wald, df, q * df / (df - 2), variance], axis=-1)
        return pieces, usable & diagonal(fit.triangle).all(axis=-1)

    def combine(self, sums: Array, n_units: Array) -> Array:
        (total, _, mean, variance), q = np.moveaxis(sums, -1, 0), self.n_restrictions
        limit = (total - n_units * q) / np.sqrt(2 * n_units * q)
        return np.stack([total / n_units, limit, (total - mean) / np.sqrt(variance)], axis=-1)

    def dynamics(self, series: list[Array]) -> Array:
        """Each unit's bias-corrected AR(1) roots, and then the correlations of its shocks."""
        ar_params, shocks = [], []
        for each in series:
            columns = replace(self, lags=1).columns([each])
            fit = unit.fit_units(columns)
            root = fit.params[..., -1]
            ar_params.append(root + kendall_bias(root, np.maximum(fit.df, 5)))
            shocks.append(np.nan_to_num(columns[-1] - unit.fitted(columns[:-1], fit.params)))
        shocks = [ratio(each, np.linalg.norm(each, axis=2, keepdims=True)) for each in shocks]
        correlations = [np.vecdot(shocks[0], each) for each in shocks[1:]]
        return np.stack(np.broadcast_arrays(*ar_params, *correlations), axis=-1)

    def resembling(self, dynamics: Array) -> Granger:
        """Rounding lets similar panels share one simulation."""
        ar_params, correlations = np.split(dynamics, [self.n_causes + 1])
        correlations = np.round(5 * correlations) / 5
        correlations /= max(np.linalg.norm(correlations) / 0.95, 1)
        ar_params = np.clip(np.round(ar_params, 1), -0.9, 1)
        return replace(self, ar_params=tuple(ar_params), correlations=tuple(correlations))

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        series = rng.standard_normal((_BURN_IN + shape[-1], *shape[:-1], self.n_causes + 1))
        shares = np.array(self.correlations)
        series[..., 0] = series @ np.r_[np.sqrt(1 - shares @ shares), shares]
        for period in range(1, len(series)):
            series[period] += np.array(self.ar_params) * series[period - 1]
        return list(np.ascontiguousarray(series[_BURN_IN:].swapaxes(0, -1)))
