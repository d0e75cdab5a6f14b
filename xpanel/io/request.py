"""Names and labels as people type them.

What the user said about a file.
"""

from __future__ import annotations

import datetime as dt
import html
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from xpanel.panel.calendar import Freq

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\ufeff\xad\x1a"))
_PLAIN_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_MARKUP = re.compile(
    r"<sup>.*?</sup>|<[^<>]*>|\[\w{1,2}\]|(?<=\D)\(\d\)$|_x00[0-9A-F]{2}_|\\[nrt]|[*\u2020\u2021\xb9\xb2\xb3\s]"
)
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:\.0+)?")
# R writes 100000 as 1e+05. A spreadsheet's 1.23457E+11 has lost digits, and is no such label.
_R_ROUND = re.compile(r"[1-9](?:\.[0-9]{1,3})?e\+(?:0[5-9]|1[0-5])")


def as_text(cell: Any) -> str:
    """A cell as text, without the differences that cannot be seen."""
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, str) and cell.isalnum() and cell.isascii():
        return str(cell)
    return " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())


def fold(name: str) -> str:
    """What is left of a column's name when letter case and spacing are ignored."""
    plain = unicodedata.normalize("NFKC", name).translate(_PLAIN_PUNCTUATION)
    return " ".join(plain.casefold().replace("_", " ").split())


def likeness(label: str) -> str:
    """A key shared by labels that are probably spellings of one thing."""
    if label.isalnum() and label.isascii():
        return label.lower().lstrip("0")
    letters = unicodedata.normalize("NFD", fold(label))
    return re.sub("[\u0300-\u036f]", "", letters).rstrip(".").lstrip("0")


def without_markup(label: str) -> str:
    """As `likeness`, and without tags, footnote marks and spaces."""
    if not (label.isalnum() and label.isascii()):
        label = _MARKUP.sub("", html.unescape(label))
    return likeness(label)


def find(name: str, names: Collection[str]) -> str | None:
    """`name` among `names`: as it is, or else its only match in another case or spacing."""
    if name in names:
        return name
    wanted = fold(name)
    matches = [each for each in names if fold(each) == wanted]
    return matches[0] if len(matches) == 1 else None


def as_labels(texts: list[str]) -> list[Any]:
    """Integers if every label is one, and otherwise text: ``01001`` keeps its zero."""
    if not all(text[:1] in "-0123456789" for text in texts[:10]):
        return texts
    plain = (f"{float(text):.0f}" if _R_ROUND.fullmatch(text) else text for text in texts)
    matches = [match for text in plain if (match := _WHOLE.fullmatch(text))]
    return [int(match[1]) for match in matches] if len(matches) == len(texts) else texts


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
