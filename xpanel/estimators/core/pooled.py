"""Pooled and weighted estimation: the projection, then one regression over all units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Scores,
    require_variation,
)
from xpanel.covariance.sandwich import (
    sum_of_squares,
    unit_long_run_variances,
)
from xpanel.estimators.base import Estimate, Options, Squares
from xpanel.estimators.core.regression import (
    Regression,
    first_stage,
    lost_term_error,
    rank_floors,
    regress,
    unidentified_error,
)
from xpanel.estimators.core.sample import Sample, project, require_units
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import lengths, orthonormalize

_NEARLY_COLLINEAR = 3e5
MIN_DF_FOR_WEIGHTS = 30


def fit_pooled(
    design: Design,
    nuisance: Sequence[Effect],
    options: Options,
    report: Report,
    *,
    instrumented: bool = False,
) -> Estimate:
    """Least squares, or 2SLS for the spatial lags, with the design's effects and `nuisance`.

    Weighted pooling repeats the whole regression, effects included, as weighted least squares. A
    unit's weight is the inverse long-run variance of its residuals from the first round.
    """
    variances, weights = None, design.row_weights
    sample = weigh(project(design, nuisance, report), weights)
    fit, rows = pooled_regression(sample, report, instrumented)
    if options.pooling == "weighted":
        residuals = residuals_of(sample.data, fit)
        variances = unit_long_run_variances(residuals, design.mask, options, report)
        weights = inverse_variances(sample, variances, report)
        sample = weigh(project(design, nuisance, report, weights=weights), weights)
        fit, rows = pooled_regression(sample, report, instrumented)
        variances = variances * weights
    effects = sample.effects(fit.params[:, None])
    weighted = residuals_of(sample.data, fit)
    residuals = unweighted(weighted, weights)

    df = sample.df_resid
    cov, shares = options.cov.of_pooled(
        Scores(design, sample.data, fit, weighted, df, long_run_variances=variances),
        options,
        report,
    )
    residual_norm = lengths(rows @ fit.residual_map)[:, 0]
    require_variation(cov, fit.bread, residual_norm**2 / df)
    report.statistic(
        "rss", residual_norm**2 if variances is None else sum_of_squares(residuals).sum(axis=1)
    )
    within = lengths(rows)[:, -1] ** 2 if sample.projection.effects else None
    strength = None
    if instrumented:
        strength = first_stage(rows, fit, sample.spatial, df)
        report.fact("Instruments", listing(column.label for column in design.instruments))
    return Estimate(
        design,
        fit.params,
        cov,
        residuals,
        df,
        effects,
        first_stage=strength,
        shares=shares,
        squares=Squares(residual_norm**2, within, weights),
    )


def unit_squares(sample: Sample, residuals: Array) -> tuple[Array, Array]:
    """Each unit's sums of squares, of `residuals` and of the projected response, in one pass."""

    def sums(residuals: Array, data: Array) -> tuple[Array, Array]:
        return np.vecdot(residuals, residuals), np.vecdot(data[..., -1], data[..., -1])

    return gather_units(sums, residuals, sample.data)


def squares_of(sample: Sample, residual: Array, within: Array) -> Squares:
    """The totals of `unit_squares`."""
    return Squares(residual.sum(axis=1), within.sum(axis=1) if sample.projection.effects else None)


