r"""Bai and Ng's PANIC test of unit roots in what the common factors leave of each series.

**Regression.** In :math:`y_{it} = d_{it} + \lambda_i' F_t + e_{it}` the factors are estimated as
principal components of the differences, so they may be integrated or not. What they leave of the
differences is cumulated to :math:`\hat e_{it}`, which gets an ADF regression with no deterministic
terms.

**Null.** Every unit's idiosyncratic part :math:`e_{it}` has a unit root.

**Statistic.** The mean of the units' ADF t ratios, which rejects in its lower tail. Its p-value is
from a bootstrap, or else from cumulants simulated with as many factors; `core.null` decides.

References
----------
Bai and Ng (2004), Econometrica 72, 1127-1177.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import TIME, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.diagnostics.base import Hypothesis, Outcome, report_dropped
from xpanel.diagnostics.core import null
from xpanel.diagnostics.core.dickey_fuller import LagRule, RegressionSize, dickey_fuller
from xpanel.diagnostics.core.drifts import have_drifts
from xpanel.diagnostics.core.influence import report_dominant_t_ratio
from xpanel.diagnostics.core.inputs import (
    balanced_span,
    observed_periods,
    on_all_units,
    without_constant_units,
)
from xpanel.diagnostics.unit_roots.base import UnitRootOptions
from xpanel.estimators.factor.extraction import most_factors
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.null_bootstrap import NullSampler
from xpanel.resampling.null_simulation import Cumulants, simulate_cumulants, units_to_simulate
from xpanel.resampling.var import Streams, UnrelatedWalks, spare_lags
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.components import common_part, components, factor_criteria

HYPOTHESIS = Hypothesis(
    "PANIC test",
    "every unit's own part, net of the common factors, has a unit root",
    "some are stationary; the series are still I(1) if a factor is",
    {"PANIC": "lower"},
)


def panic_test(given: Array, options: UnitRootOptions, panel: Panel, report: Report) -> Outcome:
    """The test of the `given` levels of one group of slices, which must be balanced."""
    trend, bootstrap, layout = options.trend, options.bootstrap, panel.layout
    moving = without_constant_units(given)
    used = observed_periods(moving) > 0
    dropped = report_dropped(used, options.periods, layout, report, tuning.FACTOR_TEST_MIN_UNITS)
    level, span = balanced_span(moving, used, panel, "PANIC", "test='ips' with demean=True")
    n_slices, n_units, length = level.shape
    # The idiosyncratic parts lack the first period.
    rule = options.rule.settled(level[..., 1:], RegressionSize.of_adf("n"), report)
    options = replace(options, rule=rule)
    n_factors = _number_of_factors(level, options.factors, report)

    t, lags, usable, factor_changes = _idiosyncratic_adf(level, trend, rule, n_factors)
    if not usable.all():
        names = layout.name_units(np.any(on_all_units(~usable, used), axis=0))
        raise PanelError(
            f"With {count(n_factors, 'factor')} and these lags, too little is left of {names}. Use "
            "fewer of either."
        )
    stat = t.mean(axis=1, keepdims=True)

    drifting = trend != "ct" and shared_choice(have_drifts(level), "their drift")
    draws = null.choose_draws(
        bootstrap, np.diff(level), usable, panel, report, needed=drifting, allows_dependence=True
    )
    if draws:
        samplers = (_null_sampler(each[None], options, n_factors, drifting) for each in level)
        pvalue, critical = bootstrap.run(stat, samplers, ["lower"], draws, level[0].size)
    else:
        width = units_to_simulate(n_units, length)
        cumulants = simulated_cumulants(width, length, trend, rule, n_factors)
        pvalue = cumulants.pvalue(stat, n_units)
        critical = np.tile(cumulants.critical_values(n_units), (n_slices, 1))

    # The factors are reported as paths from zero, with steps whose mean square is one.
    steps = np.pad(factor_changes * np.sqrt(length - 1), ((0, 0), (1, 0), (0, 0)))
    paths = np.full((n_slices, panel.shape[2], n_factors), np.nan)
    paths[:, span] = steps.cumsum(axis=1)
    by_unit = {"t": on_all_units(t, used), "lags": on_all_units(lags, used)}
    report_dominant_t_ratio("PANIC", by_unit["t"], used, pvalue, critical, layout, report)
    details = {"n_factors": np.full(n_slices, n_factors), **null.critical_value_details(critical)}
    return Outcome(
        stat, pvalue, None, used, dropped, by_unit, details, {"factors": (paths, (TIME, "factor"))}
    )


def _number_of_factors(level: Array, asked: int | None, report: Report) -> int:
    """The number that was `asked` for, or else that which Bai and Ng's IC2 chooses.

    In small or uneven panels IC2 runs to its limit, and the test would then over-reject. Ahn and
    Horenstein's growth ratio chooses in that case.
    """
    n_slices, n_units, length = level.shape
    most = most_factors(np.array([n_units]), np.array([length - 1]), asked)
    if asked is not None:
        report.setting("factors", "{factors}", factors=most, criterion=None)
        return most
    most = min(most, length // tuning.PANIC_PERIODS_PER_FACTOR)
    if not most:
        report.setting("factors", "0, as the panel is too small for any", factors=0, criterion=None)
        return 0
    change = np.diff(level)
    change -= change.mean(axis=2, keepdims=True)
    sizes = np.full(n_slices, n_units), np.full(n_slices, length - 1)
    criteria = factor_criteria(components(change[..., None], 0)[1], *sizes, most)
    n_factors = shared_choice(criteria["IC2"].argmin(axis=1), "their number of factors")
    criterion, template = "IC2", "{factors}, chosen by Bai and Ng's IC2"
    if n_factors >= most:
        n_factors = shared_choice(criteria["GR"].argmin(axis=1), "their number of factors")
        criterion = "GR"
        template = "{factors}, by Ahn and Horenstein's growth ratio, as IC2 took the most, {most}"
    report.setting("factors", template, factors=n_factors, criterion=criterion, most=most)
    return n_factors


def idiosyncratic(level: Array, trend: str, n_factors: int) -> tuple[Array, Array]:
    """The idiosyncratic parts, which lack the first period; and the factors' differences."""
    change = np.diff(level)
    if trend == "ct":
        change -= change.mean(axis=2, keepdims=True)
    loadings, factor_changes = common_part(change, n_factors)
    return np.cumsum(change - loadings @ factor_changes.mT, axis=2), factor_changes


