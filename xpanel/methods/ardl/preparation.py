"""What the estimators with a short run for each unit begin with."""

from __future__ import annotations

from collections.abc import Sequence

from xpanel.arrays import Array
from xpanel.errors import PanelError
from xpanel.formula.design import Design
from xpanel.methods.ardl.equation import equation
from xpanel.methods.ardl.units import UnitSums, unit_sums
from xpanel.methods.core.half_panel import half_panels
from xpanel.report import Report
from xpanel.spelling import option

# Given for a bootstrap draw: the cross-section averages that it holds fixed, if there are any.
Draw = Sequence[Array] | None


def prepared(
    design: Design, report: Report, bias: str | None, draw: Draw
) -> tuple[UnitSums, list[UnitSums]]:
    """The units' sums, and those of each half of their rows if a bias is to be corrected."""
    if (design.units.sum(axis=1) < 2).any():
        raise PanelError(
            "This estimator averages over units, and needs at least two. For one, write "
            f"ardl(..., common=True) with {option(cov='iid')}."
        )
    sums = unit_sums(equation(design, report, draw), report)
    return sums, [sums.on_half(half) for half in half_panels(sums.design, bias, report)]
