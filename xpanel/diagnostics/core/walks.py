"""Random walks like a typical unit's, on which the null of no cointegration is simulated.

Estimates are medians over units, and are rounded so that similar panels share one simulation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.relation import Shape
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import difference

# Of a t ratio without drift.
_MEDIAN_SQUARE = 0.5


@dataclass(frozen=True)
class Walks:
    """The regressors are independent walks. The response is another, plus `loadings` times them.

    `drifts` are in standard deviations per period; the first is that of the response's own walk.
    `drifting` says that some units drift, in which case these walks are only a rough likeness.
    """

    drifts: tuple[float, ...]
    loadings: tuple[float, ...]
    drifting: bool

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> list[Array]:
        own, *bases = ((rng.standard_normal(shape) + d).cumsum(axis=-1) for d in self.drifts)
        response = own + sum(b * base for b, base in zip(self.loadings, bases, strict=True))
        return [response / np.linalg.norm([1, *self.loadings]), *bases]


def typical_walks(shape: Shape, series: list[Array], length: int, loaded: bool) -> Walks:
    """`loaded` is False for a test that adding regressors to the response does not change."""
    own, bases = _steps([*series[1:], series[0]], length), shape.bases(series)
    # Each regressor is taken net of the earlier ones, since their difference may be what drifts.
    steps = [own, *(_steps(bases[: place + 1], length) for place in range(len(bases)))]
    drifts = tuple(_drift(t, inflation, length) for t, inflation, _ in steps)
    drifting = np.any([_some_drift(t) for t, _, _ in steps], axis=0) | any(drifts)
    loadings = _medians(own[2])[:, np.cumsum((0, *shape.degrees[:-1]))] * loaded
    rounded = np.sinh(np.round(4 * np.arcsinh(loadings)) / 4)
    shared = tuple(shared_choice(b, "their correlation") for b in rounded.T)
    return Walks(drifts, shared, shared_choice(drifting, "their drift"))


def have_drifts(level: Array) -> Array:
    """For each slice, whether the typical unit drifts, or some clearly do."""
    length = int(gather_units(lambda level: (level == level).sum(axis=2), level).max())
    t = _steps([level], length)[0]
    return _some_drift(t) | _most_drift(t)


def _steps(levels: list[Array], length: int) -> tuple[Array, Array, Array]:
    """Each unit's regression of the last series' changes on a constant and the others'.

    Returns the constant's t ratio, how much the others inflate its variance, and their slopes in
    standard deviations.
    """
    bandwidth = unit.default_bandwidth(length)

    def regress(levels: list[Array]) -> tuple[Array, Array, Array]:
        columns = [ONE, *map(difference, levels)]
        fit = unit.fit_units(columns)
        errors = columns[-1] - unit.fitted(columns[:-1], fit.params)
        triangle = fit.triangle[..., :-1, :-1]
        intercept_bread = diagonal(inverse(triangle.mT @ triangle))[..., 0]
        variance = unit.bartlett([errors], bandwidth)[..., 0, 0]
        # The median of a kernel estimate from residuals is too low by about this factor.
        variance /= np.maximum(1 - (1.45 * bandwidth + len(levels) - 1) / np.maximum(fit.n, 1), 0.3)
        t = ratio(fit.params[..., 0], np.sqrt(np.abs(variance * intercept_bread)), np.nan)
        spread = np.linalg.norm(fit.triangle[..., 1:, 1:-1], axis=-2)
        slopes = ratio(fit.params[..., 1:] * spread, np.sqrt(fit.ssr)[..., None], np.nan)
        return np.where(fit.df >= unit.MIN_DF, t, np.nan), intercept_bread * fit.n, slopes

    return gather_units(regress, levels)  # type: ignore[no-any-return]


def _drift(t: Array, inflation: Array, length: int) -> float:
    excess = _medians(t**2) - _MEDIAN_SQUARE
    squared = np.maximum(excess * _medians(np.where(t == t, inflation, np.nan)), 0.25)
    size = 2 ** np.minimum(np.round(4 * np.log2(squared)) / 8, 10) * _most_drift(t)
    return shared_choice(size * np.copysign(1, _medians(t)), "their drift") / np.sqrt(length)


def _most_drift(t: Array) -> Array:
    n = np.maximum(np.count_nonzero(t == t, axis=1), 1)
    return _medians(t**2) - _MEDIAN_SQUARE > 0.3 + 4 / np.sqrt(n)


def _some_drift(t: Array) -> Array:
    """Whether more units have a t ratio above 3 than chance and some serial correlation give."""
    n = np.maximum(np.count_nonzero(t == t, axis=1), 1)
    return np.count_nonzero(np.abs(t) > 3, axis=1) > 0.06 * n + 0.8 * np.sqrt(n)


def _medians(values: Array) -> Array:
    """Over the units that have a value; zero if none has."""
    return np.ma.median(np.ma.masked_invalid(values), axis=1).filled(0.0)
