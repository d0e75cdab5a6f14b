r"""The pieces in which FM-OLS, modified OLS and the factor estimators of Bai and Kao are written.

The symbols are those of `fmols.py`, which gives the model: u is the error, v the differences of the
m I(1) variables, X the k regressors net of the effects, and :math:`A = X'X`.

Long-run covariances, and what is made of them, have a unit axis after the batch axis. Once they are
pooled it has length one, so that the same formulas serve every pooling.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.notes import Report
from xpanel.covariance.base import Covariance, Scores, require_variation
from xpanel.covariance.long_run import LongRun, LongRunCovariance, long_run_covariance
from xpanel.covariance.sandwich import IID, sum_of_squares
from xpanel.covariance.stationary import contrasts, without_controls
from xpanel.estimators.base import Estimate, Options
from xpanel.estimators.cointegration.differences import Differences
from xpanel.estimators.core.mean_group import unit_regressions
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


# -------------------- Long-run covariances


class Blocks(NamedTuple):
    """Omega or Delta of the error u and the differences v, ``(batch, unit, 1 + m, 1 + m)``::

        | uu  uv |
        | vu  vv |

    Delta is not symmetric: it pairs the row's series with present and later values of the column's.
    """

    matrix: Array

    @property
    def uu(self) -> Array:
        """``(batch, unit)``."""
        return self.matrix[..., 0, 0]

    @property
    def vu(self) -> Array:
        """``(batch, unit, m)``. That of Delta sums ``E[v(t) u(t + j)]`` over j >= 0."""
        return self.matrix[..., 1:, 0]

    @property
    def vv(self) -> Array:
        """``(batch, unit, m, m)``."""
        return self.matrix[..., 1:, 1:]


class Correction(NamedTuple):
    r"""What a fully modified estimate was made with, and its covariance needs.

    Attributes
    ----------
    rho : ``(batch, unit or 1, m)``
        :math:`\rho = \Omega_{vv}^{-1} \Omega_{vu}`, the long-run regression of u on v.
    delta_plus : ``(batch, unit or 1, m)``
        :math:`\Delta^+ = \Delta_{vu} - \Delta_{vv} \rho`, the one-sided long-run covariance of v
        with :math:`u^+ = u - v'\rho`.
    variance : ``(batch, unit)``
        :math:`\omega^+_i = \Omega_{uu,i} - \Omega_{uv,i} \Omega_{vv,i}^{-1} \Omega_{vu,i}`, the
        long-run variance of u given v. It is each unit's own under every pooling.
    """

    rho: Array
    delta_plus: Array
    variance: Array


def unit_covariances(
    columns: Sequence[Array], mask: Array, hac: LongRun, demean: bool = False
) -> LongRunCovariance:
    """Each unit's Omega and Delta of `columns`, each of which is ``(batch, unit, time)``.

    `demean` takes all but the first column about the unit's mean.
    """

    def of_block(columns: list[Array], mask: Array) -> tuple[Array, ...]:
        series = stack_columns(mask, columns)
        if demean:
            series[..., 1:] = centred_by_unit(series[..., 1:], mask)
        return tuple(long_run_covariance(series, mask, hac))

    return LongRunCovariance(*gather_units(of_block, list(columns), mask))


def over_units(values: Array, design: Design) -> Array:
    """The average over units, from ``(batch, unit, ...)`` to ``(batch, 1, ...)``.

    A unit counts by its number of periods, times the user's weight. In a balanced panel this is the
    paper's plain mean.
    """
    sizes = design.periods if design.row_weights is None else design.periods * design.row_weights
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("bn,bn...->b...", shares, values)[:, None])


# -------------------- The regression that is corrected


@dataclass(frozen=True)
class Within:
    """The regressors X and the response y with the effects removed, and their least squares.

    Its methods hide the pooling, so that an estimator's formulas are written once.

    Attributes
    ----------
    sample
        X and y, which are not multiplied by any weights.
    ols
        The within estimate, with its weights. Its slopes, as all slopes here, are ``(batch, k)``;
        or for a mean group ``(batch, unit, k)``.
    pooling
        ``"pooled"``, ``"weighted"`` or ``"mean_group"``.
    weights : ``(batch, unit)``, optional
        The user's, or those of weighted pooling.
    """

    sample: Sample
    ols: Regression
    pooling: str = "pooled"
    weights: Array | None = None

    @classmethod
    def pooled(cls, design: Design, report: Report, spare: int) -> Within:
        """One regression for all units. Each needs `spare` periods beyond its effects."""
        sample, weights = project(design, [], report, spare=spare), design.row_weights
        ols, _ = pooled_regression(weigh(sample, weights), report)
        return cls(sample, ols, "pooled", weights)

    @classmethod
    def by_unit(cls, design: Design, report: Report, spare: int) -> Within:
        """A regression for each unit, which needs `spare` periods beyond its effects and slopes."""
        sample = project(design, [], report, spare=spare + len(design.regressors))
        return cls(sample, unit_regressions(sample), "mean_group")

    def weighted(self, variances: Array, report: Report) -> Within:
        """The pooled regression again, effects included, weighted by the inverse `variances`."""
        weights = inverse_variances(self.sample, variances, report)
        sample = project(self.sample.design, [], report, weights=weights)
        ols, _ = pooled_regression(weigh(sample, weights), report)
        return Within(sample, ols, "weighted", weights)

    @property
    def y(self) -> Array:
        """``(batch, unit, time)``."""
        return self.sample.data[..., -1]

    def at(self, beta: Array) -> Regression:
        """The regression with the slopes `beta` in place of its own."""
        return replace(self.ols, params=beta)

    def residuals(self, beta: Array) -> Array:
        """``y - X beta``: ``(batch, unit, time)``."""
        return residuals_of(self.sample.data, self.at(beta))

    def pool(self, by_unit: Blocks) -> Blocks:
        """The units' average for a pooled estimate. The other poolings use each unit's own."""
        if self.pooling != "pooled":
            return by_unit
        return Blocks(over_units(by_unit.matrix, self.sample.design))

    def least_squares(self, y_plus: Array) -> Array:
        """``A^-1 X'y_plus``, the slopes for another response.

        They are found as ``ols + A^-1 X'(y_plus - y)``, which keeps the digits that `ols` has and
        the normal equations would lose.
        """
        k = self.sample.n_regressors

        def moments(data: Array, mask: Array, y_plus: Array) -> Array:
            X, y = data[..., :k], data[..., -1]
            return (X.mT @ stack_columns(mask, [y_plus - y]))[..., 0]

        by_unit = gather_units(moments, self.sample.data, self.sample.design.mask, y_plus)
        return self.ols.params + self.solve(by_unit)

    def solve(self, by_unit: Array) -> Array:
        """``A^-1`` times the weighted sum of the units' vectors, ``(batch, unit, k)``.

        A mean group solves unit by unit, and sums nothing. A is that of the regression without any
        I(0) regressors, so no correction moves their slopes: least squares is consistent for them
        even when they are correlated with v.
        """
        # The regressors' rows of the influence map are A^-1; the last row is the response's.
        A_inverse = without_controls(self.ols, contrasts(self.sample.design))[..., :-1, :]
        if self.pooling == "mean_group":
            return times(A_inverse.mT, by_unit)
        if self.weights is not None:
            by_unit = by_unit * self.weights[..., None]
        return times(A_inverse.mT, by_unit.sum(axis=1))


# -------------------- From the corrected slopes to an estimate


def pooled_estimate(X: Within, beta: Array, cov: Covariance) -> Estimate:
    """The estimate with the slopes `beta`, and the residuals and effects that go with them."""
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
    if X.pooling == "weighted":  # Its weights are no part of the model.
        report.statistic("rss", residual.sum(axis=1))
    else:
        report.statistic("rss", squares.residual)
    return replace(estimate, squares=squares._replace(weights=X.weights))


def sample_covariance(
    X: Within,
    beta: Array,
    changes: Differences,
    correction: Correction,
    hac: LongRun,
    options: Options,
    report: Report,
) -> Covariance:
    r"""A covariance of a pooled or weighted estimate from sample moments, and not limit theory.

    Two rest on the units' long-run variances :math:`\omega^+_i`, with no small-sample factor unless
    one is asked for:

    - ``"sandwich"``, the default: :math:`A^{-1} (\sum_i \omega^+_i X_i'X_i) A^{-1}` (de Jong and
      Wagner, section 3.3).
    - ``"standard"``: :math:`\bar\omega^+ A^{-1}`, with the mean of the :math:`\omega^+_i` (eq. 48).

    The others are those of least squares (see `covariance/`) with :math:`u^+ = u - v'\rho` for the
    residual. ``"iid"`` uses only its variance. The rest sum each observation's score, which also
    has its part in the correction: see `_correction_scores`. ``"jackknife"`` does not come here,
    since it fits the whole model again without each unit.

    With weights, each row of X, u and v is first multiplied by the square root of its weight.
    """
    design, fit = X.sample.design, X.at(beta)
    weights = np.ones(design.shape[:2]) if X.weights is None else X.weights
    sqrt_weights = np.sqrt(weights)[..., None]
    data, u = X.sample.data, X.residuals(beta)
    if X.weights is not None:
        data, u = weigh(X.sample, weights).data, u * sqrt_weights
    if options.small_sample is None:
        options = replace(options, small_sample=not options.cov.long_run)

    scores = Scores(design, data, fit, u, X.sample.df_resid, hac=hac)
    if options.cov.long_run:
        scores = replace(scores, long_run_variances=correction.variance * weights)
    else:
        terms = (correction.rho[..., place, None] * v for place, v in enumerate(changes.v))
        v_rho = reduce(np.add, terms)
        v_rho = X.sample.projection.residuals([v_rho])[..., 0] * sqrt_weights  # net of the effects
        scores = replace(scores, residuals=u - v_rho)
        if options.cov is not IID:
            delta_plus = correction.delta_plus * weights[..., None]
            corrections = _correction_scores(X, data, v_rho, delta_plus, changes)
            scores = replace(scores, corrections=corrections)
    cov = options.cov.of_pooled(scores, options, report)
    if options.cov is not IID:
        require_variation(cov.matrix, fit.bread, sum_of_squares(u).sum(axis=1) / X.sample.nobs)
    return cov


def _correction_scores(
    X: Within, data: Array, v_rho: Array, delta_plus: Array, changes: Differences
) -> Array:
    r"""The last two terms of each observation's score, ``(batch, unit, time, k)``.

    With :math:`w_{it} = A^{-1} X_{it}`, the error of FM-OLS is the sum of the scores

    .. math:: s_{it} = w_{it} u^+_{it} + (w_{it} - w^*_{it}) v_{it}'\rho - A^{*-1} D_{it} \Delta^+

    A star marks the regression without the I(0) regressors, through which the corrections go. So
    the second term is zero if there are none. The third is the observation's part of
    :math:`S \Delta^+`, where :math:`D_{it}` has the regressors' derivatives. Without it the scores
    would not have mean zero.
    """
    design, derivatives = X.sample.design, changes.derivatives
    starred_map = without_controls(X.ols, contrasts(design))[:, None]
    controls_map = X.ols.influence_map[:, None] - starred_map
    A_inverse = starred_map[..., :-1, :]

    def of_block(data: Array, v_rho: Array, mask: Array, delta: Array, D: list[Array]) -> Array:
        D_delta = (stack_columns(mask, D) * delta[:, :, None]) @ derivatives.of_regressor
        return (data @ controls_map) * v_rho[..., None] - D_delta @ A_inverse

    delta_of_pairs = delta_plus @ derivatives.of_variable.T
    return map_units(of_block, data, v_rho, design.mask, delta_of_pairs, derivatives.values)
