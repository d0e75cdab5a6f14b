"""A copy of the variables that a model read, from which it can be fitted again."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel.panel.categories import plain_variable
from xpanel.panel.panel import PRESENT, Categories, Panel


class Input(NamedTuple):
    """Numbers, or codes of `levels`. `full` and `single` are as `Panel` reports them."""

    values: Array
    levels: pd.Index | None = None
    full: bool = False
    single: bool = False


def store_inputs(panel: Panel, names: Iterable[str], with_present: bool) -> dict[str, Input]:
    # Numbers in Dask chunks stay where they are.
    keeps_chunks = panel.chunked == "slices" and not isinstance(panel, StoredPanel)
    stored = {PRESENT: Input(panel.present)} if with_present else {}
    for name in names:
        if name in panel.names and name not in panel.layout.roles.keys:
            source = panel
            if keeps_chunks and isinstance(panel.source, xr.Dataset):
                variables = panel.source.variables
                variable = plain_variable(variables[name], name, variables)
                if variable.dtype.kind in "biuf" and "levels" not in variable.attrs:
                    source = replace(panel, chunked="units", _cache={})
            column = source.get(name)
            values, levels = (
                (column.codes, column.levels) if isinstance(column, Categories) else (column, None)
            )
            # A copy, since the user may change the data between fitting and checking.
            stored[name] = Input(
                values.copy(), levels, panel.is_full(name), panel.is_single_precision(name)
            )
    return stored


@dataclass(frozen=True)
class StoredPanel(Panel):
    """A panel of stored inputs. `presets` replace expressions, by their identity, and weights."""

    inputs: Mapping[str, Input] = field(default_factory=dict)
    presets: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def of_slice(
        cls, panel: Panel, names: Iterable[str], presets: Mapping[Any, Any]
    ) -> StoredPanel:
        """The one slice that `panel` has in view, as a panel without a batch."""
        inputs, layout = store_inputs(panel, names, True), panel.layout.without_batch()
        return cls(xr.Dataset(), layout, np.arange(1), inputs=inputs, presets=presets)

    @property
    def names(self) -> list[Hashable]:
        return [*self.inputs, *self.layout.roles.keys]

    def repeated(self, n_draws: int, presets: Mapping[str, Array]) -> StoredPanel:
        """A batch of copies of one slice, with further `presets`."""
        layout = replace(self.layout, batch={"draw": pd.RangeIndex(n_draws)})
        presets = {**self.presets, **presets}
        return replace(self, layout=layout, slices=np.arange(n_draws), presets=presets, _cache={})

    def _find_present(self) -> Array:
        if PRESENT in self.inputs:
            return self._in_view(self.inputs[PRESENT].values)
        full = [self._in_view(each.values) for each in self.inputs.values() if each.full]
        return sum(~np.isnan(values) for values in full) > 0

    def preset(self, key: Any) -> Any:
        preset = self.presets.get(key)
        return self._in_view(preset) if isinstance(key, str) and preset is not None else preset

    def varies_by_slice(self, name: Any) -> bool:
        return name in self.inputs and len(self.inputs[name].values) > 1

    def is_full(self, name: Any) -> bool:
        return name in self.inputs and self.inputs[name].full

    def is_single_precision(self, name: Any) -> bool:
        return name in self.inputs and self.inputs[name].single

    def _convert(self, name: Any) -> Array | Categories:
        if name not in self.inputs:
            return super()._convert(name)
        values, levels, *_ = self.inputs[name]
        return (
            self._in_view(values) if levels is None else Categories(self._in_view(values), levels)
        )

    def _in_view(self, values: Array) -> Array:
        values = values if len(values) == 1 else values[self.slices]
        return values if self.is_out_of_core else np.asarray(values)
