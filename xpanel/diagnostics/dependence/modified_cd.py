r"""CDw and CD*: tests of dependence that stay valid once what is common to the units is removed.

After time effects, averages or factors, plain CD is near :math:`-\sqrt{T / 2}` whatever the truth.

**CDw** is the CD of the series after each unit's is multiplied by a random sign. CDw+ adds the sum
of the absolute correlations that exceed :math:`2 \sqrt{\log N / T}`. The null is that the units are
uncorrelated.

**CD\*** removes principal components itself, which leaves u with the units' standard deviations s.
The null is that u is uncorrelated between units. With P the projection on the loadings,

.. math:: \theta = 1 - \text{mean}_i \left( 1 - s_i [P (1 / s)]_i \right)^2, \qquad
    CD^* = \left( CD(u) + \theta \sqrt{T / 2} \right) / (1 - \theta).

All three are standard normal in the limit, and two-sided. They need a balanced panel. The pooled
autoregression that first filters the series is our addition, and so is the bootstrap of CD*.

References
----------
Juodis and Reese (2022), Journal of Business and Economic Statistics 40, 1191-1203.
Pesaran and Xie (2021), arXiv 2109.00408.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.replications import stream
from xpanel.covariance.hypothesis import two_sided_pvalue
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, report_dropped, run_test
from xpanel.diagnostics.core.correlations import UNITS_AT_ONCE
from xpanel.diagnostics.core.inputs import (
    Series,
    balanced_span,
    observed_periods,
    without_constant_units,
)
from xpanel.estimators.factor.extraction import most_factors
from xpanel.panel.panel import Panel
from xpanel.resampling.null_bootstrap import BLOCK_CELLS
from xpanel.transforms.components import common_part, without_loadings
from xpanel.transforms.linalg import solve
from xpanel.transforms.series import period_means

UNCORRELATED, CORRELATED = "units are uncorrelated", "they are correlated"

EQUAL_LOADINGS = NoteKind(
    "equal_loadings",
    "warning",
    "The units' loadings are nearly equal, and CD* then over-rejects.",
    "Use test='cdw'.",
)


def weighted_cd_test(series: Series, asked_lags: int | None, seed: int) -> DiagnosticRecord:
    """CDw+ and CDw, after a filter with the lags that were asked for, or else the default."""

    def compute(panel: Panel, report: Report) -> Outcome:
        values, used, dropped = _read_balanced(series, panel, report)
        lags = _filter_lags(asked_lags, values.shape[2] - tuning.MODIFIED_CD_MIN_PERIODS, report)
        report.setting(
            "signs", "one random draw (seed {seed}), on which the statistic depends", seed=seed
        )
        stats = np.empty((len(values), 2))
        for index, units in enumerate(used):
            stats[index] = _weighted_cd(values[index], panel.layout.label_order(units), lags, seed)
        return Outcome(stats, two_sided_pvalue(stats), two_sided_pvalue(stats), used, dropped)

    tails = {"CDw+": "both", "CDw": "both"}
    hypothesis = Hypothesis("Juodis and Reese's weighted CD test", UNCORRELATED, CORRELATED, tails)
    return run_test(series.panel, hypothesis, series.name, compute)


def _weighted_cd(values: Array, order: Array, lags: int, seed: int) -> Array:
    """CDw+ and CDw of one slice. The signs are dealt to the units in this `order`."""
    z = _standardized(_filtered(values[None], values[None], lags))
    _, n_units, length = z.shape
    signs = np.empty(n_units)
    signs[order] = stream(seed, 0).choice([-1.0, 1.0], n_units)
    cdw = _cd(z * signs[:, None])
    threshold, large = 2 * np.sqrt(np.log(n_units) / length), np.zeros(1)
    for start in range(0, n_units, UNITS_AT_ONCE):
        r = np.abs(np.triu(z[:, start : start + UNITS_AT_ONCE] @ z[:, start:].mT, 1))
        large += np.sum(r, axis=(1, 2), where=r > threshold)
    return np.r_[cdw + large, cdw]


def cd_star_test(
    series: Series, asked_lags: int | None, factors: int | None, seed: int
) -> DiagnosticRecord:
    """CD* of series that still have their factors; by default one more than a fit's terms."""
    if factors is None:
        factors = 1 if series.record is None else len(series.record.terms) + 1
    n_factors = require_integer("factors", factors, 1, 100)

    def compute(panel: Panel, report: Report) -> Outcome:
        values, used, dropped = _read_balanced(series, panel, report)
        needed = max(tuning.MODIFIED_CD_MIN_PERIODS, n_factors + 3)
        lags = _filter_lags(asked_lags, values.shape[2] - needed, report)
        # This refuses more factors than the panel has room for.
        most_factors(used.sum(axis=1) - 1, np.array([values.shape[2] - lags]), n_factors)
        if has_constant_period_means(values - values.mean(axis=2, keepdims=True)).any():
            raise PanelError(
                "The period means have been removed, and CD* needs the factors still in the "
                "series. Pass the result itself, or use test='cdw'."
            )
        stat, theta = _cd_star(values, n_factors, lags)
        report.setting("factors", "{factors}, by principal components", factors=n_factors)
        report.add(EQUAL_LOADINGS, theta > tuning.CD_STAR_MAX_THETA)

        normal = two_sided_pvalue(stat[:, None])
        pvalue = np.empty_like(normal)
        for index, units in enumerate(used):
            order = panel.layout.label_order(units)
            by_signs = _sign_pvalue(values[index], stat[index], n_factors, lags, order, seed)
            pvalue[index] = np.maximum(normal[index], by_signs)
        report.setting(
            "p_values", "the larger of the normal one and that of random signs", source="signs"
        )
        return Outcome(stat[:, None], pvalue, normal, used, dropped, details={"theta": theta})

    hypothesis = Hypothesis(
        "Pesaran and Xie's CD* test",
        f"{UNCORRELATED} but for {count(n_factors, 'factor')}",
        "some dependence remains",
        {"CD*": "both"},
    )
    return run_test(series.panel, hypothesis, series.name, compute)


