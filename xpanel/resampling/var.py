"""Each unit's own vector autoregression, with draws that keep the dependence between units.

Integrated series like given ones, with no relation between their levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel.covariance.autoregression import capped, kendall_bias, var_bias
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.components import centred_by_unit
from xpanel.transforms.linalg import inverse
from xpanel.transforms.series import all_observed, common_path, difference, shifts

BURN_IN, MAX_ROOT, MIN_DF = 30, 0.9, 3

Streams = Sequence[np.random.Generator]


@dataclass(frozen=True)
class UnitVAR:
    """`matrices` have the lags side by side: ``(unit, series, lag * series)``.

    `shocks` are ``(unit, time, series)``, and zero where they are not `known`.
    """

    matrices: Array
    shocks: Array
    known: Array

    @classmethod
    def fit(cls, series: Sequence[Array], order: int = 1, excluded: Array | None = None) -> UnitVAR:
        """Least squares on one slice's `series`, which have mean zero and NaN where missing.

        The first series' equation leaves out the lags of those marked in `excluded`.
        """
        size, present = len(series), all_observed(np.ones(series[0].shape, bool), series)
        lagged = [shifts(each, range(order + 1)) for each in series]
        past = [each[lag] for lag in range(1, order + 1) for each in lagged]
        complete = all_observed(present, past)
        # A unit too short for the regression is taken as white noise.
        long = complete.sum(axis=2, keepdims=True) >= size * order + MIN_DF
        known = np.where(long, complete, present)
        columns = stack_columns(known, [*series, *(np.where(long, each, 0.0) for each in past)])[0]
        now, before = columns[..., :size], columns[..., size:]
        matrices = _least_squares(before, now)
        if excluded is not None:
            kept = before * ~np.tile(excluded, order)
            matrices[:, :1] = _least_squares(kept, now[..., :1])
        shocks = centred_by_unit((now - before @ matrices.mT)[None], known)[0]
        return cls(matrices, shocks, known[0])

    def with_error_root_raised(self, periods: Array) -> UnitVAR:
        """The first series' own coefficient less its bias, in units of these `periods`."""
        matrices = self.matrices.copy()
        matrices[:, 0, 0] += kendall_bias(matrices[:, 0, 0], periods) * matrices.any(axis=(1, 2))
        return replace(self, matrices=matrices)

    def with_full_shocks(self) -> UnitVAR:
        """The shocks scaled up by the degrees of freedom that fitting them cost."""
        n = self.known.sum(axis=1)
        lost = 1 + np.count_nonzero(self.matrices[:, 0], axis=1)
        scale = np.sqrt(n / np.maximum(n - lost, 1))
        return replace(self, shocks=self.shocks * scale[:, None, None])

    def shrunk(self, raw_share: float = 0.0) -> UnitVAR:
        """The coefficients less their bias, and with only the spread that chance does not explain.

        Summed over many units, either error would shift a test's statistic in every draw. The
        result keeps a `raw_share` of each unit's own estimate.
        """
        n, (size, width) = self.known.sum(axis=1), self.matrices.shape[1:]
        order = width // size
        # In each unit's basis of uncorrelated shocks, all coefficients are about equally noisy.
        triangle = np.asarray(np.linalg.qr(self.shocks, mode="r")).mT
        sizes = np.sqrt((self.shocks**2).sum(axis=1))
        # The others' past may give a series exactly, as that of x gives lag(x).
        explained = (np.abs(self.matrices) @ np.tile(sizes, order)[..., None])[..., 0]
        usable = (np.abs(diagonal(triangle)) > 1e-6 * (explained + sizes)).all(axis=1)
        usable &= self.matrices.any(axis=(1, 2))
        if not usable.any():
            return self
        basis = (triangle[usable] * np.sign(diagonal(triangle[usable]))[:, None])[:, None]
        by_lag = self.matrices[usable].reshape(-1, size, order, size).swapaxes(1, 2)
        plain, noise = np.linalg.solve(basis, by_lag @ basis), 1 / n[usable, None, None, None]
        plain = plain + noise * var_bias(plain)
        mean = plain.mean(axis=0)
        signal = np.maximum(((plain - mean) ** 2 - noise).mean(axis=0), 0)
        shrunk = mean + np.sqrt(signal / (signal + noise)) * (plain - mean)
        matrices = self.matrices.copy()
        restored = basis @ shrunk @ np.linalg.inv(basis)
        matrices[usable] = restored.swapaxes(1, 2).reshape(-1, size, width)
        return replace(self, matrices=matrices + raw_share * (self.matrices - matrices))

    def stable(self, cap: float = MAX_ROOT) -> UnitVAR:
        """With each unit's roots shrunk to at most `cap`."""
        if not self.matrices.size:
            return self
        return replace(self, matrices=capped(self.matrices, np.array(cap))[0])

    def draw(self, streams: Streams) -> Array:
        """New paths, one for each stream: ``(series, draw, unit, time)``."""
        n_periods, size = self.shocks.shape[1:]
        draws = [self._drawn_shocks(stream, BURN_IN + n_periods) for stream in streams]
        paths = np.stack(draws, axis=-1)  # period, unit, series, draw
        lags = np.split(self.matrices, range(size, self.matrices.shape[-1] + 1, size), axis=-1)[:-1]
        for period in range(1, len(paths)):
            for lag, matrix in enumerate(lags[:period], start=1):
                paths[period] += matrix @ paths[period - lag]
        return np.ascontiguousarray(paths[BURN_IN:].transpose(2, 3, 1, 0))

    def _drawn_shocks(self, stream: np.random.Generator, length: int) -> Array:
        """Whole periods, each with one random sign. A unit that lacks one takes another."""
        dates, units = np.flatnonzero(self.known.any(axis=0)), np.arange(len(self.known))
        choice, second_choice, sign = stream.random((3, length, 1))
        periods = dates[(choice * len(dates)).astype(int)]
        if not (has_it := self.known[units, periods]).all():
            own = np.argsort(~self.known, axis=1, kind="stable")
            others = own[units, (second_choice * self.known.sum(axis=1)).astype(int)]
            periods = np.where(has_it, periods, others)
        return self.shocks[units, periods] * np.where(sign < 0.5, -1.0, 1.0)[..., None]


