"""A link between two units, and the GAL and GWT files that list them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from xpanel.errors import PanelError, count, listing, show
from xpanel.readers.names import as_text


class Link(NamedTuple):
    """`neighbor` is empty for a unit that has none."""

    line: int
    unit: str
    neighbor: str
    weight: Any = 1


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


def _require_size(declared: int, listed: int, advice: str = "") -> None:
    if declared != listed:
        raise PanelError(
            f"The first line announces {count(declared, 'unit')}, but the file has {listed:,}."
            + (advice if listed < declared else "")
        )
