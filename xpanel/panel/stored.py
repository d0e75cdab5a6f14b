"""A copy of the variables that a model read, from which it can be fitted again."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel.panel.categories import plain_variable
from xpanel.panel.cut import Cut, in_slices
from xpanel.panel.panel import PRESENT, ROWS, Categories, Panel


class Input(NamedTuple):
    """One stored variable.

    Attributes
    ----------
    values : ``(batch, unit, time)``
        Numbers, or for a categorical the positions in `levels`.
    full, single : bool
        What `Panel.is_full` and `Panel.is_single_precision` said of it.
    """

    values: Array
    levels: pd.Index | None = None
    full: bool = False
    single: bool = False


def store_inputs(
    panel: Panel, names: Iterable[str], with_present: bool, groupings: Collection[str] = ()
) -> dict[str, Input]:
    """Copies of those `names` that are variables, and if asked for of `Panel.present`.

    A cut panel gives its `rows` too, and of its variables whatever some slice sees. Those among
    `groupings` stay whole, since a unit outside the sample must not join another's group.
    """
    rows = panel.rows
    if rows is not None:
        panel = panel.uncut()
    stored = {PRESENT: Input(panel.present)} if with_present else {}
    if rows is not None:
        stored[ROWS] = Input(rows)
    for name in names:
        if name not in panel.names or name in panel.layout.roles.keys:
            continue
        if _stays_in_chunks(panel, name):
            column = replace(panel, chunked="units", _cache={}).get(name)
        else:
            column = panel.get(name)
        if isinstance(column, Categories):
            values, levels = column.codes, column.levels
        else:
            values, levels = column, None
        if rows is not None and name not in groupings:
            values = Cut(np.logical_or.reduce(rows, keepdims=True)).variable(values)
        # A copy, since the user may change the data between fitting and checking.
        stored[name] = Input(
            values.copy(), levels, panel.is_full(name), panel.is_single_precision(name)
        )
    return stored


def _stays_in_chunks(panel: Panel, name: str) -> bool:
    """Whether these are numbers in Dask chunks of whole slices, which storing must not load."""
    if panel.chunked != "slices" or isinstance(panel, StoredPanel):
        return False
    if not isinstance(panel.source, xr.Dataset):
        return False
    variables = panel.source.variables
    variable = plain_variable(variables[name], name, variables)
    return variable.dtype.kind in "biuf" and "levels" not in variable.attrs


@dataclass(frozen=True)
class StoredPanel(Panel):
    """A panel that reads stored inputs in place of the user's data.

    Attributes
    ----------
    inputs : dict of Input
    presets : dict
        Values to use in place of working them out: ``(batch, unit, time)`` arrays under an
        expression's identity, as for a bootstrap's draws of the response, and aligned weights
        under ``(name, dim)``.
    """

    inputs: Mapping[str, Input] = field(default_factory=dict)
    presets: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def of_slice(
        cls, panel: Panel, names: Iterable[str], presets: Mapping[Any, Any]
    ) -> StoredPanel:
        """The one slice that `panel` has in view, as a panel without a batch."""
        inputs = store_inputs(panel, names, with_present=True)
        layout = panel.layout.without_batch()
        return cls(xr.Dataset(), layout, np.arange(1), inputs=inputs, presets=presets)

    @property
    def names(self) -> list[Hashable]:
        return [*self.inputs, *self.layout.roles.keys]

    def repeated(self, n_draws: int, presets: Mapping[str, Array]) -> StoredPanel:
        """A batch of copies of one slice, with further `presets`."""
        layout = replace(self.layout, batch={"draw": pd.RangeIndex(n_draws)})
        presets = {**self.presets, **presets}
        return replace(self, layout=layout, slices=np.arange(n_draws), presets=presets, _cache={})

    def on_own_periods(self) -> StoredPanel:
        """The panel on just the stretch of the calendar that the windows in view cover."""
        assert self.windows is not None
        first, last = self.windows[self.slices, 0].min(), self.windows[self.slices, 1].max()

        def shortened(values: Array) -> Array:
            return values if values.shape[2] == 1 else values[..., first : last + 1]

        return replace(
            self,
            layout=replace(self.layout, calendar=self.layout.calendar.stretch(first, last)),
            inputs={k: v._replace(values=shortened(v.values)) for k, v in self.inputs.items()},
            rows=None if self.rows is None else shortened(self.rows),
            windows=self.windows - first,
            _cache={},
        )

    def _find_present(self) -> Array:
        if PRESENT in self.inputs:
            return self._in_view(self.inputs[PRESENT].values)
        full = [self._in_view(each.values) for each in self.inputs.values() if each.full]
        n_observed = sum(~np.isnan(values) for values in full)
        return cast(Array, n_observed > 0)

    def preset(self, key: Any) -> Any:
        preset = self.presets.get(key)
        if isinstance(key, str) and preset is not None:  # an expression; weights have no slices
            return self._in_view(preset)
        return preset

    def varies_by_slice(self, name: Any) -> bool:
        return name in self.inputs and len(self.inputs[name].values) > 1

    def is_full(self, name: Any) -> bool:
        return name in self.inputs and self.inputs[name].full

    def is_single_precision(self, name: Any) -> bool:
        return name in self.inputs and self.inputs[name].single

    def _convert(self, name: Any) -> Array | Categories:
        if name not in self.inputs:
            return super()._convert(name)
        stored = self.inputs[name]
        values = self._in_view(stored.values)
        return values if stored.levels is None else Categories(values, stored.levels)

    def _in_view(self, values: Array) -> Array:
        """The slices in view of a stored array, loaded unless the panel is out of core."""
        values = in_slices(values, self.slices, self.layout.n_slices)
        return values if self.is_out_of_core else np.asarray(values)
