r"""Cross-section dependence, from the correlations :math:`r_{ij}` of pairs of units.

References
----------
Breusch and Pagan (1980), Review of Economic Studies 47, 239-253.
Pesaran (2021), Empirical Economics 60, 13-50.
Baltagi, Feng and Kao (2012), Journal of Econometrics 170, 164-177.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xpanel.arrays import Array, ratio
from xpanel.diagnostics.core.inputs import observed_periods, open_series
from xpanel.diagnostics.core.outcome import Diagnostic, Hypothesis, Outcome, keep_units, run_test
from xpanel.errors import PanelError, require_choice
from xpanel.fit import fit
from xpanel.inference.hypothesis import two_sided_pvalue
from xpanel.methods.core.contract import Report
from xpanel.panel.batches import shared_choice
from xpanel.panel.calendar import Freq
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.results.record import Record
from xpanel.transforms.blocks import gather_units, map_units, sum_units
from xpanel.transforms.components import mean_correlation, standardized

TITLES = {
    "cd": "Pesaran's CD test",
    "lm": "Breusch-Pagan LM test",
    "sclm": "Scaled LM test",
    "bcsclm": "Bias-corrected scaled LM test",
}
MIN_PERIODS, MAX_UNITS_IN_PAIRS = 3, 50_000
# CD in a larger balanced panel does without the mean absolute correlation, which needs all pairs.
MAX_UNITS_FOR_ABSOLUTE = 250
_ROWS_AT_ONCE = 500


class PairSums(NamedTuple):
    """Sums over pairs of units, each with T common periods and the correlation r."""

    pairs: Array
    r: Array
    r2: Array
    absolute: Array
    root_t_r: Array
    t_r2: Array
    mean: Array  # of T r**2 under the null, and below its variance and that of root(T) r
    variance: Array
    cd_variance: Array


def cd_test(
    x: Any,
    data: Any = None,
    *,
    test: str = "cd",
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test that units are uncorrelated with each other.

    Parameters
    ----------
    x : DataArray, Result or str
        A variable; a result, for its residuals; or, with `data`, an expression or a formula. A
        formula is fitted to each unit separately by least squares.
    test : {"cd", "lm", "sclm", "bcsclm"}
        Pesaran's CD sums the correlations. The LM tests sum their squares, and so also see
        correlations that cancel.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``details`` has ``mean_correlation`` and ``mean_absolute_correlation``; CD leaves the latter
        out in balanced panels of more than 250 units. Correlations are over each pair's common
        periods. The series should not be serially correlated: difference trending ones first.
    """
    if isinstance(data, str):
        test, data = data, None
    require_choice("test", test, TITLES)
    if isinstance(x, str) and "~" in x:
        options = {"entity": entity, "time": time, "freq": freq, "context": context}
        x, data = fit(x, data, method="ols", pooling="mean_group", cov="iid", **options), None  # type: ignore[arg-type]
    series = open_series(x, data, entity, time, freq, context)

    def compute(panel: Panel, report: Report) -> Outcome:
        values = series.read(panel)
        periods, mask = observed_periods(values), values == values
        scaled = map_units(lambda each: each[..., 0], standardized([values], mask))
        size, persistence = gather_units(_size_and_persistence, scaled)
        used = (size > 0) & (periods >= MIN_PERIODS)
        dropped = keep_units(used, periods, panel.layout, report, least=2)
        sums = _pair_sums(scaled, mask, periods, used, test)
        if (sums.pairs < 1).any():
            raise PanelError(f"No two units have {MIN_PERIODS} periods in common.")
        persistence = np.mean(persistence, axis=1, where=used)
        _remark(series.record, persistence, report)
        report.fact("Mean correlation", [f"{each:.3f}" for each in sums.r / sums.pairs])
        details = {"mean_correlation": sums.r / sums.pairs, "autocorrelation": persistence}
        if test != "cd":
            details["mean_squared_correlation"] = sums.r2 / sums.pairs
        if not np.isnan(sums.absolute).any():
            details["mean_absolute_correlation"] = sums.absolute / sums.pairs
        found = _statistic(test, sums, used.sum(axis=1), periods.max(axis=1))
        stat, pvalue, limit = (each[:, None] for each in found)
        return Outcome(stat, pvalue, limit, used, dropped, details=details)

    tails = {test.upper(): "both" if test == "cd" else "upper"}
    hypothesis = Hypothesis(TITLES[test], "units are uncorrelated", "they are correlated", tails)
    return run_test(series.panel, hypothesis, series.name, compute)


def _size_and_persistence(scaled: Array) -> tuple[Array, Array]:
    return np.vecdot(scaled, scaled), np.vecdot(scaled[..., 1:], scaled[..., :-1])


def _remark(record: Record | None, persistence: Array, report: Report) -> None:
    report.note(
        "persistent",
        lambda b: (
            f"The series are serially correlated ({persistence[b]:.2f} at lag 1), which "
            "makes this test over-reject. Compare with the test on their differences."
        ),
        persistence > 0.3,
    )
    if record is not None:
        spec, time = record.spec, record.layout.roles.time_names
        timed = any(group in time for effect in spec.effects for group in effect.groups)
        report.note(
            "common removed",
            "The fit removed what is common to the units, which biases CD towards negative values "
            "whatever the truth (Juodis and Reese 2022).",
            bool(timed or spec.csa or record.arrays.get("factors", np.empty(0)).size),
        )


