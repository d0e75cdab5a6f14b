"""Least-squares dates when every coefficient breaks, by dynamic programming.

The sum of squares then adds over the regimes.

References
----------
Bai and Perron (2003), Journal of Applied Econometrics 18, 1-22.
Ditzen, Karavias and Westerlund (2025), Stata Journal 25(3).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import Array
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.linalg import inverse_root, quick_orthonormalize, remove_span

_TOLERANCE = 1e-11


def best_partitions(
    mask: Array, own: Sequence[Array], columns: Sequence[Array], shortest: int, most: int
) -> list[tuple[list[int], float]]:
    """The dates and the sum of squares for 1 to `most` breaks, in one slice.

    Units have their own coefficients on `own`. The last of `columns` is the response.
    """
    periods = np.flatnonzero(mask[0].any(axis=0))
    basis = quick_orthonormalize(stack_columns(mask, own))[0]
    data = np.concatenate([basis, remove_span(basis, stack_columns(mask, columns))], axis=-1)
    data, n, k = data[0][:, periods], len(periods), len(own)
    cost = np.full((n + 1, n + 1), np.inf)
    for start in (0, *range(shortest, n - shortest + 1)):
        rows = data[:, start:]
        sums = np.cumsum(rows[..., None] * rows[..., None, :], axis=1)[:, shortest - 1 :]
        cost[start, start + shortest :] = _remainder(_remainder(sums, k).sum(axis=0), -1)[:, 0, 0]

    paths: list[list[int]] = [[] for _ in range(n + 1)]
    least, found = cost[0], []
    for _ in range(most):
        totals = least[:, None] + cost
        least, paths = totals.min(axis=0), [[*paths[at], at] for at in totals.argmin(axis=0)]
        found.append((periods[paths[n]].tolist(), float(least[n])))
    return found


def _remainder(gram: Array, k: int) -> Array:
    """The cross-products of the other columns, once the first `k` are projected out."""
    overlap = gram[..., k:, :k] @ inverse_root(gram[..., :k, :k], _TOLERANCE)[0]
    return gram[..., k:, k:] - overlap @ overlap.mT
