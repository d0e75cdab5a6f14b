"""Panels that look like the one that a model was fitted to, and in which its slopes are the truth.

The effects, the missing cells and the regressors that are not redrawn keep their real values.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import option
from xpanel.estimators.core.integrated import looks_stationary
from xpanel.formula.design import Design, build_design
from xpanel.formula.expression import bind, is_call, literal, spell, tree_of, variables
from xpanel.formula.identity import identity, source_of, terms_with
from xpanel.formula.nuisance import absorbed_paths
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.var import Streams, UnitVAR, anchored, unit_means
from xpanel.transforms import series
from xpanel.transforms.effects import by_period, shared_by_all, unit_specific
from xpanel.transforms.linalg import square_root
from xpanel.transforms.projection import Projection

WORLDS = ("mimic", "spread", "trends", "swap")


class LookAlikes:
    """The process behind `design`, one slice of a `StoredPanel`, if its slopes are `truth`.

    A term that `truth` lacks stays at its least-squares fit. The expressions in `held` keep their
    real values. With `pooled_errors`, the errors are what `truth` leaves, and not each unit's own
    slopes.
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
        spec, mask = design.spec, design.mask
        self.params = np.array([[truth.get(column.label, 0.0) for column in design.regressors]])
        self.response, self.response_lag = _undifferenced(spec.response.code)
        self.dynamic = terms_with(spec, self.response)
        bases = design.without_terms(self.dynamic).meaning.bases
        self.bases = list(bases)

        self.walks = {}
        for name, base in bases.items():
            code = source_of(name)
            is_own = any(map(design.evaluator.panel.is_full, variables(tree_of(code))))
            stationary = is_call(tree_of(name), "diff") or looks_stationary(design, base.level)[0]
            if is_own and not stationary and code not in held and world != "swap":
                self.walks[code] = Walk(design, design.level(code))
        if world == "trends" and not self.walks:
            raise XPanelError(
                f"{option(world='trends')} adds a trend to the I(1) regressors that are redrawn, "
                f"and this model has none. Use {option(world='mimic')}."
            )

        effects = [named.effect for named in design.effects]
        effects += [path for path in absorbed_paths(design)[len(effects) :] if path.is_by_period]
        if unknown := [c.values for c in design.regressors if c.label not in truth]:
            effects.append(shared_by_all(design.shape[1], unknown))
        constants = unit_specific(design.shape[1], [ONE])
        unexplained = design.response_less(self.params[:, None])
        errors = _residuals(mask, effects, unexplained)
        self.effects = unexplained - errors
        self.errors = _residuals(mask, [*effects, constants], unexplained)
        self.unit_means = errors - self.errors  # zero if the model has unit effects
        if world == "swap":
            return

        errors, self.spread = self.errors, np.zeros((len(bases), len(bases)))
        if bases and not (pooled_errors and world == "mimic"):
            own = unit_specific(design.shape[1], [ONE, *(base.level for base in bases.values())])
            joint = Projection(mask, [own, *effects], n_reported=1)
            long = design.periods >= joint.unit_rank + 3
            own_errors = series.masked(joint.residuals([unexplained])[..., 0], mask)
            errors = np.where(long[..., None] & (not pooled_errors), own_errors, errors)
            self.spread = _spread(joint.coefficients(unexplained)[0][long][:, 1:])
        var = UnitVAR.fit([errors, *(walk.changes for walk in self.walks.values())])
        if not var.known.any():
            raise PanelError("No unit has two consecutive periods, so there is nothing to mimic.")
        self.var = var.with_error_root_raised(design.periods[0]).stable()

    def draw(self, streams: Streams) -> StoredPanel:
        """A batch of panels, one for each stream. Its `presets` hold what was redrawn."""
        n_units = self.design.shape[1]
        paths = {}
        if self.world == "swap":
            errors = self._swapped(streams)
        else:
            errors, *changes = self.var.draw(streams)
            walks = zip(self.walks.items(), changes, strict=True)
            paths = {code: walk.path(change) for (code, walk), change in walks}
        signs = np.sign(_normal(streams, n_units, 1))
        errors = errors + self.effects + signs * self.unit_means

        if self.world in ("spread", "trends") and self.bases:
            gaps = _normal(streams, n_units, len(self.bases)) @ self.spread.T
            drawn = self._evaluated(len(streams), paths)
            errors = series.less_columns(errors, -gaps, list(map(drawn.level, self.bases)))
        if self.world == "trends":
            paths, errors = self._with_common_trend(streams, paths, errors)
        return self._solved(paths, errors)

    def _swapped(self, streams: Streams) -> Array:
        """Each unit gets another's errors, which are first extended over all periods."""
        used = np.flatnonzero(self.design.periods[0])
        _, n_units, n_periods = self.design.shape
        two_way = [unit_specific(n_units, [ONE]), by_period(n_units, n_periods)]
        own = _residuals(self.design.mask, two_way, self.errors)
        common = (
            Projection(self.design.mask, two_way[::-1], n_reported=1)
            .coefficients(self.errors)[0]
            .mT
        )
        errors = (common + _mirrored(series.interpolate_gaps(own)))[0]
        partners = np.tile(np.arange(n_units), (len(streams), 1))
        partners[:, used] = [stream.permutation(used) for stream in streams]
        return errors[partners]

    def _with_common_trend(
        self, streams: Streams, paths: dict[str, Array], errors: Array
    ) -> tuple[dict[str, Array], Array]:
        """One walk, on which the regressors and the response have correlated loadings."""
        design, walks = self.design, self.walks.values()
        _, n_units, n_periods = design.shape
        shocks = _normal(streams, 1, n_periods)
        g, h = (_normal(streams, n_units, 1) for _ in range(2))
        trends = [walk.typical(shocks) for walk in walks]
        # In the response the trend counts as it would through the regressors.
        levels = shared_by_all(n_units, [walk.level for walk in walks])
        linear = Projection(design.mask, [levels, unit_specific(n_units, [ONE])], n_reported=1)
        fitted = design.response - design.response_less(self.params[:, None])
        loadings = (1 + 0.3 * g + 0.4 * h) * linear.coefficients(fitted)[0]
        paths = {code: paths[code] + 0.5 * g * f for code, f in zip(paths, trends, strict=True)}
        return paths, series.less_columns(errors, -loadings, trends)

    def _solved(self, paths: dict[str, Array], errors: Array) -> StoredPanel:
        """The panels with their response. Each round settles one more period of a dynamic model."""
        design, real = self.design, self.design.level(self.response)
        slopes = dict(zip((c.label for c in design.regressors), self.params[0], strict=True))
        level = np.broadcast_to(real, errors.shape)
        for _ in range(design.shape[2] + 100):
            drawn = self._evaluated(len(errors), paths | {self.response: level})
            response = errors + sum(slopes[c.label] * c.values for c in drawn.plain_columns)
            response = np.where(design.mask, response, np.nan)
            if design.spec.spatial:
                response = drawn.reduced_form(response, slopes)
            before, level = level, _integrated(response, real, self.response_lag)
            if not self.dynamic or np.array_equal(level, before, equal_nan=True):
                return self._panel(len(errors), paths | {self.response: level})
        raise PanelError(
            f"{self.dynamic[0].label} is no lag of the response, so the model cannot be solved "
            "for it. For a spatial lag of the response write spatial(W)."
        )

    def _panel(self, n_draws: int, paths: Mapping[str, Array]) -> StoredPanel:
        panel = self.design.evaluator.panel
        assert isinstance(panel, StoredPanel)
        return panel.repeated(n_draws, {identity(code): path for code, path in paths.items()})

    def _evaluated(self, n_draws: int, paths: Mapping[str, Array]) -> Design:
        design = self.design
        try:
            return build_design(
                design.spec, self._panel(n_draws, paths), design.evaluator.context, design.state
            )
        except PanelError as error:
            raise PanelError(
                f"New paths of the regressors are drawn, and on them {error}"
            ) from None


