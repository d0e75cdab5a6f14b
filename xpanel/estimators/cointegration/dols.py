r"""Panel dynamic OLS, in two or three dimensions.

.. math:: y_{it} = \gamma' x_{it} + \sum_s d_{is}' \Delta x_{i,t+s} + effects + u_{it}

The sum runs from -lags to leads. It and all effects are removed by one joint projection, on the
trimmed sample.

References
----------
Mark and Sul (2003), Oxford Bulletin of Economics and Statistics 65, 655-680.
Melo-Velandia, León and Saboyá (2015), Revista Colombiana de Estadística 38, 45-73.
"""

from __future__ import annotations

from functools import partial

from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.core.leads_lags import with_leads_and_lags
from xpanel.estimators.core.mean_group import fit_mean_group, for_mean_group
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.formula.design import Design


def dols(design: Design, options: Options, report: Report) -> Estimate:
    if options.pooling == "mean_group":
        by_unit = partial(fit_mean_group, long_run=True)
        return with_leads_and_lags(by_unit, for_mean_group(design, report), options, report)
    return with_leads_and_lags(fit_pooled, design, options, report)
