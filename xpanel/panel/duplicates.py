"""What tells apart the rows that share a unit and a period."""

from __future__ import annotations

import re
from collections.abc import Hashable

import pandas as pd

from xpanel.panel.periods import is_period

_PARTS_OF_A_YEAR = {
    "half": r"half(?: ?year)?|semest(?:er|re)|sem",
    "quarter": r"q|[fc]?qtr|quart(?:er|al)s?|trim(?:estre)?|季度",
    "month": r"m|mo|mon|mth|months?|monat|mois|mes|月份?",
    "week": r"wk|weeks?",
    "day": r"days?",
}
_PART = re.compile(
    r"[QH]0?[1-4]|M[01]?\d|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.IGNORECASE
)
_MOST_COLUMNS = 6


def part_of_year(name: Hashable) -> str | None:
    """``"quarter"``, ``"month"`` and so on, if a column's name says that it holds them."""
    words = re.sub(r"[_. ]+(?:code|name|no|num|number)$", "", str(name).lower())
    return next(
        (part for part, form in _PARTS_OF_A_YEAR.items() if re.fullmatch(form, words)), None
    )


def divides_years(column: pd.Series) -> bool:
    """Whether a column holds quarters, months or the like, by its name or its values."""
    if part_of_year(column.name) or str(column.name).lower() in ("period", "season"):
        return True
    labels = column.iloc[:1_000].astype(str).unique()
    # M1 to M3 are more likely measures of money.
    return len(labels) > 3 and all(_PART.fullmatch(str(label)) for label in labels)


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds whole periods, such as 1990-03-31 or 1990Q1."""
    labels = map(str, column.iloc[:1_000].dropna().unique())
    is_dated = [is_period(label) and not label.replace(".", "").isdecimal() for label in labels]
    return str(column.name).lower() == "date" or (bool(is_dated) and all(is_dated))


def separating_columns(keys: pd.DataFrame, rest: pd.DataFrame) -> list[Hashable]:
    """The few columns of `rest` that are further keys, if repeats are the rule and no accident.

    A measured variable tells rows apart too, but takes many more values than a key has rows.
    """
    groups = keys.groupby(list(keys), observed=True, sort=False).ngroup()
    sizes = groups.map(groups.value_counts())
    if (sizes > 1).mean() < 0.25:
        return []
    candidates = {}
    for name, column in rest.items():
        try:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # lists or the like
            continue
        numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").dropna()
        is_number = len(numbers) > len(levels) / 2
        most = min((2 if is_number else 10) * sizes.max(), len(rest) / 2)
        if 1 < len(levels) <= most and not (is_number and (numbers % 1).any()):
            candidates[name] = codes, (not divides_years(column), len(levels), is_number)

    chosen: list[Hashable] = []
    while candidates and len(chosen) < _MOST_COLUMNS:
        refined = {
            name: pd.factorize(groups.to_numpy() * len(rest) + codes)[0]
            for name, (codes, _) in candidates.items()
        }
        best = min(refined, key=lambda name: (-refined[name].max(), candidates[name][1]))
        if refined[best].max() == groups.max():
            break
        chosen.append(best)
        groups = pd.Series(refined[best])
        if groups.is_unique:
            return [name for name in rest if name in chosen]
    return []
