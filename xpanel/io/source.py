"""A file to be read: its format, the limits on its size, and what the user said about it."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from xpanel._utils.errors import PanelError, XPanelError, message_of
from xpanel._utils.messages import listing, message, option, show, suggest
from xpanel._utils.notes import collected_warnings
from xpanel.io.labels import as_text, find, fold
from xpanel.panel.calendar import Freq

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
# Binary formats are read as whole arrays, which cost far less than cells of text.
MAX_BINARY_BYTES = 8_000_000_000
# How far down a header is looked for.
HEAD_ROWS = 200

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "stata",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"$FL2": "spss",
    b"$FL3": "spss",
}
_SUFFIXES = {".dta": "stata", ".rds": "r", ".rdata": "r", ".rda": "r", ".parquet": "parquet"}
# Members of a zip that are never data, and those whose names suggest that they only describe it.
_DOCUMENT = re.compile(r"(?:^|/)(?:__MACOSX/|\.\w)|\.(?:pdf|md|json|html?|docx?)$", re.IGNORECASE)
_CODEBOOK = re.compile(
    r"(?:^|/)(?:metadata_|readme|licen[cs]e)|(?:codes|elements|flags|metadata)\.\w+$", re.IGNORECASE
)
_FORMATS = "CSV or TSV, Excel, Stata, SPSS, R, Parquet, netCDF or Zarr"


class SeveralTablesError(PanelError):
    """Any of a file's `tables` could be meant, and none was chosen."""

    def __init__(self, text: str, tables: Collection[str] = ()) -> None:
        super().__init__(text)
        self.tables = tuple(tables)


def locate(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """A local file and its kind. Content decides before the name, as exports often mislabel it."""
    if not isinstance(path, str | os.PathLike):
        raise XPanelError(
            f"Expected the path of a file, not {type(path).__name__}. For data in memory, use "
            "xp.as_panel."
        )
    if re.match(r"[A-Za-z][\w+]+://", os.fspath(path)):
        raise XPanelError(f"Only local files are read. Download {os.fspath(path)} first.")
    file = Path(path).expanduser()
    if file.is_dir():
        if any((file / name).exists() for name in ("zarr.json", ".zgroup")):
            return file, "zarr"
        raise PanelError(f"This is a folder, and no Zarr store. Name a file: {_FORMATS}.")
    if file.exists() and not file.is_file():
        raise PanelError("This is a pipe or a device. Save the data to a file first.")
    with file.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise PanelError("The file is empty.")
    marked = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    kind = next(marked, _SUFFIXES.get(file.suffix.lower(), "text"))
    size = file.stat().st_size
    if kind == "xlsx":
        with library_errors("an Excel workbook"), zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if "xl/workbook.xml" not in archive.namelist():
                return file, "zip"
    if kind != "netcdf":
        require_bytes(size, MAX_BYTES if kind in ("text", "xlsx", "xls") else MAX_BINARY_BYTES)
    return file, kind


@contextmanager
def opened(
    path: str | os.PathLike[str], table: str | None, is_data: Callable[[Path], bool]
) -> Iterator[tuple[Path, str, str | None]]:
    """A file, its kind and its `table`. From a zip it is the data file, which `table` may name.

    A member that is named like a codebook is passed over only if `is_data` denies it.
    """
    file, kind = locate(path)
    if kind != "zip":
        yield file, kind, table
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with library_errors("a zip archive"), zipfile.ZipFile(file) as archive:
            members = {each.filename: each for each in archive.infolist() if not each.is_dir()}
            if "mimetype" in members or "[Content_Types].xml" in members:
                raise PanelError(f"This document is no .xlsx. Save it as {_FORMATS}.")

            def may_be_data(name: str) -> bool:
                if _DOCUMENT.search(name):
                    return False
                if not _CODEBOOK.search(name):
                    return True
                copy = _unpacked(archive, members[name], folder)
                return holds(lambda: is_data(copy))

            is_member = table is not None and find(table, members) is not None
            data = [] if is_member else list(filter(may_be_data, members)) or list(members)
            # If `table` is no member of the zip, it is a sheet of the only data file.
            is_sheet = table is not None and len(data) == 1
            member = members[choose_table(members, None if is_sheet else table, data)]
            copy = _unpacked(archive, member, folder)
        copy, kind = locate(copy)
        if kind == "zip":
            raise PanelError("This archive holds another. Unpack it first.")
        yield copy, kind, table if is_sheet else None


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: str) -> Path:
    """A copy of a member in `folder`, under a name that the archive cannot choose."""
    suffix = re.sub(r"[^\w.]", "", Path(member.filename).suffix)
    require_bytes(member.file_size, MAX_BINARY_BYTES if suffix.lower() in _SUFFIXES else MAX_BYTES)
    copy = Path(folder) / f"member{suffix}"
    with archive.open(member) as packed, copy.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
    return copy


