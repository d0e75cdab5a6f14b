"""The fitted long-run relation, evaluated on new data.

New data are a panel, whose units and periods have their own estimated effects; or a *grid*, which
holds values of the regressors alone, and takes the effects at their mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, read_context
from xpanel._utils.messages import Listing, listing, message, option, show
from xpanel._utils.notes import Note, NoteKind, warn
from xpanel.formula.design import Design, build_design
from xpanel.formula.evaluate import DATES_ARE_POINTS, Evaluator, Fitted
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.functions import PARTIAL_SUMS, SHIFTS
from xpanel.formula.identity import calls
from xpanel.formula.spec import ModelSpec, bare
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Categories, Panel, open_panel
from xpanel.panel.weights import Weights
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import Context, stored_design
from xpanel.transforms.series import over_time, summarised

UNFITTED_LEVELS = NoteKind(
    "unfitted_levels",
    "warning",
    "{variable} has no estimate for {levels}, so their predictions are NaN.",
)
UNFITTED_EFFECTS = NoteKind(
    "unfitted_effects",
    "warning",
    "The effect {variable} has no estimate for {levels}, so their predictions are NaN.",
    "Pass effects=False for the regressors' part alone.",
)

_ROW = "<row>"


def predict(record: Record, data: Any, effects: bool, context: Context) -> xr.DataArray:
    """The prediction of each slice, on the dims of `data`. See `Result.predict`."""
    if not record.estimator.predicts:
        raise XPanelError(
            message(
                "{method} offers no predictions. Use result.fitted for the sample, or fit by a "
                "method that does, such as {method='ols'}.",
                method=option(method=record.method),
            )
        )
    context = read_context(context)
    record.require_dates("A prediction")
    layout = record.layout
    predictions = []
    notes: list[Note] = []
    for index in range(layout.n_slices):
        predictor = _Predictor(record, index, context, notes)
        part = _select_slice(data, layout.slice_labels(index))
        grid = _as_grid(part, record)
        if grid is None:
            predictions.append(predictor.on_panel(part, effects))
        else:
            predictions.append(predictor.on_grid(grid, effects))
    distinct = {note.finding: note for note in notes}
    for finding in sorted(distinct):
        warn(distinct[finding])

    first = predictions[0]
    values = np.stack([each.values for each in predictions])
    values = values.reshape(*map(len, layout.batch.values()), *first.shape)
    coords: dict[Any, Any] = {
        **{dim: (dim, labels.rename(None)) for dim, labels in layout.batch.items()},
        **first.coords,
    }
    return xr.DataArray(values, coords, (*layout.batch, *first.dims), record.spec.response.label)


def _select_slice(data: Any, labels: Mapping[str, Any]) -> Any:
    """The data for one slice of the fit. Those without its batch dims serve every slice."""
    if not isinstance(data, xr.Dataset):
        return data
    labels = {dim: label for dim, label in labels.items() if dim in data.dims}
    for dim, label in labels.items():
        if label not in data.get_index(dim):
            raise PanelError(f"The data lack {dim}={show(label)}, which the fit has.")
    return data.sel(labels, drop=True)


@dataclass(frozen=True)
class _Predictor:
    """Predicts from the slice at `index`, and appends what it has to warn of to `notes`."""

    record: Record
    index: int
    context: Mapping[str, Any]
    notes: list[Note]

    @property
    def failed(self) -> bool:
        return self.record.slices[self.index].failed

    def on_panel(self, data: Any, effects: bool, is_grid: bool = False) -> xr.DataArray:
        """Regressors times slopes, plus any `effects`. A spatial model is then solved."""
        record = self.record
        spec = self._long_run_spec(effects)
        panel = _open_on_fitted_calendar(data, spec, record.layout)
        if self.failed:
            return panel.layout.restore(np.full(panel.shape, np.nan))
        design = self._design(spec, panel, is_grid)

        slopes = record.params[self.index][None]  # (unit or 1, term)
        if effects and record.options["pooling"] == "mean_group":
            units = record.layout.units.get_indexer(panel.layout.units)
            slopes = _rows_or_nan(record.arrays["unit_params"][self.index], units)
        total = np.zeros(panel.shape)
        for column in design.plain_columns:
            total = total + slopes[None, :, record.terms.index(column.label), None] * column.values
        for place in range(len(design.effects)):
            total = total + self._effect(design, place)
        total = np.where(design.mask, total, np.nan)
        if spec.spatial:
            by_term = dict(zip(record.terms, record.params[self.index], strict=True))
            total = design.reduced_form(np.asarray(total), by_term)
        return panel.layout.restore(total)

    def on_grid(self, grid: pd.DataFrame, effects: bool) -> xr.DataArray:
        """Regressors times slopes, plus the mean of any `effects`."""
        rows = _grid_as_panel(grid, self.record)
        values = self.on_panel(rows, effects=False, is_grid=True).to_numpy().ravel()
        if effects and self.record.spec.effects and not self.failed:
            values = values + _mean_effect(self.record.one_slice(self.index), self.context)
        return xr.DataArray.from_series(pd.Series(values, grid.index))

    def _long_run_spec(self, effects: bool) -> ModelSpec:
        """The part of the model that a prediction uses."""
        record, spec = self.record, self.record.spec
        if not effects:
            spec = replace(spec, effects=())
        elif len(record.effects) < len(spec.effects):
            raise XPanelError(
                "This mean-group fit removed time effects by period means and has no estimate of "
                "them. Pass effects=False."
            )
        if record.corrects_errors and not self.failed:
            # Stationary controls are no part of the long run.
            meaning = stored_design(record.one_slice(self.index), self.context).meaning
            terms = tuple(term for term in spec.plain_terms if not meaning.is_declared(term))
            spec = replace(spec, terms=terms)
        return spec

    def _design(self, spec: ModelSpec, panel: Panel, is_grid: bool) -> Design:
        """The regressors on new data, with the scales, levels, constants and weights of the fit."""
        record, layout = self.record, self.record.layout
        state = {"time origin": layout.calendar.origin, **(record.slices[self.index].state or {})}
        state[DATES_ARE_POINTS] = "codings" not in state  # Earlier releases kept no codings.
        stored: dict[str, Any] = {
            name: Weights(matrix, layout.units)
            for (name, dim), matrix in record.weights.items()
            if not dim
        }
        stored |= state.get("constants", {})
        # The new data outrank what was stored, and the user's context outranks both.
        context = {name: each for name, each in stored.items() if name not in panel.names}
        context |= self.context

        own_data = stored_panel(record.one_slice(self.index))
        fitted = Fitted(Evaluator(own_data, stored | dict(self.context), dict(state)), is_grid)
        design = build_design(spec, panel, context, state, with_response=False, fitted=fitted)
        self._require_fitted_starts(design)
        design = self._without_unfitted_levels(design)
        for column in design.plain_columns:
            if column.label not in record.terms:
                raise PanelError(
                    f"{column.label} is no term of the fit. Has a variable changed its type?"
                )
        return design

    def _require_fitted_starts(self, design: Design) -> None:
        """A partial sum counts from each unit's own first period, which new data must not move."""
        for factor in design.spec.regressor_factors:
            if not calls(factor.code, *PARTIAL_SUMS):
                continue
            fitted_panel = stored_panel(self.record.one_slice(self.index))
            starts = _starts(Evaluator(fitted_panel, design.evaluator.context, {}), factor.code)
            units = self.record.layout.units.get_indexer(design.layout.units)
            fitted_starts = _rows_or_nan(starts[:, None], units)[:, 0]
            # A new unit's gap is NaN, which does not count.
            moved = np.abs(_starts(design.evaluator, factor.code) - fitted_starts) > 0
            if moved.any():
                raise PanelError(
                    f"{factor.label} counts from each unit's first period, so new data must begin "
                    f"where the fitted did. They do not for {design.layout.name_units(moved)}."
                )

    def _without_unfitted_levels(self, design: Design) -> Design:
        """Leave out the cells whose level of a categorical has no coefficient.

        Those are new periods, and levels that the fit's data had but its sample did not. Any other
        new level is a mistake, and stays for the design to refuse.
        """
        evaluator = design.evaluator
        for code, fitted_levels in evaluator.state.get("levels", {}).items():
            value = design.values.get(code)
            if not isinstance(value, Categories):
                continue
            unfitted = ~value.levels.isin(fitted_levels)
            if unfitted.any() and not set(variables(tree_of(code))) <= evaluator.clock:
                original = Evaluator(stored_panel(self.record), evaluator.context, {}).value(code)
                unfitted &= value.levels.isin(getattr(original, "levels", []))
            cells = np.isin(value.codes, np.flatnonzero(unfitted))
            if (cells & design.mask).any():
                design = design.restricted(~cells)
                levels = _listed(value.levels[unfitted])
                self.notes.append(UNFITTED_LEVELS(variable=bare(code), levels=levels))
        return design

    def _effect(self, design: Design, place: int) -> Array:
        """One of the fit's effects on the new cells; NaN at a level that the fit did not have."""
        record, named = self.record, design.effects[place]
        used, labels = named.level_labels()
        fitted_labels = _with_numbered_periods(record.effects[place].labels, record.layout)
        rows = fitted_labels.get_indexer(_with_numbered_periods(labels, design.layout))
        if (rows < 0).any():
            unseen = labels[rows < 0]
            if unseen.nlevels == 1:
                unseen = unseen.get_level_values(0)
            name = named.spec.group_label
            self.notes.append(UNFITTED_EFFECTS(variable=name, levels=_listed(unseen)))

        by_level = np.full((named.effect.levels.max() + 1, len(named.effect.columns)), np.nan)
        by_level[used] = _rows_or_nan(record.effect_values(place, [self.index])[0], rows)
        by_column = np.moveaxis(by_level[named.effect.levels], -1, 0)
        pairs = zip(by_column, named.effect.columns, strict=True)
        return np.asarray(sum(coefficients * column for coefficients, column in pairs))


