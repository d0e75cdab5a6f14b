"""The public view of a design: labelled columns, and matrices for other software."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from xpanel._utils.arrays import AXES, Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, PanelError, require_choice
from xpanel._utils.lazy import is_lazy
from xpanel._utils.messages import count, show
from xpanel.formula.coding import Column
from xpanel.formula.design import Design, build_design
from xpanel.formula.nuisance import short_run_terms
from xpanel.formula.parser import parse
from xpanel.formula.spec import bare
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import FLOAT_BYTES, require_memory, within_memory
from xpanel.panel.panel import open_panel
from xpanel.panel.roles import Entity
from xpanel.transforms.blocks import each_block, stack_columns
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import RANK_TOLERANCE, lengths
from xpanel.transforms.projection import Projection

MAX_DUMMY_ENTRIES = 100_000_000

_guarded = within_memory("The design")


class LabelledDesign:
    """The variables of a model on the user's labels, NaN outside the sample. See `xp.design`."""

    def __init__(self, design: Design) -> None:
        # For each effect: itself, the names of its columns, and its levels with their labels.
        self._nuisance = [
            (named.effect, named.spec.column_labels, named.level_labels())
            for named in design.effects
        ]
        order = design.spec.leads_lags
        if order is not None and order.criterion is not None:
            raise FormulaError(
                "A design needs fixed leads and lags; xp.fit reports those it chose."
            )
        if order is not None and design.meaning.bases:
            bases = design.meaning.bases
            design, effect = short_run_terms(design, [b.change for b in bases.values()], order)
            window = range(-order.leads, order.lags + 1)
            series = [bare(code) for code in bases]
            if order.system:  # those of every unit, which are numbered
                series = [str(number) for number in range(len(effect.columns) // len(window))]
            names = [f"lag(diff({name}), {lag})" for name in series for lag in window]
            groups = pd.Index(["all"]) if order.common else design.layout.units
            self._nuisance.append((effect, names, (np.arange(len(groups)), groups)))
        self._design = design

    @property
    @_guarded
    def terms(self) -> list[str]:
        """The labels of the regressors, in formula order."""
        return [column.label for column in self._design.regressors]

    @property
    @_guarded
    def response(self) -> xr.DataArray:
        """Over the panel's dims."""
        design = self._design
        values = np.where(design.mask, design.response, np.nan)
        return design.layout.restore(values, name=design.spec.response.label)

    @property
    @_guarded
    def regressors(self) -> xr.DataArray:
        """Over the panel's dims and ``term``."""
        return self._labelled(self._design.regressors)

    @property
    @_guarded
    def instruments(self) -> xr.DataArray | None:
        """The excluded instruments, if any: the formula's own, then those of ``spatial(W)``."""
        return self._labelled(self._design.instruments) if self._design.instruments else None

    @_guarded
    def to_pandas(self, nuisance: str = "dummies") -> tuple[pd.Series, pd.DataFrame]:
        """The response and the regressors, one row per observation, as statsmodels takes them.

        Parameters
        ----------
        nuisance : {"dummies", "absorb", "omit"}
            What becomes of the effects and of the leads and lags. ``"dummies"`` writes them out
            after the regressors, so that ``sm.OLS(y, X)`` is the same least-squares regression.
            ``"absorb"`` projects them out: the coefficients are the same, but other software then
            counts too many degrees of freedom. ``"omit"`` gives the raw regressors alone.

        Returns
        -------
        y : Series
            The response, indexed by unit and period.
        X : DataFrame
            The regressors, on the same index.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> y, X = xp.design("log(gsp) ~ log(emp) | entity", states).to_pandas("dummies")
        >>> X.shape
        (816, 49)
        """
        require_choice("nuisance", nuisance, ("dummies", "absorb", "omit"))
        design, layout = self._design, self._design.layout
        if layout.batch:
            raise PanelError(f"Select one slice along {list(layout.batch)} before exporting.")
        if nuisance != "omit" and design.spec.directives & {"ardl", "csa", "factors"}:
            raise FormulaError(
                "ardl(), csa() and factors() are not exported. Pass nuisance='omit'."
            )
        columns = [design.response, *(column.values for column in design.regressors)]
        n_rows = int(design.periods.sum())
        require_memory(
            2 * FLOAT_BYTES * n_rows * len(columns),  # The frame is a copy.
            f"A frame of {n_rows:,} rows and {count(len(columns), 'column')}",
            "Use fewer terms, or put a categorical with many levels after the bar.",
        )
        if nuisance == "absorb":
            effects = [effect for effect, _, _ in self._nuisance]
            rows = _rows(design.mask, *Projection(design.mask, effects).deferred(columns))
        else:
            rows = _rows(design.mask, stack_columns, [design.mask, columns])
        index = self._row_index()
        parts = [pd.DataFrame(rows[:, 1:], index, self.terms)]
        if nuisance == "dummies" and self._nuisance:
            dummies = [self._written_out(*each, index) for each in self._nuisance]
            parts.append(_independent_columns(pd.concat(dummies, axis=1)))
        y = pd.Series(rows[:, 0], index, name=design.spec.response.label)
        return y, pd.concat(parts, axis=1)

    def __repr__(self) -> str:
        design = self._design
        contents = f"{int(design.periods.sum()):,} observations, terms {self.terms}"
        if design.spec.instruments:
            contents += f", instruments {[column.label for column in design.instruments]}"
        return f"<Design {design.spec.text!r}: {contents}>"

    def _row_index(self) -> pd.MultiIndex:
        """The unit and the period of each observation, in the user's labels."""
        layout = self._design.layout
        _, units, periods = np.nonzero(np.asarray(self._design.mask))
        order = np.argsort(layout.calendar.positions)
        times = order[np.searchsorted(layout.calendar.positions[order], periods)]
        return pd.MultiIndex(
            [*layout.levels, layout.calendar.labels],
            [*layout.cells[:, units], times],
            names=layout.roles.keys,
        )

    def _labelled(self, columns: list[Column]) -> xr.DataArray:
        """Columns as one DataArray with a dim ``term``."""
        mask = self._design.mask
        if not is_lazy(mask):
            require_memory(
                2 * FLOAT_BYTES * mask.size * len(columns),  # Labelling makes a copy.
                f"An array of {count(len(columns), 'column')} on "
                f"{self._design.layout.describe_grid()}",
                "Use fewer terms, or to_pandas(), which has rows only for the observations.",
            )
        values = np.stack([np.where(mask, column.values, np.nan) for column in columns], axis=-1)
        labels = {"term": [column.label for column in columns]}
        return self._design.layout.restore(values, (*AXES, "term"), labels)

    def _written_out(
        self, effect: Effect, names: list[str], levels: tuple[Array, pd.Index], index: pd.Index
    ) -> pd.DataFrame:
        """An effect as dummies: one column for each of its `names` in each level of the sample."""
        mask = np.asarray(self._design.mask)
        used, codes = np.unique(
            np.broadcast_to(effect.levels, mask.shape)[mask], return_inverse=True
        )
        if len(index) * len(used) * len(names) > MAX_DUMMY_ENTRIES:
            raise PanelError(
                f"Written out, {names[0]} would exceed the limit of {MAX_DUMMY_ENTRIES:,} "
                "entries. Pass nuisance='absorb'."
            )
        require_memory(
            3 * FLOAT_BYTES * len(index) * len(used) * len(names),  # Finding the rank makes copies.
            f"Written out, {names[0]}",
            "Pass nuisance='absorb'.",
        )
        values = np.zeros((len(index), len(used), len(names)))
        values[np.arange(len(index)), codes] = _rows(mask, stack_columns, [mask, effect.columns])
        all_levels, all_labels = levels
        labels = all_labels[np.searchsorted(all_levels, used)]
        shown = [
            show(each[0] if isinstance(each, tuple) and len(each) == 1 else each) for each in labels
        ]
        columns = [f"{name}[{label}]" for label in shown for name in names]
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)


def _rows(mask: Array, stacked: Callable[..., Array], arguments: list[Any]) -> Array:
    """One row for each observation, from a function that stacks the columns of a block of units."""
    blocks = each_block(lambda mask, block: stacked(*block)[mask], mask, arguments)
    return np.concatenate(list(blocks))


def _independent_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """As many of the columns as are linearly independent, by a pivoted QR decomposition."""
    values = frame.to_numpy()
    triangle, order = linalg.qr(values * ratio(1.0, lengths(values)), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(diagonal(triangle)) > RANK_TOLERANCE)
    return frame.iloc[:, np.sort(order[:rank])]


@_guarded
def design(
    formula: Any,
    data: Any,
    *,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> LabelledDesign:
    """Evaluate a formula without fitting it.

    Parameters
    ----------
    formula : str
        ``response ~ terms | effects``, or with ``| endogenous ~ instruments`` at the end.
    data : Dataset or DataFrame
        As in `xp.fit`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    LabelledDesign
        With `response`, `regressors` and `instruments` as DataArrays, the list `terms`, and
        `to_pandas()` for export.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> xp.design("log(gsp) ~ log(emp) + log(emp)^2 | entity", states).terms
    ['log(emp)', 'log(emp)**2']
    """
    spec = parse(formula)
    return LabelledDesign(
        build_design(spec, open_panel(data, spec.names, entity, time, freq), context or {})
    )
