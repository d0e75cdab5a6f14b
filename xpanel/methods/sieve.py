"""A sieve bootstrap: new panels from a pooled VAR of the error and the regressors' differences.

The VAR is bias-corrected, and its innovations are drawn a whole cross-section at a time, which
keeps the dependence between units. Common regressors, controls and missing cells stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import ONE, Array, ratio
from xpanel.formula.design import Design
from xpanel.formula.integrated import integrated_regressors
from xpanel.methods.core import autoregression as ar
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.effects import shared_by_all
from xpanel.transforms.linalg import inverse
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_means, varies_between_units

MAX_ORDER, BURN_IN, BIAS_STEPS = 4, 50, 30


class Sieve:
    """The process behind one slice of `design`, if its slopes are `params`."""

    def __init__(self, design: Design, params: Array) -> None:
        found = integrated_regressors(design).items()
        self.bases = {name: base for name, base in found if varies_between_units(base.level)}
        changes = [base.change for base in self.bases.values()]
        effects = [named.effect for named in design.effects]
        left = design.response_less(params[:, None])
        self.effects = left - Projection(design.mask, effects).residuals([left])[..., 0]
        self.effects = np.where(design.mask, self.effects, np.nan)

        length = design.periods.sum() / design.units.sum()
        self.order = int(np.clip(length // 8, 1, MAX_ORDER))
        usable = design.restricted(ar.with_lags(design.mask, changes, self.order))
        projection = Projection(usable.mask, effects or [shared_by_all(design.shape[1], [ONE])])
        lagged = projection.residuals(ar.lag_columns([left, *changes], self.order, design.shape[2]))
        lagged = np.asarray(lagged)[0].reshape(*design.shape[1:], -1, self.order + 1)
        now, before = lagged[..., 0], lagged[..., 1:].mT.reshape(*design.shape[1:], -1)
        df = usable.periods.sum() - projection.rank[0] - before.shape[-1]
        tau = ar.projection_lag_sums(projection, usable) / df
        self.matrices = _corrected_var(now, before, tau, np.array([1 - 2 / length]))
        self.innovations = (now - before @ self.matrices.T) * np.sqrt(usable.periods.sum() / df)
        self.known = np.asarray(usable.mask)[0]
        timed = any(effect.is_by_period for effect in effects)
        self.drifts = [
            self._drift(design, change, timed, at + 1) for at, change in enumerate(changes)
        ]

    def draw(self, streams: Sequence[np.random.Generator]) -> tuple[Array, dict[str, Array]]:
        """For each stream, the effects plus a new error, and new paths of the I(1) regressors."""
        (n_periods, size), order = self.innovations.shape[1:], self.order
        shocks = np.stack(
            [
                resample_periods(self.innovations, self.known, stream, BURN_IN + n_periods)
                for stream in streams
            ],
            axis=1,
        )
        series = np.concatenate([np.zeros((order, *shocks.shape[1:])), shocks])
        lags = self.matrices.reshape(size, order, size).transpose(1, 2, 0)
        for period in range(order, len(series)):
            for lag, matrix in enumerate(lags, start=1):
                series[period] += series[period - lag] @ matrix
        error, *changes = series[-n_periods:].transpose(3, 1, 2, 0)
        paths = {
            name: anchored(np.cumsum(change + drift, axis=2), np.asarray(base.level))
            for (name, base), change, drift in zip(
                self.bases.items(), changes, self.drifts, strict=True
            )
        }
        return self.effects + error, paths

    def _drift(self, design: Design, change: Array, timed: bool, place: int) -> Array:
        """The common mean of a difference, plus as much of each unit's own as is not noise."""
        known = design.units[..., None] & ~np.isnan(change)
        common = period_means(change, known) if timed else np.asarray(change)[known].mean()
        counts = np.asarray(known.sum(axis=2))
        own = ratio(np.asarray(stack_columns(known, [change - common])).sum(axis=(2, 3)), counts)
        size = self.matrices.shape[0]
        response = np.linalg.inv(np.eye(size) - self.matrices.reshape(size, -1, size).sum(axis=1))
        shocks = self.innovations[self.known] @ response[place]
        noise = np.mean(shocks**2) * np.mean(1 / counts[counts > 0])
        signal = np.sqrt(max(0, 1 - noise / max(np.mean(own[counts > 0] ** 2), 1e-300)))
        return np.nan_to_num(common) + signal * own[..., None]


def resample_periods(
    values: Array, known: Array, stream: np.random.Generator, length: int
) -> Array:
    """Draw periods of ``(unit, time, series)`` for all units at once: ``(period, unit, series)``.

    A unit that lacks the period drawn takes another of its own.
    """
    periods = stream.choice(np.flatnonzero(known.any(axis=0)), length)[:, None]
    units = np.arange(len(known))
    if not (found := known[units, periods]).all():
        own = np.argsort(~known, axis=1, kind="stable")
        others = own[units, (stream.random(found.shape) * known.sum(axis=1)).astype(int)]
        periods = np.where(found, periods, others)
    return values[units, periods]


def anchored(paths: Array, level: Array) -> Array:
    """`paths` moved to start where each unit's `level` does, and missing where it is."""
    first = (slice(None), np.arange(level.shape[1]), np.isnan(level[0]).argmin(axis=1), None)
    return np.where(np.isnan(level), np.nan, paths - paths[first] + level[first])


def _corrected_var(now: Array, before: Array, tau: Array, cap: Array) -> Array:
    now, before = now.reshape(-1, now.shape[-1]), before.reshape(-1, before.shape[-1])
    bread, cross = inverse(before.T @ before), before.T @ now
    matrices = ar.capped((bread @ cross).T[None], cap)[0]
    for _ in range(BIAS_STEPS):
        errors = now - before @ matrices[0].T
        bias = ar.lag_bias(matrices, tau)[0] @ (errors.T @ errors)
        matrices = ar.capped((bread @ (cross + bias)).T[None], cap)[0]
    return matrices[0]
