"""Output and employment in the 48 contiguous US states, with spillovers between neighbours."""

import xpanel as xp

states = xp.datasets.load("produc")
result = xp.fit(
    "log(gsp) ~ log(emp) + log(emp)**2 + spatial(W) + leads_lags(2) | entity + time", states
)
print(result.summary())
print(result.wald("log(emp)**2 = 0"))
