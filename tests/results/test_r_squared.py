import pytest
import statsmodels.api as sm

import xpanel as xp


@pytest.mark.parametrize("rest", ["", "| entity", "+ leads_lags(1) | entity + time"])
def test_r2_is_that_of_the_regression_with_dummies(produc, rest):
    data = produc.assign(emp=produc.emp.where((produc.region != 3) | (produc.year > 1972)))
    formula = f"log(gsp) ~ log(emp) {rest}"
    y, x = xp.design(formula, data).to_pandas()
    result = xp.fit(formula, data, method="auto" if "leads" in rest else "ols")
    unexplained = 1 - sm.OLS(y, x, hasconst=True).fit().rsquared
    assert 1 - result.glance()["r2"].item() == pytest.approx(unexplained, rel=1e-7)


def test_a_model_without_a_constant_has_no_r2(produc):
    assert "r2" not in xp.fit("log(gsp) ~ log(emp) - 1", produc, method="ols").glance()
