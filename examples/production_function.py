"""The elasticities of output to capital and labour in the Penn World Table, by seven estimators."""

import pandas as pd

import xpanel as xp

world = xp.balance(xp.datasets.load("pwt"), ["rgdpna", "rnna", "emp"])
relation = "log(rgdpna) ~ log(rnna) + log(emp)"

results = {
    "Within": xp.fit(f"{relation} | entity + time", world, method="ols"),
    "FM-OLS": xp.fit(f"{relation} | entity + time", world, demean_differences=True),
    "FM-OLS, mean group": xp.fit(f"{relation} | entity + time", world, pooling="mean_group"),
    "DOLS": xp.fit(f"{relation} + leads_lags(2) | entity + time", world),
    "CUP-FM": xp.fit(f"{relation} + factors(2) | entity + time", world),
    "CCE": xp.fit(f"{relation} + csa()", world),
    "CCE, mean group": xp.fit(f"{relation} + csa()", world, pooling="mean_group"),
}
rows = {
    name: {
        "capital": result.params.sel(term="log(rnna)").item(),
        "(s.e.)": result.std_errors.sel(term="log(rnna)").item(),
        "labour": result.params.sel(term="log(emp)").item(),
        "(s.e.) ": result.std_errors.sel(term="log(emp)").item(),
        "p, constant returns": result.wald("log(rnna) + log(emp) = 1").pvalue,
    }
    for name, result in results.items()
}
print(pd.DataFrame(rows).T.round(3))
