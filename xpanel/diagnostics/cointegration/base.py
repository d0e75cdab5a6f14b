"""What the tests of no cointegration share: their options, and the steps of all but the CCE test.

Pedroni's, Kao's and Westerlund's statistics are functions of sums over units. Their p-values are
from a bootstrap, or else from a simulation of independent random walks like a typical unit's;
`core.null` decides.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.base import Hypothesis, Outcome, report_dropped
from xpanel.diagnostics.core import influence, null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import LagRule, RegressionSize
from xpanel.diagnostics.core.drifts import typical_walks
from xpanel.diagnostics.core.inputs import (
    count_observed,
    less_common_path,
    mean_length,
    only_units,
    record_period_means,
)
from xpanel.diagnostics.core.relation import Relation, periods_given, read_relation
from xpanel.formula.design import build_design
from xpanel.formula.spec import ModelSpec
from xpanel.panel.panel import Panel
from xpanel.resampling import null_simulation as simulation
from xpanel.resampling.null_bootstrap import Bootstrap, NullSampler
from xpanel.resampling.null_simulation import NullDistribution, RandomWalks
from xpanel.resampling.var import Streams, UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import difference

NO_COINTEGRATION = "no unit is cointegrated"
SERIES_DRIFT = "The series drift"

ROUGH_NULL = NoteKind(
    "rough_null",
    "warning",
    "{reason}, which the simulated null copies only roughly, so the p-values may be far off.",
    null.USE_BOOTSTRAP,
    brief="{reason}, so the simulated p-values may be far off.",
)
SIZE_WITH_TIME_EFFECTS = NoteKind(
    "size_with_time_effects",
    "note",
    "With time effects, Westerlund's tests and Pedroni's panel v can over-reject.",
    "Confirm a rejection with bootstrap=499.",
)


@dataclass(frozen=True)
class CointegrationOptions:
    """The arguments of `xp.coint_test`. Those of the lags are checked once T is known."""

    spec: ModelSpec
    context: Mapping[str, Any]
    trend: str | None
    lags: Any
    max_lags: int | None
    leads: int
    factors: int | None
    bandwidth: float | None
    bootstrap: Bootstrap

    def bandwidth_for(self, length: int) -> float:
        """The user's bandwidth, or else the default for series of this `length`."""
        if self.bandwidth is None:
            return unit.default_bandwidth(length)
        return float(self.bandwidth)


