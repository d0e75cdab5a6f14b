"""Panels without cointegration that keep the dependence between units (Westerlund 2007)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import ONE, Array
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.methods.core.autoregression import capped
from xpanel.methods.sieve import anchored, resample_periods
from xpanel.transforms.series import difference, shifts

BURN_IN = 20


class NullBootstrap:
    """Each unit's differences follow their own VAR, which has no term in levels.

    Its innovations are drawn a whole cross-section at a time. Drifts and missing cells are kept.
    """

    def __init__(self, levels: list[Array], lags: int) -> None:
        self.levels = [np.asarray(level) for level in levels]
        changes = [difference(level) for level in self.levels]
        centred = [unit.about_its_mean(change, "c") for change in changes]
        self.drifts = [
            np.nan_to_num(np.fmax.reduce(a - b, axis=2, keepdims=True))
            for a, b in zip(changes, centred, strict=True)
        ]
        lagged = [shifts(change, range(lags + 1))[1:] for change in centred]
        past = [each[lag] for lag in range(lags) for each in lagged]
        fits = [unit.fit_units([ONE, *past, change]) for change in centred]
        errors = [
            c - unit.fitted([ONE, *past], fit.params) for c, fit in zip(centred, fits, strict=True)
        ]
        self.known = unit.complete(errors)[0]
        self.innovations = np.nan_to_num(np.stack(errors, axis=-1)[0])
        self.matrices = np.stack([fit.params[0, :, 1:] for fit in fits], axis=1)
        if lags:
            self.matrices = capped(self.matrices, np.array(0.9))[0]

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
        paths = [
            np.cumsum(change + drift, axis=2)
            for change, drift in zip(changes, self.drifts, strict=True)
        ]
        return [anchored(path, level) for path, level in zip(paths, self.levels, strict=True)]
