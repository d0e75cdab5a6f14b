"""Store one of every kind of object that a user can hold.

    python make_pickles.py objects RELEASE     with that release on the path
    python make_pickles.py expected RELEASE    with 5d006dd on the path

The second records what 5d006dd makes of each pickle. Never write these files again: a new
release gets new files beside them.
"""

import copyreg
import lzma
import pickle
import sys
import warnings

import pandas as pd
import xarray as xr
from snapshot_cases import RELATION, estimate, fit, panel
from snapshot_numbers import STORED, save
from snapshot_objects import described, members, mentioned, pickles, use
from threadpoolctl import threadpool_limits

import xpanel as xp


def odd_name():
    data = panel("balanced").rename(x="Energy: use per head")
    return xp.fit("y ~ `Energy: use per head` | entity", data)


def after_bootstrap():
    result = estimate("cce")
    result.bootstrap(39, progress=False)
    return result


def raised(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", xp.PanelWarning)
        try:
            function(*args, **options)
        except (xp.XPanelError, xp.PanelWarning) as error:
            # Once Dask has loaded tblib, the pickle would need tblib and hold the frames.
            copyreg.dispatch_table.pop(type(error), None)
            return error
    raise AssertionError("Nothing was raised.")


def makers():
    data, short, batch = panel("balanced"), panel("short"), panel("batch")
    places = pd.DataFrame({"km": [unit**1.5 for unit in range(12)]}, data["unit"].values)
    results = {
        "ols": lambda: estimate("ols", "ragged", effects="entity + time"),
        "fmols_in_doubt": lambda: estimate("fmols", terms="x + x**2"),
        "dropped": lambda: estimate("ols", "short", pooling="mean_group"),
        "spatial": lambda: estimate("d2sls"),
        "pmg": lambda: estimate("pmg"),
        "batch": lambda: estimate("fmols", "batch", "x"),
        "breaks": lambda: estimate("sdols", terms="x + breaks(1998)"),
        "odd_name": odd_name,
    }
    made = {}
    for name, make in results.items():
        made[f"result_{name}"] = make
        made[f"summary_{name}"] = lambda make=make: make().summary()
    for name in ("fmols_in_doubt", "dropped", "batch", "odd_name"):
        made[f"check_{name}"] = lambda name=name: results[name]().check()
    for name in ("fmols_in_doubt", "dropped", "batch"):
        made[f"wald_{name}"] = lambda name=name: results[name]().wald("x = 1")
    return made | {
        "result_mean_group": lambda: estimate("dols", pooling="mean_group"),
        "result_split": lambda: estimate("ols", split="half", subset="year > 1984", weights="w"),
        "result_factors": lambda: estimate("2sfm"),
        "result_quantiles": lambda: estimate("mmqr", terms="x", quantiles=[0.25, 0.75]),
        "result_dgls": lambda: estimate("dgls"),
        "result_rolling": lambda: xp.rolling("y ~ x | entity", data, 35),
        "result_after_bootstrap": after_bootstrap,
        "plots": lambda: estimate("ols").plot,
        "trial": lambda: estimate("fmols").trial(20, progress=False),
        "bootstrap": lambda: estimate("cce").bootstrap(39, progress=False),
        "impacts": lambda: estimate("d2sls").impacts(),
        "short_run": lambda: estimate("pmg").short_run,
        "multipliers": lambda: estimate("pmg").multipliers(3),
        "regimes": lambda: results["breaks"]().regimes(),
        "turning_points": lambda: results["fmols_in_doubt"]().turning_points("x"),
        "delta": lambda: estimate("ols").delta(lambda b: b["x"] / b["v"]),
        "unit_root_dropped": lambda: xp.unit_root("x", short, "ips", bootstrap=19),
        "unit_root_cips": lambda: xp.unit_root("x", data),
        "coint_test": lambda: xp.coint_test(RELATION, short, bootstrap=19, progress=False),
        "cd_test": lambda: xp.cd_test(estimate("cce")),
        "cd_test_batch": lambda: xp.cd_test("diff(x)", batch),
        "slope_test": lambda: xp.slope_test(RELATION, data),
        "granger_test": lambda: xp.granger_test("diff(y) ~ diff(x)", data),
        "break_test": lambda: xp.break_test(RELATION, data, bootstrap=39),
        "hausman": lambda: xp.hausman(estimate("pmg"), estimate("mg")),
        "diagnosis": lambda: xp.diagnose("y ~ x", short),
        "compare_fits": lambda: xp.compare(
            {"Own": results["dropped"](), "FM": odd_name()}, caption="Fits", notes="Mine: kept."
        ),
        "compare_plain": lambda: xp.compare([estimate("ols"), results["fmols_in_doubt"]()]),
        "compare_tests": lambda: xp.compare([xp.unit_root("x", short), xp.cd_test("z", data)]),
        "describe": lambda: xp.describe(panel("ragged"), ["y", "x"], notes="Mine: kept."),
        "unit_root_table": lambda: xp.unit_root_table(short, "x", lags=1, bootstrap=19),
        "weights": lambda: xp.distance_weights(places, k=3, power=1),
        "design": lambda: xp.design("y ~ x + spatial(W) + leads_lags(1) | entity + time", data),
        "panel": lambda: panel("ragged")[["y", "x"]],
        "simulated": lambda: xp.simulate.dejong_wagner(6, 20),
        "like": lambda: xp.simulate.like(estimate("ols", terms="x")),
        "monte_carlo": lambda: xp.simulate.monte_carlo(
            xp.simulate.dejong_wagner, {"ols": {"method": "ols"}}, replications=4, progress=False
        ),
        "panel_error": lambda: raised(estimate, "2sls", "ragged"),
        "formula_error": lambda: raised(fit, "y ~ absent"),
        "xpanel_error": lambda: raised(estimate, "ols", cov="absent"),
        "panel_warning": lambda: raised(results["dropped"]),
        "no_variation_error": lambda: raised(fit, "y ~ size | entity", pooling="mean_group"),
        # If this one does not open, the fault is not xpanel's.
        "control": lambda: (
            pd.DataFrame({"a": ["b"]}),
            xr.Dataset({"a": ("b", [1])}, {"b": ["c"]}),
        ),
    }


def write_objects(release):
    stored = {}
    for name, make in makers().items():
        try:
            stored[name] = pickle.dumps(make(), protocol=4)
        except Exception as error:  # this release has no such object, or cannot pickle it
            print(f"Left out {name}: {error!r:.100}")
    content = lzma.compress(pickle.dumps(stored, protocol=4))
    (STORED / f"objects_{release}.pickle.xz").write_bytes(content)


def write_expected(release):
    expected = {}
    for name, stored in pickles(release).items():
        if name == "control":
            continue
        try:
            thing = pickle.loads(stored)
        except Exception as error:
            print(f"{name} does not open: {error!r:.100}")
            expected[name] = None
            continue
        expected[name] = {}
        for member in members(thing):
            if member == "trial" and name not in ("result_fmols_in_doubt", "result_spatial"):
                continue  # it is slow
            try:
                value = use(thing, member)
            except Exception as error:
                optional = member in ("_repr_html_", "xp.compare")
                if not (optional or isinstance(error, xp.XPanelError)):
                    print(f"{name}.{member} does not work: {error!r:.100}")
                continue
            expected[name][member] = {"numbers": described(value, member)}
            if isinstance(value, str) and not isinstance(thing, xr.Dataset):
                expected[name][member]["mentions"] = mentioned(thing, value)
    save(f"objects_{release}.json.gz", expected)


if __name__ == "__main__":
    print(xp.__file__)
    warnings.simplefilter("ignore", xp.PanelWarning)
    with threadpool_limits(1):
        {"objects": write_objects, "expected": write_expected}[sys.argv[1]](sys.argv[2])
