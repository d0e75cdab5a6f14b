"""``ds.xpanel``: the library's entry points as methods of a Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr

from xpanel.fit import fit
from xpanel.formula.export import LabelledDesign, design
from xpanel.panel.build import balance
from xpanel.results.result import Result


@xr.register_dataset_accessor("xpanel")
class PanelAccessor:
    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def fit(self, formula: Any, **options: Any) -> Result:
        """See `xp.fit`."""
        return fit(formula, self._data, **options)

    def design(self, formula: Any, **options: Any) -> LabelledDesign:
        """See `xp.design`."""
        return design(formula, self._data, **options)

    def balance(self, variables: str | Sequence[str] | None = None, **options: Any) -> xr.Dataset:
        """See `xp.balance`."""
        return balance(self._data, variables, **options)
