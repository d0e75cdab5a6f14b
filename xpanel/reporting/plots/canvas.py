"""What every plot needs from matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from xpanel._utils.errors import XPanelError, import_extra
from xpanel._utils.messages import show
from xpanel.advice.residual_checks import over_rejection
from xpanel.panel.calendar import Calendar
from xpanel.panel.layout import Layout
from xpanel.reporting.formats.latex import escape
from xpanel.reporting.text import one_line
from xpanel.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend's handle, which is any artist or a tuple of them, and its label.
Entry = tuple[Any, str]

# The style of a reference line, such as zero.
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
# More names than this do not fit along an axis.
MAX_NAMED_UNITS = 60
_CAUTION_WIDTH = 80  # characters
_LEGEND_DROP = 4.2  # font sizes below the axes, which clears the tick labels and the axis label


def matplotlib(module: str = "") -> ModuleType:
    """matplotlib or one of its modules, or an error that says how to install it."""
    import_extra("matplotlib", "plot", "Plotting")
    return import_extra(f"matplotlib.{module}".rstrip("."), "plot", "Plotting")


def axes(ax: Axes | None, height: float = 4.4) -> Axes:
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
        return escape(line)
    return line.replace("$", r"\$") if settings["text.parse_math"] else line


def legend(
    ax: Axes, entries: Sequence[Entry], ncols: int = 4, cautions: Sequence[tuple[str, str]] = ()
) -> None:
    """Add to the legend of our earlier plots on `ax`, so that overlaid fits all stay named.

    `cautions` are pairs of a fit's title and its `caution`. They become the legend's heading.
    """
    earlier = ax.get_legend()
    entries = [*getattr(earlier, "_xpanel_entries", ()), *entries]
    cautions = [*getattr(earlier, "_xpanel_cautions", ()), *cautions]
    # Labels are set afterwards, because matplotlib skips those that start with an underscore.
    handles = [handle for handle, _ in entries]
    made: Any = ax.legend(
        handles,
        ["-"] * len(entries),
        fontsize="small",
        title=_caution_lines(cautions),
        title_fontsize="small",
        **_legend_place(ax, ncols),
    )
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(literal(label))
    made._xpanel_entries, made._xpanel_cautions = entries, cautions


def _legend_place(ax: Axes, ncols: int) -> dict[str, Any]:
    """Beneath the axes, where it hides nothing, if the figure has a layout that makes room."""
    figure: Any = ax.figure.figure  # the whole figure, if `ax` is in a subfigure
    if figure.get_layout_engine() is None:
        return {"loc": "best"}
    inches = _LEGEND_DROP * matplotlib().rcParams["font.size"] / 72
    shift = matplotlib("transforms").ScaledTranslation(0, -inches, figure.dpi_scale_trans)
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + shift,
        "ncols": ncols,
        "frameon": False,
        "borderaxespad": 0,
    }


def caution(record: Record) -> str:
    """In brief, the gravest reason to doubt a single fit's intervals. Empty if there is none."""
    if not record.converged[0]:
        return "The fit did not converge."
    note = over_rejection(record)
    return "" if note is None else note.brief


def _caution_lines(cautions: Sequence[tuple[str, str]]) -> str:
    """Each distinct caution once, after the titles of the fits that it is about."""
    titles_by_text: dict[str, dict[str, None]] = {}
    for title, text in cautions:
        if text:
            titles_by_text.setdefault(text, {})[title] = None
    lines = []
    for text, titles in titles_by_text.items():
        lines += textwrap.wrap(", ".join(titles) + ": " + text, _CAUTION_WIDTH)
    return "\n".join(map(literal, lines))


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def unit_name(layout: Layout, unit: Any) -> str:
    """A unit's label without quotation marks."""
    label = layout.unit_label(unit)
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(part if isinstance(part, str) else show(part) for part in parts)


def height_for_units(n_units: int) -> float:
    """The height in inches of a figure with a row for each unit."""
    if n_units > MAX_NAMED_UNITS:
        return 5.0
    return max(3.2, 1.4 + 0.14 * n_units)


def blank() -> Any:
    """The handle of a legend entry that is only text."""
    return matplotlib("lines").Line2D([], [], linestyle="")


def period_ticks(ax: Axes, calendar: Calendar) -> None:
    """Numbered periods are written in full, and whole ones have no tick at 1972.5."""
    whole = not (calendar.origin % 1 or calendar.step % 1)
    locator = matplotlib("ticker").MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(locator)
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
