"""Running one computation over the slices of a batch, a bounded group at a time.

Every dim of the data other than the unit and the period is a batch dim. A slice is one combination
of their labels: a whole panel, such as one replication of a simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from xpanel._utils import lazy
from xpanel._utils.arrays import Array
from xpanel._utils.errors import MixedSlicesError, PanelError, message_of
from xpanel._utils.messages import listing
from xpanel._utils.notes import Note, NoteKind, subject_of, warn
from xpanel.panel.layout import Layout
from xpanel.panel.long import LongTable
from xpanel.panel.memory import FLOAT_BYTES, require_memory, within_memory
from xpanel.panel.panel import Panel

# Slices are computed together until they have this many cells.
GROUP_CELLS = 2**16

FAILED_SLICE = NoteKind(
    "failed_slice",
    "warning",
    "This slice cannot be computed and is NaN.",
    "{reason}",
)

Part = TypeVar("Part")


class NoSliceError(PanelError):
    """Every slice of a batch failed. `reason` is that of the first."""

    def __init__(self, first: str, reason: str) -> None:
        super().__init__(f"No slice can be computed. For {first}: " + reason)
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return PanelError, self.args


def shared_choice(choices: Array, subject: str) -> Any:
    """The choice, such as a lag order, that every slice of the group makes.

    If they differ, this raises `MixedSlicesError`, upon which `run_in_groups` starts again with one
    group for each choice. `subject` names the choice in that error.
    """
    if (choices != choices[0]).any():
        raise MixedSlicesError(subject, choices)
    return choices[0].item()


@within_memory("The computation")
def run_in_groups(
    panel: Panel, compute: Callable[[Panel], Part], on_own_periods: bool = False
) -> tuple[list[tuple[Array, Part]], dict[int, str]]:
    """The result for each group of slices, and why each slice without one failed.

    A group that fails is halved until the slices at fault stand alone, so every slice gets what it
    would get by itself. If none succeeds, the first error is raised. With `on_own_periods`,
    `compute` keeps to the periods of a group's windows, so that more of them fit in a group.
    """
    n_slices, n_units, n_periods = panel.shape
    errors: dict[int, str] = {}
    if isinstance(panel.source, LongTable):
        # The least that anything does is to lay out one variable and derive another.
        grid_bytes = FLOAT_BYTES * n_units * n_periods
        require_memory(2 * grid_bytes, f"Working on {panel.layout.describe_grid()}")

    if not panel.layout.batch:
        return [(panel.slices, compute(panel))], {}

    def attempt(slices: Array) -> Iterator[tuple[Array, Part]]:
        """The result for these slices, or else for each subgroup of them that has one."""
        try:
            part = compute(panel.select(slices))
        except MixedSlicesError as mixed:
            kinds = slices if mixed.kinds is None else mixed.kinds
            groups = [slices[kinds == kind] for kind in np.unique(kinds)]
        except PanelError as error:
            groups = np.array_split(slices, 2) if len(slices) > 1 else []
            errors[int(slices[0])] = message_of(error)
        else:
            for index in slices:
                errors.pop(int(index), None)
            yield slices, part
            return
        for group in groups:
            yield from attempt(group)

    size = _group_size(panel, on_own_periods)
    parts: list[tuple[Array, Part]] = []
    for start in range(0, n_slices, size):
        parts += attempt(panel.slices[start : start + size])
    if not parts:
        raise NoSliceError(panel.layout.name_slice(0), errors[0])
    return parts, errors


def _group_size(panel: Panel, on_own_periods: bool) -> int:
    """The most slices that together have `GROUP_CELLS` cells."""
    _, n_units, n_periods = panel.shape
    if panel.is_out_of_core:
        return 1
    size = GROUP_CELLS // (n_units * n_periods)
    if on_own_periods and panel.windows is not None:
        # k consecutive windows of L periods cover about L + k, so solve k (L + k) N = cells.
        length = int(np.diff(panel.windows).max()) + 1
        size = max(size, (math.isqrt(length**2 + 4 * GROUP_CELLS // n_units) - length) // 2)
    return max(1, size)


@within_memory("Joining the slices", "Select fewer slices of the batch at a time.")
def join_slices(
    parts: Sequence[tuple[Array, Mapping[str, Array]]], n_slices: int
) -> dict[str, Array]:
    """Join the groups' arrays along the batch axis. What no group fills is NaN, or False."""
    if len(parts) == 1 and len(parts[0][0]) == n_slices:
        return dict(parts[0][1])
    complete = sum(len(slices) for slices, _ in parts) == n_slices
    joined = {}
    for name in dict.fromkeys(name for _, arrays in parts for name in arrays):
        pieces = [(slices, arrays[name]) for slices, arrays in parts if name in arrays]
        if lazy.is_lazy(pieces[0][1]):
            joined[name] = lazy.join(pieces, n_slices)
            continue
        # Groups may differ in size along the other axes, as in their number of factors.
        shape = np.max([piece.shape[1:] for _, piece in pieces], axis=0).astype(int)
        dtype = pieces[0][1].dtype
        if dtype.kind == "b" or (dtype.kind in "iu" and complete):
            whole = np.zeros((n_slices, *shape), dtype)
        else:
            whole = np.full((n_slices, *shape), np.nan)
        for slices, piece in pieces:
            corner: tuple[Any, ...] = (slices, *(slice(size) for size in piece.shape[1:]))
            whole[corner] = piece
        joined[name] = whole
    return joined


def issue_warnings(layout: Layout, notes: Sequence[Sequence[Note]]) -> None:
    """Issue each kind of warning among the slices' `notes` once, naming the slices."""
    by_subject: dict[tuple[str, Any], dict[int, Note]] = {}
    for index, own in enumerate(notes):
        for note in own:
            if note.severity == "warning":
                by_subject.setdefault(subject_of(note), {})[index] = note
    for by_slice in by_subject.values():
        first, *others = by_slice
        note = by_slice[first]
        if layout.batch:
            finding = f"For {layout.name_slice(first)}: " + note.finding
            if others:
                finding += f" Likewise for {listing(map(layout.name_slice, others), len(others))}."
            note = replace(note, finding=finding, slice=layout.slice_labels(first))
        warn(note)
