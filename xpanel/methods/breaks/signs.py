"""The law of the largest gain when nothing breaks, from random signs on the scores.

Signs on the units' scores allow unequal slopes and any dynamics. Signs on the periods' scores,
those of the errors' AR(1) shocks, allow common shocks. The larger p-value counts. Bai and Perron's
tables do not hold, since the second moments of I(1) regressors do not grow evenly.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array, ratio
from xpanel.inference.robust import MAX_PERSISTENCE
from xpanel.methods.breaks.steps import Sets, Steps
from xpanel.repeats import stream
from xpanel.transforms.blocks import sum_units
from xpanel.transforms.series import bridged, discounted_sums

# With fewer units, their signs have too few patterns to reach a small p-value.
FEWEST_UNITS = 8


class Signs(NamedTuple):
    """``(draw, unit)`` and ``(draw, time)``."""

    units: Array | None
    periods: Array

    @classmethod
    def deal(cls, draws: int, seed: int, mask: Array, order: Array) -> Signs:
        """To the units in this `order`, and to the periods of the sample."""
        used, seen = mask.any(axis=1), mask.any(axis=0)
        units, periods = np.zeros((draws, len(used))), np.zeros((draws, len(seen)))
        dealt = np.flatnonzero(used)[order]
        units[:, dealt] = stream(seed, 0).choice([-1.0, 1.0], (draws, len(dealt)))
        span = np.arange(seen.argmax(), len(seen) - seen[::-1].argmax())
        periods[:, span] = stream(seed, 1).choice([-1.0, 1.0], (draws, len(span)))
        return cls(units if len(dealt) >= FEWEST_UNITS else None, periods)


def pvalues(steps: Steps, errors: Array, families: Sequence[Sets], signs: Signs) -> Array:
    """For the largest gain in each of `families`, and last for the largest per break of all."""

    def largest(draws: Array) -> Array:
        each = np.array([sets.largest(draws) / sets.rank for sets in families])
        return np.vstack([each, each.max(axis=0)])

    by_unit = steps.by_unit(errors)
    g = by_unit.sum(axis=0)
    observed = largest(g[None])
    winner = families[int(observed[:-1].argmax())]
    best = int(winner.gains(g).argmax())
    date = winner.dates[best, 0] % errors.shape[1]
    if signs.units is None:
        laws = []
        rough = largest(signs.periods @ period_scores(steps, errors, date))
    else:
        rough = largest(signs.units @ by_unit)
        laws = [rough]
    # A real break left in the errors would pass for persistence, and one taken out of errors that
    # have none would shrink them. So only what chance cannot explain is taken out.
    kept = min(1.0, 2 * np.sqrt(np.quantile(rough[-1], 0.95) / max(observed[-1, 0], 1e-300)))
    errors = errors - (1 - kept) * steps.fitted(winner, best, g)
    laws.append(largest(signs.periods @ period_scores(steps, errors, date)))
    exceedances = np.max([(law >= observed * (1 - 1e-9)).sum(axis=1) for law in laws], axis=0)
    return (1 + exceedances) / (1 + len(signs.periods))


def period_scores(steps: Steps, errors: Array, date: int = 0) -> Array:
    """Each period's part of g: its shocks, times all that they go on to meet in the steps."""
    mask = steps.mask
    filled = bridged(np.where(mask[:, None], errors, np.nan))
    known, filled = filled == filled, np.nan_to_num(filled)
    now, before = filled[:, date, 1:], filled[:, date, :-1] * known[:, date, 1:]
    root = float(ratio(np.vdot(now, before), np.vdot(before, before)))
    # Each coefficient of a unit's own biases that estimate down.
    root += (1 + root) * (steps.own_rank + mask.any(axis=1).sum()) / mask.sum()
    root = np.clip(root, -MAX_PERSISTENCE, MAX_PERSISTENCE)
    shocks = filled.copy()
    shocks[..., 1:] -= root * filled[..., :-1] * known[..., 1:]

    def sums(columns: Array, shocks: Array) -> Array:
        rows = columns.reshape(-1, columns.shape[-1])
        ahead = discounted_sums(rows, np.full((1, 1), root), ahead=True).reshape(columns.shape)
        return np.einsum("budct,budt->dct", ahead, np.broadcast_to(shocks, ahead[..., 0, :].shape))

    scores = sum_units(sums, steps.columns[None], shocks[None]).reshape(-1, mask.shape[1]).T
    # Residuals are smaller than errors, which matters when each unit has many coefficients.
    return scores * np.sqrt(mask.sum() / (mask.sum() - steps.own_rank))


def noise(steps: Steps, errors: Array, single: Sets) -> float:
    """The mean gain per coefficient that chance gives: the errors' variance, if they are white."""
    levels = [np.sum(errors**2) / (errors.shape[1] * steps.df)]
    for scores in (steps.by_unit(errors), period_scores(steps, errors)):
        whitened = single.roots.mT @ scores.T[single.places]
        levels.append(np.sum(whitened**2) / (len(whitened) * single.rank))
    return float(max(levels))
