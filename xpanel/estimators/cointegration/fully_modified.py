"""The pieces in which the fully modified estimators are written.

From a fully modified slope to an estimate with its covariance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    CovarianceEstimator,
    Scores,
    require_variation,
)
from xpanel.covariance.long_run import LongRun, LongRunCovariance, long_run_covariance
from xpanel.covariance.sandwich import (
    IID,
    sum_of_squares,
)
from xpanel.covariance.stationary import contrasts, without_controls
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.cointegration.differences import Differences
from xpanel.estimators.core.mean_group import average, unit_regressions, unit_sandwiches
from xpanel.estimators.core.pooled import (
    inverse_variances,
    pooled_regression,
    residuals_of,
    squares_of,
    unit_squares,
    weigh,
)
from xpanel.estimators.core.regression import Regression
from xpanel.estimators.core.sample import Sample, project
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units, map_units, stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.linalg import times

# The conventions of de Jong and Wagner's tables, on series scaled to unit variance.
FM_HAC = LongRun("bartlett", "andrews", round_up=True, max_ar1=1 - 1e-9)


class Blocks(NamedTuple):
    """A long-run covariance of the error u, which comes first, and the differences v."""

    matrix: Array

    @property
    def uu(self) -> Array:
        return self.matrix[..., 0, 0]

    @property
    def vu(self) -> Array:
        return self.matrix[..., 1:, 0]

    @property
    def vv(self) -> Array:
        return self.matrix[..., 1:, 1:]


class Correction(NamedTuple):
    """What a fully modified estimate was made with. `variance` is each unit's, of u given v."""

    rho: Array
    delta_plus: Array
    variance: Array


def over_units(values: Array, design: Design) -> Array:
    """The average of each unit's matrix, weighted by its number of periods and its weight."""
    sizes = design.periods if design.row_weights is None else design.periods * design.row_weights
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("bn,bn...->b...", shares, values)[:, None])


def unit_covariances(
    columns: Sequence[Array], mask: Array, hac: LongRun, demean: bool = False
) -> LongRunCovariance:
    """Each unit's long-run covariances of `columns`. `demean` centres all but the first."""

    def estimate(columns: list[Array], mask: Array) -> tuple[Array, ...]:
        series = stack_columns(mask, columns)
        if demean:
            series[..., 1:] = centred_by_unit(series[..., 1:], mask)
        return tuple(long_run_covariance(series, mask, hac))

    return LongRunCovariance(*gather_units(estimate, list(columns), mask))


@dataclass(frozen=True)
class Within:
    """The regressors X and the response y with the effects removed, and their least squares.

    That is one regression, with or without `weights`, or one for each unit. Corrections go through
    the regression without the I(0) regressors. These stay at least squares, which is consistent for
    them even when they are correlated with v.
    """

    sample: Sample
    ols: Regression
    pooling: str = "pooled"
    weights: Array | None = None

    @classmethod
    def pooled(cls, design: Design, report: Report, spare: int) -> Within:
        sample, weights = project(design, [], report, spare=spare), design.row_weights
        return cls(sample, pooled_regression(weigh(sample, weights), report)[0], weights=weights)

    @classmethod
    def by_unit(cls, design: Design, report: Report, spare: int) -> Within:
        sample = project(design, [], report, spare=spare + len(design.regressors))
        return cls(sample, unit_regressions(sample), "mean_group")

    def weighted(self, variances: Array, report: Report) -> Within:
        """The same by weighted least squares, effects included."""
        weights = inverse_variances(self.sample, variances, report)
        sample = project(self.sample.design, [], report, weights=weights)
        return Within(
            sample, pooled_regression(weigh(sample, weights), report)[0], "weighted", weights
        )

    @property
    def y(self) -> Array:
        return self.sample.data[..., -1]

    def at(self, beta: Array) -> Regression:
        return replace(self.ols, params=beta)

    def residuals(self, beta: Array) -> Array:
        return residuals_of(self.sample.data, self.at(beta))

    def pool(self, by_unit: Blocks) -> Blocks:
        """The units' average for a pooled estimate. The other poolings use each unit's own."""
        if self.pooling != "pooled":
            return by_unit
        return Blocks(over_units(by_unit.matrix, self.sample.design))

    def least_squares(self, y: Array) -> Array:
        """``A^-1 X'y``, as a step from `ols`, which keeps the digits that forming A would lose."""
        k = self.sample.n_regressors

        def moments(data: Array, mask: Array, y: Array) -> Array:
            return (data[..., :k].mT @ stack_columns(mask, [y - data[..., -1]]))[..., 0]

        return self.ols.params + self.solve(
            gather_units(moments, self.sample.data, self.sample.design.mask, y)
        )

    def solve(self, by_unit: Array) -> Array:
        """``A^-1`` times the sum of the units' vectors; for a mean group, unit by unit."""
        inverse_gram = without_controls(self.ols, contrasts(self.sample.design))[..., :-1, :]
        if self.pooling == "mean_group":
            return times(inverse_gram.mT, by_unit)
        if self.weights is not None:
            by_unit = by_unit * self.weights[..., None]
        return times(inverse_gram.mT, by_unit.sum(axis=1))


CROSS_SECTION = CovarianceEstimator(
    name="cross_section", short_title="cross-section", in_memory=True
)
MAX_UNITS_CROSS_SECTION = 5_000


