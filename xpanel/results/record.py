"""The `Record`: all that is kept of a fit, and its stored form.

The rest of this folder computes from a record. A `Result` is a record with the user's methods.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xpanel._compat import upgraded_result, upgraded_slice
from xpanel._utils.arrays import BATCH, Array, diagonal, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.lazy import is_lazy
from xpanel._utils.messages import message, option, suggest
from xpanel._utils.notes import Note, Setting, plain
from xpanel.covariance.base import CovarianceEstimator
from xpanel.covariance.hypothesis import degrees_of_freedom, two_sided_pvalue
from xpanel.estimators.base import QUANTILE, Auxiliary, Estimator, Options
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.identity import ADJUSTMENT
from xpanel.formula.parser import parse
from xpanel.formula.spec import ModelSpec
from xpanel.panel.calendar import Calendar
from xpanel.panel.cut import in_slices
from xpanel.panel.layout import Layout
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import ROWS
from xpanel.panel.roles import Roles
from xpanel.panel.stored import Input, StoredPanel
from xpanel.results.codings import Coding

# Pickles outlive releases. They hold only built-in types and NumPy arrays, never our classes, and
# a change in what they mean needs a new number and a migration in `from_stored`.
# Format 2 adds the array "shares", without which an older release would print normal p-values,
# and the auxiliary coefficients. Format 3 adds the option "weights", without which an older
# release would set unweighted fits beside a weighted one. Format 4 holds notes and settings as
# data, keeps the rows of a subset among the inputs, and each window's arrays on its own periods.
FORMAT = 4

# The arrays that run over time: the axis, and their value outside a window.
OVER_TIME = {
    "resids": (2, np.nan),
    "fitted": (2, np.nan),
    "period_nobs": (1, 0),
    "factors": (1, np.nan),
}


class EffectLevels(NamedTuple):
    """The names of an effect's intercept and slopes, and the labels of its levels."""

    columns: list[str]
    labels: pd.MultiIndex


@dataclass(frozen=True)
class Slice:
    """What a record holds for each slice of its batch, beside arrays.

    `state` is what the design learnt from the data, such as the levels of categoricals; it is None
    if the fit failed. `own` has the terms of a slice whose break dates were estimated.
    """

    notes: tuple[Note, ...] = ()
    settings: dict[str, Setting] = field(default_factory=dict)
    state: dict[str, Any] | None = None
    own: dict[str, Any] | None = None

    @property
    def failed(self) -> bool:
        return self.state is None

    def has(self, code: str) -> bool:
        """Whether a note has this code."""
        return any(note.code == code for note in self.notes)

    def to_stored(self) -> dict[str, Any]:
        """In built-in types only."""
        notes = [plain(vars(note)) for note in self.notes]
        settings = {name: plain(tuple(each)) for name, each in self.settings.items()}
        return vars(self) | {"notes": notes, "settings": settings}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Slice:
        notes = tuple(Note(**each) for each in stored["notes"])
        settings = {name: Setting(*each) for name, each in stored["settings"].items()}
        return cls(notes, settings, stored["state"], stored["own"])


