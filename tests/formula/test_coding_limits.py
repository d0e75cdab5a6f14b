import formulaic
import numpy as np
import pandas as pd
import pytest

import xpanel as xp
from xpanel.formula import coding


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.choice(list("uv"), (120, 10)), columns=list("abcdefghjk"))
    frame = frame.assign(i=np.arange(120) // 10, t=np.arange(120) % 10)
    return frame.assign(m=rng.choice(list("pqr"), 120), x=rng.random(120), y=rng.random(120))


@pytest.mark.parametrize(
    "terms",
    [
        "a:b:c:d:m",
        "a:b:m - 1",
        "a + a:b + b:m:x + x",
        "a:b + b:c + a:c + m:a:b:c",
        "x:m + x:a:m + b:c - 1",
        "a * m * x",
    ],
)
def test_columns_are_those_of_formulaic_and_are_counted_exactly(rows, monkeypatch, terms):
    expected = list(formulaic.model_matrix(terms, rows).columns)
    monkeypatch.setattr(coding, "MAX_COLUMNS", len(expected))
    assert sorted(xp.design(f"y ~ {terms}", rows).terms) == sorted(expected)
    monkeypatch.setattr(coding, "MAX_COLUMNS", len(expected) - 1)
    with pytest.raises(xp.PanelError, match="more than the limit"):
        _ = xp.design(f"y ~ {terms}", rows).terms


@pytest.mark.parametrize("operator", [":", "*"])
def test_ten_interacted_dummies_are_refused_before_they_are_expanded(rows, monkeypatch, operator):
    monkeypatch.delattr(coding, "term_scopes")
    with pytest.raises(xp.PanelError, match="limit of 1,000 regressors"):
        xp.fit(f"y ~ {operator.join('abcdefghjk')} | entity", rows, method="ols")


def test_nine_are_coded(rows):
    assert len(xp.design(f"y ~ {':'.join('abcdefghj')} | entity", rows).terms) == 511


@pytest.mark.parametrize("scores", ["[1, 2]", "[1, 2, 3, 4]", "[1, 1, 2]", "['a', 'b', 'c']", "3"])
def test_poly_needs_one_score_for_each_level(rows, scores):
    with pytest.raises(xp.FormulaError, match=r"3 different numbers.*'p', 'q', 'r'"):
        xp.fit(f"y ~ C(m, Poly({scores}))", rows, method="ols")


def test_poly_takes_uneven_scores(rows):
    assert len(xp.design("y ~ C(m, Poly([1, 2, 5]))", rows).terms) == 3
