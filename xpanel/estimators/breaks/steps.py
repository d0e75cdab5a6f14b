r"""What step regressors at candidate dates add to a regression, and whether chance explains it.

Let S be the step regressors and e the response, both net of the model without breaks. With steps at
the set of dates D, the sum of squares falls by the *gain*

.. math:: g_D' G_{DD}^{-1} g_D, \qquad g = S'e, \quad G = S'S

so no set of dates needs a regression of its own.

The null distribution of the largest gain comes from a wild bootstrap of the score g, with G fixed.
Random signs on the units' parts of g allow unequal slopes and any dynamics. Signs on the periods'
parts, those of the errors' AR(1) innovations, allow common shocks. The larger p-value counts. Bai
and Perron's tables do not hold, since the second moments of I(1) regressors do not grow evenly.

The parts are known. Their combination is ours, and rests on simulation and not on a theorem.
All here is for one slice, so most arrays have no batch axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count
from xpanel._utils.replications import stream
from xpanel.covariance.autoregression import nickell_bias
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import stack_columns, sum_units
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.linalg import inverse_sqrt
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import discounted_sums, interpolate_gaps

# Limits on time and on the size of temporary arrays.
MAX_SETS = 100_000
_ENTRIES_AT_ONCE = 2**20
_DATES_AT_ONCE = 4

# Rounding tolerances, as shares of a squared length: for a step that other steps explain, and for
# one that the model without breaks explains.
_COLLINEAR = 1e-12
_ABSORBED = _COLLINEAR**1.5
# A draw that is this close to the observed statistic, relatively, is a tie and counts against it.
_TIE = 1e-9


@dataclass(frozen=True)
class NullModel:
    """The regression without the break that is looked for. Arrays are ``(1, unit, time)``.

    Attributes
    ----------
    effects
        All that is projected out. The last holds the regressors.
    shifting
        The columns whose common coefficients shift at a break.
    unit_shifting
        The columns on which each unit has a shift of its own. These shifts are not tested: they
        belong to the null model, which therefore differs from one candidate date to the next.
    """

    mask: Array
    effects: list[Effect]
    shifting: list[Array]
    unit_shifting: list[Array]

    def step(self, position: int) -> Array:
        """The dummy that is one from this period on."""
        return 1.0 * (np.arange(self.mask.shape[2]) >= position)[None, None]

    def projection(self, position: int) -> Projection:
        """The projection of the null model for a break in this period."""
        columns = [column * self.step(position) for column in self.unit_shifting]
        unit_shifts = [unit_specific(self.mask.shape[1], columns)] if columns else []
        return Projection(self.mask, self.effects + unit_shifts)


@dataclass(frozen=True)
class DateSets:
    """Sets of equally many dates, with what it takes to find their gains.

    Attributes
    ----------
    dates : ``(set, break)``
        Indices of `Steps.positions`.
    places : ``(set, coefficient)``
        Each set's entries of g.
    whiten : ``(set, coefficient, coefficient)``
        A square root of :math:`G_{DD}^{-1}`.
    rank
        The number of coefficients that a set adds.
    """

    dates: Array
    places: Array
    whiten: Array
    rank: int

    def gains(self, g: Array) -> Array:
        """The fall in the sum of squares with each set."""
        return np.sum((g[self.places][:, None] @ self.whiten) ** 2, axis=(1, 2))

    def largest_gains(self, draws: Array) -> Array:
        """The largest gain for each row of `draws`, which stands in for g."""
        # A few sets at a time, since all sets times all draws may not fit in memory.
        size = max(1, _ENTRIES_AT_ONCE // (len(draws) * self.places.shape[1]))
        largest = np.zeros(len(draws))
        by_entry = np.ascontiguousarray(draws.T)
        for start in range(0, len(self.places), size):
            part = slice(start, start + size)
            whitened = self.whiten[part].mT @ by_entry[self.places[part]]
            largest = np.maximum(largest, np.einsum("skd,skd->sd", whitened, whitened).max(axis=0))
        return largest


class Steps:
    """The step regressors at the candidate `positions`, and some responses, net of the null model.

    Attributes
    ----------
    columns : ``(unit, date, shifting column, time)``
        S.
    errors : ``(response, unit, date or 1, time)``
        e. It depends on the date only if the units have shifts of their own.
    df, own_rank
        The null model's residual degrees of freedom, and its coefficients that belong to one unit.
    """

    def __init__(self, model: NullModel, positions: Array, responses: Sequence[Array]) -> None:
        mask, q, n_dates = model.mask, len(model.shifting), len(positions)
        _, n_units, n_periods = mask.shape
        model_per_date = bool(model.unit_shifting)
        columns_per_date = q + 4 * len(responses) if model_per_date else q
        require_memory(
            FLOAT_BYTES * (mask.size * n_dates * columns_per_date + (n_dates * q) ** 2),  # S and G
            f"Trying {n_dates:,} dates for {n_units:,} units",
            "Let fewer slopes shift with on=, or raise trim.",
        )
        self.positions, self.mask = positions, mask[0]

        # Filled a few dates at a time, so that S is held only once.
        self.columns = np.empty((n_units, n_dates, q, n_periods))
        errors = []
        size = 1 if model_per_date else _DATES_AT_ONCE
        for start in range(0, n_dates, size):
            group = positions[start : start + size]
            if model_per_date or start == 0:
                projection = model.projection(group[0])
                errors.append(projection.residuals(responses)[0].transpose(2, 0, 1))
            raw = [z * model.step(at) for at in group for z in model.shifting]
            net = projection.residuals(raw)[0].mT
            self.columns[:, start : start + size] = net.reshape(n_units, -1, q, n_periods)
        self.errors = np.stack(errors, axis=2)
        self.df = int(mask.sum() - projection.rank[0])
        self.own_rank = projection.unit_rank.sum()

        stacked = self.columns.reshape(1, n_units, -1, n_periods)
        self._gram = sum_units(lambda block: sum(unit @ unit.T for unit in block[0]), stacked)
        squares_by_period = (stack_columns(mask, model.shifting)[0] ** 2).sum(axis=0)
        raw_squares = squares_by_period[::-1].cumsum(axis=0)[::-1][positions].ravel()
        absorbed = np.diag(self._gram) <= _ABSORBED * raw_squares
        self._gram[absorbed] = self._gram[:, absorbed] = 0

    def unit_scores(self, errors: Array) -> Array:
        """Each unit's part of g, ``(unit, date x shifting column)``."""
        return np.vecdot(self.columns, errors[:, :, None]).reshape(len(errors), -1)

    def period_scores(self, errors: Array, date: int = 0) -> Array:
        """Each period's part of g, ``(time, date x shifting column)``.

        The errors are taken as AR(1), with the coefficient of those at this `date`. An innovation
        lingers in later errors, so it multiplies the discounted sum of the later steps.
        """
        mask = self.mask
        filled = interpolate_gaps(np.where(mask[:, None], errors, np.nan))
        known, filled = ~np.isnan(filled), np.nan_to_num(filled)
        now, before = filled[:, date, 1:], filled[:, date, :-1] * known[:, date, 1:]
        ar1 = ratio(np.vdot(now, before), np.vdot(before, before))
        # Each coefficient of a unit's own biases that estimate down.
        ar1 = ar1 + nickell_bias(ar1, self.own_rank + mask.any(axis=1).sum(), mask.sum())
        ar1 = np.clip(ar1, -tuning.MAX_AR1_OF_COMMON_SHOCKS, tuning.MAX_AR1_OF_COMMON_SHOCKS)
        innovations = filled.copy()
        innovations[..., 1:] -= ar1 * filled[..., :-1] * known[..., 1:]

        def block_sums(columns: Array, innovations: Array) -> Array:
            rows = columns.reshape(-1, columns.shape[-1])
            ahead = discounted_sums(rows, np.full((1, 1), ar1), ahead=True).reshape(columns.shape)
            innovations = np.broadcast_to(innovations, ahead[..., 0, :].shape)
            return np.einsum("budct,budt->dct", ahead, innovations)

        scores = sum_units(block_sums, self.columns[None], innovations[None])
        # Residuals are smaller than errors, which matters when each unit has many coefficients.
        inflation = np.sqrt(mask.sum() / (mask.sum() - self.own_rank))
        return scores.reshape(-1, mask.shape[1]).T * inflation

    def date_sets(self, n_breaks: int, shortest: int) -> DateSets:
        """All sets of `n_breaks` candidates that are at least `shortest` periods apart."""
        dates = _spaced_combinations(len(self.positions), n_breaks, shortest)
        q = self.columns.shape[2]
        places = (dates[..., None] * q + np.arange(q)).reshape(len(dates), -1)
        whiten, ranks = inverse_sqrt(self._gram[places[:, :, None], places[:, None]], _COLLINEAR)
        if not ranks.any():
            raise PanelError(
                "The model's effects absorb every shift. Let a slope shift, or drop the effect."
            )
        return DateSets(dates, places, whiten, int(ranks.max()))

    def fitted(self, sets: DateSets, index: int, g: Array) -> Array:
        """What the steps of one set explain, :math:`S_D G_{DD}^{-1} g_D`: ``(unit, 1, time)``."""
        whiten, places = sets.whiten[index], sets.places[index]
        columns = self.columns.reshape(len(self.columns), -1, self.columns.shape[-1])
        return ((whiten @ whiten.T @ g[places]) @ columns[:, places])[:, None]

    def null_gain(self, errors: Array, single_dates: DateSets) -> float:
        """The mean gain per coefficient if nothing breaks: the variance of white-noise errors.

        It is the largest of that variance and what the units' and the periods' scores imply.
        """
        estimates = [np.sum(errors**2) / (errors.shape[1] * self.df)]
        for scores in (self.unit_scores(errors), self.period_scores(errors)):
            whitened = single_dates.whiten.mT @ scores.T[single_dates.places]
            estimates.append(np.sum(whitened**2) / (len(whitened) * single_dates.rank))
        return float(max(estimates))


