"""Plots of estimates with their intervals: by term, by unit, along a path, and as a curve.

`level` is always the intervals' coverage, and `cautions` whether the legend may doubt them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import count, message, option, suggest
from xpanel.covariance.hypothesis import critical_value, delta_std_errors
from xpanel.estimators.base import QUANTILE
from xpanel.formula.spec import bare
from xpanel.reporting.names import estimator_name
from xpanel.reporting.plots import canvas
from xpanel.reporting.plots.canvas import Entry, literal
from xpanel.reporting.text import number
from xpanel.results import dynamics
from xpanel.results.curves import curve_in, curved_variables, turning_points
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.rolling import WINDOW
from xpanel.results.wald import coefficient_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Shapes tell the models apart in print, where colours do not.
_MARKERS = "osD^vPX"
_LONGEST_SHORT_TITLE = 14  # four of these fit side by side in a legend
_CURVE_POINTS = 201


def coefficients(
    records: Mapping[str, Record],
    names: Mapping[str, Sequence[str]],
    terms: str | Sequence[str] | None,
    level: float,
    ax: Axes | None,
    cautions: bool,
) -> Axes:
    """A row for each term, with a point and an interval for each model.

    `records` has the models by title, and `names` the text to show for each of their terms.
    """
    margins = {title: _margins(record, level) for title, record in records.items()}
    rows, n_models = _chosen_rows(records, names, terms), len(records)
    ax = canvas.axes(ax, height=1.5 + len(rows) * (0.25 + 0.14 * n_models))
    offsets = (np.arange(n_models) - (n_models - 1) / 2) * 0.7 / max(n_models, 3)
    several_responses = len({each.spec.response.label for each in records.values()}) > 1

    entries: list[Entry] = []
    for (title, record), offset, marker in zip(records.items(), offsets, cycle(_MARKERS)):
        places = [place for place, name in enumerate(names[title]) if name in rows]
        drawn = ax.errorbar(
            record.params[0, places],
            np.array([rows.index(names[title][place]) for place in places]) + offset,
            xerr=margins[title][places],
            fmt=marker,
            markersize=5,
        )
        label = f"{title}, {record.spec.response.label}" if several_responses else title
        entries.append((drawn, label))

    ax.axvline(0, **canvas.GUIDE)
    ax.set_yticks(range(len(rows)), list(map(literal, rows)))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(literal(f"Estimate and {canvas.percent(level)} interval"))
    has_long_titles = any(len(label) > _LONGEST_SHORT_TITLE for _, label in entries)
    doubts = [(title, canvas.caution(each)) for title, each in records.items()] if cautions else []
    canvas.legend(ax, entries, 2 if has_long_titles else 4, doubts)
    return ax


def _chosen_rows(
    records: Mapping[str, Record], names: Mapping[str, Sequence[str]], terms: Any
) -> list[str]:
    """The names of the rows that `terms` asks for, by the term or by its label."""
    pairs: list[tuple[str, str]] = []
    for title, record in records.items():
        pairs += zip(record.terms, names[title], strict=True)
    if terms is None:
        return list(dict.fromkeys(name for _, name in pairs))
    known = {name: name for _, name in pairs} | dict(pairs)
    wanted = list(terms) if isinstance(terms, list | tuple) else [terms]
    for term in wanted or [None]:
        if not isinstance(term, str) or term not in known:
            raise XPanelError(f"There is no term {term!r}. {suggest(term, known)}")
    return list(dict.fromkeys(known[term] for term in wanted))


def unit_estimates(
    record: Record, term: str | None, level: float, ax: Axes | None, cautions: bool
) -> Axes:
    """Each unit's own coefficient, in order of size, over the band of the panel's."""
    if "unit_params" not in record.arrays:
        raise XPanelError(
            message(
                "This fit has no unit-level estimates. Fit the model with {pooling='mean_group'}."
            )
        )
    term = _chosen_term(record, term)
    place, z = record.terms.index(term), critical_value(level)
    values = np.asarray(record.arrays["unit_params"])[0, :, place]
    units = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]  # NaN sorts last
    if not len(units):
        raise XPanelError(f"No unit has its own estimate of {term!r}.")
    rows, can_name = np.arange(len(units)), len(units) <= canvas.MAX_NAMED_UNITS
    with_interval = f" and {canvas.percent(level)} interval"

    ax = canvas.axes(ax, canvas.height_for_units(len(units)))
    (points,) = ax.plot(values[units], rows, "o", color="C0", markersize=4 if can_name else 2)
    points_label = "Unit estimate"
    if "unit_std_errors" in record.arrays:
        margins = z * np.asarray(record.arrays["unit_std_errors"])[0, units, place]
        low, high = values[units] - margins, values[units] + margins
        ax.hlines(rows, low, high, color="C0" if can_name else "0.8", linewidth=1, zorder=1)
        points_label += with_interval

    overall, margin = record.params[0, place], _margins(record, level)[place]
    band = ax.axvspan(overall - margin, overall + margin, color="C1", alpha=0.2, linewidth=0)
    line = ax.axvline(overall, color="C1")
    ax.axvline(0, **canvas.GUIDE)

    if can_name:
        names = [literal(canvas.unit_name(record.layout, unit)) for unit in units]
        ax.set_yticks(rows, names, fontsize="x-small")
        ax.set_ylabel("")
    else:
        ax.set_yticks([])
        ax.set_ylabel(f"{count(len(units), 'unit')}, in order of their estimates")
    ax.set_ylim(-1, len(units))
    ax.set_xlabel(literal(f"Coefficient of {term}"))
    entries = [(points, points_label), ((band, line), estimator_name(record) + with_interval)]
    _legend(ax, entries, record, cautions)
    return ax


def multipliers(
    record: Record, term: str | None, horizon: int, level: float, ax: Axes | None, cautions: bool
) -> Axes:
    """The cumulative response to a lasting rise in `term`, and the long run that it tends to."""
    term = _chosen_term(record, term)
    path = dynamics.multipliers(record, horizon, level).sel(term=term)
    ax = canvas.axes(ax)
    long_run = record.params[0, record.terms.index(term)]
    drawn, reference = _path_with_band(ax, path["horizon"], path, long_run)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Periods after a lasting rise of one")
    ax.set_ylabel(literal(f"Response of {record.spec.response.label}"))
    label = f"{term}, {estimator_name(record)}; {canvas.percent(level)} band"
    _legend(ax, [(drawn, label), (reference, "Long run")], record, cautions)
    return ax


def quantiles(
    record: Record, term: str | None, level: float, ax: Axes | None, cautions: bool
) -> Axes:
    """A coefficient across the quantiles, and its effect on the mean."""
    if not record.has_quantiles or len(record.layout.batch) > 1:
        raise XPanelError(
            "This plot needs a fit of one panel at several quantiles, as by "
            + option(method="mmqr", quantiles=[0.1, 0.5, 0.9])
            + "."
        )
    term, parts = _chosen_term(record, term), dynamics.location_scale(record)
    assert parts is not None
    path = coefficient_table(record, level).sel(term=term).sortby(QUANTILE)
    ax = canvas.axes(ax)
    at_the_mean = parts["estimate"].sel(part="location", term=term).item()
    drawn, reference = _path_with_band(ax, path[QUANTILE], path, at_the_mean, marker="o")
    ax.set_xlabel("Quantile")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    label = f"{estimator_name(record)}; {canvas.percent(level)} band"
    _legend(ax, [(drawn, label), (reference, "Mean")], record.one_slice(0), cautions)
    return ax


def stability(
    record: Record, term: str | None, level: float, ax: Axes | None, cautions: bool
) -> Axes:
    """A coefficient in each window of `xp.rolling`, and in the whole sample."""
    if "whole sample" not in record.arrays or len(record.layout.batch) > 1:
        raise XPanelError("This plot needs the result of xp.rolling on one panel.")
    term = _chosen_term(record, term)
    path = coefficient_table(record, level).sel(term=term)
    calendar, window_ends = record.layout.calendar, record.layout.batch[WINDOW]
    times = calendar.times()[calendar.positions[calendar.labels.get_indexer(window_ends)]]
    ax = canvas.axes(ax)
    overall = record.arrays["whole sample"][0, record.terms.index(term)]
    drawn, reference = _path_with_band(ax, times, path, overall)
    if not calendar.unit and calendar.step % 1 == 0:
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Last period of the window")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    band = f"pointwise {canvas.percent(level)} band, not a test of stability"
    entries = [(drawn, f"{estimator_name(record)}; {band}"), (reference, "Whole sample")]
    _legend(ax, entries, record.one_slice(len(window_ends) - 1), cautions)
    return ax


def _path_with_band(
    ax: Axes, along: Any, path: xr.Dataset, reference: float, **style: Any
) -> tuple[Any, Any]:
    """Draw a path's estimate and band, and a dotted `reference` line. Return a handle for each."""
    (line,) = ax.plot(along, path["estimate"], **style)
    ax.axhline(0, **canvas.GUIDE)
    colour = line.get_color()
    band = ax.fill_between(along, path["lower"], path["upper"], color=colour, alpha=0.2, lw=0)
    return (band, line), ax.axhline(reference, color=colour, ls=":")


