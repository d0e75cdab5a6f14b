"""The slopes in each regime: the first ones, plus their changes at every break so far."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.fit.refit import stored_panel
from xpanel.formula.breaks import STEP
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.inference.hypothesis import delta_std_errors
from xpanel.results.derived import estimate_table


def changes(record: Record) -> dict[str, dict[str, int]]:
    """For each step, in order: the place of the change in each slope."""
    by_step: dict[str, dict[str, int]] = {}
    for place, label in enumerate(record.terms):
        if (match := STEP.search(label)) and label[: match.start()] in record.terms:
            by_step.setdefault(match[1], {})[label[: match.start()]] = place
    if not by_step or record.spec.breaks:  # A batch has numbered its estimated dates.
        return {step: places for step, places in by_step.items() if step.startswith("break")}
    evaluator = Evaluator(stored_panel(record), {}, {})
    steps = [step for step in by_step if set(variables(tree_of(step))) <= evaluator.clock]
    return {
        step: by_step[step] for step in sorted(steps, key=lambda s: -evaluator.numbers(s).sum())
    }


def regimes(record: Record, level: float = 0.95) -> xr.Dataset:
    by_step = changes(record)
    if not by_step and "n_breaks" not in record.statistics:
        raise XPanelError("No slope of this fit shifts, as with breaks(1990) all would.")
    terms = [t for t in record.terms if any(t in each for each in by_step.values())]
    terms = terms or list(record.terms)
    weights = np.zeros((len(by_step) + 1, len(terms), len(record.terms)))
    weights[:, range(len(terms)), list(map(record.terms.index, terms))] = 1
    for order, places in enumerate(by_step.values(), 1):
        weights[order:, list(map(terms.index, places)), list(places.values())] = 1
    rows = weights.reshape(1, -1, len(record.terms))
    shape = (-1, *weights.shape[:2])
    # In a batch, a slice may have fewer breaks than the others.
    absent = np.where(np.isnan(record.params) @ rows[0].T > 0, np.nan, 0.0)
    values = np.nan_to_num(record.params) @ rows[0].T + absent
    errors = delta_std_errors(rows, np.nan_to_num(record.cov_roots)) + absent
    df = record.df_of(rows)
    df = None if df is None else (df + absent).reshape(shape)
    dates = [(match[2] or match[1]).strip("'") for match in map(STEP.search, by_step) if match]
    names = [f"before {dates[0]}" if dates else "all", *(f"from {date}" for date in dates)]
    figures = values.reshape(shape), errors.reshape(shape), df
    return estimate_table(record, *figures, level, "regime", "term", regime=names, term=terms)
