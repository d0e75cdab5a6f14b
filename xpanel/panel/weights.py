"""Spatial weights: the forms that they come in, and their alignment with a panel's units.

Row :math:`a` of W holds the weights of unit :math:`a`'s neighbours, so that the spatial lag is
:math:`W y_t`. Every accepted form becomes a sparse matrix (`unpack_weights`), whose rows and
columns are then put in the panel's order by their labels (`align_weights`).
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, count, in_python, listing, show, suggest
from xpanel._utils.notes import NoteKind, warn
from xpanel.panel.layout import Layout
from xpanel.panel.memory import FLOAT_BYTES, require_memory

# What may precede the digits of a code without changing it.
_CODE_PREFIX = re.compile(r"^X?0*(?=\d+$)")
# How far from one the sums of standardised rows may be: as files store them, and if rounded hard.
_STORED_GAP, _ROUNDED_GAP = 1e-3, 0.05


NEIGHBOURS_LOST = NoteKind(
    "neighbours_lost",
    "warning",
    "In {weights}, no neighbour is left for {units}, so their spatial lags are zero.",
    "Drop them too, or give them other neighbours.",
    brief="",
)
ROUNDED_ROW_SUMS = NoteKind(
    "rounded_row_sums",
    "warning",
    "The rows of {weights} summed to within {gap:.2g} of one, as if they were rounded, so they are "
    "standardised again.",
    "Pass standardize=True or False to decide.",
    brief="",
)


@dataclass(frozen=True, eq=False)
class Weights:
    """A sparse weights matrix with labels.

    Parameters
    ----------
    matrix : SciPy sparse array
        Row ``a``, column ``b`` is the weight of unit ``b`` in unit ``a``'s spatial lag.
    labels : sequence
        The unit of each row, and of each column in the same order.
    """

    matrix: sparse.csr_array
    labels: pd.Index

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", sparse.csr_array(self.matrix, dtype=float))
        if not isinstance(self.labels, pd.Index):
            object.__setattr__(self, "labels", pd.Index(self.labels))
        if self.matrix.shape != (len(self.labels),) * 2:
            raise PanelError(
                f"A weights matrix of shape {self.matrix.shape} cannot have "
                f"{count(len(self.labels), 'label')}: it needs one row and one column for each."
            )

    @classmethod
    def of(cls, weights: Any) -> Weights:
        """The same weights, as `Weights`.

        Parameters
        ----------
        weights : DataFrame, DataArray or libpysal weights
            A square matrix with the units' labels on both sides.

        Returns
        -------
        Weights
            Sparse, and not standardised again.

        Examples
        --------
        >>> import xpanel as xp
        >>> W = xp.Weights.of(xp.datasets.load("produc").W)
        >>> W.matrix.shape
        (48, 48)
        """
        matrix, labels = unpack_weights(weights, "weights")
        if labels is None:
            raise PanelError("These weights have no labels. Use xp.Weights(matrix, units).")
        return cls(matrix, labels)

    def select(self, units: Any, *, standardize: bool | None = None) -> Weights:
        """The weights between these units alone.

        Parameters
        ----------
        units : label or list of labels
            They are matched as a panel's units are, so ``1001`` finds ``"01001"``.
        standardize : bool, optional
            Whether to scale each row to sum to one. By default this is done if the rows summed to
            one before. A unit that loses all its neighbours keeps a row of zeros, with a warning.

        Returns
        -------
        Weights
            The rows and columns of these units.

        Examples
        --------
        >>> import xpanel as xp
        >>> W = xp.Weights.of(xp.datasets.load("produc").W)
        >>> W.select(["OREGON", "WASHINGTON"]).to_pandas().values.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        return self._at(kept_positions(self.labels, units, "the weights", drop=False), standardize)

    def drop(self, units: Any, *, standardize: bool | None = None) -> Weights:
        """The weights without these units.

        Parameters
        ----------
        units : label or list of labels
            The units to leave out, matched as in `select`.
        standardize : bool, optional
            As in `select`.

        Returns
        -------
        Weights
            The rows and columns of the other units.

        Examples
        --------
        >>> import xpanel as xp
        >>> W = xp.Weights.of(xp.datasets.load("produc").W)
        >>> len(W.drop("TEXAS").labels)
        47
        """
        return self._at(kept_positions(self.labels, units, "the weights", drop=True), standardize)

    def to_pandas(self) -> pd.DataFrame:
        """The dense matrix.

        Returns
        -------
        DataFrame
            With the units' labels as its index and its columns.

        Examples
        --------
        >>> import xpanel as xp
        >>> W = xp.Weights.of(xp.datasets.load("produc").W)
        >>> float(W.to_pandas().loc["WASHINGTON", "OREGON"])
        0.5
        """
        require_memory(
            FLOAT_BYTES * len(self.labels) ** 2,
            f"A dense matrix between {len(self.labels):,} units",
            "Use the sparse one, in the attribute matrix.",
        )
        return pd.DataFrame(self.matrix.toarray(), self.labels, self.labels)

    def _at(self, positions: Array, standardize: bool | None) -> Weights:
        """The weights between the units at `positions`."""
        rows, labels = self.matrix[positions], self.labels[positions]
        matrix = rows[:, positions]
        scales = row_scales(
            old_sums=self.matrix.sum(axis=1),
            sums=matrix.sum(axis=1),
            was_linked=(rows != 0).sum(axis=1) > 0,
            is_linked=(matrix != 0).sum(axis=1) > 0,
            labels=labels,
            name="the weights",
            standardize=standardize,
        )
        matrix.data *= np.repeat(scales, np.diff(matrix.indptr))
        return Weights(matrix, labels)


