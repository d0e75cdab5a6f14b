"""Make the API reference say what `help` says."""

import inspect
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import griffe

import xpanel


class AsInHelp(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring is None:
            return
        if func.path == "xpanel.api.fit.fit":  # whose list of methods is added on import
            func.docstring.value = inspect.getdoc(xpanel.fit)
        for section in func.docstring.parsed:
            if isinstance(section, griffe.DocstringSectionParameters):
                section.value = list(_as_written(section.value))


def _as_written(parameters: list[griffe.DocstringParameter]) -> Iterator[griffe.DocstringParameter]:
    """Names that share a description stay together, and defaults are left to the signature.

    Griffe takes the first of a set of choices for the default, which it often is not.
    """
    for _, group in groupby(parameters, lambda each: each.description or each):
        first, *rest = group
        kind = first.annotation
        if isinstance(kind, griffe.ExprTuple):
            kind = "{" + ", ".join(map(str, kind.elements)) + "}"
        yield griffe.DocstringParameter(
            ", ".join(each.name for each in (first, *rest)),
            annotation=None if str(kind) in ("optional", "Any") else kind,
            description=first.description,
        )
