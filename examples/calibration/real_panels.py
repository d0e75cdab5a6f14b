"""Size and RMSE of the estimators on look-alikes of real panels, as Markdown tables.

A cell is the median (worst) size of a 5% test over the panels, in percent, and then the geometric
mean of the RMSE relative to two-way OLS's. With several terms, a panel counts with its worst.
"""

import argparse
import itertools
import time
import warnings
from functools import partial

import numpy as np

import xpanel as xp
from xpanel import simulate

from panels import PANELS, look_alikes, ragged, read, real
from stress import stressed

WORLDS = ("swap", "mimic", "spread", "trends")
TWO_WAY, AVERAGES = "y ~ {} | entity + time", "y ~ {} + csa()"
MEAN_GROUP = {"pooling": "mean_group"}
CALLS = {
    "OLS, clustered": (TWO_WAY, {"method": "ols"}),
    "FM-OLS": (TWO_WAY, {}),
    "DOLS, `leads_lags(1)`": ("y ~ {} + leads_lags(1) | entity + time", {}),
    "CCE": (AVERAGES, {}),
    "CCE, mean group": (AVERAGES, MEAN_GROUP),
    "Dynamic GLS": (TWO_WAY, {"method": "dgls"}),
    'OLS, `cov="robust"`': (TWO_WAY, {"method": "ols", "cov": "robust"}),
    "Smooth DOLS": (TWO_WAY, {"method": "sdols"}),
    "Smooth DOLS, `csa()`": (AVERAGES, {"method": "sdols"}),
    "Smooth DOLS, mean group": (TWO_WAY, {"method": "sdols", **MEAN_GROUP}),
    "Smooth DOLS, no time effects": ("y ~ {} | entity", {"method": "sdols"}),
}
SMOOTH = ["Smooth DOLS", "Smooth DOLS, `csa()`"]


def figures(data, names, terms="x"):
    """Each call's worst size, and its RMSE relative to two-way OLS's."""
    calls = {
        name: {"formula": CALLS[name][0].format(terms), **CALLS[name][1]}
        for name in ("OLS, clustered", *names)
    }
    table = simulate.monte_carlo(
        lambda replications, seed: data.isel(replication=list(replications)),
        calls,
        replications=data.sizes["replication"],
        progress=False,
    )
    rmse = np.exp(np.log(table["rmse"] / table["rmse"].isel(estimator=0)).mean("term"))
    return np.stack([100 * table["size"].max("term"), rmse], axis=1)[
        [list(calls).index(n) for n in names]
    ]


def print_table(label, names, draw, panels=PANELS, terms="x"):
    found = np.array([[figures(draw(p, w), names, terms) for p in panels] for w in WORLDS])
    print(f"\n| {label} |", " | ".join(WORLDS), "|\n" + "|---" * 5 + "|")
    for name, (sizes, rmse) in zip(names, found.transpose(2, 3, 0, 1), strict=True):
        cells = zip(np.median(sizes, 1), sizes.max(1), np.exp(np.log(rmse).mean(1)), strict=True)
        print(f"| {name} |", " | ".join(f"{a:.1f} ({b:.1f}), {c:.2f}" for a, b, c in cells), "|")


def worlds(replications):
    print_table("Balanced", list(CALLS), lambda p, w: look_alikes(real(p), w, replications))


def variants(replications):
    print_table(
        "Ragged, 5% gaps", SMOOTH, lambda p, w: ragged(look_alikes(real(p), w, replications))
    )
    print_table(
        "Two regressors",
        SMOOTH,
        lambda p, w: look_alikes(real(p), w, replications, terms="x + z"),
        [name for name, columns in PANELS.items() if columns[-1]],
        "x + z",
    )


def report(label, design, replications, rival):
    """Smooth DOLS's size for each term, then a rival's, and the ratio of their RMSEs."""
    calls = {"sdols": {"method": "sdols"}, "rival": rival}
    table = simulate.monte_carlo(design, calls, replications=replications, progress=False)
    sizes, rmse = 100 * table["size"].values, table["rmse"].values
    print(f"{label}:", *sizes.round(1), "RMSE", (rmse[0] / rmse[1]).round(2), flush=True)
    return sizes[0]


