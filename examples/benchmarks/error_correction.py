"""The pooled mean group beside multicoint and panelbox, from PyPI, at N = 100 and T = 50."""

import time
import warnings

from harness import timed  # isort: skip

import numpy as np
import xarray as xr
from multicoint.estimators.pmg import PMG
from panelbox.models.static.mean_group import PooledMeanGroupEstimator

import xpanel as xp

N, T, DRAWS, THEIR_DRAWS, ROUNDS = 100, 50, 499, 10, 5
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
x, y = rng.normal(size=(T, N)).cumsum(axis=0), rng.normal(size=(T, N))
for t in range(1, T):
    y[t] += y[t - 1] - 0.25 * (y[t - 1] - x[t - 1])
data = xr.Dataset({"y": (("t", "i"), y), "x": (("t", "i"), x)})
frame = data.to_dataframe().reset_index()
FORMULA = "y ~ x + ardl(1, 1)"


def row(task, ours, theirs, draws=(1, 1)):
    """CPU time, in alternation, so that both meet the same load."""
    rounds = [
        [timed(each, 0.2, time.process_time)[0] for each in (ours, theirs)] for _ in range(ROUNDS)
    ]
    our_time, their_time = 1e3 * np.median(rounds, axis=0) / draws
    print(f"| {task} | {our_time:.2f} | {their_time:.1f} | {their_time / our_time:.1f}x |")


def multicoint(draws=0):
    return PMG(p=1, bootstrap_reps=draws).fit(y, x, bootstrap=draws > 0)


def panelbox():
    return PooledMeanGroupEstimator("y ~ x", frame, "i", "t").fit()


fit = xp.fit(FORMULA, data)
assert abs(fit.params.item() - multicoint().theta_hat) < 1e-3
print("| Task | xpanel, ms | Peer, ms | Faster by |\n|---|---|---|---|")
row("PMG, multicoint", lambda: xp.fit(FORMULA, data), multicoint)
row("The same with its errors", lambda: xp.fit(FORMULA, data, cov="model"), multicoint)
row("PMG, panelbox", lambda: xp.fit(FORMULA, data), panelbox)
row(
    "A bootstrap draw, multicoint",
    lambda: fit.bootstrap(DRAWS, progress=False),
    lambda: multicoint(THEIR_DRAWS),
    (DRAWS, THEIR_DRAWS + 1),
)
