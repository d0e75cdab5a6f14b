"""What lets this release open the pickles of earlier ones: old module paths, and old formats."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# A pickle names each class by its module. These are the classes that have moved since a release,
# below ``xpanel``: where its pickles look for one, and where that is now.
MOVED = {
    "errors.FormulaError": "_utils.errors.FormulaError",
    "errors.PanelError": "_utils.errors.PanelError",
    "errors.PanelWarning": "_utils.notes.PanelWarning",
    "errors.XPanelError": "_utils.errors.XPanelError",
    "fit.record.EffectLevels": "results.record.EffectLevels",
    "fit.record.Record": "results.record.Record",
    "paper.comparison.Comparison": "reporting.tables.comparison.Comparison",
    "paper.description.Description": "reporting.tables.description.Description",
    "paper.unit_roots.Case": "reporting.tables.unit_roots.Case",
    "paper.unit_roots.UnitRootTable": "reporting.tables.unit_roots.UnitRootTable",
    "results.derived.WaldTest": "reporting.wald.WaldTest",
    "results.plots.Plots": "reporting.plots.Plots",
    "results.summary.Summary": "reporting.summary.Summary",
    "results.tables.cells.Style": "reporting.tables.cells.Style",
    "results.tables.comparison.Comparison": "reporting.tables.comparison.Comparison",
    "results.tables.grid.Figure": "reporting.formats.model.Figure",
    "results.tables.grid.Grid": "_compat.StoredGrid",
    "results.tables.model.Figure": "reporting.formats.model.Figure",
    "results.tables.model.Grid": "reporting.formats.model.Grid",
    "results.tables.model.OwnNote": "_compat.StoredOwnNote",
    "results.tables.model.Page": "reporting.formats.model.Page",
    "results.tables.model.Subhead": "reporting.formats.model.Subhead",
    "results.tables.remarks.Remark": "_compat.StoredRemark",
    "results.tables.trial.Trial": "reporting.trial.Trial",
    "results.text.Summary": "reporting.summary.Summary",
    "results.trust.Check": "reporting.check.Check",
}

# Until format 4 a note had a topic in place of a code. The code of a topic that is in none of these
# tables is that topic, with underscores for its spaces.
_CODES = {
    "common removed": "cd_after_demeaning",
    "dates": "estimated_dates",
    "dependence": "dependent_units",
    "drift": "cips_drift",
    "dropped": "dropped_units",
    "dynamic": "lagged_response_bias",
    "failed": "failed_slice",
    "few heavy units": "few_effective_units",
    "few units": "few_averaged_units",
    "half-panel ratios": "noisy_half_panel",
    "higher elsewhere": "unbounded_long_run",
    "idle short run": "short_run_not_estimable",
    "ignored": "terms_not_tested",
    "lag choice": "too_many_lags",
    "low power": "hausman_low_power",
    "no ardl": "ignored_dynamics",
    "no leads_lags": "ignored_dynamics",
    "not positive": "hausman_not_positive",
    "plain null": "not_bootstrapped",
    "repeated": "repeated_series",
    "residuals": "residuals_of_unit_slopes",
    "size": "over_rejects",
    "time effects": "size_with_time_effects",
    "time-invariant": "time_invariant",
    "trending": "break_test_biased",
    "unbalanced": "cips_unbalanced",
    "unit root": "filter_near_unit_root",
}
# These topics had two severities, and the milder has a code of its own now.
_CODES_OF_MILD_NOTES = {"dominant unit": "outlying_unit", "no adjustment": "units_not_adjusting"}
# These served several findings, which the text's opening tells apart. The first match counts.
_CODES_BY_OPENING = {
    "bias": {"PC2": "pc2_bias", "2SLS": "no_leads_lags", "": "uninstrumented_lag"},
    "changing units": {"The averages": "unbalanced_averages", "": "changing_period_means"},
    "persistent": {
        "The errors are": "slope_test_serial_correlation",
        "The series are": "hadri_serial_correlation",
        "": "granger_persistence",
    },
    "power": {"Inconclusive": "inconclusive_break_test", "": "break_test_misses_bends"},
}
# These were followed by the name of a variable, or by a number.
_CODES_BY_PREFIX = {
    "common trend ": "absorbed_drift",
    "differenced ": "differenced_regressor",
    "drift ": "drifting_regressor",
    "flat ": "flat_regressor",
    "left out ": "unassigned_rows",
    "stationary ": "stationary_regressor",
}

_PRINTED_BANDWIDTHS = {
    "Andrews bandwidth": "andrews",
    "Newey-West bandwidth": "newey_west",
    "Andrews (unscaled) bandwidth": "andrews_unscaled",
    "Andrews (unscaled, AR(1) with intercept) bandwidth": "andrews_intercept_unscaled",
    "Newey-West (unscaled) bandwidth": "newey_west_unscaled",
}


class _OldModule(ModuleType):
    """Stands in for a module that is gone, and imports a moved class when a pickle asks for it."""

    def __getattr__(self, name: str) -> Any:
        old_path = self.__name__.removeprefix("xpanel.") + "." + name
        if old_path not in MOVED:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = MOVED[old_path].rpartition(".")
        return getattr(import_module("xpanel." + module), new_name)


def register_old_modules() -> None:
    """Make the modules in `MOVED` importable, without making them attributes of the package."""
    modules = {old_path.rpartition(".")[0] for old_path in MOVED}
    # The first import of xpanel may be that of a pickle, which asks for the old folders too.
    for name in modules | {"fit", "paper", "results.tables"}:
        module = _OldModule("xpanel." + name)
        module.__path__ = []
        sys.modules.setdefault(module.__name__, module)


class StoredGrid:
    """The ``header``, ``sections`` and ``notes`` of a comparison that 970ce6a stored."""


class StoredOwnNote:
    """A user's own note under a table that 5d006dd stored. It opens as plain text."""

    def __new__(cls, text: str) -> Any:
        return text


