"""Wald tests, intervals, degrees of freedom and the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import NoteKind, warn
from xpanel.transforms.linalg import inverse_sqrt, lengths, orthonormalize, solve_triangle

LOW_LEVEL = NoteKind(
    "low_level",
    "warning",
    "A level of {level:g} gives a {percent:g}% interval: it is the coverage, not a test's size.",
    "You may mean level={other:g}.",
)


def two_sided_pvalue(t: Array, df: Array | None = None) -> Array:
    """From Student's t distribution, or without `df` from the normal."""
    tail = special.ndtr(-np.abs(t)) if df is None else special.stdtr(df, -np.abs(t))
    return np.asarray(2 * tail)


def require_level(level: float) -> None:
    """Check the coverage of an interval."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise XPanelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    if level < 0.5:
        warn(LOW_LEVEL(level=level, other=1 - level, percent=100 * level))


def critical_value(level: float, df: Array | None = None) -> Array:
    """The multiple of the standard error in an interval of this coverage."""
    require_level(level)
    return special.ndtri((1 + level) / 2) if df is None else special.stdtrit(df, (1 + level) / 2)


def degrees_of_freedom(gradients: Array, shares: Array) -> Array:
    """For each row of ``(batch, row, k)``: the number of equal clusters that it is worth, less one.

    With p the clusters' shares of the row's variance, it is ``1 / sum(p**2) - 1``, and at least 2.
    `shares` are as in `Covariance`. A few clusters with most of the variation leave few.
    """
    parts = lengths((gradients[:, None] @ shares).mT) ** 2
    parts = ratio(parts, parts.sum(axis=1, keepdims=True))
    return np.maximum(ratio(1.0, (parts**2).sum(axis=1), np.nan) - 1, 2)


def hotelling(wald: Array, gradients: Array, shares: Array) -> tuple[Array, Array]:
    """A Wald statistic as an F statistic, and its denominator's degrees of freedom.

    The covariance is matched to a Wishart matrix by its total variance. For one restriction this is
    the square of the t test, and for equal clusters it is Hotelling's test.
    """
    q = gradients.shape[1]
    parts = np.nan_to_num(gradients[:, None]) @ shares
    parts = parts @ parts.mT
    whiten = inverse_sqrt(parts.sum(axis=1, keepdims=True))[0]
    parts = whiten.mT @ parts @ whiten
    spread = (parts**2).sum(axis=(1, 2, 3)) + (diagonal(parts).sum(axis=2) ** 2).sum(axis=1)
    return as_hotelling(wald, q, ratio(q * (q + 1), spread, np.nan) - 1)


def as_hotelling(wald: Array, q: int, df: Array) -> tuple[Array, Array]:
    """`hotelling` for `q` restrictions and a covariance with `df` degrees of freedom."""
    df = np.maximum(df, q + 1)
    return wald * (df - q + 1) / (df * q), df - q + 1


def wald_statistic(gaps: Array, gradients: Array, cov_sqrts: Array, accuracy: float) -> Array:
    """The statistic for restrictions that miss by `gaps`; NaN where their variance is singular.

    `gradients` are ``(batch or 1, restriction, k)``, to this relative `accuracy`.
    `cov_sqrts` are square roots of one or two covariances, ``(batch, m, k, k)``. Of two, the larger
    is taken in every direction: in the basis in which both are diagonal, entry by entry.
    """
    q = gaps.shape[1]
    spread = np.nan_to_num(gradients[:, None] @ cov_sqrts).mT
    stacked = spread.reshape(len(spread), -1, q)
    basis, triangle = orthonormalize(stacked, accuracy * lengths(stacked))
    scores = gaps[:, None] @ solve_triangle(triangle, np.eye(q))
    # The covariances now add up to the identity, so the first one's eigenvalues are its shares.
    first = basis[:, : spread.shape[2]]
    shares, directions = np.linalg.eigh(first.mT @ first)
    statistic = ((scores @ directions)[:, 0] ** 2 / np.maximum(shares, 1 - shares)).sum(axis=-1)
    return np.where(diagonal(triangle).all(axis=-1), statistic, np.nan)


def delta_std_errors(jacobian: Array, cov_sqrts: Array) -> Array:
    """Standard errors of functions whose gradients are the rows of ``(batch, row, k)``."""
    return lengths((jacobian[:, None] @ cov_sqrts).mT).max(axis=1)


def numerical_jacobian(function: Callable[[Array], Array], params: Array, cov: Array) -> Array:
    """Differentiate a function from ``(batch, k)`` to ``(batch, m)``, giving ``(batch, m, k)``.

    It takes five-point central differences. Steps follow each coefficient's own size, so that units
    of measure do not matter.
    """
    errors = np.sqrt(diagonal(cov))
    size = np.abs(params)
    steps = 1e-3 * np.clip(size, 1e-4 * errors, np.maximum(errors, 1e-2 * size))
    steps = np.where(steps == 0, 1e-8, steps)
    slopes = []
    for step in np.moveaxis(steps[..., None] * np.eye(params.shape[-1]), -1, 0):
        near = function(params + step) - function(params - step)
        far = function(params + 2 * step) - function(params - 2 * step)
        slopes.append((8 * near - far) / (12 * step.sum(axis=-1, keepdims=True)))
    return np.stack(slopes, axis=-1)
