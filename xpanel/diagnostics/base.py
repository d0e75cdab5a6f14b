"""The result of a test, and running one over the slices of a panel."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._compat import upgraded_slice
from xpanel._utils.arrays import BATCH, TIME, UNIT, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.panel.batches import FAILED_SLICE, issue_warnings, join_slices, run_in_groups
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Code, Page, listing
from xpanel.reporting.names import setting_lines, warnings_and_notes
from xpanel.reporting.notes import Remark
from xpanel.reporting.text import number, probability
from xpanel.results.record import Slice

_SLICES_SHOWN = 4
_FIGURES = ("stat", "pvalue", "asymptotic_pvalue")


@dataclass(frozen=True)
class Hypothesis:
    """What a test is. `tails` has, for each statistic, ``"lower"``, ``"upper"`` or ``"both"``."""

    title: str
    null: str
    alternative: str
    tails: dict[str, str]


@dataclass(frozen=True)
class Outcome:
    """One group of slices. The first three are ``(batch, statistic)``; `used` marks the units.

    `arrays` are further details, each with the names of its axes after the batch.
    """

    stat: Array
    pvalue: Array
    asymptotic_pvalue: Array
    used: Array
    dropped: Array
    by_unit: dict[str, Array] = field(default_factory=dict)
    details: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, tuple[Array, tuple[str, ...]]] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Diagnostic(Exports):
    """The result of a panel test. It has the formats of every table.

    Attributes
    ----------
    stat, pvalue
        Numbers, or DataArrays over ``statistic`` and any batch dims. The p-value allows for the
        panel's own size.
    asymptotic_pvalue
        What the limit law gives, as other software prints it; NaN where none is tabulated.
    units : Dataset
        Unit-level statistics, NaN for units that were not used.
    details : Dataset
        The number of units, and the test's intermediate figures.
    dropped : list
        The units that were constant or too short; for a batch, an array of lists.
    title, null, alternative : str
    """

    title: str
    null: str
    alternative: str
    stat: Any
    pvalue: Any
    asymptotic_pvalue: Any
    units: xr.Dataset
    details: xr.Dataset
    dropped: Any
    # Only built-in types, since pickles outlive releases: the subject, each statistic's tail, and
    # the name and the words of the first few slices.
    _said: dict[str, Any]

    @property
    def dates(self) -> xr.DataArray | None:
        """Of a break test: the first period of each new regime."""
        return self.details.get("dates")

    @property
    def date_intervals(self) -> xr.DataArray | None:
        return self.details.get("date_intervals")

    def tidy(self) -> pd.DataFrame:
        """One row for each statistic: ``stat``, ``pvalue`` and ``asymptotic_pvalue``."""
        figures = xr.Dataset({name: getattr(self, name) for name in _FIGURES})
        if "statistic" not in figures.dims:
            figures = figures.expand_dims(statistic=list(self._said["tails"]), axis=-1)
        return figures.to_dataframe(list(map(str, figures["stat"].dims)))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_text" in stored:  # An earlier release stored its printout.
            text = stored["_text"]
            stored = {name: each for name, each in stored.items() if not name.startswith("_")}
            stored["_said"] = _from_printout(text)
        slices = stored["_said"]["slices"]
        if "settings" not in slices[0]:
            slices[:] = [upgraded_slice(each) | {"name": each.get("name", "")} for each in slices]
        vars(self).update(stored)

    def _remarks(self) -> list[Remark]:
        return warnings_and_notes(Slice.from_stored(self._said["slices"][0]))

    def _pages(self) -> list[Page]:
        if "printout" in self._said:
            return [Page("", [Code(self._said["printout"])])]
        tails, slices = self._said["tails"], self._said["slices"]
        figures = self.tidy().to_numpy().reshape(-1, len(tails), len(_FIGURES))
        n_columns = 4 if np.isnan(figures[..., 2]).all() else 5
        blocks: list[Block] = [{"Null": self.null, "Alternative": self.alternative}]
        for words, own, n_units in zip(
            slices, figures, self.details["n_units"].values.flat, strict=False
        ):
            rows = [["", "Statistic", "p-value", "Tail", "Asymptotic p"]]
            for (name, tail), (stat, p, limit) in zip(tails.items(), own, strict=True):
                asymptotic = "" if np.isnan(limit) else probability(limit)
                rows.append([name, number(stat), probability(p), tail, asymptotic])
            blocks += [
                [words["name"] and f"{words['name']}:"],
                listing([row[:n_columns] for row in rows]),
                {"Units": f"{n_units:,.0f}", **setting_lines(Slice.from_stored(words))},
                [*warnings_and_notes(Slice.from_stored(words))],
            ]
        if more := len(figures) - len(slices):
            blocks.append([f"... and {more:,} more slices."])
        return [Page(f"{self.title}: {self._said['subject']}", blocks)]


# Pickles name the class by its public path, which stays put when files move.
Diagnostic.__module__ = "xpanel"


def run_test(
    panel: Panel, hypothesis: Hypothesis, subject: str, compute: Callable[[Panel, Report], Outcome]
) -> Diagnostic:
    def run(group: Panel) -> tuple[Outcome, Report]:
        report = Report(group.shape[0])
        return compute(group, report), report

    layout = panel.layout
    parts, failures = run_in_groups(panel, run)

    def joined(arrays_of: Callable[[Outcome], dict[str, Array]]) -> dict[str, Array]:
        groups = [(slices, arrays_of(outcome)) for slices, (outcome, _) in parts]
        return join_slices(groups, layout.n_slices)

    arrays, by_unit, details = joined(_main_arrays), joined(_unit_figures), joined(_details)
    said = [Slice()] * layout.n_slices
    for index, reason in failures.items():
        said[index] = Slice((FAILED_SLICE(reason=reason),))
    for slices, (_, report) in parts:
        for index, notes, settings in zip(slices, report.notes, report.settings, strict=True):
            said[index] = Slice(tuple(notes), settings)
    issue_warnings(layout, [each.notes for each in said])

    def labelled(values: Array) -> Any:
        if len(hypothesis.tails) > 1:
            return layout.restore(values, [BATCH, "statistic"], {"statistic": hypothesis.tails})
        return layout.restore(values[:, 0], [BATCH]) if layout.batch else values.item()

    def dataset(named: dict[str, Array], *axes: str) -> xr.Dataset:
        return xr.Dataset({n: layout.restore(v, [BATCH, *axes]) for n, v in named.items()})

    shown = [
        {**words.to_stored(), "name": layout.name_slice(index) if layout.batch else ""}
        for index, words in enumerate(said[:_SLICES_SHOWN])
    ]
    figures = dataset(details)
    for name, (_, axes) in parts[0][1][0].arrays.items():
        sizes = zip(axes, arrays[name].shape[1:], strict=True)
        numbers = {axis: range(1, size + 1) for axis, size in sizes if axis != TIME}
        figures[name] = layout.restore(arrays[name], [BATCH, *axes], numbers)
    return Diagnostic(
        hypothesis.title,
        hypothesis.null,
        hypothesis.alternative,
        labelled(arrays["stat"]),
        labelled(arrays["pvalue"]),
        labelled(arrays["asymptotic_pvalue"]),
        dataset(by_unit, UNIT),
        figures,
        layout.unit_lists(arrays["dropped"]),
        {"subject": subject, "tails": dict(hypothesis.tails), "slices": shown},
    )


def _main_arrays(outcome: Outcome) -> dict[str, Array]:
    further = {name: values for name, (values, _) in outcome.arrays.items()}
    return {name: getattr(outcome, name) for name in (*_FIGURES, "dropped")} | further


def _unit_figures(outcome: Outcome) -> dict[str, Array]:
    return {name: np.where(outcome.used, each, np.nan) for name, each in outcome.by_unit.items()}


def _details(outcome: Outcome) -> dict[str, Array]:
    return {"n_units": outcome.used.sum(axis=1), **outcome.details}


def _from_printout(text: str) -> dict[str, Any]:
    lines = text.replace("\n  ", " ")
    tails = dict(re.findall(r"^(\S.*?)  +\S+  +\S+  +(lower|upper|both)\b", text, re.M))
    warnings = dict(enumerate(re.findall(r"^Warning: (.*)", lines, re.M)))
    subject = lines.partition("\n")[0].partition(": ")[2]
    return {
        "subject": subject,
        "tails": tails,
        "slices": [{"warnings": warnings}],
        "printout": text,
    }


def keep_units(
    usable: Array, periods: Array, layout: Layout, report: Report, least: int = 1
) -> Array:
    """The units that have data but are not `usable`, after naming them in a warning."""
    dropped = (periods > 0) & ~usable

    def named(index: int) -> str:
        return layout.name_units(
            dropped[index], np.char.add(periods[index].astype(int).astype(str), " periods")
        )

    if (short := usable.sum(axis=1) < least).any():
        unfit = named(int(short.argmax()))
        raise PanelError(
            f"This test needs at least {count(least, 'unit')} that vary and are long enough."
            + (f" Constant or too short are: {unfit}. Use fewer lags." if unfit else "")
        )
    report.warn(
        "dropped", lambda b: f"Left out as constant or too short: {named(b)}.", dropped.any(axis=1)
    )
    return dropped