class StoredRemark:
    """A note on a page that 5d006dd stored, and the columns that it is `about`; now text."""

    def __new__(cls, kind: str, text: str, about: tuple[str, ...] = ()) -> Any:
        heading = f"{kind} on {', '.join(about)}" if about else kind
        return f"{heading}: {text}" if heading else text


def upgraded_remarks(remarks: Any) -> list[dict[str, Any]]:
    """The fields of a `Note` for each pair of a kind and a text that a Wald test once stored."""
    return [
        {"code": "", "severity": kind.lower(), "finding": text, "brief": text}
        for kind, text in remarks
    ]


def upgraded_result(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored Result of any format, as the present format has it, without its number."""
    parts = dict(stored)
    if parts.pop("format") < 4:
        parts["slices"] = [upgraded_slice(each) for each in parts["slices"]]
    return parts


def upgraded_diagnostic(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored Diagnostic of any release, as its ``record`` and its ``printout``, if it has one."""
    if "record" in stored:
        return stored
    printout = stored.get("_text")
    words = stored["_said"] if printout is None else _words_of_a_printed_test(printout)
    record = {name: value for name, value in stored.items() if not name.startswith("_")}
    record["subject"], record["tails"] = words["subject"], words["tails"]
    record["slices"] = [upgraded_slice(each) | {"state": {}} for each in words["slices"]]
    record["slice_names"] = tuple(each.get("name", "") for each in words["slices"])
    return {"record": record, "printout": words.get("printout")}


def _words_of_a_printed_test(printout: str) -> dict[str, Any]:
    """970ce6a stored a test's subject, tails and warnings only as part of its printout."""
    tails = {}
    for line in printout.splitlines():
        # A statistic's row has its name, value, p-value and tail, two or more spaces apart.
        cells = [cell.strip() for cell in line.split("  ") if cell.strip()]
        if len(cells) > 3 and cells[3] in ("lower", "upper", "both"):
            tails[cells[0]] = cells[3]
    heading, *paragraphs = printout.replace("\n  ", " ").splitlines()
    warnings = [each[len("Warning: ") :] for each in paragraphs if each.startswith("Warning: ")]
    return {
        "subject": heading.partition(": ")[2],
        "tails": tails,
        "slices": [{"warnings": dict(enumerate(warnings))}],
        "printout": printout,
    }


def upgraded_slice(words: dict[str, Any]) -> dict[str, Any]:
    """Until format 4, notes were finished sentences by topic, and settings were lines by title."""
    notes = [
        _upgraded_note(topic, severity, text)
        for severity in ("warning", "note")
        for topic, text in words.get(severity + "s", {}).items()
    ]
    settings = {}
    for title, text in words.get("facts", {}).items():
        values = _values_of_a_printed_setting(title, text)
        settings[title.lower().replace(" ", "_").replace("-", "_")] = (text, values)
    state, own = words.get("state"), words.get("own")
    return {"notes": notes, "settings": settings, "state": state, "own": own}


def _upgraded_note(topic: str | int, severity: str, text: str) -> dict[str, Any]:
    """The fields of a `Note`. The old text, advice and all, is its finding and its brief form."""
    # Warnings that were recovered from a printout have numbers for topics, and get no code.
    code = _code_of(topic, severity, text) if isinstance(topic, str) else ""
    # A table's reader has no use for this aside, and it could crowd the units out of two lines.
    text = text.replace(", listed in result.dropped", "")
    return {"code": code, "severity": severity, "finding": text, "brief": text}


def _code_of(topic: str, severity: str, text: str) -> str:
    if severity == "note" and topic in _CODES_OF_MILD_NOTES:
        return _CODES_OF_MILD_NOTES[topic]
    for opening, code in _CODES_BY_OPENING.get(topic, {}).items():
        if text.startswith(opening):
            return code
    for prefix, code in _CODES_BY_PREFIX.items():
        if topic.startswith(prefix):
            return code
    return _CODES.get(topic, topic.replace(" ", "_"))


def _values_of_a_printed_setting(title: str, text: str) -> dict[str, Any]:
    """Those values of a setting that today's tables read, from the line that was stored."""
    if title == "Subset":
        return {"condition": text}
    if title.startswith("If "):  # "If 2 breaks"
        return {"n_breaks": int(title.split()[1])}
    if title != "Long-run variance":
        return {}
    # Such as "Bartlett kernel, Andrews bandwidth, no prewhitening; bandwidth 4.2".
    kernel, _, rest = text.partition(" kernel, ")
    bandwidth, _, filtering = rest.partition(" prewhitening")[0].rpartition(", ")
    return {
        "kernel": kernel.lower().replace(" ", "_"),
        "bandwidth": _PRINTED_BANDWIDTHS.get(bandwidth) or float(bandwidth.split()[1]),
        "prewhiten": {"AR(1)": "ar", "Sul-Phillips-Choi": "spc"}.get(filtering),
    }


def upgraded_trial(state: dict[str, Any]) -> dict[str, Any]:
    """Release 5d006dd stored a Trial's finished grid, whose first note was the verdict."""
    if "_grid" not in state:
        return state
    state = dict(state)
    grid = state.pop("_grid")
    return state | {"_titles": list(grid.header[1:]), "_notes": list(grid.notes[1:])}


def upgraded_diagnosis(state: dict[str, Any]) -> dict[str, Any]:
    """Release 970ce6a stored a Diagnosis's printout, and 5d006dd its report under another name."""
    state = dict(state)
    if "_text" in state:
        state["_report"] = {"printout": state.pop("_text")}
    if "_said" in state:
        state["_report"] = state.pop("_said")
    return state
