"""Series drawn from each unit's own vector autoregression: the sieve behind most bootstraps.

`UnitVAR` is fitted unit by unit, and draws whole periods of its shocks, so that the dependence
between units is kept. `UnrelatedWalks` cumulates its draws into I(1) series whose levels are
unrelated, which is the null of unit-root and cointegration tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel.covariance.autoregression import capped, kendall_bias, var_bias
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import all_observed, common_path, difference, shifts

# One generator for each draw, so that a draw does not depend on which others are made with it.
Streams = Sequence[np.random.Generator]

# A shock this small beside its series is rounding error.
_NO_SHOCK = 1e-6


@dataclass(frozen=True)
class UnitVAR:
    r"""For each unit, :math:`z_t = A_1 z_{t-1} + \dots + A_p z_{t-p} + e_t`.

    Attributes
    ----------
    matrices : ``(unit, series, lag * series)``
        The A, side by side.
    shocks : ``(unit, time, series)``
        The centred residuals e. They are zero where they are not `known`.
    known : ``(unit, time)``
    """

    matrices: Array
    shocks: Array
    known: Array

    @classmethod
    def fit(cls, series: Sequence[Array], order: int = 1, excluded: Array | None = None) -> UnitVAR:
        """Least squares on one slice's `series`, which have mean zero and NaN where missing.

        The first series' equation leaves out the lags of those marked in `excluded`.
        """
        n_series = len(series)
        present = all_observed(np.ones(series[0].shape, bool), series)
        lagged = [shifts(each, range(order + 1)) for each in series]
        past = [each[lag] for lag in range(1, order + 1) for each in lagged]
        complete = all_observed(present, past)

        # A unit too short for the regression is taken as white noise.
        is_long = complete.sum(axis=2, keepdims=True) >= n_series * order + tuning.SIEVE_LEAST_DF
        known = np.where(is_long, complete, present)
        past = [np.where(is_long, each, 0.0) for each in past]
        columns = stack_columns(known, [*series, *past])[0]
        now, before = columns[..., :n_series], columns[..., n_series:]

        matrices = _least_squares(before, now)
        if excluded is not None:
            kept = before * ~np.tile(excluded, order)
            matrices[:, :1] = _least_squares(kept, now[..., :1])
        shocks = centred_by_unit((now - before @ matrices.mT)[None], known)[0]
        return cls(matrices, shocks, known[0])

    def with_first_ar1_corrected(self, n_periods: Array) -> UnitVAR:
        """With the first series' coefficient on its own lag corrected for Kendall's bias."""
        matrices = self.matrices.copy()
        is_fitted = matrices.any(axis=(1, 2))  # white noise stays so
        matrices[:, 0, 0] += kendall_bias(matrices[:, 0, 0], n_periods) * is_fitted
        return replace(self, matrices=matrices)

    def with_rescaled_shocks(self) -> UnitVAR:
        """With the shocks scaled up by the degrees of freedom that fitting them cost."""
        n_shocks = self.known.sum(axis=1)
        n_params = 1 + np.count_nonzero(self.matrices[:, 0], axis=1)
        scale = np.sqrt(n_shocks / np.maximum(n_shocks - n_params, 1))
        return replace(self, shocks=self.shocks * scale[:, None, None])

    def shrunk(self, raw_share: float = 0.0) -> UnitVAR:
        """With the coefficients corrected for bias, and shrunk towards their mean over units.

        They keep only the spread that sampling error does not explain. Summed over many units,
        either the bias or the excess spread would shift a test's statistic in every draw. The
        result keeps a `raw_share` of each unit's own estimate.
        """
        n_series, width = self.matrices.shape[1:]
        order = width // n_series
        cholesky = np.asarray(np.linalg.qr(self.shocks, mode="r")).mT
        usable = self._has_own_shocks(cholesky) & self.matrices.any(axis=(1, 2))
        if not usable.any():
            return self

        # In each unit's basis of uncorrelated shocks, every coefficient's variance is about 1 / T.
        signs = np.sign(diagonal(cholesky[usable]))
        basis = (cholesky[usable] * signs[:, None])[:, None]
        by_lag = self.matrices[usable].reshape(-1, n_series, order, n_series).swapaxes(1, 2)
        whitened = np.linalg.solve(basis, by_lag @ basis)
        noise = 1 / self.known.sum(axis=1)[usable, None, None, None]

        corrected = whitened + noise * var_bias(whitened)
        mean = corrected.mean(axis=0)
        signal = np.maximum(((corrected - mean) ** 2 - noise).mean(axis=0), 0)
        shrunk = mean + np.sqrt(signal / (signal + noise)) * (corrected - mean)

        matrices = self.matrices.copy()
        restored = basis @ shrunk @ np.linalg.inv(basis)
        matrices[usable] = restored.swapaxes(1, 2).reshape(-1, n_series, width)
        return replace(self, matrices=matrices + raw_share * (self.matrices - matrices))

    def _has_own_shocks(self, cholesky: Array) -> Array:
        """For each unit, whether no series follows exactly from the rest, as lag(x) does from x."""
        n_series, width = self.matrices.shape[1:]
        sizes = np.sqrt((self.shocks**2).sum(axis=1))
        explained = (np.abs(self.matrices) @ np.tile(sizes, width // n_series)[..., None])[..., 0]
        return (np.abs(diagonal(cholesky)) > _NO_SHOCK * (explained + sizes)).all(axis=1)

    def stable(self, cap: float = tuning.SIEVE_LARGEST_ROOT) -> UnitVAR:
        """With the roots of each unit's companion matrix shrunk to a modulus of at most `cap`."""
        if not self.matrices.size:
            return self
        return replace(self, matrices=capped(self.matrices, np.array(cap))[0])

    def draw(self, streams: Streams) -> Array:
        """New paths, one for each stream: ``(series, draw, unit, time)``."""
        n_periods, n_series = self.shocks.shape[1:]
        burn_in = tuning.SIEVE_BURN_IN
        shocks = [self._drawn_shocks(stream, burn_in + n_periods) for stream in streams]
        starts = range(0, self.matrices.shape[-1], n_series)
        by_lag = [self.matrices[..., start : start + n_series] for start in starts]

        # With the axes (period, unit, series, draw), each step is one product, added in place.
        paths = np.stack(shocks, axis=-1)
        for period in range(1, len(paths)):
            for lag, matrix in enumerate(by_lag[:period], start=1):
                paths[period] += matrix @ paths[period - lag]
        return np.ascontiguousarray(paths[burn_in:].transpose(2, 3, 1, 0))

    def _drawn_shocks(self, stream: np.random.Generator, length: int) -> Array:
        """Whole periods, each with one random sign: ``(period, unit, series)``.

        A unit that lacks the period that was drawn takes one of its own instead.
        """
        units = np.arange(len(self.known))
        observed = np.flatnonzero(self.known.any(axis=0))
        choice, second_choice, sign = stream.random((3, length, 1))
        periods = observed[(choice * len(observed)).astype(int)]
        has_period = self.known[units, periods]
        if not has_period.all():
            known_first = np.argsort(~self.known, axis=1, kind="stable")
            own = known_first[units, (second_choice * self.known.sum(axis=1)).astype(int)]
            periods = np.where(has_period, periods, own)
        return self.shocks[units, periods] * np.where(sign < 0.5, -1.0, 1.0)[..., None]


