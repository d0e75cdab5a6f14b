"""The error-correction equation: its columns, and each unit's as one small triangular matrix.

`build_equation` forms the lags and differences. `unit_equations` then passes over the data once,
and leaves all that the estimators need. The notation is in this folder's ``__init__.py``.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import ONE, Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError, message_of
from xpanel._utils.messages import Listing, count, listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.core.averages import averages, require_unit_effects
from xpanel.estimators.core.half_panel import half_panels, unidentified_half_error
from xpanel.estimators.core.leads_lags import PENALTIES
from xpanel.estimators.core.mean_group import without_period_means
from xpanel.estimators.core.regression import lost_term_error, regress
from xpanel.estimators.core.sample import require_units, rounding_errors
from xpanel.formula.design import Design
from xpanel.formula.identity import change_label, terms_of_the_response
from xpanel.formula.spec import Ardl, ModelSpec, Term
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.blocks import gather_units, map_units, stack_columns
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import RANK_TOLERANCE, lengths, orthonormalize, solve_triangle
from xpanel.transforms.series import all_observed, difference, over_time, shift, shifts, unit_ranges

# The response's place among the formula's columns: after the regressors.
_RESPONSE = -1
# A limit on the time that choosing the lags may take.
_MAX_CANDIDATES = 10_000

# The wild bootstrap passes ``draw=`` to an estimator: the cross-section averages that it holds
# fixed, or an empty list without ``csa()``. It is None in an ordinary fit.
Draw = Sequence[Array] | None

SHORT_RUN_NOT_ESTIMABLE = NoteKind(
    "short_run_not_estimable",
    "warning",
    "{terms:3} cannot be estimated in {units:3}. It counts as zero there, which pulls its mean in "
    "the short run towards zero.",
    brief="{terms:3} cannot be estimated in {units:3}, and counts as zero there.",
)


class ShortRunColumn(NamedTuple):
    """A difference at some `lag`; or, without one, a stationary control.

    `source` is the place of its series among the formula's regressors, or `_RESPONSE`.
    """

    label: str
    values: Array
    source: int
    lag: int | None = None


@dataclass(frozen=True)
class Equation:
    """The columns of the error-correction equation, each ``(batch, unit, time)``.

    Attributes
    ----------
    design
        Has the long-run terms alone, on the rows that have every lag.
    change, lagged, levels
        The response's difference and its lag, and the long-run regressors.
    places
        The places of `levels` among the formula's regressors.
    own_effects
        The effects that are left for each unit to fit, with the labels of their columns.
    noise, varies : ``(batch, unit, column)``
        For the formula's regressors and last the response: a bound on the rounding error, and
        whether it changes over time.
    """

    design: Design
    change: Array
    lagged: Array
    levels: list[Array]
    places: list[int]
    short_run: list[ShortRunColumn]
    averages: Sequence[Array]
    own_effects: list[tuple[list[str], Effect]]
    noise: Array
    varies: Array


def own_short_runs(spec: ModelSpec) -> str | None:
    """What to change in a formula for an estimator that gives each unit its own short run."""
    return "leave out common=True in ardl(...)" if spec.ardl and spec.ardl.common else None


def build_equation(design: Design, report: Report, draw: Draw = None) -> Equation:
    """The equation of the formula. Unless all slopes are common, period means are removed first."""
    order, spec = design.spec.ardl, design.spec
    assert order is not None
    response_lags = terms_of_the_response(spec)
    if response_lags:
        raise FormulaError(
            f"ardl(...) already has the response's lags. Remove {response_lags[0].label}, and for "
            "more lags raise p, as in ardl(2, 1)."
        )
    controls = [term for term in spec.plain_terms if design.meaning.is_declared(term)]
    places = [at for at, column in enumerate(design.regressors) if column.term not in controls]
    if not places:
        raise FormulaError(
            "With ardl(...), stationary(z) enters the short run only, which leaves no long-run "
            "regressor. Write z alone: this model allows it to be I(0)."
        )
    p, q = order.p, _regressor_orders(order, design, places)
    if max(p, *q) >= design.shape[2] - 1:
        raise PanelError(
            f"{count(max(p, *q), 'lag')} leave too few of the panel's {design.shape[2]} periods."
        )

    trimmed, common = design, draw or []
    if spec.csa:
        require_unit_effects(design, "csa()")
        if not draw:
            trimmed, common = averages(design, report)
    own = design if order.common else without_period_means(design, report, "ardl(common=True)")
    y = over_time(own.response, design.layout)
    xs = [over_time(column.values, design.layout) for column in own.regressors]
    labels = [column.label for column in design.regressors]
    dy = difference(y)
    short_run = _lagged_differences(spec.response.label, dy, _RESPONSE, range(1, p))
    for place, n_lags in zip(places, q, strict=True):
        short_run += _lagged_differences(labels[place], difference(xs[place]), place, range(n_lags))
    short_run += [ShortRunColumn(labels[at], x, at) for at, x in enumerate(xs) if at not in places]

    needed = [dy, *(each.values for each in short_run), *common]
    trimmed = trimmed.restricted(map_units(all_observed, trimmed.mask, needed))
    low, high = unit_ranges([*(c.values for c in design.regressors), design.response], trimmed.mask)
    long_run, long_run_labels = trimmed.without_terms(controls), [labels[at] for at in places]
    lost = set(long_run_labels) - {column.label for column in long_run.regressors}
    if lost:
        raise PanelError(f"{listing(lost)} does not vary in the rows that have every lag.")
    _report_lags(order, dict(zip(long_run_labels, q, strict=True)), report)
    if controls:
        report.setting("short_run_only", "{terms}", terms=Listing([t.label for t in controls]))
    return Equation(
        design=long_run,
        change=dy,
        lagged=shift(y, 1),
        levels=[xs[place] for place in places],
        places=places,
        short_run=short_run,
        averages=common,
        own_effects=[(named.spec.column_labels, named.effect) for named in own.effects],
        noise=rounding_errors(trimmed, low, high),
        varies=low < high,
    )


def _regressor_orders(order: Ardl, design: Design, places: list[int]) -> list[int]:
    """q for each long-run column. The formula gives one for each term, or one for all."""
    terms = [design.regressors[place].term for place in places]
    distinct = list(dict.fromkeys(terms))
    given = order.q if isinstance(order.q, tuple) else (order.q,) * len(distinct)
    if len(given) != len(distinct):
        raise FormulaError(
            f"ardl(...) has {count(len(given), 'order')} for {count(len(distinct), 'regressor')} "
            f"({listing(term.label for term in distinct)}). Give one for each, or one for all."
        )
    by_term = dict(zip(distinct, given, strict=True))
    for term in distinct:
        if isinstance(term, Term) and design.meaning.is_linear_trend(term):
            by_term[term] = 0  # Its difference is the constant.
    return [by_term[term] for term in terms]


def _lagged_differences(
    label: str, change: Array, source: int, lags: range
) -> list[ShortRunColumn]:
    if not lags:
        return []
    lagged = zip(lags, shifts(change, lags), strict=True)
    return [ShortRunColumn(change_label(label, lag), values, source, lag) for lag, values in lagged]


def _report_lags(order: Ardl, q: dict[str, int], report: Report) -> None:
    report.setting(
        "lags",
        "{choice}{p} of the response, {of_regressors}; counted in levels",
        choice=f"chosen by {order.criterion.upper()} in each unit, up to "
        if order.criterion
        else "",
        of_regressors=listing(f"{n_lags} of {label}" for label, n_lags in q.items()),
        p=order.p,
        q=q,
        criterion=order.criterion,
    )


@dataclass(frozen=True)
class UnitEquations:
    """Each unit's equation, as the R of a QR decomposition of its columns.

    Any series that an estimator needs is a combination of (X, l, d). It is given by its *weights*,
    whose axis of length k + 2 runs over those columns.

    Attributes
    ----------
    columns
        The unit effects, the averages, the short run, and last (x, lagged y, difference of y).
    labels
        The names of the short-run coefficients that are reported, by their places in `columns`.
    in_use, floors : ``(batch, unit, column)``
        Whether a column is among the unit's own lags, and the length below which what is left of it
        is only rounding error.
    triangle : ``(batch, unit, column, column)``
        R. Its diagonal is zero for a column that is unused, or collinear with earlier ones.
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
        """The number of long-run regressors."""
        return len(self.equation.levels)

    @property
    def n_short_run(self) -> int:
        """The number of columns before (X, l, d)."""
        return len(self.columns) - self.k - 2

    @property
    def rows(self) -> Array:
        """A few rows with the cross-products of (X, l, d): ``(batch, unit, k + 2, k + 2)``."""
        return self.triangle[..., self.n_short_run :, self.n_short_run :]

    @property
    def row_floors(self) -> Array:
        """The `floors` of (X, l, d)."""
        return self.floors[..., self.n_short_run :]

    @property
    def rank(self) -> Array:
        """The number of each unit's short-run coefficients, effects included."""
        return np.count_nonzero(diagonal(self.triangle)[..., : self.n_short_run], axis=-1)

    @property
    def has_own_long_run(self) -> Array:
        """For each unit and regressor. Period means lend a unit variation that is not its own."""
        varies = self.equation.varies[..., self.equation.places]
        return varies & (diagonal(self.rows)[..., : self.k] > 0)

    def pooled_rows(self) -> tuple[Array, Array]:
        """All units' `rows` stacked, and their rounding error: the arguments of `regress`."""
        return self.rows.reshape(len(self.rows), -1, self.k + 2), lengths(self.row_floors)

    def gap_weights(self, theta: Array) -> Array:
        """The weights of g = l - X theta. `theta` is ``(batch, k)``, or each unit's own."""
        weights = np.zeros((*self.design.units.shape, self.k + 2))
        weights[..., :-2] = -(theta if theta.ndim == 3 else theta[:, None])
        weights[..., -2] = 1.0
        return weights

    def residual_weights(self, theta: Array, phi: Array) -> Array:
        """The weights of e = d - phi g."""
        weights = -phi[..., None] * self.gap_weights(theta)
        weights[..., -1] = 1.0
        return weights

    def speeds(self, theta: Array, pooled: bool = False) -> Array:
        """Each unit's phi = g'd / g'g, given theta; or one for all of them."""
        g = np.vecdot(self.rows, self.gap_weights(theta)[..., None, :])
        cross, squares = np.vecdot(g, self.rows[..., -1]), np.vecdot(g, g)
        if pooled:
            return (cross.sum(axis=1) / squares.sum(axis=1))[:, None] * self.design.units
        return ratio(cross, squares)

    def squares(self, weights: Array) -> Array:
        """Each unit's sum of squares of one combination."""
        return lengths(self.rows @ weights[..., None])[..., 0] ** 2

    def short_run(self, weights: Array) -> Array:
        """The coefficients, on the short-run columns, of ``(batch, unit, k + 2, m)`` weights."""
        size = self.n_short_run
        top = self.triangle[..., :size, :]
        return solve_triangle(top[..., :size], top[..., size:] @ weights)

    def short_run_variances(self, free: Array) -> Array:
        """Their variances for errors of variance one, if the combinations `free` are fitted too."""
        size = self.n_short_run
        alone = solve_triangle(self.triangle[..., :size, :size], np.eye(size))
        of_free = solve_triangle(orthonormalize(self.rows @ free)[1], np.eye(free.shape[-1]))
        return lengths(alone.mT) ** 2 + lengths((self.short_run(free) @ of_free).mT) ** 2

    def series(self, weights: Array) -> Array:
        """Combinations over time, ``(batch, unit, time, m)``. This reads the data again."""

        def combine(mask: Array, columns: list[Array], weights: Array) -> Array:
            return (weights.mT @ stack_columns(mask, columns).mT).mT

        on_all = np.concatenate([-self.short_run(weights), weights], axis=-2)
        return map_units(combine, self.design.mask, self.columns, on_all)


