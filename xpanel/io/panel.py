"""`xp.read_panel`: from a file of any format and layout to a panel."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.notes import collected_warnings
from xpanel.io import large_text
from xpanel.io.binary import read_binary
from xpanel.io.bounds import read_header
from xpanel.io.delimited import read_text, split_text
from xpanel.io.excel import read_excel
from xpanel.io.header import Table, period_columns, table_of_frame, table_of_sheet
from xpanel.io.labels import TIME_NAMES, as_text, find, fold
from xpanel.io.large_text import parse_regular
from xpanel.io.numbers import MISSING, is_number
from xpanel.io.shapes import COLUMNS_AS_UNITS, long_frame
from xpanel.io.source import Request, Sheet, locate, naming, opened, refuse_options
from xpanel.panel.build import as_panel
from xpanel.panel.calendar import Freq
from xpanel.panel.join import join_titled
from xpanel.panel.memory import within_memory
from xpanel.panel.periods import is_period
from xpanel.panel.roles import Entity, Roles, as_names

# Stands for the key that a table of periods alone, or of units alone, does not have.
_ABSENT_KEY = "<absent>"


def read_panel(
    path: str | os.PathLike[str],
    entity: Entity = None,
    time: str | Sequence[str] | None = None,
    *,
    freq: Freq = None,
    series: str | Sequence[str] | None = None,
    name: str | None = None,
    table: str | Sequence[str] | None = None,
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
        A local CSV or TSV, Excel, Stata, SPSS, R, Parquet or netCDF file, a zip that holds one, or
        a Zarr store.
    entity, time : str or list of str
        The columns of the unit and of the period, in any letter case. `entity` is a list for a 3-D
        panel, and `time` for a year beside its quarter or month. If the periods or the units are
        the header, it is the name to give them. Leave out `entity` for series that all units
        share, or `time` for traits of the units, and add these to a panel with `join`.
    freq : str or number, optional
        As in `as_panel`.
    series : str or list of str, optional
        The columns that name each row's variable. One called ``Series Code``, ``Indicator Name`` or
        the like is found by itself.
    name : str, optional
        The name of a variable that the file leaves unnamed, in place of ``value``.
    table : str or list of str, optional
        The Excel sheet, R object, file in a zip, or netCDF or Zarr group, if there are several. A
        list of them is joined, and an unnamed variable takes its table's name.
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
        Stata's and SPSS's variable labels are each variable's ``attrs["long_name"]``.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> states[["gsp", "emp"]].to_dataframe().to_csv("states.csv")
    >>> xp.read_panel("states.csv", entity="state", time="year")["gsp"].shape
    (48, 17)
    """
    if not isinstance(dayfirst, bool | None):
        raise XPanelError(f"dayfirst must be True or False, not {dayfirst!r}.")
    markers = [missing] if isinstance(missing, str | int | float) else missing
    request = Request(
        entity=tuple(map(str, as_names(entity))),
        time=tuple(map(str, as_names(time))),
        freq=freq,
        series=tuple(map(str, as_names(series))),
        name=name,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=() if markers is None else tuple(markers),
        text=as_names(text),
        allows_one_key=True,
    )
    if not isinstance(name, str | None):
        raise XPanelError(f"name is the text to call a variable by, not {name!r}.")
    if not isinstance(table, list | tuple):
        return read_one(path, replace(request, table=table))  # type: ignore[arg-type]
    if not table or name is not None or len(set(table)) < len(table):
        raise XPanelError("A list of tables names each once, and then names the variables too.")
    panels = read_tables(path, request, table)
    if request.entity and request.time and all(len(each.dims) == 1 for each in panels.values()):
        raise PanelError(f"{path}: No table has both units and periods. Check entity and time.")
    return joined(panels)


def read_tables(
    path: str | os.PathLike[str], request: Request, tables: Sequence[str]
) -> dict[str, xr.Dataset]:
    """Several tables of one file as panels, each under the title that messages give it."""
    panels = {}
    for table in map(str, tables):
        with naming(f"table {table!r}"):
            usual_name = re.sub(r"(?i)^.*/|\.(?:csv|tsv|txt|xlsx?)$", "", table)
            own = replace(request, table=table, usual_name=usual_name, among_tables=len(tables) > 1)
            panels[f"table {table!r}"] = read_one(path, own)
    return panels


def joined(panels: dict[str, xr.Dataset]) -> xr.Dataset:
    """Panels by their titles as one. Those with one key come last, as the first gives the dims."""
    in_order = sorted(panels, key=lambda title: len(panels[title].dims) == 1)
    return join_titled({title: panels[title] for title in in_order}, "outer")


class Contents(NamedTuple):
    """A long frame or a Dataset, its roles, what was skipped, and its variables' descriptions."""

    data: Any
    roles: Roles
    skipped: Sequence[str] = ()
    long_names: Mapping[str, str] = {}


def read_one(path: str | os.PathLike[str], request: Request) -> xr.Dataset:
    """One table of a file as a panel."""
    data, roles, skipped, long_names = read_data(path, request)
    with naming(path):
        if roles.entity and roles.time:
            panel = as_panel(data, roles.entity, roles.time, request.freq)
        else:
            panel = _along_one_dim(data, roles)
    for name, variable in panel.variables.items():
        column = find(str(name), long_names)
        if column and (name == column or column not in panel.variables):
            variable.attrs["long_name"] = long_names[column]
    return panel.assign_attrs(skipped="\n".join(skipped)) if skipped else panel


