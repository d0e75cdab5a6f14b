"""What the residuals alone say against a single fit's tests."""

from __future__ import annotations

from xpanel.fit import doubts
from xpanel.fit.record import Record
from xpanel.fit.refit import gls_call
from xpanel.formula.dynamics import terms_of_the_response
from xpanel.spelling import either, option

ADD_TIME_EFFECTS = (
    "the residuals share a trend, which the regressors may be standing in for. Add time effects, "
    "as in '| entity + time'."
)


def over_rejection(record: Record) -> list[str]:
    """The one sentence on persistent errors, if they call for it."""
    root = doubts.persistence(record)
    if not doubts.is_strained(record, root)[0]:
        return []
    if record.corrects_errors:
        advice = either("Run result.bootstrap() and result.check().", "Try --method sdols.")
        slow = doubts.persistence_text(record, root, 0)
        return [f"with {slow} in a panel of this shape, these tests likely over-reject. {advice}"]
    advice = ""
    if not terms_of_the_response(record.spec):
        advice = either(" Run result.check().", f" Try {option(method='sdols')}.")
    return [f"residual autocorrelation {root[0]:.2f}, so these tests likely over-reject.{advice}"]


def cautions(record: Record) -> list[str]:
    sentences = over_rejection(record)
    if doubts.lacks_time_effects(record)[0]:
        sentences.append(ADD_TIME_EFFECTS)
    if record.method == "sdols" and doubts.is_short_and_wide(record, doubts.persistence(record))[0]:
        rival = f" Compare with dynamic GLS ({option(method='dgls')})." if gls_call(record) else ""
        why = "with many units, few periods and persistent errors, smooth DOLS can keep a bias."
        sentences.append(why + rival)
    return sentences