def pooled_regression(
    sample: Sample, report: Report, instrumented: bool = False
) -> tuple[Regression, Array]:
    """The regression over all units, checked; and the compressed rows that it was run on."""
    design, k = sample.design, sample.n_regressors
    if (sample.df_resid < 1).any():
        index = int(sample.df_resid.argmin())
        raise PanelError(
            f"The model has {sample.nobs[index] - sample.df_resid[index]:,} coefficients, effects "
            f"included, for {sample.nobs[index]:,} observations. Use fewer terms or more data."
        )
    rows, noise = sample.compressed(), lengths(sample.noise)
    fit = regress(rows, noise, k, sample.spatial if instrumented else ())
    if (lost := ~fit.identified.all(axis=1)).any():
        raise lost_term_error(design, rows[lost.argmax()], noise[lost.argmax()])
    floors = rank_floors(rows, noise)
    if (lengths(rows)[:, -1] <= floors[:, -1]).any():
        raise PanelError(
            f"Nothing is left of the response {design.spec.response.label} once the effects are "
            "removed. Drop the effect that it duplicates."
        )
    if sample.spatial:
        # Least squares would fit the response exactly from its own spatial lag.
        mirrored = [*sample.spatial, -1]
        if not diagonal(orthonormalize(rows[..., mirrored], floors[:, mirrored])[1])[:, -1].all():
            raise unidentified_error(design)
    # Data that were rounded on their way through a text file hide an exact dependence.
    inflation = np.sqrt(diagonal(fit.bread)) * lengths(rows)[:, :k]
    labels = np.array([column.label for column in design.regressors])
    report.warn(
        "nearly collinear",
        lambda b: (
            f"{listing(labels[inflation[b] > _NEARLY_COLLINEAR / 100])} are collinear but "
            "for a millionth of their variation, which may be only rounding. Drop one of them."
        ),
        (inflation > _NEARLY_COLLINEAR).any(axis=1) & (not instrumented),
    )
    warn_of_exact_fit(lengths(rows @ fit.residual_map)[:, 0], 1e-2 * floors[:, -1], report)
    return fit, rows


def warn_of_exact_fit(residual_norm: Array, noise: Array, report: Report) -> None:
    report.warn(
        "exact fit",
        "The regressors fit the response exactly, so the standard errors are only rounding error.",
        residual_norm <= noise,
    )


def residuals_of(data: Array, fit: Regression) -> Array:
    weights = fit.residual_map
    weights = weights if weights.ndim == data.ndim else weights[:, None]
    return map_units(lambda data, weights: (weights.mT @ data.mT)[..., 0, :], data, weights)


def inverse_variances(sample: Sample, variances: Array, report: Report) -> Array:
    """Weights from the units' long-run variances, which must be more than rounding error."""
    design = sample.design
    spread = lengths_by_unit(sample.data)[..., -1]
    noise = sample.noise[..., -1]
    require_units(
        design,
        (variances * design.periods > noise**2) & (spread > noise),
        "a constant response or no residual variance, so that they cannot be weighted",
    )
    spare = np.min(
        design.periods - sample.projection.unit_rank, axis=1, where=design.units, initial=10**9
    )
    report.warn(
        "noisy weights",
        lambda b: (
            f"Some weights rest on only {spare[b]} residual degrees of freedom, but "
            f"are treated as known. With fewer than {MIN_DF_FOR_WEIGHTS} the standard errors can "
            f"be far too small: use {option(pooling='pooled')}."
        ),
        spare < MIN_DF_FOR_WEIGHTS,
    )
    typical = np.mean(variances, axis=1, keepdims=True, where=design.units)
    return ratio(typical, np.where(design.units, variances, 0.0))


def lengths_by_unit(data: Array) -> Array:
    return gather_units(lengths, data)


def weigh(sample: Sample, weights: Array | None) -> Sample:
    """The sample times the square roots of `weights`, which are by unit or by cell."""
    if weights is None:
        return sample
    design = sample.design
    means = weights if weights.ndim == 2 else ratio(design.unit_totals(weights), design.periods)
    data = sample.data * root_weights(weights)[..., None]
    return replace(sample, data=data, noise=sample.noise * np.sqrt(means)[..., None])


def unweighted(residuals: Array, weights: Array | None) -> Array:
    """The residuals of a sample from `weigh`, in the units of the response."""
    if weights is None:
        return residuals
    return residuals * ratio(1.0, root_weights(weights))


def root_weights(weights: Array) -> Array:
    """The square roots of weights by unit or by cell, with axes ``(batch, unit, time)``."""
    return np.sqrt(weights[..., None] if weights.ndim == 2 else weights)
