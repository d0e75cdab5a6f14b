"""A panel's keys as variables: groups, the trend, and the check that values are finite."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import FormulaError, PanelError, suggest
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Categories, Panel


def grouping_keys(panel: Panel, name: str) -> dict[str, Array | Categories]:
    """The variables that a group's name stands for; ``entity`` is two in a 3-D panel."""
    layout = panel.layout
    if name in layout.roles.time_names:
        return {layout.roles.time: period_categories(layout)}
    entity = {
        dim: Categories(codes[None, :, None].astype(float), labels)
        for dim, codes, labels in zip(layout.roles.entity, layout.cells, layout.levels, strict=True)
    }
    if name in entity:
        return {name: entity[name]}
    if name == "entity":
        return dict(entity)
    if name not in panel.names:
        known = suggest(name, ["entity", "time", *panel.names])
        raise FormulaError(f"There is no variable or dim {name!r} to group by. {known}")
    return {name: panel.get(name)}


def period_categories(layout: Layout) -> Categories:
    """The periods as categories in calendar order. A gap is a level that nothing uses."""
    calendar = layout.calendar
    order = np.argsort(calendar.positions)
    codes = np.full((1, 1, calendar.size), np.nan)
    codes[..., calendar.positions[order]] = np.arange(len(order))
    return Categories(codes, calendar.labels[order])


def period_trend(panel: Panel, origin: float | None = None) -> Array:
    calendar = panel.layout.calendar
    return calendar.trend(calendar.origin if origin is None else origin)[None, None, :]


def require_finite(values: Array, name: str, layout: Layout) -> None:
    if (infinite := np.isinf(values)).any():
        raise PanelError(
            f"{name} is infinite for {layout.name_cells(infinite)}. Correct these values, or set "
            "them to NaN to leave them out."
        )
