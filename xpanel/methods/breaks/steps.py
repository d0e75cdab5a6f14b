r"""What step regressors at some dates would add to a regression.

With S the steps and e the response, both net of the model without them, the sum of squares falls by
the gain :math:`g_D' G_{DD}^{-1} g_D` at the dates D, where :math:`g = S'e` and :math:`G = S'S`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import PanelError, count
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import stack_columns, sum_units
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.linalg import inverse_root
from xpanel.transforms.projection import Projection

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
