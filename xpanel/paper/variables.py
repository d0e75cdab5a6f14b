"""The variables that a table is asked to list."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xpanel.arrays import Array
from xpanel.errors import PanelError, XPanelError, read_context
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.idioms import refuse_shadowed_aliases
from xpanel.formula.named import code_of
from xpanel.panel.calendar import Freq
from xpanel.panel.panel import Categories, Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.results.tables.cells import names
from xpanel.transforms.blocks import map_units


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