def pooled_estimate(X: Within, beta: Array, cov: Covariance) -> Estimate:
    sample = X.sample
    effects = sample.effects(beta[:, None])
    return Estimate(
        sample.design,
        beta,
        cov.matrix,
        X.residuals(beta),
        sample.df_resid,
        effects,
        shares=cov.shares,
    )


def with_squares(estimate: Estimate, X: Within, report: Report) -> Estimate:
    """With the sums of squares at the modified slopes, which do not minimise them."""
    residual, within = unit_squares(X.sample, estimate.residuals)
    weights = 1.0 if X.weights is None else X.weights
    squares = squares_of(X.sample, residual * weights, within * weights)
    report.statistic("rss", residual.sum(axis=1) if X.pooling == "weighted" else squares.residual)
    return replace(estimate, squares=squares._replace(weights=X.weights))


def sample_covariance(
    X: Within,
    beta: Array,
    differences: Differences,
    correction: Correction,
    hac: LongRun,
    options: Options,
    report: Report,
) -> Covariance:
    """Any covariance of a pooled or weighted estimate but its paper's model-based one."""
    design, fit = X.sample.design, X.at(beta)
    weights = np.ones(design.shape[:2]) if X.weights is None else X.weights
    scale = np.sqrt(weights)[..., None]
    data, u = X.sample.data, X.residuals(beta)
    if X.weights is not None:
        data, u = weigh(X.sample, weights).data, u * scale
    if options.small_sample is None:
        options = replace(options, small_sample=not options.cov.long_run)

    errors, variances, further = u, None, None
    if options.cov.long_run:
        variances = correction.variance * weights
    else:
        v_rho = sum(correction.rho[..., at, None] * v for at, v in enumerate(differences.v))
        v_rho = X.sample.projection.residuals([v_rho])[..., 0] * scale
        errors = u - v_rho
        if options.cov is not IID:
            delta_plus = correction.delta_plus * weights[..., None]
            further = _further_scores(X, data, v_rho, delta_plus, differences)
    scores = Scores(design, data, fit, errors, X.sample.df_resid, further, variances, hac)
    cov = options.cov.of_pooled(scores, options, report)
    if options.cov is not IID:
        require_variation(cov.matrix, fit.bread, sum_of_squares(u).sum(axis=1) / X.sample.nobs)
    return cov


def _further_scores(
    X: Within, data: Array, v_rho: Array, delta_plus: Array, differences: Differences
) -> Array:
    """Each observation's score, beside its influence times its error given v."""
    design, (derivatives, of_regressor, of_base) = X.sample.design, differences.derivatives
    corrected = without_controls(X.ols, contrasts(design))[:, None]
    uncorrected = X.ols.influence_map[:, None] - corrected

    def scores(data: Array, v_rho: Array, mask: Array, bias: Array, derivatives: list) -> Array:
        bias_terms = stack_columns(mask, derivatives) * bias[:, :, None] @ of_regressor
        return data @ uncorrected * v_rho[..., None] - bias_terms @ corrected[..., :-1, :]

    return map_units(scores, data, v_rho, design.mask, delta_plus @ of_base.T, derivatives)


def mean_group_estimate(
    X: Within,
    beta: Array,
    differences: Differences,
    correction: Correction,
    hac: LongRun,
    bandwidths: Array,
    options: Options,
    report: Report,
) -> Estimate:
    sample, design, u = X.sample, X.sample.design, X.residuals(beta)
    covariances = unit_sandwiches(sample, X.ols, u, correction.variance, hac)
    if options.small_sample:
        covariances = covariances * ratio(design.periods, sample.unit_df)[..., None, None]
    estimate = average(sample, X.at(beta), covariances, u, options, report)
    estimate = replace(estimate, effects=sample.effects(estimate.effect_slopes))
    if options.cov is not CROSS_SECTION:
        return estimate
    report.fact("Standard errors", "from the units' long-run covariances with each other")
    return replace(estimate, cov=_cross_section(X, differences, correction.rho, hac, bandwidths))


def _cross_section(
    X: Within, differences: Differences, rho: Array, hac: LongRun, bandwidths: Array
) -> Array:
    """The mean's covariance when errors are correlated between units (Wagner and Reichold 2023)."""
    design = X.sample.design
    if design.shape[1] > MAX_UNITS_CROSS_SECTION or contrasts(design).size:
        raise PanelError(
            f"{option(cov='cross_section')} takes at most {MAX_UNITS_CROSS_SECTION:,} units and no "
            f"stationary controls. Use {option(cov='nonparametric')}."
        )
    mask, n_units = np.asarray(design.mask), design.units.sum(axis=1)
    v = stack_columns(mask, [np.asarray(change) for change in differences.v])
    if differences.demeaned:
        v = centred_by_unit(v, mask)
    errors = np.asarray(X.residuals(X.ols.params)) - np.vecdot(v, rho[:, :, None])
    influence = np.asarray(X.sample.data) @ X.ols.influence_map / n_units[:, None, None, None]
    covs = []
    for index, weights in enumerate(influence):
        periods = mask[index].any(axis=0)
        series = errors[index].T * np.sqrt(ratio(periods.sum(), design.periods[index]))
        bandwidth = np.median(bandwidths[index, design.units[index]])
        omega = long_run_covariance(
            series, periods, replace(hac, bandwidth=bandwidth, prewhiten=None)
        ).omega
        covs.append(np.tensordot(weights, np.tensordot(omega, weights, 1), ((0, 1), (0, 1))))
    return np.array(covs)
