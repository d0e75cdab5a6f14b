"""The fitted polynomial in one variable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpanel.errors import FormulaError
from xpanel.fit.record import Record
from xpanel.fit.refit import sample_summary
from xpanel.formula.spec import bare
from xpanel.inference.hypothesis import critical_value, delta_std_errors
from xpanel.results.curves import curve_in, curved_variables, turning_points
from xpanel.results.plots import canvas
from xpanel.results.plots.canvas import literal
from xpanel.results.text import number
from xpanel.results.wording import estimator_name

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
