r"""Cross-section dependence, from the correlations :math:`r_{ij}` of pairs of units.

References
----------
Breusch and Pagan (1980), Review of Economic Studies 47, 239-253.
Pesaran (2021), Empirical Economics 60, 13-50.
Baltagi, Feng and Kao (2012), Journal of Econometrics 170, 164-177.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, require_choice, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.covariance.hypothesis import two_sided_pvalue
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, keep_units, run_test
from xpanel.diagnostics.core.common_shocks import without_constant_units
from xpanel.diagnostics.core.correlations import MIN_PERIODS, Correlations, PairSums
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS
from xpanel.diagnostics.core.inputs import (
    Series,
    balanced_span,
    observed_periods,
    open_series,
    with_its_factors,
)
from xpanel.diagnostics.dependence.residuals import cd_star, cd_star_pvalue, weighted_cd
from xpanel.estimators.factor.extraction import most_factors
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.parser import parse
from xpanel.formula.spec import ModelSpec
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.results.fitting import fit_record
from xpanel.results.record import Record
from xpanel.transforms.components import mean_correlation
from xpanel.transforms.series import period_means

TITLES = {
    "cd": "Pesaran's CD test",
    "lm": "Breusch-Pagan LM test",
    "sclm": "Scaled LM test",
    "bcsclm": "Bias-corrected scaled LM test",
    "cdw": "Juodis and Reese's weighted CD test",
    "cd_star": "Pesaran and Xie's CD* test",
}
# Above this correction, CD* divides by nearly nothing.
_MOST_THETA = 0.9


@within_memory("The test")
def cd_test(
    x: Any,
    data: Any = None,
    test: str = "cd",
    *,
    factors: int | None = None,
    lags: int | None = None,
    seed: int | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test that units are uncorrelated with each other.

    `xp.cd_test` describes the arguments.
    """
    require_choice("test", test, TITLES)
    given: dict[str, Any] = {"factors": factors, "lags": lags, "seed": seed}
    own = {"cdw": ("lags", "seed"), "cd_star": ("lags", "seed", "factors")}.get(test, ())
    for name in (name for name, value in given.items() if value is not None and name not in own):
        raise XPanelError(f"{name} has no meaning for test={test!r}. Leave it out.")
    roles: dict[str, Any] = {"entity": entity, "time": time, "freq": freq, "context": context}
    if isinstance(x, str) and "~" in x:
        x, data = fit_record(x, data, **_own_regressions(parse(x)), **roles), None
    series = open_series(x, data, entity, time, freq, context, less_factors=True)
    if own:
        lags = require_integer("lags", 2 if lags is None else lags, 0, MAX_LAGS)
        seed = require_integer("seed", 0 if seed is None else seed, 0, 2**63)
        if test == "cdw":
            return _weighted(series, lags, seed)
        return _star(with_its_factors(series, context), lags, factors, seed)

    def compute(panel: Panel, report: Report) -> Outcome:
        correlations = Correlations(series.read(panel))
        used, periods = correlations.used, correlations.periods
        dropped = keep_units(used, periods, panel.layout, report, least=2)
        sums = correlations.sums(test)
        if (sums.pairs < 1).any():
            raise PanelError(f"No two units have {MIN_PERIODS} periods in common.")
        persistence = np.mean(correlations.autocorrelation, axis=1, where=used)
        report.warn(
            "common removed",
            "What is common to the units has been removed, which drives CD towards negative values "
            "whatever the truth. Use test='cdw'.",
            (_lacks_common_part(series.record) | _sums_to_zero(correlations.values))
            & (test == "cd"),
        )
        report.setting("mean_correlation", "{correlation:.3f}", correlation=sums.r / sums.pairs)
        details = {"mean_correlation": sums.r / sums.pairs, "autocorrelation": persistence}
        if test != "cd":
            details["mean_squared_correlation"] = sums.r2 / sums.pairs
        if not np.isnan(sums.absolute).any():
            details["mean_absolute_correlation"] = sums.absolute / sums.pairs
        stat, limit = _statistic(test, sums, correlations.n_units, periods.max(axis=1))
        if shared_choice(correlations.are_serial, "their serial correlation"):
            correlations = correlations.filtered()
            report.setting(
                "p_values",
                "from each unit's AR(2) shocks, since the series are serially correlated",
                source="filter",
            )
        pvalue = correlations.pvalue(test)
        return Outcome(stat[:, None], pvalue[:, None], limit[:, None], used, dropped, {}, details)

    tails = {test.upper(): "both" if test == "cd" else "upper"}
    hypothesis = Hypothesis(TITLES[test], "units are uncorrelated", "they are correlated", tails)
    return run_test(series.panel, hypothesis, series.name, compute)


def _own_regressions(spec: ModelSpec) -> dict[str, Any]:
    """How to fit a formula to each unit separately; or pooled, if its estimator cannot."""
    if not spec.directives:
        return {"method": "ols", "pooling": "mean_group", "cov": "iid"}
    if "mean_group" in choose_estimator(spec, "auto", "mean_group").covariances:
        return {"pooling": "mean_group"}
    return {}


