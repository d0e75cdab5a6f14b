"""The public names, parameters and command-line flags. Run it to store those of a release."""

import inspect
import os
import pickle
import re
import subprocess
import sys

import xarray as xr
from snapshot_cases import estimate, panel
from snapshot_numbers import save
from snapshot_objects import FOREIGN, pickles

import xpanel as xp

NAMES = "names_5d006dd.json.gz"
RETURNED = (
    *("result_ols", "summary_ols", "check_dropped", "wald_dropped", "trial", "cd_test"),
    *("diagnosis", "compare_fits", "describe", "unit_root_table", "weights", "design"),
)


def holders():
    """The modules, and one object of each kind that they return."""
    modules = {"xp": xp, **{n: getattr(xp, n) for n in ("datasets", "simulate", "transforms")}}
    fresh = {
        "accessor": panel("balanced").xpanel,
        "impacts": estimate("2sls").impacts(),
        "plots": estimate("ols").plot,
    }
    return modules | fresh | {name: pickle.loads(pickles("5d006dd")[name]) for name in RETURNED}


def public(holder):
    if inspect.ismodule(holder):
        return list(holder.__all__)
    foreign = {name for base in FOREIGN if isinstance(holder, base) for name in dir(base)}
    names = dir(type(holder) if isinstance(holder, xr.Dataset) else holder)
    shown = (name for name in names if name[0] != "_" or name.startswith("__maketables"))
    return [name for name in shown if name not in foreign]


def parameters(member):
    """Of a function: the names that can be given by position, and those by keyword alone."""
    if not inspect.isroutine(member):
        return [[], []]
    every = inspect.signature(member).parameters.values()
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [[each.name for each in every if each.kind is kind] for kind in kinds]


def flags(command):
    call = [sys.executable, "-m", "xpanel", *command.split(), "--help"]
    settings = os.environ | {"COLUMNS": "500", "NO_COLOR": "1"}
    shown = subprocess.run(call, env=settings, capture_output=True, text=True, check=True).stdout
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", shown)))


if __name__ == "__main__":
    members = {
        title: {name: parameters(getattr(holder, name)) for name in public(holder)}
        for title, holder in holders().items()
    }
    commands = {command: flags(command) for command in ("", "fit", "trial", "diagnose")}
    save(NAMES, {"members": members, "flags": commands})
