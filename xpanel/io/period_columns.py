"""The periods in the header of a wide table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import pandas as pd

from xpanel._utils.errors import PanelError
from xpanel._utils.notes import warn
from xpanel.io.numbers import is_number
from xpanel.io.request import fold
from xpanel.panel.periods import is_period

_PERIOD = r"(?P<period>(?:1[5-9]|2[0-4])\d\d(?:[-_]?(?:q[1-4]|m\d\d?|h[12]))?)"
# Such a name is a value, which shows that a row of data was taken for the header.
_FRACTION = re.compile(r"(?![12]\d{3}\.)[-+]?\d+\.\d*[1-9]\d*")
_STUBS = (
    # Lazy, so that co21990 is co2 in 1990.
    re.compile(rf"(?P<stub>.*?[^\W\d].*?)[-_. ]*{_PERIOD}", re.IGNORECASE),
    re.compile(rf"{_PERIOD}[-_. ]+(?P<stub>[^\W\d].*)", re.IGNORECASE),
)
_SIX_DIGITS = re.compile(r"(.*?[^\W\d].*?)[-_. ]*((?:19|20)\d\d)(\d\d)")
_R_WORLD_BANK = re.compile(r"X(\d{4}\w*)\.\.(?:YR)?\d{4}\w*\.")
# What this package, pandas, readxl and R call a column with an empty header cell.
UNNAMED = re.compile(r"column_\d+|Unnamed: \d+|\.\.\.\d+|X(?:\.\d+)?")


def period_columns(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The columns of a wide table, each with its stub (``gdp`` in ``gdp1990``) and its period."""
    bare = {name: ("", name) for name in names if is_period(name) and not _FRACTION.fullmatch(name)}
    bare |= {name: ("", match[1]) for name in names if (match := _R_WORLD_BANK.fullmatch(name))}
    if len(bare) > 1:
        return bare
    stubbed, months = {}, _packed_months(names)
    for name in names:
        if name in months:
            stubbed[name] = months[name]
        elif match := _STUBS[0].fullmatch(name) or _STUBS[1].fullmatch(name):
            stubbed[name] = (match["stub"], match["period"])
    # Spellings of a stub are one variable, unless they meet in a period as r1990 and R1990 do.
    if len({(fold(stub), period) for stub, period in stubbed.values()}) == len(stubbed):
        spelling = {fold(stub): stub for stub, _ in reversed(stubbed.values())}
        stubbed = {name: (spelling[fold(stub)], period) for name, (stub, period) in stubbed.items()}
    sizes = Counter(stub for stub, _ in stubbed.values())
    return {name: parts for name, parts in stubbed.items() if sizes[parts[0]] > 1}


def _packed_months(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Columns such as cpi201501, which would otherwise be cpi20 in the year 1501."""
    groups: dict[str, list[re.Match[str]]] = {}
    for name in names:
        if match := _SIX_DIGITS.fullmatch(name):
            groups.setdefault(match[1], []).append(match)
    months: dict[str, tuple[str, str]] = {}
    for stub, matches in groups.items():
        if len(matches) < 2 or not all(1 <= int(match[3]) <= 12 for match in matches):
            continue
        name, year, month = matches[0].group(0, 2, 3)
        if len({match[2][2:] for match in matches}) == 1 and year[2:] in ("19", "20"):
            raise PanelError(
                f"The column {name!r} may be a month of {year} or the year {name[-4:]}. Spell the "
                f"names like {f'{stub}{year}m{month}'!r} or like {f'{name[:-4]}_{name[-4:]}'!r}."
            )
        months |= {match[0]: (stub, f"{match[2]}m{match[3]}") for match in matches}
    return months


def check_other_columns(frame: pd.DataFrame, periods: Collection[str], keys: Sequence[str]) -> None:
    """Data must not vanish because their period has a slip in its name, or spans two columns."""
    names = list(frame.columns)
    places = [place for place, name in enumerate(names) if name in periods]
    for place, name in enumerate(names):
        if name in (*periods, *keys) or not places[0] - 1 <= place <= places[-1] + 1:
            continue
        if UNNAMED.fullmatch(name):
            if places[0] < place < places[-1] and any(map(is_number, frame[name])):
                raise PanelError(
                    f"The column after {names[place - 1]!r} has numbers but no name, as under a "
                    "merged cell. Give each column its own name, such as "
                    "male1990 and female1990, or 1990H1 and 1990H2."
                )
        elif re.search(r"\d{3}", name):
            warn(
                f"The column {name!r} is not read as a period. If it is one, spell it like "
                f"{names[places[0]]!r}."
            )
