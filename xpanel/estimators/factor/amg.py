r"""The augmented mean group: an estimated common process stands in for the factors.

.. math:: \Delta y_{it} = b' \Delta x_{it} + \Delta\mu_t + e_{it}, \qquad
    y_{it} = a_i + \beta_i' x_{it} + d_i \hat\mu_t + u_{it}

References
----------
Eberhardt and Teal (2010), Productivity analysis in global manufacturing production, Oxford
Economics Discussion Paper 515.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
from xpanel.covariance.choices import BETWEEN_UNITS
from xpanel.estimators.base import Estimate, Estimator, Option, Options, Squares
from xpanel.estimators.core.averages import require_unit_effects, with_effects_alone
from xpanel.estimators.core.mean_group import mean_group_of
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.estimators.core.sample import project, rounding_errors
from xpanel.formula.coding import Column
from xpanel.formula.design import Design, WithColumns
from xpanel.formula.spec import Term
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import by_period
from xpanel.transforms.linalg import lengths
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import (
    all_observed,
    difference,
    less_columns,
    masked,
    period_counts,
    period_means,
    unit_ranges,
)

COMMON_PROCESS = "common process"
Impose = Annotated[bool, Option(bool, "Give the common process a coefficient of one in each unit.")]


def amg(design: Design, options: Options, report: Report, *, impose: Impose = False) -> Estimate:
    require_unit_effects(design, option(method="amg"))
    if not design.spec.has_constant or (design.units.sum(axis=1) < 3).any():
        raise PanelError("The augmented mean group needs a constant, and at least three units.")
    mu, k = _common_process(design), len(design.regressors)
    how = "subtracted from the response" if impose else "a regressor in each unit"
    report.fact("Common process", f"cumulated period effects of a fit in differences; {how}")
    if impose:
        augmented = WithColumns.of(design, design.response - mu, design.regressors)
    else:
        column = Column(COMMON_PROCESS, f"`{COMMON_PROCESS}`", mu, Term(()))
        augmented = WithColumns.of(design, design.response, [*design.regressors, column])
    sample = project(augmented, [], report, spare=len(augmented.regressors) + 1)
    estimate = mean_group_of(sample, options, report, long_run=False)
    assert estimate.unit_params is not None
    relation = replace(estimate, design=design, unit_params=estimate.unit_params[..., :k])
    # A within R-squared would credit the regressors with the common process.
    squares = Squares(report.statistics["rss"])
    effects = with_effects_alone(relation).effects
    return replace(estimate, effects=effects, factors=mu.mT, squares=squares)


def _common_process(design: Design) -> Array:
    levels = [*(column.values for column in design.regressors), design.response]
    changes = [difference(masked(level, design.mask)) for level in levels]
    mask = map_units(all_observed, design.mask, changes[-1:])
    observed = period_counts(design.mask) > 0
    later = observed & (observed.cumsum(axis=1) > 1)
    if (unlinked := later & (period_counts(mask) == 0)).any():
        periods = map(design.layout.calendar.label, np.flatnonzero(unlinked.any(axis=0)).tolist())
        raise PanelError(
            f"No unit has both {listing(periods)} and the period before, so the common process "
            "cannot be carried across. Select a span without that gap, or use csa()."
        )
    data = Projection(mask, [by_period(*design.shape[1:])]).residuals(changes)
    noise = lengths(rounding_errors(design, *unit_ranges(levels, design.mask)))
    b = regress(pooled_rows(data), noise, len(levels) - 1).params
    steps = period_means(less_columns(changes[-1], b[:, None], changes[:-1]), mask)
    return np.where(observed[:, None], np.nancumsum(steps, axis=2), np.nan)


AMG = Estimator(
    name="amg",
    title="Augmented mean group",
    short_title="AMG",
    fit=amg,
    explains="levels",
    covariances={"mean_group": BETWEEN_UNITS},
    chunks=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
    nuisance_terms=(COMMON_PROCESS,),
)
