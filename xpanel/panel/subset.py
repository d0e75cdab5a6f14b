"""Keeping some units of a Dataset, in the rows and the columns of its weights matrices too."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xpanel.errors import PanelError, suggest
from xpanel.panel.roles import Entity, dataset_roles
from xpanel.panel.weights import kept_positions, positions_in, row_scales


def subset_units(
    data: xr.Dataset,
    units: Any,
    *,
    drop: bool,
    dim: str | None,
    standardize: bool | None,
    entity: Entity,
    time: str | None,
) -> xr.Dataset:
    roles = dataset_roles(data, list(data.dims), entity, time, None)
    if dim is None and len(roles.entity) > 1:
        raise PanelError(f"Say along which dim the labels lie, as in dim={roles.entity[0]!r}.")
    if dim is not None and dim not in roles.entity:
        raise PanelError(f"dim={dim!r} is not an entity dim. {suggest(dim, roles.entity)}")
    dim = dim or roles.entity[0]
    labels = data.get_index(dim)
    rows = kept_positions(labels, units, "the panel", drop=drop)

    # A dim that goes with time is a key or a batch dim, even if its labels are those of units.
    with_time = {
        d for each in data.variables.values() if roles.time in each.dims for d in each.dims
    }
    positions: dict[Hashable, Any] = {dim: rows}
    neighbor_dims = {}
    for name, variable in data.variables.items():
        others = set(variable.dims) - with_time - set(roles.keys)
        if variable.ndim == 2 and dim in variable.dims and others:
            other = others.pop()
            columns = positions_in(data.get_index(other), labels)
            if (columns >= 0).all():
                positions[other] = columns[rows]
                if variable.dtype.kind in "biuf":
                    neighbor_dims[name] = other

    kept = data.isel(positions)
    for name, other in neighbor_dims.items():
        before, after = data.variables[name], kept.variables[name]
        scales = row_scales(
            before.sum([other], skipna=False).to_numpy(),
            after.sum([other], skipna=False).to_numpy(),
            (before != 0).any([other]).to_numpy()[rows],
            (after != 0).any([other]).to_numpy(),
            labels[rows],
            repr(name),
            standardize,
        )
        if not np.all(scales == 1):
            kept[name] = after.copy(data=(after * xr.Variable([dim], scales)).data)
            kept[name].encoding = {}  # It may say that the weights are whole numbers.
    return kept