def _idiosyncratic_adf(
    level: Array, trend: str, rule: LagRule, n_factors: int
) -> tuple[Array, Array, Array, Array]:
    """Each unit's t ratio, its lags and whether it is usable; and the factors' differences."""

    def regress(own: Array, level: Array) -> tuple[Array, Array, Array]:
        fit, lags = dickey_fuller(own, "n", rule)
        more_than_rounding = np.ptp(own, axis=2) > 1e-7 * np.ptp(level, axis=2)
        return fit.t, lags, fit.usable & more_than_rounding

    own, factor_changes = idiosyncratic(level, trend, n_factors)
    t, lags, usable = gather_units(regress, own, level)
    return t, lags, usable, factor_changes


def _null_sampler(
    level: Array, options: UnitRootOptions, n_factors: int, drifting: bool
) -> NullSampler:
    """Draws the statistic of random walks with one slice's dynamics and dependence."""
    process = UnrelatedWalks([level], tied=drifting, timed=False, order=1 + spare_lags(level))

    def draw(streams: Streams) -> Array:
        t, *_ = _idiosyncratic_adf(process.draw(streams)[0], options.trend, options.rule, n_factors)
        return t.mean(axis=1, keepdims=True)

    return draw


@lru_cache(maxsize=64)
def simulated_cumulants(
    n_units: int, length: int, trend: str, rule: LagRule, n_factors: int
) -> Cumulants:
    """The statistic's cumulants for independent walks, plus common ones with N(1, 1) loadings."""

    def t_ratios(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        loadings = rng.normal(1, 1, (*shape[:2], n_factors))
        common = loadings @ rng.standard_normal((shape[0], n_factors, length))
        level = np.cumsum(common + rng.standard_normal(shape), axis=2)
        return _idiosyncratic_adf(level, trend, rule, n_factors)[0]

    return simulate_cumulants(t_ratios, tuning.NULL_PANELS, n_units, length)
