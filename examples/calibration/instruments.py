"""Size, power and RMSE of 2SLS, first differences and the jackknife on look-alikes of real panels.

The instruments are the regressors of other look-alikes, with their units shuffled. So they trend
and move together as the real regressor does, and are independent of the error.

    python examples/calibration/instruments.py [replications]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import xpanel as xp

from panels import PANELS, look_alikes, ragged, real

REPLICATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 300
IV = "y ~ 1 | entity + time | e ~ z1 + z2"
STRENGTHS = {"strong": 1.0, "weak": 0.1}


def independent(data, seed):
    x = look_alikes(data, "mimic", REPLICATIONS, seed).x.transpose("replication", "i", "t")
    rng = np.random.default_rng(seed)
    return x.copy(data=np.stack([rng.permutation(each) for each in x.values]))


def performance(result):
    """The true slope is 1. Power is against 0.8."""
    margin = result.conf_int().sel(bound="upper") - result.params
    return {
        "size": 100 * float((abs(result.params - 1) > margin).mean()),
        "power": 100 * float((abs(result.params - 0.8) > margin).mean()),
        "RMSE": float(np.sqrt(((result.params - 1) ** 2).mean())),
    }


def rejections(result, test):
    return 100 * float((result.glance()[f"{test}_pvalue"] < 0.05).mean())


def anderson_rubin(result):
    lower, upper = result.first_stage["anderson_rubin"].transpose("bound", ...)
    return {
        name: 100 - 100 * float(((lower <= value) & (value <= upper)).any("piece").mean())
        for name, value in (("size", 1), ("power", 0.8))
    }


def study(name):
    data = real(name)
    drawn = look_alikes(data, "mimic", REPLICATIONS)
    u, (z1, z2, other) = drawn.y - drawn.x, (independent(data, seed) for seed in (1, 2, 3))

    def with_regressor(e, extra=0):
        return drawn.assign(e=e, z1=z1, z2=z2, y=e + u + extra)

    rows = {}
    for label, strength in STRENGTHS.items():
        result = xp.fit(IV, with_regressor(drawn.x + u + strength * (z1 + z2)))
        rows[f"2SLS, {label}"] = performance(result)
        rows[f"Anderson-Rubin, {label}"] = anderson_rubin(result)
    e = drawn.x + u + z1 + z2
    rows["2SLS, strong, ragged"] = performance(xp.fit(IV, ragged(with_regressor(e))))
    valid, invalid = xp.fit(IV, with_regressor(e)), xp.fit(IV, with_regressor(e, 0.3 * z2))
    exogenous = xp.fit(IV, with_regressor(other + z1 + z2))
    for test in ("hansen", "sargan"):
        rows[test] = {"size": rejections(valid, test), "power": rejections(invalid, test)}
    for test in ("wu_hausman_robust", "wu_hausman"):
        rows[test] = {"size": rejections(exogenous, test), "power": rejections(valid, test)}

    model = "y ~ x | entity + time"
    for cov in ("cluster", "jackknife"):
        rows[f"OLS, {cov}"] = performance(xp.fit(model, drawn, method="ols", cov=cov))
    rows["first differences"] = performance(xp.fit(model, drawn, method="fd"))
    strict = drawn.assign(x=other, y=other + u)
    rows["first differences, exogenous"] = performance(xp.fit(model, strict, method="fd"))
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", xp.PanelWarning)
    tables = pd.concat({name: study(name) for name in PANELS}).groupby(level=1, sort=False)
    summary = tables.median().assign(worst_size=tables["size"].max())
    print(summary[["size", "worst_size", "power", "RMSE"]].round(3).to_string())
