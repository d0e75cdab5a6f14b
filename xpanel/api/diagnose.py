"""`xp.diagnose`: the tests that come before estimation, and the model that they point to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import needs_memory
from xpanel.advice.diagnose import run_diagnosis
from xpanel.diagnostics.core.relation import refuse_endogenous
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import open_panel
from xpanel.panel.roles import Entity
from xpanel.reporting.diagnosis import Diagnosis, report_diagnosis


@within_memory("The test")
def diagnose(
    formula: Any,
    data: Any,
    *,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnosis:
    """Examine a panel before estimating `formula`, and recommend a formula and a method.

    The report covers balance and gaps, cross-section dependence, each variable's order of
    integration, cointegration and slope homogeneity, at the 5% level (1% for stationarity). A test
    that cannot be computed is marked so.

    Parameters
    ----------
    formula, data, entity, time, freq, context
        As in `xp.fit`.

    Returns
    -------
    Diagnosis

    References
    ----------
    Those of `cd_test`, `unit_root`, `coint_test` and `slope_test`.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc").isel(state=slice(8))
    >>> report = xp.diagnose("log(gsp) ~ log(emp)", states)
    >>> result = xp.fit(report.formula, states, **report.options)
    """
    spec = parse(formula)
    if spec.instruments:
        refuse_endogenous(spec, "xp.diagnose")
    panel = open_panel(data, spec.names, entity, time, freq)
    if panel.layout.batch:
        raise PanelError(f"Select one slice along {list(panel.layout.batch)} to diagnose.")
    if panel.is_out_of_core:
        raise needs_memory("xp.diagnose")
    design = build_design(spec, panel, context or {})
    roles = {"entity": entity, "time": time, "freq": freq, "context": context}
    return report_diagnosis(run_diagnosis(design, data, roles))
