"""The errors and the warning that xpanel raises, and the wording that they share."""

from __future__ import annotations

import difflib
import importlib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from xpanel._utils.messages import option

_PACKAGE = str(Path(__file__).parents[1])
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class XPanelError(ValueError):
    """Base class of every error that xpanel raises about its input."""


class PanelError(XPanelError):
    """The data cannot support what was asked of them."""


class FormulaError(XPanelError):
    """A formula or hypothesis is malformed, or names something that does not exist."""


class PanelWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention."""


class MixedSlicesError(XPanelError):
    """Slices of a batch need different treatment: by their `kinds`, or else one at a time."""

    def __init__(self, reason: str, kinds: Any = None) -> None:
        self.kinds = kinds
        super().__init__(
            f"The slices of this batch differ in {reason}. Select one slice with data.sel(...)."
        )


def warn(message: str) -> None:
    """Issue a `PanelWarning` that points at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PanelWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather our warnings instead of issuing them. Unlike a filter, this is safe in threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def show(label: Any) -> str:
    """A label as the user would type it, without NumPy's or pandas' wrappers."""
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    if isinstance(label, str):
        return repr(str(label))
    return str(label).removesuffix(" 00:00:00")


def listing(items: Iterable[str], total: int | None = None, limit: int = 8) -> str:
    """The first few items and a count of the rest. With `total`, `items` is read lazily."""
    if total is None:
        items = list(items)
        total = len(items)
    text = ", ".join(islice(items, limit))
    return text if total <= limit else f"{text} and {total - limit:,} more"


def count(n: Any, noun: str) -> str:
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    by_case = {str(each).casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    if close:
        return f"Did you mean {show(by_case[close[0]])}?"
    return f"Choose from {listing(map(show, by_case.values()), limit=20)}."


def read_context(context: Any) -> Mapping[str, Any]:
    if not isinstance(context, Mapping | None):
        raise XPanelError("context is a dict of the names in the formula, as in context={'W': W}.")
    return context or {}


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """`name` is a keyword, or a phrase for part of a formula, which has no flag."""
    if not isinstance(value, str) or value not in choices:
        given = option(**{name: value}) if name.isidentifier() else f"{name}={value!r}"
        raise XPanelError(f"{given} is not valid. {suggest(value, choices)}")


def require_integer(name: str, value: Any, low: int, high: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value == int(value)):
        raise XPanelError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}. Install it with: pip install "xpanel[{extra}]"'
        ) from error
