"""A fit set against a calibrated one: the reasons to doubt its tests, and what to report instead.

A calibrated fit is one whose tests were built, by simulation, to keep their size with persistent
errors, unequal slopes and common shocks. The decision has three steps:

1. `calibrated_fit` fits the same model again in such a way; a `Remedy` says which.
2. `_assess_gls` asks whether that fit, if it is smooth DOLS, may itself be biased, and whether
   dynamic GLS does better.
3. `_verdicts` lists each `Doubt` that holds of the user's own fit.

`Result.check` takes all three through `check`, and a summary a shorter way through
`second_opinion`. `reporting.check` puts a verdict into words.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, XPanelError, message_of
from xpanel._utils.messages import message, option
from xpanel._utils.notes import Note, NoteKind, collected_warnings
from xpanel.advice.residual_checks import (
    is_biased_by_persistence,
    is_short_and_wide,
    is_smooth_dols,
    lacks_time_effects,
    over_rejection,
    sum_of_squared_residuals,
)
from xpanel.covariance.hypothesis import critical_value
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.cointegration.dgls import DYNAMIC_GLS
from xpanel.formula.identity import terms_of_the_response
from xpanel.results.persistence import may_have_stochastic_trend, residual_ar1, sample_size
from xpanel.results.record import Record
from xpanel.results.refit import Context, gls_call, own_call, smooth_call

# A second fit of more observations than this would hold up a summary.
MAX_OBSERVATIONS = 250_000

TESTS_IN_DOUBT = NoteKind(
    "tests_in_doubt",
    "caution",
    "These tests are in doubt.",
    "See the same model {how}.",
    brief="",
)
HIDDEN_COMMON_TREND = NoteKind(
    "hidden_common_trend",
    "caution",
    "The residuals are close to a unit root ({autocorrelation:.2f}), and may hide a common trend "
    "to which units respond differently.",
    "Compare with smooth DOLS with csa().",
    brief="",
)
NO_SECOND_OPINION = NoteKind(
    "no_second_opinion",
    "caution",
    "No calibrated estimates can be shown.",
    "{reason}",
    brief="",
)


class Remedy(Enum):
    """How the calibrated fit is made."""

    ROBUST_COVARIANCE = auto()  # the same estimator, where the regressors are stationary
    SMOOTH_DOLS = auto()  # where they may trend
    DYNAMIC_GLS = auto()  # where they may trend, and smooth DOLS cannot be fitted


class Doubt(Enum):
    """A reason not to trust a fit's tests, from the gravest down."""

    NOT_CONVERGED = auto()
    FAR_FROM_CALIBRATED = auto()  # an estimate is far from the calibrated one
    PERSISTENT_ERRORS = auto()  # see `is_biased_by_persistence`
    NARROW_INTERVALS = auto()  # the calibrated ones are far wider
    SHARED_TREND = auto()  # see `lacks_time_effects`
    DECISIVE_UNIT = auto()  # a coefficient rests on one unit
    NOISY_GLS = auto()  # the fit is dynamic GLS, and its filter leaves little of the levels
    FAR_FROM_GLS = auto()  # dynamic GLS is needed, and gives another estimate


# The doubts that the calibrated fit removes. It shares the others with the user's own.
_REMEDIED = frozenset(Doubt) - {Doubt.SHARED_TREND, Doubt.DECISIVE_UNIT, Doubt.FAR_FROM_GLS}


class GlsOutcome(Enum):
    """What dynamic GLS adds. In all cases but the first, smooth DOLS may be biased."""

    NOT_NEEDED = auto()
    NOT_CONVERGED = auto()
    IMPRECISE = auto()  # its intervals are far wider than those of smooth DOLS
    PREFERRED = auto()  # it is precise, and its errors are stationary
    AGREES = auto()  # its errors may be I(1), but it agrees with smooth DOLS
    DISAGREES = auto()  # its errors may be I(1), and nothing says which of the two is right


@dataclass(frozen=True)
class Fits:
    """The user's fit, the calibrated one and, if it was made, dynamic GLS of the same model."""

    own: Record
    remedy: Remedy
    calibrated: Record
    gls: Record | None = None

    @property
    def own_is_gls(self) -> bool:
        return self.gls is self.own

    @property
    def both_are_smooth_dols(self) -> bool:
        """Then the user's fit and the calibrated one differ at most in their options."""
        return self.remedy is Remedy.SMOOTH_DOLS and is_smooth_dols(self.own)

    @property
    def same_estimator(self) -> bool:
        return self.remedy is Remedy.ROBUST_COVARIANCE or self.both_are_smooth_dols

    @property
    def differ_in_average(self) -> bool:
        """Whether the user's smooth DOLS has a robust mean, which omits common shocks."""
        return self.both_are_smooth_dols and self.own.options.get("average") == "robust"


