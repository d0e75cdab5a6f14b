"""How time and memory grow: with batches, units and missing cells. And the time to import."""

import subprocess
import sys
import tracemalloc
import warnings
from functools import partial

from harness import panel, timed  # isort: skip

import xpanel as xp

MODELS = {
    "Two-way within": partial(xp.fit, "y ~ x1 + x2 | entity + time", method="ols"),
    "DOLS": partial(xp.fit, "y ~ x1 + x2 + leads_lags(2) | entity"),
    "Two-way DOLS": partial(xp.fit, "y ~ x1 + x2 + leads_lags(2) | entity + time"),
    "Two-way FM-OLS": partial(xp.fit, "y ~ x1 + x2 | entity + time"),
    "CCE": partial(xp.fit, "y ~ x1 + x2 + csa()"),
    "Two-way dynamic GLS": partial(
        xp.fit, "y ~ x1 + x2 | entity + time", method="dgls", ar_order=4
    ),
}
REQUIRED = "import formulaic, numpy, pandas, patsy, scipy, xarray"


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    base, large, holed, largest = (
        panel(1000, 100),
        panel(10_000, 100),
        panel(1000, 100, missing=0.1),
        panel(10_000, 200),
    )
    print(
        "| Model | 1,000 x 100, ms | Ten times the units | 10% missing | Peak memory / input |\n"
        + "|---" * 5
        + "|"
    )
    for name, model in MODELS.items():
        usual, more, gaps = (timed(partial(model, each))[0] for each in (base, large, holed))
        memory = peak_memory(partial(model, largest)) / largest.nbytes
        print(
            f"| {name} | {1e3 * usual:.1f} | {more / usual:.1f}x | {gaps / usual:.1f}x | {memory:.1f}x |",
            flush=True,
        )

    batch = panel(20, 30, replications=1000)
    slices = [batch.isel(replication=each) for each in range(1000)]
    at_once, one_by_one = (
        timed(partial(MODELS["DOLS"], batch))[0],
        timed(lambda: list(map(MODELS["DOLS"], slices)))[0],
    )
    print(
        f"\n1,000 fits of 20 x 30: {at_once:.2f} s at once, {one_by_one:.2f} s in a loop, {one_by_one / at_once:.1f}x"
    )
    ours, theirs = (
        timed(partial(subprocess.run, [sys.executable, "-c", code], check=True), 8)[0]
        for code in ("import xpanel", REQUIRED)
    )
    print(
        f"Import: {ours:.2f} s, against {theirs:.2f} s for the dependencies alone, {ours / theirs:.2f}x"
    )
