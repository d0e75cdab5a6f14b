r"""The Hausman test of two error-correction fits.

**Null.** Both estimate the same long-run coefficients, so that the restricted one is consistent.

**Statistics.** Each is :math:`D' V^- D`, for the difference D of the two estimates, and is
chi-squared with the rank of V as its degrees of freedom. V is

- for ``jackknife``, the delete-one-unit covariance of D, so that neither fit need be efficient;
- for ``classical``, the unrestricted fit's covariance less the restricted fit's;
- for ``sigmamore``, the same, with the first scaled by the squared ratio of the residual sums of
  squares, as Stata has it after xtpmg.

References
----------
Hausman (1978), Econometrica 46, 1251-1271.
Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94, 621-634.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import listing, message, show
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import outer_sum
from xpanel.diagnostics.base import DiagnosticRecord, Hypothesis, Outcome, run_test
from xpanel.estimators.base import NOT_CONVERGED
from xpanel.formula.restrictions import column_identity
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel
from xpanel.panel.stored import Input
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import remembered
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse_sqrt

HYPOTHESIS = Hypothesis(
    "Hausman test",
    "both estimate the same long run",
    "they differ, so the more restricted one is inconsistent",
    dict.fromkeys(("jackknife", "classical", "sigmamore"), "upper"),
)

HAUSMAN_NOT_POSITIVE = NoteKind(
    "hausman_not_positive",
    "warning",
    "The difference of the covariances is not positive definite, so the classical statistic has "
    "{df} of {n_terms} degrees of freedom.",
    "Read the jackknife.",
    brief="The difference of the classical covariances is not positive definite.",
)
HAUSMAN_OTHER_CONTROLS = NoteKind(
    "hausman_other_controls",
    "warning",
    "The fits differ in their {controls}, which alone can make their long runs differ.",
    "To test the pooling, give both the same.",
)
HAUSMAN_LOW_POWER = NoteKind(
    "hausman_low_power",
    "note",
    "A mean group is noisy, so a failure to reject is weak evidence of a common long run.",
    brief="Against a mean group, the Hausman test has little power.",
)


def hausman(a: Record, b: Record) -> DiagnosticRecord:
    """Test whether two error-correction fits of one sample have the same long run."""
    free, restricted = sorted((a, b), key=_rank)
    order = _require_comparable(free, restricted)
    controls = _unlike_controls(free, restricted)

    def compute(panel: Panel, report: Report) -> Outcome:
        at = panel.slices
        difference = free.params[at] - restricted.params[at][:, order]
        if np.isnan(difference).any():
            raise PanelError("One of the fits has no estimate.")
        used, n_terms = free.unit_nobs[at] > 0, len(order)
        n_units = used.sum(axis=1)[:, None, None]
        if (n_terms >= n_units).any():
            raise PanelError("The Hausman test needs more units than long-run coefficients.")

        # How the difference changes as each unit is left out.
        changes = (
            free.arrays["unit_changes"][at] - restricted.arrays["unit_changes"][at][..., order]
        )
        changes -= np.mean(changes, axis=1, where=used[..., None], keepdims=True)
        jackknife = outer_sum(changes * used[..., None]) * (n_units - 1) / n_units
        cov_free = free.arrays["classical_cov"][at]
        cov_restricted = restricted.arrays["classical_cov"][at][:, order][:, :, order]
        rss_ratio = (restricted.statistics["rss"][at] / free.statistics["rss"][at])[:, None, None]
        covs = [jackknife, cov_free - cov_restricted, rss_ratio**2 * cov_free - cov_restricted]
        stat, df = _chi_squared(difference, np.stack(covs, axis=1), cov_free)
        pvalue = special.chdtrc(np.maximum(df, 1), stat)
        details = {f"df_{name}": df[:, place] for place, name in enumerate(HYPOTHESIS.tails)}

        report.setting("distribution", "chi-squared with {df} df", df=n_terms)
        classical_df = details["df_classical"]
        report.add(HAUSMAN_NOT_POSITIVE, classical_df < n_terms, df=classical_df, n_terms=n_terms)
        converged = (free.converged & restricted.converged)[at]
        report.add(NOT_CONVERGED, ~converged, problem="One of the fits did not converge", remedy="")
        report.add(HAUSMAN_OTHER_CONTROLS, bool(controls), controls=" and ".join(controls))
        report.add(HAUSMAN_LOW_POWER, _is_mean_group(free))
        return Outcome(stat, pvalue, pvalue, used, free.dropped[at], details=details)

    subject = f"{_title(free)} against {_title(restricted)}"
    return run_test(stored_panel(free), HYPOTHESIS, subject, compute)


def _chi_squared(difference: Array, covs: Array, reference: Array) -> tuple[Array, Array]:
    """The quadratic form in each of `covs`, and its degrees of freedom: ``(batch, covariance)``.

    Only directions in which a covariance is positive count. That is judged relative to the
    `reference` covariance, so that it does not depend on the units of measure.
    """
    whiten = inverse_sqrt(reference)[0][:, None]
    variances, directions = np.linalg.eigh(whiten.mT @ covs @ whiten)
    variances = np.where(variances > 1e-10, variances, 0.0)
    components = (difference[:, None, None] @ whiten @ directions)[:, :, 0]
    df = np.count_nonzero(variances, axis=-1)
    return np.where(df > 0, ratio(components**2, variances).sum(axis=-1), np.nan), df


def _rank(record: Any) -> int:
    """A fit's place from the fewest restrictions to the most, if the test can take it."""
    if not isinstance(record, Record) or record.estimator.hausman_rank is None:
        raise XPanelError(
            "The Hausman test takes two results of xp.fit with ardl(...) in their formulas. For "
            "equal slopes in a static model use xp.slope_test."
        )
    if record.options.get("average") == "robust" or record.options.get("bias"):
        raise XPanelError(
            message(
                "The Hausman test cannot take {average='robust'} or {bias='half_panel'}. Fit "
                "without them."
            )
        )
    return record.estimator.hausman_rank


