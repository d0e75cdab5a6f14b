"""`xp.hausman`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import listing, option, show
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    outer_sum,
)
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, run_test
from xpanel.formula.restrictions import column_identity
from xpanel.panel.panel import Panel
from xpanel.results.record import Record, stored_panel
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse_root

_HYPOTHESIS = Hypothesis(
    "Hausman test",
    "both estimate the same long run",
    "they differ, so the more restricted one is inconsistent",
    dict.fromkeys(("jackknife", "classical", "sigmamore"), "upper"),
)


def hausman(a: Record, b: Record) -> DiagnosticRecord:
    """Test whether two error-correction fits of one sample have the same long run.

    `xp.hausman` describes the arguments.
    """
    free, bound = sorted(
        map(_record, (a, b)), key=lambda record: record.estimator.hausman_rank or 0
    )
    order = _require_comparable(free, bound)

    def compute(panel: Panel, report: Report) -> Outcome:
        at = panel.slices
        gap = free.params[at] - bound.params[at][:, order]
        if np.isnan(gap).any():
            raise PanelError("One of the fits has no estimate.")
        used = free.unit_nobs[at] > 0
        N = used.sum(axis=1)[:, None, None]
        if (gap.shape[1] >= N).any():
            raise PanelError("The Hausman test needs more units than long-run coefficients.")
        changes = free.arrays["unit_changes"][at] - bound.arrays["unit_changes"][at][..., order]
        centre = np.mean(changes, 1, where=used[..., None], keepdims=True)
        changes = (changes - centre) * used[..., None]
        V_free = free.arrays["classical_cov"][at]
        V_bound = bound.arrays["classical_cov"][at][:, order][:, :, order]
        scale = (bound.statistics["rss"][at] / free.statistics["rss"][at])[:, None, None] ** 2
        covs = np.stack(
            [outer_sum(changes) * (N - 1) / N, V_free - V_bound, scale * V_free - V_bound], 1
        )
        stat, df = _chi_squared(gap, covs, V_free)
        _remark(free, bound, at, df, report)
        pvalue = special.chdtrc(np.maximum(df, 1), stat)
        details = {f"df_{name}": df[:, place] for place, name in enumerate(_HYPOTHESIS.tails)}
        return Outcome(stat, pvalue, pvalue, used, free.dropped[at], details=details)

    subject = f"{free.estimator.short_title} against {bound.estimator.short_title}"
    return run_test(stored_panel(free), _HYPOTHESIS, subject, compute)


def _chi_squared(gap: Array, covs: Array, yardstick: Array) -> tuple[Array, Array]:
    """Over the directions in which a covariance is positive, as measured against `yardstick`."""
    whiten = inverse_root(yardstick)[0][:, None]
    variances, directions = np.linalg.eigh(whiten.mT @ covs @ whiten)
    variances = np.where(variances > 1e-10, variances, 0.0)
    along = (gap[:, None, None] @ whiten @ directions)[:, :, 0]
    df = np.count_nonzero(variances, axis=-1)
    return np.where(df > 0, ratio(along**2, variances).sum(axis=-1), np.nan), df


def _remark(free: Record, bound: Record, at: Array, df: Array, report: Report) -> None:
    k = len(free.terms)
    report.fact("Law", f"chi-squared with {k} df")
    report.warn(
        "not positive",
        lambda b: (
            "The difference of the covariances is not positive definite, so the classical "
            f"statistic has {df[b, 1]} of {k} degrees of freedom. Read the jackknife."
        ),
        df[:, 1] < k,
    )
    report.warn(
        "not converged",
        "One of the fits did not converge.",
        ~(free.converged & bound.converged)[at],
    )
    report.note(
        "low power",
        "A mean group is noisy, so a failure to reject is weak evidence of a common long run.",
        free.estimator.hausman_rank == 0,
    )


def _record(record: Any) -> Record:
    if not isinstance(record, Record) or not record.corrects_errors:
        raise XPanelError(
            "The Hausman test takes two results of xp.fit with ardl(...) in their formulas. For "
            "equal slopes in a static model use xp.slope_test."
        )
    if record.options.get("average") == "robust" or record.options.get("bias"):
        raise XPanelError(
            f"The Hausman test cannot take {option(average='robust')} or "
            f"{option(bias='half_panel')}. Fit without them."
        )
    return record


def _require_comparable(first: Record, second: Record) -> list[int]:
    """The place in the second fit of each of the first one's terms."""
    ours, theirs = (list(map(column_identity, each.codes)) for each in (first, second))
    responses = {column_identity(each.spec.response.code) for each in (first, second)}
    if set(ours) != set(theirs) or len(responses) > 1:
        raise XPanelError(
            f"The fits need the same response and long-run terms, but are {first.formula!r} and "
            f"{second.formula!r}."
        )
    one, other = first.layout, second.layout
    for thing, own, others in (
        ("units", one.units, other.units),
        ("periods", one.calendar.labels, other.calendar.labels),
        *((dim, one.batch.get(dim), other.batch.get(dim)) for dim in {*one.batch, *other.batch}),
    ):
        if own is None or others is None or not own.equals(others):
            odd = [] if own is None or others is None else own.symmetric_difference(others)
            where = f" ({listing(map(show, odd))})" if len(odd) else ""
            raise PanelError(f"The fits' data differ in their {thing}{where}. Use the same data.")

    def differences(a: Array, b: Array, fitted_a: Array, fitted_b: Array) -> tuple[Array, Array]:
        other_values = np.abs(a + fitted_a - b - fitted_b) > 1e-6 * (np.abs(a) + np.abs(fitted_a))
        return (np.isnan(a) != np.isnan(b)).any(axis=2), other_values.any(axis=2)

    rows, values = gather_units(
        differences, first.resids, second.resids, first.fitted, second.fitted
    )
    fitted = ~np.isnan(first.params + second.params).any(axis=1)
    if (rows := rows[fitted].any(axis=0)).any():
        raise PanelError(
            f"The fits use different rows of {one.name_units(rows)}. Give both the same lags, and "
            "drop from the data any unit that one of them dropped."
        )
    if values.any():
        raise PanelError(f"The fits have different data for {one.name_units(values.any(axis=0))}.")
    if np.array_equal(first.params, second.params):
        raise XPanelError("The two fits are the same. Compare two estimators.")
    return [theirs.index(each) for each in ours]