def _statistic(test: str, sums: PairSums, n_units: Array, length: Array) -> tuple[Array, ...]:
    """The statistic, its p-value from its exact null moments, and its asymptotic one."""
    if test == "cd":
        stat = sums.root_t_r / np.sqrt(sums.pairs)
        return (
            stat,
            two_sided_pvalue(sums.root_t_r / np.sqrt(sums.cd_variance)),
            two_sided_pvalue(stat),
        )
    scale = sums.variance / (2 * sums.mean)
    pvalue = special.chdtrc(sums.mean / scale, sums.t_r2 / scale)
    if test == "lm":
        return sums.t_r2, pvalue, special.chdtrc(sums.pairs, sums.t_r2)
    stat = (sums.t_r2 - sums.pairs) / np.sqrt(2 * sums.pairs)
    stat = stat - (test == "bcsclm") * n_units / (2 * (length - 1))
    return stat, pvalue, special.ndtr(-stat)


def _null_moments(t: Array) -> list[Array]:
    return [t / (t - 1), 2 * t**2 * (t - 2) / ((t - 1) ** 2 * (t + 1)), t / (t - 1)]


def _pair_sums(scaled: Array, mask: Array, periods: Array, used: Array, test: str) -> PairSums:
    """`scaled` holds each unit's demeaned series, of unit length or zero."""
    n = used.sum(axis=1)

    def sums(scaled: Array, mask: Array, used: Array) -> tuple[Array, Array]:
        return (used[:, None] @ scaled)[:, 0], (mask & used[..., None]).sum(axis=1)

    total, counts = sum_units(sums, scaled, mask, used)
    balanced = shared_choice(((counts == 0) | (counts == n[:, None])).all(axis=1), "balance")
    if balanced and shared_choice(n > MAX_UNITS_FOR_ABSOLUTE, "their size"):
        t, pairs = np.count_nonzero(counts, axis=1), n * (n - 1) / 2
        r, r2 = (np.vecdot(total, total) - n) / 2, np.zeros(len(n))
        if test != "cd":  # the N x N correlations and the T x T products have the same squares
            gram = sum_units(lambda z, used: z.mT @ (z * used[..., None]), scaled, used)
            r2 = ((gram**2).sum(axis=(1, 2)) - n) / 2
        absolute = np.full(len(n), np.nan)
        if test != "cd" and n.max() <= 10 * MAX_UNITS_FOR_ABSOLUTE:
            absolute = _over_pairs(scaled, mask, used, balanced).absolute
        return PairSums(
            pairs, r, r2, absolute, np.sqrt(t) * r, t * r2, *(pairs * m for m in _null_moments(t))
        )
    if n.max() > MAX_UNITS_IN_PAIRS:
        raise PanelError(
            f"In an unbalanced panel this test visits every pair of units, and is limited to "
            f"{MAX_UNITS_IN_PAIRS:,} units. Keep the complete ones with xp.balance(panel)."
        )
    return _over_pairs(scaled, mask, used, balanced)


def _over_pairs(scaled: Array, mask: Array, used: Array, balanced: bool) -> PairSums:
    """Visit the pairs in blocks, so that no N x N matrix is ever held."""
    scaled, known = np.asarray(scaled), (np.asarray(mask) & used[..., None]).astype(float)
    totals = np.zeros((len(PairSums._fields), len(used)))
    starts = range(0, used.shape[1], _ROWS_AT_ONCE)
    for first, second in ((a, b) for a in starts for b in starts if a <= b):
        (x, y), (in_x, in_y), (ok_x, ok_y) = (
            [each[:, start : start + _ROWS_AT_ONCE] for start in (first, second)]
            for each in (scaled, known, used)
        )
        r, valid = x @ y.mT, ok_x[..., None] & ok_y[:, None]
        t = known.max(axis=1).sum(axis=1)[:, None, None]
        if not balanced:
            t = in_x @ in_y.mT
            mean_x, mean_y = ratio(x @ in_y.mT, t), ratio(in_x @ y.mT, t)
            spread_x, spread_y = x**2 @ in_y.mT - t * mean_x**2, in_x @ (y**2).mT - t * mean_y**2
            valid &= (t >= MIN_PERIODS) & (np.minimum(spread_x, spread_y) > 1e-14)
            r = ratio(r - t * mean_x * mean_y, np.sqrt(np.abs(spread_x * spread_y)))
        valid = np.triu(valid, 1) if first == second else valid
        t, r = np.maximum(t, 2), r * valid
        terms = [
            valid,
            r,
            r * r,
            np.abs(r),
            np.sqrt(t) * r,
            t * r * r,
            *(valid * m for m in _null_moments(t)),
        ]
        totals += [term.sum(axis=(1, 2)) for term in terms]
    return PairSums(*totals)


def warn_of_dependence(changes: Array, used: Array, report: Report, remedy: str) -> None:
    """Warn if `changes` are strongly correlated between units."""
    mean, score = mean_correlation(changes, (changes == changes) & used[..., None])
    report.warn(
        "dependence",
        lambda b: (
            f"The units are strongly dependent (their changes have a mean correlation of "
            f"{mean[b]:.2f}), and this test assumes that they are not. {remedy}"
        ),
        (mean > 0.05) & (score > 5),
    )
