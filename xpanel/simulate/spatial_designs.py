"""Designs with a spatial lag. The weights are in the Dataset as ``W``."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.replications import stream
from xpanel.simulate.draws import Draws, autoregress, require_within, vector_autoregress

MAX_UNITS = 5_000


def spatial_polynomial(
    n: int = 25, t: int = 100, f: float = 0.3, *, replications: int | range = 1, seed: int = 0
) -> xr.Dataset:
    """A quadratic with a spatial lag on a circle, two-way effects and an endogenous regressor.

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    f : float
        Within 0.1 for each unit, the errors' autocorrelation.
    replications : int or range
        How many panels to draw, or which ones.
    seed : int
        With its own number, this decides a replication.

    Returns
    -------
    Dataset
        The variables over ``replication`` and the panel's dims, the coefficients as
        ``truth``, and the model in ``attrs["formula"]``.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.spatial_polynomial(10, 30)
    >>> dict(data["y"].sizes)
    {'replication': 1, 'i': 10, 't': 30}
    >>> data.attrs["formula"]
    'y ~ x + x**2 + spatial(W) + leads_lags(2) | entity + time'
    """
    require_within(-1, 1, f=f)
    draw, burn_in = Draws(replications, seed, n=n, t=t), 50
    weights = _circle(n, 2)
    shocks = draw.normal(n, t + burn_in)
    x = np.cumsum(shocks[..., burn_in:] + 0.5 * shocks[..., burn_in - 1 : -1], axis=-1)
    noise = draw.normal(n, t + burn_in) + draw.uniform(0.2, 0.4, n, 1) * shocks
    noise *= np.sqrt(draw.uniform(0.5, 1.5, n, 1))
    u = autoregress(noise, f + draw.uniform(-0.1, 0.1, n, 1))[..., burn_in:]
    y = _with_feedback(x - 0.1 * x**2 + draw.normal(n, 1) + draw.normal(1, t) + u, 0.4 * weights)
    formula = "y ~ x + x**2 + spatial(W) + leads_lags(2) | entity + time"
    truth = {"x": 1, "x**2": -0.1, "spatial(W)": 0.4}
    return _with_weights(draw.dataset(formula, truth, y=y, x=x), weights)


def mutl_soegner(
    n: int = 10,
    t: int = 200,
    rho: float = 0.0,
    *,
    model: int = 8,
    process: int = 1,
    weights: str = "i",
    replications: int | range = 1,
    seed: int = 0,
) -> xr.Dataset:
    """The spatial panels of Mutl and Sögner (2019).

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    rho : float
        The coefficient of the spatial lag.
    model : {8, 13}
        Model 8 has two common regressors and unit effects; model 13 has two-way effects.
    process : {1, 2, 3, 4, 5}
        1 to 3 is a VAR(1) of rising persistence, 4 an MA(1) and 5 an MA(2).
    weights : {"i", "ii", "iii", "iv", "v"}
        The paper's matrix, which is returned as ``W``.
    replications : int or range
        How many panels to draw, or which ones.
    seed : int
        With its own number, this decides a replication.

    Returns
    -------
    Dataset
        The variables over ``replication`` and the panel's dims, the coefficients as
        ``truth``, and the model in ``attrs["formula"]``.

    References
    ----------
    Mutl and Sögner (2019), Econometric Reviews 38, 597-635.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.mutl_soegner(10, 50, rho=0.5, model=13)
    >>> dict(data["y"].sizes)
    {'replication': 1, 'i': 10, 't': 50}
    >>> data.attrs["formula"]
    'y ~ x1 + x2 + spatial(W) + leads_lags(2) | entity + time'
    """
    require_within(-0.99, 0.99, rho=rho)
    if model not in (8, 13):
        raise XPanelError("model is 8 or 13.")
    require_integer("process", process, 1, 5)
    require_choice("weights", weights, ("i", "ii", "iii", "iv", "v"))
    draw = Draws(replications, seed, n=n, t=t)
    matrix = _paper_weights(weights, stream(seed, 2).uniform(0, 0.2, n))
    own = _process(draw, process, n, 3, t)
    x = {"x1": own[:, :, 1].cumsum(axis=-1), "x2": own[:, :, 2].cumsum(axis=-1)}
    direct = sum(x.values()) + draw.normal(n, 1) + own[:, :, 0]
    if model == 8:
        common = _process(draw, process, 1, 2, t)[:, 0] + 0.1 / n * own.sum(axis=(1, 2))[:, None]
        x |= {"c1": common[:, 0].cumsum(axis=-1), "c2": common[:, 1].cumsum(axis=-1)}
        direct += (x["c1"] + x["c2"])[:, None]
    else:
        direct += draw.normal(1, t)
    effects = "entity" if model == 8 else "entity + time"
    formula = f"y ~ {' + '.join(x)} + spatial(W) + leads_lags(2) | {effects}"
    truth = dict.fromkeys(x, 1.0) | {"spatial(W)": rho}
    data = draw.dataset(formula, truth, y=_with_feedback(direct, rho * matrix), **x)
    return _with_weights(data, matrix)


def _process(draw: Draws, process: int, n: int, size: int, t: int) -> Array:
    def equal(diagonal: float, elsewhere: float) -> Array:
        return elsewhere + (diagonal - elsewhere) * np.eye(size)

    burn_in = 100
    shocks = np.linalg.cholesky(equal(1, 0.8)) @ draw.normal(n, size, t + burn_in)
    if process <= 3:
        matrix = equal((0.4, 0.6, 0.75)[process - 1], 0.1)
        return vector_autoregress(shocks, matrix)[..., burn_in:]
    series = shocks[..., burn_in:] + equal(0.6, 0.1) @ shocks[..., burn_in - 1 : -1]
    return series + equal(0.4, 0.1) @ shocks[..., burn_in - 2 : -2] if process == 5 else series


def _circle(n: int, reach: int) -> Array:
    """Weights that wrap onto the same unit add up, and those on the diagonal are dropped."""
    identity = np.eye(require_integer("n", n, 3, MAX_UNITS))
    matrix = sum(np.roll(identity, step, axis=1) for step in range(-reach, reach + 1) if step)
    return matrix * (1 - identity) / (2 * reach)


def _paper_weights(kind: str, z: Array) -> Array:
    n = require_integer("n", len(z), 3, MAX_UNITS)
    if kind in ("ii", "iii"):
        return _circle(n, 3 if kind == "ii" else 5)
    if kind == "v":
        near = 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1))
        return near + np.diag(0.2 - z[:-2], 2) + 0.2 * np.eye(n, k=-2)
    matrix = np.diag(0.5 - z[:-1], 1) + 0.5 * np.eye(n, k=-1)
    if kind == "i":
        matrix[0, -1], matrix[-1, 0] = 0.5 - z[0], 0.5
    return matrix


def _with_feedback(direct: Array, feedback: Array) -> Array:
    return np.linalg.inv(np.eye(len(feedback)) - feedback) @ direct


def _with_weights(data: xr.Dataset, weights: Array) -> xr.Dataset:
    return data.assign(W=(("i", "neighbor"), weights)).assign_coords(neighbor=data["i"].values)
