"""Spatial weights as lists of links: GAL and GWT files, and tables with one link in each row."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, listing, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.labels import as_text, fold
from xpanel.io.numbers import is_number

GUESSED_WEIGHT_COLUMN = NoteKind(
    "guessed_weight_column",
    "warning",
    "The column {column!r} is read as the weights.",
    "Call it 'weight' if it is that, and remove it if not.",
)


class Link(NamedTuple):
    """One entry of the weights matrix. `neighbor` is empty for a unit that has none."""

    line: int
    unit: str
    neighbor: str
    weight: Any = 1


def gal_links(text: str) -> tuple[list[Link], list[str]]:
    """The links and the units of a GAL file.

    After the header, each unit has a line with its count of neighbours, and a line that lists them.
    """
    lines = _lines(text)
    size = _declared_size(lines, "GAL")
    links: list[Link] = []
    units: list[str] = []
    for line, words in lines:
        if len(words) != 2 or not words[1].isdecimal():
            raise PanelError(f"Line {line} should hold a unit and its number of neighbours.")
        units.append(words[0])
        expected = int(words[1])
        if expected == 0:
            continue
        line, neighbors = next(lines, (line + 1, []))
        if len(neighbors) != expected:
            raise PanelError(
                f"Line {line} should list {count(expected, 'neighbour')} of {words[0]!r}, but "
                f"has {len(neighbors)}."
            )
        links += [Link(line, words[0], neighbor) for neighbor in neighbors]
    _require_size(size, len(set(units)))
    unknown = sorted({link.neighbor for link in links} - set(units))
    if unknown:
        raise PanelError(f"These neighbours have no entry as units: {listing(map(show, unknown))}.")
    return links, units


def gwt_links(text: str) -> tuple[list[Link], list[str]]:
    """The links of a GWT file, whose lines have a unit, a neighbour and a weight; and no units."""
    lines = _lines(text)
    size = _declared_size(lines, "GWT")
    links = []
    for line, words in lines:
        if len(words) != 3:
            raise PanelError(f"Line {line} should hold a unit, its neighbour and the weight.")
        links.append(Link(line, *words))
    advice = " Give a unit without neighbours a link to itself of weight 0."
    _require_size(size, len({end for link in links for end in link[1:3]}), advice)
    return links, []


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that has any, with the line's number."""
    for number, line in enumerate(text.splitlines(), start=1):
        words = re.findall(r'"[^"]*"|\S+', line)
        if words:
            yield number, [as_text(word.strip('"')) for word in words]


def _declared_size(lines: Iterator[tuple[int, list[str]]], kind: str) -> int:
    """The number of units in the first line: alone, or second after a flag as GeoDa writes it."""
    _, words = next(lines, (1, [""]))
    size = ""
    if len(words) == 1:
        size = words[0]
    elif len(words) > 3 or words[0] == "0":
        size = words[1]
    if not size.isdecimal():
        raise PanelError(f"A {kind} file starts with its number of units: '48' or '0 48 name id'.")
    return int(size)


def _require_size(declared: int, listed: int, advice: str = "") -> None:
    if declared != listed:
        raise PanelError(
            f"The first line announces {count(declared, 'unit')}, but the file has {listed:,}."
            + (advice if listed < declared else "")
        )


_UNIT, _NEIGHBOR, _WEIGHT = range(3)
_ROLES = {
    **dict.fromkeys(("from", "source", "origin", "focal", "unit", "i"), _UNIT),
    **dict.fromkeys(("to", "target", "destination", "neighbor", "neighbour", "j"), _NEIGHBOR),
    **dict.fromkeys(("weight", "weights", "w", "wij", "w ij", "value", "share"), _WEIGHT),
}
# What pandas and R call a third column that has no name.
_THIRD = ("2", "v3", "x3")


def has_row_numbers(names: list[str], firsts: list[str]) -> bool:
    """Whether the first column is the index that R and pandas write unless told not to."""
    others = {_ROLES.get(fold(name)) for name in names[1:]}
    spare = len(names) > 3 or (len(names) == 3 and _WEIGHT not in others)
    distinct = len(set(firsts)) == len(firsts) and all(map(str.isdecimal, firsts))
    return names[0] == "" and spare and distinct


