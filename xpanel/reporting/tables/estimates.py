"""Derived estimates, such as impacts, as a Dataset that is also a table."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import Note
from xpanel.advice.residual_checks import notes_of
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Cell, Page, Row
from xpanel.reporting.notes import Sentence, footnotes
from xpanel.reporting.tables.cells import BENEATH, Style, paired_rows
from xpanel.results.record import Record

_FIGURES = {"estimate", "std_error", "tstat", "pvalue", "lower", "upper"}
_NOTE_FIELDS = ("code", "severity", "finding", "brief")
# The notes of a larger batch would swamp both the attrs and the table.
_MOST_SLICES = 12


class Estimates(Exports, xr.Dataset):
    """It is a table for as long as it is over ``term`` and the dim of its columns, if it has one.

    Its attrs have that dim as ``columns``, the ``legend``, and the fit's ``notes`` by the name of
    their slice. Those are in JSON, since netCDF takes no nested attrs.
    """

    __slots__ = ()

    @classmethod
    def of(cls, table: xr.Dataset, record: Record, legend: str, columns: str = "") -> Estimates:
        """Estimates that were derived from `record`, and so come with its notes."""
        notes = {}
        if record.layout.n_slices > _MOST_SLICES:
            legend += " The notes on this fit are in its summary."
        else:
            notes = _notes_by_slice(record)
        attrs = {"legend": legend, "columns": columns, "notes": json.dumps(notes)}
        return cls(table.data_vars, attrs=table.attrs | attrs)

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate."""
        return self.to_dataframe()

    def __repr__(self) -> str:
        return self.to_text() if self._is_table() else xr.Dataset.__repr__(self)

    def _repr_html_(self) -> Any:
        return (Exports if self._is_table() else xr.Dataset)._repr_html_(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return xr.Dataset, (dict(self.data_vars), None, self.attrs)  # It names no class of ours.

    def _is_table(self) -> bool:
        dims = {"term", self.attrs.get("columns")} - {""}
        return set(self.dims) == dims and set(self.data_vars) >= _FIGURES

    def _pages(self) -> list[Page]:
        if not self._is_table():
            raise XPanelError("A table needs all the estimates of one fit. Select one slice.")
        style, dim = Style(), self.attrs["columns"]
        if dim:
            titles = [label[0].upper() + label[1:] for label in self[dim].values]
            frames = [self.sel({dim: label}).to_dataframe() for label in self[dim].values]
        else:
            titles, frames = ["Estimate"], [self.to_dataframe()]
        rows: list[Row] = []
        for term in self["term"].values:
            cells: list[tuple[Cell, Cell]] = []
            for frame in frames:
                figures = frame.loc[term]
                cells.append(("", "") if pd.isna(figures["estimate"]) else style.estimate(figures))
            rows += paired_rows(term, cells)
        legend = [self.attrs["legend"], BENEATH["se"], style.star_legend()]
        return [Page("", [style.grid(["", *titles], [rows], legend, self._footnotes())])]

    def _footnotes(self) -> list[Sentence]:
        if "notes" not in self.attrs:  # An earlier release stored them as finished lines.
            return list(self.attrs.get("remarks", "").splitlines())
        stored = json.loads(self.attrs["notes"])
        notes = {name: [Note(**fields) for fields in own] for name, own in stored.items()}
        return list(footnotes(notes, "all slices"))


def _notes_by_slice(record: Record) -> dict[str, list[dict[str, str]]]:
    """What a footnote needs of each note. The slice of a single fit has the name ``""``."""
    layout, by_slice = record.layout, {}
    for index in range(layout.n_slices):
        name = layout.name_slice(index) if layout.batch else ""
        notes = notes_of(record.one_slice(index))
        by_slice[name] = [{field: getattr(note, field) for field in _NOTE_FIELDS} for note in notes]
    return by_slice
