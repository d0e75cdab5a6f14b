"""Estimates with their intervals: of several models, and of each unit.

A coefficient along horizons or quantiles, with its pointwise band.

The fitted polynomial in one variable.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import count, option, suggest
from xpanel.covariance.hypothesis import critical_value, delta_std_errors
from xpanel.estimators.base import QUANTILE
from xpanel.formula.spec import bare
from xpanel.reporting.names import estimator_name
from xpanel.reporting.plots import canvas
from xpanel.reporting.plots.canvas import literal
from xpanel.reporting.text import number
from xpanel.results import dynamics
from xpanel.results.curves import curve_in, curved_variables, turning_points
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.rolling import WINDOW
from xpanel.results.wald import coefficient_table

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


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def multipliers(
    record: Record, term: str | None, horizon: int, level: float, ax: Axes | None
) -> Axes:
    term = _chosen(record, term)
    path = dynamics.multipliers(record, horizon, level).sel(term=term)
    ax = canvas.axes(ax)
    drawn = _band(ax, path["horizon"], path)
    long_run = ax.axhline(
        record.params[0, record.terms.index(term)], color=drawn[1].get_color(), ls=":"
    )
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Periods after a lasting rise of one")
    ax.set_ylabel(literal(f"Response of {record.spec.response.label}"))
    name = f"{term}, {canvas.flagged(estimator_name(record), record)}"
    canvas.legend(ax, [(drawn, f"{name}; {canvas.percent(level)} band"), (long_run, "Long run")], 1)
    return ax


def quantiles(record: Record, term: str | None, level: float, ax: Axes | None) -> Axes:
    if not record.has_quantiles or len(record.layout.batch) > 1:
        raise XPanelError(
            "This plot needs a fit of one panel at several quantiles, as by "
            f"{option(method='mmqr', quantiles=[0.1, 0.5, 0.9])}."
        )
    term, parts = _chosen(record, term), dynamics.location_scale(record)
    assert parts is not None
    path = coefficient_table(record, level).sel(term=term).sortby(QUANTILE)
    ax = canvas.axes(ax)
    drawn = _band(ax, path[QUANTILE], path, marker="o")
    mean = parts["estimate"].sel(part="location", term=term).item()
    location = ax.axhline(mean, color=drawn[1].get_color(), ls=":")
    ax.set_xlabel("Quantile")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    name = canvas.flagged(estimator_name(record), record.one_slice(0))
    canvas.legend(ax, [(drawn, f"{name}; {canvas.percent(level)} band"), (location, "Mean")], 1)
    return ax


def stability(record: Record, term: str | None, level: float, ax: Axes | None) -> Axes:
    if "whole sample" not in record.arrays or len(record.layout.batch) > 1:
        raise XPanelError("This plot needs the result of xp.rolling on one panel.")
    term = _chosen(record, term)
    path, ends = coefficient_table(record, level).sel(term=term), record.layout.batch[WINDOW]
    calendar = record.layout.calendar
    ax = canvas.axes(ax)
    drawn = _band(ax, calendar.times()[calendar.positions[calendar.labels.get_indexer(ends)]], path)
    overall = record.arrays["whole sample"][0, record.terms.index(term)]
    whole = ax.axhline(overall, color=drawn[1].get_color(), ls=":")
    if not calendar.unit and calendar.step % 1 == 0:
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Last period of the window")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    name = canvas.flagged(estimator_name(record), record.one_slice(len(ends) - 1))
    band = f"{name}; pointwise {canvas.percent(level)} band, not a test of stability"
    canvas.legend(ax, [(drawn, band), (whole, "Whole sample")], 1)
    return ax


def _chosen(record: Record, term: str | None) -> str:
    if term is None:
        return next((name for name in record.terms if name != "Intercept"), record.terms[0])
    if term not in record.terms:
        raise XPanelError(f"There is no term {term!r}. {suggest(term, record.terms)}")
    return term


def _band(ax: Axes, along: Any, path: xr.Dataset, **style: Any) -> tuple[Any, Any]:
    (line,) = ax.plot(along, path["estimate"], **style)
    ax.axhline(0, **canvas.GUIDE)
    color = line.get_color()
    return ax.fill_between(along, path["lower"], path["upper"], color=color, alpha=0.2, lw=0), line


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve(record: Record, variable: str | None, level: float, ax: Axes | None) -> Axes:
    variable = _only_curve(record) if variable is None else variable
    fitted = curve_in(record, variable)
    base, degrees = fitted.variable, fitted.degrees
    points = turning_points(record, fitted, level).to_dataframe()
    low, high, _ = sample_summary(record, base)[0]
    grid = np.linspace(low, high, 201)
    # The effects absorb the curve's height. Measured from zero, the band would show little but
    # the uncertainty of extrapolating to zero.
    centre = (grid[:, None] ** degrees).mean(axis=0)

    def gradient(at: Any) -> Any:
        return (np.asarray(at)[:, None] ** degrees - centre) @ fitted.weights[0].T

    values = gradient(grid) @ record.params[0]
    rows = gradient(grid)[None]
    margin = (critical_value(level, record.df_of(rows)) * delta_std_errors(rows, record.cov_roots))[
        0
    ]
    ax, percent = canvas.axes(ax), canvas.percent(level)
    line = ax.plot(grid, values)[0]
    colour = line.get_color()
    band = ax.fill_between(grid, values - margin, values + margin, color=colour, alpha=0.2, lw=0)
    title = canvas.flagged(estimator_name(record), record)
    entries: list[tuple[Any, str]] = [((band, line), f"{title}, with pointwise {percent} band")]
    # A point far from the data is only the arithmetic of a curve that is nearly straight.
    points = points[points["estimate"].between(2 * low - high, 2 * high - low)]
    if points.empty:
        entries.append((canvas.blank(), "No turning point in or near the sample"))
    for point in points.itertuples():
        text = (
            f"{point.kind.title()} at {number(point.estimate)} "
            f"({percent} interval {number(point.lower)} to {number(point.upper)})"
        )
        if not point.in_sample:
            entries.append((canvas.blank(), f"{text}, outside the sample"))
            continue
        height = (gradient([point.estimate]) @ record.params[0])[0]
        # An interval that leaves the sample runs off the plot, with no end mark.
        ends = [end for end in (point.lower, point.upper) if low <= end <= high]
        ax.hlines(height, max(point.lower, low), min(point.upper, high), color=colour, lw=1)
        ax.plot(ends, [height] * len(ends), "|", color=colour)
        entries.append(
            (ax.plot(point.estimate, height, "o", color=colour, mec="white", ms=7)[0], text)
        )
    ax.margins(x=0)
    ax.set_xlabel(literal(bare(base)))
    feedback = ",\nbefore spatial feedback" if record.spec.spatial else ""
    ax.set_ylabel(f"{literal(record.spec.response.label)}, less the curve's mean{feedback}")
    canvas.legend(ax, entries, 1)
    return ax


def _only_curve(record: Record) -> str:
    curved = curved_variables(record)
    if not curved:
        raise FormulaError("The model has no powers, so it has no curve. Add a term such as x**2.")
    if len(curved) > 1:
        raise FormulaError(
            f"The model has curves in {' and '.join(map(bare, curved))}. Name one, as in "
            f"result.plot.curve({bare(curved[0])!r})."
        )
    return curved[0]
