"""The leads and lags of the I(1) regressors' differences."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import MixedSlicesError, PanelError
from xpanel._utils.messages import count
from xpanel.formula.design import Design
from xpanel.formula.spec import LeadsLags, bare
from xpanel.transforms import series
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect, shared_by_all, unit_specific


def short_run_terms(
    design: Design, changes: list[Array], order: LeadsLags
) -> tuple[Design, Effect]:
    """The leads and lags of `changes` as an effect, and the design trimmed to where they exist."""
    _, n_units, n_periods = design.shape
    if order.lags + order.leads + 1 >= n_periods:
        raise PanelError(
            f"{count(order.lags, 'lag')}, {count(order.leads, 'lead')} and the difference leave "
            f"none of the panel's {n_periods} periods. Use fewer leads and lags."
        )
    if order.system:
        changes = _of_every_unit(design, changes, order)
    window = range(-order.leads, order.lags + 1)
    columns = [column for change in changes for column in series.shifts(change, window)]

    def with_window(mask: Array, changes: list[Array]) -> Array:
        known = series.all_observed(np.ones_like(mask), changes)
        known = np.pad(known, ((0, 0), (0, 0), (order.lags, order.leads)))
        for start in range(len(window)):
            mask = mask & known[..., start : start + n_periods]
        return mask

    trimmed = design.restricted(map_units(with_window, design.mask, changes))
    return trimmed, (shared_by_all if order.common else unit_specific)(n_units, columns)


def describe_short_run(bases: list[str], order: LeadsLags) -> str:
    sharing = "common to all units" if order.common else "specific to each unit"
    whose = " of every unit" if order.system else ""
    return (
        f"{count(order.lags, 'lag')}, {count(order.leads, 'lead')} and the current value of the "
        f"difference of {', '.join(map(bare, bases))}{whose}; "
        f"coefficients {sharing}"
    )


def _of_every_unit(design: Design, changes: list[Array], order: LeadsLags) -> list[Array]:
    if (design.units != design.units[:1]).any():
        raise MixedSlicesError("their units")
    units = np.flatnonzero(design.units[0])
    n_series = sum(1 if change.shape[1] == 1 else len(units) for change in changes)
    needed = (order.lags + order.leads + 1) * n_series + 1
    remaining_periods = int(design.periods.max()) - order.lags - order.leads - 1
    if needed >= remaining_periods:
        raise PanelError(
            f"system=True gives each unit up to {needed:,} coefficients, but only "
            f"{remaining_periods} periods are left to fit them. Use each unit's own leads and "
            "lags: leave out system=True."
        )
    design.require_balanced("system=True")
    return [
        change[:, unit : unit + 1]
        for change in map(np.asarray, changes)
        for unit in (units if change.shape[1] > 1 else [0])
    ]
