"""Least squares and inverses for stacks of small matrices.

Matrices lie on the last two axes, and all axes before those are broadcast. Rank is judged after
scaling each column to unit length, so that the units of measurement never decide it. A singular
matrix is no error: dependent columns get the coefficient zero, or a generalised inverse is taken.

The ``quick`` functions and `regress_on_first` use the normal equations, and fall back on
Gram-Schmidt for just those matrices of the stack in which that would lose digits.
"""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array, column_dots, diagonal, ratio

# What is left of a column, relative to its length, when it is only rounding error.
RANK_TOLERANCE = 1e-10
# An eigenvalue of a matrix with unit diagonal that is below this is only rounding error.
EIGENVALUE_FLOOR = 1e-14
# Cross-products square the condition number; below this they still give twelve digits.
_MAX_CHOLESKY_INVERSE = 10
# The least share of a column that the earlier ones must leave, for the Cholesky factor to give an
# accurate R, and accurate residuals.
_LEAST_CHOLESKY_PIVOT = 0.02
_LEAST_PIVOT_FOR_RESIDUALS = 0.2
# With fewer columns, Gram-Schmidt is as quick.
_FEWEST_CHOLESKY_COLUMNS = 4
# Added to a unit diagonal, it lets singular matrices through, to be known by their small pivots.
_ROUNDING_RIDGE = 1e-14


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
    if floor is None:
        floor = RANK_TOLERANCE * lengths(columns)
    triangle = np.zeros((*basis.shape[:-2], size, size))
    for place in range(size):
        column = basis[..., place : place + 1, :]  # a view: the basis is built in place
        earlier = basis[..., :place, :]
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
    """The number of independent columns, from the R of `orthonormalize`."""
    return np.count_nonzero(diagonal(triangle), axis=-1)


