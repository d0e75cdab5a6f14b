"""Running one computation over the slices of a batch, a bounded group at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import FormulaError, MixedSlicesError, PanelError, listing, warn
from xpanel.panel.layout import Layout
from xpanel.panel.panel import Panel

GROUP_CELLS = 2**16

Part = TypeVar("Part")


def run_in_groups(
    panel: Panel, compute: Callable[[Panel], Part]
) -> tuple[list[tuple[range, Part]], dict[int, str]]:
    """The result for each group of slices, and why each slice without one failed.

    A group that fails is halved until the slices at fault stand alone, so every slice gets what it
    would get by itself. If none succeeds, the first error is raised.
    """
    n_slices, n_units, n_periods = panel.shape
    errors: dict[int, PanelError] = {}

    def attempt(slices: range) -> Iterator[tuple[range, Part]]:
        try:
            part = compute(panel.select(slices))
        except FormulaError:
            raise
        except (PanelError, MixedSlicesError) as error:
            if len(slices) == 1:
                errors[slices.start] = error  # type: ignore[assignment]
                return
            size = 1 if isinstance(error, MixedSlicesError) else (len(slices) + 1) // 2
        else:
            yield slices, part
            return
        for start in range(0, len(slices), size):
            yield from attempt(slices[start : start + size])

    if not panel.layout.batch:
        return [(panel.slices, compute(panel))], {}
    size = max(1, GROUP_CELLS // (n_units * n_periods))
    groups = (panel.slices[start : start + size] for start in range(0, n_slices, size))
    parts = [part for group in groups for part in attempt(group)]
    if not parts:
        first = min(errors)
        raise PanelError(
            f"No slice can be computed. For {panel.layout.name_slice(first)}: {errors[first]}"
        )
    return parts, {index: str(error) for index, error in errors.items()}


def join_slices(
    parts: Sequence[tuple[range, Mapping[str, Array]]], n_slices: int
) -> dict[str, Array]:
    """Join the groups' arrays along the batch axis. What no group fills is NaN, or False."""
    if len(parts) == 1 and len(parts[0][0]) == n_slices:
        return dict(parts[0][1])
    complete = sum(len(slices) for slices, _ in parts) == n_slices
    joined = {}
    for name in dict.fromkeys(name for _, arrays in parts for name in arrays):
        pieces = [(slices, arrays[name]) for slices, arrays in parts if name in arrays]
        shape = np.max([piece.shape[1:] for _, piece in pieces], axis=0).astype(int)
        dtype = pieces[0][1].dtype
        if dtype.kind == "b" or (dtype.kind in "iu" and complete):
            whole = np.zeros((n_slices, *shape), dtype)
        else:
            whole = np.full((n_slices, *shape), np.nan)
        for slices, piece in pieces:
            whole[(slice(slices.start, slices.stop), *map(slice, piece.shape[1:]))] = piece
        joined[name] = whole
    return joined


def issue_warnings(layout: Layout, warnings: Sequence[Mapping[str, str]]) -> None:
    """Warn once for each topic that any slice has a message on, naming the slices."""
    topics: dict[str, list[int]] = {}
    for index, messages in enumerate(warnings):
        for topic in messages:
            topics.setdefault(topic, []).append(index)
    for topic, (first, *others) in topics.items():
        message = warnings[first][topic]
        if layout.batch:
            message = f"For {layout.name_slice(first)}: {message}"
        if others:
            message += f" Likewise for {listing(map(layout.name_slice, others), len(others))}."
        warn(message)
