"""The table of `Result.trial`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pandas as pd
import xarray as xr

from xpanel.advice.trial import ALPHA, OWN
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Grid, Page, Row, Subhead
from xpanel.reporting.names import estimator_name
from xpanel.reporting.text import decimal
from xpanel.results.record import Record

# A 5% test that rejects up to this often is called sound.
_TOLERABLE = 0.10
_RIVALS = {"sdols": "Smooth DOLS", "dgls": "Dynamic GLS"}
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

    def __init__(self, record: Record, table: xr.Dataset, left_out: dict[str, str]) -> None:
        titles = {OWN: f"Yours: {estimator_name(record)}", **_RIVALS}
        self.table, self.verdict = table, _verdict(table)
        header: Row = ["", *(titles[name] for name in table["estimator"].values)]
        sections = [_section(table.sel(term=term)) for term in table["term"].values]
        self._grid = Grid(header, sections, [self.verdict, *_notes(table, titles, left_out)])

    def _pages(self) -> list[Page]:
        return [Page("", [self._grid])]

    def tidy(self) -> pd.DataFrame:
        """One row for each estimator and term."""
        return self.table.to_dataframe(["estimator", "term"])


def _section(figures: xr.Dataset) -> list[Row]:
    def row(label: str, name: str, shown: Callable[[float], str]) -> Row:
        pairs = zip(figures[name].values, figures[f"{name}_se"].values, strict=True)
        return [label, *(Figure(f"{shown(value)} ({shown(error)})") for value, error in pairs)]

    plain = partial(decimal, digits=3)
    heading = f"{figures['term'].item()} = {decimal(figures['truth'].item(), 3)}"
    return [
        [Subhead(heading), *[""] * figures.sizes["estimator"]],
        row("Size of a 5% test, %", "size", lambda share: f"{100 * share:.1f}"),
        row("Bias", "bias", plain),
        row("RMSE", "rmse", plain),
        row("Length of a 95% interval", "length", plain),
    ]


def _verdict(table: xr.Dataset) -> str:
    sizes = table["size"].max("term")
    own, several = float(sizes.sel(estimator=OWN)), table.sizes["term"] > 1
    worst = table["size"].sel(estimator=OWN).idxmax("term").item()
    finding = f"On panels like yours, your {ALPHA:.0%} test"
    if several:
        finding += f" of {worst}, the worst,"
    finding += f" rejects the truth {own:.0%} of the time"
    if own <= _TOLERABLE:
        return f"{finding}, so it holds there."
    rmse = (table["rmse"] / table["rmse"].sel(estimator=OWN)).max("term")
    sound = [name for name in table["estimator"].values if sizes.sel(estimator=name) <= _TOLERABLE]
    if not sound:
        has_rivals = table.sizes["estimator"] > 1
        others = " No other estimator here holds its size either." if has_rivals else ""
        return f"{finding}: do not rely on its p-values.{others}"
    best = rmse.sel(estimator=sound).idxmin("estimator").item()
    at_most = "at most " if several else ""
    return (
        f"{finding}: do not rely on its p-values. {_RIVALS[best]} rejects it "
        f"{at_most}{float(sizes.sel(estimator=best)):.0%} of the time, with "
        f"{at_most}{float(rmse.sel(estimator=best)):.1f} times your RMSE."
    )


def _notes(table: xr.Dataset, titles: dict[str, str], left_out: dict[str, str]) -> list[str]:
    total, world = table.attrs["replications"], table.attrs["world"]
    notes = [
        f"From {total:,} look-alikes of this panel ({world}), {_WORLDS[world]}. The fit's "
        "estimates are the truth in them. Simulation errors in parentheses."
    ]
    for name in table["estimator"].values:
        if failed := int(table["failed"].sel(estimator=name)):
            notes.append(f"{titles[name]} had no estimate in {failed} of them, which are left out.")
        if unconverged := int(table["unconverged"].sel(estimator=name)):
            notes.append(f"{titles[name]} did not converge in {unconverged} of them.")
    return notes + [f"{titles[name]} is left out. {why}" for name, why in left_out.items()]
