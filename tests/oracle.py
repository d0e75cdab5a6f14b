"""Slow, literal implementations that share no code with xpanel: loops and written-out dummies."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import orth

from panels import unit_keys


def lagged(frame, values, lag):
    """`values` at calendar period t - lag, found by key and not by position."""
    keys = [*unit_keys(frame), "t"]
    table = pd.Series(np.asarray(values, float), pd.MultiIndex.from_frame(frame[keys]))
    wanted = pd.MultiIndex.from_frame(frame[keys].assign(t=frame["t"] - lag))
    return table.reindex(wanted).to_numpy()


def differences(frame, name, lags, leads):
    change = frame[name].to_numpy() - lagged(frame, frame[name], 1)
    return [lagged(frame, change, lag) for lag in range(-leads, lags + 1)]


def unit_ids(frame):
    return frame.groupby(unit_keys(frame)).ngroup().to_numpy()


def dummies(frame, keys, slope=None):
    codes = frame.groupby(list(keys)).ngroup() if keys else pd.Series(0, frame.index)
    matrix = pd.get_dummies(codes).to_numpy(float)
    return matrix if slope is None else matrix * np.asarray(slope, float)[:, None]


def spatial_lag(frame, values, weights):
    out = np.full(len(frame), np.nan)
    units = frame.set_index(unit_keys(frame)).index
    for period in frame["t"].unique():
        rows = (frame["t"] == period).to_numpy()
        out[rows] = weights.loc[units[rows], units[rows]].to_numpy() @ np.asarray(values)[rows]
    return out


def regression(frame, y, regressors, nuisance=(), instruments=None, weights=None):
    """(Weighted) OLS or 2SLS with every nuisance column written out."""
    x = np.column_stack(regressors).astype(float)
    d = np.column_stack([np.zeros(len(frame)), *nuisance])
    z = x if instruments is None else np.column_stack(instruments)
    y = np.asarray(y, float)
    keep = np.isfinite(np.column_stack([y, x, d, z])).all(axis=1)
    root = np.ones(keep.sum()) if weights is None else np.sqrt(weights[keep])
    d = d[keep] * root[:, None]
    d = d[:, np.abs(d).sum(axis=0) > 0]
    d = orth(d / np.linalg.norm(d, axis=0), 1e-10) if d.size else d
    x, z, y = x[keep] * root[:, None], z[keep] * root[:, None], y[keep] * root
    full, exogenous = np.hstack([x, d]), np.hstack([z, d])
    fit = exogenous @ np.linalg.lstsq(exogenous, full, rcond=None)[0]
    solver, k = np.linalg.pinv(fit), x.shape[1]
    coefficients = solver @ y
    return SimpleNamespace(
        params=coefficients[:k],
        influence=solver[:k].T,
        resids=y - full @ coefficients,
        nobs=len(y),
        df=len(y) - full.shape[1],
        frame=frame[keep],
        keep=keep,
    )


def default_long_run_variance(u, t):
    """Prewhitened quadratic spectral after Sul, Phillips and Choi, step by step."""
    u = dict(zip(t, u, strict=True))
    mean = {s: np.mean([u[r] for r in u if r <= s]) for s in u}
    pairs = [s for s in u if s - 1 in u]
    a = sum((u[s] - mean[s - 1]) * (u[s - 1] - mean[s - 1]) for s in pairs)
    a /= sum((u[s - 1] - mean[s - 1]) ** 2 for s in pairs)
    a = np.clip(a, -(1 - len(u) ** -0.5), 1 - len(u) ** -0.5)
    e = {s: u[s] - a * u[s - 1] for s in pairs}
    pairs = [s for s in e if s - 1 in e]
    r = sum(e[s] * e[s - 1] for s in pairs) / sum(e[s - 1] ** 2 for s in pairs)
    r = np.clip(r, -0.97, 0.97)
    b = min(1.3221 * (4 * r**2 / (1 - r) ** 4 * len(e)) ** 0.2, len(e) - 1)
    dates, values = np.array(list(e)), np.array(list(e.values()))
    z = 6 * np.pi * np.abs(dates[:, None] - dates) / (5 * b) + np.eye(len(e))
    weights = 3 / z**2 * (np.sin(z) / z - np.cos(z))
    np.fill_diagonal(weights, 1)
    return values @ weights @ values / len(e) / (1 - a) ** 2


def unit_variances(fit):
    units, t = unit_ids(fit.frame), fit.frame["t"].to_numpy()
    found = {
        i: default_long_run_variance(fit.resids[units == i], t[units == i]) for i in set(units)
    }
    return np.array([found[i] for i in units])


def kernel_sum(scores, t):
    """One unit's quadratic spectral sum of a single score, with Andrews' bandwidth."""
    pairs = np.flatnonzero(np.diff(t) == 1)
    r = np.clip(scores[pairs + 1] @ scores[pairs] / (scores[pairs] @ scores[pairs]), -0.97, 0.97)
    b = min(1.3221 * (4 * r**2 / (1 - r) ** 4 * len(t)) ** 0.2, len(t) - 1)
    z = 6 * np.pi * np.abs(t[:, None] - t) / (5 * b) + np.eye(len(t))
    weights = 3 / z**2 * (np.sin(z) / z - np.cos(z))
    np.fill_diagonal(weights, 1)
    return scores @ weights @ scores


def sandwich_with_control(fit, place):
    """The long-run sandwich for the regression without one I(0) control, and its kernel sum."""
    a, own = fit.influence, fit.influence[:, place]
    knock_on = a.T @ own / (own @ own)
    rest = a - np.outer(own, knock_on)
    units, t = unit_ids(fit.frame), fit.frame["t"].to_numpy()
    variance = sum(kernel_sum((own * fit.resids)[units == i], t[units == i]) for i in set(units))
    cov = rest.T @ (rest * unit_variances(fit)[:, None]) + variance * np.outer(knock_on, knock_on)
    return cov * fit.nobs / fit.df


def covariance(fit, kind, groups=None, control=None):
    a, u, k = fit.influence, fit.resids, len(fit.params)
    if control is not None:
        return sandwich_with_control(fit, control)
    if kind == "iid":
        return a.T @ a * (u @ u) / fit.df
    if kind == "sandwich":
        return a.T @ (a * unit_variances(fit)[:, None]) * fit.nobs / fit.df
    scores = pd.DataFrame(a * u[:, None])
    if kind == "cluster":
        sums = scores.groupby(unit_ids(fit.frame) if groups is None else groups).sum().to_numpy()
        return sums.T @ sums * len(sums) / (len(sums) - 1) * (fit.nobs - 1) / (fit.nobs - k)
    sums = scores.groupby(fit.frame["t"].to_numpy()).sum()
    t, lags = sums.index.to_numpy(), np.floor(4 * (len(sums) / 100) ** (2 / 9))
    weights = np.maximum(1 - np.abs(t[:, None] - t) / (lags + 1), 0)
    return sums.to_numpy().T @ weights @ sums.to_numpy()


def by_row(array, frame):
    """A result's values at the rows of a long frame."""
    keys = [*unit_keys(frame), "t"]
    return array.transpose(*keys).to_series().reindex(pd.MultiIndex.from_frame(frame[keys])).values


def assert_same(result, fit, kind, rtol=1e-8, control=None):
    np.testing.assert_allclose(result.params, fit.params, rtol=rtol)
    expected = covariance(fit, kind, control=control)
    np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(expected)), rtol=rtol)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(result.cov / scale, expected / scale, atol=rtol)
    np.testing.assert_allclose(by_row(result.resids, fit.frame), fit.resids, atol=1e-8)
    assert (result.nobs, result.df_resid) == (fit.nobs, fit.df)