def three_way(replications):
    trade = xp.as_panel(read("trade3d"), ["origin", "destination"], "year")
    prices = xp.as_panel(read("passthrough3d"), ["country", "industry"], "month")
    for data, formula in (
        (trade, "log(trade) ~ log(gdp_o) + log(gdp_d) | entity + time"),
        (prices, "lpm ~ lfp + lexr | entity + time"),
    ):
        fit = xp.fit(formula, data, method="ols")
        for world in ("mimic", "spread"):
            design = partial(simulate.like, fit, world)
            report(f"{formula}, {world}, against OLS", design, replications, {"method": "ols"})


def papers(replications):
    for n, t, f in ((25, 100, 0.3), (50, 50, 0.3), (25, 100, 0.85), (50, 50, 0.85)):
        design = partial(simulate.spatial_polynomial, n, t, f)
        report(f"spatial_polynomial N={n} T={t} f={f}, against D2SLS", design, replications, {})
    cells = itertools.product((10, 25, 50, 100), (50, 100, 200), (0, 0.3, 0.6, 0.8))
    sizes = np.array(
        [
            report(
                f"de Jong and Wagner {cell}",
                partial(simulate.dejong_wagner, *cell),
                replications,
                {},
            )
            for cell in cells
        ]
    )
    print("least, median and worst by term:", *np.quantile(sizes, [0, 0.5, 1], axis=0).round(1))
    for n, t, root in ((200, 30, 0.85), (25, 20, 0.85), (400, 100, 0.5)):
        design = partial(stressed, n=n, t=t, degree=1, ar=(root,), endogeneity=1.0)
        report(f"N={n} T={t} root={root}, against dgls", design, replications, {"method": "dgls"})


def second_line(replications):
    """How often the summary prints calibrated estimates, by whether the own test is too large."""
    names = [*list(CALLS)[:6], "Smooth DOLS"]
    designs = {(p, w): look_alikes(real(p), w, replications) for p in PANELS for w in WORLDS}
    for cell in itertools.product((10, 100), (50,), (0, 0.3, 0.6)):
        draws = stressed(range(replications), 0, *cell[:2], degree=1, ar=cell[2:])
        designs["textbook", cell] = draws
    shown = {}
    for key, data in designs.items():
        for name, (size, _) in zip(names, figures(data, names), strict=True):
            formula, options = CALLS[name]
            samples = (data.isel(replication=each) for each in range(min(replications, 30)))
            texts = (xp.fit(formula.format("x"), each, **options).summary() for each in samples)
            share = 100 * np.mean([text.count("Std. error") > 1 for text in texts])
            kind = "over 15" if size > 15 else "10 to 15" if size > 10 else "up to 10"
            shown.setdefault((key[0] == "textbook", kind), []).append(share)
            if size > 15 and share < 90:
                print(f"missed: {key}, {name}: size {size:.0f}, shown in {share:.0f}%")
    for (textbook, kind), shares in sorted(shown.items()):
        print(
            f"{'textbook' if textbook else 'look-alike'}, size {kind}: {len(shares)} cells, shown "
            f"in {np.mean(shares):.0f}%, at least {min(shares):.0f}%"
        )


def trial_time(_):
    data = stressed(range(1), 0, 50, 30, degree=1).squeeze("replication")

    def best(function, repeats):
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
        return np.median(times)

    for method in ("ols", "fmols", "sdols", "dgls"):
        fit = partial(xp.fit, data.attrs["formula"], data, method=method)
        single, whole = best(fit, 100), best(partial(fit().trial, progress=False), 3)
        print(f"{method}: a trial takes {whole:.2f} s, or {whole / single:.0f} single fits")


if __name__ == "__main__":
    parts = (worlds, variants, three_way, papers, second_line, trial_time)
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--replications", type=int, default=300)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    parts[chosen.part](chosen.replications)
