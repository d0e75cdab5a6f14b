"""Derived estimates, such as impacts, as a Dataset that is also a table."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel.advice.residual_checks import notes_of
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Page, Row
from xpanel.reporting.notes import text_of
from xpanel.reporting.tables.cells import BENEATH, Style, paired_rows
from xpanel.reporting.text import one_line
from xpanel.results.record import Record

_FIGURES = {"estimate", "std_error", "tstat", "pvalue", "lower", "upper"}


class Estimates(Exports, xr.Dataset):
    """It is a table for as long as it is over ``term`` and the dim of its columns, if it has one.

    That dim, the legend and the fit's remarks, one to a line, are in its attrs.
    """

    __slots__ = ()

    @classmethod
    def of(cls, table: xr.Dataset, record: Record, legend: str, columns: str = "") -> Estimates:
        lines = "\n".join(one_line(text_of(note, "print")) for note in notes_of(record))
        attrs = {"legend": legend, "columns": columns, "remarks": lines}
        return cls(table.data_vars, attrs=table.attrs | attrs)

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate."""
        return self.to_dataframe()

    def __repr__(self) -> str:
        return self.to_text() if self._is_table() else xr.Dataset.__repr__(self)

    def _repr_html_(self) -> Any:
        return (Exports if self._is_table() else xr.Dataset)._repr_html_(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return xr.Dataset, (dict(self.data_vars), None, self.attrs)

    def _is_table(self) -> bool:
        dims = {"term", self.attrs.get("columns")} - {""}
        return set(self.dims) == dims and set(self.data_vars) >= _FIGURES

    def _pages(self) -> list[Page]:
        if not self._is_table():
            raise XPanelError("A table needs all the estimates of one fit. Select one slice.")
        style, dim = Style(), self.attrs["columns"]
        columns = [self.sel({dim: each}) for each in self[dim].values] if dim else [self]
        frames = [each.to_dataframe() for each in columns]
        rows: list[Row] = []
        for term in self["term"].values:
            figures = [frame.loc[term] for frame in frames]
            cells = [("", "") if pd.isna(f["estimate"]) else style.estimate(f) for f in figures]
            rows += paired_rows(term, cells)
        titles = [each[0].upper() + each[1:] for each in self[dim].values] if dim else ["Estimate"]
        legend = [self.attrs["legend"], BENEATH["se"], style.star_legend()]
        remarks = self.attrs["remarks"].splitlines()
        return [Page("", [style.grid(["", *titles], [rows], legend, remarks)])]
