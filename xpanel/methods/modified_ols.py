r"""Modified OLS: the within estimate less its asymptotic bias (de Jong and Wagner 2018, eq. 22).

.. math:: \hat\beta = \hat\beta_{OLS} - A^{-1} \Big( S \bar\Delta_{vu} + \sum_i L_i e \Big)

Unlike FM-OLS it leaves the response alone, and relies on the regressor having no drift.
"""

from __future__ import annotations

from xpanel.formula.design import Design
from xpanel.inference.sandwich import Covariance
from xpanel.methods.core.contract import Estimate, Options
from xpanel.methods.core.covariance import report_hac, require_positive
from xpanel.methods.core.differences import DemeanDifferences, Start, differences
from xpanel.methods.core.fully_modified import FM_HAC, Blocks, Within, unit_covariances
from xpanel.methods.core.modified_inference import pooled_estimate, with_squares
from xpanel.methods.polynomial_moments import PolynomialModel
from xpanel.report import Report
from xpanel.spelling import option
from xpanel.transforms.linalg import times


def modified_ols(
    design: Design,
    options: Options,
    report: Report,
    *,
    start: Start = None,
    demean_differences: DemeanDifferences = None,
) -> Estimate:
    changes, hac = differences(design, report, start, demean_differences), options.hac(FM_HAC)
    model = PolynomialModel(changes, "Modified OLS")
    X = Within.pooled(changes.design, report, spare=2)

    u = X.residuals(X.ols.params)
    long_run = unit_covariances([u, *changes.v], changes.design.mask, hac, changes.demeaned)
    Omega, Delta = X.pool(Blocks(long_run.omega)), X.pool(Blocks(long_run.delta))
    beta = X.ols.params - X.solve(times(changes.S, Delta.vu) + model.demeaning_bias(Omega.matrix))

    changes.warn_of_drift(report, f"Use {option(method='fmols')}.")
    report_hac(hac, long_run.bandwidth, changes.design.periods, report)
    cov = model.covariance(long_run.omega, options, report, modified=True)
    require_positive(cov)
    return with_squares(pooled_estimate(X, beta, Covariance(cov)), X, report)
