r"""Mean-group estimation: one regression for each unit, and the mean of their coefficients.

.. math:: \bar b = \sum_i b_i / N, \qquad b_i = (X_i' M_i X_i)^{-1} X_i' M_i y_i

:math:`M_i` removes the unit's own effects and nuisance terms. Time effects belong to no unit, so
they are removed first, by subtracting each period's mean; or, in `fit_linked_mean_group`, jointly.

References
----------
Pesaran and Smith (1995), Journal of Econometrics 68, 79-113.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, PanelError, message_of
from xpanel._utils.messages import in_python, message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import UnitEstimates, block_influence, require_variation
from xpanel.covariance.long_run import LongRun
from xpanel.covariance.robust import ROBUST
from xpanel.covariance.sandwich import DOLS_HAC, sum_of_squares, unit_long_run_variances
from xpanel.covariance.stationary import contrasts, control_covariances, without_controls
from xpanel.estimators.base import Estimate, Options, Squares
from xpanel.estimators.core.pooled import (
    pooled_regression,
    residuals_of,
    squares_of,
    unit_squares,
    warn_of_exact_fit,
)
from xpanel.estimators.core.regression import Regression, lost_term_error, regress
from xpanel.estimators.core.sample import Sample, project, require_units, rounding_errors
from xpanel.formula.coding import Column
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.linalg import lengths
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_means, unit_ranges

CHANGING_PERIOD_MEANS = NoteKind(
    "changing_period_means",
    "warning",
    "The units in the period means change over time, which shifts those means and can bias the "
    "estimate.",
    "Compare with {balanced} or {instead}.",
    "The units in the period means change over time, which can bias the estimate.",
)


@dataclass(frozen=True, kw_only=True)
class PeriodDemeaned(Design):
    """A design whose time effects were removed by subtracting the means over `means_over`."""

    original: Design
    means_over: Array

    def demeaned(self, values: Array) -> Array:
        return values - period_means(values, self.means_over)

    @cached_property
    def regressors(self) -> list[Column]:
        columns = self.original.restricted(self.mask).regressors
        return [replace(column, values=self.demeaned(column.values)) for column in columns]


def for_mean_group(design: Design, report: Report) -> Design:
    """`without_period_means`, for an estimator that also has a pooled form."""
    return without_period_means(design, report, option(pooling="pooled"))


def without_period_means(design: Design, report: Report, instead: str) -> Design:
    """The design with only effects that one unit can have. `instead` is what fits any effects."""
    own = tuple(named for named in design.effects if named.effect.is_unit_specific)
    others = [named for named in design.effects if not named.effect.is_unit_specific]
    if not others:
        return design
    only_time = all(named.effect.is_by_period and named.effect.n_groups == 1 for named in others)
    if not only_time or not any(named.spec.intercept for named in own):
        raise FormulaError(
            message(
                "This estimator fits each unit alone, so its effects must be those of units, such "
                "as entity and entity[time], with or without time. Write '| entity + time', or use "
                "{instead}.",
                instead=instead,
            )
        )
    report.setting("time_effects", "removed first, by subtracting each period's mean over units")
    counts = others[0].effect.level_counts(design.mask)
    is_incomplete = (counts > 0) & (counts < counts.max(axis=1, keepdims=True))
    report.add(
        CHANGING_PERIOD_MEANS,
        is_incomplete.any(axis=1),
        balanced=in_python("xp.balance(panel)", "the complete units alone"),
        instead=instead,
    )
    parts = {field.name: getattr(design, field.name) for field in fields(Design)}
    parts["effects"] = own
    parts["response"] = design.response - period_means(design.response, design.mask)
    return PeriodDemeaned(**parts, original=design, means_over=design.mask)


def fit_mean_group(
    design: Design,
    nuisance: Sequence[Effect],
    options: Options,
    report: Report,
    *,
    long_run: bool,
) -> Estimate:
    """Project out the effects and `nuisance`, and take `mean_group_of` what is left."""
    sample = project(design, nuisance, report, spare=len(design.regressors) + 1)
    estimate = mean_group_of(sample, options, report, long_run=long_run)
    return replace(estimate, effects=sample.effects(estimate.effect_slopes))


def mean_group_of(sample: Sample, options: Options, report: Report, *, long_run: bool) -> Estimate:
    """Average the units' least-squares slopes.

    With `long_run`, a unit's own covariance has the long-run variance of its errors, whatever
    ``cov=`` is; otherwise it has their plain variance.
    """
    design, fit = sample.design, unit_regressions(sample)
    residuals = residuals_of(sample.data, fit)
    if long_run or options.cov.long_run:
        variances = unit_long_run_variances(residuals, design.mask, options, report)
        covariances = unit_sandwiches(sample, fit, residuals, variances, options.hac(DOLS_HAC))
    else:
        covariances = fit.bread * ratio(sum_of_squares(residuals), design.periods)[..., None, None]
    if options.corrects_small_sample:
        covariances = covariances * ratio(design.periods, sample.unit_df)[..., None, None]
    return average(sample, fit, covariances, residuals, options, report)


def unit_sandwiches(
    sample: Sample, fit: Regression, residuals: Array, variances: Array, hac: LongRun
) -> Array:
    """The covariance of each unit's own slopes, from its errors' long-run variance."""
    design, controls = sample.design, contrasts(sample.design)
    bread = without_controls(fit, controls)[..., : sample.n_regressors, :]
    covariances = bread * variances[..., None, None]
    if controls.size:
        covariances += control_covariances(sample.data, fit, controls, residuals, design.mask, hac)
    return covariances


def own_regressions(sample: Sample) -> Regression:
    """Each unit's own least squares, whether it has a solution or not."""

    def solve(data: Array, noise: Array) -> tuple[Array, ...]:
        fit = regress(data, noise, sample.n_regressors)
        return fit.params, fit.influence_map, fit.bread, fit.identified, fit.n_instruments

    return Regression(*gather_units(solve, sample.data, sample.noise))


