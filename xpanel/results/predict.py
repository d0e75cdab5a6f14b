"""New data that hold values of the regressors alone, with no units and no periods.

The fitted long-run relation, evaluated on new data.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, read_context
from xpanel._utils.messages import listing, show
from xpanel._utils.notes import warn
from xpanel.formula.design import Design, build_design
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import PARTIAL_SUMS, SHIFTS
from xpanel.formula.identity import calls
from xpanel.formula.spec import bare
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Categories, open_panel
from xpanel.panel.weights import Weights
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import stored_design
from xpanel.transforms.series import over_time, summarised

_ROW = "<row>"


def bare_grid(data: Any, record: Record) -> pd.DataFrame | None:
    """The data as a frame, if they hold regressors alone, with no units and no periods."""
    keys, spec = set(record.layout.roles.keys), record.spec
    if isinstance(data, xr.DataArray | pd.Series) and data.name is not None:
        data = data.to_dataset() if isinstance(data, xr.DataArray) else data.to_frame()
    if isinstance(data, xr.Dataset):
        if keys & {*data.dims, *data.variables} or not set(data.variables) <= set(spec.names):
            return None
        table = data.assign({_ROW: sum(xr.ones_like(data[d], float) for d in data.dims)})
        data = table.to_dataframe().drop(columns=_ROW)
        return data.assign(**{str(d): data.index.get_level_values(d) for d in table.coords})
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise PanelError(
                f"A grid needs equally many values of each variable: {error}."
            ) from None
    if not isinstance(data, pd.DataFrame) or keys & {*data.columns, *data.index.names}:
        return None
    return data if set(data.columns) <= set(spec.names) else None


def as_long_frame(grid: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Each row as a unit of its own, in one period."""
    spec, layout, roles = record.spec, record.layout, record.layout.roles
    needs_panel = [term.label for term in spec.spatial] + [
        factor.label
        for factor in spec.regressor_factors
        if calls(factor.code, *SHIFTS, *PARTIAL_SUMS, "slag")
        or set(variables(tree_of(factor.code))) & {*roles.keys, *roles.time_names, "entity"}
    ]
    if needs_panel:
        raise PanelError(
            f"{needs_panel[0]} needs units and periods. Give the data {listing(roles.keys)}."
        )
    read = {name for factor in spec.regressor_factors for name in variables(tree_of(factor.code))}
    in_effects = {
        name for each in spec.effects for slope in each.slopes for name in variables(tree_of(slope))
    }
    in_effects |= {group for each in spec.effects for group in each.groups}
    if unused := sorted((in_effects - read) & set(grid.columns)):
        raise PanelError(
            f"A grid takes the effects at their mean, so {unused[0]!r} would have no part in the "
            f"prediction. Leave it out, or give the data {listing(roles.keys)} too."
        )
    keys = dict.fromkeys(roles.entity, 0) | {roles.entity[0]: np.arange(len(grid))}
    return grid.reset_index(drop=True).assign(**keys, **{roles.time: layout.calendar.labels[0]})


def mean_effect(record: Record, context: Mapping[str, Any]) -> float:
    """What the regressors leave of one slice's response, on average over the fit's sample."""
    design = stored_design(record, context).restricted(record.resids == record.resids)
    # The stationary controls of an error-correction fit are no part of its long run.
    by_term = dict(zip(record.terms, record.params[0], strict=True))
    slopes = np.array([[[by_term.get(column.label, 0.0) for column in design.regressors]]])
    return float(summarised(design.response_less(slopes), design.mask)[0, 2])


