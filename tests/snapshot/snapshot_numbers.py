"""Any public object as a flat dict of numbers, and the comparison of two such dicts."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

STORED = Path(__file__).parents[1] / "stored"
RTOL = 1e-8
LONGEST = 12  # longer arrays are kept as checksums
UNSIGNED = {"factors", "loadings"}  # the sign of an eigenvector depends on the BLAS
LABELS = ("term", "statistic", "fit", "estimator", "impact")

# The public attributes that hold figures.
FIGURES = [
    *("params", "std_errors", "tstats", "pvalues", "cov", "resids", "fitted", "nobs", "df_resid"),
    *("unit_params", "unit_std_errors", "factors", "loadings", "effects", "first_stage"),
    *("adjustment", "short_run", "unit_short_run", "unit_short_run_std_errors", "location_scale"),
    *("converged", "dropped", "stat", "pvalue", "asymptotic_pvalue", "df", "df_denom", "units"),
    *("details", "table", "trusted", "calibrated", "tests", "response", "regressors"),
    "instruments",
]


def numbers(thing, key=""):
    """A list of numbers, or of labels, for each figure in `thing`. Wording is left out."""
    if thing is None or type(thing) is str:
        return {}
    if isinstance(thing, pd.DataFrame):
        return numbers({name: column.to_numpy() for name, column in thing.items()}, key)
    if isinstance(thing, xr.Dataset):
        labels = {
            f"{key}/{dim} labels": [str(label) for label in thing[dim].values]
            for dim in LABELS
            if dim in thing.dims
        }
        return labels | numbers(dict(thing.data_vars), key)
    if isinstance(thing, tuple):
        return numbers(dict(enumerate(thing)), key)
    if isinstance(thing, dict):
        parts = (numbers(each, f"{key}/{name}") for name, each in thing.items())
        return {name: values for part in parts for name, values in part.items()}
    if isinstance(thing, list) and any(isinstance(each, str) for each in thing):
        return {key: [str(each) for each in thing]}
    if isinstance(thing, xr.DataArray | np.ndarray | np.generic | pd.Index | list | int | float):
        return _array(np.asarray(thing), key)
    return numbers(_members(thing), key)


def _members(thing):
    members = {name: getattr(thing, name, None) for name in FIGURES}
    if members["params"] is not None:
        members["terms"] = members["params"]["term"].values.tolist()
        members |= {"conf_int": thing.conf_int(), "glance": thing.glance()}
        members["method"] = [thing.method]
    elif hasattr(thing, "tidy"):
        members["tidy"] = thing.tidy()
    elif hasattr(thing, "to_pandas"):
        members["to_pandas"] = thing.to_pandas()
    return members


def _array(values, key):
    if values.dtype == object and not any(isinstance(each, str) for each in values.flat):
        return {key: [str(each) for each in values.flat]}  # dates, and lists of dropped units
    if values.dtype.kind not in "biuf":
        return {}
    flat = values.astype(float).ravel()
    if key.rpartition("/")[2] in UNSIGNED:
        flat = np.abs(flat)
    if flat.size <= LONGEST:
        return {key: flat.tolist()}
    finite = np.isfinite(flat)
    flat = np.where(finite, flat, 0)
    weights = np.cos(np.arange(flat.size) ** 2.0)
    sums = [float(np.abs(flat).mean()), float((weights * flat).mean())]
    return {f"{key} sums": sums, f"{key} shape": [*values.shape, int(finite.sum())]}


def assert_same(found, expected, rtol=RTOL):
    """Every expected figure is still there and the same. New ones are allowed."""
    assert found.get("refused") == expected.get("refused")
    assert not expected.keys() - found.keys()
    for key, values in expected.items():
        if any(isinstance(each, str) for each in values):
            assert found[key] == values, key
            continue
        assert len(found[key]) == len(values), key
        largest = max((abs(each) for each in values if np.isfinite(each)), default=0)
        assert_allclose(found[key], values, rtol, rtol * (largest / 10 + 1e-3), err_msg=key)


def _rounded(thing):
    if isinstance(thing, dict):
        return {key: _rounded(each) for key, each in thing.items()}
    if isinstance(thing, list):
        return [_rounded(each) for each in thing]
    return float(f"{thing:.10g}") if isinstance(thing, float) else thing


def save(name, content):
    text = json.dumps(_rounded(content), separators=(",", ":"))
    (STORED / name).write_bytes(gzip.compress(text.encode(), mtime=0))


def load(name):
    return json.loads(gzip.decompress((STORED / name).read_bytes()))