def kept_positions(labels: pd.Index, units: Any, holder: str, *, drop: bool) -> Array:
    """The positions in `labels` of `units`, or with `drop` of all the others."""
    if isinstance(units, xr.DataArray):
        units = np.atleast_1d(units.to_numpy())
    is_pair = isinstance(units, tuple) and isinstance(labels, pd.MultiIndex)
    if not isinstance(units, pd.Index):
        are_several = pd.api.types.is_list_like(units) and not is_pair
        units = pd.Index(list(units) if are_several else [units])
    if units.dtype == bool and labels.dtype != bool:
        raise PanelError("Units are chosen by their labels, not by True and False.")
    if labels.has_duplicates:
        repeated = listing(map(show, labels[labels.duplicated()].unique()))
        raise PanelError(f"There is more than one row for {repeated} in {holder}.")
    units = units.unique()
    positions = positions_in(labels, units)
    unknown = units[positions < 0]
    if len(unknown):
        raise PanelError(
            f"These units are not in {holder}: {listing(map(show, unknown))}. "
            f"{suggest(unknown[0], labels)}"
        )
    kept = np.delete(np.arange(len(labels)), positions) if drop else pd.unique(positions)
    if not len(kept):
        raise PanelError(f"That would leave no unit in {holder}. Keep at least one.")
    return kept


def positions_in(labels: pd.Index, wanted: pd.Index) -> Array:
    """The position in `labels` of each wanted label; -1 if there is none, or `labels` repeat."""
    have, want = _comparable(labels, wanted)
    return have.get_indexer(want) if have.is_unique else np.full(len(want), -1)


