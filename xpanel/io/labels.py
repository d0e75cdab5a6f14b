"""Names and labels as people type them: which spellings are one name, and which only look alike."""

from __future__ import annotations

import datetime as dt
import html
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array

# What a column of periods is usually called.
TIME_NAMES = ("t", "time", "year", "date", "period", "quarter", "month")

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\ufeff\xad\x1a"))
_PLAIN_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|"  # a terminal's colours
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
    # Most labels are words, which the first few show without a pass over all of them.
    if not all(text[:1] in "-0123456789" for text in texts[:10]):
        return texts
    integers = []
    for text in texts:
        written_out = f"{float(text):.0f}" if _R_ROUND.fullmatch(text) else text
        match = _WHOLE.fullmatch(written_out)
        if match is None:
            return texts
        integers.append(int(match[1]))
    return integers


class Coded(NamedTuple):
    """A column of cells as its distinct values, and each row's position among them.

    Finding the distinct cells is most of the cost of reading text, so it is done once.
    """

    codes: Array
    distinct: Array

    @property
    def cells(self) -> Array:
        return self.distinct[self.codes]


def relabel(cells: Any, convert: Callable[[list[str]], Any] = as_labels) -> pd.Categorical:
    """Apply `convert` to the text of the distinct cells. It may return None for a missing one."""
    if not isinstance(cells, Coded):
        cells = Coded(*pd.factorize(np.asarray(cells, object)))
    codes, distinct = cells
    labels = pd.Categorical(convert([as_text(cell) for cell in distinct]))
    return pd.Categorical.from_codes(labels.codes[codes], dtype=labels.dtype, validate=False)


def look_alikes(labels: Iterable[Any], key: Callable[[str], str] = likeness) -> list[list[str]]:
    """Groups of distinct labels that differ only in case, accents, punctuation or zeros."""
    texts = [label for label in labels if isinstance(label, str)]
    keys = list(map(key, texts))
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    for text, each in zip(texts, keys, strict=True):
        groups.setdefault(each, []).append(text)
    return [group for group in groups.values() if len(group) > 1]
