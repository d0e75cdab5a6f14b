"""The options of `xp.coint_test`, and the table that leads from ``test=`` to each test's code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from xpanel._utils.errors import XPanelError, require_choice
from xpanel._utils.notes import Report
from xpanel.covariance.long_run import LongRun
from xpanel.diagnostics.base import (
    DiagnosticRecord,
    Hypothesis,
    Outcome,
    refuse_unused_options,
    run_test,
)
from xpanel.diagnostics.cointegration import cce
from xpanel.diagnostics.cointegration.base import CointegrationOptions
from xpanel.diagnostics.cointegration.kao import Kao
from xpanel.diagnostics.cointegration.pedroni import Pedroni
from xpanel.diagnostics.cointegration.westerlund import Westerlund
from xpanel.diagnostics.core.unit_regression import TRENDS
from xpanel.formula.parser import parse
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.resampling.null_bootstrap import Bootstrap


class _Test(NamedTuple):
    """A row of `TESTS`. `run` tests one group of slices.

    `options` are those that it takes, of the ones that not every test does. "leads" stands for a
    range of lags too, and "criterion" for lags that AIC or BIC chooses.
    """

    hypothesis: Hypothesis
    run: Callable[[CointegrationOptions, Panel, Report], Outcome]
    options: tuple[str, ...]


TESTS = {
    "pedroni": _Test(Pedroni.hypothesis, Pedroni.run, ("bandwidth", "criterion")),
    "kao": _Test(Kao.hypothesis, Kao.run, ("bandwidth",)),
    "westerlund": _Test(Westerlund.hypothesis, Westerlund.run, ("bandwidth", "criterion", "leads")),
    "cce": _Test(cce.HYPOTHESIS, cce.cce_test, ("factors", "criterion")),
}


@within_memory("The test")
def coint_test(
    formula: Any,
    data: Any,
    test: str = "pedroni",
    *,
    lags: int | str | tuple[int, int] | None = None,
    max_lags: int | None = None,
    leads: int = 0,
    factors: int | None = None,
    trend: str | None = None,
    bandwidth: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    progress: bool = True,
    parallel: bool = False,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test the null of no cointegration. `xp.coint_test` describes the arguments."""
    require_choice("test", test, TESTS)
    chosen = TESTS[test]
    given = {"bandwidth": bandwidth is not None, "factors": factors is not None}
    refuse_unused_options(test, given, chosen.options)
    if trend is not None:
        require_choice("trend", trend, TRENDS)
    asked = {
        "leads": leads or isinstance(lags, tuple | list),
        "criterion": isinstance(lags, str) or max_lags is not None,
    }
    if any(is_asked and name not in chosen.options for name, is_asked in asked.items()):
        raise XPanelError(
            "Leads and a range of lags are Westerlund's, and Kao takes only fixed lags."
        )
    if bandwidth is not None:
        checked = LongRun("bartlett", 1).overridden(None, bandwidth, None)
        if isinstance(checked.bandwidth, str):
            raise XPanelError("bandwidth must be a number here.")
    spec = parse(formula)
    panel = open_panel(data, spec.names, entity, time, freq)
    options = CointegrationOptions(
        spec=spec,
        context=context or {},
        trend=trend,
        lags=lags,
        max_lags=max_lags,
        leads=leads,
        factors=factors,
        bandwidth=bandwidth,
        bootstrap=Bootstrap.read(bootstrap, seed, panel, progress, parallel),
    )
    return run_test(panel, chosen.hypothesis, spec.text, partial(chosen.run, options))
