"""An estimate or a statistic as cells: with its stars, and the figure that stands beneath it."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.messages import joined
from xpanel.reporting.formats.model import Cell, Figure, Grid, Row
from xpanel.reporting.notes import Sentence
from xpanel.reporting.text import decimal, probability

STARS = (0.1, 0.05, 0.01)
BENEATH = {
    "se": "Standard errors in parentheses.",
    "t": "t statistics in parentheses.",
    "p": "P-values in brackets.",
    "ci": "95% confidence intervals in brackets.",
}
# A name in a term that is no function or keyword. A level, as in region[West], is passed over.
_VARIABLE = re.compile(r"`[^`]+`|\[[^\]]*\]|(?<![\w.])[^\W\d][\w.]*(?![\w.(]|=[^=])")


class Style(NamedTuple):
    """The user's choices that all tables for a paper share."""

    digits: int = 3
    stars: Sequence[float] = STARS
    labels: Mapping[str, str] = {}
    caption: str = ""
    notes: Sequence[str] = ()
    cautions: bool = True
    beneath: str = "se"
    long_names: Mapping[str, str] = {}

    @classmethod
    def read(
        cls,
        digits: Any,
        stars: Any,
        labels: Any,
        caption: Any,
        notes: Any,
        cautions: Any = True,
        beneath: Any = "se",
    ) -> Style:
        """Check the arguments of `xp.compare` that have these names."""
        long_names = _long_names(labels) if isinstance(labels, xr.Dataset) else {}
        labels = {} if labels is None or long_names else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise XPanelError(
                "labels is a dict of text by term, such as {'log(gdp)': 'Income'}, or a panel "
                "whose variables have the attribute long_name."
            )
        if not isinstance(caption, str | None):
            raise XPanelError(f"caption is text, not {caption!r}.")
        if not isinstance(cautions, bool):
            raise XPanelError(f"cautions is True or False, not {cautions!r}.")
        require_choice("beneath", beneath, BENEATH)
        digits = require_integer("digits", digits, 0, 15)
        notes = text_list("notes", notes, " To leave out our own, pass cautions=False.")
        return cls(
            digits,
            _star_levels(stars),
            dict(labels),
            caption or "",
            notes,
            cautions,
            beneath,
            long_names,
        )

    def label(self, name: str) -> str:
        """The user's text for a term, a variable or a statistic; by default its name."""
        if name in self.labels:
            return self.labels[name]
        if name in self.long_names:
            return self.long_names[name]
        return _VARIABLE.sub(lambda word: self.long_names.get(word[0].strip("`"), word[0]), name)

    def figure(self, value: float, pvalue: float = 1.0) -> Figure:
        """A rounded number, with a star for each level that `pvalue` is below."""
        n_stars = sum(bool(pvalue < level) for level in self.stars)
        return Figure(decimal(value, self.digits), "*" * n_stars)

    def estimate(self, row: Mapping[Any, Any]) -> tuple[Figure, Figure]:
        """For a row of a table of estimates: the estimate, and what stands beneath it."""
        lower, upper = decimal(row["lower"], self.digits), decimal(row["upper"], self.digits)
        beneath = {
            "se": f"({decimal(row['std_error'], self.digits)})",
            "t": f"({row['tstat']:.2f})",
            "p": f"[{probability(row['pvalue'])}]",
            "ci": f"[{lower}, {upper}]",
        }
        return self.figure(row["estimate"], row["pvalue"]), Figure(beneath[self.beneath])

    def star_legend(self, aside: str = "") -> str:
        """``* p < 0.1, ** p < 0.05.``, or nothing if there are no stars."""
        if not self.stars:
            return ""
        levels = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(self.stars, 1))
        return f"{levels}{aside}."

    def grid(
        self,
        header: Row,
        sections: list[list[Row]],
        legend: list[str],
        footnotes: Sequence[Sentence] = (),
    ) -> Grid:
        """A table, and under it the `legend` as one paragraph, the user's notes, and ours."""
        notes: list[Sentence] = [joined(" ", filter(None, legend)), *self.notes]
        if self.cautions:
            notes += footnotes
        return Grid(header, sections, notes, self.caption)


def paired_rows(label: str, pairs: Sequence[tuple[Cell, Cell]]) -> list[Row]:
    """The labelled row of each column's figure, and the row of what stands beneath it."""
    return [[label, *(upper for upper, _ in pairs)], ["", *(lower for _, lower in pairs)]]


def text_list(option: str, given: Any, advice: str = "") -> list[str]:
    """The value of an `option` that takes None, one text or several, as a list."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, str) for each in listed):
        raise XPanelError(f"{option} is text or a list of texts, not {given!r}.{advice}")
    return listed


def _long_names(data: xr.Dataset) -> dict[str, str]:
    """Each variable's ``long_name``, if no other has the same.

    xarray passes attributes on, so the logarithm of a variable would be shown as the variable.
    """
    texts = {str(name): each.attrs.get("long_name") for name, each in data.variables.items()}
    given = {name: text for name, text in texts.items() if isinstance(text, str) and text}
    copies = Counter(given.values())
    return {name: text if copies[text] == 1 else name for name, text in given.items()}


def _star_levels(stars: Any) -> list[float]:
    """The significance levels, that of one star first."""
    if stars is None or isinstance(stars, bool):
        return list(STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    valid = all(isinstance(each, numbers.Real) and 0 < float(each) < 1 for each in levels)
    if not valid or len(set(levels)) < len(levels):
        raise XPanelError(
            f"stars is True, False or distinct p-values such as [0.05, 0.01], not {stars!r}."
        )
    return sorted(levels, reverse=True)
