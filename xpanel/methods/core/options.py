"""How an estimator declares options of its own.

They are its keyword-only parameters, each annotated with an `Option`::

    def dgls(design, options, report, *, ar_order: Annotated[int | None, Option(...)] = None)

`xp.fit`, its help and the command line take them from there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_type_hints

from xpanel.errors import XPanelError, require_integer


@dataclass(frozen=True)
class Option:
    """A value of one `kind`: bool, str, a list of numbers, or a number `between` two limits.

    Without limits, the estimator checks the value itself.
    """

    kind: type
    help: str
    between: tuple[float, float] | None = None

    def read(self, name: str, value: Any) -> Any:
        if self.kind is bool:
            return read_switch(name, value)
        if self.between is None:
            return value
        low, high = self.between
        if self.kind is int:
            return require_integer(name, value, int(low), int(high))
        if isinstance(value, bool) or not (isinstance(value, int | float) and low < value < high):
            raise XPanelError(f"{name} must be between {low:g} and {high:g}, not {value!r}.")
        return float(value)


def read_switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise XPanelError(f"{name} is True or False, not {value!r}.")
    return bool(value)


def declared_options(backend: Callable[..., Any]) -> dict[str, Option]:
    hints = get_type_hints(backend, include_extras=True)
    return {
        name: note
        for name, hint in hints.items()
        for note in getattr(hint, "__metadata__", ())
        if isinstance(note, Option)
    }
