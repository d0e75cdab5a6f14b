"""Tables with one link in each row: whether there is a header, and what each column holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from xpanel.errors import PanelError, warn
from xpanel.readers.links import Link
from xpanel.readers.names import as_text, fold
from xpanel.readers.numbers import is_number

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
    """`headed` says that the first row is known to be a header."""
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
            _doubt_weights(names, body, weights[0])
    first, second = (place for place in range(len(names)) if place not in weights)
    if (roles[first], roles[second]) == (_NEIGHBOR, _UNIT):
        return [second, first, *weights]
    if roles[first] == _NEIGHBOR or roles[second] == _UNIT:
        raise PanelError(
            f"Which of {names[first]!r} and {names[second]!r} is the unit, whose row of the matrix "
            "gets the weight? Call that column 'from' and the other 'to'."
        )
    return [first, second, *weights]


def _doubt_weights(names: list[str], body: Sequence[list[Any]], place: int) -> None:
    """A column that is not called a weight may be an id, a year or a further neighbour."""
    if place == 2 and fold(names[place]) in _THIRD:
        return
    cells = [as_text(row[place]) for row in body]
    counts = any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))
    units = len(set(cells)) > 2 and set(cells) <= {as_text(row[0]) for row in body}
    if place < 2 or units or (counts and len(cells) > 3):
        raise PanelError(
            f"The column {names[place]!r} may hold the weights, or only number the links or name "
            "units. Call it 'weight', or keep just the unit and one neighbour in each row."
        )
    warn(
        f"The column {names[place]!r} is read as the weights. Call it 'weight' if it is that, and "
        "remove it if not."
    )


def _without_r_missing(links: list[Link]) -> list[Link]:
    """R writes NA for no neighbour. Where links are mutual, Namibia would be a unit as well."""
    pairs = {(link.unit, link.neighbor) for link in links}
    mutual = all(pair[::-1] in pairs for pair in pairs if pair[1] not in ("", "NA"))
    if not mutual or any(unit == "NA" for unit, _ in pairs):
        return links
    return [link._replace(neighbor="") if link.neighbor == "NA" else link for link in links]
