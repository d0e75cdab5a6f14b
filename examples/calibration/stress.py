"""Variations on de Jong and Wagner's design, each of which strains one assumption."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

BURN_IN = 30
SLOPES = {"x": 5.0, "x**2": -3.0, "x**3": 0.3}


def stressed(replications, seed, n=50, t=50, **changes):
    """A design for `xp.simulate.monte_carlo`. See `draw` for the changes."""
    panels = [draw(np.random.default_rng([seed, r]), n, t, **changes) for r in replications]
    _, truth, formula = panels[0]
    dims = {1: ("t",), 2: ("i", "t"), 3: ("i", "j", "t")}
    variables = {
        name: (("replication", *dims[values.ndim]), np.stack([each[0][name] for each in panels]))
        for name, values in panels[0][0].items()
    }
    variables["truth"] = ("term", list(truth.values()))
    coords = {"replication": list(replications), "term": list(truth)}
    return xr.Dataset(variables, coords, {"formula": formula})


def draw(
    rng,
    n,
    t,
    degree=3,
    ar=(0.6,),  # roots of the error's autoregression
    ma=0.0,  # its moving-average coefficient
    spread=0.05,  # how far units' roots and endogeneity differ
    endogeneity=0.6,
    feedback=0.0,  # of the last error on the regressor's change
    adjustment=0.0,  # the share of its gap that the response keeps each period
    drift=0.0,
    trends=False,
    common=False,  # an I(1) regressor that all units share, and no time effects
    control=False,  # a persistent stationary control, correlated with the regressor's change
    ragged=0.0,  # the latest start, as a share of the periods
    missing=0.0,
    cells=None,  # the size of the second entity dim
    effects=None,
):
    length = t + BURN_IN
    shocks = rng.normal(size=(n, length))
    noise = rng.normal(size=(n, length))
    noise += (endogeneity + rng.uniform(-spread, spread, (n, 1))) * shocks
    shared = rng.normal(size=length)
    u = lfilter([1, ma], [1], noise + 0.3 * shared * common)
    for root in ar:
        roots = root + rng.uniform(-spread, spread, n)
        for period in range(1, length):
            u[:, period] += roots * u[:, period - 1]
    change = lfilter([1, 0.5], [1], shocks) + feedback * np.roll(u, 1, axis=1) + drift
    change[:, :BURN_IN] = 0
    x = change.cumsum(axis=1)

    truth = dict(list(SLOPES.items())[:degree])
    target = sum(slope * x**power for power, slope in enumerate(truth.values(), start=1))
    y = lfilter([1 - adjustment], [1, -adjustment], target) + u + rng.normal(size=(n, 1))
    variables = {"x": x}
    if common:
        variables["oil"], truth["oil"] = shared.cumsum(), 1.0
        y += variables["oil"]
    else:
        y += np.arange(length)
    if control:
        variables["z"] = lfilter([1], [1, -0.5], rng.normal(size=(n, length)) + 0.5 * shocks)
        truth["stationary(z)"] = 1.0
        y += variables["z"]
    if trends:
        y += rng.normal(size=(n, 1)) * np.arange(length)
    variables = {name: each[..., BURN_IN:] for name, each in (variables | {"y": y}).items()}

    absent = np.arange(t) < rng.integers(0, int(ragged * t) + 1, (n, 1))
    absent |= rng.random((n, t)) < missing
    for name, values in variables.items():
        if values.ndim == 2:
            values = np.where(absent, np.nan, values)
            variables[name] = values.reshape(-1, cells, t) if cells else values
    effects = effects or ("entity[time]" if trends else "entity") + " + time" * (not common)
    return variables, truth, f"y ~ {' + '.join(truth)} | {effects}"
