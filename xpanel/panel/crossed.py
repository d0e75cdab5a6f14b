"""Refusing a merge of two files' keys, which pairs every unit with every other."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable

import xarray as xr

from xpanel.errors import PanelError
from xpanel.panel.roles import Roles, as_names


def refuse_crossed(data: xr.Dataset, roles: Roles, dims: Collection[Hashable]) -> None:
    """`dims` are those of the variables that a model reads."""
    in_use = list(dict.fromkeys([*roles.keys, *dims]))
    for first, second in itertools.combinations(in_use, 2):
        if first in roles.keys and _are_one_key(data, first, second):
            thing = "period" if first == roles.time else "unit"
            raise PanelError(
                f"{first!r} and {second!r} look like one key from two sources, as xr.merge leaves "
                f"them. Every {thing} of one would be paired with every {thing} of the other. Join "
                "the sources with xp.join(first, second), which matches them."
            )


def _are_one_key(data: xr.Dataset, first: Hashable, second: Hashable) -> bool:
    if not {first, second} <= data.xindexes.keys():
        return False
    marks = {data.variables[dim].attrs.get("panel_role") for dim in (first, second)}
    is_spanned = any({first, second} <= set(each.dims) for each in data.data_vars.values())
    if marks in ({"entity"}, {"time"}):
        # A panel of pairs records both dims, and has a variable over both.
        noted = data.attrs.get(marks.pop())
        recorded = set(as_names(noted)) if isinstance(noted, str | list | tuple) else set()
        has_one = len(recorded & {first, second}) == 1 and recorded <= set(data.dims)
        return has_one or not is_spanned
    if is_spanned:
        return False
    ours, theirs = data.indexes[first], data.indexes[second]
    # Two plain counts, such as of units and of replications, overlap by chance.
    is_count = ours.dtype.kind in "iu" and len(ours) > 0 and ours.min() <= 1
    return not is_count and 2 * ours.isin(theirs).sum() > len(ours)
