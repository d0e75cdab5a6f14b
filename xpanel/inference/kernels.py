"""Kernels for long-run covariances: their weights, and the constants of their bandwidth rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array


@dataclass(frozen=True)
class Kernel:
    """The optimal bandwidth is ``constant * (alpha * n) ** (1 / (2 * order + 1))``.

    `pilot_rate` is the exponent of the pilot lag length in Newey and West (1994).
    """

    title: str
    weight: Callable[[Array], Array]
    order: int
    constant: float
    pilot_rate: float | None


def _bartlett(x: Array) -> Array:
    return np.asarray(np.maximum(1 - x, 0))


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    z = 6 * np.pi * x / 5
    # The closed form cancels badly near zero, where the series is exact to rounding.
    far = np.maximum(z, 0.02)
    closed = 3 * (np.sin(far) / far - np.cos(far)) / (far * far)
    return np.where(z < 0.02, 1 - z * z * (1 / 10 - z * z / 280), closed)


def _truncated(x: Array) -> Array:
    return (x <= 1).astype(float)


KERNELS = {
    "bartlett": Kernel("Bartlett", _bartlett, 1, 1.1447, 2 / 9),
    "parzen": Kernel("Parzen", _parzen, 2, 2.6614, 4 / 25),
    "quadratic_spectral": Kernel("quadratic spectral", _quadratic_spectral, 2, 1.3221, 2 / 25),
    "truncated": Kernel("truncated", _truncated, 2, 0.6611, None),
}
