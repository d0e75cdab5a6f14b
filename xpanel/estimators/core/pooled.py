"""Pooled and weighted estimation: the projection, then one regression over all units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import Listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Scores, require_variation
from xpanel.covariance.sandwich import sum_of_squares, unit_long_run_variances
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
from xpanel.formula.spec import Spatial
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import lengths, orthonormalize

# A regressor is nearly collinear if the others leave one part in this many of it.
_NEARLY_COLLINEAR = 3e5

NEARLY_COLLINEAR = NoteKind(
    "nearly_collinear",
    "warning",
    "{terms} are collinear but for a millionth of their variation, which may be only rounding.",
    "Drop one of them.",
    "{terms:3} are nearly collinear.",
)
EXACT_FIT = NoteKind(
    "exact_fit",
    "warning",
    "The regressors fit the response exactly, so the standard errors are only rounding error.",
)
NOISY_WEIGHTS = NoteKind(
    "noisy_weights",
    "warning",
    "Some weights rest on only {df} residual degrees of freedom, but are treated as known, so the "
    "standard errors can be far too small.",
    "Use {pooling='pooled'}.",
    "The units' weights are noisy: the standard errors can be far too small.",
)

WEAK_INSTRUMENTS = NoteKind(
    "weak_instruments",
    "warning",
    "The instruments of {terms:3} are weak (a first-stage statistic of {F:.3g}, below {limit}), so "
    "the estimates and tests are unreliable.",
    "{advice}",
    "The instruments of {terms:3} are weak.",
)


class PooledFit(NamedTuple):
    """A solved regression over all units.

    Attributes
    ----------
    sample
        Its columns, projected and then multiplied by the square roots of the `weights`.
    rows
        A few rows with the same cross-products, as from `Sample.compressed`.
    long_run_variances
        With weighted pooling, those of each unit's weighted errors.
    """

    sample: Sample
    regression: Regression
    rows: Array
    weights: Array | None
    long_run_variances: Array | None
    instrumented: bool


def fit_pooled(
    design: Design,
    nuisance: Sequence[Effect],
    options: Options,
    report: Report,
    *,
    instrumented: bool = False,
) -> Estimate:
    """Least squares with the design's effects and `nuisance`, and the chosen covariance.

    If `instrumented`, it is 2SLS with the design's endogenous columns and instruments.
    """
    solved = solve_pooled(design, nuisance, options, report, instrumented)
    return estimate_of_pooled(solved, options, report)


def solve_pooled(
    design: Design, nuisance: Sequence[Effect], options: Options, report: Report, instrumented: bool
) -> PooledFit:
    """The regression of `fit_pooled`.

    Weighted pooling repeats it all, effects included, as weighted least squares. A unit's weight is
    the inverse long-run variance of its residuals from the first round.
    """
    sample = weigh(project(design, nuisance, report), design.row_weights)
    fit, rows = pooled_regression(sample, report, instrumented)
    if options.pooling != "weighted":
        return PooledFit(sample, fit, rows, design.row_weights, None, instrumented)

    residuals = residuals_of(sample.data, fit)
    variances = unit_long_run_variances(residuals, design.mask, options, report)
    weights = inverse_variances(sample, variances, report)
    sample = weigh(project(design, nuisance, report, weights=weights), weights)
    fit, rows = pooled_regression(sample, report, instrumented)
    return PooledFit(sample, fit, rows, weights, variances * weights, instrumented)


def estimate_of_pooled(solved: PooledFit, options: Options, report: Report) -> Estimate:
    """Add the covariance, the effects and the sums of squares to a solved regression."""
    sample, fit, rows, weights, variances, instrumented = solved
    design, df = sample.design, sample.df_resid
    effects = sample.effects(fit.params[:, None])
    weighted = residuals_of(sample.data, fit)
    residuals = unweighted(weighted, weights)

    scores = Scores(design, sample.data, fit, weighted, df, long_run_variances=variances)
    cov = options.cov.of_pooled(scores, options, report)
    rss = lengths(rows @ fit.residual_map)[:, 0] ** 2
    require_variation(cov.matrix, fit.bread, rss / df)
    if options.pooling == "weighted":  # Its weights are no part of the model.
        report.statistic("rss", sum_of_squares(residuals).sum(axis=1))
    else:
        report.statistic("rss", rss)
    within = lengths(rows)[:, -1] ** 2 if sample.projection.effects else None

    strength = None
    if instrumented:
        strength = first_stage(rows, fit, design.endogenous, df)
        labels = Listing([column.label for column in design.instruments])
        endogenous = [design.regressors[place].label for place in design.endogenous]
        report.setting("instruments", "{labels}", labels=labels, endogenous=endogenous)
    return Estimate(
        design,
        fit.params,
        cov.matrix,
        residuals,
        df,
        effects,
        first_stage=strength,
        shares=cov.shares,
        squares=Squares(rss, within, weights),
    )


def warn_of_weak_instruments(
    design: Design, F: Array, report: Report, advice: str | Array = ""
) -> None:
    """`F` is the first-stage statistic of each endogenous regressor, ``(batch, endogenous)``."""
    labels = np.array([design.regressors[place].label for place in design.endogenous])
    is_weak = np.less(F, tuning.WEAK_INSTRUMENTS_F)
    report.add(
        WEAK_INSTRUMENTS,
        is_weak.any(axis=1),
        terms=lambda index: Listing(labels[is_weak[index]].tolist()),
        F=F.min(axis=1),
        limit=tuning.WEAK_INSTRUMENTS_F,
        advice=advice,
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
    fit = regress(rows, noise, k, design.endogenous if instrumented else ())
    failed = np.flatnonzero(~fit.identified.all(axis=1))
    if len(failed):
        raise lost_term_error(design, rows[failed[0]], noise[failed[0]])
    floors = rank_floors(rows, noise)
    _require_response(design, rows, floors)
    if not instrumented:
        _check_collinearity(design, rows, fit, report)
    warn_of_exact_fit(lengths(rows @ fit.residual_map)[:, 0], 1e-2 * floors[:, -1], report)
    return fit, rows


def _require_response(design: Design, rows: Array, floors: Array) -> None:
    """Something must be left of the response, beside the effects and its own spatial lags."""
    if (lengths(rows)[:, -1] <= floors[:, -1]).any():
        raise PanelError(
            f"Nothing is left of the response {design.spec.response.label} once the effects are "
            "removed. Drop the effect that it duplicates."
        )
    lags = [at for at, column in enumerate(design.regressors) if isinstance(column.term, Spatial)]
    if lags:
        columns = [*lags, -1]
        R = orthonormalize(rows[..., columns], floors[:, columns])[1]
        if not diagonal(R)[:, -1].all():
            raise unidentified_error(design)


def _check_collinearity(design: Design, rows: Array, fit: Regression, report: Report) -> None:
    """Data that were rounded on their way through a text file hide an exact dependence."""
    labels = np.array([column.label for column in design.regressors])
    # The square root of each variance inflation factor.
    inflation = np.sqrt(diagonal(fit.bread)) * lengths(rows)[:, : len(labels)]
    involved = inflation > _NEARLY_COLLINEAR / 100
    report.add(
        NEARLY_COLLINEAR,
        (inflation > _NEARLY_COLLINEAR).any(axis=1),
        terms=lambda index: Listing(labels[involved[index]].tolist()),
    )


def warn_of_exact_fit(residual_norm: Array, noise: Array, report: Report) -> None:
    """Note the slices whose residuals are no longer than their rounding error, `noise`."""
    report.add(EXACT_FIT, residual_norm <= noise)


def residuals_of(data: Array, fit: Regression) -> Array:
    """``(batch, unit, time)``, of a pooled regression or of one for each unit."""
    return combined(data, fit.residual_map)


def combined(data: Array, weights: Array) -> Array:
    """The columns of `data` times `weights`, which are ``(batch, [unit,] column, 1)``."""
    if weights.ndim < data.ndim:
        weights = weights[:, None]
    return map_units(lambda data, weights: (weights.mT @ data.mT)[..., 0, :], data, weights)


def inverse_variances(sample: Sample, variances: Array, report: Report) -> Array:
    """Weights from the units' long-run variances, which must be more than rounding error."""
    design = sample.design
    spread = gather_units(lengths, sample.data)[..., -1]
    noise = sample.noise[..., -1]
    require_units(
        design,
        (variances * design.periods > noise**2) & (spread > noise),
        "a constant response or no residual variance, so that they cannot be weighted",
    )
    unit_df = design.periods - sample.projection.unit_rank
    fewest = np.min(unit_df, axis=1, where=design.units, initial=unit_df.max())
    report.add(NOISY_WEIGHTS, fewest < tuning.MIN_DF_FOR_WEIGHTS, df=fewest)
    typical = np.mean(variances, axis=1, keepdims=True, where=design.units)
    return ratio(typical, np.where(design.units, variances, 0.0))


def weigh(sample: Sample, weights: Array | None) -> Sample:
    """The sample times the square roots of `weights`, which are by unit or by cell."""
    if weights is None:
        return sample
    design = sample.design
    means = weights
    if weights.ndim == 3:
        means = ratio(design.unit_totals(weights), design.periods)
    data = sample.data * sqrt_weights(weights)[..., None]
    return replace(sample, data=data, noise=sample.noise * np.sqrt(means)[..., None])


def unweighted(residuals: Array, weights: Array | None) -> Array:
    """The residuals of a sample from `weigh`, in the units of the response."""
    if weights is None:
        return residuals
    return residuals * ratio(1.0, sqrt_weights(weights))


def sqrt_weights(weights: Array) -> Array:
    """The square roots of weights by unit or by cell, with axes ``(batch, unit, time)``."""
    return np.sqrt(weights[..., None] if weights.ndim == 2 else weights)
