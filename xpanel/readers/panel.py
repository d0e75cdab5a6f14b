"""`xp.read_panel`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from xpanel.errors import PanelError, XPanelError
from xpanel.panel.build import as_panel
from xpanel.panel.calendar import Freq
from xpanel.panel.roles import Entity, Roles, as_names
from xpanel.readers.binary import read_binary
from xpanel.readers.delimited import read_text, split_text
from xpanel.readers.excel import read_excel
from xpanel.readers.header import find_header, table_of_frame, table_of_sheet
from xpanel.readers.names import as_text, find
from xpanel.readers.period_columns import period_columns
from xpanel.readers.request import Request
from xpanel.readers.shapes import long_frame
from xpanel.readers.sheet import Sheet
from xpanel.readers.source import locate, naming, refuse_options


def read_panel(
    path: str | os.PathLike[str],
    entity: Entity = None,
    time: str | None = None,
    *,
    freq: Freq = None,
    series: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Read a panel from a file, long or wide.

    What the file leaves in doubt is an error or a warning that names the option that settles it.

    Parameters
    ----------
    path : str or Path
        A local CSV or TSV, Excel, Stata, R, Parquet or netCDF file, or a Zarr store.
    entity, time : str
        The columns of the unit (or a list of two) and of the period, in any letter case. In a wide
        file, whose periods are columns, `time` is the name to give them.
    freq : str or number, optional
        As in `as_panel`.
    series : str, optional
        In a wide file, the column that names each row's variable. One called ``Series Code``,
        ``Indicator Name`` or the like is found by itself.
    table : str, optional
        The Excel sheet, R object, or netCDF or Zarr group, if there are several.
    encoding : str, optional
        For text that has no byte-order mark and is not UTF-8, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers do not show it. The other mark groups thousands.
    dayfirst : bool, optional
        Whether ``01/02/1990`` is in February, if the other dates do not show it.
    missing : str, number or list, optional
        Further values of variables that mean no data, such as ``"-"`` or ``-999``.
    text : str or list of str, optional
        Columns to keep as labels, just as they are written.

    Returns
    -------
    Dataset
        As from `as_panel`. ``attrs["skipped"]`` lists any titles and notes that were left out.
    """
    if not isinstance(dayfirst, bool | None):
        raise XPanelError(f"dayfirst must be True or False, not {dayfirst!r}.")
    markers = [missing] if isinstance(missing, str | int | float) else missing
    request = Request(
        entity=tuple(map(str, as_names(entity))),
        time=None if time is None else str(time),
        freq=freq,
        series=series,
        table=table,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=() if markers is None else tuple(markers),
        text=as_names(text),
    )
    data, roles, skipped = read_data(path, request)
    with naming(path):
        panel = as_panel(data, roles.entity, roles.time, freq)
    return panel.assign_attrs(skipped="\n".join(skipped)) if skipped else panel


def read_data(path: str | os.PathLike[str], request: Request) -> tuple[Any, Roles, list[str]]:
    """A long frame or a Dataset, its roles, and what was skipped."""
    with naming(path):
        file, kind = locate(path)
        if kind == "text":
            refuse_options("a text file", table=request.table)
            sheet = split_text(read_text(file, request.encoding), request.keys)
            table = table_of_sheet(sheet, request.keys)
        elif kind in ("xlsx", "xls"):
            sheet = read_excel(file, kind, request.table, lambda head: _fits(head, request))
            table = table_of_sheet(sheet, request.keys)
        else:
            data = read_binary(file, kind, request.table, request.encoding)
            if isinstance(data, xr.Dataset):
                return *_from_dataset(data, request), []
            if not isinstance(data, pd.DataFrame):
                raise PanelError("This is a matrix. Save the panel as a data frame.")
            table = table_of_frame(data)
        return *long_frame(table, request), table.skipped


def _fits(sheet: Sheet, request: Request) -> bool:
    """Whether a sheet's header is that of the panel, and not of notes about it."""
    if not sheet.rows:
        return False
    names = [as_text(cell) for cell in sheet.rows[find_header(sheet, request.keys)]]
    times = [request.time] if request.time else ["t", "time"]
    timed = any(find(time, names) for time in times) or period_columns(names)
    return bool(timed) and all(find(name, names) for name in request.entity)


def _from_dataset(data: xr.Dataset, request: Request) -> tuple[xr.Dataset, Roles]:
    unused = ("series", "decimal", "dayfirst", "missing", "text")
    refuse_options("netCDF or Zarr", **{name: getattr(request, name) for name in unused})
    names = [str(name) for name in (*data.variables, *data.dims)]
    spelt = {find(key, set(names)) or key: key for key in request.keys}
    data = data.rename({old: new for old, new in spelt.items() if old != new})
    data = as_panel(data, request.entity or None, request.time, request.freq)
    return data, Roles(as_names(data.attrs["entity"]), data.attrs["time"], request.freq)
