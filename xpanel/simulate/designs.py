"""The Monte Carlo designs of the papers whose estimators xpanel offers.

In the equations, i is the unit and t the period. Shocks are independent standard normal unless the
text says otherwise. A parameter drawn with ``fixed=True`` is one that the paper draws once; here it
is drawn anew for every 100 replications.

Arrays have the axes ``(replication, unit, time)``. The order of the draws decides the panel that a
seed gives, so it must not change.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_choice, require_integer
from xpanel._utils.replications import stream
from xpanel.simulate.draws import Draws, autoregress, require_within, vector_autoregress

MAX_UNITS = 5_000  # of a spatial design, whose weights are dense
_BURN_IN = 50
_PERSISTENCE = {"low": (0.3, 0.5), "medium": (0.5, 0.7), "high": (0.7, 0.9)}


def dejong_wagner(
    n: int = 50, t: int = 50, rho: float = 0.6, *, replications: int | range = 1, seed: int = 0
) -> xr.Dataset:
    r"""The two-way cubic of de Jong and Wagner (2018).

    .. math::

        y_{it} &= \alpha_i + t + 5 x_{it} - 3 x_{it}^2 + 0.3 x_{it}^3 + u_{it} \\
        \Delta x_{it} &= \nu_{it} + 0.5 \nu_{i,t-1} \\
        u_{it} &= \rho_{1i} u_{i,t-1} + \varepsilon_{it} + \rho_{2i} \nu_{it}

    The effects and both shocks are standard normal. The regressor and the error start from zero.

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
    ar1 = rho + draw.uniform(-0.05, 0.05, n, 1)
    loading = rho + draw.uniform(-0.05, 0.05, n, 1)
    x = np.cumsum(shocks[..., 1:] + 0.5 * shocks[..., :-1], axis=-1)
    u = autoregress(draw.normal(n, t) + loading * shocks[..., 1:], ar1)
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
    r"""The 3-D panel of Melo-Velandia, León and Saboyá (2015).

    .. math::

        y_{ijt} &= \alpha_i + \gamma_j + 0.15 x_{1,ijt} + 0.85 x_{2,ijt} + u_{ijt} \\
        w_{ijt} &= A_{ij} w_{ij,t-1} + \sqrt{1 - \phi}\, e_{ijt} + \sqrt{\phi}\, c_t,
        \qquad w = (u, \Delta x_1, \Delta x_2)'

    The effects are standard normal. The first diagonal entry of :math:`A_{ij}` is uniform on the
    range of `persistence`, the other two on (0, 0.4), and the rest on (-0.05, 0.05). The shocks
    :math:`e` have a variance for each cell, and :math:`c` is common to all cells. The matrices and
    the variances are drawn anew for every 100 replications.

    Parameters
    ----------
    n, m, t : int
        The sizes of the two entity dims, and the number of periods.
    case : {1, 2, 3}
        The paper's case. The errors' autocorrelation is the same for all cells in case 2 only.
    phi : float
        The share of common shocks: 0 in case 1.
    persistence : {"low", "medium", "high"}
        The errors' autocorrelation: 0.3 to 0.5, 0.5 to 0.7, or 0.7 to 0.9.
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
    case = require_integer("case", case, 1, 3)
    if (case == 1) != (phi == 0):
        raise XPanelError("phi is 0 in case 1, and between 0 and 1 in cases 2 and 3.")
    draw = Draws(replications, seed, n=n, m=m, t=t)
    matrix = draw.uniform(-0.05, 0.05, n, m, 3, 3, fixed=True)
    ar_shape = (1, 1) if case == 2 else (n, m)
    matrix[..., 0, 0] = draw.uniform(*_PERSISTENCE[persistence], *ar_shape, fixed=True)
    matrix[..., [1, 2], [1, 2]] = draw.uniform(0, 0.4, n, m, 2, fixed=True)
    variances = draw.uniform(np.array([1, 0.25, 2.3]), [53, 1.34, 57], n, m, 3, fixed=True)
    common_variances = np.array([[1.8], [0.645], [2]])  # Both sets are in thousandths.
    own = np.sqrt((1 - phi) * 1e-3 * variances)[..., None] * draw.normal(n, m, 3, t + _BURN_IN)
    common = np.sqrt(phi * 1e-3 * common_variances) * draw.normal(1, 1, 3, t + _BURN_IN)
    u, *changes = np.moveaxis(vector_autoregress(own + common, matrix)[..., _BURN_IN:], -2, 0)
    x1, x2 = (change.cumsum(axis=-1) for change in changes)
    y = draw.normal(n, 1, 1) + draw.normal(1, m, 1) + 0.15 * x1 + 0.85 * x2 + u
    formula = "y ~ x1 + x2 + leads_lags(2) | i^j + i[t] + j[t] + t"
    return draw.dataset(formula, {"x1": 0.15, "x2": 0.85}, y=y, x1=x1, x2=x2)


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
    r"""One stationary factor in the error, as in Bai and Kao (2006).

    .. math::

        y_{it} &= \alpha_i + 2 x_{it} + \lambda_i \sigma_F f_t + u_{it} \\
        u_{it} &= a_{it} + 0.3 a_{i,t-1} - 0.4 z_{i,t-1} \\
        \Delta x_{it} &= z_{it} + 0.8 f_{t-1} + 0.4 a_{i,t-1} + 0.6 z_{i,t-1}

    The effects are uniform on (0, 10), the loadings normal, and the innovations f, a and z standard
    normal.

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    var_lambda, var_f : float
        The variances of the loadings and of the factor.
    mean_lambda : float
        The mean of the loadings.
    correlated : bool
        Their tables come from independent innovations. ``True`` gives those of their text, in which
        z has the correlation -0.8 with f and -0.4 with a.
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
    r"""Three I(1) factors and an observed one, as in Kapetanios, Pesaran and Yamagata (2011).

    .. math::

        y_{it} &= \alpha_i + \beta_{1i} x_{1it} + \beta_{2i} x_{2it}
        + \gamma_{1i} f_{1t} + \gamma_{2i} f_{2t} + \sigma_i \varepsilon_{it} \\
        x_{kit} &= a_{ki} + b_{ki} d_{2t} + g_{1ki} f_{1t} + g_{3ki} f_{3t} + v_{kit}

    The factors f are random walks, and the observed :math:`d_2` and each v are AR(1) with variance
    one. So is the error in the first half of the units; in the rest it is MA(1). The coefficients
    are normal across units, and the slopes have the mean one. The Dataset also holds ``d2``, ``f1``
    and ``f2``.

    Parameters
    ----------
    n, t : int
        The numbers of units and of periods.
    experiment : {"1A", "1B", "2A", "2B"}
        The slopes have the variance 0.04 in the experiments 1, and are equal in 2. In the
        experiments B the loadings on ``f2`` have the mean zero, so the rank condition fails.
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

    def coefficient(mean: float, variance: float, fixed: bool = False) -> Array:
        return mean + np.sqrt(variance) * draw.normal(n, 1, fixed=fixed)

    def unit_variance_ar(ar1: Array | float, size: int) -> Array:
        return autoregress(np.sqrt(1 - ar1**2) * draw.normal(size, length), ar1)[..., _BURN_IN:]

    f1, f2, f3 = (draw.normal(1, length).cumsum(axis=-1)[..., _BURN_IN:] for _ in range(3))
    d2 = unit_variance_ar(0.5, 1)

    def regressor(mean_on_f1: float, mean_on_f3: float) -> Array:
        return (
            coefficient(0.5, 0.5, fixed=True)
            + coefficient(0.5, 0.5, fixed=True) * d2
            + coefficient(mean_on_f1, 0.5) * f1
            + coefficient(mean_on_f3, 0.5) * f3
            + unit_variance_ar(draw.uniform(0.05, 0.95, n, 1, fixed=True), n)
        )

    x1, x2 = regressor(0.5, 0.0), regressor(0.0, 0.5)
    half = n // 2
    theta, shocks = draw.uniform(0, 1, n - half, 1, fixed=True), draw.normal(n - half, t + 1)
    ma_errors = (shocks[..., 1:] + theta * shocks[..., :-1]) / np.sqrt(1 + theta**2)
    ar_errors = unit_variance_ar(draw.uniform(0.05, 0.95, half, 1, fixed=True), half)
    errors = np.hstack([ar_errors, ma_errors])
    slope_variance = 0.04 if experiment in ("1A", "1B") else 0.0
    mean_on_f2, variance_on_f2 = (1, 0.2) if experiment in ("1A", "2A") else (0, 1)
    y = (
        coefficient(1, 1, fixed=True)
        + coefficient(1, slope_variance) * x1
        + coefficient(1, slope_variance) * x2
        + coefficient(1, 0.2) * f1
        + coefficient(mean_on_f2, variance_on_f2) * f2
        + np.sqrt(draw.uniform(0.5, 1.5, n, 1, fixed=True)) * errors
    )
    common = {"d2": d2[:, 0], "f1": f1[:, 0], "f2": f2[:, 0]}
    formula = "y ~ x1 + x2 + csa() | entity[d2]"
    return draw.dataset(formula, {"x1": 1, "x2": 1}, y=y, x1=x1, x2=x2, **common)


def spatial_polynomial(
    n: int = 25, t: int = 100, f: float = 0.3, *, replications: int | range = 1, seed: int = 0
) -> xr.Dataset:
    r"""A quadratic with a spatial lag on a circle, two-way effects and an endogenous regressor.

    .. math::

        y_{it} &= 0.4 \sum_j W_{ij} y_{jt} + x_{it} - 0.1 x_{it}^2 + \alpha_i + \gamma_t + u_{it} \\
        \Delta x_{it} &= \nu_{it} + 0.5 \nu_{i,t-1} \\
        u_{it} &= \phi_i u_{i,t-1} + \sigma_i (\varepsilon_{it} + \theta_i \nu_{it})

    The effects and both shocks are standard normal. :math:`\theta_i` is uniform on (0.2, 0.4) and
    :math:`\sigma_i^2` on (0.5, 1.5). The weights, returned as ``W``, give 1/4 to each of the two
    units on either side.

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
    draw = Draws(replications, seed, n=n, t=t)
    weights = _circle(n, 2)
    shocks = draw.normal(n, t + _BURN_IN)
    x = np.cumsum(shocks[..., _BURN_IN:] + 0.5 * shocks[..., _BURN_IN - 1 : -1], axis=-1)
    noise = draw.normal(n, t + _BURN_IN) + draw.uniform(0.2, 0.4, n, 1) * shocks
    noise *= np.sqrt(draw.uniform(0.5, 1.5, n, 1))
    u = autoregress(noise, f + draw.uniform(-0.1, 0.1, n, 1))[..., _BURN_IN:]
    y = _reduced_form(x - 0.1 * x**2 + draw.normal(n, 1) + draw.normal(1, t) + u, 0.4 * weights)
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
    r"""The spatial panels of Mutl and Sögner (2019).

    .. math::

        y_{it} = \rho \sum_j W_{ij} y_{jt} + x_{1it} + x_{2it} + \alpha_i + d_t + u_{it}

    In model 8, :math:`d_t` is the sum of two common I(1) regressors, ``c1`` and ``c2``; in model 13
    it is a time effect. The effects are standard normal. For each unit,
    :math:`(u, \Delta x_1, \Delta x_2)'` follows `process`, whose shocks have variance one and
    correlation 0.8.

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
    own = _stationary_process(draw, process, n, 3, t)
    x = {"x1": own[:, :, 1].cumsum(axis=-1), "x2": own[:, :, 2].cumsum(axis=-1)}
    direct = sum(x.values()) + draw.normal(n, 1) + own[:, :, 0]
    if model == 8:
        common = (
            _stationary_process(draw, process, 1, 2, t)[:, 0]
            + 0.1 / n * own.sum(axis=(1, 2))[:, None]
        )
        x |= {"c1": common[:, 0].cumsum(axis=-1), "c2": common[:, 1].cumsum(axis=-1)}
        direct += (x["c1"] + x["c2"])[:, None]
    else:
        direct += draw.normal(1, t)
    effects = "entity" if model == 8 else "entity + time"
    formula = f"y ~ {' + '.join(x)} + spatial(W) + leads_lags(2) | {effects}"
    truth = dict.fromkeys(x, 1.0) | {"spatial(W)": rho}
    data = draw.dataset(formula, truth, y=_reduced_form(direct, rho * matrix), **x)
    return _with_weights(data, matrix)


def _stationary_process(draw: Draws, process: int, n: int, size: int, t: int) -> Array:
    """Mutl and Sögner's VAR(1), MA(1) or MA(2), with axes ``(replication, n, size, t)``."""

    def matrix(diagonal: float, elsewhere: float) -> Array:
        return elsewhere + (diagonal - elsewhere) * np.eye(size)

    burn_in = 100
    shocks = np.linalg.cholesky(matrix(1, 0.8)) @ draw.normal(n, size, t + burn_in)
    if process <= 3:
        own_lag = (0.4, 0.6, 0.75)[process - 1]
        return vector_autoregress(shocks, matrix(own_lag, 0.1))[..., burn_in:]
    series = shocks[..., burn_in:] + matrix(0.6, 0.1) @ shocks[..., burn_in - 1 : -1]
    if process == 5:
        series += matrix(0.4, 0.1) @ shocks[..., burn_in - 2 : -2]
    return series


def _circle(n: int, reach: int) -> Array:
    """Equal weights on the `reach` units on either side, around a circle.

    Weights that wrap onto the same unit add up, and those on the diagonal are dropped.
    """
    identity = np.eye(require_integer("n", n, 3, MAX_UNITS))
    matrix = sum(np.roll(identity, step, axis=1) for step in range(-reach, reach + 1) if step)
    return matrix * (1 - identity) / (2 * reach)


def _paper_weights(kind: str, z: Array) -> Array:
    """Mutl and Sögner's matrices (i) to (v). `z` holds a random reduction for each row."""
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


def _reduced_form(direct: Array, rho_w: Array) -> Array:
    """The y that solves ``y = rho W y + direct`` in each period."""
    return np.linalg.inv(np.eye(len(rho_w)) - rho_w) @ direct


def _with_weights(data: xr.Dataset, weights: Array) -> xr.Dataset:
    return data.assign(W=(("i", "neighbor"), weights)).assign_coords(neighbor=data["i"].values)