@dataclass(frozen=True)
class Verdict:
    """The decision on one slice, and the figures behind it.

    Attributes
    ----------
    doubts
        The reasons not to trust the user's tests, gravest first.
    gls
        What dynamic GLS adds.
    has_estimates, calibrated_converged
        Whether there is anything to compare.
    may_hide_common_trend
        The errors are nearly I(1), so that a common trend may bias smooth DOLS too.
    ar1
        The AR(1) coefficient of the user's errors.
    distant_terms
        Those whose estimates are far from the calibrated ones.
    calibrated_to_own, gls_to_own, gls_to_calibrated
        The largest ratio, over the terms, of one fit's interval to another's.
    """

    doubts: tuple[Doubt, ...]
    gls: GlsOutcome
    has_estimates: bool
    calibrated_converged: bool
    may_hide_common_trend: bool
    ar1: float
    distant_terms: tuple[str, ...]
    calibrated_to_own: float
    gls_to_own: float
    gls_to_calibrated: float

    @property
    def trusted(self) -> bool:
        return self.calibrated_converged and not self.doubts

    @property
    def calibrated_is_better(self) -> bool:
        """Whether the calibrated fit removes some doubt about the user's."""
        return not _REMEDIED.isdisjoint(self.doubts)

    @property
    def prefers_gls(self) -> bool:
        """Whether to report dynamic GLS, in place of both the user's fit and smooth DOLS."""
        return self.gls is GlsOutcome.PREFERRED and not self.trusted


@dataclass(frozen=True)
class Gap:
    """How a second fit differs from a first, in the `terms` that they share.

    `is_distant`, over ``(slice, term)``, says that the estimates differ by more than the larger of
    their 95% margins of error. `width_ratio`, over slices, is the largest ratio of the second's
    interval to the first's.
    """

    terms: Array
    is_distant: Array
    width_ratio: Array

    @classmethod
    def between(cls, first: Record, second: Record) -> Gap:
        terms = [term for term in first.terms if term in second.terms]

        def intervals(record: Record) -> tuple[Array, Array]:
            places = [record.terms.index(term) for term in terms]
            margins = critical_value(0.95, record.df) * record.errors
            return record.params[:, places], margins[:, places]

        first_params, first_margins = intervals(first)
        second_params, second_margins = intervals(second)
        # The noisier estimate's own error is about that of the difference.
        margins = np.maximum(first_margins, second_margins)
        is_distant = np.abs(first_params - second_params) > margins
        width_ratio = ratio(second_margins, first_margins, np.inf).max(axis=1, initial=0)
        return cls(np.array(terms), is_distant, width_ratio)


class SecondOpinion(NamedTuple):
    """A caution on a fit's tests, and the calibrated fit to read beside it, if there is one."""

    note: Note
    fit: Record | None = None


def check(record: Record, context: Context) -> tuple[Fits, list[Verdict]]:
    """The fits that `Result.check` compares, and its verdict on each slice."""
    require_second_opinion(record, "result.check()")
    fits = calibrated_fit(record, context)
    if fits.gls is None:
        fits = replace(fits, gls=_try_gls(record, context))
    return fits, _verdicts(fits, context)


def require_second_opinion(record: Record, subject: str) -> None:
    """Refuse an estimator that does not declare itself comparable with smooth DOLS."""
    if not record.estimator.second_opinion:
        raise XPanelError(
            message(
                "{subject} does not apply to {method}: it sets a fit against smooth DOLS, which "
                "does not estimate the same coefficients.",
                subject=subject,
                method=option(method=record.method),
            )
        )


def second_opinion(record: Record) -> SecondOpinion | None:
    """What a summary prints under a single fit. None if it needs nothing, or can have nothing."""
    if not record.estimator.second_opinion or record.slices[0].has("exact_fit"):
        return None
    if record.unit_nobs.sum() > MAX_OBSERVATIONS or record.chunked == "units":
        return None
    try:
        with collected_warnings():
            if is_smooth_dols(record) and record.covariance.allows_common_shocks:
                return _opinion_on_calibrated_fit(record)
            return _opinion_on_standard_fit(record)
    except XPanelError as error:
        if over_rejection(record) and not terms_of_the_response(record.spec):
            return SecondOpinion(NO_SECOND_OPINION(reason=message_of(error)))
        return None


def _opinion_on_calibrated_fit(record: Record) -> SecondOpinion | None:
    """All that can be held against it is a common trend, for which ``csa()`` allows."""
    ar1 = residual_ar1(record)[0]
    if record.spec.csa or ar1 <= tuning.NEAR_UNIT_ROOT_AR1:
        return None
    with_averages = smooth_call(record, averages=True).fit(record, None)
    return SecondOpinion(HIDDEN_COMMON_TREND(autocorrelation=ar1), with_averages)


