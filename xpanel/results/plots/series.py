"""Variables, residuals and factors over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import XPanelError, count
from xpanel.fit.record import Record
from xpanel.panel.layout import Layout
from xpanel.results.plots import canvas
from xpanel.results.plots.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to the first number each unit has a colour; beyond the second, lines only hide each other.
_MAX_COLOURED, _MAX_LINES = 10, 300


def residuals(record: Record, ax: Axes | None) -> Axes:
    ax = by_unit(np.asarray(record.resids)[0], record.layout, ax)
    ax.axhline(0, **canvas.GUIDE)
    ax.set_ylabel(literal(f"Residual of {record.spec.response.label}"))
    return ax


def by_unit(values: Array, layout: Layout, ax: Axes | None) -> Axes:
    """A few units by name; more in grey, under their median and the band that holds most."""
    observed = ~np.isnan(values)
    units, periods = np.flatnonzero(observed.any(axis=1)), observed.any(axis=0)
    ax, times = canvas.axes(ax), layout.calendar.times()
    entries: list[tuple[Any, str]] = []
    if len(units) <= _MAX_COLOURED:
        for unit in units:
            entries.append((_line(ax, times, values[unit]), canvas.unit_name(layout, unit)))
    else:
        if len(units) <= _MAX_LINES:
            faint = {"color": "0.5", "lw": 0.5, "alpha": np.clip(30 / len(units), 0.2, 0.5)}
            lines = [_line(ax, times, values[unit], **faint) for unit in units]
            entries.append((lines[0], f"Each of {count(len(units), 'unit')}"))
        low, middle, high = spread = np.full((3, len(times)), np.nan)
        spread[:, periods] = np.nanquantile(values[:, periods], [0.05, 0.5, 0.95], axis=0)
        band = ax.fill_between(times, low, high, color="C0", alpha=0.2, lw=0, zorder=2.5)
        median = _line(ax, times, middle, color="C0", zorder=3)
        entries += [(median, "Median"), (band, "Middle 90% of units")]
    return _finished(ax, layout, entries)


def factors(record: Record, ax: Axes | None) -> Axes:
    values = record.arrays.get("factors")
    if values is None or not values.shape[-1]:
        raise XPanelError("This fit has no estimated factors. Add factors(1) to the formula.")
    ax, times = canvas.axes(ax), record.layout.calendar.times()
    entries = [(_line(ax, times, each), f"Factor {n}") for n, each in enumerate(values[0].T, 1)]
    ax.axhline(0, **canvas.GUIDE)
    ax.set_ylabel("Common factor (sign and scale are arbitrary)")
    return _finished(ax, record.layout, entries)


def _line(ax: Axes, times: Array, values: Array, **style: Any) -> Any:
    """A line that breaks at gaps, with a dot for each value that has no neighbour."""
    known = np.pad(~np.isnan(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dots: dict[str, Any] = {"marker": ".", "markevery": list(alone)} if alone.any() else {}
    return ax.plot(times, values, **dots, **style)[0]


def _finished(ax: Axes, layout: Layout, entries: list[tuple[Any, str]]) -> Axes:
    ax.set_xlabel(literal(layout.roles.time))
    if layout.calendar.is_dated:
        dates = canvas.matplotlib("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        canvas.period_ticks(ax, layout.calendar)
    canvas.legend(ax, entries)
    return ax
