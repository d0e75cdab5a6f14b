import ast
import re
from pathlib import Path

import pytest

import xpanel as xp
from xpanel.cli.arguments import FILE_OPTIONS, FIT_OPTIONS

FLAGGED = (*FIT_OPTIONS, *FILE_OPTIONS, "entity", "time", "missing", "text", "world")
KEYWORD = re.compile(rf"(?<![\w-])({'|'.join(FLAGGED)})=")


def spelt_by_hand(node):
    """The literals below `node` that name an option with a flag as a keyword."""
    if isinstance(node, ast.Constant):
        return [node] if isinstance(node.value, str) and KEYWORD.search(node.value) else []
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return []  # a docstring
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "in_python":
        python = node.args[:1] + [each for each in node.keywords if each.arg == "python"]
        children = [child for child in children if child not in python]
    return [literal for child in children for literal in spelt_by_hand(child)]


def test_no_message_spells_an_option_with_a_flag_by_hand():
    package = Path(xp.__file__).parent
    faults = [
        f"{file.relative_to(package)}:{literal.lineno}: {literal.value!r}"
        for file in sorted(package.rglob("*.py"))
        for literal in spelt_by_hand(ast.parse(file.read_text(encoding="utf-8")))
    ]
    assert not faults, "Use option, option_name or in_python:\n" + "\n".join(faults)


@pytest.mark.parametrize(
    ("source", "is_fault"),
    [
        ("warn('Pass freq=1.')", True),
        ("warn(f'Pass text={names!r}.')", True),
        ("in_python('Pass it.', 'Pass freq=1.')", True),
        ("in_python('Pass freq=1.')", False),
        ("warn(f'Pass {option(freq=1)}.')", False),
        ("warn('Pass context={}.')", False),
        ("'A docstring with freq=1.'", False),
    ],
)
def test_the_scan_tells_hand_spelling_from_the_rest(source, is_fault):
    assert bool(spelt_by_hand(ast.parse(source))) == is_fault
