"""Sizes of 5% tests in Melo-Velandia, León and Saboyá (2015): 3-D panel DOLS.

The paper removes its nuisance terms one after another; xpanel removes them jointly. "joint" is what
a separate implementation of the joint estimator gave, with 500 replications.
"""

from functools import partial

from xpanel import simulate

from common import options, show

# case, T, phi, persistence; then the paper's and the joint sizes for the two coefficients
CELLS = [
    (1, 50, 0.0, "low", (0.033, 0.049), (0.030, 0.036)),
    (2, 50, 0.7, "low", (0.112, 0.177), (0.040, 0.044)),
    (1, 50, 0.0, "high", (0.013, 0.015), (0.024, 0.038)),
    (1, 100, 0.0, "low", (0.033, 0.058), (0.048, 0.040)),
    (1, 100, 0.0, "high", (0.032, 0.038), (0.024, 0.048)),
    (2, 50, 0.3, "low", (0.034, 0.045), (0.036, 0.032)),
    (3, 50, 0.3, "high", (0.011, 0.014), (0.018, 0.030)),
    (3, 100, 0.3, "high", (0.029, 0.052), (0.022, 0.012)),
    (3, 50, 0.7, "low", (0.165, 0.140), (0.040, 0.040)),
    (3, 100, 0.7, "high", (0.053, 0.117), (0.036, 0.020)),
]

chosen = options(__doc__, quick=200, full=500)
rows = []
for number, (case, t, phi, persistence, *sizes) in enumerate(CELLS if chosen.full else CELLS[:2]):
    design = partial(simulate.melo_leon_saboya, t=t, case=case, phi=phi, persistence=persistence)
    found = simulate.monte_carlo(
        design, replications=chosen.replications, seed=chosen.seed + number
    )
    for term, paper, joint in zip(("x1", "x2"), *sizes, strict=True):
        cell = found.sel(term=term).squeeze()
        row = {"case": case, "T": t, "phi": phi, "persistence": persistence, "term": term}
        ours = {"ours": float(cell["size"]), "error": float(cell["size_se"])}
        rows.append(row | {"paper": paper, "joint": joint} | ours)
show(rows, chosen)
