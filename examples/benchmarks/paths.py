"""xpanel beside itself: in Dask chunks, by smooth DOLS, and on two threads. Needs xpanel[dask]."""

import time
import warnings
from functools import partial

from harness import alternated, panel, row  # isort: skip

import dask
from threadpoolctl import threadpool_limits

import xpanel as xp

ONE_WAY, TWO_WAY = "y ~ x1 + x2 | entity", "y ~ x1 + x2 | entity + time"
DOLS = "y ~ x1 + x2 + leads_lags(2) | entity + time"


def errors(a, b):
    return a.params / a.std_errors, b.params / b.std_errors


def in_chunks(large):
    fits = (partial(xp.fit, DOLS, each) for each in (large.chunk(i=2_500), large))
    with dask.config.set(scheduler="synchronous"):
        times = alternated(*fits, seconds=8, clock=time.process_time)
    row("Two-way DOLS, 10,000 x 100, in four chunks", "in memory", *times, errors, 1e-9)


def smooth():
    data = panel(1_000, 100)
    times = alternated(
        partial(xp.fit, ONE_WAY, data, method="sdols", cov="robust"),
        partial(xp.fit, DOLS.removesuffix(" + time"), data),
    )
    row("Smooth DOLS, 1,000 x 100", "DOLS", *times, lambda a, b: (a.params, b.params), 0.01)


def on_two_threads(large):
    def run(function, n_threads):
        with threadpool_limits(n_threads):
            return function()

    fitted = xp.fit(TWO_WAY, large)
    for task, function in (
        ("Two-way DOLS", lambda: xp.fit(DOLS, large).tstats),
        ("Two-way FM-OLS", lambda: xp.fit(TWO_WAY, large).tstats),
        ("Its bootstrap, 39 draws", lambda: fitted.bootstrap(39, progress=False)["lower"]),
    ):
        times = alternated(partial(run, function, 2), partial(run, function, 1), seconds=8)
        row(f"{task}, 10,000 x 100, two threads", "one", *times, lambda a, b: (a, b), 1e-300)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Task | Against | ms | Theirs, ms | Speed | Largest relative gap |\n" + "|---" * 6 + "|"
    )
    large = panel(10_000, 100)
    in_chunks(large)
    smooth()
    on_two_threads(large)
