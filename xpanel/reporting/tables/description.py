"""The variables that a table is asked to list.

`xp.describe`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Categories, Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Page, Row
from xpanel.reporting.names import panel_shape
from xpanel.reporting.plots.canvas import literal
from xpanel.reporting.plots.series import by_unit
from xpanel.reporting.tables.cells import Style, names
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import all_observed


def read_variables(
    data: Any,
    given: Any,
    entity: Entity,
    time: str | None,
    freq: Freq,
    context: Mapping[str, Any] | None,
) -> tuple[Panel, dict[str, Array]]:
    """By each name or expression: its values in the cells that the panel has."""
    whole = open_panel(data, [], entity, time, freq)
    context = read_context(context)
    wanted = names("variables", given) if given is not None else _numeric(whole)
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


def _numeric(panel: Panel) -> list[str]:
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
_LEGEND = (
    "Between is the standard deviation (SD) of the units' means, and within that of the deviations "
    "from them."
)


class Description(Exports):
    """The table that `xp.describe` returns."""

    def __init__(self, values: dict[str, Array], layout: Layout, style: Style) -> None:
        self._values, self._layout, self._style = values, layout, style
        figures = {name: _figures(each) for name, each in values.items()}
        self._figures = pd.DataFrame.from_dict(figures, "index").rename_axis("variable")
        counts = [gather_units(lambda v: (v == v).any(axis=2), each) for each in values.values()]
        complete = map_units(
            lambda all_: all_observed(all_[0] == all_[0], all_), [*values.values()]
        )
        self._shape = panel_shape(layout, np.asarray(complete)[0], np.any(counts, axis=0)[0])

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
        rows: list[Row] = [
            [
                style.label(str(name)),
                *(Figure(f"{own[key]:,.0f}") for key in _COUNTS),
                *(style.figure(own[key]) if own[key] == own[key] else "" for key in _SHOWN),
            ]
            for name, own in self._figures.iterrows()
        ]
        header: Row = ["", *_COUNTS.values(), *_SHOWN.values()]
        grid = style.grid(header, [rows], [self._shape, _LEGEND], [])
        return [Page("", [grid._replace(flush_right=True)])]


@within_memory("The description")
def describe(
    data: Any,
    variables: str | Sequence[str] | None = None,
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Description:
    """Summarise variables overall, between units and within them, with the panel's shape and gaps.

    The figures are those of Stata's ``xtsum``. Each variable is taken on all its own observations.

    Parameters
    ----------
    data : Dataset or DataFrame
    variables : str or list, optional
        Names, or expressions such as ``"log(gdp)"``. By default, all numeric variables.
    digits, labels, caption, notes : optional
        As in `xp.compare`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Description
        A table in every format. ``plot(variable)`` draws the units' series.

    Examples
    --------
    >>> import xpanel as xp
    >>> table = xp.describe(xp.datasets.load("produc"), ["log(gsp)", "unemp"])
    >>> table.tidy().loc["unemp", ["sd_between", "sd_within"]].round(2).tolist()
    [1.27, 1.84]
    """
    style = Style.read(digits, False, labels, caption, notes)
    panel, read = read_variables(data, variables, entity, time, freq, context)
    return Description(read, panel.layout, style)


def _figures(values: Array) -> dict[str, float]:
    def moments(values: Array) -> tuple[Array, ...]:
        n = np.count_nonzero(values == values, axis=2)
        means = ratio(np.nansum(values, axis=2), n)
        squares = np.nansum((values - means[..., None]) ** 2, axis=2)
        return n, means, squares, np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)

    parts = [each[0] for each in gather_units(moments, values)]
    n, means, squares, low, high = (each[parts[0] > 0] for each in parts)
    nobs, mean = n.sum(), np.average(means, weights=n)
    within = np.sum(squares, where=low < high)  # a constant's deviations are only rounding
    between = np.sum((means - means.mean()) ** 2) * (np.ptp(means) > 1e-14 * np.abs(mean))
    return {
        "nobs": int(nobs),
        "n_units": len(n),
        "mean_periods": nobs / len(n),
        "mean": mean,
        "sd": _root(within + n @ (means - mean) ** 2 * (between > 0), nobs - 1),
        "sd_between": _root(between, len(n) - 1),
        "sd_within": _root(within, nobs - 1),
        "min": low.min(),
        "max": high.max(),
        "min_between": means.min(),
        "max_between": means.max(),
        "min_within": (low - means).min() + mean,
        "max_within": (high - means).max() + mean,
    }


def _root(squares: float, df: int) -> float:
    return float(np.sqrt(squares / df)) if df else np.nan
