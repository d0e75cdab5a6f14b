"""Size, power and interval length of dynamic GLS, beside the standard estimator of each model."""

import argparse
import itertools
from functools import partial

import pandas as pd

from xpanel import simulate

from stress import stressed

DGLS = {"dgls": {"method": "dgls"}}
BOTH = DGLS | {"standard": {}}


def grid():
    for t, rho, n in itertools.product((50, 100, 200), (0, 0.3, 0.6, 0.8), (10, 25, 50, 100)):
        compared = t == 50 and n in (10, 100)
        yield (
            f"N={n} T={t} rho={rho}",
            partial(simulate.dejong_wagner, n, t, rho),
            BOTH if compared else DGLS,
        )


def published():
    plain = {"dgls": {"formula": "y ~ x | entity", "method": "dgls"}}
    for n in (20, 40, 60):
        yield f"Bai-Kao N=T={n}", partial(simulate.bai_kao, n, n), plain
    for process, (model, n) in itertools.product(range(1, 6), [(8, 5), (13, 10)]):
        design = partial(simulate.mutl_soegner, n, rho=0.5, model=model, process=process)
        yield f"Mutl-Soegner model {model} N={n} process {process}", design, DGLS
    yield "Mutl-Soegner model 8 N=50 process 3", partial(simulate.mutl_soegner, 50, process=3), DGLS
    for f, (n, t) in itertools.product((0, 0.3, 0.7, 0.85), [(25, 100), (50, 50)]):
        yield f"headline N={n} T={t} f={f}", partial(simulate.spatial_polynomial, n, t, f), BOTH
    yield "ragged, 5% missing", partial(stressed, ragged=0.3, missing=0.05), BOTH


def stress():
    """None of these settings was used in choosing the method's rules."""
    changes = {
        "10% missing, feedback": {"missing": 0.1, "feedback": -0.2, "degree": 2, "n": 80},
        "common regressor": {"common": True, "degree": 2, "n": 30, "t": 60, "ar": (0.8,)},
        "stationary control": {"control": True, "degree": 1, "ar": (0.8,), "ragged": 0.4},
        "unit trends, drift": {"trends": True, "drift": 0.5, "degree": 2, "t": 40},
        "3-D, group trends": {
            "n": 48,
            "cells": 6,
            "degree": 1,
            "ar": (0.8,),
            "missing": 0.03,
            "effects": "i^j + i[t] + j[t] + t",
        },
        "3-D, i^t + j^t": {"n": 49, "cells": 7, "degree": 1, "t": 30, "effects": "i^j + i^t + j^t"},
        "MA 0.6, AR 0.8": {"ma": 0.6, "ar": (0.8,), "n": 30, "t": 70},
        "MA 0.9, short": {"ma": 0.9, "ar": (0.4,), "n": 100, "t": 30},
        "MA -0.7": {"ma": -0.7, "ar": (), "n": 40, "t": 60},
        "AR(2)": {"ar": (0.7, 0.5), "t": 40},
        "adjustment 0.3": {"adjustment": 0.3, "degree": 2, "n": 25, "t": 60},
        "adjustment 0.8": {"adjustment": 0.8, "ar": (0.3,), "n": 60, "t": 40},
        "N=8 T=40": {"n": 8, "t": 40, "ar": (0.7,)},
        "N=15 T=25": {"n": 15, "t": 25, "degree": 2},
        "very different units": {"spread": 0.45, "ar": (0.45,), "n": 80},
        "root 0.95": {"ar": (0.95,), "spread": 0.02, "degree": 1, "n": 100, "t": 30},
    }
    for name, each in changes.items():
        yield name, partial(stressed, **each), BOTH
    melo = partial(simulate.melo_leon_saboya, case=3, phi=0.7, persistence="high")
    yield "persistent common shocks", melo, BOTH


def measure(design, estimators, replications, seed):
    found = simulate.monte_carlo(
        design, estimators, replications=replications, seed=seed, progress=False
    )
    ours = found.sel(estimator="dgls")
    sizes = (100 * ours["size"]).round(2).values.tolist()
    row = {
        "dgls sizes": sizes,
        "joint": 100 * float(ours["joint_size"]),
        "failed": int(ours["failed"]),
    }
    if "standard" in estimators:
        ours, theirs = (found.sel(estimator=name).isel(term=0) for name in ("dgls", "standard"))
        row["standard size"] = 100 * float(theirs["size"])
        row |= {f"{key} ratio": float(ours[key] / theirs[key]) for key in ("rmse", "length")}
        # Power against a gap of twice the standard estimator's RMSE, to either side.
        gaps = [ours["estimate"] - ours["truth"] + side * 2 * theirs["rmse"] for side in (1, -1)]
        row["power"] = 50 * sum(float((abs(gap) > 1.96 * ours["std_error"]).mean()) for gap in gaps)
    return row


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grid, published, stress)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--replications", type=int, default=2000)
    chosen = parser.parse_args()
    rows = {}
    for number, (name, design, estimators) in enumerate(parts[chosen.part]()):
        rows[name] = measure(design, estimators, chosen.replications, seed=1000 + number)
        print(name, rows[name]["dgls sizes"], flush=True)
    print(pd.DataFrame(rows).T.infer_objects().round(2).to_string())