def unit_equations(
    design: Design, report: Report, bias: str | None, draw: Draw = None
) -> tuple[UnitEquations, list[UnitEquations]]:
    """The units' equations, and those on each half of their rows if a `bias` is to be corrected."""
    if (design.units.sum(axis=1) < 2).any():
        raise PanelError(
            message(
                "This estimator averages over units, and needs at least two. For one, write "
                "ardl(..., common=True) with {cov='iid'}."
            )
        )
    units = _reduced(build_equation(design, report, draw))
    _require_estimable(units)
    assert design.spec.ardl is not None
    if design.spec.ardl.criterion:
        units = _with_chosen_lags(units, design.spec.ardl.criterion, report)
    _check_short_run(units, report)

    halves = []
    for half in half_panels(units.design, bias, report):
        triangle = _decompose(half.mask, units.columns, units.floors, units.in_use)[0]
        halves.append(replace(units, design=half, triangle=triangle))
        _require_estimable(halves[-1], is_half=True)
    return units, halves


def _reduced(equation: Equation) -> UnitEquations:
    """Lay out the columns, and decompose them with every lag in use."""
    design = equation.design
    columns, effect_labels = _effect_columns(equation)
    if equation.averages:  # The effects would depend on the averages' arbitrary levels.
        effect_labels = {}
    columns += equation.averages
    first = len(columns)
    labels = {at: each.label for at, each in enumerate(equation.short_run, first)} | effect_labels
    columns += [each.values for each in equation.short_run]
    columns += [*equation.levels, equation.lagged, equation.change]

    n_slices, n_units, _ = design.shape
    require_memory(
        3 * FLOAT_BYTES * n_slices * n_units * len(columns) ** 2,
        f"A regression with {len(columns):,} columns in each of {n_units:,} units",
    )
    sources = [each.source for each in equation.short_run]
    sources += [*equation.places, _RESPONSE, _RESPONSE]
    noise = np.pad(equation.noise[..., sources], [(0, 0), (0, 0), (first, 0)])
    in_use = np.ones(noise.shape, bool)
    triangle, floors = _decompose(design.mask, columns, noise, in_use)
    return UnitEquations(equation, design, columns, labels, in_use, floors, triangle)