def _cd_star(values: Array, n_factors: int, lags: int) -> tuple[Array, Array]:
    """CD* and its correction theta. The filter is fitted to what the factors leave."""

    def less_factors(values: Array) -> tuple[Array, Array]:
        values = values - values.mean(axis=2, keepdims=True)
        loadings, factors = common_part(values, n_factors)
        u = values - loadings @ factors.mT
        if (u.std(axis=2) <= 1e-7 * values.std(axis=2)).any():
            raise PanelError("The factors explain some unit exactly. Use fewer.")
        return u, loadings

    unfiltered, _ = less_factors(values)
    u, loadings = less_factors(_filtered(values, unfiltered, lags))
    s = u.std(axis=2)
    theta = 1 - np.mean((s * without_loadings(1 / s, loadings)) ** 2, axis=1)
    centred = _cd(_standardized(u)) + theta * np.sqrt(u.shape[2] / 2)
    return ratio(centred, 1 - theta, np.nan), theta


def _sign_pvalue(
    values: Array, stat: float, n_factors: int, lags: int, order: Array, seed: int
) -> float:
    """One slice's two-sided p-value of CD*, by random signs on what the factors leave of each unit.

    With few periods or very unequal variances, CD* is off centre, and the draws share that fault.
    """
    values = (values - values.mean(axis=1, keepdims=True))[None]
    loadings, factors = common_part(values, n_factors)
    common, draws = loadings @ factors.mT, tuning.TEST_BOOTSTRAP_DRAWS
    signs = np.empty((draws, len(order), 1))
    signs[:, order, 0] = stream(seed, 0).choice([-1.0, 1.0], (draws, len(order)))
    blocks = np.array_split(signs, min(draws, 1 + draws * values.size // BLOCK_CELLS))
    drawn = np.concatenate(
        [_cd_star(common + block * (values - common), n_factors, lags)[0] for block in blocks]
    )
    n_extreme = min(np.count_nonzero(drawn >= stat), np.count_nonzero(drawn <= stat))
    return min(1.0, 2 * (1 + int(n_extreme)) / (1 + draws))


def has_constant_period_means(values: Array) -> Array:
    """For each slice, whether the period means are all the same but for rounding."""
    known = ~np.isnan(values)
    means, mean_squares = (period_means(each, known)[:, 0] for each in (values, values**2))
    variance = np.nanmean(mean_squares, axis=1) - np.nanmean(means, axis=1) ** 2
    return np.nanvar(means, axis=1) < 1e-12 * variance


def _filter_lags(asked: int | None, spare_periods: int, report: Report) -> int:
    """The order of the filter, which is recorded. The default takes only the periods to spare."""
    default = tuning.MODIFIED_CD_LAGS
    lags = min(default, max(spare_periods, 0)) if asked is None else asked
    template = "a pooled AR({lags})" if lags else "none"
    if asked is None and lags < default:
        template += ", as the series are too short for the default of {default} lags"
    report.setting("filter", template, lags=lags, default=default)
    return lags


def _read_balanced(series: Series, panel: Panel, report: Report) -> tuple[Array, Array, Array]:
    """The values of the units that vary, which those are, and which were left out."""
    given = series.read(panel)
    used = observed_periods(without_constant_units(given)) > 0
    periods = observed_periods(given)
    dropped = report_dropped(used, periods, panel.layout, report, tuning.FACTOR_TEST_MIN_UNITS)
    return balanced_span(given, used, panel, "This test", "test='lm'")[0], used, dropped


def _cd(z: Array) -> Array:
    """Pesaran's CD of `_standardized` series: the square of their sum has every pair's product."""
    _, n_units, length = z.shape
    total = z.sum(axis=1)
    return np.sqrt(length / (2 * n_units * (n_units - 1))) * (np.vecdot(total, total) - n_units)


def _standardized(values: Array) -> Array:
    """Each unit's series less its mean, and of length one."""
    values = values - values.mean(axis=2, keepdims=True)
    return ratio(values, np.linalg.norm(values, axis=2, keepdims=True))


def _filtered(values: Array, fitted_to: Array, lags: int) -> Array:
    """`values` through the pooled autoregression of the standardised series in `fitted_to`."""
    if values.shape[2] - lags < tuning.MODIFIED_CD_MIN_PERIODS:
        remedy = "Lower lags." if lags else "Use test='lm'."
        raise PanelError(
            f"{values.shape[2]} periods are too few for this test with {lags} lags. {remedy}"
        )
    if not lags:
        return values
    windows = sliding_window_view(_standardized(fitted_to), lags + 1, axis=2)
    gram = (windows.mT @ windows).sum(axis=1)
    weights = np.c_[-solve(gram[:, :-1, :-1], gram[:, :-1, -1]), np.ones(len(gram))]
    return np.vecdot(sliding_window_view(values, lags + 1, axis=2), weights[:, None, None])
