"""Every released name, parameter and command-line flag still exists. New ones are allowed."""

import inspect

import pytest
from snapshot_names import NAMES, flags, holders, parameters
from snapshot_numbers import load

RELEASED = load(NAMES)


@pytest.fixture(scope="module")
def current():
    return holders()


@pytest.mark.parametrize("title", RELEASED["members"])
def test_names_and_parameters(title, current):
    holder = current[title]
    for name, (by_position, by_keyword) in RELEASED["members"][title].items():
        assert not inspect.ismodule(holder) or name in holder.__all__
        positional, keywords = parameters(getattr(holder, name))
        assert positional[: len(by_position)] == by_position, name
        assert set(by_keyword) <= {*positional, *keywords}, name


@pytest.mark.parametrize("command", RELEASED["flags"], ids=lambda command: command or "xpanel")
def test_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))
