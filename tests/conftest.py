import gc
import json
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import xpanel as xp
from xpanel._utils import tuning
from xpanel.diagnostics.cointegration import cce as cce_cointegration
from xpanel.diagnostics.unit_roots import cips, panic
from xpanel.resampling import null_simulation

settings.register_profile(
    "quick", max_examples=12, derandomize=True, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    # On small matrices, BLAS threads spend their time waiting for each other.
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _less_garbage_collection():
    # Otherwise each collection walks through every imported module and every collected test.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference panels (data/) and other software's results (reference/)."""
    folder = os.environ.get("XPANEL_SHARED")
    if not folder:
        pytest.skip("XPANEL_SHARED does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def read(shared):
    def read(file, **options):
        return pd.read_csv(shared / "data" / file, keep_default_na=False, na_values="", **options)

    return read


@pytest.fixture(scope="session")
def produc():
    return xp.datasets.load("produc")


@pytest.fixture
def no_simulation(monkeypatch):
    """Only statistics are compared, so the null may be simulated roughly."""
    rough = {
        "NULL_POOL_MIN_UNITS": 50,
        "NULL_POOL_PER_UNIT": 1,
        "NULL_DRAWS": 50,
        "NULL_PANELS": 20,
        "CIPS_NULL_PANELS": 20,
        "TEST_BOOTSTRAP_DRAWS": 19,
    }
    for name, value in rough.items():
        monkeypatch.setattr(tuning, name, value)
    yield
    null_simulation.simulate_null.cache_clear()
    null_simulation._pool.cache_clear()
    panic.simulated_cumulants.cache_clear()
    cce_cointegration.simulated_cumulants.cache_clear()
    cips.simulated_cumulants.cache_clear()


@pytest.fixture(scope="session", autouse=True)
def _messages_keep_their_parts():
    """An f-string would turn a Message into plain text, which the command line cannot reword."""

    def refuse(message, spec):
        raise AssertionError(f"Use message(...) or + in place of an f-string for {str(message)!r}.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xpanel._utils.messages.Message.__format__", refuse)
        yield
