"""Long seeded computations: their random streams, their blocks, and a progress bar."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np

from xpanel._utils.errors import import_extra
from xpanel._utils.threads import in_threads, own_threads

Item = TypeVar("Item")

_WIDTH, _PAUSE = 30, 0.2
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
    """What `function` gives for consecutive blocks of the draws 0 to `total`.

    They run on Dask if `parallel`, and otherwise on `threads` if `function` is safe in them.
    """
    blocks = [range(total)[start : start + max(size, 1)] for start in range(0, total, max(size, 1))]
    run: Any = _on_dask if parallel else in_threads if threads else map
    results = run(function, blocks)
    if progress and _is_watched():
        results = _with_bar(results, len(blocks), label)
    with own_threads() if run is in_threads else nullcontext():
        return list(results)


def _on_dask(function: Callable[[range], Item], blocks: list[range]) -> Iterator[Item]:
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
    try:
        with warnings.catch_warnings():
            # In a notebook without widgets tqdm warns, and then draws its bar as text.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm
    except ImportError:
        return _with_plain_bar(items, total, label)
    return tqdm(items, desc=label, total=total, unit="block")


def _with_plain_bar(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    start, last = time.monotonic(), -_PAUSE
    for done, item in enumerate(items, start=1):
        elapsed = time.monotonic() - start
        if done == total or elapsed - last > _PAUSE:
            last, bar = elapsed, "#" * (_WIDTH * done // total)
            countdown = f"{elapsed * (total - done) / done:.0f} s left"
            line = f"\r{label} [{bar:<{_WIDTH}}] {done / total:4.0%} {countdown:<12}"
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)
        yield item
