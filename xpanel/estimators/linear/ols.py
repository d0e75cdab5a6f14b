"""Least squares with the effects projected out: the within estimator."""

from __future__ import annotations

from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.covariance import (
    CLUSTER_FIRST,
    MEAN_GROUP,
)
from xpanel.estimators.core.mean_group import fit_mean_group, for_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.formula.design import Design


def ols(design: Design, options: Options, report: Report) -> Estimate:
    """Regress the response on the regressors and effects, with no correction for endogeneity."""
    if options.pooling == "mean_group":
        return fit_mean_group(for_mean_group(design, report), [], options, report, long_run=False)
    return fit_pooled(design, [], options, report)


OLS = Estimator(
    name="ols",
    title="Panel OLS",
    short_title="OLS",
    fit=ols,
    explains="levels",
    covariances={
        "pooled": CLUSTER_FIRST,
        "weighted": CLUSTER_FIRST,
        "mean_group": (*MEAN_GROUP, "iid"),
    },
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
)
