"""The dates of breaks in one slice: tests for them, their number, and intervals.

References
----------
Bai and Perron (1998), Econometrica 66, 47-78.
Eo and Morley (2015), Quantitative Economics 6, 463-497, for the intervals.

Least-squares dates when every coefficient breaks, by dynamic programming.

The sum of squares then adds over the regimes.

References
----------
Bai and Perron (2003), Journal of Applied Econometrics 18, 1-22.
Ditzen, Karavias and Westerlund (2025), Stata Journal 25(3).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import count
from xpanel._utils.notes import Report
from xpanel.covariance.sandwich import (
    SANDWICH,
)
from xpanel.estimators.base import Options
from xpanel.estimators.breaks import steps as signs
from xpanel.estimators.breaks.steps import Relation, Sets, Steps, spaced_sets
from xpanel.estimators.cointegration.sdols import smooth_nuisance
from xpanel.estimators.core.averages import averages
from xpanel.estimators.core.pooled import pooled_regression
from xpanel.estimators.core.sample import estimate_fit_units, project
from xpanel.formula.breaks import date_of, own_slopes, shifting_terms
from xpanel.formula.design import Design, design_with_breaks
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import Breaks, ModelSpec
from xpanel.panel.panel import Panel
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.effects import Effect, shared_by_all, unit_specific
from xpanel.transforms.linalg import inverse_root, quick_orthonormalize, remove_span

ALPHA = 0.05
# The 95% point of the likelihood ratio of a date.
_DATE_BOUND = -2 * np.log(1 - np.sqrt(0.95))


class Search:
    """`method` is ``"sdols"``, ``"ols"``, or ``"auto"`` for the first if a regressor trends."""

    def __init__(
        self,
        spec: ModelSpec,
        breaks: Breaks,
        panel: Panel,
        context: Mapping[str, Any],
        method: str = "auto",
        draws: int = 999,
        seed: int = 0,
    ) -> None:
        for name in spec.directives & {"spatial", "factors", "ardl"}:
            remedy = "Use csa() instead" if name == "factors" else "Remove it"
            raise FormulaError(f"Dates of breaks cannot be estimated with {name}(...). {remedy}.")
        if panel.is_out_of_core:
            raise needs_memory("Estimating the dates of breaks")
        self.breaks = replace(breaks, rule=None)
        self._spec, self._panel, self._context = replace(spec, leads_lags=None), panel, context
        self.given = self._design(())
        self.method = method
        if method == "auto":
            is_long_run = self.given.meaning.bases and not terms_of_the_response(spec)
            self.method = "sdols" if is_long_run else "ols"
        self._terms = shifting_terms(spec, breaks)
        self.design, self.relation, self.slopes, self.report = self._model(self.given)

        mask = np.asarray(self.design.mask[0])
        self.periods = np.flatnonzero(mask.any(axis=0))
        n = len(self.periods)
        self.shortest = max(2, int(breaks.trim * n + 1e-9))
        if (breaks.max_count + 1) * self.shortest > n:
            raise PanelError(
                f"{n} periods cannot hold {count(breaks.max_count, 'break')} with regimes of at "
                f"least {self.shortest}. Allow fewer breaks, or lower trim."
            )
        self.positions = self.periods[self.shortest : n - self.shortest + 1]
        order = panel.layout.label_order(mask.any(axis=1))
        self._signs = signs.Signs.deal(draws, seed, mask, order)
        self.steps = Steps(self.relation, self.positions, self._responses())
        self._require_spare(self.steps.df - breaks.max_count * len(self.relation.shifting))

    @cached_property
    def families(self) -> list[Sets]:
        """The sets of 1, 2, ... dates. Each date of the units' own shifts is a model apart."""
        most = 1 if self.relation.own else self.breaks.max_count
        return [self._sets(self.steps, m) for m in range(1, most + 1)]

    def statistics(self) -> Array:
        """The largest F for each number of breaks, and the largest of those."""
        errors = self.steps.errors[0]
        g, rss = self.steps.by_unit(errors).sum(axis=0), np.sum(errors**2, axis=(0, 2))
        found = []
        for sets in self.families:
            gains = sets.gains(g)
            left = np.maximum(rss - gains, 1e-30 * rss) / (self.steps.df - sets.rank)
            found.append(np.max(gains / sets.rank / left))
        return np.array([*found, max(found)])

    def pvalues(self, most: int | None = None) -> Array:
        return signs.pvalues(self.steps, self.steps.errors[0], self.families[:most], self._signs)

    def blind_spots(self) -> list[str]:
        """The ways in which the slopes could double at mid-sample, and not be found."""
        ways = ("jump", "bend")[: len(self.steps.errors) - 1]
        found = [
            signs.pvalues(self.steps, errors, self.families[:2], self._signs)[-1] <= ALPHA
            for errors in self.steps.errors[1:]
        ]
        return [way for way, seen in zip(ways, found, strict=True) if not seen]

    def dates(self, n_breaks: int) -> tuple[list[int], float]:
        """The best positions of that many breaks, and the sum of squares with them."""
        if self._partitions:
            return self._partitions[n_breaks - 1]
        if not self.relation.own:
            return self._best(self.steps, self.families[n_breaks - 1])
        earlier = self.dates(n_breaks - 1)[0] if n_breaks > 1 else []
        if (steps := self._beside(earlier) if earlier else self.steps) is None:
            return [], np.nan
        further, rss = self._best(steps, self._sets(steps, 1))
        return sorted(earlier + further), rss

    def intervals(self, dates: Sequence[int]) -> Array:
        """95% intervals, ``(break, 2)``, each with the other dates held fixed."""
        if self.relation.own:
            return np.full((len(dates), 2), np.nan)
        sets, (g, noise) = self.families[len(dates) - 1], self._scores_and_noise(len(dates))
        gains, tried, bounds = sets.gains(g), self.positions[sets.dates], []
        likely = gains >= gains.max() - _DATE_BOUND * noise
        for place in range(len(dates)):
            others_fixed = np.delete(tried == dates, place, axis=1).all(axis=1)
            kept = tried[likely & others_fixed, place]
            bounds.append((kept.min(), kept.max()))
        return np.array(bounds)

    def count_by_tests(self) -> int:
        """None, unless UDmax rejects; then one more for as long as a test of that rejects."""
        if self.pvalues(most=2)[-1] > ALPHA:
            return 0
        for n_breaks in range(1, self.breaks.max_count):
            steps = self._beside(self.dates(n_breaks)[0])
            if steps is None:
                return n_breaks
            if (
                signs.pvalues(steps, steps.errors[0], [self._sets(steps, 1)], self._signs)[0]
                > ALPHA
            ):
                return n_breaks
        return self.breaks.max_count

    def count_by_bic(self) -> int:
        """By the BIC, with the gains measured against what chance gives on these data."""
        if self.relation.own:
            raise FormulaError("With levels='entity', choose the number by breaks('test').")
        g, noise = self._scores_and_noise(len(self.families))
        cost = np.log(self.steps.mask.sum())
        scores = [
            sets.gains(g).max() / noise - (sets.rank + m) * cost
            for m, sets in enumerate(self.families, 1)
        ]
        return int(np.argmax([0.0, *scores]))

    def _design(self, positions: Sequence[int]) -> Design:
        breaks = replace(self.breaks, dates=tuple(date_of(self._panel, at) for at in positions))
        return design_with_breaks(self._spec, breaks, self._panel, self._context)

    def _model(self, given: Design) -> tuple[Design, Relation, Array, Report]:
        """The sample, the regression, and the slopes of the columns that may shift."""

        def regress(design: Design, _: Options, report: Report) -> Any:
            design, nuisance = self._nuisance(design, report)
            return design, nuisance, pooled_regression(project(design, nuisance, report), report)[0]

        outcome: Any
        outcome, report = estimate_fit_units(regress, given, Options(cov=SANDWICH))
        design, nuisance, fit = outcome
        regressors = shared_by_all(design.shape[1], [each.values for each in design.regressors])
        effects = [*(named.effect for named in design.effects), *nuisance, regressors]
        moves = [column.term in self._terms for column in design.regressors]
        shifting = [z for z, moving in zip(regressors.columns, moves, strict=True) if moving]
        own = []
        if self.breaks.levels == "entity":
            own = [
                ONE,
                *map(design.evaluator.numbers, own_slopes(self._spec, self.breaks, self._panel)),
            ]
        elif self.breaks.levels == "common":
            shifting.append(ONE)
        if not shifting:
            raise FormulaError("With these levels, some slope must shift. Name it with on=.")
        relation = Relation(np.asarray(design.mask), effects, shifting, own)
        return design, relation, fit.params[0, moves], report

    def _nuisance(self, design: Design, report: Report) -> tuple[Design, list[Effect]]:
        if self.method == "sdols":
            # Any bias that is left differs between the regimes, and would pass for a break.
            return smooth_nuisance(design, report, own_changes=True)
        if not design.spec.csa:
            return design, []
        design, common = averages(design, report)
        return design, [unit_specific(design.shape[1], common)]

    def _responses(self) -> list[Array]:
        """The response; and as it would be if the slopes had doubled at mid-sample.

        The units' lines then jump, but for their mean; or each bends, without a jump.
        """
        design, step = self.design, self.relation.step(self.periods[len(self.periods) // 2])
        if not len(self.slopes):
            return [design.response]
        part = sum(b * z for b, z in zip(self.slopes, self.relation.shifting, strict=False))
        part = np.where(design.mask, part, np.nan)
        after = design.mask & (step > 0)
        start = np.take_along_axis(part, after.argmax(axis=2)[..., None], axis=2)
        changes = [part - np.mean(start, where=after.any(axis=2, keepdims=True)), part - start]
        return [design.response, *(design.response + np.where(after, c, 0.0) for c in changes)]

    def _beside(self, dates: Sequence[int]) -> Steps | None:
        """The steps of one more break, in a model that has these; None if there is no room."""
        ranks = np.searchsorted(self.periods, self.positions)[:, None]
        apart = np.abs(ranks - np.searchsorted(self.periods, dates)).min(axis=1) >= self.shortest
        if not apart.any():
            return None
        design, relation, *_ = self._model(self._design(dates))
        steps = Steps(relation, self.positions[apart], [design.response])
        self._require_spare(steps.df - len(relation.shifting))
        return steps

    def _sets(self, steps: Steps, n_breaks: int) -> Sets:
        return steps.sets(spaced_sets(len(steps.positions), n_breaks, self.shortest))

    def _best(self, steps: Steps, sets: Sets) -> tuple[list[int], float]:
        errors = steps.errors[0]
        gains = sets.gains(steps.by_unit(errors).sum(axis=0))
        # With the units' own shifts, each date has errors of its own.
        rss = np.sum(errors**2, axis=(0, 2))[sets.dates[:, 0] % errors.shape[1]] - gains
        return steps.positions[sets.dates[rss.argmin()]].tolist(), float(max(rss.min(), 0.0))

    def _scores_and_noise(self, n_breaks: int) -> tuple[Array, float]:
        steps, sets = self.steps, self.families[n_breaks - 1]
        g = steps.by_unit(steps.errors[0]).sum(axis=0)
        left = steps.errors[0] - steps.fitted(sets, int(sets.gains(g).argmax()), g)
        return g, signs.noise(steps, left, self.families[0])

    @cached_property
    def _partitions(self) -> list[tuple[list[int], float]]:
        """Where least squares lets everything break, the exact dates; otherwise nothing."""
        *effects, regressors = self.relation.effects
        separate = effects and all(e.is_unit_specific and e.cells is None for e in effects)
        all_shift = len(self.relation.shifting) == len(regressors.columns)
        if not (self.method == "ols" and self.relation.own and separate and all_shift):
            return []
        own = [column for effect in effects for column in effect.columns]
        columns = [*regressors.columns, self.design.response]
        most = self.breaks.max_count
        return best_partitions(self.relation.mask, own, columns, self.shortest, most)

    def _require_spare(self, df: int) -> None:
        if df < 1:
            raise PanelError(
                "With these breaks the model has as many coefficients as observations. Allow "
                "fewer breaks, or let fewer slopes shift with on=."
            )


def inconclusive(blind_spots: Sequence[str], levels: str) -> str:
    """What to say of a test that did not reject, and would have missed these."""
    if "jump" in blind_spots:
        return (
            "Inconclusive: on these data the test would not have found even a doubling of the "
            "slopes at mid-sample. That it finds no break is no evidence of stability."
        )
    remedy = " Try levels='entity'." if levels == "common" else ""
    return (
        "The test would have found a doubling of the slopes at mid-sample if the units' lines "
        f"jumped there, but not if each only bent.{remedy}"
    )


def name_dates(panel: Panel, found: Array) -> str:
    """Rows of a position and the bounds of its interval, in the user's labels."""
    label = panel.layout.calendar.label
    return "; ".join(
        label(at) + ("" if np.isnan(low) else f" (95% interval {label(low)} to {label(high)})")
        for at, low, high in found
    )


_TOLERANCE = 1e-11


def best_partitions(
    mask: Array, own: Sequence[Array], columns: Sequence[Array], shortest: int, most: int
) -> list[tuple[list[int], float]]:
    """The dates and the sum of squares for 1 to `most` breaks, in one slice.

    Units have their own coefficients on `own`. The last of `columns` is the response.
    """
    periods = np.flatnonzero(mask[0].any(axis=0))
    basis = quick_orthonormalize(stack_columns(mask, own))[0]
    data = np.concatenate([basis, remove_span(basis, stack_columns(mask, columns))], axis=-1)
    data, n, k = data[0][:, periods], len(periods), len(own)
    cost = np.full((n + 1, n + 1), np.inf)
    for start in (0, *range(shortest, n - shortest + 1)):
        rows = data[:, start:]
        sums = np.cumsum(rows[..., None] * rows[..., None, :], axis=1)[:, shortest - 1 :]
        cost[start, start + shortest :] = _remainder(_remainder(sums, k).sum(axis=0), -1)[:, 0, 0]

    paths: list[list[int]] = [[] for _ in range(n + 1)]
    least, found = cost[0], []
    for _ in range(most):
        totals = least[:, None] + cost
        least, paths = totals.min(axis=0), [[*paths[at], at] for at in totals.argmin(axis=0)]
        found.append((periods[paths[n]].tolist(), float(least[n])))
    return found


def _remainder(gram: Array, k: int) -> Array:
    """The cross-products of the other columns, once the first `k` are projected out."""
    overlap = gram[..., k:, :k] @ inverse_root(gram[..., :k, :k], _TOLERANCE)[0]
    return gram[..., k:, k:] - overlap @ overlap.mT
