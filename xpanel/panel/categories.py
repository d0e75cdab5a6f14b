"""Which variables of a Dataset are categorical.

The attr ``levels`` lists a categorical's values in order. But xarray passes attrs on to whatever is
computed from a variable, so it counts only as far as the values bear it out. Where the levels are
numbers, the values cannot settle that, and the attr ``levels_of`` names the variable they are of.

netCDF and Zarr hold only text and numbers as labels. Other labels are stored as one of those, and
the attr ``levels_type`` says what they were, so that a model sees them as the user gave them.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array

_LEVEL_ATTRS = ("levels", "levels_of", "levels_type")

_TO_DAYS = "Divide it by a unit, such as pandas.Timedelta(days=1), to make it a number."
_SINCE = "Make it a number, such as its year or the days since some date."
_OF_SPELLS = "Make it a number, such as its length or its midpoint."
# By pandas' name for a type of label: ours, and how to make numbers of such labels.
_QUANTITIES = {
    **dict.fromkeys(("timedelta", "timedelta64"), ("durations", _TO_DAYS)),
    **dict.fromkeys(("date", "datetime", "datetime64"), ("dates", _SINCE)),
    "period": ("periods", _SINCE),
    "time": ("times of day", "Make it a number, such as its hour."),
    "interval": ("intervals that overlap", _OF_SPELLS),
}
_INTERVAL = re.compile(r"([(\[])(.+), (.+)([)\]])")
_CLOSED = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}


def with_owner(attrs: Mapping[Any, Any], name: Hashable) -> dict[Any, Any]:
    """`attrs`, with ``levels_of`` if the levels are numbers, which a product may also be."""
    if any(map(_is_number, _levels(attrs))):
        return {**attrs, "levels_of": str(name)}
    return dict(attrs)


def kind_of_quantity(labels: pd.Index) -> tuple[str, str] | None:
    """What labels are, if they measure something; and how to make numbers of them.

    Intervals that do not overlap are bins, and so are categories.
    """
    if not len(labels):
        return None
    if isinstance(labels, pd.IntervalIndex) and not labels.is_overlapping:
        return None
    if type(labels[0]).__module__.startswith("cftime"):
        return _QUANTITIES["date"]
    return _QUANTITIES.get(pd.api.types.infer_dtype(labels.astype(object)))


def places_among(levels: pd.Index, labels: pd.Index) -> Array:
    """The place of each label among `levels`, or -1. One that `storable` made text still counts."""
    if isinstance(levels, pd.IntervalIndex):  # whose own search is for the bin that holds a value
        by_value = {level: place for place, level in enumerate(levels)}
        places = np.array([by_value.get(label, -1) for label in labels], np.intp)
    else:
        places = levels.get_indexer(labels)
    if (places < 0).any() and levels.dtype.kind not in "biuf" and labels.dtype.kind not in "biuf":
        by_text = {str(level): place for place, level in enumerate(levels)}
        places = np.where(places < 0, [by_text.get(str(label), -1) for label in labels], places)
    return np.asarray(places)


def storable(values: Array, attrs: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """A column and its attrs, with the labels of a categorical in a type that netCDF can hold.

    Booleans become 0 and 1, dates and durations an array of their own type, and the rest text.
    """
    levels = pd.Index(attrs.get("levels", []), tupleize_cols=False)
    is_boolean = levels.dtype.kind == "b"
    are_plain = all(isinstance(each, str) for each in levels) or all(map(_is_number, levels))
    if are_plain and not is_boolean:
        return values, attrs
    codes, found = pd.factorize(values)
    found = pd.Index(list(found), tupleize_cols=False)
    if isinstance(found, pd.IntervalIndex):  # Beside a missing value, whole ends become floats.
        levels = levels.astype(found.dtype)
    places = np.append(places_among(levels, found), -1)[codes]
    listed: list[Any] = [float(each) if is_boolean else str(each) for each in levels]
    if isinstance(levels.dtype, np.dtype) and levels.dtype.kind in "mM":
        stored = np.append(levels.to_numpy(), np.array("NaT", levels.dtype))
    else:
        stored = np.array([*listed, np.nan], object)
    return stored[places], {**attrs, "levels": listed, "levels_type": str(levels.dtype)}


def typed_labels(
    declared: pd.Index, found: pd.Index, attrs: Mapping[Any, Any]
) -> tuple[pd.Index, pd.Index]:
    """The `declared` levels and those `found` in the values, as they were before `storable`.

    They stay as they are if the values have since become something else.
    """
    if "levels_type" not in attrs:
        return declared, found
    try:
        dtype = pd.api.types.pandas_dtype(attrs["levels_type"])
        typed = _with_type(declared, dtype), _with_type(found, dtype)
    except (TypeError, ValueError):
        return declared, found
    return typed if typed[1].is_unique else (declared, found)


def _with_type(labels: pd.Index, dtype: Any) -> pd.Index:
    if dtype.kind == "b" and not labels.isin([0, 1]).all():
        raise ValueError("These labels are not booleans.")
    if not isinstance(dtype, pd.IntervalDtype):
        return labels.astype(dtype)
    intervals = []
    for label in labels:
        parts = _INTERVAL.fullmatch(label)
        if parts is None:
            raise ValueError(f"{label!r} is not an interval.")
        left, right = pd.Index([parts[2], parts[3]]).astype(dtype.subtype)
        intervals.append(pd.Interval(left, right, _CLOSED[parts[1] + parts[4]]))
    return pd.IntervalIndex(intervals, dtype=dtype)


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
