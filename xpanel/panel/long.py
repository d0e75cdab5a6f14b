"""A long data frame, checked and indexed by unit and period.

Keys are turned into integer codes once, and each column is then scattered onto the grid without a
pivot. Where keys repeat, the functions at the end find the columns that tell the rows apart, so
that the error can name them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, listing, message, option, show
from xpanel.panel.calendar import Calendar, read_calendar
from xpanel.panel.layout import require_modest_grid
from xpanel.panel.periods import Freq, is_period
from xpanel.panel.roles import Entity, choose_roles

# What a column that holds a part of the year may be called, and what its values may look like.
_PARTS_OF_A_YEAR = {
    "half": r"half(?: ?year)?|semest(?:er|re)|sem",
    "quarter": r"q|[fc]?qtr|quart(?:er|al)s?|trim(?:estre)?|季度",
    "month": r"m|mo|mon|mth|months?|monat|mois|mes|月份?",
    "week": r"wk|weeks?",
    "day": r"days?",
}
_PART = re.compile(
    r"[QH]0?[1-4]|M[01]?\d|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.IGNORECASE
)
# A column's kind is judged by this many rows.
_SAMPLE_ROWS = 1_000
# `separating_columns` names at most so many, and none if a smaller share of the rows repeat,
# in so few sets that a measured variable may tell them all apart by chance.
_MOST_COLUMNS = 6
_LEAST_REPEATED_SHARE = 0.25
_FEWEST_SETS = 5
# A key has at most so many values for each row of the largest set of repeats; fewer if numeric.
_MOST_LEVELS_PER_REPEAT = 10
_MOST_NUMBERS_PER_REPEAT = 2


class LongTable:
    """A frame with one row for each unit and period.

    Attributes
    ----------
    frame : DataFrame
        With the keys as columns, and without blank rows.
    roles : Roles
    levels : dict of Index
        The sorted labels of each key.
    codes : dict of ``(row,)``
        For each key, each row's position among its `levels`.
    calendar : Calendar
    """

    def __init__(self, data: Any, entity: Entity, time: str | None, freq: Freq) -> None:
        frame, index_names = _flat_frame(data)
        self.roles = choose_roles(list(frame.columns), entity, time, freq, dims=index_names)
        self.frame = _without_keyless_rows(frame, self.roles.keys)
        self.codes: dict[str, Array] = {}
        self.levels: dict[str, pd.Index] = {}
        self._dims: dict[Hashable, tuple[str, ...]] = {}
        self._labels: dict[Hashable, tuple[Array, Any]] = {}
        self._flat: dict[tuple[str, ...], Array] = {}
        for key in self.roles.entity:
            codes, self.levels[key] = sorted_codes(self.frame[key], key)
            self.codes[key] = codes.astype(np.int32)
        self.calendar = self._index_periods()
        self._require_unique_keys()

    @property
    def names(self) -> list[Hashable]:
        """The columns other than the keys."""
        return [name for name in self.frame.columns if name not in self.roles.keys]

    @cached_property
    def present(self) -> Array:
        """Rows with any value: one with none means the same as an absent row."""
        present = np.zeros(len(self.frame), bool)
        # Objects are slow to check, and come last in the hope that the others settle it.
        for name in sorted(self.names, key=lambda name: self.frame[name].dtype.kind == "O"):
            if not present.all():
                present |= self.frame[name].notna().to_numpy()
        return present

    @cached_property
    def units(self) -> tuple[Array, Array]:
        """The combinations of the unit's keys that occur, and each row's place among them."""
        flat = self.flat_codes(self.roles.entity)
        if len(self.roles.entity) == 1:
            return np.arange(len(self.levels[self.roles.entity[0]])), flat
        codes, units = sorted_codes(flat, "unit")
        return units.to_numpy(), codes

    @cached_property
    def places(self) -> Array:
        """Each row's cell in the flattened grid of units by periods."""
        periods = self.calendar.positions[self.codes[self.roles.time]]
        return self.units[1] * np.int64(self.calendar.size) + periods

    @cached_property
    def fills_the_grid(self) -> bool:
        """Whether the rows are all the cells, in order."""
        is_complete = len(self.frame) == len(self.units[0]) * self.calendar.size
        return is_complete and bool((self.places[1:] > self.places[:-1]).all())

    def column(self, name: Hashable) -> tuple[Array, dict[str, Any]]:
        """A column's values, and the attrs that keep a categorical's order."""
        series = self.frame[name]
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series.to_numpy(object, na_value=np.nan), {"levels": list(series.cat.categories)}
        if series.dtype.kind in "biuf" and not isinstance(series.dtype, np.dtype):
            return series.to_numpy(_float_like(series.dtype), na_value=np.nan), {}
        if series.dtype.kind in "biufcmM" and isinstance(series.dtype, np.dtype):
            return series.to_numpy(), {}
        if pd.api.types.infer_dtype(series) == "string":
            codes, labels = self._coded(name)  # each distinct label is made only once
            if series.dtype == object and codes.min() >= 0:
                return series.to_numpy(), {}
            return np.append(np.asarray(labels, object), np.nan)[codes], {}
        return series.to_numpy(object, na_value=np.nan), {}

    def dims_of(self, name: Hashable) -> tuple[str, ...]:
        """The keys over which a column varies. A key is dropped only on evidence."""
        if name not in self._dims:
            dims = self.roles.keys
            is_number = self.frame[name].dtype.kind in "biuf"
            values = self.column(name)[0] if is_number else self._coded(name)[0]
            rows = slice(None) if self.present.all() else self.present
            for key in reversed(self.roles.keys):
                rest = tuple(dim for dim in dims if dim != key)
                if rest and _constant_within(values[rows], self.flat_codes(rest)[rows]):
                    dims = rest
            self._dims[name] = dims
        return self._dims[name]

    def flat_codes(self, keys: tuple[str, ...]) -> Array:
        """Each row's position among all combinations of the levels of `keys`."""
        if keys not in self._flat:
            flat = self.codes[keys[-1]]
            if len(keys) > 1:
                flat = self.flat_codes(keys[:-1]) * np.int64(len(self.levels[keys[-1]])) + flat
            self._flat[keys] = flat
        return self._flat[keys]

    def gridded(self, values: Array, dims: tuple[str, ...], attrs: dict[str, Any]) -> xr.Variable:
        """A column's `values` as a variable over `dims`, missing where there is no row."""
        shape = [len(self.levels[dim]) for dim in dims]
        require_modest_grid(shape, self.roles)
        rows = slice(None) if self.present.all() else self.present
        return xr.Variable(dims, scatter(values[rows], self.flat_codes(dims)[rows], shape), attrs)

    def _coded(self, name: Hashable) -> tuple[Array, Any]:
        """`factorized` for a column, worked out once."""
        if name not in self._labels:
            series = self.frame[name]
            codes, labels = factorized(
                series.to_numpy() if series.dtype == object else series, name
            )
            self._labels[name] = codes.astype(np.int32), labels
        return self._labels[name]

    def _index_periods(self) -> Calendar:
        """Set the codes and levels of the time key, in calendar order, and give its calendar."""
        time = self.roles.time
        codes, labels = sorted_codes(self.frame[time], time)
        calendar = read_calendar(labels, time, self.roles.freq)
        # Several labels may fall in one period; the first stands for it.
        positions, first, merged = np.unique(
            calendar.positions, return_index=True, return_inverse=True
        )
        is_sorted = np.array_equal(merged, np.arange(len(merged)))
        self.codes[time] = (codes if is_sorted else merged[codes]).astype(np.int32)
        self.levels[time] = labels[first]
        return Calendar(labels[first], positions, calendar.unit, calendar.origin, calendar.step)

    def _require_unique_keys(self) -> None:
        """Refuse rows that share a unit and a period, with advice that fits the cause."""
        keys = self.roles.keys
        flat = self.flat_codes(keys)
        if _are_distinct(flat):
            return
        rows = self.frame[pd.Index(flat).duplicated(keep=False)]
        repeated = rows[list(keys)].drop_duplicates()
        advice = "Remove or combine the repeated rows."
        if rows.astype(str).duplicated().sum() == len(rows) - len(repeated):
            advice = "The rows are exact copies: remove them with data.drop_duplicates()."
        else:
            columns = separating_columns(self.frame[list(keys)], self.frame[self.names])
            if columns:
                advice = self._advice_on(columns)
        shown = map(show, repeated.itertuples(index=False, name=None))
        raise PanelError(
            f"Duplicate keys: {len(rows):,} rows share their ({', '.join(keys)}) with another: "
            f"{listing(shown, len(repeated), limit=5)}. " + advice
        )

    def _advice_on(self, columns: list[Hashable]) -> str:
        """What to do when the `columns` tell apart rows that share a unit and a period."""
        finding = f"{listing(map(show, columns))} tells them apart"
        dates = [name for name in columns if holds_dates(self.frame[name])]
        if dates:
            return f"{finding}. For the period, pass " + option(time=dates[0]) + "."
        parts = [name for name in columns if divides_years(self.frame[name])]
        if parts:
            return finding + message(
                ". Make one period of {year!r} and {part!r}, such as '1990Q1', and pass that as "
                "{time=}.",
                year=self.roles.time,
                part=parts[0],
            )
        return finding + message(
            ", so it may be a missing dim. If each value is a unit of its own, pass {entity}. "
            "Otherwise keep one value, or pivot the values to columns.",
            entity=option(entity=[*self.roles.entity, *columns]),
        )


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or polars frame. polars is not imported to find out."""
    kind = type(data)
    return isinstance(data, pd.DataFrame) or (
        kind.__module__.startswith("polars") and kind.__name__.endswith("Frame")
    )


def sorted_codes(values: Any, name: Hashable) -> tuple[Array, pd.Index]:
    """Codes (-1 if missing) and the distinct values in an order that ignores the order of rows."""
    codes, levels = factorized(values, name)
    try:
        order = np.asarray(levels.argsort())
    except TypeError:
        order = np.argsort([str(level) for level in levels])
    levels = levels[order]
    if isinstance(levels.dtype, pd.CategoricalDtype) or hasattr(levels.dtype, "numpy_dtype"):
        levels = list(levels)
    if (np.diff(order) != 1).any():
        codes = np.append(np.argsort(order), -1)[codes]
    return codes, pd.Index(levels, tupleize_cols=False)


def has_duplicates(keys: pd.DataFrame) -> bool:
    """Whether any two rows are equal. It takes less time and memory than pandas' test."""
    flat, size = np.zeros(len(keys), np.int64), 1
    for name, column in keys.items():
        codes, levels = factorized(column, name)
        flat *= len(levels)
        flat += codes
        size *= len(levels)
        del codes  # before the next column's are made
    if size >= 2**62:  # the combined codes may have overflowed
        return bool(keys.duplicated().any())
    return not _are_distinct(flat)


