"""The penalty of one coefficient in each information criterion, by the number of observations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xpanel.arrays import Array

PENALTIES: dict[str, Callable[[Array], Array]] = {
    "aic": lambda n: 2.0,
    "bic": np.log,
    "hqic": lambda n: 2 * np.log(np.log(n)),
}
