"""Work on one block of units at a time.

Every heavy step of an estimator is a function of a block of units. Its arguments are arrays, or
lists of arrays, with units on axis 1; one of size 1 there is shared by all units, and None is
passed on as it is. For example, the sum of squares in each slice is::

    sum_units(lambda e: (e**2).sum(axis=(1, 2)), residuals)

==============  =================================================================
`map_units`     joins the blocks' results along the units; lazy if the data are
`gather_units`  does the same, but always into memory
`sum_units`     adds them up
`each_block`    yields them, for the caller to combine
==============  =================================================================

In memory, blocks keep the temporaries small enough to stay in cache, and are spread over threads.
If any argument is a Dask array, the same function runs on each of its chunks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xpanel._utils import lazy
from xpanel._utils.arrays import Array
from xpanel._utils.threads import in_threads
from xpanel.panel.memory import require_memory

# Large enough for threads, which run side by side only within NumPy's calls.
BLOCK_CELLS = 2**19
# Fewer blocks than this run in the calling thread.
_BLOCKS_FOR_THREADS = 4
# Up to this many columns, `stack_columns` masks each as it copies it.
_FEW_COLUMNS = 6

# Until it has seen an array this large freed, glibc hands each block's temporaries back to the
# system, and faulting them in again takes up to a third of a fit. This one is never touched.
np.empty(30 * 2**20, np.uint8)


class ByUnit(NamedTuple):
    """Among the parts that `sum_units` adds up, one that it joins along the units instead."""

    values: Array


def map_units(function: Callable[..., Any], *arguments: Any) -> Any:
    """Join what `function` returns for each block, an array or a tuple of them, along axis 1."""
    if _is_chunked(arguments):
        return lazy.map_chunks(partial(map_units, function), arguments)
    blocks = _unit_blocks(arguments)
    if len(blocks) == 1:
        return function(*_take(arguments, blocks[0]))
    with closing(each_block(function, *arguments)) as results:
        return _join(results, blocks[-1].stop)


def gather_units(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `map_units`, but in memory: for results of a few numbers per unit."""
    if not _is_chunked(arguments):
        return map_units(function, *arguments)
    n_units = max(leaf.shape[1] for leaf in lazy.leaves(arguments))
    return _join(lazy.compute_chunks(partial(map_units, function), arguments), n_units)


def each_block(function: Callable[..., Any], *arguments: Any) -> Generator[Any]:
    """What `function` returns for each block, for the caller to reduce."""
    if _is_chunked(arguments):

        def blocks_of_chunk(*chunk: Any) -> list[Any]:
            return list(each_block(function, *chunk))

        for results in lazy.compute_chunks(blocks_of_chunk, arguments):
            yield from results
    else:
        blocks = _unit_blocks(arguments)
        run = in_threads if len(blocks) >= _BLOCKS_FOR_THREADS else map
        yield from run(lambda block: function(*_take(arguments, block)), blocks)


def sum_units(function: Callable[..., Any], *arguments: Any) -> Any:
    """Add up what `function` returns for each block. Sparse parts add into dense totals."""
    if _is_chunked(arguments):
        return lazy.reduce_chunks(partial(sum_units, function), arguments, _add)
    with closing(each_block(function, *arguments)) as results:
        return _add(results)


def persist_mask(mask: Array) -> Array:
    """The same mask. A lazy one is worked out once and kept as bits, to spare reading the data."""
    if not lazy.is_lazy(mask):
        return mask
    return lazy.from_packed(gather_units(partial(np.packbits, axis=2), mask), mask)


def _is_chunked(arguments: Any) -> bool:
    """Whether any argument is a Dask array that differs between units."""
    # This runs at every step, and the test of the type is much the quicker.
    others = [leaf for leaf in lazy.leaves(arguments) if type(leaf) is not np.ndarray]
    return bool(others) and any(lazy.is_lazy(leaf) and leaf.shape[1] > 1 for leaf in others)


