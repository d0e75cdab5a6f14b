"""The pieces in which the fully modified estimators are written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array
from xpanel.formula.design import Design
from xpanel.inference.long_run import LongRun, LongRunCovariance, long_run_covariance
from xpanel.methods.core.controls import contrasts, without_controls
from xpanel.methods.core.mean_group import unit_regressions
from xpanel.methods.core.pooled import inverse_variances, pooled_regression, residuals_of, weigh
from xpanel.methods.core.regression import Regression
from xpanel.methods.core.sample import Sample, project
from xpanel.report import Report
from xpanel.transforms.blocks import gather_units, stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.linalg import times

# The conventions of de Jong and Wagner's tables, on series scaled to unit variance.
FM_HAC = LongRun("bartlett", "andrews", round_up=True, max_root=1 - 1e-9)


class Blocks(NamedTuple):
    """A long-run covariance of the error u, which comes first, and the differences v."""

    matrix: Array

    @property
    def uu(self) -> Array:
        return self.matrix[..., 0, 0]

    @property
    def vu(self) -> Array:
        return self.matrix[..., 1:, 0]

    @property
    def vv(self) -> Array:
        return self.matrix[..., 1:, 1:]


class Correction(NamedTuple):
    """What a fully modified estimate was made with. `variance` is each unit's, of u given v."""

    rho: Array
    delta_plus: Array
    variance: Array


def over_units(values: Array, design: Design) -> Array:
    """The average of each unit's matrix, weighted by its number of periods and its weight."""
    sizes = design.periods if design.row_weights is None else design.periods * design.row_weights
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("bn,bn...->b...", shares, values)[:, None])


def unit_covariances(
    columns: Sequence[Array], mask: Array, hac: LongRun, demean: bool = False
) -> LongRunCovariance:
    """Each unit's long-run covariances of `columns`. `demean` centres all but the first."""

    def estimate(columns: list[Array], mask: Array) -> tuple[Array, ...]:
        series = stack_columns(mask, columns)
        if demean:
            series[..., 1:] = centred_by_unit(series[..., 1:], mask)
        return tuple(long_run_covariance(series, mask, hac))

    return LongRunCovariance(*gather_units(estimate, list(columns), mask))


@dataclass(frozen=True)
class Within:
    """The regressors X and the response y with the effects removed, and their least squares.

    That is one regression, with or without `weights`, or one for each unit. Corrections go through
    the regression without the I(0) regressors. These stay at least squares, which is consistent for
    them even when they are correlated with v.
    """

    sample: Sample
    ols: Regression
    pooling: str = "pooled"
    weights: Array | None = None

    @classmethod
    def pooled(cls, design: Design, report: Report, spare: int) -> Within:
        sample, weights = project(design, [], report, spare=spare), design.row_weights
        return cls(sample, pooled_regression(weigh(sample, weights), report)[0], weights=weights)

    @classmethod
    def by_unit(cls, design: Design, report: Report, spare: int) -> Within:
        sample = project(design, [], report, spare=spare + len(design.regressors))
        return cls(sample, unit_regressions(sample), "mean_group")

    def weighted(self, variances: Array, report: Report) -> Within:
        """The same by weighted least squares, effects included."""
        weights = inverse_variances(self.sample, variances, report)
        sample = project(self.sample.design, [], report, weights=weights)
        return Within(
            sample, pooled_regression(weigh(sample, weights), report)[0], "weighted", weights
        )

    @property
    def y(self) -> Array:
        return self.sample.data[..., -1]

    def at(self, beta: Array) -> Regression:
        return replace(self.ols, params=beta)

    def residuals(self, beta: Array) -> Array:
        return residuals_of(self.sample.data, self.at(beta))

    def pool(self, by_unit: Blocks) -> Blocks:
        """The units' average for a pooled estimate. The other poolings use each unit's own."""
        if self.pooling != "pooled":
            return by_unit
        return Blocks(over_units(by_unit.matrix, self.sample.design))

    def least_squares(self, y: Array) -> Array:
        """``A^-1 X'y``, as a step from `ols`, which keeps the digits that forming A would lose."""
        k = self.sample.n_regressors

        def moments(data: Array, mask: Array, y: Array) -> Array:
            return (data[..., :k].mT @ stack_columns(mask, [y - data[..., -1]]))[..., 0]

        return self.ols.params + self.solve(
            gather_units(moments, self.sample.data, self.sample.design.mask, y)
        )

    def solve(self, by_unit: Array) -> Array:
        """``A^-1`` times the sum of the units' vectors; for a mean group, unit by unit."""
        inverse_gram = without_controls(self.ols, contrasts(self.sample.design))[..., :-1, :]
        if self.pooling == "mean_group":
            return times(inverse_gram.mT, by_unit)
        if self.weights is not None:
            by_unit = by_unit * self.weights[..., None]
        return times(inverse_gram.mT, by_unit.sum(axis=1))
