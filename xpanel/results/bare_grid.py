"""New data that hold values of the regressors alone, with no units and no periods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.errors import PanelError, listing
from xpanel.fit.record import Record
from xpanel.fit.refit import stored_design
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import PARTIAL_SUMS, SHIFTS
from xpanel.formula.identity import calls
from xpanel.transforms.series import summarised

_ROW = "<row>"


def bare_grid(data: Any, record: Record) -> pd.DataFrame | None:
    """The data as a frame, if they hold regressors alone, with no units and no periods."""
    keys, spec = set(record.layout.roles.keys), record.spec
    if isinstance(data, xr.DataArray | pd.Series) and data.name is not None:
        data = data.to_dataset() if isinstance(data, xr.DataArray) else data.to_frame()
    if isinstance(data, xr.Dataset):
        if keys & {*data.dims, *data.variables} or not set(data.variables) <= set(spec.names):
            return None
        table = data.assign({_ROW: sum(xr.ones_like(data[d], float) for d in data.dims)})
        data = table.to_dataframe().drop(columns=_ROW)
        return data.assign(**{str(d): data.index.get_level_values(d) for d in table.coords})
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise PanelError(
                f"A grid needs equally many values of each variable: {error}."
            ) from None
    if not isinstance(data, pd.DataFrame) or keys & {*data.columns, *data.index.names}:
        return None
    return data if set(data.columns) <= set(spec.names) else None


def as_long_frame(grid: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Each row as a unit of its own, in one period."""
    spec, layout, roles = record.spec, record.layout, record.layout.roles
    needs_panel = [term.label for term in spec.spatial] + [
        factor.label
        for factor in spec.regressor_factors
        if calls(factor.code, *SHIFTS, *PARTIAL_SUMS, "slag")
        or set(variables(tree_of(factor.code))) & {*roles.keys, *roles.time_names, "entity"}
    ]
    if needs_panel:
        raise PanelError(
            f"{needs_panel[0]} needs units and periods. Give the data {listing(roles.keys)}."
        )
    read = {name for factor in spec.regressor_factors for name in variables(tree_of(factor.code))}
    in_effects = {
        name for each in spec.effects for slope in each.slopes for name in variables(tree_of(slope))
    }
    in_effects |= {group for each in spec.effects for group in each.groups}
    if unused := sorted((in_effects - read) & set(grid.columns)):
        raise PanelError(
            f"A grid takes the effects at their mean, so {unused[0]!r} would have no part in the "
            f"prediction. Leave it out, or give the data {listing(roles.keys)} too."
        )
    keys = dict.fromkeys(roles.entity, 0) | {roles.entity[0]: np.arange(len(grid))}
    return grid.reset_index(drop=True).assign(**keys, **{roles.time: layout.calendar.labels[0]})


def mean_effect(record: Record, context: Mapping[str, Any]) -> float:
    """What the regressors leave of one slice's response, on average over the fit's sample."""
    design = stored_design(record, context).restricted(record.resids == record.resids)
    # The stationary controls of an error-correction fit are no part of its long run.
    by_term = dict(zip(record.terms, record.params[0], strict=True))
    slopes = np.array([[[by_term.get(column.label, 0.0) for column in design.regressors]]])
    return float(summarised(design.response_less(slopes), design.mask)[0, 2])
