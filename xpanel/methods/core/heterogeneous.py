"""Pooled and mean-group estimation when units have their own columns and may differ in slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import FormulaError
from xpanel.formula.design import Design
from xpanel.inference.sandwich import dispersion
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.covariance import sum_of_squares
from xpanel.methods.core.mean_group import mean_group_of
from xpanel.methods.core.pooled import fit_pooled, pooled_regression, residuals_of
from xpanel.methods.core.sample import effect_coefficients, project
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.projection import Projection


def require_unit_effects(design: Design, directive: str) -> None:
    for named in design.effects:
        if not named.effect.is_unit_specific:
            raise FormulaError(
                f"With {directive}, each unit has its own loading on what is common, which takes "
                f"the place of time effects. Remove {named.spec.group_label!r} after the bar, and "
                "keep only effects of the unit, such as entity, entity[time] or entity[d]."
            )


def fit_with_loadings(
    design: Design,
    common: Sequence[Array],
    options: Options,
    report: Report,
    response: Array | None = None,
) -> Estimate:
    r"""Regress on the regressors and on `common` series that have unit-specific coefficients.

    The default covariance of the pooled estimate (Pesaran 2006) is
    :math:`\frac{N}{N-1} S^{-1} \sum_i S_i (b_i - \bar b)(b_i - \bar b)' S_i \, S^{-1}`. `response`
    replaces the design's own in the regression.
    """
    regressed = design if response is None else replace(design, response=response)
    nuisance = [unit_specific(design.shape[1], common)] if len(common) else []
    if options.pooling == "pooled" and options.cov != "nonparametric":
        estimate = fit_pooled(regressed, nuisance, options, report)
    else:
        sample = project(regressed, nuisance, report, spare=len(design.regressors) + 1)
        pooled = pooled_regression(sample, report)[0] if options.pooling == "pooled" else None
        estimate = mean_group_of(sample, options, report, long_run=False)
        if pooled is not None:
            gaps = np.nan_to_num(estimate.unit_params - estimate.params[:, None])

            def pull(data: Array, gaps: Array) -> Array:
                x = data[..., : gaps.shape[-1]]
                return np.vecdot(x.mT, np.vecdot(x, gaps[:, :, None])[:, :, None])

            deviations = gather_units(pull, sample.data, gaps) @ pooled.bread
            residuals = residuals_of(sample.data, pooled)
            report.statistic("rss", sum_of_squares(residuals).sum(axis=1))
            estimate = replace(
                estimate,
                params=pooled.params,
                cov=dispersion(deviations, design.units.sum(axis=1)),
                residuals=residuals,
                df_resid=sample.df_resid,
                by_unit=False,
            )
    return with_effects_alone(replace(estimate, design=design))


def with_effects_alone(estimate: Estimate) -> Estimate:
    """Intercepts beside common series would depend on those series' arbitrary levels."""
    design = estimate.design
    alone = Projection(design.mask, [named.effect for named in design.effects])
    return replace(estimate, effects=effect_coefficients(design, alone, estimate.effect_slopes))
