"""Do US house prices follow incomes? After Holly, Pesaran and Yamagata (2010).

Usage: python examples/house_prices.py FILE

The file has the columns state, year, price and income, as R's pder::HousePricesUS has.
"""

import sys

import xpanel as xp

states = xp.read_panel(sys.argv[1], entity="state", time="year")
relation = "log(price) ~ log(income)"

# The states share trends that time effects do not remove, so the fits allow for factors.
print(xp.diagnose(relation, states))

fits = {
    "Time effects": xp.fit(f"{relation} | entity + time", states, method="sdols"),
    "CCE": xp.fit(f"{relation} + csa() | entity", states),
    "Smooth DOLS, CCE": xp.fit(f"{relation} + csa() | entity", states, method="sdols"),
    "Interactive effects": xp.fit(f"{relation} + factors(1) | entity", states, method="ife"),
}
print(xp.compare(fits))
print(xp.cd_test(fits["CCE"], test="cdw"))
print(xp.break_test(f"{relation} + csa() | entity", states))
