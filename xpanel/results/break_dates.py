"""Fits whose break dates are estimated, slice by slice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import MixedSlicesError
from xpanel._utils.notes import Report
from xpanel.estimators.breaks.search import Search, name_dates
from xpanel.formula.breaks import date_of, numbered
from xpanel.formula.design import Design, design_with_breaks
from xpanel.formula.spec import Breaks, ModelSpec
from xpanel.panel.panel import Panel
from xpanel.results.record import EffectLevels, Record

_RULES = {"test": "sequential 5% tests", "bic": "the BIC"}


def dated_design(
    spec: ModelSpec, breaks: Breaks, panel: Panel, context: Mapping[str, Any]
) -> tuple[Design, Report]:
    """The design with the dates that the rule finds, and what there is to say of them."""
    if panel.shape[0] > 1:
        raise MixedSlicesError("their dates")
    search, report = Search(spec, breaks, panel, context), Report(1)
    n_breaks = search.count_by_tests() if breaks.rule == "test" else search.count_by_bic()
    report.statistic("n_breaks", n_breaks)
    how = f"by {_RULES[str(breaks.rule)]}, of at most {breaks.max_count}"
    dates = search.dates(n_breaks)[0] if n_breaks else []
    if dates:
        named = name_dates(panel, np.c_[dates, search.intervals(dates)])
        report.fact("Breaks", f"{named}; {how}")
        report.note("dates", "The standard errors take the estimated dates as known.")
    else:
        report.fact("Breaks", f"none found {how}")
        search.report_power(report)
    known = replace(breaks, rule=None, dates=tuple(date_of(panel, at) for at in dates))
    return design_with_breaks(spec, known, panel, context), report


def with_numbered_breaks(
    parts: Sequence[tuple[Array, Record]], spec: ModelSpec
) -> list[tuple[Array, Record]]:
    """Slices differ in their dates, so a batch calls its steps ``break1``, ``break2``, ...

    Each slice keeps what `Record.one_slice` needs to give it back as it was.
    """
    longest = max((part for _, part in parts), key=lambda p: (len(p.terms), len(p.effects)))
    terms = numbered(longest.terms, spec)
    effects = [EffectLevels(list(each.columns), each.labels) for each in longest.effects]
    for order, effect in enumerate(effects[len(spec.effects) :], 1):
        effect.columns[:] = [f"entity[{name}]" for name in _shifts(order, len(effect.columns))]
    shared: dict[str, Any] = {
        "formula": spec.text,
        "terms": terms,
        "codes": terms,
        "effects": effects,
    }

    def alike(part: Record) -> Record:
        if numbered(part.terms, spec) != terms[: len(part.terms)]:
            return part
        own = {name: getattr(part, name) for name in ("formula", "terms", "codes")}
        own["columns"] = [effect.columns for effect in part.effects]
        own["shapes"] = {name: values.shape for name, values in part.arrays.items()}
        return replace(part, **shared, slices=[replace(part.slices[0], own=own)])

    return [(slices, alike(part)) for slices, part in parts]


def _shifts(order: int, n_columns: int) -> list[str]:
    return [f"break{order}", *(f"slope{place}:break{order}" for place in range(1, n_columns))]
