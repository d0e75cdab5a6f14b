"""The series that a test is given, and their preparation: units left out, and time effects removed.

Values are ``(batch, unit, time)`` and NaN where missing. Masks of units are ``(batch, unit)``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import in_python, message
from xpanel._utils.notes import Report
from xpanel.diagnostics.core.unit_regression import deterministics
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
from xpanel.transforms.effects import by_period, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import common_path, masked, unit_ranges

# The name under which a panel holds values that have none of their own.
_VALUES = "<values>"
# A unit whose range is below this share of the scale of its data has only rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Series:
    """One variable of a panel. `read` gives its values in a group of the panel's slices.

    `record` is the fit, if the series is its residuals.
    """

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
    """The series that `x` stands for: an expression on `data`, a fit's residuals or a DataArray.

    With `less_factors`, residuals are cleared of any factors that the fit estimated.
    """
    if isinstance(x, str):
        if data is None:
            raise XPanelError(f"Pass the data in which to evaluate {x!r} as the second argument.")
        return _expression(x, data, entity, time, freq, context or {})
    if data is not None:
        raise XPanelError(
            "Data go with an expression in text. Pass options by name, as in test='cd'."
        )
    if isinstance(x, Record):
        return _residuals(x, less_factors)
    if isinstance(x, xr.DataArray):
        return _variable(x, entity, time, freq)
    raise PanelError(
        f"A test takes a DataArray, a result, or text and data, not {type(x).__name__}."
    )


def _expression(
    text: str, data: Any, entity: Entity, time: str | None, freq: Freq, context: Mapping[str, Any]
) -> Series:
    code = code_of(text, getattr(data, "variables", getattr(data, "columns", ())))
    refuse_shadowed_aliases(text, context)

    def read(group: Panel) -> Array:
        values = Evaluator(group, context, {}).numbers(code)
        return without_rounding_error(np.broadcast_to(values, group.shape))

    return Series(code, open_panel(data, list(variables(tree_of(code))), entity, time, freq), read)


def _variable(x: xr.DataArray, entity: Entity, time: str | None, freq: Freq) -> Series:
    name = "the variable" if x.name is None else str(x.name)
    if x.ndim == 1 and entity is None:  # A single time series is a panel of one unit.
        entity, time = "<series>", str(x.dims[0])
        x = x.reset_coords(drop=True).expand_dims(entity)

    def read(group: Panel) -> Array:
        values = group.get(_VALUES)
        if isinstance(values, Categories):
            raise PanelError(f"{name} holds text or categories, not numbers.")
        require_finite(values, name, group.layout)
        return without_rounding_error(np.broadcast_to(values, group.shape))

    return Series(name, open_panel(x.to_dataset(name=_VALUES), [_VALUES], entity, time, freq), read)


def _residuals(record: Record, less_factors: bool) -> Series:
    instead = ", or pass result.resids to test them as they are"
    record.require_unweighted("A test of the residuals", instead)
    resids = _residuals_less_factors(record) if less_factors else record.resids
    name = f"the residuals of {record.formula}"
    if record.subset:
        name += f", where {record.subset}"

    def read(group: Panel) -> Array:
        return without_rounding_error(cast(Array, group.get(_VALUES)), record.fitted[group.slices])

    return Series(name, stored_panel(record, inputs={_VALUES: Input(resids)}), read, record)


def has_factors(record: Record) -> bool:
    """Whether a fit estimated any common factor."""
    return "factors" in record.arrays and record.arrays["factors"].size > 0


def _residuals_less_factors(record: Record) -> Array:
    """The factor FM estimators count their factors as part of the error, so project them out."""
    if not has_factors(record):
        return record.resids
    resids, factors = np.asarray(record.resids), record.array("factors")
    mask = ~np.isnan(resids) & ~np.isnan(factors[:, None, :, 0])
    columns = list(np.moveaxis(np.nan_to_num(factors), -1, 0)[:, :, None])
    cleared = Projection(mask, [unit_specific(resids.shape[1], columns)]).residuals([resids])
    # In a batch, some slices may have no factors.
    has_none = np.isnan(factors).all(axis=(1, 2), keepdims=True)
    return np.where(has_none, resids, np.where(mask, cleared[..., 0], np.nan))


def errors_with_factors(record: Record, context: Mapping[str, Any] | None) -> Series:
    """A fit's response less the regressors' part and each unit's own effects.

    Unlike the residuals, these still have whatever time effects, averages or factors removed.
    """
    if record.estimator.explains != "levels":
        raise XPanelError(
            "CD* takes a fit's errors in levels, and this fit is of transformed data. Use "
            "test='cdw', or pass the transformed series."
        )

    resids = np.asarray(record.resids)

    def read(group: Panel) -> Array:
        design = build_design(record.spec, group, remembered(record, context))
        labels = [column.label for column in design.regressors]
        slopes = record.params[:, None]
        if record.options["pooling"] == "mean_group":
            slopes = record.arrays["unit_params"]
        if np.isnan(record.params[group.slices]).any() or not set(labels) <= set(record.terms):
            raise PanelError("This fit has no slope for some regressor. Use test='cdw'.")
        slopes = slopes[group.slices][..., [record.terms.index(label) for label in labels]]
        mask = ~np.isnan(resids[group.slices])
        own = [named.effect for named in design.effects if named.effect.is_unit_specific]
        errors = Projection(mask, own).residuals([design.response_less(np.nan_to_num(slopes))])
        fitted = record.fitted[group.slices]
        return without_rounding_error(np.where(mask, errors[..., 0], np.nan), fitted)

    return Series(f"the errors of {record.formula}", stored_panel(record), read, record)


# Units and their periods.


def count_observed(values: Array) -> Array:
    """Each unit's number of observed periods, in a block of units that is in memory."""
    return np.count_nonzero(~np.isnan(values), axis=2)


