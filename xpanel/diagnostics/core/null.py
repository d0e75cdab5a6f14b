"""Which null a test's p-value comes from: a simulation, or a bootstrap.

The simulation (`resampling.null_simulation`) has shocks of white noise. The bootstrap
(`resampling.null_bootstrap`) copies each unit's dynamics and the dependence between units, but is
slower. Unless the user chooses, a test bootstraps when the data call for it and are small enough.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.autoregression import ar1_upper_bound
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.correlations import Correlations
from xpanel.diagnostics.core.inputs import count_observed
from xpanel.panel.batches import shared_choice
from xpanel.panel.panel import Panel
from xpanel.resampling.null_bootstrap import Bootstrap
from xpanel.resampling.null_simulation import LEVELS
from xpanel.transforms.components import mean_correlation
from xpanel.transforms.series import autocorrelation, shift

USE_BOOTSTRAP = "Pass bootstrap=499."

NOT_BOOTSTRAPPED = NoteKind(
    "not_bootstrapped",
    "note",
    "The series are serially correlated or move together. The p-values do not allow for that, and "
    "may be far off.",
    "{remedy}",
    brief="The p-values do not allow for the series' serial or cross-section correlation.",
)
DEPENDENT_UNITS = NoteKind(
    "dependent_units",
    "warning",
    "The units are strongly dependent (mean correlation of shocks {correlation:.2f}), and this "
    "test assumes that they are not.",
    "{remedy}",
    brief="The units are strongly dependent, and the test assumes that they are not.",
)


def choose_draws(
    bootstrap: Bootstrap,
    shocks: Array,
    used: Array,
    panel: Panel,
    report: Report,
    *,
    needed: bool = False,
    allows_dependence: bool = False,
) -> int:
    """The number of bootstrap draws to make; 0 means that the null is to be simulated.

    A number from the user decides. By default a panel that is small enough is bootstrapped if

    - the test has found a reason of its own, such as drifts, and says that it is `needed`; or
    - the `shocks`, which the simulation takes for white noise, are serially correlated; or
    - they are correlated between units, unless the test `allows_dependence`.

    If the shocks fail those checks and there is no bootstrap, a note says so.
    """
    draws = bootstrap.draws
    if not draws:
        correlations = Correlations(shocks, used)
        n_cells = correlations.periods.sum(axis=1)
        is_small = shared_choice(n_cells <= tuning.TEST_BOOTSTRAP_MAX_CELLS, "their size")
        is_small = is_small and not panel.is_out_of_core
        correlated = correlations.are_autocorrelated
        # The LM test is costly, so it runs only where it can change the choice.
        is_open = is_small and not needed and not correlated.all()
        if is_open and not allows_dependence and (correlations.n_units > 1).all():
            dependent = correlations.lm_pvalue() < tuning.TEST_BOOTSTRAP_DEPENDENCE_PVALUE
            correlated = correlated | dependent
        if draws is None and is_small and (needed or shared_choice(correlated, "their null")):
            draws = tuning.TEST_BOOTSTRAP_DRAWS
        else:
            remedy = USE_BOOTSTRAP
            if panel.is_out_of_core:
                remedy = "To bootstrap them, pass data.compute() in place of the chunks."
            report.add(NOT_BOOTSTRAPPED, correlated, remedy=remedy)
            return 0
    report.setting(
        "p_values",
        "from {draws:,} bootstrap draws that keep the dependence",
        source="bootstrap",
        draws=draws,
    )
    return draws


def warn_of_dependence(shocks: Array, used: Array, report: Report, remedy: str) -> None:
    """For a null with independent units: warn if their `shocks` are strongly correlated."""
    mean, score = mean_correlation(shocks, ~np.isnan(shocks) & used[..., None])
    is_large = mean > tuning.DEPENDENCE_WARNING_CORRELATION
    is_significant = score > tuning.DEPENDENCE_WARNING_SCORE
    report.add(DEPENDENT_UNITS, is_large & is_significant, correlation=mean, remedy=remedy)


def impose_unit_root(level: Array, regressors: list[Array]) -> Array:
    r"""One slice's `level`, with a unit root put into its residuals on each unit's `regressors`.

    The differences of a stationary series undo each other. A bootstrap that copied them would look
    as stationary as the data, and the test would have no power. If the residuals are
    :math:`e_t = \rho e_{t-1} + u_t`, adding :math:`(1 - \rho) \sum_{s<t} e_s` makes their
    differences :math:`u_t`. For :math:`\rho` we take an upper bound on the pooled coefficient, so
    that series which may have a unit root stay as they are.
    """
    residuals = unit.residuals([*regressors, np.asarray(level)])
    periods = count_observed(residuals)
    scale = np.sqrt(ratio(np.nansum(residuals**2, axis=2), periods))[..., None]
    n_units = int(np.count_nonzero(periods))
    pooled_ar1 = autocorrelation(ratio(residuals, scale, np.nan))
    rho = ar1_upper_bound(pooled_ar1, len(regressors), n_units, periods.sum() / n_units)
    if rho >= 1:
        return level
    return level + (1 - rho) * np.cumsum(np.nan_to_num(shift(residuals, 1)), axis=2)


def each_slice(series: Sequence[Array]) -> Iterator[list[Array]]:
    """The series of one slice at a time, since each slice has a bootstrap of its own."""
    for index in range(len(series[0])):
        yield [each[index, None] for each in series]


def critical_value_details(critical: Array) -> dict[str, Array]:
    """``critical_10``, ``critical_5`` and ``critical_1``, from ``(batch, level)``."""
    return {f"critical_{100 * at:.0f}": each for at, each in zip(LEVELS, critical.T, strict=True)}
