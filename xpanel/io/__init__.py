"""Panels and spatial weights from the user's files.

`read_panel` works in four steps:

1. `source` finds the file and its format.
2. A reader gives its cells: `delimited`, `large_text`, `excel` or `binary`. A Dataset from `netcdf`
   needs no further step.
3. `bounds` finds the header and the end of the data, and `header` makes the cells a `Table`.
4. `shapes` recognises the layout, long or wide, and builds a frame with one row for each unit and
   period. It calls on `rows` to leave out notes and totals, on `keys` for the units and periods,
   and on `variables` and `numbers` for the values.

A file can often be read in two ways. The readers then either refuse it or warn of the way that they
chose, and name the option that settles the matter.
"""

from xpanel.io.panel import read_panel
from xpanel.io.weights import read_weights

__all__ = ["read_panel", "read_weights"]