class Walk:
    """An I(1) series: the part that the model's period effects absorb, drifts, and the rest."""

    def __init__(self, design: Design, level: Array) -> None:
        self.level = self.rest = level
        if timed := [path for path in absorbed_paths(design) if path.is_by_period]:
            constants = unit_specific(design.shape[1], [ONE])
            self.rest = _residuals(level == level, [constants, *timed], level)
        change = series.difference(series.interpolate_gaps(self.rest))
        self.drifts = unit_means(change)
        self.changes = series.difference(self.rest) - self.drifts

    def path(self, changes: Array) -> Array:
        return self.level - self.rest + anchored(np.cumsum(changes + self.drifts, 2), self.rest)

    def typical(self, shocks: Array) -> Array:
        """A walk with the units' mean drift and mean standard deviation."""
        change = series.difference(self.level)
        drifts, moves = unit_means(change), ~np.isnan(change).all(axis=2)
        spreads = np.sqrt(unit_means((change - drifts) ** 2))
        return np.cumsum(drifts[moves].mean() + spreads[moves].mean() * shocks, axis=2)


def _residuals(mask: Array, effects: list, values: Array) -> Array:
    return series.masked(Projection(mask, effects).residuals([values])[..., 0], mask)


def _normal(streams: Streams, *shape: int) -> Array:
    return np.stack([stream.standard_normal(shape) for stream in streams])


def _spread(slopes: Array) -> Array:
    """A root of the covariance of the units' slopes, from quartiles and ranks: some are wild."""
    if len(slopes) < 3:
        return np.zeros((slopes.shape[1],) * 2)
    low, high = np.quantile(slopes, [0.25, 0.75], axis=0)
    correlation = np.atleast_2d(np.corrcoef(slopes.argsort(axis=0).argsort(axis=0).T))
    return (high - low)[:, None] / 1.35 * square_root(correlation)


def _mirrored(values: Array) -> Array:
    """Series without interior gaps, reflected at their ends as often as it takes."""
    known = ~np.isnan(values)
    first, length = known.argmax(axis=2, keepdims=True), known.sum(axis=2, keepdims=True)
    phase = (np.arange(values.shape[2]) - first) % np.maximum(2 * length, 1)
    places = first + np.where(phase < length, phase, 2 * length - 1 - phase)
    return np.take_along_axis(values, places, axis=2)


def _undifferenced(code: str) -> tuple[str, int]:
    """The series of which the response is a difference, and that difference's lag; or 0."""
    if not is_call(tree_of(code), "diff"):
        return code, 0
    arguments = bind(tree_of(code), "x", "n")
    return spell(arguments["x"]), literal(arguments["n"], "n") if "n" in arguments else 1


def _integrated(response: Array, real: Array, lag: int) -> Array:
    """The series whose difference at `lag` is `response`. It is `real` where that is missing."""
    level: Array = np.where(np.isnan(response), real, response)
    if lag:
        for period in range(lag, level.shape[2]):
            drawn = ~np.isnan(response[..., period])
            level[..., period] += np.where(drawn, level[..., period - lag], 0.0)
    return level
