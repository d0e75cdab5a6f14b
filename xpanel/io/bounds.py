"""Where a table begins and ends among the rows of a sheet.

Titles stand above a table, and notes and legends below it. Its header may take several rows: in a
wide table these are the row of periods and the rows without numbers that adjoin it. Of those, one
that says the same of every column is a caption, and one that tells the columns of a period apart
names the variables.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import accumulate, islice
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing, listing, show
from xpanel._utils.notes import NoteKind, warn
from xpanel.io.labels import TIME_NAMES, as_text, find, fold
from xpanel.io.numbers import MISSING, is_number
from xpanel.io.source import HEAD_ROWS, Request, Sheet, filled
from xpanel.panel.periods import is_period, without_code

NUMBERS_ABOVE_HEADER = NoteKind(
    "numbers_above_header",
    "warning",
    "The header is in {header}, and what is above it is left out, though it has numbers ({row}).",
)
HEADINGS_LEFT_OUT = NoteKind(
    "headings_left_out",
    "warning",
    "The periods headed {headings:3} are read as one variable.",
    "If those are different variables or scales, give each column a name such as gdp1990.",
)

# How far up the end of a table is looked for.
FOOT_ROWS = 2_000
# A header has at most so many rows above its periods, and as many below.
_MOST_LAYERS = 3
# A mark that stands for a number, such as "x" or "n.d.", has at most so many characters.
_LONGEST_MARK = 4
_YEAR = re.compile(r"(?:1[5-9]|2[0-4])\d\d")
# A period with a footnote's mark, or one for provisional, revised or estimated. An asterisk
# often marks a forecast, and is left for the user to remove.
_MARKED_PERIOD = re.compile(
    r"(\d{4}(?:[-_ ]?[QM]\d\d?)?)"
    r"(?: ?(?:[\xb9\xb2\xb3\u2070-\u2079]+\)?|[pre]|[(\[](?:[a-z]|\d|note \d+)[)\]])| \d\))+",
    re.IGNORECASE,
)

Row = list[str]


class Header(NamedTuple):
    """A table's header.

    Attributes
    ----------
    end
        The number of its last row.
    names
        Of the columns; empty where the file gives none.
    skipped
        Descriptions of the titles and captions.
    periods
        The variable and the period of each column, if several rows were needed to name them.
    """

    end: int
    names: list[str]
    skipped: list[str]
    periods: dict[str, tuple[str, str]]


def read_header(sheet: Sheet, request: Request) -> Header:
    """Find the header among the titles, and make one name for each column."""
    numbers = list(islice(sheet.rows, HEAD_ROWS + 2 * _MOST_LAYERS))
    likeliest = numbers.index(_likeliest_header(sheet, request.keys))
    # The rows further down show only how wide the data are.
    rows = [list(map(as_text, sheet.rows[n])) for n in numbers[: likeliest + 3 * _MOST_LAYERS]]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]

    marked_rows = _remove_marks(rows)
    of_periods = _row_of_periods(rows, likeliest, request.keys)
    stack = None if of_periods is None else _around_periods(rows, of_periods, request)
    if stack is None or (likeliest > stack.last and not any(map(is_number, rows[likeliest]))):
        stack = _above_periods(rows, _below_captions(rows, likeliest), request)
    names, end = _without_blank_end(stack.names), numbers[stack.last]
    # A column of flags may follow each period, and so the last.
    places = [place for place, name in enumerate(names) if _is_period(name)]
    if len(places) > 1 and places[-1] == len(names) - 1 and set(np.diff(places)) == {2}:
        names += [] if names[-2] else [""]
    body = [row for number, row in sheet.rows.items() if number > end]
    if sheet.delimiter and body and _has_row_numbers(body, len(names)):
        names.insert(0, "")

    unused = [numbers[place] for place in range(stack.last) if place not in stack.used]
    numeric = [number for number in unused if sum(map(is_number, sheet.rows[number])) > 1]
    if numeric:
        header = f"{sheet.row_word} {numbers[min(stack.used)]}"
        warn(NUMBERS_ABOVE_HEADER(header=header, row=sheet.describe(numeric[0])))
    unused += [] if stack.last in stack.used else [end]
    skipped = list(map(sheet.describe, unused))
    marked = [cell for place in stack.used for cell in marked_rows.get(place, ())]
    skipped += [f"the marks on periods: {listing(marked)}"] if marked else []
    return Header(end, names, skipped, stack.periods)


class _Stack(NamedTuple):
    """A header by the positions of its rows: the `last`, and those `used` for the names."""

    last: int
    used: Collection[int]
    names: Row
    periods: dict[str, tuple[str, str]]


def _likeliest_header(sheet: Sheet, keys: Collection[str]) -> int:
    """The number of the first well-filled row that has the most of the names in `keys`."""
    head = {number: filled(row) for number, row in islice(sheet.rows.items(), HEAD_ROWS)}
    if not head:
        raise PanelError("The file has no rows.")
    wanted, sizes = set(map(fold, keys)), [len(row) for row in head.values()]
    usual, full = np.median(sizes), np.quantile(sizes, 0.9, method="higher")

    def merit(number: int) -> tuple[int, bool]:
        row = head[number]
        keys_named = 0
        if len(row) > usual / 2:  # A title may mention a key too, but has few cells.
            keys_named = len(wanted & {fold(as_text(cell)) for cell in row})
        is_well_filled = len(row) >= max(2, min(0.75 * full, full - 1))
        return keys_named, bool(is_well_filled)

    return max(head, key=merit)


def _is_period(text: str) -> bool:
    """Whether a cell is a year or a date, and not just any number."""
    plain = without_code(text)
    return bool(_YEAR.fullmatch(plain)) or (is_period(plain) and not is_number(plain))


def _remove_marks(rows: list[Row]) -> dict[int, Row]:
    """Make "2021 (p)" a plain 2021 in rows of periods. Give the former cells, by row.

    A row that has both is left as it is, since they are then different columns.
    """
    marked = {}
    for place, row in enumerate(rows):
        matches = list(map(_MARKED_PERIOD.fullmatch, row))
        plain = [match[1] if match else cell for match, cell in zip(matches, row, strict=True)]
        found = [match for match in matches if match]
        is_clear = all(_is_period(match[1]) and match[1] not in row for match in found)
        is_clear &= len({match[0] for match in found}) == len({match[1] for match in found})
        if found and is_clear and sum(map(_is_period, plain)) > 1:
            rows[place], marked[place] = plain, [match[0] for match in found]
    return marked


def _is_figure(text: str) -> bool:
    return is_number(text) or is_period(text)


def _without_blank_end(row: Row) -> Row:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _agree(upper: Row, lower: Row) -> bool:
    """Whether two rows can head the same columns of labels: no column has two different texts."""
    return all(a == b or not (a and b) for a, b in zip(upper, lower, strict=True))


def _row_of_periods(rows: list[Row], likeliest: int, keys: Collection[str]) -> int | None:
    """The position of a wide table's periods, which may be above or below the `likeliest` row."""

    def first_period(row: Row) -> int:
        """Its column; or 0, unless there are several periods and no other numbers."""
        periods = [place for place, cell in enumerate(row) if _is_period(cell)]
        has_values = any(is_number(cell) and not _is_period(cell) for cell in row)
        return periods[0] if len(periods) > 1 and not has_values else 0

    if first_period(rows[likeliest]):
        return likeliest
    names = _without_blank_end(rows[likeliest])
    is_data = any(map(is_number, names))
    below = rows[likeliest + 1 :]
    data = next((row for row in below if any(map(_is_figure, row))), names)
    names_all = len(set(names)) == len(names) >= len(_without_blank_end(data)) and all(names[1:])
    if names_all and not is_data:
        return None
    # Without any of the keys, that row may be a title. Otherwise it heads the same columns.
    may_be_title = bool(keys) and not any(find(key, names) for key in keys)
    reach = len(rows) if may_be_title else _MOST_LAYERS + 1
    for place, row in enumerate(rows[: likeliest + (0 if is_data else reach)]):
        first = first_period(row)
        is_below = may_be_title or _agree(rows[likeliest][:first], row[:first])
        if first and (place < likeliest or is_below):
            return place
        if place > likeliest and any(map(is_number, row)):
            break
    return None


