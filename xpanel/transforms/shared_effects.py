r"""Stage 3 of the `projection`: the other effects that link units, such as trends of groups.

Their columns :math:`G` have a few entries in each row, and their coefficients solve

.. math:: (G' M_2 G) \gamma = G' M_2 v,

where :math:`M_2` is the residual maker of the units' own columns and the period effects.
`SharedEffects` forms that matrix and factors it. `CrossedPeriods` solves the same equations without
forming it, for a second set of period effects, as ``j^t`` is beside ``i^t`` in a 3-D panel.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import is_lazy, refuse_lazy
from xpanel._utils.replications import stream
from xpanel.transforms.blocks import group_sums, map_units, stack_columns, sum_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import EIGENVALUE_FLOOR, scaled_eigen
from xpanel.transforms.period_effects import PeriodEffects
from xpanel.transforms.unit_columns import Packed, scaled

MAX_COEFFICIENTS = 10_000
MAX_CROSS_ENTRIES = 200_000_000
# Columns have unit length, so a pivot is the squared share of a column that is left. Rounding error
# grows with the number of columns, and beyond the size given here the tolerance grows with it.
_PIVOT_TOLERANCE = 1e-11
_PIVOT_TOLERANCE_SIZE = 200

# With fewer levels the direct solution is as quick as conjugate gradients.
FEWEST_LEVELS = 300
MAX_STEPS = 200
_ITERATION_TOLERANCE = 1e-12
# An absorbed direction leaves an error that is standard normal, so it slips through this rarely.
_PROBE_ERROR = 1e-6
# The probe is solved this much more closely, since the error may be larger than the residual.
_PROBE_MARGIN = 20

# Takes ``(batch, unit, time, column)`` to its residuals; or the same with groups for units.
ResidualMaker = Callable[[Array], Array]
# For each effect, the level of each cell and the columns: arrays that `map_units` can cut up.
_EffectArrays = list[tuple[Array, list[Array]]]


class SharedEffects:
    r"""The direct solution, by a pivoted Cholesky factor of :math:`G' M_2 G`.

    With :math:`Q` the units' bases, :math:`P` the period dummies and :math:`F F'` the inverse of
    their normal equations,

    .. math:: G' M_2 G = G' G - (Q' G)' (Q' G) - (F' P' M_1 G)' (F' P' M_1 G).

    Within each level the columns are made orthonormal first, so that a trend in years or a slope in
    dollars does not blur the rank. Solutions, ``(batch, coefficient, column)``, refer to those
    orthonormal columns; `by_effect` converts them.

    Parameters
    ----------
    effects : sequence of Effect
    mask : ``(batch, unit, time)``
    weights : ``(batch, unit)``
    basis : ``(batch, unit, time, column)``
        :math:`Q`, from stage 1.
    periods : PeriodEffects or None
        Stage 2.
    scale : ``(batch, unit, time)``, optional
        The square root of each cell's weight. `solve` is then given residuals times those weights.

    Attributes
    ----------
    size : int
        The number of coefficients. Only the levels that occur have any.
    rank : ``(batch,)``
    """

    # Normal equations lose digits; a second round on the residuals wins them back.
    rounds = 2

    def __init__(
        self,
        effects: Sequence[Effect],
        mask: Array,
        weights: Array,
        basis: Array | Packed,
        periods: PeriodEffects | None,
        scale: Array | None = None,
    ) -> None:
        self.effects = list(effects)
        self._mask = mask
        self._weights = weights
        self._scale = scale
        self._used_levels: list[Array] = []
        self._arrays: _EffectArrays = []
        sizes = []
        for effect in effects:
            if effect.cells is not None:
                refuse_lazy(mask, "A second set of effects that change over time")
            levels = effect.levels
            used, codes = np.unique(levels, return_inverse=True)
            self._used_levels.append(used)
            self._arrays.append((codes.reshape(levels.shape), list(effect.columns)))
            sizes.append(len(used) * len(effect.columns))
        self._starts = np.cumsum([0, *sizes])
        self.size = sum(sizes)

        n_period_effects = 0 if periods is None else periods.effect.n_groups * mask.shape[2]
        if self.size > MAX_COEFFICIENTS or self.size * n_period_effects > MAX_CROSS_ENTRIES:
            raise PanelError(
                f"Besides those of units and the largest set of period effects, the effects have "
                f"{self.size:,} coefficients. The limit is {MAX_COEFFICIENTS:,}, and "
                f"{MAX_CROSS_ENTRIES:,} for their number times that of the period effects. "
                "Only a well connected pair of period effects can go beyond that. Use coarser "
                "groups, or drop the units with very few periods."
            )
        self._whiteners = [self._whitener(place) for place in range(len(effects))]
        self._factors = [self._cholesky(index, basis, periods) for index in range(len(mask))]
        self.rank = np.array([len(kept) for _, kept in self._factors])

    def solve(self, residuals: Array) -> Array:
        r""":math:`\gamma`, given :math:`M_2 v`. A column that is absorbed gets zero."""

        def right_side(
            residuals: Array, mask: Array, weights: Array, arrays: _EffectArrays
        ) -> Array:
            weighted = (residuals * weights[..., None, None]).reshape(len(mask), mask[0].size, -1)
            sums = [self._design(index, mask, arrays).T @ own for index, own in enumerate(weighted)]
            return np.stack(sums)

        right = sum_units(right_side, residuals, self._mask, self._weights, self._arrays)
        solution = np.zeros_like(right)
        for index, (factor, kept) in enumerate(self._factors):
            if len(kept):
                solution[index, kept] = linalg.cho_solve(
                    (factor, False), right[index, kept], check_finite=False
                )
        return solution

    def fitted(self, solution: Array) -> Array:
        r""":math:`G \gamma`: ``(batch, unit, time, column)``."""

        def fit(mask: Array, arrays: _EffectArrays) -> Array:
            fits = [self._design(index, mask, arrays) @ own for index, own in enumerate(solution)]
            return np.stack(fits).reshape(*mask.shape, -1)

        return map_units(fit, self._mask, self._arrays)

    def by_effect(self, solution: Array) -> list[Array]:
        """A solution as coefficients of each effect: ``(batch, level, its column, column)``."""
        coefficients = []
        parts = np.split(solution, self._starts[1:-1], axis=1)
        for effect, used, whitener, part in zip(
            self.effects, self._used_levels, self._whiteners, parts, strict=True
        ):
            of_used = whitener @ part.reshape(*whitener.shape[:-1], -1)
            of_all = np.zeros((len(part), effect.n_groups * effect.n_cells, *of_used.shape[2:]))
            of_all[:, used] = of_used
            coefficients.append(of_all)
        return coefficients

    def _whitener(self, place: int) -> Array:
        """What makes an effect's columns orthonormal: ``(batch, level, column, column)``."""
        n_levels = len(self._used_levels[place])

        def grams(
            mask: Array, weights: Array, scale: Array | None, codes: Array, columns: list[Array]
        ) -> Array:
            values = scaled(stack_columns(mask, columns), scale) * np.sqrt(weights)[..., None, None]
            if codes.shape[2] == 1:  # a unit stays in one level, so its periods are summed first
                outer = values.mT @ values
            else:
                outer = values[..., None] * values[..., None, :]
            levels = np.broadcast_to(codes[0], (mask.shape[1], codes.shape[2])).ravel()
            return group_sums(outer.reshape(len(mask), -1, *outer.shape[-2:]), levels, n_levels)

        gram = sum_units(grams, self._mask, self._weights, self._scale, *self._arrays[place])
        scale, eigenvalues, eigenvectors = scaled_eigen(gram)
        # The floor keeps a direction that is only rounding error short, so it is dropped later.
        lengths = np.sqrt(np.maximum(eigenvalues, EIGENVALUE_FLOOR))
        return np.asarray(scale[..., :, None] * eigenvectors / lengths[..., None, :])

    def _design(self, index: int, mask: Array, arrays: _EffectArrays) -> sparse.csr_array:
        """:math:`G` in slice `index`, for a block of units: one row for each unit and period."""
        mask = mask[index]
        entries, places = [], []
        for start, whitener, (codes, columns) in zip(
            self._starts[:-1], self._whiteners, arrays, strict=True
        ):
            values = stack_columns(mask, [_in_slice(column, index) for column in columns])
            of_level = whitener[index][codes[0]]
            if codes.shape[2] == 1:
                entries.append(values @ of_level[:, 0])
            else:
                entries.append((values[..., None, :] @ of_level)[..., 0, :])
            first = start + np.broadcast_to(codes[0], mask.shape) * len(columns)
            places.append(first[..., None] + np.arange(len(columns)))
        return _sparse_rows(np.concatenate(entries, -1), np.concatenate(places, -1), self.size)

    def _cholesky(
        self, index: int, basis: Array | Packed, periods: PeriodEffects | None
    ) -> tuple[Array, Array]:
        """The upper factor of :math:`G' M_2 G` in one slice, and the columns that it keeps."""
        gram, cross = self._after_first_stage(index, basis, periods)
        # Transposed views let LAPACK work in place on matrices that may be large.
        upper = gram.T
        if periods is not None:
            cross = cross.reshape(periods.effect.n_groups, -1, self.size)
            for group in range(len(cross)):
                inverse_factor = periods.inverse_factor.part(index, group)
                cross[group] = inverse_factor.transposed_times(cross[group])
            cross = cross.reshape(-1, self.size).T
            upper = linalg.blas.dsyrk(-1.0, cross, 1.0, upper, overwrite_c=True)  # -= cross cross'
        del cross
        tolerance = _PIVOT_TOLERANCE * max(1, self.size / _PIVOT_TOLERANCE_SIZE)
        if diagonal(upper).max() <= tolerance:  # LAPACK does not test its first pivot
            return np.zeros((0, 0)), np.zeros(0, np.intp)
        factor, order, rank, _ = linalg.lapack.dpstrf(upper, tolerance, overwrite_a=True)
        return np.asfortranarray(factor[:rank, :rank]), order[:rank] - 1  # Fortran counts from 1

    def _after_first_stage(
        self, index: int, basis: Array | Packed, periods: PeriodEffects | None
    ) -> tuple[Array, Array]:
        """:math:`G' M_1 G` and :math:`P' M_1 G` in one slice. Without periods, P has no columns."""
        groups = None if periods is None else periods.groups
        n_groups = 0 if periods is None else periods.effect.n_groups

        def sums(
            basis: Array,
            mask: Array,
            weights: Array,
            scale: Array | None,
            groups: Array | None,
            arrays: _EffectArrays,
        ) -> tuple[sparse.sparray, sparse.sparray | Array]:
            n_units, n_periods = mask.shape[1:]
            row_scale = np.repeat(np.sqrt(weights[index]), n_periods)
            if scale is not None:
                row_scale = row_scale * scale[index].ravel()
            G = sparse.diags_array(row_scale) @ self._design(index, mask, arrays)

            own = np.broadcast_to(_in_slice(basis, index).mT, (n_units, basis.shape[-1], n_periods))
            cells = np.arange(n_units * n_periods).reshape(n_units, 1, n_periods)
            Qt = _sparse_rows(own, cells, cells.size)  # block diagonal
            QtG = Qt @ G
            gram = G.T @ G - QtG.T @ QtG
            if groups is None:
                return gram, np.zeros((0, self.size))

            levels = groups[0][:, None] * n_periods + np.arange(n_periods)
            P = _sparse_rows(row_scale[:, None], levels.reshape(-1, 1), n_groups * n_periods)
            return gram, P.T @ G - (Qt @ P).T @ QtG

        return sum_units(sums, basis, self._mask, self._weights, self._scale, groups, self._arrays)


