"""Formulas as users of R, Stata and EViews write them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xpanel as xp


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("d(gsp) ~ l(emp)", "diff(gsp) ~ lag(emp)"),
        ("gsp ~ l(emp, 0:2) + f(pc, 2)", "gsp ~ emp + lag(emp, 1:2) + lead(pc, 2)"),
        ("gsp ~ l(emp, -1) + d(log(pc), 2)", "gsp ~ lead(emp) + I(log(pc) - lag(log(pc), 2))"),
        ("gsp ~ lag(emp, k=2) + f(pc, lead=1)", "gsp ~ lag(emp, 2) + lead(pc)"),
        ("gsp ~ emp + factor(region)", "gsp ~ emp + C(region)"),
        ("gsp ~ emp + as.factor(year)", "gsp ~ emp + C(year)"),
        ("gsp ~ poly(emp, 2, raw=TRUE)", "gsp ~ emp + emp**2"),
    ],
)
def test_r_spellings_give_our_design(produc, theirs, ours):
    found, expected = (xp.fit(each, produc, method="ols").params for each in (theirs, ours))
    assert_array_equal(found.values, expected.values)


def test_a_variable_may_still_be_called_d(produc):
    found = xp.fit("gsp ~ d + d(d)", produc.rename(emp="d"), method="ols")
    assert found.params.term.values.tolist() == ["Intercept", "d", "diff(d)"]


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("gsp ~ L.emp", "write lag(emp)"),
        ("d.gsp ~ emp", "write diff(gsp)"),
        ("gsp ~ L2D.emp", "write lag(diff(emp), 2)"),
        ("gsp ~ l.d.emp", "write lag(diff(emp))"),
        ("gsp ~ D2.emp", "write diff(diff(emp))"),
        ("gsp ~ S4.emp", "write diff(emp, 4)"),
        ("gsp ~ F.emp", "write lead(emp)"),
        ("gsp ~ i.region", "write C(region)"),
        ("gsp ~ L(1/2).emp", "lag(x, 1:2)"),
        ("gsp ~ L.(emp pc)", "lag(a) + lag(b)"),
        ("gsp ~ c.emp#c.emp", "x**2"),
        ("gsp emp pc", "y ~ x1 + x2"),
        ("gsp ~ d$emp", "write x"),
        ("gsp ~ plm::lag(emp)", "package's name"),
        ("gsp ~ .", "name the regressors"),
        ("gsp ~ i(region)", "C(x)"),
        ("gsp ~ emp | state | (pc ~ hwy)", "y ~ x | entity | e ~ z"),
        ("gsp ~ emp + (pc = hwy water)", "y ~ x + [e ~ z]"),
        ("gsp ~ emp(-1)", "write lag(emp, 1)"),
        ("gsp ~ dlog(emp)", "diff(log(x))"),
        ("gsp ~ emp + @trend", "entity[time]"),
    ],
)
def test_other_idioms_get_our_spelling(produc, formula, advice):
    with pytest.raises(xp.FormulaError, match=re.escape(advice)):
        xp.fit(formula, produc, method="ols")


def test_a_users_function_is_never_taken_for_a_lead(produc):
    with pytest.raises(xp.FormulaError, match="another name"):
        xp.fit("gsp ~ f(emp)", produc, context={"f": np.log})
    with pytest.raises(xp.FormulaError, match="another name"):
        xp.unit_root("f(emp)", produc, context={"f": np.log})
