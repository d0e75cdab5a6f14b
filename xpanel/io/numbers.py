"""Numbers written as text, in either convention for the decimal mark."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import count, message, option
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.labels import Coded

POINT_AS_THOUSANDS = NoteKind(
    "point_as_thousands",
    "warning",
    "In {variable!r}, {cell} is read as {value:.0f}, because other columns have decimal commas.",
    "Confirm that with {decimal=','}, or correct those.",
)

# A lone dash is not among these: in accounts it means zero.
MISSING = frozenset(
    [
        "",
        ".",
        "..",
        "...",
        "\u2026",
        ":",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "nan",
        "null",
        "none",
        "<na>",
    ]
)
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
# 1,234 and 1.234 are numbers under either decimal mark.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
# A number with a currency, a per cent sign or a statistical office's flag.
_SIGN, _DIGITS = "[$\u20ac\xa3\xa5]", r"\d[\d.,' ]*"
_DECORATED = re.compile(
    rf"[-+]?(?:(?:{_SIGN}|[<>~]) ?-?{_DIGITS}%?|{_DIGITS}(?:{_SIGN}|%|\*+| [a-z]{{1,2}}))"
)
# For each decimal mark, a number whose digits may be grouped in threes, or in twos as in India.
_STYLES = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])(?:\d{{3}}(?P=group)|\d\d(?P=group))*"
        rf"\d{{3}}|(?=[{mark}]\d))(?P<fraction>[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


@dataclass(frozen=True)
class Column:
    """A variable's cells. `where` says where in the file the cell at a position is.

    If only the distinct cells are given, `counts` says how often each occurs. `coded` holds
    the same cells, if a library has already found the distinct ones.
    """

    name: str
    cells: Array
    where: Callable[[int], str]
    counts: Array | None = None
    coded: Coded | None = None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number in some convention, perhaps with a sign such as % attached."""
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Number) and not pd.isna(cell)
    if _PLAIN.fullmatch(cell):
        return True
    text = _tidy(cell)
    return any(pattern.fullmatch(text) for pattern in (*_STYLES.values(), _DECORATED))


def is_plain(cell: str, mark: str) -> bool:
    """Whether a cell is a number as a program writes it, with this decimal mark."""
    return _OTHER_MARK[mark] not in cell and bool(_PLAIN.fullmatch(cell.replace(mark, ".")))


def _tidy(text: str) -> str:
    """A number in ASCII, with an accountant's ``(5)`` or ``5-`` as ``-5``."""
    # Not NFKC throughout, which would turn a footnote's superscript into a digit.
    if not text.isascii():
        text = "".join(c if c.isdigit() and not c.isdecimal() else _narrow(c) for c in text)
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _narrow(character: str) -> str:
    special = {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u2026": "\u2026"}
    return special.get(character) or unicodedata.normalize("NFKC", character)


def _marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in _STYLES.items() if pattern.fullmatch(text)]


