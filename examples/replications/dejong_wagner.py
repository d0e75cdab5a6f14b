"""Tables 1, 3, 5 and 6 of de Jong and Wagner (2018): within, modified and fully modified OLS."""

from functools import partial

import numpy as np

from xpanel import simulate

from common import options, published, rate_error, show

PAPER_REPLICATIONS, ROUNDING = 5000, 0.0005
AS_IN_THE_PAPER = {"start": 0, "bandwidth": "andrews_unscaled", "demean_differences": False}
ESTIMATORS = {
    "lsdv": {"method": "ols", "cov": "iid"},
    "modified": {"method": "mols", "cov": "model_published", **AS_IN_THE_PAPER},
    "sandwich": {"cov": "model", **AS_IN_THE_PAPER},
    "standard": {"cov": "standard", **AS_IN_THE_PAPER},
}
STATISTICS = {
    "bias": ("bias", "x"),
    "rmse": ("rmse", "x"),
    "size1": ("size", "x"),
    "size2": ("size", "x**2"),
}

chosen = options(__doc__, quick=300, full=1000)
cells = published("dejong_wagner").set_index(["N", "T", "rho"])
if not chosen.full:
    cells = cells.loc[[(10, 50, 0.8), (25, 50, 0.0), (50, 50, 0.6)]]

rows = []
for number, ((n, t, rho), printed) in enumerate(cells.iterrows()):
    design = partial(simulate.dejong_wagner, n, t, rho)
    found = simulate.monte_carlo(
        design, ESTIMATORS, replications=chosen.replications, seed=chosen.seed + number
    )
    for column, paper in printed.items():
        statistic, estimator = column.split(":")
        name, term = STATISTICS[statistic]
        cell = found.sel(estimator=estimator.replace("fm", "standard"), term=term)
        ours, error = float(cell[name]), float(cell[f"{name}_se"])
        theirs = error * np.sqrt(chosen.replications / PAPER_REPLICATIONS)
        if name == "size":
            theirs = rate_error(paper, PAPER_REPLICATIONS)
        row = {"N": n, "T": t, "rho": rho, "statistic": statistic, "estimator": estimator}
        rows.append(row | {"paper": paper, "ours": ours, "joint_error": np.hypot(error, theirs)})

table = show(rows, chosen)
gaps = (table["paper"] - table["ours"]).abs()
print(f"\nOf {len(table)} cells, within 3 joint errors of the printed value:")
print(f"  {(gaps - ROUNDING <= 3 * table['joint_error']).sum()} allowing for its rounding")
print(f"  {(gaps <= 3 * table['joint_error']).sum()} taking it as exact")
