"""What step regressors at some dates would add to a regression.

With S the steps and e the response, both net of the model without them, the sum of squares falls by
the gain :math:`g_D' G_{DD}^{-1} g_D` at the dates D, where :math:`g = S'e` and :math:`G = S'S`.

The law of the largest gain when nothing breaks, from random signs on the scores.

Signs on the units' scores allow unequal slopes and any dynamics. Signs on the periods' scores,
those of the errors' AR(1) shocks, allow common shocks. The larger p-value counts. Bai and Perron's
tables do not hold, since the second moments of I(1) regressors do not grow evenly.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.replications import stream
from xpanel._utils.tuning import MAX_AR1_OF_COMMON_SHOCKS
from xpanel.covariance.autoregression import nickell_bias
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import stack_columns, sum_units
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.linalg import inverse_root
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import discounted_sums, interpolate_gaps

MAX_SETS = 100_000
_ENTRIES_AT_ONCE, _DATES_AT_ONCE = 2**20, 4
# A step of which the model leaves less than this share of the squared length adds nothing.
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Relation:
    """One slice's regression. `effects` include its regressors, and `shifting` are multiplied by
    a step. With `own`, each unit's coefficients on those columns shift too, under the null."""

    mask: Array
    effects: list[Effect]
    shifting: list[Array]
    own: list[Array]

    def step(self, position: int) -> Array:
        return 1.0 * (np.arange(self.mask.shape[2]) >= position)[None, None]


class Steps:
    """The steps of `relation` at the candidate `positions`, and some responses, net of the model.

    Attributes
    ----------
    columns : ``(unit, date, shifting column, time)``
    errors : ``(response, unit, date or 1, time)``
    """

    def __init__(self, relation: Relation, positions: Array, responses: Sequence[Array]) -> None:
        mask, q, n_dates = relation.mask, len(relation.shifting), len(positions)
        _, n_units, n_periods = mask.shape
        require_memory(
            FLOAT_BYTES * mask.size * n_dates * (q + 4 * len(responses) * bool(relation.own)),
            f"Trying {n_dates:,} dates for {n_units:,} units",
            "Let fewer slopes shift with on=, or raise trim.",
        )
        self.positions, self.mask = positions, mask[0]
        self.columns, errors = np.empty((n_units, n_dates, q, n_periods)), []
        size = 1 if relation.own else _DATES_AT_ONCE
        for start in range(0, n_dates, size):
            group = positions[start : start + size]
            if relation.own or not start:
                own = [column * relation.step(group[0]) for column in relation.own]
                shifts = [unit_specific(n_units, own)] if own else []
                projection = Projection(mask, relation.effects + shifts)
                errors.append(projection.residuals(responses)[0].transpose(2, 0, 1))
            raw = [z * relation.step(at) for at in group for z in relation.shifting]
            left = projection.residuals(raw)[0].mT
            self.columns[:, start : start + size] = left.reshape(n_units, -1, q, n_periods)
        self.df = int(mask.sum() - projection.rank[0])
        self.own_rank = projection.unit_rank.sum()
        self.errors = np.stack(errors, axis=2)
        stacked = self.columns.reshape(1, n_units, -1, n_periods)
        self._gram = sum_units(lambda block: sum(unit @ unit.T for unit in block[0]), stacked)
        squares = (stack_columns(mask, relation.shifting)[0] ** 2).sum(axis=0)
        sizes = squares[::-1].cumsum(axis=0)[::-1][positions].ravel()
        lost = np.diag(self._gram) <= _TOLERANCE**1.5 * sizes
        self._gram[lost] = self._gram[:, lost] = 0

    def by_unit(self, errors: Array) -> Array:
        """Each unit's part of g."""
        return np.vecdot(self.columns, errors[:, :, None]).reshape(len(errors), -1)

    def sets(self, dates: Array) -> Sets:
        """For the ``(set, break)`` indices of `positions` in `dates`."""
        q = self.columns.shape[2]
        places = (dates[..., None] * q + np.arange(q)).reshape(len(dates), -1)
        roots, ranks = inverse_root(self._gram[places[:, :, None], places[:, None]], _TOLERANCE)
        if not ranks.any():
            raise PanelError(
                "The model's effects absorb every shift. Let a slope shift, or drop the effect."
            )
        return Sets(dates, places, roots, int(ranks.max()))

    def fitted(self, sets: Sets, index: int, g: Array) -> Array:
        """What the steps of one set explain: ``(unit, 1, time)``."""
        root, places = sets.roots[index], sets.places[index]
        columns = self.columns.reshape(len(self.columns), -1, self.columns.shape[-1])
        return ((root @ root.T @ g[places]) @ columns[:, places])[:, None]


@dataclass(frozen=True)
class Sets:
    """Sets of equally many dates. `rank` is the number of coefficients that one of them adds."""

    dates: Array
    places: Array
    roots: Array
    rank: int

    def gains(self, g: Array) -> Array:
        return np.sum((g[self.places][:, None] @ self.roots) ** 2, axis=(1, 2))

    def largest(self, draws: Array) -> Array:
        """The largest gain for each row of `draws`, which stands in for g."""
        size = max(1, _ENTRIES_AT_ONCE // (len(draws) * self.places.shape[1]))
        draws, largest = np.ascontiguousarray(draws.T), np.zeros(len(draws))
        for start in range(0, len(self.places), size):
            part = slice(start, start + size)
            whitened = self.roots[part].mT @ draws[self.places[part]]
            largest = np.maximum(largest, np.einsum("skd,skd->sd", whitened, whitened).max(axis=0))
        return largest


def spaced_sets(n_dates: int, n_breaks: int, shortest: int) -> Array:
    """All sets of `n_breaks` among consecutive candidates that are `shortest` or more apart."""
    free = n_dates - (n_breaks - 1) * (shortest - 1)
    if (n_sets := math.comb(free, n_breaks)) > MAX_SETS:
        raise PanelError(
            f"There are {n_sets:,} ways to place {count(n_breaks, 'break')}, and the limit is "
            f"{MAX_SETS:,}. Allow fewer breaks, or raise trim."
        )
    return np.array(list(combinations(range(free), n_breaks))) + np.arange(n_breaks) * (
        shortest - 1
    )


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
    filled = interpolate_gaps(np.where(mask[:, None], errors, np.nan))
    known, filled = filled == filled, np.nan_to_num(filled)
    now, before = filled[:, date, 1:], filled[:, date, :-1] * known[:, date, 1:]
    root = float(ratio(np.vdot(now, before), np.vdot(before, before)))
    # Each coefficient of a unit's own biases that estimate down.
    root += nickell_bias(root, steps.own_rank + mask.any(axis=1).sum(), mask.sum())
    root = np.clip(root, -MAX_AR1_OF_COMMON_SHOCKS, MAX_AR1_OF_COMMON_SHOCKS)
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
