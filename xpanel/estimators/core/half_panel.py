r"""The half-panel jackknife, which removes the leading term of a bias that shrinks with T.

With :math:`b_1` and :math:`b_2` from the first and the second half of each unit's periods,

.. math:: \tilde b = b + \kappa (b - (b_1 + b_2) / 2)

A bias of order :math:`T^{-m}` is :math:`2^m` times as large in a half, so
:math:`\kappa = 1 / (2^m - 1)` removes it.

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
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import Report
from xpanel.estimators.base import Option
from xpanel.formula.design import Design
from xpanel.transforms.blocks import map_units

Bias = Annotated[
    str | None,
    Option(
        str,
        "'half_panel' corrects the bias that comes from the lagged response.",
        choices=("half_panel",),
    ),
]

# The bias of a pooled long run is of order 1/T^2.
KAPPA_OF_POOLED_LONG_RUN = 1 / 3


def half_panels(design: Design, bias: str | None, report: Report) -> list[Design]:
    """The first and the second half of each unit's rows; or none, if no correction is asked for."""
    if bias is None:
        return []
    report.setting(
        "bias", "corrected by the half-panel jackknife; residuals are from before that", method=bias
    )

    def in_first_half(mask: Array) -> Array:
        place = np.cumsum(mask, axis=2)
        return place <= (place[..., -1:] + 1) // 2

    first = map_units(in_first_half, design.mask)
    return [design.restricted(first), design.restricted(~first)]


def bias_corrected(whole: Array, halves: Sequence[Array], kappa: float = 1.0) -> Array:
    """The equation above, by default for a bias of order 1/T. Without `halves` it is `whole`."""
    if not halves:
        return whole
    first, second = halves
    return whole + kappa * (whole - (first + second) / 2)


def unidentified_half_error() -> PanelError:
    """For a model that can be fitted on all periods, but not on one half of them."""
    return PanelError(
        message(
            "One half of the periods cannot identify every coefficient, as happens with a break or "
            "a rare level of a categorical. Drop that term, or leave out {bias='half_panel'}."
        )
    )
