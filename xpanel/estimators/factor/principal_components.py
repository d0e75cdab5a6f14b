r"""PC1 and PC2: CCE with principal components of the data in place of cross-section averages.

.. math:: y_{it} = a_i' d_t + \beta_i' x_{it} + g_i' \hat F_t + e_{it}

References
----------
Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160, 326-348.
"""

from __future__ import annotations

from dataclasses import replace

from xpanel._utils.arrays import Array
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import (
    require_own_variation,
    require_unit_effects,
    with_effects_alone,
)
from xpanel.estimators.factor.cce import CCE_COVARIANCES, regress_with_loadings
from xpanel.estimators.factor.extraction import (
    as_columns,
    asked_factors,
    common_factors,
    count_factors,
    report_factors,
    with_factors,
)
from xpanel.formula.design import Design
from xpanel.transforms.blocks import map_units, stack_columns
from xpanel.transforms.components import factor_loadings, standardized
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection

PC2_BIAS = NoteKind("pc2_bias", "note", "PC2 is badly biased in simulations.", "Prefer csa().")


def pc1(design: Design, options: Options, report: Report) -> Estimate:
    """PC1: the factors are components of all standardised series of the response and regressors."""
    columns = [design.response, *(column.values for column in design.regressors)]
    F = _factors_of(columns, design, asked_factors(design).count, report)
    report_factors(design, F.shape[-1], "the standardised response and regressors", report)
    return _completed(regress_with_loadings(design, as_columns(F), options, report), F)


def pc2(design: Design, options: Options, report: Report) -> Estimate:
    """PC2: the response is cleared of its own components, and the regressors of theirs.

    It is badly biased, and serves only as a comparison.
    """
    asked = design.spec.factors
    assert asked is not None
    F_x = _factors_of([column.values for column in design.regressors], design, asked.count, report)
    n_of_response = asked.count if asked.response_count is None else asked.response_count
    F_y = _factors_of([design.response], design, n_of_response, report)
    source = f"the standardised regressors, and {F_y.shape[-1]} of the response"
    report_factors(design, F_x.shape[-1], source, report)
    report.add(PC2_BIAS)

    effects = [named.effect for named in design.effects]
    if F_y.size:
        effects.append(unit_specific(design.shape[1], as_columns(F_y)))
    y = Projection(design.mask, effects).residuals([design.response])[..., 0]
    estimate = regress_with_loadings(replace(design, response=y), as_columns(F_x), options, report)
    # Its sums of squares are those of the cleared response, and would give a false R-squared.
    return _completed(replace(estimate, design=design, squares=None), F_x)


def _factors_of(columns: list[Array], design: Design, given: int | None, report: Report) -> Array:
    """The components of all units' standardised `columns`: the `given` number, or a chosen one."""
    require_unit_effects(design, "principal components")
    design.require_balanced("Estimating factors by principal components")
    series = standardized(columns, design.mask)
    n_factors = count_factors(design, series, report, given)
    if n_factors:
        require_own_variation(design, "the principal components")
    return common_factors(series, n_factors, design.periods.max(axis=1))


def _completed(estimate: Estimate, F: Array) -> Estimate:
    """Add the effects, the factors, and the loadings of what the regressors leave unexplained."""

    def in_sample(mask: Array, values: Array) -> Array:
        return stack_columns(mask, [values])[..., 0]

    design = estimate.design
    errors = map_units(in_sample, design.mask, design.response_less(estimate.effect_slopes))
    loadings = factor_loadings(errors, F, design.periods.max(axis=1))
    return with_factors(with_effects_alone(estimate), F, loadings, design)


PC1 = Estimator(
    name="pc1",
    title="Principal components",
    short_title="PC1",
    fit=pc1,
    explains="levels",
    covariances=CCE_COVARIANCES,
    requires=("factors",),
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
    covariances=CCE_COVARIANCES,
    requires=("factors",),
    predicts=True,
    bootstrap="units",
    second_opinion=True,
)