def _open_on_fitted_calendar(data: Any, spec: ModelSpec, fitted: Layout) -> Panel:
    """New data as a panel with the fit's roles, whose periods are counted as the fit's are."""
    roles, calendar = fitted.roles, fitted.calendar
    codes = [factor.code for factor in spec.regressor_factors]
    codes += [slope for effect in spec.effects for slope in effect.slopes]
    names = [name for code in codes for name in variables(tree_of(code))]
    names += [group for effect in spec.effects for group in effect.groups]
    panel = open_panel(data, names, roles.entity, roles.time, calendar.freq)
    if panel.layout.calendar.is_dated != calendar.is_dated:
        raise PanelError(
            f"The fit has periods such as {calendar.label(0)}, and these data such as "
            f"{panel.layout.calendar.label(0)}. Give both as dates, or both as numbers."
        )
    aligned = calendar.align(panel.layout.calendar, roles.time)
    return replace(panel, layout=replace(panel.layout, calendar=aligned))


def _starts(evaluator: Evaluator, code: str) -> Array:
    """The first period in which each unit has a value of `code`; NaN if it has none."""
    layout = evaluator.panel.layout
    seen = ~np.isnan(np.asarray(over_time(evaluator.numbers(code), layout))[0])
    first = np.where(seen.any(axis=1), seen.argmax(axis=1), np.nan)
    return np.broadcast_to(first, layout.n_units)


