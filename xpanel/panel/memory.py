"""How much memory this process may use, and errors in place of running out of it.

Callers state what a step certainly needs, so nothing that would fit is refused. The check comes
first because a container that runs out is killed without a MemoryError.
"""

from __future__ import annotations

import ctypes
import functools
import mmap
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple, ParamSpec, TypeVar

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import in_python, message

FLOAT_BYTES = 8
# Asking the system costs more than a small step does.
UNCHECKED_BYTES = 2**24

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")

_SMALLER_GRID = message(
    "Every unit takes room in every period, observed or not. Use fewer units or terms, a "
    "shorter span or a longer time step{chunks}.",
    chunks=in_python(", or pass a Dataset in Dask chunks of units"),
)

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Limit(NamedTuple):
    """`size` in bytes, what sets it, and how much of it this process already takes."""

    size: int
    source: str
    used: int = 0


def memory_limit() -> Limit | None:
    """The limit that leaves the least room, if the system tells of any."""
    mapped, resident = _in_use()
    limits = [Limit(size, "the container's", resident) for size in _cgroup_limits()]
    physical = _physical_memory()
    if physical:
        limits.append(Limit(physical, "the computer's memory", resident))
    address_space = _address_space()
    if address_space:
        limits.append(Limit(address_space, "the process's address space", mapped))
    return min(limits, key=lambda limit: limit.size - limit.used, default=None)


def require_memory(n_bytes: int, subject: str, remedy: str | None = None) -> None:
    """Refuse a step that is about to allocate `n_bytes`, if there is no room for them."""
    if n_bytes <= UNCHECKED_BYTES:
        return
    limit = memory_limit()
    if limit is not None and n_bytes > limit.size - limit.used:
        taken = f", of which {_amount(limit.used)} is in use" if limit.used else ""
        raise PanelError(
            subject + f" needs at least {_amount(n_bytes)} of memory, but the limit is "
            f"{_amount(limit.size)} ({limit.source}){taken}. " + (remedy or _SMALLER_GRID)
        )


def within_memory(
    subject: str, remedy: str | None = None
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """The last line of defence: a decorator that turns a MemoryError into a `PanelError`."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.wraps(function)
        def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
            try:
                return function(*arguments, **options)
            except MemoryError:
                pass  # Raising from here would keep the failed step's arrays alive.
            limit = memory_limit()
            known = f"; the limit is {_amount(limit.size)} ({limit.source})" if limit else ""
            raise PanelError(subject + f" ran out of memory{known}. " + (remedy or _SMALLER_GRID))

        return guarded

    return decorate


def _amount(n_bytes: int) -> str:
    """Bytes as MB or GB, for a message."""
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:,.1f} GB"
    return f"{n_bytes / 1e6:.3g} MB"


def _physical_memory() -> int | None:
    """The computer's memory in bytes, if the system tells."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value * 1024
    try:
        return max(os.sysconf("SC_PHYS_PAGES"), 0) * mmap.PAGESIZE
    except (AttributeError, OSError, ValueError):
        return None


def _address_space() -> int | None:
    """The limit that ``ulimit -v`` sets, in bytes, if there is one."""
    if sys.platform == "win32":
        return None
    import resource

    soft = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if soft == resource.RLIM_INFINITY else soft


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's groups and of their parents, in either version of cgroups."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        # A line reads "id:controllers:path". Version 2 names no controllers.
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            size = _text(root / folder / name)
            if size.isdigit():
                yield int(size)


def _in_use() -> tuple[int, int]:
    """The bytes that are mapped, and those resident that no file backs; zeros except on Linux."""
    pages = _text(_PROCESS / "statm").split()
    if len(pages) < 3:
        return 0, 0
    mapped, resident, shared = (int(each) * mmap.PAGESIZE for each in pages[:3])
    return mapped, resident - shared


def _text(path: Path) -> str:
    """The contents of a system file; empty if it cannot be read."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