def row_scales(
    old_sums: Array,
    sums: Array,
    was_linked: Array,
    is_linked: Array,
    labels: pd.Index,
    name: str,
    standardize: bool | None,
) -> Array:
    """What to multiply each row by after some units were dropped.

    Parameters
    ----------
    old_sums : array
        The row sums of the whole matrix, which show whether it was standardised.
    sums, was_linked, is_linked : array
        For each row that is kept: its new sum, and whether it had and still has a neighbour.
    labels, name
        Of those rows and of the matrix, for messages.
    standardize : bool, optional
        As in `Weights.select`.
    """
    stranded = was_linked & ~is_linked
    if stranded.any():
        units = labels[stranded]
        warn(NEIGHBOURS_LOST(weights=name, units=Listing(list(units), map(show, units))))
    if standardize is None:
        gap = np.abs(old_sums[old_sums != 0] - 1).max(initial=0)
        standardize = bool(old_sums.any() and gap <= _ROUNDED_GAP)
        if standardize and gap > _STORED_GAP:
            warn(ROUNDED_ROW_SUMS(weights=name, gap=gap))
    if not standardize:
        return np.ones(len(sums))
    unsound = ~np.isfinite(sums) | (is_linked & (sums == 0))
    if unsound.any():
        raise PanelError(
            f"In {name}, the rows of {listing(map(show, labels[unsound]))} are missing or sum to "
            "zero, so they cannot be standardised. Pass standardize=False."
        )
    return ratio(1.0, sums.astype(float))


def how_to_drop(units: pd.Index, name: str = "W") -> str:
    """The step that takes `units` out of a model, for a message."""
    shown = f"[{listing(map(show, units))}]" if len(units) <= 8 else "units"
    return (
        f"{name}.drop({shown}) for xp.Weights (xp.Weights.of converts other forms), or "
        f"data.xpanel.drop_units({shown}) for a Dataset that holds the weights; either "
        "standardises the rows again"
    )


