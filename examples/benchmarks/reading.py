"""Time and memory of reading a million rows, beside pandas."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import xpanel as xp

N, T, ROUNDS = 20_000, 50, 7


def frames():
    rng = np.random.default_rng(0)
    y, x, z = rng.normal(size=(3, N * T))
    years = np.tile(np.arange(1970, 1970 + T), N)
    numbered = pd.DataFrame({"id": np.arange(N).repeat(T), "year": years, "y": y, "x": x, "z": z})
    yield "numbered units", numbered
    names, regions = np.array([f"firm{i}" for i in range(N)]), rng.choice(["north", "south"], N)
    named = numbered.assign(id=names.repeat(T), region=regions.repeat(T), z=z.round(3))
    yield "named units, a category", named
    named = named.sample(frac=0.95, random_state=0)
    yield "the same, shuffled, with gaps", named.assign(x=named.x.mask(named.z > 2))


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


print("| File | Format | Seconds | Times pandas | Peak memory / result |\n" + "|---" * 5 + "|")
with tempfile.TemporaryDirectory() as folder:
    for title, frame in frames():
        for kind in ("csv", "parquet"):
            file = Path(folder) / f"panel.{kind}"
            getattr(frame, f"to_{kind}")(file, index=False)
            ours = partial(xp.read_panel, file, "id", "year")
            theirs = partial(getattr(pd, f"read_{kind}"), file)
            # In alternation, so that both meet the same load on the machine.
            our_time, their_time = np.median(
                [(seconds(ours), seconds(theirs)) for _ in range(ROUNDS)], axis=0
            )
            tracemalloc.start()
            size = ours().nbytes
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            figures = f"{our_time:.2f} | {our_time / their_time:.1f} | {peak / size:.1f}"
            print(f"| {title} | {kind} | {figures} |", flush=True)
