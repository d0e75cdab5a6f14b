"""What the user said about a file."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from xpanel.panel.calendar import Freq
from xpanel.readers.names import find, fold


@dataclass(frozen=True)
class Request:
    """The arguments of `read_panel`. If `needed` names variables, faults in others are let be.

    `usual_name` is for an unnamed variable, if there is one. With `among_several`, the names of
    keys serve several files, of which each has only some.
    """

    entity: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    freq: Freq = None
    series: tuple[str, ...] = ()
    name: str | None = None
    table: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: tuple[Any, ...] = ()
    text: tuple[str, ...] = ()
    needed: Collection[str] | None = None
    usual_name: str | None = None
    among_several: bool = False

    @property
    def keys(self) -> list[str]:
        return [*self.entity, *self.time, *self.series]

    @property
    def time_name(self) -> str | None:
        return self.time[0] if self.time else None

    def for_columns(self, columns: Collection[str]) -> Request:
        if not self.among_several:
            return self

        def present(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in names if find(name, columns))

        return replace(
            self,
            entity=present(self.entity) or self.entity[:1],
            time=present(self.time) or self.time[:1],
            series=present(self.series),
            text=present(self.text),
        )

    def needs(self, name: str) -> bool:
        if self.needed is None or fold(name) in map(fold, self.needed):
            return True
        return bool(self.name or self.usual_name) and "value" in fold(name)

    def keeps_as_text(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)
