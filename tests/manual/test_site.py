"""The hooks that build the site, and the bibliography that its citations link to."""

import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("latex2mathml")
PluginError = pytest.importorskip("mkdocs.exceptions").PluginError

ROOT = Path(__file__).parents[2]
HOOKS = runpy.run_path(str(ROOT / ".ci" / "mkdocs_hooks.py"))
EXAMPLES = runpy.run_path(str(ROOT / ".ci" / "mkdocs_examples.py"))
BIBLIOGRAPHY = ROOT / "docs" / "references.md"
# The last author before a year, as in "Bai and Ng (2002)" or "(Kao 1999; ...)".
CITATION = re.compile(r"\b([A-Z][a-zà-ÿ]+)(?:'s)?\s+(?:\((\d{4})[),]|(\d{4})[);])")


def test_every_cited_work_is_in_the_bibliography():
    entries = BIBLIOGRAPHY.read_text("utf-8")
    works = HOOKS["cited_as"](entries)
    assert len(set(works)) == entries.count("\n- ")
    known = {(re.split("[ -]", authors)[-1], year) for authors, year in works}
    sources = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("xpanel/**/*.py")]
    missing = {
        f"{name} {year or bare} in {source.name}"
        for source in sources
        if source != BIBLIOGRAPHY
        for name, year, bare in CITATION.findall(source.read_text("utf-8"))
        if (name, year or bare) not in known
    }
    assert missing == set()


def test_examples_share_a_scope_and_show_what_they_print_and_draw():
    silent, printed, drawn = EXAMPLES["run"](
        "page.md",
        (
            "import matplotlib.pyplot as plt, pandas as pd\nframe = pd.DataFrame({'b': [0.5]})",
            "print('a < b')\nprint(frame)",
            "plt.plot(frame.b)",
        ),
    )
    assert silent == ""
    assert printed.index(">a &lt; b</pre>") < printed.index("<td>0.5</td>")
    assert "data:image/svg+xml" in drawn


def test_a_failing_example_or_an_unknown_command_stops_the_build():
    with pytest.raises(PluginError, match=r"page\.md failed with ZeroDivisionError"):
        EXAMPLES["run"]("page.md", ("1 / 0",))
    with pytest.raises(PluginError, match="betta cannot be typeset"):
        HOOKS["_mathml"](r"\betta")