def _around_periods(rows: list[Row], middle: int, request: Request) -> _Stack | None:
    """The header of a wide table, whose periods are in the row at `middle`."""
    periods = rows[middle]
    first = next(place for place, cell in enumerate(periods) if _is_period(cell))
    corner = periods[:first]
    # A corner such as "TIME" heads its row, and leaves its column to be named by the next.
    heads_row = all(find(cell, {*TIME_NAMES, *request.time}) for cell in filled(corner))

    def names_variables(row: Row) -> bool:
        cells = filled(row[first:])
        return len(set(cells)) > 1 and MISSING.isdisjoint(map(str.casefold, cells))

    def belongs(row: Row) -> bool:
        """Whether a row below the periods is more of the header, and no unit that lacks data."""
        labels, cells = row[:first], filled(row[first:])
        if any(map(_is_figure, cells)):
            return False
        if labels == corner or not any(labels) or any(find(key, labels) for key in request.keys):
            return True
        if not cells:
            return heads_row and any(corner)
        return heads_row and names_variables(row) and len(set(cells)) < len(cells)

    last = middle
    while last + 1 < min(len(rows), middle + _MOST_LAYERS + 1) and belongs(rows[last + 1]):
        last += 1
    above: list[int] = []
    for place in reversed(range(max(middle - _MOST_LAYERS, 0), middle)):
        if not any(rows[place][first:]) or any(map(is_number, rows[place])):
            break
        above.append(place)

    # Take in rows, the nearest first, until the columns of each period are told apart.
    layers = [middle]
    for place in (*range(middle + 1, last + 1), *above):
        columns = filled([" ".join(cells).strip() for cells in _columns(rows, layers, first)])
        spans = place > middle and any(
            cell and not period
            for cell, period in zip(rows[place][first:], periods[first:], strict=True)
        )
        is_needed = len(set(columns)) < len(columns) or (spans and place == middle + 1)
        if names_variables(rows[place]) and (is_needed or (spans and len(layers) == 1)):
            layers = sorted([*layers, place])

    def label(column: int) -> str:
        """The user's name for a column of labels if the header has it, and else the lowest."""
        own = filled([rows[place][column] for place in range(middle, last + 1)])
        # A cell that is merged downwards has its text in the caption's row.
        upper = filled([rows[place][column] for place in above[:1]])
        asked = [cell for cell in (*own, *upper) if find(cell, request.entity)]
        is_merged = column > 0 or any(find(key, upper) for key in request.time)
        return (asked or own or (upper if is_merged else []) or [""])[-1]

    names = list(map(label, range(first)))
    if len(layers) == 1:
        for place in (*above[:1], *range(middle + 1, last + 1)):
            pairs = zip(rows[place], periods, strict=True)
            headings = list(dict.fromkeys(cell for cell, own in pairs if cell and _is_period(own)))
            if names_variables(rows[place]) and len(headings) > 1:
                warn(HEADINGS_LEFT_OUT(headings=Listing(headings, map(show, headings))))
        return _Stack(last, layers, names + periods[first:], {})
    parts = []
    for cells in _columns(rows, layers, first):
        period = cells.pop(layers.index(middle))
        parts.append((" ".join(filled(cells)), without_code(period)))
    sizes = Counter(variable for variable, _ in parts)
    if any(sizes[name] for name in filled(names)):
        return None  # a period stands above a later column of its group, and not the first
    # Periods without a variable are the data, if a few columns such as shares follow them.
    bare = [period for variable, period in parts if _is_period(period) and not variable]
    if bare and (2 * len(bare) <= len(parts) or len(set(bare)) < len(bare)):
        return None
    named = {}
    for place, (variable, period) in enumerate(parts, start=first):
        name = f"{variable} {period}"
        # A name that occurs once, and after the last period, may be that of a column of remarks.
        is_apart = sizes[variable] == 1 and not any(periods[place:]) and not _is_period(name)
        if variable and _is_period(period) and not is_apart:
            names.append(name)
            # Q1 or January below a year is no variable, but completes the period.
            named[name] = ("", name) if _is_period(name) else (variable, period)
        else:
            names.append(periods[place] or variable)
    # Among quarters or months, a column for the whole year is no variable.
    completed = {name: parts for name, parts in named.items() if not parts[0]}
    if 2 * len(completed) > len(named):
        named = completed
    return _Stack(last, layers, names, {} if bare else named)


