"""What every plot needs from matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

from xpanel._utils.errors import XPanelError, import_extra
from xpanel._utils.messages import show
from xpanel.advice.residual_checks import over_rejection
from xpanel.panel.calendar import Calendar
from xpanel.panel.layout import Layout
from xpanel.reporting.text import one_line
from xpanel.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
# More names than this do not fit along an axis.
MAX_NAMED_UNITS = 60
_QUIET = "<no cautions>"


def matplotlib(module: str = "") -> ModuleType:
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
        from xpanel.reporting.formats.latex import escape

        return escape(line)
    return line.replace("$", r"\$") if settings["text.parse_math"] else line


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], ncols: int = 4) -> None:
    """Add to the legend of our earlier plots on `ax`, so that overlaid fits all stay named."""
    entries = [*getattr(ax.get_legend(), "_xpanel_entries", ()), *entries]
    place: dict[str, Any] = {"loc": "best"}
    figure: Any = ax.figure.figure  # the whole figure, if `ax` is in a subfigure
    if figure.get_layout_engine() is not None:
        # Beneath the axis label it hides neither data nor a title, but something must make room.
        drop = 4.2 * matplotlib().rcParams["font.size"] / 72
        shift = matplotlib("transforms").ScaledTranslation(0, -drop, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": ncols}
        place |= {"bbox_transform": ax.transAxes + shift, "frameon": False, "borderaxespad": 0}
    # Labels are set afterwards, because matplotlib skips those that start with an underscore.
    handles = [handle for handle, _ in entries]
    made: Any = ax.legend(handles, ["-"] * len(entries), fontsize="small", **place)
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(literal(label))
    made._xpanel_entries = entries


def unflagged(record: Record) -> Record:
    """The same fit, about which `flagged` says nothing."""
    return replace(record, options=record.options | {_QUIET: True})


def flagged(title: str, record: Record) -> str:
    """A legend entry, with the reason if there is one to doubt the intervals drawn."""
    if record.options.get(_QUIET):
        return title
    if not record.converged[0]:
        return f"{title} (not converged)"
    return f"{title} (tests likely over-reject)" if over_rejection(record) else title


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def unit_name(layout: Layout, unit: Any) -> str:
    label = layout.unit_label(unit)
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(part if isinstance(part, str) else show(part) for part in parts)


def height_for_units(n_units: int) -> float:
    return max(3.2, 1.4 + 0.14 * n_units) if n_units <= MAX_NAMED_UNITS else 5.0


def blank() -> Any:
    """The handle of a legend entry that is only text."""
    return matplotlib("lines").Line2D([], [], linestyle="")


def period_ticks(ax: Axes, calendar: Calendar) -> None:
    """Numbered periods are written in full, and whole ones have no tick at 1972.5."""
    whole = not (calendar.origin % 1 or calendar.step % 1)
    locator = matplotlib("ticker").MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(locator)
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