def _join(results: Iterable[Any], n_units: int) -> Any:
    """Write the blocks' results, as they come, into arrays for all units."""
    joined: list[Array] = []
    start = 0
    for result in results:
        parts = result if isinstance(result, tuple) else (result,)
        if not joined:
            unit_bytes = sum(part[:, :1].nbytes for part in parts)
            require_memory(n_units * unit_bytes, f"The next step for {n_units:,} units")
            joined = [np.empty_like(p, shape=(len(p), n_units, *p.shape[2:])) for p in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[:, start : start + part.shape[1]] = part
        start += parts[0].shape[1]
    return tuple(joined) if isinstance(result, tuple) else joined[0]


def _add(results: Iterable[Any]) -> Any:
    """Add up the blocks' results in their order, so that threads change no bit of the sum."""
    totals: list[Any] = []
    for result in results:
        parts = result if isinstance(result, tuple) else (result,)
        if not totals:
            totals = [[] if isinstance(p, ByUnit) else np.zeros(np.shape(p)) for p in parts]
        for total, part in zip(totals, parts, strict=True):
            if isinstance(part, ByUnit):
                total.append(part.values)
            elif sparse.issparse(part):
                entries = part.tocsr().tocoo()
                total[entries.row, entries.col] += entries.data
            else:
                total += part
    for place, total in enumerate(totals):
        if isinstance(total, list):
            totals[place] = ByUnit(np.concatenate(total, axis=1))
    return tuple(totals) if isinstance(result, tuple) else totals[0]


def stack_columns(mask: Array, columns: Sequence[Array]) -> Array:
    """``(batch, unit, time)`` columns side by side, as ``(batch, unit, time, column)``.

    They are zero outside `mask`, so that missing cells add nothing to any sum or cross-product.
    """
    shape = np.broadcast_shapes(mask.shape, *(column.shape for column in columns))
    # Time runs fastest in memory, which suits both BLAS and masking.
    stacked = np.empty((*shape[:-1], len(columns), shape[-1]))
    if len(columns) <= _FEW_COLUMNS and mask.shape[:-1] == shape[:-1] and not mask.all():
        # Clearing the bits is several times faster than finding the cells, and also clears NaN.
        bits = np.negative(mask, dtype=np.int64)  # -1 has every bit set
        for place, column in enumerate(columns):
            own = np.asarray(column, float).view(np.int64)
            np.bitwise_and(own, bits, out=stacked[..., place, :].view(np.int64))
        return stacked.mT
    for place, column in enumerate(columns):
        stacked[..., place, :] = column
    if mask.shape[:-1] == (1,) * (mask.ndim - 1):  # all units lack the same periods
        stacked[..., ~np.broadcast_to(mask.ravel(), shape[-1])] = 0
    elif not mask.all():
        np.moveaxis(stacked, -2, -1)[np.nonzero(~np.broadcast_to(mask, shape))] = 0
    return stacked.mT


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Sum ``(batch, row, ...)`` values over the rows of each group: ``(batch, group, ...)``."""
    if n_groups == 1:
        return np.asarray(values.sum(axis=1, keepdims=True))
    if np.array_equal(groups, np.arange(n_groups)):
        return values
    rows = np.moveaxis(values, 1, 0)
    dummies = sparse.csc_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (n_groups, len(groups))
    )
    sums = dummies @ rows.reshape(len(groups), -1)
    return np.moveaxis(sums.reshape(n_groups, *rows.shape[1:]), 0, 1)


def _unit_blocks(arguments: Any) -> list[slice]:
    """Even ranges of units, in each of which the arguments have about `BLOCK_CELLS` cells."""
    shapes = [leaf.shape for leaf in lazy.leaves(arguments)]
    n_slices = max([shape[0] for shape in shapes])
    n_units = max([shape[1] for shape in shapes])
    cells_per_unit = n_slices * sum([math.prod(shape[2:]) for shape in shapes])
    if n_units * cells_per_unit <= BLOCK_CELLS:
        return [slice(0, n_units)]
    n_blocks = math.ceil(n_units / max(1, BLOCK_CELLS // cells_per_unit))
    bounds = [n_units * block // n_blocks for block in range(n_blocks + 1)]
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def _take(arguments: Any, block: slice) -> Any:
    """The arguments for one block of units."""
    return lazy.replace_leaves(
        arguments, lambda a: np.asarray(a) if a.shape[1] == 1 else a[:, block]
    )
