"""Chunked data give the results of the same data in memory, from the same estimators."""

import os
import pickle
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import sparse

import xpanel as xp

from panels import long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

MODELS = {
    "within": ("y ~ x + log(size):z | entity + time", {"method": "ols"}, "gaps"),
    "driscoll-kraay": ("y ~ x + g | time", {"method": "ols", "cov": "driscoll_kraay"}, "gaps"),
    "dols": ("y ~ x + x**2 + z + leads_lags(1) | entity + time", {}, "gaps"),
    "dols by bic": ("y ~ x + oil + leads_lags('bic', max=1) | entity", {"cluster": "g"}, "ragged"),
    "weighted": ("y ~ x + leads_lags(1) | entity + g^time", {"pooling": "weighted"}, "ragged"),
    "mean group": ("y ~ x + leads_lags(1) | entity + time", {"pooling": "mean_group"}, "ragged"),
    "3-D": ("y ~ x + leads_lags(1) | i^j + i[t] + j[t] + t", {}, "gaps"),
    "fmols": ("y ~ x + x**2 + stationary(s) | entity[t] + time", {}, "gaps"),
    "fmols, clustered": ("y ~ x + z | entity + time", {"cov": "cluster", "start": 0}, "balanced"),
    "mean-group fmols": ("y ~ x + z | entity", {"pooling": "mean_group"}, "ragged"),
    "cce within": ("y ~ x + csa(within=True)", {}, "gaps"),
    "cce": ("y ~ lag(y) + x + csa(lags=1)", {}, "gaps"),
    "d2sls": ("y ~ x + slag(z, W) + spatial(W) + leads_lags(1) | entity + time", {}, "balanced"),
    "dgls": ("y ~ x + x**2 | entity + time", {"method": "dgls"}, "gaps"),
}


def fit(name, data):
    formula, options, _ = MODELS[name]
    weights = sparse.csr_array(random_weights(range(data.sizes["i"])).values)
    return xp.fit(formula, data, context={"W": weights}, **options)


def data_for(name):
    return xp.as_panel(
        long_panel(MODELS[name][2], n=11, periods=40, j=3 if name == "3-D" else None)
    )


def assert_same(found, expected):
    assert_allclose(found.params, expected.params, rtol=1e-9)
    assert_allclose(found.std_errors, expected.std_errors, rtol=1e-9)
    assert found.resids.chunks is not None
    assert_allclose(found.resids, expected.resids, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_chunks_of_units_and_of_time(name):
    data = data_for(name)
    with dask.config.set(scheduler="synchronous"):
        found, expected = fit(name, data.chunk(i=5, t=25)), fit(name, data)
        assert_same(found, expected)
    for effect, values in expected.effects.items():
        assert_allclose(found.effects[effect], values, atol=1e-6)


def test_a_zarr_store_on_the_default_scheduler(tmp_path):
    data = data_for("dols").drop_vars("g").assign_coords(i=range(11))
    data.chunk(i=4).to_zarr(tmp_path / "panel.zarr", consolidated=False)
    found, expected = (
        fit("dols", xr.open_zarr(tmp_path / "panel.zarr", consolidated=False)),
        fit("dols", data),
    )
    assert_same(found, expected)
    assert found.summary() == expected.summary()
    assert_allclose(found.check().calibrated.params, expected.check().calibrated.params, rtol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(found)).fitted, expected.fitted, atol=1e-9)


@pytest.mark.parametrize("chunks", [{"replication": 2}, {"replication": 1, "i": 5}])
def test_chunks_of_a_batch_with_a_slice_that_fails(chunks):
    data = xp.simulate.spatial_polynomial(10, 30, replications=3)
    data["x"][1] = 1.0
    with dask.config.set(scheduler="synchronous"):
        assert_same(
            xp.fit(data.attrs["formula"], data.chunk(chunks)), xp.fit(data.attrs["formula"], data)
        )


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
def test_diagnostics(shape, monkeypatch):
    monkeypatch.setattr("xpanel.diagnostics.core.correlations.MAX_UNITS_FOR_ABSOLUTE", 1)
    data = xp.as_panel(long_panel(shape, n=16))
    tests = [partial(xp.cd_test, "diff(y)", test=test) for test in ("cd", "lm")]
    tests += [partial(xp.unit_root, "y", test=test) for test in ("cips", "ips")]
    tests += [partial(test, "y ~ x") for test in (xp.coint_test, xp.slope_test, xp.granger_test)]
    with dask.config.set(scheduler="synchronous"):
        for test in tests:
            assert_allclose(test(data.chunk(i=6)).stat, test(data).stat, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + factors(1)", {}),
        ("y ~ x | entity", {"method": "mols"}),
        ("y ~ x + bs(z, df=4) + leads_lags(1)", {}),
        ("y ~ x + leads_lags(1, system=True)", {}),
        ("y ~ x | entity + s", {}),
    ],
)
def test_what_cannot_run_out_of_core_says_so_before_reading(formula, options):
    def refuse(*arguments, **keywords):
        pytest.fail("data were read")

    data = data_for("d2sls").chunk(i=4)
    with (
        dask.config.set(scheduler=refuse),
        pytest.raises(xp.XPanelError, match=r"data\.compute\(\)"),
    ):
        xp.fit(formula, data, **options)


def test_no_task_sees_more_than_a_chunk(monkeypatch):
    monkeypatch.setattr("xpanel._utils.lazy.CHUNK_CELLS", 120)
    found = fit("dols", data_for("dols").chunk(t=10))
    assert max(found.resids.chunksizes["i"]) == 3


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, silence_logs=50) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_fit_survives_the_loss_of_a_worker(client, tmp_path):
    data, calls = data_for("d2sls"), tmp_path / "calls"

    def read(block):
        with calls.open("a") as file:
            file.write(".")
        if calls.stat().st_size >= 12 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)
        return block

    chunked = data.chunk(i=6)
    chunked["y"] = chunked["y"].copy(data=chunked["y"].data.map_blocks(read, meta=np.empty((0, 0))))
    with client.as_current(), dask.config.set(scheduler=client):
        assert_same(fit("d2sls", chunked), fit("d2sls", data))
    assert (tmp_path / "lost").exists()


def test_simulations_and_bootstraps_depend_on_the_seed_and_not_on_the_workers(client):
    data = xp.simulate.dejong_wagner(10, 30).squeeze()
    result = xp.fit(data.attrs["formula"], data)
    runs = [
        partial(xp.simulate.monte_carlo, partial(xp.simulate.bai_kao, 8, 20), replications=300),
        partial(result.bootstrap, 150),
        lambda **options: xp.coint_test("y ~ x", data, bootstrap=39, **options).pvalue,
    ]
    for run in runs:
        expected = run(progress=False)
        xr.testing.assert_equal(run(progress=False, parallel=True), expected)
        with dask.config.set(scheduler=client):
            xr.testing.assert_equal(run(progress=False, parallel=True), expected)


@pytest.mark.parametrize("rest", ["| entity + time", "+ csa()", "+ spatial(W) | entity"])
def test_predictions_on_chunked_data(produc, rest):
    result = xp.fit(f"log(gsp) ~ log(emp) {rest}", produc)
    assert_allclose(result.predict(produc.chunk(state=20)), result.predict(produc), rtol=1e-12)
