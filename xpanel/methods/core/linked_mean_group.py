"""A mean group whose units are linked by common coefficients, such as those of time effects.

Each unit has its own slopes in one joint regression. A unit then moves the mean by its own slopes,
and also through the common coefficients, which every other unit's slopes depend on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel.arrays import ratio
from xpanel.formula.design import Design
from xpanel.methods.core.contract import Estimate, Options, Squares
from xpanel.methods.core.covariance import (
    DOLS_HAC,
    robust,
    sum_of_squares,
    unit_long_run_variances,
)
from xpanel.methods.core.mean_group import mean_influence, unit_regressions, unit_sandwiches
from xpanel.methods.core.pooled import pooled_regression, warn_of_exact_fit
from xpanel.methods.core.sample import project
from xpanel.report import Report
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.linalg import lengths
from xpanel.transforms.projection import Projection


def fit_linked_mean_group(
    design: Design, nuisance: Sequence[Effect], options: Options, report: Report
) -> Estimate:
    k, used, n = len(design.regressors), design.units[..., None], design.units.sum(axis=1)
    # What the pooled regression cannot identify, this one cannot either.
    rows = pooled_regression(project(design, nuisance, report), report)[1]
    own = tuple(named for named in design.effects if named.effect.is_unit_specific)
    own_nuisance = [effect for effect in nuisance if effect.is_unit_specific]
    alone = project(replace(design, effects=own), own_nuisance, report, spare=k + 1)
    fit = unit_regressions(alone)

    effects = [named.effect for named in design.effects]
    slopes = unit_specific(design.shape[1], [column.values for column in design.regressors])
    joint = Projection(design.mask, [*effects, slopes, *nuisance], n_reported=len(effects) + 1)
    *coefficients, unit_params = joint.coefficients(design.response)
    residuals = joint.residuals([design.response])[..., 0]
    params = np.mean(unit_params, axis=1, where=used)

    influence = joint.through_linked_effects(mean_influence(alone, fit))
    through_others = gather_units(lambda w, e: np.vecdot(w.mT, e[:, :, None]), influence, residuals)
    deviations = (unit_params - params[:, None]) * used / n[:, None, None] + through_others
    cov = robust(design, influence, residuals, report, deviations=deviations)

    variances = unit_long_run_variances(residuals, design.mask, options, Report(len(n)))
    unit_cov = unit_sandwiches(alone, fit, residuals, variances, options.hac(DOLS_HAC))
    unit_cov = unit_cov * ratio(design.periods, design.periods - joint.unit_rank)[..., None, None]
    rss = sum_of_squares(residuals).sum(axis=1)
    report.statistic("rss", rss)
    warn_of_exact_fit(np.sqrt(rss), lengths(alone.noise)[:, -1], report)
    return Estimate(
        design,
        params,
        cov.matrix,
        residuals,
        alone.nobs - joint.rank,
        coefficients,
        unit_params=np.where(used, unit_params, np.nan),
        unit_cov=np.where(used[..., None], unit_cov, np.nan),
        by_unit=True,
        shares=cov.shares,
        squares=Squares(rss, lengths(rows)[:, -1] ** 2),
    )
