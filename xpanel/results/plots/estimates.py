"""Estimates with their intervals: of several models, and of each unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from xpanel.errors import XPanelError, count, suggest
from xpanel.fit.record import Record
from xpanel.inference.hypothesis import critical_value
from xpanel.results.plots import canvas
from xpanel.results.plots.canvas import literal
from xpanel.results.wording import estimator_name
from xpanel.spelling import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    records: Mapping[str, Record],
    names: Mapping[str, Sequence[str]],
    terms: str | Sequence[str] | None,
    level: float,
    ax: Axes | None,
) -> Axes:
    """`names` has, for each model, the text to show for each of its terms."""
    margins = {title: critical_value(level, r.df) * r.errors for title, r in records.items()}
    rows = _chosen_rows(records, names, terms)
    ax = canvas.axes(ax, 1.5 + len(rows) * (0.25 + 0.14 * len(records)))
    offsets = (np.arange(len(records)) - (len(records) - 1) / 2) * 0.7 / max(len(records), 3)
    several_responses = len({each.spec.response.label for each in records.values()}) > 1
    entries = []
    # Shapes tell the models apart in print, where colours do not.
    for (title, record), offset, marker in zip(records.items(), offsets, cycle("osD^vPX")):
        places = [place for place, name in enumerate(names[title]) if name in rows]
        drawn = ax.errorbar(
            record.params[0, places],
            np.array([rows.index(names[title][place]) for place in places]) + offset,
            xerr=margins[title][0, places],
            fmt=marker,
            markersize=5,
        )
        if several_responses:
            title += f", {record.spec.response.label}"
        entries.append((drawn, canvas.flagged(title, record)))
    ax.axvline(0, **canvas.GUIDE)
    ax.set_yticks(range(len(rows)), list(map(literal, rows)))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(literal(f"Estimate and {canvas.percent(level)} interval"))
    canvas.legend(ax, entries, 2 if max(len(text) for _, text in entries) > 14 else 4)
    return ax


def unit_estimates(record: Record, term: str | None, level: float, ax: Axes | None) -> Axes:
    if "unit_params" not in record.arrays:
        raise XPanelError(
            "This fit has no unit-level estimates. "
            f"Fit the model with {option(pooling='mean_group')}."
        )
    if term is None:
        term = next((name for name in record.terms if name != "Intercept"), record.terms[0])
    if term not in record.terms:
        raise XPanelError(f"There is no term {term!r}. {suggest(term, record.terms)}")
    z, place = critical_value(level), record.terms.index(term)
    values = np.asarray(record.arrays["unit_params"])[0, :, place]
    units = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]  # NaN sorts last
    if not len(units):
        raise XPanelError(f"No unit has its own estimate of {term!r}.")
    named, rows = len(units) <= canvas.MAX_NAMED_UNITS, np.arange(len(units))
    ax = canvas.axes(ax, canvas.height_for_units(len(units)))
    interval = f" and {canvas.percent(level)} interval"
    own: Any = ax.plot(values[units], rows, "o", color="C0", markersize=4 if named else 2)[0]
    errors = record.arrays.get("unit_std_errors")
    if errors is not None:
        margin = z * np.asarray(errors)[0, units, place]
        low, high = values[units] - margin, values[units] + margin
        ax.hlines(rows, low, high, color="C0" if named else "0.8", linewidth=1, zorder=1)
    overall = record.params[0, place]
    margin = (critical_value(level, record.df) * record.errors)[0, place]
    band = ax.axvspan(overall - margin, overall + margin, color="C1", alpha=0.2, linewidth=0)
    line = ax.axvline(overall, color="C1")
    ax.axvline(0, **canvas.GUIDE)
    shown = units if named else units[:0]
    names = [literal(canvas.unit_name(record.layout, unit)) for unit in shown]
    ax.set_yticks(rows[: len(shown)], names, fontsize="x-small")
    ax.set_ylim(-1, len(units))
    ax.set_ylabel("" if named else f"{count(len(units), 'unit')}, in order of their estimates")
    ax.set_xlabel(literal(f"Coefficient of {term}"))
    panel = canvas.flagged(estimator_name(record), record) + interval
    own_label = "Unit estimate" if errors is None else f"Unit estimate{interval}"
    entries = [(own, own_label), ((band, line), panel)]
    canvas.legend(ax, entries, 1)
    return ax


def _chosen_rows(
    records: Mapping[str, Record], names: Mapping[str, Sequence[str]], terms: Any
) -> list[str]:
    """The names of the rows that `terms` asks for, by the term or by its label."""
    pairs = [
        pair
        for title, each in records.items()
        for pair in zip(each.terms, names[title], strict=True)
    ]
    known = {name: name for _, name in pairs} | dict(pairs)
    if terms is None:
        return list(dict.fromkeys(name for _, name in pairs))
    wanted = list(terms) if isinstance(terms, list | tuple) else [terms]
    for term in wanted or [None]:
        if not isinstance(term, str) or term not in known:
            raise XPanelError(f"There is no term {term!r}. {suggest(term, known)}")
    return list(dict.fromkeys(known[term] for term in wanted))