def _opinion_on_standard_fit(record: Record) -> SecondOpinion | None:
    fits = calibrated_fit(record, None)
    if not _verdicts(fits, None)[0].calibrated_is_better:
        return None
    if fits.remedy is Remedy.ROBUST_COVARIANCE:
        how = message("with {cov='robust'}")
    elif fits.remedy is Remedy.DYNAMIC_GLS:
        how = message("by dynamic GLS ({method='dgls'})")
    elif record.spec.factors:
        how = message("by smooth DOLS ({method='sdols'}), with csa() for the factors")
    else:
        how = message("by smooth DOLS ({method='sdols'})")
    return SecondOpinion(TESTS_IN_DOUBT(how=how), fits.calibrated)


def calibrated_fit(record: Record, context: Context) -> Fits:
    """Fit the model again, in the way whose tests hold for these data.

    Dynamic GLS is among the fits only if it is the user's own, or if smooth DOLS fails.
    """
    offers_robust = ROBUST in record.estimator.covariances[record.options["pooling"]]
    if offers_robust and not may_have_stochastic_trend(record, context).any():
        call = own_call(record, cov=ROBUST, cluster=None, small_sample=None, average=None)
        return Fits(record, Remedy.ROBUST_COVARIANCE, call.fit(record, context))

    lags_of_response = terms_of_the_response(record.spec)
    if lags_of_response:
        raise FormulaError(
            f"No calibrated estimator takes {lags_of_response[0].label} beside trending "
            "regressors: its error already has the response's lags. Drop that term to check the "
            "long-run relation."
        )

    own_gls = record if record.estimator is DYNAMIC_GLS else None
    try:
        return Fits(record, Remedy.SMOOTH_DOLS, smooth_call(record).fit(record, context), own_gls)
    except XPanelError as error:
        gls = _try_gls(record, context) if own_gls is None else None
        if gls is None:
            problem = "This needs the model's smooth DOLS fit, which fails: " + message_of(error)
            raise type(error)(problem) from None
        return Fits(record, Remedy.DYNAMIC_GLS, gls, gls)


def _try_gls(record: Record, context: Context) -> Record | None:
    """The same model by dynamic GLS, if that has such a model and can fit it."""
    call = gls_call(record)
    if call is None:
        return None
    try:
        with collected_warnings():  # the verdict says whether it converged
            return call.fit(record, context)
    except XPanelError:
        return None


def _verdicts(fits: Fits, context: Context) -> list[Verdict]:
    """The verdict on each slice. The conditions are arrays over the slices."""
    own, calibrated = fits.own, fits.calibrated
    trending = fits.remedy is not Remedy.ROBUST_COVARIANCE
    ar1 = residual_ar1(own)
    gap = Gap.between(_at_the_mean(own) if trending else own, calibrated)
    shares_trend = lacks_time_effects(own)
    gls = _assess_gls(fits, ar1, shares_trend)

    holds: dict[Doubt, Array] = {
        Doubt.NOT_CONVERGED: ~own.converged,
        Doubt.FAR_FROM_CALIBRATED: np.any(gap.is_distant, axis=1),
        Doubt.PERSISTENT_ERRORS: is_biased_by_persistence(own, ar1, context) & trending,
        Doubt.NARROW_INTERVALS: _has_narrow_intervals(fits, gap, ar1),
        Doubt.SHARED_TREND: shares_trend,
        Doubt.DECISIVE_UNIT: np.array([each.has("decisive_unit") for each in own.slices]),
        Doubt.NOISY_GLS: (ar1 > tuning.NOISY_GLS_AR1) & fits.own_is_gls,
        Doubt.FAR_FROM_GLS: gls.contradicts_smooth_dols & (not fits.own_is_gls),
    }
    has_estimates = ~np.any(np.isnan(np.hstack([own.params, calibrated.params])), axis=1)
    ignores_common_trends = fits.remedy is Remedy.SMOOTH_DOLS and calibrated.spec.csa is None
    may_hide_common_trend = (ar1 > tuning.NEAR_UNIT_ROOT_AR1) & ignores_common_trends

    verdicts = []
    for index, outcome in enumerate(gls.outcomes):
        doubts = [doubt for doubt in Doubt if holds[doubt][index]]
        if fits.own_is_gls and outcome is GlsOutcome.PREFERRED:
            # The user's fit is then the better one, so smooth DOLS is no evidence against it.
            doubts = [doubt for doubt in doubts if doubt not in _REMEDIED]
        verdicts.append(
            Verdict(
                doubts=tuple(doubts),
                gls=outcome,
                has_estimates=bool(has_estimates[index]),
                calibrated_converged=bool(calibrated.converged[index]),
                may_hide_common_trend=bool(may_hide_common_trend[index]),
                ar1=ar1[index],
                distant_terms=tuple(gap.terms[gap.is_distant[index]]),
                calibrated_to_own=gap.width_ratio[index],
                gls_to_own=gls.to_own[index],
                gls_to_calibrated=gls.to_calibrated[index],
            )
        )
    return verdicts


