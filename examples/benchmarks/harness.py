"""Data and timing for the benchmarks. Import this first: it sets one thread for every library."""

import os

for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import statistics  # noqa: E402
import time  # noqa: E402

import numpy as np  # noqa: E402
import xarray as xr  # noqa: E402


def panel(n, t, seed=0, replications=None, factor=False):
    """Two I(1) regressors, and an endogenous error with some persistence."""
    rng = np.random.default_rng(seed)
    shape = (n, t) if replications is None else (replications, n, t)
    v1, v2, e = rng.standard_normal((3, *shape))
    u = e + 0.3 * v1 + 0.4 * np.roll(e, 1, axis=-1)
    x1, x2 = v1.cumsum(axis=-1), v2.cumsum(axis=-1)
    if factor:
        u = u + rng.normal(1, 1, (n, 1)) * rng.standard_normal(t).cumsum()
    dims = ("replication", "i", "t")[-len(shape) :]
    variables = {"y": x1 + 0.5 * x2 + u, "x1": x1, "x2": x2}
    coords = {"i": np.arange(n), "t": np.arange(t)}
    return xr.Dataset({name: (dims, each) for name, each in variables.items()}, coords)


def alternated(first, second, seconds=4.0, clock=time.perf_counter):
    """As `timed`, for two functions in turn, so that a slow spell of the machine hits both."""
    results, times = [first(), second()], ([], [])
    while len(times[0]) < 3 or sum(map(sum, times)) < seconds:
        for function, taken in zip((first, second), times, strict=True):
            start = clock()
            function()
            taken.append(clock() - start)
    return [(statistics.median(taken), each) for taken, each in zip(times, results, strict=True)]


def row(task, peer, ours, theirs, agreement, tolerance):
    """`ours` and `theirs` are a time and an answer; `agreement` gives the numbers to compare."""
    gap = np.abs(np.divide(*agreement(ours[1], theirs[1])) - 1).max()
    assert gap < tolerance, f"{task}: the estimates differ by {gap:.1e}"
    times = f"{1e3 * ours[0]:,.1f} | {1e3 * theirs[0]:,.1f} | {theirs[0] / ours[0]:,.2f}x"
    print(f"| {task} | {peer} | {times} | {gap:.0e} |", flush=True)


def timed(function, seconds=2.0, clock=time.perf_counter):
    """The median time of at least three calls after a first, and what the call returns."""
    result, times = function(), []
    while len(times) < 3 or sum(times) < seconds:
        start = clock()
        function()
        times.append(clock() - start)
    return statistics.median(times), result
