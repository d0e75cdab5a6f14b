"""The columns of the error-correction equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import count, listing
from xpanel._utils.notes import Report
from xpanel.estimators.core.averages import averages, require_unit_effects
from xpanel.estimators.core.mean_group import without_period_means
from xpanel.estimators.core.sample import rounding_errors
from xpanel.formula.design import Design
from xpanel.formula.identity import change_label, terms_of_the_response
from xpanel.formula.spec import Ardl, ModelSpec, Term
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.series import all_observed, difference, over_time, shift, shifts, unit_ranges

RESPONSE = -1


class ShortRun(NamedTuple):
    """A column at some `lag`. `source` is the place of its series among the formula's regressors,
    or `RESPONSE`. One without a lag is a stationary control."""

    label: str
    values: Array
    source: int
    lag: int | None = None


@dataclass(frozen=True)
class Equation:
    """`design` has the long-run terms alone, on the rows that have every lag.

    `places` are those terms' places among the formula's regressors. `noise` bounds each unit's
    rounding error in those regressors and, last, the response; `varies` says whether they change.
    """

    design: Design
    change: Array
    lagged: Array
    levels: list[Array]
    places: list[int]
    short_run: list[ShortRun]
    averages: Sequence[Array]
    own_effects: list[tuple[list[str], Effect]]
    noise: Array
    varies: Array


def equation(design: Design, report: Report, held: Sequence[Array] | None = None) -> Equation:
    """Unless all slopes are common, time effects are removed first by period means.

    `held` are cross-section averages to use in place of those of the data.
    """
    order, spec = design.spec.ardl, design.spec
    assert order is not None
    if dynamic := terms_of_the_response(spec):
        raise FormulaError(
            f"ardl(...) already has the response's lags. Remove {dynamic[0].label}, and for more "
            "lags raise p, as in ardl(2, 1)."
        )
    controls = [term for term in spec.plain_terms if design.meaning.is_declared(term)]
    places = [at for at, column in enumerate(design.regressors) if column.term not in controls]
    if not places:
        raise FormulaError(
            "With ardl(...), stationary(z) enters the short run only, which leaves no long-run "
            "regressor. Write z alone: this model allows it to be I(0)."
        )
    p, q = _largest_orders(order, design, places)
    if max(p, *q) >= design.shape[2] - 1:
        raise PanelError(
            f"{count(max(p, *q), 'lag')} leave too few of the panel's {design.shape[2]} periods."
        )

    trimmed, common = design, held or []
    if spec.csa:
        require_unit_effects(design, "csa()")
        trimmed, common = (design, held) if held else averages(design, report)
    own = design if order.common else without_period_means(design, report, "ardl(common=True)")
    y = over_time(own.response, design.layout)
    series = [over_time(column.values, design.layout) for column in own.regressors]
    labels = [column.label for column in design.regressors]
    dy = difference(y)
    short_run = _changes(spec.response.label, dy, RESPONSE, range(1, p))
    for place, lags in zip(places, q, strict=True):
        short_run += _changes(labels[place], difference(series[place]), place, range(lags))
    short_run += [ShortRun(labels[at], x, at) for at, x in enumerate(series) if at not in places]

    needed = [dy, *(each.values for each in short_run), *common]
    trimmed = trimmed.restricted(map_units(all_observed, trimmed.mask, needed))
    low, high = unit_ranges([*(c.values for c in design.regressors), design.response], trimmed.mask)
    long_run = trimmed.without_terms(controls)
    if lost := {labels[at] for at in places} - {column.label for column in long_run.regressors}:
        raise PanelError(f"{listing(lost)} does not vary in the rows that have every lag.")
    report.fact("Lags", _describe(order, q, [labels[at] for at in places]))
    if controls:
        report.fact("Short run only", listing(term.label for term in controls))
    return Equation(
        long_run,
        dy,
        shift(y, 1),
        [series[place] for place in places],
        places,
        short_run,
        common,
        [(named.spec.column_labels, named.effect) for named in own.effects],
        rounding_errors(trimmed, low, high),
        low < high,
    )


def _largest_orders(order: Ardl, design: Design, places: list[int]) -> tuple[int, list[int]]:
    terms = [design.regressors[place].term for place in places]
    distinct = list(dict.fromkeys(terms))
    given = order.q if isinstance(order.q, tuple) else (order.q,) * len(distinct)
    if len(given) != len(distinct):
        raise FormulaError(
            f"ardl(...) has {count(len(given), 'order')} for {count(len(distinct), 'regressor')} "
            f"({listing(term.label for term in distinct)}). Give one for each, or one for all."
        )
    # The difference of a linear trend is the constant.
    trends = [isinstance(t, Term) and design.meaning.is_linear_trend(t) for t in distinct]
    by_term = dict(zip(distinct, np.where(trends, 0, given).tolist(), strict=True))
    return order.p, [by_term[term] for term in terms]


def _changes(label: str, change: Array, source: int, lags: range) -> list[ShortRun]:
    lagged = zip(lags, shifts(change, lags), strict=True) if lags else ()
    return [ShortRun(change_label(label, lag), values, source, lag) for lag, values in lagged]


def _describe(order: Ardl, q: list[int], labels: list[str]) -> str:
    of_regressors = listing(f"{lags} of {label}" for lags, label in zip(q, labels, strict=True))
    most = f"chosen by {order.criterion.upper()} in each unit, up to " if order.criterion else ""
    return f"{most}{order.p} of the response, {of_regressors}; counted in levels"


def own_short_runs(spec: ModelSpec) -> str | None:
    """What to change in a formula for an estimator that gives each unit its own short run."""
    return "leave out common=True in ardl(...)" if spec.ardl and spec.ardl.common else None