def _effect_columns(equation: Equation) -> tuple[list[Array], dict[int, str]]:
    """The units' own effects written out as columns, and the labels of those that are reported."""
    columns: list[Array] = []
    labels = {}
    for names, effect in equation.own_effects:
        for name, column in zip(names, effect.columns, strict=True):
            if effect.cells is not None:
                columns += [(effect.cells == cell) * column for cell in range(effect.n_cells)]
            elif not (column is ONE and any(each is ONE for each in columns)):
                labels[len(columns)] = "Intercept" if column is ONE else name
                columns.append(column)
    return columns, labels


def _decompose(
    mask: Array, columns: list[Array], noise: Array, in_use: Array
) -> tuple[Array, Array]:
    """The `triangle` and the `floors` of `UnitEquations`, block by block."""

    def block(
        mask: Array, columns: list[Array], noise: Array, in_use: Array
    ) -> tuple[Array, Array]:
        data = stack_columns(mask, columns)
        floors = np.maximum(noise, RANK_TOLERANCE * lengths(data))
        return orthonormalize(data, np.where(in_use, floors, np.inf))[1], floors

    return gather_units(block, mask, columns, noise, in_use)


def _require_estimable(units: UnitEquations, is_half: bool = False) -> None:
    """Reject units that are too short or have no errors, and a long run that is not identified."""
    design, k = units.design, units.k
    where = " in a half" if is_half else ""
    # Too few rows cap the rank, which then understates what is needed.
    wanted = units.in_use[..., : units.n_short_run].sum(axis=-1)
    needed = np.where(design.periods > units.rank, units.rank, wanted) + k + 2
    require_units(
        design,
        design.periods >= needed,
        f"fewer than the {needed.max()} usable periods{where} that these lags need",
        design.periods,
    )
    rows, noise = units.pooled_rows()
    lost = ~regress(rows, noise, k).identified.all(axis=1)
    if lost.any():
        if is_half:
            raise unidentified_half_error()
        error = lost_term_error(design, rows[lost.argmax()], noise[lost.argmax()])
        raise PanelError(
            message_of(error) + " Note that ardl(...) adds the regressors' differences itself."
        )
    require_units(
        design,
        np.asarray(diagonal(units.rows)[..., k:].all(axis=-1)),
        f"a response that is constant or fitted exactly{where}",
    )


