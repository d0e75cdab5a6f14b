"""The table and the words of `Result.check`. The decision itself is made in `advice.check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils import tuning
from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import joined, listing, message, option
from xpanel.advice.check import (
    HIDDEN_COMMON_TREND,
    Doubt,
    Fits,
    GlsOutcome,
    Remedy,
    Verdict,
)
from xpanel.advice.residual_checks import SHARED_TREND
from xpanel.reporting.formats import model
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Figure, Page, Row
from xpanel.reporting.notes import Wording
from xpanel.reporting.text import number, probability
from xpanel.results.record import Record
from xpanel.results.wald import coefficient_table

_WHAT_CALIBRATION_ALLOWS_FOR = "persistence, unequal slopes and common shocks"


@dataclass(frozen=True, repr=False)
class Check(Exports):
    """An estimate beside the calibrated one. See `Result.check`.

    Attributes
    ----------
    calibrated : Result
        The same model by smooth DOLS. On stationary data it is the same estimator with
        ``cov="robust"``.
    table : Dataset
        ``estimate``, ``std_error`` and ``pvalue``, over ``fit`` and ``term``. Dynamic GLS is among
        the fits if it can take the model, but is printed only where it helps.
    trusted : bool
        Whether there is no reason to doubt the original's tests.
    verdict : str
        The same in words, with what to report.
    """

    calibrated: Any
    table: xr.Dataset
    trusted: Any
    verdict: Any
    # These have defaults because the pickles of earlier releases lack them.
    _hidden: tuple[str, ...] = ()  # the fits of `table` that are not printed
    _verdict_in_print: str = ""  # without its advice

    def __repr__(self) -> str:
        if isinstance(self.trusted, xr.DataArray):
            return f"<Check: {int(self.trusted.sum())} of {self.trusted.size} slices trusted>"
        return self.to_text()

    def _repr_html_(self) -> str | None:
        if isinstance(self.trusted, xr.DataArray):
            return None  # a notebook then shows the text
        return super()._repr_html_()

    def tidy(self) -> pd.DataFrame:
        """One row for each fit and term."""
        return self.table.to_dataframe()

    def _pages(self) -> list[Page]:
        if isinstance(self.trusted, xr.DataArray):
            raise XPanelError("A table needs the check of one fit. For a batch, use tidy().")
        verdict = Wording(self.verdict, self._verdict_in_print or self.verdict)
        return [Page("", [model.listing(self._rows()), [verdict]])]

    def _rows(self) -> list[Row]:
        """A row for each term, with three columns for each fit."""
        shown = self.table.drop_sel(fit=list(self._hidden)).transpose("term", "fit")
        header: Row = [""]
        for fit in shown["fit"].values:
            header += [f"b {fit}", f"s.e. {fit}", f"p {fit}"]
        rows = [header]
        for term, by_fit in shown.to_dataframe().groupby("term", sort=False):
            row: Row = [str(term)]
            for estimate, error, pvalue in by_fit.to_numpy():
                row += map(Figure, (number(estimate), number(error), probability(pvalue)))
            rows.append(row)
        return rows


def report_check(fits: Fits, verdicts: list[Verdict], calibrated: Any) -> Check:
    """The `Check` of these fits. `calibrated` is the `Result` that holds ``fits.calibrated``."""
    own = fits.own
    by_label = {own.method: own, _calibrated_label(fits): fits.calibrated}
    hidden: tuple[str, ...] = ()
    shown = [record.estimator for record in by_label.values()]
    if fits.gls is not None and fits.gls.estimator not in shown:
        by_label[fits.gls.method] = fits.gls
        if all(verdict.gls is GlsOutcome.NOT_NEEDED for verdict in verdicts):
            hidden = (fits.gls.method,)
    columns = ["estimate", "std_error", "pvalue"]
    tables = [coefficient_table(record)[columns] for record in by_label.values()]
    table = xr.concat(tables, pd.Index(list(by_label), name="fit"), join="inner")

    texts = []
    for index, verdict in enumerate(verdicts):
        findings = _findings(fits, verdict, index, in_print=False)
        texts.append(joined(" ", [*findings, *_advice(fits, verdict)]))
    trusted = np.array([verdict.trusted for verdict in verdicts])
    in_print = " ".join(_findings(fits, verdicts[0], 0, in_print=True))
    return Check(
        calibrated, table, own.scalar(trusted), own.scalar(np.array(texts)), hidden, in_print
    )


def _calibrated_label(fits: Fits) -> str:
    """Its method; or, if the user's fit has the same, what sets it apart."""
    if fits.differ_in_average:
        return "mean"
    if fits.both_are_smooth_dols and not fits.own.covariance.allows_common_shocks:
        return "robust"
    if fits.remedy is Remedy.ROBUST_COVARIANCE:
        return "robust"
    return fits.calibrated.method


def _calibrated_name(fits: Fits, in_print: bool = False) -> str:
    """What a sentence calls the calibrated fit."""
    if fits.differ_in_average:
        return "the plain mean of the units"
    if fits.same_estimator:
        return "the fit with robust errors" if in_print else message("the fit with {cov='robust'}")
    return "smooth DOLS" if fits.remedy is Remedy.SMOOTH_DOLS else "dynamic GLS"


