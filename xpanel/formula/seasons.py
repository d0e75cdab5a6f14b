"""Seasonal cycles, which must be removed before a series' persistence is judged.

A slow cycle, such as that of monthly temperature, makes a stationary series look persistent. A
fast one, such as that of quarterly sales, makes a random walk look stationary. Removing seasonal
means leaves the distribution of a walk's AR(1) coefficient as it is with a constant alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.lazy import is_lazy
from xpanel.formula.design import Design
from xpanel.formula.functions import Basis
from xpanel.formula.spec import Factor, Term
from xpanel.panel.panel import Categories, period_trend
from xpanel.panel.periods import read_periods
from xpanel.transforms.effects import Effect, shared_by_all, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import difference, masked, varies_between_units

# A series repeats itself if it does so up to this share of its range, as in single precision.
_REPEAT_TOLERANCE = 1e-5
# What a harmonic may leave of its recurrence, as a share of its standard deviation. This allows for
# leap days, and for a 53rd week.
_HARMONIC_TOLERANCE = 0.25
_FEWEST_SWINGS = 3  # Two whole cycles cross their mean at least so often.
_DAYS_IN_A_YEAR = 365.25


def seasonal_terms(design: Design) -> list[Effect]:
    """The seasonal regressors, such as ``C(month)`` or harmonics, and the calendar's own seasons.

    The latter are each unit's means by month or quarter. They are removed whatever the formula
    says, since units need not share a cycle: the two hemispheres do not.
    """
    n_units = design.shape[1]
    terms = dict.fromkeys(design.spec.plain_terms)
    seasonal = [term for term in terms if _is_seasonal(term, design)]
    columns = [column.values for column in design.plain_columns if column.term in seasonal]
    effects = [shared_by_all(n_units, columns)] if columns else []
    months = _calendar_seasons(design)
    if months is not None:
        effects.append(Effect(np.arange(n_units), cells=months))
    return effects


def without_cycles(effect: Effect) -> Effect:
    """What is left of an effect without its seasons: of ``entity^month``, the units' constants."""
    if effect.cells is not None and _recurs(effect.cells):
        effect = replace(effect, cells=None)
    columns = tuple(column for column in effect.columns if not _is_periodic(column))
    return replace(effect, columns=columns or (ONE,))


def seasonally_adjusted(design: Design, values: Array) -> Array | None:
    """`values`, ``(1, unit, time)``, less their seasonal means; None if they show no seasons.

    They do if the seasons explain their changes with an F ratio above `tuning.SEASONAL_F_RATIO`.
    Each unit keeps its level and its linear trend.
    """
    own = [named.effect for named in design.effects if has_cycles(named.effect)]
    seasons = [*own, *seasonal_terms(design)]
    if not seasons:
        return None
    mask = np.broadcast_to(~np.isnan(values), design.shape)
    time = period_trend(design.evaluator.panel)
    trends = unit_specific(design.shape[1], [ONE, time])
    plain, joint = Projection(mask, [trends]), Projection(mask, [trends, *seasons], n_reported=1)
    detrended, irregular = (masked(p.residuals([values])[..., 0], mask) for p in (plain, joint))
    before, after = (np.nansum(difference(each) ** 2) for each in (detrended, irregular))
    explained = ratio(before - after, joint.rank - plain.rank)[0]
    if explained * (mask.sum() - joint.rank[0]) <= tuning.SEASONAL_F_RATIO * after:
        return None

    # The slope is that of the joint regression, since a cycle would tilt a line fitted alone.
    adjusted = irregular + joint.coefficients(values)[0][..., 1:] * time
    gaps = np.nansum(values - adjusted, axis=2, keepdims=True)
    adjusted = adjusted + ratio(gaps, mask.sum(axis=2, keepdims=True))
    return adjusted if varies_between_units(values) else np.fmax.reduce(adjusted, 1, keepdims=True)


def has_cycles(effect: Effect) -> bool:
    """Whether an effect's levels come round again, or it has a slope on a periodic series."""
    has_seasons = effect.cells is not None and _recurs(effect.cells)
    return has_seasons or any(map(_is_periodic, effect.columns))


