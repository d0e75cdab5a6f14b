r"""Panel dynamic OLS, in two or three dimensions.

.. math:: y_{it} = \gamma' x_{it} + \sum_s d_{is}' \Delta x_{i,t+s} + effects + u_{it}

The sum runs from -lags to leads, and absorbs the correlation of the error with the I(1) regressors.
It and all effects are removed by one joint projection, on the periods in which it is known. That is
done in `core/leads_lags.py`, which the spatial estimators share.

References
----------
Mark and Sul (2003), Oxford Bulletin of Economics and Statistics 65, 655-680.
Melo-Velandia, León and Saboyá (2015), Revista Colombiana de Estadística 38, 45-73.
"""

from __future__ import annotations

from functools import partial

from xpanel._utils.notes import Report
from xpanel.covariance.choices import MEAN_GROUP, SANDWICH_FIRST
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.leads_lags import with_leads_and_lags
from xpanel.estimators.core.mean_group import fit_mean_group, for_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.formula.design import Design


def dols(design: Design, options: Options, report: Report) -> Estimate:
    """Least squares beside the leads and lags: over all units, or in each and then averaged."""
    if options.pooling == "mean_group":
        by_unit = partial(fit_mean_group, long_run=True)
        return with_leads_and_lags(by_unit, for_mean_group(design, report), options, report)
    return with_leads_and_lags(fit_pooled, design, options, report)


DOLS = Estimator(
    name="dols",
    title="Panel dynamic OLS",
    short_title="DOLS",
    fit=dols,
    explains="levels",
    covariances={"pooled": SANDWICH_FIRST, "weighted": SANDWICH_FIRST, "mean_group": MEAN_GROUP},
    requires=("leads_lags",),
    automatic=True,
    kernel_poolings=("mean_group",),
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    fragile_bootstrap=True,
    second_opinion=True,
    assumes_cointegration=True,
)
