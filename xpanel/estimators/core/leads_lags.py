"""The penalty of one coefficient in each information criterion, by the number of observations.

Adding leads and lags to a regression, with their number fixed or chosen from the data.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.sandwich import (
    IID,
    sum_of_squares,
)
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.core.integrated import require_integrated, warn_unless_integrated
from xpanel.estimators.core.pooled import root_weights
from xpanel.estimators.core.sample import estimate_fit_units
from xpanel.formula.design import Design
from xpanel.formula.nuisance import describe_short_run, short_run_terms
from xpanel.formula.spec import LeadsLags
from xpanel.transforms.effects import Effect

PENALTIES: dict[str, Callable[[Array], Array]] = {
    "aic": lambda n: 2.0,
    "bic": np.log,
    "hqic": lambda n: 2 * np.log(np.log(n)),
}


Regressor = Callable[[Design, Sequence[Effect], Options, Report], Estimate]


def with_leads_and_lags(
    regressor: Regressor, design: Design, options: Options, report: Report
) -> Estimate:
    """Run `regressor` with the formula's leads and lags among its nuisance terms."""
    order = design.spec.leads_lags
    assert order is not None
    if options.pooling == "mean_group" and order.common:
        raise FormulaError("A mean-group estimate fits each unit alone. Leave out common=True.")
    if order.criterion is not None and design.shape[0] > 1:
        raise MixedSlicesError("their leads and lags")
    bases = require_integrated(design, f"Remove leads_lags(...) and use {option(method='ols')}.")
    changes = [base.change for base in bases.values()]
    chosen = ""
    if order.criterion is not None:
        safe = _safe_max(design, changes, order)
        report.warn(
            "lag choice",
            f"With max={order.max_order}, a unit has so few periods to spare that the criterion "
            f"favours the largest model whatever the truth. Use max={safe}.",
            safe < (order.max_order or 0),
        )
        order = replace(order, max_order=safe) if order.max_order is None else order
        order = _choose(regressor, design, changes, order, options)
        chosen = f"; chosen by {str(order.criterion).upper()} from 0 to {order.max_order} of each"
    report.fact("Leads and lags", describe_short_run(list(bases), order) + chosen)
    report.statistic("lags", order.lags)
    report.statistic("leads", order.leads)
    warn_unless_integrated(design, bases, report)
    trimmed, short_run = short_run_terms(design, changes, order)
    return regressor(trimmed, [short_run], options, report)


def _choose(
    regressor: Regressor, design: Design, changes: list[Array], order: LeadsLags, options: Options
) -> LeadsLags:
    """One pair of orders for the panel: the least sum of the units' criteria, on a common sample.

    Each unit has its own error variance, so that none decides by its scale. A unit-specific
    coefficient is penalised by the mean length of a unit, and a common one by the whole sample.
    """
    most = order.max_order or 0
    pooling = "mean_group" if options.pooling == "mean_group" else "pooled"
    plain = Options(pooling=pooling, cov=IID)

    def fit(design: Design, lags: int, leads: int) -> Estimate:
        def backend(design: Design, options: Options, report: Report) -> Estimate:
            trimmed, effect = short_run_terms(
                design, changes, replace(order, lags=lags, leads=leads)
            )
            return regressor(trimmed, [effect], options, report)

        return estimate_fit_units(backend, design, plain)[0]

    common = fit(design, most, most).design
    periods = common.periods[common.units]
    penalty = PENALTIES[str(order.criterion)](periods.sum() if order.common else periods.mean())

    def criterion(orders: tuple[int, ...]) -> float:
        estimate = fit(common, *orders)
        residuals = estimate.residuals
        if common.row_weights is not None:
            residuals = residuals * root_weights(common.row_weights)
        squares = sum_of_squares(residuals)[common.units]
        # A unit that every candidate fits exactly has only rounding error to compare.
        squares = np.maximum(squares, 1e-20 * squares.mean() + 1e-300)
        return float(periods @ np.log(squares / periods) - penalty * estimate.df_resid[0])

    lags, leads = min(itertools.product(range(most + 1), repeat=2), key=criterion)
    return replace(order, lags=lags, leads=leads)


def _safe_max(design: Design, changes: list[Array], order: LeadsLags) -> int:
    """The user's maximum or Schwert's, lowered until a unit keeps half its degrees of freedom."""
    length = float(np.median(design.periods[design.units]))
    per_order = 0 if order.common else len(changes) * (design.shape[1] if order.system else 1)
    own = sum(
        len(named.effect.columns) for named in design.effects if named.effect.is_unit_specific
    )
    most = int(4 * (length / 100) ** 0.25) if order.max_order is None else order.max_order
    while most and 2 * (per_order * (2 * most + 1) + max(own, 1)) > length - 2 * most - 1:
        most -= 1
    return most
