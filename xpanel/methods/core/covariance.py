"""The covariance that the user chose, for any pooled regression."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xpanel.arrays import ONE, Array, diagonal
from xpanel.errors import PanelError, count
from xpanel.formula.design import Design, group_effect
from xpanel.formula.parser import parse_groups
from xpanel.inference import sandwich
from xpanel.inference.long_run import LongRun, long_run_covariance
from xpanel.methods.core.contract import Options, Report
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.transforms.blocks import gather_units, sum_units
from xpanel.transforms.effects import by_period

# Prewhitened quadratic spectral, which has the smallest worst-case size error for DOLS.
DOLS_RECIPE = LongRun("quadratic_spectral", "andrews", "spc")
FEW_CLUSTERS = 30


def unit_long_run_variances(
    residuals: Array, mask: Array, options: Options, report: Report
) -> Array:
    """Each unit's long-run variance of `residuals`, ``(batch, unit)``."""
    recipe = options.recipe(DOLS_RECIPE)

    def estimate(residuals: Array, mask: Array) -> tuple[Array, Array, Array]:
        found = long_run_covariance(residuals[..., None], mask, recipe)
        return found.omega[..., 0, 0], found.bandwidth, mask.sum(axis=2)

    variances, bandwidths, periods = gather_units(estimate, residuals, mask)
    report_recipe(recipe, bandwidths, periods, report)
    return variances