def require_few_sets(n_dates: int, n_breaks: int, shortest: int) -> None:
    """Refuse a search with too many `_spaced_combinations`. That needs none of its arrays."""
    n_sets = math.comb(n_dates - (n_breaks - 1) * (shortest - 1), n_breaks)
    if n_sets > MAX_SETS:
        raise PanelError(
            f"There are {n_sets:,} ways to place {count(n_breaks, 'break')}, and the limit is "
            f"{MAX_SETS:,}. Allow fewer breaks, or raise trim."
        )


def _spaced_combinations(n_dates: int, n_breaks: int, shortest: int) -> Array:
    """All sets of `n_breaks` among consecutive candidates that are `shortest` or more apart."""
    # Choose among fewer candidates, and then put back the least distance between them.
    n_free = n_dates - (n_breaks - 1) * (shortest - 1)
    offsets = np.arange(n_breaks) * (shortest - 1)
    return np.array(list(combinations(range(n_free), n_breaks))) + offsets


class RandomSigns(NamedTuple):
    """The bootstrap's signs: ``(draw, unit)``, or None with few units, and ``(draw, time)``."""

    units: Array | None
    periods: Array

    @classmethod
    def draw(cls, n_draws: int, seed: int, mask: Array, order: Array) -> RandomSigns:
        """For the sample's span and its units, in an `order` that does not depend on the data's."""
        used, seen = np.asarray(mask.any(axis=1)), np.asarray(mask.any(axis=0))
        units, periods = np.zeros((n_draws, len(used))), np.zeros((n_draws, len(seen)))
        ordered = np.flatnonzero(used)[order]
        units[:, ordered] = stream(seed, 0).choice([-1.0, 1.0], (n_draws, len(ordered)))
        span = np.arange(seen.argmax(), len(seen) - seen[::-1].argmax())
        periods[:, span] = stream(seed, 1).choice([-1.0, 1.0], (n_draws, len(span)))
        return cls(units if len(ordered) >= tuning.FEWEST_UNITS_FOR_SIGNS else None, periods)


