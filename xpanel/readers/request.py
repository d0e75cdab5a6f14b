"""What the user said about a file."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from xpanel.panel.calendar import Freq
from xpanel.readers.names import fold


@dataclass(frozen=True)
class Request:
    """The arguments of `read_panel`. If `needed` names variables, faults in others are let be."""

    entity: tuple[str, ...] = ()
    time: str | None = None
    freq: Freq = None
    series: str | None = None
    table: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: tuple[Any, ...] = ()
    text: tuple[str, ...] = ()
    needed: Collection[str] | None = None

    @property
    def keys(self) -> list[str]:
        return [name for name in (*self.entity, self.time, self.series) if name is not None]

    def needs(self, name: str) -> bool:
        return self.needed is None or fold(name) in map(fold, self.needed)

    def keeps_as_text(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)
