"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import runpy
import warnings
from itertools import permutations
from pathlib import Path

import pytest

import xpanel as xp
from xpanel.estimators.registry import method_names

ROOT = Path(__file__).parents[2]
PACKAGE = Path(xp.__file__).parent
NOTES = runpy.run_path(str(ROOT / ".ci" / "list_notes.py"))
TREES = {
    ".".join(("xpanel", *file.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(file.read_text("utf-8"))
    for file in PACKAGE.rglob("*.py")
}


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            for each in node.names:
                submodule = f"{node.module}.{each.name}"
                yield submodule if submodule in TREES else node.module


def test_no_files_import_each_other_in_a_circle_even_inside_functions():
    graph = {name: set(imported_modules(tree)) & TREES.keys() for name, tree in TREES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a circle
    assert len(order) == len(TREES)


def test_no_file_outside_the_estimators_compares_an_estimators_name():
    names = set(method_names())
    faults = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        if not module.startswith("xpanel.estimators")
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if (isinstance(part, ast.Constant) and part.value in names)
        or (isinstance(part, ast.Attribute) and part.attr == "method")
    ]
    assert faults == []


def test_the_manual_lists_every_code():
    listed = NOTES["PAGE"].read_text("utf-8")
    assert listed == NOTES["page"](), "Run python .ci/list_notes.py."
    assert all(f"`{kind.code}`" in listed for kind in NOTES["declared_kinds"]())


def test_a_filter_by_code_selects_one_kind_alone(produc):
    codes = [kind.code for kind in NOTES["declared_kinds"]()]
    assert [pair for pair in permutations(codes, 2) if pair[0].startswith(pair[1])] == []

    data = produc.assign(gsp=produc.gsp.where(produc.state != "TEXAS"))
    with pytest.warns(xp.PanelWarning) as caught:
        xp.fit("gsp ~ emp | entity", data, method="ols")
    assert [each.message.code for each in caught] == ["dropped_units"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "dropped_units")
        note = xp.fit("gsp ~ emp | entity", data, method="ols").notes[0]
    assert (note.code, note.severity, note.values["units"]) == (
        "dropped_units",
        "warning",
        ["TEXAS"],
    )