def _findings(fits: Fits, verdict: Verdict, index: int, in_print: bool) -> list[str]:
    """The sentences that say whether the tests of slice `index` can be trusted, and why."""
    tests, other = f"The {fits.own.method} tests", _calibrated_name(fits, in_print)
    if not verdict.has_estimates:
        return [f"{tests} cannot be checked: this slice has no estimate by one of the methods."]
    if not verdict.calibrated_converged:
        return [
            f"{tests} should not be trusted, nor those of " + other + ", which did not converge."
        ]

    if verdict.trusted:
        sentences = [f"{tests} can be trusted: " + _why_trusted(fits, verdict, other) + "."]
        if fits.remedy is Remedy.ROBUST_COVARIANCE:
            sentences.append("The regressors look stationary, so no long-run bias arises.")
    else:
        why = _why_not_trusted(fits.own, verdict, index, other)
        sentences = [f"{tests} should not be trusted: " + why + "."]
    if verdict.gls is not GlsOutcome.NOT_NEEDED:
        sentences.append(_on_dynamic_gls(fits, verdict))
    if verdict.may_hide_common_trend:
        sentences.append(HIDDEN_COMMON_TREND(autocorrelation=verdict.ar1).finding)
    if Doubt.SHARED_TREND in verdict.doubts[1:]:
        sentences.append(SHARED_TREND().finding)
    return sentences


def _why_trusted(fits: Fits, verdict: Verdict, other: str) -> str:
    if fits.both_are_smooth_dols and not fits.differ_in_average:
        return f"they allow for {_WHAT_CALIBRATION_ALLOWS_FOR}"
    if fits.own_is_gls and verdict.gls is GlsOutcome.PREFERRED:
        return "this is the kind of panel that they suit"
    return other + " agrees with them"


def _why_not_trusted(own: Record, verdict: Verdict, index: int, other: str) -> str:
    """The gravest doubt, as a clause. `other` names the calibrated fit."""
    persistence = f"a residual autocorrelation of {verdict.ar1:.2f}"
    match verdict.doubts[0]:
        case Doubt.NOT_CONVERGED:
            return "the fit did not converge"
        case Doubt.FAR_FROM_CALIBRATED:
            terms = listing(verdict.distant_terms)
            return f"the estimate of {terms} is far from that of " + other + ", a sign of bias"
        case Doubt.PERSISTENT_ERRORS:
            if own.auxiliary is not None and own.corrects_errors:
                persistence = f"an adjustment of {own.auxiliary.params[index, 0]:.2f}"
            return f"with {persistence} in a panel of this shape they tend to over-reject"
        case Doubt.NARROW_INTERVALS:
            return message(
                "the standard errors are far smaller than those of {other}, which allow for {what}",
                other=other,
                what=_WHAT_CALIBRATION_ALLOWS_FOR,
            )
        case Doubt.SHARED_TREND:
            return "the residuals share a trend, which the regressors may be standing in for"
        case Doubt.DECISIVE_UNIT:
            return "a coefficient rests on one unit alone, as the fit warns"
        case Doubt.NOISY_GLS:
            return (
                f"with {persistence}, its filter removes most of what the levels say, and its "
                "estimate can be far off"
            )
        case Doubt.FAR_FROM_GLS:
            return "dynamic GLS gives another estimate, a sign of bias"


def _on_dynamic_gls(fits: Fits, verdict: Verdict) -> str:
    """That smooth DOLS may be biased here, and what dynamic GLS makes of it."""
    bias = "With this many units and so few periods, smooth DOLS can keep a bias"
    if verdict.gls is GlsOutcome.NOT_CONVERGED:
        return (
            f"{bias}. Dynamic GLS would remove it, but did not converge: the errors may have a "
            "unit root."
        )
    if verdict.gls is GlsOutcome.IMPRECISE:
        return (
            f"{bias}. Dynamic GLS removes it, but is far less precise: its intervals are up to "
            f"{verdict.gls_to_calibrated:.1f} times as wide."
        )
    if verdict.gls is GlsOutcome.DISAGREES:
        return f"{bias}, and with errors this close to a unit root so can dynamic GLS."
    if verdict.prefers_gls or (verdict.trusted and fits.own_is_gls):
        return f"{bias}."
    return f"{bias}, but dynamic GLS, which removes it, agrees."


def _advice(fits: Fits, verdict: Verdict) -> list[str]:
    """The sentences that say what to do, which a printed table leaves out."""
    if not (verdict.has_estimates and verdict.calibrated_converged):
        return []
    sentences = []
    if Doubt.SHARED_TREND in verdict.doubts:
        sentences.append(SHARED_TREND().advice)
    if verdict.gls is GlsOutcome.DISAGREES:
        sentences.append("Smooth DOLS and dynamic GLS disagree, so report both.")
    elif verdict.prefers_gls:
        sentences.append(_report(message("dynamic GLS ({method='dgls'})"), verdict.gls_to_own))
    elif verdict.calibrated_is_better:
        name = _calibrated_name(fits)
        if not fits.same_estimator:
            name = name + " (" + option(method=fits.calibrated.method) + ")"
        sentences.append(_report(name, verdict.calibrated_to_own))
    if verdict.may_hide_common_trend:
        sentences.append(HIDDEN_COMMON_TREND(autocorrelation=verdict.ar1).advice)
    return sentences


def _report(name: str, width_ratio: float) -> str:
    """The advice to report a fit whose intervals are `width_ratio` times as wide as the user's."""
    if width_ratio <= tuning.FAR_WIDER_RATIO:
        return "Report " + name + "."
    text = message(
        "Report {name}, which is less precise: its intervals are up to {ratio:.1f} times as wide "
        "as yours.",
        name=name,
        ratio=width_ratio,
    )
    if width_ratio > tuning.UNINFORMATIVE_RATIO:
        text += " Stress the intervals and not the estimates, about which these data say little."
    return text
