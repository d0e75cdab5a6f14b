"""Options whose text is a variable's name or an expression, as ``weights="pop"`` is."""

from __future__ import annotations

from collections.abc import Collection, Hashable

from xpanel.errors import FormulaError
from xpanel.formula.expression import quote, tree_of, variables
from xpanel.formula.parser import parse_expression


def code_of(text: str, names: Collection[Hashable]) -> str:
    """One of the data's `names` needs no backticks, whatever its characters."""
    return quote(text) if text in names else parse_expression(text)


def names_in(text: str | None) -> list[str]:
    """The variables that `text` may read, before the data say whether it is itself a name."""
    if text is None:
        return []
    try:
        return list(dict.fromkeys([text, *variables(tree_of(parse_expression(text)))]))
    except FormulaError:
        return [text]