def spare_lags(series: Array) -> int:
    """How many lags to add to a test's own, so that its null can copy what the test leaves out."""
    periods = np.count_nonzero(series == series, axis=2)
    return int(np.searchsorted([14, 30], np.median(periods[periods > 0]), side="right"))


def unit_means(values: Array) -> Array:
    return ratio(np.nansum(values, 2, keepdims=True), (values == values).sum(2, keepdims=True))


def anchored(paths: Array, level: Array) -> Array:
    """`paths` moved to start where each unit's `level` does, and missing where it is."""
    first = (slice(None), np.arange(level.shape[1]), np.isnan(level[0]).argmin(axis=1), None)
    return np.where(np.isnan(level), np.nan, paths - paths[first] + level[first])


def _least_squares(before: Array, now: Array) -> Array:
    if not before.shape[-1]:
        return np.zeros((len(now), now.shape[-1], 0))
    return now.mT @ before @ inverse(before.mT @ before)


class UnrelatedWalks:
    """Each unit's differences follow their own VAR of this `order`. Missing cells are kept.

    `tied` draws end where the data do. Given its ends, a walk's law is free of its drift, whereas
    an estimated drift would add its own error to every draw. Other draws have no drift. If the
    series are `timed`, their common paths stay as they are and only the rest is drawn.
    """

    def __init__(self, levels: list[Array], tied: bool, timed: bool, order: int) -> None:
        levels, self.tied = [np.asarray(level) for level in levels], tied
        known = levels[0] == levels[0]
        self.common = [common_path(level, known) if timed else 0.0 for level in levels]
        self.levels = [level - path for level, path in zip(levels, self.common, strict=True)]
        changes = [difference(level) for level in self.levels]
        var = UnitVAR.fit([each - unit_means(each) for each in changes], order)
        self.var = var.with_full_shocks().shrunk().stable()

    def draw(self, streams: Streams) -> list[Array]:
        place = _tied_down if self.tied else anchored
        paths = map(place, np.cumsum(self.var.draw(streams), axis=3), self.levels)
        return [path + common for path, common in zip(paths, self.common, strict=True)]


def _tied_down(paths: Array, level: Array) -> Array:
    """`paths` tilted to share each unit's first and last values of `level`."""
    paths, known = anchored(paths, level), ~np.isnan(level[0])
    first, last = known.argmax(axis=1), known.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    progress = ratio(np.arange(known.shape[1]) - first[:, None], (last - first)[:, None])
    end = (slice(None), np.arange(len(last)), last, None)
    return paths + progress * (level[end] - paths[end])
