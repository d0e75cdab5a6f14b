r"""The sup-F test of breaks at unknown dates that all units share.

**Regression.** The formula's, by smooth DOLS or least squares, in which q coefficients shift at
each of m dates :math:`\tau`. `estimators.breaks.search` runs it for every set of dates.

**Null.** No coefficient ever shifts.

**Statistics.** With the residual sums of squares :math:`R(\tau)`, and :math:`R_0` without breaks,

.. math:: \text{supF}(m) = \max_\tau \frac{(R_0 - R(\tau)) / (m q)}{R(\tau) / (\text{df} - m q)},

and UDmax is the largest over m. Bai and Perron's tables do not hold for I(1) regressors, so the
p-values are from random signs on the units' scores and on the periods' shocks.

References
----------
Bai and Perron (1998), Econometrica 66, 47-78.
Ditzen, Karavias and Westerlund (2025), Stata Journal 25(3).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError, require_choice, require_integer
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, run_test
from xpanel.estimators.breaks.search import REGRESSIONS, Search, name_dates
from xpanel.formula.parser import parse
from xpanel.formula.terms import break_search
from xpanel.panel.calendar import Calendar, Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity

BREAK_TEST_BIASED = NoteKind(
    "break_test_biased",
    "warning",
    "With I(1) regressors, least squares has a different bias in each regime, which this test "
    "takes for breaks.",
    "Use {method='sdols'}, with no lagged response.",
    brief="With I(1) regressors, the bias of least squares can pass for breaks.",
)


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
    """Test that a relation is the same in all periods. `xp.break_test` describes the arguments."""
    spec = parse(formula)
    if spec.breaks:
        raise FormulaError(
            "break_test looks for the dates itself, so remove breaks(...). To test known dates, "
            "fit the formula and use result.wald."
        )
    require_choice("method", method, ["auto", *REGRESSIONS])
    breaks = break_search(None, on, levels, max_breaks, trim)
    draws = require_integer("bootstrap", bootstrap, 19, 100_000)
    seed = require_integer("seed", seed, 0, 2**63)
    panel = open_panel(data, spec.names, entity, time, freq)

    def compute(panel: Panel, report: Report) -> Outcome:
        if panel.shape[0] > 1:
            raise MixedSlicesError("their dates")
        search = Search(spec, breaks, panel, context or {}, method, draws, seed)
        stat, pvalue = search.statistics()[None], search.pvalues()[None]
        report.notes[0] += [note for note in search.report.notes[0] if note.severity == "warning"]
        report.setting(
            "regression",
            "{regression}; {draws:,} draws of random signs",
            regression=search.regression.title,
            draws=draws,
        )
        if spec.leads_lags:
            report.setting("leads_lags", "those of the formula are left out")
        report.setting("shortest_regime", "{periods:,} periods", periods=search.shortest)
        dates, rss = _best_dates(search, breaks.max_count, panel, report)

        inconclusive = False
        if pvalue[0, -1] > tuning.BREAK_TEST_LEVEL:
            inconclusive = search.report_power(report)
        if search.given.meaning.bases and not search.regression.corrects_endogeneity:
            report.add(BREAK_TEST_BIASED)
        used, details = search.design.units, {"inconclusive": np.array([inconclusive])}
        arrays = {
            "dates": (dates[None, ..., 0], ("breaks", "order")),
            "date_intervals": (dates[None, ..., 1:], ("breaks", "order", "bound")),
            "rss": (rss[None], ("breaks",)),
        }
        return Outcome(stat, pvalue, None, used, search.given.units & ~used, {}, details, arrays)

    # If each unit's level shifts by its own amount, only a single break is tested.
    n_tested = 1 if levels == "entity" else breaks.max_count
    tails = dict.fromkeys([*(f"supF({m + 1})" for m in range(n_tested)), "UDmax"], "upper")
    hypothesis = Hypothesis("Break test", "the relation never shifts", "it has breaks", tails)
    record = run_test(panel, hypothesis, spec.text, compute)
    details = record.details.assign_coords(bound=["lower", "upper"])
    for name in ("dates", "date_intervals"):
        details[name] = _as_labels(details[name], panel.layout.calendar)
    return replace(record, details=details)


def _best_dates(search: Search, most: int, panel: Panel, report: Report) -> tuple[Array, Array]:
    """For 1 to `most` breaks: the dates, and the residual sum of squares with them.

    The dates are ``(breaks, order, 3)``: a position in the calendar, and the bounds of its
    interval. They are also recorded as the settings ``"if_1_break"``, ``"if_2_breaks"``, ...
    """
    found, rss = np.full((most, most, 3), np.nan), np.full(most, np.nan)
    for n_breaks in range(1, most + 1):
        dates, rss[n_breaks - 1] = search.dates(n_breaks)
        if dates:
            rows = found[n_breaks - 1, :n_breaks]
            rows[:] = np.c_[dates, search.intervals(dates)]
            name = "if_1_break" if n_breaks == 1 else f"if_{n_breaks}_breaks"
            report.setting(name, "{dates}", n_breaks=n_breaks, dates=name_dates(panel, rows))
    return found, rss


def _as_labels(positions: xr.DataArray, calendar: Calendar) -> xr.DataArray:
    """Positions in the calendar as the user's labels of the periods; NaN becomes None."""
    labels = dict(zip(calendar.positions, calendar.labels.tolist(), strict=True))
    return positions.copy(data=np.frompyfunc(labels.get, 1, 1)(positions.values))
