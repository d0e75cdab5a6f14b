"""What a user can do with an object that was stored, by its public members."""

import lzma
import pickle
import tempfile
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
import xarray as xr
from snapshot_cases import panel
from snapshot_numbers import STORED, numbers

import xpanel as xp

RELEASES = ("5d006dd", "970ce6a")
PRINTS = {"str": str, "repr": repr}
EXACT = {"formula", "method"}  # text that is no matter of wording
FOREIGN = (xr.Dataset, str, BaseException)  # whose own members are not ours to test


@cache
def pickles(release):
    """Each object's own pickle, by name."""
    return pickle.loads(lzma.decompress((STORED / f"objects_{release}.pickle.xz").read_bytes()))


def _to_docx(thing):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.docx"
        thing.to_docx(path)
        return path.stat().st_size > 0


def _first(result):
    return result.params["term"].values[0]


CALLS = {
    "wald": lambda result: result.wald(lambda b: b[_first(result)] - 1),
    "delta": lambda result: result.delta(lambda b: b[_first(result)] ** 2),
    "turning_points": lambda result: result.turning_points("x"),
    "predict": lambda result: result.predict(panel("balanced")),
    "bootstrap": lambda result: result.bootstrap(39, progress=False),
    "trial": lambda result: result.trial(20, progress=False),
    "select": lambda weights: weights.select(weights.labels[:6]),
    "drop": lambda weights: weights.drop(weights.labels[:1]),
    "to_docx": _to_docx,
    "xp.compare": lambda thing: xp.compare([thing]),
    "xp.fit": lambda data: xp.fit("y ~ x | entity", data, method="ols").tidy(),
}


def _draw(plot):
    from matplotlib.figure import Figure

    return plot(ax=Figure().subplots()) is not None


def members(thing):
    """The names to try on `thing`."""
    foreign = {name for base in FOREIGN if isinstance(thing, base) for name in dir(base)}
    names = [name for name in dir(thing) if name[0] != "_" and name not in foreign]
    if isinstance(thing, xr.Dataset):
        names = [name for name in names if hasattr(type(thing), name)] + ["xp.fit", "itself"]
    plots = thing.plot if isinstance(thing, xp.Result) else thing
    if type(plots).__name__ == "Plots":
        prefix = "" if plots is thing else "plot."
        names += [prefix + name for name in ("coefficients", "residuals", "units", "missing")]
    return list(dict.fromkeys([*names, *PRINTS, "_repr_html_", "xp.compare"]))


def use(thing, name):
    """The value of an attribute, or of a method's simplest call."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xp.PanelWarning)
        if name in PRINTS | CALLS:
            return (PRINTS | CALLS)[name](thing)
        if name == "itself":
            return thing
        for part in name.split("."):
            thing = getattr(thing, part)
        if not callable(thing):
            return thing
        return _draw(thing) if needs(name) == "matplotlib" else thing()


def needs(name):
    """The optional package that a member needs, if any."""
    drawn = ("plot", "coefficients", "curve", "residuals", "missing")
    return {"to_docx": "docx"}.get(name, "matplotlib" if name.split(".")[0] in drawn else None)


def described(value, name):
    """The numbers in `value`. Of wording, only that there is some."""
    if isinstance(value, str):
        said = {"text": [str(value)] if name in EXACT else [int(bool(value))]}
        return said | numbers(value)
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, pd.Series):
        value = value.to_numpy()
    if isinstance(value, pd.Index):
        value = [str(label) for label in value]
    if name == "options":
        value = [f"{key}={each}" for key, each in sorted(value.items())]
    return numbers(value) | {"is None": [int(value is None)]}


def mentioned(thing, value):
    """The dropped units, own notes, terms and figures that the printout `value` shows."""
    words = ["u07", "Mine: kept.", "Energy: use per head", "x**2", "spatial(W)"]
    try:
        figures = thing.tidy()
    except AttributeError:
        figures = pd.DataFrame()
    for column in ("estimate", "stat"):
        for figure in figures.get(column, [])[:6]:
            words += [f"{abs(figure):.{digits}f}" for digits in (2, 3, 4)]
    return sorted({word for word in words if word in value and word != "nan"})
