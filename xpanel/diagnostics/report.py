"""`xp.diagnose`: the tests that come before estimation, and the model that they point to."""

from __future__ import annotations

import html
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xpanel.diagnostics.core.outcome import Diagnostic
from xpanel.diagnostics.study import Study
from xpanel.errors import (
    PanelError,
)
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.lazy import needs_memory
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import open_panel
from xpanel.panel.roles import Entity
from xpanel.results.text import WIDTH, wrapped
from xpanel.spelling import either, option


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The report of `xp.diagnose`.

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
    _text: str

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._text)}</pre>"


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
    that cannot be computed is marked so. The arguments are those of `xp.fit`.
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
    call = either(
        f"xp.fit({advice.formula!r}, data, {options})",
        f"xpanel fit {shlex.quote(advice.formula)} ... {options}",
    )
    reasons = [line for reason in advice.reasons for line in wrapped(reason, "- ", "  ")]
    sections["Recommendation"] = [*reasons, call]
    blocks = [
        "\n".join([title, *(f"  {line}" for line in lines)]) for title, lines in sections.items()
    ]
    text = f"Diagnosis of {spec.text}\n{'=' * WIDTH}\n" + "\n\n".join(blocks)
    return Diagnosis(advice.formula, advice.options, study.tests, text)
