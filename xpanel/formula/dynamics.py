"""The terms of a formula that hold its own response."""

from __future__ import annotations

from collections.abc import Sequence

from xpanel.formula.functions import SHIFTS
from xpanel.formula.identity import calls, is_part_of, unshifted
from xpanel.formula.spec import ModelSpec, Term

ADJUSTMENT = "adjustment"


def terms_of_the_response(spec: ModelSpec) -> list[Term]:
    """The terms that hold the response's series at another time, as lag(y) and diff(y) do."""
    response = spec.response.code

    def is_dynamic(code: str) -> bool:
        shifts = calls(code, *SHIFTS) or calls(response, *SHIFTS)
        return shifts and is_part_of(unshifted(response), unshifted(code))

    return [t for t in spec.plain_terms if any(is_dynamic(factor.code) for factor in t.factors)]


def change_label(label: str, lag: int) -> str:
    """What a short-run coefficient is called."""
    return f"lag(diff({label}), {lag})" if lag else f"diff({label})"


def lag_places(labels: Sequence[str], series: str) -> dict[int, int]:
    """For each lag of a series' difference that is among `labels`, its place there."""
    names = {change_label(series, lag): lag for lag in range(len(labels))}
    return {names[label]: place for place, label in enumerate(labels) if label in names}


def terms_with(spec: ModelSpec, code: str) -> list[Term]:
    """The terms of which an expression is a part."""
    return [t for t in spec.plain_terms if any(is_part_of(code, f.code) for f in t.factors)]
