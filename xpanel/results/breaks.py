"""Fits with breaks: the search for their dates, slice by slice, and the slopes of each regime.

A break is a step, ``I(year >= 1990)``, and its products with the regressors. So the coefficients
are the first regime's slopes, and their changes at each date.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import MixedSlicesError, XPanelError
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.hypothesis import delta_std_errors
from xpanel.estimators.breaks.search import Search, name_dates
from xpanel.formula.breaks import STEP, date_of, numbered
from xpanel.formula.design import Design, design_with_breaks
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.spec import ModelSpec
from xpanel.panel.panel import Panel
from xpanel.results.record import EffectLevels, Record, stored_panel
from xpanel.results.wald import estimate_table, linear_combinations

ESTIMATED_DATES = NoteKind(
    "estimated_dates", "note", "The standard errors take the estimated dates as known."
)

_RULES = {"test": "sequential 5% tests", "bic": "the BIC"}


def dated_design(
    spec: ModelSpec, panel: Panel, context: Mapping[str, Any]
) -> tuple[Design, Report]:
    """One slice's design at the dates that the formula's rule finds, and a report of the search."""
    if panel.shape[0] > 1:
        raise MixedSlicesError("their dates")
    breaks = spec.breaks
    assert breaks is not None
    search = Search(spec, breaks, panel, context)
    n_breaks = search.count_by_tests() if breaks.rule == "test" else search.count_by_bic()
    positions = search.dates(n_breaks)[0] if n_breaks else []
    dates = tuple(date_of(panel, position) for position in positions)

    report = Report(1)
    report.statistic("n_breaks", n_breaks)
    how = {"dates": dates, "rule": _RULES[str(breaks.rule)], "max_count": breaks.max_count}
    if dates:
        found = name_dates(panel, np.c_[positions, search.intervals(positions)])
        report.setting("breaks", "{found}; by {rule}, of at most {max_count}", found=found, **how)
        report.add(ESTIMATED_DATES)
    else:
        report.setting("breaks", "none found by {rule}, of at most {max_count}", **how)
        search.report_power(report)
    known = replace(breaks, rule=None, dates=dates)
    return design_with_breaks(spec, known, panel, context), report


def with_numbered_breaks(
    parts: Sequence[tuple[Array, Record]], spec: ModelSpec
) -> list[tuple[Array, Record]]:
    """Slices differ in their dates, so a batch calls its steps ``break1``, ``break2``, ...

    All take the terms and effects of the slice with the most breaks. Each keeps, as its `own`, what
    `Record.one_slice` needs to give it back as it was.
    """
    records = [record for _, record in parts]
    longest = max(records, key=lambda record: (len(record.terms), len(record.effects)))
    terms = numbered(longest.terms, spec)
    # The effects after the formula's own are the units' shifts at each date.
    effects = longest.effects[: len(spec.effects)]
    for number, effect in enumerate(longest.effects[len(spec.effects) :], 1):
        slopes = [f"entity[slope{place}:break{number}]" for place in range(1, len(effect.columns))]
        effects.append(EffectLevels([f"entity[break{number}]", *slopes], effect.labels))

    def renamed(record: Record) -> Record:
        if numbered(record.terms, spec) != terms[: len(record.terms)]:
            return record  # It differs in more than its dates, and will be refused.
        own = {
            "formula": record.formula,
            "terms": record.terms,
            "codes": record.codes,
            "columns": [effect.columns for effect in record.effects],
            "shapes": {name: values.shape for name, values in record.arrays.items()},
        }
        slices = [replace(record.slices[0], own=own)]
        return replace(
            record, formula=spec.text, terms=terms, codes=terms, effects=effects, slices=slices
        )

    return [(slices, renamed(record)) for slices, record in parts]


def slope_changes(record: Record) -> dict[str, dict[str, int]]:
    """For each step, in order of time: the terms that shift, and the place of each one's change."""
    by_step: dict[str, dict[str, int]] = {}
    for place, label in enumerate(record.terms):
        match = STEP.search(label)
        if match and label[: match.start()] in record.terms:
            by_step.setdefault(match[1], {})[label[: match.start()]] = place
    if not by_step or record.spec.breaks:  # A batch has numbered its estimated dates.
        return {step: places for step, places in by_step.items() if step.startswith("break")}

    # A step in another variable than time is no break. The earlier a step, the more ones it has.
    evaluator = Evaluator(stored_panel(record), {}, {})
    steps = [step for step in by_step if set(variables(tree_of(step))) <= evaluator.clock]
    steps.sort(key=lambda step: -evaluator.numbers(step).sum())
    return {step: by_step[step] for step in steps}


def regimes(record: Record, level: float = 0.95) -> xr.Dataset:
    """The slopes in each regime: the first ones, plus their changes at every break so far."""
    by_step = slope_changes(record)
    if not by_step and "n_breaks" not in record.statistics:
        raise XPanelError("No slope of this fit shifts, as with breaks(1990) all would.")
    shifting = {term for places in by_step.values() for term in places}
    terms = [term for term in record.terms if term in shifting] or list(record.terms)

    # Which coefficients add up to each slope: (regime, term, coefficient).
    weights = np.zeros((len(by_step) + 1, len(terms), len(record.terms)))
    for row, term in enumerate(terms):
        weights[:, row, record.terms.index(term)] = 1
    for regime, places in enumerate(by_step.values(), 1):
        for term, place in places.items():
            weights[regime:, terms.index(term), place] = 1

    rows = weights.reshape(-1, len(record.terms))
    values = linear_combinations(record.params, rows)
    errors = delta_std_errors(rows[None], np.nan_to_num(record.cov_sqrts))
    df = record.df_of(rows[None])

    def by_regime(figures: Array) -> Array:
        return np.where(np.isnan(values), np.nan, figures).reshape(-1, *weights.shape[:2])

    return estimate_table(
        record,
        by_regime(values),
        by_regime(errors),
        None if df is None else by_regime(df),
        level,
        "regime",
        "term",
        regime=_regime_names(list(by_step)),
        term=terms,
    )


def _regime_names(steps: Sequence[str]) -> list[str]:
    """Such as ``["before 1990", "from 1990"]``. A numbered step has no date, and stands for one."""
    if not steps:
        return ["all"]
    matches = [STEP.search(step) for step in steps]
    dates = [(match[2] or match[1]).strip("'") for match in matches if match]
    return [f"before {dates[0]}", *(f"from {date}" for date in dates)]