def _are_distinct(flat: Array) -> bool:
    """Whether non-negative codes are all different: by their order, a table, or else a hash."""
    if (flat[1:] > flat[:-1]).all():
        return True
    if flat.max() > 8 * len(flat):
        return bool(pd.Index(flat).is_unique)
    seen = np.zeros(flat.max() + 1, bool)
    seen[flat] = True
    return bool(np.count_nonzero(seen) == len(flat))


def factorized(values: Any, name: Hashable) -> tuple[Array, Any]:
    """As `pandas.factorize`, with quick paths for categoricals and for integers in a short range.

    The distinct values come in no particular order. `name` is for the error.
    """
    if isinstance(values.dtype, pd.CategoricalDtype) and not pd.isna(values).any():
        codes, used = factorized(pd.Categorical(values).codes, name)
        return codes, pd.CategoricalIndex(pd.Categorical.from_codes(used, dtype=values.dtype))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        numbers = np.asarray(values, np.int64)
        lowest = int(numbers.min())
        span = int(numbers.max()) - lowest + 1
        if span <= len(numbers):  # a table beats hashing
            offsets, seen = numbers - lowest, np.zeros(span, bool)
            seen[offsets] = True
            codes = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
            return codes, pd.Index((lowest + np.flatnonzero(seen)).astype(values.dtype))
    try:
        return pd.factorize(values, size_hint=1_024)
    except TypeError:
        raise PanelError(f"{name!r} holds lists or the like, not single values. Drop it.") from None