def _check_short_run(units: UnitEquations, report: Report) -> None:
    """Warn of short-run columns that a unit's other columns explain; refuse a useless control."""
    short_run, used = units.equation.short_run, units.design.units[..., None]
    places = slice(units.n_short_run - len(short_run), units.n_short_run)
    collinear = (units.in_use & (diagonal(units.triangle) == 0))[..., places] & used
    for column, in_every_unit in zip(short_run, (collinear == used).all(axis=1).T, strict=True):
        if column.lag is None and in_every_unit.any():
            raise PanelError(
                f"In every unit, {column.label} is constant or collinear with the effects and the "
                "rest of the short run. Drop it from the formula."
            )

    def terms(index: int) -> Listing:
        return Listing([short_run[at].label for at in np.flatnonzero(collinear[index].any(axis=0))])

    report.add(
        SHORT_RUN_NOT_ESTIMABLE,
        collinear.any(axis=(1, 2)),
        terms=terms,
        units=lambda index: units.design.layout.name_units(collinear[index].any(axis=1)),
    )


def _with_chosen_lags(units: UnitEquations, criterion: str, report: Report) -> UnitEquations:
    """Each unit's orders with the least n log(RSS / n) + penalty x coefficients.

    All candidates are fitted on the rows of the largest model, from its triangle alone.
    """
    short_run = units.equation.short_run
    by_series: dict[int, list[int]] = {}  # the places of each series' lags, in order
    for place, column in enumerate(short_run, units.n_short_run - len(short_run)):
        if column.lag is not None:
            by_series.setdefault(column.source, []).append(place)
    lag_places = list(by_series.values())
    n_candidates = np.prod([len(places) + 1.0 for places in lag_places])
    if n_candidates > _MAX_CANDIDATES:
        raise FormulaError(
            f"This search has {n_candidates:,.0f} candidates in each unit; the limit is "
            f"{_MAX_CANDIDATES:,}. Lower max, or fix the orders, as in ardl(1, 1)."
        )

    n = np.maximum(units.design.periods, 3)  # so that a dropped unit's logarithms exist
    least, in_use, triangle = np.full(n.shape, np.inf), units.in_use.copy(), units.triangle.copy()
    for orders in itertools.product(*(range(len(places) + 1) for places in lag_places)):
        used = np.ones(len(units.columns), bool)
        for places, order in zip(lag_places, orders, strict=True):
            used[places[order:]] = False
        candidate = orthonormalize(units.triangle, np.where(used, units.floors, np.inf))[1]
        pivots = diagonal(candidate)
        rss = np.where(units.design.units, pivots[..., -1] ** 2, 1.0)
        n_coefficients = np.count_nonzero(pivots[..., :-1], axis=-1)
        value = n * np.log(rss / n) + PENALTIES[criterion](n) * n_coefficients
        better = value < least - 1e-9  # A tie within rounding goes to the earlier candidate.
        least[better], in_use[better], triangle[better] = value[better], used, candidate[better]

    n_keeping = (in_use & units.design.units[..., None]).sum(axis=1)

    def kept(index: int) -> dict[str, int]:
        return {units.labels[at]: n_keeping[index, at] for places in lag_places for at in places}

    report.setting(
        "lags_kept",
        "{text} of {n_units:,} units; elsewhere they count as zero",
        text=lambda index: ", ".join(f"{label} in {n:,}" for label, n in kept(index).items()),
        n_units=units.design.units.sum(axis=1),
        kept=kept,
    )
    return replace(units, in_use=in_use, triangle=triangle)
