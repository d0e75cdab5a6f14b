"""Small random panels as long frames."""

import numpy as np
import pandas as pd

SHAPES = ["balanced", "ragged", "gaps"]


def long_panel(shape="balanced", n=7, periods=36, j=None, seed=0):
    """Keys i, (j,) t; I(1) x, z and common oil; stationary s; a group g; a unit constant size."""
    rng = np.random.default_rng(seed)
    units = n * (j or 1)
    x = 3 + rng.normal(0.1, 1, (units, periods)).cumsum(axis=1)
    z = rng.normal(size=(units, periods)).cumsum(axis=1) + 0.3 * x
    s = rng.normal(size=(units, periods))
    oil = rng.normal(size=periods).cumsum()
    noise = rng.normal(size=(units, periods + 1)) * rng.uniform(0.5, 2, (units, 1))
    y = x - 0.05 * x**2 + 0.5 * z + 0.3 * s + noise[:, 1:] + 0.5 * noise[:, :-1]
    y += rng.normal(size=(units, 1)) + rng.normal(size=periods) + 0.2 * oil
    unit = np.repeat(np.arange(units), periods)
    frame = pd.DataFrame(
        {
            "i": [f"u{each:02d}" for each in unit // (j or 1)],
            "t": np.tile(1980 + np.arange(periods), units),
            "y": y.ravel(),
            "x": x.ravel(),
            "z": z.ravel(),
            "s": s.ravel(),
            "oil": np.tile(oil, units),
            "g": np.array(["north", "south", "west"])[unit % 3],
            "size": rng.uniform(1, 5, units)[unit],
        }
    )
    if j:
        frame.insert(1, "j", 10 * (unit % j))
    period = frame["t"].to_numpy() - 1980
    if shape != "balanced":
        first, last = rng.integers(0, 5, units), periods - rng.integers(0, 4, units)
        frame = frame[(period >= first[unit]) & (period < last[unit])]
    if shape == "gaps":
        frame = frame[(frame["t"] != 1980 + periods // 2) & (rng.random(len(frame)) > 0.015)].copy()
        frame.loc[rng.random(len(frame)) < 0.02, "y"] = np.nan
    return frame.reset_index(drop=True)


def random_weights(labels, seed=0):
    """Asymmetric, with unequal row sums, so that W does not commute with demeaning."""
    rng = np.random.default_rng(seed)
    n = len(labels)
    matrix = rng.uniform(size=(n, n)) * (rng.random((n, n)) < 0.4) + np.roll(np.eye(n), 1, axis=1)
    np.fill_diagonal(matrix, 0)
    return pd.DataFrame(matrix / matrix.sum(axis=1).max(), labels, labels)


def roles(frame):
    return {"entity": unit_keys(frame), "time": "t"}


def unit_keys(frame):
    return ["i", "j"] if "j" in frame else ["i"]
