"""Panels that look like the one that a model was fitted to, and in which its slopes are the truth.

They serve the sieve bootstrap, `Result.trial`, `xp.simulate.like` and the test of equal slopes. The
effects, the missing cells and the regressors that are not redrawn keep their real values. There are
four worlds:

- ``"mimic"``: each unit's errors and the changes in its I(1) regressors follow its own VAR(1).
- ``"spread"``: also, the units' slopes differ as much as the real ones do.
- ``"trends"``: also, the regressors and the response load on a common random walk.
- ``"swap"``: the regressors stay, and each unit gets the residuals of another.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError, XPanelError, message_of
from xpanel._utils.messages import message
from xpanel.estimators.core.integrated import looks_stationary
from xpanel.formula.design import Design, build_design
from xpanel.formula.expression import bind, is_call, literal, spell, tree_of, variables
from xpanel.formula.identity import identity, source_of, terms_with
from xpanel.formula.nuisance import absorbed_paths
from xpanel.panel.layout import Layout
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.var import Streams, UnitVAR, anchored, unit_means
from xpanel.transforms import series
from xpanel.transforms.effects import Effect, by_period, shared_by_all, unit_specific
from xpanel.transforms.linalg import square_root
from xpanel.transforms.projection import Projection

WORLDS = ("mimic", "spread", "trends", "swap")

# Limits on the memory of one block of draws: its cells, and its panels.
_BLOCK_CELLS = 500_000
_MOST_IN_A_BLOCK = 100
# Rounds to solve a dynamic model, beyond one for each period.
_SPARE_ROUNDS = 100
_NORMAL_IQR = 1.35  # in standard deviations


class LookAlikes:
    """The process behind a design, if its slopes are `truth`.

    Parameters
    ----------
    design : Design
        Of one slice of a `StoredPanel`.
    truth : dict
        The slopes, by term. A term that it lacks stays at its least-squares fit.
    world : str
        One of `WORLDS`.
    held : collection of str
        Expressions that keep their real values, though they are I(1).
    pooled_errors : bool
        Whether the errors to imitate are those that `truth` leaves. By default they are those that
        each unit's own slopes leave.

    Attributes
    ----------
    response : str
        The expression that is solved for: the response, or the series of which it is a difference.
    walks : dict
        The regressors that are redrawn, by their expression.
    """

    def __init__(
        self,
        design: Design,
        truth: Mapping[str, float],
        world: str = "mimic",
        held: Collection[str] = (),
        pooled_errors: bool = False,
    ) -> None:
        self.design, self.world = design, world
        self.params = np.array([[truth.get(column.label, 0.0) for column in design.regressors]])
        self.response, self.response_lag = _undifferenced(design.spec.response.code)
        self.response_terms = terms_with(design.spec, self.response)
        # The series of which the other terms are powers.
        bases = design.without_terms(self.response_terms).meaning.bases
        self.levels = {name: base.level for name, base in bases.items()}

        self.walks = {} if world == "swap" else _walks_to_redraw(design, self.levels, held)
        if world == "trends" and not self.walks:
            raise XPanelError(
                message(
                    "{world='trends'} adds a trend to the I(1) regressors that are redrawn, and "
                    "this model has none. Use {world='mimic'}."
                )
            )

        # What the slopes leave of the response is the effects, the errors' unit means (zero if the
        # model has unit effects) and the errors about those.
        effects = _kept_effects(design, truth)
        unexplained = design.response_less(self.params[:, None])
        errors = _residuals(design.mask, effects, unexplained)
        self.effects = unexplained - errors
        self.errors = _residuals(design.mask, [*effects, _constants(design)], unexplained)
        self.unit_means = errors - self.errors
        if world == "swap":
            return

        errors = self.errors
        self.slope_cov_sqrt = np.zeros((len(bases), len(bases)))
        if bases and not (pooled_errors and world == "mimic"):
            own_errors, own_slopes = self._fit_own_slopes(unexplained, effects)
            self.slope_cov_sqrt = _robust_cov_sqrt(own_slopes)
            if not pooled_errors:
                errors = own_errors
        var = UnitVAR.fit([errors, *(walk.changes for walk in self.walks.values())])
        if not var.known.any():
            raise PanelError("No unit has two consecutive periods, so there is nothing to mimic.")
        self.var = var.with_first_ar1_corrected(design.periods[0]).stable()

    def _fit_own_slopes(self, unexplained: Array, effects: list[Effect]) -> tuple[Array, Array]:
        """The errors that each unit's own slopes leave, and those slopes: ``(unit, series)``.

        A unit that is too short keeps its pooled errors, and has no row among the slopes.
        """
        design = self.design
        own = unit_specific(design.shape[1], [ONE, *self.levels.values()])
        joint = Projection(design.mask, [own, *effects], n_reported=1)
        is_long = design.periods >= joint.unit_rank + tuning.SIEVE_LEAST_DF
        errors = series.masked(joint.residuals([unexplained])[..., 0], design.mask)
        slopes = joint.coefficients(unexplained)[0][is_long][:, 1:]
        return np.where(is_long[..., None], errors, self.errors), slopes

    def draw(self, streams: Streams) -> StoredPanel:
        """A batch of panels, one for each stream. Its `presets` hold what was redrawn."""
        n_units = self.design.shape[1]
        paths = {}
        if self.world == "swap":
            errors = self._swapped_errors(streams)
        else:
            errors, *changes = self.var.draw(streams)
            for (code, walk), change in zip(self.walks.items(), changes, strict=True):
                paths[code] = walk.path(change)
        signs = np.sign(_normal(streams, n_units, 1))
        errors = errors + self.effects + signs * self.unit_means

        if self.world in ("spread", "trends") and self.levels:
            slope_gaps = _normal(streams, n_units, len(self.levels)) @ self.slope_cov_sqrt.T
            drawn = drawn_design(self.design, len(streams), paths)
            regressors = [drawn.level(name) for name in self.levels]
            errors = series.less_columns(errors, -slope_gaps, regressors)
        if self.world == "trends":
            paths, errors = self._with_common_trend(streams, paths, errors)
        return self._solved(paths, errors)

    def _swapped_errors(self, streams: Streams) -> Array:
        """Each unit gets another's errors, which are first extended over all periods."""
        mask = self.design.mask
        _, n_units, n_periods = self.design.shape
        constants, periods = _constants(self.design), by_period(n_units, n_periods)
        own = _residuals(mask, [constants, periods], self.errors)
        two_way = Projection(mask, [periods, constants], n_reported=1)
        common = two_way.coefficients(self.errors)[0].mT
        errors = (common + _mirrored(series.interpolate_gaps(own)))[0]

        used = np.flatnonzero(self.design.periods[0])
        partners = np.tile(np.arange(n_units), (len(streams), 1))
        partners[:, used] = [stream.permutation(used) for stream in streams]
        return errors[partners]

    def _with_common_trend(
        self, streams: Streams, paths: dict[str, Array], errors: Array
    ) -> tuple[dict[str, Array], Array]:
        """Add one random walk, on which the regressors and the errors have correlated loadings."""
        design, walks = self.design, self.walks.values()
        _, n_units, n_periods = design.shape
        shocks = _normal(streams, 1, n_periods)
        g = _normal(streams, n_units, 1)
        h = _normal(streams, n_units, 1)
        trends = [walk.typical_path(shocks) for walk in walks]
        paths = {
            code: paths[code] + tuning.TREND_IN_REGRESSORS * g * trend
            for code, trend in zip(paths, trends, strict=True)
        }

        # In the errors the trend counts as it would through the regressors: times the slopes of
        # the model's linear approximation.
        levels = shared_by_all(n_units, [walk.level for walk in walks])
        linear = Projection(design.mask, [levels, _constants(design)], n_reported=1)
        fitted = design.response - design.response_less(self.params[:, None])
        on_g, on_h = tuning.TREND_IN_ERRORS
        loadings = (1 + on_g * g + on_h * h) * linear.coefficients(fitted)[0]
        return paths, series.less_columns(errors, -loadings, trends)

    def _solved(self, paths: dict[str, Array], errors: Array) -> StoredPanel:
        """The panels with their response. Each round settles one more period of a dynamic model."""
        design, n_draws = self.design, len(errors)
        labels = [column.label for column in design.regressors]
        slopes = dict(zip(labels, self.params[0], strict=True))
        real = design.level(self.response)
        level = np.broadcast_to(real, errors.shape)
        for _ in range(design.shape[2] + _SPARE_ROUNDS):
            drawn = drawn_design(design, n_draws, paths | {self.response: level})
            response = errors + sum(slopes[c.label] * c.values for c in drawn.plain_columns)
            response = np.where(design.mask, response, np.nan)
            if design.spec.spatial:
                response = drawn.reduced_form(response, slopes)
            previous = level
            level = _integrated(response, real, self.response_lag)
            if not self.response_terms or np.array_equal(level, previous, equal_nan=True):
                return drawn_panel(design, n_draws, paths | {self.response: level})
        raise PanelError(
            f"{self.response_terms[0].label} is no lag of the response, so the model cannot be "
            "solved for it. For a spatial lag of the response write spatial(W)."
        )


