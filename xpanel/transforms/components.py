"""Principal components of many series over the same periods."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel.transforms.blocks import gather_units, map_units, stack_columns, sum_units
from xpanel.transforms.linalg import lengths, orthonormalize


def components(series: Array, count: int) -> tuple[Array, Array]:
    """The leading components of ``(batch, unit, time, column)``, and every eigenvalue, descending.

    The components, ``(batch, time, count)``, have unit length and loadings of positive sum.
    """
    n_slices, n_units, n_periods, width = series.shape
    if n_units * width < n_periods:
        rows = np.asarray(series).mT.reshape(n_slices, -1, n_periods)
        values, vectors = np.linalg.eigh(rows @ rows.mT)
        vectors, total = rows.mT @ vectors[..., : -count - 1 : -1], rows.sum(axis=1)
        vectors = vectors * ratio(1.0, lengths(vectors))[:, None]
    else:

        def sums(series: Array) -> tuple[Array, Array]:
            rows = series.mT.reshape(n_slices, -1, n_periods)
            return rows.mT @ rows, rows.sum(axis=1)

        gram, total = sum_units(sums, series)
        values, vectors = np.linalg.eigh(gram)
        vectors = vectors[..., : -count - 1 : -1]
    signs = np.where(total[:, None] @ vectors < 0, -1.0, 1.0)
    return vectors * signs, np.maximum(values[:, ::-1], 0)


def factor_loadings(values: Array, factors: Array, n_periods: Array) -> Array:
    """The loadings of ``(batch, unit, time)`` values on factors whose mean square is one."""
    return gather_units(lambda values: values @ factors, values) / n_periods[:, None, None]


def factor_criteria(
    values: Array, n_series: Array, n_periods: Array, most: int
) -> dict[str, Array]:
    """Each criterion for 0 to `most` factors, from `components`' eigenvalues. The least is best.

    References
    ----------
    Bai and Ng (2002), Econometrica 70, 191-221, for IC1 and IC2.
    Bai (2004), Journal of Econometrics 122, 137-183, for IPC1.
    Ahn and Horenstein (2013), Econometrica 81, 1203-1227, for ER and GR.
    """
    N, T, r = n_series[:, None], n_periods[:, None], np.arange(most + 1)
    mu = np.pad(values, ((0, 0), (0, 2))) / (N * T)
    floor = 1e-14 * mu.sum(axis=1, keepdims=True) + 1e-300
    V = np.maximum(np.cumsum(mu[:, ::-1], axis=1)[:, ::-1][:, : most + 2], floor)
    c, log_m = (N + T) / (N * T), np.log(np.maximum(np.minimum(N, T), 2))
    mu = np.maximum(np.hstack([V[:, :1] / log_m, mu[:, : most + 1]]), floor)  # mu_0 is a mock one
    growth, V = np.log1p(mu / V), V[:, :-1]
    trending = T / (4 * np.log(np.log(np.maximum(T, 3))))
    return {
        "IC1": np.log(V) + r * c * np.log(1 / c),
        "IC2": np.log(V) + r * c * log_m,
        "IPC1": V + r * V[:, -1:] * c * np.log(1 / c) * trending,
        "ER": -mu[:, :-1] / mu[:, 1:],
        "GR": -growth[:, :-1] / growth[:, 1:],
    }


def common_part(values: Array, count: int) -> tuple[Array, Array]:
    """The loadings and the leading components of ``(batch, unit, time)`` values."""
    factors = components(values[..., None], count)[0]
    return values @ factors, factors


def without_loadings(values: Array, loadings: Array) -> Array:
    """What `loadings` leave of each period's cross-section: ``(batch, unit, ...)``."""
    basis, rows = orthonormalize(loadings)[0], values.reshape(*values.shape[:2], -1)
    return (rows - basis @ (basis.mT @ rows)).reshape(values.shape)


def centred_by_unit(series: Array, mask: Array) -> Array:
    means = ratio(series.sum(axis=2), mask.sum(axis=2)[..., None])
    return np.asarray((series.mT - means[..., None] * mask[:, :, None]).mT)


def standardized(columns: list[Array], mask: Array, scale: bool = True) -> Array:
    """Each unit's series less its mean, and with `scale` of unit length. A constant one is zero."""

    def standardize(columns: list[Array], mask: Array) -> Array:
        raw = stack_columns(mask, columns)
        series = centred_by_unit(raw, mask)
        size = lengths(series)
        factor = np.where(size > 1e-12 * lengths(raw), ratio(1.0, size) if scale else 1.0, 0.0)
        return series * factor[:, :, None]

    return map_units(standardize, columns, mask)


def mean_correlation(values: Array, mask: Array) -> tuple[Array, Array]:
    """The mean correlation of pairs of units and its CD score, found without visiting pairs."""

    def sums(scaled: Array, mask: Array) -> tuple[Array, ...]:
        values = scaled[..., 0] * np.sqrt(mask.sum(axis=2, keepdims=True))
        return values.sum(axis=1), (values**2).sum(axis=1), mask.sum(axis=1)

    total, squares, counts = sum_units(sums, standardized([values], mask), mask)
    pairs = (counts * (counts - 1)).sum(axis=1) / 2
    mean = ratio((total**2 - squares).sum(axis=1) / 2, pairs)
    # In an unbalanced panel, each unit's own scale can take the mean a little beyond one.
    return np.minimum(mean, 1), mean * np.sqrt(pairs)
