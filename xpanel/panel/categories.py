"""Which variables of a Dataset are categorical.

The attr ``levels`` lists a categorical's values in order. But xarray passes attrs on to whatever is
computed from a variable, so it counts only as far as the values bear it out. Where the levels are
numbers, the values cannot settle that, and the attr ``levels_of`` names the variable they are of.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_LEVEL_ATTRS = ("levels", "levels_of")


def with_owner(attrs: Mapping[Any, Any], name: Hashable) -> dict[Any, Any]:
    """`attrs`, with ``levels_of`` if the levels are numbers, which a product may also be."""
    if any(map(_is_number, _levels(attrs))):
        return {**attrs, "levels_of": str(name)}
    return dict(attrs)


def plain_variable(
    variable: xr.Variable, name: Hashable, others: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """`variable` without pandas' own types, and with ``levels`` only if they are its own.

    `others` are the variables of its Dataset, from which it may have inherited the attr.
    """
    if not isinstance(variable.dtype, np.dtype):
        return _from_extension(variable)
    levels = _levels(variable.attrs)
    is_text = variable.dtype.kind in "OUT"
    if is_text and "" not in levels and (levels or _is_from_file(variable)):
        variable = _without_blanks(variable)
    if "levels" not in variable.attrs:
        return variable
    variable = variable.copy(deep=False)
    if _has_own_levels(variable, name, others):
        variable.attrs["levels"] = levels
    else:
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _LEVEL_ATTRS}
    return variable


def _has_own_levels(
    variable: xr.Variable, name: Hashable, others: Mapping[Hashable, xr.Variable]
) -> bool:
    """Whether the attr ``levels`` describes `variable`, and not one that it was computed from."""
    levels, owner = _levels(variable.attrs), variable.attrs.get("levels_of")
    if variable.dtype.kind not in "biufO":
        return True
    if variable.dtype.kind == "O":
        if variable.chunks:
            return True  # not worth loading: objects in chunks are refused or read slice by slice
        values = pd.Series(np.ravel(variable.values), dtype=object).dropna()
        if not all(map(_is_number, values)):
            return True
        unlisted = values[~values.isin(levels)]
        # fillna and concat add codes to a categorical.
        return unlisted.empty or (owner == str(name) and bool((unlisted % 1 == 0).all()))

    # Categories are objects in memory. They have a numeric type only when they come from a file.
    codes = [level for level in levels if _is_number(level)]
    if not codes:
        return False
    if variable.dtype.kind == "b" and not all(isinstance(code, bool) for code in codes):
        return False
    if owner not in (None, str(name)):
        is_renamed_or_copied = owner not in others or variable.equals(others[owner])
        if not (_is_from_file(variable) and is_renamed_or_copied):
            return False
    agrees = (xr.DataArray(variable).isin(codes) | variable.isnull()).all()
    # This may run inside a Dask task, which must not wait on its own scheduler.
    return bool(agrees.compute(scheduler="synchronous"))


def _from_extension(variable: xr.Variable) -> xr.Variable:
    """A variable of one of pandas' extension types, as floats or objects with NaN."""
    series = pd.Series(variable.to_index_variable().to_index())
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = series.astype(object).to_numpy(object, na_value=np.nan)
        return xr.Variable(variable.dims, values, {"levels": list(series.cat.categories)})
    # As objects, long whole numbers stay apart.
    kind = float if series.dtype.kind in "bf" else object
    values = series.to_numpy(kind, na_value=np.nan)
    return xr.Variable(variable.dims, values)


def _without_blanks(variable: xr.Variable) -> xr.Variable:
    """Empty text as NaN, since that is how netCDF and Zarr store a missing label."""
    if variable.chunks:
        labels = variable.data.astype(object)
        return xr.Variable(variable.dims, np.where(labels == "", np.nan, labels), variable.attrs)
    labels = np.array(variable.values, object)
    blank = pd.Series(labels.ravel(), dtype=object).eq("").to_numpy().reshape(labels.shape)
    if not blank.any():
        return variable
    labels[blank] = np.nan
    return xr.Variable(variable.dims, labels, variable.attrs)


def _levels(attrs: Mapping[Any, Any]) -> list[Any]:
    """The attr ``levels`` as a list; empty if there is none."""
    levels = attrs.get("levels", [])
    if isinstance(levels, np.ndarray | np.generic):
        levels = levels.tolist()
    # netCDF gives back a list of one as its only item.
    return list(levels) if pd.api.types.is_list_like(levels) else [levels]


def _is_from_file(variable: xr.Variable) -> bool:
    """Whether it is as a file gave it. Arithmetic keeps attrs, but drops the encoding."""
    return "dtype" in variable.encoding


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_)
