r"""Pesaran and Yamagata's test that all units have the same slopes.

**Regression.** Each unit's own, with the slopes :math:`b_i` on k regressors :math:`X_i`. These are
net of the unit's deterministic terms, leads and lags, and cross-section averages.

**Null.** All units have the same slopes.

**Statistics.** Let :math:`\tilde\sigma_i^2` be the unit's residual variance under the plain pooled
estimate, and b the pooled estimate weighted by :math:`1 / \tilde\sigma_i^2`. Then

.. math:: d_i = (b_i - b)' X_i'X_i (b_i - b) / \tilde\sigma_i^2, \qquad
    \Delta = \sum_i (d_i - k) / \sqrt{2 k N}.

The adjusted :math:`\Delta` has each :math:`d_i`'s finite-sample variance in place of 2k. Both
reject in their upper tail, and share one p-value: from a bootstrap, or from a scaled chi-squared.

References
----------
Pesaran and Yamagata (2008), Journal of Econometrics 142, 50-93.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.autoregression import kendall_bias
from xpanel.diagnostics.base import (
    Basis,
    DiagnosticRecord,
    Hypothesis,
    Outcome,
    report_dropped,
    run_test,
)
from xpanel.diagnostics.core import influence, null
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import (
    less_period_effects,
    only_units,
    record_period_means,
    without_constant_units,
)
from xpanel.diagnostics.core.relation import (
    deterministic_terms,
    periods_given,
    refuse_endogenous,
    regressors_by_label,
    require_identified,
)
from xpanel.estimators.core.averages import averages
from xpanel.estimators.core.centring import centred
from xpanel.estimators.core.integrated import require_integrated
from xpanel.formula.design import Design, build_design
from xpanel.formula.nuisance import short_run_terms
from xpanel.formula.parser import parse
from xpanel.panel.calendar import Freq
from xpanel.panel.layout import Layout
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import LookAlikes
from xpanel.resampling.null_bootstrap import Bootstrap, NullSampler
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
    basis="Delta_adj, unfiltered",
)

SLOPE_TEST_SERIAL_CORRELATION = NoteKind(
    "slope_test_serial_correlation",
    "warning",
    "The errors are serially correlated ({ar1:.2f} at lag 1), which makes this test over-reject.",
    "Pass robust=True and bootstrap=499.",
    brief="The slope test over-rejects, since the errors are serially correlated.",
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
    """Test that all units have the same slopes. `xp.slope_test` describes the arguments."""
    spec = parse(formula)
    refuse_endogenous(spec, "The slope test")
    if spec.factors or (spec.leads_lags and (spec.leads_lags.criterion or spec.leads_lags.common)):
        raise FormulaError("The slope test takes csa() and fixed, unit-specific leads and lags.")
    if spec.ardl:
        raise FormulaError(
            "The slope test takes no ardl(...). For a common long run use xp.hausman."
        )
    panel = open_panel(data, spec.names, entity, time, freq)
    resampling = Bootstrap.read(bootstrap, seed, panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        unfiltered = _unit_regressions(design, report)
        _require_own_variation(unfiltered, design)
        errors = unfiltered.residuals()
        ar1 = _shrunk_ar1(errors)
        regressions = unfiltered
        if robust:
            regressions = unfiltered.filtered(ar1, design.layout)
            template = "each unit's AR(1), bias-corrected and shrunk towards their mean"
            report.setting("filter", template, lags=1)
        used = regressions.used
        dropped = report_dropped(used, periods_given(design), panel.layout, report, least=2)
        stats = regressions.statistics()

        draws = null.choose_draws(resampling, errors, used, panel, report)
        basis, tested = None, unfiltered if draws else regressions
        if draws:
            adjusted = unfiltered.statistics()[:, 1:]
            # Filtered series are mostly shocks, whose endogeneity hides the slopes' differences.
            if robust:
                template = "an AR(1); the p-value is that of the unfiltered statistic"
                report.setting("filter", template, lags=1)
                basis = Basis(adjusted[:, 0], special.ndtr(-adjusted[:, 0]))
            samplers = (_null_sampler(design, panel.select(at)) for at in panel.slices[:, None])
            pvalue = resampling.run(adjusted, samplers, ["upper"], draws, errors[0].size)[0][:, 0]
        else:
            pvalue = regressions.pvalue()
            if not robust:
                _warn_of_serial_correlation(ar1, design, report)
            if not spec.csa:
                residuals = regressions.residuals() if robust else errors
                null.warn_of_dependence(residuals, used, report, "Add csa() to the formula.")
        excess = tested.distances - tested.k
        influence.report_dominant_unit("Delta", excess, tested.used, pvalue, panel.layout, report)
        pvalues, by_unit = np.stack([pvalue, pvalue], axis=1), {"distance": regressions.distances}
        return Outcome(stats, pvalues, special.ndtr(-stats), used, dropped, by_unit, basis=basis)

    return run_test(panel, HYPOTHESIS, spec.text, compute)


class _UnitRegressions:
    """Each unit's regression net of its `own` columns, held as the R of its QR decomposition.

    `tested` are the k regressors whose slopes are compared, and then the response. `df` is a unit's
    rows less the rank of its own columns. `is_dependent` marks the tested columns of which the own
    and the earlier ones leave nothing: ``(batch, unit, k + 1)``.
    """

    def __init__(self, own: list[Array], tested: list[Array]) -> None:
        self.own, self.tested, self.k = own, tested, len(tested) - 1

        def decompose(own: list[Array], tested: list[Array]) -> tuple[Array, ...]:
            fit = unit.fit_units([*own, *tested])
            triangle = fit.triangle[..., len(own) :, len(own) :]
            is_dependent = diagonal(triangle) == 0
            usable = fit.usable & ~is_dependent.any(axis=-1)
            df = fit.df + len(tested) - 1
            return triangle * usable[..., None, None], df, usable, is_dependent

        self.triangles, self.df, self.used, self.is_dependent = gather_units(decompose, own, tested)

    def filtered(self, ar1: Array, layout: Layout) -> _UnitRegressions:
        """The regressions of each column less the unit's `ar1` times its lag."""

        def quasi_difference(column: Array) -> Array:
            column = over_time(column, layout)
            return column - ar1[..., None] * shift(column, 1)

        own, tested = (list(map(quasi_difference, each)) for each in (self.own, self.tested))
        return _UnitRegressions(own, tested)

    @cached_property
    def distances(self) -> Array:
        """Each unit's d. The triangle times (-b, 1) is ``R (b_i - b)``, and then the root SSR."""
        plain = np.vecdot(self.triangles, self._pooled(self.used * 1.0)[:, :, None])
        precisions = ratio(self.df, np.vecdot(plain, plain))
        gaps = np.vecdot(self.triangles, self._pooled(precisions)[:, :, None])[..., :-1]
        return precisions * np.vecdot(gaps, gaps)

    def statistics(self) -> Array:
        """Delta and its adjusted form: ``(batch, 2)``."""
        excess = np.where(self.used, self.distances - self.k, 0.0)
        delta = excess.sum(axis=1) / np.sqrt(2 * self.k)
        adjusted = (excess * ratio(1.0, np.sqrt(np.abs(self._null_variances)))).sum(axis=1)
        return np.stack([delta, adjusted], axis=1) / np.sqrt(self.used.sum(axis=1, keepdims=True))

    def pvalue(self) -> Array:
        """From the scaled chi-squared that has the null mean and variance of the distances' sum.

        Estimating the pooled slopes costs one unit.
        """
        scale = np.mean(self._null_variances, axis=1, where=self.used) / (2 * self.k)
        total = np.sum(self.distances, axis=1, where=self.used)
        return special.chdtrc((self.used.sum(axis=1) - 1) * self.k / scale, total / scale)

    def residuals(self) -> Array:
        """The residuals under the plain pooled slopes."""
        weights = self._pooled(self.used * 1.0)

        def of_block(own: list[Array], tested: list[Array], weights: Array) -> Array:
            return unit.residuals([*own, unit.fitted(tested, weights)])

        return only_units(map_units(of_block, self.own, self.tested, weights), self.used)

    @property
    def _null_variances(self) -> Array:
        return 2 * self.k * ratio(self.df - self.k, self.df + 2)

    def _pooled(self, weights: Array) -> Array:
        """(-b, 1) for the slopes b pooled with these `weights`: ``(batch, 1, k + 1)``."""
        gram = np.einsum("bn,bnij->bij", weights, self.triangles.mT @ self.triangles)
        slopes = np.vecdot(inverse(gram[:, :-1, :-1]), gram[:, None, :-1, -1])
        return np.hstack([-slopes, np.ones((len(gram), 1))])[:, None]


