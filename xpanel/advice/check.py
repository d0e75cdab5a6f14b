"""A fit set against the calibrated estimators: the reasons to doubt it, and what to report.

The calibrated estimates that a summary prints under a doubtful fit's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, XPanelError, message_of
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Note, NoteKind, collected_warnings
from xpanel.advice import residual_checks as doubts
from xpanel.advice.residual_checks import ADD_TIME_EFFECTS
from xpanel.covariance.hypothesis import critical_value
from xpanel.covariance.robust import ROBUST
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.identity import terms_of_the_response
from xpanel.results.record import Record
from xpanel.results.refit import Context, gls_call, own_call, smooth_call

# How much wider calibrated intervals may be before they cast doubt.
_WIDER = 1.5
# A series spans this many of its errors' memories, or fewer, where smooth DOLS was seen to fail.
_FEW_MEMORIES = 8
# Intervals this much wider than the user's say that the data hardly pin the coefficient down.
_UNINFORMATIVE = 5
# Above these residual roots dynamic GLS is noisy, and the errors may hide a common trend.
_NOISY_GLS, NEAR_UNIT_ROOT = 0.7, 0.9
_PLAIN_MEAN = "the plain mean of the units"


def fit_name(key: str) -> str:
    """What a sentence calls one of the calibrated fits."""
    if key == "robust":
        return f"the fit with {option(cov='robust')}"
    return {"sdols": "smooth DOLS", "dgls": "dynamic GLS"}[key]


def calibrated_fit(record: Record, context: Context) -> tuple[str, Record]:
    """The fit whose tests hold for this model and these data, with its key for `fit_name`."""
    if record.method != "dgls" and not doubts.is_trending(record, context).any():
        plain = dict.fromkeys(["cluster", "small_sample", "average"])
        if (
            ROBUST
            in choose_estimator(record.spec, record.method).covariances[record.options["pooling"]]
        ):
            return "robust", own_call(record, cov=ROBUST, **plain).fit(record, context)
    if dynamic := terms_of_the_response(record.spec):
        raise FormulaError(
            f"No calibrated estimator takes {dynamic[0].label} beside trending regressors: its "
            "error already has the response's lags. Drop that term to check the long-run relation."
        )
    try:
        return "sdols", smooth_call(record).fit(record, context)
    except XPanelError as error:
        if record.method != "dgls" and (gls := gls_fit(record, context)):
            return "dgls", gls
        raise type(error)(
            "This needs the model's smooth DOLS fit, which fails: " + message_of(error)
        ) from None


def gls_fit(record: Record, context: Context) -> Record | None:
    call = gls_call(record)
    try:
        with collected_warnings():  # the verdict says whether it converged
            return call.fit(record, context) if call else None
    except XPanelError:
        return None


@dataclass(frozen=True)
class Gap:
    """How a second fit differs from a first, in the terms that they share."""

    terms: Array
    apart: Array  # (slice, term): an estimate is outside the wider of the two intervals
    wider: Array  # (slice,): the largest ratio of the second's interval to the first's

    @classmethod
    def between(cls, first: Record, second: Record) -> Gap:
        terms = [term for term in first.terms if term in second.terms]

        def intervals(record: Record) -> tuple[Array, Array]:
            places = [record.terms.index(term) for term in terms]
            margins = critical_value(0.95, record.df) * record.errors
            return record.params[:, places], margins[:, places]

        (ours, our_margins), (theirs, their_margins) = intervals(first), intervals(second)
        # The noisier estimate's own error is about that of the difference.
        apart = np.abs(ours - theirs) > np.maximum(our_margins, their_margins)
        wider = ratio(their_margins, our_margins, np.inf).max(axis=1, initial=0)
        return cls(np.array(terms), apart, wider)


class Verdict:
    """On each slice of `own`. `name` and `calibrated` are as `calibrated_fit` gives them."""

    def __init__(
        self,
        own: Record,
        name: str,
        calibrated: Record,
        gls: Record | None = None,
        context: Context = None,
    ) -> None:
        self.own, self.name, self.calibrated, self.gls = own, name, calibrated, gls
        self.gap, self.root = Gap.between(own, calibrated), doubts.persistence(own)
        if own.method == "mmqr" and name != "robust":  # a quantile's slope need not be the mean's
            assert own.auxiliary is not None
            location = own.auxiliary.params[:, : len(own.terms)]
            self.gap = Gap.between(
                replace(own, arrays=own.arrays | {"params": location}), calibrated
            )
        self.strained = doubts.is_strained(own, self.root, context) & (name != "robust")
        # With white noise for errors, wider intervals only show a noisier estimator.
        coloured = (self.root > doubts.LEAST_PERSISTENCE) | (_design_effect(calibrated) > _WIDER)
        self.narrow = coloured & (self.gap.wider > _WIDER)
        # So they do against standard errors that already compare units.
        compares_units = own.covariance.compares_units
        # With a robust mean, smooth DOLS loses the part of its errors that is for common shocks.
        self.trimmed = own.method == name and own.options.get("average") == "robust"
        self.narrow &= name == "robust" or not compares_units or self.trimmed
        self.untimed = doubts.lacks_time_effects(own)

    @cached_property
    def differs(self) -> Array:
        """Whether the calibrated fit is the one to read."""
        unconverged = ~self.own.converged
        differs = self.gap.apart.any(axis=1) | self.strained | self.narrow | unconverged
        if self.own.method == "dgls":
            return (differs | (self.root > _NOISY_GLS)) & ~self.prefers_gls
        return differs

    @cached_property
    def trusted(self) -> Array:
        usable = self.calibrated.converged
        biased = self._gls_differs & self.needs_gls & (self.own.method != "dgls")
        return usable & ~self.differs & ~self.untimed & ~biased & ~self._rests_on_one_unit

    @cached_property
    def needs_gls(self) -> Array:
        """Whether smooth DOLS may be biased here, so that dynamic GLS is worth a look."""
        if self.gls is None or self.name != "sdols":
            return np.zeros(len(self.root), bool)
        short = doubts.size(self.own)[1] * (1 - self.root) < _FEW_MEMORIES
        telling = short & self._gls_differs & (self._to_gls.wider <= _WIDER)
        telling &= ~self.untimed  # a trend in the errors sets the two apart as well
        return doubts.is_short_and_wide(self.own, self.root) | telling

    @cached_property
    def prefers_gls(self) -> Array:
        """Dynamic GLS is the better where it is needed and precise, and its errors stationary."""
        if self.gls is None:
            return self.needs_gls
        precise = self.gls.converged & (self._to_gls.wider <= _WIDER)
        return self.needs_gls & precise & (doubts.persistence(self.gls) <= NEAR_UNIT_ROOT)

    @cached_property
    def _rests_on_one_unit(self) -> Array:
        return np.array([each.has("decisive_unit") for each in self.own.slices])

    @cached_property
    def _to_gls(self) -> Gap:
        return Gap.between(self.calibrated, self.gls or self.calibrated)

    @cached_property
    def _gls_differs(self) -> Array:
        return self._to_gls.apart.any(axis=1) & (self.gls or self.own).converged

    def text(self, index: int) -> str:
        tests, other = f"The {self.own.method} tests", fit_name(self.name)
        if np.isnan(self.own.params[index]).any() or np.isnan(self.calibrated.params[index]).any():
            return f"{tests} cannot be checked: this slice has no estimate by one of the methods."
        if not self.calibrated.converged[index]:
            return f"{tests} should not be trusted, nor those of {other}, which did not converge."
        if self.trusted[index]:
            if self.trimmed:
                agreement = f"{_PLAIN_MEAN} agrees with them"
            elif self.own.method == self.name:
                agreement = "they allow for persistence, unequal slopes and common shocks"
            elif self.own.method == "dgls" and self.prefers_gls[index]:
                agreement = "this is the kind of panel that they suit"
            else:
                agreement = f"{other} agrees with them"
            sentences = [f"{tests} can be trusted: {agreement}."]
            if self.name == "robust":
                sentences.append("The regressors look stationary, so no long-run bias arises.")
        else:
            sentences = [f"{tests} should not be trusted: {self._reason(index)}"]
        if self.needs_gls[index]:
            sentences.append(self._on_gls(index))
        if self.differs[index] and not (self.prefers_gls[index] or self._undecided[index]):
            sentences.append(f"Report {self._call()}{_less_precise(self.gap.wider[index])}.")
        averaged = self.calibrated.spec.csa is not None
        if self.name == "sdols" and not averaged and self.root[index] > NEAR_UNIT_ROOT:
            sentences.append(
                "One doubt remains: residuals this close to a unit root may hide a common trend "
                "to which units respond differently. Compare with smooth DOLS with csa()."
            )
        if self.untimed[index] and self._reason(index) != ADD_TIME_EFFECTS:
            sentences.append(f"But first: {ADD_TIME_EFFECTS}")
        return " ".join(sentences)

    @cached_property
    def _undecided(self) -> Array:
        """Whether the two calibrated fits disagree, and nothing says which is right."""
        precise = self._to_gls.wider <= _WIDER
        return self.needs_gls & self._gls_differs & precise & ~self.prefers_gls

    def _call(self) -> str:
        if self.trimmed:
            return _PLAIN_MEAN
        if self.name in ("robust", self.own.method):
            return fit_name("robust")
        return f"{fit_name(self.name)} ({option(method=self.name)})"

    def _reason(self, index: int) -> str:
        other, apart = fit_name(self.name), self.gap.apart[index]
        if self.name == self.own.method:
            other = self._call()
        if not self.own.converged[index]:
            return "the fit did not converge."
        if apart.any():
            terms = listing(self.gap.terms[apart])
            return f"the estimate of {terms} is far from that of {other}, a sign of bias."
        if self.strained[index]:
            return (
                f"with {doubts.persistence_text(self.own, self.root, index)} in a panel of this "
                "shape they tend to over-reject."
            )
        if self.narrow[index]:
            return (
                f"the standard errors are far smaller than those of {other}, which allow for "
                "persistence, unequal slopes and common shocks."
            )
        if self.untimed[index]:
            return ADD_TIME_EFFECTS
        if self._rests_on_one_unit[index]:
            return "a coefficient rests on one unit alone, as the fit warns."
        if self.own.method == "dgls":
            return (
                f"with a residual autocorrelation of {self.root[index]:.2f}, its filter removes "
                "most of what the levels say, and its estimate can be far off."
            )
        return "dynamic GLS gives another estimate, a sign of bias."

    def _on_gls(self, index: int) -> str:
        assert self.gls is not None
        why = "With this many units and so few periods, smooth DOLS can keep a bias"
        if not self.gls.converged[index]:
            return (
                f"{why}. Dynamic GLS would remove it, but did not converge: the errors may have a "
                "unit root."
            )
        if self._undecided[index]:
            return (
                f"{why}, and with errors this close to a unit root so can dynamic GLS. They "
                "disagree, so report both."
            )
        if self._to_gls.wider[index] > _WIDER:
            return (
                f"{why}. Dynamic GLS removes it, but is far less precise: its intervals are up to "
                f"{self._to_gls.wider[index]:.1f} times as wide."
            )
        if self.own.method == "dgls" and self.trusted[index]:
            return f"{why}."
        if self.trusted[index] or not self.prefers_gls[index]:
            return f"{why}, but dynamic GLS, which removes it, agrees."
        wider = Gap.between(self.own, self.gls).wider[index]
        return f"{why}. Report dynamic GLS ({option(method='dgls')}){_less_precise(wider)}."


def _design_effect(record: Record) -> Array:
    """The most by which robust standard errors exceed those that white noise would give."""
    if record.shares is None:
        return np.zeros(len(record.params))
    squares = doubts.squares(record) if record.weighted_by is None else record.statistics["rss"]
    variance = ratio(squares, record.df_resid)
    classical = np.sqrt(variance[:, None] * (record.shares**2).sum(axis=(1, 3)))
    return ratio(record.errors, classical).max(axis=1)


def _less_precise(wider: float) -> str:
    if wider <= _WIDER:
        return ""
    text = f", which is less precise: its intervals are up to {wider:.1f} times as wide as yours"
    if wider > _UNINFORMATIVE:
        text += ". Stress the intervals and not the estimates, about which these data say little"
    return text


# A second fit of more observations than this would hold up a printout.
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
    "The residuals are close to a unit root ({autocorrelation:.2f}): if units respond differently "
    "to a common trend, these tests over-reject.",
    "Compare with the same model with csa().",
    brief="",
)
NO_SECOND_OPINION = NoteKind(
    "no_second_opinion",
    "caution",
    "No calibrated estimates can be shown.",
    "{reason}",
    brief="",
)


class SecondOpinion(NamedTuple):
    """A caution on a fit's tests, and the calibrated fit to read beside it, if there is one."""

    note: Note
    fit: Record | None = None


