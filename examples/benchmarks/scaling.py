"""How time and memory grow: with batches, units and missing cells. And the time to import."""

import compileall
import subprocess
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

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


def growth():
    sizes = [panel(1000, 100), panel(10_000, 100), panel(1000, 100, missing=0.1)]
    largest = panel(10_000, 200)
    print("| Model | 1,000 x 100, ms | Ten times the units | 10% missing | Peak memory / input |")
    print("|---" * 5 + "|")
    for name, model in MODELS.items():
        usual, more, gaps = (timed(partial(model, each))[0] for each in sizes)
        memory = peak_memory(partial(model, largest)) / largest.nbytes
        ratios = " | ".join(f"{each:.1f}x" for each in (more / usual, gaps / usual, memory))
        print(f"| {name} | {1e3 * usual:.1f} | {ratios} |", flush=True)


def batches():
    batch = panel(20, 30, replications=1000)
    slices = [batch.isel(replication=each) for each in range(1000)]
    at_once = timed(partial(MODELS["DOLS"], batch))[0]
    looped = timed(lambda: list(map(MODELS["DOLS"], slices)))[0]
    print(f"1,000 fits of 20 x 30: {at_once:.2f} s at once, {looped:.2f} s in a loop")


def importing():
    """With compiled bytecode, as pip leaves it, on both sides."""
    compileall.compile_dir(Path(xp.__file__).parent, quiet=1)
    ours, theirs = (
        timed(partial(subprocess.run, [sys.executable, "-c", code], check=True), 8)[0]
        for code in ("import xpanel", REQUIRED)
    )
    print(f"Import: {ours:.2f} s, against {theirs:.2f} s for the dependencies alone")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (growth, batches, importing):
        part()
