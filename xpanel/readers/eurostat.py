"""Eurostat's text files, which pack the keys into one column and put flags after numbers."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import PanelError, count, listing
from xpanel.readers.header import Table, distinct_names

# No k or m, which could be multiples.
_FLAGGED = re.compile(r"(:|-?\d+(?:\.\d+)?) ?([bcdefinprsuz]{1,4}|@[A-Z])")
_PACKED = re.compile(r"([\w ]+(?:,[\w ]+)*)\\(?:time|time_period)", re.IGNORECASE)


def unpack_eurostat(table: Table) -> None:
    frame = table.frame
    if not (match := _PACKED.fullmatch(frame.columns[0])):
        return
    names = [name.strip() for name in match[1].split(",")]
    keys = frame.iloc[:, 0].astype(str).str.split(",", expand=True)
    if keys.shape[1] != len(names) or keys.isna().any(axis=None):
        line = (frame.iloc[:, 0].astype(str).str.count(",") != len(names) - 1).idxmax()
        raise PanelError(f"Line {line} does not have the {len(names)} keys {match[1]!r}.")
    flags: Counter[str] = Counter()

    def bare(cell: Any) -> Any:
        if not (isinstance(cell, str) and (flagged := _FLAGGED.fullmatch(cell))):
            return cell
        flags[flagged[2]] += 1
        return flagged[1]

    values = frame.iloc[:, 1:]
    cells = np.frompyfunc(bare, 1, 1)(values.to_numpy(object, na_value=""))
    cells = np.hstack([keys.to_numpy(object), cells])
    table.coded = {}
    table.frame = pd.DataFrame(cells, frame.index, distinct_names([*names, *values]), dtype=object)
    if flags:
        kinds = listing(f"{flag} ({count(n, 'value')})" for flag, n in flags.most_common())
        table.skipped.append(f"the flags after values: {kinds}")
