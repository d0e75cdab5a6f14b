"""Plots over time: variables, residuals and factors, and maps of the cells that are missing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import count, suggest
from xpanel.panel.build import frame_or_dataset
from xpanel.panel.layout import Layout
from xpanel.panel.panel import MASKS, Categories, open_panel
from xpanel.panel.roles import Entity, as_names
from xpanel.reporting.plots import canvas
from xpanel.reporting.plots.canvas import Entry, literal
from xpanel.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to the first number each unit has a colour; beyond the second, lines only hide each other.
_MAX_COLOURED, _MAX_LINES = 10, 300

# The colours of a map's three kinds of cell. They differ in lightness too, for print.
_COLOURS = ("#c6dbef", "#f2a93b", "#7f2020")
# Beyond this many rows or columns a cell may be thinner than a pixel. Blending keeps it in view.
_MAX_SHARP = 300
# How many periods a map names, and how many units if it cannot name them all.
_PERIOD_TICKS, _UNIT_TICKS = 6, 25


def residuals(record: Record, ax: Axes | None) -> Axes:
    """Each unit's residuals."""
    ax = by_unit(np.asarray(record.resids)[0], record.layout, ax)
    ax.axhline(0, **canvas.GUIDE)
    ax.set_ylabel(literal(f"Residual of {record.spec.response.label}"))
    return ax


def by_unit(values: Array, layout: Layout, ax: Axes | None) -> Axes:
    """A few units by name; more in grey, under their median and the band that holds most."""
    observed = ~np.isnan(values)
    units, periods = np.flatnonzero(observed.any(axis=1)), observed.any(axis=0)
    ax, times = canvas.axes(ax), layout.calendar.times()
    entries: list[Entry] = []
    if len(units) <= _MAX_COLOURED:
        for unit in units:
            entries.append((_line(ax, times, values[unit]), canvas.unit_name(layout, unit)))
    else:
        if len(units) <= _MAX_LINES:
            faint = {"color": "0.5", "lw": 0.5, "alpha": np.clip(30 / len(units), 0.2, 0.5)}
            lines = [_line(ax, times, values[unit], **faint) for unit in units]
            entries.append((lines[0], f"Each of {count(len(units), 'unit')}"))
        spread = np.full((3, len(times)), np.nan)
        spread[:, periods] = np.nanquantile(values[:, periods], [0.05, 0.5, 0.95], axis=0)
        low, middle, high = spread
        band = ax.fill_between(times, low, high, color="C0", alpha=0.2, lw=0, zorder=2.5)
        median = _line(ax, times, middle, color="C0", zorder=3)
        entries += [(median, "Median"), (band, "Middle 90% of units")]
    return _with_time_axis(ax, layout, entries)


def factors(record: Record, ax: Axes | None) -> Axes:
    """The estimated common factors."""
    values = record.arrays.get("factors")
    if values is None or not values.shape[-1]:
        raise XPanelError("This fit has no estimated factors. Add factors(1) to the formula.")
    ax, times = canvas.axes(ax), record.layout.calendar.times()
    entries = [(_line(ax, times, each), f"Factor {n}") for n, each in enumerate(values[0].T, 1)]
    ax.axhline(0, **canvas.GUIDE)
    ax.set_ylabel("Common factor (sign and scale are arbitrary)")
    return _with_time_axis(ax, record.layout, entries)


