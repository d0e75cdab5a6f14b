r"""Adding leads and lags to a regression, with their number fixed or chosen from the data.

The nuisance terms are :math:`\sum_s d_{is}' \Delta x_{i,t+s}`, for s from -lags to leads and the
I(1) regressors x. They take up the correlation of the error with the regressors' changes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.sandwich import IID, sum_of_squares
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.core.integrated import require_integrated, warn_unless_integrated
from xpanel.estimators.core.pooled import sqrt_weights
from xpanel.estimators.core.sample import estimate_dropping_units
from xpanel.formula.design import Design
from xpanel.formula.nuisance import describe_short_run, short_run_terms
from xpanel.formula.spec import LeadsLags
from xpanel.transforms.effects import Effect

# The penalty of one coefficient in each information criterion, by the number of observations.
PENALTIES: dict[str, Callable[[Any], Any]] = {
    "aic": lambda n: 2.0,
    "bic": np.log,
    "hqic": lambda n: 2 * np.log(np.log(n)),
}


TOO_MANY_LAGS = NoteKind(
    "too_many_lags",
    "warning",
    "With up to {most} leads and lags, a unit has so few periods to spare that the criterion "
    "favours the largest model whatever the truth.",
    "Use max={safe}.",
    "The leads and lags were chosen from too many for these periods.",
)

# A regression of a design with further nuisance terms, such as `pooled.fit_pooled`.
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
    bases = require_integrated(design, message("Remove leads_lags(...) and use {method='ols'}."))
    changes = [base.change for base in bases.values()]
    chosen = ""
    if order.criterion is not None:
        safe = _safe_max(design, changes, order)
        if order.max_order is None:
            order = replace(order, max_order=safe)
        report.add(TOO_MANY_LAGS, safe < (order.max_order or 0), most=order.max_order, safe=safe)
        order = _choose(regressor, design, changes, order, options)
        chosen = f"; chosen by {str(order.criterion).upper()} from 0 to {order.max_order} of each"
    report.setting(
        "leads_and_lags",
        "{terms}{chosen}",
        terms=describe_short_run(list(bases), order),
        chosen=chosen,
        leads=order.leads,
        lags=order.lags,
    )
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

        return estimate_dropping_units(backend, design, plain)[0]

    common = fit(design, most, most).design  # the sample of the largest model
    periods = common.periods[common.units]
    n_for_penalty = periods.sum() if order.common else periods.mean()
    penalty = PENALTIES[str(order.criterion)](n_for_penalty)

    def criterion(orders: tuple[int, ...]) -> float:
        estimate = fit(common, *orders)
        residuals = estimate.residuals
        if common.row_weights is not None:
            residuals = residuals * sqrt_weights(common.row_weights)
        squares = sum_of_squares(residuals)[common.units]
        # A unit that every candidate fits exactly has only rounding error to compare.
        squares = np.maximum(squares, 1e-20 * squares.mean() + 1e-300)
        return float(periods @ np.log(squares / periods) - penalty * estimate.df_resid[0])

    lags, leads = min(itertools.product(range(most + 1), repeat=2), key=criterion)
    return replace(order, lags=lags, leads=leads)


def _safe_max(design: Design, changes: list[Array], order: LeadsLags) -> int:
    """The user's maximum or Schwert's, lowered until a unit keeps half its degrees of freedom."""
    length = float(np.median(design.periods[design.units]))
    n_series = 0  # whose leads and lags have coefficients of a unit's own
    if not order.common:
        n_series = len(changes) * (design.shape[1] if order.system else 1)
    own_effects = [named.effect for named in design.effects if named.effect.is_unit_specific]
    n_effects = max(sum(len(effect.columns) for effect in own_effects), 1)

    def leaves_half(most: int) -> bool:
        n_coefficients = n_series * (2 * most + 1) + n_effects
        return 2 * n_coefficients <= length - 2 * most - 1

    most = order.max_order
    if most is None:
        most = int(4 * (length / 100) ** 0.25)  # Schwert (1989)
    while most and not leaves_half(most):
        most -= 1
    return most
