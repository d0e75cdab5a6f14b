"""Period effects in panels of few units and many periods, which are solved without their matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

from oracle import dummies

KEYS = {"entity": "i", "time": "t"}


def long_rows(n_units, n_periods):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["i", "t"])
    x, error = rng.normal(size=(2, n_units, n_periods)).cumsum(axis=2).reshape(2, -1)
    rows = index.to_frame(index=False).assign(x=x, y=x + error, w=rng.uniform(1, 2, len(x)))
    return rows.assign(region=rows.i < 2, kind=rows.i % 2)


@pytest.mark.parametrize("share", [1, 0.8])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "columns"),
    [
        ("t", [(["t"], None)]),
        ("i + t", [(["i"], None), (["t"], None)]),
        ("i[t] + region^t", [(["i"], None), (["i"], "t"), (["region", "t"], None)]),
        ("i + t + kind[t]", [(["i"], None), (["t"], None), (["kind"], "t")]),
    ],
)
def test_long_panels_match_the_dummy_regression(effects, columns, weights, share):
    rows = long_rows(5, 205).sample(frac=share, random_state=0)
    nuisance = [dummies(rows, keys, slope and rows[slope] / 100) for keys, slope in columns]
    root = np.sqrt(rows.w.to_numpy()) if weights else np.ones(len(rows))
    matrix = np.column_stack([rows.x, *nuisance]) * root[:, None]
    solution, _, rank, _ = np.linalg.lstsq(matrix, rows.y * root, rcond=1e-10)

    result = xp.fit(f"y ~ x | {effects}", rows, method="ols", cov="iid", weights=weights, **KEYS)

    assert_allclose(result.params, solution[:1], rtol=1e-9)
    assert result.df_resid == len(rows) - rank


@pytest.mark.parametrize(("effects", "method"), [("i", "sdols"), ("i + t", "ols")])
def test_a_summary_holds_no_matrix_of_periods_by_periods(effects, method):
    result = xp.fit(f"y ~ x | {effects}", long_rows(4, 2_000), method=method, **KEYS)
    tracemalloc.start()
    try:
        assert "smooth DOLS" in " ".join(str(result.summary()).split())  # the second fit
        assert tracemalloc.get_traced_memory()[1] < 8 * 2_000**2 / 2
    finally:
        tracemalloc.stop()
