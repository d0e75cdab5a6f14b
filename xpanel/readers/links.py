"""Lists of neighbours: GAL, GWT, and tables with one link in each row."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from xpanel.errors import PanelError, count, listing, show
from xpanel.readers.names import as_text, fold
from xpanel.readers.numbers import is_number

# The place of a column that has one of these names, wherever it stands.
_PLACES = {
    **dict.fromkeys(("from", "source", "origin", "focal", "unit", "i"), 0),
    **dict.fromkeys(("to", "target", "destination", "neighbor", "neighbour", "j"), 1),
    **dict.fromkeys(("weight", "weights", "w", "value"), 2),
}


class Link(NamedTuple):
    """`neighbor` is empty for a unit that has none."""

    line: int
    unit: str
    neighbor: str
    weight: Any = 1


def has_row_numbers(names: list[str], firsts: list[str]) -> bool:
    """Whether the first column is the index that R and pandas write unless told not to."""
    others = {_PLACES.get(fold(name)) for name in names[1:]}
    spare = len(names) > 3 or (len(names) == 3 and 2 not in others)
    distinct = len(set(firsts)) == len(firsts) and all(map(str.isdecimal, firsts))
    return names[0] == "" and spare and distinct


def listed_links(rows: dict[int, list[Any]]) -> list[Link]:
    (_, first), *rest = rows.items()
    names = [as_text(cell) for cell in first]
    later = {as_text(cell) for _, row in rest for cell in row[:2]}
    has_header = not (any(map(is_number, first)) or later & set(names[:2]))
    order = list(range(len(first)))
    if has_header:
        named = {_PLACES[fold(n)]: place for place, n in enumerate(names) if fold(n) in _PLACES}
        free = iter(place for place in order if place not in named.values())
        if max(named, default=0) < len(order):
            order = [named[role] if role in named else next(free) for role in order]
        if len(order) == 3 and 2 not in named:
            cells = [as_text(row[order[2]]) for _, row in rest]
            counting = len(cells) > 3 and cells == list(map(str, range(1, len(cells) + 1)))
            if order[2] < 2 or counting:
                raise PanelError(
                    f"The column {names[order[2]]!r} may hold the weights or only number the "
                    "links. Call it 'weight', or remove it."
                )
    links = []
    for line, row in rest if has_header else rows.items():
        unit, neighbor, *weight = (row[place] for place in order)
        if unit == "":
            raise PanelError(f"The link in line {line} has no unit. Fill it in.")
        links.append(Link(line, as_text(unit), as_text(neighbor), *weight))
    return links


def gal_links(text: str) -> tuple[list[Link], list[str]]:
    """After the header, each unit has a line with its count of neighbours, and one with them."""
    lines = _lines(text)
    size = _declared_size(lines, "GAL")
    links: list[Link] = []
    units: list[str] = []
    for line, words in lines:
        if len(words) != 2 or not words[1].isdecimal():
            raise PanelError(f"Line {line} should hold a unit and its number of neighbours.")
        units.append(words[0])
        line, neighbors = next(lines, (line + 1, [])) if int(words[1]) else (line, [])
        if len(neighbors) != int(words[1]):
            raise PanelError(
                f"Line {line} should list {count(int(words[1]), 'neighbour')} of {words[0]!r}, but "
                f"has {len(neighbors)}."
            )
        links += [Link(line, words[0], neighbor) for neighbor in neighbors]
    _require_size(size, len(set(units)))
    if unknown := sorted({link.neighbor for link in links} - set(units)):
        raise PanelError(f"These neighbours have no entry as units: {listing(map(show, unknown))}.")
    return links, units


def gwt_links(text: str) -> tuple[list[Link], list[str]]:
    """After the header, each line has a unit, a neighbour and a weight."""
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
    for number, line in enumerate(text.splitlines(), start=1):
        if words := re.findall(r'"[^"]*"|\S+', line):
            yield number, [as_text(word.strip('"')) for word in words]


def _declared_size(lines: Iterator[tuple[int, list[str]]], kind: str) -> int:
    _, words = next(lines, (1, [""]))
    flagged = len(words) > 3 or words[0] == "0"
    size = words[0] if len(words) == 1 else words[1] if flagged else ""
    if not size.isdecimal():
        raise PanelError(f"A {kind} file starts with its number of units: '48' or '0 48 name id'.")
    return int(size)


def _require_size(declared: int, found: int, advice: str = "") -> None:
    if declared != found:
        raise PanelError(
            f"The first line announces {count(declared, 'unit')}, but the file has {found:,}."
            + advice * (found < declared)
        )
