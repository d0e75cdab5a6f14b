r"""Least squares with the effects projected out: the within estimator.

.. math:: y_{it} = \beta' x_{it} + effects + u_{it}

It makes no correction for endogenous regressors.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.notes import Report
from xpanel.covariance.base import block_influence
from xpanel.covariance.choices import CLUSTER_FIRST, MEAN_GROUP
from xpanel.covariance.robust import ALL_THE_LEVERAGE, Leverages
from xpanel.covariance.sandwich import IID
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.mean_group import fit_mean_group, for_mean_group
from xpanel.estimators.core.pooled import fit_pooled, pooled_regression, residuals_of, weigh
from xpanel.estimators.core.sample import project
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import period_counts


def ols(design: Design, options: Options, report: Report) -> Estimate:
    """One regression over all units, or the mean of one regression for each."""
    if options.pooling == "mean_group":
        return fit_mean_group(for_mean_group(design, report), [], options, report, long_run=False)
    return fit_pooled(design, [], options, report)


def _leave_one_out(design: Design, options: Options) -> Array | None:
    r"""The estimate less that without each unit, where that has a closed form.

    With effects of units alone, leaving out unit i takes its own terms out of X'X and X'y. With
    time effects in a balanced panel it takes out :math:`N / (N - 1)` times those terms.
    """
    if options.pooling != "pooled":
        return None
    n_units = design.units.sum(axis=1)
    if all(named.effect.is_unit_specific for named in design.effects):
        multiple = np.ones((len(n_units), 1, 1))
    elif _is_balanced_two_way(design):
        multiple = (n_units / (n_units - 1))[:, None, None]
    else:
        return None

    aside = Report(len(n_units))
    sample = weigh(project(design, [], aside), design.row_weights)
    fit = pooled_regression(sample, aside)[0]

    def unit_sums(data: Array, residuals: Array) -> tuple[Array, Array]:
        influence = block_influence(data, fit.influence_map[:, None])
        return influence.mT @ influence, np.vecdot(influence.mT, residuals[:, :, None])

    grams, scores = gather_units(unit_sums, sample.data, residuals_of(sample.data, fit))
    leverages = Leverages.of(grams)
    leverages = leverages._replace(values=leverages.values * multiple)
    if (leverages.values >= ALL_THE_LEVERAGE).any():
        return None  # The refits then say which unit the model cannot do without.
    return leverages.changes(scores * multiple)


def _is_balanced_two_way(design: Design) -> bool:
    """Whether all units have the same periods, weights and own effects, beside time effects."""
    n_periods = np.count_nonzero(period_counts(design.mask), axis=1)
    if (
        design.given_weights is not None
        or ((design.periods < n_periods[:, None]) & design.units).any()
    ):
        return False
    for named in design.effects:
        effect = named.effect
        is_time = effect.is_by_period and effect.n_groups == 1 and not named.spec.slopes
        is_own = effect.is_unit_specific and effect.cells is None
        if not (is_time or is_own) or any(column.shape[1] > 1 for column in effect.columns):
            return False
    return True


OLS = Estimator(
    name="ols",
    title="Panel OLS",
    short_title="OLS",
    fit=ols,
    explains="levels",
    covariances={
        "pooled": CLUSTER_FIRST,
        "weighted": CLUSTER_FIRST,
        "mean_group": (*MEAN_GROUP, IID),
    },
    leave_one_out=_leave_one_out,
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
)