def scatter(values: Array, places: Array, shape: list[int]) -> Array:
    """An array of `shape` with `values` at flat `places`, and missing elsewhere."""
    size = math.prod(shape)
    filled = np.zeros(size, bool)
    filled[places] = True
    if filled.all():
        grid = np.empty(size, values.dtype)
    elif values.dtype.kind in "mM":
        grid = np.full(size, "NaT", values.dtype)
    else:
        # Floats would merge long integer codes.
        exact = values.dtype.kind in "bf" or (
            values.dtype.kind in "iu" and np.abs(values).max(initial=0) < 2**53
        )
        grid = np.full(size, np.nan, _float_like(values.dtype) if exact else object)
    grid[places] = values
    return grid.reshape(shape)


def is_single(dtype: Any) -> bool:
    """Whether numbers are floats of at most four bytes, in NumPy, pandas or Arrow."""
    return bool(dtype.kind == "f" and getattr(dtype, "subtype", dtype).itemsize <= 4)


def _float_like(dtype: Any) -> type:
    """Single precision is kept, because it decides what counts as rounding error."""
    return np.float32 if is_single(dtype) else float


def _constant_within(values: Array, groups: Array) -> bool:
    """Whether numbers are constant within each group, and some group has two rows to show it."""
    if not len(groups):
        return False
    # The first group nearly always settles it for a variable that varies, and its first rows too.
    for rows in (slice(2**14), slice(None)):
        first = values[rows][groups[rows] == groups[0]]
        if ((first != first[0]) & ~np.isnan(first)).any():
            return False
    if groups.max() > 4 * len(groups):
        groups = pd.factorize(groups)[0]
    last = np.empty(groups.max() + 1, values.dtype)
    last[groups] = values
    of_group = last[groups]
    same = (of_group == values) | (np.isnan(values) & np.isnan(of_group))
    return bool(same.all() and np.bincount(groups).max() > 1)


