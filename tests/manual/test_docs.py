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


def test_the_guides_estimator_needs_one_file_and_one_line(produc):
    scope, model = {}, "log(gsp) ~ log(emp) | entity"
    for _, code in PAGES["docs/architecture.md"]:
        exec(code, scope)  # noqa: S102
    ESTIMATORS.append(scope["LONG_DIFFERENCES"])
    try:
        result = xp.fit(model, produc, method="ld", span=3)
        assert [note.code for note in result.notes] == ["overlapping_changes"]
        assert "over 3 periods" in result.summary()
        shortest = xp.fit(model, produc, method="ld", span=1).glance().drop(columns="method")
        with pytest.raises(xp.XPanelError, match="span must be a whole number from 1 to 100"):
            xp.fit(model, produc, method="ld", span=0)
        with pytest.raises(xp.XPanelError, match="it belongs to 'ld'"):
            xp.fit(model, produc, span=2)
    finally:
        ESTIMATORS.pop()
    expected = xp.fit("diff(log(gsp), 3) ~ 0 + diff(log(emp), 3)", produc, method="ols")
    assert result.params.item() == pytest.approx(expected.params.item())
    assert result.std_errors.item() == pytest.approx(expected.std_errors.item())
    assert shortest.equals(xp.fit(model, produc, method="fd").glance().drop(columns="method"))


def test_the_help_of_fit_lists_the_methods_and_their_options():
    for route in ESTIMATORS:
        assert f'"{route.name}"' in xp.fit.__doc__
        for name in route.options:
            assert name in xp.fit.__doc__
            assert name in inspect.signature(xp.fit).parameters
    with pytest.raises(TypeError, match="Did you mean 'ar_order'"):
        xp.fit("y ~ x", None, ar_ordr=2)