def _calendar_seasons(design: Design) -> Array | None:
    """Each period's month or quarter, ``(1, 1, time)``, if units span several years of them."""
    calendar = design.layout.calendar
    if not calendar.is_dated or calendar.unit == "Y":
        return None
    dates = np.asarray(read_periods(calendar.labels, "time", freq=calendar.unit))
    if dates.dtype.kind != "M":
        return None
    years = (dates.max() - dates.min()) / np.timedelta64(1, "D") / _DAYS_IN_A_YEAR
    per_year = ratio(calendar.size - 1.0, np.asarray(years))
    n_periods = design.periods.sum() / max(np.count_nonzero(design.periods), 1)
    if np.round(per_year) < 2 or n_periods < tuning.FEWEST_CYCLES * np.round(per_year):
        return None
    months = dates.astype("datetime64[M]").astype(np.int64) % 12
    seasons = np.zeros((1, 1, calendar.size), np.intp)
    seasons[..., calendar.positions] = np.unique(months, return_inverse=True)[1]
    return seasons


def _is_seasonal(term: Term, design: Design) -> bool:
    """Whether a term is made of cycles, and perhaps of constants, as ``C(month):C(region)`` is."""
    cycles = [_is_cycle(factor, design) for factor in term.factors]
    others = (f for f, is_cycle in zip(term.factors, cycles, strict=True) if not is_cycle)
    return any(cycles) and all(design.meaning.series(each.code).is_constant for each in others)


def _is_cycle(factor: Factor, design: Design) -> bool:
    value = design.values[factor.code]
    if isinstance(value, Basis):  # such as a cyclic spline of the month
        return all(map(_is_periodic, value.columns.values()))
    if isinstance(value, Categories):
        return not varies_between_units(value.codes) and _recurs(value.codes)
    return _is_periodic(value) or _is_harmonic(value)


def _recurs(codes: Array) -> bool:
    """Whether categories come round again several times, as seasons do and regimes do not."""
    codes = np.asarray(codes)
    n_switches = (np.abs(np.diff(codes, axis=2)) > 0).sum(axis=2).max()
    n_levels = len(np.unique(codes[~np.isnan(codes)]))
    fewest_returns = min((tuning.FEWEST_CYCLES - 1) * n_levels, tuning.FEWEST_RETURNING_SEASONS)
    return bool(n_levels > 1 and n_switches + 1 - n_levels >= fewest_returns)


def _shared_paths(values: Array) -> Array | None:
    """A series that all units share, from its first known period to its last: ``(batch, time)``."""
    if values.shape[2] == 1 or is_lazy(values) or varies_between_units(values):
        return None
    paths = np.asarray(np.fmax.reduce(np.asarray(values), axis=1))
    known = np.flatnonzero(~np.isnan(paths).any(axis=0))
    return paths[:, known[0] : known[-1] + 1] if len(known) else None


def _is_harmonic(values: Array) -> bool:
    """Whether a shared series is a sine wave of about two cycles or more, of any period.

    A wave of frequency w has ``s[t - h] + s[t + h] = 2 cos(w h) s[t] + constant`` at every lag h.
    Lines and parabolas have that too, but do not swing from side to side of their mean.
    """
    paths = _shared_paths(values)
    if paths is None or paths.shape[1] < 2 * tuning.FEWEST_RETURNING_SEASONS:
        return False
    for path in paths:
        centred = path - np.nanmean(path)
        is_above = centred[np.abs(centred) > np.nanstd(path) / 2] > 0
        if np.count_nonzero(np.diff(is_above)) < _FEWEST_SWINGS:
            return False
        for lag in (1, len(path) // 12, len(path) // 7, len(path) // 4):
            middle, ends = path[lag:-lag], path[: -2 * lag] + path[2 * lag :]
            known = ~np.isnan(middle + ends)
            columns = np.column_stack([np.ones(known.sum()), middle[known]])
            left = ends[known] - columns @ np.linalg.lstsq(columns, ends[known])[0]
            if np.vecdot(left, left) > _HARMONIC_TOLERANCE**2 * np.nanvar(path) * known.sum():
                return False
    return True


def _is_periodic(values: Array) -> bool:
    """Whether a series that all units share repeats itself several times, as a harmonic does."""
    paths = _shared_paths(values)
    if paths is None:
        return False
    tolerance = _REPEAT_TOLERANCE * (np.nanmax(paths) - np.nanmin(paths))
    returns = (np.abs(paths - paths[:, :1]) < tolerance).all(axis=0)
    longest = paths.shape[1] // tuning.FEWEST_CYCLES
    for period in np.flatnonzero(returns[2 : longest + 1]) + 2:
        if not (np.abs(paths[:, period:] - paths[:, :-period]) > tolerance).any():
            return True
    return False