def predict(record: Record, data: Any, effects: bool, context: Mapping[str, Any]) -> xr.DataArray:
    layout = record.layout
    context = read_context(context)
    record.require_dates("A prediction")
    predictions = []
    complaints: set[str] = set()
    for index in range(layout.n_slices):
        labels = layout.slice_labels(index)
        part = data
        if isinstance(data, xr.Dataset):
            if absent := [
                d for d, at in labels.items() if d in data.dims and at not in data.get_index(d)
            ]:
                raise PanelError(
                    f"The data lack {absent[0]}={show(labels[absent[0]])}, which the fit has."
                )
            part = data.sel({dim: at for dim, at in labels.items() if dim in data.dims}, drop=True)
        if (grid := bare_grid(part, record)) is not None:
            predictions.append(_predict_grid(record, index, grid, effects, context, complaints))
        else:
            predictions.append(_predict_slice(record, index, part, effects, context, complaints))
    for complaint in sorted(complaints):
        warn(complaint)
    like = predictions[0]
    values = np.stack([each.values for each in predictions])
    shaped = values.reshape(*map(len, layout.batch.values()), *like.shape)
    coords: dict[Any, Any] = {
        **{dim: (dim, labels.rename(None)) for dim, labels in layout.batch.items()},
        **like.coords,
    }
    return xr.DataArray(shaped, coords, (*layout.batch, *like.dims), record.spec.response.label)


def _predict_slice(
    record: Record,
    index: int,
    data: Any,
    effects: bool,
    context: Mapping[str, Any],
    complaints: set[str],
) -> xr.DataArray:
    layout, spec = record.layout, record.spec
    if effects and len(record.effects) < len(spec.effects):
        raise XPanelError(
            "This mean-group fit removed time effects by period means and has no estimate of "
            "them. Pass effects=False."
        )
    spec = spec if effects else replace(spec, effects=())
    if record.corrects_errors and not record.slices[index].failed:
        # Stationary controls are no part of the long run.
        own = stored_design(record.one_slice(index), context).meaning
        spec = replace(spec, terms=tuple(t for t in spec.plain_terms if not own.is_declared(t)))
    codes = [factor.code for factor in spec.regressor_factors]
    codes += [slope for effect in spec.effects for slope in effect.slopes]
    names = [name for code in codes for name in variables(tree_of(code))]
    names += [group for effect in spec.effects for group in effect.groups]
    panel = open_panel(data, names, layout.roles.entity, layout.roles.time, layout.calendar.freq)
    if panel.layout.calendar.is_dated != layout.calendar.is_dated:
        raise PanelError(
            f"The fit has periods such as {layout.calendar.label(0)}, and these data such as "
            f"{panel.layout.calendar.label(0)}. Give both as dates, or both as numbers."
        )
    calendar = layout.calendar.align(panel.layout.calendar, layout.roles.time)
    panel = replace(panel, layout=replace(panel.layout, calendar=calendar))
    if record.slices[index].failed:
        return panel.layout.restore(np.full(panel.shape, np.nan))
    stored = {
        name: Weights(w, layout.units) for (name, dim), w in record.weights.items() if not dim
    }
    state = {"time origin": layout.calendar.origin, **(record.slices[index].state or {})}
    stored = {
        name: each
        for name, each in (stored | state.get("constants", {})).items()
        if name not in panel.names
    }
    design = build_design(spec, panel, stored | dict(context), state, with_response=False)
    _require_fitted_starts(design, record, index)
    design = _without_unfitted_levels(design, record, complaints)
    if changed := [c.label for c in design.plain_columns if c.label not in record.terms]:
        raise PanelError(f"{changed[0]} is no term of the fit. Has a variable changed its type?")

    slopes = record.params[index][None]
    if effects and record.options["pooling"] == "mean_group":
        known = layout.units.get_indexer(panel.layout.units)
        slopes = _looked_up(record.arrays["unit_params"][index], known)
    total = np.zeros(panel.shape)
    for column in design.plain_columns:
        total = total + slopes[None, :, record.terms.index(column.label), None] * column.values
    for place in range(len(design.effects)):
        total = total + _effect(record, index, design, place, complaints)
    total = np.where(design.mask, total, np.nan)
    if spec.spatial:
        by_term = dict(zip(record.terms, record.params[index], strict=True))
        total = design.reduced_form(np.asarray(total), by_term)
    return panel.layout.restore(total)


