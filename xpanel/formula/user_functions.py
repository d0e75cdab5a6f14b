"""The user's own functions, on other data than those of the fit.

Unlike a spline or ``scale``, such a function keeps no state. If it reads more than one observation,
as a z-score does, running it on new data would change the meaning of its coefficient. Whether it
does is found by experiment: the other observations are overwritten, and the result must not move.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.replications import stream

# Results agree up to this relative error, which leaves room for a vectorised or iterative function.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class UsersCall:
    """A function from ``context``, with its arguments. Variables have all the panel's dims.

    `code` is the call as the formula spells it. `arguments` are keyed by position or by keyword.
    `all_labels` are those of the whole panel, along each dim of which the variables have a part.
    """

    name: str
    code: str
    function: Callable[..., Any]
    arguments: dict[int | str, Any]
    all_labels: dict[Hashable, pd.Index] = field(default_factory=dict)

    @property
    def variables(self) -> dict[int | str, xr.DataArray]:
        return {key: each for key, each in self.arguments.items() if isinstance(each, xr.DataArray)}

    def run(self) -> xr.DataArray:
        positional = [each for key, each in self.arguments.items() if isinstance(key, int)]
        keywords = {key: each for key, each in self.arguments.items() if isinstance(key, str)}
        with np.errstate(all="ignore"):
            result = self.function(*positional, **keywords)
        like = next((each for each in positional if isinstance(each, xr.DataArray)), None)
        if isinstance(result, np.ndarray) and like is not None and result.shape == like.shape:
            result = like.copy(data=result)
        if not isinstance(result, xr.DataArray):
            raise FormulaError(f"{self.name} must return a DataArray on the panel's dims.")
        return result

    def with_variables(self, change: Callable[[xr.DataArray], xr.DataArray]) -> UsersCall:
        changed = {key: change(each) for key, each in self.variables.items()}
        return replace(self, arguments=self.arguments | changed)

    def within(self, cells: xr.DataArray, calendar: dict[str, pd.Index]) -> UsersCall:
        """The call on only the labels that have one of `cells`, as in data cut by hand.

        A function that cannot run on those, as one with a bare array for all periods cannot, gets
        all units and the whole `calendar`, with missing values outside the sample.
        """
        seen = {dim: cells.any(set(cells.dims) - {dim}).values for dim in cells.dims}
        seen = {dim: kept for dim, kept in seen.items() if not kept.all()}
        part = self.with_variables(lambda variable: variable.isel(seen))
        if _try(part) is None:
            return self.with_variables(lambda variable: variable.reindex(calendar))
        return replace(part, all_labels={dim: cells.get_index(dim) for dim in seen})

    def padded(self, result: xr.DataArray) -> xr.DataArray:
        """A `result` on `all_labels`. The further cells repeat one value, which the cut hides."""
        for dim, labels in self.all_labels.items():
            if dim in result.dims:
                places = result.get_index(dim).get_indexer(labels)
                kept = (places >= 0) | ~labels.isin(_template(self).get_index(dim))
                result = result.isel({dim: places[kept]}).assign_coords({dim: labels[kept]})
        return result


def as_fitted(new: UsersCall, fitted: UsersCall | None, has_labels: bool) -> xr.DataArray:
    """The result of the `new` call, with the meaning that it had in the `fitted` one.

    An elementwise function is simply run. Any other is allowed on rows of the fitted data, where it
    has the fit's values, and on data that extend those without changing these values. One that
    reads only nearby periods, as a moving average does, is run on any labelled data. `fitted` is
    None if it cannot be formed. Without `has_labels` the units and periods of `new` are made up.
    """
    if not new.variables:
        return new.run()
    if not has_labels:
        for call in (fitted or new, new):
            if not _is_elementwise(call):
                raise _reads_the_sample(new)
            if _reads_labels(call):
                raise PanelError(f"{new.code} depends on the unit or period, which a grid lacks.")
        return new.run()
    if fitted is None:
        if not (_is_elementwise(new) or _is_local(new)):
            raise _reads_the_sample(new)
        return new.run()

    if _is_elementwise(fitted) and _is_elementwise(new):
        return new.run()
    original = _on_all_dims(fitted.run(), fitted)
    if _is_part_of(new, fitted):
        return original.reindex_like(_template(new)).where(_observed(new))
    result = _on_all_dims(new.run(), new)
    if _is_part_of(fitted, new):
        again = result.reindex_like(original)
        if _agree(again.values, original.values)[_observed(fitted).values].all():
            return result
    if _is_local(fitted) and _is_local(new):
        return result
    raise _reads_the_sample(new)


def _reads_the_sample(call: UsersCall) -> PanelError:
    return PanelError(
        f"{call.code} depends on other rows than its own, so on these data it would not mean what "
        "it did in the fit. Compute it as a variable of the data, for the fit and the prediction "
        "alike; or use center() or scale(), which keep the fit's mean and standard deviation."
    )


def _is_elementwise(call: UsersCall) -> bool:
    """Whether the result in a cell stays when the other cells are overwritten or removed.

    They are overwritten with values that occur, so that the function stays within its domain.
    """
    result, observed = _on_all_dims(call.run(), call), _observed(call).values
    for kept, source in _experiments(call, observed):
        sources = np.where(observed & ~kept, source, np.arange(kept.size).reshape(kept.shape))
        changed = _try(_rearranged(call, sources))
        if changed is not None and not _agree(changed.values, result.values)[kept].all():
            return False
    # A function may also count rows, as one that numbers the periods does.
    later = {dim: slice(size // 2, None) for dim, size in result.sizes.items()}
    part = _try(call.with_variables(lambda variable: variable.isel(later)))
    if part is None or part.shape != result[later].shape:
        return True
    return bool(_agree(part.values, result[later].values)[_observed(call)[later].values].all())


def _is_local(call: UsersCall) -> bool:
    """Whether removing units or periods can only make the result missing, and never change it.

    This is also tried on rising values, among which no two parts have the same mean or extremes.
    """

    def rising(variable: xr.DataArray) -> xr.DataArray:
        values = np.linspace(float(variable.min()), float(variable.max()), variable.size)
        return variable.copy(data=values.reshape(variable.shape))

    if any(not each.min() < each.max() for each in call.variables.values()):
        return False
    for trial in (call, call.with_variables(rising)):
        whole = _try(trial)
        if whole is None:
            return False
        for dim, size in _template(trial).sizes.items():
            ends = {1, size // 2, size - 1} - {0, size}
            for kept in (part for end in ends for part in (slice(end), slice(end, None))):
                if not _is_unchanged_on(trial, whole, {dim: kept}):
                    return False
    return True


def _is_unchanged_on(call: UsersCall, whole: xr.DataArray, kept: dict[Hashable, slice]) -> bool:
    """Whether the result on the `kept` labels alone is missing, or else that of the `whole`."""
    part = _try(call.with_variables(lambda variable: variable.isel(kept)))
    if part is None:  # Some moving averages refuse a series that is shorter than their window.
        return _template(call)[kept].size < whole.size // 2
    return bool((_agree(part.values, whole[kept].values) | part.isnull().values).all())


def _experiments(call: UsersCall, observed: Array) -> Iterator[tuple[Array, int]]:
    """Pairs of the cells to keep, and the flat place of the cell whose values the others get."""
    cells = np.flatnonzero(observed)
    if not len(cells):
        return
    half = stream(0).random(observed.shape) < 0.5
    for variable in call.variables.values():
        values = variable.values.ravel()[cells]
        for extreme in (cells[values.argmin()], cells[values.argmax()]):
            alone = (np.arange(observed.size) == extreme).reshape(observed.shape)
            for kept in (half, ~half, alone):
                yield kept & observed, int(extreme)


def _reads_labels(call: UsersCall) -> bool:
    """Whether the same values give another result in another unit or period."""
    result, observed = _on_all_dims(call.run(), call), _observed(call).values
    sources = np.arange(observed.size).reshape(observed.shape)
    sources[observed] = stream(0).permutation(sources[observed])
    moved = _try(_rearranged(call, sources))
    if moved is None:
        return False
    return not _agree(moved.values, result.values.ravel()[sources])[observed].all()


def _rearranged(call: UsersCall, sources: Array) -> UsersCall:
    """The call in which each cell has the values of the one at its flat place in `sources`."""
    return call.with_variables(lambda each: each.copy(data=each.values.ravel()[sources]))


def _try(call: UsersCall) -> xr.DataArray | None:
    """The result of an experiment, or None if the function refuses it, which shows nothing."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _on_all_dims(call.run(), call)
    except Exception:  # the user's code may raise anything
        return None


