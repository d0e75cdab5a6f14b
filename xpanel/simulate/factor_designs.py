"""Designs with unobserved common factors."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.errors import require_choice
from xpanel.simulate.draws import Draws, autoregress, require_within

_BURN_IN = 50


def bai_kao(
    n: int = 40,
    t: int = 40,
    *,
    var_lambda: float = 1.0,
    var_f: float = 1.0,
    mean_lambda: float = 0.1,
    correlated: bool = False,
    replications: int | range = 1,
    seed: int = 0,
) -> xr.Dataset:
    """One stationary factor in the error, as in Bai and Kao (2006).

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    var_lambda, var_f : float
        The variances of the loadings and of the factor.
    mean_lambda : float
        The mean of the loadings.
    correlated : bool
        Their tables come from independent innovations. ``True`` gives those of their text.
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
    Bai and Kao (2006), in Baltagi (ed.), Panel Data Econometrics, 3-30.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.bai_kao(10, 20, replications=3)
    >>> dict(data["y"].sizes)
    {'replication': 3, 'i': 10, 't': 20}
    >>> data.attrs["formula"]
    'y ~ x + factors(1)'
    """
    require_within(0, 1e6, var_lambda=var_lambda, var_f=var_f)
    require_within(-1e6, 1e6, mean_lambda=mean_lambda)
    draw = Draws(replications, seed, n=n, t=t)
    f, a, z = draw.normal(1, t + 1), draw.normal(n, t + 1), draw.normal(n, t + 1)
    if correlated:
        z = -0.8 * f - 0.4 * a + np.sqrt(0.2) * z
    u = a[..., 1:] + (0.3 * a - 0.4 * z)[..., :-1]
    x = np.cumsum(z[..., 1:] + (0.8 * f + 0.4 * a + 0.6 * z)[..., :-1], axis=-1)
    loadings = mean_lambda + np.sqrt(var_lambda) * draw.normal(n, 1)
    y = draw.uniform(0, 10, n, 1) + 2 * x + loadings * np.sqrt(var_f) * f[..., 1:] + u
    return draw.dataset("y ~ x + factors(1)", {"x": 2}, y=y, x=x)


def kapetanios_pesaran_yamagata(
    n: int = 50,
    t: int = 50,
    experiment: str = "1A",
    *,
    replications: int | range = 1,
    seed: int = 0,
) -> xr.Dataset:
    """Three I(1) factors and an observed one, ``d2``. The factors in y are ``f1`` and ``f2``.

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    experiment : {"1A", "1B", "2A", "2B"}
        Slopes differ between units in the experiments 1, and not in 2. In the experiments B the
        rank condition fails.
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
    Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160, 326-348.

    Examples
    --------
    >>> import xpanel as xp
    >>> data = xp.simulate.kapetanios_pesaran_yamagata(10, 20, "2A")
    >>> dict(data["y"].sizes)
    {'replication': 1, 'i': 10, 't': 20}
    >>> data.attrs["formula"]
    'y ~ x1 + x2 + csa() | entity[d2]'
    """
    require_choice("experiment", experiment, ("1A", "2A", "1B", "2B"))
    draw, length = Draws(replications, seed, n=n, t=t), t + _BURN_IN

    def coefficient(mean: float, variance: float, fixed: bool = False) -> np.ndarray:
        return mean + np.sqrt(variance) * draw.normal(n, 1, fixed=fixed)

    def unit_variance_ar(root: np.ndarray | float, size: int) -> np.ndarray:
        return autoregress(np.sqrt(1 - root**2) * draw.normal(size, length), root)[..., _BURN_IN:]

    f1, f2, f3 = (draw.normal(1, length).cumsum(axis=-1)[..., _BURN_IN:] for _ in range(3))
    d2 = unit_variance_ar(0.5, 1)
    x1, x2 = (
        coefficient(0.5, 0.5, fixed=True)
        + coefficient(0.5, 0.5, fixed=True) * d2
        + coefficient(on_f1, 0.5) * f1
        + coefficient(0.5 - on_f1, 0.5) * f3
        + unit_variance_ar(draw.uniform(0.05, 0.95, n, 1, fixed=True), n)
        for on_f1 in (0.5, 0.0)
    )
    half = n // 2
    theta, shocks = draw.uniform(0, 1, n - half, 1, fixed=True), draw.normal(n - half, t + 1)
    moving = (shocks[..., 1:] + theta * shocks[..., :-1]) / np.sqrt(1 + theta**2)
    errors = np.hstack(
        [unit_variance_ar(draw.uniform(0.05, 0.95, half, 1, fixed=True), half), moving]
    )
    spread = 0.04 if experiment[0] == "1" else 0.0
    y = (
        coefficient(1, 1, fixed=True)
        + coefficient(1, spread) * x1
        + coefficient(1, spread) * x2
        + coefficient(1, 0.2) * f1
        + (coefficient(1, 0.2) if experiment[1] == "A" else coefficient(0, 1)) * f2
        + np.sqrt(draw.uniform(0.5, 1.5, n, 1, fixed=True)) * errors
    )
    common = {"d2": d2[:, 0], "f1": f1[:, 0], "f2": f2[:, 0]}
    formula = "y ~ x1 + x2 + csa() | entity[d2]"
    return draw.dataset(formula, {"x1": 1, "x2": 1}, y=y, x1=x1, x2=x2, **common)
