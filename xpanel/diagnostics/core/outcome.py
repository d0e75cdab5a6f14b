"""The result of a test, and running one over the slices of a panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xpanel.arrays import BATCH, TIME, UNIT, Array
from xpanel.errors import PanelError, count
from xpanel.panel.batches import issue_warnings, join_slices, run_in_groups
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.report import Report
from xpanel.results import markup
from xpanel.results.text import number, probability, table, wrapped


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
class Diagnostic:
    """The result of a panel test.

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
    _text: str
    _html: str

    @property
    def dates(self) -> xr.DataArray | None:
        """Of a break test: the first period of each new regime."""
        return self.details.get("dates")

    @property
    def date_intervals(self) -> xr.DataArray | None:
        return self.details.get("date_intervals")

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return self._html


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
    said: list[dict[str, Any]] = [{} for _ in range(layout.n_slices)]
    for index, reason in failures.items():
        said[index] = {"warnings": {"failed": f"This slice cannot be tested and is NaN. {reason}"}}
    for slices, (_, report) in parts:
        for index, words in zip(slices, report.slices, strict=True):
            said[index] = words
    issue_warnings(layout, [words["warnings"] for words in said])

    def labelled(values: Array) -> Any:
        if len(hypothesis.tails) > 1:
            return layout.restore(values, [BATCH, "statistic"], {"statistic": hypothesis.tails})
        return layout.restore(values[:, 0], [BATCH]) if layout.batch else values.item()

    def dataset(named: dict[str, Array], *axes: str) -> xr.Dataset:
        return xr.Dataset({n: layout.restore(v, [BATCH, *axes]) for n, v in named.items()})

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
        *_describe(hypothesis, subject, layout, arrays, details["n_units"], said),
    )


def _main_arrays(outcome: Outcome) -> dict[str, Array]:
    further = {name: values for name, (values, _) in outcome.arrays.items()}
    names = ("stat", "pvalue", "asymptotic_pvalue", "dropped")
    return {name: getattr(outcome, name) for name in names} | further


def _unit_figures(outcome: Outcome) -> dict[str, Array]:
    return {name: np.where(outcome.used, each, np.nan) for name, each in outcome.by_unit.items()}


def _details(outcome: Outcome) -> dict[str, Array]:
    return {"n_units": outcome.used.sum(axis=1), **outcome.details}


def _describe(
    hypothesis: Hypothesis,
    subject: str,
    layout: Layout,
    arrays: dict[str, Array],
    n_units: Array,
    said: Sequence[dict],
) -> tuple[str, str]:
    """The printout, as text and as HTML."""
    title = f"{hypothesis.title}: {subject}"
    claims = [f"Null: {hypothesis.null}", f"Alternative: {hypothesis.alternative}"]
    lines = [*wrapped(title, rest="  "), *claims]
    html = [markup.heading(title), markup.paragraphs(claims)]
    shown = min(layout.n_slices, 4)
    for index, words in enumerate(said[:shown]):
        if layout.batch:
            lines.append(f"{layout.name_slice(index)}:")
            html.append(markup.heading(layout.name_slice(index)))
        rows = [["", "Statistic", "p-value", "Tail", "Asymptotic p"]]
        for place, (name, tail) in enumerate(hypothesis.tails.items()):
            stat, p, limit = (
                arrays[k][index, place] for k in ("stat", "pvalue", "asymptotic_pvalue")
            )
            rows.append(
                [
                    name,
                    number(stat),
                    probability(p),
                    tail,
                    "" if np.isnan(limit) else probability(limit),
                ]
            )
        if np.isnan(arrays["asymptotic_pvalue"]).all():
            rows = [row[:-1] for row in rows]
        lines += [line.rstrip() for line in table(rows)]
        facts = {"Units": f"{n_units[index]:,.0f}", **words.get("facts", {})}
        remarks = [f"{name}: {text}" for name, text in facts.items()]
        for kind in ("warnings", "notes"):
            remarks += [f"{kind[:-1].title()}: {text}" for text in words.get(kind, {}).values()]
        lines += [line for text in remarks for line in wrapped(text, rest="  ")]
        html += [markup.table(rows), markup.paragraphs(remarks)]
    more = [f"... and {layout.n_slices - shown:,} more slices."] if layout.n_slices > shown else []
    return "\n".join(lines + more), markup.frame(*html, markup.paragraphs(more))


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
