r"""The search for break dates that all units share: tests, the number of breaks, and intervals.

.. math:: y_{it} = \alpha_i + x_{it}'\beta + \sum_j (c_j + x_{it}'\delta_j) 1[t \ge T_j] + u_{it}

The dates :math:`T_j` minimise the sum of squares. `steps.py` gives it for every set of dates, and
the null distribution of the tests. `xp.break_test` and ``breaks("test")`` both use `Search`.

References
----------
Bai and Perron (1998), Econometrica 66, 47-78.
Bai and Perron (2003), Journal of Applied Econometrics 18, 1-22, for dynamic programming.
Ditzen, Karavias and Westerlund (2025), Stata Journal 25(3).
Eo and Morley (2015), Quantitative Economics 6, 463-497, for the intervals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.tuning import BREAK_TEST_LEVEL
from xpanel.covariance.sandwich import SANDWICH
from xpanel.estimators.base import Options
from xpanel.estimators.breaks.steps import (
    DateSets,
    NullModel,
    RandomSigns,
    Steps,
    bootstrap_pvalues,
    require_few_sets,
)
from xpanel.estimators.cointegration.sdols import smooth_nuisance
from xpanel.estimators.core.averages import averages
from xpanel.estimators.core.pooled import pooled_regression
from xpanel.estimators.core.sample import estimate_dropping_units, project
from xpanel.formula.breaks import date_of, own_slopes, shifting_terms
from xpanel.formula.design import Design, design_with_breaks
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import Breaks, ModelSpec
from xpanel.panel.panel import Panel
from xpanel.transforms.blocks import stack_columns
from xpanel.transforms.effects import Effect, shared_by_all, unit_specific
from xpanel.transforms.linalg import inverse_sqrt, quick_orthonormalize, remove_span

# The 95% point of the likelihood ratio of a date (Eo and Morley 2015).
_DATE_CRITICAL_VALUE = -2 * np.log(1 - np.sqrt(0.95))
# Within a regime, a column of which others leave less than this share of the squares is collinear.
_COLLINEAR = 1e-11

INCONCLUSIVE = NoteKind(
    "inconclusive_break_test",
    "note",
    "Inconclusive: the test would have missed even a doubling of the slopes at mid-sample, so "
    "finding no break is no evidence of stability.",
    brief="Inconclusive: the break test would have missed even a doubling of the slopes.",
)
MISSES_BENDS = NoteKind(
    "break_test_misses_bends",
    "note",
    "The test would have found a doubling of the slopes at mid-sample if the units' lines jumped "
    "there, but not if each only bent.",
    "{remedy}",
    "The break test has little power against slopes that change without a jump.",
)


class SearchRegression(NamedTuple):
    """The regression in which breaks are looked for.

    One that `corrects_endogeneity` has the controls of smooth DOLS. Without them, I(1) regressors
    bias the slopes differently in each regime, which passes for a break.
    """

    title: str
    corrects_endogeneity: bool


# By the value of ``method=`` in `xp.break_test`.
REGRESSIONS = {
    "sdols": SearchRegression("smooth DOLS", corrects_endogeneity=True),
    "ols": SearchRegression("least squares", corrects_endogeneity=False),
}


def _choose_regression(method: str, design: Design) -> SearchRegression:
    """``"auto"`` is smooth DOLS for a static relation between I(1) variables, and otherwise OLS."""
    if method == "auto":
        is_long_run = design.meaning.bases and not terms_of_the_response(design.spec)
        method = "sdols" if is_long_run else "ols"
    return REGRESSIONS[method]


def require_searchable(spec: ModelSpec) -> None:
    """Refuse the terms for which the search's regression has no counterpart."""
    for name in spec.directives & {"spatial", "factors", "ardl"}:
        remedy = "Use csa() instead" if name == "factors" else "Remove it"
        raise FormulaError(f"Dates of breaks cannot be estimated with {name}(...). {remedy}.")


class _NullFit(NamedTuple):
    """A fit without the break that is looked for. `slopes` are those that may shift."""

    design: Design
    model: NullModel
    slopes: Array
    report: Report


