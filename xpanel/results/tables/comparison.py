"""Where the pickles of an earlier release look for `Comparison`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    return getattr(import_module("xpanel.paper.comparison"), name)