def curve(
    record: Record, variable: str | None, level: float, ax: Axes | None, cautions: bool
) -> Axes:
    """The fitted polynomial in `variable` over the sample's range, less its mean there.

    The effects absorb the curve's height. Measured from zero, the band would show little but the
    uncertainty of extrapolating to zero.
    """
    polynomial = curve_in(record, _only_curve(record) if variable is None else variable)
    points = turning_points(record, polynomial, level).to_dataframe()
    low, high, _ = sample_summary(record, polynomial.variable)[0]
    grid = np.linspace(low, high, _CURVE_POINTS)
    mean_powers = (grid[:, None] ** polynomial.degrees).mean(axis=0)

    def gradients(at: Array) -> Array:
        """Of the curve's height with respect to the coefficients: ``(point, term)``."""
        return (at[:, None] ** polynomial.degrees - mean_powers) @ polynomial.weights[0].T

    heights = gradients(grid) @ record.params[0]
    on_grid = gradients(grid)[None]
    errors = delta_std_errors(on_grid, record.cov_sqrts)
    margins = (critical_value(level, record.df_of(on_grid)) * errors)[0]

    ax = canvas.axes(ax)
    (line,) = ax.plot(grid, heights)
    colour = line.get_color()
    band = ax.fill_between(
        grid, heights - margins, heights + margins, color=colour, alpha=0.2, lw=0
    )
    label = f"{estimator_name(record)}, with pointwise {canvas.percent(level)} band"
    points["height"] = gradients(points["estimate"].to_numpy()) @ record.params[0]
    entries = [((band, line), label), *_mark_turning_points(ax, points, low, high, level, colour)]

    ax.margins(x=0)
    ax.set_xlabel(literal(bare(polynomial.variable)))
    feedback = ",\nbefore spatial feedback" if record.spec.spatial else ""
    ax.set_ylabel(f"{literal(record.spec.response.label)}, less the curve's mean{feedback}")
    _legend(ax, entries, record, cautions)
    return ax