def report_recipe(recipe: LongRun, bandwidths: Array, periods: Array, report: Report) -> None:
    """Record the kernel and, if it was chosen unit by unit, the range of the bandwidth."""
    used = periods > 0
    if not isinstance(recipe.bandwidth, str):
        report.warn(
            "wide bandwidth",
            f"A bandwidth of {recipe.bandwidth:g} exceeds the number of periods, which makes the "
            "standard errors far too small. Use a small fraction of that number.",
            recipe.bandwidth > periods.max(axis=1),
        )
    ordered = np.sort(np.where(used, bandwidths, np.inf), axis=1)
    last = used.sum(axis=1, keepdims=True) - 1
    places = np.hstack([0 * last, last // 2, (last + 1) // 2, last])
    low, below, above, high = np.take_along_axis(ordered, places, axis=1).T
    median = (below + above) / 2
    report.statistic("bandwidth", median)
    text: str | Iterable[str] = recipe.describe()
    if isinstance(recipe.bandwidth, str):
        text = [
            f"{text}; bandwidth {m:.3g}" + (f" at the median, from {a:.3g} to {b:.3g}" * int(a < b))
            for a, m, b in zip(low, median, high, strict=True)
        ]
    report.fact("Long-run variance", text)


def influence_sandwich(data: Array, lever: Array, variances: Array) -> Array:
    def meat(data: Array, variances: Array) -> Array:
        influence = lever.mT[:, None] @ data.mT
        grams = np.vecdot(influence[..., None, :], influence[..., None, :, :])
        return sandwich.scaled_sandwich(grams, variances)

    return sum_units(meat, data, variances)


def pooled_covariance(
    design: Design,
    data: Array,
    lever: Array,
    residuals: Array,
    df_resid: Array,
    options: Options,
    report: Report,
    variances: Array | None = None,
) -> Array:
    """The covariance of an estimate whose influence is ``data @ lever``.

    `variances` are the units' long-run variances, if the estimator has its own.
    """
    nobs = design.periods.sum(axis=1)
    if options.cov == "cluster":
        cov = _clustered(design, data, lever, residuals, options, report)
    elif options.cov == "driscoll_kraay":
        cov = _driscoll_kraay(design, data, lever, residuals, options, report)
    else:
        if options.cov == "iid":
            title, variances = "classical (iid)", sum_of_squares(residuals)
            variances = variances.sum(axis=1, keepdims=True) / nobs[:, None]
        else:
            title = "long-run sandwich, with each unit's own long-run variance"
            if variances is None:
                variances = unit_long_run_variances(residuals, design.mask, options, report)
            if options.cov == "standard":
                title = "standard, with the mean of the units' long-run variances"
                variances = np.mean(variances, axis=1, keepdims=True, where=design.units)
        factor = nobs / df_resid if options.corrects_small_sample else np.ones(len(nobs))
        cov = influence_sandwich(data, lever, variances) * factor[:, None, None]
        report.fact("Standard errors", [title + _times(each, "n / df") for each in factor])
    require_positive(cov)
    return cov


def sum_of_squares(residuals: Array) -> Array:
    return gather_units(lambda residuals: np.vecdot(residuals, residuals), residuals)


def require_positive(cov: Array) -> None:
    variances = diagonal(cov)
    if (variances < 0).any():
        raise PanelError(
            "The estimated variance is negative, which the truncated kernel allows. Use another "
            "kernel or a smaller bandwidth."
        )


def require_variation(cov: Array, bread: Array, variance: Array) -> None:
    """Refuse variances that are only rounding error beside the classical ones."""
    require_positive(cov)
    if (diagonal(cov) < 1e-12 * diagonal(bread) * variance[:, None]).any():
        raise PanelError(
            "The estimated variance is zero by construction, as with two units and time effects, "
            "or a truncated kernel as wide as the sample. Choose another cov, kernel or bandwidth."
        )


def _times(factor: float, formula: str) -> str:
    return "; no small-sample factor" if factor == 1 else f"; variance x {formula} = {factor:.4g}"


def _scores(data: Array, residuals: Array, lever: Array) -> Array:
    return (lever.mT @ data.mT * residuals[..., None, :]).mT


def cluster_groups(name: str, panel: Panel) -> tuple[str, ...]:
    return (name,) if name in panel.names else parse_groups(name)


def _clustered(
    design: Design, data: Array, lever: Array, residuals: Array, options: Options, report: Report
) -> Array:
    name = options.cluster or "entity"
    panel = design.evaluator.panel
    clusters = group_effect(panel, cluster_groups(name, panel), [ONE])
    for key, categories in clusters.keys.items():
        missing = np.isnan(categories.codes)
        if missing.any() and (unknown := design.mask & missing).any():
            raise PanelError(
                f"The cluster variable {key!r} is missing for {design.layout.name_cells(unknown)}."
            )
    n_clusters = np.count_nonzero(clusters.effect.level_counts(design.mask), axis=1)
    if (n_clusters < 2).any():
        raise PanelError(
            f"Clustering by {name} needs at least two clusters. Use cov='driscoll_kraay' or "
            "cov='sandwich'."
        )
    cov = sandwich.clustered(clusters.effect.level_sums(_scores, data, residuals, lever[:, None]))
    nobs, k = design.periods.sum(axis=1), lever.shape[-1]
    factor = n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - k)
    factor = factor if options.corrects_small_sample else np.ones(len(nobs))
    title = f"clustered by {', '.join(clusters.keys)}"
    report.fact(
        "Standard errors",
        [
            f"{title} ({count(n, 'cluster')})" + _times(each, "G/(G-1) x (n-1)/(n-k)")
            for n, each in zip(n_clusters, factor, strict=True)
        ],
    )
    report.note(
        "few clusters",
        lambda b: f"With only {n_clusters[b]} clusters, normal p-values are somewhat too small.",
        n_clusters < FEW_CLUSTERS,
    )
    report.warn(
        "too few clusters",
        "There are no more clusters than coefficients, so the covariance is singular and "
        "unreliable. Use cov='driscoll_kraay' or cov='sandwich'.",
        n_clusters <= k,
    )
    return np.asarray(cov * factor[:, None, None])


def _driscoll_kraay(
    design: Design, data: Array, lever: Array, residuals: Array, options: Options, report: Report
) -> Array:
    periods = by_period(*design.shape[1:])
    observed = periods.level_counts(design.mask) > 0
    lengths = observed.sum(axis=1)
    if (lengths < 3).any():
        raise PanelError("Driscoll-Kraay errors need at least three periods. Use cov='cluster'.")
    lags = shared_choice(np.floor(4 * (lengths / 100) ** (2 / 9)), "their default bandwidth")
    recipe = options.recipe(LongRun("bartlett", lags + 1))
    scores = periods.level_sums(_scores, data, residuals, lever[:, None])
    cov, bandwidth = sandwich.driscoll_kraay(scores, observed, recipe)
    report.fact("Standard errors", "Driscoll-Kraay; no small-sample factor")
    report_recipe(recipe, bandwidth[:, None], lengths[:, None], report)
    return cov
