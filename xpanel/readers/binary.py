"""Formats whose columns have types: Stata, SPSS, R, Parquet, netCDF and Zarr."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from xpanel.errors import import_extra
from xpanel.panel.layout import MAX_CELLS
from xpanel.readers.header import TEXT_COLUMNS
from xpanel.readers.netcdf import read_arrays
from xpanel.readers.r_data import read_r
from xpanel.readers.source import library_errors, refuse_options, require_cells
from xpanel.readers.stata_spss import read_spss, read_stata

_ARROW_TEXT = ("string", "large_string")


def read_binary(
    file: Path, kind: str, table: str | None, encoding: str | None, time: str | None = None
) -> Any:
    """A DataFrame or a Dataset; from R, perhaps a matrix. `time` names the column of periods."""
    if kind == "r":
        data = read_r(file, table, encoding)
        return _with_codes_apart(data) if isinstance(data, pd.DataFrame) else data
    if kind != "spss":
        refuse_options("this kind of file", encoding=encoding)
    if kind in ("netcdf", "zarr"):
        return read_arrays(file, kind, table)
    refuse_options("a file of one table", table=table)
    if kind == "spss":
        return read_spss(file, encoding, time)
    return read_stata(file, time) if kind == "stata" else _with_codes_apart(_read_parquet(file))


def _read_parquet(file: Path) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "io", "Reading a Parquet file")
    with library_errors("Parquet"):
        texts = [each.name for each in parquet.read_schema(file) if str(each.type) in _ARROW_TEXT]
        with parquet.ParquetFile(file, read_dictionary=texts) as opened:
            require_cells(opened.metadata.num_rows * opened.metadata.num_columns, MAX_CELLS)
            table = opened.read()
        frame = table.to_pandas(split_blocks=True)
    frame.attrs = {TEXT_COLUMNS: texts}
    # Arrow makes floats of whole numbers that have nulls, which rounds the long ones.
    for name, column in zip(table.column_names, table.columns, strict=True):
        exact = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(column.type))
        is_rounded = exact and column.null_count and list(frame.columns).count(name) == 1
        if exact and is_rounded and frame[name].abs().max() >= 2**53:
            frame[name] = exact.__from_arrow__(column)
    return frame


def _with_codes_apart(frame: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers with gaps end up as floats, so those that floats would merge become labels."""
    for place, (_, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.Int64Dtype | pd.UInt64Dtype):
            codes = column.dropna().drop_duplicates()
            if codes.astype(float).duplicated().any():
                levels = pd.Index(sorted(codes.tolist()), dtype=object)
                positions = levels.get_indexer(column.astype(object))
                frame.isetitem(place, pd.Categorical.from_codes(positions, levels))
    return frame
