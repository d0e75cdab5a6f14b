"""Record what linearmodels, arch and spreg give on the bundled panels, for test_peers_python.py.

To rerun, from the root of the repository and in an environment that need not have xpanel::

    pip install linearmodels arch spreg
    python tests/peers/make_python_values.py
"""

import json
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from arch.covariance import kernel
from arch.unitroot.cointegration import DynamicOLS
from libpysal.weights import full2W
from linearmodels import IV2SLS, PanelOLS
from spreg import GM_Lag

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "xpanel" / "datasets" / "data"
SLOPES = ["x", "z"]


def read_sample(file, columns, least):
    """Logs of three columns as y, x and z, for the units with at least `least` complete years."""
    raw = pd.read_csv(DATA / file, index_col=[0, 1], keep_default_na=False, na_values=[""])
    frame = np.log(raw[columns].dropna()).set_axis(["y", *SLOPES], axis=1)
    return frame[frame.groupby(level=0).y.transform("size") >= least]


def demean(frame):
    return frame - frame.groupby(level=0).transform("mean")


def dummies(frame):
    units = pd.get_dummies(frame.index.get_level_values(0), dtype=float)
    return units.set_axis(frame.index)


def slopes(fit, terms=SLOPES):
    se = np.sqrt(np.diag(fit.cov.loc[terms, terms]))
    return {"coef": fit.params[terms].tolist(), "se": se.tolist()}


def within(frame):
    """Unit effects, alone or with trends, under covariances without small-sample factors."""
    years = frame.index.get_level_values(1).to_numpy()
    trends = dummies(frame).mul(years - years.mean(), axis=0)
    covariances = {
        "hetero": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "cluster_entity": True},
        "two_way": {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        "driscoll_kraay": {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": 3},
    }
    for effects, exog in {"levels": frame[SLOPES], "trends": frame[SLOPES].join(trends)}.items():
        model = PanelOLS(frame.y, exog, entity_effects=True)
        for cov, options in covariances.items():
            fit = model.fit(debiased=False, auto_df=False, count_effects=False, **options)
            yield f"PanelOLS/{effects}/{cov}", slopes(fit)


def dynamic_ols(frame):
    """Every twelfth unit, so that the file stays small."""
    units = frame.index.unique(0)[::12].tolist()
    # arch loses digits to large means, which the intercept absorbs anyway.
    frame = demean(frame)
    for trend in ("c", "ct"):
        for lags, leads in ((2, 2), (1, 0)):
            fits = [
                DynamicOLS(each.y, each[SLOPES], trend, lags=lags, leads=leads).fit(bandwidth=4)
                for each in (frame.loc[unit] for unit in units)
            ]
            found = pd.DataFrame(map(slopes, fits)).to_dict("list")
            yield f"DynamicOLS/{trend}/{lags}/{leads}", {"units": units, **found}


def long_run_variances(frame):
    growth = frame.loc["USA"].y.diff().dropna()
    for name in ("Bartlett", "Parzen", "QuadraticSpectral"):
        estimator = getattr(kernel, name)(growth.to_numpy(), bandwidth=4)
        yield f"long_run/{name}", {"variance": estimator.cov.long_run.item()}


def spatial_two_stage(frame):
    """linearmodels is given unit dummies; spreg is given demeaned data."""
    edges = pd.read_csv(DATA / "produc_neighbors.csv")
    states = frame.index.unique(0)
    contiguity = pd.crosstab(edges.state, edges.neighbor, normalize="index").loc[states, states]
    # Rows run through the years of one state, then of the next.
    w = np.kron(contiguity, np.eye(len(frame) // len(states)))
    # As for arch, large means would cost digits.
    frame, demeaned = frame - frame.mean(), demean(frame)
    exog = frame[SLOPES].join(dummies(frame))
    lagged = pd.Series(w @ frame.y, frame.index, name="Wy")
    weights = full2W(w, silence_warnings=True)
    covariances = {
        "iid": {"cov_type": "unadjusted"},
        "hetero": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "clusters": frame.index.codes[0]},
    }
    wx = w @ frame[SLOPES].to_numpy()
    for order, instruments in {1: wx, 2: np.hstack([wx, w @ wx])}.items():
        model = IV2SLS(frame.y, exog, lagged, pd.DataFrame(instruments, frame.index))
        for cov, options in covariances.items():
            yield f"IV2SLS/{order}/{cov}", slopes(model.fit(**options), [*SLOPES, "Wy"])
        y, x = demeaned[["y"]].to_numpy(), demeaned[SLOPES].to_numpy()
        for cov, robust in {"iid": None, "hetero": "white"}.items():
            fit = GM_Lag(y, x, w=weights, w_lags=order, robust=robust, spat_diag=False)
            coef, se = fit.betas.ravel()[1:], fit.std_err[1:]
            yield f"GM_Lag/{order}/{cov}", {"coef": coef.tolist(), "se": se.tolist()}


def main():
    produc = read_sample("produc.csv", ["gsp", "pc", "emp"], 17)
    pwt = read_sample("pwt.csv.gz", ["rgdpna", "rnna", "emp"], 20)
    co2 = ("co2.csv.gz", ["co2pc", "gdppc", "pop"])
    plan = {
        "produc": (produc, [within, spatial_two_stage]),
        "pwt_unbalanced": (pwt, [within, dynamic_ols, long_run_variances]),
        "co2_balanced": (read_sample(*co2, 51), [dynamic_ols, long_run_variances]),
        "co2_gap": (read_sample(*co2, 20), [within]),
    }
    versions = {name: version(name) for name in ("linearmodels", "arch", "spreg", "numpy")}
    values = {"versions": {"python": platform.python_version(), **versions}}
    for name, (frame, recorders) in plan.items():
        for recorder in recorders:
            values |= {f"{name}/{case}": value for case, value in recorder(frame)}
    lines = [json.dumps({key: v}, separators=(",", ":"))[1:-1] for key, v in values.items()]
    (HERE / "python_values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
