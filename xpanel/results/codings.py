"""What a coefficient means beyond its label, which may differ between two samples.

``g[T.b]`` does not name the base level, nor ``scale(x)`` the standard deviation, nor ``bs(x)[1]``
the knots. A fit keeps these *codings*, so that unlike coefficients are never set side by side
without a word.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xpanel._utils.notes import NoteKind
from xpanel.formula.design import Design
from xpanel.formula.expression import is_call, spell, tree_of
from xpanel.formula.functions import STATEFUL
from xpanel.formula.restrictions import column_identity
from xpanel.formula.spec import Term

OTHER_BASE = NoteKind(
    "other_base_level",
    "warning",
    "{variable} is contrasted with {bases}, so the coefficients in one row are not comparable.",
    "Choose one base, as in C(g, Treatment('a')).",
)
OTHER_SCALE = NoteKind(
    "other_scale",
    "note",
    "{variable} has each sample's own scale or knots, so its coefficients are not comparable.",
    "To compare them, compute it beforehand from all the data.",
)

# Of one column. Under "bases", the levels with which each categorical is contrasted; under
# "scales", the numbers that each transform learnt.
Coding = Mapping[str, Mapping[str, Sequence[str]]]

# `center` moves only the origin, which leaves its own coefficient as it is.
_RESCALING = sorted(STATEFUL.keys() - {"center"})


def codings_of(design: Design) -> dict[str, Coding]:
    """The coding of each column that has one, by the column's code."""
    state, codings = design.evaluator.state, {}
    for column in design.regressors:
        factors = column.term.factors if isinstance(column.term, Term) else ()
        nodes = [node for factor in factors for node in ast.walk(tree_of(factor.code))]
        calls = [spell(n) for n in nodes if isinstance(n, ast.Call) and is_call(n, *_RESCALING)]
        scales = {code: list(_rounded(state[code])) for code in calls if code in state}
        if column.bases or scales:
            bases = {code: list(levels) for code, levels in column.bases}
            codings[column.code] = {"bases": bases, "scales": scales}
    return dict(codings)


def disagreements(codings: Mapping[Any, Coding], kind: str) -> dict[str, dict[Any, Sequence[str]]]:
    """The variables whose `kind` of coding differs between some fits, and that of each fit."""
    spellings: dict[Hashable, str] = {}
    by_variable: dict[str, dict[Any, Sequence[str]]] = {}
    for fit, coding in codings.items():
        for code, own in coding.get(kind, {}).items():
            # With a level attached, g and C(g) are the same.
            variable = spellings.setdefault(column_identity(f"{code}[0]"), code)
            by_variable.setdefault(variable, {})[fit] = own
    return {
        variable: by_fit
        for variable, by_fit in by_variable.items()
        if len(set(map(tuple, by_fit.values()))) > 1
    }


def _rounded(learnt: Any) -> Iterator[str]:
    """The numbers in a transform's state, without the digits that the order of rows may change."""
    if isinstance(learnt, Mapping):
        for key in sorted(learnt):
            yield from _rounded(learnt[key])
    else:
        for each in np.ravel(learnt):
            yield f"{each:.8g}" if isinstance(each, float) else str(each)