def _flat_frame(data: Any) -> tuple[pd.DataFrame, list[Hashable]]:
    """A pandas frame with its index as columns, and the names of a MultiIndex's levels."""
    if not isinstance(data, pd.DataFrame):
        data = _from_polars(data)
    if data.columns.has_duplicates:
        repeated = listing(map(show, data.columns[data.columns.duplicated()].unique()))
        raise PanelError(f"More than one column is called {repeated}. Rename or drop the copies.")
    named = [name for name in data.index.names if name is not None]
    levels = {n: data.index.get_level_values(n) for n in named if n not in data.columns}
    frame = data.reset_index(drop=True)
    if levels:
        frame = pd.concat([pd.DataFrame(levels), frame], axis=1)
    for name, dtype in frame.dtypes.items():
        if str(dtype).startswith("dictionary<"):  # Arrow's categories, which pandas cannot sort
            frame[name] = frame[name].array.__arrow_array__().to_pandas()
    return frame, named if len(named) > 1 else []


def _from_polars(data: Any) -> pd.DataFrame:
    # Column by column, because polars' own conversion needs pyarrow.
    data = data.collect() if hasattr(data, "collect") else data
    columns = {}
    for series in data.iter_columns():
        kind = type(series.dtype).__name__
        is_nested = kind.endswith("Int128") or kind in ("Struct", "Array")
        values = pd.Series(series.to_list()) if is_nested else series.to_numpy()
        if kind == "Enum":
            values = pd.Categorical(values, categories=series.dtype.categories.to_list())
        elif getattr(series.dtype, "time_zone", None):
            values = pd.DatetimeIndex(values, tz="UTC").tz_convert(series.dtype.time_zone)
        columns[series.name] = values
    return pd.DataFrame(columns)


