"""One small regression for each unit of a block, read off the triangular factor of its columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel._utils.notes import Report
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.linalg import lengths, quick_triangle, solve_triangle
from xpanel.transforms.series import all_observed

TRENDS = ("n", "c", "ct")
TREND_NAMES = {"n": "none", "c": "a constant", "ct": "a constant and a trend"}
MIN_DF = 3


@dataclass(frozen=True)
class UnitFit:
    """The last column regressed on the others, on each unit's `n` complete rows."""

    triangle: Array
    n: Array
    small_sample: bool = True

    @property
    def ssr(self) -> Array:
        return self.triangle[..., -1, -1] ** 2

    @property
    def df(self) -> Array:
        return self.n - np.count_nonzero(diagonal(self.triangle)[..., :-1], axis=-1)

    @property
    def variance(self) -> Array:
        return ratio(self.ssr, np.maximum(self.df, 0) if self.small_sample else self.n)

    @property
    def t(self) -> Array:
        """The t ratio of the last regressor."""
        return ratio(self.triangle[..., -2, -1], np.sqrt(self.variance))

    @property
    def params(self) -> Array:
        return solve_triangle(self.triangle[..., :-1, :-1], self.triangle[..., :-1, -1:])[..., 0]

    @property
    def usable(self) -> Array:
        """Whether there is residual variance, and the last regressor adds to the others."""
        independent = diagonal(self.triangle)[..., -2:] > 1e-9 * lengths(self.triangle[..., -2:])
        return independent.all(axis=-1) & (self.df >= MIN_DF)

    def ssr_with_first(self, size: int) -> Array:
        return (self.triangle[..., size:, -1] ** 2).sum(axis=-1)


def fit_units(columns: Sequence[Array]) -> UnitFit:
    mask = complete(columns)
    return UnitFit(quick_triangle(stack_columns(mask, columns)), mask.sum(axis=2))


def complete(columns: Sequence[Array]) -> Array:
    return all_observed(columns[-1] == columns[-1], columns[:-1])


def residuals(columns: Sequence[Array]) -> Array:
    """What the other columns leave of the last, unit by unit; NaN where any is missing."""
    if len(columns) == 1:
        return columns[0]
    return columns[-1] - fitted(columns[:-1], fit_units(columns).params)


def fitted(columns: Sequence[Array], params: Array) -> Array:
    return sum(params[..., place, None] * column for place, column in enumerate(columns))


def deterministics(trend: str, n_periods: int) -> list[Array]:
    return [ONE, np.linspace(-1, 1, n_periods)[None, None]][: TRENDS.index(trend)]


def about_its_mean(values: Array, trend: str) -> Array:
    """A series less its mean, if the model has a constant; this only spares the arithmetic."""
    if trend == "n":
        return values
    known = values == values
    return values - ratio(
        values.sum(axis=2, keepdims=True, where=known), known.sum(axis=2, keepdims=True)
    )


def about_its_terms(values: Array, trend: str) -> Array:
    """A series less its own constant and trend, as far as the model has them."""
    return residuals([*deterministics(trend, values.shape[2]), about_its_mean(values, trend)])


def only_if(column: Array, included: Array | bool) -> Array:
    """A column for the units that include it, and zero, never missing, for the others."""
    return column if np.all(included) else np.where(np.asarray(included)[..., None], column, 0.0)


def bartlett(columns: Sequence[Array], bandwidth: float) -> Array:
    """Each unit's long-run covariance matrix, on its complete rows."""
    mask = complete(columns)
    return long_run_covariance(
        stack_columns(mask, columns), mask, LongRun("bartlett", bandwidth)
    ).omega


def default_bandwidth(length: float) -> float:
    return float(int(4 * (length / 100) ** (2 / 9)) + 1)


def record_trend(report: Report, trend: str) -> None:
    report.setting("deterministic_terms", "{terms}", terms=TREND_NAMES[trend], trend=trend)
