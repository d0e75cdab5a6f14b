"""A record on the user's labels: its effects, a row for each slice, and a Dataset for netCDF."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import BATCH, TIME, UNIT
from xpanel._utils.messages import show
from xpanel.panel.long import scatter
from xpanel.results import dynamics
from xpanel.results.record import Record
from xpanel.results.wald import coefficient_table

# The arrays that only some estimators give, with their axes after the batch.
_OPTIONAL_AXES = {
    "unit_params": (UNIT, "term"),
    "unit_std_errors": (UNIT, "term"),
    "factors": (TIME, "factor"),
    "loadings": (UNIT, "factor"),
}
# What netCDF refuses in a name: a slash or control character, a leading symbol, a trailing space.
_ILLEGAL_IN_NETCDF = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $")


def optional_array(record: Record, name: str) -> xr.DataArray | None:
    """``unit_params``, ``unit_std_errors``, ``factors`` or ``loadings``, if the fit has them."""
    if name not in record.arrays:
        return None
    values, axes = record.array(name), _OPTIONAL_AXES[name]
    coords = {"factor": range(1, values.shape[-1] + 1)} if "factor" in axes else {}
    return record.label(values, *axes, **coords).rename(name)


def labelled_effects(record: Record) -> dict[str, xr.DataArray]:
    """Each effect's intercepts and slopes by name, over its grouping variables."""
    effects: dict[str, xr.DataArray] = {}
    for place, (columns, labels) in enumerate(record.effects):
        shape = [len(level) for level in labels.levels]
        cells = np.ravel_multi_index(labels.codes, shape)
        coords = dict(zip(labels.names, labels.levels, strict=True))
        by_column = np.moveaxis(record.effect_values(place), -1, 0)
        for name, values in zip(columns, by_column, strict=True):
            grid = np.stack([scatter(each, cells, shape) for each in values])
            array = record.layout.restore(grid, [BATCH, *coords], coords, name)
            # Two effects may have the same intercepts, of which only the sum is identified.
            effects[name] = effects[name] + array if name in effects else array
    return effects


def glance(record: Record) -> pd.DataFrame:
    """One row for each slice: the method, the sample and the estimator's own statistics."""
    columns = {
        "method": record.method,
        "pooling": record.options["pooling"],
        "cov": record.options["cov"],
        "nobs": record.unit_nobs.sum(axis=1),
        "n_units": (record.unit_nobs > 0).sum(axis=1),
        "n_periods": (record.arrays["period_nobs"] > 0).sum(axis=1),
        "n_dropped": record.dropped.sum(axis=1),
        "df_resid": record.df_resid,
        "converged": record.converged,
    }
    columns |= record.statistics
    batch = record.layout.batch
    if not batch:
        return pd.DataFrame(columns)
    index = pd.MultiIndex.from_product(list(batch.values()), names=list(batch))
    return pd.DataFrame(columns, index if len(batch) > 1 else index.get_level_values(0))


def to_dataset(record: Record) -> xr.Dataset:
    """All the arrays of a result, under the names of its members, in a form that netCDF holds."""
    arrays = _labelled_arrays(record)
    # A dim of the user's may have the name of one of our arrays.
    dims = {dim for array in arrays.values() for dim in array.dims}
    arrays = {(f"{name}_" if name in dims else name): array for name, array in arrays.items()}
    return _storable(xr.Dataset(arrays, attrs=_attrs(record)))


def _labelled_arrays(record: Record) -> dict[str, xr.DataArray]:
    table = coefficient_table(record)
    arrays = {
        "params": table["estimate"],
        "std_errors": table["std_error"],
        "tstats": table["tstat"],
        "pvalues": table["pvalue"],
        "cov": record.label(record.cov, "term", "term2"),
        "resids": record.label(record.resids, UNIT, TIME),
        "fitted": record.label(record.fitted, UNIT, TIME),
    }
    for name in _OPTIONAL_AXES:
        array = optional_array(record, name)
        if array is not None:
            arrays[name] = array
    if "df" in table:
        arrays["df"] = table["df"]

    # The short run has other terms than the long, and so a dim of its own.
    short_run = dynamics.short_run(record)
    if short_run is not None:
        short_run = short_run.rename(term="short_run_term")
        arrays["short_run"] = short_run["estimate"]
        arrays["short_run_std_errors"] = short_run["std_error"]
    location_scale = dynamics.location_scale(record)
    if location_scale is not None:
        arrays["location_scale"] = location_scale["estimate"]
        arrays["location_scale_std_errors"] = location_scale["std_error"]
    unit_short_run = dynamics.unit_short_run(record, "by_unit")
    if unit_short_run is not None:
        arrays["unit_short_run"] = unit_short_run.rename(term="short_run_term")

    arrays["nobs"] = record.label(record.unit_nobs.sum(axis=1))
    arrays["df_resid"] = record.label(record.df_resid)
    arrays["converged"] = record.label(record.converged)
    arrays["dropped"] = record.label(record.dropped, UNIT)
    return arrays


def _attrs(record: Record) -> dict[str, str]:
    """The call, and its warnings, one to a line."""
    attrs = {"formula": record.formula, "method": record.method}
    attrs |= {name: record.options[name] for name in ("pooling", "cov")}
    if record.weighted_by is not None:
        attrs["weights"] = record.weighted_by
    if record.subset is not None:
        attrs["subset"] = record.subset
    lines = []
    for index, each in enumerate(record.slices):
        for note in each.notes:
            if note.severity == "warning":
                where = f"{record.layout.name_slice(index)}: " if record.layout.batch else ""
                lines.append(str(where + note.finding + " " + note.advice).rstrip())
    if lines:
        attrs["warnings"] = "\n".join(lines)
    return attrs


def _storable(data: xr.Dataset) -> xr.Dataset:
    """`data` with the dims and labels that netCDF would refuse converted; their attrs say how."""
    new_names: dict[str, str] = {}
    for dim in map(str, list(data.indexes)):
        labels, attrs = _storable_labels(data.indexes[dim])
        name = _ILLEGAL_IN_NETCDF.sub("_", dim)
        if name != dim:
            while name in data.variables or name in new_names.values():
                name += "_"
            new_names[dim], attrs["long_name"] = name, dim
        data = data.assign_coords({dim: (dim, labels, data[dim].attrs | attrs)})
    return data.rename(new_names)


def _storable_labels(index: pd.Index) -> tuple[Any, dict[str, str]]:
    """The labels as numbers, plain datetimes or text, and attrs for what that loses."""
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
    if len(set(texts)) < len(texts):  # quotes keep the number 1 and the text "1" apart
        texts = [show(label) for label in index]
    return np.array(texts, object), {}