def _without_keyless_rows(frame: pd.DataFrame, keys: tuple[str, ...]) -> pd.DataFrame:
    """Drop rows that are wholly blank, and refuse any other row that lacks a key."""
    for key in keys:
        missing = frame[key].isna()
        if missing.any():
            frame = frame.dropna(how="all")
            missing = frame[key].isna()
        if missing.any():
            raise PanelError(
                f"{key!r} is missing in {count(missing.sum(), 'row')} (at positions "
                f"{listing(map(str, frame.index[missing]))}). Fill it in, or drop them with "
                f"data.dropna(subset=[{key!r}]). If the code 'NA' was read as missing, read the "
                "file with xp.read_panel."
            )
    if frame.empty:
        raise PanelError("The data have no rows.")
    return frame


def separating_columns(keys: pd.DataFrame, rest: pd.DataFrame) -> list[Hashable]:
    """The few columns of `rest` that are further keys, if repeats are the rule and no accident.

    A measured variable tells rows apart too, but takes many more values than a key has rows.
    """
    groups = keys.groupby(list(keys), observed=True, sort=False).ngroup()
    sizes = groups.map(groups.value_counts())
    is_repeated = sizes > 1
    if is_repeated.mean() < _LEAST_REPEATED_SHARE and groups[is_repeated].nunique() < _FEWEST_SETS:
        return []
    candidates, preference = {}, {}
    for name, column in rest.items():
        try:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # lists or the like
            continue
        numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").dropna()
        is_number = len(numbers) > len(levels) / 2
        per_repeat = _MOST_NUMBERS_PER_REPEAT if is_number else _MOST_LEVELS_PER_REPEAT
        most_levels = min(per_repeat * sizes.max(), len(rest) / 2)
        has_fractions = is_number and (numbers % 1).any()
        if 1 < len(levels) <= most_levels and not has_fractions:
            candidates[name] = codes
            # Ties go to a part of the year, then to fewer levels, then to text.
            preference[name] = (not divides_years(column), len(levels), is_number)

    # Greedily add the column that splits the groups furthest, until each row stands alone.
    chosen: list[Hashable] = []
    while candidates and len(chosen) < _MOST_COLUMNS:
        refined = {
            name: pd.factorize(groups.to_numpy() * len(rest) + codes)[0]
            for name, codes in candidates.items()
        }
        best = min(refined, key=lambda name: (-refined[name].max(), preference[name]))
        if refined[best].max() == groups.max():
            break
        chosen.append(best)
        groups = pd.Series(refined[best])
        if groups.is_unique:
            return [name for name in rest if name in chosen]
    return []


def part_of_year(name: Hashable) -> str | None:
    """``"quarter"``, ``"month"`` and so on, if a column's name says that it holds them."""
    words = re.sub(r"[_. ]+(?:code|name|no|num|number)$", "", str(name).lower())
    for part, pattern in _PARTS_OF_A_YEAR.items():
        if re.fullmatch(pattern, words):
            return part
    return None


def divides_years(column: pd.Series) -> bool:
    """Whether a column holds quarters, months or the like, by its name or its values."""
    if part_of_year(column.name) or str(column.name).lower() in ("period", "season"):
        return True
    labels = column.iloc[:_SAMPLE_ROWS].astype(str).unique()
    # M1 to M3 are more likely measures of money.
    return len(labels) > 3 and all(_PART.fullmatch(str(label)) for label in labels)


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds whole periods, such as 1990-03-31 or 1990Q1."""
    labels = map(str, column.iloc[:_SAMPLE_ROWS].dropna().unique())
    is_dated = [is_period(label) and not label.replace(".", "").isdecimal() for label in labels]
    return str(column.name).lower() == "date" or (bool(is_dated) and all(is_dated))