def _columns(rows: list[Row], layers: Sequence[int], first: int) -> list[Row]:
    """The cells that the rows at `layers` give each column, from the `first` on.

    A merged cell has its text in its first column. A column that the lowest row leaves blank has
    no name.
    """
    *upper, lowest = (rows[place][first:] for place in layers)
    spread = [accumulate(row, _own_or_merged) for row in upper]
    columns = zip(*spread, lowest, strict=True)
    return [list(cells) if cells[-1] else [""] * len(cells) for cells in columns]


def _own_or_merged(before: str, cell: str) -> str:
    return cell or before


def _below_captions(rows: list[Row], place: int) -> _Stack:
    """A header of one row: that at `place`, or the next if this says one thing of all columns."""
    names = rows[place]
    for lower in rows[place + 1 : place + 1 + _MOST_LAYERS]:
        texts = filled(names[1:])
        is_caption = len(set(texts)) == 1 and len(set(filled(lower[1:]))) > 1
        if not is_caption or any(map(_is_figure, lower)) or not _agree(names[:1], lower[:1]):
            break
        place, names = place + 1, [lower[0] or names[0], *lower[1:]]
    return _Stack(place, [place], names, {})


def _above_periods(rows: list[Row], stack: _Stack, request: Request) -> _Stack:
    """The header with its next row, if that only heads a first column of periods.

    The corner above it then heads the row of units, as "GEO" does above "TIME".
    """
    if stack.last + 2 >= len(rows) or len(request.time) != 1:
        return stack
    (heading, *captions), (first, *_) = rows[stack.last + 1 : stack.last + 3]
    is_heading = find(heading, {*TIME_NAMES, *request.time}) and _is_period(first)
    is_caption = len(set(filled(captions))) < 2 and not any(map(_is_figure, captions))
    if not (is_heading and is_caption) or find(request.time[0], stack.names):
        return stack
    return _Stack(stack.last + 1, stack.used, [request.time[0], *stack.names[1:]], {})


