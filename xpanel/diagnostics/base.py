"""The record of a test, and running a test over the slices of a panel."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import BATCH, TIME, UNIT, Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import Listing, count
from xpanel._utils.notes import SEVERITIES, Note, Report
from xpanel.estimators.core.sample import DROPPED_UNITS
from xpanel.panel.batches import FAILED_SLICE, issue_warnings, join_slices, run_in_groups
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.results.record import Slice

_FIGURES = ("stat", "pvalue", "asymptotic_pvalue")


@dataclass(frozen=True)
class Hypothesis:
    """What a test is. `tails` has, for each statistic, ``"lower"``, ``"upper"`` or ``"both"``.

    `basis` names the statistic of an `Outcome.basis`.
    """

    title: str
    null: str
    alternative: str
    tails: dict[str, str]
    basis: str = ""


class Basis(NamedTuple):
    """The statistic to which a test's p-value belongs, if that is none of those it reports.

    Both figures are ``(batch,)``, and are kept among the details as ``basis_stat`` and
    ``basis_asymptotic_pvalue``.
    """

    stat: Array
    asymptotic_pvalue: Array


@dataclass(frozen=True)
class Outcome:
    """What a test finds in one group of slices, as arrays whose first axis is the batch.

    Attributes
    ----------
    stat, pvalue, asymptotic_pvalue : array
        ``(batch, statistic)``. The last is None if no limiting distribution is tabulated.
    used, dropped : array
        ``(batch, unit)``: the units that were tested, and those with data that were not.
    by_unit, details : dict
        Figures of each unit, ``(batch, unit)``, and of each slice, ``(batch,)``.
    arrays : dict
        Further details, each with the names of its axes after the batch.
    basis : Basis, optional
        Given if `pvalue` is not that of `stat`, but of the same test of other series.
    """

    stat: Array
    pvalue: Array
    asymptotic_pvalue: Array | None
    used: Array
    dropped: Array
    by_unit: dict[str, Array] = field(default_factory=dict)
    details: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, tuple[Array, tuple[str, ...]]] = field(default_factory=dict)
    basis: Basis | None = None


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
    basis : str
        The name of the `Basis`, if any slice has one.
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
    basis: str = ""

    @property
    def notes(self) -> list[Note]:
        """The notes of all slices, the gravest first."""
        notes = [note for each in self.slices for note in each.notes]
        return sorted(notes, key=lambda note: SEVERITIES.index(note.severity))

    @property
    def row_tails(self) -> dict[str, str]:
        """The tail of each statistic of `figures`."""
        if not self.basis:
            return self.tails
        return self.tails | {self.basis: next(iter(self.tails.values()))}

    def figures(self) -> xr.Dataset:
        """``stat``, ``pvalue`` and ``asymptotic_pvalue``, over the batch and then ``statistic``.

        Whatever shows a statistic beside a p-value reads them here. Where there is a `basis`, it
        comes last and has the p-value, and the other statistics have only their asymptotic ones.
        """
        figures = self._members()
        if not self.basis:
            return figures
        basis = xr.Dataset({name: self.details[f"basis_{name}"] for name in Basis._fields})
        has_basis = basis["stat"].notnull()
        basis["pvalue"] = figures["pvalue"].isel(statistic=0, drop=True).where(has_basis)
        figures["pvalue"] = figures["pvalue"].where(~has_basis)
        return xr.concat([figures, basis.expand_dims(statistic=[self.basis], axis=-1)], "statistic")

    def _members(self) -> xr.Dataset:
        members = xr.Dataset({name: getattr(self, name) for name in _FIGURES})
        if "statistic" in members.dims:
            return members
        return members.expand_dims(statistic=list(self.tails), axis=-1)

    def tidy(self) -> pd.DataFrame:
        """The members ``stat``, ``pvalue`` and ``asymptotic_pvalue``, for programs to read."""
        members = self._members()
        return members.to_dataframe(list(map(str, members["stat"].dims)))

    def rows(self) -> pd.DataFrame:
        """The `figures` as a table prints them."""
        figures = self.figures()
        table = figures.to_dataframe(list(map(str, figures["stat"].dims)))
        is_basis = table.index.get_level_values("statistic") == self.basis
        return table[~is_basis | table["stat"].notna()]

    def to_stored(self) -> dict[str, Any]:
        """The record without any class of ours, since pickles outlive releases."""
        return vars(self) | {"slices": [each.to_stored() for each in self.slices]}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> DiagnosticRecord:
        parts = dict(stored)
        parts["slices"] = tuple(map(Slice.from_stored, stored["slices"]))
        return cls(**parts)


def run_test(
    panel: Panel, hypothesis: Hypothesis, subject: str, compute: Callable[[Panel, Report], Outcome]
) -> DiagnosticRecord:
    """Call `compute` on each group of the panel's slices, issue its warnings, and label the rest.

    In a batch, a slice for which it raises a `PanelError` is NaN and has a note.
    """

    def run(group: Panel) -> tuple[Outcome, Report]:
        report = Report(group.shape[0])
        outcome = compute(group, report)
        _record_extrapolation(outcome.pvalue, report)
        return outcome, report

    layout = panel.layout
    parts, failures = run_in_groups(panel, run)
    slices = _slices([(at, report) for at, (_, report) in parts], failures, layout)
    issue_warnings(layout, [each.notes for each in slices])

    def joined(arrays_of: Callable[[Outcome], dict[str, Array]]) -> dict[str, Array]:
        groups = [(at, arrays_of(outcome)) for at, (outcome, _) in parts]
        return join_slices(groups, layout.n_slices)

    def dataset(named: dict[str, Array], *axes: str) -> xr.Dataset:
        return xr.Dataset({n: layout.restore(v, [BATCH, *axes]) for n, v in named.items()})

    arrays, details = joined(_main_arrays), dataset(joined(_details))
    _, (first_outcome, _) = parts[0]
    for name, (_, axes) in first_outcome.arrays.items():
        sizes = zip(axes, arrays[name].shape[1:], strict=True)
        numbers = {axis: range(1, size + 1) for axis, size in sizes if axis != TIME}
        details[name] = layout.restore(arrays[name], [BATCH, *axes], numbers)
    return DiagnosticRecord(
        title=hypothesis.title,
        null=hypothesis.null,
        alternative=hypothesis.alternative,
        stat=_by_statistic(arrays["stat"], hypothesis, layout),
        pvalue=_by_statistic(arrays["pvalue"], hypothesis, layout),
        asymptotic_pvalue=_by_statistic(arrays["asymptotic_pvalue"], hypothesis, layout),
        units=dataset(joined(_unit_figures), UNIT),
        details=details,
        dropped=layout.unit_lists(arrays["dropped"]),
        subject=subject,
        tails=dict(hypothesis.tails),
        slices=tuple(slices),
        slice_names=tuple(map(layout.name_slice, range(layout.n_slices))),
        basis=hypothesis.basis if "basis_stat" in details else "",
    )


def _record_extrapolation(pvalues: Array, report: Report) -> None:
    """B draws cannot give a p-value below 1 / (B + 1), so say how a smaller one came about."""
    for settings, least in zip(report.settings, pvalues.min(axis=1), strict=True):
        source = settings.get("p_values")
        if source and "draws" in source.values and least < 1 / (1 + source.values["draws"]):
            text = source.text + ", extrapolated beyond them"
            settings["p_values"] = source._replace(text=text)


def _slices(
    reports: list[tuple[Array, Report]], failures: dict[int, str], layout: Layout
) -> list[Slice]:
    """Each slice's notes and settings, from the groups' reports and the reasons for failures."""

    def labelled(notes: Iterable[Note], index: int) -> tuple[Note, ...]:
        return tuple(replace(note, slice=layout.slice_labels(index)) for note in notes)

    slices = [Slice()] * layout.n_slices
    for index, reason in failures.items():
        slices[index] = Slice(labelled([FAILED_SLICE(reason=reason)], index))
    for indices, report in reports:
        for index, notes, settings in zip(indices, report.notes, report.settings, strict=True):
            slices[index] = Slice(labelled(notes, index), settings, state={})
    return slices


def _by_statistic(values: Array, hypothesis: Hypothesis, layout: Layout) -> Any:
    """``(batch, statistic)`` values as a DataArray without dims of one, or else as a number."""
    if len(hypothesis.tails) > 1:
        return layout.restore(values, [BATCH, "statistic"], {"statistic": hypothesis.tails})
    if layout.batch:
        return layout.restore(values[:, 0], [BATCH])
    return values.item()


def _main_arrays(outcome: Outcome) -> dict[str, Array]:
    asymptotic = outcome.asymptotic_pvalue
    return {
        "stat": outcome.stat,
        "pvalue": outcome.pvalue,
        "asymptotic_pvalue": outcome.stat * np.nan if asymptotic is None else asymptotic,
        "dropped": outcome.dropped,
        **{name: values for name, (values, _) in outcome.arrays.items()},
    }


def _unit_figures(outcome: Outcome) -> dict[str, Array]:
    return {name: np.where(outcome.used, each, np.nan) for name, each in outcome.by_unit.items()}


def _details(outcome: Outcome) -> dict[str, Array]:
    details = {"n_units": outcome.used.sum(axis=1), **outcome.details}
    if outcome.basis is not None:
        details |= {f"basis_{name}": each for name, each in outcome.basis._asdict().items()}
    return details


def report_dropped(
    usable: Array, periods: Array, layout: Layout, report: Report, least: int = 1
) -> Array:
    """The units that have `periods` but are not `usable`, after naming them in a warning.

    It is an error if a slice has fewer than the `least` number of usable units.
    """
    dropped = (periods > 0) & ~usable

    def named(index: int) -> Listing:
        lengths = np.char.add(periods[index].astype(int).astype(str), " periods")
        return layout.name_units(dropped[index], lengths)

    too_few = usable.sum(axis=1) < least
    if too_few.any():
        verbs = "varies and is" if least == 1 else "vary and are"
        text = f"This test needs at least {count(least, 'unit')} that {verbs} long enough."
        unusable = named(int(too_few.argmax()))
        if unusable:
            text += f" Constant or too short are: {unusable}. Use fewer lags or longer series."
        raise PanelError(text)
    report.add(
        DROPPED_UNITS,
        dropped.any(axis=1),
        n_dropped=dropped.sum(axis=1),
        n_units=(usable | dropped).sum(axis=1),
        units=lambda index: layout.name_units(dropped[index]),
        reasons=lambda index: f"Left out as constant or too short: {named(index)}.",
    )
    return dropped


def refuse_unused_options(test: str, given: dict[str, bool], accepted: Iterable[str]) -> None:
    """Refuse the first option that the user has `given`, but that is not `accepted` by the test."""
    for name, is_given in given.items():
        if is_given and name not in accepted:
            raise XPanelError(f"{name} has no meaning for test={test!r}. Leave it out.")
