"""Which categoricals of a term lose a level, so that no column repeats what others span.

The choices are formulaic's, which a test checks. Its own search takes many seconds for an
interaction of eight or nine categoricals, which is well within our limit on columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import lru_cache

# A product of factors: the place of each, and whether it drops a level.
Scope = frozenset[tuple[int, bool]]


@lru_cache(maxsize=64)
def term_scopes(
    terms: tuple[tuple[int, ...], ...], is_categorical: tuple[bool, ...]
) -> dict[tuple[int, ...], list[dict[int, bool]]]:
    """For each term, the products that code it, and whether each factor in them drops a level."""
    spanned: set[Scope] = set()
    scopes = {}
    for term in sorted(dict.fromkeys(terms), key=len):
        # A categorical spans its reduced columns and the constant; a number spans itself.
        choices = [[{(at, True)}, set()] if is_categorical[at] else [{(at, False)}] for at in term]
        span = [frozenset().union(*parts) for parts in itertools.product(*choices)]
        scopes[term] = [dict(each) for each in _merged(s for s in span if s not in spanned)]
        spanned.update(span)
    return scopes


def _merged(scopes: Iterable[Scope]) -> list[Scope]:
    """Join each product that has a reduced factor with the one that lacks just that factor."""
    merged: list[Scope] = []
    for scope in sorted(scopes, key=len):
        without = {scope - {(at, True)}: at for at, reduced in scope if reduced}
        partner = next((each for each in merged if each in without), None)
        if partner is None:
            merged.append(scope)
        else:
            merged.remove(partner)
            merged = _merged([*merged, partner | {(without[partner], False)}])
    return merged
