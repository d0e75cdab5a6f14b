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

from xpanel.arrays import Array
from xpanel.diagnostics.core.correlations import MIN_PERIODS, Correlations, PairSums
from xpanel.diagnostics.core.inputs import open_series
from xpanel.diagnostics.core.outcome import Diagnostic, Hypothesis, Outcome, keep_units, run_test
from xpanel.entry import fit
from xpanel.errors import PanelError, require_choice
from xpanel.fit.record import Record
from xpanel.fit.routes import choose_route
from xpanel.formula.parser import parse
from xpanel.formula.spec import ModelSpec
from xpanel.inference.hypothesis import two_sided_pvalue
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.report import Report
from xpanel.transforms.components import mean_correlation

TITLES = {
    "cd": "Pesaran's CD test",
    "lm": "Breusch-Pagan LM test",
    "sclm": "Scaled LM test",
    "bcsclm": "Bias-corrected scaled LM test",
}


@within_memory("The test")
def cd_test(
    x: Any,
    data: Any = None,
    *,
    test: str = "cd",
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test that units are uncorrelated with each other.

    Parameters
    ----------
    x : DataArray, Result or str
        A variable; a result, for its residuals less any estimated factors; or, with `data`, an
        expression or a formula. A formula is fitted to each unit separately by least squares,
        or pooled if it has ``spatial`` or ``factors``.
    test : {"cd", "lm", "sclm", "bcsclm"}
        Pesaran's CD sums the correlations. The LM tests sum their squares, and so also see
        correlations that cancel.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``details`` has ``mean_correlation`` and ``mean_absolute_correlation``; CD leaves the latter
        out in balanced panels of more than 250 units. Correlations are over each pair's common
        periods. For serially correlated series ``pvalue`` is that of each unit's AR(2) shocks.
    """
    if isinstance(data, str):
        test, data = data, None
    require_choice("test", test, TITLES)
    if isinstance(x, str) and "~" in x:
        roles: dict[str, Any] = {"entity": entity, "time": time, "freq": freq, "context": context}
        x, data = fit(x, data, **_own_regressions(parse(x)), **roles), None
    series = open_series(x, data, entity, time, freq, context, less_factors=True)

    def compute(panel: Panel, report: Report) -> Outcome:
        correlations = Correlations(series.read(panel))
        used, periods = correlations.used, correlations.periods
        dropped = keep_units(used, periods, panel.layout, report, least=2)
        sums = correlations.sums(test)
        if (sums.pairs < 1).any():
            raise PanelError(f"No two units have {MIN_PERIODS} periods in common.")
        persistence = np.mean(correlations.autocorrelation, axis=1, where=used)
        _remark(series.record, report)
        report.fact("Mean correlation", [f"{each:.3f}" for each in sums.r / sums.pairs])
        details = {"mean_correlation": sums.r / sums.pairs, "autocorrelation": persistence}
        if test != "cd":
            details["mean_squared_correlation"] = sums.r2 / sums.pairs
        if not np.isnan(sums.absolute).any():
            details["mean_absolute_correlation"] = sums.absolute / sums.pairs
        stat, limit = _statistic(test, sums, correlations.n_units, periods.max(axis=1))
        if shared_choice(correlations.are_serial, "their serial correlation"):
            correlations = correlations.filtered()
            report.note(
                "persistent",
                lambda b: (
                    f"The series are serially correlated ({persistence[b]:.2f} at lag 1), so the "
                    "p-value is that of each unit's AR(2) shocks. The asymptotic one is too small."
                ),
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
    if "mean_group" in choose_route(spec, "auto", "mean_group").covs:
        return {"pooling": "mean_group"}
    return {}


def _remark(record: Record | None, report: Report) -> None:
    if record is not None:
        has_factors = record.arrays.get("factors", np.empty(0)).size > 0
        report.note(
            "common removed",
            "The fit removed what is common to the units, which biases CD towards negative values "
            "whatever the truth (Juodis and Reese 2022). Use test='lm', and judge by the size of "
            "the correlations.",
            record.has_time_effects or record.spec.csa is not None or has_factors,
        )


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
