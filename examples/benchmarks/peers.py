"""xpanel beside its peers, on the same data and one thread. Each pair must first agree.

Needs arch, pyfixest and spreg from PyPI, and R with plm (Debian's r-cran-plm). Name some of
loops, plm, pyfixest and spreg to run only those.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from harness import alternated, panel, row, timed  # isort: skip

import libpysal
import numpy as np
import pandas as pd
import pyfixest
import spreg
from arch.unitroot.cointegration import DynamicOLS, FullyModifiedOLS
from scipy import sparse

import xpanel as xp

N, T = 1000, 100
DOLS = "y ~ x1 + x2 + leads_lags(2) | entity"
data = panel(N, T)
y, x = data.y.values, np.stack([data.x1, data.x2], axis=-1)


def lstsq_dols():
    moments = np.zeros((2, 3))
    for own_y, own_x in zip(y, x, strict=True):
        change = np.diff(own_x, axis=0)
        nuisance = np.hstack([np.ones((T - 5, 1)), *(change[s : T - 5 + s] for s in range(5))])
        both = np.column_stack([own_x[3:-2], own_y[3:-2]])
        left = both - nuisance @ np.linalg.lstsq(nuisance, both)[0]
        moments += left[:, :2].T @ left
    return np.linalg.solve(moments[:, :2], moments[:, 2])


def arch_loop(estimator, **options):
    fits = [estimator(a, b, trend="c", **options).fit() for a, b in zip(y, x, strict=True)]
    return np.array([[fit.params.iloc[:2], fit.std_errors.iloc[:2]] for fit in fits])[:, 0]


def in_r(dataset, call, value):
    """R's own median time for `call` on a ready pdata.frame, and `value` of its result `r`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "panel.csv"
        dataset.to_dataframe().to_csv(file)
        script = f"""suppressMessages(library(plm))
            d <- pdata.frame(read.csv("{file}"), c("i", "t"))
            times <- numeric(3); for (k in 1:3) times[k] <- system.time(r <- {call})[["elapsed"]]
            cat(median(times), format({value}, digits = 15))"""
        printed = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=True
        )
    seconds, *numbers = map(float, printed.stdout.split())
    return seconds, np.array(numbers)


def with_errors(result, theirs):
    return np.r_[result.params, result.std_errors], theirs


def against_loops():
    ours, theirs = alternated(lambda: xp.fit(DOLS, data), lstsq_dols)
    row(
        "Pooled DOLS",
        "NumPy `lstsq` loop",
        ours,
        theirs,
        lambda a, b: (a.params, b),
        1e-9,
    )
    # arch has no pooled estimator, so the slopes of single units are compared.
    by_unit = xp.fit(DOLS, data, pooling="mean_group").unit_params
    theirs = timed(lambda: arch_loop(DynamicOLS, lags=2, leads=2))
    row("Pooled DOLS", "arch loop", ours, theirs, lambda _, b: (by_unit, b), 1e-8)
    # Bandwidth rules and the first period differ, so the estimates agree only roughly.
    ours = timed(lambda: xp.fit("y ~ x1 + x2 | entity", data, pooling="mean_group"))
    theirs = timed(lambda: arch_loop(FullyModifiedOLS))
    row(
        "Mean-group FM-OLS",
        "arch loop",
        ours,
        theirs,
        lambda a, b: (a.params, b.mean(axis=0)),
        5e-3,
    )


def against_plm():
    estimates = "c(coef(r)[c('x1', 'x2')], sqrt(diag(vcov(r)))[c('x1', 'x2')])"
    for pooling, call in (
        ("mean_group", "pmg(y ~ x1 + x2, d, model = 'cmg')"),
        ("pooled", "pcce(y ~ x1 + x2, d, model = 'p')"),
    ):
        ours = timed(lambda pooling=pooling: xp.fit("y ~ x1 + x2 + csa()", data, pooling=pooling))
        peer = f"plm `{call.split('(')[0]}`"
        row(
            f"CCE, {pooling.replace('_', ' ')}",
            peer,
            ours,
            in_r(data, call, estimates),
            with_errors,
            1e-6,
        )
    few = panel(200, T)
    cips = partial(xp.unit_root, few.y, lags=2)
    for task, dataset, function, call in (
        ("CD", data, lambda: xp.cd_test(data.y), "pcdtest(d$y, test = 'cd')"),
        ("CD, N = 200", few, lambda: xp.cd_test(few.y), "pcdtest(d$y, test = 'cd')"),
        ("CIPS, N = 200", few, partial(cips, bootstrap=0), "cipstest(d$y, 2, 'drift')"),
        ("The same, with our bootstrap", few, cips, "cipstest(d$y, 2, 'drift')"),
    ):
        row(
            task,
            "plm",
            timed(function),
            in_r(dataset, call, "r$statistic"),
            lambda a, b: (a.stat, b),
            1e-8,
        )


