"""Batched linear algebra that judges rank free of scale."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, column_dots, diagonal, ratio

# What is left of a column, relative to its length, when it is only rounding error.
RANK_TOLERANCE = 1e-10
# Cross-products square the condition number; below this they still give twelve digits.
_MAX_CHOLESKY_INVERSE = 10
_LEAST_CHOLESKY_PIVOT, _LEAST_PIVOT_FOR_RESIDUALS = 0.02, 0.2


def lengths(columns: Array) -> Array:
    """The Euclidean length of each column of ``(..., row, column)``."""
    return np.sqrt(column_dots(columns, columns))


def orthonormalize(columns: Array, floor: Array | None = None) -> tuple[Array, Array]:
    """A QR decomposition of ``(..., row, column)`` that skips dependent columns, in order.

    A column is dependent if at most `floor` of it is left by the earlier ones. It then has a zero
    column in Q and a zero row in R. Gram-Schmidt is applied twice, which makes it as accurate as
    Householder's method.
    """
    basis = columns.mT.copy()
    size = basis.shape[-2]
    floor = RANK_TOLERANCE * lengths(columns) if floor is None else floor
    triangle = np.zeros((*basis.shape[:-2], size, size))
    for place in range(size):
        column, earlier = basis[..., place : place + 1, :], basis[..., :place, :]
        for _ in range(2 if place else 0):
            overlap = column @ earlier.mT
            column -= overlap @ earlier
            triangle[..., :place, place] += overlap[..., 0, :]
        pivot = lengths(column.mT)[..., 0]
        pivot = np.where(pivot > floor[..., place], pivot, 0.0)
        triangle[..., place, place] = pivot
        column *= ratio(1.0, pivot)[..., None, None]
    return basis.mT, triangle


def triangle_rank(triangle: Array) -> Array:
    """Of the R of `orthonormalize`."""
    return np.count_nonzero(diagonal(triangle), axis=-1)


def solve_triangle(triangle: Array, right: Array) -> Array:
    """Back-substitute with the R of `orthonormalize`, giving dependent columns the weight zero."""
    size = triangle.shape[-1]
    shape = np.broadcast_shapes(triangle.shape[:-2], right.shape[:-2])
    solution = np.zeros((*shape, *right.shape[-2:]))
    scale = ratio(1.0, diagonal(triangle))
    for row in reversed(range(size)):
        known = triangle[..., row : row + 1, row + 1 :] @ solution[..., row + 1 :, :]
        solution[..., row, :] = (right[..., row, :] - known[..., 0, :]) * scale[..., row, None]
    return solution


def quick_orthonormalize(columns: Array) -> tuple[Array, Array]:
    """`orthonormalize` by the Cholesky factor of the cross-products, where that is accurate.

    It is several times faster for many columns. Matrices that are not well conditioned, and only
    those, take the careful way.
    """
    if columns.shape[-1] < 4 or (cholesky := _cholesky(columns)) is None:
        return orthonormalize(columns)
    triangle, scale = cholesky
    inverse = solve_triangle(triangle, np.eye(columns.shape[-1]))
    doubtful = np.abs(inverse).max(axis=(-2, -1)) > _MAX_CHOLESKY_INVERSE
    basis = ((inverse * scale[..., None]).mT @ columns.mT).mT
    triangle = triangle * ratio(1.0, scale)[..., None, :]
    if doubtful.any():
        basis[doubtful], triangle[doubtful] = orthonormalize(columns[doubtful])
    return basis, triangle


def regress_on_first(columns: Array, k: int) -> tuple[Array, Array, Array]:
    """The residuals and coefficients of the other columns on the first `k`, and the rank of those.

    It forms no basis, which halves the work. Where the normal equations would lose digits, and
    only there, it takes the careful way.
    """
    own, values = columns[..., :k], columns[..., k:]
    # With a heavier diagonal the other columns may depend on each other, and their overlaps with
    # the first are still the top rows of the factor.
    cholesky = _cholesky(columns, np.arange(columns.shape[-1]) >= k)
    if cholesky is None:
        return _regress_carefully(own, values)
    triangle, scale = cholesky
    scaled = solve_triangle(triangle[..., :k, :k], triangle[..., :k, k:])
    coefficients = scaled * scale[..., :k, None] * ratio(1.0, scale[..., None, k:])
    fit = coefficients.mT @ own.mT
    residuals, rank = np.subtract(values.mT, fit, out=fit).mT, np.count_nonzero(scale[..., :k], -1)
    doubtful = diagonal(triangle)[..., :k].min(axis=-1) < _LEAST_PIVOT_FOR_RESIDUALS
    doubtful |= np.abs(scaled).max(axis=(-2, -1)) > _MAX_CHOLESKY_INVERSE
    if doubtful.any():
        careful = _regress_carefully(own[doubtful], values[doubtful])
        residuals[doubtful], coefficients[doubtful], rank[doubtful] = careful
    return residuals, coefficients, rank


def _regress_carefully(own: Array, values: Array) -> tuple[Array, Array, Array]:
    basis, triangle = orthonormalize(own)
    overlap, rank = values.mT @ basis, triangle_rank(triangle)
    return remove_span(basis, values, overlap), solve_triangle(triangle, overlap.mT), rank


def quick_triangle(columns: Array) -> Array:
    """The R of `orthonormalize` alone, to about ten digits."""
    if (cholesky := _cholesky(columns)) is None:
        return orthonormalize(columns)[1]
    triangle, scale = cholesky
    doubtful = diagonal(triangle).min(axis=-1) < _LEAST_CHOLESKY_PIVOT
    triangle = triangle * ratio(1.0, scale)[..., None, :]
    if doubtful.any():
        triangle[doubtful] = orthonormalize(columns[doubtful])[1]
    return triangle


def _cholesky(columns: Array, ridge: Array = 0.0) -> tuple[Array, Array] | None:
    """The factor of the cross-products of the columns scaled to unit length, and that scale."""
    gram = columns.mT @ columns
    scale = ratio(1.0, np.sqrt(diagonal(gram)))
    # The ridge lets singular matrices through, to be recognised by their small pivots.
    places = np.arange(columns.shape[-1])
    gram[..., places, places] = np.where(scale > 0, diagonal(gram) * (1 + 1e-14 + ridge), 1.0)
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    lower *= np.where(scale > 0, scale, 1.0)[..., None]
    return lower.mT, scale


def remove_span(basis: Array, columns: Array, overlap: Array = None) -> Array:
    """The residuals of `columns` on orthonormal `basis`. `overlap` is their inner products."""
    overlap = columns.mT @ basis if overlap is None else overlap
    # A product over one column is no job for BLAS.
    fit = overlap * basis.mT if basis.shape[-1] == 1 else overlap @ basis.mT
    return np.subtract(columns.mT, fit, out=fit).mT


def scaled_eigen(gram: Array, sizes: Array | None = None) -> tuple[Array, Array, Array]:
    """The scale that makes the diagonal (or `sizes`) one, and the scaled matrix's eigensystem."""
    scale = ratio(1.0, np.sqrt(np.abs(diagonal(gram) if sizes is None else sizes)))
    return scale, *np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])


