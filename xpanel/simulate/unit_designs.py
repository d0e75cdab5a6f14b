"""Designs without factor loadings or weights: the polynomial panel and the 3-D panel."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel.simulate.draws import Draws, autoregress, require_within, vector_autoregress

_BURN_IN = 50
_PERSISTENCE = {"low": (0.3, 0.5), "medium": (0.5, 0.7), "high": (0.7, 0.9)}


def dejong_wagner(
    n: int = 50, t: int = 50, rho: float = 0.6, *, replications: int | range = 1, seed: int = 0
) -> xr.Dataset:
    """The two-way cubic of de Jong and Wagner (2018). The regressor starts from zero.

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    rho : float
        Within 0.05 for each unit, both the errors' autocorrelation and their loading on the
        regressor's shocks.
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
    de Jong and Wagner (2018), SFB 823 Discussion Paper 22/2018.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.dejong_wagner(10, 20, rho=0.3, replications=3)
    >>> dict(data["y"].sizes)
    {'replication': 3, 'i': 10, 't': 20}
    >>> data.attrs["formula"]
    'y ~ x + x**2 + x**3 | entity + time'
    """
    require_within(-1, 1, rho=rho)
    draw = Draws(replications, seed, n=n, t=t)
    shocks = draw.normal(n, t + 1)
    root, loading = (rho + draw.uniform(-0.05, 0.05, n, 1) for _ in range(2))
    x = np.cumsum(shocks[..., 1:] + 0.5 * shocks[..., :-1], axis=-1)
    u = autoregress(draw.normal(n, t) + loading * shocks[..., 1:], root)
    y = draw.normal(n, 1) + np.arange(1, t + 1) + x * (5 + x * (-3 + 0.3 * x)) + u
    truth = {"x": 5, "x**2": -3, "x**3": 0.3}
    return draw.dataset("y ~ x + x**2 + x**3 | entity + time", truth, y=y, x=x)


def melo_leon_saboya(
    n: int = 9,
    m: int = 18,
    t: int = 50,
    *,
    case: int = 1,
    phi: float = 0.0,
    persistence: str = "low",
    replications: int | range = 1,
    seed: int = 0,
) -> xr.Dataset:
    """The 3-D panel of Melo-Velandia, León and Saboyá (2015).

    Parameters
    ----------
    n, m, t : int
        The sizes of the two entity dims, and the number of periods.
    case : {1, 2, 3}
        The paper's case. The errors' autocorrelation is the same for all cells in case 2 only.
    phi : float
        The share of common shocks: 0 in case 1.
    persistence : {"low", "medium", "high"}
        The errors' autocorrelation.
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
    Melo-Velandia, León and Saboyá (2015), Revista Colombiana de Estadística 38, 45-73.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.melo_leon_saboya(3, 4, 20)
    >>> dict(data["y"].sizes)
    {'replication': 1, 'i': 3, 'j': 4, 't': 20}
    >>> data.attrs["formula"]
    'y ~ x1 + x2 + leads_lags(2) | i^j + i[t] + j[t] + t'
    """
    require_choice("persistence", persistence, _PERSISTENCE)
    require_within(0, 0.99, phi=phi)
    if (require_integer("case", case, 1, 3) == 1) != (phi == 0):
        raise XPanelError("phi is 0 in case 1, and between 0 and 1 in cases 2 and 3.")
    draw = Draws(replications, seed, n=n, m=m, t=t)
    matrix = draw.uniform(-0.05, 0.05, n, m, 3, 3, fixed=True)
    ar_shape = (1, 1) if case == 2 else (n, m)
    matrix[..., 0, 0] = draw.uniform(*_PERSISTENCE[persistence], *ar_shape, fixed=True)
    matrix[..., [1, 2], [1, 2]] = draw.uniform(0, 0.4, n, m, 2, fixed=True)
    variances = draw.uniform(np.array([1, 0.25, 2.3]), [53, 1.34, 57], n, m, 3, fixed=True)
    own = np.sqrt((1 - phi) * 1e-3 * variances)[..., None] * draw.normal(n, m, 3, t + _BURN_IN)
    common = np.sqrt(phi * 1e-3 * np.array([[1.8], [0.645], [2]])) * draw.normal(
        1, 1, 3, t + _BURN_IN
    )
    u, *changes = np.moveaxis(vector_autoregress(own + common, matrix)[..., _BURN_IN:], -2, 0)
    x1, x2 = (change.cumsum(axis=-1) for change in changes)
    y = draw.normal(n, 1, 1) + draw.normal(1, m, 1) + 0.15 * x1 + 0.85 * x2 + u
    formula = "y ~ x1 + x2 + leads_lags(2) | i^j + i[t] + j[t] + t"
    return draw.dataset(formula, {"x1": 0.15, "x2": 0.85}, y=y, x1=x1, x2=x2)
