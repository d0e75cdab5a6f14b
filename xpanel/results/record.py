"""All that a result holds, and its stored form."""

from __future__ import annotations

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
from xpanel._utils.messages import option, suggest
from xpanel._utils.notes import Note, Setting, plain
from xpanel.covariance.base import CovarianceEstimator
from xpanel.covariance.hypothesis import degrees_of_freedom, two_sided_pvalue
from xpanel.estimators.base import Auxiliary, Estimator, Options
from xpanel.estimators.linear.mmqr import QUANTILE
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.identity import ADJUSTMENT
from xpanel.formula.parser import parse
from xpanel.formula.spec import ModelSpec
from xpanel.panel.calendar import Calendar
from xpanel.panel.layout import Layout
from xpanel.panel.roles import Roles
from xpanel.panel.stored import Input

# Pickles outlive releases. They hold only built-in types and NumPy arrays, never our classes, and
# a change in what they mean needs a new number and a migration in `from_stored`.
# Format 2 adds the array "shares", without which an older release would print normal p-values,
# and the auxiliary coefficients. Format 3 adds the option "weights", without which an older
# release would set unweighted fits beside a weighted one. Format 4 holds notes and settings as
# data.
FORMAT = 4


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
    """`arrays` have the batch as their first axis. `slices` has the rest of each slice."""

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
    def covariance(self) -> CovarianceEstimator:
        """The covariance that was used."""
        return self.fit_options.cov

    @property
    def params(self) -> Array:
        return self.arrays["params"]

    @property
    def cov(self) -> Array:
        return self.arrays["cov"]

    @property
    def errors(self) -> Array:
        return np.sqrt(diagonal(self.cov))

    @property
    def resids(self) -> Array:
        return self.arrays["resids"]

    @property
    def fitted(self) -> Array:
        return self.arrays["fitted"]

    @property
    def unit_nobs(self) -> Array:
        return self.arrays["unit_nobs"]

    @property
    def period_nobs(self) -> Array:
        return self.arrays["period_nobs"]

    @property
    def df_resid(self) -> Array:
        return self.arrays["df_resid"]

    @property
    def converged(self) -> Array:
        return self.arrays["converged"]

    @property
    def dropped(self) -> Array:
        return self.arrays["dropped"]

    @property
    def statistics(self) -> dict[str, Array]:
        """The estimator's own figures, such as its bandwidth."""
        return self._named("statistic")

    @property
    def auxiliary(self) -> Auxiliary | None:
        arrays = self._named("auxiliary")
        return Auxiliary(self.auxiliary_terms, **arrays) if arrays else None

    @property
    def corrects_errors(self) -> bool:
        """Whether the fit is an error-correction model, and did not just ignore ``ardl``."""
        return self.auxiliary_terms[:1] == (ADJUSTMENT,)

    def effect_values(self, place: int) -> Array:
        """The coefficients of one of `effects`: ``(batch, level, column)``."""
        return self._named("effect")[str(place)]

    @property
    def summaries(self) -> dict[str, Array]:
        """The least, greatest and mean value in the sample of each variable that has powers."""
        return {code: np.c_[self.ranges[code], mean] for code, mean in self._named("mean").items()}

    @property
    def ranges(self) -> dict[str, Array]:
        return self._named("range")

    @property
    def has_time_effects(self) -> bool:
        """Whether the formula's effects or dummies absorb any path that is common to all units."""
        # "time" means the period unless the data have a variable of that name.
        return self.spec.has_time_effects(set(self.layout.roles.time_names) - self.inputs.keys())

    def _named(self, kind: str) -> dict[str, Array]:
        pairs = ((key.partition(" "), values) for key, values in self.arrays.items())
        return {name: values for (first, _, name), values in pairs if first == kind}

    @property
    def cov_roots(self) -> Array:
        return self.arrays["cov_roots"]

    @property
    def shares(self) -> Array | None:
        """As in `Covariance`. None means that tests use the normal law."""
        return np.nan_to_num(self.arrays["shares"]) if "shares" in self.arrays else None

    @property
    def df(self) -> Array | None:
        """The degrees of freedom of each coefficient's t test."""
        return self.df_of(np.eye(len(self.terms))[None])

    def df_of(self, gradients: Array) -> Array | None:
        shares = self.shares
        return None if shares is None else degrees_of_freedom(gradients, shares)

    def pvalues(self, null: Array | float = 0.0) -> Array:
        return two_sided_pvalue(ratio(self.params - null, self.errors, np.nan), self.df)

    @property
    def chunked(self) -> str:
        """As `Panel.chunked`, for the data that were fitted."""
        resids = self.arrays["resids"]
        return "" if not is_lazy(resids) else "units" if len(resids.chunks[1]) > 1 else "slices"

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
        if self.weighted_by is not None:
            raise XPanelError(
                f"{subject} cannot allow for this fit's {option(weights=self.weighted_by)}. Fit "
                f"without them{instead}."
            )

    def require_dates(self, subject: str) -> None:
        if self.spec.breaks:
            raise XPanelError(
                f"{subject} needs the dates of the breaks, and each slice of this batch has its "
                "own. Fit one slice, or write the dates out."
            )

    def require_single(self, subject: str) -> None:
        if self.has_quantiles:
            raise XPanelError(
                f"{subject} needs a single fit, but this result has a dim {QUANTILE!r}. Fit one "
                f"quantile, as in {option(quantiles=0.5)}."
            )
        if self.layout.batch:
            at = self.layout.name_slice(0)
            raise XPanelError(
                f"{subject} needs a single fit, but this result is a batch over "
                f"{', '.join(self.layout.batch)}. Fit one slice, as in data.sel({at}), or use "
                "result.tidy() for all of them."
            )

    def one_slice(self, index: int) -> Record:
        options = self.options
        if self.has_quantiles:
            options = options | {"quantiles": float(self.layout.slice_labels(index)[QUANTILE])}
        arrays = {name: values[index : index + 1] for name, values in self.arrays.items()}
        own = dict(self.slices[index].own or {})
        if own:
            arrays = {n: arrays[n][tuple(map(slice, s))] for n, s in own.pop("shapes").items()}
            effects = zip(own.pop("columns"), self.effects, strict=False)
            own["effects"] = [each._replace(columns=columns) for columns, each in effects]
        return replace(
            self,
            **own,
            options=options,
            layout=self.layout.without_batch(),
            arrays=arrays,
            slices=[replace(self.slices[index], own=None)],
            inputs={
                name: each._replace(values=each.values[index % len(each.values)][None])
                for name, each in self.inputs.items()
            },
        )

    def to_stored(self) -> dict[str, Any]:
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
    statistics: Mapping[str, Array], effect_values: Sequence[Array], summaries: Mapping[str, Array]
) -> dict[str, Array]:
    """These members of a record, under the keys of the stored format."""
    return {
        **{f"statistic {name}": values for name, values in statistics.items()},
        **{f"effect {place}": values for place, values in enumerate(effect_values)},
        **{f"range {code}": values[:, :2] for code, values in summaries.items()},
        **{f"mean {code}": values[:, 2] for code, values in summaries.items()},
    }


def values_by_term(option: str, given: Any, terms: Sequence[str]) -> Array:
    """One number for each term, from a single number or a dict whose default is zero."""
    given = given if isinstance(given, Mapping) else dict.fromkeys(terms, given)
    for name in given.keys() - set(terms):
        raise XPanelError(f"{option} names {name!r}, which is no term. {suggest(name, terms)}")
    try:
        return np.array([float(given.get(term, 0)) for term in terms])
    except (TypeError, ValueError):
        raise XPanelError(f"{option} is a number, or a dict of numbers by term.") from None


def _store_index(index: pd.Index) -> tuple[Any, ...]:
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
