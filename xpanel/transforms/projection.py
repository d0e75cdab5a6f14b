r"""The within transformation: one exact least-squares projection that removes every effect.

Write a variable :math:`v`, on the observed cells of a panel, as

.. math:: v = Z a + P \theta + G \gamma + C \delta + \tilde v,

where the residual :math:`\tilde v` is orthogonal to four sets of nuisance columns:

=====  =========  ====================================================  ==================
Stage  Columns    Their coefficients are specific to                    Solved by
=====  =========  ====================================================  ==================
1      :math:`Z`  a unit: intercepts, trends, leads and lags            `UnitColumns`
2      :math:`P`  a period in a group of units; the largest such set    `PeriodEffects`
3      :math:`G`  any other level: group trends, more period effects    `SharedEffects`, or
                                                                        `CrossedPeriods`
4      :math:`C`  nothing: one coefficient serves the whole panel       `CommonColumns`
=====  =========  ====================================================  ==================

By the Frisch-Waugh-Lovell theorem the joint regression can be taken one set at a time, provided
that each set is first cleared of the earlier ones. Let :math:`M_k` be the residual maker of the
first :math:`k` sets, with :math:`M_0 = I`, and let :math:`D` be the columns of stage :math:`k`.
That stage solves

.. math:: (D' M_{k-1} D) b = D' M_{k-1} v, \qquad M_k v = M_{k-1} v - M_{k-1} D b.

So :math:`\tilde v = M_4 v` is the residual of the regression with every dummy written out, balanced
or not. The coefficients of the earlier stages are then those of :math:`v - D b`: what they were for
:math:`v`, less what they are for :math:`D b`. Sets may overlap, as unit and time effects do in the
constant; each stage then takes a generalised inverse, and counts its rank.

:math:`M_1` is block diagonal, with one block :math:`M_i` for each unit. Every normal equation is
therefore a sum over units of small matrices, which `blocks` adds up; no dummy is ever formed.

With weights, all inner products are weighted. A unit's weight cancels in its own regression and
enters only the sums over units. Weights that vary within a unit enter as `scale`, their square
root, which multiplies every column.

Variables have axes ``(batch, unit, time)``, and several of them ``(batch, unit, time, column)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils import lazy
from xpanel._utils.arrays import Array, diagonal
from xpanel.transforms.blocks import gather_units, map_units, stack_columns, sum_units
from xpanel.transforms.effects import Effect, by_period, unit_specific
from xpanel.transforms.linalg import inverse_sqrt, remove_span, triangle_rank
from xpanel.transforms.period_effects import PeriodEffects
from xpanel.transforms.series import period_counts
from xpanel.transforms.shared_effects import (
    CrossedPeriods,
    ResidualMaker,
    SharedEffects,
    is_worth_iterating,
)
from xpanel.transforms.unit_columns import UnitColumns, less_period_effects, scaled, unscaled

# Stage 4 scales its columns to unit length, so this is the squared share of one that must be left.
_COMMON_RANK_TOLERANCE = 1e-11
# Up to this variance inflation factor, the normal equations lose too few digits to matter.
_HARMLESS_INFLATION = 100

# A function of a block of units, and its arguments for all units, as `map_units` takes them.
Deferred = tuple[Callable[..., Array], list[Any]]


class Decomposition(NamedTuple):
    """The regression of some columns on the effects.

    Attributes
    ----------
    residuals : ``(batch, unit, time, column)``
    coefficients : dict of ``(batch, level, the effect's column, column)``
        For each reported effect, by its position among the effects. Where effects overlap these
        are one of many solutions; only their sums are identified.
    """

    residuals: Array
    coefficients: dict[int, Array]


class Projection:
    """The least-squares projection off `effects`, on the cells in `mask`.

    Making one factors the normal equations of each stage. `residuals` then applies them to any
    number of variables.

    Parameters
    ----------
    mask : ``(batch, unit, time)``
        The cells of the sample.
    effects : sequence of Effect
        In any order. Each goes to the stage that suits it.
    weights : ``(batch, unit)``, or the shape of `mask` and without zeros
        For weighted least squares. Residuals are not multiplied by them.
    n_reported : int
        The coefficients of the first `n_reported` effects are kept.
    columns : sequence of ``(batch, unit, time)``
        The variables that will be projected, if they are known. Passing the very same list to
        `residuals` afterwards saves one pass over the data.

    Attributes
    ----------
    unit_rank : ``(batch, unit)``
        The rank of each unit's own columns.
    period_rank, rank : ``(batch,)``
        The degrees of freedom that stage 2 takes, and that all four take.
    """

    def __init__(
        self,
        mask: Array,
        effects: Sequence[Effect],
        weights: Array | None = None,
        n_reported: int = 0,
        columns: Sequence[Array] = (),
    ) -> None:
        self.mask = mask
        self.effects = list(effects)
        self._stages = _EffectsByStage.of(effects)
        self._n_reported = n_reported
        self._reported_own = {
            place: effect
            for place, effect in enumerate(self.effects[:n_reported])
            if effect.is_unit_specific
        }
        # The reported effects come first, and so do their coefficients among a unit's own.
        self._n_own_coefficients = sum(each.n_per_group for each in self._reported_own.values())

        self._scale: Array | None = None
        if weights is not None and weights.ndim == 3:
            self._scale = np.sqrt(weights)
            weights = None
        self.weights = np.ones((1, mask.shape[1])) if weights is None else weights

        # Stages 1 and 2. In a balanced panel, what all units or slices share is worked out once.
        self._compact_mask = _compacted(mask) if self._scale is None else mask
        self._units = UnitColumns(self._compact_mask, self._stages.own, self._scale)
        self._periods: PeriodEffects | None = None
        self.period_rank = np.zeros(len(mask), int)
        self._known_columns = columns or None
        self._known_regression: tuple[Array, Array] | None = None
        if self._stages.periods is not None:
            known = self._broadcast(columns) if columns else []
            self._periods = PeriodEffects(
                self._stages.periods, self._units, self.weights, known, len(mask)
            )
            self.period_rank += self._periods.rank
            unit_rank = self._periods.unit_rank
        elif columns and self._units.is_basis_costly and not lazy.is_lazy(mask):
            # The regression yields the ranks too, so the units' bases need never be formed.
            residuals, coefficients, unit_rank = self._units.regress(
                self._broadcast(columns), self._n_own_coefficients
            )
            self._known_regression = residuals, coefficients
        else:
            unit_rank = gather_units(triangle_rank, self._units.triangle)
        self.unit_rank = np.broadcast_to(unit_rank, mask.shape[:2])
        self.rank = self.unit_rank.sum(axis=1) + self.period_rank

        # Stage 3.
        self._shared: SharedEffects | CrossedPeriods | None = None
        if self._stages.shared:
            self._shared = self._choose_third_stage(self._stages.shared)
            self.rank = self.rank + self._shared.rank

        # Stage 4. Until it is set, `decompose` applies the first three stages alone.
        self._common: CommonColumns | None = None
        common = [column for effect in self._stages.common for column in effect.columns]
        if common:
            self._common = CommonColumns(
                common, self.decompose(common), mask, self.weights, self._scale
            )
            self.rank = self.rank + self._common.rank

    def residuals(self, columns: Sequence[Array]) -> Array:
        """What the effects leave of `columns`: ``(batch, unit, time, column)``, 0 off the mask."""
        return self.decompose(columns).residuals

    def decompose(self, columns: Sequence[Array]) -> Decomposition:
        """The residuals of `columns`, and their coefficients on the reported effects."""
        within = self._first_two_stages(columns)
        return self._fourth_stage(self._third_stage(within))

    def coefficients(self, values: Array) -> list[Array]:
        """One variable's coefficients on each reported effect: ``(batch, level, its column)``."""
        if not self._n_reported:
            return []
        coefficients = self.decompose([values]).coefficients
        return [np.asarray(coefficients[place][..., 0]) for place in range(self._n_reported)]

    def through_linked_effects(self, values: Array) -> Array:
        """`values`, ``(batch, unit, time, column)``, after stages 2 to 4 but not stage 1.

        A unit's own regression makes its slopes a weighted sum of the response. Given those
        weights, this returns the weights of the same slopes in the joint regression, where the
        effects that link units make them depend on the other units' data too.
        """
        if self._periods is not None:
            theta = self._periods.solve_from_residuals(values)
            zeros = [np.broadcast_to(0.0, self.mask.shape)] * values.shape[-1]
            minus_fitted, arguments = self._residuals_given(zeros, theta)
            values = values + map_units(minus_fitted, *arguments)
        after_third = self._third_stage(Decomposition(values, {}))
        return self._fourth_stage(after_third, are_residuals=False).residuals

    def deferred(self, columns: Sequence[Array]) -> Deferred:
        """`residuals` as a function of a block of units, and its arguments for all units.

        Many columns, such as lags that share their memory, are then never all held at once. Stages
        3 and 4 need all units' residuals, so with them nothing is saved.
        """
        if self._shared is not None or self._common is not None:
            return np.asarray, [self.residuals(columns)]
        columns = self._broadcast(columns)
        return self._residuals_given(columns, self._period_effects_of(columns))

    def unit_lag_sums(self) -> Array:
        r"""The sums of the diagonals of the units' hat matrices, ``(batch, lag)``.

        With :math:`H_i = Q_i Q_i'` the projection on unit :math:`i`'s own columns, the entry at lag
        :math:`k` is :math:`\sum_i \sum_t H_{i,t,t+k}`. That is a sum of the lagged cross-products
        of the columns of :math:`Q_i`, which the FFT gives for all lags at once.
        """
        n_periods = self.mask.shape[2]

        def periodogram(basis: Array, mask: Array) -> Array:
            # Padding to twice the length keeps the lags from wrapping round.
            spectrum = np.abs(np.fft.rfft(basis.mT, 2 * n_periods)) ** 2
            units_per_basis = mask.shape[1] / basis.shape[1]
            return spectrum.sum(axis=(1, 2)) * units_per_basis

        sums = np.fft.irfft(sum_units(periodogram, self._units.basis, self.mask))[:, :n_periods]
        return np.broadcast_to(sums, (len(self.mask), n_periods))

    def _first_two_stages(self, columns: Sequence[Array]) -> Decomposition:
        r"""Solve for the period effects, then regress :math:`v_i - \theta` on each unit's own."""
        are_known = columns is self._known_columns
        columns = self._broadcast(columns)
        if are_known and self._periods is not None:
            theta = self._periods.initial_effects
        else:
            theta = self._period_effects_of(columns)
        if are_known and self._known_regression is not None:
            residuals, own = self._known_regression
            self._known_regression = None  # so that the caller alone keeps the residuals alive
        else:
            residuals, own, *_ = self._units.regress(
                columns, self._n_own_coefficients, theta, self._period_groups
            )

        coefficients = {}
        start = 0
        for place, effect in self._reported_own.items():
            part = own[:, :, start : start + effect.n_per_group]
            start += effect.n_per_group
            if (np.diff(effect.groups) < 0).any():  # the levels are not in the order of the units
                part = np.asarray(part)[:, np.argsort(effect.groups)]
            coefficients[place] = part.reshape(len(part), -1, len(effect.columns), len(columns))
        if self._periods is not None and theta is not None:
            by_level = theta.reshape(len(theta), -1, 1, len(columns))
            coefficients |= self._reported([self._periods.effect], [by_level])
        return Decomposition(residuals, coefficients)

    def _residuals_given(self, columns: list[Array], theta: Array | None) -> Deferred:
        r""":math:`M_i (v_i - \theta)` for given period effects, as a function of a block."""

        def residuals(
            basis: Array, mask: Array, columns: list[Array], groups: Array, scale: Array | None
        ) -> Array:
            values = scaled(less_period_effects(mask, columns, theta, groups), scale)
            return unscaled(remove_span(basis, values), scale)

        basis = self._units.basis
        return residuals, [basis, self._compact_mask, columns, self._period_groups, self._scale]

    def _third_stage(self, earlier: Decomposition) -> Decomposition:
        r"""Solve for :math:`\gamma`, and subtract :math:`M_2 G \gamma`."""
        if self._shared is None:
            return earlier
        residuals, coefficients = earlier
        for _ in range(self._shared.rounds):
            gamma = self._shared.solve(self._times_cell_weights(residuals))
            fitted = self._first_two_stages(_as_columns(self._shared.fitted(gamma)))
            residuals = residuals - fitted.residuals
            changes = {place: -each for place, each in fitted.coefficients.items()}
            changes |= self._reported(self._shared.effects, self._shared.by_effect(gamma))
            coefficients = {
                place: coefficients.get(place, 0) + change for place, change in changes.items()
            }
        return Decomposition(residuals, coefficients)

    def _fourth_stage(self, earlier: Decomposition, are_residuals: bool = True) -> Decomposition:
        r"""Solve for :math:`\delta`, and subtract :math:`M_3 C \delta`."""
        if self._common is None:
            return earlier
        residuals = earlier.residuals
        delta = np.zeros(())
        for _ in range(self._common.rounds):
            step = self._common.solve(self._times_cell_weights(residuals), are_residuals)
            residuals = self._common.remove(residuals, step)
            delta = delta + step
        of_common = self._common.partialled.coefficients
        coefficients = {
            place: each - of_common[place] @ delta[:, None]
            for place, each in earlier.coefficients.items()
        }
        ends = np.cumsum([len(effect.columns) for effect in self._stages.common])
        coefficients |= self._reported(self._stages.common, np.split(delta[:, None], ends[:-1], 2))
        return Decomposition(residuals, coefficients)

    def _choose_third_stage(self, effects: list[Effect]) -> SharedEffects | CrossedPeriods:
        """Conjugate gradients for one large set of period effects; otherwise a direct solution."""
        weights = np.broadcast_to(self.weights, self.mask.shape[:2])
        scale = self._scale
        direct = partial(
            SharedEffects, effects, self.mask, weights, self._units.basis, self._periods, scale
        )
        if not is_worth_iterating(effects, self.mask):
            return direct()
        cell_weights = self.mask if scale is None else self.mask * scale**2
        return CrossedPeriods(
            effects[0], cell_weights, weights, self._weighted_within, self._null_space, direct
        )

    def _weighted_within(self, values: Array) -> Array:
        """:math:`M_2` times `values`, times the weights of cells."""
        columns = _as_columns(values)
        residuals, arguments = self._residuals_given(columns, self._period_effects_of(columns))
        return self._times_cell_weights(map_units(residuals, *arguments))

    def _null_space(self, occurs: Array) -> tuple[ResidualMaker, Array]:
        """The combinations of a second set of period effects that stages 1 and 2 surely absorb.

        They are any path in time that all groups share, and in each group any multiple of a column
        that all units have as their own, such as the intercept or a trend. Removing them from a
        ``(batch, group, time)`` array is itself a two-way projection, on the levels in `occurs`.
        Returns that projection and its rank.
        """
        _, n_groups, n_periods = occurs.shape
        own = [effect for effect in self._stages.own if effect.cells is None]
        paths = [column for effect in own for column in effect.columns if column.shape[1] == 1]
        by_group = [unit_specific(n_groups, paths)] if paths else []
        projection = Projection(occurs, [*by_group, by_period(n_groups, n_periods)])
        return lambda values: projection.residuals(_as_columns(values)), projection.rank

    @property
    def _period_groups(self) -> Array | None:
        return None if self._periods is None else self._periods.groups

    def _period_effects_of(self, columns: list[Array]) -> Array | None:
        return None if self._periods is None else self._periods.solve(columns)

    def _times_cell_weights(self, values: Array) -> Array:
        """The weights of units are not among these: each stage applies them itself."""
        return values if self._scale is None else map_units(scaled, values, self._scale**2)

    def _broadcast(self, columns: Sequence[Array]) -> list[Array]:
        """With the first column at full size, so that results are so even if the mask is not."""
        return [np.broadcast_to(columns[0], self.mask.shape), *columns[1:]]

    def _reported(self, effects: Sequence[Effect], values: Sequence[Array]) -> dict[int, Array]:
        """The `values` of those of `effects` that are reported, by their position among all."""
        given = dict(zip(map(id, effects), values, strict=True))
        wanted = enumerate(self.effects[: self._n_reported])
        return {place: given[id(effect)] for place, effect in wanted if id(effect) in given}


class _EffectsByStage(NamedTuple):
    """The effects that stages 1 to 4 remove."""

    own: list[Effect]
    periods: Effect | None
    shared: list[Effect]
    common: list[Effect]

    @classmethod
    def of(cls, effects: Sequence[Effect]) -> _EffectsByStage:
        own = [effect for effect in effects if effect.is_unit_specific]
        linking = [effect for effect in effects if not effect.is_unit_specific]
        period_effects = [effect for effect in linking if effect.is_by_period]
        largest = max(period_effects, key=lambda effect: effect.n_groups, default=None)
        shared = [effect for effect in linking if effect is not largest and not effect.is_common]
        common = [effect for effect in linking if effect.is_common]
        return cls(own, largest, shared, common)


class CommonColumns:
    r"""Stage 4: a few columns :math:`C` whose coefficients are common to all units.

    With :math:`\tilde C = M_3 C`, they solve :math:`(\tilde C' \tilde C) \delta = \tilde C' M_3 v`.

    Parameters
    ----------
    columns : sequence of ``(batch, unit, time)``
    partialled : Decomposition
        Their regression on the first three stages, whose residuals are :math:`\tilde C`.
    mask, scale : ``(batch, unit, time)``
    weights : ``(batch, unit)``

    Attributes
    ----------
    rank : ``(batch,)``
    rounds : int
        How often to solve and subtract.
    """

    def __init__(
        self,
        columns: Sequence[Array],
        partialled: Decomposition,
        mask: Array,
        weights: Array,
        scale: Array | None,
    ) -> None:
        self.partialled = partialled
        self._columns = list(columns)
        self._mask = mask
        self._weights = weights

        def sums(
            columns: list[Array], residuals: Array, mask: Array, weights: Array, scale: Array | None
        ) -> tuple[Array, Array]:
            if not mask.all():
                columns = [np.where(mask, each, 0.0) for each in columns]
            columns = [np.broadcast_to(each, mask.shape) for each in columns]
            if scale is not None:
                columns = [each * scale for each in columns]
                residuals = scaled(residuals, scale)
            squares = [(np.vecdot(each, each) * weights).sum(axis=1) for each in columns]
            return _cross_products(residuals, residuals, weights), np.stack(squares, -1)

        gram, squares = sum_units(sums, self._columns, partialled.residuals, mask, weights, scale)
        # Rank is judged against the raw columns: an absorbed one leaves only rounding error.
        self._inverse_factor, self.rank = inverse_sqrt(gram, _COMMON_RANK_TOLERANCE, squares)
        # Normal equations lose digits as the columns' variance inflation grows. A second round
        # on the residuals wins them back.
        inflation = np.vecdot(self._inverse_factor, self._inverse_factor) * diagonal(gram)
        self.rounds = 1 if inflation.max() < _HARMLESS_INFLATION else 2

    def solve(self, values: Array, are_residuals: bool = True) -> Array:
        r""":math:`\delta`, ``(batch, coefficient, column)``, for `values` after stage 3.

        Unless they `are_residuals` of stage 1 too, the right-hand side is :math:`C' v`.
        """
        columns = self.partialled.residuals
        if not are_residuals:
            columns = map_units(stack_columns, self._mask, self._columns)
        right = sum_units(_cross_products, columns, values, self._weights)
        return self._inverse_factor @ (self._inverse_factor.mT @ right)

    def remove(self, values: Array, delta: Array) -> Array:
        r"""`values` less :math:`\tilde C \delta`."""

        def subtract(values: Array, columns: Array) -> Array:
            fit = delta.mT[:, None] @ columns.mT
            return np.subtract(values.mT, fit, out=fit).mT  # in place, to spare a full-size array

        return map_units(subtract, values, self.partialled.residuals)


def _cross_products(a: Array, b: Array, weights: Array) -> Array:
    r""":math:`\sum_i w_i A_i' B_i` over a block of units."""
    return (a.mT @ b * weights[..., None, None]).sum(axis=1)


def _as_columns(values: Array) -> list[Array]:
    return [values[..., place] for place in range(values.shape[-1])]


def _compacted(mask: Array) -> Array:
    """The mask with size one along the units, and then the batch, if it is the same along them."""
    counts = period_counts(mask)[:, None]
    if ((counts > 0) & (counts < mask.shape[1])).any():
        return mask
    if (counts == counts[:1]).all():
        return counts[:1] > 0
    return counts > 0
