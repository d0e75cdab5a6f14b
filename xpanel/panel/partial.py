"""A panel in which each slice sees only some of the rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xpanel.arrays import Array
from xpanel.panel.panel import Categories, Panel


@dataclass(frozen=True, kw_only=True)
class PartialPanel(Panel):
    """Variables are missing outside `rows`, a mask with one entry for each slice of the layout.

    The `groupings` keep their labels everywhere, since they must be the same in every slice.
    """

    rows: Array
    groupings: frozenset[Hashable]

    def varies_by_slice(self, name: Hashable) -> bool:
        return super().varies_by_slice(name) or (len(self.rows) > 1 and self._is_masked(name))

    def adopt(self, array: xr.DataArray, name: str) -> Array | Categories:
        return self._masked(super().adopt(array, name))

    def _find_present(self) -> Array:
        return super()._find_present() & self.rows[self.slices]

    def _convert(self, name: Hashable) -> Array | Categories:
        values = super()._convert(name)
        return self._masked(values) if self._is_masked(name) else values

    def _is_masked(self, name: Hashable) -> bool:
        is_key = name in self.layout.roles.keys
        return name in self.names and not is_key and name not in self.groupings

    def _masked(self, values: Array | Categories) -> Array | Categories:
        if isinstance(values, Categories):
            return replace(values, codes=self._masked(values.codes))
        # A variable that all units or all periods share stays so.
        shared = tuple(axis for axis in (1, 2) if values.shape[axis] == 1)
        return np.where(self.rows[self.slices].any(axis=shared, keepdims=True), values, np.nan)
