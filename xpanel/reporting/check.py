"""Whether a fit's tests can be trusted, and the calibrated fit to read beside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Page, Row, listing
from xpanel.reporting.text import number, probability


@dataclass(frozen=True, repr=False)
class Check(Exports):
    """An estimate beside the calibrated one. See `Result.check`.

    Attributes
    ----------
    calibrated : Result
        The same model by smooth DOLS. On stationary data it is the same estimator with
        ``cov="robust"``.
    table : Dataset
        ``estimate``, ``std_error`` and ``pvalue``, over ``fit`` and ``term``. Dynamic GLS is among
        the fits if it can take the model, but is printed only where it helps.
    trusted : bool
        Whether there is no reason to doubt the original's tests.
    verdict : str
        The same in words, with what to report.
    """

    calibrated: Any
    table: xr.Dataset
    trusted: Any
    verdict: Any
    _hidden: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if isinstance(self.trusted, xr.DataArray):
            return f"<Check: {int(self.trusted.sum())} of {self.trusted.size} slices trusted>"
        return self.to_text()

    def _repr_html_(self) -> str | None:
        if isinstance(self.trusted, xr.DataArray):
            return None  # a notebook then shows the text
        return super()._repr_html_()

    def tidy(self) -> pd.DataFrame:
        """One row for each fit and term."""
        return self.table.to_dataframe()

    def _pages(self) -> list[Page]:
        if isinstance(self.trusted, xr.DataArray):
            raise XPanelError("A table needs the check of one fit. For a batch, use tidy().")
        return [Page("", [listing(self._rows()), [self.verdict]])]

    def _rows(self) -> list[Row]:
        shown = self.table.drop_sel(fit=list(self._hidden)).transpose("term", "fit")
        rows: list[Row] = [
            ["", *(f"{w} {fit}" for fit in shown["fit"].values for w in ("b", "s.e.", "p"))]
        ]
        for term, fits in shown.to_dataframe().groupby("term", sort=False):
            cells = [(number(b), number(se), probability(p)) for b, se, p in fits.to_numpy()]
            rows.append([str(term), *(Figure(cell) for fit in cells for cell in fit)])
        return rows