class NumberReader:
    """Reads the numeric columns of one file, each of which is evidence of the others' decimal mark.

    `decimal` and `missing` are the user's options. `point_is_usual` and `marks` are as in `Table`.
    With `allows_missing` false, errors do not suggest that a stray cell may mean no data.
    """

    def __init__(
        self,
        columns: Collection[Column],
        decimal: str | None,
        missing: Collection[Any],
        point_is_usual: bool,
        marks: Collection[str] = (),
        *,
        allows_missing: bool = True,
    ) -> None:
        if decimal not in (None, *_OTHER_MARK):
            raise XPanelError(option(decimal=decimal) + " is not valid. Use '.' or ','.")
        self.decimal, self.point_is_usual = decimal, point_is_usual
        self.missing = MISSING | {str(each).strip().casefold() for each in missing}
        self.codes = [float(each) for each in self.missing if _PLAIN.fullmatch(each)]
        self.allows_missing = allows_missing
        usual_marks = (usual_mark(_cells_or_distinct(column)) for column in columns)
        self.evidence = {*filter(None, usual_marks), *marks}

    def is_missing(self, cell: Any) -> bool:
        return isinstance(cell, str) and cell.casefold() in self.missing

    def read_plain(self, column: Column) -> Array | None:
        """A shortcut for the usual column, of nothing but decimals as a program writes them."""
        cells = column.cells
        try:
            if _NOT_PLAIN.search("".join(cells)) or (self.decimal or usual_mark(cells)) != ".":
                return None
            values = np.where(cells == "", "nan", cells).astype(float)
        except (TypeError, ValueError):
            return None
        values[np.isin(values, self.codes)] = np.nan
        return values if (values > np.floor(values)).any() else None

    def is_numeric(self, column: Column) -> bool:
        """Whether at least half of the values, or of the distinct values, are numbers."""
        codes, distinct = pd.factorize(column.cells)
        numeric = np.array(list(map(is_number, distinct)), bool)
        text = ~numeric
        text[text] = [not self.is_missing(cell) for cell in distinct[text]]
        counts = np.bincount(codes, column.counts, minlength=len(distinct))
        return bool(numeric.sum() >= text.sum() or counts[numeric].sum() >= counts[text].sum())

    def read(self, column: Column, advice: str = "") -> Array:
        """Floats, or integers if every cell is one.

        A cell that is no number is an error, which ends with `advice`. So is one such as 1,234,
        unless the other cells show whether its mark groups thousands.
        """
        codes, distinct = pd.factorize(column.cells)
        mark = self.decimal or usual_mark(distinct) or self._mark_of_file()
        values = np.empty(len(distinct))
        stray, ambiguous = [], []
        for place, cell in enumerate(distinct):
            if not isinstance(cell, str):
                value = float(cell) if isinstance(cell, numbers.Number) else None  # type: ignore[arg-type]
            elif mark == "." and _PLAIN.fullmatch(cell):
                value = float(cell)
            elif self.is_missing(cell):
                value = np.nan
            else:
                text = _tidy(cell)
                value = _parse(text, mark or ".")
                if not self.decimal and _AMBIGUOUS.fullmatch(text) and text[-4] != mark:
                    ambiguous.append(place)
            if value is None:
                stray.append(place)
            values[place] = value

        def cite(place: int) -> str:
            cell = str(distinct[place])[:60]
            return f"{cell!r} ({column.where(int(np.argmax(codes == place)))})"

        if stray:
            others = np.bincount(codes, column.counts)[stray].sum() - 1
            more = f" and {count(others, 'other cell')}" if others else ""
            raise PanelError(
                f"{column.name!r} holds numbers, but also {cite(stray[0])}{more}. "
                + self._advice_on(str(distinct[stray[0]]), mark, advice)
            )
        if ambiguous and not (mark and self._groups_thousands(distinct, mark)):
            text = _tidy(distinct[ambiguous[0]])
            raise PanelError(
                f"In {column.name!r}, {cite(ambiguous[0])} may mean {text[:-4]}.{text[-3:]} or "
                f"{text[:-4]}{text[-3:]}. Say which mark is the decimal one, with "
                + message("{decimal='.'} or {decimal=','}.")
            )
        if ambiguous and self.point_is_usual and mark == "," and usual_mark(distinct) is None:
            place = ambiguous[0]
            warn(POINT_AS_THOUSANDS(variable=column.name, cell=cite(place), value=values[place]))
        values[np.isin(values, self.codes)] = np.nan
        return _whole_if_possible(values, distinct)[codes]

    def _mark_of_file(self) -> str | None:
        """The decimal mark on which the columns agree, or the usual one if none shows any."""
        if len(self.evidence) == 1:
            return next(iter(self.evidence))
        return "." if self.point_is_usual and not self.evidence else None

    def _groups_thousands(self, cells: Array, mark: str) -> bool:
        """Whether 1,234 in this column is a grouped number, and no slip of the decimal mark."""
        texts = [_tidy(cell) for cell in cells if isinstance(cell, str)]
        matches = (_STYLES[mark].fullmatch(t) for t in texts if not _AMBIGUOUS.fullmatch(t))
        unambiguous = list(filter(None, matches))
        if any(match["group"] == _OTHER_MARK[mark] for match in unambiguous):
            return True
        if not all(isinstance(cell, str) for cell in cells):
            return False
        fractions = any(t[-4] == mark for t in texts if _AMBIGUOUS.fullmatch(t))
        unlike = any(match["fraction"] or len(match[0].lstrip("+-")) > 3 for match in unambiguous)
        return self.evidence == {mark} and not (fractions or unlike)

    def _advice_on(self, cell: str, mark: str | None, advice: str) -> str:
        """What to do about a cell that is no number."""
        if _marks(_tidy(cell)):
            cause = option(decimal=mark) + " was given" if self.decimal else f"others use {mark!r}"
            return "Its decimal mark does not fit, as " + cause + ". Write them all in one way."
        # Marking a number with a flag or a unit as missing would lose it.
        if is_number(cell) or any(map(str.isdecimal, cell)):
            return "Save the values as plain numbers, without signs or flags." + advice
        if not self.allows_missing:
            return "Correct it." + advice
        as_missing = option(missing=[cell[:60]])
        return "Correct it or, if it means no data, pass " + as_missing + "." + advice


def _cells_or_distinct(column: Column) -> Array:
    return column.coded.distinct if column.coded else column.cells


def usual_mark(cells: Array | list[str]) -> str | None:
    """The commoner decimal mark among the first 50 distinct numbers that fit only one."""
    votes = dict.fromkeys(_OTHER_MARK, 0)
    for cell in pd.unique(np.asarray(cells, object)):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = _marks(_tidy(cell))
            if len(marks) == 1:
                votes[marks[0]] += 1
            if votes["."] + votes[","] == 50:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _parse(text: str, mark: str) -> float | None:
    if _INFINITE.fullmatch(text):
        return float(text)
    match = _STYLES[mark].fullmatch(text)
    if match is None:
        return None
    return float(text.replace(match["group"] or " ", "").replace(mark, "."))


def _whole_if_possible(values: Array, cells: Array) -> Array:
    """`values` as integers if all are whole; `cells` are what they were read from."""
    if not (np.abs(values) < 2.0**63).all() or (values != np.round(values)).any():
        return values
    # Through floats, long codes would lose their last digits.
    exact = [int(c) if str(c).isdecimal() else int(v) for c, v in zip(cells, values, strict=True)]
    return np.array(exact, dtype=np.int64)
