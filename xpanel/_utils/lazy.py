"""Running work on blocks of units over Dask arrays. Dask is imported only if one turns up.

`transforms.blocks` calls these functions when an argument is lazy. Arrays have units on axis 1 and
are chunked along that axis alone, so that a task sees the whole series of its units.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError

# A chunk of one variable. A step of an estimator holds a dozen or so of them in each thread.
CHUNK_CELLS = 2**20
# How many results `reduce_chunks` adds in one task.
_BRANCHES = 4
_NESTED = (list, tuple)  # made once, since every block of every step checks it


class LazyArray(Protocol):
    """What we use of a Dask array beyond NumPy's interface. Elsewhere it passes as an `Array`."""

    shape: tuple[int, ...]
    chunks: tuple[tuple[int, ...], ...]
    _meta: Array  # empty, with the type of a chunk

    def __getitem__(self, index: Any) -> LazyArray: ...
    def rechunk(self, chunks: Any) -> LazyArray: ...
    def map_blocks(self, function: Callable[..., Array], **options: Any) -> LazyArray: ...
    def to_delayed(self) -> Sequence[Any]: ...
    def compute(self, **options: Any) -> Array: ...


def is_lazy(values: object) -> bool:
    """Whether `values` is a Dask array."""
    return hasattr(values, "dask") and hasattr(values, "chunks")


def _as_lazy(values: Array) -> LazyArray:
    """For the type checker: an `Array` that is known to be Dask's."""
    return cast(LazyArray, values)


def load(values: Array) -> Array:
    """Compute a lazy array in this thread, which may be a task that must not wait for others."""
    return _as_lazy(values).compute(scheduler="synchronous")


def refuse_lazy(values: Any, subject: str) -> None:
    """Raise `needs_memory` if `values` are in Dask chunks."""
    if is_lazy(values):
        raise needs_memory(subject)


def needs_memory(subject: str) -> XPanelError:
    """The error for a step that cannot run chunk by chunk."""
    return XPanelError(
        subject + " needs all units at once, so it cannot run on data in Dask chunks. If they "
        "fit in memory, pass data.compute()."
    )


