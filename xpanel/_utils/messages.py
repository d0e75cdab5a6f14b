"""How messages spell the options that they advise: as keywords, or on the command line as flags.

A message names its option here, where it is written, so no text is ever searched or rewritten.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_AS_FLAGS: ContextVar[bool] = ContextVar("as_flags", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(**settings: Any) -> str:
    """``method='sdols', cov='robust'``, or ``--method sdols --cov robust``."""
    if _AS_FLAGS.get():
        return " ".join(_flag(name, value) for name, value in settings.items())
    return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def option_name(name: str) -> str:
    """``ar_order=``, or ``--ar-order``."""
    return _flag(name, True) if _AS_FLAGS.get() else f"{name}="


def either(python: str, shell: str = "") -> str:
    """Advice that differs between Python and the command line."""
    return shell if _AS_FLAGS.get() else python


def _flag(name: str, value: Any) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    flags = []
    for word in map(str, value if isinstance(value, list | tuple) else [value]):
        # Double quotes work in every shell. After a space, a leading dash would be an option.
        quoted = word if re.fullmatch(r"\w([\w.]*\w)?", word) else f'"{word}"'
        flags.append(f"--{name}={quoted}" if word.startswith("-") else f"--{name} {quoted}")
    return " ".join(flags)