def _in_slice(values: Array, index: int) -> Array:
    """One slice of an array that may have size one along the batch."""
    return values[index % len(values)]


def _sparse_rows(entries: Array, places: Array, n_columns: int) -> sparse.csr_array:
    """A sparse matrix whose rows hold the last axis of `entries` at the columns in `places`."""
    width = entries.shape[-1]
    starts = np.arange(0, entries.size + 1, width)
    columns = np.broadcast_to(places, entries.shape).ravel()
    return sparse.csr_array((entries.ravel(), columns, starts), (len(starts) - 1, n_columns))


def is_worth_iterating(effects: Sequence[Effect], mask: Array) -> bool:
    """Whether `effects` are one large set of period effects, on data in memory."""
    if len(effects) > 1 or is_lazy(mask):
        return False
    return effects[0].is_by_period and effects[0].n_groups * mask.shape[2] >= FEWEST_LEVELS


class CrossedPeriods:
    """The iterative solution, by conjugate gradients, with the methods of `SharedEffects`.

    Each step costs one pass over the data, where the direct solution costs the cube of the number
    of levels. The rank is exact all the same. Some combinations of the levels are known to be
    absorbed by the earlier stages. If the iteration recovers a random vector that is clear of
    those, there are no others. If it does not, as in a badly connected panel, the direct solution
    takes over.

    Solutions are ``(batch, group, time, column)``.

    Parameters
    ----------
    effect : Effect
        One intercept for each group and period.
    cell_weights : ``(batch, unit, time)``
        Zero outside the sample; the mask itself if cells have no weights.
    weights : ``(batch, unit)``
    earlier_stages : callable
        Applies :math:`M_2`, and then the weights of cells.
    null_space : callable
        Given a mask of the levels that occur, returns what removes the combinations that are known
        to be absorbed, and their number.
    direct : callable
        Makes the direct solution, should it be needed.
    """

    def __init__(
        self,
        effect: Effect,
        cell_weights: Array,
        weights: Array,
        earlier_stages: ResidualMaker,
        null_space: Callable[[Array], tuple[ResidualMaker, Array]],
        direct: Callable[[], SharedEffects],
    ) -> None:
        self.effects = [effect]
        self._weights = weights[..., None, None]
        self._earlier_stages = earlier_stages
        self._make_direct = direct
        self._counts = self._level_sums(1.0 * cell_weights[..., None])
        occurs = self._counts[..., 0] > 0
        self._without_null_space, n_absorbed = null_space(occurs)
        self._iterates = self._is_well_connected()
        if self._iterates:
            self.rank = occurs.sum(axis=(1, 2)) - n_absorbed
            self.rounds = 1
        else:
            self.rank = self._direct.rank
            self.rounds = SharedEffects.rounds

    def solve(self, residuals: Array) -> Array:
        """The solution that is clear of the null space, and so the same by either method."""
        solution = None
        if self._iterates:
            solution = self._conjugate_gradients(self._level_sums(residuals), _ITERATION_TOLERANCE)
        if solution is None:
            by_level = self._direct.by_effect(self._direct.solve(residuals))[0]
            solution = by_level.reshape(*self._counts.shape[:3], -1)
        return self._without_null_space(solution)

    def fitted(self, solution: Array) -> Array:
        return map_units(lambda groups: solution.mT[:, groups[0]].mT, self.effects[0].groups[None])

    def by_effect(self, solution: Array) -> list[Array]:
        return [solution.reshape(len(solution), -1, 1, solution.shape[-1])]

    @cached_property
    def _direct(self) -> SharedEffects:
        return self._make_direct()

    def _is_well_connected(self) -> bool:
        """Whether the iteration recovers a random solution from its right-hand side."""
        probe = self._without_null_space(stream(0).standard_normal(self._counts.shape))
        tolerance = _PROBE_ERROR / (_PROBE_MARGIN * np.sqrt(probe.size))
        recovered = self._conjugate_gradients(self._times_gram(probe), tolerance)
        if recovered is None:
            return False
        error = self._without_null_space(recovered) - probe
        return bool(np.sum(error**2) < _PROBE_ERROR**2)

    def _level_sums(self, values: Array) -> Array:
        """:math:`G'` times `values`, with the weights of units."""
        effect = self.effects[0]
        weighted = values if (self._weights == 1).all() else values * self._weights
        return group_sums(weighted.mT, effect.groups, effect.n_groups).mT

    def _times_gram(self, solution: Array) -> Array:
        """:math:`G' M_2 G` times `solution`."""
        return self._level_sums(self._earlier_stages(self.fitted(solution)))

    def _conjugate_gradients(self, right: Array, tolerance: float) -> Array | None:
        """Solve the normal equations to a relative `tolerance`; None if `MAX_STEPS` do not.

        The preconditioner is the diagonal :math:`G' G`. Each slice and column has its own step.
        """

        def dot(a: Array, b: Array) -> Array:
            return np.sum(a * b, axis=(1, 2), keepdims=True)

        # Rounding error in the null space could never be worked off, so each residual is cleared.
        residual = self._without_null_space(right)
        solution = np.zeros(right.shape)
        direction = np.zeros(right.shape)
        previous_norm = target = None
        for _ in range(MAX_STEPS):
            preconditioned = ratio(residual, self._counts)
            squared_norm = dot(residual, preconditioned)
            if target is None:
                target = tolerance**2 * squared_norm
            unconverged = squared_norm > target
            if not unconverged.any():
                return solution
            momentum = 0 if previous_norm is None else ratio(squared_norm, previous_norm)
            direction = preconditioned + momentum * direction
            change = self._times_gram(direction)
            step = ratio(squared_norm, dot(direction, change)) * unconverged
            solution = solution + step * direction
            residual = self._without_null_space(residual - step * change)
            previous_norm = squared_norm
        return None
