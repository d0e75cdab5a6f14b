import doctest
import inspect

import pytest

import xpanel as xp

METHODS = [f for name, f in vars(xp.Result).items() if inspect.isfunction(f) and name[0] != "_"]


@pytest.mark.parametrize("function", [xp.fit, xp.rolling, *METHODS], ids=lambda f: f.__name__)
def test_a_docstring_is_complete_and_its_example_runs(function):
    text = inspect.getdoc(function)
    assert "Returns\n-------" in text
    if set(inspect.signature(function).parameters) != {"self"}:
        assert "Parameters\n----------" in text
    example = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