class Walk:
    """An I(1) regressor, in the parts that are kept and the part that is redrawn.

    Attributes
    ----------
    level : ``(1, unit, time)``
        The real series.
    idiosyncratic
        What the model's period effects leave of it. The remainder is kept.
    drifts, changes
        Each unit's mean change in that, which is kept; and the changes about it.
    """

    def __init__(self, design: Design, level: Array) -> None:
        self.level = self.idiosyncratic = level
        period_effects = [path for path in absorbed_paths(design) if path.is_by_period]
        if period_effects:
            effects = [_constants(design), *period_effects]
            self.idiosyncratic = _residuals(~np.isnan(level), effects, level)
        self.drifts = unit_means(series.difference(series.interpolate_gaps(self.idiosyncratic)))
        self.changes = series.difference(self.idiosyncratic) - self.drifts

    def path(self, changes: Array) -> Array:
        """The series with other `changes`, from the same first values."""
        walk = np.cumsum(changes + self.drifts, axis=2)
        return self.level - self.idiosyncratic + anchored(walk, self.idiosyncratic)

    def typical_path(self, shocks: Array) -> Array:
        """A random walk with the units' mean drift and mean standard deviation."""
        change = series.difference(self.level)
        has_changes = ~np.isnan(change).all(axis=2)
        drifts = unit_means(change)
        deviations = np.sqrt(unit_means((change - drifts) ** 2))
        steps = drifts[has_changes].mean() + deviations[has_changes].mean() * shocks
        return np.cumsum(steps, axis=2)