def _with_numbered_periods(labels: pd.MultiIndex, layout: Layout) -> pd.MultiIndex:
    """Labels with periods as numbers, so that a quarter's first and last day are the same."""
    time, calendar = layout.roles.time, layout.calendar
    if time not in labels.names:
        return labels
    periods = labels.levels[labels.names.index(time)]
    positions = calendar.positions[calendar.labels.get_indexer(periods)]
    return labels.set_levels(np.round(calendar.origin / calendar.step + positions, 1), level=time)


def _rows_or_nan(table: Array, rows: Array) -> Array:
    """Rows of `table`, and NaN for the row -1, which is how pandas marks a label that it lacks."""
    return np.asarray(np.vstack([table, np.full(table.shape[1], np.nan)])[rows])


def _listed(labels: pd.Index) -> Listing:
    return Listing(list(labels), map(show, labels))


def _as_grid(data: Any, record: Record) -> pd.DataFrame | None:
    """The data as a frame, if they hold regressors alone, with no units and no periods."""
    keys, names = set(record.layout.roles.keys), set(record.spec.names)
    if isinstance(data, xr.DataArray | pd.Series) and data.name is not None:
        data = data.to_dataset() if isinstance(data, xr.DataArray) else data.to_frame()
    if isinstance(data, xr.Dataset):
        if keys & {*data.dims, *data.variables} or not set(data.variables) <= names:
            return None
        # A variable over all dims gives a row to each combination, even of bare coordinates.
        crossed = data.assign({_ROW: sum(xr.ones_like(data[dim], float) for dim in data.dims)})
        frame = crossed.to_dataframe().drop(columns=_ROW)
        return frame.assign(**{str(d): frame.index.get_level_values(d) for d in crossed.coords})
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise PanelError(
                f"A grid needs equally many values of each variable: {error}."
            ) from None
    if not isinstance(data, pd.DataFrame) or keys & {*data.columns, *data.index.names}:
        return None
    return data if set(data.columns) <= names else None


