"""What an estimator or a test has to say, beside its numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array


@dataclass
class Report:
    """Words and figures for each slice of a batch.

    `facts` become lines of the summary and `statistics` entries of ``glance()``. `notes` are
    printed with the summary; `warnings` are printed and also issued.
    """

    n_slices: int
    slices: list[dict[str, dict[str, str]]] = field(init=False)
    statistics: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.slices = [{"facts": {}, "notes": {}, "warnings": {}} for _ in range(self.n_slices)]

    def fact(self, name: str, text: str | Iterable[str]) -> None:
        texts = [text] * self.n_slices if isinstance(text, str) else text
        for said, each in zip(self.slices, texts, strict=True):
            said["facts"][name] = each

    def statistic(self, name: str, values: Any) -> None:
        self.statistics[name] = np.broadcast_to(values, self.n_slices)

    def note(self, topic: str, text: str | Callable[[int], str], where: Any = True) -> None:
        self._say("notes", topic, text, where)

    def warn(self, topic: str, text: str | Callable[[int], str], where: Any = True) -> None:
        self._say("warnings", topic, text, where)

    def include(self, other: Report) -> None:
        self.statistics |= other.statistics
        for said, more in zip(self.slices, other.slices, strict=True):
            for kind, words in more.items():
                said[kind] |= words

    def _say(self, kind: str, topic: str, text: str | Callable[[int], str], where: Any) -> None:
        for index in np.flatnonzero(np.broadcast_to(where, self.n_slices)):
            self.slices[index][kind][topic] = text if isinstance(text, str) else text(int(index))
