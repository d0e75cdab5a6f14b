r"""Pooled dynamic GLS: the estimator whose tests keep their size when errors are persistent.

With :math:`u = y - Z'\beta` an AR(p), :math:`f(L) u = e`, it regresses :math:`f(L) y` on
:math:`f(L) Z`. The controls, with coefficients common to all units, are the present and p past
differences of the I(1) regressors, and p leads of those differences filtered forwards by
:math:`1 / f`. The filter is pooled and bias-corrected. A standard error is the larger of those
clustered by unit and by period.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.

The alternation of dynamic GLS between the slopes and the error filter, on small matrices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy import fft, special

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
from xpanel.covariance import autoregression as ar
from xpanel.covariance.base import (
    CovarianceEstimator,
    covering,
    outer_sum,
)
from xpanel.estimators.base import Estimate, Estimator, Option, Options
from xpanel.estimators.core.integrated import (
    drifts_differ,
    require_integrated,
    unit_drifts,
    warn_unless_integrated,
)
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.regression import first_stage
from xpanel.estimators.core.sample import Sample, project, require_units
from xpanel.estimators.spatial.spatial_lag import check_spatial
from xpanel.formula.design import Design
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import ModelSpec, bare
from xpanel.panel.batches import shared_choice
from xpanel.transforms import series
from xpanel.transforms.blocks import each_block, map_units, stack_columns, sum_units
from xpanel.transforms.linalg import inverse, inverse_root, square_root
from xpanel.transforms.projection import Deferred

ROUNDS = 3
# The default model grows only on strong evidence, so that growing does not distort its tests.
_LAST_LAG_T, _POWERS_PVALUE = 4.0, 1e-4

ArOrder = Annotated[
    int | None,
    Option(
        int,
        "The order of the errors' autoregression. By default it grows with the sample, and further "
        "while its last coefficient is clearly not zero.",
        (1, 50),
    ),
]
AllPowers = Annotated[
    bool | None,
    Option(
        bool,
        "Control for the differences of every power of a regressor, which a polynomial needs when "
        "the response adjusts slowly. By default this is done on strong evidence.",
    ),
]


class Attempt(NamedTuple):
    """A fit, and the share of its innovations that the differences of the powers would explain."""

    estimate: Estimate
    state: Filtered
    missed: Array


def dgls(
    design: Design,
    options: Options,
    report: Report,
    *,
    ar_order: ArOrder = None,
    all_powers: AllPowers = None,
) -> Estimate:
    levels, powers = _integrated(design, report)
    changes = [base.change for base in design.meaning.bases.values()]
    cells = design.restricted(ar.with_lags(design.mask, changes, 0)).periods.sum(axis=1)
    length = np.maximum(cells / design.units.sum(axis=1), 3)
    least = np.maximum(np.minimum(cells ** (1 / 6) + 1e-9, length / 8).astype(int), 1)
    order = ar_order or shared_choice(least, "their autoregressive order")
    if all_powers:
        levels, powers = levels | powers, {}

    while True:
        attempt = _attempt(design, levels, list(powers), order, 1 - 2 / length, report)
        state, df = attempt.state, attempt.estimate.df_resid
        slow = attempt.missed * df > special.chdtri(max(len(powers), 1), _POWERS_PVALUE)
        slow |= (state.on_cap | ~state.settled) & bool(powers)
        short = (np.abs(state.ar_params[:, -1]) * np.sqrt(df) > _LAST_LAG_T) & (order > 1)
        if all_powers is None and shared_choice(slow, "their controls"):
            levels, powers = levels | powers, {}
        elif ar_order is None and shared_choice(short & (order + 2 <= length / 6), "their order"):
            order += 2
        else:
            break
    _describe(attempt, list(levels), bool(powers), short, report)
    return attempt.estimate


def _integrated(design: Design, report: Report) -> tuple[dict[str, Array], dict[str, Array]]:
    """The I(1) variables, and the other regressors that are made from them, by their labels."""
    ar.require_filterable_effects(design, "Dynamic GLS")
    bases = require_integrated(design, f"Use {option(method='ols')}.")
    if dynamic := terms_of_the_response(design.spec):
        raise FormulaError(
            f"Dynamic GLS cannot take {dynamic[0].label}: its filter already has the response's "
            "lags, and could not be told from them. Drop it, which leaves the long-run relation."
        )
    warn_unless_integrated(design, bases, report)
    powers = {}
    for column in design.plain_columns:
        meaning = design.meaning.of(column.term)
        if meaning.degrees and (meaning.other or list(meaning.degrees.values()) != [1]):
            powers[column.label] = series.over_time(column.values, design.layout)
    return {bare(name): base.level for name, base in bases.items()}, powers


def _describe(
    attempt: Attempt, controls: list[str], has_powers: bool, short: Array, report: Report
) -> None:
    estimate, ar_params = attempt.estimate, attempt.state.ar_params
    spec, order = estimate.design.spec, ar_params.shape[1]
    report.fact("Error filter", f"AR({order}), pooled and bias-corrected")
    report.fact("Controls", f"lags and filtered leads of the differences of {listing(controls)}")
    report.fact("Standard errors", "the larger of those clustered by unit and by period")
    report.statistic("ar_order", order)
    report.statistic("ar_sum", ar_params.sum(axis=1))
    if spec.ardl:
        report.note("no ardl", "ardl(...) is ignored: dynamic GLS has its own dynamics.")
    if spec.leads_lags:
        report.note("no leads_lags", "leads_lags(...) is ignored: dynamic GLS has its own.")
    unit_root = (
        "The error filter ended at its largest allowed root or did not converge. The errors may "
        "be integrated, and these tests are then unreliable."
    )
    if has_powers:
        unit_root += f" If the response adjusts slowly, pass {option(all_powers=True)}."
    report.warn("unit root", unit_root, ~estimate.converged)  # type: ignore[operator]
    report.warn(
        "short filter",
        f"The errors need a longer filter than AR({order}), whose last coefficient is far from "
        "zero, so these tests may over-reject. Compare with a larger ar_order.",
        short,
    )
    if spec.spatial:
        report.fact("Instruments", listing(each.label for each in estimate.design.instruments))
        check_spatial(estimate, report)


def _attempt(
    whole: Design,
    levels: dict[str, Array],
    powers: list[str],
    order: int,
    cap: Array,
    report: Report,
) -> Attempt:
    changes = [series.difference(level) for level in levels.values()]
    design = whole.restricted(ar.with_lags(whole.mask, changes, order))
    require_units(design, design.periods > 0, f"no {order + 2} consecutive periods")
    sample = project(design, [], report)
    static, rows = pooled_regression(sample, report, instrumented=bool(sample.design.endogenous))
    projection = sample.projection
    df = sample.df_resid - len(changes) * (2 * order + 1) - order
    if (df < 2 * (sample.n_regressors + order)).any():
        raise PanelError("The panel is too small for dynamic GLS. Lower ar_order, or use DOLS.")

    # Starting from the static residual keeps a large response from swamping the cross-products.
    columns = [column.values for column in (*design.regressors, *design.instruments)]
    columns.append(design.response_less(static.params[:, None]))
    lags = ar.lag_columns([*columns, *changes], order, design.shape[2])
    lagged = projection.deferred(lags)
    innovations = [_innovations(level, whole) for level in levels.values()]
    tau = ar.projection_lag_sums(projection, design) / df[:, None]
    solver = Solver(sample, len(columns), tau, cap)
    project_lags = lagged[0]
    fixed = sum_units(lambda arguments: _gram(project_lags(*arguments)), lagged[1])
    if np.isnan(fixed).any():
        raise PanelError(
            "A category occurs only in periods that dynamic GLS uses as lags alone. Put the "
            "categorical after the bar as an effect, such as time for C(time)."
        )
    state = solver.start(order)
    for _ in range(ROUNDS):
        leads = projection.deferred(_filtered_leads(innovations, state.ar_params))
        cross, own = _products_with_leads(design.mask, lags, leads)
        gram, partial = solver.without_controls(np.block([[fixed, cross], [cross.mT, own]]), order)
        _require_independent(design, gram, fixed)
        state = solver.solve(gram, state)

    cov_roots = _covariance_roots(sample, lagged, leads, partial, solver.influence(gram, state), df)
    fit = replace(static, params=static.params + state.step)
    strength = None
    if sample.design.endogenous:
        strength = first_stage(rows, static, sample.design.endogenous, sample.df_resid)
    estimate = Estimate(
        design,
        fit.params,
        covering(cov_roots),
        residuals_of(sample.data, fit),
        df,
        sample.effects(fit.params[:, None]),
        first_stage=strength,
        converged=state.settled & ~state.on_cap,
        rival_cov_roots=cov_roots,
    )
    places = [at for at, column in enumerate(design.regressors) if column.label in powers]
    missed = solver.share_of_changes(gram, state, places) if places else np.zeros(len(df))
    return Attempt(estimate, state, missed)


def _require_independent(design: Design, gram: Array, raw: Array) -> None:
    """The controls must leave something of each regressor that the others do not have."""
    sizes = diagonal(raw)[:, :: gram.shape[2]]
    for k, column in enumerate(design.regressors, start=1):
        if (inverse_root(gram[:, :k, 0, :k, 0], 1e-13, sizes[:, :k])[1] < k).any():
            raise PanelError(
                f"{column.label} is collinear with the other regressors and the lags of their "
                "differences, which dynamic GLS adds itself. Drop it."
            )


def _innovations(level: Array, design: Design) -> Array:
    """Differences about their mean, for the leads: spread over a gap, and zero where unknown.

    A unit's own drift is taken out too, if the model has unit trends or the drifts clearly differ.
    Left in, it would bend the leads towards the end of the sample.
    """
    change = map_units(lambda level: series.difference(series.interpolate_gaps(level)), level)
    known = design.units[..., None] & (change == change)
    means = series.period_means(change, known)
    if not any(named.effect.is_by_period for named in design.effects):
        counts = series.period_counts(known)[:, None]
        means = np.nansum(means * counts, axis=2, keepdims=True) / counts.sum(axis=2, keepdims=True)
    drifts, scores = unit_drifts(change - means, known)
    own = drifts_differ(scores, design.units)
    own |= any(named.spec.slopes for named in design.effects)
    drifts = drifts * own[:, None]
    return map_units(lambda v, own: np.nan_to_num(v - means - own[..., None]), change, drifts)


def _filtered_leads(innovations: list[Array], ar_params: Array) -> list[Array]:
    """Leads 1 to p of ``g[t] = v[t] + a1 g[t+1] + ... + ap g[t+p]``, zero after the end."""
    order, n_periods = ar_params.shape[1], innovations[0].shape[2]
    # The recursion is a product with the triangular matrix of the impulse response.
    response = np.zeros((len(ar_params), order + n_periods))
    response[:, order] = 1
    for period in range(order + 1, order + n_periods):
        response[:, period] = np.vecdot(response[:, period - order : period], ar_params[:, ::-1])
    size = fft.next_fast_len(2 * n_periods + order, real=True)
    spectrum = fft.rfft(response[:, None, order:], size).conj()

    def forwards(values: Array) -> Array:
        filtered = fft.irfft(fft.rfft(values, size) * spectrum, size)[..., : n_periods + order]
        filtered[..., n_periods:] = 0
        return filtered

    filtered = [map_units(forwards, values) for values in innovations]
    return [each[..., lead : lead + n_periods] for each in filtered for lead in range(1, order + 1)]


def _gram(columns: Array) -> Array:
    return (columns.mT @ columns).sum(axis=1)


def _products_with_leads(mask: Array, lags: list[Array], leads: Deferred) -> tuple[Array, Array]:
    """Only one side of a cross-product needs the projection, which is idempotent."""
    project_leads, arguments = leads

    def products(mask: Array, lags: list[Array], arguments: list[Any]) -> tuple[Array, Array]:
        projected_leads = project_leads(*arguments)
        return (stack_columns(mask, lags).mT @ projected_leads).sum(axis=1), _gram(projected_leads)

    return sum_units(products, mask, lags, arguments)


def _covariance_roots(
    sample: Sample,
    lagged: Deferred,
    leads: Deferred,
    partial: Array,
    maps: tuple[Array, Array, Array],
    df: Array,
) -> Array:
    """Roots of the covariances clustered by unit and by period: ``(batch, 2, k, k)``."""
    design, project_lags, project_leads = sample.design, lagged[0], leads[0]
    linear = (partial @ np.concatenate(maps[:2], axis=-1)).mT[:, None]

    def sums(lagged: list[Any], leads: list[Any], mask: Array) -> tuple[Array, Array, Array]:
        past, future = project_lags(*lagged).mT, project_leads(*leads).mT
        values = linear[..., : past.shape[2]] @ past + linear[..., past.shape[2] :] @ future
        error = values[:, :, :1]
        scores = (values[:, :, 1:] + maps[2][:, None, :, None] * error) * error
        return scores.sum(axis=3), scores.sum(axis=1).mT, mask.sum(axis=1)

    units, periods, counts = zip(*each_block(sums, lagged[1], leads[1], design.mask), strict=True)
    by_unit, n = np.concatenate(units, axis=1), design.units.sum(axis=1)
    mean = by_unit.sum(axis=1, keepdims=True) / sample.nobs[:, None, None]
    covs = [
        outer_sum(by_unit - design.periods[..., None] * mean) * ratio(n, n - 1)[:, None, None],
        outer_sum(sum(periods) - sum(counts)[..., None] * mean),  # type: ignore[index]
    ]
    return square_root(np.stack(covs, axis=1) * (sample.nobs / df)[:, None, None, None])


MAX_STEPS, TOLERANCE = 200, 1e-6


@dataclass(frozen=True)
class Filtered:
    """The state of the iteration: the step from the static slopes, and the AR coefficients."""

    step: Array
    ar_params: Array
    bias: Array
    on_cap: Array
    settled: Array

    @property
    def polynomial(self) -> Array:
        return np.hstack([np.ones((len(self.ar_params), 1)), -self.ar_params])


class Solver:
    """The iteration, on cross-products of `width` series and their lags.

    The series are the regressors, the excluded instruments and the static residual.
    """

    def __init__(self, sample: Sample, width: int, tau: Array, cap: Array) -> None:
        self.k, self.width, self.tau, self.cap = sample.n_regressors, width, tau, cap
        self.instruments = [at for at in range(width - 1) if at not in sample.design.endogenous]

    def start(self, order: int) -> Filtered:
        n, unset = len(self.tau), np.zeros(len(self.tau), bool)
        return Filtered(
            np.zeros((n, self.k)), np.zeros((n, order)), np.zeros((n, order)), unset, unset
        )

    def without_controls(self, gram: Array, order: int) -> tuple[Array, Array]:
        """The series' cross-products, ``(batch, series, lag, series, lag)``, with the controls
        partialled out; and the map from all columns to those residuals."""
        size = self.width * (order + 1)
        slopes = inverse(gram[:, size:, size:]) @ gram[:, size:, :size]
        moments = gram[:, :size, :size] - gram[:, :size, size:] @ slopes
        partial = np.concatenate([np.broadcast_to(np.eye(size), moments.shape), -slopes], axis=1)
        return moments.reshape(len(moments), *(self.width, order + 1) * 2), partial

    def solve(self, gram: Array, state: Filtered) -> Filtered:
        settled = np.zeros(len(gram), bool)
        for _ in range(MAX_STEPS):
            weights, f = self._error_weights(state.step), state.polynomial
            of_u = np.einsum("bs,bslm->blm", weights, np.einsum("bsltm,bt->bslm", gram, weights))
            bias = ar.lag_bias(state.ar_params[:, None], self.tau)[..., 0]
            right = of_u[:, 1:, 0] + bias * np.einsum("bl,blm,bm->b", f, of_u, f)[:, None]
            ar_params, on_cap = ar.capped(right[:, None] @ inverse(of_u[:, 1:, 1:]), self.cap)
            ar_params = ar_params[:, 0]
            filtered = self._filtered(gram, np.hstack([f[:, :1], -ar_params]))
            fit = self._first_stage(filtered)
            normal = fit.mT @ filtered
            step = (inverse(normal @ fit) @ normal[..., -1:])[..., 0]
            new = (step, ar_params, bias, on_cap)
            old = (state.step, state.ar_params, state.bias, state.on_cap)
            # A slice that has settled stays put, so that it does not depend on the others.
            kept = [np.where(settled, a.T, b.T).T for a, b in zip(old, new, strict=True)]
            settled = settled | (np.abs(ar_params - state.ar_params).max(axis=1) < TOLERANCE)
            state = Filtered(kept[0], kept[1], kept[2], kept[3], settled)
            if settled.all():
                break
        return state

    def influence(self, gram: Array, state: Filtered) -> tuple[Array, Array, Array]:
        """Maps from the lagged series to e and to the influence on the slopes; and that of e**2."""
        n, k, order = len(gram), self.k, state.ar_params.shape[1]
        weights, f = self._error_weights(state.step), state.polynomial
        lags = np.einsum("bs,lj->bslj", weights, np.eye(order + 1)[:, 1:])

        def with_lags(series: Array) -> Array:
            joined = np.concatenate([np.einsum("bsk,bl->bslk", series, f), lags], axis=-1)
            return joined.reshape(n, -1, k + order)

        instruments = with_lags(self._first_stage(self._filtered(gram, f)))
        regressors = with_lags(np.broadcast_to(np.eye(self.width, k), (n, self.width, k)))
        flat = gram.reshape(n, *instruments.shape[1:2] * 2)
        scale = np.einsum("bij,bij->bj", instruments, flat @ instruments) ** -0.5
        moments = (instruments * scale[:, None]).mT @ flat @ (regressors * scale[:, None])
        bread = (np.linalg.inv(moments) * scale[..., None] * scale[:, None])[:, :k]
        error = (weights[..., None] * f[:, None]).reshape(n, -1, 1)
        return error, instruments @ bread.mT, np.vecdot(bread[..., k:], state.bias[:, None])

    def share_of_changes(self, gram: Array, state: Filtered, series: list[int]) -> Array:
        """The share of the variance of e that the differences of some `series` would explain."""
        weights, f = self._error_weights(state.step), state.polynomial
        with_error = np.einsum("bsltm,bt,bm->bsl", gram, weights, f)
        changes = gram[:, :, 0] - gram[:, :, 1]
        own = (changes[..., 0] - changes[..., 1])[:, series][..., series]
        cross = (with_error[..., 0] - with_error[..., 1])[:, series]
        explained = np.vecdot(cross, np.vecdot(inverse(own), cross[:, None]))
        return np.asarray(explained / np.einsum("bsl,bs,bl->b", with_error, weights, f))

    def _error_weights(self, step: Array) -> Array:
        weights = np.zeros((len(step), self.width))
        weights[:, : self.k], weights[:, -1] = -step, 1
        return weights

    def _filtered(self, gram: Array, f: Array) -> Array:
        return np.einsum("bl,bslt->bst", f, np.einsum("bsltm,bm->bslt", gram, f))

    def _first_stage(self, filtered: Array) -> Array:
        """The map from the filtered series to the regressors' fit on the instruments."""
        fit = np.zeros((len(filtered), self.width, self.k))
        if self.instruments == list(range(self.k)) and self.width == self.k + 1:
            return fit + np.eye(self.width, self.k)
        rows = filtered[:, self.instruments]
        fit[:, self.instruments] = inverse(rows[..., self.instruments]) @ rows[..., : self.k]
        return fit


def _without_spatial_ardl(spec: ModelSpec) -> str | None:
    return "remove ardl(...)" if spec.spatial and spec.ardl else None


CALIBRATED = CovarianceEstimator(name="calibrated", short_title="calibrated")

DYNAMIC_GLS = Estimator(
    name="dgls",
    title="Dynamic GLS",
    short_title="DGLS",
    fit=dgls,
    explains="levels",
    covariances={"pooled": (CALIBRATED,)},
    accepts=("spatial",),
    ignores=("leads_lags", "ardl"),
    unmet_condition=_without_spatial_ardl,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
    calibrated=True,
)