def square_root(cov: Array) -> Array:
    """L such that L L' is a positive semi-definite matrix, without its rounding error."""
    scale, values, vectors = scaled_eigen(cov)
    lengths = np.sqrt(np.where(values > 1e-14, values, 0.0))
    return ratio(1.0, scale)[..., :, None] * vectors * lengths[..., None, :]


def inverse_root(
    gram: Array, tolerance: float = 1e-12, sizes: Array | None = None
) -> tuple[Array, Array]:
    """F such that F F' is a generalised inverse of a positive semi-definite matrix, and its rank.

    Rows and columns are first scaled by `sizes`, by default the diagonal.
    """
    scale, values, vectors = scaled_eigen(gram, sizes)
    kept = values > tolerance
    weights = ratio(1.0, np.sqrt(np.where(kept, values, 0.0)))
    return scale[..., :, None] * vectors * weights[..., None, :], kept.sum(axis=-1)


def inverse(gram: Array) -> Array:
    """A generalised inverse of a positive semi-definite matrix."""
    if gram.shape[-1] == 1:
        return ratio(1.0, gram)
    root, _ = inverse_root(gram)
    return np.asarray(root @ root.mT)


def times(matrices: Array, vectors: Array) -> Array:
    return np.vecdot(matrices, vectors[..., None, :])


def solve(matrices: Array, vectors: Array) -> Array:
    """For positive semi-definite matrices, by `inverse`."""
    return times(inverse(matrices), vectors)
