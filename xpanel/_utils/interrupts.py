"""Ctrl-C while the command starts up or winds down, where no ``except`` can catch it.

Python imports the package, and so NumPy and pandas, before any command runs. A KeyboardInterrupt in
those imports may be swallowed or become an ImportError, so the command leaves at the signal itself.
"""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130
_SCRIPTS = ("xpanel", "xpanel.exe", "xpanel-script.py")


def guard_command() -> None:
    """If this process is our command, make Ctrl-C end it quietly. Other programs are left alone."""
    if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C raises KeyboardInterrupt in here, so that half-written files are cleared away."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)


def _is_command() -> bool:
    program = sys.argv[0] if getattr(sys, "argv", None) else ""
    if program == "-m" and len(sys.orig_argv) >= len(sys.argv):
        # Python is still looking for the module, whose name may be joined to flags: -Imxpanel.
        module = sys.orig_argv[-len(sys.argv)]
        return (module.partition("m")[2] if module.startswith("-") else module) == "xpanel"
    return os.path.basename(program) in _SCRIPTS


def _leave(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"xpanel: error: Interrupted.\n")
    os._exit(INTERRUPTED)
