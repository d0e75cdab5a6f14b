"""The paths that a model absorbs: adding one to a linear regressor changes no slope."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from xpanel.arrays import ONE, Array
from xpanel.formula.design import Design
from xpanel.formula.spec import Term
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.series import difference, over_time


def absorbed_paths(design: Design, own_slopes: bool = False) -> list[Effect]:
    """The effects, and the trends and period dummies among the regressors.

    With `own_slopes`, each unit has its own coefficients on those regressors.
    """
    _, n_units, n_periods = design.shape
    paths = [named.effect for named in design.effects]
    if any(is_period_dummies(term, design) for term in design.spec.plain_terms):
        paths.append(by_period(n_units, n_periods))
    trends = [
        column.values
        for column in design.exogenous
        if isinstance(column.term, Term) and design.meaning.is_trend(column.term)
    ]
    if trends:
        paths.append((unit_specific if own_slopes else shared_by_all)(n_units, trends))
    return paths


def absorbed_changes(design: Design, own_slopes: bool = False) -> list[Effect]:
    """What `absorbed_paths` can add to the difference of a regressor."""
    changes = []
    for path in absorbed_paths(design, own_slopes):
        if path.is_by_period:
            changes.append(path)
        elif steps := [_steps(column, design) for column in path.columns if column is not ONE]:
            changes.append(replace(path, columns=tuple(steps)))
    return changes


def are_linear_trends(slopes: Iterable[str], design: Design) -> bool:
    return all(design.meaning.series(slope).is_linear for slope in slopes)


def has_group_trends(design: Design) -> bool:
    """Whether an effect gives units or groups a linear trend, as ``entity[time]`` does."""
    slopes = (slope for named in design.effects for slope in named.spec.slopes)
    return any(design.meaning.series(slope).is_linear for slope in slopes)


def has_unit_trends(design: Design) -> bool:
    own = (named for named in design.effects if named.effect.is_unit_specific)
    return any(
        design.meaning.series(slope).is_trend for named in own for slope in named.spec.slopes
    )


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
