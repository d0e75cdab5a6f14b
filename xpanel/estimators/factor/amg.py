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
from xpanel.estimators.core.averages import (
    require_own_variation,
    require_unit_effects,
    with_effects_alone,
)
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
    r"""The mean of the units' :math:`(\beta_i, d_i)` in the second equation above.

    With `impose`, :math:`d_i = 1`, and the mean is that of the :math:`\beta_i` alone.
    """
    require_unit_effects(design, option(method="amg"))
    if not design.spec.has_constant or (design.units.sum(axis=1) < 3).any():
        raise PanelError("The augmented mean group needs a constant, and at least three units.")
    mu = _common_process(design)
    if impose:
        use = "subtracted from the response"
        augmented = WithColumns.of(design, design.response - mu, design.regressors)
    else:
        use = "a regressor in each unit"
        column = Column(COMMON_PROCESS, f"`{COMMON_PROCESS}`", mu, Term(()))
        augmented = WithColumns.of(design, design.response, [*design.regressors, column])
    report.setting(
        "common_process",
        "cumulated period effects of a fit in differences; {use}",
        use=use,
        imposed=impose,
    )
    sample = project(augmented, [], report, spare=len(augmented.regressors) + 1)
    estimate = mean_group_of(sample, options, report, long_run=False)

    # Predictions leave the common process out, so the effects are fitted without it.
    assert estimate.unit_params is not None
    beta_i = estimate.unit_params[..., : len(design.regressors)]
    effects = with_effects_alone(replace(estimate, design=design, unit_params=beta_i)).effects
    # A within R-squared would credit the regressors with the common process.
    squares = Squares(report.statistics["rss"])
    return replace(estimate, effects=effects, factors=mu.mT, squares=squares)


def _common_process(design: Design) -> Array:
    r""":math:`\hat\mu`, ``(batch, 1, time)``: the first equation's period effects, cumulated."""
    levels = [*(column.values for column in design.regressors), design.response]
    *dx, dy = (difference(masked(level, design.mask)) for level in levels)
    has_difference = map_units(all_observed, design.mask, [dy])
    observed = period_counts(design.mask) > 0
    after_first = observed & (observed.cumsum(axis=1) > 1)
    unlinked = after_first & (period_counts(has_difference) == 0)
    if unlinked.any():
        periods = map(design.layout.calendar.label, np.flatnonzero(unlinked.any(axis=0)).tolist())
        raise PanelError(
            f"No unit has both {listing(periods)} and the period before, so the common process "
            "cannot be carried across. Select a span without that gap, or use csa()."
        )
    data = Projection(has_difference, [by_period(*design.shape[1:])]).residuals([*dx, dy])
    noise = lengths(rounding_errors(design, *unit_ranges(levels, design.mask)))
    fit = regress(pooled_rows(data), noise, len(dx))
    if not fit.identified.all():
        require_own_variation(design, "the common process")
    d_mu = period_means(less_columns(dy, fit.params[:, None], dx), has_difference)
    return np.where(observed[:, None], np.nancumsum(d_mu, axis=2), np.nan)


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
