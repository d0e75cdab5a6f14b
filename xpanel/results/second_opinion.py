"""The calibrated estimates that a summary prints under a doubtful fit's own."""

from __future__ import annotations

from typing import NamedTuple

from xpanel.errors import XPanelError, collected_warnings
from xpanel.fit import doubts
from xpanel.fit.record import Record
from xpanel.fit.refit import smooth_call
from xpanel.formula.dynamics import terms_of_the_response
from xpanel.results.verdict import NEAR_UNIT_ROOT, Verdict, calibrated_fit, fit_name
from xpanel.spelling import option

# A second fit of more observations than this would hold up a printout.
MAX_OBSERVATIONS = 250_000


class Opinion(NamedTuple):
    heading: str
    fit: Record | None = None


def second_opinion(record: Record) -> Opinion | None:
    """For a single fit. None if it needs none, or cannot have one."""
    too_large = record.unit_nobs.sum() > MAX_OBSERVATIONS or record.chunked == "units"
    if too_large or "exact fit" in record.slices[0]["warnings"]:
        return None
    try:
        with collected_warnings():
            return _opinion(record)
    except XPanelError as error:
        doubted = doubts.is_strained(record, doubts.persistence(record))[0]
        if doubted and not terms_of_the_response(record.spec):
            return Opinion(f"No calibrated estimates can be shown. {error}")
        return None


def _opinion(record: Record) -> Opinion | None:
    root = doubts.persistence(record)[0]
    if record.method == "sdols" and record.options["cov"] == "robust":
        if record.spec.csa or root <= NEAR_UNIT_ROOT:
            return None
        heading = (
            f"The residuals are close to a unit root ({root:.2f}). If units respond differently "
            "to a common trend, the tests above over-reject. With csa(), which allows for that:"
        )
        return Opinion(heading, smooth_call(record, averages=True).fit(record, None))
    name, calibrated = calibrated_fit(record, None)
    gls = record if record.method == "dgls" else None
    if not Verdict(record, name, calibrated, gls).differs[0]:
        return None
    if name == "robust":
        how = f"with {option(cov='robust')}"
    else:
        how = f"by {fit_name(name)} ({option(method=name)})"
    heading = f"These tests are in doubt. The same model {how}"
    if record.spec.factors and name == "sdols":
        heading += ", with csa() for the factors"
    return Opinion(f"{heading}:", calibrated)
