"""The biases in Table 2 of Bai and Kao (2005), and those of the estimator in their text."""

from functools import partial

import numpy as np

from xpanel import simulate

from common import options, published, show

PAPER_REPLICATIONS, ALLOWANCE = 1000, 0.002
NAIVE = {"formula": "y ~ x + factors(0)"}
ESTIMATORS = {
    "ols": {"formula": "y ~ x | entity", "method": "ols", "cov": "iid"},
    "2s_fm": {"method": "2sfm", "double_count": True},
    "naive_2s_fm": {"method": "2sfm", **NAIVE},
    "cup_fm": {"max_iter": 20, "double_count": True},
    "naive_cup_fm": {"max_iter": 20, **NAIVE},
}
OF_THE_TEXT = {"2s_fm as in the text": {"method": "2sfm"}, "cup_fm as in the text": {}}

chosen = options(__doc__, quick=300, full=500)
cells = published("bai_kao").set_index(["N", "T"])
cells = cells if chosen.full else cells.loc[[(20, 20), (40, 40)]]

rows = []
for number, ((n, t), printed) in enumerate(cells.iterrows()):
    estimators = ESTIMATORS | (OF_THE_TEXT if n == t <= 40 else {})
    found = simulate.monte_carlo(
        partial(simulate.bai_kao, n, t),
        estimators,
        replications=chosen.replications,
        seed=chosen.seed + number,
    )
    for name in estimators:
        cell = found.sel(estimator=name, term="x")
        error = float(cell["bias_se"]) * np.sqrt(1 + chosen.replications / PAPER_REPLICATIONS)
        row = {"N": n, "T": t, "estimator": name, "paper": printed.get(name, np.nan)}
        rows.append(
            row | {"ours": float(cell["bias"]), "joint_error": error, "size": float(cell["size"])}
        )

table = show(rows, chosen).dropna()
gaps = (table["paper"] - table["ours"]).abs()
close = (gaps <= ALLOWANCE + table["joint_error"]).sum()
print(f"\n{close} of {len(table)} biases are within {ALLOWANCE} plus one joint error.")
print(f"The largest gap is {gaps.max():.4f}.")
