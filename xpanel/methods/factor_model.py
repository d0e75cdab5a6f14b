"""The factors in the errors of Bai and Kao's model, and the long-run covariances they imply."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.errors import FormulaError
from xpanel.formula.design import Design
from xpanel.methods.core.contract import Estimate, Options
from xpanel.methods.core.covariance import report_hac
from xpanel.methods.core.differences import differences
from xpanel.methods.core.factors import (
    as_columns,
    asked_factors,
    common_factors,
    count_factors,
    report_factors,
)
from xpanel.methods.core.fully_modified import FM_HAC, Blocks, Within, over_units, unit_covariances
from xpanel.report import Report
from xpanel.spelling import option
from xpanel.transforms.components import factor_loadings
from xpanel.transforms.linalg import inverse

HAC = replace(FM_HAC, bandwidth=6.0)


class Step(NamedTuple):
    """The factors, and for each unit the long-run covariances of its whole error and v."""

    factors: Array
    loadings: Array
    omega: Blocks
    delta: Blocks
    bandwidth: Array


class FactorModel:
    """`whole` is the within regression on all periods, and `within` that without the first."""

    def __init__(
        self,
        design: Design,
        options: Options,
        report: Report,
        remedy: str,
        double_count: bool = False,
    ) -> None:
        asked = asked_factors(design)
        design.require_balanced("Estimating factors by principal components")
        self.report, self.hac, self.double_count = report, options.hac(HAC), double_count
        self.whole = Within.pooled(design, report, spare=3)
        self.changes = differences(design, report)
        self._require_theory(options, remedy)
        self.changes.design.require_balanced("Estimating factors by principal components")
        self.within = Within.pooled(self.changes.design, report, spare=2)
        residuals = self.whole.residuals(self.whole.ols.params)[..., None]
        self.count = count_factors(design, residuals, report, asked.count)

    def step(self, beta: Array) -> Step:
        design, r, k = self.changes.design, self.count, len(self.changes.v)
        e = self.within.residuals(beta)
        F = common_factors(e[..., None], r, design.periods.max(axis=1))
        loadings = factor_loadings(e, F, design.periods.max(axis=1))
        u = e if self.double_count else e - loadings @ F.mT
        long_run = unit_covariances([*as_columns(F), u, *self.changes.v], design.mask, self.hac)
        omega, delta = over_units(long_run.omega, design), over_units(long_run.delta, design)
        if r:
            # The factor and the rest of the error are independent but for their link through v.
            linked = omega[..., :r, -k:] @ inverse(omega[..., -k:, -k:]) @ omega[..., -k:, r, None]
            omega[..., :r, r] = omega[..., r, :r] = linked[..., 0]

        mixing = np.zeros((*loadings.shape[:2], 1 + k, r + 1 + k))  # from (F, u, v) to (e, v)
        mixing[..., 0, :r], mixing[..., r:] = loadings, np.eye(1 + k)
        omega_i, delta_i = Blocks(mixing @ omega @ mixing.mT), Blocks(mixing @ delta @ mixing.mT)
        return Step(F, loadings, omega_i, delta_i, long_run.bandwidth)

    def described(self, estimate: Estimate, step: Step) -> Estimate:
        design, report = self.changes.design, self.report
        report_factors(design, self.count, "the residuals", report)
        report_hac(self.hac, step.bandwidth, design.periods, report)
        periods = design.require_balanced("")
        report.warn(
            "integrated factors",
            "The estimated factors look integrated (a Dickey-Fuller test does not reject a unit "
            "root), and this method is valid only for stationary ones. Add integrated=True in "
            "factors(...), or use csa() in its place.",
            _looks_integrated(step.factors, periods).any(axis=1),
        )
        report.warn(
            "double count",
            f"{option(double_count=True)} counts the factors twice, as Bai and Kao's tables do. "
            "It is for replicating them, and is not a valid estimator.",
            self.double_count,
        )
        return replace(
            estimate,
            factors=np.where(periods[..., None], step.factors, np.nan),
            loadings=np.where(design.units[..., None], step.loadings, np.nan),
        )

    def _require_theory(self, options: Options, remedy: str) -> None:
        design = self.changes.design
        meanings = [design.meaning.of(column.term) for column in design.regressors]
        if any(sum(degree or 0 for degree in each.degrees.values()) > 1 for each in meanings):
            raise FormulaError(
                "Factor FM estimators are defined for linear relations. For a polynomial use "
                f"csa() in place of factors(...), or {option(method='fmols')} without it."
            )
        if options.cov != "model":
            return
        plain = all(each.degrees and not each.other for each in meanings)
        one_way = all(
            named.effect.is_unit_specific and named.effect.cells is None and not named.spec.slopes
            for named in design.effects
        )
        if not (plain and one_way):
            raise FormulaError(
                f"The model-based covariance is defined for I(1) regressors and unit effects "
                f"alone. {remedy}"
            )
        self.changes.require_unit_varying("The model-based covariance")
        self.changes.warn_of_drift(self.report, remedy)


def _looks_integrated(factors: Array, periods: Array) -> Array:
    """Whether a 5% Dickey-Fuller test keeps the unit root of each demeaned factor."""
    paired = (periods[:, 1:] & periods[:, :-1])[:, None]
    before, change = factors.mT[..., :-1] * paired, np.diff(factors.mT) * paired
    n, size, cross = paired.sum(axis=2), np.vecdot(before, before), np.vecdot(before, change)
    noise = (np.vecdot(change, change) - ratio(cross**2, size)) / np.maximum(n - 2, 1)
    return np.asarray(ratio(cross, np.sqrt(np.abs(noise * size))) > -2.86 - 2.9 / n)
