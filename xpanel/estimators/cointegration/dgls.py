r"""Pooled dynamic GLS: the estimator whose tests keep their size when errors are persistent.

Let the error :math:`u = y - X'\beta` be an AR(p), :math:`f(L) u = e`, with
:math:`f(L) = 1 - a_1 L - \dots - a_p L^p`. The regression is

.. math:: f(L) y_{it} = \beta' f(L) X_{it} + \sum_{s=0}^p d_s' v_{i,t-s}
    + \sum_{s=1}^p c_s' g_{i,t+s} + \text{effects} + e_{it}

v has the differences of the I(1) regressors, and :math:`g_t = v_t + \sum_j a_j g_{t+j}` is v
filtered forwards. These are the controls, and all units share their coefficients.

Three loops lie within each other:

1. `dgls` enlarges the model, by a longer filter or more controls, while the data clearly ask it.
2. `_fit_model` makes the leads g from the latest filter, and the cross-products of all columns.
3. `_Alternation` goes back and forth between :math:`\beta` and a, on those cross-products alone.

A standard error is the larger of those clustered by unit and by period.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy import fft, special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import Listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance import autoregression as ar
from xpanel.covariance.base import CovarianceEstimator, covering, outer_sum
from xpanel.estimators.base import Estimate, Estimator, Option, Options
from xpanel.estimators.cointegration.sdols import note_ignored_dynamics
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
from xpanel.transforms.linalg import inverse, inverse_sqrt, square_root
from xpanel.transforms.projection import Deferred

# The alternation stops once no AR coefficient moves by the tolerance.
MAX_STEPS, TOLERANCE = 200, 1e-6
# A regressor is lost if the controls leave only this share of its sum of squares.
_COLLINEAR = 1e-13

CALIBRATED = CovarianceEstimator(name="calibrated", short_title="calibrated")

UNSTABLE_FILTER = NoteKind(
    "filter_near_unit_root",
    "warning",
    "The error filter reached its largest root or did not converge: the errors may be integrated, "
    "and these tests unreliable.",
    "{remedy}",
    "The errors may be integrated, and these tests unreliable.",
)
SHORT_FILTER = NoteKind(
    "short_filter",
    "warning",
    "The errors need a longer filter than AR({order}), whose last coefficient is far from zero, so "
    "these tests may over-reject.",
    "Compare with a larger {ar_order=}.",
    "The error filter is too short: the tests may over-reject.",
)

ArOrder = Annotated[
    int | None,
    Option(
        int,
        "The order of the errors' autoregression. By default it grows with the sample, and further "
        "while its last coefficient is clearly not zero.",
        between=(1, 50),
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


def dgls(
    design: Design,
    options: Options,
    report: Report,
    *,
    ar_order: ArOrder = None,
    all_powers: AllPowers = None,
) -> Estimate:
    """Fit the smallest model, and enlarge it in whatever the user has left open."""
    # The differences of `controlled` are controls. Those of the `powers` may become so.
    controlled, powers = _levels_and_powers(design, report)
    if all_powers:
        controlled, powers = controlled | powers, {}
    changes = [base.change for base in design.meaning.bases.values()]
    nobs = design.restricted(ar.with_lags(design.mask, changes, 0)).periods.sum(axis=1)
    T = np.maximum(nobs / design.units.sum(axis=1), 3)  # so that the cap is positive
    cap = 1 - tuning.DGLS_ROOT_GAP_TIMES_T / T
    order = ar_order or _first_order(nobs, T)

    while True:
        fit = _fit_model(design, controlled, list(powers), order, cap, report)
        too_short = _needs_longer_filter(fit)
        longer = order + tuning.DGLS_ORDER_STEP
        has_room = longer <= T / tuning.DGLS_PERIODS_PER_LAG
        if all_powers is None and shared_choice(_needs_powers(fit, len(powers)), "their controls"):
            controlled, powers = controlled | powers, {}
        elif ar_order is None and shared_choice(too_short & has_room, "their order"):
            order = longer
        else:
            break
    _describe(fit, list(controlled), bool(powers), too_short, report)
    return fit.estimate


def _without_spatial_ardl(spec: ModelSpec) -> str | None:
    return "remove ardl(...)" if spec.spatial and spec.ardl else None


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
    predicts=True,
    second_opinion=True,
    assumes_cointegration=True,
    calibrated=True,
)


# -------------------- The choice of the model


class _Fit(NamedTuple):
    """The fit of one model.

    `share_of_powers` is the share of the variance of e that the differences of the powers, which
    are not among its controls, would explain.
    """

    estimate: Estimate
    state: _State
    share_of_powers: Array


def _levels_and_powers(design: Design, report: Report) -> tuple[dict[str, Array], dict[str, Array]]:
    """The I(1) variables, and the regressors that are powers or products of them, by label."""
    ar.require_filterable_effects(design, "Dynamic GLS")
    bases = require_integrated(design, message("Use {method='ols'}."))
    lagged_responses = terms_of_the_response(design.spec)
    if lagged_responses:
        raise FormulaError(
            f"Dynamic GLS cannot take {lagged_responses[0].label}: its filter already has the "
            "response's lags, and could not be told from them. Drop it, which leaves the long-run "
            "relation."
        )
    warn_unless_integrated(design, bases, report)
    powers = {}
    for column in design.plain_columns:
        meaning = design.meaning.of(column.term)
        is_linear = list(meaning.degrees.values()) == [1] and not meaning.other
        if meaning.degrees and not is_linear:
            powers[column.label] = series.over_time(column.values, design.layout)
    return {bare(name): base.level for name, base in bases.items()}, powers


def _first_order(nobs: Array, T: Array) -> int:
    """The order p at which the filter starts: a root of `nobs`, but small beside T."""
    by_nobs = nobs**tuning.DGLS_ORDER_EXPONENT + 1e-9  # An exact root must not be rounded down.
    orders = np.minimum(by_nobs, T / tuning.DGLS_PERIODS_PER_FIRST_LAG).astype(int)
    return shared_choice(np.maximum(orders, 1), "their autoregressive order")


def _needs_powers(fit: _Fit, n_powers: int) -> Array:
    """Whether the powers' differences are significant by an LM test, or the filter has failed.

    Both happen when a polynomial's response closes only a part of its gap in each period.
    """
    statistic = fit.share_of_powers * fit.estimate.df_resid
    significant = statistic > special.chdtri(max(n_powers, 1), tuning.DGLS_POWERS_PVALUE)
    return significant | (~fit.state.converged & (n_powers > 0))


def _needs_longer_filter(fit: _Fit) -> Array:
    """Whether the last of several AR coefficients is far from zero, with variance 1 / df."""
    ar_params = fit.state.ar_params
    t_ratio = np.abs(ar_params[:, -1]) * np.sqrt(fit.estimate.df_resid)
    return (t_ratio > tuning.DGLS_LAST_LAG_T) & (ar_params.shape[1] > 1)


def _describe(
    fit: _Fit, controlled: list[str], has_powers: bool, too_short: Array, report: Report
) -> None:
    """Record the settings, statistics and notes of the final model."""
    design, ar_params = fit.estimate.design, fit.state.ar_params
    order = ar_params.shape[1]
    report.setting("error_filter", "AR({order}), pooled and bias-corrected", order=order)
    report.setting(
        "controls",
        "lags and filtered leads of the differences of {names}",
        names=Listing(controlled),
    )
    report.setting("standard_errors", "the larger of those clustered by unit and by period")
    report.statistic("ar_order", order)
    report.statistic("ar_sum", ar_params.sum(axis=1))
    note_ignored_dynamics(design.spec, "dynamic GLS", report)
    remedy = (
        message("If the response adjusts slowly, pass {all_powers=True}.") if has_powers else ""
    )
    report.add(UNSTABLE_FILTER, ~fit.state.converged, remedy=remedy)
    report.add(SHORT_FILTER, too_short, order=order)
    if design.spec.spatial:
        labels = Listing([column.label for column in design.instruments])
        report.setting("instruments", "{labels}", labels=labels)
        check_spatial(fit.estimate, report)


# -------------------- One model: the passes over the data


def _fit_model(
    whole: Design,
    controlled: dict[str, Array],
    powers: list[str],
    order: int,
    cap: Array,
    report: Report,
) -> _Fit:
    """Dynamic GLS with a filter of this `order`, whose roots are at most `cap`.

    The columns are lags 0 to p of each series (see `_Alternation`) and of each difference, and then
    the leads g. Only their cross-products are kept, so they are never all in memory at once.
    """
    changes = [series.difference(level) for level in controlled.values()]
    design = whole.restricted(ar.with_lags(whole.mask, changes, order))
    require_units(design, design.periods > 0, f"no {order + 2} consecutive periods")
    sample = project(design, [], report)
    static, rows = pooled_regression(sample, report, instrumented=bool(design.endogenous))
    projection = sample.projection
    df = sample.df_resid - len(changes) * (2 * order + 1) - order
    if (df < 2 * (sample.n_regressors + order)).any():
        raise PanelError("The panel is too small for dynamic GLS. Lower ar_order, or use DOLS.")

    # Starting from the static residual keeps a large response from swamping the cross-products.
    columns = [column.values for column in (*design.regressors, *design.instruments)]
    columns.append(design.response_less(static.params[:, None]))
    raw_lags = ar.lag_columns([*columns, *changes], order, design.shape[2])
    lags = projection.deferred(raw_lags)
    lags_gram = _gram_of_lags(lags)
    centred = [_centred_changes(level, whole) for level in controlled.values()]
    tau = ar.projection_lag_sums(projection, design) / df[:, None]

    alternation = _Alternation(sample, len(columns), tau, cap)
    state = alternation.start(order)
    for _ in range(tuning.DGLS_ROUNDS):
        leads = projection.deferred(_filtered_leads(centred, state.ar_params))
        cross, leads_gram = _products_with_leads(design.mask, raw_lags, leads)
        full_gram = np.block([[lags_gram, cross], [cross.mT, leads_gram]])
        gram, partialling = alternation.without_controls(full_gram, order)
        _require_independent(design, gram, lags_gram)
        state = alternation.solve(gram, state)

    score_maps = alternation.score_maps(gram, state)
    cov_sqrts = _clustered_cov_sqrts(sample, lags, leads, partialling, score_maps, df)
    regression = replace(static, params=static.params + state.step)
    strength = None
    if design.endogenous:
        strength = first_stage(rows, static, design.endogenous, sample.df_resid)
    estimate = Estimate(
        design,
        regression.params,
        covering(cov_sqrts),
        residuals_of(sample.data, regression),
        df,
        sample.effects(regression.params[:, None]),
        first_stage=strength,
        converged=state.converged,
        rival_cov_sqrts=cov_sqrts,
    )
    places = [place for place, column in enumerate(design.regressors) if column.label in powers]
    share = alternation.share_of_changes(gram, state, places) if places else np.zeros(len(df))
    return _Fit(estimate, state, share)


def _require_independent(design: Design, gram: Array, lags_gram: Array) -> None:
    """The controls must leave something of each regressor that the others do not have."""
    n_lags = gram.shape[2]
    squares_before = diagonal(lags_gram)[:, ::n_lags]
    for k, column in enumerate(design.regressors, start=1):
        _, rank = inverse_sqrt(gram[:, :k, 0, :k, 0], _COLLINEAR, squares_before[:, :k])
        if (rank < k).any():
            raise PanelError(
                f"{column.label} is collinear with the other regressors and the lags of their "
                "differences, which dynamic GLS adds itself. Drop it."
            )


def _centred_changes(level: Array, design: Design) -> Array:
    """The v of the leads: about its mean, spread evenly over a gap, and zero where unknown.

    The mean is each period's if the model has time effects. A unit's own drift is taken out too, if
    the model has unit trends or the drifts clearly differ. Left in, it would bend the leads towards
    the end of the sample.
    """
    change = map_units(lambda level: series.difference(series.interpolate_gaps(level)), level)
    known = design.units[..., None] & ~np.isnan(change)
    means = series.period_means(change, known)
    if not any(named.effect.is_by_period for named in design.effects):
        counts = series.period_counts(known)[:, None]
        means = np.nansum(means * counts, axis=2, keepdims=True) / counts.sum(axis=2, keepdims=True)
    drifts, t_ratios = unit_drifts(change - means, known)
    has_trends = any(named.spec.slopes for named in design.effects)
    has_own_drifts = drifts_differ(t_ratios, design.units) | has_trends
    drifts = np.where(has_own_drifts[:, None], drifts, 0.0)
    return map_units(lambda v, drifts: np.nan_to_num(v - means - drifts[..., None]), change, drifts)


def _filtered_leads(changes: list[Array], ar_params: Array) -> list[Array]:
    """For each v, leads 1 to p of ``g[t] = v[t] + a1 g[t+1] + ... + ap g[t+p]``, zero after T.

    That is ``g[t] = sum_h psi[h] v[t+h]``, with psi the impulse response of the autoregression. It
    is computed by FFT, which spares a loop over the periods of the data.
    """
    order, n_periods = ar_params.shape[1], changes[0].shape[2]
    psi = np.zeros((len(ar_params), order + n_periods))  # with p zeros before the impulse
    psi[:, order] = 1
    for period in range(order + 1, order + n_periods):
        psi[:, period] = np.vecdot(psi[:, period - order : period], ar_params[:, ::-1])
    size = fft.next_fast_len(2 * n_periods + order, real=True)
    spectrum = fft.rfft(psi[:, None, order:], size).conj()

    def forwards(v: Array) -> Array:
        g = fft.irfft(fft.rfft(v, size) * spectrum, size)[..., : n_periods + order]
        g[..., n_periods:] = 0
        return g

    filtered = [map_units(forwards, v) for v in changes]
    return [g[..., lead : lead + n_periods] for g in filtered for lead in range(1, order + 1)]


def _gram(columns: Array) -> Array:
    """The cross-products of ``(batch, unit, time, column)``, summed over units and periods."""
    return (columns.mT @ columns).sum(axis=1)


def _gram_of_lags(lags: Deferred) -> Array:
    """The cross-products of the lags net of the effects, which do not depend on the filter."""
    project_lags, arguments = lags
    gram = sum_units(lambda arguments: _gram(project_lags(*arguments)), arguments)
    if np.isnan(gram).any():
        raise PanelError(
            "A category occurs only in periods that dynamic GLS uses as lags alone. Put the "
            "categorical after the bar as an effect, such as time for C(time)."
        )
    return gram


def _products_with_leads(mask: Array, lags: list[Array], leads: Deferred) -> tuple[Array, Array]:
    """The cross-products of the leads with the lags and with themselves, net of the effects.

    Only one side of a cross-product needs the projection, which is idempotent.
    """
    project_leads, arguments = leads

    def products(mask: Array, lags: list[Array], arguments: list[Any]) -> tuple[Array, Array]:
        projected_leads = project_leads(*arguments)
        return (stack_columns(mask, lags).mT @ projected_leads).sum(axis=1), _gram(projected_leads)

    return sum_units(products, mask, lags, arguments)


def _clustered_cov_sqrts(
    sample: Sample,
    lags: Deferred,
    leads: Deferred,
    partialling: Array,
    maps: _ScoreMaps,
    df: Array,
) -> Array:
    r"""Square roots of the covariances clustered by unit and by period: ``(batch, 2, k, k)``.

    With :math:`s_i` and :math:`s_t` the sums of the centred scores by unit and by period, they are

    .. math:: \frac{n}{df} \frac{N}{N - 1} \sum_i s_i s_i', \qquad \frac{n}{df} \sum_t s_t s_t'
    """
    design = sample.design
    (project_lags, lag_arguments), (project_leads, lead_arguments) = lags, leads
    # From all columns to e, and then the k influences.
    to_values = (partialling @ np.concatenate([maps.error, maps.influence], axis=-1)).mT[:, None]

    def sums(lags: list[Any], leads: list[Any], mask: Array) -> tuple[Array, Array, Array]:
        past, future = project_lags(*lags).mT, project_leads(*leads).mT
        n_past = past.shape[2]
        values = to_values[..., :n_past] @ past + to_values[..., n_past:] @ future
        e, influence = values[:, :, :1], values[:, :, 1:]
        scores = (influence + maps.of_squared_error[:, None, :, None] * e) * e  # time comes last
        return scores.sum(axis=3), scores.sum(axis=1).mT, mask.sum(axis=1)

    blocks = each_block(sums, lag_arguments, lead_arguments, design.mask)
    unit_sums, period_sums, period_counts = zip(*blocks, strict=True)
    by_unit, N = np.concatenate(unit_sums, axis=1), design.units.sum(axis=1)
    by_period, counts = np.sum(period_sums, axis=0), np.sum(period_counts, axis=0)
    mean = by_unit.sum(axis=1, keepdims=True) / sample.nobs[:, None, None]
    covs = [
        outer_sum(by_unit - design.periods[..., None] * mean) * ratio(N, N - 1)[:, None, None],
        outer_sum(by_period - counts[..., None] * mean),
    ]
    return square_root(np.stack(covs, axis=1) * (sample.nobs / df)[:, None, None, None])


# -------------------- The alternation, on small matrices


@dataclass(frozen=True)
class _State:
    """Where the alternation stands, in each slice.

    Attributes
    ----------
    step : ``(batch, k)``
        The slopes less the static ones.
    ar_params, bias : ``(batch, p)``
        a, and the b that corrected it.
    on_cap, settled : ``(batch,)``
        Whether the roots had to be shrunk, and whether a has stopped moving.
    """

    step: Array
    ar_params: Array
    bias: Array
    on_cap: Array
    settled: Array

    @property
    def converged(self) -> Array:
        return self.settled & ~self.on_cap


class _ScoreMaps(NamedTuple):
    """What makes an observation's score for the slopes, ``w e + of_squared_error e^2``.

    `error` and `influence` take the lags of the series, net of the controls, to e and to w:
    ``(batch, series * lag, 1 or k)``. `of_squared_error` is ``(batch, k)``.
    """

    error: Array
    influence: Array
    of_squared_error: Array


class _Alternation:
    """The iteration between the slopes and the filter.

    The *series* are the k regressors, the excluded instruments, and last the static residual. A
    `gram` has the cross-products of their lags 0 to p, net of the effects and the controls:
    ``(batch, series, lag, series, lag)``, which ``einsum`` writes as ``bsltm``. The error u is a
    combination of the series and e one of its lags, so all their moments come from the `gram`.

    `tau` is `autoregression.projection_lag_sums` over df, and `cap` the largest root allowed.
    """

    def __init__(self, sample: Sample, n_series: int, tau: Array, cap: Array) -> None:
        self.k, self.n_series, self.tau, self.cap = sample.n_regressors, n_series, tau, cap
        endogenous = sample.design.endogenous
        self.instruments = [place for place in range(n_series - 1) if place not in endogenous]

    def start(self, order: int) -> _State:
        """The static slopes, and no filter."""
        n = len(self.tau)
        no = np.zeros(n, bool)
        return _State(np.zeros((n, self.k)), np.zeros((n, order)), np.zeros((n, order)), no, no)

    def without_controls(self, full_gram: Array, order: int) -> tuple[Array, Array]:
        """The `gram`, from the cross-products of all columns, of which the controls come last.

        Also the map from all columns to the lags of the series net of the controls.
        """
        size = self.n_series * (order + 1)
        slopes = inverse(full_gram[:, size:, size:]) @ full_gram[:, size:, :size]
        gram = full_gram[:, :size, :size] - full_gram[:, :size, size:] @ slopes
        partialling = np.concatenate([np.broadcast_to(np.eye(size), gram.shape), -slopes], axis=1)
        shape = (len(gram), self.n_series, order + 1, self.n_series, order + 1)
        return gram.reshape(shape), partialling

    def solve(self, gram: Array, state: _State) -> _State:
        """Alternate from `state` until the filter settles."""
        settled = np.zeros(len(gram), bool)
        for _ in range(MAX_STEPS):
            ar_params, bias, on_cap = self._filter_given_slopes(gram, state)
            step = self._step_given_filter(gram, _polynomial(ar_params))
            movement = np.abs(ar_params - state.ar_params).max(axis=1)
            # A slice that has settled stays put, so that it does not depend on the others.
            state = _State(
                step=np.where(settled[:, None], state.step, step),
                ar_params=np.where(settled[:, None], state.ar_params, ar_params),
                bias=np.where(settled[:, None], state.bias, bias),
                on_cap=np.where(settled, state.on_cap, on_cap),
                settled=settled | (movement < TOLERANCE),
            )
            settled = state.settled
            if settled.all():
                break
        return state

    def _filter_given_slopes(self, gram: Array, state: _State) -> tuple[Array, Array, Array]:
        """``a = (U'U)^-1 (U'u + b e'e)``, with U the lags of u; then b, and whether a was capped.

        The term in b undoes the bias that removing the effects gives the autoregression.
        """
        to_u, f = self._to_error(state.step), _polynomial(state.ar_params)
        uu = np.einsum("bs,bslm->blm", to_u, np.einsum("bsltm,bt->bslm", gram, to_u))
        ee = np.einsum("bl,blm,bm->b", f, uu, f)
        bias = ar.lag_bias(state.ar_params[:, None], self.tau)[..., 0]
        moments = uu[:, 1:, 0] + bias * ee[:, None]
        ar_params, on_cap = ar.capped(moments[:, None] @ inverse(uu[:, 1:, 1:]), self.cap)
        return ar_params[:, 0], bias, on_cap

    def _step_given_filter(self, gram: Array, f: Array) -> Array:
        """Least squares, or 2SLS, of the filtered static residual on the filtered regressors."""
        filtered = _filtered_gram(gram, f)
        to_fit = self._first_stage(filtered)
        moments = to_fit.mT @ filtered
        return (inverse(moments @ to_fit) @ moments[..., -1:])[..., 0]

    def score_maps(self, gram: Array, state: _State) -> _ScoreMaps:
        """The influence on the slopes when they and the filter are estimated together.

        The estimating equations are ``sum(Z e) + (0, b) e'e = 0``. Z has the filtered regressors,
        or their first-stage fit, and the lags U of u. With ``R = [f(L) X, U]``, the bread is
        ``(Z'R)^-1``.
        """
        n, k, order = len(gram), self.k, state.ar_params.shape[1]
        to_u, f = self._to_error(state.step), _polynomial(state.ar_params)
        to_U = np.einsum("bs,lj->bslj", to_u, np.eye(order + 1)[:, 1:])

        def filtered_beside_U(to_columns: Array) -> Array:
            joined = np.concatenate([np.einsum("bsk,bl->bslk", to_columns, f), to_U], axis=-1)
            return joined.reshape(n, -1, k + order)

        to_X = np.broadcast_to(np.eye(self.n_series, k), (n, self.n_series, k))
        to_Z = filtered_beside_U(self._first_stage(_filtered_gram(gram, f)))
        to_R = filtered_beside_U(to_X)
        flat_gram = gram.reshape(n, to_Z.shape[1], to_Z.shape[1])
        # Z'R is inverted with columns of unit length, since powers differ greatly in size.
        scale = np.einsum("bij,bij->bj", to_Z, flat_gram @ to_Z) ** -0.5
        moments = (to_Z * scale[:, None]).mT @ flat_gram @ (to_R * scale[:, None])
        bread = (np.linalg.inv(moments) * scale[..., None] * scale[:, None])[:, :k]
        return _ScoreMaps(
            error=(to_u[..., None] * f[:, None]).reshape(n, -1, 1),
            influence=to_Z @ bread.mT,
            of_squared_error=np.vecdot(bread[..., k:], state.bias[:, None]),
        )

    def share_of_changes(self, gram: Array, state: _State, places: list[int]) -> Array:
        """The R-squared of e on the differences, lag 0 less lag 1, of the series at `places`."""
        to_u, f = self._to_error(state.step), _polynomial(state.ar_params)
        with_e = np.einsum("bsltm,bt,bm->bsl", gram, to_u, f)
        with_changes = gram[:, :, 0] - gram[:, :, 1]
        changes_gram = (with_changes[..., 0] - with_changes[..., 1])[:, places][..., places]
        cross = (with_e[..., 0] - with_e[..., 1])[:, places]
        explained = np.vecdot(cross, np.vecdot(inverse(changes_gram), cross[:, None]))
        return np.asarray(explained / np.einsum("bsl,bs,bl->b", with_e, to_u, f))

    def _to_error(self, step: Array) -> Array:
        """The map from the series to u, the static residual less X `step`: ``(batch, series)``."""
        weights = np.zeros((len(step), self.n_series))
        weights[:, : self.k], weights[:, -1] = -step, 1
        return weights

    def _first_stage(self, filtered: Array) -> Array:
        """The map from the filtered series to the regressors' fit on the instruments."""
        to_fit = np.zeros((len(filtered), self.n_series, self.k))
        if self.instruments == list(range(self.k)) and self.n_series == self.k + 1:
            return to_fit + np.eye(self.n_series, self.k)  # Each is its own instrument.
        rows = filtered[:, self.instruments]
        to_fit[:, self.instruments] = inverse(rows[..., self.instruments]) @ rows[..., : self.k]
        return to_fit


def _polynomial(ar_params: Array) -> Array:
    """The coefficients ``(1, -a1, ..., -ap)`` of f: ``(batch, lag)``."""
    return np.hstack([np.ones((len(ar_params), 1)), -ar_params])


def _filtered_gram(gram: Array, f: Array) -> Array:
    """The cross-products of the filtered series: ``(batch, series, series)``."""
    return np.einsum("bl,bslt->bst", f, np.einsum("bsltm,bm->bslt", gram, f))
