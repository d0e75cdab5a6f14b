"""How often the summary's caution and `check` raise a doubt, and the size of the bootstrap."""

import argparse
import warnings
from functools import partial

import numpy as np

import xpanel as xp
from xpanel import simulate

from stress import stressed

DOLS = "y ~ x + x**2 + x**3 + leads_lags(2) | entity + time"


def doubts(replications):
    print("design, estimator: size of its own tests, share with the caution, share not trusted")
    for n, t, rho in [(100, 50, 0.8), (100, 50, 0.6), (25, 100, 0.3), (100, 50, 0), (10, 50, 0)]:
        data = simulate.dejong_wagner(n, t, rho, replications=replications, seed=5)
        for formula in (data.attrs["formula"], DOLS):
            result = xp.fit(formula, data)
            size = float((result.wald("x = 5").pvalue < 0.05).mean())
            slices = (data.sel(replication=each) for each in range(replications))
            cautioned = np.mean(["Caution" in xp.fit(formula, each).summary() for each in slices])
            doubted = 1 - float(result.check().trusted.mean())
            print(
                f"N={n} T={t} rho={rho}, {result.method}: {size:.1%} {cautioned:.1%} {doubted:.1%}"
            )


def bootstrap(replications):
    print("design, estimator: size of its own tests, and of the bootstrap's (39 draws)")
    cases = {
        "N=50 T=50 rho=0.6": (partial(simulate.dejong_wagner, 50, 50, 0.6), {}),
        "N=50 T=50 rho=0.8": (partial(simulate.dejong_wagner, 50, 50, 0.8), {}),
        "N=25 T=50 rho=0.8": (partial(simulate.dejong_wagner, 25, 50, 0.8), {"formula": DOLS}),
        "ragged, 5% missing": (partial(stressed, n=30, degree=1, ragged=0.3, missing=0.05), {}),
        "headline N=25 T=50 f=0.85": (partial(simulate.spatial_polynomial, 25, 50, 0.85), {}),
        "KPY 1A N=T=20": (partial(simulate.kapetanios_pesaran_yamagata, 20, 20), {}),
    }
    for name, (design, options) in cases.items():
        own, drawn = [], []
        for number in range(replications):
            data = design(replications=range(number, number + 1), seed=6).squeeze("replication")
            result = xp.fit(data=data, **{"formula": data.attrs["formula"], **options})
            truth = data["truth"].to_series().to_dict()
            own.append(abs(result.params - data["truth"]) > 1.96 * result.std_errors)
            drawn.append(
                result.bootstrap(39, seed=number, null=truth, progress=False)["pvalue"] <= 0.05
            )
        sizes = (100 * np.mean(each, axis=0).round(3) for each in (own, drawn))
        print(f"{name}, {result.method}:", *sizes, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (doubts, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--replications", type=int, default=400)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    parts[chosen.part](chosen.replications)
