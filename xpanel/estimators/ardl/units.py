"""Each unit's equation as one small triangular matrix, from a single pass over the data.

What the estimators with a short run for each unit begin with.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing, option
from xpanel._utils.notes import Report
from xpanel.estimators.ardl.equation import RESPONSE, Equation, equation
from xpanel.estimators.core.half_panel import half_panels, unidentified_half_error
from xpanel.estimators.core.leads_lags import PENALTIES
from xpanel.estimators.core.regression import lost_term_error, regress
from xpanel.estimators.core.sample import require_units
from xpanel.formula.design import Design
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import gather_units, map_units, stack_columns
from xpanel.transforms.linalg import RANK_TOLERANCE, lengths, orthonormalize, solve_triangle

MAX_CANDIDATES = 10_000


@dataclass(frozen=True)
class UnitSums:
    """The R of each unit's QR decomposition of `columns`: the short run, and then X, l and d.

    `labels` name the short-run columns that are reported, by their places. `in_use` marks each
    unit's own lags; `floors` is what is left of a column that is only rounding error.
    """

    equation: Equation
    design: Design
    columns: list[Array]
    labels: dict[int, str]
    in_use: Array
    floors: Array
    triangle: Array

    @property
    def k(self) -> int:
        return len(self.equation.levels)

    @property
    def rows(self) -> Array:
        """A few rows with the cross-products of (X, l, d): ``(batch, unit, k + 2, k + 2)``."""
        return self.triangle[..., -self.k - 2 :, -self.k - 2 :]

    @property
    def rank(self) -> Array:
        """The number of each unit's short-run coefficients."""
        return np.count_nonzero(diagonal(self.triangle)[..., : -self.k - 2], axis=-1)

    def short_run(self, weights: Array) -> Array:
        """The coefficients of the short-run columns in combinations of (X, l, d)."""
        top = self.triangle[..., : -self.k - 2, :]
        return solve_triangle(top[..., : -self.k - 2], top[..., -self.k - 2 :] @ weights)

    def series(self, weights: Array) -> Array:
        """Combinations of (X, l, d) over time, with `weights` ``(batch, unit, k + 2, column)``."""

        def combine(mask: Array, columns: list[Array], weights: Array) -> Array:
            return (weights.mT @ stack_columns(mask, columns).mT).mT

        on_all = np.concatenate([-self.short_run(weights), weights], axis=-2)
        return map_units(combine, self.design.mask, self.columns, on_all)

    def short_run_variances(self, free: Array) -> Array:
        """For errors of variance one, when the combinations `free` of (X, l) are estimated too."""
        size = self.triangle.shape[-1] - self.k - 2
        alone = solve_triangle(self.triangle[..., :size, :size], np.eye(size))
        root = solve_triangle(orthonormalize(self.rows @ free)[1], np.eye(free.shape[-1]))
        return lengths(alone.mT) ** 2 + lengths((self.short_run(free) @ root).mT) ** 2

    def on_half(self, design: Design) -> UnitSums:
        """The same equation on a half of its rows."""
        triangle = _decomposed(design.mask, self.columns, self.floors, self.in_use)[0]
        return _checked(replace(self, design=design, triangle=triangle), is_half=True)


def unit_sums(equation: Equation, report: Report) -> UnitSums:
    design, columns, labels = equation.design, [], {}
    for names, effect in equation.own_effects:
        for name, column in zip(names, effect.columns, strict=True):
            if effect.cells is not None:
                columns += [(effect.cells == cell) * column for cell in range(effect.n_cells)]
            elif not (column is ONE and any(each is ONE for each in columns)):
                # Beside averages, these would depend on the averages' arbitrary levels.
                if not equation.averages:
                    labels[len(columns)] = "Intercept" if column is ONE else name
                columns.append(column)
    columns += equation.averages
    first = len(columns)
    labels = {first + at: each.label for at, each in enumerate(equation.short_run)} | labels
    columns += [each.values for each in equation.short_run]
    columns += [*equation.levels, equation.lagged, equation.change]

    n_slices, n_units, _ = design.shape
    require_memory(
        3 * FLOAT_BYTES * n_slices * n_units * len(columns) ** 2,
        f"A regression with {len(columns):,} columns in each of {n_units:,} units",
    )
    sources = [*(each.source for each in equation.short_run), *equation.places, RESPONSE, RESPONSE]
    noise = np.pad(equation.noise[..., sources], [(0, 0), (0, 0), (first, 0)])
    in_use = np.ones(noise.shape, bool)
    triangle, floors = _decomposed(design.mask, columns, noise, in_use)
    sums = _checked(UnitSums(equation, design, columns, labels, in_use, floors, triangle))
    if design.spec.ardl and design.spec.ardl.criterion:
        sums = _with_chosen_lags(sums, first, design.spec.ardl.criterion, report)
    _report_idle_columns(sums, first, report)
    return sums


def _report_idle_columns(sums: UnitSums, first: int, report: Report) -> None:
    """A short-run column that a unit's other columns explain has no coefficient there."""
    short_run, units = sums.equation.short_run, sums.design.units[..., None]
    places = slice(first, first + len(short_run))
    idle = (sums.in_use & (diagonal(sums.triangle) == 0))[..., places] & units
    for each, everywhere in zip(short_run, (idle == units).all(axis=1).T, strict=True):
        if each.lag is None and everywhere.any():
            raise PanelError(
                f"In every unit, {each.label} is constant or collinear with the effects and the "
                "rest of the short run. Drop it from the formula."
            )
    report.warn(
        "idle short run",
        lambda b: (
            f"{listing(short_run[at].label for at in np.flatnonzero(idle[b].any(axis=0)))} cannot "
            f"be estimated in {sums.design.layout.name_units(idle[b].any(axis=1))}. It counts as "
            "zero there, which pulls its mean in the short run towards zero."
        ),
        idle.any(axis=(1, 2)),
    )


