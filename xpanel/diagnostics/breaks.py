"""`xp.break_test`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.errors import FormulaError, MixedSlicesError, require_choice, require_integer
from xpanel._utils.messages import count, option
from xpanel._utils.notes import Report
from xpanel._utils.tuning import BREAK_TEST_LEVEL
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, run_test
from xpanel.estimators.breaks.search import REGRESSIONS, Search, name_dates
from xpanel.formula.parser import parse
from xpanel.formula.terms import break_search
from xpanel.panel.calendar import Calendar, Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity


@within_memory("The test")
def break_test(
    formula: Any,
    data: Any,
    *,
    max_breaks: int = 2,
    trim: float = 0.15,
    levels: str = "common",
    on: str | Sequence[str] | None = None,
    method: str = "auto",
    bootstrap: int = 999,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test that a relation is the same in all periods, against breaks that the units share.

    `xp.break_test` describes the arguments.
    """
    spec = parse(formula)
    if spec.breaks:
        raise FormulaError(
            "break_test looks for the dates itself, so remove breaks(...). To test known dates, "
            "fit the formula and use result.wald."
        )
    require_choice("method", method, ["auto", *REGRESSIONS])
    breaks = break_search(None, on, levels, max_breaks, trim)
    draws = require_integer("bootstrap", bootstrap, 19, 100_000)
    seed, most = require_integer("seed", seed, 0, 2**63), breaks.max_count
    panel = open_panel(data, spec.names, entity, time, freq)

    def compute(panel: Panel, report: Report) -> Outcome:
        if panel.shape[0] > 1:
            raise MixedSlicesError("their dates")
        search = Search(spec, breaks, panel, context or {}, method, draws, seed)
        stat, pvalue = search.statistics()[None], search.pvalues()[None]
        report.notes[0] += [n for n in search.report.notes[0] if n.severity == "warning"]
        report.fact("Regression", f"{search.regression.title}; {draws:,} draws of random signs")
        report.fact("Shortest regime", count(search.shortest, "period"))
        found, rss = np.full((1, most, most, 3), np.nan), np.full((1, most), np.nan)
        for m in range(most):
            dates, rss[0, m] = search.dates(m + 1)
            if dates:
                found[0, m, : m + 1] = np.c_[dates, search.intervals(dates)]
                report.setting(
                    f"if_{m + 1}_break{'s' if m else ''}",
                    "{dates}",
                    n_breaks=m + 1,
                    dates=name_dates(panel, found[0, m, : m + 1]),
                )
        inconclusive = False
        if pvalue[0, -1] > BREAK_TEST_LEVEL:
            inconclusive = search.report_power(report)
        report.warn(
            "trending",
            "Least squares is biased with I(1) regressors, and differently in each regime, which "
            f"this test takes for breaks. Use {option(method='sdols')}, with no lagged response.",
            not search.regression.corrects_endogeneity and bool(search.given.meaning.bases),
        )
        used, details = search.design.units, {"inconclusive": np.array([inconclusive])}
        arrays = {
            "dates": (found[..., 0], ("breaks", "order")),
            "date_intervals": (found[..., 1:], ("breaks", "order", "bound")),
            "rss": (rss, ("breaks",)),
        }
        dropped = search.given.units & ~used
        return Outcome(stat, pvalue, stat * np.nan, used, dropped, {}, details, arrays)

    names = [f"supF({m + 1})" for m in range(1 if levels == "entity" else most)]
    tails = dict.fromkeys([*names, "UDmax"], "upper")
    hypothesis = Hypothesis("Break test", "the relation never shifts", "it has breaks", tails)
    test = run_test(panel, hypothesis, spec.text, compute)
    details = test.details.assign_coords(bound=["lower", "upper"])
    dated = {n: _labels(details[n], panel.layout.calendar) for n in ("dates", "date_intervals")}
    return replace(test, details=details.assign(dated))


def _labels(positions: xr.DataArray, calendar: Calendar) -> xr.DataArray:
    labels = dict(zip(calendar.positions, calendar.labels.tolist(), strict=True))
    return positions.copy(data=np.frompyfunc(labels.get, 1, 1)(positions.values))
