"""Labels and names in the forms that netCDF can hold."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.messages import show


def storable(data: xr.Dataset) -> xr.Dataset:
    """`data` with the coordinates that netCDF would refuse converted; their attrs say how."""
    names: dict[str, str] = {}
    for dim in map(str, list(data.indexes)):
        labels, attrs = _labels(data.indexes[dim])
        name = re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $", "_", dim)
        if name != dim:
            while name in data.variables or name in names.values():
                name += "_"
            names[dim], attrs["long_name"] = name, dim
        data = data.assign_coords({dim: (dim, labels, data[dim].attrs | attrs)})
    return data.rename(names)


def _labels(index: pd.Index) -> tuple[Any, dict[str, str]]:
    if isinstance(index, xr.CFTimeIndex):
        return index, {}
    if index.dtype == object or isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), tupleize_cols=False)  # finds the labels' own type
    if index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy(), {"period": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        local = index.tz_localize(None)
        if local.is_unique:  # it is not in the hour in which clocks go back
            return local.to_numpy(), {"timezone": str(index.tz)}
        return index.tz_convert(None).to_numpy(), {"timezone": "UTC"}
    values = index.to_numpy()
    if values.dtype.kind in "biufmM":
        return values, {}
    texts = [label if isinstance(label, str) else show(label) for label in index]
    # Quotes keep the number 1 and the text "1" apart.
    return np.array(texts if len(set(texts)) == len(texts) else list(map(show, index)), object), {}
