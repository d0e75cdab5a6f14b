"""The examples in the manual, the README and the examples folder run as they are printed."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from xpanel.cli import main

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
        ("kuznets_curve", "maximum"),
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
