"""Least squares with the effects projected out: the within estimator."""

from __future__ import annotations

from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.core.mean_group import fit_mean_group, for_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.formula.design import Design


def ols(design: Design, options: Options, report: Report) -> Estimate:
    """Regress the response on the regressors and effects, with no correction for endogeneity."""
    if options.pooling == "mean_group":
        return fit_mean_group(for_mean_group(design, report), [], options, report, long_run=False)
    return fit_pooled(design, [], options, report)
