"""The result of a test, and running one over the slices of a panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import BATCH, TIME, UNIT, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import SEVERITIES, Note, Report, Setting
from xpanel.panel.batches import FAILED_SLICE, issue_warnings, join_slices, run_in_groups
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.results.record import Slice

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


@dataclass(frozen=True, eq=False)
class DiagnosticRecord:
    """All that a test found, on the user's own dims and labels. `xp.Diagnostic` prints it.

    Attributes
    ----------
    title, null, alternative, stat, pvalue, asymptotic_pvalue, units, details, dropped
        As in `xp.Diagnostic`.
    subject : str
        What was tested: a variable, a formula or a fit's residuals.
    tails : dict
        For each statistic, the tail in which it rejects.
    slices, slice_names : tuple
        The notes and settings of each slice of the batch, and its name. Without a batch there is
        one slice, whose name is empty.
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
    subject: str
    tails: dict[str, str]
    slices: tuple[Slice, ...]
    slice_names: tuple[str, ...]

    @property
    def notes(self) -> list[Note]:
        """The notes of all slices, the gravest first."""
        notes = [note for each in self.slices for note in each.notes]
        return sorted(notes, key=lambda note: SEVERITIES.index(note.severity))

    @property
    def settings(self) -> dict[str, Setting]:
        """The settings of the first slice, which is the only one unless there is a batch."""
        return self.slices[0].settings

    def tidy(self) -> pd.DataFrame:
        """One row for each statistic: ``stat``, ``pvalue`` and ``asymptotic_pvalue``."""
        figures = xr.Dataset({name: getattr(self, name) for name in _FIGURES})
        if "statistic" not in figures.dims:
            figures = figures.expand_dims(statistic=list(self.tails), axis=-1)
        return figures.to_dataframe(list(map(str, figures["stat"].dims)))

    def to_stored(self) -> dict[str, Any]:
        """The record without any class of ours, since pickles outlive releases."""
        return vars(self) | {"slices": [each.to_stored() for each in self.slices]}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> DiagnosticRecord:
        slices = tuple(map(Slice.from_stored, stored["slices"]))
        return cls(**stored | {"slices": slices})


def run_test(
    panel: Panel, hypothesis: Hypothesis, subject: str, compute: Callable[[Panel, Report], Outcome]
) -> DiagnosticRecord:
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
            said[index] = Slice(tuple(notes), settings, state={})
    issue_warnings(layout, [each.notes for each in said])

    def labelled(values: Array) -> Any:
        if len(hypothesis.tails) > 1:
            return layout.restore(values, [BATCH, "statistic"], {"statistic": hypothesis.tails})
        return layout.restore(values[:, 0], [BATCH]) if layout.batch else values.item()

    def dataset(named: dict[str, Array], *axes: str) -> xr.Dataset:
        return xr.Dataset({n: layout.restore(v, [BATCH, *axes]) for n, v in named.items()})

    names = [""]
    if layout.batch:
        names = [layout.name_slice(index) for index in range(layout.n_slices)]
        said = [_with_labels(each, layout, index) for index, each in enumerate(said)]
    figures = dataset(details)
    for name, (_, axes) in parts[0][1][0].arrays.items():
        sizes = zip(axes, arrays[name].shape[1:], strict=True)
        numbers = {axis: range(1, size + 1) for axis, size in sizes if axis != TIME}
        figures[name] = layout.restore(arrays[name], [BATCH, *axes], numbers)
    return DiagnosticRecord(
        hypothesis.title,
        hypothesis.null,
        hypothesis.alternative,
        labelled(arrays["stat"]),
        labelled(arrays["pvalue"]),
        labelled(arrays["asymptotic_pvalue"]),
        dataset(by_unit, UNIT),
        figures,
        layout.unit_lists(arrays["dropped"]),
        subject,
        dict(hypothesis.tails),
        tuple(said),
        tuple(names),
    )


def _with_labels(each: Slice, layout: Layout, index: int) -> Slice:
    """A slice of a batch, with its labels in each of its notes."""
    notes = (replace(note, slice=layout.slice_labels(index)) for note in each.notes)
    return replace(each, notes=tuple(notes))


def _main_arrays(outcome: Outcome) -> dict[str, Array]:
    further = {name: values for name, (values, _) in outcome.arrays.items()}
    return {name: getattr(outcome, name) for name in (*_FIGURES, "dropped")} | further


def _unit_figures(outcome: Outcome) -> dict[str, Array]:
    return {name: np.where(outcome.used, each, np.nan) for name, each in outcome.by_unit.items()}


def _details(outcome: Outcome) -> dict[str, Array]:
    return {"n_units": outcome.used.sum(axis=1), **outcome.details}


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
