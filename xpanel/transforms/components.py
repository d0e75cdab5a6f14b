"""Principal components of many series over the same periods."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.transforms.blocks import gather_units, map_units, stack_columns, sum_units
from xpanel.transforms.linalg import lengths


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


def bai_ng_count(values: Array, n_series: Array, n_periods: Array, most: int) -> Array:
    """The number of factors from 0 to `most` that minimises Bai and Ng's (2002) IC1."""
    unexplained = np.cumsum(values[:, ::-1], axis=1)[:, ::-1][:, : most + 1]
    size = (n_series * n_periods / (n_series + n_periods))[:, None]
    fit = np.log(np.maximum(unexplained, 1e-14 * unexplained[:, :1] + 1e-300))
    return np.asarray((fit + np.arange(most + 1) * np.log(size) / size).argmin(axis=1))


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
    return mean, mean * np.sqrt(pairs)
