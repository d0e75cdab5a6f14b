"""What every unit-root test is given."""

from __future__ import annotations

from dataclasses import dataclass

from xpanel._utils.arrays import Array
from xpanel.diagnostics.core.dickey_fuller import LagRule
from xpanel.resampling.null_bootstrap import Bootstrap

ALL_HAVE_A_UNIT_ROOT = "every unit has a unit root"
SOME_ARE_STATIONARY = "some units are stationary"


@dataclass(frozen=True)
class UnitRootOptions:
    """The options of `xp.unit_root`, checked, and the size of the series.

    `periods` has each unit's observed periods, ``(batch, unit)``, and `length` their mean.
    """

    trend: str
    rule: LagRule
    bootstrap: Bootstrap
    length: int
    periods: Array
    factors: int | None
    demean: bool
    truncated: bool
    heteroskedastic: bool
    small_sample: bool
