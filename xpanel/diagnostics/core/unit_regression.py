"""One small least-squares regression for each unit of a block of units.

A regression is given as a list of columns, with the response last. Each column is
``(batch, unit, time)`` and NaN where missing, or has size one along an axis over which it does not
vary. Each unit uses the rows that are complete for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel._utils.notes import Report
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.linalg import lengths, quick_triangle, solve_triangle
from xpanel.transforms.series import all_observed

# The values of ``trend=``, in the order of their number of deterministic terms.
TRENDS = ("n", "c", "ct")
TREND_NAMES = {"n": "none", "c": "a constant", "ct": "a constant and a trend"}


@dataclass(frozen=True)
class UnitFit:
    """Each unit's regression, held as the R of the QR decomposition of its columns.

    The last column of R has the response's part along each regressor, net of the earlier ones, and
    then the root of the residual sum of squares. So all nested regressions can be read off it.

    Attributes
    ----------
    triangle : array
        R, ``(batch, unit, column, column)``. A column that depends on earlier ones has a zero row.
    n : array
        Each unit's number of complete rows.
    small_sample : bool
        Whether the residual variance divides by the degrees of freedom, or else by `n`.
    """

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
    def params(self) -> Array:
        return solve_triangle(self.triangle[..., :-1, :-1], self.triangle[..., :-1, -1:])[..., 0]

    @property
    def last_param(self) -> Array:
        """The coefficient of the last regressor."""
        return ratio(self.triangle[..., -2, -1], self.triangle[..., -2, -2])

    @property
    def t(self) -> Array:
        """The t ratio of the last regressor."""
        return ratio(self.triangle[..., -2, -1], np.sqrt(self.variance))

    @property
    def usable(self) -> Array:
        """Whether there is residual variance, and the last regressor adds to the others."""
        independent = diagonal(self.triangle)[..., -2:] > 1e-9 * lengths(self.triangle[..., -2:])
        return independent.all(axis=-1) & (self.df >= tuning.UNIT_TEST_MIN_DF)

    def ssr_with_first(self, n_regressors: int) -> Array:
        """The residual sum of squares with only the first regressors, on the same rows."""
        return (self.triangle[..., n_regressors:, -1] ** 2).sum(axis=-1)

    def partial_products(self) -> tuple[Array, Array, Array]:
        """v'v, v'e and e'e, for the last regressor v and the response e, net of all the rest."""
        length, cross = self.triangle[..., -2, -2], self.triangle[..., -2, -1]
        return length**2, length * cross, cross**2 + self.ssr


def fit_units(columns: Sequence[Array]) -> UnitFit:
    """Regress the last column on the others, unit by unit."""
    mask = complete(columns)
    return UnitFit(quick_triangle(stack_columns(mask, columns)), mask.sum(axis=2))


def complete(columns: Sequence[Array]) -> Array:
    """The cells in which no column is missing."""
    return all_observed(~np.isnan(columns[-1]), columns[:-1])


def residuals(columns: Sequence[Array]) -> Array:
    """What the other columns leave of the last, unit by unit; NaN where any is missing."""
    if len(columns) == 1:
        return columns[0]
    return columns[-1] - fitted(columns[:-1], fit_units(columns).params)


def fitted(columns: Sequence[Array], params: Array) -> Array:
    """The sum of the columns, each times its entry along the last axis of `params`."""
    terms = (params[..., place, None] * column for place, column in enumerate(columns))
    return sum(terms, next(terms))


def where_included(column: Array, included: Array) -> Array:
    """A column for the units that include it, and zero, never missing, for the others.

    Units can thus have different numbers of lags in one call of `fit_units`.
    """
    return column if included.all() else np.where(included[..., None], column, 0.0)


def deterministics(trend: str, n_periods: int) -> list[Array]:
    """The columns that `trend` stands for: none, a constant, or a constant and a linear trend."""
    return [ONE, np.linspace(-1, 1, n_periods)[None, None]][: TRENDS.index(trend)]


def record_trend(report: Report, trend: str) -> None:
    """Record the setting ``"deterministic_terms"``."""
    report.setting("deterministic_terms", "{terms}", terms=TREND_NAMES[trend], trend=trend)


def record_bandwidth(report: Report, bandwidth: float) -> None:
    """Record the setting ``"long_run_variances"``."""
    template = "Bartlett kernel, bandwidth {bandwidth:g}"
    report.setting("long_run_variances", template, kernel="bartlett", bandwidth=bandwidth)


def demeaned(values: Array, trend: str = "c") -> Array:
    """Each unit's series less its mean, unless `trend` has no constant.

    Beside a constant this changes no slope, but it saves the digits that a large mean would cost.
    """
    if trend == "n":
        return values
    known = ~np.isnan(values)
    totals = values.sum(axis=2, keepdims=True, where=known)
    return values - ratio(totals, known.sum(axis=2, keepdims=True))


def detrended(values: Array, trend: str) -> Array:
    """Each unit's series less its own deterministic terms."""
    return residuals([*deterministics(trend, values.shape[2]), demeaned(values, trend)])


def pooled_lengths(columns: Sequence[Array]) -> Array:
    """The Euclidean length of each complete column over all units: ``(batch, column)``."""
    return np.stack([lengths(lengths(each.mT)[..., None])[:, 0] for each in columns], axis=1)


def bartlett_covariance(columns: Sequence[Array], bandwidth: float) -> Array:
    """Each unit's long-run covariance matrix on its complete rows, by the Bartlett kernel."""
    mask = complete(columns)
    stacked = stack_columns(mask, columns)
    return long_run_covariance(stacked, mask, LongRun("bartlett", bandwidth)).omega


def long_run_variance(values: Array, bandwidth: float) -> Array:
    """`bartlett_covariance` of a single series: ``(batch, unit)``."""
    return bartlett_covariance([values], bandwidth)[..., 0, 0]


def default_bandwidth(length: float) -> float:
    """One more than the kernel's lags, which grow with the number of periods to the power 2/9."""
    return float(int(tuning.TEST_KERNEL_LAGS_AT_100_PERIODS * (length / 100) ** (2 / 9)) + 1)
