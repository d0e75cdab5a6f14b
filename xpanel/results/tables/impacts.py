"""The table of `Result.impacts`."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from xpanel.errors import XPanelError
from xpanel.results.tables.cells import BENEATH, Style
from xpanel.results.tables.exports import Exports
from xpanel.results.tables.model import Page, Row
from xpanel.results.tables.remarks import Remark

_FIGURES = {"estimate", "std_error", "tstat", "pvalue", "lower", "upper"}


class Impacts(Exports, xr.Dataset):
    """A Dataset over ``term`` and ``impact`` that is also a table, for as long as it keeps both.

    Its attr ``remarks`` has the fit's warnings and cautions, one to a line.
    """

    __slots__ = ()

    def tidy(self) -> pd.DataFrame:
        """One row for each term and kind of impact."""
        return self.to_dataframe()

    def __repr__(self) -> str:
        return self.to_text() if self._is_table() else xr.Dataset.__repr__(self)

    def _repr_html_(self) -> Any:
        return (Exports if self._is_table() else xr.Dataset)._repr_html_(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return xr.Dataset, (dict(self.data_vars), None, self.attrs)

    def _is_table(self) -> bool:
        return set(self.dims) == {"term", "impact"} and set(self.data_vars) >= _FIGURES

    def _pages(self) -> list[Page]:
        if not self._is_table():
            raise XPanelError(
                "A table needs the impacts of one fit. Select a slice with .sel(...)."
            )
        style, kinds = Style(), self["impact"].values
        rows: list[Row] = []
        for term in self["term"].values:
            figures = self.sel(term=term).to_dataframe().to_dict("records")
            cells = [("", "") if pd.isna(f["estimate"]) else style.estimate(f) for f in figures]
            rows += [[label, *(each[at] for each in cells)] for at, label in enumerate([term, ""])]
        legend = ["Average impacts.", BENEATH["se"], style.star_legend()]
        if any("**" in term for term in self["term"].values):
            legend.insert(1, "A variable with powers has its marginal effect at the sample mean.")
        said = (line.partition(": ") for line in self.attrs.get("remarks", "").splitlines())
        remarks = [Remark(kind, text) for kind, _, text in said]
        return [Page("", [style.grid(["", *map(str.capitalize, kinds)], [rows], legend, remarks)])]
