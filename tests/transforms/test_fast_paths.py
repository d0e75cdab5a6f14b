"""Each shortcut that saves time gives what the plain way gives."""

import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from threadpoolctl import threadpool_info, threadpool_limits

import xpanel as xp
from xpanel._utils import threads
from xpanel.transforms import blocks, projection, shared_effects
from xpanel.transforms.linalg import regress_on_first
from xpanel.transforms.series import discounted_sums

from oracle import dummies
from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

PAIRS = {"entity": ["i", "j"], "time": "t"}


def pairs(kind):
    frame = long_panel(n=7, j=6, periods=24)
    frame = frame[(frame.t != 1990) & (np.random.default_rng(0).random(len(frame)) > 0.04)]
    if kind == "islands":
        return frame[(frame.i < "u03") == (frame.j < 30)]
    if kind == "chain":
        return frame[(frame.i.str[1:].astype(int) - frame.j // 10).isin([0, 1, 2])]
    return frame[(frame.j != 20) | (frame.t > 1983)]


@pytest.fixture
def direct_solutions(monkeypatch):
    """Iterate on panels of any size, and count how often the direct solution takes over."""
    made, direct = [], shared_effects.SharedEffects
    monkeypatch.setattr(shared_effects, "FEWEST_LEVELS", 0)
    monkeypatch.setattr(projection, "SharedEffects", lambda *a: made.append(1) or direct(*a))
    return made


@pytest.mark.parametrize("kind", ["connected", "islands", "chain"])
@pytest.mark.parametrize("own", ["i^j", "i^j[t]"])
def test_three_way_effects_equal_the_dummy_regression(direct_solutions, kind, own):
    frame = pairs(kind)
    effects = [dummies(frame, keys) for keys in (["i", "j"], ["i", "t"], ["j", "t"])]
    effects += [dummies(frame, ["i", "j"], frame.t - 1988.0)] * ("[" in own)
    X = np.column_stack([frame.x, frame.z, *effects])
    b, _, rank, _ = np.linalg.lstsq(X, frame.y, rcond=1e-10)
    scaled = frame.assign(x=1e6 * frame.x + 1e9)
    fit = xp.fit(f"y ~ x + z | {own} + i^t + j^t", scaled, method="ols", **PAIRS)
    assert_allclose(fit.params * [1e6, 1], b[:2], rtol=1e-9)
    assert fit.df_resid == len(frame) - rank
    assert_allclose(fit.predict(scaled).where(fit.fitted.notnull()), fit.fitted, atol=1e-6)
    if kind != "chain":
        assert bool(direct_solutions) == (kind == "islands")


@pytest.mark.parametrize("options", [{}, {"pooling": "weighted"}, {"method": "sdols"}])
def test_iteration_and_the_direct_solution_agree(direct_solutions, monkeypatch, options):
    formula, frame = "y ~ x + leads_lags(1) | i^j + i^t + j^t", pairs("connected")
    iterated = xp.fit(formula, frame, **options, **PAIRS)
    assert not direct_solutions
    monkeypatch.setattr(shared_effects, "MAX_STEPS", 2)
    direct = xp.fit(formula, frame, **options, **PAIRS)
    assert direct_solutions
    assert_allclose(iterated.tidy(), direct.tidy(), rtol=1e-8)
    for name, effects in direct.effects.items():
        assert_allclose(iterated.effects[name], effects, atol=1e-7)


def test_too_large_a_panel_on_which_the_iteration_fails_is_refused(direct_solutions, monkeypatch):
    monkeypatch.setattr(shared_effects, "MAX_COEFFICIENTS", 10)
    formula = "y ~ x | i^j + i^t + j^t"
    assert xp.fit(formula, pairs("connected"), method="ols", **PAIRS).converged
    with pytest.raises(xp.PanelError, match="well connected"):
        xp.fit(formula, pairs("islands"), method="ols", **PAIRS)


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-5, 0])
def test_regression_without_a_basis_keeps_its_digits(gap):
    columns = np.random.default_rng(0).normal(size=(1, 5, 40, 8))
    columns[..., 2] = columns[..., 1] + gap * columns[..., 2]
    columns[..., 3], columns[..., 7] = 0, columns[..., 6]
    scales = np.array([1, 1e8, 1e-6, 1, 1, 1, 1e5, 1e5])
    residuals, _, rank = regress_on_first(columns * scales, 5)
    for unit, found in zip(columns[0], residuals[0] / scales[5:], strict=True):
        fit = unit[:, :5] @ np.linalg.lstsq(unit[:, :5], unit[:, 5:], rcond=1e-10)[0]
        assert_allclose(found, unit[:, 5:] - fit, atol=1e-13 / (gap or 1))
    assert_array_equal(rank, 3 + (gap > 0))


@pytest.mark.parametrize("periods", [5, 104, 250])
def test_discounted_sums_are_a_recursive_filter(periods):
    values, rate = np.random.default_rng(0).normal(size=(1, 3, periods)), np.full((1, 1, 1), -0.97)
    assert_allclose(discounted_sums(values, rate), lfilter([1], [1, 0.97], values))
    backwards = lfilter([1], [1, 0.97], values[..., ::-1])[..., ::-1]
    assert_allclose(discounted_sums(values, rate, ahead=True), backwards)


@pytest.fixture
def four_threads(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 4)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 300)
    monkeypatch.setattr(threading, "main_thread", threading.current_thread)  # under xdist


@pytest.mark.usefixtures("four_threads")
@pytest.mark.parametrize("method", ["dols", "fmols", "sdols"])
def test_the_number_of_threads_changes_no_bit(method):
    frame, found = long_panel("ragged", n=20), []
    formula = f"y ~ x + z{' + leads_lags(1)' * (method == 'dols')} | entity + time"
    for limit in (1, 4):
        with threadpool_limits(limit):
            found.append(xp.fit(formula, frame, method=method).tidy())
    pd.testing.assert_frame_equal(*found, check_exact=True)


@pytest.mark.usefixtures("four_threads")
def test_the_users_limit_is_kept_and_given_back_even_after_an_error():
    def workers(limit):
        with threadpool_limits(limit):
            before = threadpool_info()
            names = set(threads.in_threads(lambda _: threading.get_ident(), range(50)))
            with pytest.raises(ZeroDivisionError):
                list(threads.in_threads(lambda at: 1 / (at - 7), range(50)))
            assert threadpool_info() == before
        return names

    assert workers(1) == {threading.get_ident()}
    assert len(workers(2)) <= 2


def test_a_fit_in_chunks_reads_each_a_few_times():
    data, reads = xp.as_panel(long_panel(n=8)[["i", "t", "y", "x"]], "i", "t").chunk(i=4), []
    counted = data.x.data.map_blocks(lambda x: reads.append(1) or x, meta=data.x.data._meta)
    fit = xp.fit("y ~ x + leads_lags(1) | entity + time", data.assign(x=data.x.copy(data=counted)))
    assert fit.effects["entity"].notnull().all()
    assert len(reads) <= 2 * 9
