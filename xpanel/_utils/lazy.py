"""Running work on blocks of units over Dask arrays. Dask is imported only if one turns up."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError

# A chunk of one variable. A step of an estimator holds a dozen or so of them in each thread.
CHUNK_CELLS = 2**20
_NESTED = (list, tuple)  # made once, since every block of every step checks it


def is_lazy(values: Any) -> bool:
    return hasattr(values, "dask") and hasattr(values, "chunks")


def refuse_lazy(values: Any, subject: str) -> None:
    if is_lazy(values):
        raise needs_memory(subject)


def needs_memory(subject: str) -> XPanelError:
    return XPanelError(
        subject + " needs all units at once, so it cannot run on data in Dask chunks. If they "
        "fit in memory, pass data.compute()."
    )


def by_units(values: Array) -> Array:
    """Chunks that hold whole series of a modest number of units, and split none of the source's."""
    most = max(1, CHUNK_CELLS // (values.shape[0] * values.shape[2]))
    sizes = [
        len(part)
        for size in values.chunks[1]
        if size  # a selection may leave a chunk empty
        for part in np.array_split(np.empty((size, 0)), -(-size // most))
    ]
    return values.rechunk((-1, tuple(sizes), -1))


def leaves(arguments: Any) -> list[Array]:
    found = []
    for argument in arguments:
        if isinstance(argument, _NESTED):
            found += leaves(argument)
        elif argument is not None:
            found.append(argument)
    return found


def replace_leaves(argument: Any, change: Callable[[Array], Any]) -> Any:
    if isinstance(argument, _NESTED):
        return [replace_leaves(each, change) for each in argument]
    return None if argument is None else change(argument)


def map_chunks(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Lazily, what `function` returns for each chunk of units: an array or a tuple of them."""
    import dask.array as da

    def trial(leaf: Array) -> Array:
        shape = (len(leaf), min(leaf.shape[1], 2), *leaf.shape[2:])
        return np.ones(shape, leaf.dtype) if is_lazy(leaf) else leaf[:, :2]

    with np.errstate(all="ignore"):
        samples = function(*replace_leaves(arguments, trial))
    results = _results(function, arguments)
    arrays = []
    for place, sample in enumerate(samples if isinstance(samples, tuple) else [samples]):
        axes = ["batch", "unit", *map(str, range(sample.ndim - 2))]
        arrays.append(
            da.blockwise(
                _part,
                axes,
                results,
                ["unit"],
                place,
                None,
                new_axes={
                    a: size for a, size in zip(axes, sample.shape, strict=True) if a != "unit"
                },
                meta=np.empty((0,) * sample.ndim, sample.dtype),
                name=_name("part"),
            )
        )
    return tuple(arrays) if isinstance(samples, tuple) else arrays[0]


def compute_chunks(function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
    import dask

    return list(dask.compute(*_results(function, arguments).to_delayed()))


def reduce_chunks(function: Callable[..., Any], arguments: Sequence[Any], add: Callable) -> Any:
    """Combine the chunks' results in a fixed tree, so that workers and timing change nothing."""
    import dask

    parts = list(_results(function, arguments).to_delayed())
    while len(parts) > 1:
        parts = [dask.delayed(add)(parts[start : start + 4]) for start in range(0, len(parts), 4)]
    return parts[0].compute()


def from_packed(packed: Array, like: Array) -> Array:
    """A lazy mask from its bits, in the chunks of `like`."""
    n_periods = like.shape[2]
    chunked = _chunked(packed, like.chunks[1])
    return map_chunks(
        lambda bits: np.unpackbits(bits, axis=2, count=n_periods).view(bool), [chunked]
    )


def deferred(function: Callable[[], tuple[Array, ...]], likes: Sequence[Array]) -> list[Array]:
    """Lazy arrays, shaped as `likes`, that `function` makes when they are asked for."""
    import dask
    import dask.array as da

    made = dask.delayed(function, name=_name("deferred"), traverse=False)()
    return [da.from_delayed(made[at], like.shape, like.dtype) for at, like in enumerate(likes)]


def join(pieces: Sequence[tuple[Array, Array]], n_slices: int) -> Array:
    """Lazy arrays for groups of slices as one, with NaN for the slices that none has."""
    import dask.array as da

    first = pieces[0][1]
    blank = da.full((1, *first.shape[1:]), np.nan, chunks=(1, *first.chunks[1:]))
    slices = np.concatenate([slices for slices, _ in pieces])
    order = np.full(n_slices, len(slices))
    order[slices] = np.arange(len(slices))
    return da.concatenate([*(piece for _, piece in pieces), blank])[order]


def spatial_lag(values: Array, weights: sparse.csr_array, product: Callable) -> Array:
    """Each chunk of the result reads only the rows of its units' neighbours."""
    import dask.array as da

    parts, start = [], 0
    for size in values.chunks[1]:
        rows = weights[start : start + size]
        needed = np.unique(rows.indices) if rows.nnz else np.array([start])
        neighbours = values[:, needed].rechunk(-1)
        shape = (len(values), size, values.shape[2])
        lag = _Product(product, rows[:, needed])
        parts.append(neighbours.map_blocks(lag, chunks=shape, meta=values._meta, name=_name("lag")))
        start += size
    return da.concatenate(parts, axis=1)


class _Product:
    def __init__(self, product: Callable, weights: sparse.csr_array) -> None:
        self.product, self.weights = product, weights

    def __call__(self, values: Array) -> Array:
        return self.product(values, self.weights)


def _results(function: Callable[..., Any], arguments: Sequence[Any]) -> Array:
    """A Dask array with one opaque chunk for each chunk of units."""
    import dask.array as da

    arguments = replace_leaves(arguments, lambda a: np.asarray(a) if a.shape[1] == 1 else a)
    split = [leaf for leaf in leaves(arguments) if leaf.shape[1] > 1]
    sizes = max((leaf.chunks[1] for leaf in split if is_lazy(leaf)), key=len)
    template = replace_leaves(arguments, lambda leaf: leaf if leaf.shape[1] == 1 else _Slot)
    pairs: list[Any] = []
    for place, leaf in enumerate(split):
        chunks = (-1, sizes, *[-1] * (leaf.ndim - 2))
        axes = [f"{place}.{axis}" if axis != 1 else "unit" for axis in range(leaf.ndim)]
        pairs += [leaf.rechunk(chunks) if is_lazy(leaf) else _chunked(leaf, sizes), axes]
    meta = np.empty(0, object)
    return da.blockwise(_Task(function, template), ["unit"], *pairs, meta=meta, name=_name("block"))


class _Slot:
    """Stands where a chunk goes among a task's arguments."""


class _Task:
    def __init__(self, function: Callable[..., Any], template: Any) -> None:
        self.function, self.template = function, template

    def __call__(self, *chunks: Any) -> Any:
        # Dask wraps a chunk in one list for each axis that the result lacks.
        given = iter(leaves(chunks))
        return self.function(
            *replace_leaves(self.template, lambda a: next(given) if a is _Slot else a)
        )


def _chunked(values: Array, sizes: tuple[int, ...]) -> Array:
    """Views of an array in memory; Dask's own conversion would copy and hash it."""
    import dask.array as da

    name, bounds, rest = _name("held"), np.cumsum([0, *sizes]), (0,) * (values.ndim - 2)
    graph = {
        (name, 0, at, *rest): values[:, bounds[at] : bounds[at + 1]] for at in range(len(sizes))
    }
    chunks = tuple(sizes if axis == 1 else (size,) for axis, size in enumerate(values.shape))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))


def _part(result: Any, place: int) -> Array:
    return result[place] if isinstance(result, tuple) else result


def _name(kind: str) -> str:
    return f"xpanel-{kind}-{uuid.uuid4().hex}"