def _is_mean_group(record: Record) -> bool:
    return bool(record.options["pooling"] == "mean_group")


def _title(record: Record) -> str:
    """The estimator's short title, as the literature has it with cross-section averages."""
    if not record.spec.csa:
        return record.estimator.short_title
    return "CS-ARDL" if _is_mean_group(record) else f"CS-{record.estimator.short_title}"


def _require_comparable(first: Record, second: Record) -> list[int]:
    """The place in the second fit of each of the first one's terms, if the fits can be compared."""
    ours, theirs = (list(map(column_identity, each.codes)) for each in (first, second))
    responses = {column_identity(each.spec.response.code) for each in (first, second)}
    if set(ours) != set(theirs) or len(responses) > 1:
        raise XPanelError(
            f"The fits need the same response and long-run terms, but are {first.formula!r} and "
            f"{second.formula!r}."
        )
    if _short_run_only(first) != _short_run_only(second):
        raise XPanelError(
            f"The fits need the same stationary controls, but are {first.formula!r} and "
            f"{second.formula!r}."
        )
    _require_same_labels(first.layout, second.layout)
    _require_same_sample(first, second)
    _require_same_variables(first, second)
    if np.array_equal(first.params, second.params):
        raise XPanelError("The two fits are the same. Compare two estimators.")
    return [theirs.index(each) for each in ours]


def _unlike_controls(first: Record, second: Record) -> list[str]:
    """The kinds of control without a long-run coefficient in which two fits differ."""

    def controls(record: Record) -> dict[str, Any]:
        time_names = record.layout.roles.time_names
        slopes = [slope for effect in record.spec.effects for slope in effect.slopes]
        return {
            "time effects": record.has_time_effects,
            "unit trends": {"time" if slope in time_names else slope for slope in slopes},
            "cross-section averages": record.spec.csa,
        }

    ours, theirs = controls(first), controls(second)
    return [kind for kind in ours if ours[kind] != theirs[kind]]


def _short_run_only(record: Record) -> set[Hashable]:
    """The formula's controls, which have a coefficient in the short run and none in the long."""
    terms = record.spec.plain_terms
    return {term.identity for term in terms if term.label in record.auxiliary_terms}


def _require_same_variables(first: Record, second: Record) -> None:
    """What both formulas call by one name must have the same values, wherever both have one."""
    constants = [remembered(each, None) for each in (first, second)]
    used = (first.unit_nobs > 0) & (second.unit_nobs > 0)
    for name in sorted({*first.spec.names} & {*second.spec.names}):
        if name in first.inputs and name in second.inputs:
            differs = _differs(first.inputs[name], second.inputs[name]) & used
        else:
            ours, theirs = (np.asarray(each.get(name)) for each in constants)
            differs = used & (not np.array_equal(ours, theirs))
        if differs.any():
            raise PanelError(
                f"The fits have different data for {name} in "
                f"{first.layout.name_units(np.asarray(differs.any(axis=0)))}. Use the same data."
            )


def _differs(ours: Input, theirs: Input) -> Array:
    """Whether two variables differ by more than single precision, ``(batch, unit)``."""
    a, b = ours.values * 1.0, theirs.values * 1.0
    if ours.levels is not None and theirs.levels is not None:
        # Categoricals are compared by their labels. A label that only they have gets no place.
        places = np.append(ours.levels.get_indexer(theirs.levels), np.nan)
        b = places[np.nan_to_num(np.asarray(b), nan=-1).astype(int)]
    return np.asarray((np.abs(a - b) > 1e-6 * np.abs(a)).any(axis=2))


def _require_same_labels(one: Layout, other: Layout) -> None:
    axes = [
        ("units", one.units, other.units),
        ("periods", one.calendar.labels, other.calendar.labels),
        *((dim, one.batch.get(dim), other.batch.get(dim)) for dim in {*one.batch, *other.batch}),
    ]
    for name, ours, theirs in axes:
        if ours is None or theirs is None:
            raise PanelError(f"The fits' data differ in their {name}. Use the same data.")
        if not ours.equals(theirs):
            unmatched = ours.symmetric_difference(theirs)
            where = f" ({listing(map(show, unmatched))})" if len(unmatched) else ""
            raise PanelError(f"The fits' data differ in their {name}{where}. Use the same data.")


def _require_same_sample(first: Record, second: Record) -> None:
    """Both must have the same rows, and on them the same response: residuals plus fitted values."""

    def compare(a: Array, b: Array, fitted_a: Array, fitted_b: Array) -> tuple[Array, Array]:
        differ = np.abs(a + fitted_a - b - fitted_b) > 1e-6 * (np.abs(a) + np.abs(fitted_a))
        return (np.isnan(a) != np.isnan(b)).any(axis=2), differ.any(axis=2)

    other_rows, other_values = gather_units(
        compare, first.resids, second.resids, first.fitted, second.fitted
    )
    both_fitted = ~np.isnan(first.params + second.params).any(axis=1)
    other_rows, name_units = other_rows[both_fitted].any(axis=0), first.layout.name_units
    if other_rows.any():
        raise PanelError(
            f"The fits use different rows of {name_units(other_rows)}. Give both the same lags, "
            "and drop from the data any unit that one of them dropped."
        )
    if other_values.any():
        raise PanelError(
            f"The fits have different data for {name_units(other_values.any(axis=0))}."
        )
