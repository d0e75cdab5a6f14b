"""The pooled mean group: one long run, and each unit's own speed, short run and variance.

Its likelihood, in `likelihood.py`, often has several maxima, and stays bounded as theta grows, so
Newton's method is run from several starts. `pmg_jackknife.py` does so again without each unit. The
notation is in this folder's ``__init__.py``.

References
----------
Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94, 621-634.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import Listing, count, listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, CovarianceEstimator
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.estimators.ardl.bewley import BewleyMoments
from xpanel.estimators.ardl.equation import Draw, UnitEquations, own_short_runs, unit_equations
from xpanel.estimators.ardl.likelihood import (
    DISTINCT,
    PAIRS_AT_ONCE,
    Derivatives,
    derivatives,
    is_concave,
    loglik,
    newton,
    squared_length,
)
from xpanel.estimators.ardl.mean_group import EcmRegression
from xpanel.estimators.ardl.pmg_jackknife import Refits, refit_without_each_unit
from xpanel.estimators.ardl.short_run import (
    complete_estimate,
    dynamics_given,
    mean_dynamics,
    robust_covariance,
    std_errors_given,
)
from xpanel.estimators.base import NOT_CONVERGED, Estimate, Estimator, Option, Options
from xpanel.estimators.core.half_panel import KAPPA_OF_POOLED_LONG_RUN, Bias, bias_corrected
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse

# A difference in the log-likelihood that is no rounding error.
_HIGHER_LOGLIK = 1e-3

INVERSE_INFORMATION = CovarianceEstimator(
    name="model", short_title="model", options=("small_sample",)
)

MAXIMUM_MOVES = NoteKind(
    "maximum_moves",
    "warning",
    "Without {unit}, the long run moves to another maximum of the likelihood, at {theta}.{others}",
    "Report both fits, or use {method='bewley'}.",
    "Without {unit}, the long run moves to another maximum, at {theta}.",
)
NO_MAXIMUM_WITHOUT_UNIT = NoteKind(
    "no_maximum_without_unit",
    "warning",
    "Without {units:3}, no maximum of the likelihood is found, so the long run rests on single "
    "units.",
    "Compare with {method='bewley'}.",
    "Without {units:3}, no maximum of the likelihood is found.",
)
LOWER_MAXIMUM = NoteKind(
    "lower_maximum",
    "warning",
    "The starting value leads to a local maximum. The log-likelihood is {gain:.3g} higher at "
    "{theta}.",
    "Leave out {initial=} for that one.",
    "A local maximum of the likelihood is reported, and not the highest.",
)
SEVERAL_MAXIMA = NoteKind(
    "several_maxima",
    "warning",
    "The likelihood has {n_maxima} maxima. The highest is reported. The others are {others}.",
    "Other software may give one of them.",
    "The likelihood has several maxima; the highest is reported.",
)
UNBOUNDED_LONG_RUN = NoteKind(
    "unbounded_long_run",
    "warning",
    "The likelihood is higher still where the long run grows without bound, so the data hardly "
    "identify it.",
    "Compare with {method='bewley'}.",
    "The data hardly identify the long run: the likelihood is higher as it grows.",
)


def _read_initial(given: Any) -> tuple[float, ...]:
    values = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, np.ndarray):
        values = np.atleast_1d(given).tolist()
    are_numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in values)
    if not (are_numbers and np.isfinite(values).all()):
        raise XPanelError(
            message("{initial=} takes a finite number for each long-run term, in their order.")
        )
    return tuple(map(float, values))


Initial = Annotated[
    Sequence[float] | None,
    Option(
        list,
        "A starting value for each long-run coefficient, in their order. The maximum that it leads "
        "to is reported, with a warning if another is higher.",
        parse=_read_initial,
    ),
]


class Maxima(NamedTuple):
    """Where each start ended, ``(batch, start, ...)``.

    The end that is reported comes first, and then the others from the highest maximum down.
    `distinct` marks the first of the starts that converged to each maximum.
    """

    theta: Array
    loglik: Array
    converged: Array
    distinct: Array

    @property
    def higher(self) -> Array:
        """Marks the maxima above the one that is reported, which only `initial` can leave."""
        return self.distinct & (self.loglik > self.loglik[:, :1] + _HIGHER_LOGLIK)


def pooled_mean_group(
    design: Design,
    options: Options,
    report: Report,
    *,
    bias: Bias = None,
    initial: Initial = None,
    draw: Draw = None,
) -> Estimate:
    """The highest maximum of the likelihood, or the one that `initial` leads to.

    The paper's covariance is the inverse information. The default is the robust one, whose
    jackknife maximises the likelihood again without each unit. The half-panel jackknife corrects
    theta and the dynamics; the covariance and the residuals stay those of the maximum.
    """
    units, halves = unit_equations(design, report, bias, draw)
    starts = [_starts(part, initial, one_start=draw is not None) for part in (units, *halves)]
    maxima, *of_halves = (
        _maxima(part, own, keep_first=initial is not None)
        for part, (own, _) in zip((units, *halves), starts, strict=True)
    )
    converged = np.all([each.converged[:, 0] for each in (maxima, *of_halves)], axis=0)
    theta, n, k = maxima.theta[:, 0], units.design.periods, units.k
    phi, at = units.speeds(theta), derivatives(units.rows, n, theta)

    changes = None
    if draw is None or options.cov is ROBUST:  # `xp.hausman` needs them whatever the covariance.
        refits = _refits(units, maxima, np.concatenate(starts[0], axis=1))
        changes = (theta[:, None] - refits.theta) * units.design.units[..., None]
        _report_refits(refits, changes, at, units.design, report)
    _report_maxima(maxima, converged, initial is not None, report)

    small_sample = options.corrects_small_sample
    df_share = ratio(n - units.rank - k - 1, n) if small_sample else np.ones(n.shape)
    classical = inverse((at.information * df_share[..., None, None]).sum(axis=1))
    if options.cov is ROBUST:
        assert changes is not None
        cov = _robust_covariance(units, theta, phi, at, changes, report)
        # Refits stay at a point that has run away, which would make its error zero.
        has_maximum = maxima.converged[:, :1, None]
        cov = cov._replace(matrix=np.where(has_maximum, cov.matrix, np.nan))
    else:
        cov = Covariance(classical)
        report.setting(
            "standard_errors",
            "inverse information, {having} degrees-of-freedom factors",
            having="with" if small_sample else "without",
            small_sample=small_sample,
        )

    std_errors = std_errors_given(theta, cov.matrix, units, small_sample)
    return complete_estimate(
        units,
        bias_corrected(theta, [each.theta[:, 0] for each in of_halves], KAPPA_OF_POOLED_LONG_RUN),
        cov,
        mean_dynamics(units, dynamics_given(theta, units, halves), cov.matrix, std_errors),
        report,
        residual_weights=units.residual_weights(theta, phi),
        n_long_run=units.design.units.sum(axis=1) + k,
        unit_changes=changes,
        classical_cov=classical,
        converged=converged,
    )


def _starts(units: UnitEquations, initial: Initial, one_start: bool) -> tuple[Array, Array]:
    """`initial`, Bewley's estimate, least squares and the units' long runs: ``(batch, start, k)``.

    The second array has the units' that come next, which a fit without some unit might take. A
    bootstrap draw has `one_start`, for speed.
    """
    bewley = BewleyMoments.of(units).theta[:, None]
    starts = [bewley]
    if initial is not None:
        if len(initial) != units.k:
            terms = [column.label for column in units.design.regressors]
            raise XPanelError(
                message(
                    "{initial=} has {given} for {wanted} ({terms}). Give one for each.",
                    given=count(len(initial), "value"),
                    wanted=count(units.k, "long-run term"),
                    terms=listing(terms),
                )
            )
        starts.insert(0, np.broadcast_to(initial, bewley.shape))
    if one_start:
        return starts[0], bewley[:, :0]
    median, ranked = _unit_starts(units, bewley)
    most_likely, spare = np.split(ranked, [tuning.PMG_UNIT_STARTS], axis=1)
    starts += [EcmRegression.pooled(units).theta[:, None], median, most_likely]
    return np.concatenate(starts, axis=1), spare[:, : tuning.PMG_SPARE_STARTS]


def _unit_starts(units: UnitEquations, fallback: Array) -> tuple[Array, Array]:
    """The median of the units' own long runs, and those from the most likely down."""
    own, known = EcmRegression.by_unit(units), units.has_own_long_run
    theta_i = np.where(known, own.theta, fallback)
    median = np.ma.median(np.ma.array(theta_i, mask=~known), axis=1, keepdims=True)
    median = np.ma.where(median.mask, fallback, median).data

    fastest = np.argsort(np.where(units.design.units, own.phi, np.inf), axis=1)
    fastest = fastest[:, : tuning.PMG_CANDIDATE_STARTS, None]
    candidates = np.take_along_axis(theta_i, fastest, axis=1)
    rows, n, n_candidates = units.rows[:, None], units.design.periods[:, None], candidates.shape[1]
    n_parts = min(1 + n.size * n_candidates // PAIRS_AT_ONCE, n_candidates)
    logliks = [loglik(rows, n, part) for part in np.array_split(candidates, n_parts, axis=1)]
    best = np.argsort(-np.concatenate(logliks, axis=1), axis=1)[..., None]
    return median, np.take_along_axis(candidates, best, axis=1)


def _maxima(units: UnitEquations, starts: Array, keep_first: bool) -> Maxima:
    """The ends of the starts in order: those that converged first, and then by their likelihood."""
    rows, n = units.rows, units.design.periods
    theta, converged = newton(rows, n, starts)
    logliks = loglik(rows[:, None], n[:, None], theta)
    comes_later = np.broadcast_to(keep_first & (np.arange(starts.shape[1]) > 0), converged.shape)
    order = np.arange(len(theta))[:, None], np.lexsort([-logliks, ~converged, comes_later])
    theta, logliks, converged = theta[order], logliks[order], converged[order]
    distinct = converged.copy()
    # Each maximum has its own standard errors: at a flat one, ends that lie far apart are the same.
    for place in range(theta.shape[1] - 1):
        if distinct[:, place].any() and distinct[:, place + 1 :].any():
            curvature = derivatives(rows, n, theta[:, place]).curvature.sum(axis=1, keepdims=True)
            gaps = theta[:, place + 1 :] - theta[:, place, None]
            is_same = squared_length(gaps, curvature) < DISTINCT**2
            distinct[:, place + 1 :] &= ~(is_same & distinct[:, place, None])
    return Maxima(theta, logliks, converged, distinct)


def _refits(units: UnitEquations, maxima: Maxima, starts: Array) -> Refits:
    """The estimates without each unit. A lower maximum that the user chose is followed alone."""
    is_first = np.arange(maxima.theta.shape[1]) == 0
    is_highest = ~np.asarray(maxima.higher.any(axis=1, keepdims=True))
    distinct = is_first | (maxima.distinct & is_highest)
    starts = np.where(is_highest[..., None], starts, np.nan)
    return refit_without_each_unit(units.rows, units.design.periods, maxima.theta, distinct, starts)


def _show_theta(theta: Array) -> str:
    return "(" + ", ".join(f"{each:.4g}" for each in theta) + ")"


def _report_refits(
    refits: Refits, changes: Array, at: Derivatives, design: Design, report: Report
) -> None:
    """Name the units that decide which maximum is the highest, the most influential first."""
    name_units, moved = design.layout.name_units, refits.moved
    distances = squared_length(changes, at.information.sum(axis=1, keepdims=True))
    farthest = np.where(moved, distances, -1.0).argmax(axis=1)
    is_farthest = np.arange(moved.shape[1]) == farthest[:, None]
    theta = refits.theta[is_farthest]

    def others(index: int) -> str:
        rest = moved[index] & ~is_farthest[index]
        return f" It also does without {name_units(rest):2}." if rest.any() else ""

    report.add(
        MAXIMUM_MOVES,
        moved.any(axis=1),
        unit=lambda index: name_units(is_farthest[index]),
        theta=lambda index: _show_theta(theta[index]),
        others=others,
        units=lambda index: name_units(moved[index]),
        long_runs=lambda index: refits.theta[index, moved[index]],
    )
    report.add(
        NO_MAXIMUM_WITHOUT_UNIT,
        refits.failed.any(axis=1),
        units=lambda index: name_units(refits.failed[index]),
    )


def _report_maxima(maxima: Maxima, converged: Array, has_initial: bool, report: Report) -> None:
    def others(index: int) -> Listing:
        thetas = maxima.theta[index, maxima.distinct[index]][1:]
        return Listing(thetas.tolist(), map(_show_theta, thetas))

    n_maxima, is_lower = maxima.distinct.sum(axis=1), maxima.higher.any(axis=1)
    highest = maxima.higher.argmax(axis=1)
    report.statistic("n_maxima", n_maxima)
    report.add(
        LOWER_MAXIMUM,
        is_lower & maxima.converged[:, 0],
        gain=lambda index: maxima.loglik[index, highest[index]] - maxima.loglik[index, 0],
        theta=lambda index: _show_theta(maxima.theta[index, highest[index]]),
    )
    report.add(
        SEVERAL_MAXIMA,
        (n_maxima > 1) & ~is_lower & maxima.converged[:, 0],
        n_maxima=n_maxima,
        others=others,
        logliks=lambda index: maxima.loglik[index, maxima.distinct[index]],
    )
    problem = "No maximum of the likelihood was found"
    remedy = message("Use {method='bewley'}, which needs no iteration.")
    if has_initial:
        problem += " from the starting value"
        remedy = message("Leave out {initial=}, or use {method='bewley'}.")
    report.add(NOT_CONVERGED, ~converged, problem=problem, remedy=remedy)
    highest_maximum = np.max(maxima.loglik, axis=1, where=maxima.converged, initial=-np.inf)
    higher_elsewhere = maxima.loglik.max(axis=1) > highest_maximum + _HIGHER_LOGLIK
    report.add(UNBOUNDED_LONG_RUN, converged & higher_elsewhere)


def _robust_covariance(
    units: UnitEquations, theta: Array, phi: Array, at: Derivatives, changes: Array, report: Report
) -> Covariance:
    """The robust covariance, with the influences -phi M_g X times the inverse curvature.

    Each unit is scaled to errors of variance one, so that its Gram matrix is its information.
    """
    k, gap = units.k, units.gap_weights(theta)[..., None]
    g = units.rows @ gap
    M_g_X = np.eye(k + 2, k) - gap * ratio(g.mT @ units.rows[..., :k], g.mT @ g)
    curvature = at.curvature.sum(axis=1)
    concave = is_concave(curvature)[:, None, None]
    bread = inverse(np.where(concave, curvature, at.information.sum(axis=1)))
    scale = ratio(1.0, np.sqrt(at.variance))[..., None]
    influence = -phi[..., None, None] * M_g_X @ bread[:, None] * scale[..., None]
    residual = units.residual_weights(theta, phi) * scale
    return robust_covariance(units, influence, residual, report, changes=changes)


PMG = Estimator(
    name="pmg",
    title="Pooled mean group",
    short_title="PMG",
    fit=pooled_mean_group,
    explains="levels",
    covariances={"pooled": (ROBUST, JACKKNIFE, INVERSE_INFORMATION)},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=own_short_runs,
    automatic=True,
    chunks=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=2,
)
