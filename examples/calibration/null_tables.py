"""Rebuild xpanel/diagnostics/core/simulated_tables.json: Dickey-Fuller and CIPS under the null."""

import json
from pathlib import Path

import numpy as np
from scipy import special

from xpanel._utils import tuning
from xpanel.diagnostics.core import tables
from xpanel.diagnostics.core.dickey_fuller import LagRule
from xpanel.diagnostics.unit_roots import cips

PATHS, STEPS = 4_000_000, 400
SCORES = np.linspace(-4.2, 4.2, 85)
CIPS_PERIODS, CIPS_LAGS, CIPS_PANELS = (25, 35, 50, 100, 300), 4, 3_000


def dickey_fuller_quantiles():
    """From functionals of Brownian motion, so that there is no finite-sample error to speak of."""
    rng, r = np.random.default_rng(0), np.linspace(0, 1, STEPS + 1)
    weights = np.r_[0.5, np.ones(STEPS - 1), 0.5] / STEPS
    draws = []
    for _ in range(PATHS // 20_000):
        steps = rng.standard_normal((20_000, STEPS)) / np.sqrt(STEPS)
        w = np.hstack([np.zeros((len(steps), 1)), steps.cumsum(axis=1)])
        end, mean, tilt = w[:, -1], w @ weights, np.sqrt(12) * w @ (weights * (r - 0.5))
        # Ito's formula gives the integrals against dW.
        top = np.cumsum([(end**2 - 1) / 2, -mean * end, -tilt * np.sqrt(12) * (end / 2 - mean)], 0)
        bottom = np.cumsum([w**2 @ weights, -(mean**2), -(tilt**2)], axis=0)
        draws.append(top / np.sqrt(bottom))
    quantiles = np.quantile(np.hstack(draws), special.ndtr(SCORES), axis=1).T.round(4)
    return {"scores": SCORES.round(1).tolist()} | dict(
        zip(("n", "c", "ct"), quantiles.tolist(), strict=True)
    )


def cips_cumulants(trend, lags, periods):
    lengths = (periods,) * tuning.CIPS_NULL_UNITS
    cumulants = cips.simulated_cumulants(lengths, trend, LagRule(lags), False, CIPS_PANELS)
    return np.round(cumulants, 4).tolist()


if __name__ == "__main__":
    found = {"dickey_fuller": dickey_fuller_quantiles(), "cips": {"periods": CIPS_PERIODS}}
    for trend in ("n", "c", "ct"):
        found["cips"][trend] = [
            [cips_cumulants(trend, lags, periods) for periods in CIPS_PERIODS]
            for lags in range(CIPS_LAGS + 1)
        ]
    text = json.dumps(found).replace("]], ", "]],\n").replace('], "', '],\n"')
    (Path(tables.__file__).parent / "simulated_tables.json").write_text(text + "\n")
