"""Every public function says what it takes and returns, and has an example that runs."""

import doctest
import inspect
import re
from functools import cached_property

import matplotlib
import matplotlib.pyplot as plt
import pytest

import xpanel as xp
from xpanel.formula.export import LabelledDesign

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

# Any function named *_test is a test too.
ESTIMATORS_AND_TESTS = {"fit", "diagnose", "hausman", "unit_root"}


def public_functions():
    for module in (xp, xp.transforms, xp.simulate, xp.datasets):
        prefix = module.__name__.removeprefix("xpanel").removeprefix(".")
        for name in module.__all__:
            if inspect.isfunction(member := getattr(module, name)):
                yield f"{prefix}.{name}".removeprefix("."), member
    for owner in (xp.Result, xp.Weights, LabelledDesign):
        for name, member in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith("_") and not isinstance(member, cached_property):
                yield f"{owner.__name__}.{name}", member


PUBLIC = dict(public_functions())


def sections(function):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(function) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    found, signature = sections(PUBLIC[name]), inspect.signature(PUBLIC[name])
    needed = {"Examples"} if signature.return_annotation == "None" else {"Examples", "Returns"}
    if name in ESTIMATORS_AND_TESTS or name.endswith("_test"):
        needed.add("References")
    assert needed - set(found) == set()

    entries = found.get("Parameters", "") + found.get("Other Parameters", "")
    described = re.findall(r"\w+", " ".join(re.findall(r"^[\w*][^:\n]*", entries, re.M)))
    described += re.findall(r"^- ``(\w+)``", found.get("Notes", ""), re.M)  # the methods' own
    arguments = [
        each.name
        for each in signature.parameters.values()
        if each.name != "self" and each.kind is not each.VAR_KEYWORD
    ]
    assert [each for each in arguments if each not in described] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name]) or ""
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert example.examples, "There is no example."
    failures = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(example, out=failures.append)
    plt.close("all")
    assert not failures, "".join(failures)
