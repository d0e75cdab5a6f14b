"""Random draws that depend only on a seed and a replication's number, and series built on them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_integer
from xpanel._utils.replications import stream
from xpanel.panel.roles import Roles, record_roles

MAX_CELLS = 200_000_000
# Parameters that a paper draws once are redrawn this often, so that no one draw decides a result.
REDRAW_EVERY = 100
_DIM_OF_SIZE = {"n": "i", "m": "j", "t": "t"}


class Draws:
    """One random stream for each replication. Each draw has the replications as its first axis.

    `sizes` are the design's arguments ``n``, perhaps ``m``, and ``t``. A draw that is `fixed` is
    shared by each run of `REDRAW_EVERY` replications.
    """

    def __init__(self, replications: int | range, seed: int, **sizes: int) -> None:
        if not isinstance(replications, range):
            replications = range(require_integer("replications", replications, 1, 10**7))
        if len(replications) and min(replications[0], replications[-1]) < 0:
            raise XPanelError("Replications are numbered from 0.")
        self.replications, self.seed = replications, require_integer("seed", seed, 0, 2**63)
        self.sizes = {dim: require_integer(dim, size, 2, 10**7) for dim, size in sizes.items()}
        cells = len(replications) * math.prod(self.sizes.values())
        if not 0 < cells <= MAX_CELLS:
            raise XPanelError(
                f"That is {cells:,} cells; the limit is {MAX_CELLS:,}. xp.simulate.monte_carlo "
                "generates a few replications at a time."
            )
        self.streams = [stream(self.seed, 0, number) for number in replications]
        self._rounds = [number // REDRAW_EVERY for number in replications]
        self._fixed = {each: stream(self.seed, 1, each) for each in set(self._rounds)}

    def normal(self, *shape: int, fixed: bool = False) -> Array:
        return self._draw("standard_normal", shape, fixed)

    def uniform(self, low: Any, high: Any, *shape: int, fixed: bool = False) -> Array:
        return low + (np.asarray(high) - low) * self._draw("random", shape, fixed)

    def dataset(self, formula: str, truth: Mapping[str, float], **variables: Array) -> xr.Dataset:
        """Variables over the replications and either all dims or time alone, as a panel."""
        coords: dict[str, Any] = {
            _DIM_OF_SIZE[name]: np.arange(1, size + 1) for name, size in self.sizes.items()
        }
        dims = tuple(coords)
        coords |= {"replication": np.array(self.replications), "term": list(truth)}
        labelled = {}
        for name, values in variables.items():
            own_dims = dims if values.ndim > 2 else ("t",)
            labelled[name] = (("replication", *own_dims), values)
        data = xr.Dataset(labelled, coords, {"formula": formula})
        data["truth"] = ("term", np.array(list(truth.values()), float))
        return record_roles(data, Roles(dims[:-1], "t"))

    def _draw(self, distribution: str, shape: tuple[int, ...], fixed: bool) -> Array:
        if not fixed:
            return np.stack([getattr(own, distribution)(shape) for own in self.streams])
        drawn = {each: getattr(own, distribution)(shape) for each, own in self._fixed.items()}
        return np.stack([drawn[each] for each in self._rounds])


def require_within(low: float, high: float, **values: Any) -> None:
    """Raise unless each of the named `values` is a number from `low` to `high`."""
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and low <= float(value) <= high):
            raise XPanelError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")


def autoregress(shocks: Array, ar1: Array | float) -> Array:
    """``u[t] = ar1 * u[t-1] + shocks[t]`` along the last axis, where `ar1` has size one."""
    series = np.moveaxis(shocks, -1, 0).copy()  # Time comes first, so each step is contiguous.
    ar1 = np.asarray(ar1)[..., 0] if np.ndim(ar1) else ar1
    for period in range(1, len(series)):
        series[period] += ar1 * series[period - 1]
    return np.ascontiguousarray(np.moveaxis(series, 0, -1))


def vector_autoregress(shocks: Array, matrix: Array) -> Array:
    """``w[t] = matrix @ w[t-1] + shocks[t]``, for shocks with axes ``(..., variable, time)``."""
    series = np.moveaxis(shocks, -1, 0).copy()
    for period in range(1, len(series)):
        series[period] += np.einsum("...ab,...b->...a", matrix, series[period - 1])
    return np.moveaxis(series, 0, -1)
