"""A frame whose index is (unit, period), as linearmodels and plm have it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from xpanel.errors import PanelError
from xpanel.panel.roles import TIME_LIKE, Entity, choose_roles
from xpanel.spelling import option

_ROLES = ("entity", "time")


def roles_from_index(data: Any, entity: Entity, time: str | None) -> tuple[Any, Entity, str | None]:
    """The data and their roles, taken from an index of two levels if nothing else gives them."""
    if not isinstance(data, pd.DataFrame) or data.index.nlevels != 2:
        return data, entity, time
    given = list(data.index.names)
    named = [name for name in given if name is not None]
    try:
        choose_roles([*named, *data.columns], entity, time, None, dims=given * (len(named) == 2))
    except PanelError:
        pass
    else:
        return data, entity, time

    names = [role if name is None else name for name, role in zip(given, _ROLES, strict=True)]
    is_clear = len(set(names)) == 2 and all(isinstance(name, str) for name in names)
    is_clear &= not (set(names) - set(named)) & set(data.columns)
    if not is_clear or entity not in (None, names[0], (names[0],)) or time not in (None, names[1]):
        return data, entity, time
    first, second = (
        _evidence_of_time(name, level) for name, level in zip(given, data.index.levels, strict=True)
    )
    if first > second and len(named) == 2:
        return data, names[1], names[0]
    if first > second:
        raise PanelError(
            "The index is read as (unit, period), but its first level looks like periods. Swap "
            "the levels with data.swaplevel(), or name them with data.rename_axis([...]) and pass "
            f"the names, as in {option(entity='country', time='year')}."
        )
    return data.rename_axis(index=names), names[0], names[1]


def _evidence_of_time(name: Any, labels: pd.Index) -> int:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or str(name).lower() in TIME_LIKE:
        return 3
    if labels.dtype.kind not in "iuf":
        starts_with_year = labels.astype(str).str.match(r"(1[5-9]|20)\d\d").all()
        return 2 if starts_with_year else 0
    return 2 if labels.min() >= 1_500 and labels.max() <= 2_500 else 1
