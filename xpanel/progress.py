"""A one-line progress bar that needs no other package."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_WIDTH, _PAUSE = 30, 0.2


def with_progress(items: Iterable[Item], total: int, label: str, shown: bool) -> Iterator[Item]:
    """Yield `total` items, showing on standard error how far they have come."""
    start, last = time.monotonic(), -_PAUSE
    for done, item in enumerate(items, start=1):
        elapsed = time.monotonic() - start
        if shown and (done == total or elapsed - last > _PAUSE):
            last, bar = elapsed, "#" * (_WIDTH * done // total)
            left = f"{elapsed * (total - done) / done:.0f} s left"
            end = "\n" if done == total else ""
            line = f"\r{label} [{bar:<{_WIDTH}}] {done / total:4.0%} {left:<12}"
            print(line, end=end, file=sys.stderr, flush=True)
        yield item
