"""`xp.diagnose`: the tests that come before estimation, and the model that they point to."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import in_python, option
from xpanel.advice.diagnose import Study
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import open_panel
from xpanel.panel.roles import Entity
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Call, Code, Page, listing


@dataclass(frozen=True, repr=False)
class Diagnosis(Exports):
    """The report of `xp.diagnose`. It has the formats of every table.

    Attributes
    ----------
    formula, options
        The recommended call: ``xp.fit(report.formula, data, **report.options)``.
    tests : dict
        Each test's `Diagnostic`, or the reason why it could not be computed.
    """

    formula: str
    options: dict[str, Any]
    tests: dict[str, Diagnostic | str]
    # Only built-in types, since pickles outlive releases: the subject, the sections and the call.
    _said: dict[str, Any]

    def tidy(self) -> pd.DataFrame:
        """One row for each statistic of each test that could be computed."""
        tables = {name: t.tidy() for name, t in self.tests.items() if not isinstance(t, str)}
        return pd.concat(tables, names=["test"]) if tables else pd.DataFrame()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if "_text" in stored:  # An earlier release stored its printout.
            vars(self)["_said"] = {"printout": vars(self).pop("_text")}

    def _pages(self) -> list[Page]:
        if "printout" in self._said:
            return [Page("", [Code(self._said["printout"])])]
        pages = [
            Page(
                title,
                [[each] if isinstance(each, str) else listing(each) for each in parts],
                "indented",
            )
            for title, parts in self._said["sections"].items()
        ]
        pages[-1].blocks.append(Call(self._said["call"]))
        return [Page(f"Diagnosis of {self._said['subject']}", [], "ruled"), *pages]


# Pickles name the class by its public path, which stays put when files move.
Diagnosis.__module__ = "xpanel"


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
    panel = open_panel(data, spec.names, entity, time, freq)
    if panel.layout.batch:
        raise PanelError(f"Select one slice along {list(panel.layout.batch)} to diagnose.")
    if panel.is_out_of_core:
        raise needs_memory("xp.diagnose")
    design = build_design(spec, panel, context or {})
    study = Study(design, data, {"entity": entity, "time": time, "freq": freq, "context": context})
    sections = {
        "Panel": study.shape(),
        "Cross-section dependence": study.dependence(),
        "Unit roots": study.integration(),
        "Cointegration": study.cointegration(),
        "Slope homogeneity": study.homogeneity(),
    }
    advice = study.advice()
    options = option(**advice.options)
    call = in_python(
        f"xp.fit({advice.formula!r}, data, {options})",
        f"xpanel fit {shlex.quote(advice.formula)} ... {options}",
    )
    sections["Recommendation"] = [f"- {reason}" for reason in advice.reasons]
    said = {"subject": spec.text, "sections": sections, "call": call}
    tests = {n: t if isinstance(t, str) else Diagnostic(t) for n, t in study.tests.items()}
    return Diagnosis(advice.formula, advice.options, tests, said)