@dataclass(frozen=True)
class Record:
    """A fit of one model to each slice of a batch. Without batch dims there is one slice.

    Attributes
    ----------
    formula, method, title, options
        The call, in plain values. `spec`, `estimator` and `fit_options` give it as objects.
    layout
        The labels of the units, the periods and the batch.
    terms, codes
        Each coefficient's label, and the expression that gives its column.
    arrays
        All the numbers, each with the batch as its first axis. A slice that failed is NaN. Read
        them through the properties, where there is one. With `windows`, those `OVER_TIME` start at
        each window's first period, and an effect has only some levels, whose ``places`` are kept.
    effects
        The labels of each estimated effect. `effect_values` has the coefficients.
    weights
        The spatial weights in the order of the units, by their name and the dim that they act on.
    slices
        The notes and settings of each slice.
    inputs
        A copy of the variables that the model read, from which it can be fitted again.
    auxiliary_terms
        The labels of the `auxiliary` coefficients.
    """

    formula: str
    method: str
    title: str
    options: dict[str, Any]
    layout: Layout
    terms: tuple[str, ...]
    codes: tuple[str, ...]
    arrays: dict[str, Array]
    effects: list[EffectLevels]
    weights: dict[tuple[str, str | None], sparse.csr_array]
    slices: list[Slice]
    inputs: dict[str, Input] = field(default_factory=dict)
    auxiliary_terms: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The plots of earlier releases pickled a record as it was, with a dict for each slice.
        slices = [
            Slice.from_stored(upgraded_slice(each)) if isinstance(each, dict) else each
            for each in state["slices"]
        ]
        vars(self).update(state, slices=slices)

    @property
    def spec(self) -> ModelSpec:
        return parse(self.formula)

    @property
    def estimator(self) -> Estimator:
        """The declaration of the estimator that made this fit."""
        return choose_estimator(self.spec, self.method)

    @property
    def fit_options(self) -> Options:
        """The `options`, in the form that the estimator takes."""
        return Options.from_dict(self.options, self.estimator)

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels in the sample of each categorical regressor, which all slices share."""
        state = next(each.state for each in self.slices if each.state is not None)
        known, codes = state.get("levels", {}), [each.code for each in self.spec.regressor_factors]
        return {code: tuple(known[code]) for code in codes if code in known}

    @property
    def codings(self) -> list[Coding]:
        """The base levels and scales behind each term of the first slice that was fitted.

        Earlier releases did not keep them.
        """
        state = next(each.state for each in self.slices if each.state is not None)
        return [state.get("codings", {}).get(code, {}) for code in self.codes]

    @property
    def covariance(self) -> CovarianceEstimator:
        """The covariance that was used."""
        return self.fit_options.cov

    @property
    def params(self) -> Array:
        """``(batch, term)``."""
        return self.arrays["params"]

    @property
    def cov(self) -> Array:
        """``(batch, term, term)``."""
        return self.arrays["cov"]

    @property
    def errors(self) -> Array:
        """The standard errors: ``(batch, term)``."""
        return np.sqrt(diagonal(self.cov))

    @property
    def windows(self) -> Array | None:
        """Of `xp.rolling`: the first and the last position in time of each, ``(batch, 2)``."""
        return self.arrays.get("windows")

    def array(self, name: str) -> Array:
        """One of `arrays`, on the whole calendar if it runs over time."""
        values, windows = self.arrays[name], self.windows
        if windows is None or name not in OVER_TIME:
            return values
        axis, outside = OVER_TIME[name]
        places = windows[:, :1] + np.arange(values.shape[axis])
        places = np.where(places <= windows[:, 1:], places, np.nan)
        return spread(values, places, axis, self.layout.calendar.size, outside)

    @property
    def own_resids(self) -> Array:
        """`resids`, but each window's from its own first period, which saves much memory."""
        return self.arrays["resids"]

    @property
    def resids(self) -> Array:
        """``(batch, unit, time)``, and NaN outside the sample. It is lazy if the data were."""
        return self.array("resids")

    @property
    def fitted(self) -> Array:
        """The response less `resids`; or its difference, if that is what the estimator explains."""
        return self.array("fitted")

    @property
    def unit_nobs(self) -> Array:
        """The observations of each unit in the sample: ``(batch, unit)``."""
        return self.arrays["unit_nobs"]

    @property
    def period_nobs(self) -> Array:
        """The observations of each period in the sample: ``(batch, time)``."""
        return self.array("period_nobs")

    @property
    def df_resid(self) -> Array:
        return self.arrays["df_resid"]

    @property
    def converged(self) -> Array:
        return self.arrays["converged"]

    @property
    def dropped(self) -> Array:
        """Marks the units that had data but could not be used: ``(batch, unit)``."""
        return self.arrays["dropped"]

    @property
    def statistics(self) -> dict[str, Array]:
        """The estimator's own figures, such as its bandwidth."""
        return self._named("statistic")

    @property
    def auxiliary(self) -> Auxiliary | None:
        """Coefficients beside the reported ones, such as the short run."""
        arrays = self._named("auxiliary")
        return Auxiliary(self.auxiliary_terms, **arrays) if arrays else None

    @property
    def corrects_errors(self) -> bool:
        """Whether the fit is an error-correction model, and did not just ignore ``ardl``."""
        return self.auxiliary_terms[:1] == (ADJUSTMENT,)

    def effect_values(self, place: int, slices: Any = slice(None)) -> Array:
        """The coefficients of one of `effects` in these slices: ``(batch, level, column)``."""
        values, places = self.arrays[f"effect {place}"][slices], self.arrays.get(f"places {place}")
        if places is None:
            return values
        return spread(values, places[slices], 1, len(self.effects[place].labels), np.nan)

    @property
    def summaries(self) -> dict[str, Array]:
        """The least, greatest and mean value in the sample of each variable that has powers."""
        return {code: np.c_[self.ranges[code], mean] for code, mean in self._named("mean").items()}

    @property
    def ranges(self) -> dict[str, Array]:
        """`summaries` without the mean, which earlier releases did not store."""
        return self._named("range")

    @property
    def has_time_effects(self) -> bool:
        """Whether the formula's effects or dummies absorb any path that is common to all units."""
        # "time" means the period unless the data have a variable of that name.
        return self.spec.has_time_effects(set(self.layout.roles.time_names) - self.inputs.keys())

    @property
    def cov_sqrts(self) -> Array:
        """As `Estimate.cov_sqrts`: square roots of covariances, ``(batch, m, term, term)``."""
        return self.arrays["cov_roots"]

    @property
    def shares(self) -> Array | None:
        """As in `Covariance`. None means that tests use the normal distribution."""
        return np.nan_to_num(self.arrays["shares"]) if "shares" in self.arrays else None

    @property
    def df(self) -> Array | None:
        """The degrees of freedom of each coefficient's t test."""
        return self.df_of(np.eye(len(self.terms))[None])

    def df_of(self, gradients: Array) -> Array | None:
        """Those of linear functions of the coefficients, given as ``(batch, function, term)``."""
        shares = self.shares
        return None if shares is None else degrees_of_freedom(gradients, shares)

    def pvalues(self, null: Array | float = 0.0) -> Array:
        """Two-sided, for each coefficient being `null`."""
        return two_sided_pvalue(ratio(self.params - null, self.errors, np.nan), self.df)

    @property
    def chunked(self) -> str:
        """As `Panel.chunked`, for the data that were fitted."""
        if not is_lazy(self.own_resids):
            return ""
        _, unit_chunks, _ = self.own_resids.chunks  # type: ignore[attr-defined]
        return "units" if len(unit_chunks) > 1 else "slices"

    def label(self, values: Array, *axes: str, **coords: Any) -> xr.DataArray:
        """Values over the batch and `axes`; ``term`` and ``term2`` need no `coords`."""
        terms = {axis: self.terms for axis in axes if axis in ("term", "term2")}
        return self.layout.restore(values, (BATCH, *axes), terms | coords)

    def scalar(self, values: Array) -> Any:
        """One number per slice: a DataArray for a batch, and otherwise the number itself."""
        return self.label(values) if self.layout.batch else values[0].item()

    @property
    def has_quantiles(self) -> bool:
        """Whether the last batch dim is not the data's, but that of several quantiles."""
        return isinstance(self.options.get("quantiles"), tuple)

    @property
    def weighted_by(self) -> str | None:
        """The text of ``weights=``, which the options of earlier releases lack."""
        return self.options.get("weights")

    @property
    def subset(self) -> str | None:
        """The text of ``subset=``."""
        for each in self.slices:
            if "subset" in each.settings:
                return each.settings["subset"].values["condition"]
        return None

    def require_unweighted(self, subject: str, instead: str = "") -> None:
        """Refuse a weighted fit. `instead` continues the sentence that gives the remedy."""
        if self.weighted_by is not None:
            raise XPanelError(
                message(
                    "{subject} cannot allow for this fit's {weights}. Fit without them{instead}.",
                    subject=subject,
                    weights=option(weights=self.weighted_by),
                    instead=instead,
                )
            )

    def require_dates(self, subject: str) -> None:
        """Refuse a batch whose break dates were estimated. Only that keeps ``breaks`` in `spec`."""
        if self.spec.breaks:
            raise XPanelError(
                subject + " needs the dates of the breaks, and each slice of this batch has its "
                "own. Fit one slice, or write the dates out."
            )

    def require_single(self, subject: str) -> None:
        """Refuse a batch, or a fit at several quantiles."""
        if self.has_quantiles:
            raise XPanelError(
                message(
                    "{subject} needs a single fit, but this result has a dim {dim!r}. Fit one "
                    "quantile, as in {quantiles=0.5}.",
                    subject=subject,
                    dim=QUANTILE,
                )
            )
        if self.layout.batch:
            raise XPanelError(
                message(
                    "{subject} needs a single fit, but this result is a batch over {dims}. Fit one "
                    "slice, as in data.sel({first}), or use result.tidy() for all of them.",
                    subject=subject,
                    dims=", ".join(self.layout.batch),
                    first=self.layout.name_slice(0),
                )
            )

    def one_slice(self, index: int) -> Record:
        """The record that this slice would have had if it had been fitted alone."""
        options = self.options
        if self.has_quantiles:
            options = options | {"quantiles": float(self.layout.slice_labels(index)[QUANTILE])}
        record = replace(
            self,
            options=options,
            layout=self.layout.without_batch(),
            arrays={name: values[index : index + 1] for name, values in self.arrays.items()},
            slices=[replace(self.slices[index], own=None)],
            # A variable that is the same in all slices is stored once.
            inputs={
                name: each._replace(
                    values=in_slices(each.values, np.array([index]), len(self.slices))
                )
                for name, each in self.inputs.items()
            },
        )
        if self.windows is not None:
            return record._as_subset()
        own = self.slices[index].own
        return record._with_own_breaks(own) if own else record

    def _as_subset(self) -> Record:
        """A single window as a subset of its periods would be: on the whole calendar."""
        cut = stored_panel(self).cut
        assert cut is not None
        arrays = {name: self.array(name) for name in self.arrays if name != "windows"}
        return replace(self, arrays=arrays, inputs=self.inputs | {ROWS: Input(cut.rows)})

    def _with_own_breaks(self, own: dict[str, Any]) -> Record:
        """Undo `breaks.with_numbered_breaks`, and the padding for breaks that other slices have."""
        arrays = {
            name: self.arrays[name][tuple(slice(size) for size in shape)]
            for name, shape in own["shapes"].items()
        }
        effects = [
            EffectLevels(columns, effect.labels)
            for columns, effect in zip(own["columns"], self.effects, strict=False)
        ]
        names = {name: own[name] for name in ("formula", "terms", "codes")}
        return replace(self, **names, arrays=arrays, effects=effects)

    def _named(self, kind: str) -> dict[str, Array]:
        """The arrays of one kind, by name. See `named_arrays` for their keys."""
        prefix = kind + " "
        return {
            key.removeprefix(prefix): values
            for key, values in self.arrays.items()
            if key.startswith(prefix)
        }

    def to_stored(self) -> dict[str, Any]:
        """The state of a pickled `Result`: built-in types and NumPy arrays."""
        layout, calendar = self.layout, self.layout.calendar
        return vars(self) | {
            "format": FORMAT,
            "slices": [each.to_stored() for each in self.slices],
            "arrays": {name: np.asarray(values) for name, values in self.arrays.items()},
            "layout": {
                "roles": (layout.roles.entity, layout.roles.time, layout.roles.freq),
                "levels": [_store_index(level) for level in layout.levels],
                "cells": layout.cells,
                "periods": _store_index(calendar.labels),
                "calendar": (calendar.positions, calendar.unit, calendar.origin, calendar.step),
                "batch": {dim: _store_index(labels) for dim, labels in layout.batch.items()},
            },
            "effects": [(each.columns, _store_index(each.labels)) for each in self.effects],
            "inputs": {
                name: (np.asarray(values), None if levels is None else _store_index(levels), *flags)
                for name, (values, levels, *flags) in self.inputs.items()
            },
            "weights": {key: (w.data, w.indices, w.indptr) for key, w in self.weights.items()},
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Record:
        """From what `to_stored` gave, in this release or an earlier one."""
        if stored["format"] > FORMAT:
            raise XPanelError("This result was stored by a later xpanel. Upgrade to open it.")
        parts = upgraded_result(stored)
        parts["slices"] = [Slice.from_stored(each) for each in parts["slices"]]
        layout = parts["layout"]
        parts["layout"] = Layout(
            Roles(*layout["roles"]),
            tuple(_load_index(level) for level in layout["levels"]),
            layout["cells"],
            Calendar(_load_index(layout["periods"]), *layout["calendar"]),
            {dim: _load_index(labels) for dim, labels in layout["batch"].items()},
        )
        shape = (parts["layout"].n_units,) * 2
        parts["effects"] = [
            EffectLevels(names, _load_index(each)) for names, each in parts["effects"]
        ]
        parts["weights"] = {key: sparse.csr_array(w, shape) for key, w in parts["weights"].items()}
        parts["inputs"] = {
            name: Input(values, levels and _load_index(levels), *flags)
            for name, (values, levels, *flags) in parts["inputs"].items()
        }
        return cls(**parts)


def named_arrays(
    auxiliary: Auxiliary | None,
    statistics: Mapping[str, Array],
    effect_values: Sequence[Array],
    summaries: Mapping[str, Array],
) -> dict[str, Array]:
    """These members of a record under the keys of the stored format: a kind, a space and a name."""
    arrays = {}
    if auxiliary is not None:
        for name, values in vars(auxiliary).items():
            if name != "labels" and values is not None:
                arrays[f"auxiliary {name}"] = values
    arrays |= {f"statistic {name}": values for name, values in statistics.items()}
    arrays |= {f"effect {place}": values for place, values in enumerate(effect_values)}
    arrays |= {f"range {code}": values[:, :2] for code, values in summaries.items()}
    arrays |= {f"mean {code}": values[:, 2] for code, values in summaries.items()}
    return arrays


def stored_panel(record: Record, inputs: Mapping[str, Input] | None = None) -> StoredPanel:
    """The panel that was fitted, with the record's copy of its variables or with other `inputs`."""
    return StoredPanel(
        xr.Dataset(),
        record.layout,
        np.arange(record.layout.n_slices),
        record.chunked,
        inputs=inputs or record.inputs,
        presets=record.weights,
        rows=record.inputs[ROWS].values if ROWS in record.inputs else None,
        windows=record.windows,
    )


def spread(values: Array, places: Array, axis: int, size: int, outside: float) -> Array:
    """`values` at their `places`, ``(batch, entry)``, along an axis of this size. NaN is none."""
    shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
    require_memory(FLOAT_BYTES * math.prod(shape), f"Laying out {len(values):,} slices in full")
    whole = np.full(shape, outside, values.dtype)
    slices, entries = np.nonzero(~np.isnan(places))
    targets = places[slices, entries].astype(np.intp)
    np.moveaxis(whole, axis, 1)[slices, targets] = np.moveaxis(values, axis, 1)[slices, entries]
    return whole


def values_by_term(argument: str, given: Any, terms: Sequence[str]) -> Array:
    """One number for each term, from a single number or a dict whose default is zero."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(terms, given)
    for name in given:
        if name not in terms:
            advice = suggest(name, terms)
            raise XPanelError(f"{argument} names {name!r}, which is no term. {advice}")
    try:
        return np.array([float(given.get(term, 0)) for term in terms])
    except (TypeError, ValueError):
        raise XPanelError(f"{argument} is a number, or a dict of numbers by term.") from None


def _store_index(index: pd.Index) -> tuple[Any, ...]:
    """An index as its kind and plain arrays, since pandas' own pickles change between releases."""
    if isinstance(index, pd.MultiIndex):
        levels = [_store_index(level) for level in index.levels]
        return "levels", levels, [np.array(codes) for codes in index.codes], list(index.names)
    if isinstance(index, pd.PeriodIndex):
        return "periods", index.asi8, index.freqstr
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned", index.tz_convert(None).to_numpy(), index.tz
    return "plain", index.to_numpy()


def _load_index(stored: tuple[Any, ...]) -> pd.Index:
    kind, values, *details = stored
    if kind == "levels":
        levels = [_load_index(level) for level in values]
        return pd.MultiIndex(levels, details[0], names=details[1], verify_integrity=False)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=details[0])
    if kind == "zoned":
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(details[0])
    return pd.Index(values, tupleize_cols=False)
