"""Write the table of codes in docs/notes.md from the kinds of note that the package declares."""

import importlib
import pkgutil
import re
from pathlib import Path

import xpanel
from xpanel._utils.notes import SEVERITIES, NoteKind

PAGE = Path(__file__).parents[1] / "docs" / "notes.md"
START = "<!-- .ci/list_notes.py writes the rest of this page. -->\n"
# The folders that declare notes, under the heading of their table.
SECTIONS = {
    "Fits": ("estimators", "covariance", "resampling", "results", "formula", "simulate"),
    "Doubts about a fit's tests": ("advice",),
    "Tests and tables": ("diagnostics", "reporting", "api"),
    "Panels and weights": ("panel", "transforms"),
    "Files and the command line": ("io", "cli"),
}


def declared_kinds():
    """Each kind, with the folder whose file declares it."""
    kinds = {}
    for found in pkgutil.walk_packages(xpanel.__path__, "xpanel."):
        if found.name != "xpanel.__main__":
            module = importlib.import_module(found.name)
            source = Path(module.__file__).read_text("utf-8")
            for name, value in vars(module).items():
                if isinstance(value, NoteKind) and f"\n{name} = " in source:
                    kinds[value] = found.name.split(".")[1]
    return kinds


def row(kind):
    """The finding, with the name of each of its values in italics."""
    finding = kind.finding.replace("|", r"\|").replace("*", r"\*").replace("<", "&lt;")
    finding = re.sub(r"\{(\w+)[^}]*\}", lambda field: f"*{field[1].replace('_', ' ')}*", finding)
    return f"| `{kind.code}` | {kind.severity} | {finding} |"


def page():
    kinds = declared_kinds()
    lines = [PAGE.read_text("utf-8").partition(START)[0] + START]
    for title, folders in SECTIONS.items():
        own = [kind for kind, folder in kinds.items() if folder in folders]
        own.sort(key=lambda kind: (SEVERITIES.index(kind.severity), kind.code))
        lines += [f"## {title}", "", "| Code | Severity | Finding |", "|---|---|---|"]
        lines += [*map(row, own), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
