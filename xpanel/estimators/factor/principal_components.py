"""Principal components of the data in place of cross-section averages.

PC1 takes the components of all standardised series of the response and the regressors. PC2 clears
the response of its own components and the regressors of theirs; it is badly biased, and serves
only as a comparison.

References
----------
Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160, 326-348.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.notes import Report
from xpanel.covariance.choices import (
    CLUSTER_FIRST,
    MEAN_GROUP,
)
from xpanel.covariance.clusters import NONPARAMETRIC
from xpanel.covariance.sandwich import (
    IID,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import require_unit_effects, with_effects_alone
from xpanel.estimators.factor.cce import common_effects
from xpanel.estimators.factor.extraction import (
    as_columns,
    asked_factors,
    common_factors,
    count_factors,
    report_factors,
)
from xpanel.formula.design import Design
from xpanel.transforms.blocks import map_units, stack_columns
from xpanel.transforms.components import factor_loadings, standardized
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection


def pc1(design: Design, options: Options, report: Report) -> Estimate:
    columns = [design.response, *(column.values for column in design.regressors)]
    factors = _factors(design, columns, asked_factors(design).count, report)
    report_factors(design, factors.shape[-1], "the standardised response and regressors", report)
    return _with_factors(common_effects(design, as_columns(factors), options, report), factors)


def pc2(design: Design, options: Options, report: Report) -> Estimate:
    asked = design.spec.factors
    assert asked is not None
    of_x = _factors(design, [column.values for column in design.regressors], asked.count, report)
    count = asked.count if asked.response_count is None else asked.response_count
    of_y = _factors(design, [design.response], count, report)
    source = f"the standardised regressors, and {of_y.shape[-1]} of the response"
    report_factors(design, of_x.shape[-1], source, report)
    report.note("bias", "PC2 is badly biased in simulations. Prefer csa().")

    effects = [named.effect for named in design.effects]
    effects += [unit_specific(design.shape[1], as_columns(of_y))] if of_y.size else []
    cleared = Projection(design.mask, effects).residuals([design.response])[..., 0]
    estimate = common_effects(replace(design, response=cleared), as_columns(of_x), options, report)
    # The degrees of freedom and the sums of squares leave out the response's own factors.
    return _with_factors(replace(estimate, design=design, squares=None), of_x)


def _factors(design: Design, columns: list[Array], count: int | None, report: Report) -> Array:
    require_unit_effects(design, "principal components")
    design.require_balanced("Estimating factors by principal components")
    series = standardized(columns, design.mask)
    count = count_factors(design, series, report, count)
    return common_factors(series, count, design.periods.max(axis=1))


def _with_factors(estimate: Estimate, factors: Array) -> Estimate:
    """Add the factors, and the loadings on them of what the regressors leave of the response."""
    design, estimate = estimate.design, with_effects_alone(estimate)
    residuals = design.response_less(estimate.effect_slopes)
    residuals = map_units(
        lambda mask, values: stack_columns(mask, [values])[..., 0], design.mask, residuals
    )
    loadings = factor_loadings(residuals, factors, design.periods.max(axis=1))
    return replace(
        estimate,
        factors=np.where(design.require_balanced("")[..., None], factors, np.nan),
        loadings=np.where(design.units[..., None], loadings, np.nan),
    )


PC1 = Estimator(
    name="pc1",
    title="Principal components",
    short_title="PC1",
    fit=pc1,
    explains="levels",
    covariances={"pooled": (NONPARAMETRIC, *CLUSTER_FIRST), "mean_group": (*MEAN_GROUP, IID)},
    requires=("factors",),
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
)


PC2 = Estimator(
    name="pc2",
    title="Principal components",
    short_title="PC2",
    fit=pc2,
    explains="levels",
    covariances={"pooled": (NONPARAMETRIC, *CLUSTER_FIRST), "mean_group": (*MEAN_GROUP, IID)},
    requires=("factors",),
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
)