def _lacks_common_part(record: Record | None) -> bool:
    if record is None:
        return False
    has_factors = record.arrays.get("factors", np.empty(0)).size > 0
    return record.has_time_effects or record.spec.csa is not None or has_factors


def _sums_to_zero(values: Array) -> Array:
    """Whether the period means are all the same, but for rounding."""
    known = values == values
    means, squares = (period_means(each, known)[:, 0] for each in (values, values**2))
    spread = np.nanmean(squares, axis=1) - np.nanmean(means, axis=1) ** 2
    return np.nanvar(means, axis=1) < 1e-12 * spread


def _complete(series: Series, panel: Panel, report: Report, lags: int) -> tuple[Array, ...]:
    """The balanced values, the units that they belong to, and those that were left out."""
    given = series.read(panel)
    used = observed_periods(without_constant_units(given)) > 0
    dropped = keep_units(used, observed_periods(given), panel.layout, report, least=3)
    report.fact("Filter", f"a pooled AR({lags})" if lags else "none")
    return balanced_span(given, used, panel, "This test", "test='lm'")[0], used, dropped


def _weighted(series: Series, lags: int, seed: int) -> DiagnosticRecord:
    def compute(panel: Panel, report: Report) -> Outcome:
        values, used, dropped = _complete(series, panel, report, lags)
        report.fact("Signs", f"one random draw (seed {seed}), on which the statistic depends")
        orders = [panel.layout.label_order(each) for each in used]
        stats = np.array(
            [weighted_cd(v, o, lags, seed) for v, o in zip(values, orders, strict=True)]
        )
        return Outcome(stats, two_sided_pvalue(stats), two_sided_pvalue(stats), used, dropped)

    tails = {"CDw+": "both", "CDw": "both"}
    hypothesis = Hypothesis(TITLES["cdw"], "units are uncorrelated", "they are correlated", tails)
    return run_test(series.panel, hypothesis, series.name, compute)


def _star(series: Series, lags: int, factors: int | None, seed: int) -> DiagnosticRecord:
    usual = 1 if series.record is None else len(series.record.terms) + 1
    r = require_integer("factors", usual if factors is None else factors, 1, 100)

    def compute(panel: Panel, report: Report) -> Outcome:
        values, used, dropped = _complete(series, panel, report, lags)
        most_factors(used.sum(axis=1) - 1, np.array([values.shape[2] - lags]), r)
        if _sums_to_zero(values - values.mean(axis=2, keepdims=True)).any():
            raise PanelError(
                "The period means have been removed, and CD* needs the factors still in the "
                "series. Pass the result itself, or use test='cdw'."
            )
        stat, theta = cd_star(values, r, lags)
        report.fact("Factors", f"{r}, by principal components")
        report.warn(
            "equal loadings",
            "The units' loadings are nearly equal, and CD* then over-rejects. Use test='cdw'.",
            theta > _MOST_THETA,
        )
        drawn = [
            cd_star_pvalue(each, found, r, lags, panel.layout.label_order(units), seed)
            for each, found, units in zip(values, stat, used, strict=True)
        ]
        report.setting(
            "p_values", "the larger of the normal one and that of random signs", source="signs"
        )
        normal = two_sided_pvalue(stat[:, None])
        pvalue = np.maximum(normal, np.array(drawn)[:, None])
        return Outcome(stat[:, None], pvalue, normal, used, dropped, {}, {"theta": theta})

    null = f"units are uncorrelated but for {count(r, 'factor')}"
    hypothesis = Hypothesis(TITLES["cd_star"], null, "some dependence remains", {"CD*": "both"})
    return run_test(series.panel, hypothesis, series.name, compute)


def _statistic(test: str, sums: PairSums, n_units: Array, length: Array) -> tuple[Array, Array]:
    """The statistic and its asymptotic p-value."""
    if test == "cd":
        stat = sums.root_t_r / np.sqrt(sums.pairs)
        return stat, two_sided_pvalue(stat)
    if test == "lm":
        return sums.t_r2, special.chdtrc(sums.pairs, sums.t_r2)
    stat = (sums.t_r2 - sums.pairs) / np.sqrt(2 * sums.pairs)
    stat = stat - (test == "bcsclm") * n_units / (2 * (length - 1))
    return stat, special.ndtr(-stat)


def warn_of_dependence(changes: Array, used: Array, report: Report, remedy: str) -> None:
    """Warn if `changes` are strongly correlated between units."""
    mean, score = mean_correlation(changes, (changes == changes) & used[..., None])
    report.warn(
        "dependence",
        lambda b: (
            f"The units are strongly dependent (their changes have a mean correlation of "
            f"{mean[b]:.2f}), and this test assumes that they are not. {remedy}"
        ),
        (mean > 0.05) & (score > 5),
    )