def _unit_regressions(design: Design, report: Report) -> _UnitRegressions:
    """The regressions that a formula stands for."""
    design = centred(design)
    spec = design.spec
    trend, time_effects = deterministic_terms(design, "The slope test")
    own = unit.deterministics(trend, design.shape[2])
    if spec.csa:
        design, common = averages(design, report)
        own += common
    changes = []
    if spec.leads_lags:
        bases = require_integrated(design, "Remove leads_lags.")
        changes = [base.change for base in bases.values()]
    by_label = regressors_by_label(design) | {spec.response.label: design.response}
    require_identified(design, by_label, trend, time_effects)
    tested = list(by_label.values())
    if time_effects and not spec.csa:
        record_period_means(report)
        # Less the period effects, a constant response would seem to move.
        mask = ~np.isnan(without_constant_units(masked(design.response, design.mask)))
        tested = [less_period_effects(each, mask, trend) for each in tested]
        changes = [less_period_effects(each, mask, trend) for each in changes]
    if spec.leads_lags:
        design, short_run = short_run_terms(design, changes, spec.leads_lags)
        own += short_run.columns
    demeaned = partial(unit.demeaned, trend=trend)
    return _UnitRegressions(
        own, [map_units(demeaned, masked(each, design.mask)) for each in tested]
    )


