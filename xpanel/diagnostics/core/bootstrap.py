"""Panels without cointegration that keep the dependence between units (Westerlund 2007)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import ONE, Array, ratio
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.methods.core.autoregression import capped
from xpanel.methods.sieve import anchored, resample_periods
from xpanel.transforms.series import difference, shifts

BURN_IN = 20


class NullBootstrap:
    """Each unit's differences follow their own VAR, which has no term in levels.

    Its innovations are drawn a whole cross-section at a time, and missing cells are kept. A draw
    starts and ends where the data do. Given its ends, a walk's law is free of its drift, whereas an
    estimated drift would add its own error to every draw and make the tests over-reject.
    """

    def __init__(self, levels: list[Array], lags: int) -> None:
        self.levels = [np.asarray(level) for level in levels]
        changes = [difference(level) for level in self.levels]
        centred = [unit.about_its_mean(change, "c") for change in changes]
        lagged = [shifts(change, range(lags + 1))[1:] for change in centred]
        past = [each[lag] for lag in range(lags) for each in lagged]
        fits = [unit.fit_units([ONE, *past, change]) for change in centred]
        errors = [
            c - unit.fitted([ONE, *past], fit.params) for c, fit in zip(centred, fits, strict=True)
        ]
        self.known = unit.complete(errors)[0]
        spread = np.sqrt(ratio(fits[0].n, np.maximum(fits[0].df, 1)))[0, :, None, None]
        self.innovations = np.nan_to_num(np.stack(errors, axis=-1)[0]) * spread
        self.matrices = np.stack([fit.params[0, :, 1:] for fit in fits], axis=1)
        if lags:
            sizes = np.sqrt(
                np.stack([(fit.variance * _has_shocks(fit))[0] for fit in fits], axis=1)
            )
            self.matrices = capped(_shrunk(self.matrices, sizes, fits[0].n[0]), np.array(0.9))[0]

    def draw(self, streams: Sequence[np.random.Generator]) -> list[Array]:
        n_periods, size = self.innovations.shape[1:]
        draws = [
            resample_periods(self.innovations, self.known, s, BURN_IN + n_periods) for s in streams
        ]
        series = np.stack(draws, axis=-1)  # period, unit, series, draw
        for period in range(1, len(series)):
            for lag in range(min(period, self.matrices.shape[-1] // size)):
                series[period] += (
                    self.matrices[..., lag * size : (lag + 1) * size] @ series[period - lag - 1]
                )
        changes = series[BURN_IN:].transpose(2, 3, 1, 0)
        return list(map(_tied_down, np.cumsum(changes, axis=3), self.levels))


def _tied_down(paths: Array, level: Array) -> Array:
    """`paths` tilted to share each unit's first and last values of `level`."""
    paths, known = anchored(paths, level), ~np.isnan(level[0])
    first, last = known.argmax(axis=1), known.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    progress = ratio(np.arange(known.shape[1]) - first[:, None], (last - first)[:, None])
    end = (slice(None), np.arange(len(last)), last, None)
    return paths + progress * (level[end] - paths[end])


def _shrunk(matrices: Array, sizes: Array, n: Array) -> Array:
    """VAR(1) matrices less their bias, and with only the spread that chance does not explain.

    `sizes` are those of each unit's innovations. Summed over many units, either error would shift
    the statistics of every draw.
    """
    usable = (sizes > 0).all(axis=1)
    if not usable.any():
        return matrices
    scale = ratio(sizes[:, :, None], sizes[:, None, :])
    noise = 1 / np.maximum(n, 1)[:, None, None]
    plain = ratio(matrices, scale)
    plain = plain + noise * (np.eye(sizes.shape[1]) + 3 * plain)
    mean = plain[usable].mean(axis=0)
    signal = np.maximum(((plain - mean) ** 2 - noise)[usable].mean(axis=0), 0)
    shrunk = (mean + np.sqrt(signal / (signal + noise)) * (plain - mean)) * scale
    return np.where(usable[:, None, None], shrunk, matrices)


def _has_shocks(fit: unit.UnitFit) -> Array:
    """False where the others' past gives a series exactly, as that of x gives lag(x)."""
    return fit.ssr > 1e-12 * fit.ssr_with_first(0)
