"""R-squared, with and without the effects, and the residual standard error."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate, Estimator
from xpanel.formula.design import Design
from xpanel.transforms.blocks import gather_units, stack_columns


def report_goodness(
    response: Array, estimate: Estimate, estimator: Estimator, report: Report
) -> None:
    """Record ``r2``, ``r2_within`` and ``sigma``, as far as the estimator has them.

    ``r2`` sets the residuals against the `response` about its mean, and ``r2_within`` against the
    response net of all nuisance terms. The estimate's own design may hold it less period means.
    """
    squares, design = estimate.squares, estimate.design
    if squares is None:
        return
    # A transformation may remove the constant. R-squared is then about zero, as in Stata and R.
    is_centred = design.spec.has_constant
    if estimator.r_squared and (is_centred or estimator.explains != "levels"):
        total = _total_squares(response, design, squares.weights, is_centred)
        report.statistic("r2", 1 - ratio(squares.residual, total, np.nan))
    if estimator.r_squared and squares.within is not None:
        report.statistic("r2_within", 1 - ratio(squares.residual, squares.within, np.nan))
    report.statistics.setdefault("rss", squares.residual)
    variance = ratio(report.statistics["rss"], np.maximum(estimate.df_resid, 0), np.nan)
    report.statistic("sigma", np.sqrt(variance))


def _total_squares(response: Array, design: Design, weights: Array | None, centred: bool) -> Array:
    """The response's sum of squares about its mean or zero, with `weights` by unit or by cell."""
    if weights is None:
        weights = np.ones((1, 1))
    sizes = design.unit_totals(weights)
    if weights.ndim == 3:
        means, within = gather_units(_weighted_moments, response, design.mask, weights)
    else:
        means, within = gather_units(_moments, response, design.mask, design.periods)
        within = weights * within
    if centred:
        means = means - np.average(means, axis=1, weights=sizes, keepdims=True)
    return (within + sizes * means**2).sum(axis=1)


def _moments(response: Array, mask: Array, periods: Array) -> tuple[Array, Array]:
    """Each unit's mean, and its sum of squares about that."""
    values = stack_columns(mask, [response])[..., 0]
    means = ratio(values.sum(axis=2), periods)
    values -= means[..., None]
    if not mask.all():
        values *= mask
    return means, np.vecdot(values, values)


def _weighted_moments(response: Array, mask: Array, weights: Array) -> tuple[Array, Array]:
    """`_moments`, with a weight for each cell."""
    values, weights = np.where(mask, response, 0.0), weights * mask
    means = ratio(np.vecdot(weights, values), weights.sum(axis=2))
    return means, np.vecdot(weights, (values - means[..., None]) ** 2)
