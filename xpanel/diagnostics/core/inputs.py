"""The series that a test is given: a DataArray, a result's residuals, or an expression on data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import in_python
from xpanel.formula.design import build_design
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.lexer import refuse_shadowed_aliases
from xpanel.formula.parser import code_of
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.panel import Categories, Panel, open_panel, require_finite
from xpanel.panel.roles import Entity
from xpanel.panel.stored import Input
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import remembered
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection

_VALUES = "<values>"


@dataclass(frozen=True)
class Series:
    """`read` gives a group of slices' values. `record` is the fit, if they are its residuals."""

    name: str
    panel: Panel
    read: Callable[[Panel], Array]
    record: Record | None = None


def open_series(
    x: Any,
    data: Any,
    entity: Entity,
    time: str | None,
    freq: Freq,
    context: Mapping[str, Any] | None,
    less_factors: bool = False,
) -> Series:
    if isinstance(x, str):
        if data is None:
            raise XPanelError(f"Pass the data in which to evaluate {x!r} as the second argument.")
        code = code_of(x, getattr(data, "variables", getattr(data, "columns", ())))
        refuse_shadowed_aliases(x, context or {})
        panel = open_panel(data, list(variables(tree_of(code))), entity, time, freq)
        return Series(
            code,
            panel,
            lambda part: _spread(Evaluator(part, context or {}, {}).numbers(code), part),
        )
    if data is not None:
        raise XPanelError(
            "Data go with an expression in text. Pass options by name, as in test='cd'."
        )
    if isinstance(x, Record):
        record = x
        instead = ", or pass result.resids to test them as they are"
        record.require_unweighted("A test of the residuals", instead)
        resids = _less_factors(record) if less_factors else record.resids
        stored = stored_panel(record, inputs={_VALUES: Input(resids)})
        name = f"the residuals of {record.formula}"
        name += f", where {record.subset}" if record.subset else ""
        return Series(name, stored, lambda part: part.get(_VALUES), record)
    if not isinstance(x, xr.DataArray):
        raise PanelError(
            f"A test takes a DataArray, a result, or text and data, not {type(x).__name__}."
        )
    name = "the variable" if x.name is None else str(x.name)
    if x.ndim == 1 and entity is None:
        x, entity, time = (
            x.reset_coords(drop=True).expand_dims("<series>"),
            "<series>",
            str(x.dims[0]),
        )

    def read(part: Panel) -> Array:
        if isinstance(values := part.get(_VALUES), Categories):
            raise PanelError(f"{name} holds text or categories, not numbers.")
        require_finite(values, name, part.layout)
        return _spread(values, part)

    return Series(name, open_panel(x.to_dataset(name=_VALUES), [_VALUES], entity, time, freq), read)


def with_its_factors(series: Series, context: Mapping[str, Any] | None) -> Series:
    """For a fit, the response less the regressors' part and each unit's own effects."""
    if (record := series.record) is None:
        return series

    def read(part: Panel) -> Array:
        design = build_design(record.spec, part, remembered(record, context))
        labels = [column.label for column in design.regressors]
        slopes = record.params[:, None]
        if record.options["pooling"] == "mean_group":
            slopes = record.arrays["unit_params"]
        if np.isnan(record.params[part.slices]).any() or not set(labels) <= set(record.terms):
            raise PanelError("This fit has no slope for some regressor. Use test='cdw'.")
        slopes = slopes[part.slices][..., [record.terms.index(label) for label in labels]]
        mask = ~np.isnan(np.asarray(record.resids)[part.slices])
        own = [named.effect for named in design.effects if named.effect.is_unit_specific]
        errors = Projection(mask, own).residuals([design.response_less(np.nan_to_num(slopes))])
        return np.where(mask, errors[..., 0], np.nan)

    return Series(f"the errors of {record.formula}", stored_panel(record), read, record)


def _less_factors(record: Record) -> Array:
    """The factor FM estimators count their factors as part of the error."""
    factors = record.arrays.get("factors", np.empty(0))
    if not factors.size:
        return record.resids
    resids = np.asarray(record.resids)
    mask = (resids == resids) & ~np.isnan(factors[:, None, :, 0])
    columns = list(np.moveaxis(np.nan_to_num(factors), -1, 0)[:, :, None])
    cleared = Projection(mask, [unit_specific(resids.shape[1], columns)]).residuals([resids])
    # In a batch, some slices may have no factors.
    has_none = np.isnan(factors).all(axis=(1, 2))[:, None, None]
    return np.where(has_none, resids, np.where(mask, cleared[..., 0], np.nan))


def _spread(values: Array, panel: Panel) -> Array:
    return np.broadcast_to(values, panel.shape)


def observed_periods(values: Array) -> Array:
    return gather_units(lambda values: np.count_nonzero(values == values, axis=2), values)


def only_units(values: Array, kept: Array) -> Array:
    return values if kept.all() else values + np.where(kept, 0.0, np.nan)[..., None]


def balanced_span(
    values: Array, used: Array, panel: Panel, subject: str, instead: str
) -> tuple[Array, slice]:
    """The `used` units over the span of their periods, in which they must be complete."""
    if panel.is_out_of_core:
        raise needs_memory(subject)
    values = np.broadcast_to(values, panel.shape)
    known = (values == values) & used[..., None]
    seen = known.any(axis=1)
    first = shared_choice(seen.argmax(axis=1), "their first period")
    stop = seen.shape[1] - shared_choice(seen[:, ::-1].argmax(axis=1), "their last period")
    n_units = shared_choice(used.sum(axis=1), "their number of units")
    holes = ~known & used[..., None]
    holes[..., :first] = holes[..., stop:] = False
    if holes.any():
        how = in_python(" with xp.balance(panel)")
        raise PanelError(
            f"{subject} needs every unit in every period, but these are missing: "
            f"{panel.layout.name_cells(holes)}. Keep the complete units{how}, after selecting a "
            f"span without gaps; or use {instead}."
        )
    return values[used][:, first:stop].reshape(len(values), n_units, -1), slice(first, stop)


def on_all_units(values: Array, used: Array) -> Array:
    """Figures of the `used` units, with zeros for the others."""
    whole = np.zeros(used.shape, values.dtype)
    whole[used] = values.ravel()
    return whole
