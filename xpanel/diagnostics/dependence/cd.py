r"""`xp.cd_test`, and the CD and LM tests of cross-section dependence.

**Null.** The units are uncorrelated with each other.

**Statistics.** Each of the P pairs of units has the correlation :math:`r_{ij}` over its
:math:`T_{ij}` common periods. Summing over the pairs,

.. math:: CD = \sum \sqrt{T_{ij}} \, r_{ij} / \sqrt P, \qquad LM = \sum T_{ij} r_{ij}^2.

In the limit CD is standard normal, and LM is chi-squared with P degrees of freedom. The scaled LM
is :math:`(LM - P) / \sqrt{2 P}`, and its bias-corrected form subtracts :math:`N / (2 (T - 1))`.

**P-value.** It rests on the sums' moments at the panel's own size (`core.correlations`). For
serially correlated series it is that of each unit's AR(2) shocks, whose statistic is printed with
it. `modified_cd` has CDw and CD*.

References
----------
Pesaran (2021), Empirical Economics 60, 13-50.
Breusch and Pagan (1980), Review of Economic Studies 47, 239-253.
Baltagi, Feng and Kao (2012), Journal of Econometrics 170, 164-177.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, require_choice, require_integer
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.hypothesis import two_sided_pvalue
from xpanel.diagnostics.base import (
    Basis,
    DiagnosticRecord,
    Hypothesis,
    Outcome,
    refuse_unused_options,
    report_dropped,
    run_test,
)
from xpanel.diagnostics.core.correlations import MIN_PERIODS, Correlations, PairSums
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS
from xpanel.diagnostics.core.influence import PAIR_CARRIES_TEST, dominates
from xpanel.diagnostics.core.inputs import Series, errors_with_factors, has_factors, open_series
from xpanel.diagnostics.dependence.modified_cd import (
    CORRELATED,
    UNCORRELATED,
    cd_star_test,
    has_constant_period_means,
    weighted_cd_test,
)
from xpanel.estimators.core.sample import DROPPED_UNITS
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.parser import parse
from xpanel.formula.spec import ModelSpec
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.layout import Layout
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.results.fitting import fit_record
from xpanel.results.record import Record

CD_AFTER_DEMEANING = NoteKind(
    "cd_after_demeaning",
    "warning",
    "What is common to the units has been removed, which drives CD towards negative values "
    "whatever the truth.",
    "Use test='cdw'.",
    brief="CD is biased downwards once what is common to the units is removed.",
)


def _cd(sums: PairSums, n_units: Array, length: Array) -> tuple[Array, Array]:
    stat = sums.root_t_r / np.sqrt(sums.pairs)
    return stat, two_sided_pvalue(stat)


def _lm(sums: PairSums, n_units: Array, length: Array) -> tuple[Array, Array]:
    return sums.t_r2, special.chdtrc(sums.pairs, sums.t_r2)


def _scaled_lm(sums: PairSums, n_units: Array, length: Array) -> tuple[Array, Array]:
    stat = (sums.t_r2 - sums.pairs) / np.sqrt(2 * sums.pairs)
    return stat, special.ndtr(-stat)


def _corrected_scaled_lm(sums: PairSums, n_units: Array, length: Array) -> tuple[Array, Array]:
    stat = _scaled_lm(sums, n_units, length)[0] - n_units / (2 * (length - 1))
    return stat, special.ndtr(-stat)


class _PairTest(NamedTuple):
    """A test on the sum of the correlations, or of their `squares`.

    `statistic` gives the statistic and its asymptotic p-value, from the sums, N and the longest T.
    """

    title: str
    name: str
    squares: bool
    statistic: Callable[[PairSums, Array, Array], tuple[Array, Array]]


_PAIR_TESTS = {
    "cd": _PairTest("Pesaran's CD test", "CD", False, _cd),
    "lm": _PairTest("Breusch-Pagan LM test", "LM", True, _lm),
    "sclm": _PairTest("Scaled LM test", "SCLM", True, _scaled_lm),
    "bcsclm": _PairTest("Bias-corrected scaled LM test", "BCSCLM", True, _corrected_scaled_lm),
}
# The other tests, with the options that only they take.
_MODIFIED_TESTS = {"cdw": ("lags", "seed"), "cd_star": ("lags", "seed", "factors")}


@within_memory("The test")
def cd_test(
    x: Any,
    data: Any = None,
    test: str = "cd",
    *,
    factors: int | None = None,
    lags: int | None = None,
    seed: int | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test that units are uncorrelated. `xp.cd_test` has the arguments; a fit is a `Record`."""
    require_choice("test", test, (*_PAIR_TESTS, *_MODIFIED_TESTS))
    given = {"factors": factors is not None, "lags": lags is not None, "seed": seed is not None}
    refuse_unused_options(test, given, _MODIFIED_TESTS.get(test, ()))
    if isinstance(x, str) and "~" in x:
        options = _unit_by_unit(parse(x))
        fit = fit_record(x, data, entity=entity, time=time, freq=freq, context=context, **options)
        record = cd_test(fit, test=test, factors=factors, lags=lags, seed=seed, context=context)
        return _with_units_dropped_by(fit, record)
    series = open_series(x, data, entity, time, freq, context, less_factors=True)
    if test in _PAIR_TESTS:
        return _pair_test(series, _PAIR_TESTS[test])

    if lags is not None:
        lags = require_integer("lags", lags, 0, MAX_LAGS)
    seed = require_integer("seed", 0 if seed is None else seed, 0, 2**63)
    if test == "cdw":
        return weighted_cd_test(series, lags, seed)
    if series.record is not None:
        series = errors_with_factors(series.record, context)
    return cd_star_test(series, lags, factors, seed)