def bootstrap_pvalues(
    steps: Steps, errors: Array, candidates: Sequence[DateSets], signs: RandomSigns
) -> Array:
    """The p-values of supF for each of `candidates`, and last that of UDmax, the largest supF."""

    def statistics(draws: Array) -> Array:
        sup_f = np.array([sets.largest_gains(draws) / sets.rank for sets in candidates])
        return np.vstack([sup_f, sup_f.max(axis=0)])

    unit_scores = steps.unit_scores(errors)
    g = unit_scores.sum(axis=0)
    observed = statistics(g[None])
    best_sets = candidates[int(observed[:-1].argmax())]
    best = int(best_sets.gains(g).argmax())
    date = best_sets.dates[best, 0] % errors.shape[1]

    distributions = []
    if signs.units is None:
        pilot = statistics(signs.periods @ steps.period_scores(errors, date))
    else:
        pilot = statistics(signs.units @ unit_scores)
        distributions.append(pilot)

    # A real break left in the errors would pass for persistence, and one taken out of errors that
    # have none would shrink them. So only what chance cannot explain is taken out.
    by_chance = np.sqrt(np.quantile(pilot[-1], 0.95) / max(observed[-1, 0], 1e-300))
    kept = min(1.0, tuning.BREAK_LEFT_IN_RESIDUALS * by_chance)
    errors = errors - (1 - kept) * steps.fitted(best_sets, best, g)
    distributions.append(statistics(signs.periods @ steps.period_scores(errors, date)))

    exceedances = [(draws >= observed * (1 - _TIE)).sum(axis=1) for draws in distributions]
    return (1 + np.max(exceedances, axis=0)) / (1 + len(signs.periods))
