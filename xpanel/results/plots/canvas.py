"""What every plot needs from matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from xpanel.errors import XPanelError, import_extra, show
from xpanel.panel.layout import Layout
from xpanel.results.record import Record
from xpanel.results.text import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
# More names than this do not fit along an axis.
MAX_NAMED_UNITS = 60


def matplotlib(module: str = "") -> ModuleType:
    import_extra("matplotlib", "plot", "Plotting")
    return import_extra(f"matplotlib.{module}".rstrip("."), "plot", "Plotting")


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """The user's axes as they are, or new ones."""
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, matplotlib("axes").Axes):
        raise XPanelError(f"ax is one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib draws as it is, and not as mathematics."""
    settings, line = matplotlib().rcParams, one_line(str(text))
    if settings["text.usetex"]:
        from xpanel.results.tables.latex import escape

        return escape(line)
    return line.replace("$", r"\$") if settings["text.parse_math"] else line


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    # Labels are set afterwards, because matplotlib skips those that start with an underscore.
    options = {"frameon": False, "fontsize": "small"} | options
    made = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(literal(label))


def legend_above(ax: Axes, entries: Sequence[tuple[Any, str]], ncols: int = 4) -> None:
    """Where it can hide no data."""
    legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=ncols, borderaxespad=0.2)


def flagged(title: str, record: Record) -> str:
    return title if record.arrays["converged"][0] else f"{title} (not converged)"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def unit_name(layout: Layout, unit: int) -> str:
    label = layout.unit_label(unit)
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(part if isinstance(part, str) else show(part) for part in parts)


def height_for_units(n_units: int) -> float:
    return max(3.0, 1.2 + 0.14 * n_units) if n_units <= MAX_NAMED_UNITS else 5.0
