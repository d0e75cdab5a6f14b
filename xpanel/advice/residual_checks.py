"""Signs in a fit's residuals that its tests over-reject, and the cautions that they give rise to.

A caution is not stored with the fit: it is computed from the residuals when it is asked for. Each
check returns one value for each slice. `ar1` is always the errors' AR(1) coefficient, as
`results.persistence.residual_ar1` gives it.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import in_python
from xpanel._utils.notes import SEVERITIES, Note, NoteKind
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS, SPATIAL_SMOOTH_DOLS
from xpanel.formula.identity import terms_of_the_response
from xpanel.results.persistence import may_have_stochastic_trend, residual_ar1, sample_size
from xpanel.results.record import Record
from xpanel.results.refit import Context, gls_call
from xpanel.transforms.blocks import sum_units
from xpanel.transforms.series import autocorrelation, period_counts, period_means

_OVER_REJECTION = "The errors are persistent, so the tests likely over-reject."
SERIAL_CORRELATION = NoteKind(
    "serial_correlation",
    "caution",
    "Residual autocorrelation is {autocorrelation:.2f}, which the tests do not allow for.",
    "Use {cov='cluster'}.",
    "The errors are serially correlated, which the standard errors do not allow for.",
)
PERSISTENT_ERRORS = NoteKind(
    "persistent_errors",
    "caution",
    "Residual autocorrelation is {autocorrelation:.2f}, so the tests likely over-reject.",
    "Try {method='sdols'}.",
    brief=_OVER_REJECTION,
)
SLOW_ADJUSTMENT = NoteKind(
    "slow_adjustment",
    "caution",
    "With an adjustment of {adjustment:.2f} in a panel of this shape, these tests likely "
    "over-reject.",
    "Try {method='sdols'}.",
    brief=_OVER_REJECTION,
)
SHARED_TREND = NoteKind(
    "shared_trend",
    "caution",
    "The residuals share a trend, which the regressors may be standing in for.",
    "Add time effects, as in '| entity + time'.",
)
SHORT_WIDE_PANEL = NoteKind(
    "short_wide_panel",
    "caution",
    "With many units, few periods and persistent errors, smooth DOLS can keep a bias.",
    "Compare with dynamic GLS ({method='dgls'}).",
)


def notes_of(record: Record) -> list[Note]:
    """The stored notes and the cautions of every slice, gravest first.

    In a batch each has the labels of its slice. Data in Dask chunks get no cautions, since those
    would read every residual.
    """
    by_slice = [list(each.notes) for each in record.slices]
    if not record.chunked:
        for notes, found in zip(by_slice, _cautions_by_slice(record), strict=True):
            notes += found
    if record.layout.batch:
        for index, notes in enumerate(by_slice):
            notes[:] = [replace(note, slice=record.layout.slice_labels(index)) for note in notes]
    return sorted(chain.from_iterable(by_slice), key=lambda note: SEVERITIES.index(note.severity))


def notes_on_fit(record: Record) -> list[Note]:
    """`notes_of` a single fit, for a printout, which reads the residuals even of data in chunks."""
    notes = [*record.slices[0].notes, *cautions(record)]
    return sorted(notes, key=lambda note: SEVERITIES.index(note.severity))


def cautions(record: Record) -> list[Note]:
    """What the residuals of a single fit say against its tests."""
    return _cautions_by_slice(record)[0]


def over_rejection(record: Record) -> Note | None:
    """The caution on persistent errors in a single fit, if they call for it."""
    if not record.estimator.second_opinion:
        return None
    ar1 = residual_ar1(record)
    if not is_biased_by_persistence(record, ar1)[0]:
        return None
    return _persistence_caution(record, ar1, 0)


def _cautions_by_slice(record: Record) -> list[list[Note]]:
    found: list[list[Note]] = [[] for _ in record.slices]
    fitted = np.array([not each.failed for each in record.slices])
    if not fitted.any():
        return found
    if any(each.own for each in record.slices):
        # Where break dates were estimated, each slice has a formula of its own.
        return [cautions(record.one_slice(index)) for index in range(len(found))]
    if not record.estimator.second_opinion:
        return _plain_cautions(record, fitted) if record.estimator.residual_checks else found

    ar1 = residual_ar1(record)
    for index in np.flatnonzero(fitted & is_biased_by_persistence(record, ar1)):
        found[index].append(_persistence_caution(record, ar1, int(index)))
    for index in np.flatnonzero(fitted & lacks_time_effects(record)):
        found[index].append(SHARED_TREND())
    if is_smooth_dols(record):
        note = SHORT_WIDE_PANEL()
        if gls_call(record) is None:
            note = replace(note, advice="")
        for index in np.flatnonzero(fitted & is_short_and_wide(record, ar1)):
            found[index].append(note)
    return found


def _plain_cautions(record: Record, fitted: Array) -> list[list[Note]]:
    """Those that hold for any regression, and need no long-run estimator to compare it with."""
    found: list[list[Note]] = [[] for _ in record.slices]
    cov = record.covariance
    if not (cov.clustered or cov.compares_units or cov.long_run):
        ar1 = residual_ar1(record)
        # A few lags of a kernel cope with a little serial correlation.
        limit = tuning.MAX_AR1_OF_SHORT_KERNEL if "kernel" in cov.options else tuning.NEGLIGIBLE_AR1
        for index in np.flatnonzero(fitted & (np.abs(ar1) > limit)):
            found[index].append(SERIAL_CORRELATION(autocorrelation=ar1[index]))
    for index in np.flatnonzero(fitted & lacks_time_effects(record)):
        found[index].append(SHARED_TREND())
    return found


def _persistence_caution(record: Record, ar1: Array, index: int) -> Note:
    """In Python it points to the methods of a result, which the command line does not have."""
    if record.auxiliary is not None and record.corrects_errors:
        note = SLOW_ADJUSTMENT(adjustment=record.auxiliary.params[index, 0])
        advice = in_python("Run result.bootstrap() and result.check().", note.advice)
        return replace(note, advice=advice)
    note = PERSISTENT_ERRORS(autocorrelation=ar1[index])
    if terms_of_the_response(record.spec):
        # No calibrated estimator takes a lag of the response, so there is nothing to suggest.
        return replace(note, advice="")
    return replace(note, advice=in_python("Run result.check().", note.advice))


def is_biased_by_persistence(record: Record, ar1: Array, context: Context = None) -> Array:
    """Whether persistent errors are likely to bias the fit's t statistics.

    With I(1) regressors that bias grows like ``ar1 / (1 - ar1) * sqrt(N / T)``, which is set
    against `tuning.MAX_BIAS_INDEX`. Stationary regressors cause none, and a calibrated estimator
    allows for it.
    """
    if record.estimator.calibrated:
        return np.zeros(len(ar1), bool)
    n_units, n_periods = sample_size(record)
    bias_index = ar1 / (1 - ar1) * np.sqrt(n_units / n_periods)
    limit = tuning.MAX_BIAS_INDEX
    if record.spec.leads_lags:
        limit = tuning.MAX_BIAS_INDEX_WITH_LEADS_LAGS
    biased = (ar1 > tuning.NEGLIGIBLE_AR1) & (bias_index > limit)
    # The regressors are examined last, since that builds the design again.
    if biased.any() and not record.estimator.assumes_cointegration:
        biased &= may_have_stochastic_trend(record, context)
    return biased


def is_short_and_wide(record: Record, ar1: Array) -> Array:
    """Whether N >= 2 T and ar1 > 0.5 (see `tuning`), so that smooth DOLS may be biased.

    Its bias falls with T alone, while its standard error falls with N too.
    """
    n_units, n_periods = sample_size(record)
    is_wide = n_units >= tuning.WIDE_PANEL_UNITS_PER_PERIOD * n_periods
    return is_wide & (ar1 > tuning.WIDE_PANEL_AR1)


def lacks_time_effects(record: Record) -> Array:
    """Whether the residuals share a trend that time effects would remove.

    With independent units, N times the variance of the residuals' period means is about the
    residuals' own variance. A shared trend makes it far larger, and makes those means persistent.
    """
    spec, resids = record.spec, record.own_resids
    if record.has_time_effects or spec.csa or spec.factors or _has_common_variable(record):
        return np.zeros(len(resids), bool)

    known = ~np.isnan(resids)
    means = period_means(resids, known)  # (slice, 1, period)
    counts = period_counts(known)  # (slice, period)
    nobs = counts.sum(axis=1)
    if record.estimator.quantiles:  # residuals about a quantile do not have mean zero
        means = means - ratio(np.nansum(counts * means[:, 0], axis=1), nobs)[:, None, None]
    n_periods = np.count_nonzero(counts, axis=1)
    between = ratio(np.nansum(counts * means[:, 0] ** 2, axis=1), n_periods)
    overall = ratio(sum_of_squared_residuals(record), nobs)

    is_shared = between > tuning.SHARED_TREND_VARIANCE_RATIO * overall
    return is_shared & (autocorrelation(means, 0.0) > tuning.PERSISTENT_MEAN_AR1)


def _has_common_variable(record: Record) -> bool:
    """Whether a variable of the formula varies only over time, so that time effects absorb it."""
    names = record.spec.names
    shapes = [each.values.shape for name, each in record.inputs.items() if name in names]
    return any(n_units == 1 and n_periods > 1 for _, n_units, n_periods in shapes)


def sum_of_squared_residuals(record: Record) -> Array:
    """Unweighted, and taken over blocks of units so that no copy of the panel is made."""
    return sum_units(lambda resids: np.nansum(resids**2, axis=(1, 2)), record.own_resids)


def is_smooth_dols(record: Record) -> bool:
    """Whether smooth DOLS made this fit, with or without a spatial lag."""
    return record.estimator in (SMOOTH_DOLS, SPATIAL_SMOOTH_DOLS)
