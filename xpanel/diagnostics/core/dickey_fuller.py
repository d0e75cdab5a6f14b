r"""The augmented Dickey-Fuller (ADF) regression of each unit, with lags fixed or chosen.

.. math:: \Delta y_t = d_t + b y_{t-1} + \sum_{j=1}^{p} c_j \Delta y_{t-j} + e_t

:math:`d_t` are the deterministic terms. A unit root is :math:`b = 0`, and a t ratio of b far below
zero rejects it. The cross-sectionally augmented (CADF) regression adds, for each common series
:math:`\bar y`, the regressors :math:`\bar y_{t-1}, \Delta \bar y_t, ..., \Delta \bar y_{t-p}`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.notes import Report
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import without_constant_units
from xpanel.panel.batches import shared_choice
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.series import difference, shift, shifts

MAX_LAGS = 50


class RegressionSize(NamedTuple):
    """A regression of `n_fixed` columns and `per_lag` for each lag, which looks `leads` ahead."""

    n_fixed: int
    per_lag: int
    leads: int = 0

    @classmethod
    def of_adf(cls, trend: str, n_common: int = 0) -> RegressionSize:
        """That of the ADF regression, or with common series of the CADF regression."""
        return cls(unit.TRENDS.index(trend) + 1 + 2 * n_common, 1 + n_common)

    def columns(self, most: int) -> Array:
        """The number of regressors with 0 to `most` lags."""
        return self.n_fixed + self.per_lag * np.arange(most + 1)

    def degrees_of_freedom(self, level: Array, most: int) -> Array:
        """Each unit's with 0 to `most` lags: ``(batch, unit, lags)``.

        With p lags a row needs p + 2 + `leads` periods running, so every gap costs several rows.
        """
        running, rows = ~np.isnan(level), []
        for _ in range(self.leads + most + 1):
            running = running[..., 1:] & running[..., :-1]
            rows.append(np.count_nonzero(running, axis=2))
        return np.stack(rows[self.leads :], axis=-1) - self.columns(most)


@dataclass(frozen=True)
class LagRule:
    """`most` lags; or with a `criterion`, the best number up to `most` for each unit.

    With `fewest`, the choice is that of Stata's ``xtwest``: from that many lags on, among all that
    can be estimated. A rule that `is_default` was not asked for, and so may be shortened.
    """

    most: int
    criterion: str | None = None
    fewest: int | None = None
    is_default: bool = field(default=False, compare=False)

    @classmethod
    def read(cls, lags: Any, max_lags: Any, length: float, default: int | str = "aic") -> LagRule:
        """The rule that the options give, for series of `length` periods.

        Without `lags`, AIC chooses if there is a `max_lags`, and otherwise the `default` holds.
        """
        is_default = lags is None
        if is_default:
            lags = default if max_lags is None else "aic"
        if not isinstance(lags, str):
            if max_lags is not None:
                raise XPanelError("max_lags caps a choice: pass lags='aic' or lags='bic' with it.")
            return cls(require_integer("lags", lags, 0, MAX_LAGS), is_default=is_default)
        require_choice("lags", lags.lower(), ("aic", "bic"))
        if max_lags is None:
            max_lags = int(tuning.ADF_LAGS_AT_100_PERIODS * (length / 100) ** 0.25)
        return cls(require_integer("max_lags", max_lags, 0, MAX_LAGS), lags.lower())

    @property
    def window(self) -> range:
        """The lags from 0 to the most."""
        return range(self.most + 1)

    def settled(self, level: Array, size: RegressionSize, report: Report) -> LagRule:
        """The rule for these series, after recording in the setting ``"lags"`` what it will do.

        A default number of lags is lowered until at least half of the units can be tested. The
        setting's value ``lags`` is the most that any unit tries.
        """
        rule, template, tried = self, "{lags}", np.full(len(level), self.most)
        if self.criterion or (self.is_default and self.most):
            df = gather_units(
                lambda block: size.degrees_of_freedom(block, self.most),
                without_constant_units(level),
            )
            can_test = df >= tuning.UNIT_TEST_MIN_DF
            if self.criterion:
                template, tried = self._describe_choice(self._limits(df, size), can_test[..., 0])
            else:
                n_tested = can_test.sum(axis=1)
                tried = np.count_nonzero(2 * n_tested[:, 1:] >= n_tested[:, :1].clip(1), axis=1)
                rule = replace(self, most=shared_choice(tried, "their lags"))
                if rule.most < self.most:
                    template += ", as the series are too short for the default of {asked}"
        if size.leads:
            template += ", and {leads} leads"
        report.setting(
            "lags",
            template,
            lags=tried,
            criterion=self.criterion.upper() if self.criterion else None,
            leads=size.leads,
            asked=self.most,
            fewest=self.fewest or 0,
        )
        return rule

    def _describe_choice(self, limits: Array, tested: Array) -> tuple[str, Array]:
        """The template of the setting, and the most lags that any of the `tested` units tries."""
        tried = np.max(limits, axis=1, where=tested, initial=0)
        most = shared_choice(tried, "their lags")
        if most == (self.fewest or 0) < self.most:
            return "{lags}, as the series are too short for {criterion} to try more", tried
        template = "chosen for each unit by {criterion}, up to {lags}"
        if self.fewest:
            template = "chosen for each unit by {criterion}, from {fewest} up to {lags}"
        if most < self.most:
            template += ", as the series are too short for more"
        if shared_choice((tested & (limits < most)).any(axis=1), "their lags"):
            template += " (fewer in short units)"
        return template, tried

    def limits(self, level: Array, size: RegressionSize) -> Array:
        """Each unit's most lags, in a block of units.

        A criterion may choose only so many that half of the unit's rows are left to spare.
        """
        if self.criterion is None:
            return np.full(level.shape[:2], self.most)
        return self._limits(size.degrees_of_freedom(level, self.most), size)

    def _limits(self, df: Array, size: RegressionSize) -> Array:
        needed = size.columns(self.most) if self.fewest is None else tuning.UNIT_TEST_MIN_DF
        return np.count_nonzero((df >= needed)[..., 1:], axis=-1)

    def choose(self, largest: unit.UnitFit, size: RegressionSize, limits: Array) -> Array:
        """Each unit's lags, up to its limit, that minimise ``n log(SSR) + penalty * columns``.

        The candidates are nested in the `largest` regression, whose lags come last, and so all
        have its rows.
        """
        n = np.maximum(largest.n, 1)
        penalty = 2 if self.criterion == "aic" else np.log(n)
        sizes = size.columns(self.most)
        scores = [n * np.log(largest.ssr_with_first(k) + 1e-300) + penalty * k for k in sizes]
        allowed = np.arange(len(sizes)) <= limits[..., None]
        return np.where(allowed, np.stack(scores, axis=-1), np.inf).argmin(axis=-1)


class CommonSeries(NamedTuple):
    """What a CADF regression has of a series that all units share, each ``(batch, 1, time)``.

    `changes` are its difference at lag 0, 1, ... up to the rule's most.
    """

    lagged_level: Array
    changes: Sequence[Array]


def dickey_fuller(
    level: Array, trend: str, rule: LagRule, common: Sequence[CommonSeries] = ()
) -> tuple[unit.UnitFit, Array]:
    """Each unit's ADF regression, or with `common` series its CADF regression; and its lags.

    The lagged level is the last regressor, so the fit's ``t`` is the Dickey-Fuller t ratio.
    """
    level = unit.demeaned(level, trend)
    lagged_level = shift(level, 1)
    changes = shifts(difference(level), rule.window)
    fixed = unit.deterministics(trend, level.shape[2])
    for each in common:
        fixed += [each.lagged_level, each.changes[0]]

    def lagged_changes(lags: Array) -> list[Array]:
        """The unit's own and the common differences, up to each unit's number of `lags`."""
        columns = []
        for lag in rule.window[1:]:
            for column in (changes[lag], *(each.changes[lag] for each in common)):
                columns.append(unit.where_included(column, lag <= lags))
        return columns

    size = RegressionSize.of_adf(trend, len(common))
    lags = rule.limits(level, size)
    if rule.criterion and rule.most:
        largest = unit.fit_units([*fixed, lagged_level, *lagged_changes(lags), changes[0]])
        lags = rule.choose(largest, size, lags)
    return unit.fit_units([*fixed, *lagged_changes(lags), lagged_level, changes[0]]), lags
