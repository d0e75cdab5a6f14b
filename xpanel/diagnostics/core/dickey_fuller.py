r"""The augmented Dickey-Fuller (ADF) regression of each unit, with lags fixed or chosen.

.. math:: \Delta y_t = d_t + b y_{t-1} + \sum_{j=1}^{p} c_j \Delta y_{t-j} + e_t

:math:`d_t` are the deterministic terms. A unit root is :math:`b = 0`, and a t ratio of b far below
zero rejects it. The cross-sectionally augmented (CADF) regression adds, for each common series
:math:`\bar y`, the regressors :math:`\bar y_{t-1}, \Delta \bar y_t, ..., \Delta \bar y_{t-p}`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.notes import Report
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.inputs import count_observed
from xpanel.transforms.series import difference, shift, shifts

MAX_LAGS = 50


@dataclass(frozen=True)
class LagRule:
    """`most` lags; or with a `criterion`, the best number up to `most` for each unit."""

    most: int
    criterion: str | None = None

    @classmethod
    def read(cls, lags: Any, max_lags: Any, length: float, default: int | str = "aic") -> LagRule:
        """The rule that the options give, for series of `length` periods.

        Without `lags`, AIC chooses if there is a `max_lags`, and otherwise the `default` holds.
        """
        if lags is None:
            lags = default if max_lags is None else "aic"
        if not isinstance(lags, str):
            if max_lags is not None:
                raise XPanelError("max_lags caps a choice: pass lags='aic' or lags='bic' with it.")
            return cls(require_integer("lags", lags, 0, MAX_LAGS))
        require_choice("lags", lags.lower(), ("aic", "bic"))
        if max_lags is None:
            max_lags = int(tuning.ADF_LAGS_AT_100_PERIODS * (length / 100) ** 0.25)
        return cls(require_integer("max_lags", max_lags, 0, MAX_LAGS), lags.lower())

    @property
    def window(self) -> range:
        """The lags from 0 to the most."""
        return range(self.most + 1)

    def record(self, report: Report, leads: int = 0) -> None:
        """Record the setting ``"lags"``. With a criterion, its value ``lags`` is the most."""
        template = "{lags}"
        if self.criterion:
            template = "chosen for each unit by {criterion}, up to {lags}"
        if leads:
            template += ", and {leads} leads"
        criterion = self.criterion.upper() if self.criterion else None
        report.setting("lags", template, lags=self.most, criterion=criterion, leads=leads)

    def limits(self, periods: Array, n_fixed: int, per_lag: int) -> Array:
        """Each unit's most lags, in a regression of `n_fixed` columns and `per_lag` for each lag.

        A criterion may choose only so many that half of the unit's rows are left to spare.
        """
        if self.criterion is None:
            return np.full(periods.shape, self.most)
        room = (periods - 1 - 2 * n_fixed) // (1 + 2 * per_lag)
        return np.clip(room, 0, self.most)

    def choose(self, largest: unit.UnitFit, n_fixed: int, per_lag: int, limits: Array) -> Array:
        """Each unit's lags, up to its limit, that minimise ``n log(SSR) + penalty * columns``.

        The candidates are nested in the `largest` regression, whose lags come last, and so all
        have its rows.
        """
        n = np.maximum(largest.n, 1)
        penalty = 2 if self.criterion == "aic" else np.log(n)
        sizes = [n_fixed + per_lag * lags for lags in self.window]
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

    n_fixed, per_lag = len(fixed) + 1, 1 + len(common)
    lags = rule.limits(count_observed(level), n_fixed, per_lag)
    if rule.criterion and rule.most:
        largest = unit.fit_units([*fixed, lagged_level, *lagged_changes(lags), changes[0]])
        lags = rule.choose(largest, n_fixed, per_lag, lags)
    return unit.fit_units([*fixed, *lagged_changes(lags), lagged_level, changes[0]]), lags
