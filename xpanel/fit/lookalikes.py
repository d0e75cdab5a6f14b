"""The process behind a fit, for `xp.simulate.like` and `Result.trial`."""

from __future__ import annotations

from collections.abc import Collection

from xpanel.errors import PanelError, require_choice, warn
from xpanel.fit.record import Record
from xpanel.fit.refit import Context, stored_design
from xpanel.lazy import needs_memory
from xpanel.resampling.lookalike import WORLDS, LookAlikes
from xpanel.spelling import option

BLOCK_CELLS, MOST_IN_A_BLOCK = 500_000, 100


def look_alikes(
    record: Record, context: Context, world: str, subject: str, held: Collection[str] = ()
) -> LookAlikes:
    """Panels in which the estimates of a single fit are the truth."""
    require_choice("world", world, WORLDS)
    record.require_single(subject)
    require_resamplable(record, subject)
    design = stored_design(record, context)
    timed = any(named.effect.is_by_period for named in design.effects)
    if world == "swap" and not (timed or design.spec.csa or design.spec.factors):
        warn(
            f"{option(world='swap')} keeps the errors' common path the same in every panel, "
            f"so it says little about a model without time effects. Use {option(world='mimic')}."
        )
    return LookAlikes(design, dict(zip(record.terms, record.params[0], strict=True)), world, held)


def require_resamplable(record: Record, subject: str) -> None:
    record.require_unweighted(subject, ", or judge the weighted fit by result.check()")
    if record.chunked == "units":
        raise needs_memory(subject)
    if any("exact fit" in said["warnings"] for said in record.slices):
        raise PanelError("The model fits exactly, so there is nothing to resample.")


def block_size(record: Record) -> int:
    """How many panels to draw and fit at once."""
    layout = record.layout
    return min(BLOCK_CELLS // (layout.n_units * layout.calendar.size), MOST_IN_A_BLOCK)
