"""Tables of the null moments and quantiles of test statistics.

The published ones standardise our statistics as other software does. The simulated ones, in
``simulated_tables.json``, are made by the seeded ``examples/calibration/null_tables.py``. All are
keyed by the deterministic terms: none, a constant, or a constant and a trend.
"""

from __future__ import annotations

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.resampling.null_simulation import Cumulants, normal_scores

# Im, Pesaran and Shin (2003), Table 3: the mean of the ADF t for lags 0 to 8, then its variance.
_IPS_PERIODS = (10, 15, 20, 25, 30, 40, 50, 60, 70, 100)
_IPS = {
    "c": """
        -1.504 -1.514 -1.522 -1.520 -1.526 -1.523 -1.527 -1.519 -1.524 -1.532
        -1.488 -1.503 -1.516 -1.514 -1.519 -1.520 -1.524 -1.519 -1.522 -1.530
        -1.319 -1.387 -1.428 -1.443 -1.460 -1.476 -1.493 -1.490 -1.498 -1.514
        -1.306 -1.366 -1.413 -1.433 -1.453 -1.471 -1.489 -1.486 -1.495 -1.512
        -1.171 -1.260 -1.329 -1.363 -1.394 -1.428 -1.454 -1.458 -1.470 -1.495
           nan    nan -1.313 -1.351 -1.384 -1.421 -1.451 -1.454 -1.467 -1.494
           nan    nan    nan -1.289 -1.331 -1.380 -1.418 -1.427 -1.444 -1.476
           nan    nan    nan -1.273 -1.319 -1.371 -1.411 -1.423 -1.441 -1.474
           nan    nan    nan -1.212 -1.266 -1.329 -1.377 -1.393 -1.415 -1.456
         1.069  0.923  0.851  0.809  0.789  0.770  0.760  0.749  0.736  0.735
         1.255  1.011  0.915  0.861  0.831  0.803  0.781  0.770  0.753  0.745
         1.421  1.078  0.969  0.905  0.865  0.830  0.798  0.789  0.766  0.754
         1.759  1.181  1.037  0.952  0.907  0.858  0.819  0.802  0.782  0.761
         2.080  1.279  1.097  1.005  0.946  0.886  0.842  0.819  0.801  0.771
           nan    nan  1.171  1.055  0.980  0.912  0.863  0.839  0.814  0.781
           nan    nan    nan  1.114  1.023  0.942  0.886  0.858  0.834  0.795
           nan    nan    nan  1.164  1.062  0.968  0.910  0.875  0.851  0.806
           nan    nan    nan  1.217  1.105  0.996  0.929  0.896  0.871  0.818
    """,
    "ct": """
        -2.166 -2.167 -2.168 -2.167 -2.172 -2.173 -2.176 -2.174 -2.174 -2.177
        -2.173 -2.169 -2.172 -2.172 -2.173 -2.177 -2.180 -2.178 -2.176 -2.179
        -1.914 -1.999 -2.047 -2.074 -2.095 -2.120 -2.137 -2.143 -2.146 -2.158
        -1.922 -1.977 -2.032 -2.065 -2.091 -2.117 -2.137 -2.142 -2.146 -2.158
        -1.750 -1.823 -1.911 -1.968 -2.009 -2.057 -2.091 -2.103 -2.114 -2.135
           nan    nan -1.888 -1.955 -1.998 -2.051 -2.087 -2.101 -2.111 -2.135
           nan    nan    nan -1.868 -1.923 -1.995 -2.042 -2.065 -2.081 -2.113
           nan    nan    nan -1.851 -1.912 -1.986 -2.036 -2.063 -2.079 -2.112
           nan    nan    nan -1.761 -1.835 -1.925 -1.987 -2.024 -2.046 -2.088
         1.132  0.869  0.763  0.713  0.690  0.655  0.633  0.621  0.610  0.597
         1.453  0.975  0.845  0.769  0.734  0.687  0.654  0.641  0.627  0.605
         1.627  1.036  0.882  0.796  0.756  0.702  0.661  0.653  0.634  0.613
         2.482  1.214  0.983  0.861  0.808  0.735  0.688  0.674  0.650  0.625
         3.947  1.332  1.052  0.913  0.845  0.759  0.705  0.685  0.662  0.629
           nan    nan  1.165  0.991  0.899  0.792  0.730  0.705  0.673  0.638
           nan    nan    nan  1.055  0.945  0.828  0.753  0.725  0.689  0.650
           nan    nan    nan  1.145  1.009  0.872  0.786  0.747  0.713  0.661
           nan    nan    nan  1.208  1.063  0.902  0.808  0.766  0.728  0.670
    """,
}

# Levin, Lin and Chu (2002), Table 2: the adjustments of the mean and the standard deviation.
_LLC_PERIODS = (25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100, 250, 500)
_LLC = {
    "n": """
         0.004  0.003  0.002  0.002  0.001  0.001  0.001  0.000  0.000  0.000  0.000  0.000  0.000
         1.049  1.035  1.027  1.021  1.017  1.014  1.011  1.008  1.007  1.006  1.005  1.001  1.000
    """,
    "c": """
        -0.554 -0.546 -0.541 -0.537 -0.533 -0.531 -0.527 -0.524 -0.521 -0.520 -0.518 -0.509 -0.500
         0.919  0.889  0.867  0.850  0.837  0.826  0.810  0.798  0.789  0.782  0.776  0.742  0.707
    """,
    "ct": """
        -0.703 -0.674 -0.653 -0.637 -0.624 -0.614 -0.598 -0.587 -0.578 -0.571 -0.566 -0.533 -0.500
         1.003  0.949  0.906  0.871  0.842  0.818  0.780  0.751  0.728  0.710  0.695  0.603  0.500
    """,
}