def _mark_turning_points(
    ax: Axes, points: pd.DataFrame, low: float, high: float, level: float, colour: Any
) -> list[Entry]:
    """Draw those within the sample's range, `low` to `high`, and name those near it too."""
    # A point far from the data is only the arithmetic of a curve that is nearly straight.
    points = points[points["estimate"].between(2 * low - high, 2 * high - low)]
    if points.empty:
        return [(canvas.blank(), "No turning point in or near the sample")]
    entries: list[Entry] = []
    for point in points.itertuples():
        label = (
            f"{point.kind.title()} at {number(point.estimate)} "
            f"({canvas.percent(level)} interval {number(point.lower)} to {number(point.upper)})"
        )
        if not point.in_sample:
            entries.append((canvas.blank(), f"{label}, outside the sample"))
            continue
        # An interval that leaves the sample runs off the plot, with no end mark.
        ends = [end for end in (point.lower, point.upper) if low <= end <= high]
        ax.hlines(point.height, max(point.lower, low), min(point.upper, high), color=colour, lw=1)
        ax.plot(ends, [point.height] * len(ends), "|", color=colour)
        (dot,) = ax.plot(point.estimate, point.height, "o", color=colour, mec="white", ms=7)
        entries.append((dot, label))
    return entries


def _only_curve(record: Record) -> str:
    """The variable that has powers, if just one has."""
    curved = curved_variables(record)
    if not curved:
        raise FormulaError("The model has no powers, so it has no curve. Add a term such as x**2.")
    if len(curved) > 1:
        raise FormulaError(
            f"The model has curves in {' and '.join(map(bare, curved))}. Name one, as in "
            f"result.plot.curve({bare(curved[0])!r})."
        )
    return curved[0]


def _chosen_term(record: Record, term: str | None) -> str:
    """`term`, or by default the first slope."""
    if term is None:
        return next((name for name in record.terms if name != "Intercept"), record.terms[0])
    if term not in record.terms:
        raise XPanelError(f"There is no term {term!r}. {suggest(term, record.terms)}")
    return term


def _margins(record: Record, level: float) -> Array:
    """Half the width of each coefficient's interval."""
    return (critical_value(level, record.df) * record.errors)[0]


def _legend(ax: Axes, entries: Sequence[Entry], record: Record, cautions: bool) -> None:
    """The legend of one fit's plot, in one column."""
    doubts = [(estimator_name(record), canvas.caution(record))] if cautions else []
    canvas.legend(ax, entries, 1, doubts)