def _require_fitted_starts(design: Design, record: Record, index: int) -> None:
    """A partial sum counts from each unit's own first period, which new data must not move."""

    def starts(evaluator: Evaluator, code: str) -> Array:
        layout = evaluator.panel.layout
        seen = ~np.isnan(np.asarray(over_time(evaluator.numbers(code), layout))[0])
        first = np.where(seen.any(axis=1), seen.argmax(axis=1), np.nan)
        return np.broadcast_to(first, layout.n_units)

    for factor in design.spec.regressor_factors:
        if calls(factor.code, *PARTIAL_SUMS):
            own = Evaluator(stored_panel(record.one_slice(index)), design.evaluator.context, {})
            known = record.layout.units.get_indexer(design.layout.units)
            fitted = _looked_up(starts(own, factor.code)[:, None], known)[:, 0]
            if (moved := np.abs(starts(design.evaluator, factor.code) - fitted) > 0).any():
                raise PanelError(
                    f"{factor.label} counts from each unit's first period, so new data must begin "
                    f"where the fitted did. They do not for {design.layout.name_units(moved)}."
                )


def _without_unfitted_levels(design: Design, record: Record, complaints: set[str]) -> Design:
    """Periods, and levels that the fit's sample left out, have no coefficient. Others are wrong."""
    for code, fitted in design.evaluator.state.get("levels", {}).items():
        value = design.values.get(code)
        if not isinstance(value, Categories):
            continue
        unfitted = ~value.levels.isin(fitted)
        if unfitted.any() and not set(variables(tree_of(code))) <= design.evaluator.clock:
            own = Evaluator(stored_panel(record), design.evaluator.context, {}).value(code)
            unfitted &= value.levels.isin(getattr(own, "levels", []))
        cells = np.isin(value.codes, np.flatnonzero(unfitted))
        if (cells & design.mask).any():
            design = design.restricted(~cells)
            complaints.add(
                f"{bare(code)} has no estimate for {listing(map(show, value.levels[unfitted]))}, "
                "so their predictions are NaN."
            )
    return design


def _predict_grid(
    record: Record,
    index: int,
    grid: pd.DataFrame,
    effects: bool,
    context: Mapping[str, Any],
    complaints: set[str],
) -> xr.DataArray:
    rows = as_long_frame(grid, record)
    values = _predict_slice(record, index, rows, False, context, complaints).to_numpy().ravel()
    if effects and record.spec.effects and not record.slices[index].failed:
        values = values + mean_effect(record.one_slice(index), context)
    return xr.DataArray.from_series(pd.Series(values, grid.index))


def _looked_up(table: Array, rows: Array) -> Array:
    """Rows of `table`, and NaN for the row -1."""
    return np.asarray(np.vstack([table, np.full(table.shape[1], np.nan)])[rows])


def _effect(record: Record, index: int, design: Design, place: int, complaints: set[str]) -> Array:
    named = design.effects[place]
    used, labels = named.level_labels()
    known = _by_period(record.effects[place].labels, record.layout).get_indexer(
        _by_period(labels, design.layout)
    )
    values = np.full((named.effect.levels.max() + 1, len(named.effect.columns)), np.nan)
    values[used] = _looked_up(record.effect_values(place)[index], known)
    if (known < 0).any():
        unseen = labels[known < 0]
        unseen = unseen.get_level_values(0) if unseen.nlevels == 1 else unseen
        complaints.add(
            f"The effect {named.spec.group_label} has no estimate for {listing(map(show, unseen))}"
            ", so their predictions are NaN. Pass effects=False for the regressors' part alone."
        )
    by_cell = np.moveaxis(values[named.effect.levels], -1, 0)
    return np.asarray(sum(a * b for a, b in zip(by_cell, named.effect.columns, strict=True)))


def _by_period(labels: pd.MultiIndex, layout: Layout) -> pd.MultiIndex:
    """Labels with periods as numbers, so that a quarter's first and last day are the same."""
    time, calendar = layout.roles.time, layout.calendar
    if time not in labels.names:
        return labels
    positions = calendar.positions[
        calendar.labels.get_indexer(labels.levels[labels.names.index(time)])
    ]
    return labels.set_levels(np.round(calendar.origin / calendar.step + positions, 1), level=time)
