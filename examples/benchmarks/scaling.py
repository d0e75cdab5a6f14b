"""How time and memory grow: with batches and units. And the time to import."""

import compileall
import subprocess
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

from harness import alternated, panel, timed  # isort: skip

import xpanel as xp

MODELS = {
    "Two-way within": partial(xp.fit, "y ~ x1 + x2 | entity + time", method="ols"),
    "DOLS": partial(xp.fit, "y ~ x1 + x2 + leads_lags(2) | entity"),
    "Two-way DOLS": partial(xp.fit, "y ~ x1 + x2 + leads_lags(2) | entity + time"),
    "Two-way FM-OLS": partial(xp.fit, "y ~ x1 + x2 | entity + time"),
    "CCE": partial(xp.fit, "y ~ x1 + x2 + csa()"),
    "Two-way smooth DOLS": partial(xp.fit, "y ~ x1 + x2 | entity + time", method="sdols"),
    "Pooled mean group": partial(xp.fit, "y ~ x1 + x2 + ardl(1, 1)"),
    "Quantiles": partial(xp.fit, "y ~ x1 + x2 | entity", method="mmqr"),
    "Interactive effects": partial(xp.fit, "y ~ x1 + x2 + factors(1) | entity", method="ife"),
    "CUP-FM": partial(xp.fit, "y ~ x1 + x2 + factors(1) | entity"),
    "CupFM, I(1) factor": partial(xp.fit, "y ~ x1 + x2 + factors(1, integrated=True) | entity"),
    "Break test": partial(xp.break_test, "I(y + x1 * (t > 49)) ~ x1 + x2 | entity", max_breaks=1),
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
    print("| Model | 1,000 x 100, ms | Ten times the units: time | Memory | Memory / input |")
    print("|---" * 5 + "|")
    for name, model in MODELS.items():
        sizes = [panel(n, 100, factor="factors" in model.args[0]) for n in (1_000, 10_000)]
        calls = [partial(model, each) for each in sizes]
        (usual, _), (more, _) = alternated(*calls, seconds=3)
        least, most = map(peak_memory, calls)
        ratios = (more / usual, most / least, most / sizes[1].nbytes)
        print(f"| {name} | {1e3 * usual:.0f} |", *(f"{each:.1f}x |" for each in ratios), flush=True)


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
