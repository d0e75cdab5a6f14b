"""Augmented Dickey-Fuller regressions for a block of units, with lags fixed or chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.notes import Report
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.transforms.series import difference, shift, shifts

MAX_LAGS = 50


def lags_beside_averages(length: float) -> int:
    """The default for tests with factors: one less than the cube root of T, at most 4."""
    return int(np.clip(length ** (1 / 3) + 1e-9 - 1, 0, 4))


@dataclass(frozen=True)
class LagRule:
    """`most` lags, or with a `criterion` the best number up to `most` for each unit."""

    most: int
    criterion: str | None = None

    @classmethod
    def read(cls, lags: Any, max_lags: Any, length: float) -> LagRule:
        if not isinstance(lags, str):
            if max_lags is not None:
                raise XPanelError("max_lags caps a choice: pass lags='aic' or lags='bic' with it.")
            return cls(require_integer("lags", lags, 0, MAX_LAGS))
        require_choice("lags", lags.lower(), ("aic", "bic"))
        most = int(4 * (length / 100) ** 0.25) if max_lags is None else max_lags
        return cls(require_integer("max_lags", most, 0, MAX_LAGS), lags.lower())

    @property
    def window(self) -> range:
        return range(self.most + 1)

    def record(self, report: Report, leads: int = 0) -> None:
        """Record the setting ``"lags"``. With a criterion, its value `lags` is the most."""
        template = "{lags}"
        if self.criterion:
            template = "chosen for each unit by {criterion}, up to {lags}"
        if leads:
            template += ", and {leads} leads"
        criterion = self.criterion.upper() if self.criterion else None
        report.setting("lags", template, lags=self.most, criterion=criterion, leads=leads)

    def limits(self, periods: Array, fixed: int, per_lag: int) -> Array:
        """Each unit's most lags: a choice leaves at least half of its rows to spare."""
        room = (periods - 1 - 2 * fixed) // (1 + 2 * per_lag)
        return np.clip(room, 0, self.most) if self.criterion else np.full(periods.shape, self.most)

    def choose(self, fit: unit.UnitFit, sizes: Sequence[int], limits: Array) -> Array:
        """The best of the nested models that have the first `sizes` columns."""
        n = np.maximum(fit.n, 1)
        penalty = 2 if self.criterion == "aic" else np.log(n)
        scores = [n * np.log(fit.ssr_with_first(size) + 1e-300) + penalty * size for size in sizes]
        allowed = np.arange(len(sizes)) <= limits[..., None]
        return np.where(allowed, np.stack(scores, axis=-1), np.inf).argmin(axis=-1)


def dickey_fuller(
    level: Array, trend: str, rule: LagRule, averages: Sequence[Sequence[Array]] = ()
) -> tuple[unit.UnitFit, Array]:
    """Each unit's regression, with the lagged level as its last regressor; and its lags.

    Each of `averages` has a common series' lagged level, its difference and each lag of that.
    """
    level = unit.about_its_mean(level, trend)
    before = shift(level, 1)
    change, *lagged = shifts(difference(level), rule.window)
    fixed = [*unit.deterministics(trend, level.shape[2]), *(c for a in averages for c in a[:2])]
    by_lag = [[column, *(a[2 + lag] for a in averages)] for lag, column in enumerate(lagged)]

    def lags_up_to(orders: Array) -> list[Array]:
        return [
            unit.only_if(c, lag < orders) for lag, columns in enumerate(by_lag) for c in columns
        ]

    per_lag = 1 + len(averages)
    orders = rule.limits((level == level).sum(axis=2), len(fixed) + 1, per_lag)
    if rule.criterion and rule.most:
        sizes = [len(fixed) + 1 + per_lag * order for order in range(rule.most + 1)]
        orders = rule.choose(
            unit.fit_units([*fixed, before, *lags_up_to(orders), change]), sizes, orders
        )
    return unit.fit_units([*fixed, *lags_up_to(orders), before, change]), orders


def partial_products(fit: unit.UnitFit) -> tuple[Array, Array, Array]:
    """Sums of v v, v e and e e, where v and e are the level and the change net of all the rest."""
    level, cross = fit.triangle[..., -2, -2], fit.triangle[..., -2, -1]
    return level**2, level * cross, cross**2 + fit.ssr


def root(fit: unit.UnitFit) -> Array:
    """The coefficient of the lagged level."""
    return ratio(fit.triangle[..., -2, -1], fit.triangle[..., -2, -2])