def by_units(values: Array) -> Array:
    """Chunks that hold whole series of a modest number of units, and split none of the source's."""
    source = _as_lazy(values)
    most_units = max(1, CHUNK_CELLS // (values.shape[0] * values.shape[2]))
    sizes = []
    for size in source.chunks[1]:
        if size:  # a selection may leave a chunk empty
            parts = np.array_split(np.empty((size, 0)), math.ceil(size / most_units))
            sizes += [len(part) for part in parts]
    return cast(Array, source.rechunk((-1, tuple(sizes), -1)))


def leaves(arguments: Any) -> list[Array]:
    """The arrays in nested lists and tuples, in order. None is skipped."""
    found = []
    for argument in arguments:
        if isinstance(argument, _NESTED):
            found += leaves(argument)
        elif argument is not None:
            found.append(argument)
    return found


def replace_leaves(argument: Any, change: Callable[[Array], Any]) -> Any:
    """The same nested lists, with `change` applied to each array."""
    if isinstance(argument, _NESTED):
        return [replace_leaves(each, change) for each in argument]
    return None if argument is None else change(argument)


def map_chunks(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Lazily, what `function` returns for each chunk of units: an array or a tuple of them."""
    import dask.array as da

    def two_units(leaf: Array) -> Array:
        shape = (len(leaf), min(leaf.shape[1], 2), *leaf.shape[2:])
        return np.ones(shape, leaf.dtype) if is_lazy(leaf) else leaf[:, :2]

    # Dask must know the shape and type of each result. A call on two made-up units shows them.
    with np.errstate(all="ignore"):
        samples = function(*replace_leaves(arguments, two_units))
    results = _chunk_results(function, arguments)
    arrays = []
    for place, sample in enumerate(samples if isinstance(samples, tuple) else [samples]):
        axes = ["batch", "unit", *map(str, range(sample.ndim - 2))]
        sizes = dict(zip(axes, sample.shape, strict=True))
        del sizes["unit"]
        meta = np.empty((0,) * sample.ndim, sample.dtype)
        pick = partial(_part, place=place)
        arrays.append(
            da.blockwise(
                pick, axes, results, ["unit"], new_axes=sizes, meta=meta, name=_name("part")
            )
        )
    return tuple(arrays) if isinstance(samples, tuple) else arrays[0]


def compute_chunks(function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
    """What `function` returns for each chunk of units, computed now."""
    import dask

    return list(dask.compute(*_chunk_results(function, arguments).to_delayed()))


def reduce_chunks(function: Callable[..., Any], arguments: Sequence[Any], add: Callable) -> Any:
    """Combine the chunks' results in a fixed tree, so that workers and timing change nothing."""
    import dask

    parts = list(_chunk_results(function, arguments).to_delayed())
    while len(parts) > 1:
        starts = range(0, len(parts), _BRANCHES)
        parts = [dask.delayed(add)(parts[start : start + _BRANCHES]) for start in starts]
    return parts[0].compute()


def from_packed(packed: Array, like: Array) -> Array:
    """A lazy mask from its bits, in the chunks of `like`."""
    n_periods = like.shape[2]
    chunked = _chunked(packed, _as_lazy(like).chunks[1])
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
    """Lazy arrays for groups of slices as one, with NaN for the slices that none has.

    Each piece is the positions of its slices in the batch, and their values.
    """
    import dask.array as da

    first = _as_lazy(pieces[0][1])
    blank = da.full((1, *first.shape[1:]), np.nan, chunks=(1, *first.chunks[1:]))
    slices = np.concatenate([slices for slices, _ in pieces])
    order = np.full(n_slices, len(slices))  # the position of the blank
    order[slices] = np.arange(len(slices))
    return da.concatenate([*(piece for _, piece in pieces), blank])[order]


def spatial_lag(values: Array, weights: sparse.csr_array, product: Callable) -> Array:
    """W times lazy `values`, where `product` does so in memory.

    Each chunk of the result reads only the rows of its units' neighbours.
    """
    import dask.array as da

    source = _as_lazy(values)
    parts, start = [], 0
    for size in source.chunks[1]:
        rows = weights[start : start + size]
        needed = np.unique(rows.indices) if rows.nnz else np.array([start])
        neighbours = source[:, needed].rechunk(-1)
        shape = (len(values), size, values.shape[2])
        lag = _Product(product, rows[:, needed])
        parts.append(neighbours.map_blocks(lag, chunks=shape, meta=source._meta, name=_name("lag")))
        start += size
    return da.concatenate(parts, axis=1)


class _Product:
    """The spatial lag of one chunk, as a function of its neighbours' values alone."""

    def __init__(self, product: Callable, weights: sparse.csr_array) -> None:
        self.product, self.weights = product, weights

    def __call__(self, values: Array) -> Array:
        return self.product(values, self.weights)


def _chunk_results(function: Callable[..., Any], arguments: Sequence[Any]) -> LazyArray:
    """A Dask array with one opaque chunk for each chunk of units."""
    import dask.array as da

    # What all units share is loaded once, and travels with the task.
    arguments = replace_leaves(arguments, lambda a: np.asarray(a) if a.shape[1] == 1 else a)
    template = replace_leaves(arguments, lambda leaf: leaf if leaf.shape[1] == 1 else _Slot)
    by_unit = [leaf for leaf in leaves(arguments) if leaf.shape[1] > 1]
    sizes = max((_as_lazy(leaf).chunks[1] for leaf in by_unit if is_lazy(leaf)), key=len)
    arrays_and_axes: list[Any] = []
    for place, leaf in enumerate(by_unit):
        chunks = (-1, sizes, *[-1] * (leaf.ndim - 2))
        chunked = _as_lazy(leaf).rechunk(chunks) if is_lazy(leaf) else _chunked(leaf, sizes)
        # Only the axis of units is matched between arguments; the others get names of their own.
        axes = ["unit" if axis == 1 else f"{place}.{axis}" for axis in range(leaf.ndim)]
        arrays_and_axes += [chunked, axes]
    task = _Task(function, template)
    meta = np.empty(0, object)
    return da.blockwise(task, ["unit"], *arrays_and_axes, meta=meta, name=_name("block"))


class _Slot:
    """Stands where a chunk goes among a task's arguments."""


class _Task:
    """Calls `function` with the arguments in `template`, each `_Slot` filled by the next chunk."""

    def __init__(self, function: Callable[..., Any], template: Any) -> None:
        self.function, self.template = function, template

    def __call__(self, *chunks: Any) -> Any:
        # Dask wraps a chunk in one list for each axis that the result lacks.
        given = iter(leaves(chunks))
        return self.function(
            *replace_leaves(self.template, lambda a: next(given) if a is _Slot else a)
        )


def _chunked(values: Array, sizes: tuple[int, ...]) -> LazyArray:
    """An array in memory as chunks that are views; Dask's own conversion would copy and hash it."""
    import dask.array as da

    name = _name("view")
    bounds = np.cumsum([0, *sizes])
    later_axes = (0,) * (values.ndim - 2)
    graph = {
        (name, 0, place, *later_axes): values[:, start:stop]
        for place, (start, stop) in enumerate(pairwise(bounds))
    }
    chunks = tuple(sizes if axis == 1 else (size,) for axis, size in enumerate(values.shape))
    meta = np.empty((0,) * values.ndim, values.dtype)
    return cast(LazyArray, da.Array(graph, name, chunks, meta=meta))


def _part(result: Any, place: int) -> Array:
    return result[place] if isinstance(result, tuple) else result


def _name(kind: str) -> str:
    """A new key for a layer of Dask's graph. Without one, Dask would hash the arguments."""
    return f"xpanel-{kind}-{uuid.uuid4().hex}"
