"""Size and RMSE of FM-OLS when the regressor drifts, with iid errors that are endogenous."""

import warnings

import numpy as np
import xarray as xr

import xpanel as xp
from xpanel._utils import tuning

warnings.simplefilter("ignore", xp.PanelWarning)
rng, shape, dims = np.random.default_rng(0), (1000, 30, 50), ("draw", "i", "t")
v = rng.normal(size=shape)
x = (v + 1).cumsum(axis=-1)
y = x + 0.8 * v + 0.6 * rng.normal(size=shape)
data = xr.Dataset({"y": (dims, y), "x": (dims, x)}, {"i": range(30), "t": range(50)})


def report(label, effects, **options):
    result = xp.fit(f"y ~ x | {effects}", data, **options)
    size = float((result.wald("x = 1").pvalue < 0.05).mean())
    print(f"| {label} | {100 * size:.1f} | {float(((result.params - 1) ** 2).mean()) ** 0.5:.4f} |")


report("Two-way", "entity + time")
report("Two-way, as in the paper", "entity + time", demean_differences=False)
report("Unit trends", "entity[time]")
report("Unit trends, mean group", "entity[time]", pooling="mean_group")
tuning.FM_ROUNDS_WITH_UNIT_TRENDS = 1
report("Unit trends, corrected once", "entity[time]")
