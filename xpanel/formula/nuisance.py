"""The nuisance terms of a model: what is removed from the data before the slopes are estimated.

A *path* is a deterministic series that the model absorbs, such as a unit's constant, a trend or a
break: adding one to a linear regressor changes no slope. The *short-run terms* of dynamic OLS are
the leads and lags of the I(1) regressors' differences.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import MixedSlicesError, PanelError
from xpanel._utils.messages import count
from xpanel.formula.design import Design
from xpanel.formula.spec import LeadsLags, Term, bare
from xpanel.panel.panel import Categories
from xpanel.transforms import series
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.series import difference, over_time


def absorbed_paths(design: Design, own_slopes: bool = False) -> list[Effect]:
    """The effects, and the trends, breaks and period dummies among the regressors.

    With `own_slopes`, each unit has its own coefficients on those regressors.
    """
    _, n_units, n_periods = design.shape
    paths = [named.effect for named in design.effects]
    if any(is_period_dummies(term, design) for term in design.spec.plain_terms):
        paths.append(by_period(n_units, n_periods))
    columns = _trends_and_breaks(design)
    if columns:
        as_effect = unit_specific if own_slopes else shared_by_all
        paths.append(as_effect(n_units, columns))
    return paths


def absorbed_changes(design: Design, own_slopes: bool = False) -> list[Effect]:
    """What `absorbed_paths` can add to the difference of a regressor."""
    changes = []
    for path in absorbed_paths(design, own_slopes):
        if path.is_by_period:
            changes.append(path)
            continue
        if 1 < path.n_cells <= tuning.MAX_REGIMES_CLEARED_FROM_DIFFERENCES:
            # Levels that change over time, as regimes do, are written out so as to be differenced.
            dummies = [1.0 * (path.cells == cell) for cell in range(path.n_cells)]
            path = Effect(
                path.groups, tuple(d * column for d in dummies for column in path.columns)
            )
        steps = [_steps(column, design) for column in path.columns if column is not ONE]
        if steps:
            changes.append(replace(path, columns=tuple(steps)))
    return changes


def are_linear_trends(slopes: Iterable[str], design: Design) -> bool:
    """Whether each of an effect's slopes is on time, or on a stored linear trend."""
    return all(design.meaning.series(slope).is_linear for slope in slopes)


def has_group_trends(design: Design) -> bool:
    """Whether units or groups have a linear trend, as by ``entity[time]`` or ``time:C(g)``."""
    meaning = design.meaning
    slopes = (slope for named in design.effects for slope in named.spec.slopes)
    if any(meaning.series(slope).is_linear for slope in slopes):
        return True
    # A column is labelled otherwise than its term if it is one of several, as for a category.
    terms = [
        c.term for c in design.plain_columns if isinstance(c.term, Term) and c.label != c.term.label
    ]
    return any(map(meaning.is_linear_trend, terms))


def has_unit_paths(design: Design, own_slopes: bool = False) -> bool:
    """Whether each unit has more of its own than a constant: a trend, a break or a loading."""
    own = (named.effect for named in design.effects if named.effect.is_unit_specific)
    if any(each.cells is not None or each.columns[-1] is not ONE for each in own):
        return True
    # Pooled regressors can also give each unit a path, as time:C(entity) does with its N - 1.
    n_needed = 1 if own_slopes else max(design.units.sum(axis=1).max() - 1, 2)
    return len(_trends_and_breaks(design)) >= n_needed


def _trends_and_breaks(design: Design) -> list[Array]:
    """The columns of the regressors that are paths, other than period dummies."""
    return [
        column.values
        for column in design.plain_columns
        if isinstance(column.term, Term) and design.meaning.is_path(column.term)
        if not is_period_dummies(column.term, design)
    ]


def is_period_dummies(term: Term, design: Design) -> bool:
    """Whether a term is a category with a level of its own for each period, as C(time) is."""
    value = design.values[term.factors[0].code] if len(term.factors) == 1 else None
    if not isinstance(value, Categories) or value.codes.shape[1] > 1:
        return False
    return len(value.levels) >= len(design.layout.calendar.labels)


def _steps(column: Array, design: Design) -> Array:
    """A column's differences. A first period, which a known start keeps, gets the next one's."""

    def filled(steps: Array) -> Array:
        return np.nan_to_num(np.where(np.isnan(steps), np.roll(steps, -1, axis=2), steps))

    return map_units(filled, difference(over_time(column, design.layout)))


# -------------------- Leads and lags


def short_run_terms(
    design: Design, changes: list[Array], order: LeadsLags
) -> tuple[Design, Effect]:
    """The design trimmed to where the leads and lags of `changes` exist, and their effect.

    Each of `changes` is the difference of an I(1) regressor, ``(batch, unit, time)``. The effect
    has its values from ``t + leads`` back to ``t - lags``.
    """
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
    as_effect = shared_by_all if order.common else unit_specific
    return trimmed, as_effect(n_units, columns)


def describe_short_run(bases: list[str], order: LeadsLags) -> str:
    """The short-run terms in words, for a summary."""
    sharing = "common to all units" if order.common else "specific to each unit"
    whose = " of every unit" if order.system else ""
    return (
        f"{count(order.lags, 'lag')}, {count(order.leads, 'lead')} and the current value of the "
        f"difference of {', '.join(map(bare, bases))}{whose}; "
        f"coefficients {sharing}"
    )


def _of_every_unit(design: Design, changes: list[Array], order: LeadsLags) -> list[Array]:
    """For ``system=True``: each unit's differences as series that are common to all units."""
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
    columns = []
    for change in map(np.asarray, changes):
        if change.shape[1] == 1:  # already common to all units
            columns.append(change)
        else:
            columns += [change[:, unit : unit + 1] for unit in units]
    return columns
