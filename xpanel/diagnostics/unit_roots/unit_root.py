"""The options of `xp.unit_root`, and the table that leads from ``test=`` to each test's code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError, require_choice, require_integer
from xpanel._utils.notes import NoteKind, Report
from xpanel.diagnostics.base import (
    DiagnosticRecord,
    Hypothesis,
    Outcome,
    refuse_unused_options,
    run_test,
)
from xpanel.diagnostics.core.dickey_fuller import LagRule
from xpanel.diagnostics.core.inputs import mean_length, observed_periods, only_units, open_series
from xpanel.diagnostics.core.unit_regression import TRENDS, record_trend
from xpanel.diagnostics.unit_roots import cips, panic
from xpanel.diagnostics.unit_roots.base import UnitRootOptions
from xpanel.diagnostics.unit_roots.first_generation import Fisher, Hadri, ImPesaranShin, LevinLinChu
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import Panel
from xpanel.panel.roles import Entity
from xpanel.resampling.null_bootstrap import Bootstrap
from xpanel.results.record import Record
from xpanel.transforms.blocks import gather_units

RESIDUALS_OF_UNIT_SLOPES = NoteKind(
    "residuals_of_unit_slopes",
    "warning",
    "Each unit has slopes of its own, so even spurious residuals look stationary.",
    "Use xp.coint_test, or test the response less result.predict(data, effects=False).",
    brief="With unit-specific slopes, even spurious residuals look stationary.",
)
REPEATED_SERIES = NoteKind(
    "repeated_series",
    "note",
    "{n_units:,} units only repeat another's series, and are left out.",
    brief="Units that repeat another's series are left out.",
)


def _lags_beside_factors(length: int) -> int:
    """One less than the cube root of T, up to a limit."""
    return int(np.clip(length ** (1 / 3) + 1e-9 - 1, 0, tuning.FACTOR_TEST_MAX_LAGS))


class _Test(NamedTuple):
    """A row of `TESTS`.

    `run` tests the levels, ``(batch, unit, time)``, of one group of slices. `options` are those
    that it takes, of the ones that not every test does. `default_lags` is a function of T.
    `check` may refuse a variable, given its name, its values, and each unit's periods once repeated
    series are left out.
    """

    hypothesis: Hypothesis
    run: Callable[[Array, UnitRootOptions, Panel, Report], Outcome]
    options: tuple[str, ...]
    trends: tuple[str, ...] = TRENDS
    default_lags: Callable[[int], int | str] = lambda length: "aic"
    check: Callable[[str, Array, Array], None] | None = None


_LAG_CHOICE = "A choice of lags"
_ADF_OPTIONS = ("demean", "small_sample", "bootstrap", _LAG_CHOICE)
_WITH_CONSTANT = ("c", "ct")

TESTS = {
    "cips": _Test(
        cips.HYPOTHESIS,
        cips.cips_test,
        ("truncated", "bootstrap", _LAG_CHOICE),
        default_lags=_lags_beside_factors,
        check=cips.require_distinct_series,
    ),
    "panic": _Test(
        panic.HYPOTHESIS,
        panic.panic_test,
        ("factors", "bootstrap", _LAG_CHOICE),
        _WITH_CONSTANT,
        default_lags=_lags_beside_factors,
    ),
    "llc": _Test(LevinLinChu.hypothesis, LevinLinChu.run, _ADF_OPTIONS),
    "ips": _Test(ImPesaranShin.hypothesis, ImPesaranShin.run, _ADF_OPTIONS, _WITH_CONSTANT),
    "fisher": _Test(Fisher.hypothesis, Fisher.run, _ADF_OPTIONS),
    "hadri": _Test(
        Hadri.hypothesis,
        Hadri.run,
        ("demean", "small_sample", "heteroskedastic"),
        _WITH_CONSTANT,
        default_lags=lambda length: 0,
    ),
}


@within_memory("The test")
def unit_root(
    x: Any,
    data: Any = None,
    test: str = "cips",
    *,
    lags: int | str | None = None,
    trend: str = "c",
    max_lags: int | None = None,
    factors: int | None = None,
    demean: bool = False,
    truncated: bool = False,
    heteroskedastic: bool = True,
    small_sample: bool = True,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> DiagnosticRecord:
    """Test a panel for unit roots. `xp.unit_root` describes the arguments; a fit is a `Record`."""
    require_choice("test", test, TESTS)
    chosen = TESTS[test]
    require_choice("trend", trend, chosen.trends)
    given = {
        "demean": demean,
        "truncated": truncated,
        "heteroskedastic": not heteroskedastic,
        "small_sample": not small_sample,
        "factors": factors is not None,
        _LAG_CHOICE: isinstance(lags, str),
        "bootstrap": bool(bootstrap),
    }
    refuse_unused_options(test, given, chosen.options)
    if factors is not None:
        factors = require_integer("factors", factors, 0, 100)
    if isinstance(x, Record) and x.estimator.explains != "levels":
        raise XPanelError(
            "This fit's residuals are not in levels, so they say nothing of whether "
            "the levels are cointegrated. Use xp.coint_test with the formula and the data."
        )
    series = open_series(x, data, entity, time, freq, context)
    resampling = Bootstrap.read(bootstrap, seed, series.panel)

    def compute(panel: Panel, report: Report) -> Outcome:
        values = series.read(panel)
        level = _distinct_series(values, report)
        periods = observed_periods(level)
        if not periods.any(axis=1).all():
            raise PanelError(f"{series.name} is missing everywhere.")
        if chosen.check:
            chosen.check(series.name, values, periods)
        length = mean_length(periods)
        options = UnitRootOptions(
            trend=trend,
            rule=LagRule.read(lags, max_lags, length, chosen.default_lags(length)),
            bootstrap=resampling,
            length=length,
            periods=periods,
            factors=factors,
            demean=bool(demean),
            truncated=bool(truncated),
            heteroskedastic=bool(heteroskedastic),
            small_sample=bool(small_sample),
        )
        record_trend(report, trend)
        if series.record is not None:
            report.add(RESIDUALS_OF_UNIT_SLOPES, _has_unit_slopes(series.record))
        return chosen.run(level, options, panel, report)

    return run_test(series.panel, chosen.hypothesis, series.name, compute)


def _has_unit_slopes(record: Record) -> bool:
    """Whether a fit gives each unit its own coefficient on anything but a constant."""
    spec, leads_lags = record.spec, record.spec.leads_lags
    own_leads_lags = (
        leads_lags is not None
        and not leads_lags.common
        and "leads_lags" not in record.estimator.ignores
    )
    return bool(
        record.options["pooling"] == "mean_group"
        or spec.csa
        or record.corrects_errors
        or spec.factors
        or any(effect.slopes for effect in spec.effects)
        or own_leads_lags
    )


def _distinct_series(level: Array, report: Report) -> Array:
    """`level` with each series only once. One that lacks a dim of the panel repeats along it."""

    def fingerprint(level: Array) -> Array:
        return np.vecdot(np.nan_to_num(level), np.cos(np.arange(level.shape[2])))

    kept = np.zeros(level.shape[:2], bool)
    for row, prints in zip(kept, gather_units(fingerprint, level), strict=True):
        row[np.unique(prints, return_index=True)[1]] = True
        row[prints == 0] = True  # Units that are missing or zero repeat nothing.
    n_repeated = (~kept).sum(axis=1)
    report.add(REPEATED_SERIES, n_repeated > 0, n_units=n_repeated)
    return only_units(level, kept)
