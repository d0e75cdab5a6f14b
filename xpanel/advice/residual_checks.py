"""Signs in a fit's residuals that its tests over-reject. Each is one value for each slice.

What the residuals alone say against a single fit's tests.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.messages import in_python
from xpanel._utils.notes import SEVERITIES, Note, NoteKind
from xpanel.estimators.cointegration.sdols import SMOOTH_DOLS, SPATIAL_SMOOTH_DOLS
from xpanel.formula.identity import terms_of_the_response
from xpanel.results.persistence import may_have_stochastic_trend as is_trending
from xpanel.results.persistence import residual_ar1 as persistence
from xpanel.results.persistence import sample_size as size
from xpanel.results.record import Record
from xpanel.results.refit import Context, gls_call
from xpanel.transforms.blocks import sum_units
from xpanel.transforms.series import autocorrelation, period_counts, period_means

CALIBRATED = ("sdols", "dgls")
LEAST_PERSISTENCE = 0.2
# The bias of a t statistic grows like r / (1 - r) times the root of N / T, where r is the errors'
# autocorrelation. These are the values at which simulated 5% tests reject about 10% of the time.
_STRAIN, _STRAIN_WITH_LEADS = 0.3, 0.75
# These estimators serve stationary data too, on which persistent errors cause no bias.
_ALSO_FOR_STATIONARY = ("ols", "2sls", "cce", "pc1", "pc2", "ife", "amg", "mmqr")
# Independent random walks pass this in about 1% of panels.
_SHARED_VARIANCE = 4.0


def squares(record: Record) -> Array:
    return sum_units(lambda resids: np.nansum(resids**2, axis=(1, 2)), record.resids)


def persistence_text(record: Record, root: Array, index: int) -> str:
    if record.auxiliary is not None and record.corrects_errors:
        return f"an adjustment of {record.auxiliary.params[index, 0]:.2f}"
    return f"a residual autocorrelation of {root[index]:.2f}"


def is_strained(record: Record, root: Array, context: Context = None) -> Array:
    """Whether errors with this `root` are likely to bias a standard estimator's t statistics."""
    if record.method in CALIBRATED:
        return np.zeros(len(root), bool)
    n_units, length = size(record)
    limit = _STRAIN_WITH_LEADS if record.spec.leads_lags else _STRAIN
    strained = (root > LEAST_PERSISTENCE) & (root / (1 - root) * np.sqrt(n_units / length) > limit)
    if strained.any() and record.method in _ALSO_FOR_STATIONARY and not record.corrects_errors:
        strained &= is_trending(record, context)
    return strained


def is_short_and_wide(record: Record, root: Array) -> Array:
    """Whether smooth DOLS may keep a bias: units do not average away what short series leave."""
    n_units, length = size(record)
    return (n_units >= 2 * length) & (root > 0.5)


def lacks_time_effects(record: Record) -> Array:
    """Whether the residuals share a trend that time effects would remove."""
    spec, resids = record.spec, record.resids
    # Time effects would absorb a regressor that all units share.
    shapes = [each.values.shape for name, each in record.inputs.items() if name in spec.names]
    shared = any(shape[1] == 1 < shape[2] for shape in shapes)
    if record.has_time_effects or shared or spec.csa or spec.factors:
        return np.zeros(len(resids), bool)
    known = resids == resids
    means, counts = period_means(resids, known), period_counts(known)
    if record.method == "mmqr":  # its residuals are about a quantile
        means = means - ratio(np.nansum(counts * means[:, 0], 1), counts.sum(1))[:, None, None]
    between = ratio(np.nansum(counts * means[:, 0] ** 2, axis=1), np.count_nonzero(counts, axis=1))
    overall = ratio(squares(record), counts.sum(axis=1))
    return (between > _SHARED_VARIANCE * overall) & (autocorrelation(means, 0.0) > 0.5)


ADD_TIME_EFFECTS = (
    "the residuals share a trend, which the regressors may be standing in for. Add time effects, "
    "as in '| entity + time'."
)

_OVER_REJECTION = "The errors are persistent, so the tests likely over-reject."
PERSISTENT_ERRORS = NoteKind(
    "persistent_errors",
    "caution",
    "The residuals' autocorrelation is {autocorrelation:.2f}, so these tests likely over-reject.",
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
    layout = record.layout
    by_slice = [list(each.notes) for each in record.slices]
    if not record.chunked:
        for notes, found in zip(by_slice, _cautions_by_slice(record), strict=True):
            notes += found
    if layout.batch:
        for index, notes in enumerate(by_slice):
            labels = layout.slice_labels(index) if notes else {}
            by_slice[index] = [replace(note, slice=dict(labels)) for note in notes]
    return sorted(chain.from_iterable(by_slice), key=lambda note: SEVERITIES.index(note.severity))


def cautions(record: Record) -> list[Note]:
    """What the residuals of a single fit say against its tests."""
    return _cautions_by_slice(record)[0]


def over_rejection(record: Record) -> Note | None:
    """The caution on persistent errors in a single fit, if they call for it."""
    if not record.estimator.second_opinion:
        return None
    ar1 = persistence(record)
    return _persistence_caution(record, ar1, 0) if is_strained(record, ar1)[0] else None


def _cautions_by_slice(record: Record) -> list[list[Note]]:
    found: list[list[Note]] = [[] for _ in record.slices]
    fitted = np.array([not each.failed for each in record.slices])
    if not fitted.any():
        return found
    if any(each.own for each in record.slices):
        # Where break dates were estimated, each slice has a formula of its own.
        return [cautions(record.one_slice(index)) for index in range(len(found))]
    if not record.estimator.second_opinion:
        return found

    ar1 = persistence(record)
    for index in np.flatnonzero(fitted & is_strained(record, ar1)):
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


def _persistence_caution(record: Record, ar1: Array, index: int) -> Note:
    if record.auxiliary is not None and record.corrects_errors:
        note = SLOW_ADJUSTMENT(adjustment=record.auxiliary.params[index, 0])
        advice = in_python("Run result.bootstrap() and result.check().", note.advice)
        return replace(note, advice=advice)
    note = PERSISTENT_ERRORS(autocorrelation=ar1[index])
    if terms_of_the_response(record.spec):
        # No calibrated estimator takes a lag of the response, so there is nothing to suggest.
        return replace(note, advice="")
    return replace(note, advice=in_python("Run result.check().", note.advice))


def is_smooth_dols(record: Record) -> bool:
    """Whether smooth DOLS made this fit, with or without a spatial lag."""
    return record.estimator in (SMOOTH_DOLS, SPATIAL_SMOOTH_DOLS)
