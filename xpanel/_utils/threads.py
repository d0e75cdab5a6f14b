"""Spreading pieces of work over as many threads as the user allows.

The limit is that of the BLAS library, so ``OMP_NUM_THREADS`` and threadpoolctl both set it. The
pieces, and the order in which their results are combined, never depend on it.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Beyond this, threads mostly wait for the interpreter and for memory.
MOST_THREADS = 8

# How many threads the enclosing `own_threads` took over; 0 outside it.
_allowed: ContextVar[int] = ContextVar("threads", default=0)


@contextmanager
def own_threads() -> Iterator[int]:
    """Take over the threads of BLAS, which spend their time waiting on small matrices.

    Gives their number; 1 in a worker of ours or of Dask, whose siblings already use the cores.
    """
    main = threading.main_thread()
    if threading.current_thread() is not main or not main.is_alive():  # as it is not at exit
        yield 1
    elif _allowed.get():
        yield _allowed.get()
    else:
        limits = [library.num_threads for library in _blas()]
        token = _allowed.set(min(*limits, _environment_limit(), _cores(), MOST_THREADS))
        for library in _blas():
            library.set_num_threads(1)
        try:
            yield _allowed.get()
        finally:
            _allowed.reset(token)
            for library, limit in zip(_blas(), limits, strict=True):
                library.set_num_threads(limit)


def with_own_threads(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """`own_threads` as a decorator whose frame is ours, so that warnings skip it."""

    @wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        with own_threads():
            return function(*arguments, **options)

    return run


def in_threads(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Generator[Outcome]:
    """Like `map`. Only a few results are held before they are asked for.

    Close it, or use it within `own_threads`: until it ends, BLAS has one thread.
    """
    if len(items) < 2:
        yield from map(function, items)
        return
    with own_threads() as n_threads:
        if n_threads == 1:
            yield from map(function, items)
            return
        pool = _pool(n_threads, os.getpid())
        pending: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, function, item))
                if len(pending) > 2 * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After an error, no piece may still be running when BLAS gets its threads back.
            wait([future for future in pending if not future.cancel()])


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process lacks its parent's threads, and so needs a pool of its own."""
    return ThreadPoolExecutor(n_threads, "xpanel")


@cache
def _blas() -> list[Any]:
    """threadpoolctl's controller for each BLAS library that is loaded."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _environment_limit() -> int:
    """``OMP_NUM_THREADS``, for a BLAS that cannot be asked for its limit, such as Apple's."""
    text = os.environ.get("OMP_NUM_THREADS", "")
    if text.isdigit() and not _blas():
        return max(int(text), 1)
    return MOST_THREADS


def _cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