def unit_regressions(sample: Sample) -> Regression:
    """Each unit's own least squares; a unit in which it has no solution is rejected."""
    design = sample.design
    if isinstance(design, PeriodDemeaned):
        # Period means lend a unit the others' variation, which says nothing about its own slopes.
        raw = [column.values for column in design.original.restricted(design.mask).regressors]
        data = sample.projection.residuals([*raw, design.response])
        noise = rounding_errors(design, *unit_ranges([*raw, design.response], design.mask))
        sample = replace(sample, noise=noise)
        _solved_by_all(replace(sample, data=data))
    return _solved_by_all(sample)


def _solved_by_all(sample: Sample) -> Regression:
    """`own_regressions`, after having the units dropped in which they have no solution."""
    design, fit = sample.design, own_regressions(sample)
    solved = np.asarray(fit.identified.all(axis=-1))
    failed = ~solved.any(axis=1)
    if failed.any():
        index = int(failed.argmax())
        unit = int(design.units[index].argmax())
        error = lost_term_error(
            design, np.asarray(sample.data[index, unit]), sample.noise[index, unit]
        )
        raise PanelError("No unit's own regression can be solved. " + message_of(error))
    labels = np.array([column.label for column in design.regressors])
    require_units(
        design,
        solved,
        "a regressor that is constant or collinear within the unit",
        labels[fit.identified.argmin(axis=-1)],
    )
    return fit


def average(
    sample: Sample,
    fit: Regression,
    covariances: Array,
    residuals: Array,
    options: Options,
    report: Report,
) -> Estimate:
    """The mean of the units' own slopes, whose own `covariances` are given.

    The effects are left to the caller, since CCE reports other ones than those of its regression.
    """
    design, params = sample.design, fit.params
    used, n = design.units[..., None], design.units.sum(axis=1)
    mean = np.mean(params, axis=1, where=used)
    deviations = (params - mean[:, None]) * used / n[:, None, None]
    units = UnitEstimates(
        design, deviations, covariances, lambda: mean_influence(sample, fit), residuals
    )
    cov, shares = options.cov.of_mean_group(units, report)
    yardstick = np.sum(np.abs(covariances), axis=1, where=used[..., None]) / (n**2)[:, None, None]
    require_variation(cov, yardstick, np.ones(len(n)))
    squares = squares_of(sample, *unit_squares(sample, residuals))
    report.statistic("rss", squares.residual)
    warn_of_exact_fit(np.sqrt(squares.residual), lengths(sample.noise)[:, -1], report)
    return Estimate(
        design,
        mean,
        cov,
        residuals,
        sample.nobs - sample.projection.rank - n * sample.n_regressors,
        effects=[],
        unit_params=np.where(used, params, np.nan),
        unit_cov=np.where(used[..., None], covariances, np.nan),
        by_unit=True,
        shares=shares,
        squares=squares,
    )


def mean_influence(sample: Sample, fit: Regression) -> Array:
    """Each observation's weight in the mean of the units' own slopes."""
    influence_map = fit.influence_map / sample.design.units.sum(axis=1)[:, None, None, None]
    return map_units(block_influence, sample.data, influence_map)


def fit_linked_mean_group(
    design: Design, nuisance: Sequence[Effect], options: Options, report: Report
) -> Estimate:
    """A mean group whose units are linked by common coefficients, such as time effects.

    One joint regression has each unit's own slopes beside the common coefficients. A unit's errors
    then reach the others' slopes through those, which its term in the robust covariance includes.
    """
    k, used, n = len(design.regressors), design.units[..., None], design.units.sum(axis=1)
    # What the pooled regression cannot identify, this one cannot either.
    rows = pooled_regression(project(design, nuisance, report), report)[1]
    own = tuple(named for named in design.effects if named.effect.is_unit_specific)
    own_nuisance = [effect for effect in nuisance if effect.is_unit_specific]
    # Each unit without the common coefficients: this drops the unfit, and gives the influences.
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
    cov = ROBUST.of_influence(design, influence, residuals, report, deviations=deviations)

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
