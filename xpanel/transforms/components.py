r"""Principal components of many series over the same periods, and criteria for their number.

In the factor model :math:`x_{it} = \lambda_i' f_t + e_{it}`, the factors are estimated by the
leading eigenvectors of the :math:`T \times T` matrix :math:`\sum_i x_i x_i'`.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.transforms.blocks import gather_units, map_units, stack_columns, sum_units
from xpanel.transforms.linalg import EIGENVALUE_FLOOR, lengths, orthonormalize

# What is left of a series after demeaning, relative to its length, when it is a constant.
_CONSTANT_TOLERANCE = 1e-12


def components(series: Array, count: int) -> tuple[Array, Array]:
    """The leading principal components of ``(batch, unit, time, column)``, zero where missing.

    Returns
    -------
    components : ``(batch, time, count)``
        Each has unit length, and the sign that gives its loadings a positive sum.
    eigenvalues : ``(batch, component)``
        All of them, in descending order.
    """
    n_slices, n_units, n_periods, n_columns = series.shape
    leading = slice(None, -count - 1, -1)  # eigh sorts in ascending order
    if n_units * n_columns < n_periods:
        # With few series, X X' is smaller than X' X and has the same nonzero eigenvalues.
        rows = np.asarray(series).mT.reshape(n_slices, -1, n_periods)
        eigenvalues, vectors = np.linalg.eigh(rows @ rows.mT)
        vectors = rows.mT @ vectors[..., leading]
        vectors = vectors * ratio(1.0, lengths(vectors))[:, None]
        total = rows.sum(axis=1)
    else:

        def sums(series: Array) -> tuple[Array, Array]:
            rows = series.mT.reshape(n_slices, -1, n_periods)
            return rows.mT @ rows, rows.sum(axis=1)

        gram, total = sum_units(sums, series)
        eigenvalues, vectors = np.linalg.eigh(gram)
        vectors = vectors[..., leading]
    signs = np.where(total[:, None] @ vectors < 0, -1.0, 1.0)
    return vectors * signs, np.maximum(eigenvalues[:, ::-1], 0)


def factor_loadings(values: Array, factors: Array, n_periods: Array) -> Array:
    """:math:`F' x_i / T`, ``(batch, unit, factor)``, for factors whose mean square is one.

    `values` are ``(batch, unit, time)`` and `factors` are ``(batch, time, factor)``.
    """
    return gather_units(lambda values: values @ factors, values) / n_periods[:, None, None]


def factor_criteria(
    values: Array, n_series: Array, n_periods: Array, most: int
) -> dict[str, Array]:
    r"""Criteria for :math:`r = 0` to `most` factors, each ``(batch, most + 1)``. The least is best.

    `values` are the eigenvalues from `components`. Let :math:`\mu_k` be the :math:`k`-th over
    :math:`NT`, :math:`V(r) = \sum_{k > r} \mu_k` the residual variance of :math:`r` factors, and
    :math:`c = (N + T) / NT`.

    - IC1 is :math:`\ln V(r) + r c \ln(1 / c)`.
    - IC2 is :math:`\ln V(r) + r c \ln \min(N, T)`.
    - IPC1, for I(1) factors, is :math:`V(r) + r V(r_{max}) c \ln(1 / c) T / (4 \ln \ln T)`.
    - ER is minus the eigenvalue ratio :math:`\mu_r / \mu_{r+1}`.
    - GR is minus the growth ratio :math:`\ln(1 + \mu_r / V(r)) / \ln(1 + \mu_{r+1} / V(r + 1))`.

    The mock eigenvalue :math:`\mu_0 = V(0) / \ln \min(N, T)` lets the last two choose no factor.

    References
    ----------
    Bai and Ng (2002), Econometrica 70, 191-221, for IC1 and IC2.
    Bai (2004), Journal of Econometrics 122, 137-183, for IPC1.
    Ahn and Horenstein (2013), Econometrica 81, 1203-1227, for ER and GR.
    """
    N, T = n_series[:, None], n_periods[:, None]
    r = np.arange(most + 1)
    c = (N + T) / (N * T)
    log_min = np.log(np.maximum(np.minimum(N, T), 2))

    mu = np.pad(values, ((0, 0), (0, 2))) / (N * T)
    # An exact fit leaves rounding error or zero, and neither may decide a ratio or enter a log.
    floor = EIGENVALUE_FLOOR * mu.sum(axis=1, keepdims=True) + 1e-300
    tail_sums = np.cumsum(mu[:, ::-1], axis=1)[:, ::-1]
    V = np.maximum(tail_sums[:, : most + 2], floor)
    mock = V[:, :1] / log_min
    mu = np.maximum(np.hstack([mock, mu[:, : most + 1]]), floor)
    growth = np.log1p(mu / V)

    V = V[:, :-1]  # only the ratios look one factor beyond `most`
    integrated_scale = T / (4 * np.log(np.log(np.maximum(T, 3))))
    return {
        "IC1": np.log(V) + r * c * np.log(1 / c),
        "IC2": np.log(V) + r * c * log_min,
        "IPC1": V + r * V[:, -1:] * c * np.log(1 / c) * integrated_scale,
        "ER": -mu[:, :-1] / mu[:, 1:],
        "GR": -growth[:, :-1] / growth[:, 1:],
    }


def common_part(values: Array, count: int) -> tuple[Array, Array]:
    """The best fit of rank `count` to ``(batch, unit, time)`` values, as ``loadings @ factors.mT``.

    Returns the loadings, ``(batch, unit, count)``, and the factors, which have unit length.
    """
    factors = components(values[..., None], count)[0]
    return values @ factors, factors


def without_loadings(values: Array, loadings: Array) -> Array:
    """Residuals of ``(batch, unit, ...)`` values in cross-section regressions on `loadings`."""
    basis, _ = orthonormalize(loadings)
    rows = values.reshape(*values.shape[:2], -1)
    return (rows - basis @ (basis.mT @ rows)).reshape(values.shape)


def centred_by_unit(series: Array, mask: Array) -> Array:
    """``(batch, unit, time, column)`` less each unit's mean; zero off `mask` before and after."""
    means = ratio(series.sum(axis=2), mask.sum(axis=2)[..., None])
    return np.asarray((series.mT - means[..., None] * mask[:, :, None]).mT)


