"""Making spatial weights from locations, standardising them, and dropping units from them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, XPanelError, require_integer
from xpanel._utils.messages import Listing, listing, show, suggest
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.memory import require_memory, within_memory
from xpanel.panel.roles import Entity, dataset_roles
from xpanel.panel.weights import (
    Weights,
    kept_positions,
    positions_in,
    row_dim,
    row_scales,
    unpack_weights,
)

_EARTH_RADIUS_KM = 6371.0088
# Neighbours are looked up for about this many links at a time.
BLOCK_LINKS = 2**18
# A weight and its column, in the three copies that aligning the matrix with a panel holds.
_LINK_BYTES = 3 * 12
# Distances that differ by this share tie, so that rounding does not choose between neighbours.
_TIE_TOLERANCE = 1e-9
_FEWER_LINKS = "Give each unit fewer neighbours: use a smaller radius, or a small k."


ZERO_WEIGHT_ROWS = NoteKind(
    "zero_weight_rows", "warning", "{units} have no neighbours; their rows stay zero.", brief=""
)


@within_memory("Standardising the weights", _FEWER_LINKS)
def row_standardize(weights: Any, *, dim: str | None = None) -> Any:
    """Scale each row of a weights matrix to sum to one.

    Parameters
    ----------
    weights : Weights, DataFrame, DataArray, matrix or libpysal weights
        A unit without neighbours keeps its row of zeros, with a warning.
    dim : str, optional
        The dim along which the rows of a DataArray lie: by default the unit dim that `xp.as_panel`
        recorded, or else the first.

    Returns
    -------
    Weights, DataFrame, DataArray or matrix
        The kind of object that it was given; libpysal's become `Weights`.

    Examples
    --------
    >>> import xpanel as xp
    >>> import pandas as pd
    >>> trade = pd.DataFrame([[0, 1, 3], [1, 0, 1], [3, 1, 0]], list("abc"), list("abc"))
    >>> xp.row_standardize(trade).loc["a"].tolist()
    [0.0, 0.25, 0.75]
    """
    matrix, labels = unpack_weights(weights, "weights", [dim])
    sums = np.asarray(matrix.sum(axis=1))
    names = pd.RangeIndex(len(sums)) if labels is None else labels
    unsound = ~np.isfinite(sums) | ((sums == 0) & (np.diff(matrix.indptr) > 0))
    if unsound.any():
        raise PanelError(
            f"The weights of {listing(map(show, names[unsound]))} are missing or sum to zero."
        )
    if (sums == 0).any():
        islands = names[sums == 0]
        warn(ZERO_WEIGHT_ROWS(units=Listing(list(islands), map(show, islands))))
    scale = ratio(1.0, sums)
    if isinstance(weights, xr.DataArray):
        scaled = weights.variable * xr.Variable([row_dim(weights, [dim])], scale)
        return weights.copy(data=scaled.data)
    if isinstance(weights, pd.DataFrame):
        return weights.mul(scale, axis=0)
    matrix = sparse.csr_array(sparse.diags_array(scale) @ matrix)
    if labels is not None:
        return Weights(matrix, labels)
    return matrix if sparse.issparse(weights) else matrix.toarray()


@within_memory("Building the weights", _FEWER_LINKS)
def distance_weights(
    coordinates: pd.DataFrame,
    *,
    k: int | None = None,
    radius: float | None = None,
    power: float = 0,
    lonlat: bool = False,
) -> Weights:
    """Build weights from the units' locations.

    Parameters
    ----------
    coordinates : DataFrame
        One row per unit, indexed by its label; one column per coordinate.
    k : int, optional
        Neighbours are the `k` nearest units, and any that tie with the last of them.
    radius : float, optional
        Neighbours are the units within this distance. Give `k` or `radius`.
    power : float
        A neighbour's weight is ``distance ** -power``; by default 1.
    lonlat : bool
        The columns are longitude and latitude in degrees; distances are then great-circle
        kilometres.

    Returns
    -------
    Weights
        Not standardised: see `row_standardize`.

    Examples
    --------
    >>> import xpanel as xp
    >>> import pandas as pd
    >>> places = pd.DataFrame({"km": [0, 1, 5]}, index=["a", "b", "c"])
    >>> xp.distance_weights(places, k=1).to_pandas().loc["c"].to_dict()
    {'a': 0.0, 'b': 1.0, 'c': 0.0}
    """
    from scipy.spatial import KDTree

    if (k is None) == (radius is None):
        raise XPanelError("Give either k, the number of neighbours, or radius.")
    points = _points(coordinates, lonlat)
    tree = KDTree(points)
    reach: Any = radius
    if k is not None:
        k = require_integer("k", k, 1, len(points) - 1)
        _require_room(k * len(points), len(points), f"k={k}")
        reach = tree.query(points, [k + 1])[0][:, 0]  # a point is its own nearest
    elif not reach > 0:
        raise XPanelError(f"radius must be positive, not {radius!r}.")
    elif lonlat:  # The tree measures chords of the unit sphere.
        reach = 2 * np.sin(min(reach / _EARTH_RADIUS_KM, np.pi) / 2)
    reach = reach * (1 + _TIE_TOLERANCE)
    if k is None:  # This counts whole branches of the tree at once, so it is quick at any radius.
        n_links = int(tree.count_neighbors(tree, reach)) - len(points)
        _require_room(n_links, len(points), f"radius={radius}")
    counts = tree.query_ball_point(points, reach, return_length=True) - 1
    if k is not None:
        _require_room(int(counts.sum()), len(points), f"k={k} and ties")
    matrix = _distances(tree, np.broadcast_to(reach, len(points)), counts)
    if lonlat:
        matrix.data = 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(matrix.data / 2, 1))
    if power and (matrix.data == 0).any():
        shared = coordinates.index[np.unique(matrix.indices[matrix.data == 0])]
        raise PanelError(
            f"{listing(map(show, shared))} share a location, so an inverse distance is infinite. "
            "Move them apart or use power=0."
        )
    matrix.data **= -float(power)
    return Weights(matrix, coordinates.index)


def _require_room(n_links: int, n_units: int, rule: str) -> None:
    """Refuse a matrix whose links would not fit in memory. `rule` is what chose them."""
    subject = f"With {rule}, a matrix of {n_links:,} links between {n_units:,} units"
    require_memory(_LINK_BYTES * n_links, subject, _FEWER_LINKS)


def _distances(tree: Any, reach: Array, counts: Array) -> sparse.csr_array:
    """From each point to the `counts` others within its `reach`, with zeros stored."""
    points = tree.data
    starts = np.append(0, np.cumsum(counts))
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    neighbors, distances = np.empty(starts[-1], starts.dtype), np.empty(starts[-1])
    # The tree answers in Python lists, which take many times the room of the matrix.
    step = max(1, BLOCK_LINKS // (counts.max() + 1))
    for first in range(0, len(points), step):
        last = min(first + step, len(points))
        lists = tree.query_ball_point(points[first:last], reach[first:last], return_sorted=True)
        rows = np.repeat(np.arange(first, last), counts[first:last] + 1)
        columns = np.concatenate(lists)
        rows, columns = rows[rows != columns], columns[rows != columns]
        links = slice(starts[first], starts[last])
        neighbors[links] = columns
        distances[links] = np.linalg.norm(points[rows] - points[columns], axis=1)
    return sparse.csr_array((distances, neighbors, starts), (len(points),) * 2)


def _points(coordinates: pd.DataFrame, lonlat: bool) -> Array:
    """The locations as ``(unit, coordinate)``; with `lonlat`, as points on the unit sphere."""
    if not isinstance(coordinates, pd.DataFrame) or any(
        dtype.kind not in "iuf" for dtype in coordinates.dtypes
    ):
        raise PanelError("coordinates must be a DataFrame of numbers, indexed by unit.")
    points = coordinates.to_numpy(float, na_value=np.nan)
    unknown = ~np.isfinite(points).all(axis=1)
    if unknown.any():
        raise PanelError(f"{listing(map(show, coordinates.index[unknown]))} have no location.")
    if not lonlat:
        return points
    swapped = str(coordinates.columns[0]).lower().startswith("lat")
    if points.shape[1] != 2 or swapped or np.abs(points[:, 1]).max() > 90:
        raise PanelError("With lonlat=True the columns must be longitude, then latitude.")
    lon, lat = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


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
    """Keep `units` of a Dataset, or with `drop` the others, also in its weights matrices.

    A weights matrix is a variable over the unit dim and one other dim that has the same labels. It
    loses rows and columns alike, and is standardised again as in `Weights.select`.
    """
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
            old_sums=before.sum([other], skipna=False).to_numpy(),
            sums=after.sum([other], skipna=False).to_numpy(),
            was_linked=(before != 0).any([other]).to_numpy()[rows],
            is_linked=(after != 0).any([other]).to_numpy(),
            labels=labels[rows],
            name=repr(name),
            standardize=standardize,
        )
        if not np.all(scales == 1):
            kept[name] = after.copy(data=(after * xr.Variable([dim], scales)).data)
            kept[name].encoding = {}  # It may say that the weights are whole numbers.
    return kept