def second_opinion(record: Record) -> SecondOpinion | None:
    """What a summary prints under a single fit. None if it needs nothing, or can have nothing."""
    if not record.estimator.second_opinion or record.slices[0].has("exact_fit"):
        return None
    if record.unit_nobs.sum() > MAX_OBSERVATIONS or record.chunked == "units":
        return None
    try:
        with collected_warnings():
            return _opinion(record)
    except XPanelError as error:
        if doubts.over_rejection(record) and not terms_of_the_response(record.spec):
            return SecondOpinion(NO_SECOND_OPINION(reason=message_of(error)))
        return None


def _opinion(record: Record) -> SecondOpinion | None:
    root = doubts.persistence(record)[0]
    if record.method == "sdols" and record.covariance.allows_common_shocks:
        if record.spec.csa or root <= NEAR_UNIT_ROOT:
            return None
        with_averages = smooth_call(record, averages=True).fit(record, None)
        return SecondOpinion(HIDDEN_COMMON_TREND(autocorrelation=root), with_averages)
    name, calibrated = calibrated_fit(record, None)
    gls = record if record.method == "dgls" else None
    if not Verdict(record, name, calibrated, gls).differs[0]:
        return None
    if name == "robust":
        how = "with " + option(cov="robust")
    else:
        how = "by " + fit_name(name) + " (" + option(method=name) + ")"
    if record.spec.factors and name == "sdols":
        how += ", with csa() for the factors"
    return SecondOpinion(TESTS_IN_DOUBT(how=how), calibrated)