@dataclass(frozen=True)
class CointegrationTest(ABC):
    """A test with its settings, as a `SummedTest`. Its null is simulated from the `walks`.

    Attributes
    ----------
    by_unit
        The names of the first of a unit's terms, which are reported.
    unscaled
        The statistics that add up units without scaling them, so that large ones count for more.
    pools_slopes
        Whether the cointegrating regression has one set of slopes for all units.
    over_rejects_with_time_effects
        Whether that is so of any of its statistics, under the simulated null.
    standardised_by_simulation
        Whether the reported statistics need the simulated null, even beside a bootstrap.
    """

    relation: Relation
    rule: LagRule
    bandwidth: float
    walks: RandomWalks

    hypothesis: ClassVar[Hypothesis]
    default_lags: ClassVar[int | str] = 1
    by_unit: ClassVar[tuple[str, ...]] = ()
    unscaled: ClassVar[tuple[str, ...]] = ()
    pools_slopes: ClassVar[bool] = False
    over_rejects_with_time_effects: ClassVar[bool] = False
    standardised_by_simulation: ClassVar[bool] = False

    @classmethod
    def run(cls, options: CointegrationOptions, panel: Panel, report: Report) -> Outcome:
        """The test of one group of slices."""
        design = build_design(options.spec, panel, options.context)
        relation, levels, time_effects = read_relation(
            design, options.trend, report, cls.pools_slopes
        )
        if time_effects:
            record_period_means(report)
        series = _series(relation, levels, time_effects)
        unit.record_trend(report, relation.trend)
        test = cls.from_options(options, relation, series, mean_length(design.periods), report)
        terms, used = gather_units(test.unit_terms, series)
        dropped = report_dropped(used, periods_given(design), panel.layout, report)
        stats = simulation.statistics_from_terms(test, terms, used)

        tails, bootstrap = list(cls.hypothesis.tails.values()), options.bootstrap
        changes = [difference(each) for each in (*relation.bases(series), series[0])]
        shocks = map_units(lambda changes: unit.residuals([ONE, *changes]), changes)
        obstacle = test._obstacle_to_simulation(time_effects)
        draws = null.choose_draws(bootstrap, shocks, used, panel, report, needed=bool(obstacle))
        simulated = []
        if cls.standardised_by_simulation or not draws:
            simulated = test._simulated_nulls(series[0], used)
        if draws:
            kept = [only_units(level, used) for level in levels]
            samplers = (test._null_sampler(each, time_effects) for each in null.each_slice(kept))
            cells = kept[0][0].size
            pvalues, _ = bootstrap.run(stats, samplers, tails, draws, cells, extrapolate=False)
        else:
            pvalues = simulation.simulated_pvalues(stats, simulated, tails)
            if obstacle:
                report.add(ROUGH_NULL, reason=obstacle)
            elif time_effects and cls.over_rejects_with_time_effects:
                report.add(SIZE_WITH_TIME_EFFECTS)
            null.warn_of_dependence(shocks, used, report, null.USE_BOOTSTRAP)

        unit.record_bandwidth(report, test.bandwidth)
        scores = test.asymptotic_scores(stats, used.sum(axis=1))
        reported, details = test.reported(stats, scores, simulated)
        by_unit = {name: terms[..., place] for place, name in enumerate(cls.by_unit)}
        asymptotic = simulation.tail_probability(scores, tails)
        if cls.unscaled:
            weights = variances_of_changes(series[0])
            names = " and ".join(cls.unscaled)
            influence.report_heavy_unit(names, weights, used, panel.layout, report)
        for name, excess in test.excess_by_unit(by_unit, used, simulated).items():
            pvalue = pvalues[:, list(cls.hypothesis.tails).index(name)]
            influence.report_dominant_unit(name, excess, used, pvalue, panel.layout, report)
        return Outcome(reported, pvalues, asymptotic, used, dropped, by_unit, details)

    @classmethod
    def from_options(
        cls,
        options: CointegrationOptions,
        relation: Relation,
        series: list[Array],
        length: int,
        report: Report,
    ) -> Self:
        """The test with the settings that the options and these series call for."""
        rule = LagRule.read(options.lags, options.max_lags, length, cls.default_lags)
        rule = rule.settled(series[0], RegressionSize.of_adf("n"), report)
        walks = typical_walks(relation, series, length, with_loadings=False)
        return cls(relation, rule, options.bandwidth_for(length), walks)

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        return self.relation.with_powers(self.walks.draw(rng, shape))

    @abstractmethod
    def unit_terms(self, series: list[Array]) -> tuple[Array, Array]: ...

    @abstractmethod
    def statistics(self, sums: Array, n_units: Array) -> Array: ...

    def asymptotic_scores(self, stats: Array, n_units: Array) -> Array:
        """The statistics on the standard normal scale of their limit; NaN if none is tabulated."""
        return stats * np.nan

    def reported(
        self, stats: Array, scores: Array, simulated: list[NullDistribution]
    ) -> tuple[Array, dict[str, Array]]:
        """The statistics as the user sees them, and the test's details."""
        return stats, {}

    def excess_by_unit(
        self, by_unit: dict[str, Array], used: Array, simulated: list[NullDistribution]
    ) -> dict[str, Array]:
        """For a statistic that averages the units' own: how far each is below its null mean."""
        return {}

    def _obstacle_to_simulation(self, time_effects: bool) -> str:
        """What a simulation of independent, like units cannot copy, if anything."""
        if time_effects and self.relation.is_polynomial:
            return "A polynomial has time effects"
        if self.walks.drifting and not absorbs_drifts(self.relation):
            return SERIES_DRIFT
        return ""

    def _simulated_nulls(self, response: Array, used: Array) -> list[NullDistribution]:
        """Each slice's null. For the `unscaled` statistics, unequal units count as fewer."""
        is_unscaled = np.isin(list(self.hypothesis.tails), self.unscaled)
        shares = np.ones(len(used))
        if self.unscaled:
            shares = simulation.effective_share(variances_of_changes(response), used)
        nulls = []
        all_patterns = simulation.observation_patterns(response, used)
        for patterns, share in zip(all_patterns, shares, strict=True):
            equal = simulation.simulate_null(self, patterns, 1.0)
            unequal = simulation.simulate_null(self, patterns, share)
            quantiles = np.where(is_unscaled[:, None], unequal.quantiles, equal.quantiles)
            nulls.append(equal._replace(quantiles=quantiles))
        return nulls

    def _null_sampler(self, levels: list[Array], time_effects: bool) -> NullSampler:
        """Draws the statistics of series like one slice's `levels`, but not cointegrated."""
        relation = self.relation
        response, *regressors = _series(relation, levels, time_effects)
        deterministic = unit.deterministics(relation.trend, response.shape[2])
        integrated = null.impose_unit_root(response, [*deterministic, *regressors])
        process = unrelated_walks([levels[0] + integrated - response, *levels[1:]], time_effects)

        def draw(streams: Streams) -> Array:
            drawn = _series(relation, process.draw(streams)[::-1], time_effects)
            return simulation.statistics_from_series(self, drawn)

        return draw


def absorbs_drifts(relation: Relation) -> bool:
    """Whether drifts leave the null as it is: a unit's own trend absorbs those of a linear form."""
    return relation.trend == "ct" and not relation.is_polynomial


def unrelated_walks(levels: list[Array], time_effects: bool) -> UnrelatedWalks:
    """The bootstrap's process for one slice's `levels`. It draws them in reverse order.

    With the response last, adding the regressors to it changes nothing in the null.
    """
    order = min(1 + spare_lags(levels[0]), tuning.COINT_BOOTSTRAP_MAX_ORDER)
    return UnrelatedWalks(levels[::-1], tied=True, timed=time_effects, order=order)


def variances_of_changes(level: Array) -> Array:
    """The variance of each unit's differences."""

    def variance(level: Array) -> Array:
        change = unit.demeaned(difference(level))
        return ratio(np.nansum(change**2, axis=2), count_observed(change))

    return gather_units(variance, level)


def _series(relation: Relation, levels: list[Array], time_effects: bool) -> list[Array]:
    """The response and the regressors' powers, each less any time effects."""
    series = relation.with_powers(levels)
    return less_common_path(series) if time_effects else series