def _require_own_variation(regressions: _UnitRegressions, design: Design) -> None:
    """Refuse a regressor that no unit can estimate, though some have the rows for it."""
    has_rows = (regressions.df > 2 * regressions.k)[..., None]
    is_estimable = (has_rows & ~regressions.is_dependent[..., :-1]).any(axis=1)
    absorbed = (has_rows.any(axis=1) & ~is_estimable).any(axis=0)
    if absorbed.any():
        label = list(regressors_by_label(design))[int(absorbed.argmax())]
        controls = [f"{name}(...)" for name in sorted(design.spec.directives)]
        raise PanelError(
            f"No unit has a slope of its own on {label}, since nothing is left of it beside "
            f"{listing([*controls, 'the effects'])} and the other regressors. Test without it."
        )


def _null_sampler(whole: Design, panel: Panel) -> NullSampler:
    """Draws the adjusted Delta of look-alikes of one slice, in which all have the pooled slopes."""
    spec, context = whole.spec, whole.evaluator.context
    stored = StoredPanel.of_slice(panel, spec.names, whole.evaluator.aligned)
    design = build_design(spec, stored, context)
    _, n_units, n_periods = design.shape
    regressors = regressors_by_label(design)
    effects = [shared_by_all(n_units, list(regressors.values()))]
    effects += [named.effect for named in design.effects]
    if spec.has_constant:
        effects.append(unit_specific(n_units, unit.deterministics("c", n_periods)))
    slopes = Projection(design.mask, effects, n_reported=1).coefficients(design.response)[0].ravel()
    process = LookAlikes(design, dict(zip(regressors, slopes, strict=True)), pooled_errors=True)

    def draw(streams: Streams) -> Array:
        drawn = build_design(spec, process.draw(streams), context, design.state)
        return _unit_regressions(drawn, Report(len(streams))).statistics()[:, 1:]

    return draw


def _shrunk_ar1(errors: Array) -> Array:
    """Each unit's bias-corrected AR(1) coefficient, shrunk towards the mean by empirical Bayes."""

    def estimate(errors: Array) -> tuple[Array, Array]:
        fit = unit.fit_units([shift(errors, 1), errors])
        return np.clip(fit.params[..., 0], -1, 1), fit.n

    ar1, n = gather_units(estimate, errors)
    ar1 = ar1 + kendall_bias(ar1, n)
    weights = n / np.maximum(n.sum(axis=1, keepdims=True), 1)
    mean = (weights * ar1).sum(axis=1, keepdims=True)
    # The sampling variance of each estimate, and the variance of the true coefficients.
    noise = np.maximum(1 - mean**2, tuning.SLOPE_FILTER_VARIANCE_FLOOR) / np.maximum(n, 1)
    signal = np.maximum((weights * ((ar1 - mean) ** 2 - noise)).sum(axis=1, keepdims=True), 0)
    limit = tuning.SLOPE_FILTER_MAX_AR1
    return np.clip(mean + signal / (signal + noise) * (ar1 - mean), -limit, limit)


def _warn_of_serial_correlation(ar1: Array, design: Design, report: Report) -> None:
    mean, (fixed, sampling) = np.nanmean(ar1, axis=1), tuning.SLOPE_TEST_AR1_MARGIN
    is_large = mean > fixed + sampling / np.sqrt(design.periods.sum(axis=1))
    report.add(SLOPE_TEST_SERIAL_CORRELATION, is_large, ar1=mean)