def _along_one_dim(frame: pd.DataFrame, roles: Roles) -> xr.Dataset:
    """A frame with one key as a Dataset that records the key's role."""
    entity, time = roles.entity or (_ABSENT_KEY,), roles.time or _ABSENT_KEY
    panel = as_panel(frame.assign(**{_ABSENT_KEY: 0}), entity, time, roles.freq)
    (data,) = xr.broadcast(panel.isel({_ABSENT_KEY: 0}, drop=True))
    data.attrs = {role: key for role, key in data.attrs.items() if key != _ABSENT_KEY}
    return data


@within_memory("Reading the file", "Keep only the columns and rows that you need.")
def read_data(path: str | os.PathLike[str], request: Request) -> Contents:
    """One table of a file, before it is put on a grid."""
    is_panel = partial(_has_panel, request=request)
    with naming(path), opened(path, request.table, is_panel) as (file, kind, part):
        if kind == "text":
            refuse_options("a text file", table=part)
            table = _table_of_text(file, request)
        elif kind in ("xlsx", "xls"):
            tests = partial(_fits, request=request), partial(_has_periods, request=request)
            sheet = read_excel(file, kind, part, *tests, is_like=partial(_is_like, request=request))
            table = table_of_sheet(sheet, request)
        else:
            data = read_binary(file, kind, part, request.encoding, request.time_name)
            if isinstance(data, xr.Dataset):
                return Contents(*_from_dataset(data, request))
            if not isinstance(data, pd.DataFrame):
                raise PanelError("This is a matrix. Save the panel as a data frame.")
            table = table_of_frame(data)
            del data  # the table has let go of its text
        return Contents(*long_frame(table, request), table.skipped, table.long_names)


def _table_of_text(file: Path, request: Request) -> Table:
    """Large text goes to pandas, from disk if it is UTF-8. The rest is read line by line."""
    if file.stat().st_size > large_text.LARGE and request.encoding is None:
        table = parse_regular(file, request)
        if table is not None:
            return table
    text = read_text(file, request.encoding)
    if len(text) > large_text.LARGE:
        table = parse_regular(text.encode(), request)
        if table is not None:
            return table
    return table_of_sheet(split_text(text, request.keys), request)


def _has_panel(path: Path, request: Request) -> bool:
    """Whether a member of a zip could be the panel that is asked for."""
    file, kind = locate(path)
    fits = partial(_fits, request=request)
    if kind in ("xlsx", "xls"):
        return fits(read_excel(file, kind, None, fits))
    return kind != "text" or fits(split_text(read_text(file, request.encoding), request.keys))


def _has_periods(sheet: Sheet, request: Request) -> bool:
    header = read_header(sheet, request)
    has_column = any(find(time, header.names) for time in request.time or ("t", "time"))
    return has_column or bool(header.periods or period_columns(header.names))


def _is_like(sheet: Sheet, chosen: Sheet, request: Request) -> bool:
    """Whether a sheet has figures by period, and shares labels with the `chosen` one."""

    def labels(rows: Iterable[list[Any]]) -> set[str]:
        texts = {as_text(cell) for row in rows for cell in row}
        return {fold(text) for text in texts if not (is_number(text) or is_period(text))}

    def of_table(each: Sheet) -> set[str]:
        """The labels in the header and in the rows of figures, and none from titles or notes."""
        header = read_header(each, request)
        body = [row for n, row in each.rows.items() if n > header.end and sum(map(is_number, row))]
        return labels([header.names, *body]) if len(body) > 1 else set()

    has_periods = _has_periods(sheet, replace(request, time=(*request.time, *TIME_NAMES)))
    everywhere = {*MISSING, *TIME_NAMES, *map(fold, request.keys)}
    return has_periods and len(of_table(sheet) & of_table(chosen) - everywhere) > 1


def _fits(sheet: Sheet, request: Request) -> bool:
    """Whether a sheet has the panel: its header has the keys, or it reads as one beyond doubt."""
    request = replace(request, found=set(), allows_one_key=False)
    names = read_header(sheet, request).names
    has_units = all(find(name, names) for name in request.for_columns(names).entity)
    if has_units and _has_periods(sheet, request):
        return True
    with collected_warnings() as notes:
        long_frame(table_of_sheet(sheet, request), replace(request, usual_name=None))
    return all(note.code != COLUMNS_AS_UNITS.code for note in notes)


def _from_dataset(data: xr.Dataset, request: Request) -> tuple[xr.Dataset, Roles]:
    """A stored Dataset as a panel, with its keys spelt as the user spells them, and its roles."""
    unused = ("series", "name", "decimal", "dayfirst", "missing", "text")
    names = [str(name) for name in (*data.variables, *data.dims)]
    request = request.for_columns(set(names))
    if not request.among_several:
        refuse_options("netCDF or Zarr", **{name: getattr(request, name) for name in unused})
    refuse_options("netCDF or Zarr", time=request.time if len(request.time) > 1 else None)
    spelt = {find(key, set(names)) or key: key for key in request.keys}
    data = data.rename({old: new for old, new in spelt.items() if old != new})
    data = as_panel(data, request.entity or None, request.time_name, request.freq)
    return data, Roles(as_names(data.attrs["entity"]), data.attrs["time"], request.freq)
