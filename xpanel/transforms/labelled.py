"""The public transforms: DataArrays in, DataArrays on the same labels out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.arrays import AXES, BATCH, ONE, TIME, UNIT, Array, ratio
from xpanel._utils.errors import PanelError, require_integer
from xpanel._utils.messages import in_python, suggest
from xpanel.panel.memory import within_memory
from xpanel.panel.panel import (
    Categories,
    Panel,
    grouping_keys,
    open_panel,
    period_trend,
    require_finite,
)
from xpanel.panel.periods import Freq
from xpanel.panel.roles import Entity
from xpanel.panel.weights import align_weights
from xpanel.transforms import series
from xpanel.transforms.components import components, factor_loadings, standardized
from xpanel.transforms.effects import as_categories, grouped_effect
from xpanel.transforms.projection import Projection

Name = str | xr.DataArray
Group = Name | tuple[Name, ...]

# Names that none of the user's can clash with: for the variable, and for a dim that it lacks.
_VALUES = "<values>"
_STAND_IN = "<series>"


@within_memory("The transform")
def lag(x: xr.DataArray, n: int = 1, *, time: str | None = None, freq: Freq = None) -> xr.DataArray:
    """`x` as it was `n` calendar periods earlier; NaN where that period is missing.

    Parameters
    ----------
    x : DataArray
        A variable of a panel.
    n : int
        Negative for a lead.
    time : str, optional
        The time dim, if `xp.as_panel` has not recorded it and it is not ``t`` or ``time``.
    freq : str or number, optional
        The step between periods. Inferred by default.

    Returns
    -------
    DataArray
        With the labels of `x`.

    Examples
    --------
    >>> import xpanel as xp
    >>> import xarray as xr
    >>> x = xr.DataArray([1.0, 3.0, 7.0], coords={"time": [1990, 1991, 1993]})
    >>> xp.transforms.lag(x).values.tolist()
    [nan, 1.0, nan]
    """
    n = require_integer("n", n, -series.MAX_SHIFT, series.MAX_SHIFT)
    # A lag needs no units, so any other dim may stand in for them.
    single = _require_array(x).expand_dims(_STAND_IN)
    panel, values = open_variable(single, _STAND_IN, time, freq)
    return _like(single, panel, series.shift(values, n)).isel({_STAND_IN: 0})


def lead(
    x: xr.DataArray, n: int = 1, *, time: str | None = None, freq: Freq = None
) -> xr.DataArray:
    """`x` as it will be `n` calendar periods later; NaN where that period is missing.

    Parameters
    ----------
    x : DataArray
        A variable of a panel.
    n : int
        Negative for a lag.
    time, freq : optional
        As in `lag`.

    Returns
    -------
    DataArray
        With the labels of `x`.

    Examples
    --------
    >>> import xpanel as xp
    >>> import xarray as xr
    >>> x = xr.DataArray([1.0, 3.0, 7.0], coords={"time": [1990, 1991, 1993]})
    >>> xp.transforms.lead(x).values.tolist()
    [3.0, nan, nan]
    """
    n = require_integer("n", n, -series.MAX_SHIFT, series.MAX_SHIFT)
    return lag(x, -n, time=time, freq=freq)


@within_memory("The transform")
def diff(
    x: xr.DataArray, n: int = 1, *, time: str | None = None, freq: Freq = None
) -> xr.DataArray:
    """The change in `x` over `n` calendar periods; NaN where either period is missing.

    Parameters
    ----------
    x : DataArray
        A variable of a panel.
    n : int
        The span of the change, not the order of differencing.
    time, freq : optional
        As in `lag`.

    Returns
    -------
    DataArray
        ``x - lag(x, n)``.

    Examples
    --------
    >>> import xpanel as xp
    >>> import xarray as xr
    >>> x = xr.DataArray([1.0, 3.0, 7.0], coords={"time": [1990, 1991, 1993]})
    >>> xp.transforms.diff(x).values.tolist()
    [nan, 2.0, nan]
    """
    return x - lag(x, n, time=time, freq=freq)


@within_memory("The transform")
def spatial_lag(
    x: xr.DataArray,
    weights: Any,
    *,
    dim: str | None = None,
    entity: Entity = None,
    time: str | None = None,
) -> xr.DataArray:
    """The weighted sum of `x` over each unit's neighbours.

    Parameters
    ----------
    x : DataArray
        A variable of a panel. It is an error if an observed unit has a missing neighbour.
    weights : Weights, DataArray, DataFrame or matrix
        In any form that ``W`` takes in a formula.
    dim : str, optional
        In a 3-D panel, the entity dim whose values the weights link.
    entity, time : optional
        As in `xp.as_panel`.

    Returns
    -------
    DataArray
        With the labels of `x`.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> around = xp.transforms.spatial_lag(states.gsp, states.W)
    >>> bool((around.sel(state="MAINE") == states.gsp.sel(state="NEW_HAMPSHIRE")).all())
    True
    """
    if _require_array(x).ndim == 1:  # a characteristic of the units
        one_period = x.expand_dims(_STAND_IN)
        one_period = spatial_lag(one_period, weights, entity=str(x.dims[0]), time=_STAND_IN)
        return one_period.isel({_STAND_IN: 0})
    panel, values = open_variable(x, entity, time)
    matrix = align_weights(weights, "weights", panel.layout, ordered=True, dim=dim)
    lagged = series.spatial_lag(values, matrix)
    holes = np.isnan(lagged) & ~np.isnan(values)
    if holes.any():
        raise series.missing_neighbors(values, holes, matrix, panel.layout, "The spatial lag")
    return _like(x, panel, lagged)


@within_memory("The transform")
def cross_section_mean(
    x: xr.DataArray, *, entity: Entity = None, time: str | None = None
) -> xr.DataArray:
    """The mean of `x` over the units that are observed in each period.

    Parameters
    ----------
    x : DataArray
        A variable of a panel.
    entity, time : optional
        As in `xp.as_panel`.

    Returns
    -------
    DataArray
        Over time and any batch dims.

    Examples
    --------
    >>> import xpanel as xp
    >>> gsp = xp.datasets.load("produc")["gsp"]
    >>> xp.transforms.cross_section_mean(gsp).dims
    ('year',)
    """
    panel, values = open_variable(x, entity, time)
    means = series.period_means(values, ~np.isnan(values))[:, 0]
    return panel.layout.restore(means, (BATCH, TIME)).rename(x.name)


@within_memory("The transform")
def absorb(
    x: xr.DataArray,
    effects: Name | Sequence[Group] = (),
    *,
    slopes: Mapping[Any, Name | Sequence[Name]] | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
) -> xr.DataArray:
    """The residuals of `x` from one least-squares regression on all the given effects.

    The result equals that of the regression with every dummy written out, balanced or not.

    Parameters
    ----------
    x : DataArray
        Slices along dims other than the panel's are projected separately.
    effects : list
        Groups that each get an intercept. A group is ``"entity"``, ``"time"``, the name of a dim
        or coordinate, a DataArray of labels, or a tuple of these for their interaction.
    slopes : dict, optional
        For a group given by name, the variables on which each of its levels gets a slope:
        ``"time"`` for a trend, or DataArrays. ``{"entity": [a, b]}`` gives unit-specific columns,
        and the group ``()`` gives slopes common to all.
    entity, time, freq : optional
        As in `xp.as_panel`.

    Returns
    -------
    DataArray
        NaN wherever `x`, a group or a slope variable is missing.

    Examples
    --------
    >>> import xpanel as xp
    >>> gsp = xp.datasets.load("produc")["gsp"]
    >>> detrended = xp.transforms.absorb(gsp, ["entity", "time"], slopes={"entity": "time"})
    >>> bool(abs(detrended.mean("year")).max() < 1e-6)
    True

    Cell effects, time effects, and trends in ``i`` and ``j``:

    >>> y = xp.simulate.melo_leon_saboya(3, 4, 10)["y"].squeeze("replication")
    >>> xp.transforms.absorb(y, [("i", "j"), "t"], slopes={"i": "t", "j": "t"}).shape
    (3, 4, 10)
    """
    panel, values = open_variable(x, entity, time, freq)
    if not isinstance(slopes, Mapping | None):
        raise PanelError("slopes maps a group to its variables, as in {'entity': 'time'}.")

    def keys(group: Group) -> list[Array]:
        """The category codes whose combinations are the levels of a group."""
        categories = []
        for name in group if isinstance(group, tuple) else (group,):
            if isinstance(name, xr.DataArray):
                categories.append(as_categories(panel.adopt(name, str(name.name))))
            else:
                categories += [as_categories(key) for key in grouping_keys(panel, name).values()]
        if any(len(key.codes) > 1 for key in categories):
            raise PanelError("A group must be the same in every slice of the batch.")
        return [key.codes for key in categories]

    def column(name: Name) -> Array:
        """The values of a slope variable."""
        if isinstance(name, xr.DataArray):
            return _numbers(panel.adopt(name, str(name.name)), name.name, panel)
        if name in panel.layout.roles.time_names:
            return period_trend(panel)
        if name not in x.coords:
            raise PanelError(f"{name!r} is not a coordinate. {suggest(name, ['time', *x.coords])}")
        return _numbers(panel.get(name), name, panel)

    wanted = [(keys(group), [ONE]) for group in _as_list(effects)]
    for group, variables in (slopes or {}).items():
        wanted.append((keys(group), [column(name) for name in _as_list(variables)]))
    mask = ~np.isnan(values)
    for codes, columns in wanted:
        for part in (*codes, *columns):
            mask = mask & ~np.isnan(part)
    removed = [grouped_effect(codes, columns, panel.shape[1]) for codes, columns in wanted]
    residuals = Projection(mask, removed).residuals([values])[..., 0]
    return _like(x, panel, np.where(mask, residuals, np.nan))


@within_memory("The transform")
def principal_components(
    x: xr.DataArray,
    count: int,
    *,
    standardize: bool = False,
    entity: Entity = None,
    time: str | None = None,
) -> xr.Dataset:
    """The leading principal components of the units' demeaned series, in a balanced panel.

    Parameters
    ----------
    x : DataArray
        A variable of a panel.
    count : int
        The number of components.
    standardize : bool
        Whether each unit's series first gets the same variance.
    entity, time : optional
        As in `xp.as_panel`.

    Returns
    -------
    Dataset
        ``factors`` over time and ``factor``, each with mean square one; ``loadings`` of the
        demeaned `x` on them, over the units and ``factor``; and each factor's ``share`` of the
        variance.

    Examples
    --------
    >>> import xpanel as xp
    >>> gsp = xp.datasets.load("produc")["gsp"]
    >>> xp.transforms.principal_components(gsp, 2)["share"].round(2).values.tolist()
    [0.95, 0.03]
    """
    panel, values = open_variable(x, entity, time)
    layout, mask = panel.layout, ~np.isnan(values)
    units, periods = np.any(mask, axis=2), np.any(mask, axis=1)
    holes = units[..., None] & periods[:, None] & ~mask
    if holes.any():
        raise PanelError(
            f"Principal components need every unit in every period, but these are missing: "
            f"{layout.name_cells(holes)}. Keep the complete units"
            + in_python(" with xp.balance(panel)")
            + "."
        )
    n_periods = periods.sum(axis=1)
    count = require_integer("count", count, 1, min(units.sum(axis=1).min(), n_periods.min() - 1))
    vectors, eigenvalues = components(standardized([values], mask, standardize), count)
    factors = vectors * np.sqrt(n_periods)[:, None, None]
    loadings = factor_loadings(np.where(mask, values, 0.0), factors, n_periods)
    shares = ratio(eigenvalues[:, :count], eigenvalues.sum(axis=1, keepdims=True))

    def labelled(array: Array, *axes: str) -> xr.DataArray:
        return layout.restore(array, [BATCH, *axes, "factor"], {"factor": range(1, count + 1)})

    return xr.Dataset(
        {
            "factors": labelled(np.where(periods[..., None], factors, np.nan), TIME),
            "loadings": labelled(np.where(units[..., None], loadings, np.nan), UNIT),
            "share": labelled(shares),
        }
    )


def open_variable(
    x: xr.DataArray, entity: Entity, time: str | None, freq: Freq = None
) -> tuple[Panel, Array]:
    """One numeric variable as a panel, and its values."""
    panel = open_panel(_require_array(x).to_dataset(name=_VALUES), [_VALUES], entity, time, freq)
    return panel, np.broadcast_to(_numbers(panel.get(_VALUES), x.name, panel), panel.shape)


def _require_array(x: Any) -> xr.DataArray:
    if not isinstance(x, xr.DataArray):
        raise PanelError(
            f"Expected a DataArray, not {type(x).__name__}. Take one variable of a panel, as in "
            "xp.as_panel(frame, ...)['gdp']."
        )
    return x


def _numbers(values: Array | Categories, name: Any, panel: Panel) -> Array:
    """`values`, once they are known to be numbers and not infinite."""
    name = "the variable" if name is None else repr(name)
    if isinstance(values, Categories):
        raise PanelError(f"{name} holds text or categories, not numbers.")
    require_finite(values, name, panel.layout)
    return values


def _as_list(items: Any) -> list[Any]:
    """One name or array, several or none, as a list."""
    if items is None:
        return []
    items = list(items) if isinstance(items, list | tuple) else [items]
    if not all(isinstance(item, str | tuple | xr.DataArray) for item in items):
        raise PanelError("Groups and slope variables are names or labelled DataArrays.")
    return items


def _like(x: xr.DataArray, panel: Panel, values: Array) -> xr.DataArray:
    """``(batch, unit, time)`` values with the dims, labels and name of `x`."""
    restored = panel.layout.restore(values, AXES).transpose(*x.dims)
    return xr.DataArray(restored.data, x.coords, x.dims, x.name)