def standardized(columns: list[Array], mask: Array, scale: bool = True) -> Array:
    """Each unit's series less its mean, and with `scale` of unit length. A constant one is zero."""

    def standardize(columns: list[Array], mask: Array) -> Array:
        raw = stack_columns(mask, columns)
        series = centred_by_unit(raw, mask)
        size = lengths(series)
        varies = size > _CONSTANT_TOLERANCE * lengths(raw)
        multiplier = ratio(1.0, size) if scale else 1.0
        return series * np.where(varies, multiplier, 0.0)[:, :, None]

    return map_units(standardize, columns, mask)


def mean_correlation(values: Array, mask: Array) -> tuple[Array, Array]:
    r"""The mean correlation of pairs of units and its CD score, each ``(batch,)``.

    With :math:`z_{it}` standardised by unit, the products of all pairs in a period add up to
    :math:`((\sum_i z_{it})^2 - \sum_i z_{it}^2) / 2`, so no pair need be visited. The score is the
    mean product times the square root of the number of products. In a balanced panel that is
    Pesaran's CD statistic.
    """

    def sums(scaled: Array, mask: Array) -> tuple[Array, ...]:
        values = scaled[..., 0] * np.sqrt(mask.sum(axis=2, keepdims=True))
        return values.sum(axis=1), (values**2).sum(axis=1), mask.sum(axis=1)

    total, squares, counts = sum_units(sums, standardized([values], mask), mask)
    pairs = (counts * (counts - 1)).sum(axis=1) / 2
    mean = ratio((total**2 - squares).sum(axis=1) / 2, pairs)
    # In an unbalanced panel, each unit's own scale can take the mean a little beyond one.
    return np.minimum(mean, 1), mean * np.sqrt(pairs)