def _least_squares(before: Array, now: Array) -> Array:
    """Each unit's coefficients of `now` on `before`: ``(unit, series, column)``."""
    if not before.shape[-1]:
        return np.zeros((len(now), now.shape[-1], 0))
    return now.mT @ before @ inverse(before.mT @ before)


def spare_lags(series: Array) -> int:
    """How many lags to add to a test's own, so that its null can copy what the test leaves out."""
    periods = np.count_nonzero(~np.isnan(series), axis=2)
    length = np.median(periods[periods > 0])
    return int(np.searchsorted(tuning.SIEVE_LENGTHS_FOR_SPARE_LAGS, length, side="right"))


class UnrelatedWalks:
    """I(1) series like `levels`, with no relation between them in the long run.

    Each unit's differences follow their own VAR. Missing cells are kept.

    Parameters
    ----------
    levels : list of ``(1, unit, time)``
    tied : bool
        Whether draws end where the data do. Given its ends, a random walk's distribution is free
        of its drift, whereas an estimated drift would add its own error to every draw. Other draws
        have no drift.
    timed : bool
        Whether the test removes time effects. The series' common paths then stay as they are, and
        only the rest is drawn.
    order : int
        Of the VAR.
    """

    def __init__(self, levels: list[Array], tied: bool, timed: bool, order: int) -> None:
        levels = [np.asarray(level) for level in levels]
        known = ~np.isnan(levels[0])
        self.tied = tied
        self.common = [common_path(level, known) if timed else 0.0 for level in levels]
        self.levels = [level - path for level, path in zip(levels, self.common, strict=True)]
        changes = [difference(level) for level in self.levels]
        var = UnitVAR.fit([each - unit_means(each) for each in changes], order)
        self.var = var.with_rescaled_shocks().shrunk().stable()

    def draw(self, streams: Streams) -> list[Array]:
        """For each series, its new paths: ``(draw, unit, time)``."""
        walks = np.cumsum(self.var.draw(streams), axis=3)
        placed = _tied_down if self.tied else anchored
        parts = zip(walks, self.levels, self.common, strict=True)
        return [placed(walk, level) + common for walk, level, common in parts]


def unit_means(values: Array) -> Array:
    """Each unit's mean over time, with that axis kept; zero for a unit without values."""
    counts = (~np.isnan(values)).sum(axis=2, keepdims=True)
    return ratio(np.nansum(values, axis=2, keepdims=True), counts)


def anchored(paths: Array, level: Array) -> Array:
    """`paths` moved to start where each unit's `level` does, and missing where it is."""
    first = np.isnan(level[0]).argmin(axis=1)
    return np.where(np.isnan(level), np.nan, paths - _at(paths, first) + _at(level, first))


def _tied_down(paths: Array, level: Array) -> Array:
    """`paths` tilted to share each unit's first and last values of `level`, as a bridge does."""
    paths = anchored(paths, level)
    known = ~np.isnan(level[0])
    n_periods = known.shape[1]
    first = known.argmax(axis=1)
    last = n_periods - 1 - known[:, ::-1].argmax(axis=1)
    progress = ratio(np.arange(n_periods) - first[:, None], (last - first)[:, None])
    return paths + progress * (_at(level, last) - _at(paths, last))


def _at(values: Array, periods: Array) -> Array:
    """Each unit's value in its own one of `periods`: ``(draw, unit, 1)``."""
    return values[:, np.arange(len(periods)), periods, None]