def observed_periods(values: Array) -> Array:
    """`count_observed` for a whole panel, which may be in Dask chunks."""
    return gather_units(count_observed, values)


def mean_length(periods: Array) -> int:
    """The mean number of periods of the units that have any, rounded down."""
    return shared_choice(periods.sum(axis=1) // np.count_nonzero(periods, axis=1), "length")


def only_units(values: Array, kept: Array) -> Array:
    """`values`, missing for the units that are not `kept`."""
    if kept.all():
        return values
    return values + np.where(kept, 0.0, np.nan)[..., None]


def without_constant_units(values: Array) -> Array:
    """`values`, missing for constant units, which would seem to move once a mean is removed."""
    low, high = unit_ranges([values], ~np.isnan(values))
    return only_units(values, (low < high)[..., 0])


def without_rounding_error(values: Array, fitted: Array | None = None) -> Array:
    """`values`, with zeros for the units that vary only by rounding, so that tests leave them out.

    Such are the residuals of a constant response, or of any exact fit. Tests scale each unit by its
    own variation, and would take them for data. They are told by the unit's `fitted` values, if
    there are any, or by the range of the median unit.
    """
    columns = [values] if fitted is None else [values, fitted]
    low, high = unit_ranges(columns, ~np.isnan(values))
    ranges = (high - low)[..., 0]
    varies = ranges > 0
    scale = np.ma.median(np.ma.array(ranges, mask=~varies), axis=1, keepdims=True).filled(0)
    if fitted is not None:
        scale = np.fmax(-low, high)[..., 1]
    is_rounding = varies & (ranges <= _ROUNDING * scale)
    return values * ~is_rounding[..., None] if is_rounding.any() else values


def balanced_span(
    values: Array, used: Array, panel: Panel, subject: str, instead: str
) -> tuple[Array, slice]:
    """The `used` units alone, from their first period to their last; and that span.

    They must be complete in it. Otherwise the error says that `subject` needs a balanced panel, and
    what to use `instead`.
    """
    if panel.is_out_of_core:
        raise needs_memory(subject)
    values = np.broadcast_to(values, panel.shape)
    known = ~np.isnan(values) & used[..., None]
    seen = np.asarray(known.any(axis=1))
    first = shared_choice(seen.argmax(axis=1), "their first period")
    stop = seen.shape[1] - shared_choice(seen[:, ::-1].argmax(axis=1), "their last period")
    n_units = shared_choice(used.sum(axis=1), "their number of units")
    holes = ~known & used[..., None]
    holes[..., :first] = holes[..., stop:] = False
    if holes.any():
        raise PanelError(
            message(
                "{subject} needs every unit in every period, but these are missing: {cells}. Keep "
                "the complete units{how}, after selecting a span without gaps; or use {instead}.",
                subject=subject,
                cells=panel.layout.name_cells(holes),
                how=in_python(" with xp.balance(panel)"),
                instead=instead,
            )
        )
    return values[used][:, first:stop].reshape(len(values), n_units, -1), slice(first, stop)


def on_all_units(values: Array, used: Array) -> Array:
    """Figures of the `used` units alone, put back among all units with zeros for the others."""
    whole = np.zeros(used.shape, values.dtype)
    whole[used] = values.ravel()
    return whole


# Time effects. In a balanced panel, removing them subtracts period means. Otherwise those would
# jump as units enter and leave, and the remedy depends on whether the null is I(1) or stationary.


def less_common_path(series: list[Array]) -> list[Array]:
    """For an I(1) null: each series less its cumulated mean change, on the first one's cells."""
    mask = ~np.isnan(series[0])
    return [each - common_path(each, mask) for each in series]


def less_period_effects(values: Array, mask: Array, trend: str) -> Array:
    """For a stationary null: the residuals on period effects and each unit's own terms."""
    known = mask & ~np.isnan(values)
    residuals = effects_projection(known, trend, time_effects=True).residuals([values])[..., 0]
    return masked(residuals, known)


def effects_projection(mask: Array, trend: str, time_effects: bool) -> Projection:
    """The projection off each unit's deterministic terms, and perhaps off period effects."""
    _, n_units, n_periods = mask.shape
    own = deterministics(trend, n_periods)
    effects = [unit_specific(n_units, own)] if own else []
    if time_effects:
        effects.append(by_period(n_units, n_periods))
    return Projection(mask, effects)


def record_period_means(report: Report) -> None:
    """Record that time effects were removed before the test."""
    report.setting("period_means", "subtracted", subtracted=True)
