"""Descriptive statistics overall, between units and within them: the table of `xp.describe`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, XPanelError, read_context
from xpanel._utils.messages import suggest
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.lexer import refuse_shadowed_aliases
from xpanel.formula.parser import code_of
from xpanel.panel.calendar import Freq
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Categories, Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Cell, Figure, Page, Row
from xpanel.reporting.names import panel_shape
from xpanel.reporting.plots.canvas import literal
from xpanel.reporting.plots.series import by_unit
from xpanel.reporting.tables.cells import Style, text_list
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import all_observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = {"nobs": "Obs.", "n_units": "Units"}
_SHOWN = {
    "mean": "Mean",
    "sd": "SD",
    "sd_between": "Between",
    "sd_within": "Within",
    "min": "Min",
    "max": "Max",
}
_ROUNDING = 1e-14
_LEGEND = (
    "Between is the standard deviation (SD) of the units' means, and within that of the deviations "
    "from them."
)


class Description(Exports):
    """The table that `xp.describe` returns."""

    def __init__(self, values: dict[str, Array], layout: Layout, style: Style) -> None:
        self._values, self._layout, self._style = values, layout, style
        figures = {name: _statistics(each) for name, each in values.items()}
        self._figures = pd.DataFrame.from_dict(figures, "index").rename_axis("variable")
        self._shape = _shape(list(values.values()), layout)

    def tidy(self) -> pd.DataFrame:
        """One row for each variable, also with the extremes between and within units."""
        return self._figures.copy()

    def plot(self, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
        """One variable, by default the first, over time. This needs the ``plot`` extra.

        Up to ten units are named. More are drawn in grey, under their median and the band that
        holds nine in ten of them.
        """
        known = {self._style.label(name): name for name in self._values}
        known |= {name: name for name in self._values}
        variable = next(iter(known)) if variable is None else variable
        if not isinstance(variable, str) or variable not in known:
            raise XPanelError(f"The table has no variable {variable!r}. {suggest(variable, known)}")
        ax = by_unit(np.asarray(self._values[known[variable]])[0], self._layout, ax)
        ax.set_ylabel(literal(self._style.label(known[variable])))
        return ax

    def _pages(self) -> list[Page]:
        style = self._style
        rows: list[Row] = []
        for name, figures in self._figures.iterrows():
            counts = [Figure(f"{figures[key]:,.0f}") for key in _COUNTS]
            moments: list[Cell] = [
                "" if np.isnan(figures[key]) else style.figure(figures[key]) for key in _SHOWN
            ]
            rows.append([style.label(str(name)), *counts, *moments])
        header: Row = ["", *_COUNTS.values(), *_SHOWN.values()]
        grid = style.grid(header, [rows], [self._shape, _LEGEND])
        return [Page("", [grid._replace(flush_right=True)])]


def read_variables(
    data: Any,
    given: Any,
    entity: Entity,
    time: str | None,
    freq: Freq,
    context: Mapping[str, Any] | None,
) -> tuple[Panel, dict[str, Array]]:
    """The panel, and the values ``(1, unit, time)`` of each name or expression that is `given`."""
    whole = open_panel(data, [], entity, time, freq)
    context = read_context(context)
    wanted = _numeric_variables(whole) if given is None else text_list("variables", given)
    if not wanted:
        raise XPanelError("There is no numeric variable to list. Name some.")
    codes = {}
    for name in wanted:
        codes[name] = code_of(name, whole.names)
        refuse_shadowed_aliases(codes[name], context)
    used = [name for code in codes.values() for name in variables(tree_of(code))]
    panel = open_panel(data, used, entity, time, freq)
    if panel.layout.batch:
        slice_ = panel.layout.name_slice(0)
        raise PanelError(f"The table shows one slice. Select it, as in data.sel({slice_}).")
    evaluator, read = Evaluator(panel, context, {}), {}
    for name, code in codes.items():
        if isinstance(evaluator.value(code), Categories):
            raise PanelError(f"{name} holds text or categories, not numbers. Leave it out.")
        values = np.broadcast_to(evaluator.numbers(code), panel.shape)
        # A lag, or a variable that lacks a dim, has values in cells that the data do not have.
        values = map_units(lambda v, present: np.where(present, v, np.nan), values, panel.present)
        if np.isnan(values).all():
            raise PanelError(f"{name} is missing everywhere. Leave it out.")
        read[name] = values
    return panel, read


def _numeric_variables(panel: Panel) -> list[str]:
    """Those that hold some number and vary by unit or period, in the order of the data."""
    source, keys = panel.source, set(panel.layout.roles.keys)
    if isinstance(source, xr.Dataset):
        kinds = {
            name: each.dtype.kind
            for name, each in source.data_vars.items()
            if keys <= set(each.dims) or (each.dims and set(each.dims) <= keys)
            if "levels" not in each.attrs and each.notnull().any()
        }
    else:
        columns = {name: source.frame[name] for name in source.names}
        kinds = {name: each.dtype.kind for name, each in columns.items() if each.notna().any()}
    return [name for name, kind in kinds.items() if kind in "biuf" and isinstance(name, str)]


def _statistics(values: Array) -> dict[str, float]:
    """Those of Stata's ``xtsum``, for one variable ``(1, unit, time)``.

    "Between" figures are of the units' means, each counted once. "Within" figures are of
    ``x[i, t] - mean[i] + overall mean``.
    """
    by_unit = [each[0] for each in gather_units(_unit_moments, values)]
    has_data = by_unit[0] > 0
    lengths, means, squares, lowest, highest = (each[has_data] for each in by_unit)
    nobs, n_units, mean = lengths.sum(), len(lengths), np.average(means, weights=lengths)

    # A constant's deviations are only rounding, and so are those of means that are all equal.
    within = np.sum(squares, where=lowest < highest)
    between, overall = 0.0, within
    if np.ptp(means) > _ROUNDING * np.abs(mean):
        between = np.sum((means - means.mean()) ** 2)
        overall = within + lengths @ (means - mean) ** 2
    return {
        "nobs": int(nobs),
        "n_units": n_units,
        "mean_periods": nobs / n_units,
        "mean": mean,
        "sd": _standard_deviation(overall, nobs - 1),
        "sd_between": _standard_deviation(between, n_units - 1),
        "sd_within": _standard_deviation(within, nobs - 1),
        "min": lowest.min(),
        "max": highest.max(),
        "min_between": means.min(),
        "max_between": means.max(),
        "min_within": (lowest - means).min() + mean,
        "max_within": (highest - means).max() + mean,
    }


def _unit_moments(values: Array) -> tuple[Array, ...]:
    """Each unit's count, mean, sum of squares about that mean, minimum and maximum."""
    lengths = np.count_nonzero(~np.isnan(values), axis=2)
    means = ratio(np.nansum(values, axis=2), lengths)
    squares = np.nansum((values - means[..., None]) ** 2, axis=2)
    return lengths, means, squares, np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)


def _standard_deviation(squares: float, df: int) -> float:
    return float(np.sqrt(squares / df)) if df else np.nan


def _shape(variables: list[Array], layout: Layout) -> str:
    """The panel's size, balance and gaps, counting the cells in which every variable is known."""
    has_data = [gather_units(lambda block: ~np.isnan(block).all(axis=2), v) for v in variables]
    complete = map_units(lambda blocks: all_observed(~np.isnan(blocks[0]), blocks), variables)
    return panel_shape(layout, np.asarray(complete)[0], np.any(has_data, axis=0)[0])