def _has_row_numbers(rows: Collection[list[Any]], width: int) -> bool:
    """R's write.table numbers the rows, and leaves that column out of the header."""
    return all(
        len(row) == width + 1 and row[-1] != "" and row[0] == str(place)
        for place, row in enumerate(rows, start=1)
    )


def find_legend(top: Sequence[list[Any]], foot: dict[int, list[Any]]) -> int | None:
    """The number of the row at which a legend begins below the data, if there is one.

    It begins with a lone cell, such as "Notes", after which no row has figures where the data
    have theirs, other than in a table of text with a header of its own. `top` are the first rows of
    the data, which show the columns of figures, and `foot` the last rows of the sheet.
    """
    votes: Counter[int] = Counter()
    for row in top:
        for place, text in enumerate(map(as_text, row)):
            if text.casefold() not in MISSING:
                votes[place] += 1 if _is_figure(text) else -1
    # A legend's first column has symbols, of which some are numbers.
    numeric = [place for place, vote in votes.items() if vote > 0 and place > 0]
    lone = [number for number, row in foot.items() if len(filled(row)) == 1]
    if not (numeric and lone):
        return None

    start, has_header, has_entries = None, False, False
    for number, row in foot.items():
        if number < lone[0]:
            continue
        texts = list(map(as_text, row))
        whole, cells = filled(texts), filled([texts[p] for p in numeric if p < len(texts)])
        figures = sum(map(_is_figure, cells))
        are_names = not any(map(_is_figure, whole)) and MISSING.isdisjoint(map(str.casefold, whole))
        if start is not None and are_names and len(set(whole)) == len(whole) > 3:
            has_header = True
        if has_header:
            is_data = 2 * figures > len(cells)
        else:
            is_data = figures > 0 or any(len(cell) <= _LONGEST_MARK for cell in cells)
        if is_data:
            start, has_header, has_entries = None, False, False
        elif start is not None:
            has_entries |= len(whole) > 1
        elif len(whole) == 1:
            start = number
    # Lone cells alone are notes, which `rows.keep_data` knows in every format.
    return start if has_entries else None