def _line(ax: Axes, times: Array, values: Array, **style: Any) -> Any:
    """A line that breaks at gaps, with a dot for each value that has no neighbour."""
    known = np.pad(~np.isnan(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dots: dict[str, Any] = {"marker": ".", "markevery": list(alone)} if alone.any() else {}
    return ax.plot(times, values, **dots, **style)[0]


def _with_time_axis(ax: Axes, layout: Layout, entries: list[Entry]) -> Axes:
    """Label the axis of time, and add the legend."""
    ax.set_xlabel(literal(layout.roles.time))
    if layout.calendar.is_dated:
        dates = canvas.matplotlib("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        canvas.period_ticks(ax, layout.calendar)
    canvas.legend(ax, entries)
    return ax


def sample_map(record: Record, ax: Axes | None) -> Axes:
    """Which cells a fit used, which it lost although they were complete, and which were missing."""
    used = ~np.isnan(np.asarray(record.resids)[0])
    variables = [each.values for name, each in record.inputs.items() if name not in MASKS]
    complete = _count_known(variables, record.layout) == len(variables)
    kinds = np.select([used, complete], [0, 1], 2)
    return _draw_map(kinds, ("Used", "Complete but not used", "Missing"), record.layout, ax)


def data_map(
    data: xr.Dataset,
    variables: str | Sequence[str] | None,
    entity: Entity,
    time: str | None,
    ax: Axes | None,
) -> Axes:
    """In which cells all, some or none of `variables` are known; by default, of all that vary."""
    data, names = frame_or_dataset(data, entity, time), list(as_names(variables))
    for name in names:
        if name not in data:
            raise PanelError(f"{name!r} is not in the panel. {suggest(name, data)}")
    if not names:
        whole = open_panel(data, [], entity, time)
        names = [name for name in data if whole.is_full(name)]  # type: ignore[misc]
        if not names:
            raise PanelError("No variable varies over both units and time. Name those to map.")
    panel = open_panel(data, names, entity, time)
    if panel.layout.batch:
        raise PanelError(
            f"The map shows one slice. Select it, as in data.sel({panel.layout.name_slice(0)})."
        )
    columns = map(panel.get, names)
    arrays = (column.codes if isinstance(column, Categories) else column for column in columns)
    known = _count_known(arrays, panel.layout)
    kinds = np.select([known == len(names), known > 0], [0, 1], 2)
    return _draw_map(kinds, ("Complete", "Partly missing", "Missing"), panel.layout, ax)


def _count_known(variables: Iterable[Array], layout: Layout) -> Array:
    """How many of the variables are known in each cell: ``(unit, time)``."""
    known = np.zeros((layout.n_units, layout.calendar.size), np.int32)
    for values in variables:
        known += np.asarray(~np.isnan(values))[0]
    # A variable that is constant over time would otherwise be known in periods that do not exist.
    known[:, np.setdiff1d(np.arange(known.shape[1]), layout.calendar.positions)] = 0
    return known


def _draw_map(kinds: Array, titles: Sequence[str], layout: Layout, ax: Axes | None) -> Axes:
    """`kinds`, over ``(unit, time)``, has 0, 1 or 2 in each cell, and `titles` names the three."""
    (n_units, n_periods), calendar = kinds.shape, layout.calendar
    ax = canvas.axes(ax, canvas.height_for_units(n_units))
    start, step = (0, 1) if calendar.unit else (calendar.origin, calendar.step)
    ax.imshow(
        kinds.astype(np.uint8),
        cmap=canvas.matplotlib("colors").ListedColormap(_COLOURS),
        vmin=0,
        vmax=2,
        aspect="auto",
        origin="upper",
        extent=(start - step / 2, start + step * (n_periods - 0.5), n_units - 0.5, -0.5),
        interpolation="nearest" if max(kinds.shape) <= _MAX_SHARP else "antialiased",
        interpolation_stage="rgba",
    )
    _label_map(ax, layout)
    patch = canvas.matplotlib("patches").Patch
    sizes = np.bincount(kinds.ravel(), minlength=3)
    entries: list[Entry] = [
        (patch(color=colour), f"{title} ({size:,})")
        for colour, title, size in zip(_COLOURS, titles, sizes, strict=True)
    ]
    canvas.legend(ax, entries)
    return ax


def _label_map(ax: Axes, layout: Layout) -> None:
    """Name as many periods and units as fit along the axes."""
    calendar, n_units = layout.calendar, layout.n_units
    if calendar.unit:
        ticks = np.sort(calendar.positions)[:: math.ceil(len(calendar.positions) / _PERIOD_TICKS)]
        ax.set_xticks(ticks, [literal(calendar.label(position)) for position in ticks])
    else:
        canvas.period_ticks(ax, calendar)
    ax.set_xlabel(literal(layout.roles.time))

    label, step = ", ".join(layout.roles.entity), 1
    if n_units > canvas.MAX_NAMED_UNITS:
        step = math.ceil(n_units / _UNIT_TICKS)
        label += f" ({count(n_units, 'unit')}, one in {step:,} named)"
    rows = range(0, n_units, step)
    names = [literal(canvas.unit_name(layout, unit)) for unit in rows]
    ax.set_yticks(rows, names, fontsize="x-small")
    ax.set_ylabel(literal(label))
    ax.grid(False)
