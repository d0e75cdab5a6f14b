"""The Wald test that `Result.wald` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._compat import upgraded_remarks
from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import Note
from xpanel.advice.residual_checks import notes_of
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Page, Row, listing
from xpanel.reporting.text import number, probability
from xpanel.results.record import Record
from xpanel.results.wald import WaldStatistic


@dataclass(frozen=True)
class WaldTest(Exports):
    """A Wald statistic, chi-squared with `df` degrees of freedom under `null`.

    If `df_denom` is not None, it is an F statistic with `df` and `df_denom` degrees of freedom.
    For a batch, `stat`, `pvalue` and `df_denom` are DataArrays.
    """

    null: str
    stat: Any
    df: int
    pvalue: Any
    df_denom: Any = None
    _notes: tuple[Note, ...] = field(default=(), compare=False)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_remarks" in stored:  # from an earlier release
            notes = upgraded_remarks(stored.pop("_remarks"))
            stored["_notes"] = tuple(Note(**each) for each in notes)
        vars(self).update(stored)

    def __repr__(self) -> str:
        name = "chi2" if self.df_denom is None else "F"
        heading = f"Wald test of {self.null}: {name}"
        if not self._is_batch:
            return f"{heading}({self._degrees()}) = {self.stat:.4g}, p = {self.pvalue:.4g}"
        degrees = str(self.df) if self.df_denom is None else f"{self.df}, df_denom"
        return f"{heading}({degrees}), upper tail\n{self.tidy().drop(columns='df')}"

    def _repr_html_(self) -> str | None:
        if self._is_batch:
            return None  # a notebook then shows the text
        return super()._repr_html_()

    def tidy(self) -> pd.DataFrame:
        """One row for each slice."""
        figures = {"stat": self.stat, "df": self.df, "pvalue": self.pvalue}
        if self.df_denom is not None:
            figures["df_denom"] = self.df_denom
        if self._is_batch:
            return xr.Dataset(figures).to_dataframe()
        return pd.DataFrame([figures])

    def _pages(self) -> list[Page]:
        if self._is_batch:
            raise XPanelError("A table needs the test of one fit. For a batch, use tidy().")
        figures = number(self.stat), self._degrees(), probability(self.pvalue)
        rows: list[Row] = [
            ["Null", "Chi-squared" if self.df_denom is None else "F", "df", "p-value"],
            [self.null, *map(Figure, figures)],
        ]
        return [Page("Wald test", [listing(rows), list(self._notes)])]

    @property
    def _is_batch(self) -> bool:
        return isinstance(self.stat, xr.DataArray)

    def _degrees(self) -> str:
        return str(self.df) if self.df_denom is None else f"{self.df}, {self.df_denom:.1f}"


def labelled_test(test: WaldStatistic, record: Record) -> WaldTest:
    """The test labelled as the fit's batch is, or in plain numbers with the fit's notes."""
    stat, pvalue = record.scalar(test.stat), record.scalar(test.pvalue)
    df_denom = None if test.df_denom is None else record.scalar(test.df_denom)
    notes = () if record.layout.batch else tuple(notes_of(record))
    return WaldTest(test.null, stat, test.df, pvalue, df_denom, notes)
