"""Tables 1-4 of Kapetanios, Pesaran and Yamagata (2006): CCE and principal components."""

from functools import partial

from xpanel import simulate

from common import options, published, show

# The tables match when the observed factor d2 counts as one more unobserved one.
CALLS = {
    "CCE": {},
    "PC1": {"formula": "y ~ x1 + x2 + factors(4)", "method": "pc1"},
    "PC2": {"formula": "y ~ x1 + x2 + factors(3, response=4)", "method": "pc2"},
}
ESTIMATORS = {f"{name}MG": {**call, "pooling": "mean_group"} for name, call in CALLS.items()}
ESTIMATORS |= {name + ("P" if name == "CCE" else "POOL"): call for name, call in CALLS.items()}

chosen = options(__doc__, quick=300, full=2000)
cells = published("kapetanios_pesaran_yamagata")
cells = cells if chosen.full else cells.query("experiment == '1A' and N <= 50")

rows = []
for number, ((experiment, n), printed) in enumerate(cells.groupby(["experiment", "N"])):
    found = simulate.monte_carlo(
        partial(simulate.kapetanios_pesaran_yamagata, n, n, experiment),
        ESTIMATORS,
        replications=chosen.replications,
        seed=chosen.seed + number,
        false_null=0.95,
    )
    for estimator, paper in printed.set_index("estimator").iterrows():
        cell = found.sel(estimator=estimator, term="x1")
        for name in ("bias", "rmse", "size", "power"):
            row = {"experiment": experiment, "N=T": n, "estimator": estimator, "statistic": name}
            ours = {"ours": 100 * float(cell[name]), "error": 100 * float(cell[f"{name}_se"])}
            rows.append(row | {"paper": paper[name]} | ours)

table = show(rows, chosen)
large = table[table["N=T"] >= 50]
rmse, size = large.query("statistic == 'rmse'"), large.query("statistic == 'size'")
size = size[size["estimator"].str.startswith("CCE")]
print("\nAt N = T = 50 and above:")
print(f"  largest gap in RMSE: {(rmse['ours'] / rmse['paper'] - 1).abs().max():.1%}")
print(f"  largest gap in CCE's size: {(size['ours'] - size['paper']).abs().max():.2f} points")