def _decomposed(mask: Array, columns: list[Array], noise: Array, in_use: Array) -> Array:
    def decompose(mask: Array, columns: list[Array], noise: Array, in_use: Array) -> tuple:
        data = stack_columns(mask, columns)
        floors = np.maximum(noise, RANK_TOLERANCE * lengths(data))
        return orthonormalize(data, np.where(in_use, floors, np.inf))[1], floors

    return gather_units(decompose, mask, columns, noise, in_use)


def _checked(sums: UnitSums, is_half: bool = False) -> UnitSums:
    design, k, rows = sums.design, sums.k, sums.rows
    where = " in a half" if is_half else ""
    # Too few rows cap the rank, which then understates what is needed.
    wanted = sums.in_use[..., : -k - 2].sum(axis=-1)
    needed = np.where(design.periods > sums.rank, sums.rank, wanted) + k + 2
    require_units(
        design,
        design.periods >= needed,
        f"fewer than the {needed.max()} usable periods{where} that these lags need",
        design.periods,
    )
    pooled, noise = rows.reshape(len(rows), -1, k + 2), lengths(sums.floors[..., -k - 2 :])
    if (lost := ~regress(pooled, noise, k).identified.all(axis=1)).any():
        if is_half:
            raise unidentified_half_error()
        error = lost_term_error(design, pooled[lost.argmax()], noise[lost.argmax()])
        raise PanelError(f"{error} Note that ardl(...) adds the regressors' differences itself.")
    require_units(
        design,
        diagonal(rows)[..., k:].all(axis=-1),
        f"a response that is constant or fitted exactly{where}",
    )
    return sums


def _with_chosen_lags(sums: UnitSums, first: int, criterion: str, report: Report) -> UnitSums:
    """Each unit's best orders in its own regression, on the rows of the largest model."""
    lags: dict[int, list[int]] = {}
    for place, each in enumerate(sums.equation.short_run, first):
        if each.lag is not None:
            lags.setdefault(each.source, []).append(place)
    if (n_candidates := np.prod([len(each) + 1.0 for each in lags.values()])) > MAX_CANDIDATES:
        raise FormulaError(
            f"This search has {n_candidates:,.0f} candidates in each unit; the limit is "
            f"{MAX_CANDIDATES:,}. Lower max, or fix the orders, as in ardl(1, 1)."
        )
    n = np.maximum(sums.design.periods, 3)
    least, in_use, triangle = np.full(n.shape, np.inf), sums.in_use.copy(), sums.triangle.copy()
    for kept in itertools.product(*(range(len(each) + 1) for each in lags.values())):
        used = np.ones(in_use.shape[-1], bool)
        used[[at for each, size in zip(lags.values(), kept, strict=True) for at in each[size:]]] = 0
        candidate = orthonormalize(sums.triangle, np.where(used, sums.floors, np.inf))[1]
        pivots = diagonal(candidate)
        rss = np.where(sums.design.units, pivots[..., -1] ** 2, 1.0)
        n_coefficients = np.count_nonzero(pivots[..., :-1], axis=-1)
        value = n * np.log(rss / n) + PENALTIES[criterion](n) * n_coefficients
        better = value < least - 1e-9
        least[better], in_use[better], triangle[better] = value[better], used, candidate[better]

    n_units = sums.design.units.sum(axis=1)
    counts = (in_use & sums.design.units[..., None]).sum(axis=1)
    places = [place for each in lags.values() for place in each]
    report.fact(
        "Lags kept",
        [
            ", ".join(f"{sums.labels[at]} in {own[at]:,}" for at in places)
            + f" of {n:,} units; elsewhere they count as zero"
            for own, n in zip(counts, n_units, strict=True)
        ],
    )
    return replace(sums, in_use=in_use, triangle=triangle)


def gap_weights(theta: Array, sums: UnitSums) -> Array:
    """The weights of (X, l, d) in the gap g = l - X theta; `theta` may be each unit's own."""
    weights = np.zeros((*sums.design.units.shape, sums.k + 2))
    weights[..., :-2], weights[..., -2] = -(theta if theta.ndim == 3 else theta[:, None]), 1.0
    return weights


def residual_weights(theta: Array, phi: Array, sums: UnitSums) -> Array:
    """Those in e = d - phi g."""
    weights = -phi[..., None] * gap_weights(theta, sums)
    weights[..., -1] = 1.0
    return weights


def speeds(theta: Array, sums: UnitSums, pooled: bool = False) -> Array:
    """Each unit's least-squares phi, given theta; or one for all of them."""
    g = np.vecdot(sums.rows, gap_weights(theta, sums)[..., None, :])
    cross, squares = np.vecdot(g, sums.rows[..., -1]), np.vecdot(g, g)
    if pooled:
        return (cross.sum(axis=1) / squares.sum(axis=1))[:, None] * sums.design.units
    return ratio(cross, squares)


# Given for a bootstrap draw: the cross-section averages that it holds fixed, if there are any.
Draw = Sequence[Array] | None


def prepared(
    design: Design, report: Report, bias: str | None, draw: Draw
) -> tuple[UnitSums, list[UnitSums]]:
    """The units' sums, and those of each half of their rows if a bias is to be corrected."""
    if (design.units.sum(axis=1) < 2).any():
        raise PanelError(
            "This estimator averages over units, and needs at least two. For one, write "
            f"ardl(..., common=True) with {option(cov='iid')}."
        )
    sums = unit_sums(equation(design, report, draw), report)
    return sums, [sums.on_half(half) for half in half_panels(sums.design, bias, report)]
