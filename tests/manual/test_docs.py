"""The examples in the manual, the README and the examples folder run as they are printed."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import xpanel as xp
from xpanel.cli import main
from xpanel.estimators.registry import ESTIMATORS

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.M | re.S)
PAGES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in PAGES[page]:
        if language == "python":
            exec(compile(code, page, "exec"), scope)  # noqa: S102
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("xpanel "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    plt.close("all")


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("quickstart", "Spatial dynamic 2SLS"),
        ("kuznets_curve", "outside the sample"),
        ("production_function", "CCE, mean group"),
    ],
)
def test_an_example_script_runs(script, printed, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_the_readme_shows_what_the_quickstart_prints(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    printed = capsys.readouterr().out
    shown = re.search(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)
    assert [line for line in shown[1].splitlines() if line not in printed] == []


def test_the_guides_estimator_needs_one_file_and_one_row(produc):
    scope = {}
    for _, code in PAGES["docs/architecture.md"]:
        exec(code, scope)  # noqa: S102
    ESTIMATORS.append(scope["row"])
    try:
        result = xp.fit("log(gsp) ~ log(emp) | entity", produc, method="detrended", trend_degree=2)
        with pytest.raises(xp.XPanelError, match="trend_degree must be a whole number from 1 to 3"):
            xp.fit("gsp ~ emp | entity", produc, method="detrended", trend_degree=9)
        with pytest.raises(xp.XPanelError, match="it belongs to 'detrended'"):
            xp.fit("gsp ~ emp | entity", produc, trend_degree=2)
    finally:
        ESTIMATORS.pop()
    expected = xp.fit("log(gsp) ~ log(emp) | entity[time, time**2]", produc, method="ols")
    assert result.params.item() == pytest.approx(expected.params.item())


def test_the_help_of_fit_lists_the_methods_and_their_options():
    for route in ESTIMATORS:
        assert f'"{route.name}"' in xp.fit.__doc__
        for name in route.options:
            assert name in xp.fit.__doc__
            assert name in inspect.signature(xp.fit).parameters
    with pytest.raises(TypeError, match="Did you mean 'ar_order'"):
        xp.fit("y ~ x", None, ar_ordr=2)
