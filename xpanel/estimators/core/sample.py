"""The estimation sample: dropping unusable units, and projecting the nuisance terms out of it.

By the Frisch-Waugh-Lovell theorem, a regression on the regressors, the effects and further nuisance
terms has the slopes and residuals of one on the regressors alone, once every column has been
replaced by its residual on those terms. `project` makes these columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel._utils.lazy import is_lazy
from xpanel._utils.messages import count
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Backend, Estimate, Options
from xpanel.estimators.core.regression import pooled_rows_beside
from xpanel.formula.design import Design
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import times
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import unit_ranges

# Rounding error relative to a column's size, with room for what a projection adds. Stata stores
# numbers in single precision by default.
_DOUBLE_PRECISION, _SINGLE_PRECISION = 1e-11, 2e-7

DROPPED_UNITS = NoteKind(
    "dropped_units",
    "warning",
    "Dropped {n_dropped:,} of {n_units:,} units. {reasons}",
    brief="Dropped {n_dropped:,} of {n_units:,} units, namely {units:3}.",
)
CONSTANT_RESPONSE = NoteKind(
    "constant_response",
    "warning",
    "{response} never changes in {units}. These units are kept.",
    "Check their data.",
    "{response} never changes in {units:3}.",
)


class UnusableUnitsError(PanelError):
    """An estimator cannot use some units. `estimate_dropping_units` catches this."""

    def __init__(self, units: Array, problem: str, details: Array | None = None) -> None:
        super().__init__(f"Some units cannot be used: {problem}.")
        self.units, self.problem, self.details = units, problem, details


def require_units(
    design: Design, usable: Array, problem: str, details: Array | None = None
) -> None:
    """Have the units that are not `usable` dropped. `problem` completes "Units with ...".

    `usable` is ``(batch, unit)``, and so are the `details` that a message shows beside each label.
    """
    unusable = design.units & ~usable
    if unusable.any():
        raise UnusableUnitsError(unusable, problem, details)


def estimate_dropping_units(
    backend: Backend, design: Design, options: Options
) -> tuple[Estimate, Report]:
    """Run `backend`, and again without any units that it rejects, as if they were not there."""
    given, dropped = design.units, []
    needed = "every variable observed"
    if design.given_weights is not None:
        needed += " and a positive weight"
    while True:
        report = Report(design.shape[0])
        try:
            require_units(design, design.periods > 0, f"no period that has {needed}")
            estimate = backend(design, options, report, **options.own)
        except UnusableUnitsError as unusable:
            dropped.append(unusable)
            design = design.without(unusable.units)
            emptied = ~design.units.any(axis=1)
            if emptied.any():
                raise PanelError(
                    f"No unit can be used. {_reasons(design, dropped, int(emptied.argmax()))} "
                    "Use fewer terms, or data with more periods."
                ) from None
        else:
            break
    lost = given & ~design.units
    report.add(
        DROPPED_UNITS,
        lost.any(axis=1),
        n_dropped=lost.sum(axis=1),
        n_units=given.sum(axis=1),
        units=lambda index: design.layout.name_units(lost[index]),
        reasons=lambda index: _reasons(design, dropped, index),
    )
    return estimate, report


def _reasons(design: Design, dropped: list[UnusableUnitsError], index: int) -> str:
    """A sentence for each reason for which one slice lost units."""
    sentences = []
    for unusable in dropped:
        if unusable.units[index].any():
            details = None if unusable.details is None else unusable.details[index]
            units = design.layout.name_units(unusable.units[index], details)
            sentences.append(f"Units with {unusable.problem}: {units}.")
    return " ".join(sentences)


@dataclass(frozen=True)
class Sample:
    """A design's columns with the nuisance terms removed.

    `data` is ``(batch, unit, time, column)``: the regressors, the excluded instruments, and last
    the response. `noise` bounds the length of each unit's rounding error in each column.
    `coefficients` are the columns' own on each of the design's effects.
    """

    design: Design
    projection: Projection
    data: Array
    noise: Array
    coefficients: dict[int, Array]

    @property
    def n_regressors(self) -> int:
        return len(self.design.regressors)

    @property
    def nobs(self) -> Array:
        return np.asarray(self.design.periods.sum(axis=1))

    @property
    def df_resid(self) -> Array:
        """Observations less all coefficients, those of the nuisance terms included."""
        return np.asarray(self.nobs - self.projection.rank - self.n_regressors)

    @property
    def unit_df(self) -> Array:
        """The residual degrees of freedom of each unit's own regression."""
        return np.asarray(self.design.periods - self.projection.unit_rank - self.n_regressors)

    def effects(self, params: Array) -> list[Array]:
        """As `effect_coefficients`. With the same slopes in all units, no data are read."""
        if params.shape[1] > 1:
            return effect_coefficients(self.design, self.projection, params)
        # An effect's coefficients are those of the response less the slopes times the regressors'.
        of_columns = [np.asarray(each) for _, each in sorted(self.coefficients.items())]
        k = self.n_regressors
        return [each[..., -1] - times(each[..., :k], params) for each in of_columns]

    def compressed(self) -> Array:
        """`pooled_rows` of the data. If they are in chunks, that pass also loads `coefficients`."""
        n_units, found = self.data.shape[1], self.coefficients
        places = [at for at, each in found.items() if is_lazy(each) and each.shape[1] == n_units]
        rows, loaded = pooled_rows_beside(self.data, [found[place] for place in places])
        found.update(zip(places, loaded, strict=True))
        return rows


