"""The errors that xpanel raises, and the checks of single arguments that all functions share.

An error says what is wrong, where in the user's labels, and what to do.
"""

from __future__ import annotations

import importlib
import numbers
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

from xpanel._utils.messages import option, suggest


class XPanelError(ValueError):
    """Base class of every error that xpanel raises about its input."""


class PanelError(XPanelError):
    """The data cannot support what was asked of them."""


class FormulaError(XPanelError):
    """A formula or hypothesis is malformed, or names something that does not exist."""


class MixedSlicesError(XPanelError):
    """Slices of a batch need different treatment: by their `kinds`, or else one at a time."""

    def __init__(self, reason: str, kinds: Any = None) -> None:
        self.kinds = kinds
        super().__init__(
            f"The slices of this batch differ in {reason}. Select one slice with data.sel(...)."
        )


def message_of(error: BaseException) -> str:
    """An error's text for quoting in another. Unlike ``str(error)``, it stays a `Message`."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        return error.args[0]
    return str(error)


def read_context(context: Any) -> Mapping[str, Any]:
    """The user's ``context=``, as a mapping."""
    if not isinstance(context, Mapping | None):
        raise XPanelError("context is a dict of the names in the formula, as in context={'W': W}.")
    return context or {}


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """`name` is a keyword, or a phrase for part of a formula, which has no flag."""
    if not isinstance(value, str) or value not in choices:
        given = option(**{name: value}) if name.isidentifier() else f"{name}={value!r}"
        raise XPanelError(given + f" is not valid. {suggest(value, choices, whole=True)}")


def require_integer(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value == int(value)):
        raise XPanelError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def require_bool(name: str, value: Any) -> bool:
    """`value` as a bool, if it is True or False."""
    if value not in (True, False):
        raise XPanelError(f"{name} is True or False, not {value!r}.")
    return bool(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which `extra` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}. Install it with: pip install "xpanel[{extra}]"'
        ) from error


# Tracebacks and pickles name these by their public path, which stays put when files move.
XPanelError.__module__ = PanelError.__module__ = FormulaError.__module__ = "xpanel"
