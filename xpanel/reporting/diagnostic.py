"""`xp.Diagnostic`: the record of a panel test, as users hold and print it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._compat import upgraded_diagnostic
from xpanel._utils.arrays import Array
from xpanel._utils.notes import Note
from xpanel.diagnostics.base import DiagnosticRecord
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Code, Figure, Page, Row, listing
from xpanel.reporting.notes import gravest_first, setting_lines
from xpanel.reporting.text import number, probability

_SLICES_SHOWN = 4


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostic(Exports):
    """The result of a panel test. It is immutable, and has the formats of every table."""

    _record: DiagnosticRecord
    # The first release stored a test's printout, and too little else to print it anew.
    _printout: str | None = None

    @property
    def title(self) -> str:
        """The name of the test."""
        return self._record.title

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return self._record.null

    @property
    def alternative(self) -> str:
        """The alternative hypothesis, in words."""
        return self._record.alternative

    @property
    def stat(self) -> Any:
        """A number, or a DataArray over ``statistic`` and any batch dims."""
        return self._record.stat

    @property
    def pvalue(self) -> Any:
        """Shaped like `stat`. It allows for the panel's own size.

        If it is that of filtered or unfiltered series, the printout has it beside their statistic.
        """
        return self._record.pvalue

    @property
    def asymptotic_pvalue(self) -> Any:
        """From the limiting distribution, as other software prints it; NaN if none is tabulated."""
        return self._record.asymptotic_pvalue

    @property
    def units(self) -> xr.Dataset:
        """Unit-level statistics, NaN for units that were not used."""
        return self._record.units

    @property
    def details(self) -> xr.Dataset:
        """The number of units, and the test's intermediate figures."""
        return self._record.details

    @property
    def dropped(self) -> Any:
        """A list of the units that were constant or too short; for a batch, an array of lists."""
        return self._record.dropped

    @property
    def notes(self) -> list[Note]:
        """What there is to know about the test, the gravest first, as in `Result.notes`."""
        return self._record.notes

    @property
    def dates(self) -> xr.DataArray | None:
        """Of a break test: the first period of each new regime."""
        return self.details.get("dates")

    @property
    def date_intervals(self) -> xr.DataArray | None:
        """Of a break test: the 95% interval of each date."""
        return self.details.get("date_intervals")

    def tidy(self) -> pd.DataFrame:
        """One row for each statistic: ``stat``, ``pvalue`` and ``asymptotic_pvalue``.

        The p-value of a CD test of serially correlated series is that of their AR(2) shocks. The
        statistic that such a p-value belongs to is ``details["basis_stat"]``.
        """
        return self._record.tidy()

    def __getstate__(self) -> dict[str, Any]:
        return {"record": self._record.to_stored(), "printout": self._printout}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = upgraded_diagnostic(stored)
        record = DiagnosticRecord.from_stored(stored["record"])
        vars(self).update(_record=record, _printout=stored["printout"])

    def _pages(self) -> list[Page]:
        if self._printout is not None:
            return [Page("", [Code(self._printout)])]
        record = self._record
        tails = record.row_tails
        figures = record.figures().to_dataarray().values.reshape(3, -1, len(tails))
        figures = np.moveaxis(figures, 0, -1)
        has_asymptotic = not np.isnan(figures[..., 2]).all()
        n_units = record.details["n_units"].values.ravel()
        blocks: list[Block] = [{"Null": record.null, "Alternative": record.alternative}]
        for index, each in enumerate(record.slices[:_SLICES_SHOWN]):
            name = record.slice_names[index]
            blocks += [
                [f"{name}:" if name else ""],
                listing(_rows(tails, figures[index], has_asymptotic, record.basis)),
                {"Units": f"{n_units[index]:,.0f}", **setting_lines(each.settings)},
                [*gravest_first(each.notes)],
            ]
        if len(figures) > _SLICES_SHOWN:
            blocks.append([f"... and {len(figures) - _SLICES_SHOWN:,} more slices."])
        return [Page(f"{record.title}: {record.subject}", blocks)]


# Pickles name the class by its public path, which stays put when files move.
Diagnostic.__module__ = "xpanel"


def _rows(tails: dict[str, str], figures: Array, has_asymptotic: bool, basis: str) -> list[Row]:
    """A header, and a row for each statistic of one slice."""
    rows: list[Row] = [["", "Statistic", "p-value", "Tail", "Asymptotic p"]]
    for (name, tail), (stat, pvalue, asymptotic) in zip(tails.items(), figures, strict=True):
        if name == basis and np.isnan(stat):  # Only other slices have one.
            continue
        own, limit = ("" if np.isnan(p) else Figure(probability(p)) for p in (pvalue, asymptotic))
        rows.append([name, Figure(number(stat)), own, tail, limit])
    return rows if has_asymptotic else [row[:-1] for row in rows]