def _pair_test(series: Series, test: _PairTest) -> DiagnosticRecord:
    """CD or one of the LM tests."""

    def compute(panel: Panel, report: Report) -> Outcome:
        correlations = Correlations(series.read(panel))
        used, periods = correlations.used, correlations.periods
        dropped = report_dropped(used, periods, panel.layout, report, least=2)
        sums = correlations.sums(test.squares)
        if (sums.pairs < 1).any():
            raise PanelError(f"No two units have {MIN_PERIODS} periods in common.")
        stat, asymptotic = test.statistic(sums, correlations.n_units, periods.max(axis=1))
        if not test.squares:
            is_demeaned = has_constant_period_means(correlations.values)
            report.add(CD_AFTER_DEMEANING, is_demeaned | _removes_common_part(series.record))

        details = {
            "mean_correlation": sums.r / sums.pairs,
            "autocorrelation": np.mean(correlations.autocorrelation, axis=1, where=used),
        }
        if test.squares:
            details["mean_squared_correlation"] = sums.r2 / sums.pairs
        if not np.isnan(sums.absolute).any():
            details["mean_absolute_correlation"] = sums.absolute / sums.pairs
        report.setting("mean_correlation", "{correlation:.3f}", correlation=sums.r / sums.pairs)

        _record_missing_pairs(sums.pairs, correlations.n_units, report)

        tested, basis = correlations, None
        if shared_choice(correlations.are_autocorrelated, "their serial correlation"):
            tested = _filtered(correlations, test.squares, report)
        if tested is not correlations:
            longest = tested.periods.max(axis=1)
            basis = Basis(*test.statistic(tested.sums(test.squares), tested.n_units, longest))
        pvalue = tested.lm_pvalue() if test.squares else tested.cd_pvalue()
        if test.squares:
            _report_dominant_pair(tested, pvalue, panel.layout, report)
        figures = stat[:, None], pvalue[:, None], asymptotic[:, None]
        return Outcome(*figures, used, dropped, details=details, basis=basis)

    tails = {test.name: "upper" if test.squares else "both"}
    basis = f"{test.name} of AR(2) shocks"
    hypothesis = Hypothesis(test.title, UNCORRELATED, CORRELATED, tails, basis)
    return run_test(series.panel, hypothesis, series.name, compute)