def holds(trial: Callable[[], bool]) -> bool:
    """The answer of a trial reading: false if it is refused. Its warnings are not issued."""
    with collected_warnings():
        try:
            return trial()
        except SeveralTablesError:
            return True
        except XPanelError:
            return False


def require_bytes(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise _too_large(f"{limit // 10**6:,} MB")


def require_cells(cells: int, limit: int | None = None) -> None:
    limit = limit or MAX_CELLS
    if cells > limit:
        raise _too_large(f"{limit:,} cells")


def _too_large(limit: str) -> PanelError:
    return PanelError(
        f"The data exceed the limit of {limit} for this kind of file. Keep only the columns that "
        "you need, or store them as netCDF or Zarr."
    )


def choose_table(names: Collection[str], table: str | None, fitting: Collection[str]) -> str:
    """The sheet or object that was asked for, or else the only one that could be meant."""
    if table is not None:
        name = find(str(table), names)
        if name is None:
            raise PanelError(option(table=table) + f" is not in the file. {suggest(table, names)}")
        return name
    if not fitting:
        raise PanelError("The file holds no table.")
    if len(fitting) > 1:
        raise SeveralTablesError(
            message(
                "The file holds several tables: {tables}. Choose one, as in {choice}.",
                tables=listing(map(show, fitting), limit=30),
                choice=option(table=next(iter(fitting))),
            ),
            tables=fitting,
        )
    return next(iter(fitting))


def refuse_options(kind: str, **options: object) -> None:
    """Raise if any of these options was given, since none applies to this `kind` of file."""
    for name, value in options.items():
        if value is not None and value != ():
            raise XPanelError(option(**{name: value}) + f" does not apply to {kind}. Leave it out.")


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn whatever another library raises about a damaged file into a `PanelError`."""
    try:
        yield
    except (XPanelError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise PanelError(
            f"This cannot be read as {kind}; it may be damaged, cut short or protected by a "
            f"password ({str(error)[:200] or type(error).__name__})."
        ) from error


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Start each error about a file's content with the file's name."""
    try:
        yield
    except PanelError as error:
        # The same error goes on, so that it keeps its class and its attributes.
        error.args = (f"{path}: " + message_of(error),)
        raise


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, by their number in the file. An empty cell is ``""``.

    `delimiter` is empty for a spreadsheet, whose cells may also be numbers and dates.
    """

    rows: dict[int, list[Any]]
    delimiter: str = ""

    @property
    def row_word(self) -> str:
        return "line" if self.delimiter else "row"

    def describe(self, number: int) -> str:
        return describe_row(self.row_word, number, self.rows[number])


def describe_row(row_word: str, number: int, cells: Iterable[Any]) -> str:
    """A row as messages cite it: ``line 7: Source, World Bank``."""
    text = ", ".join(as_text(cell) for cell in cells if not (pd.isna(cell) or cell == ""))
    return f"{row_word} {number}: {text[:100]}"


def filled(row: list[Any]) -> list[Any]:
    """The cells of a row that are not empty."""
    return [cell for cell in row if cell != ""]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_panel`, and those that only its callers inside xpanel set.

    Attributes
    ----------
    needed
        The variables that a formula uses, if known. A fault in any other is then no error.
    usual_name
        The name for an unnamed variable. Unlike `name`, it does not require that there is one.
    among_several
        The names of keys serve several files, of which each has only some.
    found
        Gathers the names that some file has, so that the caller can refuse the rest.
    among_tables
        The table is one of a list from the same file, to whose units its own will be matched.
    allows_one_key
        A table of periods alone, or of units alone, is read too.
    """

    entity: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    freq: Freq = None
    series: tuple[str, ...] = ()
    name: str | None = None
    table: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: tuple[Any, ...] = ()
    text: tuple[str, ...] = ()
    needed: Collection[str] | None = None
    usual_name: str | None = None
    among_several: bool = False
    found: set[str] = field(default_factory=set)
    among_tables: bool = False
    allows_one_key: bool = False

    @property
    def keys(self) -> list[str]:
        return [*self.entity, *self.time, *self.series]

    @property
    def time_name(self) -> str | None:
        return self.time[0] if self.time else None

    def for_columns(self, columns: Collection[str]) -> Request:
        """The request for one of several files: with those of the names that it has."""
        if not self.among_several:
            return self

        def present(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in names if find(name, columns))

        self.found.update(present((*self.keys, *self.text)))
        return replace(
            self,
            entity=present(self.entity) or self.entity[:1],
            time=present(self.time) or self.time[:1],
            series=present(self.series),
        )

    def needs(self, name: str) -> bool:
        """Whether a fault in this column matters. One called ``value`` may yet be renamed."""
        if self.needed is None or self.is_in_formula(name):
            return True
        return bool(self.name or self.usual_name) and "value" in fold(name)

    def is_in_formula(self, name: str) -> bool:
        return fold(name) in map(fold, self.needed or ())

    def keeps_as_text(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)
