"""What cannot fit is refused before it is allocated, and sparse panels are held compactly."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xpanel as xp
from xpanel.estimators.core import regression
from xpanel.panel import memory, neighbors
from xpanel.transforms import blocks, projection, unit_columns
from xpanel.transforms.effects import unit_specific
from xpanel.transforms.unit_columns import Packed


@pytest.fixture
def limit(monkeypatch):
    def lower(n_bytes):
        monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
        monkeypatch.setattr(memory, "memory_limit", lambda: memory.Limit(n_bytes, "a test's"))

    return lower


@pytest.fixture(scope="module")
def spells():
    """Each of 40 units has 25 or so of about 150 periods."""
    rng = np.random.default_rng(0)
    t = (np.arange(40)[:, None] * 3 + np.arange(25)).ravel()
    x = rng.normal(size=(40, 25)).cumsum(1).ravel()
    rows = pd.DataFrame({"i": np.arange(40).repeat(25), "t": t, "x": x})
    return rows.assign(y=x + rng.normal(size=len(x)), g=rows.i % 20).drop([30, 333])


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize("block_cells", [1, 5_000])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + leads_lags(1) | entity", {}),
        ("y ~ x + leads_lags(1) | entity + time", {"pooling": "weighted"}),
        ("y ~ x + leads_lags(1) | entity", {"pooling": "mean_group"}),
        ("y ~ x | entity + g[time]", {"method": "ols"}),
        ("y ~ x | entity + time", {"method": "sdols"}),
        ("y ~ x | entity", {"method": "dgls"}),
        ("y ~ x + csa() | entity", {}),
    ],
)
def test_packing_changes_no_result(spells, monkeypatch, formula, options, block_cells):
    if options.get("method") == "dgls":
        spells = spells[~spells.i.isin([1, 13])]
    monkeypatch.setattr(blocks, "BLOCK_CELLS", block_cells)
    packed = xp.fit(formula, spells, **options)
    monkeypatch.setattr(unit_columns, "PACKED_SHARE", 0)
    full = xp.fit(formula, spells, **options)
    for name in ("params", "cov", "resids"):
        assert_allclose(getattr(packed, name), getattr(full, name), rtol=1e-8, atol=1e-9)


def test_the_basis_of_short_spells_follows_the_observations():
    mask = np.repeat(np.eye(10, dtype=bool), 5, axis=1)[None]
    basis = projection.Projection(mask, [unit_specific(10, [np.ones((1, 1, 1))])])._units.basis
    assert isinstance(basis, Packed)
    assert basis.values.size == mask.sum()


def test_merging_the_triangles_of_blocks_changes_no_result(spells, monkeypatch):
    usual = xp.fit("y ~ x + C(g)", spells, method="ols", cov="iid")
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    monkeypatch.setattr(regression, "MAX_HELD_ENTRIES", 1_000)
    assert_allclose(xp.fit("y ~ x + C(g)", spells, method="ols", cov="iid").cov, usual.cov, 1e-8)


@pytest.mark.parametrize(
    ("n_bytes", "call", "said"),
    [
        (40_000, xp.as_panel, "A grid of 5,680 cells"),
        (200_000, lambda d: xp.fit("y ~ x | entity", d), "A fit of 40 units x 142 periods"),
        (500_000, lambda d: xp.fit("y ~ x + C(g)", d), "21 columns.*after the bar"),
        (500_000, lambda d: xp.fit("y ~ x | entity + time", d), "effects of 142 periods"),
        (500_000, lambda d: xp.design("y ~ x:C(g)", d).terms, r"x:C\(g\), with 20 columns"),
        (1_000_000, lambda d: xp.design("y ~ C(g)", d).regressors, "to_pandas"),
        (500_000, lambda d: xp.design("y ~ x | entity", d).to_pandas(), "nuisance='absorb'"),
        (60_000, lambda d: xp.unit_root("x", d), "Working on 40 units"),
        (60_000, lambda d: xp.cd_test("x", d), "Working on 40 units"),
        (60_000, lambda d: xp.diagnose("y ~ x", d), "Laying out 2 variables"),
    ],
)
def test_what_cannot_fit_is_refused_with_the_size_and_the_limit(spells, limit, n_bytes, call, said):
    limit(n_bytes)
    with pytest.raises(xp.PanelError, match=said) as refusal:
        call(spells)
    assert refusal.match(r"needs at least [\d.]+ MB of memory, but the limit is [\d.]+ MB")


@pytest.mark.parametrize(
    "call",
    [
        lambda d: xp.fit("y ~ x | entity", d),
        lambda d: xp.design("y ~ x | entity", d),
        lambda d: xp.unit_root("x", d),
        lambda d: xp.coint_test("y ~ x | entity", d),
        lambda d: xp.transforms.absorb(xp.as_panel(d).x, "entity"),
    ],
)
def test_a_memory_error_becomes_one_of_ours(spells, monkeypatch, call):
    def exhausted(_):
        raise MemoryError

    monkeypatch.setattr(blocks, "_unit_blocks", exhausted)
    with pytest.raises(xp.PanelError, match="ran out of memory"):
        call(spells)


def test_a_batch_counts_the_results_of_all_its_slices(limit):
    data = xr.Dataset(dict.fromkeys("xy", (("r", "i", "t"), np.ones((50, 10, 20)))))
    limit(200_000)
    with pytest.raises(xp.PanelError, match=r"in 50 slices needs at least 0\.32 MB"):
        xp.fit("y ~ x", data)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/one", "jobs/memory.max"), ("4:memory:/x", "memory/memory.limit_in_bytes")],
)
def test_a_limit_on_a_parent_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/\n{line}\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == (1_000_000, "the container's", 0)


def test_the_limit_is_the_one_that_leaves_least_room(monkeypatch):
    monkeypatch.setattr(memory, "_in_use", lambda: (900, 100))
    monkeypatch.setattr(memory, "_physical_memory", lambda: 500)
    monkeypatch.setattr(memory, "_address_space", lambda: 1_000)
    assert memory.memory_limit() == (1_000, "the process's address space", 900)


@pytest.mark.parametrize(("spread", "rule"), [(1, {"radius": 2}), (1, {"k": 99}), (0, {"k": 1})])
def test_too_many_links_are_refused(limit, spread, rule):
    places = pd.DataFrame(spread * np.random.default_rng(0).random((100, 2)))
    limit(100_000)
    with pytest.raises(xp.PanelError, match=r"9,900 links between 100 units.*smaller radius"):
        xp.distance_weights(places, **rule)


def test_weights_built_in_blocks_are_the_inverse_distances(monkeypatch):
    places = pd.DataFrame(np.random.default_rng(0).random((50, 2)))
    distances = cdist(places, places) + np.diag(np.full(50, np.inf))
    monkeypatch.setattr(neighbors, "BLOCK_LINKS", 30)
    weights = xp.distance_weights(places, radius=0.15, power=2)
    assert_allclose(weights.to_pandas(), (distances <= 0.15) / distances**2, rtol=1e-12)
