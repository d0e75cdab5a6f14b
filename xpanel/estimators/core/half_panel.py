"""The half-panel jackknife, which removes the leading term of a bias that shrinks with T.

References
----------
Dhaene and Jochmans (2015), Review of Economic Studies 82, 991-1030.
Chudik, Pesaran and Yang (2018), Journal of Applied Econometrics 33, 816-836.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, require_choice
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.estimators.base import Option
from xpanel.formula.design import Design
from xpanel.transforms.blocks import map_units

Bias = Annotated[
    str | None, Option(str, "'half_panel' corrects the bias that comes from the lagged response.")
]

# A bias of order 1/T doubles in a half. That of a pooled long run is of order 1/T^2.
POOLED_LONG_RUN = 1 / 3


def half_panels(design: Design, bias: str | None, report: Report) -> list[Design]:
    """The first and the second half of each unit's rows; or none, if no correction is asked for."""
    if bias is None:
        return []
    require_choice("bias", bias, ("half_panel",))
    report.fact("Bias", "corrected by the half-panel jackknife; residuals are from before that")

    def first_half(mask: Array) -> Array:
        place = np.cumsum(mask, axis=2)
        return place <= (place[..., -1:] + 1) // 2

    first = map_units(first_half, design.mask)
    return [design.restricted(first), design.restricted(~first)]


def unidentified_half() -> PanelError:
    return PanelError(
        "One half of the periods cannot identify every coefficient, as happens with a break or a "
        f"rare level of a categorical. Drop that term, or leave out {option(bias='half_panel')}."
    )


def corrected(whole: Array, halves: Sequence[Array], kappa: float = 1.0) -> Array:
    return whole + kappa * (whole - (halves[0] + halves[1]) / 2) if halves else whole
