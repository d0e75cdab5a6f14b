"""The user's observation weights: read, checked, and put on a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import count, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Options
from xpanel.formula.design import Design
from xpanel.formula.parser import code_of, names_in
from xpanel.panel.panel import Panel
from xpanel.panel.weights import Weights
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import unit_ranges

# Beyond this ratio, the effects of lightly weighted units are lost in the rounding of the others.
WIDEST_RATIO = 1e10

FEW_EFFECTIVE_UNITS = NoteKind(
    "few_effective_units",
    "warning",
    "The weights are so unequal that the {n_units:,} units count as {effective:.1f} equal ones, so "
    "the standard errors can be far too small.",
    "Use {cov='robust'}.",
    "A few units have most of the weight: the standard errors can be far too small.",
)
CHANGING_WEIGHTS = NoteKind(
    "changing_weights",
    "warning",
    "The weights vary by {variation:.0%} within units, but these standard errors take them as slow "
    "to change.",
    "Use {cov='robust'}.",
    "The weights vary within units, which these standard errors do not allow for.",
)


def read_weights_option(given: Any) -> str:
    """The text of ``weights=``. Users of other programs pass arrays, or a spatial matrix."""
    if isinstance(given, str):
        return given
    is_square = getattr(given, "ndim", 0) == 2 and given.shape[0] == given.shape[1]
    if is_square or isinstance(given, Weights) or hasattr(given, "neighbors"):
        raise _spatial_matrix("W", ", and pass context={'W': W}")
    raise XPanelError(
        message(
            "{weights=} is the name of a variable or an expression, as in {weights='pop'}, not a "
            "{kind}. Add the weights to the data, where they have labels.",
            kind=type(given).__name__,
        )
    )


def refuse_spatial_matrix(text: str, panel: Panel, context: Mapping[str, Any]) -> None:
    """Refuse a spatial matrix as ``weights=``: its columns would be taken for a batch dim."""
    layout, source = panel.layout, panel.source
    for name in names_in(text):
        given = context.get(name)
        if isinstance(source, xr.Dataset) and name in source.variables:
            given = source[name]
        if isinstance(given, xr.DataArray):
            others = [dim for dim in given.dims if dim not in layout.roles.keys]
            is_matrix = layout.roles.time not in given.dims and any(
                set(given.get_index(dim)) == set(level) for dim in others for level in layout.levels
            )
        else:
            is_matrix = isinstance(given, Weights) or getattr(given, "ndim", 0) == 2
        if is_matrix:
            raise _spatial_matrix(name)


def _spatial_matrix(name: str, how: str = "") -> XPanelError:
    return XPanelError(
        message(
            "{weights=} gives each observation a weight, as in {weights='pop'}. For a spatial "
            "weights matrix, add spatial({name}) to the formula{how}.",
            name=name,
            how=how,
        )
    )


def with_weights(design: Design, text: str) -> Design:
    """The design with these weights, and without the observations whose weight is zero."""
    layout = design.layout
    values = design.evaluator.numbers(code_of(text, design.evaluator.panel.names))
    for problem, flagged in (("missing", np.isnan(values)), ("negative", values < 0)):
        if flagged.any() and (flagged & design.mask).any():
            cells = flagged & design.mask
            raise PanelError(
                f"The weight {text} is {problem} for {layout.name_cells(cells)}. Correct these "
                "values, or set them to zero to leave those observations out."
            )
    design = design.restricted(values > 0)
    if not design.periods.any(axis=1).all():
        raise PanelError(f"The weight {text} is zero throughout the sample.")

    low, high = (each[..., 0] for each in unit_ranges([values], design.mask))
    least, most = np.nanmin(low, axis=1, keepdims=True), np.nanmax(high, axis=1, keepdims=True)
    if (least * WIDEST_RATIO < most).any():
        cells = design.mask & (values * WIDEST_RATIO < most[..., None])
        raise PanelError(
            f"The largest weight is over {WIDEST_RATIO:.0e} times that of "
            f"{layout.name_cells(cells)}, which rounding would swamp. Set such weights to zero."
        )
    if not (low < high).any():  # one weight for each unit
        return replace(design, given_weights=np.where(design.periods > 0, high / most, 1.0))

    def on_the_sample(values: Array, mask: Array) -> Array:
        return np.where(mask, values / most[..., None], 1.0)

    return replace(design, given_weights=map_units(on_the_sample, values, design.mask))


def describe_weights(design: Design, n_zero: Array, options: Options, report: Report) -> None:
    """Record the weights of the sample that was finally used, and check them against ``cov=``."""
    weights = design.row_weights
    assert weights is not None

    def left_out(index: int) -> str:
        return (
            f"; zero for {count(n_zero[index], 'observation')}, left out" if n_zero[index] else ""
        )

    report.setting(
        "weights",
        "{weights}, as analytic weights with a mean of one{left_out}",
        weights=options.weights,
        left_out=left_out,
        n_zero=n_zero,
    )

    totals, n_units = design.unit_totals(weights), design.units.sum(axis=1)
    effective = totals.sum(axis=1) ** 2 / np.vecdot(totals, totals)  # Kish's effective number
    are_few = effective < np.minimum(tuning.FEW_EFFECTIVE_UNITS, n_units / 2)
    report.add(
        FEW_EFFECTIVE_UNITS, are_few & options.cov.clustered, n_units=n_units, effective=effective
    )
    if weights.ndim == 3 and options.cov.long_run:
        # The coefficient of variation about each unit's mean weight.
        squares = gather_units(lambda w, mask: np.vecdot(w * mask, w), weights, design.mask)
        squares_of_means = ratio(totals**2, design.periods).sum(axis=1)
        variation = np.sqrt(np.maximum(squares.sum(axis=1) / squares_of_means - 1, 0))
        report.add(CHANGING_WEIGHTS, variation > tuning.MAX_WEIGHT_VARIATION, variation=variation)
