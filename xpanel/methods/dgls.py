r"""Pooled dynamic GLS: the estimator whose tests keep their size when errors are persistent.

With :math:`u = y - Z'\beta` an AR(p), :math:`f(L) u = e`, it regresses :math:`f(L) y` on
:math:`f(L) Z`. The controls, with coefficients common to all units, are the present and p past
differences of the I(1) regressors, and p leads of those differences filtered forwards by
:math:`1 / f`. The filter is pooled and bias-corrected. A standard error is the larger of those
clustered by unit and by period.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.errors import MixedSlicesError, PanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.integrated import is_part_of
from xpanel.formula.spec import Term, bare
from xpanel.inference.sandwich import clustered, covering
from xpanel.methods.core import autoregression as ar
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.dynamic import require_integrated, warn_unless_integrated
from xpanel.methods.core.pooled import pooled_regression
from xpanel.methods.core.regression import first_stage
from xpanel.methods.core.sample import Sample, project, require_units
from xpanel.methods.spatial import check_spatial
from xpanel.transforms import series
from xpanel.transforms.blocks import each_block, map_units, sum_units
from xpanel.transforms.linalg import inverse, square_root

ROUNDS, MAX_STEPS, TOLERANCE = 3, 200, 1e-6


@dataclass(frozen=True)
class Filtered:
    """The state of the iteration: the step from the static slopes, and the AR coefficients."""

    step: Array
    roots: Array
    bias: Array
    on_cap: Array
    settled: Array

    @property
    def polynomial(self) -> Array:
        return np.hstack([np.ones((len(self.roots), 1)), -self.roots])


def dgls(design: Design, options: Options, report: Report) -> Estimate:
    ar.require_filterable_effects(design, "Dynamic GLS")
    levels = _integrated_levels(design, options, report)
    changes = [series.difference(level) for level in levels.values()]
    whole, n_periods = design, design.shape[2]
    length = _typical_length(design.restricted(ar.with_lags(design.mask, changes, 0)))
    order = _order(design, length, options)
    design = design.restricted(ar.with_lags(design.mask, changes, order))
    require_units(design, design.periods > 0, f"no {order + 2} consecutive periods")
    report.fact("Error filter", f"AR({order}), pooled and bias-corrected")
    report.fact(
        "Controls", f"{order} lags and filtered leads of the differences of {listing(levels)}"
    )
    report.statistic("ar_order", order)
    if design.spec.leads_lags:
        report.note("no leads_lags", "leads_lags(...) is ignored: dynamic GLS has its own.")

    sample = project(design, [], report)
    static, rows = pooled_regression(sample, report, instrumented=bool(sample.spatial))
    k, projection = sample.n_regressors, sample.projection
    df = sample.df_resid - len(changes) * (2 * order + 1) - order
    if (df < 2 * (k + order)).any():
        raise PanelError("The panel is too small for dynamic GLS. Lower ar_order, or use DOLS.")

    # Starting from the static residual keeps a large response from swamping the cross-products.
    columns = [column.values for column in (*design.regressors, *design.instruments)]
    columns.append(design.response_less(static.params[:, None]))
    lagged = projection.residuals(ar.lag_columns([*columns, *changes], order, n_periods))
    innovations = [_innovations(level, whole) for level in levels.values()]
    solver = _Solver(
        sample,
        len(columns),
        ar.projection_lag_sums(projection, design) / df[:, None],
        1 - 2 / length,
    )
    fixed = sum_units(_cross_products, lagged, lagged)
    state = solver.start(order)
    for _ in range(ROUNDS):
        leads = projection.residuals(_filtered_leads(innovations, state.roots))
        cross, own = sum_units(
            lambda a, b: (_cross_products(a, b), _cross_products(b, b)), lagged, leads
        )
        gram, partial = solver.without_controls(np.block([[fixed, cross], [cross.mT, own]]), order)
        state = solver.solve(gram, state)

    roots = _covariance_roots(sample, lagged, leads, partial, solver.influence(gram, state), df)
    params = static.params + state.step
    _report(design, state, options, report)
    slopes = np.concatenate(
        [-params, np.zeros((len(params), len(columns) - k - 1)), np.ones((len(params), 1))], axis=1
    )
    estimate = Estimate(
        design,
        params,
        covering(roots),
        map_units(lambda data: np.vecdot(data, slopes[:, None, None]), sample.data),
        df,
        sample.effects(params[:, None]),
        first_stage=first_stage(rows, static, sample.spatial, sample.df_resid)
        if sample.spatial
        else None,
        converged=state.settled & ~state.on_cap,
        roots=roots,
    )
    if sample.spatial:
        check_spatial(estimate, report)
    return estimate


def _integrated_levels(design: Design, options: Options, report: Report) -> dict[str, Array]:
    """The series whose differences are controls: the I(1) bases, or every function of them."""
    bases = require_integrated(design, "Use method='ols'.")
    warn_unless_integrated(design, bases, report)
    levels = {bare(name): base.level for name, base in bases.items()}
    for column in design.exogenous if options.all_powers else ():
        factors = column.term.factors if isinstance(column.term, Term) else ()
        if any(f.base and is_part_of(name, f.base) for f in factors for name in bases):
            levels[column.label] = series.over_time(column.values, design.layout)
    return levels


def _typical_length(design: Design) -> Array:
    return np.maximum(design.periods.sum(axis=1) / design.units.sum(axis=1), 3)


def _order(design: Design, length: Array, options: Options) -> int:
    if options.ar_order is not None:
        return options.ar_order
    cells = length * design.units.sum(axis=1)
    orders = np.maximum(np.minimum(cells ** (1 / 6) + 1e-9, length / 8).astype(int), 1)
    if np.ptp(orders):
        raise MixedSlicesError("their autoregressive order")
    return int(orders[0])


def _innovations(level: Array, design: Design) -> Array:
    """Differences about their mean, for the leads: spread over a gap, and zero where unknown."""
    change = map_units(lambda level: series.difference(series.bridged(level)), level)
    known = design.units[..., None] & (change == change)
    means = series.period_means(change, known)
    if not any(named.effect.is_by_period for named in design.effects):
        counts = sum_units(lambda known: known.sum(axis=1, keepdims=True), known)
        means = np.nansum(means * counts, axis=2, keepdims=True) / counts.sum(axis=2, keepdims=True)
    return map_units(lambda change: np.nan_to_num(change - means), change)


def _filtered_leads(innovations: list[Array], roots: Array) -> list[Array]:
    """Leads 1 to p of ``g[t] = v[t] + a1 g[t+1] + ... + ap g[t+p]``, zero after the end."""
    order, n_periods = roots.shape[1], innovations[0].shape[2]
    # The recursion is a product with the triangular matrix of the impulse response.
    response = np.zeros((len(roots), order + n_periods))
    response[:, order] = 1
    for period in range(order + 1, order + n_periods):
        response[:, period] = np.vecdot(response[:, period - order : period], roots[:, ::-1])
    size = -(-(2 * n_periods + order) // 16) * 16
    spectrum = np.fft.rfft(response[:, None, order:], size).conj()

    def forwards(values: Array) -> Array:
        filtered = np.fft.irfft(np.fft.rfft(values, size) * spectrum, size)[
            ..., : n_periods + order
        ]
        filtered[..., n_periods:] = 0
        return filtered

    filtered = [map_units(forwards, values) for values in innovations]
    return [each[..., lead : lead + n_periods] for each in filtered for lead in range(1, order + 1)]


def _cross_products(left: Array, right: Array) -> Array:
    return (left.mT @ right).sum(axis=1)


class _Solver:
    """The iteration, on cross-products of `width` series and their lags.

    The series are the regressors, the excluded instruments and the static residual.
    """

    def __init__(self, sample: Sample, width: int, tau: Array, cap: Array) -> None:
        self.k, self.width, self.tau, self.cap = sample.n_regressors, width, tau, cap
        self.instruments = [at for at in range(width - 1) if at not in sample.spatial]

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
        left = gram[:, :size, :size] - gram[:, :size, size:] @ slopes
        partial = np.concatenate([np.broadcast_to(np.eye(size), left.shape), -slopes], axis=1)
        return left.reshape(len(left), *(self.width, order + 1) * 2), partial

    def solve(self, gram: Array, state: Filtered) -> Filtered:
        settled = np.zeros(len(gram), bool)
        for _ in range(MAX_STEPS):
            weights, f = self._error_weights(state.step), state.polynomial
            of_u = np.einsum("bs,bslm->blm", weights, np.einsum("bsltm,bt->bslm", gram, weights))
            bias = ar.lag_bias(state.roots[:, None], self.tau)[..., 0]
            right = of_u[:, 1:, 0] + bias * np.einsum("bl,blm,bm->b", f, of_u, f)[:, None]
            roots, on_cap = ar.capped(right[:, None] @ inverse(of_u[:, 1:, 1:]), self.cap)
            roots = roots[:, 0]
            filtered = self._filtered(gram, np.hstack([f[:, :1], -roots]))
            fit = self._first_stage(filtered)
            normal = fit.mT @ filtered
            step = (inverse(normal @ fit) @ normal[..., -1:])[..., 0]
            new = (step, roots, bias, on_cap)
            old = (state.step, state.roots, state.bias, state.on_cap)
            # A slice that has settled stays put, so that it does not depend on the others.
            kept = [np.where(settled, a.T, b.T).T for a, b in zip(old, new, strict=True)]
            settled = settled | (np.abs(roots - state.roots).max(axis=1) < TOLERANCE)
            state = Filtered(kept[0], kept[1], kept[2], kept[3], settled)
            if settled.all():
                break
        return state

    def influence(self, gram: Array, state: Filtered) -> tuple[Array, Array, Array]:
        """Maps from the lagged series to e and to the influence on the slopes; and that of e**2."""
        n, k, order = len(gram), self.k, state.roots.shape[1]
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


def _covariance_roots(
    sample: Sample,
    lagged: Array,
    leads: Array,
    partial: Array,
    maps: tuple[Array, Array, Array],
    df: Array,
) -> Array:
    """Roots of the covariances clustered by unit and by period: ``(batch, 2, k, k)``."""
    design, width = sample.design, lagged.shape[-1]
    linear = (partial @ np.concatenate(maps[:2], axis=-1)).mT[:, None]

    def sums(lagged: Array, leads: Array, mask: Array) -> tuple[Array, Array, Array]:
        values = linear[..., :width] @ lagged.mT + linear[..., width:] @ leads.mT
        error = values[:, :, :1]
        scores = (values[:, :, 1:] + maps[2][:, None, :, None] * error) * error
        return scores.sum(axis=3), scores.sum(axis=1).mT, mask.sum(axis=1)

    units, periods, counts = zip(*each_block(sums, lagged, leads, design.mask), strict=True)
    by_unit, n = np.concatenate(units, axis=1), design.units.sum(axis=1)
    mean = by_unit.sum(axis=1, keepdims=True) / sample.nobs[:, None, None]
    covs = [
        clustered(by_unit - design.periods[..., None] * mean) * ratio(n, n - 1)[:, None, None],
        clustered(sum(periods) - sum(counts)[..., None] * mean),  # type: ignore[index]
    ]
    return square_root(np.stack(covs, axis=1) * (sample.nobs / df)[:, None, None, None])


def _report(design: Design, state: Filtered, options: Options, report: Report) -> None:
    report.fact("Standard errors", "the larger of those clustered by unit and by period")
    report.statistic("ar_sum", state.roots.sum(axis=1))
    curved = any(factor.degree != 1 for factor in design.spec.regressor_factors if factor.base)
    advice = " If the response adjusts slowly, pass all_powers=True." * (
        curved and not options.all_powers
    )
    report.warn(
        "unit root",
        "The error filter ended at its largest allowed root or did not converge. The errors may "
        f"be integrated, and these tests are then unreliable.{advice}",
        state.on_cap | ~state.settled,
    )
