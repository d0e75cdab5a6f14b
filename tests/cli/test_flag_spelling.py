"""Scans of the source for text that the command line could not spell with flags."""

import ast
import re
from pathlib import Path

import pytest

import xpanel as xp
from xpanel.cli.arguments import FILE_OPTIONS, FIT_OPTIONS

FLAGGED = (*FIT_OPTIONS, *FILE_OPTIONS, "entity", "time", "missing", "text", "world")
# After a brace it is a template's field, as in {method='sdols'}.
KEYWORD = re.compile(rf"(?<![\w{{-])({'|'.join(FLAGGED)})=")
MAKE_MESSAGES = {"option", "option_name", "in_python", "message", "joined", "message_of"}


def called(node):
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def spelt_by_hand(node):
    """The literals below `node` that name an option with a flag as a keyword."""
    if isinstance(node, ast.Constant):
        return [node] if isinstance(node.value, str) and KEYWORD.search(node.value) else []
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return []  # a docstring
    children = list(ast.iter_child_nodes(node))
    if called(node) == "in_python":
        python = node.args[:1] + [each for each in node.keywords if each.arg == "text"]
        children = [child for child in children if child not in python]
    return [literal for child in children for literal in spelt_by_hand(child)]


def messages_in_f_strings(tree):
    """The calls whose Message an f-string would flatten to its Python wording."""
    return [
        each
        for node in ast.walk(tree)
        if isinstance(node, ast.FormattedValue)
        for each in ast.walk(node.value)
        if called(each) in MAKE_MESSAGES
    ]


def templates_of(node):
    keywords = [each.value for each in getattr(node, "keywords", [])]
    if called(node) == "message":
        return node.args[:1]
    if called(node) == "NoteKind":
        return node.args[2:] + keywords
    if called(node).endswith(".setting"):
        return node.args[1:2]
    return []


def f_strings_as_templates(tree):
    """The f-strings that could put a user's braces into a template."""
    return [
        each
        for node in ast.walk(tree)
        for template in templates_of(node)
        for each in ast.walk(template)
        if isinstance(each, ast.JoinedStr)
    ]


@pytest.fixture(scope="module")
def trees():
    package = Path(xp.__file__).parent
    return {
        file.relative_to(package): ast.parse(file.read_text(encoding="utf-8"))
        for file in sorted(package.rglob("*.py"))
    }


@pytest.mark.parametrize(
    ("scan", "remedy"),
    [
        (spelt_by_hand, "Use a template's field, option, option_name or in_python"),
        (messages_in_f_strings, "Join a Message with message(...), + or joined"),
        (f_strings_as_templates, "Make the template a literal, and pass values by name"),
    ],
    ids=["by hand", "in an f-string", "as a template"],
)
def test_every_option_in_a_message_can_be_spelt_as_a_flag(trees, scan, remedy):
    faults = [
        f"{file}:{node.lineno}: {ast.unparse(node)}"
        for file, tree in trees.items()
        for node in scan(tree)
    ]
    assert not faults, "\n".join([f"{remedy}:", *faults])


@pytest.mark.parametrize(
    ("scan", "source", "is_fault"),
    [
        (messages_in_f_strings, "f'Pass {option(freq=1)}.'", True),
        (messages_in_f_strings, "f'Pass {option_name(name) if name else 1}.'", True),
        (messages_in_f_strings, "f'{in_python(a, b)}'", True),
        (messages_in_f_strings, "f'For {name}, pass ' + option(freq=1)", False),
        (f_strings_as_templates, "message(f'{name} is absent.')", True),
        (f_strings_as_templates, "message('{text}', text=f'{name} is absent.')", False),
        (f_strings_as_templates, "NoteKind('code', 'note', 'Found.', f'Use {x}.')", True),
        (f_strings_as_templates, "NoteKind('code', 'note', 'Found.', brief=f'{x}')", True),
        (f_strings_as_templates, "report.setting('kernel', f'{kernel}')", True),
        (f_strings_as_templates, "report.setting('kernel', '{k}', k=f'{kernel}')", False),
    ],
)
def test_the_scans_tell_harmful_f_strings_from_the_rest(scan, source, is_fault):
    assert bool(scan(ast.parse(source))) == is_fault


@pytest.mark.parametrize(
    ("source", "is_fault"),
    [
        ("warn('Pass freq=1.')", True),
        ("warn(f'Pass text={names!r}.')", True),
        ("in_python('Pass it.', 'Pass freq=1.')", True),
        ("in_python('Pass freq=1.')", False),
        ("warn('Pass ' + option(freq=1))", False),
        ("message('Pass {freq=1} or {time=}.')", False),
        ("message('Pass {freq=1} or time=.')", True),
        ("warn('Pass context={}.')", False),
        ("'A docstring with freq=1.'", False),
    ],
)
def test_the_scan_tells_hand_spelling_from_the_rest(source, is_fault):
    assert bool(spelt_by_hand(ast.parse(source))) == is_fault
