"""``ds.xpanel``: the library's entry points as methods of a Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xpanel.api.fit import fit
from xpanel.formula.export import LabelledDesign, design
from xpanel.panel.build import balance
from xpanel.panel.neighbors import subset_units
from xpanel.panel.roles import Entity
from xpanel.reporting.plots.series import data_map
from xpanel.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataset_accessor("xpanel")
class PanelAccessor:
    """The methods of ``ds.xpanel``. Importing xpanel registers them on every Dataset."""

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

    def select_units(
        self,
        units: Any,
        *,
        dim: str | None = None,
        standardize: bool | None = None,
        entity: Entity = None,
        time: str | None = None,
    ) -> xr.Dataset:
        """The panel of these units alone, in the rows and columns of its weights matrices too.

        `units` and `standardize` are as in `xp.Weights.select`. In a 3-D panel, `dim` names the
        entity dim that has the labels.
        """
        return subset_units(
            self._data,
            units,
            drop=False,
            dim=dim,
            standardize=standardize,
            entity=entity,
            time=time,
        )

    def drop_units(
        self,
        units: Any,
        *,
        dim: str | None = None,
        standardize: bool | None = None,
        entity: Entity = None,
        time: str | None = None,
    ) -> xr.Dataset:
        """The panel and its weights matrices without these units. See `select_units`."""
        return subset_units(
            self._data, units, drop=True, dim=dim, standardize=standardize, entity=entity, time=time
        )

    def plot_missing(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        entity: Entity = None,
        time: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map the cells in which all, some or none of `variables` are observed.

        By default these are all that vary over both units and time. This needs the ``plot`` extra.
        """
        return data_map(self._data, variables, entity, time, ax)
