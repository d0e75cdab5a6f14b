"""The table and the words of `Result.trial`. The simulation itself is in `advice.trial`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._compat import upgraded_trial
from xpanel.advice.trial import LEVEL, OWN, TrialRecord
from xpanel.estimators.cointegration.dgls import DYNAMIC_GLS
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Grid, Page, Row, Subhead
from xpanel.reporting.names import estimator_name
from xpanel.reporting.text import decimal
from xpanel.results.record import Record

_RIVAL_TITLES = {each.name: each.title for each in (SMOOTH_DOLS, DYNAMIC_GLS)}
_WORLDS = {
    "mimic": "which keep its units' dynamics and correlated shocks, with one slope for all",
    "spread": "which keep its units' dynamics, correlated shocks and spread of slopes",
    "trends": "with its dynamics and spread of slopes, and a common trend with unequal loadings",
    "swap": "in which each unit has its own regressors and another unit's residuals",
}


class Trial(Exports):
    """How a fit's tests did on panels like its own. See `Result.trial`.

    Print it, or call ``to_text``, ``to_markdown``, ``to_html``, ``to_latex`` or ``to_docx``.

    Attributes
    ----------
    table : Dataset
        Over ``estimator`` (``"yours"``, ``"sdols"``, ``"dgls"``) and ``term``: the ``size`` of a
        5% test, ``bias``, ``rmse`` and the median ``length`` of a 95% interval, each with its
        simulation error as in ``size_se``. ``failed`` and ``unconverged`` count replications.
    verdict : str
        What the figures say about this fit's tests.
    """

    def __init__(self, record: Record, found: TrialRecord) -> None:
        titles = {OWN: f"Yours: {estimator_name(record)}", **_RIVAL_TITLES}
        self.table = found.table
        self.verdict = _verdict(found)
        self._titles = [titles[label] for label in found.table["estimator"].values]
        self._notes = _notes(found, titles)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_trial(state))

    def _pages(self) -> list[Page]:
        sections = [_section(self.table.sel(term=term)) for term in self.table["term"].values]
        return [Page("", [Grid(["", *self._titles], sections, [self.verdict, *self._notes])])]

    def tidy(self) -> pd.DataFrame:
        """One row for each estimator and term."""
        return self.table.to_dataframe(["estimator", "term"])


def _section(figures: xr.Dataset) -> list[Row]:
    """The rows of one term: each figure with its simulation error, for each estimator."""

    def row(label: str, name: str, as_text: Callable[[float], str]) -> Row:
        pairs = zip(figures[name].values, figures[f"{name}_se"].values, strict=True)
        return [label, *(Figure(f"{as_text(value)} ({as_text(error)})") for value, error in pairs)]

    three_decimals = partial(decimal, digits=3)
    heading = f"{figures['term'].item()} = {three_decimals(figures['truth'].item())}"
    return [
        [Subhead(heading), *[""] * figures.sizes["estimator"]],
        row("Size of a 5% test, %", "size", lambda share: f"{100 * share:.1f}"),
        row("Bias", "bias", three_decimals),
        row("RMSE", "rmse", three_decimals),
        row("Length of a 95% interval", "length", three_decimals),
    ]


def _verdict(found: TrialRecord) -> str:
    """How often the user's test rejects the truth, and which estimator does better."""
    sizes, recommended = found.sizes, found.recommended
    several_terms = found.table.sizes["term"] > 1
    finding = f"On panels like yours, your {LEVEL:.0%} test"
    if several_terms:
        finding += f" of {found.worst_term}, the worst,"
    finding += f" rejects the truth {float(sizes.sel(estimator=OWN)):.0%} of the time"
    if recommended == OWN:
        return f"{finding}, so it holds there."

    finding += ": do not rely on its p-values."
    if recommended is not None:
        size = float(sizes.sel(estimator=recommended))
        rmse = float(found.relative_rmse.sel(estimator=recommended))
        at_most = "at most " if several_terms else ""
        return (
            f"{finding} {_RIVAL_TITLES[recommended]} rejects it {at_most}{size:.0%} of the time, "
            f"with {at_most}{rmse:.1f} times your RMSE."
        )
    if len(sizes) > 1:
        return f"{finding} No other estimator here holds its size either."
    return finding


def _notes(found: TrialRecord, titles: dict[str, str]) -> list[str]:
    """How the panels were drawn, and on how many of them each estimator failed."""
    table = found.table
    total, world = table.attrs["replications"], table.attrs["world"]
    notes = [
        f"From {total:,} look-alikes of this panel ({world}), {_WORLDS[world]}. The fit's "
        "estimates are the truth in them. Simulation errors in parentheses."
    ]
    for label in table["estimator"].values:
        failed = int(table["failed"].sel(estimator=label))
        unconverged = int(table["unconverged"].sel(estimator=label))
        if failed:
            notes.append(
                f"{titles[label]} had no estimate in {failed} of them, which are left out."
            )
        if unconverged:
            notes.append(f"{titles[label]} did not converge in {unconverged} of them.")
    for label, reason in found.left_out.items():
        notes.append(f"{titles[label]} is left out. " + reason)
    return notes
