r"""Quantiles by moments, in a model of location and scale.

.. math:: y_{it} = a_i + b' x_{it} + (g_i + c' x_{it}) U_{it}

The slope at quantile :math:`\tau` is :math:`b + q c`, where q is that quantile of U. The theory
assumes stationary data and a large T.

References
----------
Machado and Santos Silva (2019), Journal of Econometrics 213, 145-173.
Rios-Avila, Siles and Canavire-Bacarreza (2024), IZA Discussion Paper 17262.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, Scores
from xpanel.covariance.clusters import CLUSTER
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.covariance.sandwich import HETERO
from xpanel.estimators.base import (
    QUANTILE,
    QUANTILE_PARTS,
    Auxiliary,
    Estimate,
    Estimator,
    Option,
    Options,
)
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.sample import project
from xpanel.formula.design import Design
from xpanel.transforms.series import autocorrelation, masked

QUARTILES = (0.25, 0.5, 0.75)

NEGATIVE_SCALE = NoteKind(
    "negative_scale",
    "warning",
    "The fitted scale is not positive for {cells}, where the quantiles therefore cross.",
    "If that is many cells, the model does not fit.",
    "The fitted quantiles cross for some observations.",
)
EXTREME_QUANTILE = NoteKind(
    "extreme_quantile",
    "warning",
    "Fewer than {least} observations lie beyond this quantile, so its errors are unreliable.",
)


def _read_quantiles(given: Any) -> float | tuple[float, ...]:
    """One quantile, or several that become a batch dim."""
    is_single = isinstance(given, numbers.Real)
    values = list(given) if np.ndim(given) == 1 else [given]
    valid = all(isinstance(each, numbers.Real) and 0 < float(each) < 1 for each in values)
    if not (values and valid) or len(set(values)) < len(values):
        raise XPanelError(f"quantiles are distinct numbers between 0 and 1, not {given!r}.")
    return float(given) if is_single else tuple(map(float, values))


Quantiles = Annotated[
    Any,
    Option(
        list,
        "A list, which becomes the dim 'quantile', or one. The default is quartiles.",
        parse=_read_quantiles,
        default=QUARTILES,
    ),
]


def mmqr(design: Design, options: Options, report: Report, *, quantiles: Quantiles) -> Estimate:
    """Three steps: b by least squares, c by least squares of the absolute residuals, and then q."""
    tau = _of_each_slice(design, quantiles)
    sample, mask = project(design, [], report), design.mask
    location = pooled_regression(sample, report)[0]
    b, e = location.params, residuals_of(sample.data, location)
    P = sample.data @ location.influence_map[:, None]  # the rows of X (X'X)^-1

    # The scale: the slopes c of |e|, and its fitted values s, effects included.
    c = np.einsum("bntk,bnt->bk", P, np.abs(e))
    unexplained = sample.projection.residuals([np.abs(e)])[..., 0]
    s = np.abs(e) - unexplained + np.vecdot(sample.data[..., :-1], c[:, None, None])
    # A row that the effects fit by itself has neither error nor scale, and says nothing of U.
    mask = mask & (np.abs(s) > 1e-9 * np.abs(s).mean(axis=(1, 2), keepdims=True))
    n = mask.sum(axis=(1, 2))
    ordered = np.sort(np.where(mask, ratio(e, s), np.inf).reshape(len(e), -1), axis=1)
    q, sparsity = _quantile(ordered, n, tau), _sparsity(ordered, n, tau)

    def mean(values: Array) -> Array:
        return np.mean(values, axis=(1, 2), where=mask, keepdims=True)

    # The errors that go with the scale (v) and with the quantile (on_q), as in Rios-Avila et al.
    tau_, q_, sparsity_ = (each[:, None, None] for each in (tau, q, sparsity))
    v = (2 * e * ((e >= 0) - mean(e >= 0)) - s) * mask
    below = e <= q_ * s + 1e-9 * np.abs(s)  # with the quantile's own row, whatever the rounding
    on_q = ((tau_ - below) * sparsity_ - (e + q_ * v) / mean(s)) * mask
    options = replace(options, small_sample=bool(options.small_sample))

    def covariance(errors: Array, corrections: Array | None = None) -> Covariance:
        scores = Scores(design, sample.data, location, errors, sample.df_resid, corrections)
        return options.cov.of_pooled(scores, options, report)

    of_parts = [covariance(errors).matrix for errors in (e, v)]
    cov = covariance(e + q_ * v, on_q[..., None] * (c / n[:, None])[:, None, None])
    _describe(design, tau, (s <= 0) & mask, report)

    k, params, residuals = b.shape[1], b + q[:, None] * c, (e - q_ * s) * mask
    joint = np.zeros((len(b), 3 * k, 3 * k))  # only each part's own errors are shown
    for place, block in enumerate([cov.matrix, *of_parts]):
        joint[:, place * k : (place + 1) * k, place * k : (place + 1) * k] = block
    labels = tuple(
        f"{part} {column.label}" for part in QUANTILE_PARTS for column in design.regressors
    )
    fitted_effects = design.response_less(params[:, None]) - residuals
    return Estimate(
        design,
        params,
        cov.matrix,
        residuals,
        sample.df_resid,
        sample.projection.coefficients(fitted_effects),
        shares=cov.shares,
        auxiliary=Auxiliary(labels, np.hstack([b, c]), joint),
        error_ar1=autocorrelation(masked(e, design.mask), 0.0),
    )


def _of_each_slice(design: Design, quantiles: float | tuple[float, ...]) -> Array:
    """The quantile that each slice of the batch is to estimate."""
    if isinstance(quantiles, float):
        return np.full(design.shape[0], quantiles)
    slices = design.evaluator.panel.slices
    return np.array([design.layout.slice_labels(index)[QUANTILE] for index in slices])


def _quantile(ordered: Array, n: Array, tau: Array) -> Array:
    """The sample quantile of the first `n` of each slice's sorted values."""
    places = np.clip(np.ceil(n * tau - 1e-9), 1, n).astype(int) - 1
    return ordered[np.arange(len(ordered)), places]


def _sparsity(ordered: Array, n: Array, tau: Array) -> Array:
    """The inverse density at the quantile, with the bandwidth of Hall and Sheather."""
    z = special.ndtri(tau)
    h = np.cbrt(
        1.5 * special.ndtri(0.975) ** 2 * np.exp(-(z**2)) / (2 * np.pi * (2 * z**2 + 1) * n)
    )
    low, high = np.maximum(tau - h, 0), np.minimum(tau + h, 1)
    return (_quantile(ordered, n, high) - _quantile(ordered, n, low)) / (high - low)


def _describe(design: Design, tau: Array, negative: Array, report: Report) -> None:
    report.setting("quantile", "{tau:g}, from the fitted location and scale", tau=tau)
    report.add(
        NEGATIVE_SCALE,
        negative.any(axis=(1, 2)),
        cells=lambda index: design.layout.name_cells(negative[index : index + 1]),
    )
    n_beyond = np.minimum(tau, 1 - tau) * design.periods.sum(axis=1)
    least = tuning.FEW_BEYOND_QUANTILE
    report.add(EXTREME_QUANTILE, n_beyond < least, least=least)


MMQR = Estimator(
    name="mmqr",
    title="Quantiles by moments",
    short_title="MMQR",
    fit=mmqr,
    explains="levels",
    covariances={"pooled": (CLUSTER, HETERO, ROBUST, JACKKNIFE)},
    break_search=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
    quantiles=True,
)