def unpack_weights(
    weights: Any, name: str, entity: Collection[Hashable] = ()
) -> tuple[sparse.csr_array, pd.Index | None]:
    """Any accepted form as a square sparse matrix and its labels, if it has them.

    The columns are put in the order of the rows. `entity` is as for `row_dim`.
    """
    weights, rows, columns = _values_and_labels(weights, name, entity)
    try:
        values = weights if sparse.issparse(weights) else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise PanelError(
            f"{name!r} is not a matrix of numbers. If a column holds the units' labels, make it "
            "the index."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        advice = "If you selected some units, select the same ones along both of its dims."
        if rows is not None and columns is not None:
            rowless = columns[positions_in(rows, columns) < 0]
            if len(rowless) == len(columns) - len(rows):
                advice += in_python(f" Starting from all units, use {how_to_drop(rowless)}.")
        raise PanelError(
            f"{name!r} must be a square matrix, but its shape is {values.shape}. " + advice
        )
    matrix = sparse.csr_array(values, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if rows is not None:
        if rows.has_duplicates:
            repeated = listing(map(show, rows[rows.duplicated()].unique()))
            raise PanelError(f"{name!r} has more than one row for {repeated}.")
        if columns is not None and not columns.equals(rows):
            matrix = matrix[:, _match(columns, rows, f"The columns of {name!r}", "its rows")]
    return matrix, rows


def _values_and_labels(
    weights: Any, name: str, entity: Collection[Hashable]
) -> tuple[Any, pd.Index | None, pd.Index | None]:
    """The bare matrix, dense or sparse, and such labels as its rows and its columns have."""
    rows = columns = None
    if isinstance(weights, xr.DataArray) and weights.ndim == 2:
        if len(set(weights.dims)) < 2:
            raise PanelError(f"The two dims of {name!r} need different names.")
        weights = weights.transpose(row_dim(weights, entity), ...)
        labelled = [dim in weights.indexes for dim in weights.dims]
        if any(labelled) and not all(labelled):
            bare = weights.dims[labelled.index(False)]
            raise PanelError(
                f"{name!r} has no labels along {bare!r}. Give it the units' labels with "
                f"assign_coords({bare}=...), so that it cannot fall out of order."
            )
        if all(labelled):
            rows, columns = (weights.indexes[dim] for dim in weights.dims)
        weights = weights.data
        weights = weights.tocsr() if hasattr(weights, "tocsr") else weights
    elif isinstance(weights, pd.DataFrame):
        rows, columns = weights.index, weights.columns
        is_sparse = all(getattr(dtype, "fill_value", None) == 0 for dtype in weights.dtypes)
        weights = weights.sparse.to_coo() if is_sparse else weights.to_numpy()
    elif isinstance(weights, Weights):
        weights, rows = weights.matrix, weights.labels
    elif hasattr(weights, "sparse"):  # libpysal's W and Graph
        ids = weights.id_order if hasattr(weights, "id_order") else weights.unique_ids
        weights, rows = weights.sparse, pd.Index(list(ids))
    return weights, rows, columns


def row_dim(weights: xr.DataArray, entity: Collection[Hashable] = ()) -> Hashable:
    """The dim of the unit whose lag is formed: the panel's own, whatever the order of dims."""
    own = [dim for dim in weights.dims if dim in entity]
    own = own or [d for d in weights.dims if weights[d].attrs.get("panel_role") == "entity"]
    return own[0] if len(own) == 1 else weights.dims[0]


def align_weights(
    weights: Any, name: str, layout: Layout, *, ordered: bool, dim: str | None = None
) -> sparse.csr_array:
    """The weights between a panel's units, in the panel's order.

    `ordered` says whether the user's data fix an order of units that a matrix without labels can
    follow. In a 3-D panel the matrix links cells, or the values of one entity dim, `dim`.
    """
    entity = layout.roles.entity
    matrix, labels = unpack_weights(weights, name, entity)
    if labels is None and not ordered:
        raise PanelError(
            f"{name!r} has no labels, and a long frame has no order of units for it to follow. "
            f"Pass pandas.DataFrame({name}, index=units, columns=units) or "
            f"xp.Weights({name}, units)."
        )
    if dim is not None and dim not in entity:
        raise PanelError(f"dim={dim!r} is not an entity dim. {suggest(dim, entity)}")
    dim = dim or _linked_dim(matrix.shape[0], labels, name, layout)
    if dim is not None:
        units = layout.levels[entity.index(dim)]
    elif labels is not None and len(labels) == layout.n_units:
        units = layout.units
    else:
        units = pd.MultiIndex.from_product(layout.levels)
    if labels is not None:
        order = _match(labels, units, f"The labels of {name!r}", "the panel's units", name)
        matrix = matrix[order][:, order]
    elif matrix.shape[0] != len(units):
        raise PanelError(
            f"{name!r} is {matrix.shape[0]} x {matrix.shape[0]}, but the panel has "
            f"{count(len(units), 'unit')}. It needs one row and one column for each."
        )
    _require_sound(matrix, units, name)
    if len(entity) == 1 or (dim is None and len(units) == layout.n_units):
        return sparse.csr_array(matrix)
    return _between_cells(matrix, name, layout, dim)


def _linked_dim(size: int, labels: pd.Index | None, name: str, layout: Layout) -> str | None:
    """The entity dim whose values the weights link; None if they link pairs in a 3-D panel."""
    entity = layout.roles.entity
    if len(entity) == 1:
        return entity[0]
    if isinstance(labels, pd.MultiIndex):
        return None
    if labels is not None and labels.name in entity:
        return str(labels.name)
    levels = dict(zip(entity, layout.levels, strict=True))
    if labels is None:
        fitting = [dim for dim in entity if len(levels[dim]) == size]
    else:
        fitting = [dim for dim in entity if levels[dim].isin(labels).any()]
        exact = [dim for dim in fitting if set(levels[dim]) == set(labels)]
        fitting = exact or fitting
    if len(fitting) > 1:
        raise PanelError(
            f"{name!r} could link the values of {fitting[0]!r} or of {fitting[1]!r}. Say which, "
            f"as in spatial({name}, dim={fitting[0]!r})."
        )
    return fitting[0] if fitting else None


def _between_cells(
    matrix: sparse.csr_array, name: str, layout: Layout, dim: str | None
) -> sparse.csr_array:
    """The weights between the pairs that exist in a 3-D panel.

    If `matrix` links the values of `dim`, a pair's neighbours differ from it in that dim alone, as
    in the Kronecker product of W and an identity. Otherwise `matrix` is between all possible pairs.
    """
    sizes = [len(level) for level in layout.levels]
    known = layout.flat_cells
    if dim is None:
        links = matrix[known].tocoo()
        targets = links.col
    else:
        place = layout.roles.entity.index(dim)
        links = matrix[layout.cells[place]].tocoo()
        cells = layout.cells[:, links.row]
        cells[place] = links.col
        targets = np.ravel_multi_index(tuple(cells), sizes)
    columns = np.minimum(np.searchsorted(known, targets), len(known) - 1)
    absent = known[columns] != targets
    if absent.any():
        empty = pd.MultiIndex(layout.levels, np.unravel_index(np.unique(targets[absent]), sizes))
        raise PanelError(
            f"{name!r} gives weight to cells that have no data: {listing(map(show, empty))}. "
            "Pass weights between the cells that exist, labelled by pairs."
        )
    return sparse.csr_array((links.data, (links.row, columns)), shape=(len(known),) * 2)


def _comparable(labels: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both sets of labels, in the spelling in which they agree best."""
    if isinstance(labels, pd.MultiIndex) and set(labels.names) == set(wanted.names) - {None}:
        labels = labels.reorder_levels(wanted.names)
    have, want = labels.to_flat_index(), wanted.to_flat_index()
    if not want.isin(have).any():
        # Headers of a file are read as text even when the index is read as numbers.
        have, want = have.map(str), want.map(str)
    if not want.isin(have).all():
        # A code loses its leading zeros as a number, and gains an X as the name of an R column.
        codes = [each.map(lambda label: _CODE_PREFIX.sub("", str(label))) for each in (have, want)]
        agree_better = codes[1].isin(codes[0]).sum() > want.isin(have).sum()
        if agree_better and all(each.is_unique for each in codes):
            have, want = codes
    return have, want


def _match(
    labels: pd.Index, wanted: pd.Index, subject: str, other: str, name: str | None = None
) -> Array:
    """The position in `labels` of each wanted label; they must be the same set.

    `name` is that of the weights, if they are being matched with a panel.
    """
    if labels.names == wanted.names and labels.equals(wanted):
        return np.arange(len(labels))
    have, want = _comparable(labels, wanted)
    missing, extra = wanted[~want.isin(have)], labels[~have.isin(want)]
    if len(missing) or len(extra) or have.has_duplicates:
        faults = []
        if len(missing):
            faults.append(f"missing {listing(map(show, missing))}")
        if len(extra):
            faults.append(f"extra {listing(map(show, extra))}")
        advice = (
            "Correct the labels, or select the same units in both and standardise the rows again."
        )
        if name is not None and len(extra) and not len(missing):
            step = how_to_drop(extra, name if name.isidentifier() else "W")
            advice = in_python(f"To leave the extra units out, use {step}.", advice)
        elif name is not None and len(missing) and not len(extra):
            advice = "Give these units weights, or drop them from the data too."
        raise PanelError(
            f"{subject} do not match {other}: {'; '.join(faults) or 'some are repeated'}. " + advice
        )
    return np.asarray(have.get_indexer(want))


def _require_sound(matrix: sparse.csr_array, units: pd.Index, name: str) -> None:
    """Refuse weights that are not finite, lie on the diagonal, or are all zero."""
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        rows = units[np.unique(entries.row[~np.isfinite(entries.data)])]
        raise PanelError(
            f"{name!r} has missing or infinite weights in the rows of {listing(map(show, rows))}. "
            "Use 0 for units that are not neighbours."
        )
    own = matrix.diagonal() != 0
    if own.any():
        raise PanelError(
            f"{name!r} must have a zero diagonal, but it makes these units their own neighbour: "
            f"{listing(map(show, units[own]))}. Set the diagonal to 0, then standardise the rows."
        )
    if not matrix.nnz:
        raise PanelError(f"Every weight in {name!r} is zero, so no unit has a neighbour.")