def pairs(n=60, periods=40):
    """A long frame of pairs of countries, of which a tenth of the rows are missing."""
    rows = panel(n * n, periods).to_dataframe().reset_index()
    keys = pd.DataFrame({"i": rows.i // n, "j": rows.i % n})
    return rows.assign(**keys)[np.random.default_rng(0).random(len(rows)) > 0.1]


def against_pyfixest():
    def compare(task, formula, given, frame):
        entity = ["i", "j"] if "j" in frame else "i"
        ours = partial(xp.fit, formula, given, method="ols", entity=entity, time="t")
        theirs = partial(pyfixest.feols, formula, frame, vcov={"CRV1": "i"})
        times = alternated(partial(ours, cluster="i"), theirs)
        row(task, "pyfixest", *times, lambda a, b: (a.params, b.coef().to_numpy()), 1e-7)

    two_way, small = "y ~ x1 + x2 | i + t", panel(20, 30)
    for task, dataset in (("Two-way within, clustered", data), ("The same, 20 x 30", small)):
        compare(task, two_way, dataset, dataset.to_dataframe().reset_index())
    frame = panel(10_000, T).to_dataframe().reset_index()
    compare("The same, from a long frame of a million rows", two_way, frame, frame)
    frame = frame.sample(frac=0.9, random_state=0)
    compare("The same, shuffled, 10% missing", two_way, frame, frame)
    frame = pairs()
    compare("Three-way, 60 x 60 x 40, 10% missing", "y ~ x1 | i^j + i^t + j^t", frame, frame)


def against_spreg():
    steps = (1, 2, -1, -2, N - 1, N - 2, 1 - N, 2 - N)
    weights = sparse.diags_array([0.25] * 8, offsets=steps, shape=(N, N)).tocsr()
    spatial = data.assign(y=(("i", "t"), np.linalg.solve(np.eye(N) - 0.4 * weights.toarray(), y)))
    within = (spatial - spatial.mean("t")).transpose("t", "i")
    stacked = libpysal.weights.WSP(
        sparse.csr_matrix(sparse.kron(sparse.eye_array(T), weights))
    ).to_W()
    columns = (
        within.y.values.reshape(-1, 1),
        np.column_stack([within.x1.values.ravel(), within.x2.values.ravel()]),
    )

    def gm_lag():
        with contextlib.redirect_stdout(io.StringIO()):
            return spreg.GM_Lag(*columns, w=stacked, spat_diag=False, spat_impacts=None)

    fit = partial(xp.fit, "y ~ x1 + x2 + spatial(W) | entity", spatial, context={"W": weights})
    # spreg gives classical errors. Our default also estimates each unit's long-run variance.
    for task, cov in (("Spatial 2SLS, classical errors", "iid"), ("The same, our default", None)):
        ours, theirs = alternated(partial(fit, cov=cov), gm_lag)
        row(task, "spreg `GM_Lag`", ours, theirs, lambda a, b: (a.params, b.betas[1:, 0]), 1e-8)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Task | Peer | xpanel, ms | Peer, ms | Faster by | Largest relative gap |\n"
        + "|---" * 6
        + "|"
    )
    for name in sys.argv[1:] or ("loops", "plm", "pyfixest", "spreg"):
        globals()[f"against_{name}"]()
    floor = timed(lambda: [each.values.copy() for each in data.values()])[0]
    print(f"\nOne pass over the data, copying it: {1e3 * floor:.2f} ms")
