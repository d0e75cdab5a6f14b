r"""Pesaran and Yamagata's test that all units have the same slopes.

.. math:: S = \sum_i (b_i - b)' X_i'X_i (b_i - b) / \tilde\sigma_i^2

b is the pooled estimate weighted by :math:`1 / \tilde\sigma_i^2`, and :math:`\tilde\sigma_i^2` is
the unit's residual variance under the plain pooled estimate.

References
----------
Pesaran and Yamagata (2008), Journal of Econometrics 142, 50-93.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError
from xpanel._utils.notes import Report
from xpanel.covariance.autoregression import kendall_bias
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, keep_units, run_test
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.bootstrap import Bootstrap, Statistics
from xpanel.diagnostics.core.common_shocks import less_period_effects
from xpanel.diagnostics.core.inputs import only_units
from xpanel.diagnostics.core.relation import (
    deterministic_terms,
    refuse_endogenous,
    require_identified,
)
from xpanel.diagnostics.dependence.cd import warn_of_dependence
from xpanel.estimators.core.averages import averages
from xpanel.estimators.core.centring import centred
from xpanel.estimators.core.integrated import require_integrated
from xpanel.formula.design import Design, build_design
from xpanel.formula.nuisance import short_run_terms
from xpanel.formula.parser import parse
from xpanel.formula.spec import Term
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import LookAlikes
from xpanel.resampling.var import Streams
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.effects import shared_by_all, unit_specific
from xpanel.transforms.linalg import inverse
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import masked, over_time, shift

HYPOTHESIS = Hypothesis(
    "Pesaran-Yamagata test",
    "all units have the same slopes",
    "the slopes differ",
    {"Delta": "upper", "Delta_adj": "upper"},
)


@within_memory("The test")
def slope_test(
    formula: Any,
    data: Any,
    *,
    robust: bool = False,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test that all units have the same slopes.

    `xp.slope_test` describes the arguments.
    """
    spec = parse(formula)
    refuse_endogenous(spec, "The slope test")
    if spec.factors or (spec.leads_lags and (spec.leads_lags.criterion or spec.leads_lags.common)):
        raise FormulaError("The slope test takes csa() and fixed, unit-specific leads and lags.")
    if spec.ardl:
        raise FormulaError(
            "The slope test takes no ardl(...). For a common long run use xp.hausman."
        )
    panel = open_panel(data, spec.names, entity, time, freq)
    chosen = Bootstrap.read(bootstrap, seed, panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        slopes = plain = _Slopes(*_columns(centred(design), report))
        errors = plain.residuals()
        ar_params = _shrunk_ar_params(errors)
        if robust:
            report.fact("Filter", "each unit's AR(1), bias-corrected and shrunk towards their mean")
            both = (plain.own, plain.columns)
            slopes = _Slopes(*([_filtered(c, ar_params, design) for c in each] for each in both))
        used = slopes.used
        dropped = keep_units(
            used, np.maximum(design.periods, design.units), panel.layout, report, 2
        )
        stats = slopes.statistics()
        draws = chosen.number(errors, used, panel, report)
        if draws:
            slices = (panel.select(panel.slices[index, None]) for index in range(len(stats)))
            nulls = (_null(design, each) for each in slices)
            # Filtered series are mostly shocks, whose endogeneity hides the slopes' differences.
            if robust:
                report.fact("Filter", "an AR(1); the p-value is that of the unfiltered statistic")
            observed = plain.statistics()[:, 1:]
            pvalue = chosen.pvalues(observed, nulls, ["upper"], draws, errors[0].size)[:, 0]
        else:
            typical = np.nanmean(ar_params, axis=1)
            report.warn(
                "persistent",
                lambda b: (
                    f"The errors are serially correlated ({typical[b]:.2f} at lag 1), which "
                    "makes this test over-reject. Pass robust=True and bootstrap=499."
                ),
                (typical > 0.05 + 3 / np.sqrt(design.periods.sum(axis=1))) & (not robust),
            )
            if not spec.csa:
                residuals = slopes.residuals() if robust else errors
                warn_of_dependence(residuals, used, report, "Add csa() to the formula.")
            pvalue = slopes.pvalue()
        pvalues, by_unit = np.stack([pvalue, pvalue], axis=1), {"distance": slopes.distances}
        return Outcome(stats, pvalues, special.ndtr(-stats), used, dropped, by_unit)

    return run_test(panel, HYPOTHESIS, spec.text, compute)


def _null(whole: Design, panel: Panel) -> Statistics:
    """Look-alikes of one slice, in which every unit has the pooled slopes."""
    spec, context = whole.spec, whole.evaluator.context
    stored = StoredPanel.of_slice(panel, spec.names, whole.evaluator.aligned)
    design = build_design(spec, stored, context)
    _, n_units, n_periods = design.shape
    columns = {c.label: c.values for c in design.regressors if c.term != Term(())}
    effects = [named.effect for named in design.effects]
    if spec.has_constant:
        effects.append(unit_specific(n_units, unit.deterministics("c", n_periods)))
    slopes = shared_by_all(n_units, list(columns.values()))
    projection = Projection(design.mask, [slopes, *effects], n_reported=1)
    pooled = projection.coefficients(design.response)[0].ravel()
    process = LookAlikes(design, dict(zip(columns, pooled, strict=True)), pooled_errors=True)

    def statistics(streams: Streams) -> Array:
        drawn = build_design(spec, process.draw(streams), context, design.state)
        return _Slopes(*_columns(centred(drawn), Report(len(streams)))).statistics()[:, 1:]

    return statistics


def _columns(design: Design, report: Report) -> tuple[list[Array], list[Array]]:
    """Each unit's own columns; and the regressors whose slopes are tested, then the response."""
    trend, timed = deterministic_terms(design, "The slope test")
    own = unit.deterministics(trend, design.shape[2])
    if design.spec.csa:
        design, common = averages(design, report)
        own += common
    changes = []
    if design.spec.leads_lags:
        changes = [
            base.change for base in require_integrated(design, "Remove leads_lags.").values()
        ]
    named = {c.label: c.values for c in design.regressors if c.term != Term(())}
    named[design.spec.response.label] = design.response
    require_identified(design, named, trend, timed)
    columns = list(named.values())
    if timed and not design.spec.csa:
        report.setting("period_means", "subtracted", subtracted=True)
        columns, changes = (
            [less_period_effects(each, design.mask, trend) for each in group]
            for group in (columns, changes)
        )
    if design.spec.leads_lags:
        design, short_run = short_run_terms(design, changes, design.spec.leads_lags)
        own += short_run.columns
    columns = [masked(column, design.mask) for column in columns]
    return own, [map_units(lambda c: unit.about_its_mean(c, trend), c) for c in columns]


class _Slopes:
    """Each unit's regression net of its own columns, as a small triangle."""

    def __init__(self, own: list[Array], columns: list[Array]) -> None:
        self.own, self.columns, size = own, columns, len(own)

        def factor(own: list[Array], columns: list[Array]) -> tuple[Array, Array, Array]:
            fit = unit.fit_units([*own, *columns])
            triangle = fit.triangle[..., size:, size:]
            usable = fit.usable & diagonal(triangle).all(axis=-1)
            return triangle * usable[..., None, None], fit.df + len(columns) - 1, usable

        self.triangles, self.df, self.used = gather_units(factor, own, columns)

    def pooled(self, weights: Array) -> Array:
        """The weights that turn a unit's regressors and response into its residual."""
        gram = np.einsum("bn,bnij->bij", weights, self.triangles.mT @ self.triangles)
        slopes = np.vecdot(inverse(gram[:, :-1, :-1]), gram[:, None, :-1, -1])
        return np.hstack([-slopes, np.ones((len(gram), 1))])[:, None]

    @cached_property
    def distances(self) -> Array:
        rotated_residuals = np.vecdot(self.triangles, self.pooled(self.used * 1.0)[:, :, None])
        weights = ratio(self.df, np.vecdot(rotated_residuals, rotated_residuals))
        gaps = np.vecdot(self.triangles, self.pooled(weights)[:, :, None])[..., :-1]
        return weights * np.vecdot(gaps, gaps)

    def statistics(self) -> Array:
        """Delta and its adjusted form."""
        k, n = len(self.columns) - 1, self.used.sum(axis=1, keepdims=True)
        gaps = np.where(self.used, self.distances - k, 0.0)
        adjusted = gaps * ratio(1.0, np.sqrt(np.abs(self._variances())))
        return np.stack([gaps.sum(axis=1) / np.sqrt(2 * k), adjusted.sum(axis=1)], 1) / np.sqrt(n)

    def pvalue(self) -> Array:
        """A scaled chi-squared with S's own mean and variance; the pooled slopes cost one unit."""
        k, n = len(self.columns) - 1, self.used.sum(axis=1)
        scale = np.mean(self._variances(), axis=1, where=self.used) / (2 * k)
        total = np.sum(self.distances, axis=1, where=self.used)
        return special.chdtrc((n - 1) * k / scale, total / scale)

    def _variances(self) -> Array:
        k = len(self.columns) - 1
        return 2 * k * ratio(self.df - k, self.df + 2)

    def residuals(self) -> Array:
        """Under the pooled slopes."""
        weights = self.pooled(self.used * 1.0)
        errors = map_units(
            lambda own, c: unit.residuals([*own, unit.fitted(c, weights)]), self.own, self.columns
        )
        return only_units(errors, self.used)


def _shrunk_ar_params(errors: Array) -> Array:
    def first_order(errors: Array) -> tuple[Array, Array]:
        fit = unit.fit_units([shift(errors, 1), errors])
        return np.clip(fit.params[..., 0], -1, 1), fit.n

    ar_params, n = gather_units(first_order, errors)
    ar_params = ar_params + kendall_bias(ar_params, n)
    share = n / np.maximum(n.sum(axis=1, keepdims=True), 1)
    mean = (share * ar_params).sum(axis=1, keepdims=True)
    noise = np.maximum(1 - mean**2, 0.05) / np.maximum(n, 1)
    signal = np.maximum((share * ((ar_params - mean) ** 2 - noise)).sum(axis=1, keepdims=True), 0)
    return np.clip(mean + signal / (signal + noise) * (ar_params - mean), -0.98, 0.98)


def _filtered(column: Array, ar_params: Array, design: Design) -> Array:
    column = over_time(column, design.layout)
    return column - ar_params[..., None] * shift(column, 1)