def _grid_as_panel(grid: pd.DataFrame, record: Record) -> pd.DataFrame:
    """A long frame in which each row of the grid is a unit of its own, in one period."""
    spec, roles = record.spec, record.layout.roles
    panel_names = {*roles.keys, *roles.time_names, "entity"}
    needs_panel = [term.label for term in spec.spatial]
    in_regressors: set[str] = set()
    for factor in spec.regressor_factors:
        names = set(variables(tree_of(factor.code)))
        in_regressors |= names
        if names & panel_names or calls(factor.code, *SHIFTS, *PARTIAL_SUMS, "slag"):
            needs_panel.append(factor.label)
    if needs_panel:
        raise PanelError(
            f"{needs_panel[0]} needs units and periods. Give the data {listing(roles.keys)}."
        )

    in_effects: set[str] = set()
    for effect in spec.effects:
        in_effects.update(effect.groups, *(variables(tree_of(slope)) for slope in effect.slopes))
    unused = sorted((in_effects - in_regressors) & set(grid.columns))
    if unused:
        raise PanelError(
            f"A grid takes the effects at their mean, so {unused[0]!r} would have no part in the "
            f"prediction. Leave it out, or give the data {listing(roles.keys)} too."
        )

    keys: dict[str, Any] = dict.fromkeys(roles.entity, 0)
    keys[roles.entity[0]] = np.arange(len(grid))
    keys[roles.time] = record.layout.calendar.labels[0]
    return grid.reset_index(drop=True).assign(**keys)


def _mean_effect(record: Record, context: Context) -> float:
    """What the regressors leave of one slice's response, on average over the fit's sample."""
    design = stored_design(record, context).restricted(~np.isnan(record.resids))
    # The stationary controls of an error-correction fit are no part of its long run.
    by_term = dict(zip(record.terms, record.params[0], strict=True))
    slopes = np.array([[[by_term.get(column.label, 0.0) for column in design.regressors]]])
    _, _, mean = summarised(design.response_less(slopes), design.mask)[0]
    return float(mean)