def solve_triangle(triangle: Array, right: Array) -> Array:
    """Solve ``R b = right`` for the R of `orthonormalize`. Dependent columns get zero."""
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
    those, go through Gram-Schmidt.
    """
    if columns.shape[-1] < _FEWEST_CHOLESKY_COLUMNS:
        return orthonormalize(columns)
    cholesky = _cholesky(columns)
    if cholesky is None:
        return orthonormalize(columns)
    triangle, scale = cholesky
    inverse = solve_triangle(triangle, np.eye(columns.shape[-1]))
    ill_conditioned = np.abs(inverse).max(axis=(-2, -1)) > _MAX_CHOLESKY_INVERSE
    basis = ((inverse * scale[..., None]).mT @ columns.mT).mT
    triangle = triangle * ratio(1.0, scale)[..., None, :]
    if ill_conditioned.any():
        basis[ill_conditioned], triangle[ill_conditioned] = orthonormalize(columns[ill_conditioned])
    return basis, triangle


def regress_on_first(columns: Array, k: int) -> tuple[Array, Array, Array]:
    """Regress the other columns of ``(..., row, column)`` on the first `k`.

    It forms no basis, which halves the work.

    Returns
    -------
    residuals : ``(..., row, other column)``
    coefficients : ``(..., k, other column)``
    rank : ``(...)``
        Of the first `k` columns.
    """
    regressors, values = columns[..., :k], columns[..., k:]
    # With a heavier diagonal the other columns may depend on each other, and their overlaps with
    # the first are still the top rows of the factor.
    cholesky = _cholesky(columns, np.arange(columns.shape[-1]) >= k)
    if cholesky is None:
        return _regress_by_qr(regressors, values)
    triangle, scale = cholesky
    scaled = solve_triangle(triangle[..., :k, :k], triangle[..., :k, k:])
    coefficients = scaled * scale[..., :k, None] * ratio(1.0, scale[..., None, k:])
    fit = coefficients.mT @ regressors.mT
    residuals = np.subtract(values.mT, fit, out=fit).mT  # in place, to spare a full-size array
    rank = np.count_nonzero(scale[..., :k], -1)
    ill_conditioned = diagonal(triangle)[..., :k].min(axis=-1) < _LEAST_PIVOT_FOR_RESIDUALS
    ill_conditioned |= np.abs(scaled).max(axis=(-2, -1)) > _MAX_CHOLESKY_INVERSE
    if ill_conditioned.any():
        by_qr = _regress_by_qr(regressors[ill_conditioned], values[ill_conditioned])
        residuals[ill_conditioned], coefficients[ill_conditioned], rank[ill_conditioned] = by_qr
    return residuals, coefficients, rank


def _regress_by_qr(regressors: Array, values: Array) -> tuple[Array, Array, Array]:
    """What `regress_on_first` returns, at full accuracy."""
    basis, triangle = orthonormalize(regressors)
    overlap = values.mT @ basis
    residuals = remove_span(basis, values, overlap)
    return residuals, solve_triangle(triangle, overlap.mT), triangle_rank(triangle)


def quick_triangle(columns: Array) -> Array:
    """The R of `orthonormalize` alone, to about ten digits."""
    cholesky = _cholesky(columns)
    if cholesky is None:
        return orthonormalize(columns)[1]
    triangle, scale = cholesky
    ill_conditioned = diagonal(triangle).min(axis=-1) < _LEAST_CHOLESKY_PIVOT
    triangle = triangle * ratio(1.0, scale)[..., None, :]
    if ill_conditioned.any():
        triangle[ill_conditioned] = orthonormalize(columns[ill_conditioned])[1]
    return triangle


def _cholesky(columns: Array, ridge: Array | float = 0.0) -> tuple[Array, Array] | None:
    """The upper Cholesky factor for the columns scaled to unit length, and that scale.

    `ridge` is added to the unit diagonal. A column of zeros gets pivot one and scale zero.
    Returns None if any matrix of the stack is not positive definite even so.
    """
    gram = columns.mT @ columns
    scale = ratio(1.0, np.sqrt(diagonal(gram)))
    places = np.arange(columns.shape[-1])
    inflated = diagonal(gram) * (1 + _ROUNDING_RIDGE + ridge)
    gram[..., places, places] = np.where(scale > 0, inflated, 1.0)
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    lower *= np.where(scale > 0, scale, 1.0)[..., None]
    return lower.mT, scale


def remove_span(basis: Array, columns: Array, overlap: Array | None = None) -> Array:
    """Residuals ``V - Q Q' V`` of `columns` on an orthonormal `basis`. `overlap` is ``V' Q``."""
    if overlap is None:
        overlap = columns.mT @ basis
    # A product over one column is no job for BLAS.
    fit = overlap * basis.mT if basis.shape[-1] == 1 else overlap @ basis.mT
    return np.subtract(columns.mT, fit, out=fit).mT


def scaled_eigen(gram: Array, sizes: Array | None = None) -> tuple[Array, Array, Array]:
    """The eigensystem of a symmetric matrix, scaled as a covariance is to a correlation.

    Returns the scale ``s = 1 / sqrt(sizes)``, where `sizes` is by default the diagonal, and then
    the ascending eigenvalues and the eigenvectors of ``diag(s) gram diag(s)``.
    """
    if sizes is None:
        sizes = diagonal(gram)
    scale = ratio(1.0, np.sqrt(np.abs(sizes)))
    values, vectors = np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    return scale, values, vectors


def square_root(cov: Array) -> Array:
    """L such that L L' is the positive semi-definite `cov`. Rounding error gets no direction."""
    scale, values, vectors = scaled_eigen(cov)
    deviations = np.sqrt(np.where(values > EIGENVALUE_FLOOR, values, 0.0))
    return ratio(1.0, scale)[..., :, None] * vectors * deviations[..., None, :]


def inverse_sqrt(
    gram: Array, tolerance: float = 1e-12, sizes: Array | None = None
) -> tuple[Array, Array]:
    """An inverse square root F of a positive semi-definite matrix, and the matrix's rank.

    F F' is a generalised inverse. Rows and columns are first scaled as in `scaled_eigen`, and
    eigenvalues up to `tolerance` then count as zero.
    """
    scale, values, vectors = scaled_eigen(gram, sizes)
    kept = values > tolerance
    weights = ratio(1.0, np.sqrt(np.where(kept, values, 0.0)))
    return scale[..., :, None] * vectors * weights[..., None, :], kept.sum(axis=-1)


def inverse(gram: Array) -> Array:
    """A generalised inverse of a positive semi-definite matrix."""
    if gram.shape[-1] == 1:
        return ratio(1.0, gram)
    factor, _ = inverse_sqrt(gram)
    return np.asarray(factor @ factor.mT)


def times(matrices: Array, vectors: Array) -> Array:
    """The product ``A x`` of ``(..., row, column)`` matrices and ``(..., column)`` vectors."""
    return np.vecdot(matrices, vectors[..., None, :])


def solve(matrices: Array, vectors: Array) -> Array:
    """A solution of ``A x = b`` for positive semi-definite matrices, by `inverse`."""
    return times(inverse(matrices), vectors)