def _is_part_of(part: UsersCall, whole: UsersCall) -> bool:
    """Whether `whole` has each observed cell of `part`, with the same values."""
    observed = _observed(part).values
    for key, variable in part.variables.items():
        other = whole.variables[key].reindex_like(variable)
        if not _agree(variable.values, other.values)[observed].all():
            return False
    return True


def _template(call: UsersCall) -> xr.DataArray:
    return next(iter(call.variables.values()))


def _observed(call: UsersCall) -> xr.DataArray:
    known = [each.notnull().values for each in call.variables.values()]
    return _template(call).copy(data=np.all(known, axis=0))


def _on_all_dims(result: xr.DataArray, call: UsersCall) -> xr.DataArray:
    """A result on the dims and labels of the call's variables, in their order."""
    template = _template(call)
    spread = result.reindex_like(template).broadcast_like(template)
    return spread.transpose(*template.dims, ...)


def _agree(a: Array, b: Array) -> Array:
    """Cell by cell, for numbers or labels. Two missing values agree."""
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        size = np.abs(b[np.isfinite(b)].astype(float)).mean() if np.isfinite(b).any() else 0.0
        return np.isclose(a, b, _TOLERANCE, _TOLERANCE * size, equal_nan=True)
    return np.asarray((a == b) | (xr.DataArray(a).isnull() & xr.DataArray(b).isnull()).values)