def effect_coefficients(design: Design, projection: Projection, params: Array) -> list[Array]:
    """The coefficients of the design's effects, given slopes ``(batch, unit or 1, term)``."""
    return projection.coefficients(design.response_less(params)) if design.effects else []


def project(
    design: Design,
    nuisance: Sequence[Effect],
    report: Report,
    *,
    spare: int = 1,
    weights: Array | None = None,
) -> Sample:
    """Remove the design's effects and `nuisance`. Each unit needs `spare` periods beyond them.

    `weights` are by default the user's. They enter the projection; `weigh` then scales the data.
    """
    require_units(design, design.periods > 0, "too few consecutive periods for the leads and lags")
    _require_room(design)
    effects = [*(named.effect for named in design.effects), *nuisance]
    columns = [column.values for column in (*design.regressors, *design.instruments)]
    columns.append(design.response)
    weights = design.row_weights if weights is None else weights
    projection = Projection(design.mask, effects, weights, len(design.effects), columns)
    enough = design.periods >= projection.unit_rank + spare
    needed = projection.unit_rank.max() + spare
    problem = f"fewer than the {needed} usable periods that this model needs"
    require_units(design, enough, problem, design.periods)
    low, high = unit_ranges(columns, design.mask)
    constant = (low == high)[..., -1] & (design.periods > 1)
    report.add(
        CONSTANT_RESPONSE,
        constant.any(axis=1),
        response=design.spec.response.label,
        units=lambda index: design.layout.name_units(constant[index]),
    )
    noise = rounding_errors(design, low, high)
    data, coefficients = projection.decompose(columns)
    return Sample(design, projection, data, noise, coefficients)


def _require_room(design: Design) -> None:
    """Each column is projected over the whole grid, even if it varies only by unit or by period."""
    if is_lazy(design.mask):
        return
    n_columns = len(design.regressors) + len(design.instruments)
    remedy = None
    if len(design.regressors) > len(design.spec.terms):
        remedy = "Put a categorical with many levels after the bar, as an effect, or merge levels."
    require_memory(
        FLOAT_BYTES * design.mask.size * (n_columns + 2),  # with the response and the residuals
        f"A regression with {count(n_columns, 'column')} on {design.layout.describe_grid()}",
        remedy,
    )


def rounding_errors(design: Design, low: Array, high: Array) -> Array:
    """A bound on the length of each unit's rounding error, in columns with these ranges."""
    sizes = np.nan_to_num(np.fmax(-low, high)) * np.sqrt(design.periods)[..., None]
    return sizes * precision(design)


def precision(design: Design) -> float:
    """The relative rounding error to allow for in the model's variables."""
    single = any(map(design.evaluator.panel.is_single_precision, design.spec.names))
    return _SINGLE_PRECISION if single else _DOUBLE_PRECISION