def block_size(layout: Layout) -> int:
    """How many panels of this shape to draw and fit at once."""
    return min(_BLOCK_CELLS // (layout.n_units * layout.calendar.size), _MOST_IN_A_BLOCK)


def drawn_panel(design: Design, n_draws: int, paths: Mapping[str, Array]) -> StoredPanel:
    """A batch of copies of the design's panel, in which some expressions have new `paths`."""
    panel = design.evaluator.panel
    assert isinstance(panel, StoredPanel)
    return panel.repeated(n_draws, {identity(code): path for code, path in paths.items()})


def drawn_design(design: Design, n_draws: int, paths: Mapping[str, Array]) -> Design:
    """The same model's design on a `drawn_panel`."""
    panel = drawn_panel(design, n_draws, paths)
    try:
        return build_design(design.spec, panel, design.evaluator.context, design.state)
    except PanelError as error:
        problem = "New paths of the regressors are drawn, and on them " + message_of(error)
        raise PanelError(problem) from None


def _walks_to_redraw(
    design: Design, levels: Mapping[str, Array], held: Collection[str]
) -> dict[str, Walk]:
    """The regressors that vary over both units and time, and do not look stationary."""
    panel = design.evaluator.panel
    walks = {}
    for name, level in levels.items():
        code = source_of(name)
        is_full = any(panel.is_full(variable) for variable in variables(tree_of(code)))
        is_stationary = is_call(tree_of(name), "diff") or looks_stationary(design, level)[0]
        if is_full and not is_stationary and code not in held:
            walks[code] = Walk(design, design.level(code))
    return walks


def _kept_effects(design: Design, truth: Mapping[str, float]) -> list[Effect]:
    """What keeps its least-squares fit: effects, period dummies, and terms without a `truth`."""
    effects = [named.effect for named in design.effects]
    effects += [path for path in absorbed_paths(design)[len(effects) :] if path.is_by_period]
    unknown = [column.values for column in design.regressors if column.label not in truth]
    if unknown:
        effects.append(shared_by_all(design.shape[1], unknown))
    return effects


def _constants(design: Design) -> Effect:
    return unit_specific(design.shape[1], [ONE])


def _residuals(mask: Array, effects: Sequence[Effect], values: Array) -> Array:
    """What least squares on the `effects` leaves of `values`; NaN outside `mask`."""
    return series.masked(Projection(mask, effects).residuals([values])[..., 0], mask)


def _normal(streams: Streams, *shape: int) -> Array:
    return np.stack([stream.standard_normal(shape) for stream in streams])


def _robust_cov_sqrt(slopes: Array) -> Array:
    """A square root of the covariance of the units' `slopes`, from quartiles and rank correlations.

    Moments would be ruled by the few units whose slopes are wild.
    """
    n_units, n_slopes = slopes.shape
    if n_units < 3:
        return np.zeros((n_slopes, n_slopes))
    low, high = np.quantile(slopes, [0.25, 0.75], axis=0)
    ranks = slopes.argsort(axis=0).argsort(axis=0)
    correlation = np.atleast_2d(np.corrcoef(ranks.T))
    return (high - low)[:, None] / _NORMAL_IQR * square_root(correlation)


def _mirrored(values: Array) -> Array:
    """Series without interior gaps, reflected at their ends until they fill all periods."""
    known = ~np.isnan(values)
    first = known.argmax(axis=2, keepdims=True)
    length = known.sum(axis=2, keepdims=True)
    phase = (np.arange(values.shape[2]) - first) % np.maximum(2 * length, 1)
    places = first + np.where(phase < length, phase, 2 * length - 1 - phase)
    return np.take_along_axis(values, places, axis=2)


def _undifferenced(code: str) -> tuple[str, int]:
    """The series of which the response is a difference, and that difference's lag; or 0."""
    if not is_call(tree_of(code), "diff"):
        return code, 0
    arguments = bind(tree_of(code), "x", "n")
    lag = literal(arguments["n"], "n") if "n" in arguments else 1
    return spell(arguments["x"]), lag


def _integrated(response: Array, real: Array, lag: int) -> Array:
    """The series whose difference at `lag` is `response`. It is `real` where that is missing."""
    level: Array = np.where(np.isnan(response), real, response)
    if lag:
        for period in range(lag, level.shape[2]):
            drawn = ~np.isnan(response[..., period])
            level[..., period] += np.where(drawn, level[..., period - lag], 0.0)
    return level