class Search:
    """The search for breaks in one slice. A date is a position on the calendar.

    Attributes
    ----------
    regression
        The one of `REGRESSIONS` that `method` names, or that suits the formula.
    given, design
        The design without breaks as the formula gives it, and on the sample that can be used.
    report
        The notes of the fit without breaks.
    periods, positions
        The periods of the sample, and those among them at which a break may lie.
    shortest
        The fewest periods in a regime.
    """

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
        require_searchable(spec)
        if breaks.rule == "bic" and breaks.levels == "entity":
            raise FormulaError("With levels='entity', choose the number by breaks('test').")
        if panel.is_out_of_core:
            raise needs_memory("Estimating the dates of breaks")
        self.breaks = replace(breaks, rule=None)
        self._spec, self._panel, self._context = replace(spec, leads_lags=None), panel, context
        self.given = self._design_with(())
        self.regression = _choose_regression(method, self.given)
        self._shifting_terms = shifting_terms(spec, breaks)
        self.design, self._model, self._slopes, self.report = self._fit_null(self.given)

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
        for n_breaks in self._joint_counts:
            require_few_sets(len(self.positions), n_breaks, self.shortest)
        order = panel.layout.label_order(np.asarray(mask.any(axis=1)))
        self._signs = RandomSigns.draw(draws, seed, mask, order)
        responses = [self.design.response, *self._responses_with_doubled_slopes()]
        self._steps = Steps(self._model, self.positions, responses)
        self._errors, *self._errors_if_doubled = self._steps.errors
        _require_spare_df(self._steps.df - breaks.max_count * len(self._model.shifting))

    def statistics(self) -> Array:
        """supF, the largest F, for each number of breaks; and last UDmax, the largest of those."""
        g = self._steps.unit_scores(self._errors).sum(axis=0)
        null_rss = np.sum(self._errors**2, axis=(0, 2))
        sup_f = []
        for sets in self._candidates:
            gains = sets.gains(g)
            rss = np.maximum(null_rss - gains, 1e-30 * null_rss)  # A break may fit exactly.
            variances = rss / (self._steps.df - sets.rank)
            sup_f.append(np.max(gains / sets.rank / variances))
        return np.array([*sup_f, max(sup_f)])

    def pvalues(self) -> Array:
        """Those of `statistics`."""
        return bootstrap_pvalues(self._steps, self._errors, self._candidates, self._signs)

    def report_power(self, report: Report) -> bool:
        """For a test that found no break: note if it would have missed a doubling of the slopes.

        Returns whether the test is inconclusive, in that it would have missed even a jump.
        """
        if not self._errors_if_doubled:
            return False
        finds_jump, finds_bend = map(self._udmax_rejects, self._errors_if_doubled)
        if not finds_jump:
            report.add(INCONCLUSIVE)
        elif not finds_bend:
            remedy = "Try levels='entity'." if self.breaks.levels == "common" else ""
            report.add(MISSES_BENDS, remedy=remedy)
        return not finds_jump

    def dates(self, n_breaks: int) -> tuple[list[int], float]:
        """The best dates of that many breaks and the sum of squares; none, if there is no room."""
        if self._exact_partitions:
            return self._exact_partitions[n_breaks - 1]
        if not self._model.unit_shifting:
            return _best_dates(self._steps, self._candidates[n_breaks - 1])

        # With the units' own shifts each set of dates is a model apart, so add one date at a time.
        earlier = self.dates(n_breaks - 1)[0] if n_breaks > 1 else []
        steps = self._steps_beside(earlier) if earlier else self._steps
        if steps is None:
            return [], np.nan
        further, rss = _best_dates(steps, steps.date_sets(1, self.shortest))
        return sorted(earlier + further), rss

    def intervals(self, dates: Sequence[int]) -> Array:
        """95% likelihood-ratio intervals, ``(break, 2)``, each with the other dates held fixed."""
        if self._model.unit_shifting:
            return np.full((len(dates), 2), np.nan)
        sets = self._candidates[len(dates) - 1]
        g, null_gain = self._score_and_null_gain(len(dates))
        gains, tried = sets.gains(g), self.positions[sets.dates]
        not_rejected = gains >= gains.max() - _DATE_CRITICAL_VALUE * null_gain
        bounds = []
        for place in range(len(dates)):
            others_fixed = np.delete(tried == dates, place, axis=1).all(axis=1)
            kept = tried[not_rejected & others_fixed, place]
            bounds.append((kept.min(), kept.max()))
        return np.array(bounds)

    def count_by_tests(self) -> int:
        """No break, unless UDmax rejects; then one more for as long as supF(m + 1 | m) rejects."""
        if not self._udmax_rejects(self._errors):
            return 0
        for n_breaks in range(1, self.breaks.max_count):
            steps = self._steps_beside(self.dates(n_breaks)[0])
            if steps is None:
                return n_breaks
            one_more = steps.date_sets(1, self.shortest)
            pvalue = bootstrap_pvalues(steps, steps.errors[0], [one_more], self._signs)[0]
            if pvalue > BREAK_TEST_LEVEL:
                return n_breaks
        return self.breaks.max_count

    def count_by_bic(self) -> int:
        """The number with the least BIC, in which `Steps.null_gain` is the errors' variance."""
        g, null_gain = self._score_and_null_gain(len(self._candidates))
        penalty = np.log(self._steps.mask.sum())
        improvements = [0.0]
        for n_breaks, sets in enumerate(self._candidates, 1):
            n_parameters = sets.rank + n_breaks  # The dates count too.
            improvements.append(sets.gains(g).max() / null_gain - n_parameters * penalty)
        return int(np.argmax(improvements))

    @property
    def _joint_counts(self) -> range:
        """The numbers of dates sought jointly; only one, if the units have their own shifts."""
        most = 1 if self._model.unit_shifting else self.breaks.max_count
        return range(1, most + 1)

    @cached_property
    def _candidates(self) -> list[DateSets]:
        """The sets of 1, 2, ... dates."""
        return [self._steps.date_sets(m, self.shortest) for m in self._joint_counts]

    def _udmax_rejects(self, errors: Array) -> bool:
        """Whether the test against one or two breaks rejects."""
        pvalues = bootstrap_pvalues(self._steps, errors, self._candidates[:2], self._signs)
        return bool(pvalues[-1] <= BREAK_TEST_LEVEL)

    def _design_with(self, dates: Sequence[int]) -> Design:
        breaks = replace(self.breaks, dates=tuple(date_of(self._panel, at) for at in dates))
        return design_with_breaks(self._spec, breaks, self._panel, self._context)

    def _fit_null(self, given: Design) -> _NullFit:
        """Fit the design as it is, without the units that cannot be used."""

        def regress(design: Design, _: Options, report: Report) -> Any:
            design, nuisance = self._nuisance(design, report)
            return design, nuisance, pooled_regression(project(design, nuisance, report), report)[0]

        outcome: Any  # The loop that drops units passes on whatever `regress` returns.
        outcome, report = estimate_dropping_units(regress, given, Options(cov=SANDWICH))
        design, nuisance, fit = outcome

        regressors = shared_by_all(design.shape[1], [each.values for each in design.regressors])
        effects = [*(named.effect for named in design.effects), *nuisance, regressors]
        may_shift = [column.term in self._shifting_terms for column in design.regressors]
        shifting = [z for z, shifts in zip(regressors.columns, may_shift, strict=True) if shifts]
        unit_shifting = []
        if self.breaks.levels == "entity":
            slopes = own_slopes(self._spec, self.breaks, self._panel)
            unit_shifting = [ONE, *map(design.evaluator.numbers, slopes)]
        elif self.breaks.levels == "common":
            shifting.append(ONE)
        if not shifting:
            raise FormulaError("With these levels, some slope must shift. Name it with on=.")
        model = NullModel(np.asarray(design.mask), effects, shifting, unit_shifting)
        return _NullFit(design, model, fit.params[0, may_shift], report)

    def _nuisance(self, design: Design, report: Report) -> tuple[Design, list[Effect]]:
        """The sample, and what is projected out besides the formula's effects."""
        if self.regression.corrects_endogeneity:
            # Any bias that is left differs between the regimes, and would pass for a break.
            return smooth_nuisance(design, report, own_changes=True)
        if not design.spec.csa:
            return design, []
        design, common = averages(design, report)
        return design, [unit_specific(design.shape[1], common)]

    def _responses_with_doubled_slopes(self) -> list[Array]:
        """The response as it would be if the slopes had doubled at mid-sample, in two ways.

        In the first the units' lines jump, though not on average. In the second each only bends.
        """
        if not len(self._slopes):
            return []
        design = self.design
        after = design.mask & (self._model.step(self.periods[len(self.periods) // 2]) > 0)
        # The last shifting column may be the constant, which has no slope.
        terms = [b * z for b, z in zip(self._slopes, self._model.shifting, strict=False)]
        explained = np.where(design.mask, sum(terms), np.nan)
        at_break = np.take_along_axis(explained, after.argmax(axis=2)[..., None], axis=2)
        jump = explained - np.mean(at_break, where=after.any(axis=2, keepdims=True))
        bend = explained - at_break
        return [design.response + np.where(after, change, 0.0) for change in (jump, bend)]

    def _steps_beside(self, dates: Sequence[int]) -> Steps | None:
        """The steps of one more break, in a model that has these; None if there is no room."""
        ranks = np.searchsorted(self.periods, self.positions)[:, None]
        apart = np.abs(ranks - np.searchsorted(self.periods, dates)).min(axis=1) >= self.shortest
        if not apart.any():
            return None
        null = self._fit_null(self._design_with(dates))
        steps = Steps(null.model, self.positions[apart], [null.design.response])
        _require_spare_df(steps.df - len(null.model.shifting))
        return steps

    def _score_and_null_gain(self, n_breaks: int) -> tuple[Array, float]:
        """g, and `Steps.null_gain` for the residuals with the best dates of that many breaks."""
        steps, sets = self._steps, self._candidates[n_breaks - 1]
        g = steps.unit_scores(self._errors).sum(axis=0)
        residuals = self._errors - steps.fitted(sets, int(sets.gains(g).argmax()), g)
        return g, steps.null_gain(residuals, self._candidates[0])

    @cached_property
    def _exact_partitions(self) -> list[tuple[list[int], float]]:
        """`best_partitions`, if every coefficient breaks; otherwise nothing."""
        model = self._model
        *effects, regressors = model.effects
        only_unit_effects = effects and all(e.is_unit_specific and e.cells is None for e in effects)
        all_shift = model.unit_shifting and len(model.shifting) == len(regressors.columns)
        if self.regression.corrects_endogeneity or not (only_unit_effects and all_shift):
            return []
        own = [column for effect in effects for column in effect.columns]
        columns = [*regressors.columns, self.design.response]
        return best_partitions(model.mask, own, columns, self.shortest, self.breaks.max_count)


def name_dates(panel: Panel, found: Array) -> str:
    """Rows of a date and the bounds of its interval, in the user's labels."""
    label = panel.layout.calendar.label
    names = []
    for date, low, high in found:
        interval = "" if np.isnan(low) else f" (95% interval {label(low)} to {label(high)})"
        names.append(label(date) + interval)
    return "; ".join(names)


def best_partitions(
    mask: Array, own: Sequence[Array], columns: Sequence[Array], shortest: int, most: int
) -> list[tuple[list[int], float]]:
    """The least-squares dates and the sum of squares for 1 to `most` breaks in every coefficient.

    The sum of squares then adds over the regimes, so dynamic programming finds its minimum (Bai and
    Perron 2003). Units have their own coefficients on `own`. The last of `columns` is the response.
    """
    periods = np.flatnonzero(mask[0].any(axis=0))
    n = len(periods)
    # Taking out the full-sample fit first keeps digits in the cumulated cross-products.
    basis = quick_orthonormalize(stack_columns(mask, own))[0]
    data = np.concatenate([basis, remove_span(basis, stack_columns(mask, columns))], axis=-1)
    data = data[0][:, periods]

    regime_rss = np.full((n + 1, n + 1), np.inf)  # by first period, and the period after the last
    for start in (0, *range(shortest, n - shortest + 1)):
        rows = data[:, start:]
        unit_grams = np.cumsum(rows[..., None] * rows[..., None, :], axis=1)[:, shortest - 1 :]
        pooled_grams = _partial_out(unit_grams, len(own)).sum(axis=0)
        regime_rss[start, start + shortest :] = _partial_out(pooled_grams, -1)[:, 0, 0]

    # For the sample up to each period: the best dates so far, and their sum of squares.
    dates: list[list[int]] = [[] for _ in range(n + 1)]
    least = regime_rss[0]
    partitions = []
    for _ in range(most):
        totals = least[:, None] + regime_rss
        least = totals.min(axis=0)
        dates = [[*dates[last], last] for last in totals.argmin(axis=0)]
        partitions.append((periods[dates[n]].tolist(), float(least[n])))
    return partitions


def _partial_out(gram: Array, k: int) -> Array:
    """The cross-products of the other columns, once the first `k` are projected out."""
    overlap = gram[..., k:, :k] @ inverse_sqrt(gram[..., :k, :k], _COLLINEAR)[0]
    return gram[..., k:, k:] - overlap @ overlap.mT


def _best_dates(steps: Steps, sets: DateSets) -> tuple[list[int], float]:
    """The set of dates with the least sum of squares, and that sum."""
    errors = steps.errors[0]
    gains = sets.gains(steps.unit_scores(errors).sum(axis=0))
    # With the units' own shifts, each date has errors of its own.
    null_rss = np.sum(errors**2, axis=(0, 2))[sets.dates[:, 0] % errors.shape[1]]
    rss = null_rss - gains
    return steps.positions[sets.dates[rss.argmin()]].tolist(), float(max(rss.min(), 0.0))


def _require_spare_df(df: int) -> None:
    if df < 1:
        raise PanelError(
            "With these breaks the model has as many coefficients as observations. Allow "
            "fewer breaks, or let fewer slopes shift with on=."
        )