def listed_links(rows: dict[int, list[Any]], headed: bool) -> list[Link]:
    """The links in a table's rows. `headed` says that the first is known to be a header."""
    (start, first), *rest = rows.items()
    names, body = [as_text(cell) for cell in first], [row for _, row in rest]
    headed = headed or _is_header(names, body, start)
    order = _column_order(names, body) if headed else range(len(names))
    links = []
    for line, row in rest if headed else rows.items():
        unit, neighbor, *weight = (row[place] for place in order)
        if unit == "":
            raise PanelError(f"The link in line {line} has no unit. Fill it in.")
        if neighbor == "" and weight and as_text(weight[0]) not in ("", "0", "0.0", "NA"):
            raise PanelError(f"The link in line {line} has a weight but no neighbour. Fill it in.")
        links.append(Link(line, as_text(unit), as_text(neighbor), *weight))
    return _without_r_missing(links)


def _is_header(names: list[str], body: Sequence[list[Any]], line: int) -> bool:
    """Whether the first row, `names`, is a header and no link. If it may be either, raise."""
    pairs = {(as_text(row[0]), as_text(row[1])) for row in body}
    later = {end for pair in pairs for end in pair}
    if names != ["0", "1", "2"][: len(names)]:
        return not (any(map(is_number, names)) or later & set(names[:2]))
    # pandas numbers its columns from 0, and so do many lists their units.
    one_way = {pair for pair in pairs if pair[1] and pair[::-1] not in pairs}
    if ("0", "1") in pairs or not all(end.isdecimal() for end in later if end):
        return True
    if one_way == {("1", "0")}:
        return False
    header = ", ".join(("from", "to", "weight")[: len(names)])
    raise PanelError(
        f"Line {line} ({', '.join(names)}) may be a link, or the numbers that pandas gives to "
        f"columns. Start the file with the header {header}."
    )


def _column_order(names: list[str], body: Sequence[list[Any]]) -> list[int]:
    """The columns of the unit, the neighbour and any weight."""
    roles = [_ROLES.get(fold(name)) for name in names]
    ends = [place for place, role in enumerate(roles) if role in (_UNIT, _NEIGHBOR)]
    weights = []
    if len(names) == 3:
        others = [place for place in range(3) if place not in ends] or [2]
        weights = [roles.index(_WEIGHT) if _WEIGHT in roles else others[-1]]
        if _WEIGHT not in roles:
            _check_weight_column(names, body, weights[0])
    first, second = (place for place in range(len(names)) if place not in weights)
    if (roles[first], roles[second]) == (_NEIGHBOR, _UNIT):
        return [second, first, *weights]
    if roles[first] == _NEIGHBOR or roles[second] == _UNIT:
        raise PanelError(
            f"Which of {names[first]!r} and {names[second]!r} is the unit, whose row of the matrix "
            "gets the weight? Call that column 'from' and the other 'to'."
        )
    return [first, second, *weights]


def _check_weight_column(names: list[str], body: Sequence[list[Any]], place: int) -> None:
    """A column that is not called a weight may be an id, a year or a further neighbour."""
    if place == 2 and fold(names[place]) in _THIRD:
        return
    cells = [as_text(row[place]) for row in body]
    numbers_rows = any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))
    names_units = len(set(cells)) > 2 and set(cells) <= {as_text(row[0]) for row in body}
    if place < 2 or names_units or (numbers_rows and len(cells) > 3):
        raise PanelError(
            f"The column {names[place]!r} may hold the weights, or only number the links or name "
            "units. Call it 'weight', or keep just the unit and one neighbour in each row."
        )
    warn(GUESSED_WEIGHT_COLUMN(column=names[place]))


def _without_r_missing(links: list[Link]) -> list[Link]:
    """R writes NA for no neighbour. Where links are mutual, Namibia would be a unit as well."""
    pairs = {(link.unit, link.neighbor) for link in links}
    mutual = all(pair[::-1] in pairs for pair in pairs if pair[1] not in ("", "NA"))
    if not mutual or any(unit == "NA" for unit, _ in pairs):
        return links
    return [link._replace(neighbor="") if link.neighbor == "NA" else link for link in links]
