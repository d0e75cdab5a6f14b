"""Long seeded computations: their random streams, their blocks, and a progress bar."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import TypeVar

import numpy as np

from xpanel._utils.errors import import_extra
from xpanel._utils.threads import in_threads, own_threads

Item = TypeVar("Item")

_BAR_WIDTH = 30
_SECONDS_BETWEEN_REDRAWS = 0.2
# How many blocks Dask is given at a time.
_WAVE = 8 * (os.cpu_count() or 1)


def stream(seed: int, *key: int) -> np.random.Generator:
    """The random numbers of one draw, which do not depend on what other draws are made."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def in_blocks(
    function: Callable[[range], Item],
    total: int,
    size: int,
    label: str,
    progress: bool,
    parallel: bool,
    threads: bool = True,
) -> list[Item]:
    """What `function` gives for consecutive blocks of `size` among the draws 0 to `total`.

    They run on Dask if `parallel`, and otherwise in threads, unless `threads` is false because
    `function` is not safe in them. With `progress`, a bar called `label` counts the blocks.
    """
    size = max(size, 1)
    blocks = [range(start, min(start + size, total)) for start in range(0, total, size)]
    uses_threads = threads and not parallel
    results: Iterable[Item]
    if parallel:
        results = _on_dask(function, blocks)
    elif uses_threads:
        results = in_threads(function, blocks)
    else:
        results = map(function, blocks)
    if progress and _is_watched():
        results = _with_bar(results, len(blocks), label)
    with own_threads() if uses_threads else nullcontext():
        return list(results)


def _on_dask(function: Callable[[range], Item], blocks: list[range]) -> Iterator[Item]:
    """Like `map`, on Dask's current scheduler."""
    dask = import_extra("dask", "dask", "parallel=True")
    task = dask.delayed(function, pure=False, traverse=False)
    # In waves, so that progress can be shown on any scheduler.
    for start in range(0, len(blocks), _WAVE):
        yield from dask.compute(*(task(block) for block in blocks[start : start + _WAVE]))


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a file or a pipe."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _with_bar(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """`items`, with tqdm's progress bar if that is installed, or else with our own."""
    try:
        with warnings.catch_warnings():
            # In a notebook without widgets tqdm warns, and then draws its bar as text.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm
    except ImportError:
        return _with_plain_bar(items, total, label)
    return tqdm(items, desc=label, total=total, unit="block")


def _with_plain_bar(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    start = time.monotonic()
    last_drawn = -_SECONDS_BETWEEN_REDRAWS
    for done, item in enumerate(items, start=1):
        elapsed = time.monotonic() - start
        if done == total or elapsed - last_drawn > _SECONDS_BETWEEN_REDRAWS:
            last_drawn = elapsed
            bar = "#" * (_BAR_WIDTH * done // total)
            countdown = f"{elapsed * (total - done) / done:.0f} s left"
            line = f"\r{label} [{bar:<{_BAR_WIDTH}}] {done / total:4.0%} {countdown:<12}"
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)
        yield item