# Persyn and Westerlund (2008), as in their xtwest: the means of Gt, Ga, Pt and Pa, then their
# variances, for one to six regressors.
_WESTERLUND = {
    "n": """
         -0.9763  -1.3816  -1.7093  -1.9789  -2.1985  -2.4262
         -3.8022  -5.8239  -7.8108  -9.8791 -11.7239 -13.8581
         -0.5105  -0.9370  -1.3169  -1.6167  -1.8815  -2.1256
         -1.0263  -2.4988  -4.2699  -6.1141  -8.0317 -10.0074
          1.0823   1.0981   1.0489   1.0576   1.0351   1.0409
         20.6868  29.9016  39.0109  50.5741  58.9595  69.5967
          1.3624   1.7657   1.7177   1.6051   1.4935   1.4244
          8.3827  24.0223  39.8827  53.4518  63.2406  76.6757
    """,
    "c": """
         -1.7776  -2.0349  -2.2332  -2.4453  -2.6462  -2.8358
         -7.1423  -9.1249 -10.9667 -12.9561 -14.9752 -17.0673
         -1.4476  -1.7131  -1.9206  -2.1484  -2.3730  -2.5765
         -4.2303  -5.8650  -7.4599  -9.3057 -11.3152 -13.3180
          0.8071   0.8481   0.8886   0.9119   0.9083   0.9236
         29.6336  39.3428  49.4880  58.7035  67.9499  79.1093
          0.9885   1.0663   1.1168   1.1735   1.1684   1.1589
         19.7090  31.2637  42.9975  57.4844  69.4374  81.0384
    """,
    "ct": """
         -2.3664  -2.5284  -2.7040  -2.8639  -3.0146  -3.1710
        -12.0116 -13.6324 -15.5262 -17.3648 -19.2533 -21.2479
         -2.1124  -2.2876  -2.4633  -2.6275  -2.7858  -2.9537
         -8.9326 -10.4874 -12.1672 -13.8889 -15.6815 -17.6515
          0.6603   0.7070   0.7586   0.8228   0.8477   0.8599
         46.2420  53.7428  64.5591  74.7403  84.7990  94.0024
          0.7649   0.8137   0.8857   0.9985   0.9918   0.9898
         37.5948  45.6890  57.9985  74.1258  81.3934  91.2392
    """,
}


def ips_moments(trend: str, periods: Array, lags: Array) -> Array:
    """The mean and the variance of each unit's ADF t ratio: ``(2, batch, unit)``.

    They are interpolated in T. Off the table, the nearest entry is taken.
    """
    moments = np.zeros((2, *periods.shape))
    for moment, table in zip(moments, np.split(_as_array(_IPS[trend]), 2), strict=True):
        for order in np.unique(lags).astype(int):
            row = table[min(order, len(table) - 1)]
            known, chosen = ~np.isnan(row), lags == order
            moment[chosen] = np.interp(periods[chosen], np.array(_IPS_PERIODS)[known], row[known])
    return moments


def llc_adjustments(trend: str, periods: Array) -> list[Array]:
    """The adjustments of the mean and of the standard deviation, interpolated in T."""
    return [np.interp(periods, _LLC_PERIODS, row) for row in _as_array(_LLC[trend])]


def westerlund_moments(trend: str, n_regressors: int) -> Array:
    """The means and the variances of Gt, Ga, Pt and Pa: ``(2, 4)``, NaN beyond the table."""
    table = _as_array(_WESTERLUND[trend])
    if n_regressors > table.shape[1]:
        return np.full((2, 4), np.nan)
    return table[:, n_regressors - 1].reshape(2, 4)


def dickey_fuller_scores(t: Array, trend: str) -> Array:
    """The normal scores of t ratios under the asymptotic Dickey-Fuller distribution."""
    table = _simulated()["dickey_fuller"]
    return normal_scores(t, np.array(table[trend]), np.array(table["scores"]))


def cips_cumulants(lengths: Array, trend: str, lags: int) -> Cumulants | None:
    """The null cumulants of CIPS for units of these `lengths`; None if off the table.

    The table has 0 to 4 lags, and 25 periods or more. Each unit's entry is interpolated in 1 / T,
    and the entries are averaged.
    """
    table = _simulated()["cips"]
    if lags >= len(table[trend]) or lengths.min() < table["periods"][0]:
        return None
    grid, rows = -1 / np.array(table["periods"]), np.array(table[trend][lags])
    return Cumulants(*(np.interp(-1 / lengths, grid, column).mean() for column in rows.T))


def _as_array(table: str) -> Array:
    return np.array([line.split() for line in table.strip().splitlines()], dtype=float)


@cache
def _simulated() -> dict[str, Any]:
    return json.loads((files(__package__) / "simulated_tables.json").read_text())