def _at_the_mean(record: Record) -> Record:
    """A quantile fit with the slopes of its location, since a quantile's need not be the mean's."""
    if not record.estimator.quantiles:
        return record
    assert record.auxiliary is not None
    location = record.auxiliary.params[:, : len(record.terms)]
    return replace(record, arrays=record.arrays | {"params": location})


def _has_narrow_intervals(fits: Fits, gap: Gap, ar1: Array) -> Array:
    """Whether the calibrated intervals are far wider, and not just from a noisier estimator.

    Noise is the likelier cause if the errors are white noise, or if the user's standard errors
    already come from the differences between units.
    """
    compares_units = fits.own.covariance.compares_units
    adds_common_shocks = fits.remedy is Remedy.ROBUST_COVARIANCE or fits.differ_in_average
    if compares_units and not adds_common_shocks:
        return np.zeros(len(ar1), bool)
    is_persistent = ar1 > tuning.NEGLIGIBLE_AR1
    is_dependent = _design_effect(fits.calibrated) > tuning.FAR_WIDER_RATIO
    return (is_persistent | is_dependent) & (gap.width_ratio > tuning.FAR_WIDER_RATIO)


def _design_effect(record: Record) -> Array:
    """The largest ratio, over the terms, of a robust standard error to the classical one."""
    if record.shares is None:
        return np.zeros(len(record.params))
    if record.weighted_by is None:
        rss = sum_of_squared_residuals(record)
    else:
        rss = record.statistics["rss"]
    variance = ratio(rss, record.df_resid)
    # The squares of the units' shares sum to the diagonal of inv(X'X).
    classical = np.sqrt(variance[:, None] * (record.shares**2).sum(axis=(1, 3)))
    return ratio(record.errors, classical).max(axis=1)


class _GlsAssessment(NamedTuple):
    """For each slice: the outcome, whether it is evidence of a bias, and two ratios of widths."""

    outcomes: list[GlsOutcome]
    contradicts_smooth_dols: Array
    to_own: Array
    to_calibrated: Array


def _assess_gls(fits: Fits, ar1: Array, shares_trend: Array) -> _GlsAssessment:
    """Whether smooth DOLS may be biased, and if so, what dynamic GLS says.

    It may be biased in a short, wide panel. It may also be in one that is merely short, if a
    precise dynamic GLS gives another estimate.
    """
    n_slices, gls = len(ar1), fits.gls
    if gls is None or fits.remedy is not Remedy.SMOOTH_DOLS:
        unknown = np.full(n_slices, np.nan)
        outcomes = [GlsOutcome.NOT_NEEDED] * n_slices
        return _GlsAssessment(outcomes, np.zeros(n_slices, bool), unknown, unknown)

    gap = Gap.between(fits.calibrated, gls)
    is_precise = gap.width_ratio <= tuning.FAR_WIDER_RATIO
    disagrees = gap.is_distant.any(axis=1) & gls.converged
    _, n_periods = sample_size(fits.own)
    is_short = n_periods * (1 - ar1) < tuning.FEW_EFFECTIVE_PERIODS
    # A shared trend in the errors would also set the two apart.
    shows_bias = is_short & is_precise & disagrees & ~shares_trend
    is_needed = is_short_and_wide(fits.own, ar1) | shows_bias
    is_preferred = gls_is_preferable(fits.calibrated, gls)

    def outcome(index: int) -> GlsOutcome:
        if not is_needed[index]:
            return GlsOutcome.NOT_NEEDED
        if not gls.converged[index]:
            return GlsOutcome.NOT_CONVERGED
        if not is_precise[index]:
            return GlsOutcome.IMPRECISE
        if is_preferred[index]:
            return GlsOutcome.PREFERRED
        return GlsOutcome.DISAGREES if disagrees[index] else GlsOutcome.AGREES

    outcomes = [outcome(index) for index in range(n_slices)]
    to_own = Gap.between(fits.own, gls).width_ratio
    return _GlsAssessment(outcomes, is_needed & disagrees, to_own, gap.width_ratio)


def gls_is_preferable(smooth: Record, gls: Record) -> Array:
    """Whether dynamic GLS converged, is about as precise as smooth DOLS, and has I(0) errors."""
    is_precise = Gap.between(smooth, gls).width_ratio <= tuning.FAR_WIDER_RATIO
    return gls.converged & is_precise & (residual_ar1(gls) <= tuning.NEAR_UNIT_ROOT_AR1)