def _record_missing_pairs(n_pairs: Array, n_units: Array, report: Report) -> None:
    """Record the setting ``"pairs"``, if some pairs of units have no correlation."""
    possible = n_units * (n_units - 1) // 2
    if shared_choice(n_pairs < possible, "their pairs"):
        template = "{pairs:,.0f} of {possible:,}; the others have too few periods in common"
        report.setting("pairs", template, pairs=n_pairs, possible=possible)


def _filtered(correlations: Correlations, squares: bool, report: Report) -> Correlations:
    """Those of the units' AR(2) shocks; or the same, if the series are too short to have any."""
    shocks, is_filtered = correlations.of_ar2_shocks()
    n_unfiltered = correlations.n_units - is_filtered.sum(axis=1)
    has_shocks = shared_choice(n_unfiltered < correlations.n_units, "their length")
    if has_shocks and shared_choice(shocks.sums(squares).pairs > 0, "their pairs"):
        template = "from each unit's AR(2) shocks, since the series are serially correlated"
        if shared_choice(n_unfiltered > 0, "their length"):
            template += "; {units}, too short or too smooth, stay unfiltered"
        report.setting(
            "p_values",
            template,
            source="filter",
            units=lambda index: count(n_unfiltered[index], "unit"),
        )
        return shocks
    template = (
        "by Bartlett's variance, as the series are serially correlated but too short to filter"
    )
    report.setting("p_values", template, source="moments")
    return correlations


def _report_dominant_pair(
    correlations: Correlations, pvalue: Array, layout: Layout, report: Report
) -> None:
    """Name the pair to which the rejection by an LM test is mostly owed, if there is one."""
    sums = correlations.sums(with_squares=True)
    excess, typical = sums.t_r2 - sums.null_mean, sums.null_mean / sums.pairs
    # A pair gives at most T, so the pairs seldom have to be visited again.
    is_possible = correlations.periods.max(axis=1) > tuning.DOMINANT_SHARE * excess
    is_possible &= correlations.n_units >= tuning.TEST_INFLUENCE_MIN_UNITS
    for index in np.flatnonzero(is_possible & (pvalue <= tuning.TEST_INFLUENCE_LEVEL)).tolist():
        first, second = correlations.strongest_pairs(index)
        terms = np.array([first.t_r2, second.t_r2, typical[index]]) - typical[index]
        if dominates(terms[0], terms[1], terms[2], excess[index]):
            units = layout.name_units(np.isin(np.arange(correlations.used.shape[1]), first.units))
            here = np.arange(len(pvalue)) == index
            report.add(PAIR_CARRIES_TEST, here, units=units, correlation=first.r)


def _with_units_dropped_by(fit: Record, record: DiagnosticRecord) -> DiagnosticRecord:
    """The test of a formula, which answers too for the units that its fit left out."""
    if not fit.dropped.any():
        return record
    slices = []
    for of_fit, of_test in zip(fit.slices, record.slices, strict=True):
        notes = [note for note in of_fit.notes if note.code == DROPPED_UNITS.code]
        slices.append(replace(of_test, notes=(*notes, *of_test.notes)))
    dropped = fit.layout.unit_lists(fit.dropped) + record.dropped
    return replace(record, slices=tuple(slices), dropped=dropped)


def _unit_by_unit(spec: ModelSpec) -> dict[str, Any]:
    """The options that fit a formula to each unit separately; none, if its estimator cannot."""
    if not spec.directives:
        return {"method": "ols", "pooling": "mean_group", "cov": "iid"}
    if "mean_group" in choose_estimator(spec, "auto", "mean_group").covariances:
        return {"pooling": "mean_group"}
    return {}


def _removes_common_part(record: Record | None) -> bool:
    """Whether a fit has time effects, cross-section averages or factors."""
    if record is None:
        return False
    return record.has_time_effects or record.spec.csa is not None or has_factors(record)
